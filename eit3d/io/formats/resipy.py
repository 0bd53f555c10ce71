"""ResIPy's protocol `.dat`: a count, then rows of an index, four electrodes and a resistance.

In three dimensions each electrode is a string and a number on it.
"""

import csv
import re
from pathlib import Path

import numpy as np

from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError, warn_about
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import select_frames
from eit3d.io.text import errors_about, read_text
from eit3d.io.typed.numerals import check_commas, numbers_in
from eit3d.limits import MAX_TEXT_BYTES
from eit3d.runtime.arrays import Array

TITLE = "ResIPy"
SUFFIXES = (".dat",)


def recognises(source: Source) -> bool:
    """Whether the file has a count, followed by a short row that begins with five whole numbers from 1."""
    count, row, *_ = [*(line.split() for line in source.head.split("\n") if line.strip()), [""], [""]]
    is_alone = len(count) == 1 or (len(count) > 1 and not count[1][0].isdigit())  # A remark may follow it.
    return is_alone and 5 <= len(row) <= 13 and all(re.fullmatch(r"[1-9][0-9]*", cell) for cell in [count[0], *row[:5]])


def read(source: Source) -> Readings:
    """Read resistances, as the voltages for one ampere. A file without them is a protocol, whose values are NaN."""
    check_commas(source.text)
    text = re.sub(r"(?<=\d)-(?=[\d.])", " -", source.text)  # Columns of fixed width may run into each other.
    (_, first), *body = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    count = int(first.split()[0])
    if count != len(body):
        raise InputError(f"it announces {count} readings, but has {len(body)}; is the file truncated?")
    table = np.array([numbers_in(line, number, len(body[0][1].split())) for number, line in body])
    has_strings = table.shape[1] >= 9 and not np.nan_to_num(table[:, 5:9] % 1, nan=1).any()
    first_value = 9 if has_strings else 5
    labels = table[:, 1:first_value].reshape(-1, 2 if has_strings else 1)
    pairs = _electrode_numbers(labels, source.path).reshape(-1, 4)
    rest = table[:, first_value:]
    if rest[:, 1:].any():
        warn_about(
            source.path, f"column {first_value + 1} is read as the resistance; a phase or an error after it is not used"
        )
    pairs = pairs[:, [2, 3, 0, 1]]  # The pair that senses comes first.
    if rest.size:
        readings = Readings.from_pairs(pairs, rest[:, 0], 1.0)
    else:
        readings = Readings.from_pairs(pairs, np.full(len(pairs), np.nan))
    return select_frames(readings, source.frames)


def _electrode_numbers(labels: Array, path: Path) -> Array:
    """The number of the electrode for each of the `labels` (E, 1), or (E, 2) with the string first.

    Electrodes go by their whole label, and are numbered as a tank numbers those of the elec.csv beside `path`. If that
    lists no such labels, all must be on one string, and keep their numbers on it.
    """
    listed = path.with_name("elec.csv")
    with errors_about(listed):
        text = read_text(listed, MAX_TEXT_BYTES) if listed.is_file() else ""
        rows = [row for row in csv.reader(text.replace(";", ",").split("\n"), skipinitialspace=True) if row]
        column = rows[0].index("label") if rows and "label" in rows[0] else 0
        matches = (re.fullmatch(r"([0-9]{1,9})(?: ([0-9]{1,9}))?", "".join(row[column : column + 1])) for row in rows)
        known = [tuple(map(float, match[0].split())) for match in matches if match and (match[2] or "label" in rows[0])]
        if not any(len(label) == labels.shape[1] for label in known):
            if labels.shape[1] > 1 and len(np.unique(labels[:, 0])) > 1:
                raise InputError("this file must list the electrodes' labels, since they are on several strings")
            return labels[:, -1]
        counts_up = labels.shape[1] == 1 and max(known)[0] - min(known)[0] == len(known) - 1
        numbers = {label: index for index, label in enumerate(sorted(known) if counts_up else known, start=1)}
        missing = set(map(tuple, labels.tolist())) - numbers.keys()
        if missing:
            raise InputError(f"it has no label {' '.join(f'{part:g}' for part in min(missing))}")
    return np.array([numbers[tuple(label)] for label in labels.tolist()])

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
from eit3d.io.instruments.frames import with_frames
from eit3d.io.text import about, read_text
from eit3d.io.typed.numerals import check_commas, numbers_in
from eit3d.limits import MAX_TEXT_BYTES
from eit3d.runtime.arrays import Array

TITLE = "ResIPy"
SUFFIXES = (".dat",)


def recognises(source: Source) -> bool:
    """Whether a count is followed by a short row that begins with five whole numbers from 1."""
    count, row, *_ = [*(line.split() for line in source.head.split("\n") if line.strip()), [""], [""]]
    is_alone = len(count) == 1 or (len(count) > 1 and not count[1][0].isdigit())  # A remark may follow it.
    return is_alone and 5 <= len(row) <= 13 and all(re.fullmatch(r"[1-9][0-9]*", each) for each in [count[0], *row[:5]])


def read(source: Source) -> Readings:
    """Resistances, as the voltages for one ampere. Without them it is a protocol, whose values are NaN."""
    check_commas(source.text)
    text = re.sub(r"(?<=\d)-(?=[\d.])", " -", source.text)  # Columns of fixed width may run into each other.
    (_, first), *body = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if (count := int(first.split()[0])) != len(body):
        raise InputError(f"it announces {count} readings, but has {len(body)}; is the file truncated?")
    table = np.array([numbers_in(line, number, len(body[0][1].split())) for number, line in body])
    strings = table.shape[1] >= 9 and not np.nan_to_num(table[:, 5:9] % 1, nan=1).any()
    pairs = _numbers(table[:, 1 : 9 if strings else 5].reshape(-1, 1 + strings), source.path).reshape(-1, 4)
    rest = table[:, 9 if strings else 5 :]
    if rest[:, 1:].any():
        column = table.shape[1] - rest.shape[1] + 1
        warn_about(source.path, f"column {column} is read as the resistance; a phase or an error after it is not used")
    pairs = pairs[:, [2, 3, 0, 1]]  # The pair that senses comes first.
    readings = (
        Readings.from_pairs(pairs, rest[:, 0], 1.0)
        if rest.size
        else Readings.from_pairs(pairs, np.full(len(pairs), np.nan))
    )
    return with_frames(readings, source.frames)


def _numbers(labels: Array, path: Path) -> Array:
    """Electrodes go by their whole label, and are numbered as a tank numbers those of elec.csv."""
    with about(listed := path.with_name("elec.csv")):
        text = read_text(listed, MAX_TEXT_BYTES) if listed.is_file() else ""
        rows = [row for row in csv.reader(text.replace(";", ",").split("\n"), skipinitialspace=True) if row]
        column = rows[0].index("label") if rows and "label" in rows[0] else 0
        cells = (re.fullmatch(r"([0-9]{1,9})(?: ([0-9]{1,9}))?", "".join(row[column : column + 1])) for row in rows)
        known = [tuple(map(float, each[0].split())) for each in cells if each and (each[2] or "label" in rows[0])]
        if not any(len(each) == labels.shape[1] for each in known):
            if labels.shape[1] > 1 and len(np.unique(labels[:, 0])) > 1:
                raise InputError("this file must list the electrodes' labels, since they are on several strings")
            return labels[:, -1]
        counts_up = labels.shape[1] == 1 and max(known)[0] - min(known)[0] == len(known) - 1
        numbers = {label: index for index, label in enumerate(sorted(known) if counts_up else known, start=1)}
        if missing := set(map(tuple, labels.tolist())) - numbers.keys():
            raise InputError(f"it has no label {' '.join(f'{each:g}' for each in min(missing))}")
    return np.array([numbers[tuple(each)] for each in labels.tolist()])

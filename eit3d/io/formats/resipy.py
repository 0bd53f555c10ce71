"""ResIPy's protocol `.dat`: a count, then rows of an index, four electrodes and a resistance.

In three dimensions each electrode is a string and a number on it.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from eit3d.electrodes.readings import Readings
from eit3d.errors import Eit3dWarning, InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import with_frames
from eit3d.io.text import about, head, read_text
from eit3d.io.typed.numerals import check_commas, numbers_in
from eit3d.limits import MAX_TEXT_BYTES
from eit3d.runtime.arrays import Array

TITLE = "ResIPy"
SUFFIXES = (".dat",)


def recognises(source: Source) -> bool:
    """Whether a count is followed by a short row that begins with five whole numbers from 1."""
    rows = [line.split() for line in head(source.path).split("\n") if line.strip()]
    if len(rows) < 2 or len(rows[0]) != 1 or not 5 <= len(rows[1]) <= 13:
        return False
    return all(re.fullmatch(r"[1-9][0-9]*", cell) for cell in [*rows[0], *rows[1][:5]])


def read(source: Source) -> Readings:
    """Resistances, as the voltages for one ampere. Without them it is a protocol, whose values are NaN."""
    check_commas(source.text)
    (_, first), *body = [(number, line) for number, line in enumerate(source.text.split("\n"), 1) if line.strip()]
    if int(first) != len(body):
        raise InputError(f"it announces {int(first)} readings, but has {len(body)}; is the file truncated?")
    table = np.array([numbers_in(line, number, len(body[0][1].split())) for number, line in body])
    strings = table.shape[1] >= 9 and not np.nan_to_num(table[:, 5:9] % 1, nan=1).any()
    pairs = _numbers(table[:, 1:9].reshape(-1, 2), source.path).reshape(-1, 4) if strings else table[:, 1:5]
    rest = table[:, 9 if strings else 5 :]
    if rest[:, 1:].any():
        column = table.shape[1] - rest.shape[1] + 1
        message = f"{source.path}: column {column} is read as the resistance; a phase or an error after it is not used"
        warnings.warn(message, Eit3dWarning, stacklevel=1)
    pairs = pairs[:, [2, 3, 0, 1]]  # The pair that senses comes first.
    readings = (
        Readings.from_pairs(pairs, rest[:, 0], 1.0)
        if rest.size
        else Readings.from_pairs(pairs, np.full(len(pairs), np.nan))
    )
    return with_frames(readings, source.frames)


def _numbers(labels: Array, path: Path) -> Array:
    """Electrodes on several strings are numbered as the rows of elec.csv are."""
    if len(np.unique(labels[:, 0])) == 1:
        return labels[:, 1]
    with about(listed := path.with_name("elec.csv")):
        if not listed.is_file():
            raise InputError("this file must list the electrodes, since they are on several strings")
        found = re.findall(r'(?m)^"?([0-9]{1,9}) ([0-9]{1,9})"?\s*[,;]', read_text(listed, MAX_TEXT_BYTES))
        numbers = {(float(string), float(number)): index for index, (string, number) in enumerate(found, start=1)}
        if missing := set(map(tuple, labels.tolist())) - numbers.keys():
            raise InputError("it has no label {:g} {:g}".format(*min(missing)))
    return np.array([numbers[string, number] for string, number in labels.tolist()])

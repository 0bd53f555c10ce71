"""pyGIMLi's unified data format: a count of sensors and their places, then a count of readings and their columns."""

from dataclasses import replace

import numpy as np

from eit3d.electrodes.protocols import fitted
from eit3d.electrodes.readings import Readings, check_size
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import with_frames
from eit3d.io.text import head
from eit3d.io.typed.layout import lay_out
from eit3d.io.typed.numerals import numbers_in
from eit3d.io.typed.quantities import validity
from eit3d.io.typed.table import NumberTable
from eit3d.runtime.arrays import Array

TITLE = "pyGIMLi's unified format"
SUFFIXES = (".ohm", ".shm", ".dat", ".data")

_ELECTRODES = "a|c1", "b|c2", "m|p1", "n|p2"
_UNITS = {"i": "A", "u": "V", "r": "ohm", "rhoa": "ohm_m", "k": "m"}


def recognises(source: Source) -> bool:
    """Whether a count is followed by a place of two or three coordinates."""
    rows = [cells for line in head(source.path).split("\n") if (cells := line.partition("#")[0].split())]
    return len(rows) > 2 and len(rows[0]) == 1 and rows[0][0].isdecimal() and {len(rows[1]), len(rows[2])} <= {2, 3}


def read(source: Source) -> Readings:
    """Resistances from r, from u and i, or from rhoa and k. Without any it is a protocol, whose values are NaN."""
    lines = list(enumerate(source.text.split("\n"), start=1))
    rows = [(number, text) for number, line in lines if (text := line.partition("#")[0].strip())]
    sensors = int(rows[0][1])
    check_size(1, sensors)
    if len(rows) < sensors + 3:
        raise InputError(f"no readings follow its {sensors} sensors; the file is truncated")
    count = numbers_in(rows[sensors + 1][1], rows[sensors + 1][0], 1)[0]
    if not 1 <= count <= len(rows) - sensors - 2:
        raise InputError(f"it announces {count:g} readings, but has {len(rows) - sensors - 2}; is the file truncated?")
    first, last = rows[sensors + 1][0], rows[sensors + 1 + int(count)][0]
    comment = [(first, "#" + lines[first - 1][1].partition("#")[2])]
    body = [(number, line.partition("#")[0].strip() or line) for number, line in lines[first:last]]
    table = NumberTable(source.path, lay_out(comment + body, least=2))
    source.tables.append(table)
    if table.titles:
        electrodes = [found[0] for each in _ELECTRODES if (found := table.find(each))]
    else:
        electrodes = list(range(len(table.cells[0])))
    if len(electrodes) != 4:
        raise InputError("its readings need the columns a, b, m and n, and a comment with the titles of any others")
    pairs = np.column_stack([table.numbering(each) for each in electrodes])
    columns = {name: table.measures([at], base)[:, 0] for name, base in _UNITS.items() if (at := table.find(name))}
    if any((np.abs(each) > 1e30).any() for each in columns.values()):
        raise InputError("it has a number that is not finite, or huge")
    known = {name for name, column in columns.items() if np.nan_to_num(column).any()}  # pyGIMLi fills others with 0.
    current: Array | float | None = None
    if known >= {"u", "i"}:
        values, current = (
            np.where(columns["i"] != 0, columns["u"], np.nan),
            np.where(columns["i"] != 0, columns["i"], 1),
        )
    elif "r" in known:
        values, current = columns["r"], 1.0
    elif known >= {"rhoa", "k"}:
        values, current = columns["rhoa"] / np.where(columns["k"] != 0, columns["k"], np.nan), 1.0
    elif "rhoa" in known:
        raise InputError("its apparent resistivities rhoa mean nothing without the factors k; save r, or u and i")
    else:
        values = columns["u"] if "u" in known else np.full(len(pairs), np.nan)
    values = values * validity(table)
    table.check_rest()
    readings = fitted(Readings.from_pairs(pairs, values, current), sensors, "list of readings")
    return with_frames(replace(readings, open_ended=False), source.frames)

"""pyGIMLi's unified data format: a count of sensors and their places, then a count of readings and their columns."""

from dataclasses import replace

import numpy as np

from eit3d.electrodes.protocols import padded_to_tank
from eit3d.electrodes.readings import Readings, check_size
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import select_frames
from eit3d.io.typed.layout import lay_out
from eit3d.io.typed.numerals import numbers_in
from eit3d.io.typed.quantities import validity
from eit3d.io.typed.table import NumberTable
from eit3d.runtime.arrays import Array

TITLE = "pyGIMLi's unified format"
SUFFIXES = (".ohm", ".shm", ".dat", ".data", ".udf")

_ELECTRODES = "a|c1", "b|c2", "m|p1", "n|p2"
"""Patterns of the titles of the columns a, b, m and n."""
_COLUMNS = {
    "i": ("i", "A"),
    "u": ("u|v", "V"),
    "r": ("r|rho|imp|z|u_i", "ohm"),
    "rhoa": ("rhoa|rho_a|ra|rs|rhos", "ohm_m"),
    "k": ("k", "m"),
}
"""The quantities of a reading, each with a pattern of all of pyGIMLi's titles for it, and its base unit.

They are the current, the voltage, the resistance, the apparent resistivity and the geometric factor.
"""


def recognises(source: Source) -> bool:
    """Whether the file begins with a count. In a `.dat` file, places of two or three coordinates must follow it."""
    rows = [cells for line in source.head.split("\n") if (cells := line.partition("#")[0].split())]
    is_counted = len(rows) > 2 and len(rows[0]) == 1 and rows[0][0].isdecimal()
    return is_counted and (source.path.suffix.lower() != ".dat" or {len(rows[1]), len(rows[2])} <= {2, 3})


def read(source: Source) -> Readings:
    """Read resistances from rhoa and k, from r, or from u and i. A file without any is a protocol, with NaN values."""
    lines = list(enumerate(map(str.strip, source.text.split("\n")), start=1))
    rows = [(number, text) for number, line in lines if (text := line.partition("#")[0].strip())]
    sensors = int(rows[0][1])
    check_size(1, sensors)
    # A line with one number is a count: of the sensors, of the readings, and of any points of the topography.
    start = sensors if len(rows[1][1].split()) == 1 else 0  # Sensors on a line may have one coordinate.
    count_rows = [index for index, (_, text) in enumerate(rows) if len(text.split()) == 1 and index > start]
    count_rows.append(len(rows))
    if count_rows[0] != sensors + 1 or len(count_rows) == 1:
        raise InputError(
            f"it announces {sensors} sensors, but {count_rows[0] - 1} lines follow; is the file truncated?"
        )
    first, count_text = rows[count_rows[0]]
    count = numbers_in(count_text, first, 1)[0]
    listed = count_rows[1] - count_rows[0] - 1
    if count != listed or not listed:
        raise InputError(
            f"it announces {count:g} readings, but has {listed}; is the count wrong, or the file truncated?"
        )
    last = rows[count_rows[1] - 1][0]
    body = [line.partition("#")[0].strip() or line for _, line in lines[first:last]]
    # Titles may stand in a comment after the count. Empty lines keep the file's line numbers for messages.
    header = "#" + lines[first - 1][1].partition("#")[2]
    text = "\n" * (first - 1) + "\n".join([header, *body])
    table = NumberTable(source.path, lay_out(text, least=2))
    source.tables.append(table)
    if table.titles:
        electrodes = [column[0] for pattern in _ELECTRODES if (column := table.find(pattern))]
    else:
        electrodes = list(range(len(table.layout.columns)))
    if len(electrodes) != 4:
        raise InputError("its readings need the columns a, b, m and n, and a comment with the titles of any others")
    pairs = np.column_stack([table.numbering(index) for index in electrodes])
    columns = {}
    for name, (titles, base) in reversed(_COLUMNS.items()):
        column = table.find(titles, taken=table.read)
        if column:
            columns[name] = table.measures([column], base)[:, 0]
    if any(np.isinf(values).any() for values in columns.values()):
        raise InputError("it has a current or a factor that is not finite")
    # pyGIMLi fills the columns that it lacks with 0.
    columns = {name: values for name, values in columns.items() if np.nan_to_num(values).any()}
    values, current = _values(columns, len(pairs))
    values = values * validity(table)
    table.check_rest()
    readings = padded_to_tank(Readings.from_pairs(pairs, values, current), sensors, "list of readings")
    return select_frames(replace(readings, open_ended=False), source.frames)


def _values(columns: dict[str, Array], count: int) -> tuple[Array, Array | None]:
    """The voltages (count,) and any currents, from the first `columns` that pyGIMLi would take. A 0
    there is invalid.
    """
    known = {name: np.where(values != 0, values, np.nan) for name, values in columns.items()}
    currents = np.nan_to_num(known.get("i", np.ones(count)), nan=1)
    is_whole = {name: bool(columns.get(name, np.zeros(1)).all()) for name in "uir"}
    if known.keys() >= {"rhoa", "k"}:
        return np.where(columns.get("r", 1) != 0, known["rhoa"] / known["k"] * currents, np.nan), currents
    if "r" in known and (is_whole["r"] or not (is_whole["u"] and is_whole["i"])):
        return known["r"] * currents, currents
    if known.keys() >= {"u", "i"}:
        return np.where(columns["i"] != 0, known["u"], np.nan), currents
    if "rhoa" in known:
        raise InputError("its apparent resistivities rhoa mean nothing without the factors k; save r, or u and i")
    return known.get("u", np.full(count, np.nan)), None

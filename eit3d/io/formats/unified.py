"""pyGIMLi's unified data format: a count of sensors and their places, then a count of readings and their columns."""

from dataclasses import replace

import numpy as np

from eit3d.electrodes.protocols import fitted
from eit3d.electrodes.readings import Readings, check_size
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import with_frames
from eit3d.io.typed.layout import lay_out
from eit3d.io.typed.numerals import numbers_in
from eit3d.io.typed.quantities import validity
from eit3d.io.typed.table import NumberTable
from eit3d.runtime.arrays import Array

TITLE = "pyGIMLi's unified format"
SUFFIXES = (".ohm", ".shm", ".dat", ".data", ".udf")

_ELECTRODES = "a|c1", "b|c2", "m|p1", "n|p2"
_COLUMNS = {
    "i": ("i", "A"),
    "u": ("u|v", "V"),
    "r": ("r|rho|imp|z|u_i", "ohm"),
    "rhoa": ("rhoa|rho_a|ra|rs|rhos", "ohm_m"),
    "k": ("k", "m"),
}
"""All of pyGIMLi's titles for each, and its unit."""


def recognises(source: Source) -> bool:
    """Whether a count is followed by a place of two or three coordinates, or under a suffix of its own by any."""
    rows = [cells for line in source.head.split("\n") if (cells := line.partition("#")[0].split())]
    is_counted = len(rows) > 2 and len(rows[0]) == 1 and rows[0][0].isdecimal()
    return is_counted and (source.path.suffix.lower() != ".dat" or {len(rows[1]), len(rows[2])} <= {2, 3})


def read(source: Source) -> Readings:
    """Resistances from rhoa and k, from r, or from u and i. Without any it is a protocol, whose values are NaN."""
    lines = list(enumerate(map(str.strip, source.text.split("\n")), start=1))
    rows = [(number, text) for number, line in lines if (text := line.partition("#")[0].strip())]
    sensors = int(rows[0][1])
    check_size(1, sensors)
    # A line with one number is a count: of the sensors, of the readings, and of any points of the topography.
    start = sensors if len(rows[1][1].split()) == 1 else 0  # Sensors on a line may have one coordinate.
    counts = [k for k, (_, text) in enumerate(rows) if len(text.split()) == 1 and k > start] + [len(rows)]
    if counts[0] != sensors + 1 or len(counts) == 1:
        raise InputError(f"it announces {sensors} sensors, but {counts[0] - 1} lines follow; is the file truncated?")
    count, listed = numbers_in(rows[counts[0]][1], rows[counts[0]][0], 1)[0], counts[1] - counts[0] - 1
    if count != listed or not listed:
        raise InputError(
            f"it announces {count:g} readings, but has {listed}; is the count wrong, or the file truncated?"
        )
    first, last = rows[counts[0]][0], rows[counts[1] - 1][0]
    body = [line.partition("#")[0].strip() or line for _, line in lines[first:last]]
    text = "\n" * (first - 1) + "\n".join(["#" + lines[first - 1][1].partition("#")[2], *body])
    table = NumberTable(source.path, lay_out(text, least=2))
    source.tables.append(table)
    if table.titles:
        electrodes = [found[0] for each in _ELECTRODES if (found := table.find(each))]
    else:
        electrodes = list(range(len(table.layout.columns)))
    if len(electrodes) != 4:
        raise InputError("its readings need the columns a, b, m and n, and a comment with the titles of any others")
    pairs = np.column_stack([table.numbering(each) for each in electrodes])
    columns = {}
    for name, (titles, base) in reversed(_COLUMNS.items()):
        if found := table.find(titles, taken=table.read):
            columns[name] = table.measures([found], base)[:, 0]
    if any(np.isinf(each).any() for each in columns.values()):
        raise InputError("it has a current or a factor that is not finite")
    # pyGIMLi fills the columns that it lacks with 0.
    values, current = _values({name: each for name, each in columns.items() if np.nan_to_num(each).any()}, len(pairs))
    values = values * validity(table)
    table.check_rest()
    readings = fitted(Readings.from_pairs(pairs, values, current), sensors, "list of readings")
    return with_frames(replace(readings, open_ended=False), source.frames)


def _values(columns: dict[str, Array], count: int) -> tuple[Array, Array | None]:
    """The voltages and their currents, from the first columns that pyGIMLi would take. A 0 in those is invalid."""
    known = {name: np.where(each != 0, each, np.nan) for name, each in columns.items()}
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

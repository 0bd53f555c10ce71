"""Currents and voltages on all electrodes, or bare vectors, from CSV files."""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.boundary.data import check_finite
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.readings import BareReadings, Measurement, measured
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import picked, select_frames
from eit3d.io.text import errors_about
from eit3d.io.typed.layout import ELECTRODE_TITLES
from eit3d.io.typed.numerals import real_number
from eit3d.io.typed.quantities import at_frequency, has_quantity, quantity, validity
from eit3d.io.typed.table import Column, NumberTable, read_table, write_columns
from eit3d.io.typed.units import plain_title, size_of
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array

TITLE = "table of voltages"
SUFFIXES = (".csv", ".tsv", ".txt")

_INDICES = {
    "electrode": "electrode",
    "pattern": "(?:current_|drive_|injection_|stimulation_)?pattern",
    "frame": "frame",
}
"""Patterns of the titles of the columns that index a voltage, in the order of the voltages' axes."""


def read(source: Source) -> Measurement:
    """Read a table with a row for each voltage, a matrix of voltages beside one of currents, or else a bare vector."""
    table = source.table
    provenance = dict[str, Any]()
    if has_quantity(table, "current") and has_quantity(table, "voltage"):
        table, provenance = at_frequency(table, source.frequency)
        currents, voltages = _from_readings(table)
    elif source.currents:
        currents, voltages = _from_matrices(table, source.currents, source.tables)
    else:
        return select_frames(BareReadings.of(_bare_vector(table)), source.frames)
    table.check_rest()
    return measured(currents, picked(voltages, source.frames), provenance=provenance)


def write(data: ElectrodeData, path: Path) -> None:
    """Write electrode data as a table with a row for each electrode, pattern and frame."""
    currents = np.broadcast_to(data.currents[..., None], data.voltages.shape)
    columns = [*np.indices(currents.shape) + 1, currents, data.voltages]
    titles = "electrode", "pattern", "frame", "current", "voltage"
    write_columns(path, {title: column.T.ravel() for title, column in zip(titles, columns, strict=True)})


def _bare_vector(table: NumberTable) -> Array:
    """The values of a bare vector: a column of voltages, or numbers without titles whose first
    column may count rows.
    """
    listed = {*"abmn"} & {*table.titles} or table.find("pattern") or table.find("electrode") or table.find("frame")
    voltages = None if listed else quantity(table, "voltage")
    if voltages is not None:
        values = voltages * validity(table)
    elif len(table.titles) > 1:
        raise InputError(
            "it needs the columns a, b, m, n and voltage or resistance, or pattern, electrode, current and voltage; "
            "or, if it is a matrix of voltages, give the matrix of currents with --currents"
        )
    else:
        columns = table.numeric
        first = table.texts(columns[0])
        if len(columns) > 1 and len(first) > 1 and _counts_up(list(map(real_number, first))):
            table.numbering(columns[0])
            columns = columns[1:]
        values = _measures(table, columns, "V")
    table.check_rest()
    return values


def _counts_up(numbers: list[float | None]) -> bool:
    """Whether each number is one more than the one before it."""
    return all(one is not None and other == one + 1 for one, other in pairwise(numbers))


def _from_matrices(table: NumberTable, currents_path: Path, tables: list[NumberTable]) -> tuple[Array, Array]:
    """The currents (L, patterns) in their own file, and the voltages (L, patterns, frames) that the `table` stacks.

    L is the number of electrodes. The table of the currents is added to `tables`.
    """
    with errors_about(currents_path):
        drives = read_table(currents_path, MAX_ARRAY_BYTES)
        currents = _matrix(drives, "A")
        drives.check_rest()
        tables.append(drives)
    voltages = _matrix(table, "V")
    if voltages.shape[1] != currents.shape[1] or len(voltages) % len(currents):
        raise InputError(f"a matrix of shape {voltages.shape} is no stack of frames of the currents' {currents.shape}")
    return currents, voltages.reshape(-1, *currents.shape).transpose(1, 2, 0)


def _matrix(table: NumberTable, base: str) -> Array:
    """The numbers of a table in the `base` unit, without the column that numbers its rows, if it has one.

    A unit in that column's title is the unit of all columns that state none.
    """
    titled = _numbering(table)
    first = table.texts(0)
    is_counted = len(first) > 2 and all(map(str.isdecimal, first)) and _counts_up(list(map(real_number, first[:3])))
    if not (titled or is_counted or table.titles[:1] == [""]):
        return _measures(table, table.numeric, base)
    index = titled[0] if titled else 0
    numbers = table.numbering(index)
    if not np.array_equal(numbers, np.resize(np.unique(numbers), len(numbers))):
        raise InputError("the electrodes must count up in each frame; sort the rows by number")
    unit = _last_unit(table.written_title(index), base)
    return _measures(table, [other for other in table.numeric if other != index], base, unit)


def _numbering(table: NumberTable) -> Column | None:
    """The column that numbers the electrodes of a matrix, or None.

    Several titles that begin alike, such as "electrode pair 2", are those of patterns.
    """
    if sum(bool(re.match("|".join(ELECTRODE_TITLES), title)) for title in table.titles) > 1:
        return next(((index, "") for index, title in enumerate(table.titles) if title in ELECTRODE_TITLES), None)
    return table.find(*ELECTRODE_TITLES, loose=True)


def _measures(table: NumberTable, columns: list[int], base: str, common: str = "") -> Array:
    """The values (rows, columns) of `columns` with any titles, in the `base` unit.

    A title may end in its unit, and otherwise the `common` one holds. A column of text between the others is refused as
    damage.
    """
    if not columns:
        raise InputError("it has no column of values")
    between = [index for index in range(columns[0], columns[-1] + 1) if index not in table.read]
    units = [_last_unit(table.written_title(index), base) or common for index in between]
    return table.measures(list(zip(between, units, strict=True)), base, imaginary=True)


def _last_unit(title: str, base: str) -> str:
    """The unit that ends a title, in brackets or as its last word, or "" if it is no multiple of the `base` unit.

    A single letter might as well be a pattern's name, but as a unit it changes nothing.
    """
    endings = re.findall(r"[(\[]([^()\[\]]*)[)\]]$", title[-80:]) or [plain_title(title).rpartition("_")[2]]
    return endings[0] if size_of(endings[0], base) else ""


def _from_readings(table: NumberTable) -> tuple[Array, Array]:
    """The currents (L, patterns) and the voltages (L, patterns, frames) of a table with a row for each voltage."""
    indices = []
    for name, words in _INDICES.items():
        index_column = table.find(words, loose=True, taken=table.read)
        if not index_column and name != "frame":
            raise InputError(f"the column {name} is missing")
        numbers = table.numbering(index_column[0]) if index_column else np.zeros(len(table))
        indices.append(np.unique(numbers, return_inverse=True)[1])
    shape = tuple(int(index.max()) + 1 for index in indices)
    if len(table) != math.prod(shape) or np.bincount(places := np.ravel_multi_index(indices, shape)).max() > 1:
        raise InputError(
            f"{shape[0]} electrodes, {shape[1]} patterns and {shape[2]} frames need one row each, "
            f"{math.prod(shape)} in all, but some of the {len(table)} rows are missing or repeated"
        )
    order = np.argsort(places)
    columns = [quantity(table, name) for name in ("current", "voltage")]
    readings = [column[order].reshape(shape) for column in columns if column is not None]
    if len(readings) < 2:
        raise InputError("the column voltage is missing")
    check_finite(readings[0], "the array of currents")
    if np.ptp(readings[0], axis=2).max() > 0.01 * np.abs(readings[0]).max():
        raise InputError("the currents differ between frames; each frame must repeat the same patterns")
    return readings[0].mean(axis=2), readings[1] * validity(table)[order].reshape(shape)

"""Currents and voltages on all electrodes, or bare vectors, from CSV files."""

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
from eit3d.io.instruments.frames import picked, with_frames
from eit3d.io.text import about
from eit3d.io.typed.layout import ELECTRODE_TITLES
from eit3d.io.typed.numerals import real_number
from eit3d.io.typed.quantities import at_frequency, has_quantity, quantity, validity
from eit3d.io.typed.table import NumberTable, read_table, write_columns
from eit3d.io.typed.units import is_unit, plain_title
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array

TITLE = "table of voltages"
SUFFIXES = (".csv", ".tsv", ".txt")


def read(source: Source) -> Measurement:
    """One table with a row for each voltage, two matrices, or else numbers alone."""
    table, facts = source.table, dict[str, Any]()
    if has_quantity(table, "current") and has_quantity(table, "voltage"):
        table, facts = at_frequency(table, source.frequency)
        currents, voltages = _from_readings(table)
    elif source.currents:
        currents, voltages = _from_matrices(table, source.currents, source.tables)
    else:
        return with_frames(BareReadings.of(_bare(table)), source.frames)
    table.check_rest()
    return measured(currents, picked(voltages, source.frames), provenance=facts)


def write(data: ElectrodeData, path: Path) -> None:
    """One row for each voltage."""
    currents = np.broadcast_to(data.currents[..., None], data.voltages.shape)
    columns = [*np.indices(currents.shape) + 1, currents, data.voltages]
    titles = "electrode", "pattern", "frame", "current", "voltage"
    write_columns(path, {title: each.T.ravel() for title, each in zip(titles, columns, strict=True)})


def _bare(table: NumberTable) -> Array:
    """A column of voltages, or numbers without titles whose first column may count the rows."""
    listed = {*"abmn"} & {*table.titles} or table.find("pattern") or table.find("electrode") or table.find("frame")
    if not listed and (voltages := quantity(table, "voltage")) is not None:
        values = voltages * validity(table)
    elif len(table.titles) > 1:
        raise InputError(
            "it needs the columns a, b, m, n and voltage or resistance, or pattern, electrode, current and voltage; "
            "or, if it is a matrix of voltages, give the matrix of currents with --currents"
        )
    else:
        columns = table.numeric()
        first = [row[columns[0]] for row in table.cells]
        counted = len(columns) > 1 < len(first) and _counts([real_number(each) for each in first])
        if counted:
            table.numbering(columns[0])
        values = _measures(table, columns[counted:], "V")
    table.check_rest()
    return values


def _counts(numbers: list[float | None]) -> bool:
    return all(one is not None and other == one + 1 for one, other in pairwise(numbers))


def _from_matrices(table: NumberTable, currents_path: Path, tables: list[NumberTable]) -> tuple[Array, Array]:
    with about(currents_path):
        currents = _matrix(drives := read_table(currents_path, MAX_ARRAY_BYTES), "A")
        drives.check_rest()
        tables.append(drives)
    voltages = _matrix(table, "V")
    if voltages.shape[1] != currents.shape[1] or len(voltages) % len(currents):
        raise InputError(f"a matrix of shape {voltages.shape} is no stack of frames of the currents' {currents.shape}")
    return currents, voltages.reshape(-1, *currents.shape).transpose(1, 2, 0)


def _matrix(table: NumberTable, base: str) -> Array:
    """The numbers of a table, without the column that numbers its rows, if it has one. A unit there is that of all."""
    numbered = table.find(*ELECTRODE_TITLES) or ((0, "") if table.titles[:1] == [""] else None)
    if numbered is None:
        return _measures(table, table.numeric(), base)
    numbers = table.numbering(numbered[0])
    if not np.array_equal(numbers, np.resize(np.unique(numbers), len(numbers))):
        raise InputError("the electrodes must count up in each frame; sort the rows by number")
    columns = [index for index in table.numeric() if index != numbered[0]]
    return _measures(table, columns, base, _last_unit(table.titles[numbered[0]]))


def _measures(table: NumberTable, columns: list[int], base: str, common: str = "") -> Array:
    """Of columns with any titles. What ends one in brackets is its unit, and so is a last word that is known as one."""

    def unit(index: int) -> str:
        title = "".join(table.layout.titles[index : index + 1])
        enclosed = re.search(r"[(\[]([^()\[\]]*[^()\[\]\d][^()\[\]]*)[)\]]$", title[-80:])
        return plain_title(enclosed[1]) if enclosed else _last_unit(plain_title(title)) or common

    if not columns:
        raise InputError("it has no column of values")
    between = [
        index for index in range(columns[0], columns[-1] + 1) if index not in table.read
    ]  # Text there is damage.
    return table.measures([(index, unit(index)) for index in between], base, imaginary=True)


def _last_unit(title: str) -> str:
    """A single letter would as well be a pattern's name."""
    word = title.rpartition("_")[2]
    return word if len(word) > 1 and is_unit(word) else ""


def _from_readings(table: NumberTable) -> tuple[Array, Array]:
    indices = []
    for name in ("electrode", "pattern", "frame"):
        found = table.find(name)
        if not found and name != "frame":
            raise InputError(f"the column {name} is missing")
        indices.append(
            np.unique(table.numbering(found[0]) if found else np.zeros(len(table.cells)), return_inverse=True)[1]
        )
    shape = tuple(int(index.max()) + 1 for index in indices)
    if len(np.unique(np.column_stack(indices), axis=0)) != len(table.cells) or len(table.cells) != np.prod(shape):
        raise InputError(
            f"{shape[0]} electrodes, {shape[1]} patterns and {shape[2]} frames need one row each, "
            f"{np.prod(shape)} in all, but some of the {len(table.cells)} rows are missing or repeated"
        )
    order = np.lexsort(indices[::-1])
    columns = [quantity(table, name) for name in ("current", "voltage")]
    readings = [each[order].reshape(shape) for each in columns if each is not None]
    if len(readings) < 2:
        raise InputError("the column voltage is missing")
    check_finite(readings[0], "the array of currents")
    if np.ptp(readings[0], axis=2).max() > 0.01 * np.abs(readings[0]).max():
        raise InputError("the currents differ between frames; each frame must repeat the same patterns")
    return readings[0].mean(axis=2), readings[1] * validity(table)[order].reshape(shape)

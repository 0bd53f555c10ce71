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
from eit3d.io.instruments.frames import picked, with_frames
from eit3d.io.text import about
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
        columns = table.numeric
        first = table.texts(columns[0])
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
    titled, first = _numbering(table), table.texts(0)
    is_counted = len(first) > 2 and all(map(str.isdecimal, first)) and _counts(list(map(real_number, first[:3])))
    if not (titled or is_counted or table.titles[:1] == [""]):
        return _measures(table, table.numeric, base)
    numbers = table.numbering(index := titled[0] if titled else 0)
    if not np.array_equal(numbers, np.resize(np.unique(numbers), len(numbers))):
        raise InputError("the electrodes must count up in each frame; sort the rows by number")
    unit = _last_unit("".join(table.layout.titles[index : index + 1]), base)
    return _measures(table, [each for each in table.numeric if each != index], base, unit)


def _numbering(table: NumberTable) -> Column | None:
    """Several titles that begin alike, such as "electrode pair 2", are those of patterns."""
    if sum(bool(re.match("|".join(ELECTRODE_TITLES), each)) for each in table.titles) > 1:
        return next(((index, "") for index, each in enumerate(table.titles) if each in ELECTRODE_TITLES), None)
    return table.find(*ELECTRODE_TITLES, loose=True)


def _measures(table: NumberTable, columns: list[int], base: str, common: str = "") -> Array:
    """Of columns with any titles, which may end in their unit. Text between them is damage."""
    if not columns:
        raise InputError("it has no column of values")
    between = [index for index in range(columns[0], columns[-1] + 1) if index not in table.read]
    units = [_last_unit("".join(table.layout.titles[index : index + 1]), base) or common for index in between]
    return table.measures(list(zip(between, units, strict=True)), base, imaginary=True)


def _last_unit(title: str, base: str) -> str:
    """In brackets, or a last word. A single letter would as well be a pattern's name, but then it changes nothing."""
    endings = re.findall(r"[(\[]([^()\[\]]*)[)\]]$", title[-80:]) or [plain_title(title).rpartition("_")[2]]
    return endings[0] if size_of(endings[0], base) else ""


def _from_readings(table: NumberTable) -> tuple[Array, Array]:
    indices = []
    for name, words in _INDICES.items():
        found = table.find(words, loose=True, taken=table.read)
        if not found and name != "frame":
            raise InputError(f"the column {name} is missing")
        indices.append(np.unique(table.numbering(found[0]) if found else np.zeros(len(table)), return_inverse=True)[1])
    shape = tuple(int(index.max()) + 1 for index in indices)
    if len(table) != math.prod(shape) or np.bincount(places := np.ravel_multi_index(indices, shape)).max() > 1:
        raise InputError(
            f"{shape[0]} electrodes, {shape[1]} patterns and {shape[2]} frames need one row each, "
            f"{math.prod(shape)} in all, but some of the {len(table)} rows are missing or repeated"
        )
    order = np.argsort(places)
    columns = [quantity(table, name) for name in ("current", "voltage")]
    readings = [each[order].reshape(shape) for each in columns if each is not None]
    if len(readings) < 2:
        raise InputError("the column voltage is missing")
    check_finite(readings[0], "the array of currents")
    if np.ptp(readings[0], axis=2).max() > 0.01 * np.abs(readings[0]).max():
        raise InputError("the currents differ between frames; each frame must repeat the same patterns")
    return readings[0].mean(axis=2), readings[1] * validity(table)[order].reshape(shape)

"""A CSV table with a row for each reading: its electrodes a, b, m and n, and a voltage or a resistance."""

from pathlib import Path

import numpy as np

from eit3d.electrodes.protocols import padded_to_tank
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError, verbatim, warn_about
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import select_frames
from eit3d.io.typed.numerals import real_number
from eit3d.io.typed.quantities import at_frequency, by_unit_alone, quantity, seconds, validity
from eit3d.io.typed.table import NumberTable, write_columns
from eit3d.limits import MAX_ARRAY_BYTES, MAX_ELECTRODES
from eit3d.runtime.arrays import Array

TITLE = "table of pairs"
SUFFIXES = (".csv", ".tsv", ".txt", ".prt")


def recognises(source: Source) -> bool:
    """Whether the table has the titles a, b, m and n, or c1, c2, p1 and p2.

    Without titles, it needs four columns of electrodes' numbers, perhaps before a voltage.
    """
    table = source.table
    if source.currents:
        return False
    if table.titles:
        return bool(_electrode_columns(table))
    numeric = table.numeric
    if len(numeric) not in (4, 5):
        return False
    numbers = {real_number(text) for index in numeric[:4] for text in set(table.texts(index))}
    return numbers <= set(range(MAX_ELECTRODES + 1))


def read(source: Source) -> Readings:
    """Read a table of pairs. A frame may lack readings, or have them in another order.

    A table without values is a protocol, whose values are NaN.
    """
    table, provenance = at_frequency(source.table, source.frequency)
    columns = _electrode_columns(table) or table.numeric
    pairs = np.column_stack([table.numbering(index) for index in columns[:4]])
    voltage, current, resistance = (quantity(table, name) for name in ("voltage", "current", "resistance"))
    if len(columns) == 5:
        voltage = table.measures([(columns[4], "")], "V", imaginary=True)[:, 0]
    if voltage is None and resistance is None:
        voltage = by_unit_alone(table, "voltage")
        if voltage is not None and current is None:
            current = by_unit_alone(table, "current")
    if current is not None and voltage is not None and (np.isnan(current) & ~np.isnan(voltage)).any():
        raise InputError("each voltage needs a finite current")
    if resistance is not None and (voltage is None or current is None):
        voltage = resistance
        current = np.ones(len(pairs))
    if voltage is None:
        others = [index for index in table.numeric if index not in table.read]
        if others and not source.as_protocol and current is None:
            raise InputError(f"it has {table.name(others[-1])}, but none that is titled voltage or resistance")
        voltage = np.full(len(pairs), np.nan)
    voltage = voltage * validity(table)
    frame_column = table.find("frame", loose=True)
    frame_numbers = table.numbering(frame_column[0]) if frame_column else np.ones(len(pairs))
    numbers, frames = np.unique(frame_numbers, return_inverse=True)
    times = seconds(table)
    times = None if times is None else times[np.unique(frames, return_index=True)[1]]
    table.check_rest()
    _check_end(pairs, frames, source.path)

    reading_of_row, first_rows = _index_readings(pairs, frames)
    if 8 * len(first_rows) * len(numbers) > MAX_ARRAY_BYTES:
        raise InputError("its frames have too few readings in common")
    amperes = None
    if current is not None:  # Each reading has one current, so other frames' voltages are scaled to it.
        flowing = np.isfinite(current) & (np.abs(current) > 1e-30)
        amperes = np.ones(len(first_rows))
        amperes[reading_of_row[flowing][::-1]] = current[flowing][::-1]  # Reversed, so that the first row wins.
        voltage = voltage * (amperes[reading_of_row] / np.where(flowing, current, np.nan))
    values = np.full((len(first_rows), len(numbers)), np.nan, voltage.dtype)
    values[reading_of_row, frames] = voltage
    readings = Readings.from_pairs(pairs[first_rows], values, amperes, times=times, provenance=provenance)
    return select_frames(readings, source.frames, numbers)


def _electrode_columns(table: NumberTable) -> list[int]:
    """The indices of the columns a, b, m and n, or c1, c2, p1 and p2. The list is empty if the
    table has neither set.
    """
    for names in ("a", "b", "m", "n"), ("c1", "c2", "p1", "p2"):
        if set(names) <= set(table.titles):
            return list(map(table.titles.index, names))
    return []


def _index_readings(pairs: Array, frames: Array) -> tuple[Array, Array]:
    """The index of each row's reading, counted as the readings first appear, and the first row of each reading.

    `pairs` (rows, 4) and `frames` (rows,) are the rows' electrodes and frames. If a frame repeats four electrodes, each
    repeat is a reading of its own.
    """
    keys = np.zeros(len(pairs), int)
    for column in pairs.T:
        keys = np.unique(keys * len(keys) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    groups = frames * len(keys) + keys
    order = np.argsort(groups, kind="stable")
    repeats = np.arange(len(keys)) - np.searchsorted(groups[order], groups[order])
    keys[order] += len(keys) * repeats
    _, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[rows], np.sort(firsts)


def _check_end(pairs: Array, frames: Array, path: Path) -> None:
    """Warn if the last frame, or in a single one the last drive, is shorter than all those before it."""
    name, groups = ("frame", frames[:, None]) if frames.any() else ("drive", pairs[:, :2])
    ends = np.flatnonzero(np.diff(groups, axis=0).any(axis=1))
    *before, last = np.diff(ends, prepend=-1, append=len(groups) - 1)
    is_comparable = bool(before) if name == "frame" else len(before) > 1 and min(before) == max(before)
    if is_comparable and last < min(before):
        warn_about(path, f"its last {name} has {last} readings, and the others {min(before)}; is the file truncated?")


def write(readings: Readings, path: Path) -> None:
    """Write readings as a table. Their drives and senses must be pairs, or single electrodes against the ground."""
    ends = [
        extreme(weights, axis=1) for weights in (readings.drive, readings.sense) for extreme in (np.argmax, np.argmin)
    ]
    pairs = np.column_stack(ends) + 1
    amperes = readings.drive.max(axis=1)
    pairs[readings.sense.min(axis=1) >= 0, 3] = 0
    rebuilt = padded_to_tank(Readings.from_pairs(pairs, readings.values, amperes), readings.electrode_count, "data")
    if not (np.array_equal(rebuilt.drive, readings.drive) and np.array_equal(rebuilt.sense, readings.sense)):
        raise InputError(
            f"{verbatim(path)}: a table holds pairs of electrodes, but these are patterns; use .npz or .mat"
        )
    count = readings.values.shape[1]
    columns = dict(zip("abmn", np.tile(pairs.T, count), strict=True))
    columns["frame"] = np.arange(count).repeat(len(pairs)) + 1
    if readings.times is not None:
        columns["time (s)"] = readings.times.repeat(len(pairs))
    if readings.relative:
        columns["voltage"] = (readings.values.T * (np.median(amperes) / amperes)).ravel()
    else:
        columns["current"] = np.tile(amperes, count)
        columns["voltage"] = readings.values.T.ravel()
    write_columns(path, columns)

"""A CSV table with a row for each reading: its electrodes a, b, m and n, and a voltage or a resistance."""

from pathlib import Path

import numpy as np

from eit3d.electrodes.protocols import fitted
from eit3d.electrodes.readings import Readings, as_values
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import with_frames
from eit3d.io.typed.numerals import real_number
from eit3d.io.typed.quantities import at_frequency, quantity, validity
from eit3d.io.typed.table import write_columns
from eit3d.limits import MAX_ARRAY_BYTES, MAX_ELECTRODES

TITLE = "table of pairs"
SUFFIXES = (".csv", ".tsv", ".txt")


def recognises(source: Source) -> bool:
    """Whether it has those titles, or no titles and four columns of electrodes' numbers, perhaps before a voltage."""
    table = source.table
    if source.currents:
        return False
    if table.titles:
        return all(name in table.titles for name in "abmn")
    if len(numeric := table.numeric()) not in (4, 5):
        return False
    numbers = {real_number(row[index]) for row in table.cells for index in numeric[:4]}
    return numbers <= set(range(MAX_ELECTRODES + 1))


def read(source: Source) -> Readings:
    """A frame may lack readings, or have them in another order. A table without values is a protocol."""
    table, facts = at_frequency(source.table, source.frequency)
    columns = [table.titles.index(name) for name in "abmn"] if table.titles else table.numeric()
    pairs = np.column_stack([table.numbering(index) for index in columns[:4]])
    voltage, current, resistance = (quantity(table, name) for name in ("voltage", "current", "resistance"))
    if len(columns) == 5:
        voltage = as_values(table.measures([(columns[4], "")], "V", imaginary=True)[:, 0])
    if current is not None and not (np.isfinite(current) | np.isnan(current if voltage is None else voltage)).all():
        raise InputError("each voltage needs a finite current")
    if resistance is not None and (voltage is None or current is None):
        voltage, current = resistance, np.ones(len(pairs))
    if voltage is None:
        if others := [
            title for title in table.titles if title not in "abmn" and not source.as_protocol and current is None
        ]:
            raise InputError(f"it has the column {others[0]}, but none that is titled voltage or resistance")
        voltage = np.full(len(pairs), np.nan)
    voltage, found = voltage * validity(table), table.find("frame")
    numbers, frames = np.unique(table.numbering(found[0]) if found else np.ones(len(pairs)), return_inverse=True)
    table.check_rest()

    seen: dict[tuple[float, ...], int] = {}
    places: dict[tuple[float, ...], int] = {}
    rows = np.empty(len(pairs), int)
    for index, key in enumerate(map(tuple, np.column_stack([pairs, frames]).tolist())):
        seen[key] = seen.get(key, 0) + 1  # A frame may repeat a reading.
        rows[index] = places.setdefault((*key[:4], seen[key]), len(places))
    if 8 * len(places) * len(numbers) > MAX_ARRAY_BYTES:
        raise InputError("its frames have too few readings in common")
    amperes = None
    if current is not None:  # Each reading has one current, so other frames' voltages are scaled to it.
        flowing = np.isfinite(current) & (np.abs(current) > 1e-30)
        amperes = np.ones(len(places))
        amperes[rows[flowing][::-1]] = current[flowing][::-1]
        voltage = voltage * (amperes[rows] / np.where(flowing, current, np.nan))
    values = np.full((len(places), len(numbers)), np.nan, voltage.dtype)
    values[rows, frames] = voltage
    return with_frames(
        Readings.from_pairs(np.array(list(places))[:, :4], values, amperes, provenance=facts), source.frames, numbers
    )


def write(readings: Readings, path: Path) -> None:
    """Readings whose drives and senses are pairs, or single electrodes against the ground."""
    ends = [extreme(each, axis=1) for each in (readings.drive, readings.sense) for extreme in (np.argmax, np.argmin)]
    pairs, amperes = np.column_stack(ends) + 1, readings.drive.max(axis=1)
    pairs[readings.sense.min(axis=1) >= 0, 3] = 0
    same = fitted(Readings.from_pairs(pairs, readings.values, amperes), readings.electrode_count, "data")
    if not (np.array_equal(same.drive, readings.drive) and np.array_equal(same.sense, readings.sense)):
        raise InputError(f"{path}: a table holds pairs of electrodes, but these are patterns; use .npz or .mat")
    count = readings.values.shape[1]
    columns = dict(zip("abmn", np.tile(pairs.T, count), strict=True)) | {
        "frame": np.arange(count).repeat(len(pairs)) + 1
    }
    if readings.relative:
        write_columns(path, columns | {"voltage": (readings.values.T * (np.median(amperes) / amperes)).ravel()})
    else:
        write_columns(path, columns | {"current": np.tile(amperes, count), "voltage": readings.values.T.ravel()})

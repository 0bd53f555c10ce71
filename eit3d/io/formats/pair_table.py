"""A CSV table with a row for each reading: its electrodes a, b, m and n, and a voltage or a resistance."""

import numpy as np

from eit3d.electrodes.readings import Readings, as_values
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.frames import with_frames
from eit3d.io.table import NumberTable
from eit3d.io.units import unit_size
from eit3d.limits import MAX_ARRAY_BYTES, MAX_ELECTRODES
from eit3d.runtime.arrays import Array

TITLE = "table of pairs"
SUFFIXES = (".csv", ".tsv", ".txt")

_QUANTITIES = {
    "voltage": (("voltages?", "u", "v"), "V"),
    "current": (("currents?", "i"), "A"),
    "resistance": (("resistances?", "r", "resist"), "ohm"),
}


def recognises(source: Source) -> bool:
    """Whether it has those titles, or no titles and four columns of electrodes' numbers, perhaps before a voltage."""
    table = source.table
    if source.currents:
        return False
    if table.titles:
        return all(name in table.titles for name in "abmn")
    if len(table.cells[0]) not in (4, 5):
        return False
    numbers = table.matrix()[:, :4]
    return bool(((numbers >= 0) & (numbers <= MAX_ELECTRODES) & (numbers == np.rint(numbers))).all())


def read(source: Source) -> Readings:
    """A frame may lack readings, or have them in another order. A table without values is a protocol."""
    table = source.table
    pairs = np.column_stack(
        [table.numbering(table.titles.index(name) if table.titles else "abmn".index(name)) for name in "abmn"]
    )
    voltage, current, resistance = (_quantity(table, name) for name in _QUANTITIES)
    if not table.titles and len(table.cells[0]) == 5:
        voltage = as_values(table.column(4))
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
    found = table.find("frame")
    numbers, frames = np.unique(table.numbering(found[0]) if found else np.ones(len(pairs)), return_inverse=True)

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
    values = np.full((len(places), len(numbers)), np.nan)
    values[rows, frames] = voltage
    return with_frames(Readings.from_pairs(np.array(list(places))[:, :4], values, amperes), source.frames, numbers)


def _quantity(table: NumberTable, name: str) -> Array | None:
    titles, base = _QUANTITIES[name]
    found = table.find(*titles) if table.titles else None
    if found is None:
        return None
    values = table.column(found[0], gaps=True) * unit_size(found[1], base, name)
    if (np.abs(values) > 1e30).any():
        raise InputError(f"line {table.lines[(np.abs(values) > 1e30).argmax()]}: the {name} is infinite or huge")
    return values

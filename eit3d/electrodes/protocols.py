"""Named protocols, the orders in which instruments list their readings, and the matching of two such lists."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.electrodes.tolerances import ASYMMETRY
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array

type Protocol = str | Readings
"""A protocol: its name, such as "adjacent", or `Readings` whose drives and senses count and whose values do not."""

DEFAULT_CURRENT = 1e-3
"""The current in amperes of a simulation, if neither its protocol nor the user states one."""


@dataclass(frozen=True)
class Layout:
    """The order in which an instrument lists the readings of a protocol of pairs.

    Attributes
    ----------
    count, ring
        The number of all electrodes, and of those in each ring. Pairs wrap round within their ring.
    drive_step, sense_step
        How many places apart the two electrodes of a driven pair are, and those of a sensing pair.
    driven
        Whether the readings on driven electrodes are listed.
    rotating
        Whether each drive's list starts at the drive, and not at electrode 1.
    half
        Whether drives that reverse an earlier one are left out.
    transposed
        Whether the list runs over all drives for one sensing pair before it goes on to the next pair.
    margin
        Without `driven`, the readings within so many places of a driven electrode are left out too.
    backward
        Whether the current enters at the later electrode of its pair, as in EIDORS.
    """

    count: int
    ring: int
    drive_step: int
    sense_step: int
    driven: bool = False
    rotating: bool = False
    half: bool = False
    transposed: bool = False
    margin: int = 0
    backward: bool = False

    def pairs(self) -> Array:
        """The electrodes (R, 4) of each reading, from 1: the current flows from a to b, and U_m − U_n is read.

        A row is (a, b, m, n).
        """
        drives = np.arange(self.count)
        a, m = np.meshgrid(drives[drives % self.ring < self.ring / (1 + self.half)], drives, indexing="ij")
        m = self._after(m, a) if self.rotating else m
        rows = np.stack([a, self._after(a, self.drive_step), m, self._after(m, self.sense_step)], axis=-1)
        rows = (rows.transpose(1, 0, 2) if self.transposed else rows).reshape(-1, 4)
        for shift in range(-self.margin, self.margin + 1) if not self.driven else ():
            rows = rows[~on_driven(np.hstack([self._after(rows[:, :2], shift), rows[:, 2:]]))]
        return 1 + (rows[:, [1, 0, 2, 3]] if self.backward else rows)

    def _after(self, electrodes: Array, steps: Array | int) -> Array:
        """The electrodes, from 0, that are `steps` places further round the same ring."""
        return electrodes - electrodes % self.ring + (electrodes + steps) % self.ring

    def __str__(self) -> str:
        parts = [
            f"{self.count} electrodes" + (f" paired within rings of {self.ring}" if self.ring < self.count else ""),
            ("drives (k+{}, k)" if self.backward else "drives (k, k+{})").format(self.drive_step)
            + (" without their reverses" if self.half else ""),
            f"pairs (j, j+{self.sense_step})",
            f"{'with' if self.driven else 'without'} those on {'or near ' if self.margin else ''}driven electrodes",
            f"in {'rotating' if self.rotating else 'absolute'} order" + (", pair by pair" if self.transposed else ""),
        ]
        return ", ".join(parts)


def on_driven(pairs: Array) -> Array:
    """A mask (R,) of the rows (a, b, m, n) that sense on an electrode which they drive."""
    return (pairs[:, :2, None] == pairs[:, None, 2:]).any(axis=(1, 2))


def protocol_name(text: str) -> str | None:
    """The standard spelling of a protocol's name: "adjacent", "opposite" or "skip-N". None if the text is no name."""
    match = re.fullmatch(r"adjacent|opposite|skip[-_ ]?([0-9]{1,3})", text.strip().lower())
    if not match:
        return None
    return match[0] if match[1] is None else f"skip-{int(match[1])}"


def ring_size(tank: Tank) -> int:
    """The number of electrodes in each ring, if they are numbered in equal rings of four or more, or else of all."""
    heights = np.array([electrode.center[2] for electrode in tank.electrodes])
    starts = np.flatnonzero(np.abs(np.diff(heights, prepend=np.inf)) > 1e-3 * tank.radius)
    sizes = set(np.diff(starts, append=len(heights)).tolist())
    return sizes.pop() if len(sizes) == 1 and min(sizes) >= 4 else len(heights)


def layouts(name: str, count: int, ring: int, margin: int = 0) -> Iterator[Layout]:
    """Yield every usual layout of the protocol `name`, beginning with the one that eit3d simulates.

    There are `count` electrodes in rings of `ring`. With a `margin`, no layout lists readings on driven electrodes.
    """
    opposite = name == "opposite"
    for size in dict.fromkeys((ring, count) if opposite else (count, ring)):
        step = size // 2 if opposite else 1 if name == "adjacent" else int(name.removeprefix("skip-")) + 1
        if step >= size:
            continue
        senses = dict.fromkeys((1, step) if opposite else (step, 1))
        halves = (False, True) if 2 * step == size else (False,)
        with_driven = (False,) if margin else (False, True)
        for sense, half, driven, rotating in product(senses, halves, with_driven, (False, True)):
            for transposed in (False, True) if driven and not half else (False,):
                yield Layout(count, size, step, sense, driven, rotating, half, transposed, margin)


def prescribed(tank: Tank | None) -> Readings | None:
    """The protocol that came with a tank's own file, as readings whose values are NaN, or None if it has none."""
    stimulation = tank.stimulation if tank else None
    if not stimulation:
        return None
    return Readings(
        stimulation.drive, stimulation.sense, np.full(len(stimulation.drive), np.nan), provenance=stimulation.facts
    )


def scheme(protocol: Protocol, tank: Tank, current: float | None = None) -> Readings:
    """The drives and senses of a simulation in this tank, as readings whose values are NaN.

    A protocol that states no current gets `current` in amperes, or else `DEFAULT_CURRENT`.
    """
    count = len(tank.electrodes)
    if isinstance(protocol, str):
        layout = next(layouts(protocol, count, ring_size(tank)), None)
        pairs = layout.pairs() if layout else np.zeros(0)
        if not len(pairs):
            raise InputError(f"the tank's {count} electrodes are too few for the protocol {protocol}")
        protocol = Readings.from_pairs(pairs, np.full(len(pairs), np.nan))
    current = current or (DEFAULT_CURRENT if protocol.relative else None)
    readings = padded_to_tank(driven_at(protocol, current), count, "protocol")
    return Readings(readings.drive, readings.sense, np.full(len(readings.drive), np.nan))


def driven_at(readings: Readings, current: float | None) -> Readings:
    """Scale the drives of `relative` readings so that their median is `current` amperes. None changes nothing.

    The result is no longer relative. Readings that state their own current are refused.
    """
    if current is None:
        return readings
    if not readings.relative:
        raise InputError("--current is for files that do not state their current, but this one does")
    amounts = np.abs(readings.drive).sum(axis=1, keepdims=True) / 2
    return replace(readings, drive=current * readings.drive / np.median(amounts), relative=False)


def padded_to_tank(readings: Readings, count: int, name: str) -> Readings:
    """Pad `open_ended` readings with unused electrodes up to a tank's `count`, and refuse any other mismatch.

    The error calls the readings by their `name`.
    """
    missing = count - readings.electrode_count
    if missing < 0 or (missing and not readings.open_ended):
        raise InputError(f"the {name} has {readings.electrode_count} electrodes, but the tank has {count}")
    if not missing:
        return readings
    drive, sense = (np.pad(weights, [(0, 0), (0, missing)]) for weights in (readings.drive, readings.sense))
    return replace(readings, drive=drive, sense=sense)


def aligned(
    known: Readings | BareReadings, other: Readings | BareReadings
) -> tuple[Readings | BareReadings, Array] | None:
    """Merge two lists of readings: the `known` ones followed by those that only the `other` has.

    The result is that list, and the other's values (R, F) in its order. These are scaled to the known currents, and are
    NaN for the readings that the other lacks. The result is None if less than half of the shorter list is in both, if
    only one is bare or relative, or for bare vectors of different lengths.
    """
    if isinstance(known, BareReadings) or isinstance(other, BareReadings):
        return (known, other.values) if type(known) is type(other) and len(known.values) == len(other.values) else None
    if known.relative != other.relative:
        return None
    if np.array_equal(known.drive, other.drive) and np.array_equal(known.sense, other.sense):
        return known, other.values
    count = max(known.electrode_count, other.electrode_count)
    known, other = padded_to_tank(known, count, "earlier data"), padded_to_tank(other, count, "file")
    places = {label: row for row, label in enumerate(_labels(known))}
    rows = np.array([places.setdefault(label, len(places)) for label in _labels(other)])
    is_new = rows >= len(known.drive)
    if 2 * (~is_new).sum() < min(len(known.drive), len(other.drive)):
        return None
    drive, sense = np.vstack([known.drive, other.drive[is_new]]), np.vstack([known.sense, other.sense[is_new]])
    values = np.full((len(drive), other.values.shape[1]), np.nan, other.values.dtype)
    values[rows] = other.values * (drive[rows].max(axis=1) / other.drive.max(axis=1))[:, None]
    return replace(known, drive=drive, sense=sense, values=values, times=None), values


def _labels(readings: Readings) -> Iterator[tuple[bytes, int]]:
    """Yield a unique key for each reading: its weights at a unit current, and which repeat of those it is, from 1."""
    seen = Counter[bytes]()
    for weights in np.hstack([readings.drive / readings.drive.max(axis=1, keepdims=True), readings.sense]).round(6):
        key = (weights + 0.0).tobytes()  # The sum has no negative zeros.
        seen[key] += 1
        yield key, seen[key]


def values_as(readings: Readings, other: Readings) -> Array:
    """Convert the values (R, F) of `readings` to the drives and senses of the `other`, which has the same readings.

    The weights of each may differ by a factor. Its sign is always applied, and its size if both have a known gain.
    """
    readings = padded_to_tank(readings, other.electrode_count, "record")
    factors = np.ones(len(other.drive))
    if len(readings.drive) != len(other.drive):
        raise InputError(f"the record has {len(readings.drive)} readings, but the imager is for {len(other.drive)}")
    for weights, wanted in ((readings.drive, other.drive), (readings.sense, other.sense)):
        ratios = np.vecdot(weights, wanted) / np.vecdot(weights, weights)
        wrong = np.abs(ratios[:, None] * weights - wanted).sum(axis=1) > ASYMMETRY * np.abs(wanted).sum(axis=1)
        if wrong.any():
            raise InputError(f"reading {wrong.argmax() + 1} of the record has other electrodes than the imager's")
        factors *= np.sign(ratios) if readings.relative or other.relative else ratios
    return factors[:, None] * readings.values

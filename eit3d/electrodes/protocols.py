"""Named protocols, and the orders in which instruments list their readings."""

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
"""A name, or readings whose values do not matter."""

DEFAULT_CURRENT = 1e-3


@dataclass(frozen=True)
class Layout:
    """Pairs of electrodes `drive_step` and `sense_step` apart, counted round rings of `ring` out of `count`.

    The readings on `driven` electrodes may be listed. Each drive's list starts at electrode 1, or else is `rotating`
    with the drive. With `half`, drives that reverse an earlier one are left out. A `transposed` list runs over the
    drives first. Without the driven electrodes, it may lack those within a `margin` of them too. A `backward` current
    enters at the later electrode of its pair, as in EIDORS.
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
        """The rows (a, b, m, n), from 1."""
        drives = np.arange(self.count)
        a, m = np.meshgrid(drives[drives % self.ring < self.ring / (1 + self.half)], drives, indexing="ij")
        m = self._after(m, a) if self.rotating else m
        rows = np.stack([a, self._after(a, self.drive_step), m, self._after(m, self.sense_step)], axis=-1)
        rows = (rows.transpose(1, 0, 2) if self.transposed else rows).reshape(-1, 4)
        for shift in range(-self.margin, self.margin + 1) if not self.driven else ():
            rows = rows[~on_driven(np.hstack([self._after(rows[:, :2], shift), rows[:, 2:]]))]
        return 1 + (rows[:, [1, 0, 2, 3]] if self.backward else rows)

    def _after(self, electrodes: Array, steps: Array | int) -> Array:
        return electrodes - electrodes % self.ring + (electrodes + steps) % self.ring

    def __str__(self) -> str:
        parts = [
            f"{self.count} electrodes" + (f" paired within rings of {self.ring}" if self.ring < self.count else ""),
            ("drives (k+{}, k)" if self.backward else "drives (k, k+{})").format(self.drive_step)
            + " without their reverses" * self.half,
            f"pairs (j, j+{self.sense_step})",
            f"{'with' if self.driven else 'without'} those on {'or near ' * bool(self.margin)}driven electrodes",
            f"in {'rotating' if self.rotating else 'absolute'} order" + (", pair by pair" if self.transposed else ""),
        ]
        return ", ".join(parts)


def on_driven(pairs: Array) -> Array:
    """Which rows (a, b, m, n) sense on an electrode that they drive."""
    return (pairs[:, :2, None] == pairs[:, None, 2:]).any(axis=(1, 2))


def protocol_name(text: str) -> str | None:
    """The name in its one spelling, or None if the text is none."""
    found = re.fullmatch(r"adjacent|opposite|skip[-_ ]?([0-9]{1,3})", text.strip().lower())
    return None if not found else found[0] if found[1] is None else f"skip-{int(found[1])}"


def ring_size(tank: Tank) -> int:
    """The electrodes in each ring, if they are numbered ring by ring. Otherwise all count as one ring."""
    heights = np.array([each.center[2] for each in tank.electrodes])
    starts = np.flatnonzero(np.abs(np.diff(heights, prepend=np.inf)) > 1e-3 * tank.radius)
    sizes = set(np.diff(starts, append=len(heights)).tolist())
    return sizes.pop() if len(sizes) == 1 and min(sizes) >= 4 else len(heights)


def layouts(name: str, count: int, ring: int, margin: int = 0) -> Iterator[Layout]:
    """Every usual way to list a named protocol, beginning with the one that eit3d simulates."""
    opposite = name == "opposite"
    for size in dict.fromkeys((ring, count) if opposite else (count, ring)):
        step = size // 2 if opposite else 1 if name == "adjacent" else int(name.removeprefix("skip-")) + 1
        if step >= size:
            continue
        senses = dict.fromkeys((1, step) if opposite else (step, 1))
        halves = (False, True) if 2 * step == size else (False,)
        for sense, half, driven, rotating in product(senses, halves, (False, True)[: 2 - bool(margin)], (False, True)):
            for transposed in (False, True) if driven and not half else (False,):
                yield Layout(count, size, step, sense, driven, rotating, half, transposed, margin)


def prescribed(tank: Tank | None) -> Readings | None:
    """The protocol that a tank's own file has."""
    if not (tank and (own := tank.stimulation)):
        return None
    return Readings(own.drive, own.sense, np.full(len(own.drive), np.nan), provenance=own.facts)


def scheme(protocol: Protocol, tank: Tank, current: float | None = None) -> Readings:
    """What a simulation in this tank drives and senses. A protocol that states no current gets `current`, or 1 mA."""
    count = len(tank.electrodes)
    if isinstance(protocol, str):
        layout = next(layouts(protocol, count, ring_size(tank)), None)
        if layout is None or not len(pairs := layout.pairs()):
            raise InputError(f"the tank's {count} electrodes are too few for the protocol {protocol}")
        protocol = Readings.from_pairs(pairs, np.full(len(pairs), np.nan))
    given = fitted(driven_at(protocol, current or (DEFAULT_CURRENT if protocol.relative else None)), count, "protocol")
    return Readings(given.drive, given.sense, np.full(len(given.drive), np.nan))


def driven_at(readings: Readings, current: float | None) -> Readings:
    """Readings of unknown current, once the user has stated it."""
    if current is None:
        return readings
    if not readings.relative:
        raise InputError("--current is for files that do not state their current, but this one does")
    amounts = np.abs(readings.drive).sum(axis=1, keepdims=True) / 2
    return replace(readings, drive=current * readings.drive / np.median(amounts), relative=False)


def fitted(readings: Readings, count: int, name: str) -> Readings:
    """The readings on a tank's `count` electrodes."""
    missing = count - readings.electrode_count
    if missing < 0 or (missing and not readings.open_ended):
        raise InputError(f"the {name} has {readings.electrode_count} electrodes, but the tank has {count}")
    if not missing:
        return readings
    drive, sense = (np.pad(each, [(0, 0), (0, missing)]) for each in (readings.drive, readings.sense))
    return replace(readings, drive=drive, sense=sense)


def aligned(
    known: Readings | BareReadings, other: Readings | BareReadings
) -> tuple[Readings | BareReadings, Array] | None:
    """The `known` readings followed by those that only the `other` has, and the other's values in that order.

    The values are scaled to the known currents, and are NaN for the readings that the other lacks. There is no result
    if less than half of the shorter list is in both, or for bare vectors of different lengths.
    """
    if isinstance(known, BareReadings) or isinstance(other, BareReadings):
        return (known, other.values) if type(known) is type(other) and len(known.values) == len(other.values) else None
    if known.relative != other.relative:
        return None
    if np.array_equal(known.drive, other.drive) and np.array_equal(known.sense, other.sense):
        return known, other.values
    count = max(known.electrode_count, other.electrode_count)
    known, other = fitted(known, count, "earlier data"), fitted(other, count, "file")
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
    """For each reading, its weights at a unit current, and how often they have come before."""
    seen = Counter[bytes]()
    for weights in np.hstack([readings.drive / readings.drive.max(axis=1, keepdims=True), readings.sense]).round(6):
        seen[key := (weights + 0.0).tobytes()] += 1  # The sum has no negative zeros.
        yield key, seen[key]


def values_as(readings: Readings, other: Readings) -> Array:
    """Their values for the `other`'s weights, which may differ in sign, and in size if both have a known gain."""
    readings, factors = fitted(readings, other.electrode_count, "record"), np.ones(len(other.drive))
    if len(readings.drive) != len(other.drive):
        raise InputError(f"the record has {len(readings.drive)} readings, but the imager is for {len(other.drive)}")
    for own, wanted in ((readings.drive, other.drive), (readings.sense, other.sense)):
        ratios = np.vecdot(own, wanted) / np.vecdot(own, own)
        wrong = np.abs(ratios[:, None] * own - wanted).sum(axis=1) > ASYMMETRY * np.abs(wanted).sum(axis=1)
        if wrong.any():
            raise InputError(f"reading {wrong.argmax() + 1} of the record has other electrodes than the imager's")
        factors *= np.sign(ratios) if readings.relative or other.relative else ratios
    return factors[:, None] * readings.values

"""Electrodes in the wrong order, found by trying the usual mistakes on the empty tank's model.

A laboratory tank misses its model by about as much as a misnumbered ring adds. So each trial is judged by the
readings alone that it changes.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from eit3d.electrodes.calibration import fit_gain
from eit3d.electrodes.faults import listed
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import CLEARLY, LEAST_CHANGE
from eit3d.runtime.arrays import Array

_CHANGED = 0.15
"""The share of its size by which a trial must change a reading for that to count."""
_GAIN = 0.55
"""The share of those readings' misfit that a trial must get below."""
_WORST = 0.35
"""Nor may they still miss by more than this share of their sizes. With 0.4, an uneven column of sand has a swap."""
_SUSPECTS, _MOST_STRAPPED = 6, 64
"""They bound the time: the electrodes whose swaps are tried and the mistakes, and the electrodes of a belt."""


@dataclass(frozen=True, eq=False)
class Renumbering:
    """The recording's electrode k seems to be the tank's `order`[k], for the `reasons` given."""

    order: Array
    reasons: list[str]


def renumber(recording: Recording, resistance: Array, sizes: Array, ring: int) -> Renumbering:
    """The order that fits the recording clearly better than the stated one, or else that."""
    order, reasons = np.arange(len(resistance)), []

    def predicted(trial: Array) -> Array:
        return recording.pairs.read(resistance[np.ix_(trial, trial)])

    def errors(expected: Array) -> Array:
        values = recording.values / fit_gain(recording.values, expected, sizes)
        return np.minimum(np.abs(values - expected) / np.maximum(sizes, np.abs(expected)), 1)

    uses, used = recording.uses, recording.pairs.weights.any(axis=0)
    for _ in range(_SUSPECTS):
        now = predicted(order)
        before = errors(now)
        found: list[tuple[float, int, Array, str]] = []
        suspects = np.argsort(-(before @ uses) / np.maximum(uses.sum(axis=0), 1))[:_SUSPECTS]
        for trial, reason in _trials(len(order), ring, suspects) if before.max() > _CHANGED / 2 else ():
            if not used[trial[used]].all():
                continue
            expected = predicted(order[trial])
            changed = np.abs(expected - now) > _CHANGED * sizes
            if changed.sum() >= 6:
                after, limit = errors(expected), min(_GAIN * before[changed].mean(), _WORST)
                if after[changed].mean() < limit and after.sum() < before.sum():
                    found.append((after.sum(), len(found), order[trial], reason))
        if not found:
            break
        # Of mistakes that explain the same, as turning either of two rings does, the first is named.
        least = min(found)[0]
        *_, order, reason = next(each for each in found if each[0] <= least + 0.02 * (before.sum() - least))
        reasons.append(reason)
    return Renumbering(order, reasons)


def _trials(count: int, ring: int, suspects: Array) -> Iterator[tuple[Array, str]]:
    same = np.arange(count)
    for first, second in sorted({(min(a, b), max(a, b)) for a in suspects.tolist() for b in range(count) if a != b}):
        trial = same.copy()
        trial[[first, second]] = second, first
        yield trial, f"electrodes {first + 1} and {second + 1} seem to be swapped"
    # Rings may be numbered one after the other, or in turns. Cables come in blocks of eight.
    blocks = (
        [same[start : start + ring] for start in range(0, count, ring)] if ring < count else [same[::2], same[1::2]]
    )
    blocks = blocks[::-1] + [same[start : start + 8] for start in range(0, count - 7, 8) if ring != 8] + [same]
    for block in blocks:
        names = listed(block + 1)
        for shift in sorted(range(-(len(block) // 2), (len(block) + 1) // 2), key=abs):
            trial = same.copy()
            if shift:
                trial[block] = np.roll(block, -shift)
                places = f"{abs(shift)} place{'s' if abs(shift) > 1 else ''}"
                yield (
                    trial.copy(),
                    f"{names} seem to be shifted by {places}: {block[0] + 1} sits at {trial[block[0]] + 1}",
                )
            trial[block] = np.roll(block[::-1], shift)
            yield trial, f"{names} seem to run backwards"
    if ring == count <= _MOST_STRAPPED:  # On a belt of two rows, some of the pairs may be upside down.
        for start, stop in combinations(range(0, count + 1, 2), 2):
            trial = same.copy()
            trial[start:stop] ^= 1
            if 2 < stop - start < count:
                yield trial, f"{listed(same[start:stop] + 1)} seem to be swapped in pairs"
    if ring < count:
        yield same.reshape(-1, ring).T.ravel(), "the electrodes seem to be numbered from ring to ring, in a zigzag"
    elif count % 2 == 0:
        yield same.reshape(-1, 2).T.ravel(), "the electrodes seem to be numbered ring by ring, not in a zigzag"


def turned_by(data: Recording, reference: Recording, sizes: Array, ring: int) -> int:
    """The places by which all electrodes moved round between the two, or 0.

    A symmetric model cannot see that. But no real tank is quite symmetric, and its flaws move along.
    """
    same, unturned, shares = np.arange(data.count), data.matches(reference), {0: CLEARLY}

    def gap(one: Array, other: Array, scales: Array) -> float:
        ratios = one[other != 0] / other[other != 0]
        gain = np.median(ratios) if ratios.any() else 1.0
        return float(np.mean(np.abs(one - gain * other) / scales) / max(np.mean(np.abs(one) / scales), 1e-100))

    for shift in (1, -1, 2, -2):
        turned = data.turned(same - same % ring + (same + shift) % ring)
        found = turned.matches(reference)
        if (both := (found >= 0) & (unturned >= 0)).mean() > 0.5:
            before = gap(data.values[both], reference.values[unturned[both]], sizes[both])
            if before > LEAST_CHANGE:
                shares[shift] = gap(turned.values[both], reference.values[found[both]], sizes[both]) / before
    return min(shares, key=shares.__getitem__)

"""The order of readings and of electrodes.

Which drive and which pair each value of a bare vector belongs to.

The thresholds were set by trial, on the public recordings and on simulated faults.

Electrodes in the wrong order, found by trying the usual mistakes on the empty tank's model.

A laboratory tank misses its model by about as much as a misnumbered ring adds. So each trial is judged by the
readings alone that it changes.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from eit3d.electrodes.calibration import common_phase, fit_gain
from eit3d.electrodes.data import mean_frame
from eit3d.electrodes.faults import listed
from eit3d.electrodes.protocols import Layout, Protocol, layouts, on_driven
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import CLEARLY, LEAST_CHANGE, MOST, SLIGHT_PHASE, WORST_MISFIT
from eit3d.errors import InputError
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

_BODY = 0.7, 0.1
"""A body may miss its uniform model by the first share, if its reciprocal readings agree to within the second."""


def decide(bare: BareReadings, name: str, resistance: Array | None, ring: int | None) -> tuple[Layout, str]:
    """The layout in which the empty tank's `resistance` matrix explains the values, or else reciprocity does.

    If none does, it is the usual one, with a doubt that says so.
    """
    values = mean_frame(bare.values)[0]
    phase = common_phase(values)
    values = (values * np.exp(-1j * phase)).real
    suited = _of_length(len(values), name, None if resistance is None else len(resistance), ring)
    if resistance is None:  # Reciprocity cannot tell the pairs' order, but neither does a description need it.
        scores = {each: _asymmetry(pairs, values) for each, pairs in suited.items() if not each.transposed}
        expected = {each: suited[each].ravel() for each in scores}
    else:
        expected = {each: _predicted(pairs, resistance) for each, pairs in suited.items()}
        scores = {each: _misfit(values, expected[each]) for each in suited}
    limit = WORST_MISFIT
    if resistance is not None and min(scores.values()) > limit:
        # A body is far from its uniform model, but it is still reciprocal in the right order.
        vouched = {each: score for each, score in scores.items() if _asymmetry(suited[each], values) < _BODY[1]}
        scores, limit = (vouched, _BODY[0]) if vouched else (scores, limit)
    # Of layouts that predict the same, the first is the usual one.
    least = min(scores, key=scores.__getitem__)
    alike = [each for each in scores if _alike(expected[each], expected[least])]
    judge = "reciprocity" if resistance is None else "the empty tank's model"
    if scores[least] > limit:
        advice = "give the --tank" if resistance is None else "check the protocol, the tank and its electrodes' order"
        usual = min(suited, key=lambda each: not each.driven or values[on_driven(suited[each])].any())
        misses = f"the best misses by {scores[least]:.0%}"
        return usual, f"{judge} fits these values in no order of the protocol {name}: {misses}; {advice}"
    rivals = [each for each in scores if each not in alike and CLEARLY * scores[each] <= scores[least]]
    # In a symmetric tank, other layouts can predict the same while they mean other electrodes.
    rivals += [
        each for each in alike if each.transposed == alike[0].transposed and _differ(suited[each], suited[alike[0]])
    ]
    if rivals:
        raise InputError(
            f"{judge} cannot tell whether the values are for {alike[0]}, or for {rivals[0]}; "
            "check the protocol's name, or give a file that lists a, b, m and n"
        )
    comparable = resistance is not None and abs(phase) < SLIGHT_PHASE
    known = np.isfinite(values + expected[alike[0]]) if comparable else np.zeros(0, bool)
    # Values that are all positive may as well be magnitudes, which get their signs later.
    is_opposed = any(known) and (values[known] < 0).any() and np.mean((values * expected[alike[0]])[known] < 0) > MOST
    return replace(alike[0], backward=bool(is_opposed)), ""


def _of_length(length: int, name: str, count: int | None, ring: int | None) -> dict[Layout, Array]:
    """The layouts that have so many readings, with their pairs, and with the least margin that any has."""
    others = set[int]()
    for margin in range(4):  # EIDORS offers these.
        fewest = (each * (each - 4 - 8 * margin) / 2 for each in range(MAX_ELECTRODES + 1))
        counts = [count] if count else [k for k, least in enumerate(fewest) if k >= 4 and least <= length <= k**2]
        known = {each: each.pairs() for k in counts for each in layouts(name, k, ring or k, margin)}
        if suited := {each: pairs for each, pairs in known.items() if len(pairs) == length}:
            return suited
        others = others or {len(pairs) for pairs in known.values()}
    where = f"{count} electrodes, which gives {' or '.join(map(str, sorted(others))) or 'none'}"
    raise InputError(
        f"{length} values do not fit the protocol {name} on {where if count else 'any number of electrodes'}"
    )


def lengths(protocol: Readings) -> set[int]:
    """Those of the vectors that it explains: its own, and any that EIDORS's `meas_select` picks its readings from."""
    return {len(protocol.drive), len(protocol.provenance.get("meas_select", protocol.drive))}


def noted(protocol: Readings) -> dict[str, Any]:
    """What its values' provenance inherits."""
    return {key: value for key, value in protocol.provenance.items() if key == "caveat"}


def laid_out(bare: BareReadings, protocol: Layout | Protocol) -> Readings:
    """The values with their drives and pairs. They are `relative` unless the protocol's file states the current."""
    assert not isinstance(protocol, str)
    facts: dict[str, Any] = {"noise_level": bare.noise_level, "provenance": bare.provenance}
    if isinstance(protocol, Layout):
        return Readings.from_pairs(protocol.pairs(), bare.values, **facts)
    if len(bare.values) not in lengths(protocol):
        raise InputError(f"there are {len(bare.values)} values, but the protocol lists {len(protocol.drive)} readings")
    chosen = np.array(protocol.provenance["meas_select"] if len(bare.values) > len(protocol.drive) else True)
    rows = np.cumsum(np.broadcast_to(chosen, len(bare.values))) - 1  # The others stay in their places, as gaps.
    values, facts["provenance"] = (
        np.where(chosen[..., None], bare.values, np.nan),
        noted(protocol) | {**bare.provenance},
    )
    return replace(protocol, drive=protocol.drive[rows], sense=protocol.sense[rows], values=values, times=None, **facts)


def _predicted(pairs: Array, resistance: Array) -> Array:
    """NaN on driven electrodes, whose readings may be anything."""
    a, b, m, n = pairs.T - 1
    values = resistance[m, a] - resistance[m, b] - resistance[n, a] + resistance[n, b]
    return np.where(on_driven(pairs), np.nan, values)


def _misfit(values: Array, expected: Array) -> float:
    """The larger of the mean relative error and the share of the sum, in which a few wild readings count for little."""
    known = np.isfinite(values + expected)
    if not values[known].any():
        return 1.0
    values, expected = values[known], expected[known]
    sizes, misfits = np.abs(expected) + np.quantile(np.abs(expected), 0.25), []
    for each in (expected, np.abs(expected)) if np.mean(values >= 0) > MOST else (expected,):
        errors = np.minimum(np.abs(values / fit_gain(values, each, sizes) - each), sizes)
        misfits.append(max(np.mean(errors / sizes), errors.sum() / np.abs(expected).sum()))
    return float(min(misfits))


def _asymmetry(pairs: Array, values: Array) -> float:
    recording = Recording.of(Readings.from_pairs(pairs, np.where(on_driven(pairs), np.nan, values)))
    one, other = np.abs(recording.values), np.abs(recording.reciprocals)
    known = one + other > 0
    return float(np.median(np.abs(one - other)[known] / np.maximum(one, other)[known])) if known.any() else 1.0


def _alike(one: Array, other: Array) -> bool:
    if one.shape != other.shape or not np.array_equal(np.isnan(one), np.isnan(other)):
        return False
    return bool(np.nansum(np.abs(one - other)) <= 0.01 * np.nansum(np.abs(one)))


def _differ(one: Array, other: Array) -> bool:
    return bool((one != other)[~on_driven(one)].any())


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

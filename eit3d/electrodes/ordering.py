"""The order of the values in a bare vector, and the order of the electrodes on the tank.

A bare vector does not say which drive and which pair each value belongs to. `choose_layout` tries the usual layouts of
a named protocol, and `laid_out` attaches the drives and pairs.

Electrodes may be connected in the wrong order. `renumber` tries the usual mistakes on the empty tank's model. A
laboratory tank misses its model by about as much as a misnumbered ring adds, so each trial is judged only by the
readings that it changes. `turned_by` finds a rotation of all electrodes between the reference and the data.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from eit3d.electrodes.calibration import common_phase, fit_gain
from eit3d.electrodes.data import mean_frame
from eit3d.electrodes.naming import name_numbers
from eit3d.electrodes.protocols import Layout, Protocol, layouts, on_driven
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import CLEARLY, LEAST_CHANGE, MOST, SLIGHT_PHASE, WORST_MISFIT
from eit3d.errors import InputError
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

_BODY = 0.7, 0.1
"""The limits for a body, which a uniform model fits badly: the misfit that it may have, and the reciprocity error that
it must then stay below.
"""
_CHANGED = 0.15
"""The share of a reading's size by which a trial order must change it, for that reading to judge the trial."""
_IMPROVEMENT = 0.55
"""The share of the changed readings' misfit that a trial order must get below."""
_WORST = 0.35
"""The largest mean error that a trial order may leave in the changed readings, as a share of their sizes. With 0.4, an
uneven column of sand seems to have a swap.
"""
_SUSPECTS = 6
"""The number of worst electrodes whose swaps are tried, and the most mistakes that are sought. It bounds the time."""
_MAX_BELT_ELECTRODES = 64
"""The most electrodes for which runs of swapped pairs are tried, as on a belt of two rows. It bounds the time."""


def choose_layout(bare: BareReadings, name: str, resistance: Array | None, ring: int | None) -> tuple[Layout, str]:
    """Choose the layout of the protocol `name` that explains a bare vector, and return it with a doubt or "".

    The layouts are compared with the empty tank's `resistance` matrix (L, L), or by reciprocity if that is None. `ring`
    is the number of electrodes in each ring, if known. If no layout fits, the result is the usual one, and the doubt
    says so. If several different ones fit about equally well, an `InputError` is raised.
    """
    values = mean_frame(bare.values)[0]
    phase = common_phase(values)
    values = (values * np.exp(-1j * phase)).real
    candidates = _layouts_of_length(len(values), name, None if resistance is None else len(resistance), ring)
    if resistance is None:  # Reciprocity cannot tell the pairs' order, but neither does a description need it.
        scores = {layout: _asymmetry(pairs, values) for layout, pairs in candidates.items() if not layout.transposed}
        expected = {layout: candidates[layout].ravel() for layout in scores}
    else:
        expected = {layout: _predicted(pairs, resistance) for layout, pairs in candidates.items()}
        scores = {layout: _misfit(values, expected[layout]) for layout in candidates}
    limit = WORST_MISFIT
    if resistance is not None and min(scores.values()) > limit:
        # A body is far from its uniform model, but it is still reciprocal in the right order.
        reciprocal = {
            layout: score for layout, score in scores.items() if _asymmetry(candidates[layout], values) < _BODY[1]
        }
        scores, limit = (reciprocal, _BODY[0]) if reciprocal else (scores, limit)
    # Of layouts that predict the same, the first is the usual one.
    best = min(scores, key=scores.__getitem__)
    alike = [layout for layout in scores if _alike(expected[layout], expected[best])]
    criterion = "reciprocity" if resistance is None else "the empty tank's model"
    if scores[best] > limit:
        advice = "give the --tank" if resistance is None else "check the protocol, the tank and its electrodes' order"
        # The first layout is the usual one, unless another lists readings on driven electrodes just where zeros are.
        usual = min(candidates, key=lambda layout: not layout.driven or values[on_driven(candidates[layout])].any())
        misses = f"the best misses by {scores[best]:.0%}"
        return usual, f"{criterion} fits these values in no order of the protocol {name}: {misses}; {advice}"
    rivals = [layout for layout in scores if layout not in alike and CLEARLY * scores[layout] <= scores[best]]
    # In a symmetric tank, other layouts can predict the same while they mean other electrodes.
    rivals += [
        layout
        for layout in alike
        if layout.transposed == alike[0].transposed and _differ(candidates[layout], candidates[alike[0]])
    ]
    if rivals:
        raise InputError(
            f"{criterion} cannot tell whether the values are for {alike[0]}, or for {rivals[0]}; "
            "check the protocol's name, or give a file that lists a, b, m and n"
        )
    comparable = resistance is not None and abs(phase) < SLIGHT_PHASE
    known = np.isfinite(values + expected[alike[0]]) if comparable else np.zeros(0, bool)
    # Values that are all positive may as well be magnitudes, which get their signs later.
    is_opposed = any(known) and (values[known] < 0).any() and np.mean((values * expected[alike[0]])[known] < 0) > MOST
    return replace(alike[0], backward=bool(is_opposed)), ""


def _layouts_of_length(length: int, name: str, count: int | None, ring: int | None) -> dict[Layout, Array]:
    """The layouts of the protocol `name` that have `length` readings, each with its rows (a, b, m, n).

    All have the least margin that any has. If the `count` of electrodes is None, every plausible one is tried.
    """
    other_lengths = set[int]()
    for margin in range(4):  # EIDORS offers these.
        fewest = (k * (k - 4 - 8 * margin) / 2 for k in range(MAX_ELECTRODES + 1))
        counts = [count] if count else [k for k, least in enumerate(fewest) if k >= 4 and least <= length <= k**2]
        candidates = {layout: layout.pairs() for k in counts for layout in layouts(name, k, ring or k, margin)}
        suited = {layout: pairs for layout, pairs in candidates.items() if len(pairs) == length}
        if suited:
            return suited
        other_lengths = other_lengths or {len(pairs) for pairs in candidates.values()}
    where = f"{count} electrodes, which gives {' or '.join(map(str, sorted(other_lengths))) or 'none'}"
    raise InputError(
        f"{length} values do not fit the protocol {name} on {where if count else 'any number of electrodes'}"
    )


def lengths(protocol: Readings) -> set[int]:
    """The lengths of the bare vectors that a protocol explains.

    These are its own number of readings, and the full length from which any `meas_select` of EIDORS picks them.
    """
    return {len(protocol.drive), len(protocol.provenance.get("meas_select", protocol.drive))}


def inherited_provenance(protocol: Readings) -> dict[str, Any]:
    """The entries of a protocol's provenance that values read with it inherit, which is only its "caveat"."""
    return {key: value for key, value in protocol.provenance.items() if key == "caveat"}


def laid_out(bare: BareReadings, protocol: Layout | Protocol) -> Readings:
    """Attach the drives and pairs of a layout, or of a protocol's `Readings`, to a bare vector. A name will not do.

    The result is `relative` unless the protocol's file states the current.
    """
    assert not isinstance(protocol, str)
    facts: dict[str, Any] = {"noise_level": bare.noise_level, "provenance": bare.provenance}
    if isinstance(protocol, Layout):
        return Readings.from_pairs(protocol.pairs(), bare.values, **facts)
    if len(bare.values) not in lengths(protocol):
        raise InputError(f"there are {len(bare.values)} values, but the protocol lists {len(protocol.drive)} readings")
    chosen = np.array(protocol.provenance["meas_select"] if len(bare.values) > len(protocol.drive) else True)
    rows = np.cumsum(np.broadcast_to(chosen, len(bare.values))) - 1  # The others stay in their places, as gaps.
    values = np.where(chosen[..., None], bare.values, np.nan)
    facts["provenance"] = inherited_provenance(protocol) | {**bare.provenance}
    return replace(protocol, drive=protocol.drive[rows], sense=protocol.sense[rows], values=values, times=None, **facts)


def _predicted(pairs: Array, resistance: Array) -> Array:
    """The readings (R,) of a `resistance` matrix for the rows (a, b, m, n) of `pairs`, counted from 1.

    They are NaN on driven electrodes, whose measured readings may be anything.
    """
    a, b, m, n = pairs.T - 1
    values = resistance[m, a] - resistance[m, b] - resistance[n, a] + resistance[n, b]
    return np.where(on_driven(pairs), np.nan, values)


def _misfit(values: Array, expected: Array) -> float:
    """The relative misfit of `values` to the `expected` ones at the best gain, or to their magnitudes if that is less.

    It is the larger of the mean relative error and the summed error over the summed magnitudes. Each error is capped,
    so that a few wild readings count for little. Magnitudes are tried only if most values are not negative.
    """
    known = np.isfinite(values + expected)
    if not values[known].any():
        return 1.0
    values, expected = values[known], expected[known]
    sizes = np.abs(expected) + np.quantile(np.abs(expected), 0.25)
    misfits = []
    for prediction in (expected, np.abs(expected)) if np.mean(values >= 0) > MOST else (expected,):
        errors = np.minimum(np.abs(values / fit_gain(values, prediction, sizes) - prediction), sizes)
        misfits.append(max(np.mean(errors / sizes), errors.sum() / np.abs(expected).sum()))
    return float(min(misfits))


def _asymmetry(pairs: Array, values: Array) -> float:
    """The median relative difference of reciprocal magnitudes, if the `values` belong to these `pairs`. 1 if none."""
    recording = Recording.of(Readings.from_pairs(pairs, np.where(on_driven(pairs), np.nan, values)))
    one, other = np.abs(recording.values), np.abs(recording.reciprocals)
    known = one + other > 0
    return float(np.median(np.abs(one - other)[known] / np.maximum(one, other)[known])) if known.any() else 1.0


def _alike(one: Array, other: Array) -> bool:
    """Whether two predictions have the same shape and gaps, and agree to within 1% in total."""
    if one.shape != other.shape or not np.array_equal(np.isnan(one), np.isnan(other)):
        return False
    return bool(np.nansum(np.abs(one - other)) <= 0.01 * np.nansum(np.abs(one)))


def _differ(one: Array, other: Array) -> bool:
    """Whether two lists of rows (a, b, m, n) differ in any reading that is not on a driven electrode."""
    return bool((one != other)[~on_driven(one)].any())


@dataclass(frozen=True, eq=False)
class Renumbering:
    """A likely order of the electrodes: the recording's electrode k is the tank's `order`[k], counted from 0.

    `reasons` describes each mistake in words, and is empty if the stated order stands.
    """

    order: Array
    reasons: list[str]


def renumber(recording: Recording, resistance: Array, sizes: Array, ring: int) -> Renumbering:
    """Find an order of the electrodes that fits the recording clearly better than the stated one, or else keep that.

    `resistance` (L, L) is the empty tank's, `sizes` (R,) are the scales of the readings' errors, and `ring` is the
    number of electrodes in each ring. Mistakes are undone one at a time, beginning with the one that explains most.
    """
    order = np.arange(len(resistance))
    reasons = []

    def predicted(trial: Array) -> Array:
        return recording.pairs.read(resistance[np.ix_(trial, trial)])

    def errors(expected: Array) -> Array:
        values = recording.values / fit_gain(recording.values, expected, sizes)
        return np.minimum(np.abs(values - expected) / np.maximum(sizes, np.abs(expected)), 1)

    uses, used = recording.uses, recording.pairs.weights.any(axis=0)
    for _ in range(_SUSPECTS):
        current_prediction = predicted(order)
        before = errors(current_prediction)
        candidates: list[tuple[float, int, Array, str]] = []
        suspects = np.argsort(-(before @ uses) / np.maximum(uses.sum(axis=0), 1))[:_SUSPECTS]
        for trial, reason in _trials(len(order), ring, suspects) if before.max() > _CHANGED / 2 else ():
            if not used[trial[used]].all():
                continue
            expected = predicted(order[trial])
            changed = np.abs(expected - current_prediction) > _CHANGED * sizes
            if changed.sum() >= 6:
                after = errors(expected)
                limit = min(_IMPROVEMENT * before[changed].mean(), _WORST)
                if after[changed].mean() < limit and after.sum() < before.sum():
                    candidates.append((after.sum(), len(candidates), order[trial], reason))
        if not candidates:
            break
        # Of mistakes that explain the same, as turning either of two rings does, the first is named.
        least = min(candidates)[0]
        near_least = least + 0.02 * (before.sum() - least)
        *_, order, reason = next(candidate for candidate in candidates if candidate[0] <= near_least)
        reasons.append(reason)
    return Renumbering(order, reasons)


def _trials(count: int, ring: int, suspects: Array) -> Iterator[tuple[Array, str]]:
    """Yield the usual mistakes of numbering, each as a permutation of `count` electrodes and its description.

    They are swaps of one of the `suspects` with any other, shifted or reversed rings and cables, runs of swapped pairs,
    and a zigzag in place of rings or the reverse.
    """
    identity = np.arange(count)
    for first, second in sorted({(min(a, b), max(a, b)) for a in suspects.tolist() for b in range(count) if a != b}):
        trial = identity.copy()
        trial[[first, second]] = second, first
        yield trial, f"electrodes {first + 1} and {second + 1} seem to be swapped"
    # Rings may be numbered one after the other, or in turns. Cables come in blocks of eight.
    blocks = (
        [identity[start : start + ring] for start in range(0, count, ring)]
        if ring < count
        else [identity[::2], identity[1::2]]
    )
    blocks = blocks[::-1] + [identity[start : start + 8] for start in range(0, count - 7, 8) if ring != 8] + [identity]
    for block in blocks:
        names = name_numbers(block + 1)
        for shift in sorted(range(-(len(block) // 2), (len(block) + 1) // 2), key=abs):
            trial = identity.copy()
            if shift:
                trial[block] = np.roll(block, -shift)
                places = f"{abs(shift)} place{'s' if abs(shift) > 1 else ''}"
                yield (
                    trial.copy(),
                    f"{names} seem to be shifted by {places}: {block[0] + 1} sits at {trial[block[0]] + 1}",
                )
            trial[block] = np.roll(block[::-1], shift)
            yield trial, f"{names} seem to run backwards"
    if ring == count <= _MAX_BELT_ELECTRODES:  # On a belt of two rows, some of the pairs may be upside down.
        for start, stop in combinations(range(0, count + 1, 2), 2):
            trial = identity.copy()
            trial[start:stop] ^= 1
            if 2 < stop - start < count:
                yield trial, f"{name_numbers(identity[start:stop] + 1)} seem to be swapped in pairs"
    if ring < count:
        yield identity.reshape(-1, ring).T.ravel(), "the electrodes seem to be numbered from ring to ring, in a zigzag"
    elif count % 2 == 0:
        yield identity.reshape(-1, 2).T.ravel(), "the electrodes seem to be numbered ring by ring, not in a zigzag"


def turned_by(data: Recording, reference: Recording, sizes: Array, ring: int) -> int:
    """The places by which all electrodes were rotated round their rings between the reference and the data, or 0.

    Shifts of up to two places are tried. A symmetric model cannot see them. But no real tank is quite symmetric, and
    its flaws move along with the electrodes.
    """
    identity = np.arange(data.count)
    matches = data.matches(reference)
    shares = {0: CLEARLY}  # The share of the gap that each shift leaves. A shift must get below this one.

    def gap(one: Array, other: Array, scales: Array) -> float:
        """The mean scaled distance of `one` from the median multiple of the `other`, relative to its own mean size."""
        ratios = one[other != 0] / other[other != 0]
        gain = np.median(ratios) if ratios.any() else 1.0
        return float(np.mean(np.abs(one - gain * other) / scales) / max(np.mean(np.abs(one) / scales), 1e-100))

    for shift in (1, -1, 2, -2):
        turned = data.turned(identity - identity % ring + (identity + shift) % ring)
        turned_matches = turned.matches(reference)
        both = (turned_matches >= 0) & (matches >= 0)
        if both.mean() > 0.5:
            before = gap(data.values[both], reference.values[matches[both]], sizes[both])
            if before > LEAST_CHANGE:
                shares[shift] = gap(turned.values[both], reference.values[turned_matches[both]], sizes[both]) / before
    return min(shares, key=shares.__getitem__)

"""Which drive and which pair each value of a bare vector belongs to.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from dataclasses import replace

import numpy as np

from eit3d.electrodes.calibration import common_phase, fit_gain
from eit3d.electrodes.data import mean_frame
from eit3d.electrodes.protocols import Layout, Protocol, layouts, on_driven
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import CLEARLY, MOST, WORST_MISFIT
from eit3d.errors import InputError
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

_BODY = 0.7, 0.1
"""A body may miss its uniform model by the first share, if its reciprocal readings agree to within the second."""


def decide(bare: BareReadings, name: str, resistance: Array | None, ring: int | None) -> Layout:
    """The layout in which the empty tank's `resistance` matrix explains the values, or else reciprocity does."""
    values = mean_frame(bare.values)[0]
    values = (values * np.exp(-1j * common_phase(values))).real
    if resistance is None:
        counts = [
            count for count in range(4, MAX_ELECTRODES + 1) if count * (count - 4) <= 2 * len(values) <= 2 * count**2
        ]
    else:
        counts = [len(resistance)]
    known = {each: each.pairs() for count in counts for each in layouts(name, count, ring or count)}
    suited = {each: pairs for each, pairs in known.items() if len(pairs) == len(values)}
    if not suited:
        lengths = " or ".join(map(str, sorted({len(pairs) for pairs in known.values()}))) or "none"
        where = "any number of electrodes" if resistance is None else f"{counts[0]} electrodes, which gives {lengths}"
        raise InputError(f"{len(values)} values do not fit the protocol {name} on {where}")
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
        raise InputError(
            f"{judge} fits these values in no order of the protocol {name}: "
            f"the best misses by {scores[least]:.0%}; {advice}"
        )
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
    return alike[0]


def laid_out(bare: BareReadings, protocol: Layout | Protocol) -> Readings:
    """The values with their drives and pairs. They are `relative` unless the protocol's file states the current."""
    assert not isinstance(protocol, str)
    facts = {"noise_level": bare.noise_level, "provenance": bare.provenance}
    if isinstance(protocol, Layout):
        return Readings.from_pairs(protocol.pairs(), bare.values, **facts)  # type: ignore[arg-type]
    if len(protocol.drive) != len(bare.values):
        raise InputError(f"there are {len(bare.values)} values, but the protocol lists {len(protocol.drive)} readings")
    return replace(protocol, values=bare.values, times=None, **facts)  # type: ignore[arg-type]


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

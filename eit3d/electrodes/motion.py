"""Frames that are about to be averaged, but are not repeats of one measurement.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

import numpy as np

from eit3d.electrodes.tolerances import DRIFT, LEAST_CHANGE, MOST
from eit3d.runtime.arrays import Array

_STRAY = 8.0, 0.2
"""A frame strays if it is this many times as far from the median frame as the typical one, and so few frames are."""
_MOTION = 3.0, 9.0
"""The variance over what the steps from frame to frame suggest, by their mean square and by their median."""


def stray_frames(values: Array) -> Array:
    """Which frames of `values` (R, F) were lost, cut short or hit by spikes."""
    zeros = np.mean(values == 0, axis=0)
    stray = zeros > zeros.min() + 0.2
    if values.shape[1] >= 5 and (shares := _shares(values)).size:
        distances = np.sqrt(np.mean(shares**2, axis=0))
        far = distances > max(_STRAY[0] * np.median(distances), LEAST_CHANGE)
        stray |= far & (far.mean() <= _STRAY[1])
    return stray


def is_moving(values: Array) -> bool:
    """Whether the frames wander or jump, where noise would scatter."""
    if not (shares := _shares(values)).size:
        return False
    if values.shape[1] < 5:  # So few have no pattern in time, but no usable instrument scatters as much.
        return bool(np.mean(np.ptp(shares, axis=1) > DRIFT) > 1 - MOST)
    variances, steps = shares.var(axis=1), np.diff(shares, axis=1) ** 2
    smooth = variances > _MOTION[0] * steps.mean(axis=1) / 2
    sudden = variances > _MOTION[1] * np.median(steps, axis=1) / 0.91
    return bool(np.mean((smooth | sudden) & (variances > LEAST_CHANGE**2)) > 1 - MOST)


def _shares(values: Array) -> Array:
    """How far each value is from its reading's median, relative to that. Readings with many gaps are passed over."""
    values = values[np.isfinite(values).mean(axis=1) > 0.5]
    if not values.any():
        return np.zeros((0, 0))
    medians = np.nanmedian(values, axis=1, keepdims=True)
    return np.nan_to_num((values - medians) / (np.abs(medians) + np.median(np.abs(medians)) + 1e-50))

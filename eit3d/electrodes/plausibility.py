"""Checks of a recording as a whole, which need no model: of its readings on driven electrodes, and of its frames.

`is_clipped` and `driven_state` check the former in a mean frame. Before frames are averaged, `stray_frames` and
`is_moving` check that they are repeats of one measurement. The thresholds were set by trial, on the public recordings
and on simulated faults.
"""

import numpy as np

from eit3d.electrodes.data import mean_frame
from eit3d.electrodes.readings import Readings
from eit3d.electrodes.recording import Recording, groups
from eit3d.electrodes.tolerances import DRIFT, LEAST_CHANGE, MOST
from eit3d.runtime.arrays import Array

_PLATEAU = 0.005
"""The relative distance from the largest reading within which readings count as clipped."""
_STRAY = 8.0, 0.2
"""The limits for stray frames: the least distance from the median frame, as a multiple of the median distance, and the
largest share of the frames that may be so far.
"""
_MOTION = 3.0, 9.0
"""The ratios beyond which a reading is moving: its variance over the variance that its steps from frame to frame
suggest, by their mean square and by their median square.
"""


def is_clipped(readings: Readings) -> bool:
    """Whether voltages against the ground are clipped on the driven electrodes.

    They then stay at one extreme, while the mean voltage of the other electrodes shifts from drive to drive.
    """
    against_ground = np.count_nonzero(readings.sense, axis=1) == 1
    driven = ((readings.drive != 0) & (readings.sense != 0)).any(axis=1)
    levels = mean_frame(np.abs(readings.values))[0]
    idle = against_ground & ~driven & np.isfinite(levels)
    if not (idle.any() and np.isfinite(levels[against_ground & driven]).any()):
        return False
    top = np.nanmax(levels[against_ground])
    drives, voltages = groups(readings.drive[idle]), mean_frame(readings.values.real)[0][idle]
    grounds = np.bincount(drives, voltages) / np.bincount(drives)
    at_top = levels[against_ground & driven] > (1 - _PLATEAU) * top
    return bool(np.mean(at_top) > 0.4 and np.ptp(grounds) > 10 * _PLATEAU * top)


def driven_state(recording: Recording) -> str | None:
    """The fault of the readings on the electrodes of driven pairs: "zero", "clipped", "invalid", or None.

    The voltage across a driven pair must be the largest under its drive. It is clipped if it mostly equals the largest
    other one. It is invalid if it is smaller, or if these readings break reciprocity far more than the rest.
    """
    driven, levels = recording.driven & ~recording.wide, np.abs(recording.values)
    if not driven.any() or recording.driven.all():
        return None
    if not levels[driven].any():
        return "zero"
    # No two electrodes can differ by more than the driven ones do.
    drives, senses = recording.patterns
    across_drive = np.flatnonzero(driven & (drives == senses))
    largest_others = np.zeros(drives.max() + 1)
    np.maximum.at(largest_others, drives[drives != senses], levels[drives != senses])
    margins = levels[across_drive] - largest_others[drives[across_drive]]
    if len(across_drive) and np.mean(margins <= _PLATEAU * levels[across_drive]) > 0.5:
        return "clipped" if np.mean(np.abs(margins) <= _PLATEAU * levels[across_drive]) > 0.5 else "invalid"
    reciprocals = np.abs(recording.reciprocals)
    paired = levels + reciprocals > 0
    errors = np.abs(levels - reciprocals) / np.where(paired, levels + reciprocals, 1)
    if (paired & driven).any() and (paired & ~driven).any():
        driven_error, idle_error = (np.median(errors[paired & group]) for group in (driven, ~driven))
        return "invalid" if driven_error > max(0.1, 5 * idle_error) else None
    return None


def stray_frames(values: Array) -> Array:
    """A mask (F,) of the frames of real `values` (R, F) that were lost, cut short or hit by spikes."""
    zeros = np.mean(values == 0, axis=0)
    stray = zeros > zeros.min() + 0.2
    if values.shape[1] < 5:
        return stray
    deviations = _relative_deviations(values)
    if deviations.size:
        distances = np.sqrt(np.mean(deviations**2, axis=0))
        far = distances > max(_STRAY[0] * np.median(distances), LEAST_CHANGE)
        stray |= far & (far.mean() <= _STRAY[1])
    return stray


def is_moving(values: Array) -> bool:
    """Whether the frames of real `values` (R, F) wander or jump in time, where noise would only scatter."""
    deviations = _relative_deviations(values)
    if not deviations.size:
        return False
    if values.shape[1] < 5:  # So few have no pattern in time, but no usable instrument scatters as much.
        return bool(np.mean(np.ptp(deviations, axis=1) > DRIFT) > 1 - MOST)
    variances = deviations.var(axis=1)
    squared_steps = np.diff(deviations, axis=1) ** 2
    # White noise has squared steps whose mean is twice its variance, and whose median is 0.91 times that variance.
    smooth = variances > _MOTION[0] * squared_steps.mean(axis=1) / 2
    sudden = variances > _MOTION[1] * np.median(squared_steps, axis=1) / 0.91
    return bool(np.mean((smooth | sudden) & (variances > LEAST_CHANGE**2)) > 1 - MOST)


def _relative_deviations(values: Array) -> Array:
    """The deviation (·, F) of each value from its reading's median, over that median's size plus the typical one.

    Readings that half of the frames lack are dropped, and other gaps give 0. The result is empty if all values are 0.
    """
    values = values[np.isfinite(values).mean(axis=1) > 0.5]
    if not values.any():
        return np.zeros((0, 0))
    medians = np.nanmedian(values, axis=1, keepdims=True)
    return np.nan_to_num((values - medians) / (np.abs(medians) + np.median(np.abs(medians)) + 1e-50))

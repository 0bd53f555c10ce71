"""The detection of faulty readings and frames, and the words that name them in warnings.

In a mean frame, `is_clipped` and `driven_state` check the readings on driven electrodes, and `find_faults` looks for
dead channels, damaged drives and single wild readings. Before frames are averaged, `stray_frames` and `is_moving` check
that they are repeats of one measurement. Faults that come and go are the subject of `outages`.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from eit3d.electrodes.data import mean_frame
from eit3d.electrodes.readings import Readings
from eit3d.electrodes.recording import Recording, groups
from eit3d.electrodes.tolerances import ASYMMETRY, DRIFT, LEAST_CHANGE, MOST
from eit3d.runtime.arrays import Array

_PLATEAU = 0.005
"""The relative distance from the largest reading within which readings count as clipped."""
_LEAST_PAIRED = 8
"""The fewest readings from which a group's reciprocity is judged. Each reciprocal pair among them counts twice."""
_ASYMMETRY = ASYMMETRY, 6.0
"""The least difference of reciprocal readings that counts against a group: as a share of a reading's size, and as a
multiple of the median share. Both must be exceeded.
"""
DEVIATION = 0.6, 4.0
"""The least deviation from the expected reading that counts: as a share of its size, and as a multiple of the median
share. Both must be exceeded.
"""
_WILD_ASYMMETRY = 0.25, 20.0
"""The least difference from its reciprocal that makes a single reading wild, in the same two measures."""
POSSIBLE_RATIOS = 0.03, 30.0
"""The least and the largest factor by which a conductivity can change a reading, short of touching its electrodes."""
_STRAY = 8.0, 0.2
"""The limits for stray frames: the least distance from the median frame, as a multiple of the median distance, and the
largest share of the frames that may be so far.
"""
_MOTION = 3.0, 9.0
"""The ratios beyond which a reading is moving: its variance over the variance that its steps from frame to frame
suggest, by their mean square and by their median square.
"""


@dataclass(frozen=True, eq=False)
class Fault:
    """A fault of a recording: a mask (R,) of the `readings` to leave out, and a `message` that follows "the data"."""

    readings: Array
    message: str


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


def find_faults(recording: Recording, expected: Array, sizes: Array) -> list[Fault]:
    """Find the faults of electrodes, of drives and pairs, and of single readings. No reading is in two of them.

    `expected` (R,) is what a sound recording would be near to, or NaN, and `sizes` (R,) are the scales of its errors.
    Objects move readings away from it too, but they leave reciprocity intact, and they neither silence a channel nor
    scramble its signs.
    """
    search = _FaultSearch(recording, expected, sizes, np.ones(len(recording), bool))
    faults = []
    for fault in iter(search.next_fault, None):
        faults.append(fault)
        search.left[fault.readings] = False
    drive_faults = [fault for fault in faults if not fault.message]
    faults = [fault for fault in faults if fault.message]
    if drive_faults:
        chosen = np.any([fault.readings for fault in drive_faults], axis=0)
        faults.append(Fault(chosen, f"has damaged {_drive_names(recording, chosen)}"))
    wild = search.wild()
    if wild.any():
        faults.append(Fault(wild, f"has wild readings, such as that of {name_reading(recording, wild.argmax())}"))
    return faults


def subjects(recording: Recording) -> Iterator[tuple[str, Array, Array]]:
    """Yield each electrode or pattern that may be at fault: its name, and masks (R,) of the readings that use it.

    The first mask has the readings that drive it, and the second those that sense it. Drives of more than a pair do not
    count for an electrode. Patterns that are used fewer than three times are skipped.
    """
    for index, (drive, sense) in enumerate(zip(*np.ascontiguousarray(recording.roles.mT), strict=True)):
        yield name_numbers([index + 1]), drive & ~recording.wide, sense
    drives, senses = recording.patterns
    numbers, firsts, counts = np.unique(recording.patterns, return_index=True, return_counts=True)
    for number, first in zip(numbers[counts >= 3], firsts[counts >= 3], strict=True):
        weights = recording.roles[divmod(first, len(recording))]
        yield f"the pair of {name_numbers(np.flatnonzero(weights) + 1)}", drives == number, senses == number


def name_numbers(numbers: Iterable[int], noun: str = "electrode", most: int | None = None) -> str:
    """Name some numbers with their `noun`, as in "electrodes 3, 7 and 9 to 16".

    Only the first `most` runs of consecutive numbers are written out. The rest are counted, as in "and 5 more".
    """
    ordered = np.unique(list(numbers))
    parts: list[str] = []
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    for run in runs[:most]:
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    rest = len(ordered) - sum(map(len, runs[:most]))
    if rest:
        parts.append(f"{rest} more")
    text = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"{noun}{'s' if len(ordered) > 1 else ''} {text}"


def name_reading(recording: Recording, index: int | np.intp) -> str:
    """Name one reading of a recording, as in "drive 2 (through electrodes 2 and 3) on electrodes 5 and 6"."""
    drive = _drive_names(recording, np.arange(len(recording)) == index)
    return f"{drive} on {name_numbers(np.flatnonzero(recording.roles[1, index]) + 1)}"


def _drive_names(recording: Recording, chosen: Array) -> str:
    """Name the drives of the `chosen` readings: by their numbers in the file, by their electrodes, or by both."""
    electrodes = name_numbers(np.flatnonzero(recording.roles[0, chosen].any(axis=0)) + 1)
    if not recording.numbers[chosen].all():
        return f"drives through {electrodes}"
    drives = name_numbers(recording.numbers[chosen], "drive")
    return drives if recording.wide[chosen].any() else f"{drives} (through {electrodes})"


@dataclass(frozen=True, eq=False)
class _FaultSearch:
    """A greedy search for faults among the readings that are `left`, a mask (R,) that the caller updates.

    `expected` and `sizes` are those of `find_faults`.
    """

    recording: Recording
    expected: Array
    sizes: Array
    left: Array

    def next_fault(self) -> Fault | None:
        """The fault that explains the most readings among those left, or None if there is no more.

        In a tie, a dead channel goes before one that reads nonsense, and that before broken reciprocity. A fault with
        an empty message is one of drives, which the caller names together.
        """
        values = self.recording.values
        known = self.left & np.isfinite(self.expected)
        deviant = self._outliers(np.abs(values - self.expected), DEVIATION)
        ratios = values * self.expected / np.maximum(self.expected**2, 1e-300)
        informative = known & (np.abs(self.expected) > 0.5 * self.sizes)
        impossible = informative & ((ratios < POSSIBLE_RATIOS[0]) | (ratios > POSSIBLE_RATIOS[1]))
        silent = np.abs(values) <= np.where(known, POSSIBLE_RATIOS[0] * np.abs(self.expected), 0)
        asymmetry = self._asymmetry()
        asymmetric = self._outliers(asymmetry, _ASYMMETRY)

        candidates = []
        for subject, *all_roles in subjects(self.recording):
            driving, sensing = self.left & all_roles
            for role in (driving | sensing, sensing, driving):
                roles = driving & role, sensing & role
                if _mostly(silent, role):
                    candidates.append((np.count_nonzero(role & silent), 2, subject, *roles, "is dead"))
                elif _mostly(deviant, role & known) and _mostly(impossible, role & informative, 0.25):
                    candidates.append((np.count_nonzero(role & deviant), 1, subject, *roles, "reads nonsense"))
            group = (driving | sensing) & np.isfinite(asymmetry)
            if _mostly(asymmetric, group) and group.sum() >= _LEAST_PAIRED:
                candidates.append(
                    (np.count_nonzero(group & asymmetric), 0, subject, *self._blamed(driving, sensing), "")
                )
        if not candidates:
            return None
        *_, subject, driving, sensing, symptom = max(candidates, key=lambda candidate: candidate[:2])
        if not (sensing & ~driving).any():
            return Fault(driving, "")
        message = f"has a channel that {symptom}, at {subject}" if symptom else f"breaks reciprocity at {subject}"
        if not symptom and (driving & ~sensing).any():
            message += f", in {_drive_names(self.recording, driving)} or in the channels that sense there"
        return Fault(driving | sensing, message)

    def wild(self) -> Array:
        """A mask (R,) of the single readings that are wild, among those left.

        They are far too large, or far from their reciprocal reading without being nearer to what is expected.
        """
        values, reciprocals = self.recording.values, self.recording.reciprocals
        huge = self.left & np.isfinite(self.expected) & (np.abs(values) > POSSIBLE_RATIOS[1] * self.sizes)
        better = np.abs(values - self.expected) < np.abs(reciprocals - self.expected)
        asymmetry = self._asymmetry()
        noise = np.nanmedian(asymmetry) if np.isfinite(asymmetry).any() else 0
        apart = self._outliers(asymmetry, _WILD_ASYMMETRY) & (asymmetry > _WILD_ASYMMETRY[1] * noise)
        return huge | (apart & ~better & (self.recording.numbers > 0))

    def _asymmetry(self) -> Array:
        """Each reading's distance (R,) from its reciprocal, scaled to compare with `sizes`. NaN if either is gone."""
        errors = np.full(len(self.left), np.nan)
        rest = self.recording[self.left]
        # Where the conductivity is far from uniform, readings have other sizes than the empty tank's.
        levels = np.minimum(np.abs(rest.values), np.abs(rest.reciprocals)) / self.sizes[self.left]
        errors[self.left] = np.abs(rest.values - rest.reciprocals) / np.clip(levels, 0.3, None)
        return errors

    def _outliers(self, errors: Array, limits: tuple[float, float]) -> Array:
        """A mask (R,) of the `errors` beyond five times the noise and both `limits`, which are as in `DEVIATION`."""
        known = self.left & np.isfinite(errors)
        shares = errors / self.sizes
        limit = max(limits[0], limits[1] * np.median(shares[known])) if known.any() else np.inf
        return known & (shares > limit) & (errors > 5 * self.recording.noise.real)

    def _blamed(self, driving: Array, sensing: Array) -> tuple[Array, Array]:
        """The masks of the `driving` and `sensing` readings to leave out, for a subject that breaks reciprocity.

        Reciprocity cannot tell which role is at fault. One is spared if it is clearly nearer to what is expected.
        """
        shares = np.abs(self.recording.values - self.expected) / self.sizes
        if not (np.isfinite(shares[driving]).any() and np.isfinite(shares[sensing]).any()):
            return driving, sensing
        driving_error, sensing_error = np.nanmean(shares[driving]), np.nanmean(shares[sensing])
        return driving & (sensing_error <= 1.5 * driving_error), sensing & (driving_error <= 1.5 * sensing_error)


def _mostly(wrong: Array, group: Array, share: float = MOST) -> bool:
    """Whether the mask `group` has at least three readings, and at least a `share` of them are `wrong`."""
    count = np.count_nonzero(group)
    return bool(count >= 3 and np.count_nonzero(wrong & group) >= share * count)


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

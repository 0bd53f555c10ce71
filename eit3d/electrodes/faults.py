"""Readings that cannot be right: on driven electrodes, of dead channels and damaged drives, and single wild ones.

The thresholds were set by trial, on the public recordings and on simulated faults.

Frames that are about to be averaged, but are not repeats of one measurement.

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
"""Readings that are clipped lie within this share of the largest."""
_LEAST_PAIRED = 8
"""Reciprocity is judged from no fewer readings, since each pair of them counts twice."""
_ASYMMETRY = ASYMMETRY, 6.0
DEVIATION = 0.6, 4.0
_WILD_ASYMMETRY = 0.25, 20.0
"""Each is the least error that counts, as a share of a reading's size and as a multiple of the median error."""
POSSIBLE_RATIOS = 0.03, 30.0
"""What a conductivity can do to a reading, short of touching its electrodes."""


@dataclass(frozen=True, eq=False)
class Fault:
    """The `readings` to leave out, and a `message` that goes on from "the data"."""

    readings: Array
    message: str


def is_clipped(readings: Readings) -> bool:
    """Whether voltages against the ground stay at one extreme on driven electrodes, while the others shift."""
    single = np.count_nonzero(readings.sense, axis=1) == 1
    driven = ((readings.drive != 0) & (readings.sense != 0)).any(axis=1)
    levels = mean_frame(np.abs(readings.values))[0]
    idle = single & ~driven & np.isfinite(levels)
    if not (idle.any() and np.isfinite(levels[single & driven]).any()):
        return False
    top = np.nanmax(levels[single])
    drives, voltages = groups(readings.drive[idle]), mean_frame(readings.values.real)[0][idle]
    grounds = np.bincount(drives, voltages) / np.bincount(drives)
    return bool(np.mean(levels[single & driven] > (1 - _PLATEAU) * top) > 0.4 and np.ptp(grounds) > 10 * _PLATEAU * top)


def driven_state(recording: Recording) -> str | None:
    """What is wrong with the readings on the electrodes of driven pairs: "zero", "clipped", "invalid" or nothing."""
    driven, levels = recording.driven & ~recording.wide, np.abs(recording.values)
    if not driven.any() or recording.driven.all():
        return None
    if not levels[driven].any():
        return "zero"
    # No two electrodes can differ by more than the driven ones do.
    drives, senses = recording.patterns
    own = np.flatnonzero(driven & (drives == senses))
    rivals = np.zeros(drives.max() + 1)
    np.maximum.at(rivals, drives[drives != senses], levels[drives != senses])
    margins = levels[own] - rivals[drives[own]]
    if len(own) and np.mean(margins <= _PLATEAU * levels[own]) > 0.5:
        return "clipped" if np.mean(np.abs(margins) <= _PLATEAU * levels[own]) > 0.5 else "invalid"
    others = np.abs(recording.reciprocals)
    paired = levels + others > 0
    errors = np.abs(levels - others) / np.where(paired, levels + others, 1)
    if (paired & driven).any() and (paired & ~driven).any():
        on, off = (np.median(errors[paired & each]) for each in (driven, ~driven))
        return "invalid" if on > max(0.1, 5 * off) else None
    return None


def find_faults(recording: Recording, expected: Array, sizes: Array) -> list[Fault]:
    """Faults of electrodes, of drives and pairs, and of single readings, each of which no earlier one covers.

    `expected` is what a sound recording would be near to, or NaN. Objects move readings away from it too, but they
    leave reciprocity intact, and they neither silence a channel nor scramble its signs.
    """
    search, faults = _Search(recording, expected, sizes, np.ones(len(recording), bool)), []
    while fault := search.next_fault():
        faults.append(fault)
        search.left[fault.readings] = False
    drives = [each for each in faults if not each.message]
    faults = [each for each in faults if each.message]
    if drives:
        chosen = np.any([each.readings for each in drives], axis=0)
        faults.append(Fault(chosen, f"has damaged {_drives(recording, chosen)}"))
    if (wild := search.wild()).any():
        faults.append(Fault(wild, f"has wild readings, such as that of {described(recording, wild.argmax())}"))
    return faults


def subjects(recording: Recording) -> Iterator[tuple[str, Array, Array]]:
    """Each electrode and each pattern, with the readings that drive it and those that sense it."""
    for index, (drive, sense) in enumerate(zip(*np.ascontiguousarray(recording.roles.mT), strict=True)):
        yield listed([index + 1]), drive & ~recording.wide, sense
    drives, senses = recording.patterns
    numbers, firsts, counts = np.unique(recording.patterns, return_index=True, return_counts=True)
    for number, first in zip(numbers[counts >= 3], firsts[counts >= 3], strict=True):
        weights = recording.roles[divmod(first, len(recording))]
        yield f"the pair of {listed(np.flatnonzero(weights) + 1)}", drives == number, senses == number


def listed(numbers: Iterable[int], noun: str = "electrode", most: int | None = None) -> str:
    """As in "electrodes 3, 7 and 9 to 16". Beyond the `most` runs, numbers are only counted."""
    ordered = np.unique(list(numbers))
    parts: list[str] = []
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    for run in runs[:most]:
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    parts += [f"{rest} more"] if (rest := len(ordered) - sum(map(len, runs[:most]))) else []
    text = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"{noun}{'s' if len(ordered) > 1 else ''} {text}"


def described(recording: Recording, index: int | np.intp) -> str:
    """One reading, by its drive and its electrodes."""
    drive = _drives(recording, np.arange(len(recording)) == index)
    return f"{drive} on {listed(np.flatnonzero(recording.roles[1, index]) + 1)}"


def _drives(recording: Recording, chosen: Array) -> str:
    electrodes = listed(np.flatnonzero(recording.roles[0, chosen].any(axis=0)) + 1)
    if not recording.numbers[chosen].all():
        return f"drives through {electrodes}"
    return listed(recording.numbers[chosen], "drive") + (
        "" if recording.wide[chosen].any() else f" (through {electrodes})"
    )


@dataclass(frozen=True, eq=False)
class _Search:
    """Takes the largest group that is at fault out of the readings that are `left`, again and again."""

    recording: Recording
    expected: Array
    sizes: Array
    left: Array

    def next_fault(self) -> Fault | None:
        """A fault without a message is one of drives, which are named together."""
        values, known = self.recording.values, self.left & np.isfinite(self.expected)
        deviant = self._outliers(np.abs(values - self.expected), DEVIATION)
        ratios = values * self.expected / np.maximum(self.expected**2, 1e-300)
        telling = known & (np.abs(self.expected) > 0.5 * self.sizes)
        impossible = telling & ((ratios < POSSIBLE_RATIOS[0]) | (ratios > POSSIBLE_RATIOS[1]))
        silent = np.abs(values) <= np.where(known, POSSIBLE_RATIOS[0] * np.abs(self.expected), 0)
        asymmetry = self._asymmetry()
        asymmetric = self._outliers(asymmetry, _ASYMMETRY)

        found = []
        for subject, *all_roles in subjects(self.recording):
            driving, sensing = self.left & all_roles
            for role in (driving | sensing, sensing, driving):
                roles = driving & role, sensing & role
                if _mostly(silent, role):
                    found.append((np.count_nonzero(role & silent), 2, subject, *roles, "is dead"))
                elif _mostly(deviant, role & known) and _mostly(impossible, role & telling, 0.25):
                    found.append((np.count_nonzero(role & deviant), 1, subject, *roles, "reads nonsense"))
            group = (driving | sensing) & np.isfinite(asymmetry)
            if _mostly(asymmetric, group) and group.sum() >= _LEAST_PAIRED:
                found.append((np.count_nonzero(group & asymmetric), 0, subject, *self._blamed(driving, sensing), ""))
        if not found:
            return None
        *_, subject, driving, sensing, symptom = max(found, key=lambda each: each[:2])
        if not (sensing & ~driving).any():
            return Fault(driving, "")
        message = f"has a channel that {symptom}, at {subject}" if symptom else f"breaks reciprocity at {subject}"
        if not symptom and (driving & ~sensing).any():
            message += f", in {_drives(self.recording, driving)} or in the channels that sense there"
        return Fault(driving | sensing, message)

    def wild(self) -> Array:
        """Readings that are far too large, or far from a reciprocal one that is nearer to what is expected."""
        values, others = self.recording.values, self.recording.reciprocals
        huge = self.left & np.isfinite(self.expected) & (np.abs(values) > POSSIBLE_RATIOS[1] * self.sizes)
        better = np.abs(values - self.expected) < np.abs(others - self.expected)
        asymmetry = self._asymmetry()
        noise = np.nanmedian(asymmetry) if np.isfinite(asymmetry).any() else 0
        apart = self._outliers(asymmetry, _WILD_ASYMMETRY) & (asymmetry > _WILD_ASYMMETRY[1] * noise)
        return huge | (apart & ~better & (self.recording.numbers > 0))

    def _asymmetry(self) -> Array:
        errors = np.full(len(self.left), np.nan)
        rest = self.recording[self.left]
        # Where the conductivity is far from uniform, readings have other sizes than the empty tank's.
        levels = np.minimum(np.abs(rest.values), np.abs(rest.reciprocals)) / self.sizes[self.left]
        errors[self.left] = np.abs(rest.values - rest.reciprocals) / np.clip(levels, 0.3, None)
        return errors

    def _outliers(self, errors: Array, limits: tuple[float, float]) -> Array:
        known = self.left & np.isfinite(errors)
        shares = errors / self.sizes
        limit = max(limits[0], limits[1] * np.median(shares[known])) if known.any() else np.inf
        return known & (shares > limit) & (errors > 5 * self.recording.noise.real)

    def _blamed(self, driving: Array, sensing: Array) -> tuple[Array, Array]:
        """Reciprocity condemns both roles. Keep one if it is clearly nearer to what is expected."""
        shares = np.abs(self.recording.values - self.expected) / self.sizes
        if not (np.isfinite(shares[driving]).any() and np.isfinite(shares[sensing]).any()):
            return driving, sensing
        one, other = np.nanmean(shares[driving]), np.nanmean(shares[sensing])
        return driving & (other <= 1.5 * one), sensing & (one <= 1.5 * other)


def _mostly(wrong: Array, group: Array, share: float = MOST) -> bool:
    count = np.count_nonzero(group)
    return bool(count >= 3 and np.count_nonzero(wrong & group) >= share * count)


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

"""The one search for faulty readings, which gives a mask of readings × frames.

It serves a mean frame, which is compared with the model or with a reference, and the frames of a series or an `Imager`,
which are compared with their recording's soundest state. Objects move readings away from what is expected too, but
they leave reciprocity intact, and they neither silence a channel nor scramble its signs.

R counts readings and F frames. The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from eit3d.electrodes.naming import name_drives, name_numbers, name_reading
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import ASYMMETRY, MOST
from eit3d.runtime.arrays import Array

POSSIBLE_RATIOS = 0.03, 30.0
"""The least and the largest factor by which a conductivity can change a reading, short of touching its electrodes."""
DEVIATION = 0.6, 4.0
"""The least deviation from the expected reading that counts: as a share of its size, and as a multiple of the frame's
median share. Both must be exceeded."""
_ASYMMETRY_RATIO = 6.0
"""The multiple of the median difference of reciprocal readings from which on one counts against a group."""
_WILD_ASYMMETRY = 0.25, 20.0
"""The least difference from its reciprocal that makes a single reading wild, in the measures of `DEVIATION`."""
_FEWEST = 3, 8
"""The fewest readings by which a group is found dead or nonsensical, and by which it is found asymmetric or frozen. The
last two may come about by chance."""
_SYMPTOMS = "breaks reciprocity", "reads nonsense", "is dead"
"""The symptoms of a group of readings. Where two explain as many readings, the later one is named."""


@dataclass(frozen=True, eq=False)
class Fault:
    """A `symptom` of the electrode or pair that `subject` names, in the `frames` with these indices.

    The masks (R,) of the readings that are spoilt are `driving` for those that drive it, and `sensing` for those that
    sense it.
    """

    subject: str
    symptom: str
    driving: Array
    sensing: Array
    frames: Array


@dataclass(frozen=True, eq=False)
class FaultMask:
    """The `mask` (R, F) of the faulty readings, those of the `faults` of groups and the `wild` ones (R, F)."""

    mask: Array
    faults: list[Fault]
    wild: Array

    def messages(self, recording: Recording) -> Iterator[tuple[str, int]]:
        """For the one frame of a `recording`: each fault in words that follow "the data", and its size."""
        left = np.ones(len(recording), bool)
        damaged = ~left
        for fault in self.faults:
            driving, sensing = left & fault.driving, left & fault.sensing
            left &= ~(driving | sensing)
            if not (sensing & ~driving).any():
                damaged |= driving
                continue
            message = f"has a channel that {fault.symptom}, at {fault.subject}"
            if fault.symptom == _SYMPTOMS[0]:
                message = f"{fault.symptom} at {fault.subject}"
                if (driving & ~sensing).any():
                    message += f", in {name_drives(recording, driving)} or in the channels that sense there"
            yield message, int(np.count_nonzero(driving | sensing))
        if damaged.any():
            yield f"has damaged {name_drives(recording, damaged)}", int(np.count_nonzero(damaged))
        if self.wild.any():
            yield f"has wild readings, such as that of {name_reading(recording, self.wild.argmax())}", self.wild.sum()


@dataclass(frozen=True, eq=False)
class FaultSearch:
    """The search among the readings of a `recording`, which are `expected` (R,) to be near some values, or NaN.

    `sizes` (R,) are the scales of their errors. Reciprocal readings may differ by the share `asymmetry`. Only the
    readings of any mask `examined` (R,) are looked at, but a fault covers the others of its group too.
    """

    recording: Recording
    expected: Array
    sizes: Array
    asymmetry: float = ASYMMETRY
    examined: Array | bool = True

    def __call__(self, values: Array, frozen: Array | None = None) -> FaultMask:
        """Search real `values` (R, F), in which NaN counts as dead. Any mask `frozen` marks those that repeat the last.

        In each frame, the fault that explains the most readings is taken out, until there is none.
        """
        mask = np.zeros(values.shape, bool)
        examined = np.reshape(self.examined, (-1, 1))
        faults = []
        frames = np.arange(values.shape[1])
        while len(frames):
            left = examined & ~mask[:, frames]
            found = list(self._largest(values[:, frames], left, None if frozen is None else frozen[:, frames], frames))
            for fault in found:
                mask[np.ix_(fault.driving | fault.sensing, fault.frames)] = True
            faults += found
            frames = np.concatenate([frames[:0], *(fault.frames for fault in found)])
        wild = self._wild(values, examined & ~mask)
        return FaultMask(mask | wild, faults, wild)

    def _largest(self, values: Array, left: Array, frozen: Array | None, frames: Array) -> Iterator[Fault]:
        """Yield the fault that explains the most of the readings that are `left` (R, F), in each of the `frames`."""
        expected, sizes = self.expected[:, None], self.sizes[:, None]
        known = left & np.isfinite(expected)
        informative = known & (np.abs(expected) > sizes / 2)
        ratios = np.nan_to_num(values) * expected / np.maximum(expected**2, 1e-300)
        misses = np.where(known, np.abs(np.nan_to_num(values) - expected), np.nan)
        asymmetries = self._asymmetries(values, left)
        names, roles = self._groups

        def count(readings: Array) -> Array:
            """The number (groups, F) of these `readings` (R, F) in each group."""
            return roles @ readings.astype(np.float32)

        def mostly(wrong: Array, among: Array, share: float = MOST, fewest: int = _FEWEST[0]) -> Array:
            """The number of `wrong` readings `among` each group's, where that is a `share` of enough, and else 0."""
            part, whole = count(wrong & among), count(among)
            return part * ((whole >= fewest) & (part >= share * whole))

        asymmetric = self._outliers(asymmetries, (self.asymmetry, _ASYMMETRY_RATIO))
        impossible = (ratios < POSSIBLE_RATIOS[0]) | (ratios > POSSIBLE_RATIOS[1])
        nonsense = mostly(self._outliers(misses, DEVIATION), known) * (mostly(impossible, informative, 0.25) > 0)
        counts = [
            mostly(asymmetric, np.isfinite(asymmetries), fewest=_FEWEST[1])
            * (np.arange(len(nonsense)) % 3 == 0)[:, None],
            nonsense if frozen is None else np.maximum(nonsense, mostly(frozen, left, 1, _FEWEST[1])),
            mostly(~(np.abs(values) > np.where(known, POSSIBLE_RATIOS[0] * np.abs(expected), 0)), left),
        ]
        ranks = np.max([(3 * found + kind) * (found > 0) for kind, found in enumerate(counts)], axis=0).astype(int)
        groups, columns = ranks.argmax(axis=0), np.arange(len(frames))
        kinds, is_found = ranks[groups, columns] % 3, ranks[groups, columns] > 0

        # Reciprocity cannot tell which role is at fault. One is spared if it is clearly nearer to what is expected.
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = count(np.nan_to_num(np.minimum(misses / sizes, 1e30))) / count(known)
        sensing_error, driving_error = (errors[groups - groups % 3 + role, columns] for role in (1, 2))
        blamed = (sensing_error > 1.5 * driving_error) + 2 * (driving_error > 1.5 * sensing_error)
        groups = groups + blamed * (kinds == 0)
        for group, kind in np.unique(np.column_stack([groups, kinds])[is_found], axis=0).tolist():
            subject, role = divmod(group, 3)
            spoilt, sensing, driving = roles[[group, 3 * subject + 1, 3 * subject + 2]].toarray() > 0
            chosen = frames[is_found & (groups == group) & (kinds == kind)]
            is_drive = kind == 0 and role == 2
            yield Fault(names[subject], _SYMPTOMS[kind], driving & spoilt, sensing & spoilt & (not is_drive), chosen)

    def _wild(self, values: Array, left: Array) -> Array:
        """The mask (R, F) of the single readings that are wild, among those `left`.

        They are zero or far too large, or far from their reciprocal reading without being nearer to what is expected.
        """
        expected, sizes = self.expected[:, None], self.sizes[:, None]
        is_huge = np.isfinite(expected) & (np.abs(values) > POSSIBLE_RATIOS[1] * sizes)
        is_zero = (values == 0) & (np.abs(expected) > sizes / 2)
        is_nearer = np.abs(values - expected) < np.abs(values[self.recording.partners] - expected)
        asymmetries = self._asymmetries(values, left)
        is_apart = self._outliers(asymmetries, _WILD_ASYMMETRY)
        is_apart &= asymmetries > _WILD_ASYMMETRY[1] * _medians(asymmetries)
        return left & (is_huge | is_zero | (is_apart & ~is_nearer & (self.recording.numbers > 0)[:, None]))

    def _asymmetries(self, values: Array, left: Array) -> Array:
        """Each reading's distance (R, F) from its reciprocal, scaled to compare with `sizes`. NaN if either is gone."""
        partners = self.recording.partners
        reciprocals = np.where(left & left[partners] & (partners >= 0)[:, None], values[partners], np.nan)
        # Where the conductivity is far from uniform, readings have other sizes than the empty tank's.
        levels = np.minimum(np.abs(values), np.abs(reciprocals)) / self.sizes[:, None]
        return np.abs(values - reciprocals) / np.clip(levels, 0.3, None)

    def _outliers(self, errors: Array, limits: tuple[float, float]) -> Array:
        """The mask of the `errors` (R, F) beyond five times the noise and both `limits`, as in `DEVIATION`."""
        shares = errors / self.sizes[:, None]
        limit = np.maximum(limits[0], limits[1] * _medians(shares))
        return (shares > limit) & (errors > 5 * self.recording.noise.real[:, None])

    @cached_property
    def _groups(self) -> tuple[list[str], "scipy.sparse.csr_array"]:
        """The names of the electrodes and patterns that may be at fault, and three rows (R,) of ones for each.

        The rows mark the readings that use it at all, that sense it, and that drive it. Drives of more than a pair do
        not count for an electrode.
        """
        recording = self.recording
        names: list[str] = []
        rows: list[Array] = []

        def add(name: str, driving: Array, sensing: Array) -> None:
            names.append(name)
            rows.extend(map(np.flatnonzero, (driving | sensing, sensing, driving)))

        for index, (drive, sense) in enumerate(zip(*np.ascontiguousarray(recording.roles.mT), strict=True)):
            add(name_numbers([index + 1]), drive & ~recording.wide, sense)
        numbers, firsts, counts = np.unique(recording.patterns, return_index=True, return_counts=True)
        for number, first in zip(numbers[counts >= _FEWEST[0]], firsts[counts >= _FEWEST[0]], strict=True):
            electrodes = np.flatnonzero(recording.roles[divmod(first, len(recording))]) + 1
            add(f"the pair of {name_numbers(electrodes)}", *(recording.patterns == number))
        columns, starts = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        ones = np.ones(len(columns), np.float32)
        return names, scipy.sparse.csr_array((ones, columns, starts), (len(rows), len(recording)))


def _medians(values: Array) -> Array:
    """The median (F,) of each column of `values` (R, F) without its NaNs, or NaN if it has nothing else."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.take_along_axis(np.sort(values, axis=0), np.array([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)

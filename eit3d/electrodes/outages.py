"""Dropout detection: faults of channels that come and go between the frames of a recording.

Each frame is compared with the soundest state of the recording, by the symptoms that `faults` looks for in a mean
frame.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.electrodes.calibration import EmptyTank, calibrate
from eit3d.electrodes.faults import DEVIATION, POSSIBLE_RATIOS, name_numbers, name_reading, subjects
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import DRIFT, MOST
from eit3d.runtime.arrays import Array

BATCH = 128
"""The number of frames that are worked on together. More would take memory, and be no faster."""
_PLAUSIBLE = 3.0
"""The factor within which the readings of tanks and of most bodies agree with the uniform model's."""
_UNEQUAL = 2 * DRIFT, 6.0
"""The least difference between the relative changes of reciprocal readings that counts: as it is, and as a multiple of
the frame's median. The two are measured one after the other, so a quick motion makes them differ too.
"""
_OUTLIER_FACTOR = 6
"""The multiple of a frame's mean absolute change beyond which one reading's change stands out. It equals 4.8 standard
deviations of white noise.
"""
_FEWEST_FROZEN = 8
"""The fewest readings of a group that must repeat their last values for it to count as frozen. Fewer may do so by
chance, if the instrument's converter is coarse.
"""
_WARNINGS = 6
"""The most subjects of outages that get a warning of their own."""
_RUNS = 12
"""The most runs of consecutive frames that a message writes out."""


@dataclass(frozen=True, eq=False)
class Outage:
    """A fault that makes some `rows` of a file's values useless in some `frames`. Both are sorted indices from 0.

    `subject` names the electrode, pair or reading at fault, and is empty if whole frames are lost. `is_dead` says that
    the readings mostly vanish, as opposed to reading nonsense.
    """

    rows: Array
    frames: Array
    subject: str = ""
    is_dead: bool = False


def spread_over(count: int, most: int = 2 * BATCH) -> Array:
    """The indices of at `most` so many of `count` frames, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int))


def some_frames(indices: Array) -> str:
    """Name the frames with these `indices` from 0 by their numbers from 1, as in "frames 3 and 7 to 9"."""
    return name_numbers(indices + 1, "frame", _RUNS)


def warnings_of(outages: list[Outage], name: str) -> list[str]:
    """The warnings about the outages of the recording called `name`: one for each subject, the largest first.

    Subjects beyond `_WARNINGS` share a last one. Frames that are lost as a whole get none here, since they are named
    with the doubtful frames of a series.
    """
    by_subject: dict[str, list[Outage]] = {}
    for outage in sorted(outages, key=lambda outage: -outage.rows.size * outage.frames.size):
        by_subject.setdefault(outage.subject, []).append(outage)
    by_subject.pop("", None)
    texts = [
        f"in {some_frames(np.concatenate([outage.frames for outage in group]))} the {name} has a channel that "
        f"{'is dead' if group[0].is_dead else 'reads nonsense'}, at {subject}; its readings are left out there"
        for subject, group in list(by_subject.items())[:_WARNINGS]
    ]
    rest = [outage.frames for group in list(by_subject.values())[_WARNINGS:] for outage in group]
    if rest:
        texts.append(f"in {some_frames(np.concatenate(rest))} further readings of the {name} are left out")
    return texts


@dataclass(frozen=True, eq=False)
class DropoutDetector:
    """A detector of faults that last for only some of the frames of a file's `values` (·, F).

    `turned` removes the phase from frames. `recording` is their mean frame in the standard form, and its `mixing` takes
    each frame to that form. The model of the `empty` tank tells which readings are plausible.
    """

    values: Array
    turned: Callable[[Array], Array]
    recording: Recording
    empty: EmptyTank

    def outages(self) -> list[Outage]:
        """Find the outages of electrodes, of pairs, of single readings and of whole frames.

        An outage is a run of frames with symptoms, in at least one of which the fault is certain. It leaves out the
        frames in which a larger outage already covers half of its rows.
        """
        hits: dict[int, list[Array]] = {}
        for start in range(0, self.values.shape[1], BATCH) if len(self._informative) else ():
            first = max(start - 1, 0)
            for group, frames, *flags in self._faults(self._ratios(slice(first, start + BATCH)), start - first):
                hits.setdefault(group, []).append(np.array([first + frames, *flags]))
        users = abs(self.recording.mixing).T  # Which readings each row of the file enters.
        outages: list[Outage] = []
        for group in sorted(hits):
            frames, certain, silent = np.hstack(hits[group])
            subject, readings = self._group(group)
            # A row is blamed if it enters no reading outside the group.
            rows = np.flatnonzero((users @ ~readings == 0) & ((users @ readings > 0) | (not subject)))
            runs = np.cumsum(np.diff(frames, prepend=-2) > 1)
            in_outage = np.isin(runs, runs[certain > 0])
            for larger in (outage for outage in outages if np.isin(rows, outage.rows).mean() >= 0.5):
                in_outage &= ~np.isin(frames, larger.frames)
            if in_outage.any():
                outages.append(Outage(rows, frames[in_outage], subject, silent[in_outage].mean() > MOST))
        return outages

    def screen(self, frames: Array) -> tuple[Array, Array]:
        """Screen further `frames` (·, F), and return two masks (F,): the impossible frames, and the suspect ones.

        No body can give an impossible frame: most of its readings have an impossible sign or size, or one is zero, is
        far too large, or has changed greatly without its reciprocal. A suspect frame has a reading that has changed
        greatly.
        """
        sound = np.where(np.isinf(self._sound_values), np.nan, self._sound_values)[:, None]
        ratios = (self._mixing @ self.turned(frames)).real / sound
        changes = np.nan_to_num(np.abs((ratios - 1) * sound))
        # Noise changes small readings greatly too, but none by several times as much as the mean reading.
        stands_out = len(changes) * changes > _OUTLIER_FACTOR * changes.sum(axis=0)
        is_great = (np.abs(ratios - 1) > DEVIATION[0]) & stands_out
        breaks_reciprocity = np.abs(ratios - ratios[self._partners]) > 0.5
        is_wild = (np.abs(ratios) > POSSIBLE_RATIOS[1]) | (is_great & breaks_reciprocity)
        has_zero = (frames[self._far_from_zero] == 0).any(axis=0)
        mostly_impossible = 2 * (ratios <= POSSIBLE_RATIOS[0]).sum(axis=0) > len(ratios)
        return is_wild.any(axis=0) | has_zero | mostly_impossible, is_great.any(axis=0)

    @cached_property
    def _far_from_zero(self) -> Array:
        """The rows of the file that are in use, and that no coarse converter would round to zero."""
        sizes = np.nan_to_num(np.abs(self.values[:, spread_over(self.values.shape[1])])).min(axis=1)
        is_used = abs(self.recording.mixing).sum(axis=0) > 0
        return np.flatnonzero(is_used & (sizes > POSSIBLE_RATIOS[0] * np.median(sizes[is_used])))

    @cached_property
    def _expected_and_sizes(self) -> tuple[Array, Array]:
        """The empty tank's readings (R,) and the scales of their errors, both at the recording's gain."""
        fit = calibrate(self.recording, self.empty)
        return fit.gain * fit.expected, abs(fit.gain) * fit.sizes

    @cached_property
    def _informative(self) -> Array:
        """The indices (T,) of the readings that are not near zero by symmetry. Only these are examined."""
        expected, sizes = self._expected_and_sizes
        return np.flatnonzero(np.abs(expected) > sizes / 2)

    @cached_property
    def _partners(self) -> Array:
        """The index (T,) of each informative reading's reciprocal among the informative ones, or else its own."""
        places = np.full(len(self.recording) + 1, -1)
        indices = np.arange(len(self._informative))
        places[self._informative] = indices
        partners = places[self.recording.partners[self._informative]]
        return np.where(partners >= 0, partners, indices)

    @cached_property
    def _mixing(self) -> Array:
        """The sparse matrix that takes a frame of the file to the informative readings."""
        return self.recording.mixing[self._informative]

    def _read(self, frames: Array | slice) -> Array:
        """The real parts (T, ·) of the informative readings in some frames, once the phase is removed."""
        return (self._mixing @ self.turned(self.values[:, frames])).real

    @cached_property
    def _sound_values(self) -> Array:
        """Each informative reading's median (T,) over its soundest frames, or infinity if that is 0 or missing.

        The median of all frames would not do, since a fault may last for most of a recording. A frame is ranked first
        by the symptoms of the reading itself, and then by how many other readings have any.
        """
        values = self._read(spread_over(self.values.shape[1]))
        ratios = values / self._expected_and_sizes[0][self._informative, None]
        implausible = ~((ratios > 1 / _PLAUSIBLE) & (ratios < _PLAUSIBLE))
        apart = np.abs(values - values[self._partners]) > _UNEQUAL[0] * np.abs(values + values[self._partners])
        scores = (implausible | apart).sum(axis=0) + len(values) * (2 * implausible + apart + ~(np.abs(values) > 0))
        sound = np.ma.masked_where(scores > scores.min(axis=1, keepdims=True) + 2, np.ma.masked_invalid(values))
        return np.ma.masked_equal(np.ma.median(sound, axis=1), 0).filled(np.inf)

    def _ratios(self, frames: Array | slice) -> Array:
        """The informative readings (T, ·) of some frames over their sound values.

        A reading that is never sound has the ratio 1, since the mean frame shows its fault.
        """
        return np.where(np.isinf(self._sound_values[:, None]), 1, self._read(frames) / self._sound_values[:, None])

    @cached_property
    def _groups(self) -> list[tuple[str, Array]]:
        """The groups of readings that one fault may spoil, each as a name and a mask (R,), the largest first."""
        groups = [
            (subject, role)
            for subject, driving, sensing in subjects(self.recording)
            for role in (
                (driving | sensing, sensing, driving) if driving.any() and sensing.any() else (driving | sensing,)
            )
        ]
        return sorted(groups, key=lambda group: -group[1].sum())

    @cached_property
    def _members(self) -> Array:
        """The masks (groups, T) of the informative readings that belong to each group."""
        return np.array([role[self._informative] for _, role in self._groups])

    def _group(self, number: int) -> tuple[str, Array]:
        """The name and the mask (R,) of the group with this `number`.

        −1 stands for the whole frame. The numbers after those of `_groups` stand for single informative readings.
        """
        if number < 0:
            return "", np.ones(len(self.recording), bool)
        if number < len(self._groups):
            return self._groups[number]
        index = self._informative[number - len(self._groups)]
        return name_reading(self.recording, index), np.arange(len(self.recording)) == index

    def _faults(self, ratios: Array, first: int) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each group that has symptoms in a batch of `ratios` (T, frames), from the column `first` on.

        An item has the group's number, the columns with symptoms, and two masks over those: where the fault is certain,
        and where the readings are silent. An earlier column only serves to tell which readings are frozen.
        """
        changes = np.abs(ratios - 1)
        gaps = np.abs(ratios - ratios[self._partners])
        frozen = (np.diff(ratios, prepend=np.nan) == 0) & np.isfinite(self._sound_values[:, None])
        frozen &= frozen.mean(axis=0) < 0.5
        suspect = (~(changes <= DEVIATION[0]) | (gaps > _UNEQUAL[0])).any(axis=0) | (frozen.sum(axis=0) >= 3)
        frames = first + np.flatnonzero(suspect[first:])
        if not len(frames):
            return

        # The symptoms of each reading. The negated comparisons count NaN as a symptom.
        ratios, changes, gaps, frozen = (array[:, frames] for array in (ratios, changes, np.nan_to_num(gaps), frozen))
        paired = self._partners != np.arange(len(ratios))
        limits = np.maximum(_UNEQUAL[0], _UNEQUAL[1] * np.median(gaps[paired], axis=0) if paired.any() else 0)
        partner_changes = np.minimum(changes[self._partners], DEVIATION[0] / 2)
        unequal = (gaps > limits) & (changes > partner_changes)
        deviant = ~(changes <= DEVIATION[0])
        silent = ~(np.abs(ratios) > POSSIBLE_RATIOS[0])
        impossible = ~((ratios > POSSIBLE_RATIOS[0]) & (ratios < POSSIBLE_RATIOS[1]))

        # The share of each group that has each symptom, among the readings that no larger group has explained.
        left = np.ones(ratios.shape, bool)
        candidates = []
        counts = self._members.astype(np.float32) @ (deviant | unequal | frozen).astype(np.float32)
        for group in np.flatnonzero(counts.max(axis=1) >= 3).tolist():
            rows = self._members[group]
            unexplained = left[rows]
            count = unexplained.sum(axis=0)
            wrong, absurd, dead, stuck, apart = (
                (unexplained & symptom[rows]).sum(axis=0) / np.maximum(count, 1) * (count >= 3)
                for symptom in (deviant, impossible, silent, frozen, unequal)
            )
            reads_nonsense = (wrong >= MOST) & (absurd >= 0.25)
            is_frozen = (stuck == 1) & (count >= _FEWEST_FROZEN)
            certain = reads_nonsense | is_frozen | (apart >= MOST)
            left[rows] &= ~certain
            candidates.append((group, certain | (np.maximum(wrong, apart) >= MOST / 2), certain, dead >= MOST))

        wild = left & ((ratios == 0) | (np.abs(ratios) > POSSIBLE_RATIOS[1]))
        for row in np.flatnonzero(wild.any(axis=1)).tolist():
            candidates.append((len(self._groups) + row, wild[row], wild[row], silent[row]))
        lost = (~left | wild).mean(axis=0) > 0.5
        for group, shown, certain, dead in [(-1, lost, lost, lost), *candidates]:
            shown = shown & (lost == (group < 0))  # A frame that is lost as a whole counts for no other group.
            if shown.any():
                yield group, frames[shown], certain[shown], dead[shown]

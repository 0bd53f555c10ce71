"""Dropout detection: faults of channels that come and go between the frames of a recording.

Each frame is compared with the soundest state of the recording, by the search of `faults`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.electrodes.calibration import EmptyTank, calibrate
from eit3d.electrodes.faults import DEVIATION, POSSIBLE_RATIOS, FaultMask, FaultSearch
from eit3d.electrodes.naming import name_numbers, name_reading
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import DRIFT
from eit3d.runtime.arrays import Array

BATCH = 128
"""The number of frames that are worked on together. More would take memory, and be no faster."""
_PLAUSIBLE = 3.0
"""The factor within which the readings of tanks and of most bodies agree with the uniform model's."""
_UNEQUAL = 2 * DRIFT
"""The share by which the changes of reciprocal readings may differ. The two are measured one after the other, so a
quick motion makes them differ too.
"""
_OUTLIER_FACTOR = 6
"""The multiple of a frame's mean absolute change beyond which one reading's change stands out. It equals 4.8 standard
deviations of white noise.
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
        """Find the outages of electrodes, of pairs, of single readings and of whole frames."""
        hits: dict[tuple[str, bytes], list[tuple[Array, bool]]] = {}

        def add(subject: str, readings: Array, frames: Array, is_dead: bool) -> None:
            hits.setdefault((subject, readings.tobytes()), []).append((frames, is_dead))

        for start in range(0, self.values.shape[1], BATCH):
            ratios = self._ratios(self.values[:, max(start - 1, 0) : start + BATCH])
            frozen = (np.diff(ratios, prepend=np.nan) == 0) & self._examined[:, None]
            frozen &= 2 * frozen.sum(axis=0) < self._examined.sum()
            own = slice(min(start, 1), None)  # The frame before the batch only tells which readings are frozen.
            frames, found, is_lost = self._search(ratios[:, own], frozen[:, own])
            kept = ~is_lost[frames]
            if is_lost.any():
                add("", np.ones(len(ratios), bool), start + np.flatnonzero(is_lost), True)
            for fault in found.faults:
                chosen = start + frames[fault.frames[kept[fault.frames]]]
                add(fault.subject, fault.driving | fault.sensing, chosen, fault.symptom == "is dead")
            for row in np.flatnonzero((found.wild & kept).any(axis=1)):
                chosen = frames[found.wild[row] & kept]
                is_dead = not ratios[:, own][row, chosen].any()
                add(name_reading(self.recording, row), np.arange(len(ratios)) == row, start + chosen, is_dead)
        users = abs(self.recording.mixing).T  # Which readings each row of the file enters.
        outages = []
        for (subject, mask), batches in hits.items():
            readings, frames = np.frombuffer(mask, bool), np.sort(np.concatenate([batch[0] for batch in batches]))
            # A row is blamed if it enters no reading outside the group.
            rows = np.flatnonzero((users @ ~readings == 0) & ((users @ readings > 0) | (not subject)))
            if len(frames):
                outages.append(Outage(rows, frames, subject, all(batch[1] for batch in batches)))
        return outages

    def screen(self, frames: Array) -> tuple[Array, Array]:
        """Screen further `frames` (·, F), and return two masks (F,): the faulty frames, and the suspect ones.

        A suspect frame has a reading that has changed greatly. A NaN is no fault here.
        """
        ratios = np.nan_to_num(self._ratios(frames), nan=1)
        searched, found, is_faulty = self._search(ratios, None)
        is_faulty[searched] |= found.mask.any(axis=0)
        changes = np.abs((ratios - 1) * np.where(self._examined, self._sound_values, 0)[:, None])
        # Noise changes small readings greatly too, but none by several times as much as the mean reading.
        stands_out = self._examined.sum() * changes > _OUTLIER_FACTOR * changes.sum(axis=0)
        is_great = (np.abs(ratios - 1) > DEVIATION[0]) & stands_out
        return is_faulty | (frames[self._far_from_zero] == 0).any(axis=0), is_great.any(axis=0)

    def _search(self, ratios: Array, frozen: Array | None) -> tuple[Array, FaultMask, Array]:
        """The indices of the frames of some `ratios` (R, F) that have symptoms, their faults, and the lost frames.

        The last is a mask (F,) of the frames in which over half of the readings are impossible or at fault.
        """
        half = self._examined.sum() / 2
        is_lost = (~((ratios > POSSIBLE_RATIOS[0]) & (ratios < POSSIBLE_RATIOS[1]))).sum(axis=0) > half
        symptoms = ~(np.abs(ratios - 1) <= DEVIATION[0]) | (np.abs(ratios - ratios[self._partners]) > _UNEQUAL)
        frames = np.flatnonzero((symptoms if frozen is None else symptoms | frozen).any(axis=0) & ~is_lost)
        search = self._fault_search
        found = search(ratios[:, frames] * search.expected[:, None], None if frozen is None else frozen[:, frames])
        is_lost[frames] = found.mask[self._examined].sum(axis=0) > half
        return frames, found, is_lost

    @cached_property
    def _far_from_zero(self) -> Array:
        """The rows of the file that are in use, and that no coarse converter would round to zero."""
        sizes = np.nan_to_num(np.abs(self.values[:, spread_over(self.values.shape[1])])).min(axis=1)
        is_used = abs(self.recording.mixing).sum(axis=0) > 0
        return np.flatnonzero(is_used & (sizes > POSSIBLE_RATIOS[0] * np.median(sizes[is_used])))

    @cached_property
    def _model(self) -> tuple[Array, Array]:
        """The empty tank's readings (R,) at the recording's gain, and the mask (R,) of those not near zero."""
        fit = calibrate(self.recording, self.empty)
        return fit.gain * fit.expected, np.abs(fit.expected) > fit.sizes / 2

    @cached_property
    def _partners(self) -> Array:
        """The index (R,) of each reading's reciprocal, or else its own."""
        partners = self.recording.partners
        return np.where(partners >= 0, partners, np.arange(len(partners)))

    @cached_property
    def _examined(self) -> Array:
        """The mask (R,) of the readings that are examined. One that is never sound is left to the mean frame."""
        return self._model[1] & np.isfinite(self._sound_values)

    @cached_property
    def _fault_search(self) -> FaultSearch:
        """The search for faults, in readings that have been scaled so that their sound values are the model's."""
        expected = self._model[0]
        return FaultSearch(self.recording, expected, np.abs(expected) + 1e-100, _UNEQUAL, self._examined)

    def _read(self, frames: Array) -> Array:
        """The real parts (R, F) of the readings in some `frames` (·, F) of the file, once the phase is removed."""
        return (self.recording.mixing @ self.turned(frames)).real

    @cached_property
    def _sound_values(self) -> Array:
        """Each reading's median (R,) over its soundest frames, or infinity if that is 0 or missing.

        The median of all frames would not do, since a fault may last for most of a recording. A frame is ranked first
        by the symptoms of the reading itself, and then by how many other readings have any.
        """
        expected, informative = self._model
        values = self._read(self.values[:, spread_over(self.values.shape[1])])
        ratios = values / np.where(informative, expected, np.inf)[:, None]
        implausible = ~((ratios > 1 / _PLAUSIBLE) & (ratios < _PLAUSIBLE))
        apart = np.abs(values - values[self._partners]) > _UNEQUAL * np.abs(values + values[self._partners])
        scores = (implausible | apart)[informative].sum(axis=0)
        scores = scores + len(values) * (2 * implausible + apart + ~(np.abs(values) > 0))
        sound = np.ma.masked_where(scores > scores.min(axis=1, keepdims=True) + 2, np.ma.masked_invalid(values))
        return np.ma.masked_equal(np.ma.median(sound, axis=1), 0).filled(np.inf)

    def _ratios(self, frames: Array) -> Array:
        """The readings (R, F) of some `frames` (·, F) over their sound values, and 1 where they are not examined."""
        return np.where(self._examined[:, None], self._read(frames) / self._sound_values[:, None], 1)

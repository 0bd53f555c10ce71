"""Faults that come and go within a recording.

Each frame is compared with the soundest state of the recording, by the symptoms that `faults` knows in a mean frame.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.electrodes.calibration import EmptyTank, calibrate
from eit3d.electrodes.faults import DEVIATION, POSSIBLE_RATIOS, described, listed, subjects
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import DRIFT, MOST
from eit3d.runtime.arrays import Array

BATCH = 128
"""The frames that are worked on together. More would take memory, and be no faster."""
_PLAUSIBLE = 3.0
"""Readings of tanks and of most bodies are within this factor of the uniform model's."""
_UNEQUAL = 2 * DRIFT, 6.0
"""Reciprocal readings are apart if their changes differ by this much, and by this multiple of the frame's median.
They are measured one after the other, so a quick motion parts them too."""
_STANDS_OUT = 6
"""In mean absolute changes. That is 4.8 standard deviations of white noise."""
_FEWEST = 8
"""Fewer readings may all repeat their last values by chance, if the instrument counts coarsely."""
_WARNINGS, _RUNS = 6, 12
"""So many subjects are named at most, each with so many runs of frames."""


@dataclass(frozen=True, eq=False)
class Outage:
    """Some `rows` of a file's values are of no use in some `frames`. Without a `subject`, that is all of them."""

    rows: Array
    frames: Array
    subject: str = ""
    is_dead: bool = False


def spread_over(count: int, most: int = 2 * BATCH) -> Array:
    """The indices of some of so many frames, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int))


def some_frames(indices: Array) -> str:
    """By their numbers, which count from 1."""
    return listed(indices + 1, "frame", _RUNS)


def warnings_of(outages: list[Outage], name: str) -> list[str]:
    """One for each subject. Frames that are lost as a whole are named with the doubtful ones."""
    own: dict[str, list[Outage]] = {}
    for each in sorted(outages, key=lambda each: -each.rows.size * each.frames.size):
        own.setdefault(each.subject, []).append(each)
    own.pop("", None)
    texts = [
        f"in {some_frames(np.concatenate([each.frames for each in found]))} the {name} has a channel that "
        f"{'is dead' if found[0].is_dead else 'reads nonsense'}, at {subject}; its readings are left out there"
        for subject, found in list(own.items())[:_WARNINGS]
    ]
    if rest := [each.frames for found in list(own.values())[_WARNINGS:] for each in found]:
        texts.append(f"in {some_frames(np.concatenate(rest))} further readings of the {name} are left out")
    return texts


@dataclass(frozen=True, eq=False)
class DropoutDetector:
    """The `values` (·, F) of a file, whose mean is a `recording` once they are `turned` to lose their phase."""

    values: Array
    turned: Callable[[Array], Array]
    recording: Recording
    empty: EmptyTank

    def outages(self) -> list[Outage]:
        """Those of electrodes, of pairs, of single readings and of whole frames.

        One lasts for as long as its symptoms linger, and takes in those of fewer readings.
        """
        hits: dict[int, list[Array]] = {}
        for start in range(0, self.values.shape[1], BATCH) if len(self._telling) else ():
            first = max(start - 1, 0)
            for group, frames, *facts in self._faults(self._ratios(slice(first, start + BATCH)), start - first):
                hits.setdefault(group, []).append(np.array([first + frames, *facts]))
        users, outages = abs(self.recording.mixing).T, list[Outage]()
        for group in sorted(hits):
            (frames, certain, silent), (subject, readings) = np.hstack(hits[group]), self._group(group)
            rows = np.flatnonzero((users @ ~readings == 0) & ((users @ readings > 0) | (not subject)))
            runs = np.cumsum(np.diff(frames, prepend=-2) > 1)
            own = np.isin(runs, runs[certain > 0])
            for larger in (each for each in outages if np.isin(rows, each.rows).mean() >= 0.5):
                own &= ~np.isin(frames, larger.frames)
            if own.any():
                outages.append(Outage(rows, frames[own], subject, silent[own].mean() > MOST))
        return outages

    def screen(self, frames: Array) -> tuple[Array, Array]:
        """Which of some further `frames` (·, F) no body can give, and which have a reading that has changed greatly.

        In the first, most readings have an impossible sign or size, or one is zero, is far too large, or has
        changed greatly without its reciprocal one.
        """
        sound = np.where(np.isinf(self._sound), np.nan, self._sound)[:, None]
        ratios = (self._mixing @ self.turned(frames)).real / sound
        changes = np.nan_to_num(np.abs((ratios - 1) * sound))
        # Noise changes small readings greatly too, but none by several times as much as the mean reading.
        is_great = (np.abs(ratios - 1) > DEVIATION[0]) & (len(changes) * changes > _STANDS_OUT * changes.sum(axis=0))
        is_wild = (np.abs(ratios) > POSSIBLE_RATIOS[1]) | is_great & (np.abs(ratios - ratios[self._partners]) > 0.5)
        is_wild = is_wild.any(axis=0) | (frames[self._far_from_zero] == 0).any(axis=0)
        return is_wild | (2 * (ratios <= POSSIBLE_RATIOS[0]).sum(axis=0) > len(ratios)), is_great.any(axis=0)

    @cached_property
    def _far_from_zero(self) -> Array:
        """The rows of the file that are in use, and that no coarse converter would round to zero."""
        sizes = np.nan_to_num(np.abs(self.values[:, spread_over(self.values.shape[1])])).min(axis=1)
        is_used = abs(self.recording.mixing).sum(axis=0) > 0
        return np.flatnonzero(is_used & (sizes > POSSIBLE_RATIOS[0] * np.median(sizes[is_used])))

    @cached_property
    def _model(self) -> tuple[Array, Array]:
        fit = calibrate(self.recording, self.empty)
        return fit.gain * fit.expected, abs(fit.gain) * fit.sizes

    @cached_property
    def _telling(self) -> Array:
        """The readings that are not near zero by symmetry."""
        return np.flatnonzero(np.abs(self._model[0]) > self._model[1] / 2)

    @cached_property
    def _partners(self) -> Array:
        """The reciprocal one of each of those, or else itself."""
        places = np.full(len(self.recording) + 1, -1)
        places[self._telling] = own = np.arange(len(self._telling))
        found = places[self.recording.partners[self._telling]]
        return np.where(found >= 0, found, own)

    @cached_property
    def _mixing(self) -> Array:
        return self.recording.mixing[self._telling]

    def _read(self, frames: Array | slice) -> Array:
        return (self._mixing @ self.turned(self.values[:, frames])).real

    @cached_property
    def _sound(self) -> Array:
        """Each reading's median over the soundest frames. A fault may last for most of a recording."""
        values = self._read(spread_over(self.values.shape[1]))
        ratios = values / self._model[0][self._telling, None]
        odd = ~((ratios > 1 / _PLAUSIBLE) & (ratios < _PLAUSIBLE))
        apart = np.abs(values - values[self._partners]) > _UNEQUAL[0] * np.abs(values + values[self._partners])
        scores = (odd | apart).sum(axis=0) + len(values) * (2 * odd + apart + ~(np.abs(values) > 0))
        sound = np.ma.masked_where(scores > scores.min(axis=1, keepdims=True) + 2, np.ma.masked_invalid(values))
        return np.ma.masked_equal(np.ma.median(sound, axis=1), 0).filled(np.inf)

    def _ratios(self, frames: Array | slice) -> Array:
        """A reading that is never sound has the ratio 1, since the mean frame shows its fault."""
        return np.where(np.isinf(self._sound[:, None]), 1, self._read(frames) / self._sound[:, None])

    @cached_property
    def _groups(self) -> list[tuple[str, Array]]:
        """The readings that one fault may spoil, the largest sets first."""
        found = [
            (subject, role)
            for subject, driving, sensing in subjects(self.recording)
            for role in (
                (driving | sensing, sensing, driving) if driving.any() and sensing.any() else (driving | sensing,)
            )
        ]
        return sorted(found, key=lambda each: -each[1].sum())

    @cached_property
    def _members(self) -> Array:
        return np.array([role[self._telling] for _, role in self._groups])

    def _group(self, number: int) -> tuple[str, Array]:
        """−1 stands for the whole frame, and the single readings follow the groups."""
        if number < 0:
            return "", np.ones(len(self.recording), bool)
        if number < len(self._groups):
            return self._groups[number]
        index = self._telling[number - len(self._groups)]
        return described(self.recording, index), np.arange(len(self.recording)) == index

    def _faults(self, ratios: Array, first: int) -> Iterator[tuple[int, Array, Array, Array]]:
        """From the `first` frame on: a group, its frames with symptoms, which are certain, and which are silent."""
        changes, gaps = np.abs(ratios - 1), np.abs(ratios - ratios[self._partners])
        frozen = (np.diff(ratios, prepend=np.nan) == 0) & np.isfinite(self._sound[:, None])
        frozen &= frozen.mean(axis=0) < 0.5
        odd = (~(changes <= DEVIATION[0]) | (gaps > _UNEQUAL[0])).any(axis=0) | (frozen.sum(axis=0) >= 3)
        if not len(frames := first + np.flatnonzero(odd[first:])):
            return
        ratios, changes, gaps, frozen = (each[:, frames] for each in (ratios, changes, np.nan_to_num(gaps), frozen))
        paired = self._partners != np.arange(len(ratios))
        limits = np.maximum(_UNEQUAL[0], _UNEQUAL[1] * np.median(gaps[paired], axis=0) if paired.any() else 0)
        partners = np.minimum(changes[self._partners], DEVIATION[0] / 2)
        unequal = (gaps > limits) & (changes > partners)
        deviant, silent = ~(changes <= DEVIATION[0]), ~(np.abs(ratios) > POSSIBLE_RATIOS[0])
        impossible = ~((ratios > POSSIBLE_RATIOS[0]) & (ratios < POSSIBLE_RATIOS[1]))
        left, found = np.ones(ratios.shape, bool), []
        counts = self._members.astype(np.float32) @ (deviant | unequal | frozen).astype(np.float32)
        for group in np.flatnonzero(counts.max(axis=1) >= 3).tolist():
            count = (own := left[rows := self._members[group]]).sum(axis=0)
            wrong, absurd, dead, stuck, apart = (
                (own & each[rows]).sum(axis=0) / np.maximum(count, 1) * (count >= 3)
                for each in (deviant, impossible, silent, frozen, unequal)
            )
            certain = (wrong >= MOST) & (absurd >= 0.25) | (stuck == 1) & (count >= _FEWEST) | (apart >= MOST)
            left[rows] &= ~certain
            found.append((group, certain | (np.maximum(wrong, apart) >= MOST / 2), certain, dead >= MOST))
        wild = left & ((ratios == 0) | (np.abs(ratios) > POSSIBLE_RATIOS[1]))
        for row in np.flatnonzero(wild.any(axis=1)).tolist():
            found.append((len(self._groups) + row, wild[row], wild[row], silent[row]))
        lost = (~left | wild).mean(axis=0) > 0.5
        for group, shown, certain, dead in [(-1, lost, lost, lost), *found]:
            if (shown := shown & (lost == (group < 0))).any():
                yield group, frames[shown], certain[shown], dead[shown]

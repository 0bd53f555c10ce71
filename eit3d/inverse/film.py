"""A recording whose frames are times, and not repeats of one measurement."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.runtime.arrays import Array, joined, parts

BATCH = 64
"""The frames that are worked on together. More would take memory, and be no faster."""
_WILD = 40
"""In median deviations. That is 27 standard deviations, so only a broken frame gets there."""


@dataclass(frozen=True, eq=False)
class Film:
    """The `frames`, and whether their reference is some of their `own`, and so on their scale."""

    frames: Readings | BareReadings
    own: bool = True

    def mean(self) -> Readings | BareReadings:
        """One frame, which is what gets examined for faults.

        A frame of zeros was lost. A value stays out if it is further from its median than its own size, the typical
        size and a wild deviation together.
        """
        values = self.frames.values
        some = np.ma.masked_invalid(values[:, :: -(-values.shape[1] // (4 * BATCH))])
        middle = joined([np.ma.median(each, axis=1, keepdims=True) for each in parts(some)])
        limit = (
            _WILD * np.ma.median(abs(some - middle), axis=1, keepdims=True) + abs(middle) + np.ma.median(abs(middle))
        )
        sums, counts = np.zeros(len(values), values.dtype), np.zeros(len(values))
        for batch in self._batches():
            known = (abs(batch - np.ma.filled(middle, 0)) <= limit.filled(np.inf)) & np.nan_to_num(batch).any(axis=0)
            sums, counts = sums + np.where(known, batch, 0).sum(axis=1), counts + known.sum(axis=1)
        mean = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[:, None]
        if isinstance(self.frames, Readings):
            return replace(self.frames, values=mean, times=None)
        return replace(self.frames, values=mean)

    def strongest(self, strengths_of: Callable[[Array], Array]) -> int:
        """The frame of the greatest strength that lasts for three frames, or that a fifth of all frames reach.

        Any other may be a glitch. The second serves a change that swings within a few frames.
        """
        strengths = np.concatenate([strengths_of(each) for each in self._batches()])
        runs = np.lib.stride_tricks.sliding_window_view(strengths, 3 if len(strengths) > 9 else 1)
        first = int(runs.min(axis=1).argmax())
        lasting, common = first + int(runs[first].argmin()), int(np.argsort(strengths)[4 * len(strengths) // 5])
        return common if strengths[common] > strengths[lasting] else lasting

    def _batches(self) -> list[Array]:
        return np.split(self.frames.values, range(BATCH, self.frames.values.shape[1], BATCH), axis=1)

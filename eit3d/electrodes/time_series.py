"""A recording whose frames are times, and not repeats of one measurement.

The times of a recording's frames.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.electrodes.outages import BATCH, Outage, spread_over
from eit3d.electrodes.preparation import Findings
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.runtime.arrays import Array, joined, parts

_WILD = 40
"""In median deviations. That is 27 standard deviations, so only a broken frame gets there."""


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """The `frames` with their `outages`, and whether their reference is some of their `own`, and so on their scale."""

    frames: Readings | BareReadings
    own: bool = True
    outages: tuple[Outage, ...] = ()

    @property
    def count(self) -> int:
        """That of the frames."""
        return self.frames.values.shape[1]

    def at(self, indices: Array) -> Array:
        """The values of some frames, with NaN in their outages."""
        values = self.frames.values[:, indices]
        for each in self.outages:
            hit = each.frames[np.searchsorted(each.frames[:-1], indices)] == indices
            values[np.ix_(each.rows, hit)] = np.nan
        return values

    def batches(self, size: int = BATCH) -> Iterator[Array]:
        """Those of all frames, in their order."""
        return (self.at(np.arange(start, min(start + size, self.count))) for start in range(0, self.count, size))

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any frame lacks some of its readings, but not all."""
        return any(np.ptp(1 * np.isnan(each), axis=0).any() for each in self.batches())

    @cached_property
    def mean(self) -> Readings | BareReadings:
        """One frame. A frame of zeros was lost.

        A value stays out if it is further from its median than its own size, the typical size and a wild deviation
        together.
        """
        some = np.ma.masked_invalid(self.at(spread_over(self.count)))
        some[:, ~some.filled(0).any(axis=0)] = np.ma.masked
        middle = joined([np.ma.median(each, axis=1, keepdims=True) for each in parts(some)])
        spread = np.ma.median(abs(some - middle), axis=1, keepdims=True)
        limit = (_WILD * spread + abs(middle) + np.ma.median(abs(middle))).filled(np.inf)
        middle, sums, counts = np.ma.filled(middle, 0), np.zeros(len(some), some.dtype), np.zeros(len(some))
        for batch in self.batches():
            known = (abs(batch - middle) <= limit) & (abs(batch) > 0).any(axis=0)
            sums, counts = sums + np.where(known, batch, 0).sum(axis=1), counts + known.sum(axis=1)
        mean = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[:, None]
        if isinstance(self.frames, Readings):
            return replace(self.frames, values=mean, times=None)
        return replace(self.frames, values=mean)

    def spared_by(self, outage: Outage) -> Array:
        """The mean of the frames outside an outage (·, 2): whole, and with NaN for its rows."""
        spared = np.setdiff1d(range(self.count), outage.frames)
        sums, counts = np.zeros(len(self.frames.values), self.frames.values.dtype), np.zeros(len(self.frames.values))
        for values in map(self.at, np.array_split(spared, len(spared) // BATCH + 1)):
            sums, counts = sums + np.nansum(values, axis=1), counts + np.isfinite(values).sum(axis=1)
        both = np.tile((sums * (1 / np.where(counts, counts, np.nan)))[:, None], 2)
        both[outage.rows, 1] = np.nan
        return both

    def strongest(self, strengths_of: Callable[[Array], Array]) -> int:
        """The frame of the greatest strength that lasts for three frames, or that a fifth of all frames reach.

        Any other may be a glitch. The second serves a change that swings within a few frames.
        """
        strengths = np.concatenate([strengths_of(each) for each in self.batches()])
        runs = np.lib.stride_tricks.sliding_window_view(strengths, 3 if len(strengths) > 9 else 1)
        first = int(runs.min(axis=1).argmax())
        lasting, common = first + int(runs[first].argmin()), int(np.argsort(strengths)[4 * len(strengths) // 5])
        return common if strengths[common] > strengths[lasting] else lasting


_DIALS = 60, 3600, 12 * 3600, 24 * 3600
"""The seconds after which a clock may start anew."""
_LATE = 10
"""A frame after such a start comes within so many typical steps. Only midnight may fall in a longer pause."""


def elapsed(times: Array | None, frame_rate: float | None, numbers: Array, findings: Findings) -> Array | None:
    """The seconds since the first frame: by the frames' `numbers` and a rate in Hz, or else by their `times`."""
    if frame_rate is not None:
        if times is not None:
            findings.note("--frame-rate takes the place of the recording's own times")
        return (numbers - numbers[0]) / frame_rate
    if times is None:
        return None
    steps = np.diff(times)
    typical = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    for dial in _DIALS:
        latest = dial / 2 if dial == _DIALS[-1] else min(_LATE * typical, dial / 2)
        steps = np.where((steps < 0) & (steps + dial > 0) & (steps + dial < latest), steps + dial, steps)
    own = np.append(0, steps.cumsum())
    if (rising := np.diff(own.astype(np.float32)) > 0).all():  # ParaView gets them in single precision.
        return own
    findings.warnings.append(
        f"frame {rising.argmin() + 2} is no later than the one before it, so the frames go by their numbers"
    )
    return None

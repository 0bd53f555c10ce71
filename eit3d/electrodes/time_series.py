"""Recordings whose frames are a series in time, and not repeats of one measurement.

`TimeSeries` gives the frames without their outages, a robust mean, and the frame of the strongest change. `elapsed`
gives the frames' times.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.electrodes.outages import BATCH, Outage, spread_over
from eit3d.electrodes.preparation import Findings
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.runtime.arrays import Array, from_parts, parts

_WILD = 40
"""The distance from a reading's median, in median absolute deviations, at which a value is wild. It equals 27 standard
deviations, so only a broken frame gets there.
"""
_CLOCK_PERIODS = 60, 3600, 12 * 3600, 24 * 3600
"""The periods in seconds after which an instrument's clock may start anew from 0."""
_LATE = 10
"""The longest step across a restart of the clock, in typical steps. Only midnight may fall in a longer pause."""


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """The `frames` of a recording in time, with the `outages` in which some of their readings are of no use.

    `own` says that the reference is made of some of these same frames, and so is on their scale.
    """

    frames: Readings | BareReadings
    own: bool = True
    outages: tuple[Outage, ...] = ()

    @property
    def count(self) -> int:
        """The number of frames, F."""
        return self.frames.values.shape[1]

    def at(self, indices: Array) -> Array:
        """The values (R, ·) of the frames with these `indices` from 0, with NaN in their outages."""
        values = self.frames.values[:, indices]
        for outage in self.outages:
            hit = outage.frames[np.searchsorted(outage.frames[:-1], indices)] == indices
            values[np.ix_(outage.rows, hit)] = np.nan
        return values

    def batches(self, size: int = BATCH) -> Iterator[Array]:
        """Yield the values (R, ·) of all frames in their order, `size` frames at a time, with NaN in their outages."""
        return (self.at(np.arange(start, min(start + size, self.count))) for start in range(0, self.count, size))

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any frame lacks some of its readings, but not all."""
        return any(np.ptp(1 * np.isnan(batch), axis=0).any() for batch in self.batches())

    @cached_property
    def mean(self) -> Readings | BareReadings:
        """The robust mean of the frames, as a record with one frame.

        A frame of zeros was lost, and is left out. So is a value whose distance from its reading's median exceeds the
        sum of that median's size, the typical reading's size, and `_WILD` median deviations.
        """
        sample = np.ma.masked_invalid(self.at(spread_over(self.count)))
        sample[:, ~sample.filled(0).any(axis=0)] = np.ma.masked
        medians = from_parts([np.ma.median(part, axis=1, keepdims=True) for part in parts(sample)])
        spread = np.ma.median(abs(sample - medians), axis=1, keepdims=True)
        limit = (_WILD * spread + abs(medians) + np.ma.median(abs(medians))).filled(np.inf)
        medians = np.ma.filled(medians, 0)
        sums, counts = np.zeros(len(sample), sample.dtype), np.zeros(len(sample))
        for batch in self.batches():
            known = (abs(batch - medians) <= limit) & (abs(batch) > 0).any(axis=0)
            sums, counts = sums + np.where(known, batch, 0).sum(axis=1), counts + known.sum(axis=1)
        mean = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[:, None]
        if isinstance(self.frames, Readings):
            return replace(self.frames, values=mean, times=None)
        return replace(self.frames, values=mean)

    def mean_outside(self, outage: Outage) -> Array:
        """The mean of the frames outside an `outage`, twice (R, 2): whole, and with NaN in the outage's rows."""
        spared = np.setdiff1d(range(self.count), outage.frames)
        sums, counts = np.zeros(len(self.frames.values), self.frames.values.dtype), np.zeros(len(self.frames.values))
        for values in map(self.at, np.array_split(spared, len(spared) // BATCH + 1)):
            sums, counts = sums + np.nansum(values, axis=1), counts + np.isfinite(values).sum(axis=1)
        both = np.tile((sums * (1 / np.where(counts, counts, np.nan)))[:, None], 2)
        both[outage.rows, 1] = np.nan
        return both

    def strongest(self, strengths_of: Callable[[Array], Array]) -> int:
        """The index of the frame with the greatest strength that lasts for three frames, or that a fifth of all reach.

        `strengths_of` takes a batch (R, ·) to a number for each frame. A stronger frame may be a glitch. The second
        rule serves a change that swings within a few frames. In a series of under ten frames, one frame is long enough.
        """
        strengths = np.concatenate([strengths_of(batch) for batch in self.batches()])
        runs = np.lib.stride_tricks.sliding_window_view(strengths, 3 if len(strengths) > 9 else 1)
        first = int(runs.min(axis=1).argmax())
        lasting = first + int(runs[first].argmin())
        common = int(np.argsort(strengths)[4 * len(strengths) // 5])
        return common if strengths[common] > strengths[lasting] else lasting


def elapsed(times: Array | None, frame_rate: float | None, numbers: Array, findings: Findings) -> Array | None:
    """The seconds (F,) since the first frame, or None if they are unknown.

    They come from the frames' `numbers` and a `frame_rate` in Hz, or else from the recorded `times` in seconds, whose
    clock may have started anew. Times that still do not rise give None and a warning.
    """
    if frame_rate is not None:
        if times is not None:
            findings.note("--frame-rate takes the place of the recording's own times")
        return (numbers - numbers[0]) / frame_rate
    if times is None:
        return None
    steps = np.diff(times)
    typical = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    for period in _CLOCK_PERIODS:
        latest = period / 2 if period == _CLOCK_PERIODS[-1] else min(_LATE * typical, period / 2)
        steps = np.where((steps < 0) & (steps + period > 0) & (steps + period < latest), steps + period, steps)
    seconds = np.append(0, steps.cumsum())
    rising = np.diff(seconds.astype(np.float32)) > 0  # ParaView gets them in single precision.
    if rising.all():
        return seconds
    findings.warnings.append(
        f"frame {rising.argmin() + 2} is no later than the one before it, so the frames go by their numbers"
    )
    return None

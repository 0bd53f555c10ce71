"""One linear fit for all frames of a recording."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.electrodes import conversion
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.diagnosis import diagnose
from eit3d.electrodes.preparation import Handling
from eit3d.electrodes.reading_fit import Comparison, ReadingFit, fit_readings
from eit3d.electrodes.readings import BareReadings, Measurement, Readings
from eit3d.electrodes.tank_model import TankModel
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array

_PART = 256
_RUN = 3
"""The fit is made for the strongest change that lasts for so many frames. A shorter one may be a glitch."""
_WILD = 20.0
"""A value stays out of the mean if it is this many interquartile ranges from its median, and more than its size."""
_SUSPECT = 5.0
"""A frame is doubtful if its image leaves this many times as much as those of the typical and the median frame."""


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """The `fit` to the `typical` one of some `frames` (·, F), which is also `converted` to boundary data."""

    frames: Array
    typical: int
    fit: ReadingFit
    converted: conversion.Converted

    def solve(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        """δγ (P, n) for some frames, and the norms (n,) of their changes and of what δγ leaves of those.

        A reading that a frame misses gets the value that the frame's other readings make most likely.
        """
        changes = self.fit.changes((self.fit.comparison.data.mixing @ self.frames[:, start:stop].real).T)
        missing, changes = np.isnan(changes), np.nan_to_num(changes)
        for frame in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
            lost = missing[:, frame]
            changes[lost, frame] = -np.linalg.lstsq(
                self._leaving[np.ix_(lost, lost)], self._leaving[lost] @ changes[:, frame]
            )[0]
        images = self.fit.solver.solve(changes)
        left = np.where(missing.all(axis=0), np.nan, np.linalg.norm(self._left(changes, images), axis=0))
        return images, np.linalg.norm(changes, axis=0), left

    def doubtful(self, sizes: Array, left: Array) -> Array:
        """Which frames have no readings, change far more than the typical one, or are far worse explained."""
        huge = sizes > _SUSPECT * sizes[self.typical]
        return huge | ~(left <= _SUSPECT * np.nanmax([left[self.typical], np.nanmedian(left), 1e-9]))

    def is_noise(self, sizes: Array, left: Array) -> Array:
        """Which weak frames have no more than twice as much explained as noise alone would."""
        tikhonov, count = self.fit.solver.tikhonov, len(self.fit.deviations)
        followed = np.sum(1 - (1 - tikhonov.values / (tikhonov.values + tikhonov.damping)) ** 2)
        weak = sizes < np.linalg.norm(self.fit.changes(self.fit.comparison.data.values)) / 2
        return weak & ((sizes**2 - left**2) * (count - followed) < 2 * followed * left**2)

    @cached_property
    def _leaving(self) -> Array:
        """The matrix that takes a change to what its image leaves."""
        identity = np.eye(len(self.fit.deviations))
        return self._left(identity, self.fit.solver.solve(identity))

    def _left(self, changes: Array, images: Array) -> Array:
        solver = self.fit.solver
        return solver.without_nuisances(changes - self.fit.products.T @ (solver.samples.volumes[:, None] * images))


def as_frames(data: Measurement) -> Readings | BareReadings:
    """With the frames as the columns of `values`."""
    if isinstance(data, ElectrodeData):
        return Readings.from_matrix(
            data.currents, data.voltages, noise_level=data.noise_level, provenance=data.provenance
        )
    return data


def fit_series(
    data: Readings | BareReadings,
    reference: Measurement | None,
    own: bool,
    handling: Handling,
    tank: Tank,
    model: TankModel,
) -> SeriesFit:
    """Against a `reference`, which may be some of the data's `own` frames, or else against the mean.

    The mean frame is examined for faults. Frames are times here, so their scatter says nothing of the noise.
    """
    mean = _mean(data)
    diagnosis = diagnose(mean, _mean(as_frames(reference)) if reference else None, handling, tank, model, not own)
    sound = diagnosis.sound["data"]
    baseline = diagnosis.sound.setdefault("reference", sound)
    comparison = Comparison.of(sound.scaled(1 / diagnosis.factor), baseline, diagnosis.tank)

    def sound_values(start: int, stop: int) -> Array:
        values = (comparison.data.mixing @ data.values[:, start:stop].real).T
        return np.where(np.isnan(values), comparison.data.values, values)

    parts = (comparison.changes(sound_values(start, start + _PART)) for start in range(0, data.values.shape[1], _PART))
    strengths = np.concatenate([np.mean(np.abs(each) / comparison.calibration.sizes, axis=1) for each in parts])
    runs = np.lib.stride_tricks.sliding_window_view(strengths, _RUN if len(strengths) > 3 * _RUN else 1)
    first = int(runs.min(axis=1).argmax())
    chosen = first + int(runs[first].argmin())
    comparison = replace(comparison, data=replace(comparison.data, values=sound_values(chosen, chosen + 1)[0]))
    fit = fit_readings(comparison, diagnosis.tank, conversion.blind_axis(diagnosis, tank), drift=False)
    return SeriesFit(data.values, chosen, fit, conversion.from_readings(fit, diagnosis, tank))


def _mean(data: Readings | BareReadings) -> Readings | BareReadings:
    """One frame, summed in parts to save memory. A frame of zeros was lost."""
    some = np.ma.masked_invalid(data.values[:, :: -(-data.values.shape[1] // _PART)].real)
    middle = np.ma.median(some, axis=1, keepdims=True)
    limit = (
        2 * _WILD * np.ma.median(abs(some - middle), axis=1, keepdims=True) + abs(middle) + np.ma.median(abs(middle))
    ).filled(np.inf)
    sums, counts = np.zeros(len(data.values), data.values.dtype), np.zeros(len(data.values))
    for start in range(0, data.values.shape[1], _PART):
        part = data.values[:, start : start + _PART]
        known = (np.abs(part.real - middle.filled(0)) <= limit) & np.nan_to_num(part).any(axis=0)
        sums, counts = sums + np.where(known, part, 0).sum(axis=1), counts + known.sum(axis=1)
    values = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[:, None]
    return replace(data, values=values, times=None) if isinstance(data, Readings) else replace(data, values=values)

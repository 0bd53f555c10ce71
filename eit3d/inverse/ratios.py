"""Any list of readings, compared by their ratios to a baseline."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.faults import described, listed
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import ASYMMETRY, MODEL_LIMIT
from eit3d.inverse.comparison import Comparison, mean_of_equals
from eit3d.inverse.misfit import DataMisfit
from eit3d.runtime.arrays import Array

_OUTLYING = 4.0, 0.1
"""Outliers miss this many times as far as other readings do, and by this share of their size. Simulated objects at a
wall stay below that."""


@dataclass(frozen=True, eq=False)
class Ratios(Comparison):
    """Any list of sound `readings`. Each counts by its ratio to the baseline, in which its channel's gain cancels.

    If the instrument's steady errors are `offsets` instead, as a common mode makes them, those cancel in the
    difference. That then counts by its ratio to the model.
    """

    readings: Recording
    levels: Array
    offsets: bool = False

    LOGARITHMIC, LINEAR_ERROR = True, 1.0

    @classmethod
    def of(cls, diagnosis: Diagnosis) -> Self:
        """For the readings that the data and the reference both have."""
        data, reference, empty = diagnosis.sound["data"], diagnosis.sound.get("reference"), diagnosis.empty_tank
        if reference:
            data, reference = data.scaled(1 / diagnosis.factor).in_common(reference)
        expected, sizes = empty.readings(data.pairs)
        scaling: complex | Array = 1 / diagnosis.calibration.gain
        if reference:
            scaling = scaling * _channel_phases(data.impedances, reference.impedances, sizes / np.abs(scaling))
            baseline = reference.scaled(scaling)
        else:
            baseline = replace(data, impedances=expected + 1j * data.pairs.read(empty.reactances))
        data, (merging, first) = data.scaled(scaling), mean_of_equals(*data.patterns)
        values = data.impedances[:, None], baseline.impedances[:, None]
        noise = np.array([[each.noise.real, each.noise.imag] for each in (data, baseline)]) ** 2, np.ones(len(data))
        levels = np.array([expected, (MODEL_LIMIT * sizes) ** 2])[..., None]
        return cls(diagnosis, data[first].pairs, merging, *values, *noise, expected[first], sizes[first], data, levels)

    def _combined(self, frames: Array) -> Array:
        values = self.readings.mixing @ frames
        return values if np.iscomplexobj(frames) else values.real

    def _values_of(self, resistance: Array) -> Array:
        return self.readings.pairs.read(resistance)[:, None]

    def _corrected(self, falls: Array, values: Array) -> Array:
        """Dividing by the mean of the two makes it nearly the fall of the logarithm, times the model's reading."""
        expected, floor = self.levels
        before = expected if self.offsets else self.baseline.real
        mean = (np.abs(values + (before - self.baseline.real)) + np.abs(before)) / 2
        return falls * ((np.abs(expected) * mean + floor) / (mean**2 + floor))

    def rival(self) -> "Ratios | None":
        """The two are the same for a reference that is close to the model."""
        return (
            replace(self, offsets=True)
            if self.diagnosis.calibration.misfit > ASYMMETRY and not self.diagnosis.is_absolute
            else None
        )

    def without_outliers(self, misfit: DataMisfit, residuals: Array) -> "Ratios | None":
        """An object's nonlinearity is spread wider than one electrode's readings, or than a few lone ones."""
        readings = self.readings[mean_of_equals(*self.readings.patterns)[1]]
        misses = np.abs(residuals) * misfit.deviations / self.sizes
        levels = [np.quantile(misses[each], 0.4) if 8 <= each.sum() < len(each) / 2 else 0 for each in readings.uses.T]
        wrong, name = readings.uses[:, np.argmax(levels)], f"at {listed([int(np.argmax(levels)) + 1])}"
        if not (max(levels) > _OUTLYING[1] and max(levels) > _OUTLYING[0] * np.quantile(misses[~wrong], 0.75)):
            errors = np.abs(residuals)
            wrong = (errors > max(_OUTLYING[0] * np.sort(errors)[-5:][0], errors.max() / 2)) & (misses > _OUTLYING[1])
            name = f"of {described(readings, wrong.argmax())}"
        if not wrong.any():
            return None
        diagnosis, wrong = self.diagnosis, self.merging.T @ wrong > 0
        diagnosis.findings.warnings.append(f"no image explains the readings {name}; {wrong.sum()} are left out")
        kept = diagnosis.sound["data"].matches(self.readings[wrong]) < 0
        rest = Ratios.of(replace(diagnosis, sound=diagnosis.sound | {"data": diagnosis.sound["data"][kept]}))
        return replace(rest, offsets=self.offsets)


def _channel_phases(data: Array, reference: Array, sizes: Array) -> Array | float:
    """What turns each of the reference's readings real, as far as its phase is the channel's and so the data's too."""
    own, passing = (np.median(np.abs(each.imag) / sizes) for each in (reference, data - reference))
    if own <= 2**0.5 * passing:
        return 1.0
    angles = np.arctan2(reference.imag * reference.real, reference.real**2 + (MODEL_LIMIT * sizes) ** 2)
    return np.exp(-1j * (1 - 2 * (passing / own) ** 2) * angles)

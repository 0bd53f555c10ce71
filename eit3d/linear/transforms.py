"""Any list of readings, compared by their ratios to a baseline.

Whole matrices of voltages, compared by their admittances.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.faults import described, listed
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import ASYMMETRY, MODEL_LIMIT
from eit3d.linear.comparison import Comparison, mean_of_equals
from eit3d.linear.misfit import DataMisfit
from eit3d.runtime.arrays import Array, joined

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


_CLOSE = 0.1
"""Two electrodes are close if this share of their current passes between them, as between those of ACT5."""


@dataclass(frozen=True, eq=False)
class Admittances(Comparison):
    """All voltages for all currents, which count by their inverse. `combine` (·, K) turns the drives into patterns.

    A difference is limited by the noise of the voltages, for which the eigenvectors are the best patterns. An absolute
    image is limited by the model of each gap, so its readings are the admittances between pairs of electrodes.
    """

    combine: Array

    LOGARITHMIC, LINEAR_ERROR = False, 0.1  # With more, simulated spheres lose contrast and gain nothing.

    @classmethod
    def of(cls, diagnosis: Diagnosis, data: ElectrodeData, reference: ElectrodeData | None) -> Self:
        """For matrices without their phases."""
        empty, gain = diagnosis.empty_tank, diagnosis.calibration.gain
        if reference:
            resistance: Array = reference.resistance() / gain
            weights = np.linalg.eigh((resistance + resistance.T).real).eigenvectors.T[1:]
        else:
            resistance, weights = empty.resistance + 1j * empty.reactances, empty.model.admittance(empty.contact)
        first, second = np.indices((len(weights),) * 2).reshape(2, -1)
        merging, kept = mean_of_equals(first, second)
        if not reference:  # The diagonal follows from the other entries.
            merging, kept = merging[first[kept] != second[kept]], kept[first[kept] != second[kept]]
        patterns = Patterns(weights, first[kept], second[kept])

        def spread(matrix: ElectrodeData, scale: float, deviations: Array) -> Array:
            return (weights**2 @ deviations**2 @ (matrix.inverse_currents @ weights.T / scale) ** 2).ravel()

        variances = []
        for each, scale in ((data, gain * diagnosis.factor), (reference or data, gain)):
            noise = np.zeros(each.currents.shape) if (known := each.voltage_noise()) is None else known
            variances.append([spread(each, scale, part(noise)) for part in (np.real, np.imag)])
        combine = data.inverse_currents @ weights.T / (gain * diagnosis.factor)
        example, baseline = weights @ data.voltages.mean(axis=2) @ combine, weights @ resistance @ weights.T
        white = spread(reference or data, gain, np.ones((reference or data).currents.shape))
        expected, sizes = empty.readings(patterns)
        if not reference:  # Far-apart electrodes have tiny admittances, but not tiny errors.
            sizes = np.abs(expected) + np.median(np.abs(expected))
        values = example.reshape(-1, 1), baseline.reshape(-1, 1)
        return cls(diagnosis, patterns, merging, *values, np.array(variances), white, expected, sizes, combine)

    def _level(self, change: Array) -> Array | float:
        """The patterns' changes differ by orders of magnitude, so a reading has the geometric mean of its two."""
        rows = np.mean(self._square(change) ** 2, axis=0) ** 0.25
        return rows[self.patterns.first] * rows[self.patterns.second] / self.sizes

    def _product(self, one: Array, other: Array) -> Array:
        """Multiple scattering changes each admittance by about its first order times the largest relative change."""
        if self.diagnosis.is_absolute:
            return 0 * one
        eigenvalues = np.diag(self._square(self.merging @ self.baseline.real))
        scales = np.outer(eigenvalues, eigenvalues)
        largest = np.linalg.norm(self._square(other) / np.sqrt(scales), 2)
        own = scales[self.patterns.first, self.patterns.second]
        return largest * own * self.sizes * self._level(one / own)

    def _square(self, readings: Array) -> Array:
        return ((self.merging > 0).T @ readings).reshape(len(self.patterns.weights), -1)

    def _gaps(self) -> list[Array]:
        """No model has the gaps between close electrodes right. These are the changes of their conductances."""
        empty, patterns = self.diagnosis.empty_tank, self.patterns
        admittance = empty.model.admittance(empty.contact)
        first, second = np.nonzero(np.triu(-admittance > _CLOSE * np.sqrt(np.outer(*[np.diag(admittance)] * 2))))
        if self.diagnosis.is_absolute or len(first) + len(admittance) > len(patterns.first) / 3:
            return []
        voltages = patterns.weights.T @ self.baseline.real.reshape(len(patterns.weights), -1)
        return [each[patterns.first] * each[patterns.second] for each in voltages[first] - voltages[second]]

    def _combined(self, frames: Array) -> Array:
        voltages = frames.T.reshape(frames.shape[1], len(self.combine), -1).mT
        return (self.patterns.weights @ voltages @ self.combine).reshape(frames.shape[1], -1).T

    def _values_of(self, resistance: Array) -> Array:
        return (self.patterns.weights @ resistance @ self.patterns.weights.T).reshape(-1, 1)

    def _corrected(self, falls: Array, values: Array) -> Array:
        """For resistances R₀ and R it is R₀ (R⁻¹ − R₀⁻¹) R₀, and of first order in their imaginary parts."""
        shape = (-1, *[len(self.patterns.weights)] * 2)
        before, after = ((each + each.mT) / 2 for each in (self.baseline.real.reshape(shape), values.T.reshape(shape)))
        ratio, falls = before @ np.linalg.pinv(np.nan_to_num(after), 1e-10, hermitian=True), falls.T.reshape(shape)
        real = ratio @ (falls.real + falls.real.mT) / 2
        imaginary = [ratio @ falls.imag @ ratio.mT] if np.iscomplexobj(falls) else []
        return joined([real, *imaginary]).reshape(len(falls), -1).T

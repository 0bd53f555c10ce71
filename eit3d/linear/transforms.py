"""The two kinds of coordinates in which a change of the readings is nearly linear in δγ.

`Ratios` compares any list of readings by their ratios to a reference. `Admittances` compares whole matrices of voltages
by their inverses. N counts values, R merged readings and F frames, as in `comparison`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.naming import name_numbers, name_reading
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import ASYMMETRY, MODEL_LIMIT
from eit3d.linear.comparison import Comparison, Sensitivity, mean_of_equals
from eit3d.linear.misfit import DataMisfit
from eit3d.runtime.arrays import Array, from_parts

_OUTLIER_RATIO = 4.0
"""The least ratio of an outlier's residual to those of the other readings."""
_OUTLIER_SHARE = 0.1
"""The least residual of an outlier, as a share of its size. Simulated objects at a wall stay below these limits."""
_CLOSE = 0.1
"""The share of their current that must pass between two electrodes for their gap to be narrow, as those of ACT5 are."""


@dataclass(frozen=True, eq=False)
class Ratios(Comparison):
    """The comparison of any list of sound `readings`, each by its ratio to the reference, in which its gain cancels.

    If the instrument's steady errors are `offsets` instead, as a common mode makes them, those cancel in the
    difference. That then counts by its ratio to the model. `levels` (2, N, 1) has the model's values for the empty
    tank, and the squares of the floors below which a value is too near 0 to divide by.
    """

    readings: Recording
    levels: Array
    offsets: bool = False

    LOGARITHMIC, LINEAR_ERROR = True, 1.0

    @classmethod
    def of(cls, diagnosis: Diagnosis) -> Self:
        """Compare the sound readings that the data and the reference both have, or else all with the model."""
        data, reference = diagnosis.sound["data"], diagnosis.sound.get("reference")
        empty = diagnosis.empty_tank
        if reference:
            data, reference = data.scaled(1 / diagnosis.factor).in_common(reference)
        expected, sizes = empty.readings(data.pairs)
        scaling: complex | Array = 1 / diagnosis.calibration.gain
        if reference:
            scaling = scaling * _channel_phases(data.impedances, reference.impedances, sizes / np.abs(scaling))
            before = reference.scaled(scaling)
        else:
            before = replace(data, impedances=expected + 1j * data.pairs.read(empty.reactances))
        merging, first = mean_of_equals(*data.patterns)
        data = data.scaled(scaling)
        values = data.impedances[:, None], before.impedances[:, None]
        variances = np.array([[recording.noise.real, recording.noise.imag] for recording in (data, before)]) ** 2
        white = np.ones(len(data))
        levels = np.array([expected, (MODEL_LIMIT * sizes) ** 2])[..., None]
        patterns, expected, sizes = data[first].pairs, expected[first], sizes[first]
        return cls(
            diagnosis, Sensitivity(patterns, empty), merging, *values, variances, white, expected, sizes, data, levels
        )

    def _combined(self, frames: Array) -> Array:
        values = self.readings.mixing @ frames
        return values if np.iscomplexobj(frames) else values.real

    def _values_of(self, resistance: Array) -> Array:
        return self.readings.pairs.read(resistance)[:, None]

    def _corrected(self, falls: Array, values: Array) -> Array:
        """Divide the `falls` by the mean size of the reference and the `values`, and multiply them by the model's size.

        That is nearly the fall of the logarithm, times the model's reading. A fall of a value near 0 stays as it is.
        """
        expected, floor = self.levels
        before = expected if self.offsets else self.reference.real
        mean = (np.abs(values + (before - self.reference.real)) + np.abs(before)) / 2
        return falls * ((np.abs(expected) * mean + floor) / (mean**2 + floor))

    def alternative(self) -> "Ratios | None":
        """A copy with `offsets`. None without a reference, or with one so near the model that the two ways agree."""
        if self.diagnosis.calibration.misfit > ASYMMETRY and not self.diagnosis.is_absolute:
            return replace(self, offsets=True)
        return None

    def without_outliers(self, misfit: DataMisfit, residuals: Array) -> "Ratios | None":
        """A comparison without one electrode's readings, or a few lone ones, if no image explains them. Else None.

        An object's nonlinearity is spread wider than either. What is left out is named in a warning of the diagnosis.
        """
        readings = self.readings[mean_of_equals(*self.readings.patterns)[1]]
        misses = np.abs(residuals) * misfit.deviations / self.sizes
        levels = [np.quantile(misses[uses], 0.4) if 8 <= uses.sum() < len(uses) / 2 else 0 for uses in readings.uses.T]
        worst = int(np.argmax(levels))
        wrong = readings.uses[:, worst]
        name = f"at {name_numbers([worst + 1])}"
        if not (max(levels) > _OUTLIER_SHARE and max(levels) > _OUTLIER_RATIO * np.quantile(misses[~wrong], 0.75)):
            errors = np.abs(residuals)
            limit = max(_OUTLIER_RATIO * np.sort(errors)[-5:][0], errors.max() / 2)
            wrong = (errors > limit) & (misses > _OUTLIER_SHARE)
            name = f"of {name_reading(readings, wrong.argmax())}"
        if not wrong.any():
            return None
        diagnosis = self.diagnosis
        wrong = self.merging.T @ wrong > 0
        diagnosis.findings.warnings.append(f"no image explains the readings {name}; {wrong.sum()} are left out")
        kept = diagnosis.sound["data"].matches(self.readings[wrong]) < 0
        rest = Ratios.of(replace(diagnosis, sound=diagnosis.sound | {"data": diagnosis.sound["data"][kept]}))
        return replace(rest, offsets=self.offsets)


def _channel_phases(data: Array, reference: Array, sizes: Array) -> Array | float:
    """The unit factors (N,) that turn the `reference`'s values real, as far as their phase is their channel's.

    A channel's phase is in the `data` too. The factor is 1 unless the reference's imaginary parts, relative to their
    `sizes`, are clearly larger than those of the change.
    """
    steady, varying = (np.median(np.abs(values.imag) / sizes) for values in (reference, data - reference))
    if steady <= 2**0.5 * varying:
        return 1.0
    angles = np.arctan2(reference.imag * reference.real, reference.real**2 + (MODEL_LIMIT * sizes) ** 2)
    return np.exp(-1j * (1 - 2 * (varying / steady) ** 2) * angles)


@dataclass(frozen=True, eq=False)
class Admittances(Comparison):
    """The comparison of all voltages for all currents, by the inverse of their resistance matrix.

    `combine` (·, K) turns the drives into the K patterns, and scales them. A difference is limited by the noise of the
    voltages, for which the reference's eigenvectors are the best patterns. An absolute image is limited by the model of
    each gap, so its readings are the admittances between pairs of electrodes.
    """

    combine: Array

    LOGARITHMIC, LINEAR_ERROR = False, 0.1  # With more, simulated spheres lose contrast and gain nothing.

    @classmethod
    def of(cls, diagnosis: Diagnosis, data: ElectrodeData, reference: ElectrodeData | None) -> Self:
        """Compare the `data` with the `reference`, or else with the model. The phases of both have been removed."""
        empty, gain = diagnosis.empty_tank, diagnosis.calibration.gain
        if reference:
            resistance: Array = reference.resistance() / gain
            weights = np.linalg.eigh((resistance + resistance.T).real).eigenvectors.T[1:]
        else:
            resistance = empty.resistance + 1j * empty.reactances
            weights = empty.model.admittance(empty.contact)
        first, second = np.indices((len(weights),) * 2).reshape(2, -1)
        merging, kept = mean_of_equals(first, second)
        if not reference:  # The diagonal follows from the other entries.
            off_diagonal = first[kept] != second[kept]
            merging, kept = merging[off_diagonal], kept[off_diagonal]
        patterns = Patterns(weights, first[kept], second[kept])

        def propagated(matrix: ElectrodeData, scale: float, deviations: Array) -> Array:
            """The variances (N,) of the values, for voltages with these `deviations`, divided by a `scale`."""
            return (weights**2 @ deviations**2 @ (matrix.inverse_currents @ weights.T / scale) ** 2).ravel()

        variances = []
        for recording, scale in ((data, gain * diagnosis.factor), (reference or data, gain)):
            known = recording.voltage_noise()
            noise = np.zeros(recording.currents.shape) if known is None else known
            variances.append([propagated(recording, scale, part(noise)) for part in (np.real, np.imag)])
        combine = data.inverse_currents @ weights.T / (gain * diagnosis.factor)
        example = weights @ data.voltages.mean(axis=2) @ combine
        before = weights @ resistance @ weights.T
        white = propagated(reference or data, gain, np.ones((reference or data).currents.shape))
        expected, sizes = empty.readings(patterns)
        if not reference:  # Far-apart electrodes have tiny admittances, but not tiny errors.
            sizes = np.abs(expected) + np.median(np.abs(expected))
        values = example.reshape(-1, 1), before.reshape(-1, 1)
        return cls(
            diagnosis,
            Sensitivity(patterns, empty),
            merging,
            *values,
            np.array(variances),
            white,
            expected,
            sizes,
            combine,
        )

    def _level(self, change: Array) -> Array | float:
        """The typical size (R,) of a `change` near each reading, over that reading's size.

        The patterns' changes differ by orders of magnitude, so a reading gets the geometric mean of those of its two.
        """
        rows = np.mean(self._square(change) ** 2, axis=0) ** 0.25
        return rows[self.patterns.first] * rows[self.patterns.second] / self.sizes

    def _second_order(self, one: Array, other: Array) -> Array:
        """The size (R,) of the term of second order that two changes make together. It is 0 in an absolute image.

        Multiple scattering changes each admittance by about its first order times the largest relative change.
        """
        if self.diagnosis.is_absolute:
            return 0 * one
        eigenvalues = np.diag(self._square(self.merging @ self.reference.real))
        scales = np.outer(eigenvalues, eigenvalues)
        largest = np.linalg.norm(self._square(other) / np.sqrt(scales), 2)
        reading_scales = scales[self.patterns.first, self.patterns.second]
        return largest * reading_scales * self.sizes * self._level(one / reading_scales)

    def _square(self, readings: Array) -> Array:
        """Arrange `readings` (R,) as the symmetric matrix (K, K) between the patterns."""
        return ((self.merging > 0).T @ readings).reshape(len(self.patterns.weights), -1)

    def _gap_changes(self) -> list[Array]:
        """The change (R,) of the readings with the conductance of each narrow gap between electrodes.

        No model has those gaps right. None is returned for an absolute image, or if the readings are too few for them.
        """
        empty, patterns = self.diagnosis.empty_tank, self.patterns
        admittance = empty.model.admittance(empty.contact)
        diagonal = np.diag(admittance)
        first, second = np.nonzero(np.triu(-admittance > _CLOSE * np.sqrt(np.outer(diagonal, diagonal))))
        if self.diagnosis.is_absolute or len(first) + len(admittance) > len(patterns.first) / 3:
            return []
        voltages = patterns.weights.T @ self.reference.real.reshape(len(patterns.weights), -1)
        return [across[patterns.first] * across[patterns.second] for across in voltages[first] - voltages[second]]

    def _combined(self, frames: Array) -> Array:
        voltages = frames.T.reshape(frames.shape[1], len(self.combine), -1).mT
        return (self.patterns.weights @ voltages @ self.combine).reshape(frames.shape[1], -1).T

    def _values_of(self, resistance: Array) -> Array:
        return (self.patterns.weights @ resistance @ self.patterns.weights.T).reshape(-1, 1)

    def _corrected(self, falls: Array, values: Array) -> Array:
        """Turn the `falls` R₀ − R of the resistance matrix into R₀ (R⁻¹ − R₀⁻¹) R₀, the rise of the admittance.

        R₀ is the reference's matrix and R that of the `values`. The result is of first order in their imaginary parts.
        """
        count = len(self.patterns.weights)
        shape = (-1, count, count)
        before, after = (
            (matrix + matrix.mT) / 2 for matrix in (self.reference.real.reshape(shape), values.T.reshape(shape))
        )
        ratio = before @ np.linalg.pinv(np.nan_to_num(after), 1e-10, hermitian=True)
        falls = falls.T.reshape(shape)
        real = ratio @ (falls.real + falls.real.mT) / 2
        imaginary = [ratio @ falls.imag @ ratio.mT] if np.iscomplexobj(falls) else []
        return from_parts([real, *imaginary]).reshape(len(falls), -1).T

"""Whole matrices of voltages, compared by their admittances."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.patterns import Patterns
from eit3d.inverse.comparison import Comparison, mean_of_equals
from eit3d.runtime.arrays import Array, joined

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

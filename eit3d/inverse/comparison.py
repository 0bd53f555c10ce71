"""From an instrument's values to a data misfit: their change from a baseline, and the one model of its errors.

The baseline is the reference, or else the empty tank's model. Both are scaled to a tank of radius 1 and background 1.
A change is compared in coordinates in which its errors are nearly independent, and it is nearly linear in δγ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
import scipy
from scipy.special import ndtri

from eit3d.electrodes.data import ElectrodeData, rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.faults import described, listed
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.recording import Recording, groups
from eit3d.inverse.misfit import DataMisfit
from eit3d.runtime.arrays import Array, joined

type Errors = Literal["full", "own", "inner", "typical"]
"""Those of the full model, or of the linear one: for the example's own change, for that without the term of second
order, or for a typical change. The last suit any frame."""

TYPICAL_CHANGE = 0.05
"""Of a reading, over its size. It is also the most that is put down to a drift of the gain, or of the liquid by some
2 degrees."""
_MODEL_ERROR = 0.003, 0.02, 0.15
"""A model misses a change by the share by which it misses the empty tank: at least by the error of a coarse mesh, or
if it is linear by that of its samples, and at most as laboratory tanks do."""
_SECOND_ORDER = 0.3
"""A linear model also misses this multiple of the square of a relative change. With a third of it, simulated strong
conductors overshoot twofold."""
_OUTLYING = 4.0, 0.1
"""Outliers miss this many times as far as other readings do, and by this share of their size. Simulated objects at a
wall stay below that."""
_NEAR_ZERO = 0.3
"""The share of its size below which a reading is too near zero to be divided by."""


@dataclass(frozen=True, eq=False)
class Comparison(ABC):
    """Some values (N, 1) of the data, its `example`, and those of its `baseline`, from a `diagnosis`.

    Repeated and reciprocal ones share their model's error, so `merging` (R, N) takes their mean. Those means are the
    readings of the `patterns`. `variances` (2, 2, N) are the noise's, by recording and part, or 0 if unknown, and
    `white` (N,) are those of white noise on the instrument's values.
    """

    diagnosis: Diagnosis
    patterns: Patterns
    merging: "scipy.sparse.csr_array"
    example: Array
    baseline: Array
    variances: Array
    white: Array
    expected: Array
    sizes: Array

    LOGARITHMIC: ClassVar[bool]
    LINEAR_ERROR: ClassVar[float]
    """The factor on the linear model's error."""

    @abstractmethod
    def _combined(self, frames: Array) -> Array:
        """The `values` of `frames` that have lost their phase."""

    @abstractmethod
    def _corrected(self, falls: Array, values: Array) -> Array:
        """The `falls` from the baseline to some `values`, without the larger part of their nonlinearity."""

    def without_outliers(self, misfit: DataMisfit, residuals: Array) -> "Ratios | None":
        """Without the readings that no image explains, given a `misfit`'s `residuals`. None if there are none."""
        return None

    def values(self, frames: Array) -> Array:
        """The values (N, F) for `frames` (·, F) in the order of the data's file. Both parts are NaN if one is."""
        values = self._combined(self.diagnosis.phases.removed(frames))
        return np.where(np.isnan(values), complex(np.nan, np.nan), values) if np.iscomplexobj(values) else values

    def strengths(self, frames: Array, imaginary: bool) -> Array:
        """The mean relative change (F,) of one part of some `frames`."""
        changes = np.nan_to_num(self.changes(self.values(frames)))
        return np.mean(np.abs(changes.imag if imaginary else changes.real) / self.sizes[:, None], axis=0)

    def changes(self, values: Array, linear: bool = True) -> Array:
        """The readings (R, F) of the change to some `values`, for the `linear` model or for the full one."""
        falls = (self.baseline if np.iscomplexobj(values) else self.baseline.real) - values
        return self.merging @ self._corrected(falls, values.real if linear else self.baseline.real)

    def misfit(self, imaginary: bool, drift: bool, errors: Errors) -> DataMisfit:
        """For one part of the example. A change of a contact is no object, nor with `drift` one of the gain."""
        changes, patterns = self.changes(self.example, errors != "full")[:, 0], self.patterns
        contacts = patterns.weights[patterns.first] * patterns.weights[patterns.second]
        nuisances = np.column_stack([self.expected, contacts[:, contacts.any(axis=0)]])[:, : len(changes) // 2]
        nuisances = np.column_stack([nuisances[:, 0 if drift else 1 :], *(self._gaps() if errors == "full" else [])])
        measured, deviations = changes.imag if imaginary else changes.real, self._deviations(changes, imaginary, errors)
        return DataMisfit(patterns, measured, deviations, nuisances, imaginary, self.diagnosis.calibration.misfit)

    def _deviations(self, changes: Array, imaginary: bool, errors: Errors) -> Array:
        """The noise and the model's error together (R,), for one part of some `changes`."""
        part, (data, reference) = np.imag if imaginary else np.real, self.variances[:, int(imaginary)]
        relative = np.abs(part(changes)) / self.sizes
        if self.diagnosis.is_absolute:  # Objects change few readings, so the typical change is the model's error.
            noise, missed = data, max(np.median(relative) / ndtri(0.75), 1e-3)
        else:
            noise = np.maximum(data, reference) + reference
            share = np.clip(self.diagnosis.calibration.misfit, _MODEL_ERROR[errors != "full"], _MODEL_ERROR[2])
            if errors == "full":
                missed = share * np.maximum(self._level(part(changes)), 1e-3)
            else:
                missed = (
                    share * self.LINEAR_ERROR * (TYPICAL_CHANGE if errors == "typical" else max(rms(relative), 1e-3))
                )
        if not noise.any():  # In a ratio, the reference's own errors cancel. Otherwise it counts for both recordings.
            falls = self._corrected(self.baseline - self.example, self.example.real)
            cancels = self.diagnosis.is_absolute or (self.LOGARITHMIC and errors != "typical")
            noise = self._shown_noise(part(falls if cancels else 2**0.5 * self.baseline))
        variances = self.merging**2 @ noise + (missed * self.sizes) ** 2
        if errors == "own":
            # The square of a + ib has the imaginary part 2ab.
            variances += (_SECOND_ORDER * self._product(part(changes), (1 + imaginary) * changes.real)) ** 2
        return np.sqrt(variances)

    def _level(self, change: Array) -> Array | float:
        """How large a `change` is about each reading, over that reading's size."""
        return rms(change / self.sizes)

    def _product(self, one: Array, other: Array) -> Array:
        """The size (R,) of the term of second order that two changes make."""
        return one * np.minimum(np.abs(other) / self.sizes, 1)

    def _gaps(self) -> list[Array]:
        """Further nuisances (R,) for the full model."""
        return []

    def _shown_noise(self, values: Array) -> Array:
        """The variances (N,) of white noise, at the level that those `values` show which should be equal."""
        repeated = (self.merging > 0).T @ ((self.merging > 0).sum(axis=1) > 1)
        scatter = (values - (self.merging > 0).T @ (self.merging @ values))[repeated, 0]
        return 2 * np.median(scatter**2 / self.white[repeated]) * self.white if repeated.any() else 0 * self.white


@dataclass(frozen=True, eq=False)
class Ratios(Comparison):
    """Any list of sound `readings`. Each counts by its ratio to the baseline, in which its channel's gain cancels."""

    readings: Recording
    levels: Array

    LOGARITHMIC, LINEAR_ERROR = True, 1.0

    @classmethod
    def of(cls, diagnosis: Diagnosis) -> Self:
        """For the readings that the data and the reference both have."""
        data, reference, empty = diagnosis.sound["data"], diagnosis.sound.get("reference"), diagnosis.empty_tank
        if reference:
            found = data.matches(reference)
            data, reference = data[found >= 0].scaled(1 / diagnosis.factor), reference[found[found >= 0]]
        expected, sizes = empty.readings(data.drive, data.sense), empty.sizes(data.drive, data.sense)
        scaling: complex | Array = 1 / diagnosis.calibration.gain
        if reference:
            scaling = scaling * _channel_phases(data, reference, sizes / np.abs(scaling))
            baseline = reference.scaled(scaling)
        else:
            baseline = data.with_values(expected + 1j * Patterns.of(data.drive, data.sense).read(empty.reactances))
        data, (merging, first) = data.scaled(scaling), _merging(*data.patterns)
        variances = np.array([[each.deviations, each.imaginary_deviations] for each in (data, baseline)]) ** 2
        patterns = Patterns.of(data.drive[first], data.sense[first])
        values = data.both[:, None], baseline.both[:, None]
        levels = np.array([np.abs(expected), (_NEAR_ZERO * sizes) ** 2])[..., None]
        return cls(
            diagnosis,
            patterns,
            merging,
            *values,
            variances,
            np.ones(len(data)),
            expected[first],
            sizes[first],
            data,
            levels,
        )

    def _combined(self, frames: Array) -> Array:
        values = self.readings.mixing @ frames
        return values if np.iscomplexobj(frames) else values.real

    def _corrected(self, falls: Array, values: Array) -> Array:
        """Dividing by the mean of the two makes it nearly the fall of the logarithm, times the model's reading."""
        mean, (expected, floor) = (np.abs(values) + np.abs(self.baseline.real)) / 2, self.levels
        return falls * ((expected * mean + floor) / (mean**2 + floor))

    def without_outliers(self, misfit: DataMisfit, residuals: Array) -> "Ratios | None":
        """An object's nonlinearity is spread wider than one electrode's readings, or than a few lone ones."""
        readings = self.readings[_merging(*self.readings.patterns)[1]]
        misses = np.abs(residuals) * misfit.deviations / self.sizes
        uses = (readings.sense != 0) | ((readings.drive != 0) & ~readings.wide[:, None])
        levels = [np.quantile(misses[each], 0.4) if 8 <= each.sum() < len(each) / 2 else 0 for each in uses.T]
        wrong, name = uses[:, np.argmax(levels)], f"at {listed([int(np.argmax(levels)) + 1])}"
        if not (max(levels) > _OUTLYING[1] and max(levels) > _OUTLYING[0] * np.quantile(misses[~wrong], 0.75)):
            errors = np.abs(residuals)
            wrong = (errors > max(_OUTLYING[0] * np.sort(errors)[-5:][0], errors.max() / 2)) & (misses > _OUTLYING[1])
            name = f"of {described(readings, wrong.argmax())}"
        if not wrong.any():
            return None
        diagnosis, wrong = self.diagnosis, self.merging.T @ wrong > 0
        diagnosis.findings.warnings.append(f"no image explains the readings {name}; {wrong.sum()} are left out")
        sound = diagnosis.sound["data"]
        return Ratios.of(
            replace(diagnosis, sound=diagnosis.sound | {"data": sound[sound.matches(self.readings[wrong]) < 0]})
        )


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
        merging, kept = _merging(first, second)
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
        expected = patterns.read(empty.resistance)
        if reference:
            sizes = empty.sizes(weights[patterns.first], weights[patterns.second])
        else:  # Far-apart electrodes have tiny admittances, but not tiny errors.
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
        largest, own = (
            np.linalg.norm(self._square(other) / np.sqrt(scales), 2),
            scales[self.patterns.first, self.patterns.second],
        )
        return largest * own * self.sizes * self._level(one / own)

    def _square(self, readings: Array) -> Array:
        return ((self.merging > 0).T @ readings).reshape(len(self.patterns.weights), -1)

    def _gaps(self) -> list[Array]:
        """No model has the gaps between large electrodes right, through which over a tenth of their current passes."""
        empty, patterns = self.diagnosis.empty_tank, self.patterns
        admittance = empty.model.admittance(empty.contact)
        first, second = np.nonzero(np.triu(-admittance > 0.1 * np.sqrt(np.outer(*[np.diag(admittance)] * 2))))
        if self.diagnosis.is_absolute or len(first) + len(admittance) > len(patterns.first) / 3:
            return []
        voltages = patterns.weights.T @ self.baseline.real.reshape(len(patterns.weights), -1)
        return [each[patterns.first] * each[patterns.second] for each in voltages[first] - voltages[second]]

    def _combined(self, frames: Array) -> Array:
        voltages = frames.T.reshape(frames.shape[1], len(self.combine), -1).mT
        return (self.patterns.weights @ voltages @ self.combine).reshape(frames.shape[1], -1).T

    def _corrected(self, falls: Array, values: Array) -> Array:
        """For resistances R₀ and R it is R₀ (R⁻¹ − R₀⁻¹) R₀, and of first order in their imaginary parts."""
        shape = (-1, *[len(self.patterns.weights)] * 2)
        before, after = ((each + each.mT) / 2 for each in (self.baseline.real.reshape(shape), values.T.reshape(shape)))
        ratio, falls = before @ np.linalg.pinv(np.nan_to_num(after), 1e-10, hermitian=True), falls.T.reshape(shape)
        real = ratio @ (falls.real + falls.real.mT) / 2
        imaginary = [ratio @ falls.imag @ ratio.mT] if np.iscomplexobj(falls) else []
        return joined([real, *imaginary]).reshape(len(falls), -1).T


def comparisons(diagnosis: Diagnosis) -> list[Comparison]:
    """Those that may suit, the usual one last.

    Whole matrices count by their admittances. But an object on an electrode changes its own voltage far beyond the
    first order, and the others' much less. Then their ratios may be better.
    """
    matrices = diagnosis.matrices
    if not matrices:
        return [Ratios.of(diagnosis)]
    usual = Admittances.of(diagnosis, matrices["data"], matrices.get("reference"))
    ratios = np.divide(
        *(np.diag(matrices.get(name, matrices["data"]).resistance()).real for name in ("data", "reference"))
    )
    touched = np.abs(ratios / np.median(ratios) - 1).max() > TYPICAL_CHANGE and not diagnosis.sound["data"].driven.any()
    return [Ratios.of(diagnosis), usual] if touched else [usual]


def _merging(first: Array, second: Array) -> tuple["scipy.sparse.csr_array", Array]:
    """The mean over the values that have the same two patterns in any order, and the first of each such group."""
    same = groups(np.sort(np.column_stack([first, second]), axis=1))
    merging = scipy.sparse.csr_array((1 / np.bincount(same)[same], (same, np.arange(len(same)))))
    return merging, np.unique(same, return_index=True)[1]


def _channel_phases(data: Recording, reference: Recording, sizes: Array) -> Array | float:
    """What turns each of the reference's readings real, as far as its phase is the channel's and so the data's too."""
    own, passing = (
        np.median(np.abs(each) / sizes) for each in (reference.imaginary, data.imaginary - reference.imaginary)
    )
    if own <= 2**0.5 * passing:
        return 1.0
    angles = np.arctan2(reference.imaginary * reference.values, reference.values**2 + (_NEAR_ZERO * sizes) ** 2)
    return np.exp(-1j * (1 - 2 * (passing / own) ** 2) * angles)

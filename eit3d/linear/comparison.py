"""From an instrument's values to a data misfit: their change from a base, and the one model of its errors.

That is the reference, or else the model of the empty tank or its baseline.
Both are scaled to a tank of radius 1 and background 1.
A change is compared in coordinates in which its errors are nearly independent, and it is nearly linear in δγ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import scipy

from eit3d.electrodes.data import rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.recording import groups
from eit3d.electrodes.tolerances import DRIFT, LEAST_CHANGE
from eit3d.linear.misfit import DataMisfit
from eit3d.runtime.arrays import Array, by_parts

type Errors = Literal["full", "own", "inner", "typical"]
"""Those of the full model, or of the linear one: for the example's own change, for that without the term of second
order, or for a typical change. The last suit any frame."""

_MODEL_ERROR = 0.003, 0.02, 0.15
"""A model misses a change by the share by which it misses the empty tank: at least by the error of a coarse mesh, or
if it is linear by that of its samples, and at most as laboratory tanks do."""
_FINE_MESH = 2e-4
"""The share by which two meshes of one baseline differ, beyond their contacts. Under a skull an object changes little
more, so neither a model nor a reference is taken to do better."""
_MEDIAN = 0.6745
"""That of the size of a normal error, over its standard deviation."""
_ABSOLUTE = 0.1
"""An absolute image misses at least this share of the typical change. The evidence tells if it is more."""
_SECOND_ORDER = 0.3
"""A linear model also misses this multiple of the square of a relative change. It was set by trial on strong balls."""


@dataclass(frozen=True, eq=False)
class Explained:
    """The `change` (R,) that fitted unknowns make to first order, and the deviations of what that has `missed`.

    Its `geometric` part has a `curvature` (2, R), for the full model and for the linear one. The unknowns stay
    uncertain, as any combination of the columns `spread` (R, ·) with coefficients of variance 1.
    """

    spread: Array
    change: Array
    missed: Array
    geometric: Array
    curvature: Array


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

    @abstractmethod
    def _values_of(self, resistance: Array) -> Array:
        """The values (N, 1) of a model with this matrix."""

    def modelled(self, fall: Array, linear: bool) -> Array:
        """The change (R,) for a `fall` of the empty tank's resistance matrix."""
        resistance = self.diagnosis.empty_tank.resistance
        model = replace(self, baseline=self._values_of(resistance))
        return model.changes(self._values_of(resistance - fall), linear)[:, 0]

    def jacobian(self) -> Array:
        """That (R, P) of the change, by δγ/γ₀ at the samples of the empty tank."""
        empty = self.diagnosis.empty_tank
        return self.patterns.jacobian(empty.fields * np.sqrt(empty.model.samples.volumes)[:, None, None])

    def rival(self) -> "Comparison | None":
        """Another way to compare the same readings, which suits other instruments."""
        return None

    def without_outliers(self, misfit: DataMisfit, residuals: Array) -> "Comparison | None":
        """Without the readings that no image explains, given a `misfit`'s `residuals`. None if there are none."""
        return None

    def values(self, frames: Array) -> Array:
        """The values (N, F) for `frames` (·, F) in the order of the data's file.

        A frame of zeros was lost, and gives NaN. Both parts are NaN if one is.
        """
        values = self._combined(self.diagnosis.phases.removed(frames))
        values[:, ~(np.abs(frames) > 0).any(axis=0)] = np.nan
        return np.where(np.isnan(values), complex(np.nan, np.nan), values) if np.iscomplexobj(values) else values

    def strengths(self, values: Array, imaginary: bool) -> Array:
        """The mean relative change (F,) of one part of some `values`, which is 0 for a lost frame."""
        changes = self.changes(values)
        return np.nan_to_num(1 / self.sizes @ np.abs(changes.imag if imaginary else changes.real) / len(changes))

    def changes(self, values: Array, linear: bool = True) -> Array:
        """The readings (R, F) of the change to some `values`, for the `linear` model or for the full one."""
        falls = (self.baseline if np.iscomplexobj(values) else self.baseline.real) - values
        changes = self._corrected(falls, values.real if linear else self.baseline.real)
        if (known := ~np.isnan(changes)).all():
            return self.merging @ changes
        shares = self.merging @ known  # One of two reciprocal values stands for both.
        return self.merging @ np.where(known, changes, 0) * (1 / np.where(shares, shares, np.nan))

    def completed(self, values: Array, predicted: Callable[[Array], Array]) -> Array:
        """Some `values` (N, F), with their gaps filled by what completes each part of their changes."""
        if not (missing := np.isnan(values)).any():
            return values
        changes = (self.merging > 0).T @ by_parts(predicted, self.changes(values))
        found = baseline = self.baseline if np.iscomplexobj(values) else self.baseline.real
        for _ in range(3):
            found = baseline - changes / self._corrected(np.ones(values.shape), found.real)
        return np.where(missing & ~missing.all(axis=0), found, values)

    def misfit(
        self, imaginary: bool, errors: Errors, explained: Explained | None = None, uncertain: bool = True
    ) -> DataMisfit:
        """For one part of the example, beside what is `explained` and stays `uncertain`.

        What a contact adds in series is no object. Nor in an absolute image is an error in the value of the liquid, or
        of a whole part of the baseline.
        """
        changes, patterns = self.changes(self.example, errors != "full")[:, 0], self.patterns
        contacts = patterns.weights[patterns.first] * patterns.weights[patterns.second]
        wholes = [self.expected, *map(patterns.read, self.diagnosis.empty_tank.part_changes)]
        nuisances = np.column_stack([*wholes * self.diagnosis.is_absolute, contacts[:, contacts.any(axis=0)]])
        nuisances, correlated, missed = nuisances[:, : len(changes) // 2], [], 0 * self.sizes
        measured, error = changes.imag if imaginary else changes.real, self.diagnosis.calibration.misfit
        if explained:
            curvature, missed = explained.curvature[int(errors != "full")], explained.missed
            measured, correlated = measured - curvature, [explained.spread] * uncertain
            changes = changes - (1j if imaginary else 1) * (explained.change + curvature)
        noise = self._noise(imaginary, errors)
        deviations = np.sqrt(noise + self._model_variances(changes, imaginary, errors, nuisances, noise) + missed**2)
        if errors == "full":  # Each gap may be off by as much as the model misses of the change.
            size = error * np.linalg.norm((changes.imag if imaginary else changes.real) / deviations)
            correlated += [each * size / np.linalg.norm(each / deviations) for each in self._gaps()]
        spread = np.column_stack(correlated) if correlated else None
        scatter = np.sqrt(noise) / (1 if self.variances[:, int(imaginary)].any() else _MEDIAN)
        error = max(error, _MODEL_ERROR[0])  # The mesh of an inclusion has errors that the empty tank does not show.
        return DataMisfit(patterns, measured, deviations, nuisances, imaginary, error, spread, scatter)

    def missed_of(self, change: Array, least: float) -> Array:
        """What the derivatives of the tank's model miss (R,) of a `change` that they make: that share, or more."""
        share = max(
            least, np.clip(self.diagnosis.calibration.misfit * (not self.diagnosis.is_absolute), *_MODEL_ERROR[1:])
        )
        return share * np.hypot(change, self._level(change) * self.sizes)

    def _noise(self, imaginary: bool, errors: Errors) -> Array:
        """The variances (R,) of one part's noise, as stated or as the readings show it."""
        part, (data, reference) = np.imag if imaginary else np.real, self.variances[:, int(imaginary)]
        noise = data if self.diagnosis.is_absolute else np.maximum(data, reference) + reference
        if not noise.any():  # In a ratio, the reference's own errors cancel. Otherwise it counts for both recordings.
            falls = self._corrected(self.baseline - self.example, self.example.real)
            cancels = self.diagnosis.is_absolute or (self.LOGARITHMIC and errors != "typical")
            noise = self._shown_noise(part(falls if cancels else 2**0.5 * self.baseline))
        return self.merging**2 @ noise

    def _model_variances(
        self, changes: Array, imaginary: bool, errors: Errors, nuisances: Array, noise: Array
    ) -> Array:
        """Those (R,) of the model's error, for one part of some `changes`."""
        diagnosis, own = self.diagnosis, changes.imag if imaginary else changes.real
        share, is_uniform = min(diagnosis.calibration.misfit, _MODEL_ERROR[2]), diagnosis.empty_tank.model.is_uniform
        relative = own / self.sizes
        change = DRIFT if errors == "typical" else max(rms(relative), LEAST_CHANGE)
        missed: Array | float = max(_MODEL_ERROR[1], share) * self.LINEAR_ERROR * change
        if diagnosis.is_absolute and is_uniform:
            missed = max(_ABSOLUTE * np.median(np.abs(relative)) / _MEDIAN, LEAST_CHANGE)
        elif diagnosis.is_absolute:
            missed = _model_error(relative, nuisances / self.sizes[:, None], noise / self.sizes**2)
        elif errors == "full":
            missed = np.maximum(_MODEL_ERROR[0] * change, share * self._level(own))
        variances = (np.maximum(missed, 0 if is_uniform else _FINE_MESH) * self.sizes) ** 2
        if errors == "own":
            # The square of a + ib has the imaginary part 2ab.
            variances += (_SECOND_ORDER * self._product(own, (1 + imaginary) * changes.real)) ** 2
        return variances

    def _level(self, change: Array) -> Array | float:
        """How large a `change` is about each reading, over that reading's size."""
        return rms(change / self.sizes)

    def _product(self, one: Array, other: Array) -> Array:
        """The size (R,) of the term of second order that two changes make."""
        return one * np.minimum(np.abs(other) / self.sizes, 1)

    def _gaps(self) -> list[Array]:
        """The shapes (R,) of the full model's correlated errors."""
        return []

    def _shown_noise(self, values: Array) -> Array:
        """The variances (N,) of white noise, at the level that those `values` show which should be equal.

        That is their median scatter, and so on the low side. The evidence can raise a variance, but not lower it.
        """
        repeated = (self.merging > 0).T @ ((self.merging > 0).sum(axis=1) > 1)
        scatter = (values - (self.merging > 0).T @ (self.merging @ values))[repeated, 0]
        if not repeated.any():
            return 0 * self.white
        return 2 * np.median(scatter**2 / self.white[repeated]) * self.white


def _model_error(changes: Array, nuisances: Array, variances: Array) -> float:
    """The typical one of some `changes` that neither the `nuisances` nor the noise accounts for.

    Under a skull an object changes less than the contacts' errors do, so those must not count as the model's.
    """
    left = changes - nuisances @ np.linalg.lstsq(nuisances, changes)[0]
    errors = np.geomspace(_FINE_MESH, 1, 100)
    typical = np.median(left**2 / (variances + errors[:, None] ** 2), axis=1) / _MEDIAN**2
    return float(errors[np.argmax((typical <= 1) | (errors == 1))])


def mean_of_equals(first: Array, second: Array) -> tuple["scipy.sparse.csr_array", Array]:
    """The mean over the values that have the same two patterns in any order, and the first of each such group."""
    same = groups(np.sort(np.column_stack([first, second]), axis=1))
    merging = scipy.sparse.csr_array((1 / np.bincount(same)[same], (same, np.arange(len(same)))))
    return merging, np.unique(same, return_index=True)[1]

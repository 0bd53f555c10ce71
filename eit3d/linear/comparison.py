"""The change of an instrument's values from a reference, and the model of its errors. Together they are a misfit.

The reference is a recording, or for an absolute image the tank's model, empty or with its known anatomy. The data and
the reference are scaled to a tank of radius 1 and background 1. Their change is taken in coordinates in which its
errors are nearly independent, and in which it is nearly linear in δγ. `transforms` has the two kinds of coordinates.

A change has the sign of reference − data, since a rise of the conductivity makes the resistances fall. N counts values,
R the readings that are left when equal values are merged, F frames, P samples and L electrodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
import scipy

from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.data import rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.recording import groups
from eit3d.electrodes.tolerances import LEAST_CHANGE, TYPICAL_CHANGE
from eit3d.linear.misfit import DataMisfit
from eit3d.runtime.arrays import Array, by_parts

type ErrorModel = Literal["nonlinear", "linear", "typical"]
"""The forward model whose approximation error is meant, which is what it misses of a change of the readings.

- "nonlinear" is the full model, which the check and the refinements solve.
- "linear" is the linearized model of the example's own change, which also misses the term of second order.
- "typical" is the linearized model of a change of the size `TYPICAL_CHANGE`, and so suits any frame.
"""

_LEAST_MODEL_ERROR = 0.003
"""The least share of a change that the nonlinear model is taken to miss: the error of a coarse mesh."""
_LEAST_LINEAR_ERROR = 0.02
"""The least share of a change that the linearized model is taken to miss: the error of its sum over the samples."""
_MOST_MODEL_ERROR = 0.15
"""The most by which laboratory tanks miss their model. Between the least share and this one, a model is taken to miss a
change by the share by which it misses the empty tank."""
_FINE_MESH_ERROR = 2e-4
"""The share by which the readings on two meshes of one baseline differ, beyond their contacts. Under a skull an object
changes little more, so neither a model nor a reference is taken to do better."""
_NORMAL_MAD = 0.6745
"""The median absolute value of a normal error, over its standard deviation."""
_ABSOLUTE_ERROR = 0.1
"""The least share of the typical change that an absolute image misses. The marginal likelihood tells if it is more."""
_SECOND_ORDER = 0.3
"""The multiple of the square of a relative change that the linearized model misses. Set by trial on strong balls."""


@dataclass(frozen=True, eq=False)
class Explained:
    """What the fitted nuisances, such as shifted electrodes, explain of the change of the readings.

    `change` (R,) is their effect to first order, and `missed` (R,) the standard deviations of that effect's errors.
    `geometric` (R,) is the part of it that the electrodes' places and the vessel's shape make. `curvature` (2, R) is
    what that part gains beyond the first order: in row 0 for the nonlinear model, and in row 1 for the linearized one.
    The nuisances stay uncertain, by any combination of the columns of `spread` (R, ·) with coefficients of variance 1.
    """

    spread: Array
    change: Array
    missed: Array
    geometric: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The readings of some `patterns` in an `empty` tank, whose Jacobian is built once for all comparisons of them."""

    patterns: Patterns
    empty: EmptyTank

    @cached_property
    def jacobian(self) -> Array:
        """The Jacobian (R, P) of `Comparison.jacobian`, which is kept in single precision."""
        fields = self.empty.fields * np.sqrt(self.empty.model.samples.volumes)[:, None, None]
        return self.patterns.jacobian(fields, np.float32)


@dataclass(frozen=True, eq=False)
class Comparison(ABC):
    """The comparison of one frame of the data with its reference, and all that is known of their errors.

    `example` (N, 1) holds the frame's values and `reference` (N, 1) those that it is compared with. Both come from the
    recordings of the `diagnosis`. Repeated and reciprocal values share their model's error, so `merging` (R, N) takes
    their mean. Those means are the readings whose patterns and Jacobian the `sensitivity` holds.

    `variances` (2, 2, N) are those of the noise, for the data and the reference and then for the real and the imaginary
    part, or 0 if unknown. `white` (N,) are the variances that white noise on the instrument's values would cause, up to
    a factor. `expected` (R,) are the empty tank's readings in the model, and `sizes` (R,) are the positive scales
    against which changes and errors are measured.
    """

    diagnosis: Diagnosis
    sensitivity: "Sensitivity"
    merging: "scipy.sparse.csr_array"
    example: Array
    reference: Array
    variances: Array
    white: Array
    expected: Array
    sizes: Array

    LOGARITHMIC: ClassVar[bool]
    """Whether a change is nearly that of the readings' logarithms, as it is for ratios."""
    LINEAR_ERROR: ClassVar[float]
    """The factor on the share of a change that the linearized model is taken to miss."""

    @property
    def patterns(self) -> Patterns:
        """The patterns of the R readings."""
        return self.sensitivity.patterns

    @abstractmethod
    def _combined(self, frames: Array) -> Array:
        """Combine `frames` (·, F) of the instrument, whose phase has been removed, into values (N, F)."""

    @abstractmethod
    def _corrected(self, falls: Array, values: Array) -> Array:
        """The `falls` (N, F) from the reference to some real `values`, less most of their nonlinearity."""

    @abstractmethod
    def _values_of(self, resistance: Array) -> Array:
        """The values (N, 1) that a model with this `resistance` matrix (L, L) predicts."""

    def modelled(self, fall: Array, linear: bool) -> Array:
        """The change (R,) that a `fall` (L, L) of the empty tank's resistance matrix makes.

        `linear` tells whether it is for the linearized model, as in `changes`.
        """
        resistance = self.diagnosis.empty_tank.resistance
        model = replace(self, reference=self._values_of(resistance))
        return model.changes(self._values_of(resistance - fall), linear)[:, 0]

    def jacobian(self) -> Array:
        """The Jacobian (R, P) of the change by δγ/γ₀ at the samples, where γ₀ is the empty tank's conductivity.

        It includes the samples' volumes, and is a new array on each call.
        """
        return self.sensitivity.jacobian.astype(float)

    def alternative(self) -> "Comparison | None":
        """Another comparison of the same readings, which suits instruments with other errors, or None."""
        return None

    def without_outliers(self, misfit: DataMisfit, residuals: Array) -> "Comparison | None":
        """A comparison without the readings that no image explains, or None if there are no such readings.

        `residuals` (R,) are what an image leaves of the `misfit`'s readings, whitened.
        """
        return None

    def values(self, frames: Array, each_scaled: bool = True) -> Array:
        """The values (N, F) of `frames` (·, F) whose rows are in the order of the data's file.

        They are brought to the reference's scale, by the factor of the data's mean unless they are `each_scaled` by
        their own. A frame of zeros was lost, and gives NaN. Both parts of a complex value are NaN if one is.
        """
        dephased = self.diagnosis.phases.removed(frames)
        values = self._combined(
            dephased * (self.diagnosis.factor / self.diagnosis.factors(dephased) if each_scaled else 1)
        )
        values[:, ~(np.abs(frames) > 0).any(axis=0)] = np.nan
        return np.where(np.isnan(values), complex(np.nan, np.nan), values) if np.iscomplexobj(values) else values

    def strengths(self, values: Array, imaginary: bool) -> Array:
        """The mean absolute relative change (F,) of each frame of `values` (N, F), in its real or `imaginary` part.

        It is 0 for a lost frame.
        """
        changes = self.changes(values)
        return np.nan_to_num(1 / self.sizes @ np.abs(changes.imag if imaginary else changes.real) / len(changes))

    def changes(self, values: Array, linear: bool = True) -> Array:
        """The readings (R, F) of the change from the reference to some `values` (N, F).

        For the `linear` model they are corrected for their nonlinearity. For the nonlinear model the correction is
        taken at the reference, so they are linear in the values. A reading is NaN only if all of its values are.
        """
        falls = (self.reference if np.iscomplexobj(values) else self.reference.real) - values
        changes = self._corrected(falls, values.real if linear else self.reference.real)
        known = ~np.isnan(changes)
        if known.all():
            return self.merging @ changes
        shares = self.merging @ known  # One of two reciprocal values stands for both.
        return self.merging @ np.where(known, changes, 0) * (1 / np.where(shares, shares, np.nan))

    def completed(self, values: Array, predicted: Callable[[Array], Array]) -> Array:
        """Fill the NaNs of some `values` (N, F). A frame without any values stays as it is.

        `predicted` fills the NaNs in one part of the changes (R, F). Three fixed-point steps turn those into values.
        """
        missing = np.isnan(values)
        if not missing.any():
            return values
        changes = (self.merging > 0).T @ by_parts(predicted, self.changes(values))
        filled = reference = self.reference if np.iscomplexobj(values) else self.reference.real
        for _ in range(3):
            filled = reference - changes / self._corrected(np.ones(values.shape), filled.real)
        return np.where(missing & ~missing.all(axis=0), filled, values)

    def misfit(
        self, imaginary: bool, error_model: ErrorModel, explained: Explained | None = None, uncertain: bool = True
    ) -> DataMisfit:
        """The data misfit of the example's real or `imaginary` part, with the approximation error of an `error_model`.

        Each reading's variance is that of its noise plus that of the approximation error. What fitted nuisances have
        `explained` does not count towards that error, and their curvature is taken off the readings. If they are
        `uncertain`, their spread becomes a correlated error.

        What a contact adds in series is no object, and is a nuisance of any size. In an absolute image, so is an error
        in the conductivity of the liquid, or of a whole part of the baseline. There are at most R / 2 of those.
        """
        is_linear = error_model != "nonlinear"
        changes = self.changes(self.example, is_linear)[:, 0]
        patterns = self.patterns
        contacts = patterns.weights[patterns.first] * patterns.weights[patterns.second]
        whole_parts = []
        if self.diagnosis.is_absolute:
            whole_parts = [self.expected, *map(patterns.read, self.diagnosis.empty_tank.part_changes)]
        nuisances = np.column_stack([*whole_parts, contacts[:, contacts.any(axis=0)]])[:, : len(changes) // 2]
        correlated = []
        missed = 0 * self.sizes
        measured = changes.imag if imaginary else changes.real
        error = self.diagnosis.calibration.misfit
        if explained:
            curvature, missed = explained.curvature[int(is_linear)], explained.missed
            measured = measured - curvature
            if uncertain:
                correlated.append(explained.spread)
            changes = changes - (1j if imaginary else 1) * (explained.change + curvature)
        noise = self._noise(imaginary, error_model)
        approximation = self._model_variances(changes, imaginary, error_model)
        deviations = np.sqrt(noise + approximation + missed**2)
        if not is_linear:  # Each gap may be off by as much as the model misses of the change.
            size = error * np.linalg.norm((changes.imag if imaginary else changes.real) / deviations)
            correlated += [gap * size / np.linalg.norm(gap / deviations) for gap in self._gap_changes()]
        spread = np.column_stack(correlated) if correlated else None
        scatter = np.sqrt(noise) / (1 if self.variances[:, int(imaginary)].any() else _NORMAL_MAD)
        error = max(error, _LEAST_MODEL_ERROR)  # An inclusion's mesh has errors that the empty tank does not show.
        baseline_error = 0.0 if self.diagnosis.empty_tank.model.is_uniform else error
        return DataMisfit(patterns, measured, deviations, nuisances, imaginary, error, spread, scatter, baseline_error)

    def derivative_errors(self, change: Array, least: float) -> Array:
        """The standard deviations (R,) of the error in a `change` (R,) that comes from the tank's derivatives.

        The derivatives miss the share by which the model misses the reference, within the usual bounds, and no less
        than `least`.
        """
        tank_misfit = 0.0 if self.diagnosis.is_absolute else self.diagnosis.calibration.misfit
        share = max(least, np.clip(tank_misfit, _LEAST_LINEAR_ERROR, _MOST_MODEL_ERROR))
        return share * np.hypot(change, self._level(change) * self.sizes)

    def _noise(self, imaginary: bool, error_model: ErrorModel) -> Array:
        """The noise variances (R,) of the real or `imaginary` part: as stated, or else as repeated values show them."""
        part = np.imag if imaginary else np.real
        data, reference = self.variances[:, int(imaginary)]
        noise = data if self.diagnosis.is_absolute else np.maximum(data, reference) + reference
        if not noise.any():  # In a ratio, the reference's own errors cancel. Otherwise it counts for both recordings.
            falls = self._corrected(self.reference - self.example, self.example.real)
            cancels = self.diagnosis.is_absolute or (self.LOGARITHMIC and error_model != "typical")
            noise = self._noise_from_repeats(part(falls if cancels else 2**0.5 * self.reference))
        return self.merging**2 @ noise

    def _model_variances(self, changes: Array, imaginary: bool, error_model: ErrorModel) -> Array:
        """The variances (R,) of the approximation error, for the real or `imaginary` part of some `changes` (R,)."""
        diagnosis = self.diagnosis
        part = changes.imag if imaginary else changes.real
        share = min(diagnosis.calibration.misfit, _MOST_MODEL_ERROR)
        is_uniform = diagnosis.empty_tank.model.is_uniform
        relative = part / self.sizes
        rms_change = TYPICAL_CHANGE if error_model == "typical" else max(rms(relative), LEAST_CHANGE)
        relative_error: Array | float = max(_LEAST_LINEAR_ERROR, share) * self.LINEAR_ERROR * rms_change
        if diagnosis.is_absolute:
            relative_error = max(_ABSOLUTE_ERROR * np.median(np.abs(relative)) / _NORMAL_MAD, LEAST_CHANGE * is_uniform)
        elif error_model == "nonlinear":
            relative_error = np.maximum(_LEAST_MODEL_ERROR * rms_change, share * self._level(part))
        variances = (np.maximum(relative_error, 0 if is_uniform else _FINE_MESH_ERROR) * self.sizes) ** 2
        if error_model == "linear":
            # The square of a + ib has the imaginary part 2ab.
            variances += (_SECOND_ORDER * self._second_order(part, (1 + imaginary) * changes.real)) ** 2
        return variances

    def _level(self, change: Array) -> Array | float:
        """The typical size of a `change` (R,) near each reading, over that reading's size. One number may serve all."""
        return rms(change / self.sizes)

    def _second_order(self, one: Array, other: Array) -> Array:
        """The size (R,) of the term of second order that two changes (R,) make together."""
        return one * np.minimum(np.abs(other) / self.sizes, 1)

    def _gap_changes(self) -> list[Array]:
        """The directions (R,) of the nonlinear model's correlated errors, from narrow gaps between electrodes."""
        return []

    def _noise_from_repeats(self, values: Array) -> Array:
        """The variances (N,) of white noise, at the level of the scatter between `values` (N, 1) that should be equal.

        The level is that of their median scatter, and so on the low side: the evidence can raise a variance, but not
        lower it. The variances are 0 if no value is repeated.
        """
        repeated = (self.merging > 0).T @ ((self.merging > 0).sum(axis=1) > 1)
        scatter = (values - (self.merging > 0).T @ (self.merging @ values))[repeated, 0]
        if not repeated.any():
            return 0 * self.white
        return 2 * np.median(scatter**2 / self.white[repeated]) * self.white


def mean_of_equals(first: Array, second: Array) -> tuple["scipy.sparse.csr_array", Array]:
    """The matrix (R, N) that averages repeated and reciprocal values, and the index (R,) of each group's first value.

    Value n has the patterns `first`[n] and `second`[n]. A group has the same two patterns, in either order.
    """
    same = groups(np.sort(np.column_stack([first, second]), axis=1))
    merging = scipy.sparse.csr_array((1 / np.bincount(same)[same], (same, np.arange(len(same)))))
    return merging, np.unique(same, return_index=True)[1]

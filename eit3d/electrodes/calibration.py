"""The readings that the model predicts for an empty tank, and the gain, contact and phase that fit a recording.

The model has radius 1 and background conductivity 1. So for readings in ohms, the gain is 1 / (conductivity × radius).
β is the dimensionless contact impedance, contact impedance × conductivity / radius.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.electrodes.data import invert_on_zero_sums
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tank_model import CONTACT_RANGE, Derivatives, TankModel
from eit3d.electrodes.tolerances import MODEL_LIMIT
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class EmptyTank:
    """A tank's `model` without objects, at one contact impedance, and driven by currents.

    The dimensionless contact impedance is β = `contact` + i `reactance`. Its imaginary part enters only `reactances`.
    """

    model: TankModel
    contact: float
    reactance: float = 0.0

    @cached_property
    def resistance(self) -> Array:
        """The resistance matrix (L, L), which takes the currents into the L electrodes to their voltages."""
        return invert_on_zero_sums(self.model.admittance(self.contact))

    @cached_property
    def reactances(self) -> Array:
        """The imaginary part (L, L) of the matrix that takes currents to voltages, for the complex β."""
        return invert_on_zero_sums(self.model.admittance(complex(self.contact, self.reactance))).imag

    @cached_property
    def fields(self) -> Array:
        """The fields √γ₀ ∇u (P, 3, L) at the model's samples, where γ₀ is the baseline's conductivity.

        The potential u is that of a unit current into each electrode in turn.
        """
        return self.model.gradients @ self._coefficients

    @property
    def derivatives(self) -> Derivatives:
        """The derivatives of the resistance matrix by the tank's geometry and contacts. The model must have them."""
        assert self.model.derivatives
        return self.model.derivatives

    @cached_property
    def part_changes(self) -> list[Array]:
        """Minus the derivative (L, L) of the resistance matrix by the log conductivity of each uncertain part."""
        return [self._coefficients.T @ self.model.energies[part] @ self._coefficients for part in self.model.uncertain]

    @cached_property
    def _coefficients(self) -> Array:
        """The coefficients (L + modes, L) in the model's basis, for a unit current into each electrode in turn."""
        return self.model.coefficients(self.contact) @ self.resistance

    @cached_property
    def _probes(self) -> Array:
        """The weighted gradients (·, 3, L) at the model's probe points, for the same currents as `fields`."""
        return self.model.probes @ self._coefficients

    def readings(self, patterns: Patterns) -> tuple[Array, Array]:
        """The predicted readings (R,) for some `patterns`, and the positive sizes (R,) that errors are measured
        against.

        A size is the reading's magnitude, but at least `MODEL_LIMIT` times its summed absolute sensitivity. A reading
        that is near zero by symmetry would otherwise seem to have a huge relative error.
        """
        values = patterns.read(self.resistance)
        sensitivities = np.abs(patterns.jacobian(self._probes)).sum(axis=1)
        sizes = np.maximum(np.abs(values), MODEL_LIMIT * sensitivities)
        return values, np.maximum(sizes, 1e-6 * sizes.max(initial=0))


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fit of an empty tank to a recording, whose values are about `gain` times the `expected` readings (R,).

    `sizes` (R,) are the scales of the expected readings' errors, from `EmptyTank.readings`. `misfit` is ‖values / gain
    − expected‖ / ‖expected‖.
    """

    expected: Array
    sizes: Array
    gain: float
    misfit: float


def calibrate(recording: Recording, empty: EmptyTank) -> Calibration:
    """Fit the gain between a recording and the empty tank, and measure the relative misfit that is left."""
    expected, sizes = empty.readings(recording.pairs)
    gain = fit_gain(recording.values, expected, sizes)
    misfit = np.linalg.norm(recording.values / gain - expected) / np.linalg.norm(expected)
    return Calibration(expected, sizes, gain, float(misfit))


def fit_contact(recording: Recording, model: TankModel) -> float:
    """The real contact impedance β of least relative misfit, searched on a logarithmic grid over `CONTACT_RANGE`.

    The recording needs readings on driven electrodes, since others hardly depend on β.
    """

    def misfit(contact: float) -> float:
        expected = recording.pairs.read(EmptyTank(model, contact).resistance)
        sizes = np.abs(expected) + np.median(np.abs(expected))
        return (np.abs(recording.values / fit_gain(recording.values, expected, sizes) - expected) / sizes).sum()

    return float(min(np.geomspace(*CONTACT_RANGE, 161), key=misfit))


def with_stated_contact(recording: Recording, empty: EmptyTank, tank: Tank, relative: bool) -> EmptyTank:
    """The empty tank with the β that follows from the contact impedance which the `tank` states.

    β also depends on the liquid's admittivity. Its modulus comes from the fitted gain, or from the tank's stated
    background if the readings are `relative`. Where that gives no β, `empty` is returned as it is.
    """
    liquid = tank.background_admittivity or 0.0
    for _ in range(1 if relative else 2):  # The gain depends a little on β.
        if not relative:
            liquid = np.exp(1j * np.angle(liquid)) / abs(calibrate(recording, empty).gain * tank.radius)
        contact = complex((tank.contact or 0) * liquid / tank.radius)
        if contact:
            empty = EmptyTank(empty.model, float(np.clip(contact.real, *CONTACT_RANGE)), contact.imag)
    return empty


def fit_reactance(recording: Recording, empty: EmptyTank) -> float:
    """Fit the imaginary part of the contact impedance β, from the readings that depend on it most.

    Their imaginary parts are nearly linear in it, so one small step gives the slopes.
    """
    step = 1e-3 * empty.contact
    gain = calibrate(recording, empty).gain
    slopes = recording.pairs.read(EmptyTank(empty.model, empty.contact, step).reactances)
    sensitive = np.abs(slopes) > 0.1 * np.abs(slopes).max()
    return (
        step * weighted_median(recording.impedances.imag[sensitive] / slopes[sensitive], slopes[sensitive] ** 2) / gain
    )


def fit_gain(values: Array, expected: Array, sizes: Array) -> float:
    """The weighted median of `values` / `expected`, with the weights (`expected` / `sizes`)².

    So readings that are expected to be near zero count for little. Dead ones, which are zero, are left out.
    """
    usable = (np.abs(values) > 1e-100) & (np.abs(expected) > 1e-6 * sizes)
    if not usable.any():
        raise InputError("all readings are zero, or should be")
    return weighted_median(values[usable] / expected[usable], (expected / sizes)[usable] ** 2)


def common_phase(values: Array) -> float:
    """The typical phase in radians, between −π/2 and π/2, of complex values that may have either sign.

    Doubling the angles removes the signs. Values that are zero or not finite are ignored, and real ones give 0.
    """
    values = values[np.isfinite(values) & (values != 0)]
    if not values.imag.any():
        return 0.0
    weights = np.minimum(np.abs(values) / np.quantile(np.abs(values), 0.75), 1) ** 2
    doubled = np.exp(2j * np.angle(values))
    mean = weights @ doubled
    offset = weighted_median(np.angle(doubled * mean.conj()), weights)
    return float(np.angle(mean * np.exp(1j * offset))) / 2


def weighted_median(values: Array, weights: Array) -> float:
    """The value with half of the weight on each side."""
    return float(np.quantile(values, 0.5, weights=weights + 1e-300, method="inverted_cdf"))


def is_unsigned(values: Array) -> bool:
    """Whether the values are real and none is negative, so that they could be magnitudes."""
    return np.isrealobj(values) and not (values < 0).any()

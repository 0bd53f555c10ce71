"""What an empty tank would read, and the gain between that and a recording."""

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
    """A `model` with β = `contact`, driven by currents. The imaginary part of β only adds `reactances`."""

    model: TankModel
    contact: float
    reactance: float = 0.0

    @cached_property
    def resistance(self) -> Array:
        """The matrix (L, L) that takes currents to voltages."""
        return invert_on_zero_sums(self.model.admittance(self.contact))

    @cached_property
    def reactances(self) -> Array:
        """The imaginary part of that matrix."""
        return invert_on_zero_sums(self.model.admittance(complex(self.contact, self.reactance))).imag

    @cached_property
    def fields(self) -> Array:
        """√γ₀ ∇u (P, 3, L) at the model's samples, for a unit current into each electrode in turn."""
        return self.model.gradients @ self._coefficients

    @property
    def derivatives(self) -> Derivatives:
        """Those of a model that is complete."""
        assert self.model.derivatives
        return self.model.derivatives

    @cached_property
    def part_changes(self) -> list[Array]:
        """The fall (L, L) of the resistance with the logarithm of each uncertain part's conductivity."""
        return [self._coefficients.T @ self.model.energies[each] @ self._coefficients for each in self.model.uncertain]

    @cached_property
    def _coefficients(self) -> Array:
        return self.model.coefficients(self.contact) @ self.resistance

    @cached_property
    def _probes(self) -> Array:
        return self.model.probes @ self._coefficients

    def readings(self, patterns: Patterns) -> tuple[Array, Array]:
        """The values (R,), and the sizes that their errors are measured against.

        A reading that is near zero by symmetry is not small, so a share of its absolute sensitivity stands in for it.
        """
        values = patterns.read(self.resistance)
        spreads = np.abs(patterns.jacobian(self._probes)).sum(axis=1)
        sizes = np.maximum(np.abs(values), MODEL_LIMIT * spreads)
        return values, np.maximum(sizes, 1e-6 * sizes.max(initial=0))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A recording is about `gain` times the `expected` readings of the empty tank, which have these `sizes`."""

    expected: Array
    sizes: Array
    gain: float
    misfit: float


def calibrate(recording: Recording, empty: EmptyTank) -> Calibration:
    """The gain, and the share of the readings that the empty tank leaves unexplained with it."""
    expected, sizes = empty.readings(recording.pairs)
    gain = fit_gain(recording.values, expected, sizes)
    misfit = np.linalg.norm(recording.values / gain - expected) / np.linalg.norm(expected)
    return Calibration(expected, sizes, gain, float(misfit))


def fit_contact(recording: Recording, model: TankModel) -> float:
    """The β of least relative misfit. It takes readings on driven electrodes, since others hardly depend on it."""

    def misfit(contact: float) -> float:
        expected = recording.pairs.read(EmptyTank(model, contact).resistance)
        sizes = np.abs(expected) + np.median(np.abs(expected))
        return (np.abs(recording.values / fit_gain(recording.values, expected, sizes) - expected) / sizes).sum()

    return float(min(np.geomspace(*CONTACT_RANGE, 161), key=misfit))


def with_stated_contact(recording: Recording, empty: EmptyTank, tank: Tank, relative: bool) -> EmptyTank:
    """With the β of the tank's own contact impedance, in the liquid that the readings show if their gain is known."""
    liquid = tank.background_admittivity or 0.0
    for _ in range(1 if relative else 2):  # The gain depends a little on β.
        if not relative:
            liquid = np.exp(1j * np.angle(liquid)) / abs(calibrate(recording, empty).gain * tank.radius)
        if contact := complex((tank.contact or 0) * liquid / tank.radius):
            empty = EmptyTank(empty.model, float(np.clip(contact.real, *CONTACT_RANGE)), contact.imag)
    return empty


def fit_reactance(recording: Recording, empty: EmptyTank) -> float:
    """The imaginary part of β, from the readings that depend on it most. They are nearly linear in it."""
    step, gain = 1e-3 * empty.contact, calibrate(recording, empty).gain
    slopes = recording.pairs.read(EmptyTank(empty.model, empty.contact, step).reactances)
    telling = np.abs(slopes) > 0.1 * np.abs(slopes).max()
    return step * weighted_median(recording.impedances.imag[telling] / slopes[telling], slopes[telling] ** 2) / gain


def fit_gain(values: Array, expected: Array, sizes: Array) -> float:
    """The median ratio, to which readings near zero and dead ones add nothing."""
    usable = (np.abs(values) > 1e-100) & (np.abs(expected) > 1e-6 * sizes)
    if not usable.any():
        raise InputError("all readings are zero, or should be")
    return weighted_median(values[usable] / expected[usable], (expected / sizes)[usable] ** 2)


def common_phase(values: Array) -> float:
    """The typical phase of values that have either sign, within a quarter turn of 0."""
    values = values[np.isfinite(values) & (values != 0)]
    if not values.imag.any():
        return 0.0
    weights = np.minimum(np.abs(values) / np.quantile(np.abs(values), 0.75), 1) ** 2
    doubled = np.exp(2j * np.angle(values))
    mean = weights @ doubled
    return float(np.angle(mean * np.exp(1j * weighted_median(np.angle(doubled * mean.conj()), weights)))) / 2


def weighted_median(values: Array, weights: Array) -> float:
    """The value with half of the weight on each side."""
    return float(np.quantile(values, 0.5, weights=weights + 1e-300, method="inverted_cdf"))


def is_unsigned(values: Array) -> bool:
    """Whether these could be magnitudes."""
    return np.isrealobj(values) and not (values < 0).any()

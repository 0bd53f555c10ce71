"""The reduced model of an empty tank or of its baseline: a few small matrices that serve for any contact impedance.

`TankModel` is the complete electrode model on a reduced basis, for radius 1 and background conductivity 1.
`Derivatives` says how its resistance matrix depends on the geometry and on the contacts. `eit3d.fem.reduction` computes
both. β is the dimensionless contact impedance, contact impedance × conductivity / radius.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from eit3d.geometry.samples import Samples
from eit3d.runtime.arrays import Array

CONTACT_RANGE = (1e-4, 1.0)
"""The least and the largest β, contact impedance × conductivity / radius, that a model covers."""
DEFAULT_CONTACT = 0.01
"""The dimensionless contact impedance β that is assumed where neither the tank nor the data tells it."""
STRIDE = 7
"""The step with which sample points are thinned out, where each stands for a local change of the conductivity. Such a
change is then about a tenth of the vessel wide.
"""
_NEGLIGIBLE = 0.005
"""The share of the fields' energy below which no current is taken to flow along an axis."""


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Minus the derivatives of the resistance matrix (L, L) of a tank of radius 1, at a typical contact impedance.

    The first five attributes are those derivatives. The last four describe the motions of the electrodes.

    Attributes
    ----------
    places : (L, 2, L, L)
        By each electrode's slide along each of its two `directions`.
    shapes : (N, L, L)
        By the amplitude of each of N modes of deformation of the vessel.
    contacts : (L, L, L)
        By the logarithm of each contact's conductance, without what the contact adds in series. What remains is due to
        the current that passes along the electrode.
    slopes : (3, L, L)
        By the components of a uniform gradient of log γ, where γ is the conductivity.
    tissues : (T, L, L)
        By T independent amplitudes of a smooth random field of log γ with the variance 1, in the parts of a baseline
        where the image may not change. T is 0 if there are none.
    tissue_parts : (T,)
        The part that each of those amplitudes belongs to.
    centers : (L, 3)
        The electrodes' centres.
    directions : (L, 2, 3)
        The two directions in which each electrode slides along the wall.
    turns : (L, 2, 3)
        The rotation vectors by which an electrode turns with the wall, for a unit slide in each direction.
    displacements : (N, L, 3)
        The electrodes' displacements in each mode of the vessel.
    """

    places: Array
    shapes: Array
    contacts: Array
    slopes: Array
    tissues: Array
    tissue_parts: Array
    centers: Array
    directions: Array
    turns: Array
    displacements: Array

    def moves(self, places: Array | None, shapes: Array | None) -> Array:
        """The electrodes' displacements (L, 3) to first order, for slides `places` (2 L,) and amplitudes `shapes` (N,).

        None stands for zeros.
        """
        return _combined(places, self.directions) + (
            0 if shapes is None else np.tensordot(shapes, self.displacements, 1)
        )

    def fall(self, resistance: Array, places: Array | None, shapes: Array | None) -> Array:
        """The decrease (L, L) of a `resistance` matrix for slides `places` (2 L,) and amplitudes `shapes` (N,).

        These need not be small, and None stands for zeros. Most of what the first order misses comes from close
        electrodes. Between those, the resistance is a function of their distance d: 1/d in a deep tank, and log d in a
        flat one. Both laws are fitted to `resistance`, and their nonlinear remainder is added to the first order.
        """
        slides, turns = _combined(places, self.directions), _combined(places, self.turns)
        moves = self.moves(places, shapes)
        moved_centers = self.centers + moves + np.cross(turns, slides) / 2
        count = len(moves)
        first, second = np.triu_indices(count, 1)
        before, step, after = (vectors[first] - vectors[second] for vectors in (self.centers, moves, moved_centers))
        distances = np.linalg.norm(before, axis=1)
        ratios = np.maximum(np.linalg.norm(after, axis=1) / distances, 0.1)
        linear = (before * step).sum(axis=1) / distances**2  # The first order of `ratios` − 1.
        ends = np.eye(count)[first] + np.eye(count)[second]  # Each electrode adds a constant of its own.
        laws = np.column_stack([1 / distances, np.log(distances), ends])
        deep, flat = np.linalg.lstsq(laws.T @ laws, laws.T @ resistance[first, second])[0][:2]
        remainder = np.zeros((count, count))
        remainder[first, second] = deep / distances * (1 / ratios - 1 + linear) + flat * (np.log(ratios) - linear)
        fall = -remainder - remainder.T
        for amounts, falls in ((places, self.places), (shapes, self.shapes)):
            fall += 0 if amounts is None else np.tensordot(amounts, falls.reshape(-1, count, count), 1)
        return fall


def _combined(places: Array | None, vectors: Array) -> Array:
    """The sum (L, 3) of each electrode's two `vectors` (L, 2, 3), weighted by its slides `places` (2 L,), or zeros."""
    return 0 * vectors[:, 0] if places is None else np.einsum("lk,lka->la", places.reshape(-1, 2), vectors)


@dataclass(frozen=True, eq=False)
class TankModel:
    """The complete electrode model of a tank of radius 1 and background 1, on a reduced basis.

    The potential for one volt on one of the L electrodes is u = χ − Σ c_i w_i. χ is 1 on that electrode and 0 on the
    others. The modes w_i diagonalise both the total energy and the electrodes' mass matrix, so the c_i for any contact
    impedance cost one division each. The basis is the L functions χ, followed by the modes.

    Attributes
    ----------
    energies : (parts, L + modes, L + modes)
        The energy (stiffness) matrix of the basis in each part of the baseline. A uniform tank has one part.
    mass : (modes,)
        The diagonal of the modes' mass matrix on the electrodes.
    gradients : (P, 3, L + modes)
        The basis's gradients at the `samples`, times the square root of the baseline's conductivity.
    parts : (P,)
        The part of the baseline that each sample lies in.
    probes : (·, 3, L + modes)
        Such gradients at a few points all over the vessel, times the square root of their volumes too.
    samples
        The P points at which the conductivity may change.
    derivatives
        The derivatives of the resistance matrix by the geometry and the contacts.
    uncertain
        The indices of the parts whose conductivity is unknown.
    """

    energies: Array
    mass: Array
    gradients: Array
    parts: Array
    probes: Array
    samples: Samples
    derivatives: Derivatives | None = None
    uncertain: tuple[int, ...] = ()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "TankModel":
        """Rebuild a model from the arrays of `to_arrays`. No part of it is `uncertain`."""
        samples, derivatives = (
            kind(**{field.name: arrays[field.name] for field in fields(kind)}) for kind in (Samples, Derivatives)
        )
        return cls(*(arrays[field.name] for field in fields(cls)[:5]), samples, derivatives)  # type: ignore[call-arg, arg-type]

    def to_arrays(self) -> dict[str, Array]:
        """The arrays of the model, of its samples and of its derivatives by name, as the cache stores them."""
        records = (self, fields(self)[:5]), (self.samples, fields(Samples)), (self.derivatives, fields(Derivatives))
        return {field.name: getattr(record, field.name) for record, stored in records for field in stored}

    @property
    def count(self) -> int:
        """The number of electrodes, L."""
        return self.energies.shape[1] - len(self.mass)

    @property
    def is_uniform(self) -> bool:
        """Whether the model has a single part, as a tank without a baseline does."""
        return len(self.energies) == 1

    def admittance(self, contact: complex) -> Array:
        """The matrix (L, L) that takes voltages to currents, for β = `contact`."""
        return self.energies[:, : self.count].sum(axis=0) @ self.coefficients(contact)

    def coefficients(self, contact: complex) -> Array:
        """The potential's coefficients (L + modes, L) in the basis, for β = `contact` and one volt on each
        electrode.
        """
        coupling = self.energies[:, self.count :, : self.count].sum(axis=0)
        stiffness = np.diagonal(self.energies, axis1=1, axis2=2).sum(axis=0)[self.count :]
        return np.vstack([np.eye(self.count), -coupling / (stiffness + self.mass / contact)[:, None]])

    def is_constant_along(self, axis: int | None) -> bool:
        """Whether hardly any current flows along an axis, as when the electrodes span the whole depth."""
        energies = self.samples.volumes @ ((self.gradients @ self.coefficients(DEFAULT_CONTACT)) ** 2).sum(axis=2)
        return axis is not None and bool(energies[axis] < _NEGLIGIBLE * energies.sum())

    def with_factors(self, factors: Array) -> Self:
        """The model of a baseline in which each part's conductivity is multiplied by its entry of `factors` (parts,).

        The modes are diagonalised anew. The `derivatives` stay as they are.
        """
        count = self.count
        energies = self.energies * factors[:, None, None]
        modes, mass = diagonalising(energies.sum(axis=0)[count:, count:], np.diag(self.mass))
        basis = np.block([[np.eye(count), np.zeros((count, len(mass)))], [np.zeros((len(modes), count)), modes]])
        gradients = self.gradients @ basis * np.sqrt(factors[self.parts, None, None])
        return replace(
            self, energies=basis.T @ energies @ basis, mass=mass, gradients=gradients, probes=self.probes @ basis
        )


def diagonalising(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """A basis, as columns, in which both symmetric matrices are diagonal, and the diagonal of `mass` in it.

    The basis is orthonormal for `stiffness` + `mass` / `DEFAULT_CONTACT`. Directions lost in round-off are dropped.
    """
    values, vectors = np.linalg.eigh(stiffness + mass / DEFAULT_CONTACT)
    keep = values > 1e-9 * values[-1]
    basis = vectors[:, keep] / np.sqrt(values[keep])
    values, vectors = np.linalg.eigh(basis.T @ mass @ basis)
    return basis @ vectors, values

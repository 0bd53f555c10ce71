"""How a tank's resistance matrix depends on its geometry and its contacts.

An empty tank or its baseline, for any contact impedance, in a few small matrices.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from eit3d.geometry.samples import Samples
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The fall (..., L, L) of the resistance matrix with each unknown of a tank of radius 1, at a typical contact.

    `places` (L, 2) are for the electrodes at the `centers` (L, 3). Those slide along their `directions` (L, 2, 3), and
    turn with the wall by the rotation vectors `turns` (L, 2, 3). `shapes` (N,) are for modes of the vessel, which give
    the electrodes these `displacements` (N, L, 3). `contacts` (L,) are for the logarithms of the contact conductances,
    without what they add in series: that is the current which passes along each electrode. The `slopes` (3,) are
    for the gradient of log γ.
    """

    places: Array
    shapes: Array
    contacts: Array
    slopes: Array
    centers: Array
    directions: Array
    turns: Array
    displacements: Array

    def moves(self, places: Array | None, shapes: Array | None) -> Array:
        """The electrodes' displacements (L, 3) for some amounts (2 L,) and (N,) of those, to first order."""
        return _sum(places, self.directions) + (0 if shapes is None else np.tensordot(shapes, self.displacements, 1))

    def fall(self, resistance: Array, places: Array | None, shapes: Array | None) -> Array:
        """That (L, L) of a `resistance` for such amounts, which need not be small.

        Most of what the first order misses comes from close electrodes. Between those, the resistance is a function of
        their distance d: 1/d in a deep tank, and log d in a flat one.
        """
        slides, turns, moves = _sum(places, self.directions), _sum(places, self.turns), self.moves(places, shapes)
        first, second = np.triu_indices(count := len(moves), 1)
        before, step, after = (
            each[first] - each[second]
            for each in (self.centers, moves, self.centers + moves + np.cross(turns, slides) / 2)
        )
        distances = np.linalg.norm(before, axis=1)
        ratios = np.maximum(np.linalg.norm(after, axis=1) / distances, 0.1)
        linear, ends = (before * step).sum(axis=1) / distances**2, np.eye(count)[first] + np.eye(count)[second]
        laws = np.column_stack([1 / distances, np.log(distances), ends])
        deep, flat = np.linalg.lstsq(laws.T @ laws, laws.T @ resistance[first, second])[0][:2]
        rest = np.zeros((count, count))
        rest[first, second] = deep / distances * (1 / ratios - 1 + linear) + flat * (np.log(ratios) - linear)
        fall = -rest - rest.T
        for amounts, falls in ((places, self.places), (shapes, self.shapes)):
            fall += 0 if amounts is None else np.tensordot(amounts, falls.reshape(-1, count, count), 1)
        return fall


def _sum(places: Array | None, vectors: Array) -> Array:
    """Each electrode's two `vectors` (L, 2, 3), weighted by its `places`."""
    return 0 * vectors[:, 0] if places is None else np.einsum("lk,lka->la", places.reshape(-1, 2), vectors)


CONTACT_RANGE = (1e-4, 1.0)
"""The values of β, contact impedance × conductivity / radius, that a model covers."""
_NEGLIGIBLE = 0.005
"""A share of the fields' energy."""
STRIDE = 7
"""One in so many samples stands for a local change, which is then about a tenth of the vessel wide."""
DEFAULT_CONTACT = 0.01
"""β where neither the tank nor the data tells it."""


@dataclass(frozen=True, eq=False)
class TankModel:
    """The complete electrode model of a tank of radius 1 and background 1, on a reduced basis.

    The field of unit voltages is u = χ − Σ c_i w_i. χ is 1 on its own electrode and 0 on the others. The `energies`
    (parts, L + modes, L + modes) are those of χ and w in each part of the baseline. The modes w_i diagonalise both
    their sum and the electrodes' `mass`.

    `gradients` (P, 3, L + modes) are those of χ and w at the `samples`, times the root of the baseline. These lie where
    the change may, in the `parts` (P,). `probes` are the same at a few points all over the vessel, times the root of
    their volumes. The conductivity of each of the `uncertain` parts is unknown.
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
        """The inverse of `to_arrays`."""
        samples, derivatives = (
            kind(**{each.name: arrays[each.name] for each in fields(kind)}) for kind in (Samples, Derivatives)
        )
        return cls(*(arrays[each.name] for each in fields(cls)[:5]), samples, derivatives)  # type: ignore[call-arg, arg-type]

    def to_arrays(self) -> dict[str, Array]:
        """For the cache."""
        records = (self, fields(self)[:5]), (self.samples, fields(Samples)), (self.derivatives, fields(Derivatives))
        return {each.name: getattr(record, each.name) for record, names in records for each in names}

    @property
    def count(self) -> int:
        """L."""
        return self.energies.shape[1] - len(self.mass)

    @property
    def is_uniform(self) -> bool:
        """Whether it has no baseline."""
        return len(self.energies) == 1

    def admittance(self, contact: complex) -> Array:
        """The matrix (L, L) that takes voltages to currents, for β = `contact`."""
        return self.energies[:, : self.count].sum(axis=0) @ self.coefficients(contact)

    def coefficients(self, contact: complex) -> Array:
        """Those (L + modes, L) of χ and w, for one volt on each electrode in turn."""
        coupling = self.energies[:, self.count :, : self.count].sum(axis=0)
        stiffness = np.diagonal(self.energies, axis1=1, axis2=2).sum(axis=0)[self.count :]
        return np.vstack([np.eye(self.count), -coupling / (stiffness + self.mass / contact)[:, None]])

    def is_constant_along(self, axis: int | None) -> bool:
        """Whether hardly any current flows along an axis, as when the electrodes span the whole depth."""
        energies = self.samples.volumes @ ((self.gradients @ self.coefficients(DEFAULT_CONTACT)) ** 2).sum(axis=2)
        return axis is not None and bool(energies[axis] < _NEGLIGIBLE * energies.sum())

    def with_factors(self, factors: Array) -> Self:
        """The model of a baseline whose parts are so many times as conductive."""
        energies, count = self.energies * factors[:, None, None], self.count
        modes, mass = diagonalising(energies.sum(axis=0)[count:, count:], np.diag(self.mass))
        basis = np.block([[np.eye(count), np.zeros((count, len(mass)))], [np.zeros((len(modes), count)), modes]])
        gradients = self.gradients @ basis * np.sqrt(factors[self.parts, None, None])
        return replace(
            self, energies=basis.T @ energies @ basis, mass=mass, gradients=gradients, probes=self.probes @ basis
        )


def diagonalising(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """The columns that make both matrices diagonal, without those lost in round-off, and the diagonal of the second."""
    values, vectors = np.linalg.eigh(stiffness + mass / DEFAULT_CONTACT)
    keep = values > 1e-9 * values[-1]
    basis = vectors[:, keep] / np.sqrt(values[keep])
    values, vectors = np.linalg.eigh(basis.T @ mass @ basis)
    return basis @ vectors, values

"""An empty tank, for any contact impedance, in a few small matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from eit3d.geometry.samples import Samples
from eit3d.runtime.arrays import Array

CONTACT_RANGE = (1e-4, 1.0)
"""The values of β, contact impedance × conductivity / radius, that a model covers."""
_NEGLIGIBLE = 0.005
"""A share of the fields' energy."""
DEFAULT_CONTACT = 0.01
"""β where neither the tank nor the data tells it."""


@dataclass(frozen=True, eq=False)
class TankModel:
    """The complete electrode model of a tank of radius 1 and conductivity 1, on a reduced basis.

    The field of unit voltages is u = χ − Σ c_i w_i. χ is 1 on its own electrode and 0 on the others, with
    energies `direct` (L, L). The modes w_i diagonalise both the `stiffness` and the electrodes' `mass`,
    and meet χ with the energies `coupling` (modes, L).

    `gradients` (P, 3, L + modes) are those of χ and w at the `samples`, which fill the vessel.
    """

    direct: Array
    coupling: Array
    stiffness: Array
    mass: Array
    gradients: Array
    samples: Samples

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "TankModel":
        """The inverse of `to_arrays`."""
        *own, points, steps, volumes = arrays.values()
        return cls(*own, Samples(points, steps, volumes))  # type: ignore[call-arg, arg-type]

    def to_arrays(self) -> dict[str, Array]:
        """For the cache."""
        records = (self, fields(self)[:-1]), (self.samples, fields(Samples))
        return {each.name: getattr(record, each.name) for record, names in records for each in names}

    def admittance(self, contact: complex) -> Array:
        """The matrix (L, L) that takes voltages to currents, for β = `contact`."""
        return self.direct - self.coupling.T @ self._amplitudes(contact)

    def fields(self, contact: float) -> Array:
        """∇u (P, 3, L) at the samples, for one volt on each electrode in turn."""
        return self.gradients @ np.vstack([np.eye(len(self.direct)), -self._amplitudes(contact)])

    def is_constant_along(self, axis: int | None) -> bool:
        """Whether hardly any current flows along an axis, as when the electrodes span the whole depth."""
        energies = self.samples.volumes @ (self.fields(DEFAULT_CONTACT) ** 2).sum(axis=2)
        return axis is not None and bool(energies[axis] < _NEGLIGIBLE * energies.sum())

    def _amplitudes(self, contact: complex) -> Array:
        return self.coupling / (self.stiffness + self.mass / contact)[:, None]

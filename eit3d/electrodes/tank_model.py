"""An empty tank, for any contact impedance, in a few small matrices."""

from dataclasses import dataclass

import numpy as np

from eit3d.runtime.arrays import Array

CONTACT_RANGE = (1e-4, 1.0)
"""The values of β, contact impedance × conductivity / radius, that a model covers."""
SAMPLED_LEVEL = 0.95
"""The share of the way to the wall up to which a model samples its fields, which are singular on it."""


@dataclass(frozen=True, eq=False)
class TankModel:
    """The complete electrode model of a tank of radius 1 and conductivity 1, on a reduced basis.

    The field of unit voltages is u = χ − Σ c_i w_i. χ is 1 on its own electrode and 0 on the others, with
    energies `direct` (L, L). The modes w_i diagonalise both the `stiffness` and the electrodes' `mass`,
    and meet χ with the energies `coupling` (modes, L).

    `points` (P, 3) sample the interior, and `gradients` (P, 3, L + modes) are those of χ and w there.
    """

    direct: Array
    coupling: Array
    stiffness: Array
    mass: Array
    points: Array
    gradients: Array

    def admittance(self, contact: float) -> Array:
        """The matrix (L, L) that takes voltages to currents, for β = `contact`."""
        return self.direct - self.coupling.T @ self._amplitudes(contact)

    def fields(self, contact: float) -> Array:
        """∇u (P, 3, L) at `points`, for one volt on each electrode in turn."""
        return self.gradients @ np.vstack([np.eye(len(self.direct)), -self._amplitudes(contact)])

    def _amplitudes(self, contact: float) -> Array:
        return self.coupling / (self.stiffness + self.mass / contact)[:, None]

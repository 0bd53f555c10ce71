"""Smooth changes of a vessel's shape, as polynomial fields of displacement."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import scipy

from eit3d.runtime.arrays import Array

_DEGREE = 5
"""Of the fields. It gives a cross-section up to six lobes."""
_EXPONENTS = np.array(sorted((each for each in product(range(_DEGREE + 1), repeat=3) if sum(each) <= _DEGREE), key=sum))
_SLOPES = _EXPONENTS[_EXPONENTS.sum(axis=1) < _DEGREE]
_NEW = 0.03
"""The share of a monomial's displacement of the wall that lower degrees must leave, for it to make a mode."""


@dataclass(frozen=True, eq=False)
class Deformations:
    """N modes, with the `coefficients` (N, monomials, 3) of their displacements.

    They are orthogonal on the wall, and their rms displacement there is 1 over the square of their degree.
    """

    coefficients: Array

    @classmethod
    def of(cls, wall: Array, moving: Array) -> Self:
        """For points that cover a `wall` evenly, and along those axes that are `moving` (3,).

        Conformal fields are left out. No reading tells them from a uniform change of γ, a gradient, or nothing.
        """
        points, weights, axes = wall * moving, len(wall) ** -0.5, np.eye(3)[moving]
        values, degrees = _monomials(points, _EXPONENTS) * weights, _EXPONENTS.sum(axis=1)
        conformal = [points, *(each + 0 * points for each in axes), *(np.cross(each, points) for each in np.eye(3))]
        conformal += [2 * (points @ each)[:, None] * points - np.outer((points**2).sum(axis=1), each) for each in axes]
        known = scipy.linalg.orth(np.array([(each * moving * weights).ravel() for each in conformal]).T, 1e-6)
        coefficients = []
        for degree in range(1, _DEGREE + 1):
            fields = np.kron(values[:, (degrees == degree) & values.any(axis=0)], axes.T)
            fields /= np.linalg.norm(fields, axis=0)
            modes, shares, _ = np.linalg.svd(fields - known @ (known.T @ fields), full_matrices=False)
            known = np.hstack([known, modes := modes[:, shares > _NEW]])
            inverse = np.linalg.pinv(values * (degrees <= max(degree, 2)), 1e-4)
            coefficients.append(inverse @ modes.T.reshape(-1, len(wall), 3) / degree**2)
        return cls(np.concatenate(coefficients))

    def displacements(self, points: Array) -> Array:
        """Those (N, P, 3) of some `points`."""
        return _monomials(points, _EXPONENTS) @ self.coefficients

    @staticmethod
    def basis(points: Array) -> Array:
        """The values (P, B) of the monomials that the `gradients` are sums of."""
        return _monomials(points, _SLOPES)

    @property
    def gradients(self) -> Array:
        """The coefficients (N, B, 3, 3) of each mode's Jacobian matrix."""
        lowered = (_EXPONENTS[:, None] - np.eye(3, dtype=int) == _SLOPES[:, None, None]).all(axis=-1)
        return np.einsum("bmj,nmi->nbij", lowered * _EXPONENTS, self.coefficients)


def _monomials(points: Array, exponents: Array) -> Array:
    x, y, z = (np.vander(each, _DEGREE + 1, True)[:, own] for each, own in zip(points.T, exponents.T, strict=True))
    return x * y * z

"""Smooth changes of a vessel's shape, as polynomial fields of displacement."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import scipy

from eit3d.runtime.arrays import Array

_DEGREE = 5
"""The highest polynomial degree of the displacement fields. It gives a cross-section up to six lobes."""
_EXPONENTS = np.array(
    sorted((powers for powers in product(range(_DEGREE + 1), repeat=3) if sum(powers) <= _DEGREE), key=sum)
)
"""The exponents (monomials, 3) of x, y and z in all monomials up to that degree, in order of degree."""
_GRADIENT_EXPONENTS = _EXPONENTS[_EXPONENTS.sum(axis=1) < _DEGREE]
"""The exponents (B, 3) of the monomials that occur in the fields' derivatives."""
_LEAST_REMAINDER = 0.03
"""The singular value that normalised fields must keep, once earlier modes are projected out, to make a new mode."""


@dataclass(frozen=True, eq=False)
class Deformations:
    """N modes of deformation, whose displacements are polynomials with the `coefficients` (N, monomials, 3).

    The modes are orthogonal on the wall, and their rms displacement there is 1 over the square of their degree.
    """

    coefficients: Array

    @classmethod
    def of(cls, wall: Array, moving: Array) -> Self:
        """Build the modes for points (P, 3) that cover a `wall` evenly. `moving` (3,) masks the axes that take part.

        Conformal fields are left out. No reading tells them from a uniform change of γ, a gradient, or nothing.
        """
        points = wall * moving
        weights = len(wall) ** -0.5
        axes = np.eye(3)[moving]
        values = _monomials(points, _EXPONENTS) * weights
        degrees = _EXPONENTS.sum(axis=1)
        # The dilation, the translations and the rotations, and then the special conformal fields.
        conformal = [points, *(axis + 0 * points for axis in axes), *(np.cross(axis, points) for axis in np.eye(3))]
        conformal += [2 * (points @ axis)[:, None] * points - np.outer((points**2).sum(axis=1), axis) for axis in axes]
        spanned = scipy.linalg.orth(np.array([(field * moving * weights).ravel() for field in conformal]).T, 1e-6)
        coefficients = []
        for degree in range(1, _DEGREE + 1):
            fields = np.kron(values[:, (degrees == degree) & values.any(axis=0)], axes.T)
            fields /= np.linalg.norm(fields, axis=0)
            modes, singular_values, _ = np.linalg.svd(fields - spanned @ (spanned.T @ fields), full_matrices=False)
            modes = modes[:, singular_values > _LEAST_REMAINDER]
            spanned = np.hstack([spanned, modes])
            inverse = np.linalg.pinv(values * (degrees <= max(degree, 2)), 1e-4)
            coefficients.append(inverse @ modes.T.reshape(-1, len(wall), 3) / degree**2)
        return cls(np.concatenate(coefficients))

    def displacements(self, points: Array) -> Array:
        """The displacements (N, P, 3) of `points` (P, 3) in each of the N modes."""
        return _monomials(points, _EXPONENTS) @ self.coefficients

    @staticmethod
    def basis(points: Array) -> Array:
        """The values (P, B) at `points` (P, 3) of the B monomials in which the `gradients` are expanded."""
        return _monomials(points, _GRADIENT_EXPONENTS)

    @property
    def gradients(self) -> Array:
        """The coefficients (N, B, 3, 3) in the `basis` of the Jacobian ∂uᵢ/∂xⱼ of each mode's displacement u."""
        lowered = (_EXPONENTS[:, None] - np.eye(3, dtype=int) == _GRADIENT_EXPONENTS[:, None, None]).all(axis=-1)
        return np.einsum("bmj,nmi->nbij", lowered * _EXPONENTS, self.coefficients)


def _monomials(points: Array, exponents: Array) -> Array:
    """The values (P, M) at `points` (P, 3) of the monomials with these `exponents` (M, 3)."""
    x, y, z = (
        np.vander(coordinate, _DEGREE + 1, True)[:, powers]
        for coordinate, powers in zip(points.T, exponents.T, strict=True)
    )
    return x * y * z

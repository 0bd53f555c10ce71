"""Rotations of functions on the sphere, acting on their coefficients (N+1)² × C."""

from functools import cache

import numpy as np

from eit3d.boundary import harmonics
from eit3d.runtime.arrays import Array


def turn_about_z(coefficients: Array, angle: float) -> Array:
    """Turn functions counterclockwise about the z axis, which mixes only the orders ±m."""
    m = harmonics.orders(harmonics.degree_of(coefficients))
    turned = coefficients[np.arange(len(m)) - 2 * m]
    turned *= -np.sin(m * angle)[:, None]
    turned += np.cos(m * angle)[:, None] * coefficients
    return turned


def turn_about_y(coefficients: Array, angle: float) -> Array:
    """Turn functions about the y axis, from z toward x."""
    return _swap_y_and_z(turn_about_z(_swap_y_and_z(coefficients), -angle))


def _swap_y_and_z(coefficients: Array) -> Array:
    matrices = _swap_matrices(harmonics.degree_of(coefficients))
    return np.vstack([matrix @ coefficients[harmonics.block(n)] for n, matrix in enumerate(matrices)])


@cache
def _swap_matrices(degree: int) -> list[Array]:
    """The reflection y ↔ z, which acts on each degree by itself."""
    points, weights = harmonics.sphere_quadrature(degree)
    plain = harmonics.solid_harmonics(points, degree) * weights
    swapped = harmonics.solid_harmonics(points[:, [0, 2, 1]], degree)
    return [plain[rows] @ swapped[rows].T for rows in map(harmonics.block, range(degree + 1))]

"""Real spherical harmonics Y_nm: their indices, values, derivatives, quadrature and rotations.

They are orthonormal on the unit sphere, without the Condon–Shortley phase. The harmonic of degree n and order m has the
index n² + n + m, and varies as cos(mφ) for m > 0 and as sin(|m|φ) for m < 0. N stands for the highest degree, and
R_nm = rⁿ Y_nm for the solid harmonics. Arrays of harmonics or of coefficients have the harmonic's index first unless
stated otherwise, so rotations act on the coefficients ((N+1)², C) of C functions.
"""

from functools import cache, lru_cache
from math import isqrt

import numpy as np

from eit3d.runtime.arrays import Array

_SWAP_YZ = np.eye(3)[[0, 2, 1]]
"""The frame that exchanges y and z, which makes a turn about y one about z."""
_DEGREE_STEP = 12
"""The spacing of the degrees at which the matrices of a change of frame are computed. Others are cut from those."""


def count(degree: int) -> int:
    """The number of harmonics up to `degree`."""
    return (degree + 1) ** 2


def degree_of(coefficients: Array) -> int:
    """The highest degree in an array of coefficients."""
    return isqrt(len(coefficients)) - 1


def block(n: int) -> slice:
    """The indices of degree `n`."""
    return slice(n**2, (n + 1) ** 2)


@cache
def degrees(degree: int) -> Array:
    """The degree n ((N+1)²,) of each harmonic up to `degree` N."""
    n = np.arange(degree + 1)
    return np.repeat(n, 2 * n + 1)


@cache
def orders(degree: int) -> Array:
    """The order m ((N+1)²,) of each harmonic up to `degree` N."""
    n = degrees(degree)
    return np.arange(count(degree)) - n**2 - n


def sum_by_degree(values: Array, axis: int = 0) -> Array:
    """Sum `values` over the orders of each degree, so that `axis` shrinks from (N+1)² entries to N+1."""
    return np.add.reduceat(values, np.arange(isqrt(values.shape[axis])) ** 2, axis=axis)


def sobolev_weights(degree: int, s: float) -> Array:
    """The factor (1 + n²)^{s/2} ((N+1)²,) that turns each coefficient into a coordinate of the Sobolev space H^s."""
    return (1.0 + degrees(degree) ** 2) ** (s / 2)


def solid_harmonics(points: Array, degree: int) -> Array:
    """The polynomials R_nm = rⁿ Y_nm at real or complex `points` (P, 3), as ((N+1)², P).

    SciPy's harmonics take angles, which a complex point does not have. So this runs the Legendre
    recurrence on the Cartesian coordinates, for all orders and points at once.
    """
    x, y, z = np.array(points.T, dtype=np.result_type(points, float), order="C")
    squared_radius = x * x + y * y + z * z
    values = np.empty((count(degree), len(z)), dtype=z.dtype)
    values[0] = 1 / np.sqrt(4 * np.pi)
    for n in range(1, degree + 1):
        row, last = values[block(n)], values[block(n - 1)]
        m = np.arange(1 - n, n)[:, None]
        np.multiply(last, z, out=row[1:-1])
        if n > 1:
            weight = np.sqrt(((n - 1) ** 2 - m[1:-1] ** 2) / (4 * (n - 1) ** 2 - 1))
            row[2:-2] -= weight * squared_radius * values[block(n - 2)]
        row[1:-1] *= np.sqrt((4 * n**2 - 1) / (n**2 - m**2))
        # The orders ±n are the real and imaginary parts of (x + iy)ⁿ.
        cosine = last[-1]
        sine = last[0] if n > 1 else 0.0
        scale = np.sqrt((2 * n + 1) / (2 * n) if n > 1 else 3.0)
        row[-1], row[0] = scale * (x * cosine - y * sine), scale * (x * sine + y * cosine)
    return values


def harmonic_derivatives(points: Array, directions: Array, degree: int) -> Array:
    """The derivatives ((N+1)², P) of the R_nm at real `points` (P, 3), by a complex step.

    They are taken along `directions`, either one (3,) for all points or one (P, 3) for each.
    """
    step = 1e-30
    return solid_harmonics(points + 1j * step * directions, degree).imag / step


@cache
def derivative_matrices(degree: int) -> Array:
    """The coefficients (3, (N+1)², N²) of the derivatives of each R_nm along the axes, which are of degree n − 1."""
    points, weights = sphere_quadrature(degree - 1)
    lower = solid_harmonics(points, degree - 1) * weights
    matrices = np.zeros((3, count(degree), count(degree - 1)))
    for matrix, direction in zip(matrices, np.eye(3), strict=True):
        slopes = harmonic_derivatives(points, direction, degree)
        for n in range(1, degree + 1):
            matrix[block(n), block(n - 1)] = slopes[block(n)] @ lower[block(n - 1)].T
    return matrices


@cache
def sphere_quadrature(degree: int) -> tuple[Array, Array]:
    """The paper's P = 2(N+1)² points (P, 3) and weights (P,) on the sphere, for `degree` N.

    They integrate products of two harmonics up to that degree exactly. Point l (N+1) + k has the k-th Gauss–Legendre
    node as cos θ, and φ = l π / (N+1).
    """
    z, weights = np.polynomial.legendre.leggauss(degree + 1)
    angle = np.pi / (degree + 1) * np.arange(2 * degree + 2)[:, None]
    ring = np.sqrt(1 - z**2)
    points = np.stack(np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), z), axis=-1)
    return points.reshape(-1, 3), np.tile(weights * np.pi / (degree + 1), 2 * degree + 2)


def point_transforms(degree: int) -> tuple[Array, Array]:
    """The matrix (P, (N+1)²) that takes coefficients to values at the quadrature points, and its left inverse."""
    points, weights = sphere_quadrature(degree)
    values = solid_harmonics(points, degree)
    return values.T, values * weights


def harmonic_gradients(points: Array, degree: int) -> Array:
    """The gradients (P, 3, (N+1)²) of the solid harmonics R_nm at `points` (P, 3)."""
    return np.stack([harmonic_derivatives(points, direction, degree).T for direction in np.eye(3)], axis=1)


def turn_about_z(coefficients: Array, angle: float) -> Array:
    """Turn functions counterclockwise about the z axis by an `angle` in radians, which mixes only the orders ±m."""
    m = orders(degree_of(coefficients))
    turned = coefficients[np.arange(len(m)) - 2 * m]
    turned *= -np.sin(m * angle)[:, None]
    turned += np.cos(m * angle)[:, None] * coefficients
    return turned


def turn_about_y(coefficients: Array, angle: float) -> Array:
    """Turn functions about the y axis by an `angle` in radians, from z toward x."""
    return in_frame(turn_about_z(in_frame(coefficients, _SWAP_YZ), -angle), _SWAP_YZ)


def in_frame(coefficients: Array, frame: Array) -> Array:
    """Express functions, given by their `coefficients`, in coordinates along the rows of an orthogonal `frame`."""
    changed = np.empty(coefficients.shape, coefficients.dtype)
    for n, matrix in enumerate(_frame_matrices(frame.tobytes(), degree_of(coefficients))):
        np.matmul(matrix, coefficients[block(n)], out=changed[block(n)])
    return changed


@lru_cache(maxsize=64)
def _frame_matrices(frame: bytes, degree: int) -> list[Array]:
    """The matrix (2n+1, 2n+1) of a change of frame for each n up to `degree`.

    The `frame` (3, 3) comes as bytes, to be a key of the cache. It acts on each degree by itself, so the list for one
    degree serves all lower ones.
    """
    if degree % _DEGREE_STEP != 1:
        return _frame_matrices(frame, degree + 1)[:-1]
    points, weights = sphere_quadrature(degree)
    plain = solid_harmonics(points, degree) * weights
    moved = solid_harmonics(points @ np.frombuffer(frame).reshape(3, 3), degree)
    return [plain[rows] @ moved[rows].T for rows in map(block, range(degree + 1))]

"""Exponentials e^{ix·ζ} and the Faddeev single layer S_ζ in spherical harmonics, in closed form.

Write Im ζ = κk with |k| = 1. Then S_ζ = S_0 + H, where S_0 = diag(1/(2n+1)) and H has the kernel

    G_ζ − G_0 = −(1/4π) ∫₀^κ J_0(sρ) e^{−sz} ds,

in cylinder coordinates about k. It is real, smooth, and so of low numerical rank.
"""

import math
from functools import lru_cache

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.harmonics import turn_about_y, turn_about_z
from eit3d.runtime.arrays import Array


def log_factorials(last: int) -> Array:
    """log n! for n from 0 to `last`."""
    return np.array([math.lgamma(n + 1) for n in range(last + 1)])


def laplace_single_layer(degree: int) -> Array:
    """The diagonal of S_0."""
    return 1 / (2 * harmonics.degrees(degree) + 1)


def exponential_coefficients(zeta: Array, degree: int) -> Array:
    """The coefficients ((N+1)², P) of e^{ix·ζ} for ζ (P, 3) with ζ·ζ = 0: 4π R_nm(iζ) / (2n+1)!!."""
    coefficients = harmonics.solid_harmonics(1j * zeta, degree)
    coefficients *= 4 * np.pi / np.cumprod(2.0 * np.arange(degree + 1) + 1)[harmonics.degrees(degree), None]
    return coefficients


def faddeev_factors(imaginary_zeta: Array, degree: int, tolerance: float = 1e-13) -> tuple[Array, Array]:
    """Thin matrices U and V with S_ζ − S_0 = U Vᵀ, to the absolute `tolerance`."""
    kappa, degrees = float(np.linalg.norm(imaginary_zeta)), harmonics.degrees(degree)
    radial, orders, signs = radial_factor(kappa, degree, tolerance)
    right = turned_harmonics(direction_of(imaginary_zeta), degree)[:, orders] * radial[degrees]
    return np.outer(1 - 2 * (degrees % 2), signs) * right, right


def direction_of(vector: Array) -> tuple[float, float]:
    """Its polar angle and azimuth, rounded so that parallel vectors share what depends on those."""
    x, y, z = vector.tolist()
    return round(math.atan2(math.hypot(x, y), z), 14), round(math.atan2(y, x), 14)


@lru_cache(maxsize=8)
def turned_harmonics(direction: tuple[float, float], degree: int) -> Array:
    """Column m holds Σ_n Y_nm, turned from the z axis to a `direction`. Negative orders count from the end."""
    unturned = np.eye(2 * degree + 1)[harmonics.orders(degree)]
    return turn_about_z(turn_about_y(unturned, direction[0]), direction[1])


@lru_cache(maxsize=16)
def radial_factor(kappa: float, degree: int, tolerance: float) -> tuple[Array, Array, Array]:
    """V when k is the z axis: the entries (N+1, R) of its columns by degree, their orders, and their signs in U.

    Then H does not mix orders, and for order m

        H_nn′ = −(−1)^{n+m} κ a_n a_n′ / (n + n′ + 1),    a_n = κⁿ / √((2n+1) (n+m)! (n−m)!).

    Apart from the signs this is a Cauchy matrix a_i a_j / (x_i + x_j), whose eigenvalues fall faster than
    exponentially. In its pivoted Cholesky factorisation each Schur complement is again one, with a_i scaled by
    (x_i − x_p) / (x_i + x_p). So no step cancels digits, though the entries span many orders of magnitude.
    """
    n, m, logs = np.arange(degree + 1), np.arange(-degree, degree + 1)[:, None], log_factorials(2 * degree)
    x, exponents = n + 0.5, n * math.log(kappa or 1) - (logs[abs(n + m)] + logs[abs(n - m)]) / 2
    a = np.where(n >= abs(m), np.exp(exponents) * np.sqrt(kappa / (2 * x)), 0)
    columns, orders = [np.zeros((0, degree + 1))], [np.zeros(0, int)]
    while (left := (diagonal := a**2 / (2 * x)).max(axis=1) > tolerance).any():
        a, m, pivots = a[left], m[left], x[diagonal[left].argmax(axis=1), None]
        columns.append(a * np.sqrt(2 * pivots) / (x + pivots))
        orders.append(m[:, 0])
        a = a * (x - pivots) / (x + pivots)
    every = np.concatenate(orders)
    return np.vstack(columns).T, every, 2.0 * (every % 2) - 1

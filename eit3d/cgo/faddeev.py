"""Exponentials e^{ix·ζ} and the Faddeev single layer S_ζ in spherical harmonics, in closed form.

Write Im ζ = κk with |k| = 1. Then S_ζ = S_0 + H, where S_0 = diag(1/(2n+1)) is Laplace's single layer. The kernel of H
is the difference of the two Green's functions,

    G_ζ − G_0 = −(1/4π) ∫₀^κ J_0(sρ) e^{−sz} ds,

in cylinder coordinates (ρ, z) about k. It is real and smooth, and so has a low numerical rank R: H = U Vᵀ.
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
    """The diagonal ((N+1)²,) of Laplace's single layer S_0 on the unit sphere, which is 1/(2n+1) at degree n."""
    return 1 / (2 * harmonics.degrees(degree) + 1)


def exponential_coefficients(zeta: Array, degree: int) -> Array:
    """The coefficients ((N+1)², P) of e^{ix·ζ} on the sphere, up to `degree` N, for `zeta` (P, 3) with ζ·ζ = 0.

    They are 4π R_nm(iζ) / (2n+1)!!, where R_nm = rⁿ Y_nm are the solid harmonics.
    """
    coefficients = harmonics.solid_harmonics(1j * zeta, degree)
    coefficients *= 4 * np.pi / np.cumprod(2.0 * np.arange(degree + 1) + 1)[harmonics.degrees(degree), None]
    return coefficients


def faddeev_factors(imaginary_zeta: Array, degree: int, tolerance: float = 1e-13) -> tuple[Array, Array]:
    """Real matrices U and V ((N+1)², R) with S_ζ − S_0 = U Vᵀ to the absolute `tolerance`, for one Im ζ (3,)."""
    kappa = float(np.linalg.norm(imaginary_zeta))
    degrees = harmonics.degrees(degree)
    radial, orders, signs = radial_factor(kappa, degree, tolerance)
    right = turned_harmonics(direction_of(imaginary_zeta), degree)[:, orders] * radial[degrees]
    return np.outer(1 - 2 * (degrees % 2), signs) * right, right


def direction_of(vector: Array) -> tuple[float, float]:
    """The polar angle and azimuth of a `vector` (3,), rounded so that parallel vectors share cached results."""
    x, y, z = vector.tolist()
    return round(math.atan2(math.hypot(x, y), z), 14), round(math.atan2(y, x), 14)


@lru_cache(maxsize=8)
def turned_harmonics(direction: tuple[float, float], degree: int) -> Array:
    """The coefficients ((N+1)², 2N+1) of the harmonics, turned from the z axis to a `direction` (polar, azimuth).

    Column m holds the turned Σ_n Y_nm, and negative orders count from the end. A rotation does not mix degrees, so the
    rows of degree n hold the turned Y_nm alone.
    """
    unturned = np.eye(2 * degree + 1)[harmonics.orders(degree)]
    return turn_about_z(turn_about_y(unturned, direction[0]), direction[1])


@lru_cache(maxsize=16)
def radial_factor(kappa: float, degree: int, tolerance: float) -> tuple[Array, Array, Array]:
    """The factor V of H = S_ζ − S_0 = U Vᵀ, for Im ζ of length `kappa` along the z axis.

    Returns the entries (N+1, R) of V's columns by degree, the order m (R,) of each column, and its sign (R,). U is V
    times those signs and (−1)ⁿ. About this axis H does not mix orders, and for order m

        H_nn′ = −(−1)^{n+m} κ a_n a_n′ / (n + n′ + 1),    a_n = κⁿ / √((2n+1) (n+m)! (n−m)!).

    Apart from the signs this is a Cauchy matrix a_i a_j / (x_i + x_j), whose eigenvalues fall faster than
    exponentially. In its pivoted Cholesky factorisation each Schur complement is again one, with a_i scaled by
    (x_i − x_p) / (x_i + x_p) for the pivot p. So no step cancels digits, though the entries span many orders of
    magnitude.
    """
    n, m = np.arange(degree + 1), np.arange(-degree, degree + 1)[:, None]
    x = n + 0.5
    logs = log_factorials(2 * degree)
    exponents = n * math.log(kappa or 1) - (logs[abs(n + m)] + logs[abs(n - m)]) / 2
    a = np.where(n >= abs(m), np.exp(exponents) * np.sqrt(kappa / (2 * x)), 0)
    columns, orders = [np.zeros((0, degree + 1))], [np.zeros(0, int)]
    while True:  # Each pass is one Cholesky step, for all the orders whose remainder exceeds the tolerance.
        diagonal = a**2 / (2 * x)
        unfinished = diagonal.max(axis=1) > tolerance
        if not unfinished.any():
            break
        a, m = a[unfinished], m[unfinished]
        pivots = x[diagonal[unfinished].argmax(axis=1), None]
        columns.append(a * np.sqrt(2 * pivots) / (x + pivots))
        orders.append(m[:, 0])
        a = a * (x - pivots) / (x + pivots)
    column_orders = np.concatenate(orders)
    return np.vstack(columns).T, column_orders, 2.0 * (column_orders % 2) - 1

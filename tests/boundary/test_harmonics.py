import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import factorial, lpmv

from eit3d.boundary import harmonics
from eit3d.boundary.harmonics import turn_about_y, turn_about_z
from eit3d.geometry.shapes import spiral


def test_convention_against_legendre_functions():
    points = spiral(50)
    n, m = harmonics.degrees(9)[:, None], harmonics.orders(9)[:, None]
    angle = abs(m) * np.arctan2(points[:, 1], points[:, 0])
    scale = np.sqrt((2 - (m == 0)) * (2 * n + 1) / (4 * np.pi) * factorial(n - abs(m)) / factorial(n + abs(m)))
    expected = scale * (-1.0) ** m * lpmv(abs(m), n, points[:, 2]) * np.where(m < 0, np.sin(angle), np.cos(angle))
    np.testing.assert_allclose(harmonics.solid_harmonics(0.7 * points, 9), 0.7**n * expected, atol=1e-13)
    np.testing.assert_allclose(expected[1:4], np.sqrt(3 / (4 * np.pi)) * points[:, [1, 2, 0]].T, atol=1e-14)


def test_orthonormal_at_high_degree():
    to_values, to_coefficients = harmonics.point_transforms(30)
    np.testing.assert_allclose(to_coefficients @ to_values, np.eye(961), atol=1e-12)


def test_derivatives_obey_eulers_identity():
    points = 0.8 * spiral(20)
    expected = harmonics.degrees(7)[:, None] * harmonics.solid_harmonics(points, 7)
    np.testing.assert_allclose(harmonics.harmonic_derivatives(points, points, 7), expected, atol=1e-13)


def test_turning_coefficients_turns_functions():
    coefficients, points = np.random.default_rng(0).normal(size=(49, 2)), spiral(30)
    turned = turn_about_z(turn_about_y(coefficients, 0.7), -1.9)
    moved = Rotation.from_euler("yz", [0.7, -1.9]).apply(points.copy())
    before = coefficients.T @ harmonics.solid_harmonics(points, 6)
    np.testing.assert_allclose(turned.T @ harmonics.solid_harmonics(moved, 6), before, atol=1e-12)


def test_derivatives_are_harmonics_of_the_next_lower_degree():
    points, step = np.random.default_rng(0).uniform(-0.6, 0.6, (20, 3)), 1e-5
    for matrix, axis in zip(harmonics.derivative_matrices(7), np.eye(3), strict=True):
        ahead, behind = (harmonics.solid_harmonics(points + sign * step * axis, 7) for sign in (1, -1))
        np.testing.assert_allclose(
            matrix @ harmonics.solid_harmonics(points, 6), (ahead - behind) / (2 * step), atol=1e-8
        )

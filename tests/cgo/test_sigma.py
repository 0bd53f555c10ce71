"""The fit of σ to t, on transforms that are known in closed form."""

import numpy as np
import pytest
from scipy.special import spherical_jn

import eit3d
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import fourier_sum, fourier_transform
from eit3d.cgo.second_order import SecondOrder
from eit3d.cgo.sigma import AXIS, fit_sigma

pytestmark = pytest.mark.slow

POINTS = np.stack(np.meshgrid(AXIS, AXIS, AXIS, indexing="ij"), axis=-1)
CENTER, RADIUS, WIDTH = np.array([0.3, -0.1, 0.2]), 0.35, 0.17
DISTANCES = np.linalg.norm(POINTS - CENTER, axis=-1)
BALL = np.clip((RADIUS - DISTANCES) / (AXIS[1] - AXIS[0]) + 0.5, 0, 1)
GAUSSIAN = np.exp(-(DISTANCES**2) / (2 * WIDTH**2))


def of_ball(grid):
    x = np.maximum(RADIUS * grid.norms, 1e-9)
    return 4 * np.pi * RADIUS**3 * spherical_jn(1, x) / x * np.exp(-1j * grid.points @ CENTER)


def of_gaussian(grid):
    return (2 * np.pi * WIDTH**2) ** 1.5 * np.exp(-((WIDTH * grid.norms) ** 2) / 2 - 1j * grid.points @ CENTER)


def fitted(grid, transform, assumption, is_complex=False):
    return fit_sigma(grid, transform * (grid.norms > 0), assumption, is_complex, "map").values


@pytest.mark.parametrize("size", [12, 13])
@pytest.mark.parametrize("value", [0.02, -0.02])
def test_edges_give_a_weak_ball_its_transform_beyond_the_radius(size, value):
    grid, wider = FrequencyGrid(11.0, size), FrequencyGrid(18.0, 19)
    sigma, low_pass = fitted(grid, value * of_ball(grid), "edges"), fourier_sum(grid, value * of_ball(grid), AXIS)
    assert np.linalg.norm(sigma - value * BALL) < 0.6 * np.linalg.norm(low_pass - value * BALL)
    found, exact = (each[wider.norms > 12] for each in (fourier_transform(wider, sigma, AXIS), value * of_ball(wider)))
    assert np.linalg.norm(found - exact) < 0.5 * np.linalg.norm(exact)


def test_slopes_suit_a_gaussian_and_edges_a_ball():
    grid = FrequencyGrid(11.0, 12)
    (ball_edges, ball_slopes), (gaussian_edges, gaussian_slopes) = (
        [np.linalg.norm(fitted(grid, 0.02 * transform(grid), each) / 0.02 - body) for each in ("edges", "slopes")]
        for body, transform in ((BALL, of_ball), (GAUSSIAN, of_gaussian))
    )
    assert ball_edges < 0.8 * ball_slopes and gaussian_slopes < 0.8 * gaussian_edges
    assert gaussian_slopes < 0.15 * np.linalg.norm(GAUSSIAN)


@pytest.mark.parametrize("assumption", ["edges", "slopes", None])
def test_sigma_stays_within_the_ball_and_keeps_its_low_frequencies(assumption):
    grid = FrequencyGrid(11.0, 12)
    exact, low = 0.02 * of_ball(grid), grid.norms < 5
    sigma = fitted(grid, exact, assumption)
    assert not sigma[np.linalg.norm(POINTS, axis=-1) >= 1].any()
    np.testing.assert_allclose(fourier_transform(grid, sigma, AXIS)[low], exact[low], atol=0.04 * np.abs(exact).max())


def test_no_transform_gives_no_sigma():
    grid = FrequencyGrid(8.0, 12)
    assert not fitted(grid, np.zeros(len(grid.points), complex), "edges", is_complex=True).any()


def test_the_conjugate_body_has_the_conjugate_sigma():
    grid = FrequencyGrid(9.0, 12)
    one, other = (fitted(grid, value * of_ball(grid), "edges", True) for value in (0.2 + 0.1j, 0.2 - 0.1j))
    assert one.imag.max() > 0.08
    np.testing.assert_allclose(one, other.conj(), atol=1e-5)


@pytest.mark.parametrize("contrast", [1.5, 1 / 1.5, 1.2 + 0.4j])
def test_the_second_order_is_what_the_full_equation_adds(contrast):
    """The mean of the transforms of γ and of 1/γ is of even order in σ."""
    phantoms = (eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(CENTER, RADIUS), each)]) for each in (contrast, 1 / contrast))
    options = {"truncation": 7, "grid": 7, "directions": 6, "shrink": False, "sharpen": False, "image_mesh_size": 0.4}
    results = [eit3d.reconstruct(eit3d.forward(each, solver="bem", degree=14), **options) for each in phantoms]
    grid = FrequencyGrid(7.0, 7)
    even = np.mean([each.qhat[grid.inside] for each in results], axis=0)
    predicted = grid.norms**2 * SecondOrder(grid)(np.log(contrast) / 2 * BALL)
    assert np.linalg.norm(predicted - even) < 0.35 * np.linalg.norm(even)

"""Extending the transform, on transforms that are known in closed form."""

import numpy as np
import pytest
from scipy.special import spherical_jn

import eit3d
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import fourier_sum, fourier_transform
from eit3d.cgo.sharpening import AXIS, SecondOrder, extended

POINTS = np.stack(np.meshgrid(AXIS, AXIS, AXIS, indexing="ij"), axis=-1)
CENTER, RADIUS = np.array([0.3, -0.1, 0.2]), 0.35
BALL = np.clip((RADIUS - np.linalg.norm(POINTS - CENTER, axis=-1)) / (AXIS[1] - AXIS[0]) + 0.5, 0, 1)


def of_ball(grid):
    x = np.maximum(RADIUS * grid.norms, 1e-9)
    return 4 * np.pi * RADIUS**3 * spherical_jn(1, x) / x * np.exp(-1j * grid.points @ CENTER)


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 13])
@pytest.mark.parametrize("value", [0.02, -0.02])
def test_a_weak_ball_gets_its_transform_beyond_the_radius(size, value):
    grid, wider = FrequencyGrid(11.0, size), FrequencyGrid(18.0, 19)
    (fit,) = extended(grid, value * of_ball(grid) * (grid.norms > 0), False, False)
    low_pass = fourier_sum(grid, value * of_ball(grid), AXIS)
    assert np.linalg.norm(fit.whole - value * BALL) < 0.6 * np.linalg.norm(low_pass - value * BALL)
    found, exact = (
        each[wider.norms > 12] for each in (fourier_transform(wider, fit.whole, AXIS), value * of_ball(wider))
    )
    assert np.linalg.norm(found - exact) < 0.5 * np.linalg.norm(exact)


@pytest.mark.slow
def test_no_transform_has_no_extension():
    grid = FrequencyGrid(8.0, 12)
    assert not any(each.whole.any() for each in extended(grid, np.zeros(len(grid.points), complex), True, True))


@pytest.mark.slow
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

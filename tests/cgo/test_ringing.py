"""The default at any contrast."""

import numpy as np
import pytest
from support import ball

import eit3d
from eit3d.cgo import ringing
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, fourier_transform
from eit3d.cgo.potential import potential_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.schrodinger import schrodinger_problem
from eit3d.geometry.shapes import UNIT_BALL

AXIS = np.linspace(-1, 1, 65)
SQUARES = AXIS[:, None, None] ** 2 + AXIS[:, None] ** 2 + AXIS**2


def test_a_confined_image_keeps_its_low_frequencies():
    grid = FrequencyGrid(11, 12)
    exact = fourier_transform(grid, 1.0 * (SQUARES < 0.5**2), AXIS)
    sigma, low = ringing.fade_at_wall(grid, exact, 11, AXIS).values, grid.norms < 5
    assert not sigma[SQUARES >= 1].any()
    np.testing.assert_allclose(fourier_transform(grid, sigma, AXIS)[low], exact[low], atol=0.02 * np.abs(exact).max())


def test_levelling_keeps_the_order_and_leaves_weak_images_alone():
    weak = GridFunction(0.3 * np.exp(-8 * SQUARES), 1.0)
    np.testing.assert_array_equal(ringing.limit_overshoot(weak, damped=False).values, weak.values)
    for damped in (False, True):
        line = ringing.limit_overshoot(GridFunction(-30 * weak.values, 1.0), damped).values[32, 32, 32:]
        assert (np.diff(line) > 0).all() and np.exp(2 * line[0]) == pytest.approx(1 / 20, rel=0.01)


@pytest.mark.parametrize("peak", [-1.5, 0.3, 1.5])
def test_the_last_step_turns_the_potential_of_sigma_into_its_exponential(peak, comm):
    last_step = schrodinger_problem(MeshRecipe.uniform(UNIT_BALL, 0.16), comm)
    points, sigma = last_step.mesh.points, GridFunction(peak * np.maximum(1 - SQUARES / 0.8, 0) ** 4, 1.0)
    s = np.maximum(1 - (points**2).sum(axis=1) / 0.8, 0)
    exact = peak * 30 * s**2 * (2 - 3 * s) + peak**2 * 80 * s**6 * (1 - s)
    np.testing.assert_allclose(q := potential_of(sigma, points), exact, atol=0.02 * np.abs(exact).max())
    np.testing.assert_allclose(last_step.solve(q, 0.0, sigma(points)).root, np.exp(peak * s**4), rtol=0.025)


def test_a_field_stays_positive_between_its_nodes(comm):
    mesh = schrodinger_problem(MeshRecipe.uniform(UNIT_BALL, 0.25), comm).mesh
    rough, smooth = ball(conductivity=1e-3).conductivity(mesh.points), 2 + mesh.points[:, 0]
    assert mesh.sample(rough).min() < 0 < mesh.sample(mesh.kept_positive(rough)).min()
    np.testing.assert_array_equal(mesh.kept_positive(smooth), smooth)


def test_the_wide_family_has_the_same_shapes_at_any_contrast():
    pairs = [[eit3d.load_phantom(f"random-{kind}{seed}").inclusions for kind in ("", "wide-")] for seed in range(30)]
    assert all([each.shape for each in narrow] == [each.shape for each in wide] for narrow, wide in pairs)
    values = [each.conductivity for _, wide in pairs for each in wide]
    assert 1e-3 <= min(values) < 3e-3 and 300 < max(values) <= 1e3

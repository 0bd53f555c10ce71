import numpy as np
import pytest
from support import FAST, ball

import eit3d
from eit3d.cgo.frequencies import FrequencyGrid, theory_radius
from eit3d.cgo.potential import potential
from eit3d.cgo.transform import Transform
from eit3d.settings import ReconstructionSettings

CENTER, WIDTH = np.array([0.1, -0.2, 0.05]), 0.22
POINTS = np.random.default_rng(0).uniform(-0.55, 0.55, (200, 3))


def gaussian(points):
    return np.exp(-((points - CENTER) ** 2).sum(axis=1) / (2 * WIDTH**2))


def gaussian_transform(grid):
    return (2 * np.pi * WIDTH**2) ** 1.5 * np.exp(-((WIDTH * grid.norms) ** 2) / 2 - 1j * grid.points @ CENTER)


@pytest.mark.parametrize("size", [20, 21])
def test_inversion_of_a_gaussian(size):
    grid = FrequencyGrid(22, size)
    transform = Transform(grid, gaussian_transform(grid), None, 0)
    fine, coarse = (
        potential(transform, ReconstructionSettings(zeta="fixed", fine_grid=each), None) for each in (True, False)
    )
    np.testing.assert_allclose(fine(POINTS), gaussian(POINTS), atol=3e-3)
    assert 0.01 < np.abs(coarse(POINTS) - gaussian(POINTS)).max() < 0.15


def test_the_gradient_term_completes_q():
    """For σ = log √γ a Gaussian, q = Δσ + |∇σ|² is known."""
    grid, squares = FrequencyGrid(24, 23), ((POINTS - CENTER) ** 2).sum(axis=1) / WIDTH**4
    transform = Transform(grid, -(grid.norms**2) * gaussian_transform(grid), None, 0)
    exact = (squares - 3 / WIDTH**2) * gaussian(POINTS) + squares * gaussian(POINTS) ** 2
    np.testing.assert_allclose(potential(transform, ReconstructionSettings(), None)(POINTS), exact, atol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [13, 14])
def test_all_methods_agree_at_low_contrast(grid):
    data = eit3d.forward(ball(conductivity=1.02), solver="bem", degree=14)
    full, *others = (
        eit3d.reconstruct(data, truncation=8, grid=grid, method=method, dering=False, image_mesh_size=0.16)
        for method in ("full", "zero", "exp", "calderon")
    )
    assert full.conductivity.max() > 1.01
    for result, tolerance in zip(others, (2e-4, 2e-4, 2.5e-3), strict=True):
        np.testing.assert_allclose(result.conductivity, full.conductivity, atol=tolerance)
    assert np.array_equal(others[1].potential, others[2].potential)


def test_a_smooth_window_rings_less():
    data = eit3d.forward(ball(), solver="bem", degree=16)
    sharp, smooth = (
        eit3d.reconstruct(data, truncation=10, window=each, dering=False, image_mesh_size=0.16)
        for each in ("sharp", "smooth")
    )
    assert 1 - smooth.conductivity.min() < 0.8 * (1 - sharp.conductivity.min())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:M = 12 is too large", "ignore:the image explains the data badly")
def test_thresholding_rescues_too_large_a_radius(small):
    data, options = eit3d.add_noise(small, 1e-2), {"truth": "heart-lungs", "truncation": 12, **FAST}
    assert eit3d.reconstruct(data, threshold=3, **options).relative_l2_error < 0.17
    assert eit3d.reconstruct(data, **options).relative_l2_error > 0.19


@pytest.mark.slow
@pytest.mark.parametrize("zeta", ["proportional", "fixed"])
def test_a_right_prior_helps_and_a_wrong_one_harms(small, zeta):
    right, none, wrong = (
        eit3d.reconstruct(
            small, truth="heart-lungs", truncation=8, zeta=zeta, prior=prior, sharpen=False
        ).relative_l2_error
        for prior in ("heart-lungs", None, "off-center-ball")
    )
    assert right < 0.7 * none and none < wrong


@pytest.mark.filterwarnings("ignore:the image explains the data badly")  # This M shows almost nothing.
def test_the_theory_rule(small):
    assert theory_radius(1e-2, 1.5, 0.1) == pytest.approx(0.56, abs=0.001)
    assert theory_radius(0.4, 2, 0.1) == pytest.approx(theory_radius(0.1 - 1e-12, 2, 0.1) / 4)
    result = eit3d.reconstruct(
        small, truncation="theory", noise_level=1e-30, zeta_exponent=1.6, zeta_offset=0.5, **FAST
    )
    radius = (30 * np.log(10) / 11) ** (1 / 1.6)
    assert result.truncation_radius == pytest.approx(radius) and result.summary["pseudoinverse"]
    np.testing.assert_allclose(np.linalg.norm(result.scattering.zeta, axis=1), radius**1.6 + 0.5)


@pytest.mark.parametrize(
    ("options", "size", "raised"),
    [({"zeta": "fixed"}, 7 / 2**0.5, False), ({}, 7 / 2**0.5, True), ({"zeta_scale": 0.3}, 0.3 * 7**1.5, False)],
)
def test_rules_for_zeta(small, options, size, raised):
    result = eit3d.reconstruct(small, preset="paper", truncation=7, **options, **FAST)
    np.testing.assert_allclose(np.linalg.norm(result.scattering.zeta, axis=1), size)
    assert result.summary["zeta_raised"] == raised

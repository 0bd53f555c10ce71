"""The fields `uncertainty` and `resolution`, against repeated noise and against the images of small objects."""

import numpy as np
import pytest
from support import FAST, as_read, ball, quietly

import eit3d

pytestmark = pytest.mark.slow


def half_width(result, change=None):
    """The diameter of the ball that has the volume above half of the peak."""
    change = result.mesh.sample(
        np.log(result.conductivity / result.summary["background"]) if change is None else change
    )
    return np.cbrt(6 / np.pi * result.mesh.quadrature[1][change > change.max() / 2].sum())


def test_the_uncertainty_grows_with_the_noise_and_the_depth_and_covers_the_scatter(small):
    clean, *noisy = (
        quietly(eit3d.add_noise(small, level, seed=seed), truncation=6, sharpen=False, **FAST)
        for seed, level in enumerate([1e-4] + [1e-2] * 8)
    )
    scatter = np.std([np.log(each.conductivity) for each in noisy], axis=0, ddof=1)
    assert (scatter < noisy[0].uncertainty).all() and np.mean(clean.uncertainty < noisy[0].uncertainty) > 0.95
    outward = noisy[0].sample(np.outer([0, 0.6, 0.9], [1, 0, 0]), "uncertainty")
    assert np.log(2) > outward[0] > outward[1] > outward[2]


def test_the_resolution_is_the_width_of_a_small_ball():
    data = eit3d.forward(ball((0.2, 0, 0), 0.05, 1.5), solver="bem", degree=14)
    result = quietly(data, truncation=8, sharpen=False, image_mesh_size=0.15)
    assert result.resolution == pytest.approx(5 / 8, rel=0.05) and half_width(result) == pytest.approx(5 / 8, rel=0.15)


def test_the_resolution_in_a_tank(rings, in_rings, tmp_path):
    tiny = eit3d.forward(ball((3, -2, 1), 0.8, 0.4, background=0.2, units="cm"), tank=rings)
    data, empty = as_read([tiny, in_rings[1]], rings, snr=1e6)
    result = quietly(data, reference=empty, tank=rings)
    assert result.sample([0.03, -0.02, 0.01], "resolution") == pytest.approx(half_width(result), rel=0.2)
    eit3d.save_result(result, tmp_path, plots=False)
    stored = eit3d.load_result(tmp_path)
    assert np.array_equal(stored.uncertainty, result.uncertainty) and np.array_equal(
        stored.resolution, result.resolution
    )


def test_the_resolution_of_a_change_that_is_only_imaginary(rings, in_rings):
    tiny = eit3d.forward(ball((3, -2, 1), 0.8, 0.2 + 0.02j, background=0.2, units="cm"), tank=rings)
    data, empty = as_read([tiny, in_rings[1]], rings, snr=3e5)
    result = quietly(data, reference=empty, tank=rings)
    width = half_width(result, result.susceptivity)
    assert result.sample([0.03, -0.02, 0.01], "resolution") == pytest.approx(width, rel=0.2)


def test_error_bars_reach_along_the_valley_of_size_and_contrast():
    exact = eit3d.forward(ball((0.2, -0.3, 0.25), 0.15, 3), solver="bem", degree=12)
    for seed in range(3):
        result = quietly(eit3d.add_noise(exact, 3e-3, seed=seed), refine="objects", **FAST)
        (found,) = result.summary["objects"]
        assert abs(found["conductivity"] - 3) < 2.5 * found["conductivity_error"]
        assert (
            found["moment"] == pytest.approx(4 * np.pi * 0.15**3 * 2 / 5, rel=0.1)
            and found["moment_error"] < found["moment"] / 10
        )
        assert any("cannot be told apart" in each for each in result.summary["notes"]) and result.uncertainty is None

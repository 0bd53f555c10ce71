"""The fields `uncertainty` and `resolution`, against repeated noise and against the images of small objects."""

import numpy as np
import pytest
from support import FAST, as_read, ball, quietly

import eit3d

pytestmark = pytest.mark.slow


def share_within(results, factor):
    """Of the inner points, where the first result's uncertainty is that close to the scatter."""
    scatter = np.std([np.log(each.conductivity) for each in results], axis=0, ddof=1)
    inner = scatter > 1e-9
    return np.mean(np.abs(np.log(results[0].uncertainty[inner] / scatter[inner])) < np.log(factor))


def half_width(result, change=None):
    """The diameter of the ball that has the volume above half of the peak."""
    change = result.mesh.sample(
        np.log(result.conductivity / result.summary["background"]) if change is None else change
    )
    return np.cbrt(6 / np.pi * result.mesh.quadrature[1][change > change.max() / 2].sum())


def test_the_scatter_of_boundary_data(small):
    """An image at this M has few independent values, so the scatter of only 20 seeds is itself too rough."""
    noisy = (eit3d.add_noise(small, 1e-3, seed=seed) for seed in range(40))
    assert share_within([quietly(each, truncation=6, sharpen=False, **FAST) for each in noisy], 1.5) > 0.9


def test_the_scatter_of_readings(in_rings, rings):
    exact = as_read(in_rings, rings, snr=1e15)
    noisy = [
        [
            eit3d.add_noise(eit3d.Readings(each.drive, each.sense, each.values), snr=2e3, seed=2 * seed + k)
            for k, each in enumerate(exact)
        ]
        for seed in range(16)
    ]
    results = [
        quietly(data, reference=empty, tank=rings, method="linear", fit="nothing", **FAST) for data, empty in noisy
    ]
    assert share_within(results, 1.7) > 0.85  # So few seeds scatter by 18% themselves.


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
    assert not result.uncertainty.any()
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

import numpy as np
import pytest

import eit3d
from eit3d.boundary import harmonics
from eit3d.boundary.data import BoundaryData


@pytest.mark.parametrize("model", ["white", "relative", "pattern"])
def test_level_seed_and_zero_mean(small, model):
    noisy = eit3d.add_noise(small, 1e-3, seed=4, noise_model=model)
    error = noisy.dtn_difference - small.dtn_difference
    weights = (1 + harmonics.degrees(12) ** 2) ** -0.25
    assert np.linalg.norm(weights[:, None] * error * weights, 2) == pytest.approx(1e-3) == noisy.noise_level
    assert max(np.abs(error[0]).max(), np.abs(error[:, 0]).max()) < 1e-16
    again, other = (eit3d.add_noise(small, 1e-3, seed=seed, noise_model=model).dtn_difference for seed in (4, 5))
    assert np.array_equal(again, noisy.dtn_difference) and not np.allclose(other, again)


@pytest.mark.slow
def test_snr_and_level_are_two_ways_to_say_one_thing(heart_lungs):
    report = eit3d.add_noise(heart_lungs, 1e-2).provenance["noise"]
    assert report["snr"] == pytest.approx(470, rel=0.12)
    assert report["relative_level"] == pytest.approx(1e-2, rel=0.03)
    assert eit3d.add_noise(heart_lungs, snr=report["snr"]).noise_level == pytest.approx(1e-2)


def test_pattern_noise_grows_with_the_current(small):
    error = eit3d.add_noise(small, 1e-3, noise_model="pattern").dtn_difference - small.dtn_difference
    assert error[:, harmonics.block(12)].std() / error[:, harmonics.block(3)].std() == pytest.approx(4, rel=0.15)


def test_noise_added_twice_has_no_stated_level(small):
    assert eit3d.add_noise(eit3d.add_noise(small, 1e-2), 1e-6).noise_level is None


def test_point_clouds(small):
    points, _ = harmonics.sphere_quadrature(12)
    xy = points[:, 0] * points[:, 1]
    np.testing.assert_allclose(BoundaryData(np.zeros((169, 169))).to_point_cloud() @ xy, 2 * xy, atol=1e-12)
    again = BoundaryData.from_point_cloud(small.to_point_cloud())
    np.testing.assert_allclose(again.dtn_difference, small.dtn_difference, atol=1e-12)
    with pytest.raises(eit3d.InputError, match="must be Λγ itself"):
        BoundaryData.from_point_cloud(small.to_point_cloud() - BoundaryData(np.zeros((169, 169))).to_point_cloud())

"""The features of many images at once, against Gaussians' closed forms."""

import numpy as np
import pytest

import eit3d
from eit3d.geometry.samples import OnSamples, Samples
from eit3d.geometry.shapes import Plane
from eit3d.linear.features import find_features

BOX = eit3d.Box((0, 0, 0), (1.4, 1, 0.8))
WIDTH = 0.1


def bumps(points, *peaks):
    return sum(
        (each * np.exp(-((points - at) ** 2).sum(axis=1) / (2 * WIDTH**2)) for each, at in peaks), 0 * points[:, 0]
    )


@pytest.mark.parametrize("plane", [None, Plane(2, 0.1)])
def test_each_image_has_its_own(plane):
    samples = Samples.in_plane(BOX, plane) if plane else Samples.of(BOX, 30_000)
    near = (-0.4, 0.1, 0.1), (0.3, -0.2, 0.1), (0.3, 0.3, 0.1)
    left, right, top = (samples.points[np.linalg.norm(samples.points - each, axis=1).argmin()] for each in near)
    images = [[(0.5, left), (-0.4, right), (0.3, top)], [], [(0.2, left), (1, right)], [(0.01, left)], [(-1, top)]]
    found = find_features(
        OnSamples(samples, plane and plane.axis), np.array([bumps(samples.points, *each) for each in images])
    )
    expected = [images[0], [], images[2][::-1], [], images[4]]
    assert list(map(len, found)) == list(map(len, expected))
    for feature, (height, at) in zip(sum(found, []), sum(expected, []), strict=True):  # noqa: RUF017
        assert np.log(feature.contrast) == pytest.approx(height, rel=1e-4)
        assert feature.position == pytest.approx([*at[:2], np.nan if plane else at[2]], abs=0.005, nan_ok=True)
        assert feature.diameter == pytest.approx(WIDTH * np.sqrt(8 * np.log(2)), rel=0.04)


def test_images_at_opposite_walls_are_not_joined():
    samples = Samples.of(BOX)
    images = np.array([np.exp(-20 * (samples.points[:, 0] - x) ** 2) for x in (0.7, -0.7, 0.7)])
    assert [[np.sign(each.position[0]) for each in own] for own in find_features(OnSamples(samples), images)] == [
        [1],
        [-1],
        [1],
    ]


def test_a_shell_is_one_feature_and_two_balls_that_touch_are_two():
    samples = Samples.of(BOX, 30_000)
    radii = np.linalg.norm(samples.points, axis=1)
    shell = np.exp(-((radii - 0.25) ** 2) / 0.01) * (1 + 0.05 * np.sin(20 * samples.points[:, 0]))
    pair = bumps(samples.points, (1, (0.16, 0, 0)), (1, (-0.16, 0, 0)))
    (one,), two = find_features(OnSamples(samples), np.array([shell, pair]))
    assert np.linalg.norm(one.position) < 0.05
    assert sorted(each.position[0] for each in two) == pytest.approx([-0.16, 0.16], abs=0.02)

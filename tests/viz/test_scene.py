"""The surfaces of volume.png, by their areas."""

import numpy as np
import pytest

import eit3d
from eit3d.viz.scene import area_of, clipped_to, surface_of


@pytest.mark.parametrize(
    ("shape", "area", "height"),
    [
        (eit3d.Ball((1, 2, 3), 0.5), np.pi, 1),
        (eit3d.Box((1, 2, 3), (1, 2, 3)), 22, 3),
        (eit3d.Cylinder((1, 2, 3), 0.5, 4), 4.5 * np.pi, 4),
    ],
)
def test_a_shape(shape, area, height):
    skin = surface_of(shape)
    assert area_of(skin) == pytest.approx(area, rel=0.005)
    assert skin.GetBounds()[4:] == pytest.approx((3 - height / 2, 3 + height / 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "area"),
    [(eit3d.Cylinder((0.3, 0, 0), 0.1, 5), 0.2 * np.pi), (eit3d.Ball((0, 0, 0.5), 0.3), 0.18 * np.pi)],
    ids=["a rod through both lids", "half a ball"],
)
def test_what_the_wall_leaves(shape, area):
    assert area_of(clipped_to(surface_of(shape), eit3d.Cylinder((0, 0, 0), 1, 1))) == pytest.approx(area, rel=0.01)

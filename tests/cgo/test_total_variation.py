"""The solver for total variation, against the closed form for a step."""

import numpy as np
import pytest

from eit3d.cgo.total_variation import TotalVariation

LENGTH, WIDTH, WEIGHT = 12, 4, 0.6


def step_along(axis, shape):
    """An image (1, N) that is 1 in its first `WIDTH` layers along an axis, and its links, which end at the faces."""
    indices = np.indices(shape).reshape(3, -1)
    return 1.0 * (indices[axis] < WIDTH)[None], 1.0 * (indices < np.array(shape)[:, None] - 1)


@pytest.mark.parametrize("axis", range(3))
def test_the_variation_of_a_step_is_its_area_times_its_height(axis):
    shape = tuple(np.roll([LENGTH, 3, 2], axis))
    step, links = step_along(axis, shape)
    assert TotalVariation(shape, WEIGHT, links)(np.vstack([3 * step, 4 * step])) == pytest.approx(WEIGHT * 6 * 5)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("route", ["descent", "proximal", "relaxed"])
def test_denoising_moves_each_side_of_a_step_by_the_weight_over_its_width(axis, route):
    """The squared distance from the step is the smooth term, or else the one whose proximal map is known."""
    shape = tuple(np.roll([LENGTH, 3, 1], axis))
    step, links = step_along(axis, shape)
    variation = TotalVariation(shape, WEIGHT, links)
    terms = (lambda x: step - x, lambda x: x) if route == "descent" else (None, lambda x: (x + step) / 2)
    image = variation.minimise(0 * step, variation.no_duals(step), *terms, 3000, 1.8 if route == "relaxed" else 1)
    np.testing.assert_allclose(image, np.where(step, 1 - WEIGHT / WIDTH, WEIGHT / (LENGTH - WIDTH)), atol=1e-6)

"""What the assumption of edges or of slopes does to whole images, and which the check takes."""

import numpy as np
import pytest
from support import ball, quietly

import eit3d

pytestmark = pytest.mark.slow


def both(data, **options):
    t = eit3d.scattering_transform(data, **options)
    return [eit3d.conductivity(eit3d.potential(t, sharpen=each)) for each in (False, True)]


@pytest.mark.parametrize(("level", "target"), [(1e-2, 0.1), (1e-3, 0.076), (1e-4, 0.068)])
def test_heart_and_lungs(heart_lungs, level, target):
    result = eit3d.reconstruct(eit3d.add_noise(heart_lungs, level, seed=7).dtn_difference, truth="heart-lungs")
    assert result.relative_l2_error < target and result.summary["assumption"] == "edges"


@pytest.mark.parametrize(("level", "target"), [(1e-2, 0.012), (1e-4, 0.008)])
def test_a_smooth_conductivity_gets_slopes(level, target):
    data = eit3d.add_noise(eit3d.forward("smooth-bump", degree=14, mesh_size=0.25), level, seed=7)
    result = eit3d.reconstruct(data, truth="smooth-bump")
    assert result.summary["assumption"] == "slopes" and result.relative_l2_error < target


@pytest.mark.parametrize("contrast", [0.01, 2, 10])
def test_an_image_gets_no_worse_by_a_tenth_as_the_noise_falls(contrast):
    phantom = ball((0.1, -0.15, 0.2), 0.3, contrast)
    data, errors = eit3d.forward(phantom, solver="bem", degree=16, tolerance=1e-6), []
    for level in (1e-3, 1e-6):
        result = eit3d.reconstruct(eit3d.add_noise(data, level, seed=1))
        points, weights = result.mesh.quadrature
        misses = np.log(result.mesh.sample(result.conductivity) / phantom.conductivity(points))
        errors.append(np.sqrt(weights @ misses**2))
    assert errors[1] < 1.1 * errors[0]


def test_on_a_baseline():
    known = ball((0, 0, 0), 0.8, 0.7)
    phantom = eit3d.Phantom([*known.inclusions, eit3d.Inclusion(eit3d.Ball((0.3, 0, 0.1), 0.3), 1.4)])
    data, reference = (
        eit3d.add_noise(eit3d.forward(each, degree=12, mesh_size=0.22), 1e-4, seed=len(each.inclusions))
        for each in (phantom, known)
    )
    plain, default = both(data, reference=reference, baseline=known, truth=phantom)
    assert default.relative_l2_error < 0.9 * plain.relative_l2_error


@pytest.mark.parametrize(
    "options", [{"preset": "paper"}, {"prior": "heart-lungs"}, {"method": "calderon"}, {"dering": False}]
)
def test_what_goes_without_it(small, options):
    assert "assumption" not in quietly(small, truncation=7, image_mesh_size=0.3, **options).summary

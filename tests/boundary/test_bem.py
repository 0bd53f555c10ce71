from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import ball, concentric_eigenvalues, gap, outside

import eit3d
from eit3d import Ball, Ellipsoid, Inclusion, Phantom
from eit3d.boundary import bem
from eit3d.boundary.harmonics import turn_about_y, turn_about_z


def solve(phantom, degree=6, **options):
    return eit3d.forward(phantom, solver="bem", degree=degree, **options)


@pytest.mark.slow
def test_against_the_reference(heart_lungs):
    reference = eit3d.load_data(outside("reference/heart_lungs_n25.npz")).dtn_difference
    assert gap(heart_lungs.dtn_difference, reference) < 1e-8
    assert eit3d.operator_norm(reference) == pytest.approx(0.0540618, rel=1e-6)


@pytest.mark.parametrize("center", [(0, 0, 0), (1e-12, 0, 0)], ids=["closed form", "integrals"])
def test_a_concentric_ball(center):
    assert gap(solve(ball(center, 0.6, 3)).dtn_difference, np.diag(concentric_eigenvalues(6, 0.6, 3))) < 1e-9


def test_an_ellipsoid_polarises_as_its_depolarisation_factors_say():
    from scipy.special import elliprd

    radii, s = np.array([0.02, 0.01, 0.006]), 3.0
    factors = np.array([radii.prod() / 3 * elliprd(*np.roll(radii**2, -axis - 1)) for axis in range(3)])
    matrix = solve(Phantom([Inclusion(Ellipsoid((0, 0, 0), radii), s)])).dtn_difference
    np.testing.assert_allclose(np.diag(matrix)[[3, 1, 2]], radii.prod() * (s - 1) / (1 + (s - 1) * factors), rtol=1e-4)


@pytest.mark.slow
def test_the_estimate_bounds_the_error_near_the_boundary():
    phantom = Phantom(
        [Inclusion(Ellipsoid((0.65, 0, 0), (0.25, 0.4, 0.3)), 4), Inclusion(Ball((-0.5, 0, 0), 0.4), 0.2)]
    )
    data = solve(phantom, degree=25, tolerance=1e-6)
    assert gap(data.dtn_difference, bem._solve(phantom, 25, 34)) < data.provenance["forward"]["error_estimate"] < 1e-6


def test_an_unreached_tolerance_is_reported(monkeypatch):
    monkeypatch.setattr(bem, "_DENSITY_DEGREES", (2, 3))
    with pytest.warns(eit3d.Eit3dWarning, match="above the tolerance"):
        solve(ball())


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 999), st.floats(-3, 3), st.floats(-3, 3), st.floats(0.01, 100))
def test_rotation_and_scaling(seed, polar, azimuth, factor):
    phantom, turn = eit3d.random_phantom(seed), Rotation.from_euler("yz", [polar, azimuth])
    shapes = [each.shape for each in phantom.inclusions]
    turned = [replace(each, center=turn.apply(each.center), axes=turn.apply(each.axes)) for each in shapes]
    values = [factor * each.conductivity for each in phantom.inclusions]
    other = solve(Phantom(list(map(Inclusion, turned, values)), factor), tolerance=1e-3)
    matrix = solve(phantom, tolerance=1e-3).dtn_difference
    rotation = turn_about_z(turn_about_y(np.eye(49), polar), azimuth)
    assert gap(other.dtn_difference, rotation @ matrix @ rotation.T) < 1e-9
    assert other.background == factor
    assert np.abs(matrix[0]).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "reason"), [("head-stroke", "overlap"), ("box-cylinder", "is a box"), ("smooth-bump", "varies smoothly")]
)
def test_unsuitable_phantoms_get_the_reason(name, reason):
    with pytest.raises(eit3d.InputError, match=f'{reason}.*`solver="fem"`'):
        solve(name)

import numpy as np
import pytest
from support import FAST, ball, outside

import eit3d
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.samples import OnMesh
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.linear.features import find_features
from eit3d.result import measures


@pytest.mark.slow
def test_the_truth_changes_nothing_but_the_errors(small):
    blind, told = (eit3d.reconstruct(small, truth=truth, **FAST) for truth in (None, "shell"))
    assert np.array_equal(blind.conductivity, told.conductivity) and np.array_equal(blind.points, told.points)
    assert blind.relative_l2_error is None and blind.truth is None


@pytest.mark.slow
def test_another_background_scales_the_result():
    options = {"solver": "bem", "degree": 10, "truncation": 7, **FAST}
    plain, scaled = eit3d.run(ball(), **options), eit3d.run(ball(conductivity=0.5, background=0.25), **options)
    np.testing.assert_allclose(scaled.conductivity, plain.conductivity / 4)
    assert scaled.relative_l2_error == pytest.approx(plain.relative_l2_error)


def test_a_point_cloud_matrix_is_taken_as_well(small):
    results = [
        eit3d.reconstruct(each, preset="paper", **FAST) for each in (small.to_point_cloud(), small.dtn_difference)
    ]
    np.testing.assert_allclose(results[0].conductivity, results[1].conductivity, atol=1e-8)


def test_the_authors_published_data():
    result = eit3d.reconstruct(outside("creitive/heart_lungs_n10.dat"), preset="paper", truth="heart-lungs")
    assert result.relative_l2_error < 0.145


def test_a_preset_grid_that_is_too_coarse_is_refined(heart_lungs):
    with pytest.warns(eit3d.Eit3dWarning, match="K = 11 is too coarse"):
        result = eit3d.reconstruct(heart_lungs, preset="paper", zeta="fixed", truncation=16, **FAST)
    assert result.summary["grid"] == 12


def test_a_misspelt_option_suggests_the_right_one(small):
    with pytest.raises(eit3d.InputError, match="did you mean 'truncation'"):
        eit3d.reconstruct(small, trunkation=9)


def test_measures_of_known_fields(comm):
    mesh = mesh_of(MeshRecipe.uniform(UNIT_BALL, 0.12), comm)
    share = 0.4**3
    errors = measures.compare(mesh, np.ones(len(mesh.points)), 1, ball(radius=0.4, conductivity=3))
    assert errors.relative_l2_error == pytest.approx(np.sqrt(4 * share / (1 + 8 * share)), rel=0.01)

    def blob(center):
        return 0.5 ** (((mesh.points - center) ** 2).sum(axis=1) / 0.25**2)

    field = 3 ** blob([0.4, 0, 0]) * 0.45 ** blob([-0.45, 0, 0.2])
    first, second = find_features(OnMesh(mesh), np.log(field)[None])[0]
    assert (first.contrast, second.contrast, first.diameter) == pytest.approx((3, 0.45, 0.5), rel=0.05)
    np.testing.assert_allclose([first.position, second.position], [[0.4, 0, 0], [-0.45, 0, 0.2]], atol=0.02)
    (found,) = measures.compare(mesh, field, 1, ball((0.4, 0.1, 0), 0.25, 3)).inclusions
    lens = 1 - 3 / 4 * 0.4 + 0.4**3 / 16  # of two equal balls, 0.4 radii apart
    assert (found.contrast, found.position_error, found.overlap) == pytest.approx((3, 0.1, lens), rel=0.06)

import numpy as np
import pytest
from support import BALL_IN_RINGS, FAST, FAST_FLAGS, as_read, ball, cli, off_by, problem_of

import eit3d
from eit3d.direct.problem import forward_model
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.cutting import refine_uniformly
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.geometry.voxels import Voxels
from eit3d.refine import edges
from eit3d.refine.unknowns import Unknowns


def test_the_variation_of_a_cone_tends_to_its_volume_and_walls_add_none():
    errors = []
    for count in (25, 50):
        voxels = Voxels.mask_of(UNIT_BALL, count**3)
        unknowns = Unknowns(voxels, voxels.values, None, None)
        variation = unknowns.variation(np.ones(len(unknowns.points)))
        cone = np.maximum(0.8 - np.linalg.norm(unknowns.points, axis=1), 0)
        plain, raised = (variation(unknowns.block(each).reshape(1, -1)) for each in (cone, cone + 3))
        assert raised == pytest.approx(plain, rel=1e-4)
        errors.append(plain * voxels.steps[0] ** 2 / (4 / 3 * np.pi * 0.8**3) - 1)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.15)  # Upwind differences are of first order.


@pytest.mark.slow
@pytest.mark.parametrize("in_tank", [False, True])
def test_the_jacobian_predicts_what_a_small_change_does_to_the_data(small, in_rings, rings, comm, in_tank):
    if in_tank:
        data, reference = as_read(in_rings, rings)
        problem = problem_of(data, comm, reference, rings)
    else:
        problem = problem_of(eit3d.add_noise(eit3d.BoundaryData(small.dtn_difference[:25, :25]), 1e-3), comm)
    model, shape = forward_model(problem, 1, edges.DEGREE, comm), problem.domain.shape
    (misfit,) = problem.data.misfits(edges.DEGREE, edges.MESH_ERROR)
    unknowns = Unknowns.within(shape, mesh_of(MeshRecipe.uniform(shape, 0.2), comm), model, (), None)
    here, nudge = (
        size * np.exp(-12 * ((unknowns.points - at) ** 2).sum(axis=1)) for size, at in ((1, 0.1), (0.01, -0.1))
    )
    solutions = [model.linearize(lambda points, x=x: unknowns.conductivity(x, points)) for x in (here, here + nudge)]
    jacobian = unknowns.decomposition(unknowns.gradients(here, solutions[0][1]), misfit)
    before, after = (misfit.residuals(change) for change, _ in solutions)
    predicted = jacobian.singular_values * jacobian.coefficients(nudge)
    assert np.linalg.norm(predicted) == pytest.approx(np.linalg.norm(before - after), rel=0.03)
    assert predicted @ jacobian.residuals(solutions[0][0]) == pytest.approx((before - after) @ before, rel=0.05)


@pytest.mark.slow
def test_edges_sharpen_an_image_of_boundary_data(tmp_path):
    phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ellipsoid((0.2, 0.1, 0), (0.5, 0.3, 0.35)), 0.6)], background=2)
    result = eit3d.run(phantom, solver="bem", degree=9, noise=3e-3, refine="edges", sharpen=False, image_mesh_size=0.18)
    summary = result.summary
    assert result.relative_l2_error < 0.8 * summary["direct_l2_error"]
    assert result.data_misfit < min(0.035, 0.5 * summary["direct_data_misfit"])
    assert np.median(result.conductivity[phantom.inclusions[0].shape.level(result.points) < 0.6]) == pytest.approx(
        0.6, rel=0.15
    )
    assert np.abs(result.conductivity[phantom.inclusions[0].shape.level(result.points) > 1.8] - 2).max() < 0.1

    eit3d.save_result(result, tmp_path, plots=False)
    stored = eit3d.load_result(tmp_path)
    np.testing.assert_array_equal(stored.direct_conductivity, result.direct_conductivity)
    from eit3d.viz.slices import draw_slices

    titles = [axes.get_title().split(",")[0] for axes in draw_slices(stored).axes]
    assert titles[:3] == ["truth", "direct", "refined"]


@pytest.mark.slow
def test_edges_take_readings_on_two_ranks(in_rings, rings, tmp_path):
    for name, each in zip(("data", "empty"), as_read(in_rings, rings), strict=True):
        eit3d.save_data(each, tmp_path / f"{name}.npz")
    flags = "--reference", "empty.npz", "--tank", rings, "--refine", "edges", "--no-plots", "--image-mesh-size", 0.16
    assert "refined" in cli("reconstruct", "data.npz", *flags, "-o", "out", ranks=2, cwd=tmp_path).stdout
    summary = eit3d.load_result(tmp_path / "out").summary
    (feature,) = summary["features"]
    assert off_by(feature, BALL_IN_RINGS) < 0.7 and summary["data_misfit"] < 0.5 * summary["direct_data_misfit"]


@pytest.mark.parametrize("method", ["shapes", "edges", "objects"])
def test_a_blank_image_is_left_as_it_is(method):
    with pytest.warns(eit3d.Eit3dWarning):
        result = eit3d.run(ball(conductivity=1.0001), solver="bem", degree=6, noise=0.1, refine=method, **FAST)
    assert (
        result.warnings[-1] == f"--refine {method} failed, so the result is the direct image: the direct image is blank"
    )
    assert result.direct_conductivity is None and (result.conductivity == 1).all()


@pytest.mark.slow
def test_a_series_is_not_refined(in_rings, rings, tmp_path):
    with pytest.raises(eit3d.InputError, match="a series is not refined"):
        eit3d.series(in_rings[0], tmp_path, tank=rings, refine="edges")


@pytest.mark.slow
def test_ranks_share_the_voxels_without_changing_the_image(small, tmp_path):
    eit3d.save_data(eit3d.add_noise(eit3d.BoundaryData(small.dtn_difference[:16, :16]), 1e-3), tmp_path / "data.npz")
    for ranks in (1, 3):
        cli("reconstruct", "data.npz", "--refine", "edges", *FAST_FLAGS, "-o", ranks, ranks=ranks, cwd=tmp_path)
    one, three = (eit3d.load_result(tmp_path / name) for name in "13")
    assert np.abs(one.conductivity - one.direct_conductivity).max() > 0.1
    np.testing.assert_allclose(three.conductivity, one.conductivity, atol=2e-3)


def test_halving_cells_keeps_the_domain_and_carries_quadratics_exactly(comm):
    mesh = mesh_of(MeshRecipe.uniform(UNIT_BALL, 0.4), comm)
    fine, carried = refine_uniformly(mesh)
    assert len(fine.cells) == 8 * len(mesh.cells) and len(fine.boundary_faces) == 4 * len(mesh.boundary_faces)
    assert (np.linalg.det(np.diff(fine.points[fine.cells[:, :4]], axis=1)) > 0).all()
    values = np.random.default_rng(0).normal(size=len(mesh.points))
    before, after = (each.quadrature[1] @ each.sample(own) for each, own in ((mesh, values), (fine, carried @ values)))
    assert after == pytest.approx(before, abs=1e-9)

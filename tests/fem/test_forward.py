import numpy as np
import pytest
import scipy
from support import ball, concentric_eigenvalues, gap

import eit3d
from eit3d import Ball, Box, Ellipsoid, Inclusion, Phantom
from eit3d.boundary import harmonics
from eit3d.boundary.layers import Layers
from eit3d.fem import solvers
from eit3d.fem.gmsh_model import gmsh, inverted_cells, session, untangle
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe

TILTED = ((1, 1, 1), (1, -1, 0), (1, 1, -2))


def solve(phantom, degree=6, **options):
    return eit3d.forward(phantom, degree=degree, **options).dtn_difference


@pytest.mark.slow
def test_heart_lungs_against_boundary_integrals(heart_lungs):
    assert gap(solve("heart-lungs", 25), heart_lungs.dtn_difference) < 1e-3


@pytest.mark.slow
def test_a_mirror_plane_of_the_phantom_parts_even_harmonics_from_odd_ones():
    """The mesh has no such symmetry, so only the physics gives it."""
    odd = (harmonics.degrees(6) + harmonics.orders(6)) % 2 == 1  # under z → −z
    mixed = odd[:, None] != odd
    for height, low, high in ((0, 0, 1e-3), (0.2, 0.1, 1)):
        matrix = solve(ball((0.3, 0.1, height)))
        assert low < eit3d.operator_norm(matrix * mixed) / eit3d.operator_norm(matrix) < high


@pytest.mark.slow
def test_strong_tilted_inclusions_near_the_boundary():
    first, second = (
        Ellipsoid((0.57, 0, 0), (0.45, 0.2, 0.15), TILTED),
        Ellipsoid((-0.3, 0, 0.55), (0.2, 0.3, 0.25), TILTED),
    )
    phantom = Phantom([Inclusion(first, 4), Inclusion(second, 0.2)])
    assert min(np.linalg.norm(each.outline(), axis=1).max() for each in (first, second)) > 0.85
    assert gap(solve(phantom, 25), solve(phantom, 25, solver="bem", tolerance=1e-5)) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("value", [3, 2 + 1.5j])
@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 4)])
def test_a_concentric_ball_converges_at_the_elements_rate(order, rate, value):
    exact, sizes = np.diag(concentric_eigenvalues(3, 0.5, value)), (0.3, 0.2, 0.12, 0.07)
    errors = [gap(solve(ball((0, 0, 0), 0.5, value), 3, order=order, mesh_size=size), exact) for size in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] > 0.75 * rate
    assert errors[-1] < 10.0**-order / 3


@pytest.mark.slow
def test_nested_inclusions_against_the_closed_form():
    assert gap(solve("shell"), solve("shell", solver="bem")) < 1e-3


@pytest.mark.slow
def test_a_covered_inclusion_has_no_effect():
    hidden = Phantom([Inclusion(Box((0.3, 0.1, -0.2), (0.3, 0.2, 0.2), TILTED), 0.1), *ball().inclusions])
    assert gap(solve(hidden), solve(ball(), solver="bem")) < 1e-3


@pytest.mark.slow
def test_a_smooth_conductivity_against_thin_shells():
    bump, edges = eit3d.load_phantom("smooth-bump"), np.linspace(0.8, 0, 201)
    values = bump.conductivity(np.outer(edges[1:] + edges[:-1], [0.5, 0, 0]))
    shells = Phantom([Inclusion(Ball((0, 0, 0), edge), value) for edge, value in zip(edges, values, strict=False)])
    exact = np.diag(np.repeat(Layers.of(shells, 6).eigenvalues, 2 * np.arange(7) + 1))
    assert gap(solve(bump), exact) < 1e-3
    scaled = eit3d.forward(lambda points: 5 * bump.conductivity(points), degree=6)
    assert scaled.background == 5 and gap(scaled.dtn_difference, exact) < 1e-3


def test_a_homogeneous_ball_stays_homogeneous():
    result = eit3d.run("homogeneous", degree=4, mesh_size=0.3, truncation=6, image_mesh_size=0.25)
    assert np.abs(result.conductivity - 1).max() < 1e-14


@pytest.mark.slow
def test_meshes_conform_to_overlapping_shapes(comm):
    shapes = [*(each.shape for each in eit3d.load_phantom("box-cylinder").inclusions), Ball((-0.1, 0.2, 0), 0.3)]
    phantom = Phantom([Inclusion(shape, 2) for shape in shapes])
    mesh = mesh_of(MeshRecipe.for_data(shapes, 0.15), comm)
    points, weights = mesh.quadrature
    regions = np.repeat(mesh.regions, 14)
    assert weights[phantom.region(points) != regions].sum() < 1e-3 * weights[regions > 0].sum()
    assert weights[regions == 3].sum() == pytest.approx(4 / 3 * np.pi * 0.3**3, rel=2e-3)
    assert weights.sum() == pytest.approx(4 / 3 * np.pi, rel=1e-3)
    assert weights @ points[:, 0] ** 4 == pytest.approx(4 * np.pi / 35, rel=2e-3)


def test_an_inverted_cell_is_untangled_without_moving_a_surface():
    with session(RuntimeError, "Gmsh"):
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        assert untangle()
        wall = gmsh.model.mesh.getNodes(2, 1, True)[1]
        middles = gmsh.model.mesh.getElements(3)[2][0].reshape(-1, 10)[:, 4:]
        node = np.intersect1d(middles, gmsh.model.mesh.getNodes(3, 1)[0])[0]
        gmsh.model.mesh.setNode(node, gmsh.model.mesh.getNode(node)[0] + 0.15, [])
        assert len(inverted_cells())
        assert untangle() and np.array_equal(gmsh.model.mesh.getNodes(2, 1, True)[1], wall)
        points = gmsh.model.mesh.getIntegrationPoints(11, "Gauss6")[0]
        assert gmsh.model.mesh.getJacobians(11, points)[1].min() > 0


def test_a_matrix_with_the_last_one_s_pattern_keeps_its_analysis(comm, monkeypatch):
    made, make = [], solvers._solver
    monkeypatch.setattr(solvers, "_solver", lambda *given: made.append(1) or make(*given))
    right, counts = np.random.default_rng(0).normal(size=(30, 2)), []
    for offset, diagonal in (1, 3.0), (1, 7.0), (2, 7.0), (1, 3.0):
        rows = scipy.sparse.diags_array([-1, diagonal, -1], offsets=[-offset, 0, offset], shape=(30, 30)).tocsr()
        with solvers.solving([solvers.from_rows(rows, comm)], comm) as solve:
            np.testing.assert_allclose(rows @ solve(right), right, atol=1e-12)
        counts.append(len(made))
    assert counts == [1, 1, 2, 3]

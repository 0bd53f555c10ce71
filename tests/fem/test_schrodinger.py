import numpy as np
import pytest
import scipy.linalg
import ufl
from support import ball

from eit3d.cgo.potential import potential_of
from eit3d.fem.forms import compile_form
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.schrodinger import SchrodingerProblem
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.geometry.voxels import Voxels


def problem_of(size, comm):
    return SchrodingerProblem(mesh_of(MeshRecipe.uniform(UNIT_BALL, size), comm), comm)


@pytest.mark.slow
@pytest.mark.parametrize("q", [9.0, -6.0, -14.0, 4 + 20j, -14 - 3j])
def test_a_constant_potential_converges_to_its_closed_form(comm, q):
    errors = []
    for size in (0.3, 0.15):
        problem, k = problem_of(size, comm), np.sqrt(-q + 0j) / np.pi
        mesh = problem.space.mesh
        solution = problem.solve(np.full(len(mesh.points), q))
        points, weights = mesh.quadrature
        exact = np.sinc(k * np.linalg.norm(points, axis=1)) / np.sinc(k)
        errors.append(np.sqrt(weights @ abs(mesh.sample(solution.root) - exact) ** 2 / (weights @ abs(exact) ** 2)))
    assert errors[1] < min(errors[0] / 5, 2e-3)
    assert solution.lowest_eigenvalue == (pytest.approx(np.pi**2 + q.real, rel=0.15) if q.real > -(np.pi**2) else None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "floor", "clamped"),
    [
        (0, 0.5, 1),
        (0.2, 0.5, 1),
        (2, 0.5, 0),
        (-9, 4, 3),
        (0, 28, 9),
        (0.1 + 0.3j, 0.5, 1),
        (1j, 0.5, 0),
        (-9 - 1j, 4, 3),
    ],
)
def test_the_pseudoinverse_against_a_dense_decomposition(comm, shift, floor, clamped):
    """Above the lowest, the ball's eigenvalues lie at 10.3 (three), 23.3 (five) and 29.6, and the mesh raises them."""
    problem = problem_of(0.4, comm)
    space = problem.space
    u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
    stiffness, mass = (
        space.local_matrix(compile_form(comm, each * space.dx)).toarray()
        for each in (ufl.inner(ufl.grad(u), ufl.grad(v)), u * v)
    )
    inner = np.setdiff1d(np.arange(space.size), space.boundary_dofs())
    values, vectors = scipy.linalg.eigh(stiffness[inner][:, inner], mass[inner][:, inner])
    q = shift - values[0]  # so that with no shift, the discrete operator is singular
    shares = vectors.T @ (-q * mass[inner].sum(axis=1))
    expected = np.ones(space.size, complex)
    expected[inner] += vectors @ (shares * np.conj(values + q) / np.maximum(abs(values + q) ** 2, floor**2))

    solution = problem.solve(np.full(space.size, q), floor)
    np.testing.assert_allclose(solution.root[space.node_numbers()], expected, atol=1e-6)
    assert solution.clamped == np.sum(np.abs(values + q) <= floor) == clamped


@pytest.mark.parametrize("peak", [-1.5, 0.3, 1.5])
def test_the_potential_of_sigma_gives_its_exponential(peak, comm):
    problem, axis = problem_of(0.16, comm), np.linspace(-1, 1, 65)
    squares = axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2
    points, sigma = problem.mesh.points, Voxels.cube(peak * np.maximum(1 - squares / 0.8, 0) ** 4)
    s = np.maximum(1 - (points**2).sum(axis=1) / 0.8, 0)
    exact = peak * 30 * s**2 * (2 - 3 * s) + peak**2 * 80 * s**6 * (1 - s)
    np.testing.assert_allclose(q := potential_of(sigma, points), exact, atol=0.02 * np.abs(exact).max())
    np.testing.assert_allclose(problem.solve(q, 0.0, sigma(points)).root, np.exp(peak * s**4), rtol=0.025)


@pytest.mark.parametrize("contrast", [0.05, 20])
def test_an_edge_that_the_mesh_does_not_resolve_leaves_the_background_alone(contrast, comm):
    problem = problem_of(0.25, comm)
    sigma = np.log(ball(conductivity=contrast).conductivity(problem.mesh.points)) / 2
    np.testing.assert_allclose(problem.solve(0 * sigma, 0.0, sigma).root[sigma == 0].mean(), 1, atol=0.02)


def test_a_field_stays_positive_between_its_nodes(comm):
    mesh = mesh_of(MeshRecipe.uniform(UNIT_BALL, 0.25), comm)
    rough, smooth = ball(conductivity=1e-3).conductivity(mesh.points), 2 + mesh.points[:, 0]
    assert mesh.sample(rough).min() < 0 < mesh.sample(mesh.kept_positive(rough)).min()
    np.testing.assert_array_equal(mesh.kept_positive(smooth), smooth)

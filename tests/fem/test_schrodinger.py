import numpy as np
import pytest
import scipy.linalg
import ufl

from eit3d.fem.forms import compile_form
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.schrodinger import SchrodingerProblem
from eit3d.geometry.shapes import UNIT_BALL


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

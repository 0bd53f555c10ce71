"""The conductivity γ from the potential q, the CGO method's last step: (−Δ + q) √γ = 0 with √γ = 1 on the boundary.

With √γ = 1 + w and L = −Δ + q, find w ∈ H¹₀ such that

    ∫ ∇w·∇v + q w v = −∫ q v        for all v ∈ H¹₀.

A strong conductor makes q a deep well and L nearly singular, so that the least error in q decides between a conductor
and an insulator. Where q = Δσ + |∇σ|² for a known σ, its derivatives are therefore moved onto w and v:

    ∫ ∇w·∇v + q w v = ∫ (∇w − w ∇σ)·(∇v − v ∇σ),

which is positive at any contrast, and on any mesh. ∇σ is taken as ∇u/u for the quadratic interpolant u of e^σ. With the
interpolant of σ itself, an edge that the mesh does not resolve would act as a potential that lowers γ all around it.

The paper's Method 3 replaces L⁻¹ by its α-pseudoinverse. L is self-adjoint in L², so that turns 1/λ into
λ / floor² for each eigenvalue with |λ| ≤ floor, and leaves the others alone.

For a complex q it clamps singular values likewise, which are the eigenvalues of L's real form. No form is complex:
each is quadratic in ∇σ and linear in q, so three real assemblies give its value at a complex pair.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from eit3d.errors import ComputationError
from eit3d.fem.forms import compile_form
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.solvers import (
    assembled,
    conjugate_gradients,
    destroying,
    doubled,
    factorised,
    from_interleaved,
    from_rows,
    interleaved,
    local_rows,
)
from eit3d.fem.space import Space
from eit3d.geometry.mesh import Mesh
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, sum_over_ranks

_MAX_CLAMPED = 256
"""The most eigenvalues that are searched for below the pseudoinverse's floor, before the search fails."""


@dataclass(frozen=True, eq=False)
class SchrodingerSolution:
    """The solution of (−Δ + q) √γ = 0, with what was learned of the spectrum of L = −Δ + q.

    `root` (P,) is √γ at the mesh points, and `clamped` is the number of eigenvalues that the pseudoinverse clamped.

    `lowest_eigenvalue` is an upper bound of L's lowest eigenvalue, and close to it. It is None if that is not positive.
    For a complex L it is that of the real part, which no singular value is below.
    """

    root: Array
    lowest_eigenvalue: float | None
    clamped: int


class SchrodingerProblem:
    """The equation (−Δ + q) √γ = 0 on one quadratic mesh, with its forms compiled for any potential q.

    All calls are collective.
    """

    def __init__(self, mesh: Mesh, comm: Comm) -> None:
        self.mesh = mesh
        self.space = space = Space.on(mesh, 2, comm)
        self._nodes = space.node_numbers()
        self._boundary = space.boundary_dofs()
        self._grounded = [fem.dirichletbc(0.0, self._boundary, space.functions)]
        self._potential, real, imaginary = (fem.Function(space.functions) for _ in range(3))
        self._exponential = real, imaginary
        self._imaginary_share = fem.Constant(space.domain, 0.0)
        self._diffusion = fem.Constant(space.domain, 1.0)
        w, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
        turning = real * ufl.grad(imaginary) - imaginary * ufl.grad(real)
        squared = real**2 + imaginary**2
        drift = (ufl.grad(squared) / 2 + self._imaginary_share * turning) / squared
        trial, test = ufl.grad(w) - w * drift, ufl.grad(v) - v * drift
        operator = self._diffusion * ufl.inner(trial, test) + self._potential * w * v
        self._operator = compile_form(comm, operator * space.dx)
        self._mass = compile_form(comm, self._potential * v * space.dx)
        self._load = compile_form(comm, (ufl.inner(drift, test) - self._potential * v) * space.dx)

    def solve(self, potential: Array, floor: float = 0.0, sigma: Array | None = None) -> SchrodingerSolution:
        """Solve for √γ, given q = `potential` (P,) at the mesh points.

        A `floor` above 0 asks for the pseudoinverse. If `sigma` (P,) is given, q is Δσ + |∇σ|² for that σ, and
        `potential` is not used.
        """
        exponential = np.ones(len(potential))
        if sigma is not None:
            potential, exponential = 0 * sigma, self.mesh.kept_positive(np.exp(sigma))
        potential = potential[self._nodes]
        for function, part in zip(self._exponential, (np.real, np.imag), strict=True):
            function.x.array[:] = part(exponential[self._nodes])
        if np.iscomplexobj(potential):
            return self._solve_complex(potential, floor)
        self._potential.x.array[:] = potential
        load = self._interior(self._load)
        with destroying(assembled(self._operator, self._grounded)) as operator:
            lower, upper = self._lowest_eigenvalue_bounds(operator)
            w = conjugate_gradients(operator, load, 1e-12) if lower > floor else None
            clamped = 0
            if w is None:
                w, clamped = self._solve_directly(operator, load, floor, self._mass_matrix)
        return SchrodingerSolution(1 + self.space.gather(w), upper if lower > 0 else None, clamped)

    def _solve_complex(self, potential: Array, floor: float) -> SchrodingerSolution:
        """Solve in the real form of twice the size, for a complex σ or a complex `potential` at this rank's dofs.

        Each singular value is twice among the real form's eigenvalues, so the count of clamped ones is halved.
        """

        def continued(assemble: Callable[[], Any]) -> Any:
            """The value of a real assembly at the complex fields, by analytic continuation.

            It is quadratic in t at Re + t Im, so its values at t = −1, 0 and 1 give that at t = i.
            """
            assemblies = []
            for step in (-1, 0, 1):
                self._potential.x.array[:] = potential.real + step * potential.imag
                self._imaginary_share.value = step
                assemblies.append(assemble())
            behind, here, ahead = assemblies
            return 2 * here - (ahead + behind) / 2 + 0.5j * (ahead - behind)

        comm = self.space.comm
        load = continued(lambda: self._interior(self._load))
        rows = continued(lambda: local_rows(assembled(self._operator, self._grounded)))
        with destroying(from_rows(rows.real, comm)) as real_part:
            lower, upper = self._lowest_eigenvalue_bounds(real_part)
        with destroying(doubled(rows, comm, signs=(1, 1))) as operator:
            try_iteration = lower > floor or not floor
            w = conjugate_gradients(operator, interleaved(load), 1e-12, symmetric=False) if try_iteration else None
        clamped = 0
        if w is None:
            with destroying(doubled(rows, comm)) as operator:
                w, clamped = self._solve_directly(
                    operator,
                    interleaved(load.conj()),
                    floor,
                    lambda: doubled(local_rows(self._mass_matrix()), comm, (1, 1)),
                )
        root = 1 + self.space.gather(from_interleaved(w))
        return SchrodingerSolution(root, upper if lower > 0 else None, clamped // 2)

    def _integrals(self, values: Array) -> Array:
        """∫ f v for each owned interior basis function v, where f has these `values` at the rank's dofs."""
        self._potential.x.array[:] = values
        return self._interior(self._mass)

    def _interior(self, form: Any) -> Array:
        """Assemble a linear form into a vector over the owned dofs, with zeros on the boundary."""
        integrals = fem.assemble_vector(form).array
        integrals[self._boundary] = 0
        return self.space.add_ghosts(integrals[:, None])[:, 0].copy()

    def _lowest_eigenvalue_bounds(self, operator: Any) -> tuple[float, float]:
        """A lower and an upper bound of the lowest eigenvalue λ_1 of L = `operator`, from one solve.

        If Lz = 1 has a positive solution, then 1 / max z ≤ λ_1 ≤ ∫z / ∫z². Otherwise λ_1 ≤ 0, and the bounds are −∞ and
        0.
        """
        ones = self._integrals(np.ones(len(self._nodes)))
        z = conjugate_gradients(operator, ones, 1e-6)
        if z is None:
            return -np.inf, 0.0
        squares = self._integrals(self.space.with_ghosts(z[:, None])[:, 0])
        integral, squared = sum_over_ranks(self.space.comm, np.array([ones @ z, squares @ z]))
        highest = max(self.space.comm.allgather(z.max(initial=0)))
        return (1 / highest, integral / squared) if integral > 0 else (-np.inf, 0.0)

    def _mass_matrix(self) -> Any:
        """The PETSc mass matrix, with zeros on the boundary: the operator's form with q = 1 and no diffusion."""
        self._potential.x.array[:] = 1
        self._diffusion.value = 0.0
        mass = assembled(self._operator, self._grounded, diagonal=0.0)
        self._diffusion.value = 1.0
        return mass

    def _solve_directly(
        self, operator: Any, load: Array, floor: float, mass_matrix: Callable[[], Any]
    ) -> tuple[Array, int]:
        """Solve by factorisation: with the inverse, or for a `floor` above 0 with the pseudoinverse.

        The results are w at the owned dofs, and the number of clamped eigenvalues. `mass_matrix` is called only for the
        pseudoinverse.
        """
        if not floor:
            with factorised(operator, definite=False) as solve:
                return solve(load[:, None])[:, 0], 0
        with destroying(mass_matrix()) as mass:
            values, vectors, weighted = _eigenpairs_within(operator, mass, floor)
        # Solve only for what is orthogonal to the clamped eigenfunctions, so that an exact zero does no harm.
        comm = self.space.comm
        coefficients = sum_over_ranks(comm, vectors.T @ load)
        with factorised(operator, definite=False) as solve:
            w = solve((load - weighted @ coefficients)[:, None])[:, 0]
        return w + vectors @ (coefficients * values / floor**2 - sum_over_ranks(comm, weighted.T @ w)), len(values)


def schrodinger_problem(recipe: MeshRecipe, comm: Comm) -> SchrodingerProblem:
    """The `SchrodingerProblem` on the mesh of a recipe. Collective.

    The last three problems are kept as an attribute of their communicator, so that a sweep builds each one once.
    """
    problems: Any = comm.Get_attr(_problems_key()) or {}
    if recipe not in problems:
        problems = dict(list(problems.items())[-2:]) | {recipe: SchrodingerProblem(mesh_of(recipe, comm), comm)}
        comm.Set_attr(_problems_key(), problems)
    return problems[recipe]


@cache
def _problems_key() -> int:
    """The key of the MPI attribute under which a communicator keeps its problems."""
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _eigenpairs_within(operator: Any, mass: Any, floor: float) -> tuple[Array, Array, Array]:
    """The eigenvalues with |λ| ≤ `floor`, their L²-orthonormal vectors (owned, C), and `mass` times those."""
    from slepc4py import SLEPc

    shift = -0.137 * floor  # anywhere but on an eigenvalue, which data can be built to put at 0
    for wanted in (4, 16, 64, _MAX_CLAMPED):
        with (
            destroying(SLEPc.EPS().create(operator.comm)) as solver,
            destroying(operator.createVecRight()) as vector,
            destroying(operator.createVecLeft()) as weighted,
        ):
            solver.setOperators(operator, mass)
            solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            solver.setDimensions(wanted)
            solver.setTarget(shift)
            solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            solver.setTolerances(1e-11)
            transform = solver.getST()
            transform.setType("sinvert")
            transform.getKSP().getPC().setType("lu")
            transform.getKSP().getPC().setFactorSolverType("mumps")
            solver.solve()
            values = np.array([solver.getEigenvalue(i).real for i in range(solver.getConverged())])
            if not (np.abs(values - shift) > floor - shift).any():
                continue
            small = np.flatnonzero(np.abs(values) <= floor)
            vectors = np.empty((2, vector.getLocalSize(), len(small)))
            for column, index in enumerate(small):
                solver.getEigenvector(index, vector)
                mass.mult(vector, weighted)
                vectors[:, :, column] = np.array([vector.array, weighted.array]) / np.sqrt(vector.dot(weighted))
            return values[small], vectors[0], vectors[1]
    raise ComputationError(f"−Δ + q has more than {_MAX_CLAMPED} eigenvalues below the floor; raise --c4")

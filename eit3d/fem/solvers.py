"""Sparse symmetric systems in PETSc, with every object destroyed on all ranks together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from eit3d.errors import ComputationError
from eit3d.runtime.arrays import Array
from eit3d.runtime.progress import track

_BLOCK = 96


@contextmanager
def destroying(item: Any) -> Iterator[Any]:
    """Destroy a PETSc object after a block. That is collective, so a rank that fails alone must skip it."""
    try:
        yield item
    except ComputationError:
        item.destroy()
        raise
    item.destroy()


def assembled(form: Any, conditions: Sequence[Any] = (), diagonal: float = 1.0) -> Any:
    """The matrix of a symmetric form, with `diagonal` in the rows of the Dirichlet `conditions`. Collective."""
    matrix = petsc.assemble_matrix(form, list(conditions), diagonal)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


@contextmanager
def factorised(matrix: Any, definite: bool = True) -> Iterator[Callable[[Array], Array]]:
    """Factorise once with MUMPS, and give a function that solves for the columns of (owned, C). Collective."""
    matrix.setOption(PETSc.Mat.Option.SPD, definite)
    with destroying(PETSc.KSP().create(matrix.comm)) as solver:
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.pc.setType("cholesky")
        solver.pc.setFactorSolverType("mumps")
        solver.pc.setFactorSetUpSolverType()
        factor = solver.pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 5)  # METIS, or else whichever ordering this build of MUMPS has
        factor.setMumpsIcntl(14, 30 if definite else 200)  # spare memory for pivoting, in per cent
        factor.setMumpsIcntl(27, _BLOCK)
        solver.setUp()
        if solver.pc.getFailedReason() != 0:
            status = factor.getMumpsInfog(1)
            cause = "the matrix is singular" if status in (-6, -10, -40) else "try a larger --mesh-size, or more memory"
            raise ComputationError(f"the factorisation failed with MUMPS status {status}; {cause}")
        factor.destroy()

        def solve(columns: Array) -> Array:
            solutions = np.empty(columns.shape, order="F")
            for start in track(range(0, columns.shape[1], _BLOCK), "Solving"):
                _solve_block(solver, columns[:, start : start + _BLOCK], solutions[:, start : start + _BLOCK])
            return solutions

        yield solve


def _solve_block(solver: Any, columns: Array, solutions: Array) -> None:
    size = (len(columns), PETSc.DETERMINE), (PETSc.DECIDE, columns.shape[1])
    with (
        destroying(PETSc.Mat().createDense(size, comm=solver.comm)) as right,
        destroying(right.duplicate()) as left,
    ):
        right.getDenseArray()[:] = columns
        right.assemble()
        solver.matSolve(right, left)
        if solver.getConvergedReason() < 0:
            raise ComputationError(f"a block solve failed with PETSc reason {solver.getConvergedReason()}")
        solutions[:] = left.getDenseArray()


def conjugate_gradients(matrix: Any, vector: Array, tolerance: float) -> Array | None:
    """Solve for one vector (owned,), or give None if the matrix proves not to be definite. Collective."""
    with (
        destroying(PETSc.KSP().create(matrix.comm)) as solver,
        destroying(matrix.createVecLeft()) as right,
        destroying(matrix.createVecRight()) as left,
    ):
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.pc.setType("jacobi")
        solver.setTolerances(rtol=tolerance, atol=0, max_it=3000)
        right.array[:] = vector
        solver.solve(right, left)
        return left.array.copy() if solver.getConvergedReason() > 0 or not right.norm() else None

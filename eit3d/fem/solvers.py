"""Sparse symmetric systems in PETSc, with every object destroyed on all ranks together.

PETSc is real here. So (A + iB) z = f becomes a system of twice the size, in the real and imaginary parts of z by turns:

    [ A  −B ] [Re z]   [ Re f]
    [−B  −A ] [Im z] = [−Im f].

It is symmetric, and its eigenvalues are the singular values of A + iB with both signs.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

from eit3d.errors import ComputationError
from eit3d.runtime import resources
from eit3d.runtime.arrays import Array
from eit3d.runtime.interrupts import interruptible
from eit3d.runtime.parallel import Comm, alone, shared_errors
from eit3d.runtime.progress import track

_BLOCK, _BLOCK_ENTRIES = (32, 128), 8_000_000
_COMPRESSED, _COMPRESSION_ERROR = 100_000, 1e-9
"""Beyond so many unknowns the factors are stored as blocks of low rank, to this accuracy."""
_DISSECTED = 12_000, 30_000
"""Below so many unknowns, nested dissection takes longer than it saves. The second is for `crowded` ones."""
_SMALL = 50_000
_NO_MEMORY = 55

_latest: list[tuple[Any, tuple[Array, Array]]] = []
"""The solver of the last small definite matrix, and where that had its entries. Finding an order for those takes longer
than factorising, and the next matrix often has the same: that of another contact, or of a fit's next step."""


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


def local_rows(matrix: Any) -> "scipy.sparse.csr_array":
    """This rank's rows of a matrix, which is then destroyed. Collective."""
    with destroying(matrix):
        starts, columns, values = matrix.getValuesCSR()
        return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def from_rows(rows: "scipy.sparse.csr_array", comm: Comm) -> Any:
    """The inverse of that. Collective."""
    rows = rows.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), np.ascontiguousarray(rows.data)
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=comm)


def doubled(rows: "scipy.sparse.csr_array", comm: Comm, signs: tuple[int, int] = (1, -1)) -> Any:
    """The real form of the complex matrix with these local `rows`. Its two kinds of row have these `signs`."""
    real, imaginary = np.diag(signs), np.diag(signs) @ [[0, -1], [1, 0]]
    both = scipy.sparse.kron(rows.real, real, "coo").tocsr() + scipy.sparse.kron(rows.imag, imaginary, "coo").tocsr()
    matrix = from_rows(both, comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, signs[1] < 0)
    return matrix


def by_turns(values: Array) -> Array:
    """Complex rows (n, ...) as real ones (2 n, ...)."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


def from_turns(values: Array) -> Array:
    """The inverse of that."""
    return values[::2] + 1j * values[1::2]


def blocks(count: int, rows: int, comm: Comm) -> Iterator[slice]:
    """Cut `count` columns of this rank's `rows` into blocks that are quick to solve for, yet small. Collective."""
    width = np.clip(_BLOCK_ENTRIES // max(comm.allreduce(rows), 1), *_BLOCK)
    ends = np.linspace(0, count, -(-count // width) + 1).round().astype(int)
    return track([slice(*each) for each in pairwise(ends)], "Solving")


@contextmanager
def solving(matrices: Sequence[Any], comm: Comm, crowded: bool = False) -> Iterator[Callable[[Array], Array]]:
    """Give a function that solves for columns (owned, C) with a definite matrix, or with a complex one in two parts.

    The `matrices` are destroyed. Most unknowns may be `crowded` at a wall, as electrodes have them. Collective.
    """
    if len(matrices) == 1:
        with _solving(matrices[0], comm, crowded=crowded) as solve:
            yield solve
        return
    matrix = doubled(local_rows(matrices[0]) + 1j * local_rows(matrices[1]), comm)
    with _solving(matrix, comm, definite=False, spare=40) as solve:
        yield lambda columns: from_turns(solve(by_turns(columns.conj())))


@contextmanager
def _solving(matrix: Any, comm: Comm, **options: Any) -> Iterator[Callable[[Array], Array]]:
    """A small matrix is factorised by every rank, since sharing out the columns is far quicker than sharing each."""
    if comm.size == 1 or matrix.getSize()[0] > _SMALL:
        with destroying(matrix), factorised(matrix, **options) as solve:
            yield solve
        return
    starts, whole = matrix.getOwnershipRanges()[1:-1], scipy.sparse.vstack(comm.allgather(local_rows(matrix)), "csr")

    def shared(columns: Array) -> Array:
        mine = np.vstack(comm.alltoall(np.array_split(columns, comm.size, axis=1)))
        with shared_errors(comm):
            mine = solve(mine) if mine.size else mine
        return np.hstack(comm.alltoall(np.split(mine, starts)))

    with ExitStack() as stack:
        with shared_errors(comm):
            own = stack.enter_context(destroying(from_rows(whole, alone())))
            own.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            solve = stack.enter_context(factorised(own, **options))
        yield shared


@contextmanager
def factorised(
    matrix: Any, definite: bool = True, spare: int = 200, crowded: bool = False
) -> Iterator[Callable[[Array], Array]]:
    """Factorise once with MUMPS, and give a function that solves for the columns of (owned, C). Collective."""
    matrix.setOption(PETSc.Mat.Option.SPD, definite)
    pattern = matrix.getRowIJ() if definite and matrix.comm.size == 1 and matrix.getSize()[0] <= _SMALL else None
    solver = _analysed(matrix, pattern) or _solver(matrix, 30 if definite else spare, _DISSECTED[crowded])
    with destroying(solver):
        _call("KSPSetUp", solver)
        if solver.pc.getFailedReason() != 0:
            with destroying(solver.pc.getFactorMatrix()) as factor:
                status = factor.getMumpsInfog(1)
            cause = "the matrix is singular" if status in (-6, -10, -40) else "try a larger --mesh-size, or more memory"
            raise ComputationError(f"the factorisation failed with MUMPS status {status}; {cause}")
        yield partial(_solve_block, solver)
        if pattern:
            _latest.append((copy(solver), pattern))  # That is a second reference to it.


def _analysed(matrix: Any, pattern: tuple[Array, Array] | None) -> Any:
    """The latest solver with the values of this matrix, if it has its `pattern`. Otherwise that is destroyed."""
    while _latest:
        solver, known = _latest.pop()
        if pattern and all(map(np.array_equal, pattern, known)):
            own = solver.getOperators()[0]
            matrix.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            solver.setOperators(own)
            return solver
        solver.destroy()
    return None


def _solver(matrix: Any, spare: int, dissected: int) -> Any:
    """With so much `spare` memory for pivoting, in per cent. From so many unknowns on they are `dissected`."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")
    solver.pc.setFactorSetUpSolverType()
    with destroying(solver.pc.getFactorMatrix()) as factor:
        # The least fill, or METIS, or else whichever ordering this build of MUMPS has.
        options = {7: 2 if matrix.getSize()[0] < dissected else 5, 14: spare, 27: _BLOCK[1]}
        if matrix.getSize()[0] > _COMPRESSED:
            resources.release()
            options |= {35: 2, 36: 1, 37: 1}
            with destroying(matrix.getDiagonal()) as diagonal:  # An extreme contrast would amplify that error.
                diagonal.abs()
                factor.setMumpsCntl(7, _COMPRESSION_ERROR * min(1, 1e4 * diagonal.min()[1] / diagonal.max()[1]))
        for number, value in options.items():
            factor.setMumpsIcntl(number, value)
    return solver


def _solve_block(solver: Any, columns: Array) -> Array:
    size, solutions = (
        ((len(columns), PETSc.DETERMINE), (PETSc.DECIDE, columns.shape[1])),
        np.empty(columns.shape, order="F"),
    )
    with (
        destroying(PETSc.Mat().createDense(size, array=np.asfortranarray(columns), comm=solver.comm)) as right,
        destroying(PETSc.Mat().createDense(size, array=solutions, comm=solver.comm)) as left,
    ):
        right.assemble()
        left.assemble()
        _call("KSPMatSolve", solver, right, left)
        if solver.getConvergedReason() < 0:
            raise ComputationError(f"a block solve failed with PETSc reason {solver.getConvergedReason()}")
    return solutions


def _call(name: str, *objects: Any) -> None:
    """A long function of PETSc. petsc4py would hold the interpreter throughout, and so keep Ctrl-C out."""

    def call() -> int:
        return getattr(ctypes.CDLL(PETSc.__file__), name)(*(ctypes.c_void_p(each.handle) for each in objects))

    if status := interruptible(call) if MPI.Query_thread() == MPI.THREAD_MULTIPLE else call():
        raise MemoryError if status == _NO_MEMORY else PETSc.Error(status)


def conjugate_gradients(matrix: Any, vector: Array, tolerance: float, symmetric: bool = True) -> Array | None:
    """Solve for one vector (owned,), or give None if the matrix proves not to be definite. Collective.

    One that is not `symmetric` gets BiCGStab.
    """
    with (
        destroying(PETSc.KSP().create(matrix.comm)) as solver,
        destroying(matrix.createVecLeft()) as right,
        destroying(matrix.createVecRight()) as left,
    ):
        solver.setOperators(matrix)
        solver.setType("cg" if symmetric else "bcgs")
        solver.pc.setType("jacobi")
        solver.setTolerances(rtol=tolerance, atol=0, max_it=3000)
        right.array[:] = vector
        solver.solve(right, left)
        return left.array.copy() if solver.getConvergedReason() > 0 or not right.norm() else None

"""Sparse symmetric systems in PETSc, with every object destroyed on all ranks together.

PETSc is real here. So (A + iB) z = f takes its *real form*, which alternates the real and imaginary parts of z:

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
from eit3d.runtime.parallel import Comm, self_comm, shared_errors
from eit3d.runtime.progress import track

_BLOCK_WIDTHS = 32, 128
"""The range of the limit on the number of right-hand sides that are solved for together."""
_BLOCK_ENTRIES = 8_000_000
"""The number of entries, on all ranks together, that a block of right-hand sides aims at within that range."""
_COMPRESSED = 100_000
"""The number of unknowns beyond which MUMPS stores the factors as blocks of low rank."""
_COMPRESSION_ERROR = 1e-9
"""The tolerance of that low-rank compression. It is tightened if the matrix's diagonal spans more than 1e4."""
_MIN_FOR_DISSECTION = 12_000, 30_000
"""The number of unknowns below which ordering by nested dissection takes longer than it saves.

The second number is for `crowded` problems, most of whose unknowns lie at a wall.
"""
_SMALL = 50_000
"""The most unknowns of a small matrix, which every rank factorises whole, and whose ordering is kept for reuse."""
_NO_MEMORY = 55
"""PETSc's error code for a failed allocation, PETSC_ERR_MEM."""

_latest: list[tuple[Any, tuple[Array, Array]]] = []
"""The solver of the last small definite matrix with its sparsity pattern, as a list of at most one pair.

Finding an ordering takes longer than factorising, and the next matrix often has the same pattern: that of another
contact, or of a fit's next step.
"""


@contextmanager
def destroying(item: Any) -> Iterator[Any]:
    """Yield a PETSc object, and destroy it after the block.

    Destruction is collective, so a rank that fails alone must skip it. Of all errors, only a `ComputationError` still
    destroys the object.
    """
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
    """Convert this rank's rows of a PETSc matrix to a SciPy array, and destroy the matrix. Collective."""
    with destroying(matrix):
        starts, columns, values = matrix.getValuesCSR()
        return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def from_rows(rows: "scipy.sparse.csr_array", comm: Comm) -> Any:
    """Build a square PETSc matrix from each rank's `rows` (owned, all columns). Collective."""
    rows = rows.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), np.ascontiguousarray(rows.data)
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=comm)


def doubled(rows: "scipy.sparse.csr_array", comm: Comm, signs: tuple[int, int] = (1, -1)) -> Any:
    """The real form, as a PETSc matrix, of the complex matrix with these local `rows`. Collective.

    The real and the imaginary equations are multiplied by the two `signs`. The default gives the symmetric form, whose
    right-hand side is conjugated. (1, 1) gives the plain one, which is not symmetric.
    """
    real = np.diag(signs)
    imaginary = real @ [[0, -1], [1, 0]]
    both = scipy.sparse.kron(rows.real, real, "coo").tocsr() + scipy.sparse.kron(rows.imag, imaginary, "coo").tocsr()
    matrix = from_rows(both, comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, signs[1] < 0)
    return matrix


def interleaved(values: Array) -> Array:
    """Turn complex rows (n, ...) into real ones (2 n, ...), with each real part followed by its imaginary part."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


def from_interleaved(values: Array) -> Array:
    """Turn real rows (2 n, ...), which are real and imaginary parts in turn, into complex ones (n, ...)."""
    return values[::2] + 1j * values[1::2]


def blocks(count: int, rows: int, comm: Comm) -> Iterator[slice]:
    """Yield slices that cut `count` right-hand sides into blocks that are quick to solve for, yet small.

    `rows` is the number of rows that this rank owns. Progress is reported as the blocks are taken. Collective.
    """
    width = np.clip(_BLOCK_ENTRIES // max(comm.allreduce(rows), 1), *_BLOCK_WIDTHS)
    ends = np.linspace(0, count, -(-count // width) + 1).round().astype(int)
    return track([slice(*bounds) for bounds in pairwise(ends)], "Solving")


@contextmanager
def solving(matrices: Sequence[Any], comm: Comm, crowded: bool = False) -> Iterator[Callable[[Array], Array]]:
    """Factorise a symmetric matrix, and yield a function that solves for right-hand sides (owned, C). Collective.

    `matrices` holds one positive definite PETSc matrix, or the real and the imaginary part of a complex one. They are
    destroyed. `crowded` says that most unknowns lie at a wall, as they do with electrodes, which bears on the ordering.
    """
    if len(matrices) == 1:
        with _solving(matrices[0], comm, crowded=crowded) as solve:
            yield solve
        return
    matrix = doubled(local_rows(matrices[0]) + 1j * local_rows(matrices[1]), comm)
    with _solving(matrix, comm, definite=False, spare=40) as solve:
        yield lambda columns: from_interleaved(solve(interleaved(columns.conj())))


@contextmanager
def _solving(matrix: Any, comm: Comm, **options: Any) -> Iterator[Callable[[Array], Array]]:
    """Factorise one real matrix, yield its solve function, and destroy it. `options` go to `factorised`. Collective.

    A small matrix is factorised whole by every rank, since sharing out the right-hand sides is far quicker than solving
    for each in parallel.
    """
    if comm.size == 1 or matrix.getSize()[0] > _SMALL:
        with destroying(matrix), factorised(matrix, **options) as solve:
            yield solve
        return
    starts = matrix.getOwnershipRanges()[1:-1]
    whole = scipy.sparse.vstack(comm.allgather(local_rows(matrix)), "csr")

    def solve_shared(columns: Array) -> Array:
        rank_columns = np.vstack(comm.alltoall(np.array_split(columns, comm.size, axis=1)))
        with shared_errors(comm):
            rank_columns = solve(rank_columns) if rank_columns.size else rank_columns
        return np.hstack(comm.alltoall(np.split(rank_columns, starts)))

    with ExitStack() as stack:
        with shared_errors(comm):
            serial_matrix = stack.enter_context(destroying(from_rows(whole, self_comm())))
            serial_matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            solve = stack.enter_context(factorised(serial_matrix, **options))
        yield solve_shared


@contextmanager
def factorised(
    matrix: Any, definite: bool = True, spare: int = 200, crowded: bool = False
) -> Iterator[Callable[[Array], Array]]:
    """Factorise a symmetric matrix with MUMPS, and yield a function that solves for columns (owned, C).

    If it is not positive `definite`, `spare` is the extra memory for pivoting, in per cent. `crowded` is as in
    `solving`. Collective.
    """
    matrix.setOption(PETSc.Mat.Option.SPD, definite)
    is_reusable = definite and matrix.comm.size == 1 and matrix.getSize()[0] <= _SMALL
    pattern = matrix.getRowIJ() if is_reusable else None
    solver = _reused_solver(matrix, pattern) or _solver(matrix, 30 if definite else spare, _MIN_FOR_DISSECTION[crowded])
    with destroying(solver):
        _call("KSPSetUp", solver)
        if solver.pc.getFailedReason() != 0:
            with destroying(solver.pc.getFactorMatrix()) as factor:
                status = factor.getMumpsInfog(1)
            cause = "the matrix is singular" if status in (-6, -10, -40) else "try a larger --mesh-size, or more memory"
            raise ComputationError(f"the factorisation failed with MUMPS status {status}; {cause}")
        yield partial(_solve_block, solver)
        if pattern:
            _latest.append((copy(solver), pattern))  # The copy is a second reference, which keeps the solver alive.


def _reused_solver(matrix: Any, pattern: tuple[Array, Array] | None) -> Any:
    """The kept solver, loaded with the values of `matrix`, if it was made for the same sparsity `pattern`.

    Otherwise any kept solver is destroyed, and the result is None.
    """
    while _latest:
        solver, kept_pattern = _latest.pop()
        if pattern and all(map(np.array_equal, pattern, kept_pattern)):
            kept_matrix = solver.getOperators()[0]
            matrix.copy(kept_matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            solver.setOperators(kept_matrix)
            return solver
        solver.destroy()
    return None


def _solver(matrix: Any, spare: int, min_for_dissection: int) -> Any:
    """Create a PETSc solver that will factorise a symmetric matrix with MUMPS.

    `spare` is the extra memory for pivoting, in per cent. From `min_for_dissection` unknowns on, they are ordered by
    nested dissection.
    """
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")
    solver.pc.setFactorSetUpSolverType()
    with destroying(solver.pc.getFactorMatrix()) as factor:
        # The keys are MUMPS's ICNTL numbers. 7 is the ordering: the least fill, or METIS, or else whichever this build
        # has. 14 is the spare memory, 27 the right-hand sides in a block, and 35 to 37 set the low-rank compression.
        options = {7: 2 if matrix.getSize()[0] < min_for_dissection else 5, 14: spare, 27: _BLOCK_WIDTHS[1]}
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
    """Solve for all right-hand sides in `columns` (owned, C) at once. Collective."""
    size = (len(columns), PETSc.DETERMINE), (PETSc.DECIDE, columns.shape[1])
    solutions = np.empty(columns.shape, order="F")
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
    """Call a long-running C function of PETSc by its `name`, on some PETSc objects, through ctypes.

    petsc4py would hold the interpreter lock throughout, and so keep Ctrl-C out.
    """

    def call() -> int:
        return getattr(ctypes.CDLL(PETSc.__file__), name)(*(ctypes.c_void_p(item.handle) for item in objects))

    status = interruptible(call) if MPI.Query_thread() == MPI.THREAD_MULTIPLE else call()
    if status:
        raise MemoryError if status == _NO_MEMORY else PETSc.Error(status)


def conjugate_gradients(matrix: Any, vector: Array, tolerance: float, symmetric: bool = True) -> Array | None:
    """Solve for one `vector` (owned,) by conjugate gradients with Jacobi's preconditioner. Collective.

    `tolerance` is relative. The result is None if the iteration fails, as when the matrix proves not to be definite. A
    matrix that is not `symmetric` gets BiCGStab.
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

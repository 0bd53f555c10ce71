"""Meshes and finite elements. Only this package imports Gmsh, DOLFINx or PETSc.

The modules that use DOLFINx need MPI to be loaded first, since its wheel finds the library only then.
"""

import os
import sys

from eit3d.fem.versions import keep_warnings_visible
from eit3d.runtime.parallel import Comm, self_comm

keep_warnings_visible()


def prepare(comm: Comm) -> None:
    """Prepare PETSc's start for work on `comm`. Call this before DOLFINx is imported. Collective.

    It turns off PETSc's signal handlers, and starts PETSc so that no rank waits for one that will never join it.
    """
    from mpi4py import MPI

    started = comm.allgather("petsc4py.PETSc" in sys.modules)
    if started[comm.rank]:
        return
    # PETSc's own handlers would answer a closed pipe or a batch system's SIGTERM with a crash report.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    # Importing DOLFINx starts PETSc on all ranks together, and would wait forever for those that are outside `comm` or
    # have started it already. Every PETSc object here names its own communicator, so it can start on each rank alone.
    if comm.size < MPI.COMM_WORLD.size or any(started):
        import petsc4py

        petsc4py.init(comm=self_comm())
    elif comm.size > 1:  # From here on, each rank may import DOLFINx when it likes.
        import petsc4py.PETSc


def is_expression(value: object) -> bool:
    """Whether a value is a DOLFINx function or another UFL expression. This imports neither library."""
    return hasattr(value, "ufl_shape")

"""MPI: communicators, and errors that every rank raises."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eit3d.errors import ComputationError, InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

type Comm = Intracomm

EXPECTED_ERRORS = (InputError, ComputationError, OSError, MemoryError)

_LAUNCHER_VARIABLES = (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE"))
_FAST_NETWORKS = Path("/sys/class/infiniband")


def launched_as() -> tuple[int, int]:
    """The rank and size according to mpirun, which are known without starting MPI."""
    for rank, size in _LAUNCHER_VARIABLES:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    if "SLURM_STEP_NUM_TASKS" in os.environ and not _in_interactive_step():
        return int(os.environ.get("SLURM_PROCID", "0")), int(os.environ["SLURM_STEP_NUM_TASKS"])
    return 0, 1


def _in_interactive_step() -> bool:
    """The shell of `srun --pty` is one task of its step. Steps that it starts get its variables, but no terminal."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY))
    except OSError:
        return False
    return "SLURM_PTY_PORT" in os.environ


def world(comm: "Comm | None" = None) -> Comm:
    """`comm`, or else all ranks. Starts MPI."""
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # Or UCX would take SIGHUP as the order to log all that it does.
    if _is_wheel_over_ethernet():  # MUMPS hangs on its default, UCX, when that goes through TCP.
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    from mpi4py import MPI

    if comm is not None:
        return comm
    if MPI.COMM_WORLD.size == 1 and (size := launched_as()[1]) > 1:
        raise InputError(
            f"the launcher started {size} separate jobs, because it belongs to another MPI than mpi4py's "
            f"({MPI.get_vendor()[0]}); use the mpirun that is installed beside eit3d"
        )
    return MPI.COMM_WORLD


def _is_wheel_over_ethernet() -> bool:
    """Whether PyPI's MPICH has started ranks on several machines that have no faster network."""
    size = os.environ.get("PMI_SIZE")
    if os.environ.get("MPI_LOCALNRANKS", size) == size or any(_FAST_NETWORKS.glob("*")):
        return False
    from importlib.metadata import distributions

    return any(distributions(name="mpich"))


def alone() -> Comm:
    """The communicator of this rank by itself."""
    from mpi4py import MPI

    return MPI.COMM_SELF


def on_node[T](comm: Comm, value: T) -> list[T]:
    """The `value` of each rank that runs on the same machine as this one. Collective."""
    if comm.size == 1:
        return [value]
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    values = node.allgather(value)
    node.Free()
    return values


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its error. Collective."""
    with shared_errors(comm):
        result = work() if comm.rank == 0 else None
    return result if comm.size == 1 else comm.bcast(result)  # type: ignore[return-value]


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on all ranks an expected error that any raises. Collective, so the body must not be."""
    error = None
    try:
        yield
    except EXPECTED_ERRORS as caught:
        if comm.size == 1:
            raise
        error = caught
    wait_until(comm.Ibarrier().Test)
    for each in comm.allgather(error):
        if each is not None:
            raise each


def wait_until(ready: Callable[[], object], patience: float = float("inf")) -> bool:
    """Poll for at most `patience` seconds. Unlike MPI's own waiting, this leaves the core free and heeds Ctrl-C."""
    start = time.monotonic()
    while not ready():
        if (waited := time.monotonic() - start) > patience:
            return False
        time.sleep(min(waited / 20, 0.005))
    return True


def total(comm: Comm, values: Any) -> Any:
    """The sum of a NumPy array over the ranks, identical on all of them. Collective."""
    if comm.size == 1:
        return values
    result = values.copy()
    comm.Reduce(values.copy(), result)
    comm.Bcast(result)
    return result


def share_of(count: int, comm: Comm) -> slice:
    """This rank's run of so many things."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def gathered(comm: Comm, own: Any, count: int) -> Any:
    """The array of `count` values of which each rank has its `share_of` as its `own`. Collective."""
    if comm.size == 1:
        return own
    import numpy as np

    whole = np.empty(count, own.dtype)
    comm.Allgatherv(np.ascontiguousarray(own), [whole, np.diff(count * np.arange(comm.size + 1) // comm.size)])
    return whole


def serial_environment() -> dict[str, str]:
    """This environment for a child process, which must not take itself for one of the ranks."""
    launcher = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_STEP_")
    users_own = "OMPI_ALLOW_"
    return {
        name: text for name, text in os.environ.items() if name.startswith(users_own) or not name.startswith(launcher)
    }

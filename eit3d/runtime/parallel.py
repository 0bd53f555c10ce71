"""MPI: communicators, sums and shares over the ranks, and errors that every rank raises together."""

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
"""The errors that `shared_errors` passes on to all ranks."""

_LAUNCHER_VARIABLES = (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE"))
"""The environment variables with a process's rank and the number of ranks, for Open MPI and for MPICH."""
_FAST_NETWORKS = Path("/sys/class/infiniband")
"""The folder in which Linux lists InfiniBand devices and their like."""


def launched_as() -> tuple[int, int]:
    """The rank and the number of ranks according to mpirun or srun, or (0, 1). This does not start MPI."""
    for rank, size in _LAUNCHER_VARIABLES:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    if "SLURM_STEP_NUM_TASKS" in os.environ and not _in_interactive_step():
        return int(os.environ.get("SLURM_PROCID", "0")), int(os.environ["SLURM_STEP_NUM_TASKS"])
    return 0, 1


def _in_interactive_step() -> bool:
    """Whether this process runs in the shell of `srun --pty`, and so is not one of the step's parallel tasks.

    Steps that such a shell starts get its variables too, but no terminal.
    """
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY))
    except OSError:
        return False
    return "SLURM_PTY_PORT" in os.environ


def world(comm: "Comm | None" = None) -> Comm:
    """Start MPI, and return `comm` or else the communicator of all ranks.

    Without a `comm`, ranks that were started by the launcher of another MPI are an `InputError`.
    """
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # Or UCX would take SIGHUP as the order to log all that it does.
    if _is_wheel_over_ethernet():  # MUMPS hangs on its default, UCX, when that goes through TCP.
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    from mpi4py import MPI

    if comm is not None:
        return comm
    size = launched_as()[1] if MPI.COMM_WORLD.size == 1 else 1
    if size > 1:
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


def self_comm() -> Comm:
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
    """Raise on all ranks any of the `EXPECTED_ERRORS` that the block raises on one. Collective.

    The block itself must make no collective call, which a failed rank would never reach.
    """
    error = None
    try:
        yield
    except EXPECTED_ERRORS as caught:
        if comm.size == 1:
            raise
        error = caught
    wait_until(comm.Ibarrier().Test)
    for rank_error in comm.allgather(error):
        if rank_error is not None:
            raise rank_error


def wait_until(ready: Callable[[], object], patience: float = float("inf")) -> bool:
    """Poll until `ready()` is true or `patience` seconds have passed, and return whether it was.

    Unlike MPI's own waiting, this leaves the core free and heeds Ctrl-C.
    """
    start = time.monotonic()
    while not ready():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        time.sleep(min(waited / 20, 0.005))
    return True


def sum_over_ranks(comm: Comm, values: Any) -> Any:
    """The sum of a NumPy array over the ranks, identical on all of them. Collective."""
    if comm.size == 1:
        return values
    result = values.copy()
    comm.Reduce(values.copy(), result)
    comm.Bcast(result)
    return result


def share_of(count: int, comm: Comm) -> slice:
    """This rank's slice of `count` items, which the ranks divide into runs of nearly equal length."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def gathered(comm: Comm, own: Any, count: int) -> Any:
    """Assemble an array (count,) on all ranks, of which each passes its `share_of` as `own`. Collective."""
    if comm.size == 1:
        return own
    import numpy as np

    whole = np.empty(count, own.dtype)
    sizes = np.diff(count * np.arange(comm.size + 1) // comm.size)
    comm.Allgatherv(np.ascontiguousarray(own), [whole, sizes])
    return whole


def serial_environment() -> dict[str, str]:
    """The environment without the launcher's variables, for a child that must not take itself for a rank."""
    launcher = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_STEP_")
    users_own = "OMPI_ALLOW_"
    return {
        name: text for name, text in os.environ.items() if name.startswith(users_own) or not name.startswith(launcher)
    }

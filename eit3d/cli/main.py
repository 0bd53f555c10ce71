"""The entry point: parse, run, and turn every failure into a line or two and an exit status."""

import gc
import os
import signal
import sys
import traceback
import warnings
from contextlib import suppress
from typing import Any, NoReturn

from eit3d.cli.parser import parse
from eit3d.errors import ComputationError, Eit3dWarning, InputError, OutOfMemory, message_of
from eit3d.runtime.interrupts import is_busy
from eit3d.runtime.parallel import launched_as, wait_until
from eit3d.runtime.progress import tell
from eit3d.runtime.startup import defer_numpy_tools, tune_process

_FAILURE_TIMEOUT = 5.0
"""Seconds that a failed rank waits for the others to fail with it, before it stops them."""


class _Terminated(KeyboardInterrupt):
    """A batch system's SIGTERM or a lost terminal's SIGHUP, which is to clean up as Ctrl-C does."""


def main(arguments: list[str] | None = None) -> int:
    """Run a command. The status is 0 when it is done, 2 for bad input or usage, and 1 if it failed."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _terminate)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, _terminate)
    tune_process()
    failure_comm = None
    try:
        if launched_as()[0] > 0 and {"-h", "--help", "--version"} & set(arguments or sys.argv[1:]):
            return 0
        parsed, options = parse(arguments)
        if parsed.command == "doctor":
            from eit3d.cli.doctor import doctor

            return doctor() if launched_as()[0] == 0 else 0
        comm = _start_mpi()
        failure_comm = comm.Dup() if comm.size > 1 else None
        defer_numpy_tools()
        from eit3d.cli.commands import execute

        with warnings.catch_warnings():
            warnings.simplefilter("always" if comm.rank == 0 else "ignore", Eit3dWarning)
            warnings.showwarning = _show_warning
            execute(parsed, options, comm)
        gc.freeze()  # Collecting the libraries' objects at exit would take a tenth of a short run.
        return 0
    except BrokenPipeError:  # as in `eit3d study --dry-run | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, failure_comm)


def _terminate(number: int, _: object) -> NoReturn:
    raise _Terminated(number)


def _start_mpi() -> Any:
    from eit3d.runtime.parallel import world

    try:
        return world()
    except (ImportError, RuntimeError) as error:
        raise ComputationError(f"MPI cannot start ({error}); see `eit3d doctor`") from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"eit3d: warning: {message_of(message)}")


def _fail(error: BaseException, failure_comm: Any) -> int:
    """Print an error, and return the exit status.

    `failure_comm` is a duplicate of the world communicator that only failed ranks use, or None on one rank or before
    MPI has started. If all ranks reach its barrier in time, they failed together, and rank 0 alone reports. Otherwise
    this rank reports, and aborts the job.
    """
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    status, message = _describe(error)
    together = True
    if failure_comm is not None:
        together = wait_until(failure_comm.Ibarrier().Test, _FAILURE_TIMEOUT + min(failure_comm.rank, 3))
    if not together or (failure_comm.rank if failure_comm else launched_as()[0]) == 0:
        if os.environ.get("EIT3D_TRACEBACK"):
            traceback.print_exception(error)
        tell(f"eit3d: {message}" + ("" if together else f" (on rank {failure_comm.rank})"))
    if not together:
        failure_comm.Abort(status)
    if failure_comm:
        failure_comm.Barrier()  # The launcher stops all ranks when the first one exits, so the message goes out first.
    elif launched_as()[0] > 0 and isinstance(error, InputError):
        return 0  # For the same reason. Before MPI has started, rank 0 finds the same fault, and gives the status.
    if is_busy():  # Gmsh or MUMPS, which an orderly exit would have to wait for
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status


def _describe(error: BaseException) -> tuple[int, str]:
    """The exit status and the message for an error. A signal's status is 128 plus its number."""
    if isinstance(error, KeyboardInterrupt):
        return 128 + error.args[0] if isinstance(error, _Terminated) else 130, "interrupted; finished results are kept"
    if isinstance(error, InputError | ComputationError | OutOfMemory):
        return 2 if isinstance(error, InputError) else 1, f"error: {message_of(error)}"
    if isinstance(error, OSError):
        return 1, f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}"
    if isinstance(error, MemoryError):
        return 1, "error: out of memory; lower --degree or --grid, or raise --mesh-size"
    if isinstance(error, ImportError):
        return 1, f"error: {error}; `eit3d doctor` says what to install"
    return 1, f"error: unexpected {type(error).__name__}: {error}\nSet EIT3D_TRACEBACK=1 to see where it arose."

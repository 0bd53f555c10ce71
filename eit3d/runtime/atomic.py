"""Writing files so that a reader, or a crash, never meets half of one."""

import errno
import fcntl
import os
import secrets
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path with the same suffix, and move it to `path` if the block succeeds."""
    path = path.resolve() if path.is_symlink() else path
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "not a regular file, so it is not replaced", str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        flush(temporary)
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Force a file onto the disk, which is also when a network file system reports that it is full."""
    with path.open("rb") as file:
        os.fsync(file.fileno())


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold a lock that ends with this process, however it ends.

    Without `wait`, a lock that another process holds raises BlockingIOError. On a file system that
    has no locks the block runs unguarded, and gets False.
    """
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            held = True
        except BlockingIOError:
            raise
        except OSError:  # Each file system without locks has its own error, and Cray's is not even in errno.h.
            held = False
        yield held


@contextmanager
def private_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """Make a locked temporary folder in `parent`, which is removed when the block ends.

    Folders with the same `prefix` that killed processes have left there are removed first.
    """
    parent.mkdir(parents=True, exist_ok=True)
    for other in parent.glob(f"{prefix}*"):
        with suppress(OSError):  # Its writer holds the lock, or has just removed it.
            if _is_abandoned(other):
                shutil.rmtree(other)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as name, locked(Path(name, ".lock")):
        Path(name, ".lock").write_text(f"{socket.gethostname()} {os.getpid()}")
        yield Path(name)


def folders_in_use(parent: Path, prefix: str) -> list[Path]:
    """The private folders with this `prefix` whose processes are known to be running."""
    return [folder for folder in parent.glob(f"{prefix}*") if _is_running(folder)]


def _is_running(folder: Path) -> bool | None:
    """Whether the process that owns a private `folder` is running, or None if that is unknown.

    On a file system without locks it is unknown for a process on another machine.
    """
    try:
        host, _, process = (folder / ".lock").read_text().partition(" ")
        if not process.isdecimal():
            return None
        with locked(folder / ".lock", wait=False) as held:
            if held:
                return False
        return Path("/proc", process).exists() if host == socket.gethostname() else None
    except OSError as error:
        return isinstance(error, BlockingIOError) or None


def _is_abandoned(folder: Path) -> bool:
    """Whether a private folder's process has ended, or if that is unknown, whether it has lain idle for an hour."""
    is_running = _is_running(folder)
    if is_running is not None:
        return not is_running
    return time.time() - max(path.stat().st_mtime for path in (folder, *folder.iterdir())) > 3600


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, a hang-up and a batch system's termination until the end of a block."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()  # No other thread can set handlers.
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if is_main else ()
    handlers = {number: signal.signal(number, lambda caught, _: received.append(caught)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for caught in received:
            signal.raise_signal(caught)

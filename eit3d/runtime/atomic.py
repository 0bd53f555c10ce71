"""Writing files so that a reader, or a crash, never meets half of one."""

import errno
import fcntl
import os
import secrets
import shutil
import socket
import tempfile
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
        except OSError:  # Each of them has its own error for that, and Cray's is not even in errno.h.
            held = False
        yield held


@contextmanager
def private_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A new folder that goes with the block. So do those with this `prefix` whose processes were killed."""
    parent.mkdir(parents=True, exist_ok=True)
    for other in parent.glob(f"{prefix}*"):
        with suppress(OSError):  # Its writer holds the lock, or has just removed it.
            if _is_abandoned(other):
                shutil.rmtree(other)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as name, locked(Path(name, ".lock")):
        Path(name, ".lock").write_text(f"{socket.gethostname()} {os.getpid()}")
        yield Path(name)


def _is_abandoned(folder: Path) -> bool:
    """The lock tells that, or where there are no locks the writer's process. Of another machine's only its age does."""
    host, _, process = ((folder / ".lock").read_text() if (folder / ".lock").exists() else "").partition(" ")
    if process.isdecimal():
        with locked(folder / ".lock", wait=False) as held:
            if held or host == socket.gethostname():
                return held or not Path("/proc", process).exists()
    return time.time() - max(each.stat().st_mtime for each in (folder, *folder.iterdir())) > 3600

"""The process that renders volume.png, since a broken OpenGL crashes the one that uses it."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from eit3d.runtime.parallel import serial_environment


@contextmanager
def rendering(directory: Path, path: Path, cores: set[int] | None = None) -> Iterator[None]:
    """Render the result in `directory` to `path` while a block runs, on any of the `cores`."""
    command: list[str | Path] = [sys.executable, "-P", "-m", "eit3d.viz.volume", directory.absolute(), path.absolute()]
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=serial_environment() | {"OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        with suppress(OSError, AttributeError):  # mpirun may have bound this rank to one core.
            os.sched_setaffinity(process.pid, cores or os.sched_getaffinity(0))
        yield
        if status := process.wait(timeout=120):
            raise RuntimeError(f"the renderer ended with status {status}")
    finally:
        with suppress(OSError), process:
            process.kill()

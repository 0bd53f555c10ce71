"""What a command sets for its whole process, before the libraries load. A user's own program is left as it is."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from importlib import util

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The codes of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, two options of glibc's `mallopt`."""
_HEAP_BLOCK = 32 * 2**20
"""The bytes up to which an allocation comes from the heap. Four times as much freed memory is kept for reuse."""


def tune_process() -> None:
    """Tune the garbage collector, OpenBLAS and glibc's allocator, to spare work that no command has any use for."""
    gc.set_threshold(100_000)  # The libraries make that many objects as they load, and none is garbage.
    # OpenBLAS's idle threads would spin for 2²⁶ cycles after each call, on the cores that eit3d's own threads need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    with suppress(AttributeError):  # Or each temporary array would go back to the system, to be cleared page by page.
        for option, size in (_MMAP_THRESHOLD, _HEAP_BLOCK), (_TRIM_THRESHOLD, 4 * _HEAP_BLOCK):
            ctypes.CDLL(None).mallopt(option, size)


def defer_numpy_tools() -> None:
    """Make the slow `numpy.f2py` and `numpy.testing` load on first use, since SciPy touches both as it loads."""
    import numpy

    for name in ("f2py", "testing"):
        if f"numpy.{name}" not in sys.modules and (spec := util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[spec.name] = vars(numpy)[name] = util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])

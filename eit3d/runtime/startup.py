"""What a command sets for its whole process, before the libraries load. A user's own program is left as it is."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from importlib import util

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The numbers of these options of glibc's allocator."""
_KEPT = 32 * 2**20


def tune_process() -> None:
    """Spare it work that none of the commands has any use for."""
    gc.set_threshold(100_000)  # The libraries make that many objects as they load, and none is garbage.
    # OpenBLAS's idle threads would spin for 2²⁶ cycles after each call, on the cores that eit3d's own threads need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    with suppress(AttributeError):  # Or each temporary array would go back to the system, to be cleared page by page.
        for option, size in (_MMAP_THRESHOLD, _KEPT), (_TRIM_THRESHOLD, 4 * _KEPT):
            ctypes.CDLL(None).mallopt(option, size)


def defer_numpy_tools() -> None:
    """SciPy touches each of NumPy's modules as it loads. Two of those are slow, and are now loaded on first use."""
    import numpy

    for name in ("f2py", "testing"):
        if f"numpy.{name}" not in sys.modules and (spec := util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[spec.name] = vars(numpy)[name] = util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])

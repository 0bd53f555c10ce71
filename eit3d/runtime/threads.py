"""Sharing a node's cores among ranks, and a rank's cores among small dense problems."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from eit3d.runtime.interrupts import await_interrupted
from eit3d.runtime.parallel import Comm, on_node
from eit3d.runtime.progress import track
from eit3d.runtime.resources import core_quota

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
"""The environment variables by which a user sets the number of threads."""
_MAX_WORKERS = 4
"""The most threads that `in_threads` starts. More would only queue for the interpreter's lock."""

ONE_AT_A_TIME = threading.RLock()
"""The lock by which a user's threads take turns with Gmsh, PETSc and BLAS's limits, which the process shares."""

_spare_threads: ContextVar[int] = ContextVar("spare_threads", default=1)
"""The number of threads that `reproducible` has taken from BLAS, and that `in_threads` may use."""


def thread_count() -> int:
    """How many threads BLAS may use at the moment."""
    return max((pool["num_threads"] for pool in _blas().info()), default=1)


@contextmanager
def shared_cores(comm: Comm) -> Iterator[None]:
    """Keep ranks × threads within a node's cores and any quota, unless the user has set a count. Collective."""
    with ONE_AT_A_TIME, _blas().limit(limits=_share(comm)):
        await_interrupted()
        yield


def cores_of_node(comm: Comm) -> tuple[set[int], int]:
    """The cores that any rank on this machine may use, and the number of ranks on it. Collective."""
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    affinities = on_node(comm, affinity)
    return set().union(*affinities), len(affinities)


def _share(comm: Comm) -> int:
    """The number of BLAS threads for this rank: its share of the node's cores, or the user's count. Collective."""
    count = thread_count()
    cores, ranks = cores_of_node(comm)
    if any(os.environ.get(name) for name in _VARIABLES):
        return count
    usable = math.ceil(min(len(cores), core_quota()))
    return max(1, min(usable // ranks, count))


@contextmanager
def reproducible() -> Iterator[None]:
    """Give the same bits on any number of cores, by keeping threads out of BLAS and within `in_threads`."""
    token = _spare_threads.set(thread_count())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _spare_threads.reset(token)


def in_threads[T](work: Callable[[T], None], items: Sequence[T], description: str) -> None:
    """Call `work` on each of the `items` in a few threads, under a progress bar with this `description`.

    Small dense problems side by side use the cores better than BLAS threads within each.
    """
    count = thread_count()
    workers = min(max(count, _spare_threads.get()), _MAX_WORKERS)
    pool = ThreadPoolExecutor(workers)
    with _blas().limit(limits=max(count // workers, 1)):
        try:
            futures = [pool.submit(work, item) for item in items]
            for future in track(futures, description) if len(items) > 8 else futures:
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _blas() -> Any:
    """The threadpoolctl controller of the BLAS libraries that are loaded by now."""
    import numpy  # noqa: F401  # A BLAS can be limited only once it is loaded.

    return _loaded_blas("scipy.linalg" in sys.modules)


@cache
def _loaded_blas(with_scipy: bool) -> Any:
    """Find the loaded BLAS libraries. `with_scipy` is only a key of the cache, since SciPy brings its own BLAS."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")

"""A work queue that hands items to whichever group of ranks is free. A thread of rank 0 serves it, so no rank idles."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from eit3d.runtime.parallel import EXPECTED_ERRORS, Comm, wait_until

type Report = Callable[[Any], None]
"""A callback that is given the outcome of each finished item."""
type Next = Callable[[Any], int | None]
"""A function from the outcome of a group's last item, or None at first, to its next index, or None at the end."""

_GIVE_UP = "give up"
"""The outcome by which a group that has failed ends the queue for all groups."""


class _Counter:
    """The indices 0 to `count` − 1, for two threads to draw from."""

    def __init__(self, count: int, report: Report) -> None:
        self._indices: Iterator[int] = iter(range(count))
        self._report = report
        self._lock = threading.Lock()

    def draw(self, outcome: Any) -> int | None:
        """Report an `outcome` unless it is None, and return the next index, or None if no work is left."""
        with self._lock:
            if outcome == _GIVE_UP:
                self._indices = iter(())
            elif outcome is not None:
                self._report(outcome)
            return next(self._indices, None)


@contextmanager
def work_queue(comm: Comm, group: Comm, count: int, report: Report) -> Iterator[Next]:
    """Share the indices 0 to `count` − 1 among groups of ranks.

    Yields a function that takes the outcome of a group's last item, and returns its next index or None. `group` is this
    rank's part of `comm`. Entering is collective on `comm`, and each call on `group`. If one group raises an expected
    error, the others get no more work, and rank 0 calls `report` with every outcome. Where MPI does not support
    threads, each group has a fixed share instead, and only the outcomes of rank 0's group are reported.
    """
    from mpi4py import MPI

    leaders = [rank for rank, leads in enumerate(comm.allgather(group.rank == 0)) if leads]
    served = len(leaders) > 1 and MPI.Query_thread() == MPI.THREAD_MULTIPLE
    channel = comm.Dup()
    counter = _Counter(count, report)
    closed = threading.Event()
    fixed_share = iter(range(leaders.index(comm.rank), count, len(leaders)) if group.rank == 0 else ())

    def serve() -> None:
        """Answer the other groups' leaders, in a thread of rank 0, until each has been told that no work is left."""
        status = MPI.Status()
        working = len(leaders) - 1
        while working and not closed.wait(0.004):
            while channel.iprobe(status=status):
                index = counter.draw(channel.recv(source=status.source))
                channel.send(index, status.source)
                if index is None:
                    working -= 1

    def ask(outcome: Any) -> int | None:
        """Hand in an outcome and get the next index, on the leader of a group."""
        if not served:  # Without threads in MPI, the groups take turns.
            if comm.rank == 0:
                counter.draw(outcome)
            return next(fixed_share, None)
        if comm.rank == 0:
            return counter.draw(outcome)
        channel.send(outcome, 0)
        wait_until(lambda: channel.iprobe(0))
        return channel.recv(source=0)

    server = threading.Thread(target=serve, daemon=True)
    if served and comm.rank == 0:
        server.start()
    try:
        try:
            yield lambda outcome: group.bcast(ask(outcome) if group.rank == 0 else None)
        except EXPECTED_ERRORS:
            if group.rank == 0:
                ask(_GIVE_UP)
            wait_until(lambda: not server.is_alive())
            raise
        wait_until(lambda: not server.is_alive())
    finally:
        closed.set()
        if server.is_alive():
            server.join()
    channel.Free()

"""Hands out work to whichever group of ranks is free. A thread of rank 0 does it, so no rank is idle."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from eit3d.runtime.parallel import EXPECTED_ERRORS, Comm, wait_until

type Report = Callable[[Any], None]
type Next = Callable[[Any], int | None]

_GIVE_UP = "give up"


class _Counter:
    """The indices 0 to `count` − 1, for two threads to draw from."""

    def __init__(self, count: int, report: Report) -> None:
        self._indices: Iterator[int] = iter(range(count))
        self._report, self._lock = report, threading.Lock()

    def draw(self, outcome: Any) -> int | None:
        with self._lock:
            if outcome == _GIVE_UP:
                self._indices = iter(())
            elif outcome is not None:
                self._report(outcome)
            return next(self._indices, None)


@contextmanager
def work_queue(comm: Comm, group: Comm, count: int, report: Report) -> Iterator[Next]:
    """Give a function that takes the outcome of a group's last item, and returns its next index or None.

    `group` is this rank's part of `comm`. Entering is collective on `comm`, and each call on `group`.
    Rank 0 gets a `report` of every outcome. If one group raises an expected error, the others get no more work.
    """
    from mpi4py import MPI

    leaders = [rank for rank, leads in enumerate(comm.allgather(group.rank == 0)) if leads]
    served = len(leaders) > 1 and MPI.Query_thread() == MPI.THREAD_MULTIPLE
    channel, counter, closed = comm.Dup(), _Counter(count, report), threading.Event()
    own = iter(range(leaders.index(comm.rank), count, len(leaders)) if group.rank == 0 else ())

    def serve() -> None:
        status, working = MPI.Status(), len(leaders) - 1
        while working and not closed.wait(0.004):
            while channel.iprobe(status=status):
                index = counter.draw(channel.recv(source=status.source))
                channel.send(index, status.source)
                working -= index is None

    def ask(outcome: Any) -> int | None:
        if not served:  # Without threads in MPI, the groups take turns.
            if comm.rank == 0:
                counter.draw(outcome)
            return next(own, None)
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

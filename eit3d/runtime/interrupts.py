"""Letting Ctrl-C interrupt the wait for a long call into a C library, during which Python handles no signals."""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

_STACK = 256 * 2**20
"""The bytes of the worker thread's stack. Gmsh recurses deeply, and memory is taken only as it is used."""

_interrupted: set[Future] = set()
"""The calls that are still running, though their callers were interrupted."""


def interruptible[T](call: Callable[[], T]) -> T:
    """Run a `call` in another thread and return its result, while this thread waits and heeds signals.

    The call must release the interpreter's lock. Nothing can stop the call itself, so after an interrupt it runs on
    until it ends or the process does.
    """
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    earlier = threading.stack_size(_STACK)
    try:
        threading.Thread(target=work, daemon=True).start()
    finally:
        threading.stack_size(earlier)
    try:
        _wait_for(outcome)
    except BaseException:
        _interrupted.add(outcome)
        outcome.add_done_callback(_interrupted.discard)
        raise
    return outcome.result()


def is_busy() -> bool:
    """Whether an interrupted call is still running. Its library must be left alone till then."""
    return not all(outcome.done() for outcome in _interrupted.copy())


@atexit.register
def await_interrupted() -> None:
    """Wait until every interrupted call has ended. This also runs when the process exits."""
    for outcome in _interrupted.copy():
        _wait_for(outcome)


def _wait_for(outcome: Future) -> None:
    while wait([outcome], 0.2).not_done:  # A signal that reaches another thread ends no wait.
        pass

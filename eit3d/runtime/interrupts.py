"""Long calls into C libraries, which Python would let no Ctrl-C into."""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

_STACK = 256 * 2**20
"""Gmsh recurses deeply. Memory is taken only as it is used."""

_interrupted: set[Future] = set()


def interruptible[T](call: Callable[[], T]) -> T:
    """Make a `call` that releases the interpreter in another thread, while this one heeds signals.

    Nothing can stop the call itself, so after an interrupt it runs on until it ends or the process does.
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
    return not all(each.done() for each in _interrupted.copy())


@atexit.register
def await_interrupted() -> None:
    """Wait until none is."""
    for outcome in _interrupted.copy():
        _wait_for(outcome)


def _wait_for(outcome: Future) -> None:
    while wait([outcome], 0.2).not_done:  # A signal that reaches another thread ends no wait.
        pass

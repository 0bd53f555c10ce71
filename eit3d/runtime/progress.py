"""The time of each stage, and progress on standard error, which shows only while a command has switched it on."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta

_shown: ContextVar[bool] = ContextVar("progress", default=False)


@contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """Switch bars on or off within a block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def track[T](steps: Sequence[T], description: str) -> Iterator[T]:
    """Iterate over `steps`, with a bar on standard error."""
    if not (_shown.get() and sys.stderr.isatty()):
        return iter(steps)
    from rich import console, progress

    return iter(progress.track(steps, description, console=console.Console(stderr=True), transient=True))


@contextmanager
def case_progress(done: int, total: int) -> Iterator[Callable[[str], None]]:
    """Give a function to call as each case ends: a bar with the time left on a terminal, and plain lines in a log."""
    shown, start, finished = _shown.get(), time.monotonic(), itertools.count(1)

    def log(outcome: str) -> None:
        count = next(finished)
        left = timedelta(seconds=round((time.monotonic() - start) / count * (total - done - count)))
        if shown:
            tell(f"[{done + count}/{total}, {left} left] {printable(outcome)}")

    if not (shown and sys.stderr.isatty()):
        yield log
        return
    from rich import console, progress

    columns = "Cases", progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), "left"
    with progress.Progress(*columns, console=console.Console(stderr=True), speed_estimate_period=3600) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda _: bar.advance(task)


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Add the time of a block to `seconds[stage]`."""
    start = time.perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start


def tell(line: str) -> None:
    """Print on standard error. A log that has closed or filled up is no reason to stop the work."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Text without the control characters that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)

"""The time of each stage, and progress on standard error, which shows only while a command has switched it on."""

import itertools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

_STAGES = {
    "mesh": "Meshing the phantom",
    "forward": "Simulating the data",
    "noise": "Adding noise",
    "completion": "Modelling the tank and fitting the readings",
    "image_mesh": "Meshing the image",
    "choice": "Telling signal from noise",
    "scattering": "Computing the scattering transform",
    "inversion": "Computing the potential",
    "schrodinger": "Solving for the conductivity",
    "check": "Checking the image against the data",
    "edges": "Sharpening edges",
    "shapes": "Fitting shapes",
    "objects": "Fitting objects",
    "uncertainty": "Finding the uncertainty",
    "measures": "Measuring the image",
    "pictures": "Drawing",
}
"""The status line for each stage that is `timed`."""
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun", "srun")
"""How the names of the programs that start MPI ranks begin."""
_PATIENCE = 1.0
"""The seconds that a stage under mpirun must last before it gets a line, which cannot be wiped again."""

_shown: ContextVar[bool] = ContextVar("progress", default=False)
_display: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """Switch bars and status lines on or off within a block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def status(description: str) -> Iterator[None]:
    """Show the `description` of a block while it runs.

    On a terminal the line is wiped afterwards, and under mpirun on a terminal it stays. A log gets neither.
    """
    with ExitStack() as stack:
        if _shown.get() and sys.stderr.isatty():
            display = _display.get() or stack.enter_context(_live())
            stack.callback(display.remove_task, display.add_task(description, total=None))
        elif _shown.get() and _launcher_has_terminal():
            timer = threading.Timer(_PATIENCE, tell, [f"{description} ..."])
            timer.daemon = True
            timer.start()
            stack.callback(timer.cancel)
        yield


def track[T](steps: Sequence[T], description: str) -> Iterator[T]:
    """Iterate over `steps`, with a bar below the status line."""
    display = _display.get()
    if not (_shown.get() and display):
        yield from steps
        return
    task = display.add_task(f"  {description}", total=len(steps))
    try:
        for step in steps:
            yield step
            display.advance(task)
    finally:
        display.remove_task(task)


@contextmanager
def _live() -> Iterator[Any]:
    """Open Rich's transient display on standard error, which nested status lines and bars then share."""
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    options = {"transient": True, "refresh_per_second": 4, "redirect_stdout": False}
    with progress.Progress(*columns, console=console.Console(stderr=True), **options) as display:  # type: ignore[arg-type]
        token = _display.set(display)
        try:
            yield display
        finally:
            _display.reset(token)


@cache
def _launcher_has_terminal() -> bool:
    """Whether an MPI launcher among this process's four nearest ancestors writes its errors to a terminal.

    The rank's own standard error cannot tell, since it is a pipe wherever the launcher then sends it.
    """
    with suppress(OSError):
        process = Path("/proc", str(os.getppid()))
        for _ in range(4):
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
            parent_id = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path("/proc", parent_id)
    return False


@contextmanager
def case_progress(done: int, total: int) -> Iterator[Callable[[str], None]]:
    """Report the progress of a study of `total` cases, of which `done` were finished before.

    The block gets a function to call with the outcome of each case. That advances a bar with the time left on a
    terminal, and writes a plain line in a log.
    """
    shown = _shown.get()
    start = time.monotonic()
    finished = itertools.count(1)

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
    """Add the time of a block to `seconds[stage]`, and show its status."""
    start = time.perf_counter()
    with status(_STAGES[stage]):
        yield
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start


def tell(line: str) -> None:
    """Print on standard error. A log that has closed or filled up is no reason to stop the work."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Replace the control characters of a `text`, which a terminal would act on, by spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)

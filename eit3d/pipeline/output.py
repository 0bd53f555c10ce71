"""Result directories. A new result is built beside the old one, and replaces it only when it is complete."""

import errno
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eit3d.errors import Eit3dWarning, InputError
from eit3d.io.results import result_files, series_files
from eit3d.io.tank_file import VESSEL_FILE
from eit3d.io.text import PathLike
from eit3d.pipeline.renderer import rendering
from eit3d.result.reconstruction import Reconstruction, amended, summary_of
from eit3d.runtime.atomic import flush, private_folder, replacing
from eit3d.runtime.parallel import Comm, on_root, world
from eit3d.runtime.progress import status
from eit3d.runtime.threads import cores_of_node

_PICTURES = ("slices.png", "volume.png", "diagnostics.png")
_STAGE = ".partial-result-"


def save_result(result: Reconstruction, directory: PathLike, *, plots: bool = True, comm: Comm | None = None) -> None:
    """Write a result directory, with pictures unless `plots` is false. Collective; rank 0 writes."""
    cores = cores_of_node(comm := world(comm))[0]
    on_root(comm, lambda: _write(result, Path(directory), plots, cores))


def redraw(directory: Path) -> list[Path]:
    """Draw a saved result's pictures again, and give the paths of those that succeeded."""
    with status("Drawing"):
        failures = _draw(result := result_files.load_result(directory), directory)
    for failure in failures.values():
        warnings.warn(failure, Eit3dWarning, stacklevel=3)
    return [directory / name for name in _pictures(result) if name not in failures]


def _write(result: Reconstruction, directory: Path, plots: bool, cores: set[int]) -> None:
    with status("Writing the files" + " and drawing" * bool(plots)), staged(directory, series=False) as stage:
        _fill(amended(result, pictures=[]), stage, plots, cores)


def check_directory(directory: Path, series: bool) -> None:
    """Only an earlier result of the same kind is replaced. A series and a single one would share their summary."""
    if (directory / (result_files.FIELDS if series else series_files.FIELDS)).exists():
        raise InputError(f"{directory} holds a {'single result' if series else 'series'}; choose another output")
    _refuse_others(directory, [*series_files.tables(False), series_files.FIELDS] if series else _PICTURES)


def _earlier_files(directory: Path) -> set[str]:
    """The names that belong to the result in a directory, if there is one."""
    try:
        table = result_files.read_summary(directory)
    except InputError:  # The fields come first, so with those even a damaged summary is eit3d's.
        is_own = any((directory / each.FIELDS).exists() for each in (result_files, series_files))
        table = (
            {"objects": [], "susceptivity_range": [], "typical_uncertainty": 0, "tank": {"digest": ""}}
            if is_own
            else {}
        )
    names = [*_PICTURES, *_further_pictures(table), result_files.FIELDS, result_files.SCATTERING, result_files.SUMMARY]
    if "typical_frame" in table or (directory / series_files.FIELDS).exists():
        names += [series_files.FIELDS, series_files.PAGE, *series_files.tables("susceptivity_range" in table)]
    names += [result_files.OBJECTS] * ("objects" in table) + [VESSEL_FILE] * ("digest" in (table.get("tank") or {}))
    return set(names) if table else set()


def _refuse_others(directory: Path, names: Iterable[str]) -> None:
    others = sorted({*names, result_files.SUMMARY} - _earlier_files(directory))
    if found := [name for name in others if (directory / name).is_file()]:
        raise InputError(f"{directory / found[0]} is not part of an eit3d result; move it, or choose another output")


@contextmanager
def staged(directory: Path, series: bool) -> Iterator[Path]:
    """Give a folder to fill, whose files move into `directory` if the block succeeds."""
    check_directory(directory, series)
    try:
        with private_folder(directory, _STAGE) as stage:
            yield stage
            _commit(stage, directory)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(directory)) from error


def _fill(result: Reconstruction, stage: Path, plots: bool, cores: set[int]) -> None:
    start = time.perf_counter()
    result_files.write_numbers(result, stage)
    summary, written = summary_of(result), time.perf_counter()
    seconds = summary.seconds | {"files": written - start}
    if plots:
        failures = _draw(result, stage, cores)
        seconds["pictures"] = time.perf_counter() - written
        pictures = [name for name in _pictures(result) if name not in failures]
        result = amended(result, pictures=pictures, warnings=[*summary.warnings, *failures.values()])
        for failure in failures.values():
            warnings.warn(failure, Eit3dWarning, stacklevel=1)
    with suppress(OSError):  # If the pictures filled the disk, the first summary still stands.
        result_files.write_summary(amended(result, seconds=seconds), stage)


def _commit(stage: Path, directory: Path) -> None:
    files = sorted(stage.glob("[!.]*"), key=lambda path: path.name == result_files.SUMMARY)
    _refuse_others(directory, [each.name for each in files])
    stale = _earlier_files(directory) - {each.name for each in files} - {VESSEL_FILE}  # A tank file may name that.
    for path in files:
        flush(path)
        if (directory / path.name).is_dir():
            raise OSError(errno.EISDIR, f"{path.name} is a directory")
    with _uninterrupted():
        for name in stale:
            (directory / name).unlink(missing_ok=True)
        for path in files:
            path.replace(directory / path.name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, a hang-up and a batch system's termination until the end of a block."""
    received: list[int] = []
    numbers = (
        (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if threading.current_thread() is threading.main_thread() else ()
    )
    handlers = {number: signal.signal(number, lambda caught, _: received.append(caught)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for caught in received:
            signal.raise_signal(caught)


def _pictures(result: Reconstruction) -> list[str]:
    """The linear method has no scattering transform to diagnose, and a given t or q has no data."""
    summary = summary_of(result)
    return [
        *_PICTURES[: 2 if summary.is_linear or not (summary.degree or summary.noise_profile) else 3],
        *_further_pictures(result.summary),
    ]


def _further_pictures(table: Mapping[str, Any]) -> list[str]:
    """Those that only some results have, by their summary."""
    has_shifts = bool(table.get("electrode_shifts") or table.get("shape_shifts"))
    return ["uncertainty.png"] * ("typical_uncertainty" in table) + ["electrodes.png"] * has_shifts


def _draw(result: Reconstruction, directory: Path, cores: set[int] | None = None) -> dict[str, str]:
    """Draw all pictures from the files in `directory`, and say why for each that failed."""
    failures = {
        name: f"{name} could not be drawn; see `eit3d doctor`, then run `eit3d plot`" for name in _pictures(result)
    }

    @contextmanager
    def picture(name: str) -> Iterator[Path]:
        try:
            with replacing(directory / name) as temporary:
                yield temporary
            del failures[name]
        except Exception as error:  # A failed picture must never cost the numbers.
            failures[name] = f"{name} could not be drawn ({error}); see `eit3d doctor`, then run `eit3d plot`"

    with picture("volume.png") as volume, rendering(directory, volume, cores):
        from eit3d.viz import diagnostics, precision, shifts, slices

        painters: dict[str, Callable[[Reconstruction], Any]] = {
            "slices.png": slices.draw_slices,
            "diagnostics.png": diagnostics.draw_diagnostics,
            "uncertainty.png": precision.draw_precision,
            "electrodes.png": shifts.draw_shifts,
        }
        for name in [each for each in painters if each in failures]:
            with picture(name) as path:
                painters[name](result).save_png(path)
    return failures

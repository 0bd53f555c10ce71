"""Writing a single result with its pictures.

The process that renders volume.png, since a broken OpenGL crashes the one that uses it.
"""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eit3d.errors import Eit3dWarning
from eit3d.io.results import result_files
from eit3d.io.text import PathLike
from eit3d.pipeline.folders import PICTURES, further_pictures, output_folder
from eit3d.result.reconstruction import Reconstruction, amended, summary_of
from eit3d.runtime.atomic import replacing
from eit3d.runtime.parallel import Comm, on_root, serial_environment, world
from eit3d.runtime.progress import status
from eit3d.runtime.threads import cores_of_node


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
    with (
        status("Writing the files" + " and drawing" * bool(plots)),
        output_folder(directory, "single result") as folder,
    ):
        _fill(amended(result, pictures=[]), folder.stage, plots, cores)
        folder.publish()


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


def _pictures(result: Reconstruction) -> list[str]:
    """The linear method has no scattering transform to diagnose, and a given t or q has no data."""
    summary = summary_of(result)
    return [
        *PICTURES[: 2 if summary.is_linear or not (summary.degree or summary.noise_profile) else 3],
        *further_pictures(result.summary),
    ]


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
        from eit3d.viz import diagnostics, slices

        painters: dict[str, Callable[[Reconstruction], Any]] = {
            "slices.png": slices.draw_slices,
            "diagnostics.png": diagnostics.draw_diagnostics,
            "uncertainty.png": diagnostics.draw_precision,
            "electrodes.png": diagnostics.draw_shifts,
        }
        for name in [each for each in painters if each in failures]:
            with picture(name) as path:
                painters[name](result).save_png(path)
    return failures


@contextmanager
def rendering(directory: Path, path: Path, cores: set[int] | None = None) -> Iterator[None]:
    """Render the result in `directory` to `path` while a block runs, on any of the `cores`."""
    command: list[str | Path] = [sys.executable, "-P", "-m", "eit3d.viz.volume", directory.absolute(), path.absolute()]
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=serial_environment() | {"OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        with suppress(OSError, AttributeError):  # mpirun may have bound this rank to one core.
            os.sched_setaffinity(process.pid, cores or os.sched_getaffinity(0))
        yield
        if status := process.wait(timeout=120):
            raise RuntimeError(f"the renderer ended with status {status}")
    finally:
        with suppress(OSError), process:
            process.kill()

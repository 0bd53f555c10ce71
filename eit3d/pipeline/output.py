"""Writing a single result with its pictures.

The numbers are written first, and a picture that fails is only a warning. A process of its own renders volume.png,
since a broken OpenGL crashes the process that uses it.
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
    """Write a result's directory, which `load_result` reads. Collective, and rank 0 writes.

    The files replace those of an earlier result only when they are complete. A picture that fails gives a warning.

    Parameters
    ----------
    result : Reconstruction
        The result to write.
    directory : str or path
        The directory, which is made if need be. It is refused if a file that is no part of a result would be lost.
    plots : bool, default True
        Whether to draw the pictures too.
    comm : MPI communicator, optional
        The ranks that make this call, by default all.

    Examples
    --------
    >>> result = eit3d.run("off-center-ball", solver="bem", degree=8, noise=1e-3)
    >>> eit3d.save_result(result, "result", plots=False)
    >>> again = eit3d.load_result("result")
    """
    comm = world(comm)
    cores = cores_of_node(comm)[0]
    on_root(comm, lambda: _write(result, Path(directory), plots, cores))


def redraw(directory: Path) -> list[Path]:
    """Draw a saved result's pictures again, and give the paths of those that succeeded."""
    with status("Drawing"):
        result = result_files.load_result(directory)
        failures = _draw(result, directory)
    for failure in failures.values():
        warnings.warn(failure, Eit3dWarning, stacklevel=3)
    return [directory / name for name in _pictures(result) if name not in failures]


def _write(result: Reconstruction, directory: Path, plots: bool, cores: set[int]) -> None:
    """Stage a result's files and move them into the `directory`. The renderer may use any of the `cores`."""
    message = "Writing the files and drawing" if plots else "Writing the files"
    with status(message), output_folder(directory, "single result") as folder:
        _fill_stage(amended(result, pictures=[]), folder.stage, plots, cores)
        folder.publish()


def _fill_stage(result: Reconstruction, stage: Path, plots: bool, cores: set[int]) -> None:
    """Write the numbers and any pictures into the `stage`, then the summary again, with times and failures."""
    start = time.perf_counter()
    result_files.write_result_files(result, stage)
    summary = summary_of(result)
    written = time.perf_counter()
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
    """The file names of the pictures that a `result` is to have.

    Some have no diagnostics.png: the linear method has no scattering transform, and a given t or q has no data.
    """
    summary = summary_of(result)
    has_diagnostics = not summary.is_linear and (summary.degree or summary.noise_profile)
    usual = PICTURES if has_diagnostics else PICTURES[:2]
    return [*usual, *further_pictures(result.summary)]


def _draw(result: Reconstruction, directory: Path, cores: set[int] | None = None) -> dict[str, str]:
    """Draw all pictures of the `result` saved in `directory`, and give a message by name for each that failed."""
    failures = {
        name: f"{name} could not be drawn; see `eit3d doctor`, then run `eit3d plot`" for name in _pictures(result)
    }

    @contextmanager
    def picture(name: str) -> Iterator[Path]:
        """Give a temporary path to draw the picture `name` at, and record whether the block succeeded."""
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
        for name in [pending for pending in painters if pending in failures]:
            with picture(name) as path:
                painters[name](result).save_png(path)
    return failures


@contextmanager
def rendering(directory: Path, path: Path, cores: set[int] | None = None) -> Iterator[None]:
    """Render the result in `directory` to the picture `path`, in another process, while a block runs.

    That process may use any of the `cores`. The block's end waits for it, and raises if it fails or takes too long.
    """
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
        exit_status = process.wait(timeout=120)
        if exit_status:
            raise RuntimeError(f"the renderer ended with status {exit_status}")
    finally:
        with suppress(OSError), process:
            process.kill()

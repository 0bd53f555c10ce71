"""Output folders, for single results, series and studies alike.

One job at a time writes in a folder. It builds its files in a private staging folder, its stage, and they move into
place only when they are complete. They replace the files of an earlier output of the same kind, and never any other.
"""

import errno
import os
import random
import re
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from eit3d.errors import InputError, verbatim
from eit3d.io.results import series_files
from eit3d.io.results.result_files import FIELDS, OBJECTS, SCATTERING, SHAPES, STUDY, SUMMARY, read_summary
from eit3d.io.tank_file import VESSEL_FILE
from eit3d.runtime.atomic import flush, folders_in_use, private_folder, uninterrupted

type Kind = Literal["single result", "series", "study"]

PICTURES = "slices.png", "volume.png", "diagnostics.png"
"""The pictures that a single result usually has. `further_pictures` names the others."""
TABLE, REPORT, ARRAYS = "results.csv", "report.html", "arrays.h5"

_USUAL_FILES: dict[Kind, tuple[str, ...]] = {
    "single result": (FIELDS, SCATTERING, SUMMARY, *PICTURES),
    "series": (series_files.FIELDS, SUMMARY, series_files.PAGE, *series_files.tables(is_complex=False)),
    "study": (TABLE, REPORT, STUDY),
}
"""The names of the files that each kind of output usually has."""
_SIGNATURES = {
    TABLE: rb"\W*case\W+phantom\W+noise\W+seed\W+truncation\W+truncation_rule\W",
    REPORT: rb"(?s).*: eit3d study</title>",
    STUDY: rb'(?s).*<Collection( />|>\s*<DataSet timestep="\d+" file="cases/[0-9a-f]{24}/)',
    series_files.FIELDS: rb"(?s)CDF.*eit3d series",
}
"""Patterns for how these files begin if eit3d wrote them, in any release."""
_STAGE = ".partial-result-"
"""The prefix of a staging folder's name."""
_PATIENCE = 3.0
"""The seconds to wait for another job to leave a folder. The ranks of one that was just killed take a moment to go."""


@dataclass(frozen=True)
class OutputFolder:
    """A `directory` in which this job alone writes a `kind` of output, by way of the staging folder `stage`."""

    directory: Path
    kind: Kind
    stage: Path

    def publish(self) -> None:
        """Move the staged files into the directory, the summary last.

        A single result or a series also removes the earlier one's files that it does not replace. A study keeps them.
        """
        files = sorted(self.stage.glob("[!.]*"), key=lambda path: path.name == SUMMARY)
        names = {path.name for path in files}
        # A result without pictures must not adopt a user's file under the name of one.
        earlier = _check_names(self.directory, self.kind, names | _files_of_output(self.stage, self.kind))
        stale = set() if self.kind == "study" else earlier - names - {VESSEL_FILE}  # A tank file may name the vessel.
        for path in files:
            flush(path)
            if (self.directory / path.name).is_dir():
                raise OSError(errno.EISDIR, f"{path.name} is a directory")
        with uninterrupted():
            for name in stale:
                (self.directory / name).unlink(missing_ok=True)
            for path in files:
                path.replace(self.directory / path.name)


def check_folder(directory: Path, kind: Kind) -> None:
    """Refuse, before the work, a `directory` that cannot take this `kind` of output.

    It must be writable, free of other jobs, and without foreign files under the names that the output needs.
    """
    check_writable(directory, is_directory=True)
    deadline = time.monotonic() + _PATIENCE
    while folders_in_use(directory, _STAGE):
        _wait_for_other_job(directory, deadline)
    _check_names(directory, kind, {*_USUAL_FILES[kind]})


def check_writable(path: Path, is_directory: bool) -> None:
    """Refuse, before the work, a path at which no file or no directory can be made."""
    if os.path.exists(path) and path.is_dir() != is_directory:
        raise InputError(f"{verbatim(path)} is {'not ' if is_directory else ''}a directory; choose another output")
    folder = (path if is_directory else path.parent).absolute()
    existing = next(ancestor for ancestor in (folder, *folder.parents) if os.path.exists(ancestor))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{verbatim(path)}: cannot write in {verbatim(existing)}; choose another output")


@contextmanager
def output_folder(directory: Path, kind: Kind, further: Collection[str] = ()) -> Iterator[OutputFolder]:
    """Hold a folder for a job that writes this `kind` of output, with any `further` files beside the usual ones.

    Whatever the block has staged but not published is dropped at its end.
    """
    try:
        with ExitStack() as stack:
            # Each job shows its stage before it looks for another's, so two cannot both go on.
            deadline = time.monotonic() + _PATIENCE
            while True:
                stage = stack.enter_context(private_folder(directory, _STAGE))
                if all(folder.name == stage.name for folder in folders_in_use(directory, _STAGE)):
                    break
                stack.close()
                _wait_for_other_job(directory, deadline)
            _check_names(directory, kind, {*_USUAL_FILES[kind], *further})
            yield OutputFolder(directory, kind, stage)
    except OSError as error:
        if _STAGE not in str(error.filename or _STAGE):
            raise
        raise OSError(error.errno, error.strerror, str(directory)) from error


def further_pictures(summary: Mapping[str, Any]) -> list[str]:
    """The names of the pictures that only some results have, by the content of their summary."""
    has_shifts = bool(summary.get("electrode_shifts") or summary.get("shape_shifts"))
    names = ["uncertainty.png"] if "typical_uncertainty" in summary else []
    return [*names, "electrodes.png"] if has_shifts else names


def _wait_for_other_job(directory: Path, deadline: float) -> None:
    """Sleep for a moment, or refuse the `directory` if the `deadline` of `time.monotonic` has passed."""
    if time.monotonic() > deadline:
        raise InputError(f"another job is working in {verbatim(directory)}; wait for it, or choose another output")
    time.sleep(random.SystemRandom().uniform(0.02, 0.2))  # Two jobs that came together try again at different times.


def _check_names(directory: Path, kind: Kind, names: set[str]) -> set[str]:
    """Refuse to write files of these `names` over any that do not belong to an earlier output of this `kind`.

    Returns the names that belong to that earlier output.
    """
    earlier = _files_of_output(directory, kind)
    foreign = sorted(name for name in names - earlier if (directory / name).is_file())
    if foreign:
        for other in _USUAL_FILES:
            if foreign[0] in _files_of_output(directory, other):
                raise InputError(f"{verbatim(directory)} holds a {other}; choose another output")
        owner = "study" if kind == "study" else "result"
        raise InputError(
            f"{verbatim(directory / foreign[0])} is not part of an eit3d {owner}; move it, or choose another output"
        )
    return earlier


def _files_of_output(directory: Path, kind: Kind) -> set[str]:
    """The names that belong to the output of this kind in a directory. There are none if it has no such output."""
    if kind == "study":
        return {name for name in (*_USUAL_FILES[kind], ARRAYS) if _has_signature(directory / name)}
    try:
        summary = read_summary(directory)
        has_output = ("typical_frame" in summary) == (kind == "series")
    except InputError:  # The summary is damaged, or from a later release. The data files tell whether it is eit3d's.
        summary = {"susceptivity_range": [], "typical_uncertainty": 0}
        is_result = (directory / FIELDS).is_file() and (directory / SCATTERING).is_file()
        has_output = _has_signature(directory / series_files.FIELDS) if kind == "series" else is_result
    names = set(_USUAL_FILES[kind])
    if "digest" in (summary.get("tank") or {}):
        names.add(VESSEL_FILE)
    if kind == "series":
        names.update(series_files.tables("susceptivity_range" in summary))
    else:
        names.update(further_pictures(summary))
        if "objects" in summary:
            names.add(OBJECTS)
        if summary.get("refine") == "shapes" and "refinement_steps" in summary:
            names.add(SHAPES)
    return names if has_output else set()


def _has_signature(path: Path) -> bool:
    """Whether a file's content shows that eit3d wrote it."""
    with suppress(OSError), path.open("rb") as file:
        if path.name != ARRAYS:
            return bool(re.match(_SIGNATURES[path.name], file.read(4096)))
        import h5py

        with h5py.File(file) as arrays:
            return "eit3d" in arrays.attrs
    return False

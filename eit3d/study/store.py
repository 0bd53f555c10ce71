"""A study's directory. Each case is a result directory under cases/, which appears whole or not at all."""

import json
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eit3d.io.instruments.archive import check_version
from eit3d.io.results import result_files
from eit3d.io.text import errors_about
from eit3d.result.reconstruction import Reconstruction, as_pictured, summary_of
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import flush, replacing
from eit3d.study.case import Case
from eit3d.version import FORMAT_VERSION

_RECORD, _SECTION = "case.json", "section.npy"
"""The files that a case adds to its result directory: its `Record`, and the images for the report's gallery."""
_KEPT = (
    "truncation",
    "sharpening",
    "background",
    "conductivity_range",
    "data_misfit",
    "errors",
    "warnings",
    "versions",
)
"""The keys of a result's summary that are copied into the case's record."""
_KEPT_IF_COMPLEX = ("background_susceptivity", "susceptivity_range")


@dataclass(frozen=True)
class Record:
    """The stored measures of a finished case.

    `summary` is the part of its summary that the table needs, `noise_level` the level of any added noise, and `seconds`
    the time that it took.
    """

    summary: Summary
    noise_level: float | None
    seconds: float

    @property
    def version(self) -> str:
        """The version of eit3d that computed the case."""
        return self.summary.versions.get("eit3d", "")


@dataclass(frozen=True)
class Store:
    """The stored cases and failures of the study in `directory`."""

    directory: Path

    def folder(self, case: Case) -> Path:
        """The result directory of a case, which exists once the case has finished."""
        return self.directory / "cases" / case.key

    def prepare(self) -> None:
        """Make the folder of the cases, and clear away what a killed job left in it."""
        (self.directory / "cases").mkdir(exist_ok=True)
        for leftover in self.directory.glob("cases/.partial-*"):
            if leftover.is_dir():
                shutil.rmtree(leftover)
            else:
                leftover.unlink()

    def record(self, case: Case) -> Record | None:
        """The measures of a finished case, or None if any of its files is missing or damaged."""
        folder = self.folder(case)
        try:
            record = json.loads((folder / _RECORD).read_text())
            version, sizes = record["format_version"], record["sizes"]
            whole = all((folder / name).stat().st_size == size for name, size in sizes.items())
        except (OSError, ValueError, KeyError, TypeError):
            return None
        with errors_about(folder / _RECORD):
            check_version(version)
        if not whole:
            return None
        return Record(Summary.from_table(record), (record["noise"] or {}).get("level"), record["seconds"])

    def failure(self, case: Case) -> str | None:
        """The reason why the last attempt at a case failed, or None if it did not."""
        path = self.folder(case).with_suffix(".failed")
        return path.read_text("utf-8") if path.exists() else None

    def section(self, case: Case) -> Array:
        """A case's sections (2, rows, columns) of the true and the reconstructed conductivity, over their backgrounds.

        A complex case has two more, with the change of the susceptivity over the background's modulus.
        """
        return np.load(self.folder(case) / _SECTION).astype(float)

    def save(self, case: Case, result: Reconstruction, seconds: float) -> None:
        """Store a finished case by writing a temporary folder and renaming it. On failure an earlier result stays."""
        from eit3d.viz.figure import Scale
        from eit3d.viz.sections import most_informative_section

        stage = self.folder(case).with_name(f".partial-{secrets.token_hex(6)}")
        earlier = stage.with_suffix(".earlier")
        stage.mkdir()
        try:
            result_files.write_result_files(result, stage)
            shown = as_pictured(result)
            truth = shown.phantom or case.phantom
            summary = summary_of(shown)
            section = most_informative_section(shown, axis=2, pixels=150, by_truth=True)
            values = section.of_phantom(truth), section.of_result(shown)
            pairs = list(zip(values, (truth.background_admittivity, summary.background_admittivity), strict=True))
            images = [np.clip(image.real / background.real, 1e-3, 1e3) for image, background in pairs]
            if summary.is_complex:
                images += [np.clip(Scale(background, True).contrast(image), -1e3, 1e3) for image, background in pairs]
            np.save(stage / _SECTION, np.array(images, np.float16))
            kept = _KEPT + _KEPT_IF_COMPLEX if summary.is_complex else _KEPT
            record = {name: result.summary[name] for name in kept} | {
                "format_version": FORMAT_VERSION,
                "noise": summary.data.get("noise"),
                "seconds": seconds,
                "sizes": {path.name: path.stat().st_size for path in stage.iterdir()},
            }
            (stage / _RECORD).write_text(json.dumps(result_files.plain_json(record)))
            for path in stage.iterdir():
                flush(path)
            if self.folder(case).exists():  # a damaged one, or one that was to be computed again
                self.folder(case).rename(earlier)
            stage.rename(self.folder(case))
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder(case))) from error
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            if earlier.exists() and not self.folder(case).exists():
                earlier.rename(self.folder(case))
            shutil.rmtree(earlier, ignore_errors=True)
        self.folder(case).with_suffix(".failed").unlink(missing_ok=True)

    def save_failure(self, case: Case, reason: str) -> None:
        """Note why a case failed. The next run tries it again."""
        with replacing(self.folder(case).with_suffix(".failed")) as temporary:
            temporary.write_text(reason, "utf-8", errors="replace")

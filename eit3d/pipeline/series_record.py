"""A series' directory, which fills frame by frame and replaces an earlier one only when it is complete."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eit3d.electrodes.faults import listed
from eit3d.geometry.supports import OnMesh
from eit3d.inverse import film
from eit3d.inverse.features import find_features
from eit3d.inverse.linear_fit import LinearFit
from eit3d.io.results import result_files, series_files
from eit3d.pipeline.baselines import placed
from eit3d.pipeline.frames import Framing
from eit3d.pipeline.output import staged
from eit3d.result.measures import log_contrast
from eit3d.result.series import Frame, Series
from eit3d.result.summary import SeriesFacts, Summary
from eit3d.runtime.arrays import Array, parts
from eit3d.runtime.progress import timed

if TYPE_CHECKING:
    from eit3d.viz.film import Film

type Batch = list[tuple[Frame, float, float, bool]]
"""Frames, each with the norms of its change and of what its linear image leaves, and whether M is too large."""

_DAY = 24 * 3600
_APPROXIMATE = "the frames are a linear approximation, the CGO steps to first order; --full runs them whole"


class SeriesRecord:
    """Takes the frames on one rank. If `outer` unwinds before `finish`, nothing is kept of them."""

    def __init__(
        self, framing: Framing, fit: LinearFit, recording: film.Film, directory: Path, outer: ExitStack
    ) -> None:
        domain, self._summary, self._count = framing.problem.domain, framing.summary, recording.frames.values.shape[1]
        times = getattr(recording.frames, "times", None)
        assert domain.tank
        self._fit, self._directory, self._tank = fit, directory, domain.tank
        self._mesh = framing.mesh.placed(domain.radius, domain.center)
        baseline = framing.problem.baseline
        self._baseline = placed(baseline, self._summary, domain) if baseline else None
        self._known = self._baseline.admittivity(self._mesh.points) if self._baseline else None
        self._times = _elapsed(times, self._summary.warnings) or [None] * self._count
        self._staging = outer.enter_context(ExitStack())
        self._stage = self._staging.enter_context(staged(directory, series=True))
        self._files = self._staging.enter_context(ExitStack())
        self._writer = self._files.enter_context(
            series_files.series_writer(self._stage, self._mesh, self._count, self._summary.is_complex, bool(baseline))
        )
        self._film: Film | None = None
        self._rows: list[tuple[float, ...]] = []
        self._start = time.perf_counter()

    def film_through(self, image: Array) -> None:
        """Keep sections through the strongest feature of each part of this image, for the page."""
        from eit3d.viz.film import Film

        support, axis = OnMesh(self._mesh), self._summary.unknown_axis
        features = [find_features(support, each, axis) for each in parts(log_contrast(image, 1))]
        background = self._summary.background_admittivity
        self._film = Film(
            self._tank,
            self._mesh,
            features,
            self._count,
            background**0 if self._baseline else background,
            bool(self._baseline),
        )

    def add(self, batch: Batch) -> None:
        """The next frames."""
        for frame, size, left, unsound in batch:
            fields = [frame.admittivity]
            if self._known is not None:
                frame = replace(frame, admittivity=frame.admittivity / self._summary.background_admittivity)
                fields = [frame.admittivity * self._known, frame.admittivity]
            extremes = (extreme(each) for each in parts(fields[0]) for extreme in (np.min, np.max))
            self._rows.append((size, left, unsound, *extremes))
            self._writer.add(len(self._rows), self._times[len(self._rows) - 1], frame, fields)
            if self._film:
                self._film.add(len(self._rows), frame)

    def finish(self, full: bool) -> Series:
        """Write the summary and the page, and move all into place."""
        self._files.close()
        summary = self._summed_up(full, time.perf_counter() - self._start)
        curve, *features = (
            series_files.read_columns(self._stage / name) for name in series_files.tables(summary.is_complex)
        )
        if self._film:
            try:
                with timed(summary.seconds, "pictures"):
                    self._film.write(summary, curve, self._stage / series_files.PAGE)
                summary = replace(summary, pictures=[series_files.PAGE])
            except Exception as error:  # A failed picture must never cost the numbers.
                summary.warnings.append(f"{series_files.PAGE} could not be drawn ({error})")
        result_files.write_tank(self._tank, self._stage)
        result_files.write_table(summary.to_table(), None, self._tank, self._stage, self._baseline)
        self._staging.close()
        return Series(self._directory, summary.to_table(), curve, *features)

    def _summed_up(self, full: bool, seconds: float) -> Summary:
        summary, (sizes, left, unsound, *extremes) = self._summary, np.array(self._rows, float).T
        doubts = {
            "the readings of {} are missing, wild, or fit no image": self._fit.doubtful(sizes, left),
            f"M = {summary.inversion.truncation:g} is too large for {{}}; lower --truncation": unsound > 0,
        }
        named = [text.format(_some(wrong)) for text, wrong in doubts.items() if wrong.any()]
        doubtful = np.any(list(doubts.values()), axis=0)
        sound = ~doubtful | doubtful.all()
        pairs = zip(extremes[::2], extremes[1::2], strict=True)
        ranges = [[float(lows[sound].min()), float(highs[sound].max())] for lows, highs in pairs]
        facts = SeriesFacts(
            "none" if full else "linear",
            self._fit.leading.typical + 1,
            (np.flatnonzero(doubtful) + 1).tolist(),
            self._count / seconds,
        )
        return replace(
            summary,
            format_version=max(summary.format_version, 2),
            fit=summary.fit and replace(summary.fit, frames=self._count),
            series=facts,
            features=None,
            pictures=[],
            conductivity_range=ranges[0],
            susceptivity_range=ranges[1] if summary.is_complex else None,
            warnings=summary.warnings + named,
            notes=(summary.notes or []) + ([] if full or summary.is_linear else [_APPROXIMATE]),
            seconds=summary.seconds | {"frames": seconds},
        )


def _elapsed(times: Array | None, warnings: list[str]) -> Sequence[float | None]:
    """The seconds since the first frame, on a clock that may start anew at midnight, or none if they do not rise."""
    if times is None:
        return []
    elapsed = times - times[0] + _DAY * np.cumsum(np.diff(times, prepend=times[0]) < -_DAY / 2)
    if (rising := np.diff(elapsed.astype(np.float32)) > 0).all():
        return elapsed.tolist()
    warnings.append(
        f"frame {rising.argmin() + 2} is no later than the one before it, so the frames go by their numbers"
    )
    return []


def _some(wrong: Array) -> str:
    numbers = np.flatnonzero(wrong) + 1
    return listed(numbers[:12], "frame") + (f", and {len(numbers) - 12} more" if len(numbers) > 12 else "")

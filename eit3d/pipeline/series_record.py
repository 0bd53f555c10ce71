"""A series' directory, which fills frame by frame and replaces an earlier one only when it is complete."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eit3d.electrodes.outages import some_frames
from eit3d.geometry.samples import OnMesh
from eit3d.io.results import result_files, series_files
from eit3d.linear.features import find_features
from eit3d.pipeline.baselines import placed
from eit3d.pipeline.folders import output_folder
from eit3d.pipeline.frames import FrameImager
from eit3d.result.measures import log_contrast
from eit3d.result.series import Frames, Series
from eit3d.result.summary import SeriesFacts, Summary
from eit3d.runtime.arrays import Array, parts
from eit3d.runtime.progress import timed

if TYPE_CHECKING:
    from eit3d.viz.film import Animation

_APPROXIMATE = "the frames are a linear approximation, the CGO steps to first order; --full uses the nonlinear method"
"""The note on a series whose frames come from the CGO steps to first order."""


class SeriesOutput:
    """The writer of a series' `directory`, which takes `count` frames in order, on one rank.

    `times` (count,) has their seconds, if those are known. The files stay staged until `finish`. If the stack `outer`
    unwinds before that, nothing is kept of them.
    """

    def __init__(
        self, imaging: FrameImager, count: int, times: Array | None, directory: Path, outer: ExitStack
    ) -> None:
        domain = imaging.problem.domain
        assert domain.tank
        self._summary = imaging.summary
        self._count, self._times = count, times
        self._directory = directory
        self._tank = domain.tank
        self._mesh = imaging.mesh.placed(domain.radius, domain.center)
        baseline = imaging.problem.baseline
        self._baseline = placed(baseline, self._summary, domain) if baseline else None
        self._baseline_values = self._baseline.admittivity(self._mesh.points) if self._baseline else None
        self._staging = outer.enter_context(ExitStack())
        self._folder = self._staging.enter_context(output_folder(directory, "series"))
        self._stage = self._folder.stage
        self._files = self._staging.enter_context(ExitStack())
        self._writer = self._files.enter_context(
            series_files.series_writer(self._stage, self._mesh, self._count, self._summary.is_complex, bool(baseline))
        )
        self._animation: Animation | None = None
        self._done = 0
        self._with_bad_readings: list[int] = []
        self._with_defects: list[int] = []
        self._ranges = np.full((1 + self._summary.is_complex, 2), np.nan)
        self._start = time.perf_counter()

    def animate_through(self, image: Array) -> None:
        """Start the animation for series.html, and choose its sections from the typical frame's `image`.

        The image is γ over the background. The sections are the plane of the electrodes, or else go through the
        strongest feature of its real and imaginary parts.
        """
        from eit3d.viz.film import Animation, sections_for

        features = find_features(OnMesh(self._mesh), np.array(parts(log_contrast(image, 1))))
        background = self._summary.background_admittivity
        relative = bool(self._baseline)
        sections = sections_for(self._tank, self._summary.plane(self._tank), features)
        if relative:  # The frames are contrasts, whose background is 1, and is still complex if they are.
            background = background**0
        self._animation = Animation(self._tank, self._mesh, sections, self._count, background, relative)

    def add(self, frames: Frames, has_bad_readings: Array, has_defect: Array) -> None:
        """Write the next F `frames`, with gaps in the curve and the features for the doubtful ones.

        The mask `has_bad_readings` (F,) marks frames whose readings are missing, wild, or fit no image. Their images
        are NaN. The mask `has_defect` (F,) marks those for which the truncation radius is too large. Their images are
        kept.
        """
        indices = self._done + np.arange(len(has_bad_readings))
        self._done += len(indices)
        self._with_bad_readings += indices[has_bad_readings].tolist()
        self._with_defects += indices[has_defect & ~has_bad_readings].tolist()
        frames = frames.without(has_bad_readings | has_defect, kept=~has_bad_readings)
        fields = [frames.admittivity]
        if self._baseline_values is not None:
            frames = replace(frames, admittivity=frames.admittivity / self._summary.background_admittivity)
            fields = [frames.admittivity * self._baseline_values, frames.admittivity]
        for span, part in zip(self._ranges, parts(fields[0]), strict=True):
            span[:] = (
                np.fmin.reduce(part.min(axis=1), initial=span[0]),
                np.fmax.reduce(part.max(axis=1), initial=span[1]),
            )
        self._writer.add(indices + 1, None if self._times is None else self._times[indices], frames, fields)
        if self._animation:
            self._animation.add(indices + 1, frames, has_bad_readings | has_defect)

    def finish(self, full: bool, typical: int) -> Series:
        """Write the summary and the page, move all files into place, and give the series' record.

        `full` says whether the frames had the whole method. `typical` is the index of the typical frame, from 0.
        """
        self._files.close()
        summary = self._final_summary(full, typical, time.perf_counter() - self._start)
        curve, *features = (
            series_files.read_columns(self._stage / name) for name in series_files.tables(summary.is_complex)
        )
        if self._animation:
            try:
                with timed(summary.seconds, "pictures"):
                    self._animation.write(summary, curve, self._stage / series_files.PAGE)
                summary = replace(summary, pictures=[series_files.PAGE])
            except Exception as error:  # A failed picture must never cost the numbers.
                summary.warnings.append(f"{series_files.PAGE} could not be drawn ({error})")
        result_files.write_tank(self._tank, self._stage)
        result_files.write_table(summary.to_table(), None, self._tank, self._stage, self._baseline)
        self._folder.publish()
        self._staging.close()
        sampler = series_files.sampler(self._directory, self._tank.vessel, summary)
        return Series(self._directory, summary.to_table(), curve, *features, _sampler=sampler)

    def _final_summary(self, full: bool, typical: int, seconds: float) -> Summary:
        """The typical frame's summary, made into that of the whole series, whose frames took so many `seconds`."""
        summary = self._summary
        ranges = self._ranges.tolist()
        doubts = {
            "the readings of {} are missing, wild, or fit no image": self._with_bad_readings,
            f"M = {summary.inversion.truncation:g} is too large for {{}}; lower --truncation": self._with_defects,
        }
        frame_warnings = [text.format(some_frames(np.array(indices))) for text, indices in doubts.items() if indices]
        doubtful = sorted(index + 1 for index in self._with_bad_readings + self._with_defects)
        return replace(
            summary,
            fit=summary.fit and replace(summary.fit, frames=self._count),
            series=SeriesFacts("none" if full else "linear", typical + 1, doubtful, self._count / seconds),
            features=None,
            pictures=[],
            conductivity_range=ranges[0],
            susceptivity_range=ranges[1] if summary.is_complex else None,
            warnings=summary.warnings + frame_warnings,
            notes=(summary.notes or []) + ([] if full or summary.is_linear else [_APPROXIMATE]),
            seconds=summary.seconds | {"frames": seconds},
        )

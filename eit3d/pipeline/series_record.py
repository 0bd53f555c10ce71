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


class SeriesRecord:
    """Takes so many frames on one rank, at any `times`. If `outer` unwinds before `finish`, nothing is kept of them."""

    def __init__(
        self, imaging: FrameImager, count: int, times: Array | None, directory: Path, outer: ExitStack
    ) -> None:
        domain, self._summary, self._count, self._times = imaging.problem.domain, imaging.summary, count, times
        assert domain.tank
        self._directory, self._tank = directory, domain.tank
        self._mesh = imaging.mesh.placed(domain.radius, domain.center)
        baseline = imaging.problem.baseline
        self._baseline = placed(baseline, self._summary, domain) if baseline else None
        self._known = self._baseline.admittivity(self._mesh.points) if self._baseline else None
        self._staging = outer.enter_context(ExitStack())
        self._folder = self._staging.enter_context(output_folder(directory, "series"))
        self._stage = self._folder.stage
        self._files = self._staging.enter_context(ExitStack())
        self._writer = self._files.enter_context(
            series_files.series_writer(self._stage, self._mesh, self._count, self._summary.is_complex, bool(baseline))
        )
        self._animation: Animation | None = None
        self._done, self._unread, self._unsound = 0, list[int](), list[int]()
        self._ranges = np.full((1 + self._summary.is_complex, 2), np.nan)
        self._start = time.perf_counter()

    def animate_through(self, image: Array) -> None:
        """Keep sections for the page: the electrodes' plane, or through the strongest feature of this image's parts."""
        from eit3d.viz.film import Animation, sections_for

        features = find_features(OnMesh(self._mesh), np.array(parts(log_contrast(image, 1))))
        background, relative = self._summary.background_admittivity, bool(self._baseline)
        sections = sections_for(self._tank, self._summary.plane(self._tank), features)
        self._animation = Animation(
            self._tank, self._mesh, sections, self._count, background**0 if relative else background, relative
        )

    def add(self, frames: Frames, unread: Array, unsound: Array) -> None:
        """The next ones. Some have readings that are `unread`, and for some M is too large, so they are `unsound`."""
        indices = self._done + np.arange(len(unread))
        self._done += len(indices)
        self._unread += indices[unread].tolist()
        self._unsound += indices[unsound & ~unread].tolist()
        frames = frames.without(unread | unsound, kept=~unread)
        fields = [frames.admittivity]
        if self._known is not None:
            frames = replace(frames, admittivity=frames.admittivity / self._summary.background_admittivity)
            fields = [frames.admittivity * self._known, frames.admittivity]
        for span, each in zip(self._ranges, parts(fields[0]), strict=True):
            span[:] = (
                np.fmin.reduce(each.min(axis=1), initial=span[0]),
                np.fmax.reduce(each.max(axis=1), initial=span[1]),
            )
        self._writer.add(indices + 1, None if self._times is None else self._times[indices], frames, fields)
        if self._animation:
            self._animation.add(indices + 1, frames, unread | unsound)

    def finish(self, full: bool, typical: int) -> Series:
        """Write the summary and the page, and move all into place."""
        self._files.close()
        summary = self._summed_up(full, typical, time.perf_counter() - self._start)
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

    def _summed_up(self, full: bool, typical: int, seconds: float) -> Summary:
        summary, ranges = self._summary, self._ranges.tolist()
        doubts = {
            "the readings of {} are missing, wild, or fit no image": self._unread,
            f"M = {summary.inversion.truncation:g} is too large for {{}}; lower --truncation": self._unsound,
        }
        named = [text.format(some_frames(np.array(wrong))) for text, wrong in doubts.items() if wrong]
        doubtful = sorted(each + 1 for each in self._unread + self._unsound)
        return replace(
            summary,
            fit=summary.fit and replace(summary.fit, frames=self._count),
            series=SeriesFacts("none" if full else "linear", typical + 1, doubtful, self._count / seconds),
            features=None,
            pictures=[],
            conductivity_range=ranges[0],
            susceptivity_range=ranges[1] if summary.is_complex else None,
            warnings=summary.warnings + named,
            notes=(summary.notes or []) + ([] if full or summary.is_linear else [_APPROXIMATE]),
            seconds=summary.seconds | {"frames": seconds},
        )

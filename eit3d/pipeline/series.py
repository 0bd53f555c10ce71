"""An image for each frame of a recording, written as they come."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d import fem
from eit3d.declaration import with_options
from eit3d.direct.images import Setup
from eit3d.direct.stages import run_stages
from eit3d.electrodes.outages import BATCH
from eit3d.electrodes.preparation import Findings, Handling, check_measurements
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.electrodes.time_series import TimeSeries, elapsed
from eit3d.errors import InputError
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.io.instruments.frames import frame_numbers, with_frames
from eit3d.io.text import PathLike
from eit3d.linear.fit import Solution
from eit3d.pipeline.baselines import as_baseline, tank_on, with_baseline
from eit3d.pipeline.builder import direct_summary
from eit3d.pipeline.folders import check_folder
from eit3d.pipeline.frames import FrameImager
from eit3d.pipeline.imager import Imager, measurement
from eit3d.pipeline.inputs import (
    DataLike,
    PhantomLike,
    ProtocolLike,
    TankLike,
    announce,
    as_data,
    as_handling,
    as_phantom,
    as_reference,
    as_tank,
)
from eit3d.pipeline.problem import fitter_on, in_tank, with_noise_level
from eit3d.pipeline.series_record import SeriesRecord
from eit3d.result.series import Frames, Series
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, alone, on_root, shared_errors, world
from eit3d.runtime.progress import progress_bars, status, timed, track
from eit3d.runtime.threads import shared_cores
from eit3d.settings import FRAME_RATE, ReconstructionSettings

type Batch = tuple[Frames, Array, Array]
"""What `SeriesRecord.add` takes."""

_DRIFT = (
    "the readings share a {} of {:.1%} within the recording, as by a drift of the gain, or a change of the whole "
    "liquid or body; the images may show it as objects"
)


@dataclass(frozen=True)
class Wanted:
    """The arguments of `series` that `reconstruct` has no use for."""

    directory: Path
    full: bool
    plots: bool
    frames: str | None
    frame_rate: float | None


@with_options(ReconstructionSettings)
def series(
    data: DataLike,
    directory: PathLike,
    *,
    tank: TankLike,
    reference: DataLike | None = None,
    baseline: PhantomLike | None = None,
    frames: str | None = None,
    reference_frames: str | None = None,
    frame_rate: float | None = None,
    full: bool = False,
    plots: bool = True,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    exclude: str | Iterable[int] | None = None,
    real: bool = False,
    phase: float | None = None,
    comm: Comm | None = None,
    **options: Any,
) -> Series:
    """Write an image for each of some `frames` of a recording into a `directory`, with one regularization. Collective.

    The images show the change from a `reference`, from the `reference_frames` of that or of the data, or else from the
    mean. They are linear in the data, unless `full` runs the whole method on each, across the ranks. A
    `frame_rate` in Hz gives the times, in place of any that the data has.
    The other arguments are those of `reconstruct`.
    """
    settings, comm = ReconstructionSettings.create(options), world(comm)
    handling, vessel = as_handling(protocol, current, exclude, real, comm, phase), as_tank(tank, comm)

    def picked(recording: Data, selection: str | None) -> Readings | BareReadings:
        return with_frames(as_frames(measurement(recording)), selection)  # type: ignore[type-var]

    def load() -> tuple[Measurement, Measurement | None]:
        own = as_data(data, alone(), bare=True)
        other = own if reference is None else as_reference(reference, own, alone(), bare=True)
        has_reference = reference is not None or reference_frames
        return picked(own, frames), picked(other, reference_frames) if has_reference else None

    with shared_errors(comm):
        recordings = load() if comm.rank == 0 else None
    known = None if baseline is None else as_phantom(baseline, comm, vessel)
    wanted = Wanted(Path(directory), full, plots, frames, frame_rate)
    return write_series(recordings, reference is None, handling, vessel, known, settings, wanted, comm)


def write_series(
    recordings: tuple[Measurement, Measurement | None] | None,
    own_reference: bool,
    handling: Handling,
    tank: Tank | None,
    known: Phantom | None,
    settings: ReconstructionSettings,
    wanted: Wanted,
    comm: Comm,
) -> Series:
    """`series`, for data and a reference that rank 0 alone has. Collective."""
    if tank is None:
        raise InputError("a series needs the --tank that it was measured in")
    if settings.refine != "none":
        raise InputError("a series is not refined; give one of its --frames to `eit3d reconstruct --refine`")
    rate = None if wanted.frame_rate is None else FRAME_RATE.check("frame_rate", wanted.frame_rate)
    settings = replace(settings, sharpen=settings.sharpen and wanted.full)
    stated = as_baseline(known, settings.within, Domain(tank))
    film = reference = None
    with shared_errors(comm):
        if recordings:
            check_folder(wanted.directory, "series")
            check_measurements(*recordings, handling, tank)
            data, reference = with_noise_level(*recordings, settings)
            film = TimeSeries(as_frames(data), own_reference)
    fem.prepare(comm)
    with shared_cores(comm), ExitStack() as stack:
        with timed(seconds := dict[str, float](), "completion"):
            fitter, baseline = fitter_on(stated, (film, reference), handling, tank_on(tank, known), settings, comm)
            problem, summary, fit = in_tank(fitter, baseline, data.provenance if film else {}, comm)
            count = comm.bcast(film.count if film else 0)
            summary = with_baseline(summary, baseline, stated, problem.domain)
        setup = Setup(problem, settings, None, comm)
        direct = run_stages(setup)
        summary = direct_summary(replace(summary, seconds=seconds), direct, setup)
        summary = replace(summary, warnings=summary.warnings + direct.fit_warnings)
        imager = Imager.of_fit(fit, tank, baseline) if fit else None
        imaging = FrameImager(problem, settings, summary, direct.mesh, imager)
        full = wanted.full and not summary.is_linear

        with status("Preparing the files"), shared_errors(comm):
            if fit and film:
                findings = Findings(summary.warnings, summary.notes if summary.notes is not None else [])
                times = elapsed(
                    getattr(film.frames, "times", None), rate, frame_numbers(wanted.frames, count), findings
                )
                if drift := fit.drift():
                    findings.note(_DRIFT.format("rise" if drift > 0 else "fall", abs(drift)))
                record = SeriesRecord(imaging, count, times, wanted.directory, stack)
                if wanted.plots:
                    record.animate_through(direct.image.conductivity)
        with status("Imaging the frames"):
            size = comm.size if full else BATCH
            for start in track(range(0, count, size), "Frames"):
                batch = (_in_full if full else _to_first_order)(
                    imaging, np.arange(start, min(start + size, count)), comm
                )
                with shared_errors(comm):
                    if batch:
                        record.add(*batch)
        with status("Writing the files"):
            found = on_root(comm, lambda: record.finish(full, fit.leading.typical if fit else 0))
    announce(found.summary["warnings"], comm)
    return found


def _solved(imager: Imager, indices: Array) -> tuple[list[Solution], Array, Array]:
    """Each part's solution for the frames with these `indices`, the shares left unexplained, and which are doubtful."""
    assert imager.fit.time_series
    solutions = imager.fit.solve(imager.fit.time_series.at(indices))
    return solutions, *imager.fit.examine(solutions)


def _to_first_order(imaging: FrameImager, indices: Array, comm: Comm) -> Batch | None:
    """The frames with these `indices` by the CGO steps to first order, on rank 0. Collective."""
    with shared_errors(comm):
        if imaging.imager:
            solutions, unexplained, doubtful = _solved(imaging.imager, indices)
            return imaging.first_order(solutions, unexplained), doubtful, np.zeros(len(doubtful), bool)
    return None


def _in_full(imaging: FrameImager, indices: Array, comm: Comm) -> Batch | None:
    """The frames with these `indices` by the whole method, one on each rank. Rank 0 gets them. Collective."""
    changes = np.zeros(0)
    with shared_errors(comm):
        if imaging.imager:
            solutions, unexplained, doubtful = _solved(imaging.imager, indices)
            changes = imaging.changes(solutions) * ~doubtful[:, None]
    changes = comm.bcast(changes)
    with shared_errors(comm), progress_bars(False):
        local = [imaging.full_image(change) for change in changes[comm.rank :][:1]]
    gathered = [frame for frames in comm.gather(local) or () for frame in frames]
    with shared_errors(comm):
        if imaging.imager:
            images, plain, unsound = map(np.array, zip(*gathered, strict=True))
            return imaging.of_full_images(images, plain, solutions, unexplained), doubtful, unsound
    return None

"""`series`: an image for each frame of a recording, written to a directory batch by batch.

The regularization is chosen once, for the *typical frame*, which is that of the strongest lasting change. `frames`
makes the images, and `series_record` writes them.
"""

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
from eit3d.electrodes.preparation import Findings, ReadingOptions, check_measurements
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.electrodes.time_series import TimeSeries, elapsed
from eit3d.errors import InputError
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.io.instruments.frames import frame_numbers, select_frames
from eit3d.io.text import PathLike
from eit3d.linear.fit import Solution
from eit3d.pipeline.baselines import as_baseline, tank_on, with_baseline
from eit3d.pipeline.builder import direct_summary
from eit3d.pipeline.folders import check_folder
from eit3d.pipeline.frames import FrameImager
from eit3d.pipeline.imager import Imager, require_electrode_data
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
from eit3d.pipeline.series_record import SeriesOutput
from eit3d.result.features import UNEXPLAINED
from eit3d.result.series import Frames, Series
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root, self_comm, shared_errors, world
from eit3d.runtime.progress import progress_bars, status, timed, track
from eit3d.runtime.threads import shared_cores
from eit3d.settings import FRAME_RATE, ReconstructionSettings

type Batch = tuple[Frames, Array, Array]
"""Some frames, a mask of those whose readings are doubtful, and a mask of those whose truncation radius is too large.
"""

_DRIFT = (
    "the readings share a {} of {:.1%} within the recording, as by a drift of the gain, or a change of the whole "
    "liquid or body; the images {}"
)
"""The note on a drift of all readings, to be filled in with "rise" or "fall", its size, and what the images do."""


@dataclass(frozen=True)
class SeriesOptions:
    """The arguments that only a series has, beyond those of a single reconstruction. `series` describes each."""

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
    """Write an image for each frame of a recording into a directory, all with one regularization. Collective.

    The images show the change from the `reference`, from the `reference_frames` of that or of the data, or else from
    the mean of the frames. A series is not refined, and is sharpened only with `full`.

    Parameters
    ----------
    data : ElectrodeData, Readings, path or array
        The recording. An array holds bare vectors, as readings × frames.
    directory : str or path
        The directory to write, in which an earlier series is replaced.
    tank : Tank, str or path
        The vessel with its electrodes.
    reference : ElectrodeData, Readings, path or array, optional
        Another recording, whose mean the images show the change from.
    baseline : Phantom, str, path or callable, optional
        The known conductivity that the images depart from.
    frames : str, optional
        The frames to image, such as "1-50,60", which includes both ends. By default all are imaged.
    reference_frames : str, optional
        The frames whose mean is the reference, among those of the `reference`, or else of the data.
    frame_rate : float, optional
        The rate in Hz that gives the frames' times, in place of any that the data has.
    full : bool, default False
        Run the three CGO steps in full on each frame's linear image, across the ranks. Otherwise they are replaced by
        their linearization, which is a low-pass filter at M.
    plots : bool, default True
        Whether to write series.html, the page that plays the frames.
    protocol, current, exclude, real, phase, comm : optional
        As in `reconstruct`.

    Returns
    -------
    Series
        The record that `load_series` reads from the directory, with its `curve`, its `features` and its `sample`.

    Examples
    --------
    >>> from dataclasses import replace
    >>> import numpy as np
    >>> setup = {"tank": "ball-32", "protocol": "adjacent", "mesh_size": 0.4}
    >>> empty = eit3d.forward("homogeneous", **setup)
    >>> ball = eit3d.forward("off-center-ball", **setup)
    >>> growing = replace(ball, values=empty.values + (ball.values - empty.values) * np.linspace(0, 1, 5))
    >>> record = eit3d.series(growing, "series", tank="ball-32", reference=empty, method="linear", plots=False)
    >>> record.curve["mean_change"].shape
    (5,)
    """
    settings = ReconstructionSettings.create(options)
    comm = world(comm)
    handling = as_handling(protocol, current, exclude, real, comm, phase)
    vessel = as_tank(tank, comm)

    def picked(recording: Data, selection: str | None) -> Readings | BareReadings:
        return select_frames(as_frames(require_electrode_data(recording)), selection)  # type: ignore[type-var]

    def load() -> tuple[Measurement, Measurement | None]:
        recording = as_data(data, self_comm(), bare=True)
        reference_recording = (
            recording if reference is None else as_reference(reference, recording, self_comm(), bare=True)
        )
        has_reference = reference is not None or reference_frames
        return picked(recording, frames), picked(reference_recording, reference_frames) if has_reference else None

    with shared_errors(comm):
        recordings = load() if comm.rank == 0 else None
    anatomy = None if baseline is None else as_phantom(baseline, comm, vessel)
    wanted = SeriesOptions(Path(directory), full, plots, frames, frame_rate)
    return write_series(recordings, reference is None, handling, vessel, anatomy, settings, wanted, comm)


def write_series(
    recordings: tuple[Measurement, Measurement | None] | None,
    own_reference: bool,
    handling: ReadingOptions,
    tank: Tank | None,
    anatomy: Phantom | None,
    settings: ReconstructionSettings,
    wanted: SeriesOptions,
    comm: Comm,
) -> Series:
    """Do the work of `series`, for arguments that are records already. Collective.

    `recordings` holds the data and any reference on rank 0, and is None on the other ranks. `own_reference` says that
    the reference comes from the data's own frames, and so has their scale. `anatomy` is the phantom of any baseline.
    """
    if tank is None:
        raise InputError("a series needs the --tank that it was measured in")
    if settings.refine != "none":
        raise InputError("a series is not refined; give one of its --frames to `eit3d reconstruct --refine`")
    rate = None if wanted.frame_rate is None else FRAME_RATE.check("frame_rate", wanted.frame_rate)
    settings = replace(settings, sharpen=settings.sharpen and wanted.full)
    stated = as_baseline(anatomy, settings.within, Domain(tank))
    time_series = reference = None
    with shared_errors(comm):
        if recordings:
            check_folder(wanted.directory, "series")
            check_measurements(*recordings, handling, tank)
            data, reference = with_noise_level(*recordings, settings)
            time_series = TimeSeries(as_frames(data), own_reference)
    fem.prepare(comm)
    with shared_cores(comm), ExitStack() as stack:
        seconds: dict[str, float] = {}
        with timed(seconds, "completion"):
            fitter, baseline = fitter_on(
                stated, (time_series, reference), handling, tank_on(tank, anatomy), settings, comm
            )
            problem, summary, fit = in_tank(fitter, baseline, data.provenance if time_series else {}, comm)
            count = comm.bcast(time_series.count if time_series else 0)
            summary = with_baseline(summary, baseline, stated, problem.domain)
        setup = Setup(problem, settings, None, comm)
        direct = run_stages(setup)
        summary = direct_summary(replace(summary, seconds=seconds), direct, setup)
        summary = replace(summary, warnings=summary.warnings + direct.fit_warnings)
        imager = Imager.of_fit(fit, tank, baseline) if fit else None
        is_explained = not (direct.agreement and direct.agreement.warnings)
        if not is_explained:
            summary = replace(summary, notes=[*(summary.notes or []), UNEXPLAINED])
        imaging = FrameImager(problem, settings, summary, direct.mesh, imager, is_explained)
        full = wanted.full and not summary.is_linear

        with status("Preparing the files"), shared_errors(comm):
            if fit and time_series:
                findings = Findings(summary.warnings, summary.notes if summary.notes is not None else [])
                recorded_times = getattr(time_series.frames, "times", None)
                times = elapsed(recorded_times, rate, frame_numbers(wanted.frames, count), findings)
                drift = fit.drift()
                if drift:
                    stays = own_reference or settings.fits("baseline") is False
                    outcome = "may show it as objects" if stays else "leave it out"
                    findings.note(_DRIFT.format("rise" if drift > 0 else "fall", abs(drift), outcome))
                record = SeriesOutput(imaging, count, times, wanted.directory, stack)
                if wanted.plots:
                    record.animate_through(direct.image.conductivity)
        with status("Imaging the frames"):
            batch_size = comm.size if full else BATCH
            image_batch = _in_full if full else _to_first_order
            for start in track(range(0, count, batch_size), "Frames"):
                batch = image_batch(imaging, np.arange(start, min(start + batch_size, count)), comm)
                with shared_errors(comm):
                    if batch:
                        record.add(*batch)
        with status("Writing the files"):
            result = on_root(comm, lambda: record.finish(full, fit.leading.typical if fit else 0))
    announce(result.summary["warnings"], comm)
    return result


def _solved(imager: Imager, indices: Array) -> tuple[list[Solution], Array, Array]:
    """Solve the linear problem for the frames with these `indices` (F,).

    Returns the solutions of the real and any imaginary part, the share (F,) of each frame's change that is left
    unexplained, and a mask (F,) of the doubtful frames.
    """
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
    """The frames with these `indices` by the whole method, at most one on each rank. Rank 0 gets them. Collective."""
    changes = np.zeros(0)
    with shared_errors(comm):
        if imaging.imager:
            solutions, unexplained, doubtful = _solved(imaging.imager, indices)
            # A doubtful frame is NaN in the output, so the full method is spared its wild change.
            changes = imaging.changes(solutions) * ~doubtful[:, None]
    changes = comm.bcast(changes)
    with shared_errors(comm), progress_bars(False):
        local = [imaging.full_image(change) for change in changes[comm.rank :][:1]]
    gathered = [frame for frames in comm.gather(local) or () for frame in frames]
    with shared_errors(comm):
        if imaging.imager:
            images, unsound = map(np.array, zip(*gathered, strict=True))
            return imaging.of_full_images(images, solutions, unexplained), doubtful, unsound
    return None

"""An image for each frame of a recording, written as they come."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np

from eit3d import fem
from eit3d.declaration import with_options
from eit3d.electrodes.preparation import Handling, check_measurements
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.errors import InputError
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.inverse.direct import DirectMethod
from eit3d.inverse.film import BATCH, Film
from eit3d.inverse.linear_fit import LinearFit
from eit3d.inverse.significance import Judge
from eit3d.io.formats import Data
from eit3d.io.instruments.frames import with_frames
from eit3d.io.text import PathLike
from eit3d.options import ReconstructionOptions
from eit3d.pipeline.assembly import direct_summary
from eit3d.pipeline.baselines import as_baseline, tank_on, with_baseline
from eit3d.pipeline.frames import Framing
from eit3d.pipeline.imager import measurement
from eit3d.pipeline.in_tank import fitter_on, in_tank, with_noise_level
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
from eit3d.pipeline.output import check_directory
from eit3d.pipeline.series_record import Batch, SeriesRecord
from eit3d.result.series import Frame, Series
from eit3d.runtime.parallel import Comm, alone, on_root, shared_errors, world
from eit3d.runtime.progress import progress_bars, status, timed, track
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings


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
    full: bool = False,
    plots: bool = True,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    exclude: str | Iterable[int] | None = None,
    real: bool = False,
    phase: float | None = None,
    comm: Comm | None = None,
    **options: Unpack[ReconstructionOptions],
) -> Series:
    """Write an image for each of some `frames` of a recording into a `directory`, with one regularization. Collective.

    The images show the change from a `reference`, from the `reference_frames` of that or of the data, or else from the
    mean. They are linear in the data, unless `full` runs the whole method on each, across the ranks. The other
    arguments are those of `reconstruct`.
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
    return write_series(
        recordings, reference is None, handling, vessel, known, settings, full, Path(directory), plots, comm
    )


def write_series(
    recordings: tuple[Measurement, Measurement | None] | None,
    own_reference: bool,
    handling: Handling,
    tank: Tank | None,
    known: Phantom | None,
    settings: ReconstructionSettings,
    full: bool,
    directory: Path,
    plots: bool,
    comm: Comm,
) -> Series:
    """`series`, for data and a reference that rank 0 alone has. Collective."""
    if tank is None:
        raise InputError("a series needs the --tank that it was measured in")
    if settings.refine != "none":
        raise InputError("a series is not refined; give one of its --frames to `eit3d reconstruct --refine`")
    settings = replace(settings, sharpen=settings.sharpen and full)
    stated = as_baseline(known, settings.within, Domain(tank))
    film = reference = None
    with shared_errors(comm):
        if recordings:
            check_directory(directory, series=True)
            check_measurements(*recordings, handling, tank)
            data, reference = with_noise_level(*recordings, settings)
            film = Film(as_frames(data), own_reference)
    fem.prepare(comm)
    with shared_cores(comm), ExitStack() as stack:
        with timed(seconds := dict[str, float](), "completion"):
            fitter, baseline = fitter_on(stated, (film, reference), handling, tank_on(tank, known), settings, comm)
            problem, summary, fit = in_tank(fitter, baseline, data.provenance if film else {}, comm)
            count = comm.bcast(film.frames.values.shape[1] if film else 0)
            summary = with_baseline(summary, baseline, stated, problem.domain)
        direct = DirectMethod(problem, settings, None, comm)()
        summary = direct_summary(direct, replace(summary, seconds=seconds), settings, None, comm)
        framing = Framing(problem, settings, summary, direct.mesh)
        full = full and not summary.is_linear

        with status("Preparing the files"), shared_errors(comm):
            if fit and film:
                record = SeriesRecord(framing, fit, film, directory, stack)
                if plots:
                    record.film_through(direct.image.conductivity)
        with status("Imaging the frames"):
            for batch in _frames(framing, (fit, film) if fit and film else None, count, full, comm):
                with shared_errors(comm):
                    if fit:
                        record.add(batch)
        with status("Writing the files"):
            found = on_root(comm, lambda: record.finish(full))
    announce(found.summary["warnings"], comm)
    return found


def _frames(
    framing: Framing, source: tuple[LinearFit, Film] | None, count: int, full: bool, comm: Comm
) -> Iterator[Batch]:
    """All frames in their order, on the rank that has their `source`. Collective."""
    size = comm.size if full else BATCH
    for start in track(range(0, count, size), "Frames"):
        frames: list[tuple[Frame, bool]] = []
        changes = shares = np.zeros(0)
        with shared_errors(comm):
            if source:
                fit, film = source
                changes, signals, residuals, data = fit.solve(fit.changes(film.frames.values[:, start : start + size]))
                shares = residuals / np.where(signals > 0, signals, 1)
                frames = [] if full else [(each, False) for each in framing.fast(changes, shares)]
        if full:
            changes, shares = comm.bcast((changes, shares))
            with shared_errors(comm), progress_bars(False):
                frames = [framing.full(changes[:, comm.rank], shares[comm.rank])] if comm.rank < len(shares) else []
            frames = [each for part in comm.gather(frames) or () for each in part]
        batch = []
        for k, (frame, unsound) in enumerate(frames):
            judged = frame.judged(Judge(fit.estimates, data[k]), fit.background, framing.problem.domain)
            batch.append((judged, signals[k], residuals[k], unsound))
        yield batch

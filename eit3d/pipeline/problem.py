"""Posing the problem: boundary data or readings of electrodes become one `Problem`, with the start of its summary.

For a Dirichlet-to-Neumann map, the noise is estimated and any baseline or reference is removed by `peel`. Readings are
diagnosed, and get the linear image from which their boundary data is made.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.cgo.denoising import NoiseEstimate, drop_noisy_imaginary_part, estimate_noise
from eit3d.direct.peeling import map_shows_layer, peel, wall_factor
from eit3d.direct.problem import BallData, Problem, TankData
from eit3d.electrodes.preparation import ReadingOptions, check_measurements
from eit3d.electrodes.readings import Measurement
from eit3d.electrodes.tank_fit import LAYER, TankFit
from eit3d.electrodes.time_series import TimeSeries
from eit3d.errors import InputError
from eit3d.fem.forward import tank_model
from eit3d.geometry.admittivity import format_complex
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.linear import image
from eit3d.linear.fit import BlankReason, FittedUnknowns, LinearFit
from eit3d.linear.fitter import LinearFitter, fitted_model
from eit3d.pipeline.baselines import as_baseline, tank_on, with_baseline
from eit3d.result.summary import NoiseFacts, Summary
from eit3d.runtime.parallel import Comm, on_root, shared_errors
from eit3d.runtime.progress import timed
from eit3d.settings import ERRORS, ReconstructionSettings


def pose(
    data: Data,
    reference: Data | None,
    domain: Domain,
    settings: ReconstructionSettings,
    comm: Comm,
    handling: ReadingOptions = ReadingOptions(),  # noqa: B008
    anatomy: Phantom | None = None,
) -> tuple[Problem, Summary]:
    """The problem that some `data` and any `reference` set, and the summary of what is known so far. Collective.

    `anatomy` is the phantom of the baseline, if there is one. Arguments that do not suit the kind of data are refused.
    """
    baseline = stated = as_baseline(anatomy, settings.within, domain)
    seconds: dict[str, float] = {}
    if isinstance(data, BoundaryData):
        if domain.tank or handling:
            options = "--protocol, --current, --phase and --exclude go" if handling else "--tank goes"
            raise InputError(f"{options} with electrode data, but this is a Dirichlet-to-Neumann map")
        if reference is not None and not isinstance(reference, BoundaryData):
            raise InputError("the --reference must be a Dirichlet-to-Neumann map too")
        check_method(settings, domain.tank)
        if handling.real:
            data, reference = data.real_part(), reference and reference.real_part()
        with timed(seconds, "choice"):
            problem, summary = in_ball(data, reference, baseline, settings, comm)
    else:
        if domain.tank is None:
            raise InputError("electrode data needs the --tank that it was measured in")
        if isinstance(reference, BoundaryData):
            raise InputError("the --reference must be electrode data too")
        recordings = with_noise_level(data, reference, settings)
        tank = tank_on(domain.tank, anatomy)
        with timed(seconds, "completion"):  # The summary's name for the tank's model and the linear fit
            check_measurements(*recordings, handling, tank)
            fitter, baseline = fitter_on(baseline, recordings, handling, tank, settings, comm)
            problem, summary, _ = in_tank(fitter, baseline, data.provenance, comm)
    return problem, with_baseline(replace(summary, seconds=seconds), problem.baseline, stated, domain)


def check_method(settings: ReconstructionSettings, tank: Tank | None) -> None:
    """Refuse the `settings` that are for electrodes only, if there is no `tank`."""
    if settings.method == "linear" and not tank:
        raise InputError("--method linear is for electrodes; for a Dirichlet-to-Neumann map, use --method calderon")
    if (settings.regularization != "smooth" or settings.alpha) and not tank:
        raise InputError("--regularization and --alpha are for electrodes; here --truncation regularizes")
    names = [name for name in ERRORS if settings.fits(name)]
    if names and not tank:
        raise InputError(f"--fit {names[0]} is for electrodes; a Dirichlet-to-Neumann map can have its baseline fitted")


def in_ball(
    data: BoundaryData,
    reference: BoundaryData | None,
    baseline: Baseline | None,
    settings: ReconstructionSettings,
    comm: Comm,
) -> tuple[Problem, Summary]:
    """The problem and the summary for a Dirichlet-to-Neumann map, less any `reference` and `baseline`. Collective."""
    if not reference and (not baseline or baseline.is_uniform):
        uniform = on_root(comm, partial(_as_uniform_ball, data, settings))
        ball, summary = on_root(comm, partial(_ball_data, uniform.data, uniform.noise, settings.shrink))
        notes = uniform.notes + (summary.notes or [])
        summary = replace(summary, warnings=summary.warnings + uniform.warnings, notes=notes or None)
        return Problem(Domain(), ball, baseline=baseline), summary
    if baseline:
        peeled = peel(data, reference, baseline, settings.fits("baseline"), settings.noise_level, comm)
        warnings = peeled.warnings
    else:
        assert reference
        uniform = on_root(comm, partial(_as_uniform_ball, reference, settings))
        liquid = Baseline(Phantom(background=uniform.data.background_admittivity))  # type: ignore[arg-type]
        peeled = peel(data, reference, liquid, False, settings.noise_level, comm)
        warnings = uniform.warnings
    background = peeled.baseline.phantom.background_admittivity
    change = replace(
        data, dtn_difference=peeled.matrix, background=background.real, background_susceptivity=background.imag
    )
    ball, summary = _ball_data(change, peeled.noise, shrink=False)
    ball = replace(ball, low_rank=bool(baseline and settings.shrink))
    # The builder searches for features only where the summary has a list for them, as it has on a baseline.
    summary = replace(summary, warnings=summary.warnings + warnings, features=[] if baseline else None)
    return Problem(Domain(), ball, baseline=baseline and peeled.baseline), summary


@dataclass(frozen=True, eq=False)
class _UniformBall:
    """Boundary `data` with the background that its wall shows, its `noise`, and what was noticed on the way."""

    data: BoundaryData
    noise: NoiseEstimate
    notes: list[str]
    warnings: list[str]


def _as_uniform_ball(data: BoundaryData, settings: ReconstructionSettings) -> _UniformBall:
    """Take the data for that of a ball which is uniform near its wall, and fit its background."""
    level = settings.noise_level or data.noise_level
    notes = []
    noise = estimate_noise(data.dtn_difference, level)
    factor = 1 if settings.fits("baseline") is False else wall_factor(data, noise, settings.fit == "auto")
    if factor != 1:
        notes.append(f"the background is fitted, and is {format_complex(factor, 4)} times the stated one")
        data = data.with_background(factor * data.background_admittivity)
        noise = estimate_noise(data.dtn_difference, level and level / abs(factor))
    has_layer = map_shows_layer(data.dtn_difference, noise)
    warnings = [f"the data differs from that of a uniform ball {LAYER}"] if has_layer else []
    return _UniformBall(data, noise, notes, warnings)


def _ball_data(data: BoundaryData, noise: NoiseEstimate, shrink: bool) -> tuple[BallData, Summary]:
    """The `BallData` of a map, and its summary. With `shrink`, an imaginary part that is only noise is dropped."""
    matrix = data.dtn_difference
    if shrink:
        matrix, noise = drop_noisy_imaginary_part(matrix, noise, noise.source == "the stated level")
    is_dropped = np.isrealobj(matrix) and np.iscomplexobj(data.dtn_difference)
    return BallData(matrix, noise), Summary(
        degree=data.degree,
        background=data.background,
        background_susceptivity=data.background_susceptivity if data.is_complex else None,
        noise_level=noise.level,
        noise_facts=NoiseFacts(noise.source, noise.measured_level),
        data=dict(data.provenance),
        warnings=noise.warnings,
        notes=["the imaginary part holds no signal above its noise"] if is_dropped else None,
    )


def fitter_on(
    baseline: Baseline | None,
    recordings: tuple[Measurement | TimeSeries | None, Measurement | None],
    handling: ReadingOptions,
    tank: Tank,
    settings: ReconstructionSettings,
    comm: Comm,
) -> tuple[LinearFitter, Baseline | None]:
    """The fitter of the linear image on the tank's model, and the `baseline` with its fitted values. Collective.

    `recordings` holds the data and the reference, which only rank 0 needs to have.
    """
    fitter = partial(LinearFitter, *recordings, handling, tank, settings=settings)
    if baseline and baseline.is_uniform:
        return fitter(tank_model(tank, comm)), baseline
    model, baseline = fitted_model(
        tank, baseline, settings.fits("baseline") is not False, lambda model: fitter(model).diagnosis, comm
    )
    return fitter(model), baseline


def with_noise_level(
    data: Measurement, reference: Measurement | None, settings: ReconstructionSettings
) -> tuple[Measurement, Measurement | None]:
    """The `data` and any `reference` with the noise level that the `settings` state, if they state one."""
    level = settings.noise_level
    if not level:
        return data, reference
    return replace(data, noise_level=level), reference and replace(reference, noise_level=level)


def in_tank(
    fitter: LinearFitter, baseline: Baseline | None, provenance: Mapping[str, Any], comm: Comm
) -> tuple[Problem, Summary, LinearFit | None]:
    """Fit the linear image of electrodes on rank 0, and share the problem and the summary that it gives. Collective.

    The fit itself is returned too, and is None on the other ranks. For a series, the problem is the typical frame's.
    """
    with shared_errors(comm):
        fit = fitter.fit() if comm.rank == 0 else None
    problem, summary = comm.bcast(fit and _problem_of_fit(fit, fitter.tank, provenance))
    # The baseline may hold a function, which cannot be sent.
    data = replace(problem.data, estimates=fit.estimates if fit else ())
    return replace(problem, data=data, baseline=baseline), summary, fit


def _problem_of_fit(fit: LinearFit, tank: Tank, provenance: Mapping[str, Any]) -> tuple[Problem, Summary]:
    """The problem and the summary for a linear `fit`, without its estimates or a baseline, so that both can be sent."""
    diagnosis, is_complex = fit.diagnosis, fit.is_complex
    alphas = [part.estimate.alpha if part.estimate.alpha < np.inf else None for part in fit.parts]
    empty, blind_axis = diagnosis.empty_tank, diagnosis.blind_axis
    noise_level, reciprocity = diagnosis.quality()
    has_contact = diagnosis.fitted and fit.admittivity is not None
    contact = complex(empty.contact, empty.reactance) * tank.radius / (fit.admittivity or 1)
    facts = TankFit(
        image="absolute" if diagnosis.is_absolute else "difference",
        contact_impedance=contact.real if has_contact else None,
        model_misfit=diagnosis.calibration.misfit,
        frames=diagnosis.readings["data"].values.shape[1],
        reciprocity_error=reciprocity,
        relative=fit.admittivity is None,
        unknown_axis=None if blind_axis is None else "xyz"[blind_axis],
        open_axes="".join("xyz"[axis] for axis in fit.image.open_axes),
        ball_radius=tank.radius * fit.image.enclosure,
        contact_reactance=contact.imag if has_contact and is_complex else None,
        instrument_phase=fit.instrument_phase if is_complex else None,
        susceptivity_alpha=alphas[1] if len(alphas) > 1 else None,
        plane_offset=diagnosis.plane.offset if diagnosis.plane else None,
    )
    constant_axis = blind_axis if empty.model.is_constant_along(blind_axis) else None
    real = fit.parts[0]
    unknowns = FittedUnknowns.of(real, tank.radius)
    blank = BlankReason.of(real)
    notes = unknowns.notes(real.nuisances.certain, diagnosis.is_absolute) if unknowns else []
    domain = Domain(tank)
    electrodes_plane = diagnosis.plane and domain.within(diagnosis.plane)
    data = TankData(fit.image, fit.misfits(), noise_level, empty.contact, plane=electrodes_plane, blank=blank)
    enclosure = fit.image.enclosure if fit.image.open_axes else None
    return Problem(domain, data, constant_axis, enclosure=enclosure), Summary(
        settings={"alpha": alphas[0]},
        degree=image.DEGREE,
        background=fit.background.real,
        background_susceptivity=fit.background.imag if is_complex else None,
        noise_level=noise_level,
        fit=facts,
        data=dict(provenance),
        warnings=diagnosis.findings.warnings,
        notes=diagnosis.findings.notes + notes,
        unknowns=unknowns,
        features=[],
    )

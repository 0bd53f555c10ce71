"""The door: either kind of data becomes one `Problem`, and nothing after it asks which kind it was."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.cgo.denoising import NoiseEstimate, estimate_noise, without_hidden_part
from eit3d.electrodes.preparation import Handling, check_measurements
from eit3d.electrodes.readings import Measurement
from eit3d.electrodes.tank_fit import TankFit
from eit3d.electrodes.tissues import LAYER
from eit3d.errors import InputError
from eit3d.fem.forward import tank_model
from eit3d.geometry.admittivity import written
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.inverse import linear_image
from eit3d.inverse.account import Blank, FittedUnknowns
from eit3d.inverse.baseline_fit import fitted_model
from eit3d.inverse.film import Film
from eit3d.inverse.linear_fit import LinearFit, LinearFitter
from eit3d.inverse.peeling import peel, shows_layer, wall_factor
from eit3d.inverse.problem import BallProblem, Problem, TankProblem
from eit3d.io.formats import Data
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
    handling: Handling = Handling(),  # noqa: B008
    known: Phantom | None = None,
) -> tuple[Problem, Summary]:
    """The problem that this data sets on a `known` baseline, and what is known so far. Collective."""
    baseline = stated = as_baseline(known, settings.within, domain)
    if isinstance(data, BoundaryData):
        if domain.tank or handling:
            options = "--protocol, --current, --phase and --exclude go" if handling else "--tank goes"
            raise InputError(f"{options} with electrode data, but this is a Dirichlet-to-Neumann map")
        if reference is not None and not isinstance(reference, BoundaryData):
            raise InputError("the --reference must be a Dirichlet-to-Neumann map too")
        check_method(settings, domain.tank)
        if handling.real:
            data, reference = data.real_part(), reference and reference.real_part()
        with timed(seconds := dict[str, float](), "choice"):
            problem, summary = _in_ball(data, reference, baseline, settings, comm)
    else:
        if domain.tank is None:
            raise InputError("electrode data needs the --tank that it was measured in")
        if isinstance(reference, BoundaryData):
            raise InputError("the --reference must be electrode data too")
        both, tank = with_noise_level(data, reference, settings), tank_on(domain.tank, known)
        with timed(seconds := dict[str, float](), "completion"):
            check_measurements(*both, handling, tank)
            fitter, baseline = fitter_on(baseline, both, handling, tank, settings, comm)
            problem, summary, _ = in_tank(fitter, baseline, data.provenance, comm)
    return problem, with_baseline(replace(summary, seconds=seconds), problem.baseline, stated, domain)


def fitter_on(
    baseline: Baseline | None,
    recordings: tuple[Measurement | Film | None, Measurement | None],
    handling: Handling,
    tank: Tank,
    settings: ReconstructionSettings,
    comm: Comm,
) -> tuple[LinearFitter, Baseline | None]:
    """For data and a reference that rank 0 has, and the baseline as they show it. Collective."""
    fitter = partial(LinearFitter, *recordings, handling, tank, settings=settings)
    if baseline and baseline.is_uniform:
        return fitter(tank_model(tank, comm)), baseline
    model, baseline = fitted_model(
        tank, baseline, settings.fits("baseline") is not False, lambda model: fitter(model).diagnosis(), comm
    )
    return fitter(model), baseline


def check_method(settings: ReconstructionSettings, tank: Tank | None) -> None:
    """Refuse a method that the domain does not have."""
    if settings.method == "linear" and not tank:
        raise InputError("--method linear is for electrodes; for a Dirichlet-to-Neumann map, use --method calderon")
    if (settings.regularization != "smooth" or settings.alpha) and not tank:
        raise InputError("--regularization and --alpha are for electrodes; here --truncation regularizes")
    if not tank and (names := [name for name in ERRORS if settings.fits(name)]):
        raise InputError(f"--fit {names[0]} is for electrodes; a Dirichlet-to-Neumann map can have its baseline fitted")


def with_noise_level(
    data: Measurement, reference: Measurement | None, settings: ReconstructionSettings
) -> tuple[Measurement, Measurement | None]:
    """Both with the one that the user states, if any."""
    if not (level := settings.noise_level):
        return data, reference
    return replace(data, noise_level=level), reference and replace(reference, noise_level=level)


def _in_ball(
    data: BoundaryData,
    reference: BoundaryData | None,
    baseline: Baseline | None,
    settings: ReconstructionSettings,
    comm: Comm,
) -> tuple[Problem, Summary]:
    """Collective."""
    if not reference and (not baseline or baseline.is_uniform):
        return on_root(comm, partial(_in_uniform_ball, data, baseline, settings))
    uniform = Baseline(Phantom(background=(reference or data).background_admittivity))  # type: ignore[arg-type]
    if not baseline and reference:
        summary = on_root(comm, partial(_in_uniform_ball, reference, None, settings))[1]
        uniform, doubts = Baseline(Phantom(background=summary.background_admittivity)), summary.warnings  # type: ignore[arg-type]
    peeled = peel(
        data,
        reference,
        baseline or uniform,
        settings.fits("baseline") if baseline else False,
        settings.noise_level,
        comm,
    )
    background = peeled.baseline.phantom.background_admittivity
    inner = replace(
        data, dtn_difference=peeled.matrix, background=background.real, background_susceptivity=background.imag
    )
    problem, summary = _posed(inner, peeled.noise, baseline and peeled.baseline, replace(settings, shrink=False))
    warnings = summary.warnings + (peeled.warnings if baseline else [each for each in doubts if LAYER in each])
    return replace(problem, low_rank=bool(baseline and settings.shrink)), replace(
        summary, warnings=warnings, features=[] if baseline else None
    )


def _in_uniform_ball(
    data: BoundaryData, baseline: Baseline | None, settings: ReconstructionSettings
) -> tuple[Problem, Summary]:
    stated, notes = settings.noise_level or data.noise_level, []
    noise = estimate_noise(data.dtn_difference, stated)
    if settings.fits("baseline") is not False and (factor := wall_factor(data, noise, settings.fit == "auto")) != 1:
        notes.append(f"the background is fitted, and is {written(factor, 4)} times the stated one")
        data = data.with_background(factor * data.background_admittivity)
        noise = estimate_noise(data.dtn_difference, stated and stated / abs(factor))
    problem, summary = _posed(data, noise, baseline, settings)
    layer = [f"the data differs from that of a uniform ball {LAYER}"] * shows_layer(data.dtn_difference, noise)
    return problem, replace(summary, warnings=summary.warnings + layer, notes=notes + (summary.notes or []) or None)


def _posed(
    data: BoundaryData, noise: NoiseEstimate, baseline: Baseline | None, settings: ReconstructionSettings
) -> tuple[BallProblem, Summary]:
    matrix, stated = data.dtn_difference, noise.source == "the stated level"
    if settings.shrink:
        matrix, noise = without_hidden_part(matrix, noise, stated)
    hidden = np.isrealobj(matrix) and np.iscomplexobj(data.dtn_difference)
    return BallProblem(Domain(), None, matrix, noise, baseline=baseline), Summary(
        format_version=1 + data.is_complex,
        degree=data.degree,
        background=data.background,
        background_susceptivity=data.background_susceptivity if data.is_complex else None,
        noise_level=noise.level,
        noise_facts=NoiseFacts(noise.source, noise.measured_level),
        data=dict(data.provenance),
        warnings=noise.warnings,
        notes=["the imaginary part holds no signal above its noise"] if hidden else None,
    )


def in_tank(
    fitter: LinearFitter, baseline: Baseline | None, provenance: Mapping[str, Any], comm: Comm
) -> tuple[TankProblem, Summary, LinearFit | None]:
    """The problem that the fit's example sets, and on rank 0 that fit. Collective."""
    with shared_errors(comm):
        fit = fitter.fit() if comm.rank == 0 else None
    problem, summary = comm.bcast(fit and _fitted(fit, fitter.tank, provenance))
    # The baseline may hold a function, which cannot be sent.
    return replace(problem, baseline=baseline, estimates=fit.estimates if fit else ()), summary, fit


def _fitted(fit: LinearFit, tank: Tank, provenance: Mapping[str, Any]) -> tuple[TankProblem, Summary]:
    diagnosis, is_complex = fit.diagnosis, fit.is_complex
    alphas = [each.estimate.alpha if each.estimate.alpha < np.inf else None for each in fit.parts]
    empty, plane, (level, reciprocity) = diagnosis.empty_tank, diagnosis.blind_axis, diagnosis.quality()
    known = diagnosis.fitted and fit.admittivity is not None
    contact = complex(empty.contact, empty.reactance) * tank.radius / (fit.admittivity or 1)
    facts = TankFit(
        image="absolute" if diagnosis.is_absolute else "difference",
        contact_impedance=contact.real if known else None,
        model_misfit=diagnosis.calibration.misfit,
        frames=diagnosis.readings["data"].values.shape[1],
        reciprocity_error=reciprocity,
        relative=fit.admittivity is None,
        unknown_axis=None if plane is None else "xyz"[plane],
        open_axes="".join("xyz"[axis] for axis in fit.image.open_axes),
        ball_radius=tank.radius * fit.image.enclosure,
        contact_reactance=contact.imag if known and is_complex else None,
        instrument_phase=fit.instrument_phase if is_complex else None,
        susceptivity_alpha=alphas[1] if alphas[1:] else None,
    )
    constant = plane if empty.model.is_constant_along(plane) else None
    unknowns, blank = FittedUnknowns.of(real := fit.parts[0], tank.radius), Blank.of(real)
    notes = unknowns.notes(real.nuisances.certain, diagnosis.is_absolute) if unknowns else []
    return TankProblem(Domain(tank), constant, fit.image, fit.misfits(), level, empty.contact, blank=blank), Summary(
        format_version=1 + is_complex,
        settings={"alpha": alphas[0]},
        degree=linear_image.DEGREE,
        background=fit.background.real,
        background_susceptivity=fit.background.imag if is_complex else None,
        noise_level=level,
        fit=facts,
        data=dict(provenance),
        warnings=diagnosis.findings.warnings,
        notes=diagnosis.findings.notes + notes,
        unknowns=unknowns,
        features=[],
    )

"""The problem that readings in a tank set."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eit3d.electrodes.preparation import Handling
from eit3d.electrodes.readings import Measurement
from eit3d.electrodes.tank_fit import TankFit
from eit3d.fem.forward import tank_model
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.tank import Tank
from eit3d.inverse import linear_image
from eit3d.inverse.account import Blank, FittedUnknowns
from eit3d.inverse.baseline_fit import fitted_model
from eit3d.inverse.film import Film
from eit3d.inverse.linear_fit import LinearFit
from eit3d.inverse.linear_fitter import LinearFitter
from eit3d.inverse.problem import TankProblem
from eit3d.result.summary import Summary
from eit3d.runtime.parallel import Comm, shared_errors
from eit3d.settings import ReconstructionSettings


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
        tank, baseline, settings.fits("baseline") is not False, lambda model: fitter(model).diagnosis, comm
    )
    return fitter(model), baseline


def with_noise_level(
    data: Measurement, reference: Measurement | None, settings: ReconstructionSettings
) -> tuple[Measurement, Measurement | None]:
    """Both with the one that the user states, if any."""
    if not (level := settings.noise_level):
        return data, reference
    return replace(data, noise_level=level), reference and replace(reference, noise_level=level)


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
        plane_offset=diagnosis.plane.offset if diagnosis.plane else None,
    )
    constant = plane if empty.model.is_constant_along(plane) else None
    unknowns, blank = FittedUnknowns.of(real := fit.parts[0], tank.radius), Blank.of(real)
    notes = unknowns.notes(real.nuisances.certain, diagnosis.is_absolute) if unknowns else []
    known_too: dict[str, Any] = {"blank": blank, "enclosure": fit.image.enclosure if fit.image.open_axes else None}
    known_too["plane"] = diagnosis.plane and Domain(tank).within(diagnosis.plane)
    return TankProblem(Domain(tank), constant, fit.image, fit.misfits(), level, empty.contact, **known_too), Summary(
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

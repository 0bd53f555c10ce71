"""The door: either kind of data becomes one `Problem`, and nothing after it asks which kind it was."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.cgo.denoising import estimate_noise, without_hidden_part
from eit3d.electrodes.preparation import Handling, check_measurements
from eit3d.electrodes.readings import Measurement
from eit3d.electrodes.tank_fit import TankFit
from eit3d.errors import InputError
from eit3d.fem.forward import tank_model
from eit3d.geometry.domain import Domain
from eit3d.geometry.tank import Tank
from eit3d.inverse import linear_image
from eit3d.inverse.linear_fit import LinearFit, LinearFitter
from eit3d.inverse.problem import BallProblem, Problem, TankProblem
from eit3d.io.formats import Data
from eit3d.result.summary import NoiseFacts, Summary
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import timed
from eit3d.settings import ReconstructionSettings


def pose(
    data: Data,
    reference: Data | None,
    domain: Domain,
    settings: ReconstructionSettings,
    comm: Comm,
    handling: Handling = Handling(),  # noqa: B008
) -> tuple[Problem, Summary]:
    """The problem that this data sets, and what is known so far. Collective."""
    if isinstance(data, BoundaryData):
        if domain.tank or reference or handling:
            options = "--protocol, --current, --phase and --exclude" if handling else "--tank and --reference"
            raise InputError(f"{options} go with electrode data, but this is a Dirichlet-to-Neumann map")
        check_method(settings, domain.tank)
        with timed(seconds := dict[str, float](), "choice"):
            problem, summary = on_root(comm, partial(_in_ball, data.real_part() if handling.real else data, settings))
        return problem, replace(summary, seconds=seconds)
    if (tank := domain.tank) is None:
        raise InputError("electrode data needs the --tank that it was measured in")
    if isinstance(reference, BoundaryData):
        raise InputError("the --reference must be electrode data too")
    both = with_noise_level(data, reference, settings)
    with timed(seconds := dict[str, float](), "completion"):
        check_measurements(*both, handling, tank)
        fitter = LinearFitter(*both, handling, tank, tank_model(tank, comm), settings)
        problem, summary = on_root(comm, lambda: in_tank(fitter.fit(), tank, data.provenance))
    return problem, replace(summary, seconds=seconds)


def check_method(settings: ReconstructionSettings, tank: Tank | None) -> None:
    """Refuse a method that the domain does not have."""
    if settings.method == "linear" and not tank:
        raise InputError("--method linear is for electrodes; for a Dirichlet-to-Neumann map, use --method calderon")
    if (settings.regularization != "smooth" or settings.alpha) and not tank:
        raise InputError("--regularization and --alpha are for electrodes; here --truncation regularizes")


def with_noise_level(
    data: Measurement, reference: Measurement | None, settings: ReconstructionSettings
) -> tuple[Measurement, Measurement | None]:
    """Both with the one that the user states, if any."""
    if not (level := settings.noise_level):
        return data, reference
    return replace(data, noise_level=level), reference and replace(reference, noise_level=level)


def _in_ball(data: BoundaryData, settings: ReconstructionSettings) -> tuple[Problem, Summary]:
    matrix, stated = data.dtn_difference, settings.noise_level or data.noise_level
    noise = estimate_noise(matrix, stated)
    if settings.shrink:
        matrix, noise = without_hidden_part(matrix, noise, bool(stated))
    hidden = np.isrealobj(matrix) and np.iscomplexobj(data.dtn_difference)
    return BallProblem(Domain(), None, matrix, noise), Summary(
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


def in_tank(fit: LinearFit, tank: Tank, provenance: Mapping[str, Any]) -> tuple[TankProblem, Summary]:
    """The problem that a fit's example sets."""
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
    return TankProblem(Domain(tank), constant, fit.image, fit.misfits(), level, empty.contact), Summary(
        format_version=1 + is_complex,
        settings={"alpha": alphas[0]},
        degree=linear_image.DEGREE,
        background=fit.background.real,
        background_susceptivity=fit.background.imag if is_complex else None,
        noise_level=level,
        fit=facts,
        data=dict(provenance),
        warnings=diagnosis.findings.warnings,
        notes=diagnosis.findings.notes,
        features=[],
    )

"""The door: either kind of data becomes one `Problem`, and nothing after it asks which kind it was."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from eit3d.boundary.data import BoundaryData
from eit3d.cgo import choice
from eit3d.cgo.denoising import NoiseEstimate, estimate_noise, no_noise
from eit3d.electrodes import conversion
from eit3d.electrodes.data import ElectrodeData
from eit3d.errors import InputError
from eit3d.fem.forward import BallForward, ForwardModel, TankForward, tank_model
from eit3d.geometry.domain import Domain
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.result.summary import NoiseFacts, Summary
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import timed
from eit3d.settings import ForwardSettings, ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Problem:
    """Boundary `data` of the unit ball with its `noise`, and the `domain`, which has the units.

    `model` predicts the `measured` change in the data, as it was before anything was fitted to it. No M above
    `largest_radius` is worth trying. `summary` has what is known so far, and an empty list of features if
    those are wanted.
    """

    data: BoundaryData
    noise: NoiseEstimate
    domain: Domain
    model: ForwardModel
    measured: Array
    largest_radius: float
    summary: Summary


def pose(data: Data, reference: Data | None, domain: Domain, settings: ReconstructionSettings, comm: Comm) -> Problem:
    """The problem that this data sets. Collective."""
    if isinstance(data, BoundaryData):
        if domain.tank or reference:
            raise InputError("--tank and --reference go with electrode data, but this is a Dirichlet-to-Neumann map")
        return _in_ball(data, settings, comm)
    if domain.tank is None:
        raise InputError("electrode data needs the --tank that it was measured in")
    if isinstance(reference, BoundaryData):
        raise InputError("the --reference must be electrode data too")
    return _in_tank(data, reference, domain.tank, settings, comm)


def _in_ball(data: BoundaryData, settings: ReconstructionSettings, comm: Comm) -> Problem:
    seconds: dict[str, float] = {}
    with timed(seconds, "choice"):
        noise = on_root(comm, partial(estimate_noise, data.dtn_difference, settings.noise_level or data.noise_level))
    facts = NoiseFacts(noise.source, noise.measured_level)
    summary = _summary(data, data.provenance, noise.warnings, seconds, noise_level=noise.level, noise_facts=facts)
    model = BallForward(ForwardSettings(degree=data.degree), comm)
    return Problem(data, noise, Domain(), model, data.dtn_difference, choice.LARGEST_RADIUS, summary)


def _in_tank(
    data: ElectrodeData, reference: ElectrodeData | None, tank: Tank, settings: ReconstructionSettings, comm: Comm
) -> Problem:
    if settings.noise_level:
        data = replace(data, noise_level=settings.noise_level)
        reference = reference and replace(reference, noise_level=settings.noise_level)
    seconds: dict[str, float] = {}
    with timed(seconds, "completion"):
        warnings = conversion.check(data, reference, tank)
        converted = on_root(comm, partial(conversion.convert, data, reference, tank, tank_model(tank, comm)))
    facts: dict[str, Any] = {"noise_level": converted.noise_level, "fit": converted.fit, "features": []}
    return Problem(
        converted.data,
        no_noise(converted.data.degree, converted.noise_level),
        Domain(tank),
        TankForward(tank, converted.contact, ForwardSettings(), comm),
        converted.change,
        conversion.LARGEST_RADIUS,
        _summary(converted.data, data.provenance, warnings + converted.warnings, seconds, **facts),
    )


def _summary(
    data: BoundaryData, provenance: Mapping[str, Any], warnings: list[str], seconds: dict[str, float], **facts: Any
) -> Summary:
    known: dict[str, Any] = {"degree": data.degree, "background": data.background, "data": dict(provenance)}
    return Summary(warnings=warnings, seconds=seconds, **known | facts)

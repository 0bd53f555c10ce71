"""From data of any kind to a `Reconstruction`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

from eit3d import fem
from eit3d.declaration import with_options
from eit3d.electrodes.preparation import Handling
from eit3d.errors import ComputationError, InputError, message_of
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.inverse.check import Agreement, Check, is_about_the_fit
from eit3d.inverse.direct import Direct, direct_image
from eit3d.inverse.precision import Precision
from eit3d.inverse.problem import Problem
from eit3d.io.formats import Data
from eit3d.options import ReconstructionOptions
from eit3d.pipeline.assembly import Lister, direct_result, direct_summary, refined_result
from eit3d.pipeline.baselines import on_baseline, scored_as_change, simulated_from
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
from eit3d.pipeline.problem import pose
from eit3d.pipeline.refinement import METHODS
from eit3d.result.reconstruction import Reconstruction, amended, summary_of
from eit3d.runtime.parallel import Comm, world
from eit3d.runtime.progress import timed
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings


@with_options(ReconstructionSettings)
def reconstruct(
    data: DataLike,
    *,
    truth: PhantomLike | None = None,
    tank: TankLike | None = None,
    reference: DataLike | None = None,
    baseline: PhantomLike | None = None,
    prior: PhantomLike | None = None,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    exclude: str | Iterable[int] | None = None,
    real: bool = False,
    phase: float | None = None,
    comm: Comm | None = None,
    **options: Unpack[ReconstructionOptions],
) -> Reconstruction:
    """Reconstruct the conductivity. Collective, and every rank gets the whole result.

    `data` is `BoundaryData`, `ElectrodeData`, `Readings`, a file, the matrix D, the point-cloud matrix of Λγ, or with a
    `protocol` a bare vector of readings. Electrode data needs its `tank`, and a `reference` makes the image a
    difference image. `current` is the drive in amperes where the data states none, `exclude` lists electrodes to do
    without, `real` drops the imaginary part, and `phase` is the instrument's own in degrees. `truth` serves only to
    measure errors afterwards. `prior` extends t beyond M. A `baseline` is the known conductivity that the image
    departs from.

    The method computes the scattering transform t at the spatial frequencies xi up to the radius M, with waves of the
    complex frequency zeta. From t it gets the potential q = Δ√γ / √γ, and from q the conductivity γ.
    """
    settings, comm = ReconstructionSettings.create(options), world(comm)
    handling, tank = as_handling(protocol, current, exclude, real, comm, phase), as_tank(tank, comm)
    bare = bool(protocol is not None or tank)
    data = as_data(data, comm, bare)
    reference = None if reference is None else as_reference(reference, data, comm, bare)
    truth, prior, known = (None if each is None else as_phantom(each, comm, tank) for each in (truth, prior, baseline))
    return reconstruct_with(settings, data, reference, Domain(tank), prior, truth, comm, handling, known)


def reconstruct_with(
    settings: ReconstructionSettings,
    data: Data,
    reference: Data | None,
    domain: Domain,
    prior: Phantom | None,
    truth: Phantom | None,
    comm: Comm,
    handling: Handling = Handling(),  # noqa: B008
    baseline: Phantom | None = None,
) -> Reconstruction:
    """`reconstruct`, for arguments that are records already. Collective."""
    # A phantom that does not fit is refused before the work, not after.
    truth, prior = truth and domain.in_own_units(truth), prior and domain.in_unit_ball(prior)
    fem.prepare(comm)
    with shared_cores(comm):
        problem, summary = pose(data, reference, domain, settings, comm, handling, baseline)
        before = simulated_from(reference.provenance, domain) if truth and reference else None
        direct = direct_image(problem, settings, prior, comm)
        summary = direct_summary(direct, summary, settings, prior, comm)
        with timed(summary.seconds, "uncertainty"):
            precision = _precision(problem, direct, settings, comm)
        result = direct_result(
            direct, summary, domain, None if baseline else truth, lister := Lister(problem, comm), precision
        )
        if settings.refine in METHODS:
            result = _refined(result, lister, direct, settings.refine, comm)
        if problem.baseline and baseline:
            before = before or (domain.in_own_units(baseline) if reference else None)
            result = on_baseline(result, problem.baseline, truth, before)
        elif truth and before:
            result = scored_as_change(result, truth, before)
    announce(result.warnings, comm)
    return result


def _precision(problem: Problem, direct: Direct, settings: ReconstructionSettings, comm: Comm) -> Precision:
    """Collective."""
    if (direct.image.conductivity == 1).all():
        return Precision.of_blank(len(direct.mesh.points))
    found = problem.precision(direct.image.transform.grid, settings, direct.mesh, comm)
    return replace(found, uncertainty=found.uncertainty * problem.allows(direct.mesh.points))


def _refined(result: Reconstruction, lister: Lister, direct: Direct, method: str, comm: Comm) -> Reconstruction:
    """The `result` of the `direct` image stays if its refinement fails. Collective."""
    summary, problem = summary_of(result), lister.problem
    try:
        with timed(summary.seconds, method):
            if (direct.image.conductivity == 1).all():
                raise ComputationError("the direct image is blank")
            refined = METHODS[method](problem, direct, summary.background_admittivity, comm)
    except (ComputationError, InputError) as error:
        failure = f"--refine {method} failed, so the result is the direct image: {message_of(error)}"
        return amended(result, warnings=[*summary.warnings, failure], seconds=summary.seconds)
    found = comm.bcast(Agreement.of(problem.misfits(Check.DEGREE), refined.change))
    kept = [each for each in summary.warnings if not is_about_the_fit(each)]
    summary = replace(
        summary,
        warnings=kept + found.warnings + refined.warnings,
        notes=(summary.notes or []) + refined.notes or summary.notes,
    )
    return refined_result(result, refined, found.misfit, summary, lister)

"""From data of any kind to a `Reconstruction`."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from eit3d import fem
from eit3d.cgo.imaging import Image, Imaging, image_mesh_size, plain_image
from eit3d.electrodes.preparation import Handling
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.io.formats import Data
from eit3d.pipeline.inputs import (
    DataLike,
    PhantomLike,
    ProtocolLike,
    TankLike,
    announce,
    as_data,
    as_handling,
    as_phantom,
    as_tank,
)
from eit3d.pipeline.problem import Problem, pose
from eit3d.result import measures
from eit3d.result.features import OnMesh, find_features
from eit3d.result.reconstruction import Reconstruction
from eit3d.result.summary import Inversion, Summary
from eit3d.runtime.parallel import Comm, world
from eit3d.runtime.progress import timed
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings
from eit3d.version import versions


def reconstruct(
    data: DataLike,
    *,
    truth: PhantomLike | None = None,
    tank: TankLike | None = None,
    reference: DataLike | None = None,
    prior: PhantomLike | None = None,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    exclude: str | Iterable[int] | None = None,
    real: bool = False,
    comm: Comm | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct the conductivity. Collective, and every rank gets the whole result.

    `data` is `BoundaryData`, `ElectrodeData`, `Readings`, a file, the matrix D, the point-cloud matrix of Λγ, or with a
    `protocol` a bare vector of readings. Electrode data needs its `tank`, and a `reference` makes the image a
    difference image. `current` is the drive in amperes where the data states none, `exclude` lists electrodes to do
    without, and `real` drops the imaginary part. `truth` serves only to measure errors afterwards. `prior` extends t
    beyond M. The `options` are those of the command line, with underscores: `truncation=9`, `preset="paper"`,
    `fine_grid=False`.
    """
    settings, comm = ReconstructionSettings.create(options), world(comm)
    handling, tank = as_handling(protocol, current, exclude, real, comm), as_tank(tank, comm)
    bare = bool(protocol is not None or tank)
    data = as_data(data, comm, bare)
    reference = None if reference is None else as_data(reference, comm, bare)
    truth, prior = (None if each is None else as_phantom(each, comm, tank) for each in (truth, prior))
    return reconstruct_with(settings, data, reference, Domain(tank), prior, truth, comm, handling)


def reconstruct_with(
    settings: ReconstructionSettings,
    data: Data,
    reference: Data | None,
    domain: Domain,
    prior: Phantom | None,
    truth: Phantom | None,
    comm: Comm,
    handling: Handling = Handling(),  # noqa: B008
) -> Reconstruction:
    """`reconstruct`, for arguments that are records already. Collective."""
    # A phantom that does not fit is refused before the work, not after.
    truth, prior = truth and domain.in_own_units(truth), prior and domain.in_unit_ball(prior)
    fem.prepare(comm)
    with shared_cores(comm):
        problem = pose(data, reference, domain, settings, comm, handling)
        mesh, image, summary = solve(problem, settings, prior, comm)
    announce(summary.warnings, comm)
    return _measured(mesh, image, summary, domain, truth)


def solve(
    problem: Problem, settings: ReconstructionSettings, prior: Phantom | None, comm: Comm
) -> tuple[Mesh, Image, Summary]:
    """The image within the unit ball, and the summary of how it came about. Collective."""
    warnings, seconds = list(problem.summary.warnings), dict(problem.summary.seconds)
    size = image_mesh_size(problem.domain.shape, settings)
    with timed(seconds, "image_mesh"):
        mesh = mesh_of(recipe := MeshRecipe.uniform(problem.domain.shape, size), comm)
    linear, profile = problem.linear, None
    points = problem.flattened(mesh.points)
    if linear and settings.method == "linear":
        image = plain_image(linear.conductivity(points), warnings)
    else:
        # The last step holds γ at the background on its boundary, so that must lie beyond any wall that is open.
        enclosure = linear.enclosure if linear and linear.open_axes else None
        with timed(seconds, "image_mesh"):
            from eit3d.fem.schrodinger import schrodinger_problem

            ball = MeshRecipe.uniform(UNIT_BALL, image_mesh_size(UNIT_BALL, settings))
            last_step = schrodinger_problem(ball if enclosure else recipe, comm)
        matrix, largest = problem.data.dtn_difference, problem.largest_radius
        prior = prior.rescaled(1 / enclosure, 1, prior.units) if prior and enclosure else prior
        check = partial(linear.hollow_in, (enclosure or 1) * last_step.mesh.points) if linear else None
        imaging = Imaging(matrix, problem.noise, largest, last_step, settings, prior, comm, warnings, seconds, check)
        image, profile = imaging.run()
        if enclosure:
            image = image.restricted(last_step.mesh.interpolation(points / enclosure), enclosure)
    inversion = Inversion(
        image.chosen.radius,
        settings.truncation if isinstance(settings.truncation, str) else "given",
        image.chosen.reason,
        image.transform.grid.size,
        image.transform.clamped,
        image.clamped_eigenvalues,
    )
    summary = replace(
        problem.summary,
        settings=asdict(settings) | {"image_mesh_size": size},
        prior=(prior.name or "unnamed") if prior else None,
        inversion=inversion,
        zeta_facts=image.zeta,
        spectrum=image.spectrum,
        noise_profile=profile,
        ranks=comm.size,
        versions=versions(),
        warnings=warnings,
        seconds=seconds,
    )
    return mesh, image, summary


def _measured(mesh: Mesh, image: Image, summary: Summary, domain: Domain, truth: Phantom | None) -> Reconstruction:
    """Give the image its units, and measure it."""
    with timed(summary.seconds, "measures"):
        mesh, background = mesh.placed(domain.radius, domain.center), summary.background
        conductivity, axis = background * image.conductivity, summary.fit.unknown_axis if summary.fit else None
        contrast = measures.log_contrast(conductivity, background)
        if truth and summary.fit and summary.fit.relative:
            truth = truth.rescaled(1, 1 / truth.background, truth.units)
        summary = replace(
            summary,
            conductivity_range=[float(conductivity.min()), float(conductivity.max())],
            errors=measures.compare(mesh, conductivity, background, truth) if truth else None,
            features=None if summary.features is None else find_features(OnMesh(mesh), contrast, axis),
        )
    return Reconstruction(
        mesh,
        conductivity,
        image.potential / domain.radius**2,
        truth.conductivity(mesh.points) if truth else None,
        image.transform.pairs,
        image.transform.grid.fill(image.transform.values),
        summary.to_table(),
        truth,
        domain.tank,
    )

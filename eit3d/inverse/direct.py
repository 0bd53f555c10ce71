"""The direct image of a problem: the CGO steps on its boundary data, checked against what was measured."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from eit3d.cgo.choice import NoiseProfile
from eit3d.cgo.imaging import Image, Imaging, image_mesh_size, plain_image
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.inverse.check import FAIR, Agreement, Check
from eit3d.inverse.problem import Problem
from eit3d.runtime.parallel import Comm
from eit3d.runtime.progress import timed
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Direct:
    """An `image` on a `mesh` with cells of some `size`, within the unit ball, and how it came about."""

    mesh: Mesh
    size: float
    image: Image
    profile: NoiseProfile | None
    agreement: Agreement | None
    warnings: list[str]
    seconds: dict[str, float]


def direct_image(
    problem: Problem, settings: ReconstructionSettings, prior: Phantom | None, comm: Comm, checked: bool = True
) -> Direct:
    """A `prior` extends t beyond M. Collective."""
    warnings, seconds, size = list[str](), dict[str, float](), image_mesh_size(problem.domain.shape, settings)
    with timed(seconds, "image_mesh"):
        mesh = mesh_of(recipe := MeshRecipe.uniform(problem.domain.shape, size), comm)
    linear, profile, allowed = problem.linear, None, problem.allows(mesh.points)
    points, check = problem.flattened(mesh.points), cache(partial(Check.of, problem, comm))
    # The last step holds γ at the background on its boundary, so that must lie beyond any wall that is open.
    enclosure = linear.enclosure if linear and problem.open_axes and settings.method != "linear" else None

    @cache
    def in_domain(image: Image) -> Image:
        if enclosure:
            image = image.restricted(last_step.mesh.interpolation(points / enclosure), enclosure)
        return replace(image, conductivity=mesh.kept_positive(np.where(allowed, image.conductivity, 1)))

    @cache
    def agreement(image: Image) -> Agreement:
        with timed(seconds, "check"):
            return comm.bcast(check()(mesh, in_domain(image).conductivity))

    if linear and settings.method == "linear":
        image = plain_image(linear.conductivity(points), warnings)
    else:
        with timed(seconds, "image_mesh"):
            from eit3d.fem.schrodinger import schrodinger_problem

            ball = MeshRecipe.uniform(UNIT_BALL, image_mesh_size(UNIT_BALL, settings))
            last_step = schrodinger_problem(ball if enclosure else recipe, comm)
        prior = prior.rescaled(1 / enclosure, 1, prior.units) if prior and enclosure else prior
        hollow = partial(linear.hollow_in, (enclosure or 1) * last_step.mesh.points) if linear else None
        data, tests = (*problem.boundary_data(comm), problem.LARGEST_RADIUS), (hollow, agreement if checked else None)
        image, profile = Imaging(*data, last_step, settings, prior, comm, warnings, seconds, *tests).run()
    found = agreement(image) if checked else None
    if (blank := problem.blank) and linear and not linear.change.any():
        image = replace(image, chosen=replace(image.chosen, reason=blank.reason))
        warnings = [f"no object is shown, because {blank.reason}"] * blank.is_doubtful
    if found and linear and image.chosen.radius and settings.truncation == "auto" and found.misfit > FAIR:
        with timed(seconds, "check"):
            rival = mesh.kept_positive(np.where(allowed, linear.conductivity(points), 1))
            warnings += found.beside(comm.bcast(check()(mesh, rival)))
    return Direct(mesh, size, in_domain(image), profile, found, warnings + (found.warnings if found else []), seconds)

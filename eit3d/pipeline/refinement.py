"""From a direct image to a refined one, within the unit ball."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy

from eit3d.errors import ComputationError
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.cutting import halved
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.supports import OnMesh
from eit3d.inverse import edges
from eit3d.inverse.check import Check
from eit3d.inverse.direct import Direct
from eit3d.inverse.ellipsoids import FittedObject, first_guess
from eit3d.inverse.features import find_features
from eit3d.inverse.objects import fit_objects
from eit3d.inverse.problem import Problem
from eit3d.inverse.voxel_jacobian import Unknowns
from eit3d.result.measures import log_contrast
from eit3d.runtime.arrays import Array, parts
from eit3d.runtime.parallel import Comm


@dataclass(frozen=True, eq=False)
class Refined:
    """The `conductivity` over the background on a new `mesh`, and the `change` that it makes in the data.

    A matrix has `carried` values there from the direct image's mesh. The `objects` have their values in the result's
    units already.
    """

    mesh: Mesh
    carried: "scipy.sparse.csr_array"
    conductivity: Array
    change: Array
    steps: int
    warnings: list[str] = field(default_factory=list)
    objects: list[FittedObject] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def with_edges(problem: Problem, direct: Direct, _: complex, comm: Comm) -> Refined:
    """Collective."""
    model, shape = problem.on_mesh(1, edges.DEGREE, comm), problem.domain.shape
    samples = mesh_of(MeshRecipe.uniform(shape, Unknowns.SPACING * model.recipe.largest_size), comm)
    unknowns = Unknowns.within(shape, samples, model, problem.open_axes, problem.constant_axis, problem.allows)
    start = direct.mesh.interpolation(unknowns.points[unknowns.own]) @ log_contrast(direct.image.conductivity, 1)
    misfits, has_edges = problem.misfits(edges.DEGREE, edges.MESH_ERROR), direct.image.source.sharpening > 0.5
    found = edges.fit_edges(unknowns.gathered(start), has_edges, unknowns, misfits, comm)
    fine, carried = halved(direct.mesh)
    values = fine.kept_positive(found.conductivity(fine.points))
    change = model.up_to(Check.DEGREE).predict(found.conductivity)
    return Refined(fine, carried, values, change, found.steps, found.warnings)


def with_objects(problem: Problem, direct: Direct, background: complex, comm: Comm) -> Refined:
    """One ellipsoid starts at each feature. Their values are given in this `background`. Collective."""
    logarithm, first = log_contrast(direct.plain, 1), []
    for unit, part in zip((1, 1j), parts(logarithm), strict=False):
        for each in find_features(OnMesh(direct.mesh), part[None])[0]:
            place = np.array(each.position)
            here = (direct.mesh.interpolation(place[None]) @ logarithm)[0]
            value = here + unit * (np.log(each.contrast) - (here / unit).real)
            first.append((abs(value), first_guess(place, each.diameter / 2, np.exp(value), problem.domain.shape)))
    if not first:
        raise ComputationError("the direct image has no feature to start from")
    strongest = np.array([numbers for _, numbers in sorted(first, key=lambda pair: -pair[0])])
    found = fit_objects(strongest, *problem.for_objects(comm), comm)
    phantom = Phantom(tuple(each.inclusion() for each in found.described(complex(1))), units="m")
    image = _with_sharp_edges(phantom, problem, direct, comm)
    return Refined(*image, found.change, found.rounds, found.warnings, found.described(background), found.notes)


METHODS: dict[str, Callable[[Problem, Direct, complex, Comm], Refined]] = {
    "edges": with_edges,
    "objects": with_objects,
}


def _with_sharp_edges(
    phantom: Phantom, problem: Problem, direct: Direct, comm: Comm
) -> tuple[Mesh, "scipy.sparse.csr_array", Array]:
    """A mesh that follows the inclusions, with a point on either side of their surfaces, wherever Gmsh can make one."""
    recipe = MeshRecipe(
        problem.domain.shape, direct.size, direct.size, tuple(each.shape for each in phantom.inclusions)
    )
    if recipe.is_quick_to_follow:
        with suppress(ComputationError):
            mesh, regions = mesh_of(recipe, comm).split_by_region()
            values = np.array([1, *(each.admittivity for each in phantom.inclusions)])[regions]
            return mesh, direct.mesh.interpolation(mesh.points), values
    mesh, carried = halved(direct.mesh)
    return mesh, carried, mesh.kept_positive(phantom.admittivity(mesh.points))

"""The optional last stage: from a direct image to a refined one, within the unit ball."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.boundary.bem import Scatterers
from eit3d.direct.check import Agreement, Check
from eit3d.direct.images import Setup
from eit3d.direct.problem import BallData, Problem, TankData, forward_model, misfits_of, tank_recipe
from eit3d.direct.stages import DirectImage
from eit3d.errors import ComputationError, InputError, message_of
from eit3d.fem.forward import Forward, TankForward
from eit3d.fem.meshes import mesh_of, split_along
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.admittivity import clip_phase, logarithm
from eit3d.geometry.cutting import cut_along_inclusions, refine_uniformly
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.refine import edges
from eit3d.refine.bodies import Body, first_bodies, room_of
from eit3d.refine.ellipsoids import FittedObject, first_guess
from eit3d.refine.object_fit import Fitter, RodFitter, for_stand_in
from eit3d.refine.objects import fit_objects
from eit3d.refine.shapes import fit_shapes
from eit3d.refine.unknowns import Unknowns
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import timed

type ExactModel = Callable[[Sequence[Inclusion]], Array]
"""The change that some inclusions make in the data."""

_QUICK_DEGREE, _EXACT_DEGREE = 6, 14
"""The degrees of the boundary integrals' densities: for the fit, and for what counts as exact in the ball."""


@dataclass(frozen=True, eq=False)
class Refined:
    """A refined `conductivity` over the background on a new `mesh`, after so many `steps`.

    `carried` is the matrix that takes values there from the direct image's mesh, and `agreement` says how well the
    conductivity explains the data. If it is made of `sharp` objects, those are a phantom, and `parts` has the number of
    the inclusion at each point, or 0. They are either ellipsoids, the `objects`, whose values have the result's units
    already, or the `bodies` of any shape.
    """

    mesh: Mesh
    carried: "scipy.sparse.csr_array"
    conductivity: Array
    agreement: Agreement
    steps: int
    warnings: list[str] = field(default_factory=list)
    objects: list[FittedObject] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sharp: Phantom | None = None
    parts: Array | None = None
    bodies: list[Body] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    """A refinement that could not be done, for this `reason`. The direct image then stays."""

    reason: str


def refine(direct: DirectImage, setup: Setup, background: complex) -> Refined | Failure | None:
    """The refinement of a direct image that the settings ask for, if any, in this `background`. Collective."""
    if (method := setup.settings.refine) == "none":
        return None
    if not setup.problem.data:
        raise InputError("a refinement needs the data; start from scattering_transform")
    if direct.is_blank:
        return Failure("the direct image is blank")
    try:
        with timed(setup.seconds, method):
            if method == "objects":
                return _with_objects(direct, setup, background)
            return _with_shapes(direct, setup, background) if method == "shapes" else _with_edges(direct, setup)
    except (ComputationError, InputError) as error:
        return Failure(message_of(error))


def _with_shapes(direct: DirectImage, setup: Setup, background: complex) -> Refined:
    """Fit sharp objects of any shape. One whose value saturates gets the weakest that its size allows."""
    fitted = fit_shapes(direct, setup.problem, setup.comm)
    if (agreement := _agreement(setup, fitted.change)).warnings:
        raise ComputationError("sharp objects do not explain the data")
    values = background * np.array([body.weakened(body.bound_at_size) for body in fitted.bodies])
    contrasts = (clip_phase(values, background) / background).tolist()
    bodies = [replace(body, contrast=contrast) for body, contrast in zip(fitted.bodies, contrasts, strict=True)]
    inclusions = [Inclusion(body.solid, body.contrast.real, susceptivity=body.contrast.imag) for body in bodies]
    refined = _sharp(inclusions, direct, setup, agreement, fitted.steps)
    return replace(refined, warnings=fitted.warnings, bodies=bodies)


def _with_edges(direct: DirectImage, setup: Setup) -> Refined:
    """Fit log γ on voxels under a prior of total variation, starting from the direct image."""
    problem, shape, comm = setup.problem, setup.problem.domain.shape, setup.comm
    assert problem.data
    model = forward_model(problem, 1, edges.DEGREE, comm)
    samples = mesh_of(MeshRecipe.uniform(shape, Unknowns.SPACING * model.recipe.largest_size), comm)
    unknowns = Unknowns.within(shape, samples, model, problem.open_axes, problem.constant_axis, problem.allows)
    start = direct.mesh.interpolation(unknowns.points[unknowns.local]) @ logarithm(direct.image.conductivity)
    misfits, has_edges = problem.data.misfits(edges.DEGREE, edges.MESH_ERROR), direct.potential.assumption != "slopes"
    fitted = edges.fit_edges(unknowns.gathered(start), has_edges, unknowns, misfits, comm)
    fine, carried = refine_uniformly(direct.mesh)
    values = fine.kept_positive(fitted.conductivity(fine.points))
    agreement = _agreement(setup, model.up_to(Check.DEGREE).predict(fitted.conductivity))
    return Refined(fine, carried, values, agreement, fitted.steps, fitted.warnings)


def _with_objects(direct: DirectImage, setup: Setup, background: complex) -> Refined:
    """Fit ellipsoids, starting with one at each significant feature of the direct image."""
    problem, comm = setup.problem, setup.comm
    start = on_root(comm, partial(_first_guesses, direct, problem))
    fitted = fit_objects(start, *object_models(problem, comm), comm)
    inclusions = [one.inclusion() for one in fitted.described(complex(1))]
    refined = _sharp(inclusions, direct, setup, _agreement(setup, fitted.change), fitted.rounds)
    return replace(refined, warnings=fitted.warnings, objects=fitted.described(background), notes=fitted.notes)


def _sharp(inclusions: list[Inclusion], direct: DirectImage, setup: Setup, agreement: Agreement, steps: int) -> Refined:
    """The refinement that some `inclusions` make, on the direct image's mesh with a point on either side of them.

    With a baseline the mesh is left whole, since it is cut along both when the result is built.
    """
    phantom, mesh = Phantom(tuple(inclusions), units="m"), direct.mesh
    if setup.problem.baseline:
        parts = phantom.part(mesh.points)
    else:
        mesh, parts = cut_along_inclusions(replace(mesh, regions=0 * mesh.regions), phantom)[0].split_by_region()
    values, carried = mesh.kept_positive(phantom.part_values[parts]), direct.mesh.interpolation(mesh.points)
    return Refined(mesh, carried, values, agreement, steps, sharp=phantom, parts=parts)


def _agreement(setup: Setup, change: Array) -> Agreement:
    assert setup.problem.data
    return setup.comm.bcast(Agreement.of(setup.problem.data.misfits(Check.DEGREE), change))


def _first_guesses(direct: DirectImage, problem: Problem) -> Array:
    """The parameters of a ball for each body that shapes would start from, the strongest first."""
    bodies = sorted(first_bodies(direct, problem, room_of(problem)), key=lambda body: -abs(body.reflection))
    guesses = []
    for body in bodies:
        radius = float(body.solid.half_widths[body.solid.varying].mean())
        guesses.append(first_guess(np.array(body.solid.center), radius, body.contrast, problem.domain.shape))
    return np.array(guesses)


def object_models(problem: Problem, comm: Comm) -> tuple[Fitter, ExactModel]:
    """A fitter of ellipsoids to a problem's data by quick boundary integrals, and an exact model. Collective."""
    data, shape = problem.data, problem.domain.shape
    if isinstance(data, BallData):
        degree = min(harmonics.degree_of(data.matrix), 2 * _QUICK_DEGREE)
        quick, exact = Scatterers.in_ball(degree, _QUICK_DEGREE), Scatterers.in_ball(degree, _EXACT_DEGREE)
        return Fitter(quick, misfits_of(problem, degree), shape), exact.change
    assert data
    model, is_flat = forward_model(problem, 1, 0, comm), problem.constant_axis == 2
    empty_fields = model.linearize(Phantom())[1]

    def incident_fields(points: Array) -> Array:
        places, factor = for_stand_in(points, shape) if is_flat else (points, 1)
        factor *= np.median(model.baseline_at(places)) ** 0.5
        return factor * (model.mesh.interpolation(places) @ empty_fields)

    quick = Scatterers(incident_fields, _QUICK_DEGREE, _QUICK_DEGREE, reflected=False)
    fitter = (RodFitter if is_flat else Fitter)(quick, data.measured, shape)
    return fitter, partial(_exact_change_in_tank, problem, data, model)


def _exact_change_in_tank(problem: Problem, data: TankData, plain: Forward, inclusions: Sequence[Inclusion]) -> Array:
    """The change that some inclusions make, by finite elements on a mesh that follows them."""
    phantom = Phantom(tuple(inclusions), units="m")
    recipe = tank_recipe(problem.domain, [inclusion.shape for inclusion in inclusions])
    if isinstance(plain, TankForward) and plain.medium:
        mesh, cells = split_along(plain.mesh, recipe.shapes, recipe)
        return replace(plain, recipe=recipe, own_mesh=mesh, medium=plain.medium.of_cells(cells)).predict(phantom)
    if recipe.is_quick_to_follow:
        with suppress(ComputationError):  # Now and then Gmsh fails at an ellipsoid.
            return TankForward(recipe, plain.comm, data.contact).predict(phantom)
    return TankForward(replace(recipe, loose=True), plain.comm, data.contact).predict(phantom)

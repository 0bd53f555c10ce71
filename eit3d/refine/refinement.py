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
from eit3d.direct.problem import BallData, Problem, TankData, forward_model, tank_recipe
from eit3d.direct.stages import DirectImage
from eit3d.errors import ComputationError, InputError, message_of
from eit3d.fem.forward import Forward, TankForward
from eit3d.fem.meshes import mesh_of, split_along
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.cutting import refine_uniformly
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.geometry.samples import OnMesh
from eit3d.linear.features import find_features
from eit3d.refine import edges
from eit3d.refine.ellipsoids import FittedObject, first_guess
from eit3d.refine.object_fit import Fitter, RodFitter, for_stand_in
from eit3d.refine.objects import fit_objects
from eit3d.refine.unknowns import Unknowns
from eit3d.runtime.arrays import Array, parts
from eit3d.runtime.parallel import Comm
from eit3d.runtime.progress import timed

type ExactModel = Callable[[Sequence[Inclusion]], Array]
"""The change that some inclusions make in the data."""

_QUICK_DEGREE, _EXACT_DEGREE = 6, 14
"""The degrees of the boundary integrals' densities: for the fit, and for what counts as exact in the ball."""


@dataclass(frozen=True, eq=False)
class Refined:
    """A refined `conductivity` over the background on a new `mesh`, after so many `steps`.

    `carried` is the matrix that takes values there from the direct image's mesh, and `agreement` says how well the
    conductivity explains the data. Any fitted `objects` have their values in the result's units already.
    """

    mesh: Mesh
    carried: "scipy.sparse.csr_array"
    conductivity: Array
    agreement: Agreement
    steps: int
    warnings: list[str] = field(default_factory=list)
    objects: list[FittedObject] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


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
            return _with_edges(direct, setup) if method == "edges" else _with_objects(direct, setup, background)
    except (ComputationError, InputError) as error:
        return Failure(message_of(error))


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
    """Fit ellipsoids, starting with one at each feature of the direct image."""
    fitted = fit_objects(_first_guesses(direct, setup.problem), *object_models(setup.problem, setup.comm), setup.comm)
    phantom = Phantom(tuple(one.inclusion() for one in fitted.described(complex(1))), units="m")
    mesh, carried, values = _with_sharp_edges(phantom, direct, setup)
    agreement, objects = _agreement(setup, fitted.change), fitted.described(background)
    return Refined(mesh, carried, values, agreement, fitted.rounds, fitted.warnings, objects, fitted.notes)


def _agreement(setup: Setup, change: Array) -> Agreement:
    assert setup.problem.data
    return setup.comm.bcast(Agreement.of(setup.problem.data.misfits(Check.DEGREE), change))


def _first_guesses(direct: DirectImage, problem: Problem) -> Array:
    """The parameters of a ball at each strong extreme of the image's real and imaginary part, the strongest first."""
    log_contrast, guesses = logarithm(direct.image.conductivity), []
    for unit, part in zip((1, 1j), parts(log_contrast), strict=False):
        for feature in find_features(OnMesh(direct.mesh), part[None], share=0.5)[0]:
            place = np.array(feature.position)
            at_place = (direct.mesh.interpolation(place[None]) @ log_contrast)[0]
            value = at_place + unit * (np.log(feature.contrast) - (at_place / unit).real)
            guesses.append((abs(value), first_guess(place, feature.diameter / 2, np.exp(value), problem.domain.shape)))
    if not guesses:
        raise ComputationError("the direct image has no feature to start from")
    return np.array([parameters for _, parameters in sorted(guesses, key=lambda guess: -guess[0])])


def object_models(problem: Problem, comm: Comm) -> tuple[Fitter, ExactModel]:
    """A fitter of ellipsoids to a problem's data by quick boundary integrals, and an exact model. Collective."""
    data, shape = problem.data, problem.domain.shape
    if isinstance(data, BallData):
        degree = min(harmonics.degree_of(data.matrix), 2 * _QUICK_DEGREE)
        quick, exact = Scatterers.in_ball(degree, _QUICK_DEGREE), Scatterers.in_ball(degree, _EXACT_DEGREE)
        return Fitter(quick, data.misfits(degree), shape), exact.change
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


def _with_sharp_edges(
    phantom: Phantom, direct: DirectImage, setup: Setup
) -> tuple[Mesh, "scipy.sparse.csr_array", Array]:
    """A mesh for a phantom, the matrix that takes the direct image's values there, and the phantom's own values.

    Wherever Gmsh can make one, the mesh follows the inclusions, with a point on either side of their surfaces.
    """
    shapes = tuple(inclusion.shape for inclusion in phantom.inclusions)
    recipe = MeshRecipe(setup.problem.domain.shape, setup.cell_size, setup.cell_size, shapes)
    if recipe.is_quick_to_follow:
        with suppress(ComputationError):
            mesh, regions = mesh_of(recipe, setup.comm).split_by_region()
            values = np.array([1, *(inclusion.admittivity for inclusion in phantom.inclusions)])[regions]
            return mesh, direct.mesh.interpolation(mesh.points), values
    mesh, carried = refine_uniformly(direct.mesh)
    return mesh, carried, mesh.kept_positive(phantom.admittivity(mesh.points))

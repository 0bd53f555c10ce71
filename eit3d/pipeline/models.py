"""The forward models that check and refine the images of a problem, each with as much of the data as it predicts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from eit3d.boundary.bem import Scatterers
from eit3d.boundary.observation import BoundaryObservation
from eit3d.cgo.imaging import image_mesh_size
from eit3d.electrodes.observation import ElectrodeObservation
from eit3d.errors import ComputationError
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.geometry.shapes import Shape
from eit3d.pipeline.problem import Problem
from eit3d.refine import edges, objects
from eit3d.refine.check import Check
from eit3d.refine.model import ForwardModel, Observation
from eit3d.refine.object_fit import Fitter
from eit3d.refine.rods import RodFitter, for_stand_in
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings


def check_of(problem: Problem, comm: Comm) -> Check:
    """The cheapest one that tells a wrong image from a right one."""
    return Check(*_on_mesh(problem, Check.COARSENESS, Check.DEGREE, comm))


def _cell_size(shape: Shape, coarseness: float) -> float:
    return coarseness * image_mesh_size(shape, ReconstructionSettings())


def for_edges(problem: Problem, comm: Comm) -> tuple[ForwardModel, Observation]:
    """On cells like those of a direct image."""
    model = _on_mesh(problem, 1, edges.DEGREE, comm)[0]
    return model, _observed(problem, lambda part: part.on_mesh(edges.MESH_ERROR, edges.DEGREE))


def for_objects(problem: Problem, comm: Comm) -> tuple[Fitter, Callable[[Sequence[Inclusion]], Array]]:
    """What fits the data with a quick model, and an exact model. Collective, as the last is."""
    (coarse, fine), observation, shape = objects.DENSITY_DEGREES, problem.observation, problem.domain.shape
    whole = _observed(problem, lambda part: part.up_to(objects.DEGREE))
    if isinstance(observation, BoundaryObservation):
        quick, precise = (Scatterers.in_ball(min(observation.degree, objects.DEGREE), each) for each in (coarse, fine))
        return Fitter(quick, whole, shape), precise.change

    def exact(inclusions: Sequence[Inclusion]) -> Array:
        phantom = Phantom(tuple(inclusions), units="m")
        recipe = _tank_recipe(problem, [each.shape for each in inclusions])
        if recipe.is_quick_to_follow:
            with suppress(ComputationError):  # Now and then Gmsh fails at an ellipsoid.
                return _in_tank(recipe, observation, comm).change(phantom)
        return _in_tank(replace(recipe, loose=True), observation, comm).change(phantom.admittivity)

    def fields(points: Array) -> Array:
        places, factor = for_stand_in(points, shape) if flat else (points, 1)
        return factor * (model.mesh.interpolation(places) @ empty)

    model, flat = _on_mesh(problem, 1, 0, comm)[0], problem.constant_axis == 2
    empty = model.solve(lambda points: np.ones(len(points)))[1]
    return (RodFitter if flat else Fitter)(Scatterers(fields, coarse, coarse, reflected=False), whole, shape), exact


def _on_mesh(problem: Problem, coarseness: float, degree: int, comm: Comm) -> tuple[ForwardModel, Observation]:
    from eit3d.fem.fixed_mesh import BallOnMesh

    observation, shape = problem.observation, problem.domain.shape
    size = _cell_size(shape, coarseness)
    whole = _observed(problem, lambda part: part.up_to(degree))
    if isinstance(observation, BoundaryObservation):
        return BallOnMesh(MeshRecipe.uniform(shape, size), comm, min(observation.degree, degree)), whole
    return _in_tank(replace(_tank_recipe(problem, []), size=size, largest_size=size), observation, comm), whole


def _observed(problem: Problem, cut: Callable[[BoundaryObservation], BoundaryObservation]) -> Observation:
    """Both parts, of which a model predicts only a `cut` if they are boundary data."""
    parts = filter(None, (problem.observation, problem.imaginary))
    return Observation(tuple(cut(each) if isinstance(each, BoundaryObservation) else each for each in parts))


def _tank_recipe(problem: Problem, shapes: list[Shape]) -> MeshRecipe:
    from eit3d.fem.fixed_mesh import TankOnMesh

    tank = problem.domain.tank
    return MeshRecipe.for_data(shapes, TankOnMesh.MESH_SIZES[bool(shapes)], tank and tank.in_unit_ball())


def _in_tank(recipe: MeshRecipe, observation: ElectrodeObservation, comm: Comm) -> ForwardModel:
    from eit3d.fem.fixed_mesh import TankOnMesh

    return TankOnMesh(recipe, comm, observation.contact, observation.empty)

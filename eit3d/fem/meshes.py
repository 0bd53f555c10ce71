"""The meshes of recipes, through the cache, and their refinement for conductivities that are functions.

A mesh is made by Gmsh, or from a vessel's own cells. Reading one from the cache does not load Gmsh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.cutting import cut, cut_along_shapes, refine_at_surface
from eit3d.geometry.domain import Domain
from eit3d.geometry.field import PhantomOnCutMesh
from eit3d.geometry.mesh import FACE_NODES, Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.regions import Regions
from eit3d.geometry.shapes import Ball, Cylinder, Shape
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.geometry.variations import Variations
from eit3d.runtime.arrays import Array
from eit3d.runtime.cache import Arrays, cached
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ForwardSettings

_LONGEST_EDGE = 2
"""The length of Gmsh's longest edges, over the cell size that it was asked for."""
_MOST_CELLS = 40_000
"""The number of cells at which refinement for a function stops, at the default mesh size. Finer meshes get more."""


def mesh_of(recipe: MeshRecipe, comm: Comm) -> Mesh:
    """The mesh of a recipe on every rank, from the cache or else made by rank 0. Collective."""

    def generate() -> Arrays:
        if recipe.cells:
            mesh = _with_electrodes(vessel_mesh(recipe.cells), recipe)
        else:
            from eit3d.fem import meshing

            mesh = meshing.generate(recipe)
        mesh = split_along(mesh, recipe.shapes, recipe)[0] if recipe.loose else mesh
        return {name: getattr(mesh, name) for name in ("points", "cells", "regions", "electrodes")}

    return Mesh(**cached(comm, "meshes", (recipe,), lambda: on_root(comm, generate)))


def vessel_mesh(regions: Regions) -> Mesh:
    """The mesh that came with a vessel, with its regions numbered −1, −2, … to tell them from inclusions."""
    return replace(regions.mesh, regions=-1 - regions.cells.regions)


def split_along(mesh: Mesh, shapes: Sequence[Shape], recipe: MeshRecipe) -> tuple[Mesh, Array]:
    """Split the cells of a mesh along the surfaces of some `shapes`, which become its regions 1, 2, ….

    Cells there are first refined to the size that the `recipe` has at inclusions. The second result gives, for each new
    cell, the old cell that it lies in.
    """
    return cut_along_shapes(mesh, shapes, [_LONGEST_EDGE * recipe.size_at(shape) for shape in shapes])


def _with_electrodes(mesh: Mesh, recipe: MeshRecipe) -> Mesh:
    """Tag the electrodes' nodes in a vessel's own mesh.

    Electrodes that are patches of the wall are faces of the cells already. For others, the cells are refined and cut
    along the rims.
    """
    wall, prisms = recipe.domain, recipe.prisms
    assert isinstance(wall, Surface)
    solids = [Ball(prism.center, prism.radius) if isinstance(prism, Cylinder) else prism for prism in prisms]

    def levels(points: Array) -> tuple[Array, Array]:
        """The level of each point in its nearest electrode's solid, below 1 inside, and that electrode's number."""
        nearest = scipy.spatial.KDTree([solid.center for solid in solids]).query(points)[1]
        values = np.zeros(len(points))
        for index, solid in enumerate(solids):
            values[nearest == index] = solid.level(points[nearest == index])
        return values, 1 + nearest

    if wall.patches is None:
        width = min(solid.half_widths.min() for solid in solids)
        mesh = refine_at_surface(mesh, mesh.regions, lambda points: levels(points)[0], width, width / 3)[0]
        mesh, _, inside = cut(mesh, lambda points: levels(points)[0])
    cells, faces = mesh.boundary_sides
    nodes = mesh.cells[cells[:, None], FACE_NODES[faces]]
    middles = mesh.points[nodes[:, 3:]].mean(axis=1)
    numbers = levels(middles)[1] * inside[cells] if wall.patches is None else wall.patches[wall.nearest(middles)[1]]
    electrodes = np.zeros(len(mesh.points), int)
    electrodes[nodes[numbers > 0]] = numbers[numbers > 0, None]
    return replace(mesh, electrodes=electrodes)


@dataclass(frozen=True, eq=False)
class AdaptedMesh:
    """A mesh that is adapted to a conductivity function: refined where that is steep, and cut where it jumps.

    `mesh` is the adapted mesh of the `recipe`, and `conductivity` is the phantom as a forward model takes it there.
    """

    recipe: MeshRecipe
    mesh: Mesh
    conductivity: PhantomOnCutMesh

    @classmethod
    def of(
        cls, phantom: Phantom, variations: Variations, mesh_size: float, tank: Tank | None, comm: Comm
    ) -> "AdaptedMesh":
        """Adapt a mesh to a phantom within the unit ball, whose function has these `variations`. Collective."""
        recipe = MeshRecipe.for_phantom(phantom, mesh_size, tank)
        factor = mesh_size / ForwardSettings().mesh_size
        if variations.is_piecewise_constant and variations.jump.any():
            recipe = replace(recipe, largest_size=mesh_size)
        most_cells = _MOST_CELLS / min(factor, 1) ** 3
        mesh, at_jumps = comm.bcast(variations.adapt_mesh(mesh_of(recipe, comm), factor, most_cells))
        return cls(recipe, mesh, PhantomOnCutMesh(phantom, at_jumps, variations.is_layered, variations.is_rough))


def variations_of(phantom: Phantom, tank: Tank | None, comm: Comm) -> Variations:
    """Find where a phantom's function is steep or jumps, leaving out its inclusions and regions. Collective.

    Every rank searches, so that an error in a user's function reaches all. Rank 0's result is then shared, without the
    function itself.
    """
    function = replace(phantom, inclusions=(), regions=()).relative
    attributes = comm.bcast(vars(Variations.of(function, Domain(tank).shape)) | {"function": None})
    return Variations(**attributes | {"function": function})

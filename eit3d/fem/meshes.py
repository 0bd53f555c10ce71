"""The cache of meshes. A cached mesh does not load Gmsh.

Meshes for conductivities that are functions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.cutting import cut, following, refined
from eit3d.geometry.domain import Domain
from eit3d.geometry.field import Sided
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

_LONGEST = 2
"""Gmsh's longest edges, over the size that it was asked for."""


def mesh_of(recipe: MeshRecipe, comm: Comm) -> Mesh:
    """The mesh, on every rank. Collective."""

    def generate() -> Arrays:
        if recipe.cells:
            mesh = _with_electrodes(own_cells(recipe.cells), recipe)
        else:
            from eit3d.fem import meshing

            mesh = meshing.generate(recipe)
        mesh = along(mesh, recipe.shapes, recipe)[0] if recipe.loose else mesh
        return {name: getattr(mesh, name) for name in ("points", "cells", "regions", "electrodes")}

    return Mesh(**cached(comm, "meshes", (recipe,), lambda: on_root(comm, generate)))


def own_cells(regions: Regions) -> Mesh:
    """Those of a vessel, with its regions counted down from −1."""
    return replace(regions.mesh, regions=-1 - regions.cells.regions)


def along(mesh: Mesh, shapes: Sequence[Shape], recipe: MeshRecipe) -> tuple[Mesh, Array]:
    """What `following` gives, with cells as small as a `recipe` has them at inclusions."""
    return following(mesh, shapes, [_LONGEST * recipe.size_at(each) for each in shapes])


def _with_electrodes(mesh: Mesh, recipe: MeshRecipe) -> Mesh:
    """The wall's patches are faces of the cells already. Other electrodes are cut out of them."""
    wall, prisms = recipe.domain, recipe.prisms
    assert isinstance(wall, Surface)
    solids = [Ball(each.center, each.radius) if isinstance(each, Cylinder) else each for each in prisms]

    def levels(points: Array) -> tuple[Array, Array]:
        nearest, values = scipy.spatial.KDTree([each.center for each in solids]).query(points)[1], np.zeros(len(points))
        for index, solid in enumerate(solids):
            values[nearest == index] = solid.level(points[nearest == index])
        return values, 1 + nearest

    if wall.patches is None:
        width = min(each.half_widths.min() for each in solids)
        mesh = refined(mesh, mesh.regions, lambda points: levels(points)[0], width, width / 3)[0]
        mesh, _, inside = cut(mesh, lambda points: levels(points)[0])
    cells, faces = mesh.boundary_sides
    nodes = mesh.cells[cells[:, None], FACE_NODES[faces]]
    middles = mesh.points[nodes[:, 3:]].mean(axis=1)
    numbers = levels(middles)[1] * inside[cells] if wall.patches is None else wall.patches[wall.nearest(middles)[1]]
    electrodes = np.zeros(len(mesh.points), int)
    electrodes[nodes[numbers > 0]] = numbers[numbers > 0, None]
    return replace(mesh, electrodes=electrodes)


_MOST_CELLS = 40_000
"""Refinement stops here at the default size of the cells."""


@dataclass(frozen=True, eq=False)
class Followed:
    """The `mesh` of a `recipe`, refined where a function needs that, and the `conductivity` on it."""

    recipe: MeshRecipe
    mesh: Mesh
    conductivity: Sided

    @classmethod
    def of(cls, phantom: Phantom, found: Variations, mesh_size: float, tank: Tank | None, comm: Comm) -> "Followed":
        """For a phantom within the unit ball, and what was `found` of its function. Collective."""
        recipe, factor = MeshRecipe.for_phantom(phantom, mesh_size, tank), mesh_size / ForwardSettings().mesh_size
        if found.is_piecewise_constant and found.jump.any():
            recipe = replace(recipe, largest_size=mesh_size)
        mesh, cells = comm.bcast(found.followed_by(mesh_of(recipe, comm), factor, _MOST_CELLS / min(factor, 1) ** 3))
        return cls(recipe, mesh, Sided(phantom, cells, found.is_layered, found.is_rough))


def variations_of(phantom: Phantom, tank: Tank | None, comm: Comm) -> Variations:
    """Those of its function. Every rank looks, so that an error in a user's function reaches all. Collective."""
    function = replace(phantom, inclusions=(), regions=()).relative
    found = comm.bcast(vars(Variations.of(function, Domain(tank).shape)) | {"function": None})
    return Variations(**found | {"function": function})

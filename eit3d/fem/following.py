"""Meshes for conductivities that are functions."""

from dataclasses import dataclass, replace

from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.domain import Domain
from eit3d.geometry.field import Sided
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.geometry.variations import Variations
from eit3d.runtime.parallel import Comm
from eit3d.settings import ForwardSettings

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

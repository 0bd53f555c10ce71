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
    """The `mesh` of a `recipe`, which `is_refined` where a function needs that, and the `conductivity` on it."""

    recipe: MeshRecipe
    mesh: Mesh
    conductivity: Sided
    is_refined: bool

    @classmethod
    def of(cls, phantom: Phantom, mesh_size: float, tank: Tank | None, comm: Comm) -> "Followed":
        """For a phantom with a function, within the unit ball. Collective.

        Every rank does the work, so that an error in a user's function reaches all of them.
        """
        recipe, factor = MeshRecipe.for_phantom(phantom, mesh_size, tank), mesh_size / ForwardSettings().mesh_size
        found = Variations.of(replace(phantom, inclusions=(), regions=()).relative, Domain(tank).shape)
        if comm.bcast(found.is_piecewise_constant and bool(found.jump.any())):
            recipe = replace(recipe, largest_size=mesh_size)
        plain = mesh_of(recipe, comm)
        mesh, cells = comm.bcast(found.followed_by(plain, factor, _MOST_CELLS / min(factor, 1) ** 3))
        return cls(
            recipe,
            mesh,
            Sided(phantom, cells, found.is_layered),
            len(mesh.cells) > len(plain.cells) or bool(cells.any()),
        )

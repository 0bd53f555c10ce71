"""The cache of meshes. A cached mesh does not load Gmsh."""

from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.mesh import Mesh
from eit3d.runtime.cache import Arrays, cached
from eit3d.runtime.parallel import Comm, on_root


def mesh_of(recipe: MeshRecipe, comm: Comm) -> Mesh:
    """The mesh, on every rank. Collective."""

    def generate() -> Arrays:
        from eit3d.fem import meshing

        return vars(meshing.generate(recipe))

    return Mesh(**cached(comm, "meshes", (recipe,), lambda: on_root(comm, generate)))

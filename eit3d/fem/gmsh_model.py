"""A Gmsh session, and the passage between its model and `Mesh` records.

Physical volume 1 is the background and k + 1 the k-th inclusion. Physical surface k is the k-th electrode.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from eit3d.errors import ComputationError, InputError
from eit3d.geometry.mesh import Mesh
from eit3d.runtime.interrupts import await_interrupted, is_busy
from eit3d.runtime.threads import ONE_AT_A_TIME

try:
    import gmsh
except OSError as error:
    raise ComputationError(f"Gmsh cannot load ({error}); `eit3d doctor` names the system packages to install") from None

__all__ = ["current_mesh", "gmsh", "is_from_gmsh", "physical_tags", "restart", "session"]

_TETRAHEDRA = {4: 4, 11: 10, 29: 20}
"""The number of nodes of each of Gmsh's element types that DOLFINx can read."""

_left_open = ExitStack()
"""An interrupted session cannot end while Gmsh is still at work, so the next one ends it."""


@contextmanager
def session(failure: type[Exception], context: str) -> Iterator[None]:
    """A quiet Gmsh that ignores the user's settings. Its errors become a `failure` that starts with `context`."""
    with ONE_AT_A_TIME:
        await_interrupted()
        _left_open.close()
        if gmsh.isInitialized():
            raise ComputationError("Gmsh is in use; call gmsh.finalize() before eit3d makes or reads a mesh")
        _start()
        try:
            yield
        except Exception as error:
            if not is_from_gmsh(error):
                raise
            raise failure(f"{context}: {error}") from None
        finally:
            _left_open.callback(gmsh.finalize)
            if not is_busy():
                _left_open.close()


def is_from_gmsh(error: Exception) -> bool:
    """Gmsh raises the bare class."""
    return type(error) is Exception


def restart() -> None:
    """Begin a session again. After an error in meshing, Gmsh would take itself for busy, and do nothing."""
    gmsh.finalize()
    _start()


def _start() -> None:
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)


def physical_tags(dimension: int, entity: int) -> list[int]:
    """The physical groups that an entity is in. Gmsh gives a group a minus sign if the entity is reversed in it."""
    return np.abs(gmsh.model.getPhysicalGroupsForEntity(dimension, entity)).tolist()


def current_mesh(with_electrodes: bool, switched: bool = False) -> Mesh:
    """The model's mesh, once it is clear that it holds tetrahedra alone and that each has one tag.

    If it was read with its two kinds of tag `switched`, the volumes' own numbers are the physical tags.
    """
    types = list(gmsh.model.mesh.getElementTypes(3))
    if len(types) != 1 or types[0] not in _TETRAHEDRA:
        raise InputError("the mesh must consist of tetrahedra of one order, at most 3; mesh it in 3D and save it again")
    blocks, regions = [], []
    for _, volume in gmsh.model.getEntities(3):
        nodes = gmsh.model.mesh.getElementsByType(types[0], volume)[1].reshape(-1, _TETRAHEDRA[types[0]])
        tags = [volume] * (volume > 0) if switched else physical_tags(3, volume)
        if len(nodes) and len(tags) != 1:
            raise InputError(f"volume {volume} has {len(tags)} physical tags; give each volume exactly one")
        if len(nodes):
            blocks.append(nodes)
            regions.append(np.full(len(nodes), tags[0] - 1))
    used, cells = np.unique(np.vstack(blocks), return_inverse=True)
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    by_number = np.argsort(numbers)
    points = coordinates.reshape(-1, 3)[by_number[np.searchsorted(numbers, used, sorter=by_number)]]
    electrodes = np.zeros(len(points), dtype=int)
    for _, tag in gmsh.model.getPhysicalGroups(2) if with_electrodes else []:
        electrodes[np.searchsorted(used, gmsh.model.mesh.getNodesForPhysicalGroup(2, tag)[0])] = tag
    return Mesh(points, cells.reshape(-1, _TETRAHEDRA[types[0]]), np.concatenate(regions), electrodes)

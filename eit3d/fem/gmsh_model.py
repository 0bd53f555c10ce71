"""A Gmsh session, and the passage between its model and `Mesh` records.

Physical volume 1 is the background and k + 1 the k-th inclusion. Physical surface k is the k-th electrode.

Curving a mesh can turn slivers inside out. This finds them in Gmsh's current model, and mends them.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product

import numpy as np

from eit3d.errors import ComputationError, InputError
from eit3d.geometry.mesh import EDGES, Mesh
from eit3d.runtime.arrays import Array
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


_LATTICE = np.array([each for each in product(range(5), repeat=3) if sum(each) <= 4]) / 4
_SAMPLES = 0.25 + 0.92 * (_LATTICE - 0.25)
"""They stay off the corners. Where three edges lie in one smooth surface the Jacobian is near 0, which does no harm."""
_MOVES = np.array(list(product(np.linspace(-1, 1, 7), repeat=3)))


def inverted_cells() -> Array:
    """Gmsh's node numbers (C, nodes) of the cells that are flat, or in part inside out."""
    cells, numbers, points, slopes = _cells()
    return numbers[cells[_least_jacobians(points[cells], slopes) <= 0]]


def untangle() -> bool:
    """Move the middles of those edges of inverted cells that lie in no surface, and say whether that mended all."""
    cells, numbers, points, slopes = _cells()
    for _ in range(4):
        if not (inverted := _least_jacobians(points[cells], slopes) <= 0).any():
            return True
        for node in np.unique(cells[inverted, 4:]):
            if gmsh.model.mesh.getNode(numbers[node])[2] == 3:
                around = cells[(cells == node).any(axis=1)]
                points[node] += _best_move(points[around], around == node, slopes)
                gmsh.model.mesh.setNode(numbers[node], points[node], [])
    return False


def straighten_inverted_cells() -> None:
    """Flatten inverted cells little by little until none is left. That bends surfaces, so it is the last resort."""
    mesh = gmsh.model.mesh
    for _ in range(100):
        if not len(cells := inverted_cells()):
            return
        for middle, ends in {
            node: cell[edge] for cell in cells for node, edge in zip(cell[4:], EDGES, strict=True)
        }.items():
            point, parameters, *_ = mesh.getNode(middle)
            mesh.setNode(middle, 0.8 * point + 0.1 * sum(mesh.getNode(end)[0] for end in ends), parameters)
    raise ComputationError("the mesh has cells of no volume, where surfaces nearly touch; try another --mesh-size")


def _best_move(nodes: Array, moving: Array, slopes: Array) -> Array:
    """The step of the node that is `moving` (C, 10) in some cells that makes their least Jacobian largest."""
    best, reach = np.zeros(3), 0.25 * np.linalg.norm(nodes[0, 0] - nodes[0, 1:4], axis=1).max()
    for _ in range(3):
        moves = best + reach * _MOVES
        least = _least_jacobians(nodes + moving[..., None] * moves[:, None, None], slopes).min(axis=1)
        best, reach = moves[least.argmax()], reach / 3
    return best


def _cells() -> tuple[Array, Array, Array, Array]:
    """Their nodes, those nodes' numbers in Gmsh and points, and the shape functions' gradients (samples, nodes, 3)."""
    (kind,), (tags,), (nodes,) = gmsh.model.mesh.getElements(3)
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(numbers)
    cells = np.searchsorted(numbers[order], nodes).reshape(len(tags), -1)
    slopes = gmsh.model.mesh.getBasisFunctions(kind, _SAMPLES.ravel(), "GradLagrange")[1]
    return cells, numbers[order], coordinates.reshape(-1, 3)[order], slopes.reshape(len(_SAMPLES), -1, 3)


def _least_jacobians(nodes: Array, slopes: Array) -> Array:
    """Of cells (..., nodes, 3), with the sign that makes those of their straight forms positive."""
    rows = np.moveaxis(nodes, (-2, -1), (0, 1)).copy()
    signs, least = np.sign(_determinants(rows[1:4] - rows[:1])), np.full(nodes.shape[:-2], np.inf)
    for each in slopes:
        least = np.minimum(least, signs * _determinants(np.tensordot(each.T, rows, 1)))
    return least


def _determinants(matrices: Array) -> Array:
    (a, b, c), (d, e, f), (g, h, i) = matrices
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)

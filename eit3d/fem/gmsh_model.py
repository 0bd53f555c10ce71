"""Gmsh's session and its current model: reading the model as a `Mesh`, and repairing its inverted cells.

Physical volume 1 is the background and k + 1 the k-th inclusion. Physical surface k is the k-th electrode.

Curving a mesh can turn slivers inside out. They are found by sampling the Jacobian determinant within each cell.
`untangle` repairs them by moving interior nodes, and `straighten_inverted_cells` by flattening their edges.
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
"""The number of nodes for each of Gmsh's types of tetrahedron that DOLFINx can read: those of order 1, 2 and 3."""
_LATTICE = np.array([index for index in product(range(5), repeat=3) if sum(index) <= 4]) / 4
"""The 35 equally spaced points of order 4 in the reference tetrahedron."""
_SAMPLES = 0.25 + 0.92 * (_LATTICE - 0.25)
"""The points of the reference tetrahedron at which the Jacobian is checked: the lattice, shrunk toward the centre.

They stay off the corners. Where three edges lie in one smooth surface the Jacobian is near 0, which does no harm.
"""
_MOVES = np.array(list(product(np.linspace(-1, 1, 7), repeat=3)))
"""The trial displacements of a node, as a grid in the cube from −1 to 1."""

_left_open = ExitStack()
"""The pending `gmsh.finalize` of an interrupted session.

A session cannot end while Gmsh is still at work, so the next one ends it.
"""


@contextmanager
def session(failure: type[Exception], context: str) -> Iterator[None]:
    """Run a block in a Gmsh session that prints nothing and ignores the user's settings.

    Gmsh's own errors are raised as the class `failure`, with a message that starts with `context`.
    """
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
    """Whether an error was raised by Gmsh, which uses the bare class `Exception`."""
    return type(error) is Exception


def restart() -> None:
    """End the current session and start an empty one.

    After an error in meshing, Gmsh would otherwise take itself for busy, and do nothing.
    """
    gmsh.finalize()
    _start()


def _start() -> None:
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)


def physical_tags(dimension: int, entity: int) -> list[int]:
    """The physical groups that an entity is in. Gmsh gives a group a minus sign if the entity is reversed in it."""
    return np.abs(gmsh.model.getPhysicalGroupsForEntity(dimension, entity)).tolist()


def current_mesh(with_electrodes: bool, switched: bool = False) -> Mesh:
    """Read Gmsh's current model as a `Mesh`, whose regions are the physical tags minus 1.

    The model must hold tetrahedra of one order, and each volume must have exactly one tag. `with_electrodes` reads the
    physical surfaces as electrodes. If the file was read with its physical and elementary tags `switched`, the volumes'
    own numbers are the physical tags.
    """
    types = list(gmsh.model.mesh.getElementTypes(3))
    if len(types) != 1 or types[0] not in _TETRAHEDRA:
        raise InputError("the mesh must consist of tetrahedra of one order, at most 3; mesh it in 3D and save it again")
    blocks, regions = [], []
    for _, volume in gmsh.model.getEntities(3):
        nodes = gmsh.model.mesh.getElementsByType(types[0], volume)[1].reshape(-1, _TETRAHEDRA[types[0]])
        tags = ([volume] if volume > 0 else []) if switched else physical_tags(3, volume)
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


def inverted_cells() -> Array:
    """Gmsh's node numbers (C, nodes) of the cells that are flat, or in part inside out."""
    cells, numbers, points, shape_gradients = _cells()
    return numbers[cells[_least_jacobians(points[cells], shape_gradients) <= 0]]


def untangle() -> bool:
    """Try to repair the inverted cells of Gmsh's quadratic mesh, and return whether none is left.

    Only their mid-edge nodes that lie in no surface are moved, so the geometry is kept. It gives up after four rounds.
    """
    cells, numbers, points, shape_gradients = _cells()
    for _ in range(4):
        inverted = _least_jacobians(points[cells], shape_gradients) <= 0
        if not inverted.any():
            return True
        for node in np.unique(cells[inverted, 4:]):
            if gmsh.model.mesh.getNode(numbers[node])[2] == 3:  # the dimension of the entity that the node lies in
                around = cells[(cells == node).any(axis=1)]
                points[node] += _best_move(points[around], around == node, shape_gradients)
                gmsh.model.mesh.setNode(numbers[node], points[node], [])
    return False


def straighten_inverted_cells() -> None:
    """Flatten inverted cells little by little until none is left. That bends surfaces, so it is the last resort."""
    mesh = gmsh.model.mesh
    for _ in range(100):
        cells = inverted_cells()
        if not len(cells):
            return
        edge_ends = {node: cell[edge] for cell in cells for node, edge in zip(cell[4:], EDGES, strict=True)}
        for middle, ends in edge_ends.items():
            point, parameters, *_ = mesh.getNode(middle)
            mesh.setNode(middle, 0.8 * point + 0.1 * sum(mesh.getNode(end)[0] for end in ends), parameters)
    raise ComputationError("the mesh has cells of no volume, where surfaces nearly touch; try another --mesh-size")


def _best_move(nodes: Array, moving: Array, shape_gradients: Array) -> Array:
    """The displacement (3,) of one node that maximises the least Jacobian of the C cells around it.

    `nodes` (C, 10, 3) has those cells' points, and the mask `moving` (C, 10) marks the node in each. The search is on
    three grids, each a third as wide as the last.
    """
    best = np.zeros(3)
    reach = 0.25 * np.linalg.norm(nodes[0, 0] - nodes[0, 1:4], axis=1).max()
    for _ in range(3):
        moves = best + reach * _MOVES
        least = _least_jacobians(nodes + moving[..., None] * moves[:, None, None], shape_gradients).min(axis=1)
        best = moves[least.argmax()]
        reach = reach / 3
    return best


def _cells() -> tuple[Array, Array, Array, Array]:
    """The tetrahedra of Gmsh's current model, with what is needed to evaluate their Jacobians.

    The four arrays are the cells (C, nodes) as indices into the next two, Gmsh's sorted node numbers (P,), the points
    (P, 3), and the shape functions' gradients (samples, nodes, 3) at `_SAMPLES`.
    """
    (kind,), (tags,), (nodes,) = gmsh.model.mesh.getElements(3)
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(numbers)
    cells = np.searchsorted(numbers[order], nodes).reshape(len(tags), -1)
    shape_gradients = gmsh.model.mesh.getBasisFunctions(kind, _SAMPLES.ravel(), "GradLagrange")[1]
    return cells, numbers[order], coordinates.reshape(-1, 3)[order], shape_gradients.reshape(len(_SAMPLES), -1, 3)


def _least_jacobians(nodes: Array, shape_gradients: Array) -> Array:
    """The least Jacobian determinant (...) over the samples of each cell with these `nodes` (..., nodes, 3).

    The sign is chosen so that a straight cell with the same corners has a positive one. `shape_gradients` are as
    `_cells` gives them.
    """
    rows = np.moveaxis(nodes, (-2, -1), (0, 1)).copy()
    signs = np.sign(_determinants(rows[1:4] - rows[:1]))
    least = np.full(nodes.shape[:-2], np.inf)
    for at_sample in shape_gradients:
        least = np.minimum(least, signs * _determinants(np.tensordot(at_sample.T, rows, 1)))
    return least


def _determinants(matrices: Array) -> Array:
    """The determinants (...) of `matrices` (3, 3, ...), whose rows and columns are the first two axes."""
    (a, b, c), (d, e, f), (g, h, i) = matrices
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)

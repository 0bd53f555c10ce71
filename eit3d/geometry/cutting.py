"""Edge splitting in a quadratic tetrahedral mesh: uniform refinement, and cutting cells along a surface."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy

from eit3d.geometry.mesh import EDGES, FACES, Mesh, shape_functions
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Bump, Shape
from eit3d.geometry.triangles import normals_of
from eit3d.runtime.arrays import Array

type Level = Callable[[Array], Array]
"""A level function of a solid: it maps points (P, 3) to values (P,) that are below 1 inside and above 1 outside."""

_NODES = np.vstack([np.repeat(np.arange(4), 2).reshape(4, 2), EDGES])
"""The two corners (10, 2) whose mean is each node of a quadratic cell. A corner node lists itself twice."""
SNAP = 0.02
"""The fraction of an edge within which a crossing snaps to the edge's end, since a cut there would make thin cells."""


def refine_uniformly(mesh: Mesh) -> tuple[Mesh, "scipy.sparse.csr_array"]:
    """Refine a quadratic mesh uniformly, by cutting each cell into eight.

    Returns the fine mesh, which has no electrodes, and the matrix (fine points, coarse points) that carries a quadratic
    field over to it exactly.
    """
    diagonals = np.diff(mesh.points[mesh.cells[:, [(4, 8), (5, 7), (6, 9)]]], axis=2)
    local = _eighths()[np.linalg.norm(diagonals[:, :, 0], axis=-1).argmin(axis=1)][:, :, _NODES].reshape(-1, 2)
    parents = np.arange(len(local)) // (8 * len(_NODES))
    first, second = (mesh.cells[parents, corner].astype(np.int64) for corner in local.T)
    keys = np.minimum(first, second) << 32 | np.maximum(first, second)
    _, distinct, cells = np.unique(keys, True, True)
    prolongation = mesh.rows(parents[distinct], shape_functions(np.eye(4)[_NODES[local[distinct]]].mean(axis=(1, 2))))
    regions = np.repeat(mesh.regions, 8)
    electrodes = np.zeros(len(distinct), int)
    return Mesh(prolongation @ mesh.points, cells.reshape(-1, len(_NODES)), regions, electrodes), prolongation


def _eighths() -> Array:
    """The corners (3, 8, 4) of a cell's eight children among its nodes, for each diagonal of its inner octahedron."""
    tips = [(0, 4, 6, 7), (4, 1, 5, 9), (6, 5, 2, 8), (7, 9, 8, 3)]
    rings = {(4, 8): (5, 6, 7, 9, 5), (5, 7): (4, 6, 8, 9, 4), (6, 9): (4, 5, 8, 7, 4)}
    cells = np.array([tips + [(*diagonal, *pair) for pair in pairwise(ring)] for diagonal, ring in rings.items()])
    inverted = np.linalg.det(np.eye(4)[_NODES].mean(axis=1)[cells]) < 0
    return np.where(inverted[..., None], cells[..., [1, 0, 2, 3]], cells)


def cut_along_inclusions(mesh: Mesh, phantom: Phantom, fineness: float = 0.35) -> tuple[Mesh, Array]:
    """Cut a mesh along a phantom's inclusions as `cut_along_shapes` does, with edges up to `fineness` of a radius."""
    shapes = [inclusion.shape for inclusion in phantom.inclusions]
    return cut_along_shapes(mesh, shapes, [fineness * float(np.cbrt(shape.half_widths.prod())) for shape in shapes])


def cut_along_shapes(mesh: Mesh, shapes: Sequence[Shape], sizes: Sequence[float] | None = None) -> tuple[Mesh, Array]:
    """Cut a mesh along the surfaces of `shapes`, so that its region k is the k-th shape, counted from 1.

    The later shape wins, and cells outside all shapes keep their regions. A `Bump` has no jump, and gets no cut and no
    region. If `sizes` are given, the edges at each shape's surface are first split down to that shape's size.

    Returns the new mesh, and for each of its cells the old cell that holds it.
    """
    parents = np.arange(len(mesh.cells))
    for index, shape in enumerate(shapes):
        if sizes:
            mesh, parents = refine_at_surface(mesh, parents, shape.level, shape.half_widths.min(), sizes[index])
        if not isinstance(shape, Bump):
            mesh, cut_from, inside = cut(mesh, shape.level)
            mesh, parents = replace(mesh, regions=np.where(inside, index + 1, mesh.regions)), parents[cut_from]
    return mesh, parents


def refine_at_surface(mesh: Mesh, parents: Array, level: Level, width: float, size: float) -> tuple[Mesh, Array]:
    """Bisect the edges near the surface `level` = 1 until none of them is longer than `size`.

    The level must change by at most 1 over the distance `width`. `parents` has a label for each cell, which its
    children inherit. Returns the refined mesh and its cells' labels.
    """
    # A level that changes faster could keep making new long edges beside one that is never split.
    for _ in range(2 * int(np.log2(1 + np.ptp(mesh.points[mesh.cells[:, :4]], axis=1).max() / size)) + 4):
        edges = edges_of(mesh)[:, :2]
        ends = mesh.points[edges]
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        long = np.flatnonzero(lengths > size)
        long = long[np.abs(level(ends[long].mean(axis=1)) - 1) * width < lengths[long] / 2]
        if not len(long):
            break
        mesh, split_from, _ = split(mesh, edges[long[np.argsort(-lengths[long])]], np.full(len(long), 0.5))
        parents = parents[split_from]
    return mesh, parents


def cut(mesh: Mesh, level: Level) -> tuple[Mesh, Array, Array]:
    """Cut the cells of a mesh along the surface `level` = 1.

    The new faces are flat. Their corners lie a little outside the solid, so that the faces enclose its volume. Returns
    the new mesh, the old cell of each new cell, and whether each new cell lies inside.
    """
    trial, _, inside, on_surface = _cut(mesh, level, 1.0)
    faces = trial.cells[inside][:, FACES].reshape(-1, 3)
    corners = trial.points[faces[on_surface[faces].all(axis=1)]]
    areas = np.linalg.norm(normals_of(corners), axis=1)
    middles = (corners + np.roll(corners, 1, axis=1)) / 2
    mean_level = np.average(level(middles.reshape(-1, 3)), weights=np.repeat(areas, 3)) if areas.any() else 1.0
    return _cut(mesh, level, 2 - float(mean_level))[:3]


def _cut(mesh: Mesh, level: Level, value: float) -> tuple[Mesh, Array, Array, Array]:
    """Cut the cells along the surface `level` = `value`, which is located on each edge by bisection.

    Returns the new mesh, each cell's old cell, which cells lie inside, and which points are corners on the surface.
    """
    signs = np.where(level(mesh.points) < value, -1, 1)
    edges = edges_of(mesh)[:, :2]
    edges = edges[signs[edges].prod(axis=1) < 0]
    start, end = mesh.points[edges].transpose(1, 0, 2)
    shares = np.full(len(edges), 0.5)
    for step in 0.5 ** np.arange(2, 14):
        shares -= step * signs[edges[:, 0]] * np.sign(value - level(start + shares[:, None] * (end - start)))
    signs[edges[np.column_stack([shares, 1 - shares]) < SNAP]] = 0
    crossing = signs[edges].all(axis=1)
    cut_mesh, parents, old = split(mesh, edges[crossing], shares[crossing])
    signs = np.where(old < 0, 0, signs[old])
    corners = cut_mesh.cells[:, :4]
    sums = signs[corners].sum(axis=1)
    middles = cut_mesh.points[corners].mean(axis=1)
    return cut_mesh, parents, np.where(sums == 0, level(middles) < value, sums < 0), signs == 0


def edges_of(mesh: Mesh) -> Array:
    """The edges (E, 3) of a quadratic mesh: the lower end, the higher end, and the middle node, which sorts them."""
    middles, first = np.unique(mesh.cells[:, 4:], return_index=True)
    return np.column_stack([np.sort(mesh.cells[:, EDGES].reshape(-1, 2)[first], axis=1), middles]).astype(np.int64)


def split(mesh: Mesh, edges: Array, shares: Array) -> tuple[Mesh, Array, Array]:
    """Split `edges` (E, 2), each at the fraction `shares` (E,) of the way from its first, lower-numbered end.

    All cells split their edges in the given order, so neighbours divide their common face alike. Returns the new mesh,
    the old cell of each new cell, and the old number of each point, which is −1 unless it was a corner before.
    """
    count = len(mesh.points) + len(edges) + 1
    keys = np.append(edges @ [count, 1], count**2)
    order = np.argsort(keys)
    corners = mesh.cells[:, :4].astype(np.int64)
    parents = np.arange(len(mesh.cells))
    local = np.tile(np.eye(4), (len(corners), 1, 1))  # the corners' barycentric coordinates in the parent
    done = []
    while len(corners):
        cell_edge_keys = np.sort(corners[:, EDGES], axis=2) @ [count, 1]
        ranks = order[np.searchsorted(keys, cell_edge_keys, sorter=order)]
        ranks[keys[ranks] != cell_edge_keys] = len(edges)
        is_finished = ranks.min(axis=1) == len(edges)
        done.append((corners[is_finished], local[is_finished], parents[is_finished]))
        corners, local, parents, ranks = (
            corners[~is_finished],
            local[~is_finished],
            parents[~is_finished],
            ranks[~is_finished],
        )
        rows = np.arange(len(corners))
        rank = ranks.min(axis=1)
        a, b = EDGES[ranks.argmin(axis=1)].T
        share = np.where(corners[rows, a] < corners[rows, b], shares[rank], 1 - shares[rank])[:, None]
        middle = (1 - share) * local[rows, a] + share * local[rows, b]
        corners, local, parents = (np.concatenate([array, array]) for array in (corners, local, parents))
        moved = np.arange(len(corners)), np.append(a, b)
        corners[moved], local[moved] = np.tile(len(mesh.points) + rank, 2), np.tile(middle, (2, 1))
    corners, local, parents = map(np.concatenate, zip(*done, strict=True))

    pairs, first, cells = np.unique(np.sort(corners[:, _NODES], axis=2) @ [count, 1], True, True)
    cell, node = np.divmod(first, len(_NODES))
    places = local[cell[:, None], _NODES[node]].mean(axis=1)
    nodes = mesh.cells[parents[cell]]
    points = np.einsum("pn,pni->pi", shape_functions(places), mesh.points[nodes])
    around = (places > 0)[:, _NODES].all(axis=2)
    electrodes = np.where(around, mesh.electrodes[nodes], mesh.electrodes.max()).min(axis=1)
    low, high = np.divmod(pairs, count)
    old = np.where((low == high) & (low < len(mesh.points)), low, -1)
    return Mesh(points, cells.reshape(-1, len(_NODES)), mesh.regions[parents], electrodes), parents, old

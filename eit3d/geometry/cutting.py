"""Splitting the edges of a quadratic mesh: all of them, or so that its cells follow a surface."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy

from eit3d.geometry.mesh import EDGES, FACES, Mesh, shape_functions
from eit3d.geometry.shapes import Bump, Shape
from eit3d.geometry.triangles import normals_of
from eit3d.runtime.arrays import Array

type Level = Callable[[Array], Array]
"""For points (P, 3), less than 1 within a solid and more outside."""

_NODES = np.vstack([np.repeat(np.arange(4), 2).reshape(4, 2), EDGES])
"""The two corners of a cell whose mean each of its nodes is."""
SNAP = 0.02
"""A surface within this share of an edge from a corner counts as passing through that, or cells would be too thin."""


def halved(mesh: Mesh) -> tuple[Mesh, "scipy.sparse.csr_array"]:
    """With each cell cut into eight, and the matrix that carries values over exactly. It has no electrodes."""
    diagonals = np.diff(mesh.points[mesh.cells[:, [(4, 8), (5, 7), (6, 9)]]], axis=2)
    local = _eighths()[np.linalg.norm(diagonals[:, :, 0], axis=-1).argmin(axis=1)][:, :, _NODES].reshape(-1, 2)
    parents = np.arange(len(local)) // (8 * len(_NODES))
    first, second = (mesh.cells[parents, each].astype(np.int64) for each in local.T)
    keys = np.minimum(first, second) << 32 | np.maximum(first, second)
    _, own, cells = np.unique(keys, True, True)
    carried = mesh.rows(parents[own], shape_functions(np.eye(4)[_NODES[local[own]]].mean(axis=(1, 2))))
    fields = cells.reshape(-1, len(_NODES)), np.repeat(mesh.regions, 8), np.zeros(len(own), int)
    return Mesh(carried @ mesh.points, *fields), carried


def _eighths() -> Array:
    """The corners (3, 8, 4) among a cell's nodes, for each diagonal of the octahedron in its middle."""
    tips = [(0, 4, 6, 7), (4, 1, 5, 9), (6, 5, 2, 8), (7, 9, 8, 3)]
    rings = {(4, 8): (5, 6, 7, 9, 5), (5, 7): (4, 6, 8, 9, 4), (6, 9): (4, 5, 8, 7, 4)}
    cells = np.array([tips + [(*diagonal, *each) for each in pairwise(ring)] for diagonal, ring in rings.items()])
    inverted = np.linalg.det(np.eye(4)[_NODES].mean(axis=1)[cells]) < 0
    return np.where(inverted[..., None], cells[..., [1, 0, 2, 3]], cells)


def following(mesh: Mesh, shapes: Sequence[Shape], sizes: Sequence[float] | None = None) -> tuple[Mesh, Array]:
    """A mesh whose region k is the k-th of the `shapes`, from 1, and the cell of the old one that each cell lies in.

    The later shape wins, and cells outside all keep their regions. Edges at each are first split down to its size.
    """
    parents = np.arange(len(mesh.cells))
    for index, shape in enumerate(shapes):
        if sizes:
            mesh, parents = refined(mesh, parents, shape.level, shape.half_widths.min(), sizes[index])
        if not isinstance(shape, Bump):
            mesh, own, inside = cut(mesh, shape.level)
            mesh, parents = replace(mesh, regions=np.where(inside, index + 1, mesh.regions)), parents[own]
    return mesh, parents


def refined(mesh: Mesh, parents: Array, level: Level, width: float, size: float) -> tuple[Mesh, Array]:
    """With no edge longer than `size` at a surface, whose `level` changes by at most 1 over that `width`."""
    while True:
        edges = edges_of(mesh)[:, :2]
        ends = mesh.points[edges]
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        long = np.flatnonzero(lengths > size)
        long = long[np.abs(level(ends[long].mean(axis=1)) - 1) * width < lengths[long] / 2]
        if not len(long):
            return mesh, parents
        mesh, own, _ = split(mesh, edges[long[np.argsort(-lengths[long])]], np.full(len(long), 0.5))
        parents = parents[own]


def cut(mesh: Mesh, level: Level) -> tuple[Mesh, Array, Array]:
    """A mesh with faces along a surface, the old cell of each cell, and which lie inside.

    Those faces are flat. So that they hold the solid's volume, their corners lie a little outside of it.
    """
    found, _, inside, on = _cut(mesh, level, 1.0)
    faces = found.cells[inside][:, FACES].reshape(-1, 3)
    corners = found.points[faces[on[faces].all(axis=1)]]
    areas, middles = np.linalg.norm(normals_of(corners), axis=1), (corners + np.roll(corners, 1, axis=1)) / 2
    mean = np.average(level(middles.reshape(-1, 3)), weights=np.repeat(areas, 3)) if areas.any() else 1.0
    return _cut(mesh, level, 2 - float(mean))[:3]


def _cut(mesh: Mesh, level: Level, value: float) -> tuple[Mesh, Array, Array, Array]:
    """At that `value` of the level. The last are the points on the surface."""
    signs, edges = np.where(level(mesh.points) < value, -1, 1), edges_of(mesh)[:, :2]
    edges = edges[signs[edges].prod(axis=1) < 0]
    (start, end), shares = mesh.points[edges].transpose(1, 0, 2), np.full(len(edges), 0.5)
    for step in 0.5 ** np.arange(2, 14):
        shares -= step * signs[edges[:, 0]] * np.sign(value - level(start + shares[:, None] * (end - start)))
    signs[edges[np.column_stack([shares, 1 - shares]) < SNAP]] = 0
    crossing = signs[edges].all(axis=1)
    found, parents, old = split(mesh, edges[crossing], shares[crossing])
    signs = np.where(old < 0, 0, signs[old])
    sums, middles = signs[found.cells[:, :4]].sum(axis=1), found.points[found.cells[:, :4]].mean(axis=1)
    return found, parents, np.where(sums == 0, level(middles) < value, sums < 0), signs == 0


def edges_of(mesh: Mesh) -> Array:
    """Their two ends and their middle nodes (E, 3)."""
    middles, first = np.unique(mesh.cells[:, 4:], return_index=True)
    return np.column_stack([np.sort(mesh.cells[:, EDGES].reshape(-1, 2)[first], axis=1), middles]).astype(np.int64)


def split(mesh: Mesh, edges: Array, shares: Array) -> tuple[Mesh, Array, Array]:
    """With a new corner at each share of those `edges`, the old cell of each cell, and each old corner's old number.

    All cells split their edges in the given order, and so neighbours divide their common face alike.
    """
    count = len(mesh.points) + len(edges) + 1
    order = np.argsort(keys := np.append(edges @ [count, 1], count**2))
    corners, parents = mesh.cells[:, :4].astype(np.int64), np.arange(len(mesh.cells))
    local, done = np.tile(np.eye(4), (len(corners), 1, 1)), []
    while len(corners):
        own = np.sort(corners[:, EDGES], axis=2) @ [count, 1]
        ranks = order[np.searchsorted(keys, own, sorter=order)]
        ranks[keys[ranks] != own] = len(edges)
        whole = ranks.min(axis=1) == len(edges)
        done.append((corners[whole], local[whole], parents[whole]))
        corners, local, parents, ranks = corners[~whole], local[~whole], parents[~whole], ranks[~whole]
        rows, rank, (a, b) = np.arange(len(corners)), ranks.min(axis=1), EDGES[ranks.argmin(axis=1)].T
        share = np.where(corners[rows, a] < corners[rows, b], shares[rank], 1 - shares[rank])[:, None]
        middle = (1 - share) * local[rows, a] + share * local[rows, b]
        corners, local, parents = (np.concatenate([each, each]) for each in (corners, local, parents))
        moved = np.arange(len(corners)), np.append(a, b)
        corners[moved], local[moved] = np.tile(len(mesh.points) + rank, 2), np.tile(middle, (2, 1))
    corners, local, parents = map(np.concatenate, zip(*done, strict=True))

    pairs, first, cells = np.unique(np.sort(corners[:, _NODES], axis=2) @ [count, 1], True, True)
    cell, node = np.divmod(first, len(_NODES))
    places, nodes = local[cell[:, None], _NODES[node]].mean(axis=1), mesh.cells[parents[cell]]
    points = np.einsum("pn,pni->pi", shape_functions(places), mesh.points[nodes])
    around = (places > 0)[:, _NODES].all(axis=2)
    electrodes = np.where(around, mesh.electrodes[nodes], mesh.electrodes.max()).min(axis=1)
    low, high = np.divmod(pairs, count)
    old = np.where((low == high) & (low < len(mesh.points)), low, -1)
    return Mesh(points, cells.reshape(-1, len(_NODES)), mesh.regions[parents], electrodes), parents, old

"""Cleaning a triangulated surface, and checking that it is the wall of one vessel.

A surface is given as `points` (P, 3) and `triangles` (T, 3) of indices into them.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from eit3d.errors import InputError
from eit3d.geometry.shapes import unit
from eit3d.runtime.arrays import Array

_SAME_POINT = 1e-6
"""The distance within which points merge, over the vessel's size. STL files repeat points, in single precision."""
_MARGIN = 1e-6
"""The tolerance of the test whether a segment pierces a triangle, in barycentric coordinates and along the segment."""
_SHORT_EDGE = 1e-4
"""The length below which an edge is contracted, over the vessel's size."""


def merged(points: Array, triangles: Array) -> tuple[Array, Array, Array]:
    """Merge coincident points, and drop unused points and the triangles that collapse.

    Returns the points, the renumbered triangles, and a mask (T,) of the given triangles that were kept.
    """
    used, triangles = np.unique(triangles, return_inverse=True)
    points, repeats = np.unique(points[used], axis=0, return_inverse=True)
    pairs = scipy.spatial.KDTree(points).query_pairs(_SAME_POINT * np.ptp(points, axis=0).max(), output_type="ndarray")
    labels = _components(len(points), pairs)
    triangles = labels[repeats[triangles.reshape(-1, 3)]]
    kept = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return points[np.unique(labels, return_index=True)[1]], triangles[kept], kept


def without_needles(points: Array, triangles: Array) -> tuple[Array, Array]:
    """The surface with its very short edges contracted, wherever it stays closed and no triangle turns over."""
    size = np.ptp(points, axis=0).max()
    triangles = triangles.copy()
    while True:
        edges = edges_of(triangles)
        lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
        rows = np.repeat(np.arange(len(triangles)), 3)
        around = scipy.sparse.csr_array((np.ones(rows.size), (triangles.ravel(), rows)))
        touched, kept = np.zeros(len(points), bool), np.ones(len(triangles), bool)
        for stays, goes in edges[np.argsort(lengths)[: (lengths < _SHORT_EDGE * size).sum()]].tolist():
            one, other = (around.indices[around.indptr[end] : around.indptr[end + 1]] for end in (stays, goes))
            if touched[[stays, goes]].any() or len(np.intersect1d(triangles[one], triangles[other])) != 4:
                continue
            moving = np.setdiff1d(other, one)
            after = np.where(triangles[moving] == goes, stays, triangles[moving])
            alignments = np.vecdot(normals_of(points[triangles[moving]]), normals_of(points[after]))
            if len(one) + len(other) > 6 and (alignments > 0).all():
                touched[triangles[np.union1d(one, other)]] = True
                triangles[moving], kept[np.intersect1d(one, other)] = after, False
        if kept.all():
            used, triangles = np.unique(triangles, return_inverse=True)
            return points[used], triangles.reshape(-1, 3)
        triangles = triangles[kept]


def normals_of(corners: Array) -> Array:
    """The normals (T, 3) of triangles with these `corners` (T, 3, 3), each as long as twice the triangle's area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def degenerate(points: Array, triangles: Array) -> Array:
    """The indices of the triangles whose corners lie on a line, or that meet more than one other at an edge."""
    corners = points[triangles]
    squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=-1).max(axis=1)
    _, places, counts = np.unique(edges_of(triangles), axis=0, return_inverse=True, return_counts=True)
    branching = (counts[places].reshape(-1, 3) > 2).any(axis=1)
    return np.flatnonzero(branching | (np.linalg.norm(normals_of(corners), axis=1) < 1e-9 * squares))


def edges_of(triangles: Array) -> Array:
    """The ends (3T, 2) of each triangle's three edges, the lower number first."""
    return np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)


def among(triangles: Array, others: Array) -> Array:
    """A mask (T,) of the `triangles` that have the same three corners as one of the `others`, in any order."""
    wanted = set(map(tuple, np.sort(others, axis=1).tolist()))
    matches = np.isin(triangles, others).all(axis=1)
    matches[matches] = [tuple(corners) in wanted for corners in np.sort(triangles[matches], axis=1).tolist()]
    return matches


def check_closed(points: Array, triangles: Array) -> None:
    """Refuse a surface that has holes or branches."""
    edges, counts = np.unique(edges_of(triangles), axis=0, return_counts=True)
    for wrong, fault in ((counts == 1, "is open"), (counts > 2, "branches, or has a triangle twice,")):
        if wrong.any():
            raise InputError(
                f"the surface {fault} at {wrong.sum()} edges, such as near {_place(points[edges[wrong.argmax()]])}; "
                "each edge must join exactly two triangles"
            )


def parts_of(points: Array, triangles: Array) -> Array:
    """The connected part of each triangle. Part 0 reaches furthest along x, as an outer wall does."""
    labels = _components(len(points), edges_of(triangles))[triangles[:, 0]]
    outer = labels[points[triangles, 0].max(axis=1).argmax()]
    return np.unique(np.where(labels == outer, -1, labels), return_inverse=True)[1]


def check_simple(points: Array, triangles: Array) -> None:
    """Refuse a closed surface that crosses itself. Its `triangles` must all face outward.

    A surface that is star-shaped about its points' mean cannot cross itself, and is not searched. It is recognised by
    its triangles' solid angles, which are all positive and cover the sphere once.
    """
    a, b, c = unit(points - points.mean(axis=0))[triangles].transpose(1, 0, 2)
    angles = 2 * np.arctan2(np.vecdot(np.cross(a, b), c), 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
    if (angles > 0).all() and angles.sum() < 6 * np.pi:
        return
    crossing = next(crossings(points, triangles), None)
    if crossing is not None:
        raise InputError(f"the surface crosses itself near {_place(points[triangles[crossing]])}; mend it")


def _components(count: int, pairs: Array) -> Array:
    """The connected component of each of `count` nodes, in the graph whose edges are the `pairs` (E, 2)."""
    graph = scipy.sparse.coo_array((np.ones(len(pairs), bool), pairs.T), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _place(points: Array) -> str:
    """The mean of some `points` as text for a message, in metres."""
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in points.mean(axis=0))}) m"


def crossings(points: Array, triangles: Array) -> Iterator[int]:
    """Yield the indices of the triangles that an edge of another triangle passes through. They may repeat."""
    corners = points[triangles]
    low, high = corners.min(axis=1), corners.max(axis=1)
    middles, reaches = (low + high) / 2, (high - low).max(axis=1)
    tree = scipy.spatial.KDTree(middles)
    for start in range(0, len(triangles), 256):
        # Of two boxes that meet, the larger one finds the other.
        near = tree.query_ball_point(middles[start : start + 256], reaches[start : start + 256], p=np.inf)
        one, other = np.repeat(start + np.arange(len(near)), list(map(len, near))), np.concatenate(near)
        meet = (low[one] <= high[other]).all(axis=1) & (low[other] <= high[one]).all(axis=1) & (one != other)
        one, other = np.r_[one[meet], other[meet]], np.r_[other[meet], one[meet]]
        for first in range(3):
            ends = triangles[other][:, [first, first - 1]]
            apart = ~(ends[:, :, None] == triangles[one][:, None]).any(axis=(1, 2))
            yield from one[apart][_pierced(corners[one[apart]], points[ends[apart]])].tolist()


def _pierced(corners: Array, ends: Array) -> Array:
    """Whether each segment with `ends` (T, 2, 3) pierces its triangle of `corners` (T, 3, 3), by Cramer's rule."""
    a = corners[:, 1] - corners[:, 0]
    b = corners[:, 2] - corners[:, 0]
    along = ends[:, 0] - ends[:, 1]
    offset = ends[:, 0] - corners[:, 0]
    volume = np.vecdot(np.cross(a, b), along)
    slanted = np.abs(volume) > 1e-3 * np.linalg.norm(np.cross(a, b), axis=1) * np.linalg.norm(along, axis=1)
    u, v, t = (
        np.vecdot(np.cross(x, y), z) / np.where(slanted, volume, 1)
        for x, y, z in ((offset, b, along), (a, offset, along), (a, b, offset))
    )
    return slanted & (np.minimum(np.minimum(u, v), 1 - u - v) > -_MARGIN) & (np.minimum(t, 1 - t) > _MARGIN)

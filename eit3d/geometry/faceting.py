"""What a mesh with straight sides misses of curved inclusions."""

import numpy as np

from eit3d.geometry.mesh import EDGES, FACES, Mesh
from eit3d.geometry.triangles import normals_of
from eit3d.runtime.arrays import Array

_CREASE = np.radians(70)
"""Faces that meet at more than this stand for a true edge, and not for a curved surface. A coarse ball's reach 60°."""


def faceting(mesh: Mesh, ratios: Array) -> float:
    """The share of the inclusions' volume that flat faces miss, if they stand for curved surfaces.

    `ratios` has γ over the background for each cell. An edge of length ℓ between faces at the angle θ misses ℓ³θ/16.
    """
    values = np.log(np.abs(ratios)) + np.angle(ratios)
    corners, faces = mesh.points[mesh.cells[:, :4]], np.sort(mesh.cells[:, FACES].reshape(-1, 3), axis=1)
    if mesh.order > 1:
        sags = np.linalg.norm(mesh.points[mesh.cells[:, 4:10]] - corners[:, EDGES].mean(axis=2), axis=-1)
        if mesh.order > 2 or sags.max() > 1e-7:
            return 0.0
    order = np.lexsort(faces.T)
    shared = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    jumps = values[first // 4] - values[second // 4]
    first, jumps = first[np.abs(jumps) > 1e-9], jumps[np.abs(jumps) > 1e-9]
    if not len(first):
        return 0.0
    triangles = mesh.points[faces[first]]
    normals = normals_of(triangles) / np.linalg.norm(normals_of(triangles), axis=1, keepdims=True)
    normals *= np.sign(jumps * (normals * (triangles[:, 0] - corners[first // 4].mean(axis=1))).sum(axis=1))[:, None]
    edges = faces[first][:, [(0, 1), (1, 2), (0, 2)]].reshape(-1, 2)
    order = np.lexsort(edges.T)
    shared = np.flatnonzero((edges[order[1:]] == edges[order[:-1]]).all(axis=1))
    one, other = order[shared] // 3, order[shared + 1] // 3
    angles = np.arccos(np.clip((normals[one] * normals[other]).sum(axis=1), -1, 1))
    lengths = np.linalg.norm(np.diff(mesh.points[edges[order[shared]]], axis=1)[:, 0], axis=1)
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    convex = np.sign((normals[one] * (triangles[one] - triangles[other]).sum(axis=1)).sum(axis=1))
    near, far = np.abs(values[first // 4]), np.abs(values[first // 4] - jumps)
    sides = np.maximum(near, far).round(9)
    missed = np.bincount(
        np.unique(sides, return_inverse=True)[1][one],
        convex * lengths**3 * angles * (angles < _CREASE) * np.abs(jumps[one]) / 16,
    )
    return float(np.abs(missed).sum() / (volumes @ np.abs(values)))

"""What a mesh with straight sides misses of curved inclusions.

A finite-element function as plain arrays, which can be called at any points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.mesh import EDGES, FACE_NODES, FACES, Mesh
from eit3d.geometry.shapes import Shape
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


_AT_ONCE = 50_000
_SLACK, _SAG = 0.06, 0.18
"""By these shares a coarse mesh may miss a domain's extent, and the middle of a flat face its wall."""


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """In each cell of a quadratic `mesh`, the `coefficients` (C, n) of a `basis` that maps local points to (P, n)."""

    mesh: Mesh
    coefficients: Array
    basis: Callable[[Array], Array]
    is_continuous: bool

    def __call__(self, points: Array) -> Array:
        batches = (self.mesh.locate_curved(each) for each in np.array_split(points, 1 + len(points) // _AT_ONCE))
        return np.concatenate(
            [(self.basis(shares[:, 1:]) * self.coefficients[cells]).sum(axis=1) for cells, shares in batches]
        )

    def check_fills(self, domain: Shape, name: str) -> None:
        """Refuse a mesh that is not that of a domain of this `name`."""
        points = self.mesh.points
        low, high, wall = points.min(axis=0), points.max(axis=0), points[self.mesh.boundary_faces[:, :3]].mean(axis=1)
        missed = np.abs([low, high] - (domain.center + np.outer([-1, 1], domain.half_widths))).max()
        if missed > _SLACK * domain.outer_radius or domain.level(wall).min() < 1 - _SAG:
            raise InputError(
                f"the function's mesh spans {low.round(3).tolist()} to {high.round(3).tolist()}, but must fill {name}"
            )

    def faceting(self, background: complex) -> float:
        """The share of its inclusions in that `background` which flat faces miss, if it is piecewise constant."""
        return faceting(self.mesh, self.coefficients[:, 0] / background) if self.coefficients.shape[1] == 1 else 0.0

    def on_sphere(self) -> Mesh | None:
        """The mesh with its wall curved onto the unit sphere, if its corners lie there."""
        mesh, (cells, sides) = self.mesh, self.mesh.boundary_sides
        nodes, points = mesh.cells[cells[:, None], FACE_NODES[sides]], mesh.points.copy()
        radii = np.linalg.norm(points[nodes], axis=-1, keepdims=True)
        points[nodes] /= radii
        return replace(mesh, points=points) if np.abs(radii[:, :3] - 1).max() < 1e-4 else None

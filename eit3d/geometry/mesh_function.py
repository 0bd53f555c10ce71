"""A finite-element function as plain arrays, and the error that a mesh with flat faces makes at curved inclusions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.mesh import EDGES, FACE_NODES, FACES, Mesh
from eit3d.geometry.shapes import Shape
from eit3d.geometry.triangles import normals_of
from eit3d.runtime.arrays import Array

_CREASE = np.radians(70)
"""The angle between face normals above which an edge is a true crease. A coarse ball's faces reach 60°."""
_BATCH_SIZE = 50_000
"""The most points that are located and evaluated at once."""
_SLACK = 0.06
"""The distance by which a coarse mesh may miss a domain's bounding box, as a fraction of the domain's radius."""
_SAG = 0.18
"""The amount by which the domain's level may fall below 1 at the centre of a flat boundary face."""


def faceting(mesh: Mesh, ratios: Array) -> float:
    """The fraction of the inclusions' volume that flat faces miss, if those faces stand for curved surfaces.

    `ratios` (C,) has γ / background for each cell, and volumes are weighted by their log-contrast. An edge of length ℓ
    between faces at the angle θ misses the volume ℓ³θ/16. A mesh with curved cells gives 0.
    """
    values = np.log(np.abs(ratios)) + np.angle(ratios)
    corners = mesh.points[mesh.cells[:, :4]]
    faces = np.sort(mesh.cells[:, FACES].reshape(-1, 3), axis=1)
    if mesh.order > 1:
        sags = np.linalg.norm(mesh.points[mesh.cells[:, 4:10]] - corners[:, EDGES].mean(axis=2), axis=-1)
        if mesh.order > 2 or sags.max() > 1e-7:
            return 0.0
    order = np.lexsort(faces.T)
    shared = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    jumps = values[first // 4] - values[second // 4]
    is_interface = np.abs(jumps) > 1e-9
    first, jumps = first[is_interface], jumps[is_interface]
    if not len(first):
        return 0.0
    triangles = mesh.points[faces[first]]
    normals = normals_of(triangles) / np.linalg.norm(normals_of(triangles), axis=1, keepdims=True)
    outward = triangles[:, 0] - corners[first // 4].mean(axis=1)
    normals *= np.sign(jumps * (normals * outward).sum(axis=1))[:, None]  # They now point to the lower value.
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
    missed_at_edges = convex * lengths**3 * angles * (angles < _CREASE) * np.abs(jumps[one]) / 16
    missed = np.bincount(np.unique(sides, return_inverse=True)[1][one], missed_at_edges)
    return float(np.abs(missed).sum() / (volumes @ np.abs(values)))


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """A finite-element function on a quadratic `mesh`, which can be called at any points (P, 3).

    `basis` maps points (P, 3) of the reference cell to the values (P, n) of the element's n basis functions, and
    `coefficients` (C, n) has their weights in each cell. `is_continuous` says whether the element is continuous.
    """

    mesh: Mesh
    coefficients: Array
    basis: Callable[[Array], Array]
    is_continuous: bool

    def __call__(self, points: Array) -> Array:
        batches = (self.mesh.locate_curved(batch) for batch in np.array_split(points, 1 + len(points) // _BATCH_SIZE))
        return np.concatenate(
            [(self.basis(barycentric[:, 1:]) * self.coefficients[cells]).sum(axis=1) for cells, barycentric in batches]
        )

    def check_fills(self, domain: Shape, name: str) -> None:
        """Refuse a function whose mesh does not fill the `domain`, which the message calls by this `name`."""
        points = self.mesh.points
        low, high = points.min(axis=0), points.max(axis=0)
        wall = points[self.mesh.boundary_faces[:, :3]].mean(axis=1)
        missed = np.abs([low, high] - (domain.center + np.outer([-1, 1], domain.half_widths))).max()
        if missed > _SLACK * domain.outer_radius or domain.level(wall).min() < 1 - _SAG:
            raise InputError(
                f"the function's mesh spans {low.round(3).tolist()} to {high.round(3).tolist()}, but must fill {name}"
            )

    def faceting(self, background: complex) -> float:
        """The fraction of the inclusions' volume that flat faces miss, or 0 if the function varies within cells."""
        return faceting(self.mesh, self.coefficients[:, 0] / background) if self.coefficients.shape[1] == 1 else 0.0

    def on_sphere(self) -> Mesh | None:
        """The mesh with its wall curved onto the unit sphere, or None if the wall's corners do not lie on it."""
        mesh = self.mesh
        cells, sides = mesh.boundary_sides
        nodes = mesh.cells[cells[:, None], FACE_NODES[sides]]
        points = mesh.points.copy()
        radii = np.linalg.norm(points[nodes], axis=-1, keepdims=True)
        points[nodes] /= radii
        return replace(mesh, points=points) if np.abs(radii[:, :3] - 1).max() < 1e-4 else None

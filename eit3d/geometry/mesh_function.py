"""A finite-element function as plain arrays, which can be called at any points."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.faceting import faceting
from eit3d.geometry.mesh import FACE_NODES, Mesh
from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array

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

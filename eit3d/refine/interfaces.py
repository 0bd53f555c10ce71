"""The forward model for sharp objects, on a mesh that is cut along their surfaces, and its derivatives.

Let a surface between the conductivities a within and b without move outward by h. By Hadamard's formula the data then
changes by ∫ h (a − b) (E_i·E_j + J_i J_j / ab), where E is the tangential gradient of a field, and J its normal
current.

F counts the triangles of a surface, L the model's fields, and R the readings of the real and any imaginary part.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.fem.forward import Forward, TankForward
from eit3d.geometry.cutting import cut_along_shapes
from eit3d.geometry.field import OnCells
from eit3d.geometry.level_set import LevelSet
from eit3d.geometry.mesh import FACES, Mesh
from eit3d.geometry.triangles import normals_of
from eit3d.linear.misfit import DataMisfit, Misfits
from eit3d.refine.bodies import Body
from eit3d.runtime.arrays import Array

_SHORTEST_EDGE = 0.05
"""The length below which edges at a surface are not split, in radii of the domain. It bounds the mesh's size."""
_FOUR_POINTS = np.full((4, 4), (5 - 5**0.5) / 20) + np.eye(4) / 5**0.5
"""The barycentric coordinates of the quadrature that is exact for quadratics in a cell."""


@dataclass(frozen=True, eq=False)
class Interface:
    """The triangles at which an object meets the background or an earlier object, with their `corners` (F, 3, 3).

    Moving one outward by h changes the data by h `weights` g_i·g_j, where the g are its `gradients` (F, 3, L).
    """

    corners: Array
    areas: Array
    normals: Array
    weights: Array
    gradients: Array

    def changes(self, misfits: Misfits, displacements: Array) -> Array:
        """The whitened changes (R, N) of the data for N outward `displacements` (F, N) of the triangles."""
        if not len(self.areas):
            return np.zeros((sum(len(misfit.measured) for misfit in misfits), displacements.shape[1]))
        jacobians = _jacobians(misfits, self.gradients, self.weights)
        return np.vstack([misfit.whitened(jacobian @ displacements) for misfit, jacobian in jacobians])


@dataclass(frozen=True, eq=False)
class CutSolution:
    """The `change` (L, L) that some `bodies` make in the data, and their `fields` (P, L) on a `mesh` that follows them.

    The mesh's region k is the k-th body, counted from 1. Where bodies overlap, the later one wins. Each cell has the
    baseline's value in `scales`, and is `free` if a body may be there.
    """

    bodies: Sequence[Body]
    mesh: Mesh
    scales: Array
    free: Array
    change: Array
    fields: Array

    @classmethod
    def of(cls, model: Forward, bodies: Sequence[Body], coarseness: float, allows: Callable[[Array], Array]) -> Self:
        """Solve a `model` for the `bodies`. Edges at each are up to `coarseness` times its thickness. Collective.

        Unless the model has a medium that tells, a body may be in the cells whose centres (C, 3) a function `allows`.
        """
        solids = [body.solid for body in bodies]
        mesh, parents = cut_along_shapes(model.mesh, solids, [edge_length(solid, coarseness) for solid in solids])
        model = model.on_cut(mesh, parents)
        medium = model.medium if isinstance(model, TankForward) else None
        scales = medium.scales if medium else np.ones(len(parents))
        free = medium.free if medium else allows(mesh.points[mesh.cells[:, :4]].mean(axis=1))
        mesh.regions[~free] = 0
        change, fields = model.linearize(OnCells(np.array([1, *(body.contrast for body in bodies)])[mesh.regions]))
        return cls(bodies, mesh, scales, free, change, fields + model.known_fields(mesh.points))

    def cells_of(self, index: int) -> tuple[Array, Array, Array]:
        """The cells (C,) of the body with this `index`, with their volumes (C,) and their centres (C, 3)."""
        cells = np.flatnonzero(self.mesh.regions == index + 1)
        corners = self.mesh.points[self.mesh.cells[cells, :4]]
        return cells, np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6, corners.mean(axis=1)

    def by_contrast(self, index: int) -> Array:
        """The derivative (L, L) of the change by the contrast of the body with this `index`."""
        cells, volumes, _ = self.cells_of(index)
        gradients = self._gradients(np.repeat(cells, 4), np.tile(_FOUR_POINTS, (len(cells), 1)))
        gradients *= np.sqrt(np.repeat(volumes * self.scales[cells], 4) / 4)[:, None, None]
        rows = gradients.reshape(-1, gradients.shape[2])
        return rows.T @ rows

    def probes(self, points: Array, misfits: Misfits) -> Array:
        """The whitened changes (R, P) of the data for ∫ δ log γ = 1 at each of some `points` (P, 3)."""
        cells, barycentric = self.mesh.locate(points)
        return np.vstack(
            [
                misfit.whitened(part)
                for misfit, part in _jacobians(misfits, self._gradients(cells, barycentric), self._values(cells))
            ]
        )

    def interfaces(self) -> list[Interface]:
        """The part of each body's surface that can move."""
        regions, sides = self.mesh.regions, self.mesh.inner_sides
        sides = sides[:, (np.diff(regions[sides // 4], axis=0)[0] != 0) & self.free[sides // 4].all(axis=0)]
        sides = np.take_along_axis(sides, np.argsort(-regions[sides // 4], axis=0), axis=0)
        return [self._interface(sides[:, regions[sides[0] // 4] == index + 1]) for index in range(len(self.bodies))]

    def _interface(self, sides: Array) -> Interface:
        """The interface of triangles with these `sides` (2, F), the inner one first, as in `Mesh.inner_sides`."""
        mesh, (cells, faces) = self.mesh, np.divmod(sides, 4)
        corners = mesh.points[mesh.cells[cells[0, :, None], FACES[faces[0]]]]
        normals = normals_of(corners)
        lengths = np.linalg.norm(normals, axis=1)
        outward = np.sign((normals * (corners[:, 0] - mesh.points[mesh.cells[cells[0], faces[0]]])).sum(axis=1))
        normals *= (outward / lengths)[:, None]
        values = self._values(cells)
        # The normal current is more accurate on the side that conducts less.
        poorer = np.abs(values).argmin(axis=0), np.arange(len(corners))
        gradients = self._gradients(cells[poorer], (1 - np.eye(4)[faces[poorer]]) / 3)
        along_normals = normals[:, :, None] * (normals[:, None] @ gradients)
        gradients += (values[poorer] / np.sqrt(values.prod(axis=0)) - 1)[:, None, None] * along_normals
        return Interface(corners, lengths / 2, normals, lengths / 2 * (values[0] - values[1]), gradients)

    def _values(self, cells: Array) -> Array:
        """The admittivity in some `cells`, over the background."""
        return np.array([1, *(body.contrast for body in self.bodies)])[self.mesh.regions[cells]] * self.scales[cells]

    def _gradients(self, cells: Array, barycentric: Array) -> Array:
        if not len(cells):
            return np.zeros((0, 3, self.fields.shape[1]), self.fields.dtype)
        return (self.mesh.differentiation_in(cells, barycentric) @ self.fields).reshape(len(cells), 3, -1)


def _jacobians(misfits: Misfits, gradients: Array, weights: Array) -> Iterator[tuple[DataMisfit, Array]]:
    """Each misfit with its readings (R, P) of `weights` g_i·g_j, at P points with these `gradients` g (P, 3, L)."""
    for misfit in misfits:
        weighted = misfit.patterns.jacobian(gradients) * weights
        yield misfit, weighted.imag if misfit.imaginary else weighted.real


def edge_length(solid: LevelSet, coarseness: float) -> float:
    """The longest edge of a mesh that follows a `solid`: `coarseness` times its thickness, or more if it is wide."""
    return max(coarseness * max(solid.thickness, float(solid.half_widths[solid.varying].mean()) / 2), _SHORTEST_EDGE)

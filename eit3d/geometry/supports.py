"""Values on a mesh or on the samples of a vessel, with what a search for their extremes needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.samples import Samples
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class OnMesh:
    """Values at the points of a quadratic mesh."""

    mesh: Mesh

    @property
    def points(self) -> Array:
        """Where the values are."""
        return self.mesh.points

    def highest_nearby(self, values: Array) -> Array:
        """The largest value among each point's neighbours and itself."""
        highest = np.zeros_like(values)
        np.maximum.at(highest, self.mesh.cells, values[self.mesh.cells].max(axis=1, keepdims=True))
        return highest

    def connected(self, allowed: Array, seed: int) -> Array:
        """The `allowed` points that can be reached from the point `seed`."""
        mesh = self.mesh
        cells, corners = np.nonzero(allowed[mesh.cells])
        side = len(allowed) + len(mesh.cells)  # The graph joins each cell to its allowed points.
        links = np.ones(len(cells), bool), (mesh.cells[cells, corners], len(allowed) + cells)
        labels = scipy.sparse.csgraph.connected_components(scipy.sparse.coo_array(links, (side, side)), False)[1]
        return labels[: len(allowed)] == labels[seed]

    def quadrature(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """Points, weights and values for integrals about the `chosen` points."""
        points, weights = self.mesh.quadrature
        touched = np.repeat(chosen[self.mesh.cells].any(axis=1), len(points) // len(self.mesh.cells))
        return points[touched], weights[touched], self.mesh.sample(values)[touched]


@dataclass(frozen=True, eq=False)
class OnSamples:
    """The same for values at the samples of a vessel, which is coarser and quick enough for a film."""

    samples: Samples

    @property
    def points(self) -> Array:
        return self.samples.points

    def highest_nearby(self, values: Array) -> Array:
        return scipy.ndimage.maximum_filter(self._cube(values), 3)[self._cells]

    def connected(self, allowed: Array, seed: int) -> Array:
        labels = scipy.ndimage.label(self._cube(allowed), np.ones((3, 3, 3)))[0][self._cells]
        return labels == labels[seed]

    def quadrature(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        return self.points[chosen], self.samples.volumes[chosen], values[chosen]

    @cached_property
    def _cells(self) -> tuple[Array, ...]:
        return tuple(self.samples.cells.T)

    def _cube(self, values: Array) -> Array:
        cube = np.zeros([each.max() + 1 for each in self._cells], values.dtype)
        cube[self._cells] = values
        return cube

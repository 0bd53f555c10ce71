"""Images (F, P) on a mesh or on the samples of a vessel, with what a search for their extremes needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.samples import Samples
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class OnMesh:
    """At the points of a quadratic mesh."""

    mesh: Mesh
    across = None

    @property
    def points(self) -> Array:
        """Where the values are."""
        return self.mesh.points

    def highest_nearby(self, values: Array) -> Array:
        """The largest value among each point's neighbours and itself."""
        highest = np.zeros_like(values)
        for own, image in zip(highest, values, strict=True):
            np.maximum.at(own, self.mesh.cells, image[self.mesh.cells].max(axis=1, keepdims=True))
        return highest

    def connected(self, allowed: Array, seeds: Array) -> Array:
        """In each image, the `allowed` points that can be reached from its one of the `seeds`."""
        return np.array([self._connected(*each) for each in zip(allowed, seeds, strict=True)])

    def quadrature(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """Points, weights and values for integrals. The values are 0 but about the `chosen` points."""
        points, weights = self.mesh.quadrature
        touched = np.repeat(chosen[:, self.mesh.cells].any(axis=2), len(points) // len(self.mesh.cells), axis=1)
        return points, weights, self.mesh.sample(values.T).T * touched

    def _connected(self, allowed: Array, seed: int) -> Array:
        mesh = self.mesh
        cells, corners = np.nonzero(allowed[mesh.cells])
        side = len(allowed) + len(mesh.cells)  # The graph joins each cell to its allowed points.
        links = np.ones(len(cells), bool), (mesh.cells[cells, corners], len(allowed) + cells)
        labels = scipy.sparse.csgraph.connected_components(scipy.sparse.coo_array(links, (side, side)), False)[1]
        return labels[: len(allowed)] == labels[seed]


@dataclass(frozen=True, eq=False)
class OnSamples:
    """The same at samples, which is quick enough for a film. They may be those of a plane `across` an axis."""

    samples: Samples
    across: int | None = None

    @property
    def points(self) -> Array:
        return self.samples.points

    def highest_nearby(self, values: Array) -> Array:
        boxes = self._boxes(values)
        for axis in range(1, 4):
            own, before = np.moveaxis(boxes, axis, 0), np.moveaxis(boxes.copy(), axis, 0)
            np.maximum(own[1:], before[:-1], out=own[1:])
            np.maximum(own[:-1], before[1:], out=own[:-1])
        return boxes.reshape(len(values), -1).take(self._places[1], axis=1)

    def connected(self, allowed: Array, seeds: Array) -> Array:
        # All images are labelled at once, side by side along the last axis, since long rows are the quickest.
        (images, points), (shape, places) = np.divmod(np.flatnonzero(allowed), allowed.shape[1]), self._places
        rows, columns = np.divmod(places, shape[2])
        boxes, found = np.zeros((*shape[:2], len(allowed) * shape[2]), bool), np.zeros_like(allowed)
        starts = rows * boxes.shape[2] + columns
        boxes.ravel()[spots := starts[points] + images * shape[2]] = True
        labels = scipy.ndimage.label(boxes, np.ones((3, 3, 3)))[0].ravel()
        found[images, points] = labels[spots] == labels[starts[seeds] + np.arange(len(seeds)) * shape[2]][images]
        return found

    def quadrature(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        return self.points, self.samples.volumes, values * chosen

    @cached_property
    def _places(self) -> tuple[tuple[int, ...], Array]:
        """The shape of a box around the samples, which ends in an empty layer, and their indices in it."""
        cells = self.samples.cells[:, np.argsort(self.samples.cells.max(axis=0))]
        shape = tuple(cells.max(axis=0) + np.array([1, 1, 2]))
        return shape, np.ravel_multi_index(tuple(cells.T), shape)

    def _boxes(self, values: Array) -> Array:
        shape, places = self._places
        boxes = np.zeros((len(values), np.prod(shape)), values.dtype)
        boxes[:, places] = values
        return boxes.reshape(-1, *shape)


type Support = OnMesh | OnSamples

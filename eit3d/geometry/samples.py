"""A vessel's interior as points of a regular grid, and the continuation of their values beyond its walls.

A domain as a block of small cubes.

Images (F, P) on a mesh or on the samples of a vessel, with what a search for their extremes needs.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Plane, Shape
from eit3d.runtime.arrays import Array

_COUNT, _ACROSS = 3000, 48
"""About so many fill a vessel, and so many span a plane."""
_SMOOTHNESS = 0.06
"""The standard deviation of the smoothing, over the cube root of the volume. It is nearly one step."""
_CLEARANCE = 0.3
"""Of a step, between a sample and the wall, on which the electrodes' fields are singular."""


@dataclass(frozen=True, eq=False)
class Samples:
    """`points` (P, 3) that are `steps` (3,) apart, with the `volumes` of the parts of the vessel nearest to them."""

    points: Array
    steps: Array
    volumes: Array

    @classmethod
    def of(cls, vessel: Shape, count: int = _COUNT) -> "Samples":
        """About so many, in at least three layers."""
        widths, grid = 2 * vessel.half_widths, partial(_grid, vessel)
        volume = widths.prod() * np.mean(vessel.level(grid(np.full(3, 16))) < 1)
        counts = np.maximum(np.rint(widths / np.cbrt(volume / count)), 3)
        thin = counts == 3
        if 0 < thin.sum() < 3:
            counts[~thin] = np.rint(
                counts[~thin] * min(1, count * widths.prod() / volume / counts.prod()) ** (1 / (~thin).sum())
            )
        points, steps = grid(counts), widths / counts
        for offset in _CLEARANCE * np.vstack([np.diag(steps), -np.diag(steps)]):
            points = points[vessel.level(points + offset) < 1]
        fine = grid(2 * counts)
        nearest = scipy.spatial.KDTree(points).query(fine[vessel.level(fine) < 1])[1]
        return cls(points, steps, np.bincount(nearest, minlength=len(points)) * steps.prod() / 8)

    @classmethod
    def in_plane(cls, vessel: Shape, plane: Plane) -> "Samples":
        """One layer, whose `volumes` are areas."""
        along = np.arange(3) != plane.axis
        widths = 2 * vessel.half_widths
        counts = np.where(along, np.ceil(_ACROSS * widths / widths[along].max()), 1)
        points = _grid(vessel, counts)
        points[:, plane.axis] = plane.offset
        points, steps = points[vessel.level(points) < 1], widths / counts
        return cls(points, steps, np.full(len(points), steps[along].prod()))

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.points)

    @property
    def half_widths(self) -> Array:
        """How far the vessel extends from the origin along each axis."""
        return np.abs(self.points).max(axis=0) + self.steps / 2

    @cached_property
    def cells(self) -> Array:
        """Each sample's place (P, 3) in the grid, from 0."""
        return np.rint((self.points - self.points.min(axis=0)) / self.steps).astype(int)

    @cached_property
    def depths(self) -> Array:
        """How far (P, 3) each sample is from the wall along each axis, as a share of the vessel's half width."""
        cells, counts = self.cells, self.cells.max(axis=0) + 1
        inside = np.zeros(counts + 2, bool)
        inside[*(cells + 1).T] = True
        depths = np.full(cells.shape, np.inf)
        for axis, sign in product(range(3), (1, -1)):
            for distance in range(1, counts[axis] + 1):
                there = np.clip(cells + 1 + sign * distance * (np.arange(3) == axis), 0, counts + 1)
                reach = np.where(inside[*there.T], np.inf, distance - 0.5)
                depths[:, axis] = np.minimum(depths[:, axis], reach)
        return 2 * depths / counts

    @property
    def outermost(self) -> Array:
        """Which samples (P, 3) are the last before a wall, along each axis."""
        return self.depths * (self.cells.max(axis=0) + 1) < 2

    @cached_property
    def smoothing(self) -> "scipy.sparse.csr_array":
        """The matrix (P, P) of a Gaussian mean over the nearest samples."""
        width = _SMOOTHNESS * np.cbrt(self.volumes.sum())
        pairs = self._tree.sparse_distance_matrix(self._tree, 3.2 * width, output_type="ndarray")
        weights = np.exp(-0.5 * (pairs["v"] / width) ** 2) * self.volumes[pairs["j"]]
        weights /= np.bincount(pairs["i"], weights)[pairs["i"]]
        return scipy.sparse.csr_array((weights, (pairs["i"], pairs["j"])))

    def interpolation(self, points: Array) -> "scipy.sparse.csr_array":
        """The matrix (Q, P) of trilinear interpolation at `points`. Beyond the samples their nearest values go on."""
        corner = self.points.min(axis=0)
        places = (np.clip(points, corner, self.points.max(axis=0)) - corner) / self.steps
        cells, shares = places.astype(int), np.stack([1 - places % 1, places % 1], axis=-1)
        weights = shares[:, 0, :, None, None] * shares[:, 1, None, :, None] * shares[:, 2, None, None, :]
        nearest = np.lib.stride_tricks.sliding_window_view(self._nearest, (2, 2, 2))[*cells.T]
        rows = np.repeat(np.arange(len(points)), 8)
        return scipy.sparse.csr_array((weights.ravel(), (rows, nearest.ravel())), (len(points), len(self.points)))

    @cached_property
    def _nearest(self) -> Array:
        """The sample for each node of the grid, and of one more layer along each axis."""
        nodes = np.moveaxis(np.indices(self.cells.max(axis=0) + 2), 0, -1)
        return self._tree.query(self.points.min(axis=0) + nodes * self.steps)[1]

    def beyond(self, points: Array) -> Array:
        """About how far `points` lie beyond the vessel."""
        offsets = np.abs(points - self.points[self._tree.query(points)[1]])
        return np.maximum(offsets - self.steps / 2, 0)


def _grid(vessel: Shape, counts: Array) -> Array:
    axes = [(np.arange(each) + 0.5) / each - 0.5 for each in counts]
    return 2 * vessel.half_widths * np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3) + vessel.center


@dataclass(frozen=True, eq=False)
class Voxels:
    """A grid from the voxel about `corner` on, with `steps` (3,) between its voxels, of which some are `inside`.

    Values are arrays over those that are inside.
    """

    corner: Array
    steps: Array
    inside: Array

    @classmethod
    def of(cls, domain: Shape, count: int, constant_axis: int | None = None) -> "Voxels":
        """About so many in the domain's bounding box, or a single layer of that size along a `constant_axis`."""
        widths = 2 * domain.half_widths
        counts = np.maximum(np.rint(widths / np.cbrt(widths.prod() / count)), 3).astype(int)
        counts = np.where(np.arange(3) == constant_axis, 1, counts)
        steps = widths / counts
        corner = np.array(domain.center) - (widths - steps) / 2
        return cls(corner, steps, domain.level(corner + np.moveaxis(np.indices(counts.tolist()), 0, -1) * steps) < 1)

    @cached_property
    def points(self) -> Array:
        """Their centres (V, 3)."""
        return self.corner + np.argwhere(self.inside) * self.steps

    @property
    def volume(self) -> float:
        """That of one voxel."""
        return float(self.steps.prod())

    def cube(self, values: Array) -> Array:
        """The whole block, with 0 outside."""
        cube = np.zeros(self.inside.shape, values.dtype)
        cube[self.inside] = values
        return cube

    def sample(self, values: Array, points: Array) -> Array:
        """Trilinear interpolation at `points` (P, 3). Beyond the outermost voxels their values go on."""
        places = ((points - self.corner) / self.steps).T
        return scipy.ndimage.map_coordinates(self.cube(values)[self._nearest], places, order=1, mode="nearest")

    @cached_property
    def _nearest(self) -> tuple[Array, ...]:
        return tuple(scipy.ndimage.distance_transform_edt(~self.inside, self.steps, return_indices=True)[1])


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

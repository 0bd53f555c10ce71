"""Regular grids of points in a domain, and the supports on which images are searched for features.

`Samples` are grid points that keep clear of a vessel's wall, each with the volume that it stands for. A `Support` holds
F images (F, P), `OnMesh` or `OnSamples`, and gives what a search for their extremes needs: local maxima, connected sets
and integrals.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Plane, Shape
from eit3d.runtime.arrays import Array

_COUNT = 3000
"""The approximate number of samples in a vessel, by default."""
_ACROSS = 48
"""The number of samples along the longer side of a plane section."""
_SMOOTHNESS = 0.06
"""The standard deviation of the smoothing, over the cube root of the volume. It is nearly one step."""
_CLEARANCE = 0.3
"""The least gap along an axis between a sample and the wall, in steps. Electrodes' fields are singular on the wall."""


@dataclass(frozen=True, eq=False)
class Samples:
    """The `points` (P, 3) of a regular grid within a vessel, with the spacings `steps` (3,).

    `volumes` (P,) has the volume of the part of the vessel that is nearest to each point.
    """

    points: Array
    steps: Array
    volumes: Array

    @classmethod
    def of(cls, vessel: Shape, count: int = _COUNT) -> "Samples":
        """Fill a `vessel` with about `count` samples, on a grid of at least three layers along each axis."""
        widths = 2 * vessel.half_widths
        grid = partial(_grid, vessel)
        volume = widths.prod() * np.mean(vessel.level(grid(np.full(3, 16))) < 1)
        counts = np.maximum(np.rint(widths / np.cbrt(volume / count)), 3)
        thin = counts == 3
        if 0 < thin.sum() < 3:
            reduction = min(1, count * widths.prod() / volume / counts.prod())
            counts[~thin] = np.rint(counts[~thin] * reduction ** (1 / (~thin).sum()))
        points = grid(counts)
        steps = widths / counts
        for offset in _CLEARANCE * np.vstack([np.diag(steps), -np.diag(steps)]):
            points = points[vessel.level(points + offset) < 1]
        fine = grid(2 * counts)
        nearest = scipy.spatial.KDTree(points).query(fine[vessel.level(fine) < 1])[1]
        return cls(points, steps, np.bincount(nearest, minlength=len(points)) * steps.prod() / 8)

    @classmethod
    def in_plane(cls, vessel: Shape, plane: Plane) -> "Samples":
        """Cover the section of a `vessel` by a `plane` with one layer of samples, whose `volumes` are areas."""
        along = np.arange(3) != plane.axis
        widths = 2 * vessel.half_widths
        counts = np.where(along, np.ceil(_ACROSS * widths / widths[along].max()), 1)
        points = _grid(vessel, counts)
        points[:, plane.axis] = plane.offset
        points = points[vessel.level(points) < 1]
        steps = widths / counts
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
        """The integer indices (P, 3) of each sample in the grid, from 0."""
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
                probed = np.clip(cells + 1 + sign * distance * (np.arange(3) == axis), 0, counts + 1)
                reach = np.where(inside[*probed.T], np.inf, distance - 0.5)
                depths[:, axis] = np.minimum(depths[:, axis], reach)
        return 2 * depths / counts

    @property
    def outermost(self) -> Array:
        """A mask (P, 3) of the samples that are the last before a wall, along each axis."""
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
        """The matrix (Q, P) of trilinear interpolation at `points` (Q, 3), extended outside by the nearest values."""
        corner = self.points.min(axis=0)
        places = (np.clip(points, corner, self.points.max(axis=0)) - corner) / self.steps
        cells = places.astype(int)
        shares = np.stack([1 - places % 1, places % 1], axis=-1)
        weights = shares[:, 0, :, None, None] * shares[:, 1, None, :, None] * shares[:, 2, None, None, :]
        nearest = np.lib.stride_tricks.sliding_window_view(self._nearest, (2, 2, 2))[*cells.T]
        rows = np.repeat(np.arange(len(points)), 8)
        return scipy.sparse.csr_array((weights.ravel(), (rows, nearest.ravel())), (len(points), len(self.points)))

    @cached_property
    def _nearest(self) -> Array:
        """The index of the nearest sample to each node of the full grid, which has one more layer along each axis."""
        nodes = np.moveaxis(np.indices(self.cells.max(axis=0) + 2), 0, -1)
        return self._tree.query(self.points.min(axis=0) + nodes * self.steps)[1]

    def beyond(self, points: Array) -> Array:
        """The distances (Q, 3) along each axis by which `points` lie outside their nearest sample's grid cell.

        They are 0 within the sampled volume, and estimate the distance from the vessel elsewhere.
        """
        offsets = np.abs(points - self.points[self._tree.query(points)[1]])
        return np.maximum(offsets - self.steps / 2, 0)


def _grid(vessel: Shape, counts: Array) -> Array:
    """The centres (P, 3) of the cells of a grid with `counts` (3,) cells, which fills the vessel's bounding box."""
    axes = [(np.arange(count) + 0.5) / count - 0.5 for count in counts]
    return 2 * vessel.half_widths * np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3) + vessel.center


@dataclass(frozen=True, eq=False)
class OnMesh:
    """The support of F images (F, P) that are given at the P points of a quadratic `mesh`."""

    mesh: Mesh
    across = None
    """None, since a mesh fills a volume. See `OnSamples.across`."""

    @property
    def points(self) -> Array:
        """The points (P, 3) at which the images are given."""
        return self.mesh.points

    def highest_nearby(self, values: Array) -> Array:
        """The maximum (F, P) of non-negative `values` (F, P) over each point and those that share a cell with it."""
        highest = np.zeros_like(values)
        for maxima, image in zip(highest, values, strict=True):
            np.maximum.at(maxima, self.mesh.cells, image[self.mesh.cells].max(axis=1, keepdims=True))
        return highest

    def connected(self, allowed: Array, seeds: Array) -> Array:
        """The connected component (F, P) of each image's mask `allowed` (F, P) that holds its point of `seeds` (F,)."""
        return np.array([self._connected(mask, seed) for mask, seed in zip(allowed, seeds, strict=True)])

    def quadrature(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """Quadrature points (Q, 3), weights (Q,) and the images' values (F, Q) there.

        The values are 0 in cells that have none of the points in the mask `chosen` (F, P).
        """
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
    """The support of F images (F, P) that are given at P `samples`, which is quick enough for a time series.

    If the samples are one plane section, `across` is the axis normal to it.
    """

    samples: Samples
    across: int | None = None

    @property
    def points(self) -> Array:
        """The points (P, 3) at which the images are given."""
        return self.samples.points

    def highest_nearby(self, values: Array) -> Array:
        """The maximum (F, P) of non-negative `values` (F, P) over each sample and its 26 neighbours."""
        boxes = self._boxes(values)
        for axis in range(1, 4):
            maxima, before = np.moveaxis(boxes, axis, 0), np.moveaxis(boxes.copy(), axis, 0)
            np.maximum(maxima[1:], before[:-1], out=maxima[1:])
            np.maximum(maxima[:-1], before[1:], out=maxima[:-1])
        return boxes.reshape(len(values), -1).take(self._places[1], axis=1)

    def connected(self, allowed: Array, seeds: Array) -> Array:
        """The connected component (F, P) of each image's mask `allowed` (F, P) that holds its point of `seeds` (F,)."""
        # All images are labelled at once, side by side along the last axis, since long rows are the quickest.
        images, points = np.divmod(np.flatnonzero(allowed), allowed.shape[1])
        shape, places = self._places
        rows, columns = np.divmod(places, shape[2])
        boxes = np.zeros((*shape[:2], len(allowed) * shape[2]), bool)
        starts = rows * boxes.shape[2] + columns
        spots = starts[points] + images * shape[2]
        boxes.ravel()[spots] = True
        labels = scipy.ndimage.label(boxes, np.ones((3, 3, 3)))[0].ravel()
        seed_labels = labels[starts[seeds] + np.arange(len(seeds)) * shape[2]]
        reached = np.zeros_like(allowed)
        reached[images, points] = labels[spots] == seed_labels[images]
        return reached

    def quadrature(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """The samples (P, 3), their volumes (P,), and the `values` (F, P) with 0 outside the mask `chosen` (F, P)."""
        return self.points, self.samples.volumes, values * chosen

    @cached_property
    def _places(self) -> tuple[tuple[int, ...], Array]:
        """The shape of a box around the samples, which ends in an empty layer, and their flat indices (P,) in it."""
        cells = self.samples.cells[:, np.argsort(self.samples.cells.max(axis=0))]
        shape = tuple(cells.max(axis=0) + np.array([1, 1, 2]))
        return shape, np.ravel_multi_index(tuple(cells.T), shape)

    def _boxes(self, values: Array) -> Array:
        """Spread images (F, P) into F boxes of the shape in `_places`, with 0 where there is no sample."""
        shape, places = self._places
        boxes = np.zeros((len(values), np.prod(shape)), values.dtype)
        boxes[:, places] = values
        return boxes.reshape(-1, *shape)


type Support = OnMesh | OnSamples

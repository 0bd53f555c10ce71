"""`LevelSet`: a solid of any shape, which is where a function on voxels is positive."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from eit3d.geometry.shapes import Shape, Vector
from eit3d.geometry.voxels import Voxels
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class LevelSet(Shape):
    """The solid in which the `depths` are positive. They are roughly the signed distance from its surface.

    Only the voxels of the mask `room` count towards its measures, so it may end at a wall. Its `level` goes on beyond
    that. It need not be convex, and of a `Shape`'s methods it has only that, the bounding box and the two motions.
    """

    depths: Voxels
    room: Array

    @classmethod
    def of_mask(cls, mask: Array, room: Voxels) -> Self:
        """The solid of the voxels in a `mask`, with its steps smoothed. The values of the `room` are a mask too."""
        rough = cls(replace(room, values=np.where(mask, 1.0, -1.0)), room.values)
        return rough.with_depths(scipy.ndimage.gaussian_filter(rough.distances, 1, mode="nearest"))

    def with_depths(self, values: Array) -> Self:
        """A solid on the same voxels, with other `values` of the depths."""
        return replace(self, depths=replace(self.depths, values=values))

    @cached_property
    def inside(self) -> Array:
        """The mask of the solid's voxels."""
        return (self.depths.values > 0) & self.room

    @cached_property
    def filled(self) -> Array:
        """The share of each voxel that the solid fills."""
        return np.clip(self.depths.values / self.step + 0.5, 0, 1) * self.room

    @property
    def volume(self) -> float:
        """The solid's volume."""
        return float(self.filled.sum()) * self.depths.volume

    @property
    def varying(self) -> Array:
        """Whether the solid may vary along each axis (3,). It does not where there is one layer of voxels."""
        return np.array(self.room.shape) > 1

    @property
    def step(self) -> float:
        """The width of a voxel."""
        return float(self.depths.steps[self.varying].mean())

    @cached_property
    def distances(self) -> Array:
        """Each voxel's signed distance from the surface, to within half of a voxel. A wall is no part of that."""
        transform = scipy.ndimage.distance_transform_edt
        if not (self.room & ~self.inside).any():  # It fills its room, so the wall is all the surface that it has.
            return np.where(self.room, self.wall_distances + self.step, self.step)
        inner = transform(~self.room | self.inside, self.depths.steps)
        outer = transform(~self.inside, self.depths.steps)
        return inner - outer - np.sign(inner - outer) * self.step / 2

    @property
    def wall_distances(self) -> Array:
        """Each voxel's distance from the nearest one beyond the room."""
        padded = np.pad(self.room, [(int(varies),) * 2 for varies in self.varying])
        inner = tuple(slice(1, -1) if varies else slice(None) for varies in self.varying)
        return scipy.ndimage.distance_transform_edt(padded, self.depths.steps)[inner]

    @cached_property
    def thickness(self) -> float:
        """The radius of the largest ball, or in one layer of voxels the largest disc, within the solid."""
        return float(self.distances[self.inside].max()) + self.step / 2

    def pieces(self) -> list[Self]:
        """The solid's connected pieces."""
        labels, count = scipy.ndimage.label(self.inside, np.ones((3, 3, 3)))
        if count < 2:
            return [self] * count
        rough = (self.with_depths(np.where(labels == label, 1.0, -1.0)) for label in range(1, count + 1))
        return [self.with_depths(np.minimum(self.depths.values, piece.distances + self.step)) for piece in rough]

    def lobes(self, narrowing: float) -> list[Self]:
        """The parts of the solid between its waists, or the solid alone if it has none.

        A waist is thinner than the share `narrowing` of what lies on either side of it.
        """
        distances = self.distances * self.room
        for depth in self.thickness * np.linspace(0.1, 0.9, 17):
            labels, count = scipy.ndimage.label(distances > depth, np.ones((3, 3, 3)))
            cores = [label for label in range(1, count + 1) if narrowing * distances[labels == label].max() > depth]
            if len(cores) > 1:
                indices = scipy.ndimage.distance_transform_edt(~np.isin(labels, cores), return_indices=True)[1]
                room = replace(self.depths, values=self.room)
                return [self.of_mask(self.inside & (labels[*indices] == core), room) for core in cores]
        return [self]

    def displaced(self, outward: Callable[[Array], Array], limit: float) -> Self:
        """The solid whose surface has moved `outward` by a function of its points (P, 3), and by `limit` at most."""
        values, centers = self.depths.values, self.depths.centers
        in_room, crossings = scipy.ndimage.binary_dilation(self.room), []
        for axis in np.flatnonzero(self.varying):
            low, high = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
            crosses = ((values[low] > 0) != (values[high] > 0)) & in_room[low] & in_room[high]
            shares = values[low][crosses] / (values[low] - values[high])[crosses]
            crossings.append(centers[low][crosses] + np.outer(shares, self.depths.steps * np.eye(3)[axis]))
        on_surface = np.vstack(crossings)
        if not len(on_surface):
            return self
        moves = np.clip(outward(on_surface), -limit, limit)
        near = np.abs(self.distances) < np.abs(moves).max() + 3 * self.step
        nearest = scipy.spatial.KDTree(on_surface).query(centers[near])[1]
        inward = self.gradient(on_surface)
        inward /= np.linalg.norm(inward, axis=1, keepdims=True) + 1e-12
        depths = self.distances.copy()
        # The distance from the nearest tangent plane is far more accurate than that between voxels, unless it is wrong.
        from_plane = ((centers[near] - on_surface[nearest]) * inward[nearest]).sum(axis=1)
        depths[near] = np.clip(from_plane, depths[near] - self.step, depths[near] + self.step) + moves[nearest]
        return self.with_depths(depths)

    def gradient(self, points: Array) -> Array:
        """The gradient (P, 3) of the depths at some `points` (P, 3)."""
        nudges = self.step / 2 * np.eye(3)
        return np.column_stack([self.depths(points + x) - self.depths(points - x) for x in nudges]) / self.step

    @cached_property
    def _box(self) -> Array:
        """The lower and the upper corner (2, 3) of the bounding box."""
        indices = np.argwhere(self.inside)
        return self.depths.corner + np.array([indices.min(axis=0) - 0.5, indices.max(axis=0) + 0.5]) * self.depths.steps

    @property
    def center(self) -> Vector:  # type: ignore[override]
        return tuple(self._box.mean(axis=0).tolist())

    @property
    def half_widths(self) -> Array:
        return np.ptp(self._box, axis=0) / 2

    def level(self, points: Array) -> Array:
        return 1 - self.depths(np.reshape(points, (-1, 3))).reshape(np.shape(points)[:-1]) / self.half_widths.min()

    def scaled(self, factor: float) -> Self:
        depths = self.depths
        return replace(self, depths=Voxels(factor * depths.corner, factor * depths.steps, factor * depths.values))

    def moved(self, offset: Array) -> Self:
        return replace(self, depths=replace(self.depths, corner=self.depths.corner + offset))

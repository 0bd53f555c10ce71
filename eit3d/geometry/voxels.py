"""`Voxels`: values on a regular block of points, which serve for σ, for q, for the unknowns of a fit and for masks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Voxels:
    """A three-dimensional array of `values`, at points that begin at a `corner` (3,) and are `steps` (3,) apart.

    Calling it interpolates the values trilinearly at points (P, 3). Beyond the block they continue unchanged.
    """

    corner: Array
    steps: Array
    values: Array

    @classmethod
    def cube(cls, values: Array, extent: float = 1.0) -> Self:
        """Place `values` (n, n, n) on the grid that spans [−`extent`, `extent`] along each axis."""
        return cls(np.full(3, -extent), np.full(3, 2 * extent / (len(values) - 1)), values)

    @classmethod
    def mask_of(cls, domain: Shape, count: int, constant_axis: int | None = None) -> Self:
        """Fill a `domain`'s bounding box with about `count` voxels, whose values say which centres lie in the domain.

        Only one layer is kept along any `constant_axis`.
        """
        widths = 2 * domain.half_widths
        counts = np.maximum(np.rint(widths / np.cbrt(widths.prod() / count)), 3).astype(int)
        counts = np.where(np.arange(3) == constant_axis, 1, counts)
        steps = widths / counts
        block = cls(np.array(domain.center) - (widths - steps) / 2, steps, np.empty(counts, bool))
        return cls(block.corner, steps, domain.level(block.centers) < 1)

    @property
    def centers(self) -> Array:
        """The centres (..., 3) of all voxels, in the shape of the block."""
        return self.corner + np.moveaxis(np.indices(self.values.shape), 0, -1) * self.steps

    @property
    def volume(self) -> float:
        """The volume of one voxel."""
        return float(self.steps.prod())

    def __call__(self, points: Array) -> Array:
        indices = ((points - self.corner) / self.steps).T
        return scipy.ndimage.map_coordinates(self.values, indices, order=1, mode="nearest")

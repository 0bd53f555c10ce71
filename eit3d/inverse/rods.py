"""Objects in a tank whose electrodes see no difference along z. There they are rods, from the floor to the lid.

Boundary integrals need a closed surface, so each rod is stood in for by an upright ellipsoid with its cross-section.
That is as slender as a mesh is quick to follow. It lies in the fields of the middle plane, and its response is scaled
to the tank's depth.
"""

from dataclasses import dataclass

import numpy as np

from eit3d.fem.recipe import SLENDER
from eit3d.geometry.shapes import Shape
from eit3d.inverse.ellipsoids import CENTER, contrast_of, numbers_of, squares_of
from eit3d.inverse.object_fit import Fitter
from eit3d.runtime.arrays import Array

_OVERHANG = 6
"""The least length of the ellipsoid in the result, over the depth. Its radius then falls by 1.4% toward the lid."""


@dataclass(frozen=True, eq=False)
class RodFitter(Fitter):
    """Only the cross-sections and the contrasts change."""

    MOVABLE = np.array([1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1], bool)
    FIRST_AXIS = 1

    def with_room(self, objects: Array) -> Array:
        widths = [np.linalg.det(squares_of(each)[:2, :2]) ** 0.25 for each in objects]
        return super().with_room(self._upright(objects, SLENDER * np.array(widths)))

    def real(self, objects: Array) -> Array:
        lengths = [max(squares_of(each)[2, 2] ** 0.5, _OVERHANG * self.domain.half_widths[2]) for each in objects]
        return self._upright(objects, np.array(lengths))

    def moment(self, numbers: Array) -> float:
        contrast, area = contrast_of(numbers), np.pi * np.linalg.det(squares_of(numbers)[:2, :2]) ** 0.5
        return float(4 * area * self.domain.half_widths[2] * ((contrast - 1) / (contrast + 1)).real)

    def _upright(self, objects: Array, half_lengths: Array) -> Array:
        rows = []
        for each, length in zip(objects, half_lengths, strict=True):
            squares = np.diag([0, 0, length**2])
            squares[:2, :2] = squares_of(each)[:2, :2]
            rows.append(numbers_of(_in_middle(each[CENTER], self.domain), squares, contrast_of(each)))
        return np.array(rows)

    def _outline(self, shape: Shape) -> Array:
        return _in_middle(super()._outline(shape), self.domain)


def for_stand_in(points: Array, domain: Shape) -> tuple[Array, float]:
    """Where to take the fields for `points` that span a stand-in, and the factor for them."""
    return _in_middle(points, domain), float(3 * domain.half_widths[2] / np.ptp(points[:, 2])) ** 0.5


def _in_middle(points: Array, domain: Shape) -> Array:
    return np.where([False, False, True], domain.center, points)

"""Electrodes that are bent round the side of an upright vessel: round a corner, or all round a column."""

from dataclasses import dataclass

import numpy as np

from eit3d.geometry.shapes import Shape, Vector
from eit3d.runtime.arrays import Array

_CLOSED = 0.99, 1.05
"""The shares of the perimeter between which a width stands for all of it. They allow for a rounded π."""


@dataclass(frozen=True)
class Band(Shape):
    """The wedge about the z axis from the angle `start` on, over a `span` of radians and a `height`.

    Its `center` lies on the wall.
    """

    center: Vector
    start: float
    span: float
    height: float

    @classmethod
    def on(cls, vessel: Shape, center: Array, size: tuple[float, float]) -> "Band | None":
        """That of a rectangle whose width is measured along the wall, unless the wall is too short or too low."""
        middle = float(np.arctan2(center[1], center[0]))
        angles = middle + np.linspace(-np.pi, np.pi, 2**14 + 1)
        arcs = np.append(0, np.linalg.norm(np.diff(_side(vessel, angles, 0), axis=0), axis=1).cumsum())
        reach = (abs(center[2]) + size[1] / 2) / vessel.half_widths[2]
        if size[0] > _CLOSED[1] * arcs[-1] or reach > 1 + 1e-3:
            return None
        own = np.interp(middle, angles, arcs) + np.array([-0.5, 0.5]) * size[0]
        turns, own = np.divmod(own, arcs[-1])
        start, end = np.interp(own, arcs, angles) + 2 * np.pi * turns
        start, span = (middle - np.pi, 2 * np.pi) if size[0] > _CLOSED[0] * arcs[-1] else (start, end - start)
        return cls(tuple(center.tolist()), float(start), float(span), size[1] * (1.002 if reach > 1 - 1e-3 else 1))

    @property
    def half_widths(self) -> Array:
        """A wedge has no end."""
        return np.array([np.inf, np.inf, self.height / 2])

    def level(self, points: Array) -> Array:
        """Below 1 within it."""
        turned = (np.arctan2(points[..., 1], points[..., 0]) - self.start - self.span / 2 + np.pi) % (2 * np.pi) - np.pi
        across = 0 if self.span == 2 * np.pi else np.abs(turned) / self.span
        return 2 * np.maximum(across, np.abs(points[..., 2] - self.center[2]) / self.height)

    def rim(self, vessel: Shape) -> Array:
        """Points on the wall around the electrode."""
        angles, ends = self.start + np.linspace(0, self.span, 65), np.array([-0.5, 0.5]) * self.height + self.center[2]
        low, high = np.clip(ends, -vessel.half_widths[2], vessel.half_widths[2])
        return np.vstack([_side(vessel, angles, low), _side(vessel, angles[::-1], high)])


def _side(vessel: Shape, angles: Array, z: float) -> Array:
    outward = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return outward / vessel.level(outward)[:, None] + [0, 0, z]

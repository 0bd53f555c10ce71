"""Concentric shells in closed form: their boundary data, and their effect on the data of a change in their core."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Ball, Ellipsoid
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Layers:
    """The response of concentric shells in the unit ball, as arrays (N+1,) over the degree n.

    `eigenvalues` are those of the shells' data D = Λγ − Λ1. The potential Y_n on the sphere becomes `transmission` × rⁿ
    Y_n in the core. Between two points x and y of the core, Green's function exceeds that of a uniform ball by
    `reflection` times the product of rⁿ Y_n at x and at y.
    """

    eigenvalues: Array
    transmission: Array
    reflection: Array

    @classmethod
    def of(cls, phantom: Phantom, degree: int) -> Self:
        """Compute the response up to a `degree`, for a `phantom` of balls about the origin.

        In each shell u = A rⁿ + B r^{−n−1}. Both u and its current are continuous, which carries A and B outward. That
        is done for the solutions that begin as rⁿ and as r^{−n−1}.
        """
        n = np.arange(degree + 1)
        radii = np.unique([0.0, 1.0, *(inclusion.shape.outer_radius for inclusion in phantom.inclusions)])
        values = phantom.relative(np.outer((radii[1:] + radii[:-1]) / 2, [1, 0, 0]))
        a, b = np.eye(2)[..., None] * np.ones(degree + 1)
        for radius, inside, outside in zip(radii[1:], values, values[1:], strict=False):
            power = np.maximum(radius ** (2 * n + 1), 1e-100)
            jump = (inside / outside - 1) * (n * a * power - (n + 1) * b) / (2 * n + 1)
            a, b = a + jump / power, b - jump
        regular, singular = a + b
        return cls(-(2 * n + 1) * b[0] / regular, 1 / regular, (1 - singular / regular) / (2 * n + 1))


def is_concentric(phantom: Phantom) -> bool:
    """Whether a `phantom` is piecewise constant, and all its inclusions are balls about the origin."""
    return phantom.piecewise_constant and all(
        isinstance(shape, Ball | Ellipsoid) and not any(shape.center) and np.ptp(shape.half_widths) == 0
        for shape in (inclusion.shape for inclusion in phantom.inclusions)
    )

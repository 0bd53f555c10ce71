"""One sharp object to first order in its unknowns, with their prior.

An object's surface moves outward by a polynomial φ, in Legendre's basis on its bounding box. The prior holds the inward
slope of φ near 1, so that the surface comes to rest on the zeros of φ. The terms up to the second degree are free, and
make an ellipsoid. The higher ones have a variance, the object's *roughness*.

R counts readings, F the triangles of the surface, and N the unknowns: the coefficients of φ, and then the real and any
imaginary part of the reflection. A *Gram matrix* G (N + 1, N + 1) stands for the sum of squares (x, −1) G (x, −1)ᵀ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from eit3d.geometry.level_set import LevelSet
from eit3d.linear.misfit import Misfits, all_residuals
from eit3d.refine.bodies import ROUGHNESSES, Body, contrast_of
from eit3d.refine.interfaces import CutSolution, Interface
from eit3d.runtime.arrays import Array, from_parts

_DEGREE, _DECAY = 8, 2
"""The degree of φ, and the power of a term's degree by which its standard deviation falls."""
_SLOPE_DEVIATION = 0.1
"""The prior standard deviation of the slope of φ, as a root mean square over the surface. It favours round objects."""
_VOLUME_DEVIATION, _REFLECTION_DEVIATION = 1.5, 2
"""The prior standard deviations of the logarithm of the volume over the first one, and of the reflection."""
_REACH = 0.3
"""The longest step: the root mean square of the surface's motion over the thickness, or the change of reflection."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The products of Legendre polynomials up to the total degree `_DEGREE`, on a box around a `solid`."""

    solid: LevelSet

    @cached_property
    def powers(self) -> Array:
        """The degrees (·, 3) of each product's factors."""
        ranges = (range(1 + _DEGREE * varies) for varies in self.solid.varying)
        return np.array([powers for powers in product(*ranges) if sum(powers) <= _DEGREE])

    def __call__(self, points: Array) -> Array:
        """The products' values (P, ·) at some `points` (P, 3)."""
        factors = legendre.legvander(((points - self.solid.center) / (1.2 * self.solid.half_widths)).T, _DEGREE)
        x, y, z = (values[:, powers] for values, powers in zip(factors, self.powers.T, strict=True))
        return x * y * z


@dataclass(frozen=True, eq=False)
class Surface:
    """One `body` to first order in its unknowns.

    Its triangles have these `shares` (F,) of its area. Moving them onto the solid's curved surface would change the
    whitened data by the `correction` (R,). Each coefficient of φ moves them by the `displacements` (F, ·), and raises
    the logarithm of the volume by the `growths`. The unknowns change the data by the `columns` (R, N), and the `signal`
    (R,) is what a growth by the whole volume would do. `prior` is the Gram matrix of the terms for the slope and the
    volume.
    """

    body: Body
    basis: Basis
    shares: Array
    correction: Array
    displacements: Array
    growths: Array
    columns: Array
    signal: Array
    prior: Array

    @classmethod
    def of(cls, solution: CutSolution, index: int, interface: Interface, misfits: Misfits) -> Self:
        """Linearize the body with this `index` in a `solution`, where it has the `interface`."""
        body = solution.bodies[index]
        solid, basis = body.solid, Basis(body.solid)
        middles, shares = interface.corners.mean(axis=1), interface.areas / interface.areas.sum()
        points = (interface.corners + middles[:, None]).reshape(-1, 3) / 2  # A quadrature that is exact for quadratics.
        gradients = solid.gradient(middles)
        slopes = np.maximum(np.linalg.norm(gradients, axis=1), 0.3)
        nudges = 1e-4 * gradients / slopes[:, None]
        normal_slopes = (basis(middles + nudges) - basis(middles - nudges)) / 2e-4
        displacements = basis(points).reshape(-1, 3, len(basis.powers)).mean(axis=1)
        offsets = solid.depths(points).reshape(-1, 3).mean(axis=1)
        displacements -= offsets[:, None] * normal_slopes  # φ counts on the solid's surface, and not on the triangles.
        dilation = ((middles - solid.center) * interface.normals).sum(axis=1) / solid.varying.sum()
        changes = interface.changes(misfits, np.column_stack([displacements, offsets, dilation]))
        by_reflection = solution.by_contrast(index) * (body.contrast + 1) ** 2 / 2
        by_parts = [
            all_residuals(misfits) - all_residuals(misfits, unit * by_reflection) for unit in (1, 1j)[: len(misfits)]
        ]
        columns = np.column_stack([changes[:, :-2], *by_parts])

        growths = interface.areas @ displacements / solid.volume
        of_slope = np.column_stack([normal_slopes, np.ones(len(middles))])
        of_volume = np.append(growths, np.log(body.first_volume / solid.volume))
        rows = np.vstack([np.sqrt(shares)[:, None] * of_slope / _SLOPE_DEVIATION, of_volume / _VOLUME_DEVIATION])
        rows = np.insert(rows, [-1] * len(misfits), 0, axis=1)
        correction, signal = changes[:, -2:].T
        if not len(middles):  # The body fills its part of a baseline, and only its value can change.
            signal = by_parts[0] * abs(body.reflection)
        return cls(body, basis, shares, correction, displacements, growths, columns, signal, rows.T @ rows)

    @property
    def present(self) -> Array:
        """The last one or two unknowns as they are now: the real and any imaginary part of the reflection."""
        reflection = complex(self.body.reflection)
        return np.array([reflection.real, reflection.imag][: self.columns.shape[1] - len(self.growths)])

    def scales(self, roughness: int) -> Array:
        """The prior standard deviations (N,) of the unknowns, for this index among the `ROUGHNESSES`."""
        degrees = self.basis.powers.sum(axis=1)
        higher = ROUGHNESSES[roughness] * (np.maximum(degrees, 1) / 3) ** -_DECAY
        sizes = self.body.solid.thickness * np.where(degrees <= 2, 10, higher)
        return np.append(sizes, np.full(len(self.present), _REFLECTION_DEVIATION))

    @cached_property
    def stride(self) -> Array:
        """The Gram matrix of a step's squared length, in units of the longest that is allowed."""
        count = len(self.present)
        moves = np.column_stack([self.displacements, np.zeros((len(self.shares), count + 1))])
        moves *= np.sqrt(self.shares)[:, None] / self.body.solid.thickness
        values = np.column_stack([np.zeros((count, len(self.growths))), np.eye(count), self.present])
        rows = np.vstack([moves, values]) / _REACH
        return rows.T @ rows

    def length(self, unknowns: Array) -> float:
        """The length of the step to these `unknowns` (N,), in units of the longest that is allowed."""
        extended = np.append(unknowns, -1)
        return float(np.sqrt(max(extended @ self.stride @ extended, 0)))

    def moved(self, unknowns: Array) -> Body:
        """The body that has these `unknowns` (N,).

        Its surface moves by the value of φ on it, as the linear model has it. To jump to the zeros of φ would not do,
        since φ may have further ones beside the surface.
        """
        solid, (coefficients, reflection) = self.body.solid, np.split(unknowns, [len(self.growths)])
        moved = solid.displaced(lambda points: self.basis(points) @ coefficients, 3 * _REACH * solid.thickness)
        return replace(self.body, solid=moved, contrast=contrast_of(from_parts(reflection[:, None]).item()))

"""An ellipsoid of constant admittivity as eleven numbers, any values of which are valid.

They are its centre, the logarithms of its mean radius and of its contrast, five for its shape, and its phase. The five
make a symmetric matrix without trace, whose eigenvectors are the axes and whose eigenvalues add to the log of the
radius. So a ball is no special case, as it would be with angles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any, Self

import numpy as np

from eit3d.geometry.admittivity import number, passive
from eit3d.geometry.phantom import Inclusion
from eit3d.geometry.shapes import Ball, Ellipsoid, Shape
from eit3d.runtime.arrays import Array

COUNT = 11
CENTER, SIZE, CONTRAST, SHAPE, PHASE = slice(3), 3, 4, slice(5, 10), 10

_SHAPES = np.array(
    [np.diag([1, -1, 0]) / 2**0.5, np.diag([1, 1, -2]) / 6**0.5]
    + [(np.outer(a, b) + np.outer(b, a)) / 2**0.5 for a, b in combinations(np.eye(3), 2)]
)


@dataclass(frozen=True)
class FittedObject:
    """An ellipsoid with one row of `axes` for each of its `radii`, the longest first, and the standard errors.

    Its `moment` is its volume times 3 (c − 1)/(c + 2) for the contrast c, or for a rod times 2 (c − 1)/(c + 1).
    """

    center: list[float]
    radii: list[float]
    axes: list[list[float]]
    conductivity: float
    center_error: list[float]
    radii_error: list[float]
    conductivity_error: float
    susceptivity: float | None = None
    susceptivity_error: float | None = None
    moment: float | None = None
    moment_error: float | None = None

    @classmethod
    def of(cls, numbers: Array, covariance: Array, background: complex = 1.0) -> Self:
        """The errors are those of first order. In a complex `background` it has a susceptivity."""
        radii, axes = _radii_and_axes(numbers)
        slopes = np.zeros((3, COUNT))
        slopes[:, SIZE], slopes[:, SHAPE] = 1, np.einsum("ka,sab,kb->ks", axes, _SHAPES, axes)
        errors, value = np.sqrt(np.diag(covariance)), complex(passive(background * contrast_of(numbers), background))
        turned = np.array([[value.real, -value.imag], [value.imag, value.real]])
        real, imaginary = np.diag(turned @ covariance[np.ix_(*[[CONTRAST, PHASE]] * 2)] @ turned.T) ** 0.5
        return cls(
            numbers[CENTER].tolist(),
            radii.tolist(),
            axes.tolist(),
            value.real,
            errors[CENTER].tolist(),
            (radii * np.sqrt(np.diag(slopes @ covariance @ slopes.T))).tolist(),
            float(real),
            *((value.imag, float(imaginary)) if isinstance(background, complex) else ()),
        )

    def reaching(self, others: Sequence["FittedObject"]) -> Self:
        """With errors that are large enough for all the `others` to lie within two of them."""

        def widened(name: str) -> Any:
            gaps = [np.abs(np.subtract(getattr(each, name), getattr(self, name))) / 2 for each in others]
            return np.max([getattr(self, f"{name}_error"), *gaps], axis=0).tolist()

        names = [
            name for name in ("center", "radii", "conductivity", "susceptivity") if getattr(self, name) is not None
        ]
        return replace(self, **{f"{name}_error": widened(name) for name in names})

    def placed(self, length: float, origin: Array) -> Self:
        """In the units of a domain of this radius and centre."""
        lengths = {
            name: (length * np.array(getattr(self, name))).tolist() for name in ("radii", "center_error", "radii_error")
        }
        lengths |= {name: length**3 * (getattr(self, name) or 0.0) for name in ("moment", "moment_error")}
        return replace(self, center=(origin + length * np.array(self.center)).tolist(), **lengths)

    def times(self, factor: complex) -> Self:
        """With its admittivity multiplied by a `factor`."""
        value, errors = factor * number(self.conductivity, self.susceptivity), abs(factor) * self.conductivity_error
        if self.susceptivity_error is None:
            return replace(self, conductivity=value.real, conductivity_error=errors)
        own = replace(self, susceptivity=value.imag, susceptivity_error=abs(factor) * self.susceptivity_error)
        return replace(own, conductivity=value.real, conductivity_error=errors)

    def inclusion(self, name: str = "") -> Inclusion:
        """A ball if its radii are equal."""
        center, radii, axes = tuple(self.center), tuple(self.radii), tuple(map(tuple, self.axes))
        shape = Ball(center, radii[0]) if radii[0] == radii[2] else Ellipsoid(center, radii, axes)  # type: ignore[arg-type]
        return Inclusion(shape, self.conductivity, name, self.susceptivity or 0.0)


def numbers_of(center: Array, squares: Array, contrast: complex) -> Array:
    """For the matrix whose eigenvalues are the `squares` of the radii."""
    values, vectors = np.linalg.eigh(squares)
    logarithm = vectors * np.log(values) / 2 @ vectors.T
    shape = (_SHAPES * logarithm).sum(axis=(1, 2))
    return np.array([*center, np.trace(logarithm) / 3, np.log(abs(contrast)), *shape, np.angle(contrast)])


def contrast_of(numbers: Array) -> complex:
    """γ over the background."""
    size, phase = float(np.exp(numbers[CONTRAST])), float(numbers[PHASE])
    return size * number(math.cos(phase), math.sin(phase))


def first_guess(center: Array, radius: float, contrast: complex, domain: Shape) -> Array:
    """A ball, which is flattened if the domain is thinner."""
    radii = np.clip(radius, 0.03, 0.9 * domain.half_widths)
    return numbers_of(center, np.diag(radii**2), contrast * np.clip(abs(contrast), 0.02, 50) / abs(contrast))


def squares_of(numbers: Array) -> Array:
    """That matrix."""
    radii, axes = _radii_and_axes(numbers)
    return axes.T * radii**2 @ axes


def shape_of(numbers: Array) -> Ellipsoid:
    """The solid."""
    return _shape(*numbers.tolist())


@lru_cache(64)
def _shape(*numbers: float) -> Ellipsoid:
    radii, axes = _radii_and_axes(np.array(numbers))
    return Ellipsoid(numbers[CENTER], tuple(radii), tuple(axes))  # type: ignore[arg-type]


def inclusions_of(objects: Array) -> tuple[Inclusion, ...]:
    """One for each row."""
    return tuple(Inclusion(shape_of(each), (value := contrast_of(each)).real, "", value.imag) for each in objects)


def _radii_and_axes(numbers: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(-np.tensordot(numbers[SHAPE], _SHAPES, 1))
    return np.exp(numbers[SIZE] - values), vectors.T

"""An ellipsoid of constant admittivity as a vector of eleven parameters, any values of which are valid.

The parameters are the centre (three), the logarithms of the mean radius and of the contrast's modulus, five for the
shape, and the contrast's phase. The five make a symmetric matrix without trace, whose eigenvectors are the axes and
whose eigenvalues add to the logarithm of the radius. So a ball is no special case, as it would be with Euler angles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any, Self

import numpy as np

from eit3d.geometry.admittivity import clip_phase, number
from eit3d.geometry.phantom import Inclusion
from eit3d.geometry.shapes import Ball, Ellipsoid, Shape
from eit3d.runtime.arrays import Array

PARAMETER_COUNT = 11
CENTER, SIZE, CONTRAST, SHAPE, PHASE = slice(3), 3, 4, slice(5, 10), 10
"""The indices of the parameters in their vector."""

_SHAPE_BASIS = np.array(
    [np.diag([1, -1, 0]) / 2**0.5, np.diag([1, 1, -2]) / 6**0.5]
    + [(np.outer(a, b) + np.outer(b, a)) / 2**0.5 for a, b in combinations(np.eye(3), 2)]
)
"""An orthonormal basis (5, 3, 3) of the symmetric matrices without trace."""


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
    def of(cls, parameters: Array, covariance: Array, background: complex = 1.0) -> Self:
        """Describe the ellipsoid with these `parameters`, propagating their `covariance` (11, 11) to first order.

        Its admittivity is its contrast times the `background`. It has a susceptivity if that is of complex type.
        """
        radii, axes = _radii_and_axes(parameters)
        slopes = np.zeros((3, PARAMETER_COUNT))
        slopes[:, SIZE], slopes[:, SHAPE] = 1, np.einsum("ka,sab,kb->ks", axes, _SHAPE_BASIS, axes)
        errors = np.sqrt(np.diag(covariance))
        value = complex(clip_phase(background * contrast_of(parameters), background))
        value_slopes = np.array([[value.real, -value.imag], [value.imag, value.real]])
        contrast_covariance = covariance[np.ix_([CONTRAST, PHASE], [CONTRAST, PHASE])]
        real_error, imaginary_error = np.diag(value_slopes @ contrast_covariance @ value_slopes.T) ** 0.5
        return cls(
            parameters[CENTER].tolist(),
            radii.tolist(),
            axes.tolist(),
            value.real,
            errors[CENTER].tolist(),
            (radii * np.sqrt(np.diag(slopes @ covariance @ slopes.T))).tolist(),
            float(real_error),
            *((value.imag, float(imaginary_error)) if isinstance(background, complex) else ()),
        )

    def widened_to(self, others: Sequence["FittedObject"]) -> Self:
        """Widen the standard errors until each of the `others` lies within two of them."""

        def widened(name: str) -> Any:
            gaps = [np.abs(np.subtract(getattr(other, name), getattr(self, name))) / 2 for other in others]
            return np.max([getattr(self, f"{name}_error"), *gaps], axis=0).tolist()

        names = [
            name for name in ("center", "radii", "conductivity", "susceptivity") if getattr(self, name) is not None
        ]
        return replace(self, **{f"{name}_error": widened(name) for name in names})

    def placed(self, length: float, origin: Array) -> Self:
        """Move the object from the unit ball to a domain whose radius is `length` and whose centre is `origin`."""
        lengths = {
            name: (length * np.array(getattr(self, name))).tolist() for name in ("radii", "center_error", "radii_error")
        }
        lengths |= {name: length**3 * (getattr(self, name) or 0.0) for name in ("moment", "moment_error")}
        return replace(self, center=(origin + length * np.array(self.center)).tolist(), **lengths)

    def times(self, factor: complex) -> Self:
        """Multiply the admittivity and its standard errors by a `factor`."""
        value = factor * number(self.conductivity, self.susceptivity)
        scaled = replace(self, conductivity=value.real, conductivity_error=abs(factor) * self.conductivity_error)
        if self.susceptivity_error is None:
            return scaled
        return replace(scaled, susceptivity=value.imag, susceptivity_error=abs(factor) * self.susceptivity_error)

    def inclusion(self, name: str = "") -> Inclusion:
        """The object as an inclusion of a phantom. Its shape is a `Ball` if the radii are equal."""
        center, radii, axes = tuple(self.center), tuple(self.radii), tuple(map(tuple, self.axes))
        shape = Ball(center, radii[0]) if radii[0] == radii[2] else Ellipsoid(center, radii, axes)  # type: ignore[arg-type]
        return Inclusion(shape, self.conductivity, name, self.susceptivity or 0.0)


def parameters_of(center: Array, squares: Array, contrast: complex) -> Array:
    """The parameters (11,) of the ellipsoid with this `center`, `contrast` and `shape_matrix`, `squares`."""
    values, vectors = np.linalg.eigh(squares)
    logarithm = vectors * np.log(values) / 2 @ vectors.T
    shape = (_SHAPE_BASIS * logarithm).sum(axis=(1, 2))
    return np.array([*center, np.trace(logarithm) / 3, np.log(abs(contrast)), *shape, np.angle(contrast)])


def contrast_of(parameters: Array) -> complex:
    """The ellipsoid's admittivity over the background's. It is real if the phase is 0."""
    size, phase = float(np.exp(parameters[CONTRAST])), float(parameters[PHASE])
    return size * number(math.cos(phase), math.sin(phase))


def first_guess(center: Array, radius: float, contrast: complex, domain: Shape) -> Array:
    """The parameters of a ball to start a fit from. It is flattened where the `domain` is thinner than the ball."""
    radii = np.clip(radius, 0.03, 0.9 * domain.half_widths)
    return parameters_of(center, np.diag(radii**2), contrast * np.clip(abs(contrast), 0.02, 50) / abs(contrast))


def shape_matrix(parameters: Array) -> Array:
    """The matrix (3, 3) whose eigenvectors are the ellipsoid's axes, and whose eigenvalues are its squared radii."""
    radii, axes = _radii_and_axes(parameters)
    return axes.T * radii**2 @ axes


def shape_of(parameters: Array) -> Ellipsoid:
    """The geometric shape that some parameters describe."""
    return _shape(*parameters.tolist())


@lru_cache(64)
def _shape(*parameters: float) -> Ellipsoid:
    radii, axes = _radii_and_axes(np.array(parameters))
    return Ellipsoid(parameters[CENTER], tuple(radii), tuple(axes))  # type: ignore[arg-type]


def inclusions_of(objects: Array) -> tuple[Inclusion, ...]:
    """The inclusions, in a background of 1, for the parameters (N, 11) of N ellipsoids."""
    pairs = zip(map(shape_of, objects), map(contrast_of, objects), strict=True)
    return tuple(Inclusion(shape, contrast.real, "", contrast.imag) for shape, contrast in pairs)


def _radii_and_axes(parameters: Array) -> tuple[Array, Array]:
    """The radii (3,), the longest first, and one row (3, 3) for the direction of each."""
    values, vectors = np.linalg.eigh(-np.tensordot(parameters[SHAPE], _SHAPE_BASIS, 1))
    return np.exp(parameters[SIZE] - values), vectors.T

"""Convex solids. Each is a unit solid that has been stretched, turned and moved."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from eit3d.errors import InputError
from eit3d.runtime.arrays import Array

type Vector = tuple[float, float, float]
type Axes = tuple[Vector, Vector, Vector]

ORIGIN: Vector = (0.0, 0.0, 0.0)
COORDINATE_AXES: Axes = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


class Plane(NamedTuple):
    """The plane on which the coordinate `axis` (0, 1 or 2 for x, y or z) has the value `offset`."""

    axis: int
    offset: float


def set_numbers(record: object, name: str, shape: tuple[int, ...] = (), positive: bool = False) -> None:
    """Validate the field `name` of a frozen record, and store it as a float or as nested tuples of floats.

    The value must be real and finite, have this `shape`, and be above 0 if `positive` is set.
    """
    value = getattr(record, name)
    wanted = f"{' x '.join(map(str, shape))} numbers" if shape else "a number"
    try:
        array = np.array(value, dtype=complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be {wanted}, not {value!r}") from None
    if array.shape != shape or np.iscomplexobj(array):
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {value!r}")
    if positive and (array <= 0).any():
        raise InputError(f"{name} must be positive, not {value!r}")
    object.__setattr__(record, name, _as_tuples(array))


def _as_tuples(array: Array) -> Any:
    return float(array) if array.ndim == 0 else tuple(map(_as_tuples, array) if array.ndim > 1 else array.tolist())


def _set_axes(record: "Ellipsoid | Box") -> None:
    """Validate and store the field `axes`: three orthogonal rows of any length but 0."""
    set_numbers(record, "axes", (3, 3))
    axes = np.array(record.axes)
    if not axes.any(axis=1).all():
        raise InputError("axes must not have a zero row")
    cosines = np.abs(np.triu(unit(axes) @ unit(axes).T, 1))
    if cosines.max() > 2e-3:  # what three typed decimals can miss by
        i, j = np.unravel_index(cosines.argmax(), (3, 3))
        angle = np.degrees(np.arccos(min(cosines.max(), 1)))
        raise InputError(f"axes must be orthogonal, but rows {i + 1} and {j + 1} meet at {angle:.1f} degrees")


@lru_cache(1024)
def _nearest_orthonormal(axes: Axes) -> Array:
    """The orthogonal matrix nearest to the normalised `axes`, which may have been typed with few digits."""
    left, _, right = np.linalg.svd(unit(np.array(axes)))
    return left @ right


def unit(vectors: Array) -> Array:
    """Scale vectors (..., 3) to length 1. Zero stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def frame_about(normal: Array) -> Array:
    """A right-handed orthonormal frame (3, 3) with the rows horizontal, upward, `normal`. For ±z the first is x."""
    x, y, z = unit(normal).tolist()
    flat = math.sqrt(x * x + y * y)
    a, b = (-y / flat, x / flat) if flat > 1e-9 else (1.0, 0.0)
    return np.array([[a, b, 0.0], [-z * b, z * a, x * b - y * a], [x, y, z]]) + 0.0


@cache
def spiral(count: int) -> Array:
    """`count` evenly spread unit vectors, on the Fibonacci spiral from the north pole down."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * index
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


class Shape(ABC):
    """A convex solid about its `center`. Each kind is a frozen record, whose fields are lengths or `directions`.

    The unit solid spans −1 to 1 along each axis, and is a ball unless a kind overrides `unit_solid`, `_unit_level`
    and `_unit_farthest`. `unit_solid` has the name and the arguments by which Gmsh's OpenCASCADE kernel builds it.
    """

    center: Vector
    directions: ClassVar[tuple[str, ...]] = ("axes", "axis")
    unit_solid: ClassVar[tuple[Any, ...]] = ("Sphere", 0, 0, 0, 1)

    @property
    @abstractmethod
    def half_widths(self) -> Array:
        """How far the solid extends along each of its own axes, (3,)."""

    @property
    def frame(self) -> Array:
        """The solid's own axes, as the orthonormal rows of a matrix (3, 3)."""
        return np.eye(3)

    def _unit_level(self, local: Array) -> Array:
        """The `level` of the unit solid at points (..., 3) in its own coordinates."""
        return np.sqrt(np.einsum("...i,...i", local, local))

    def _unit_farthest(self, directions: Array) -> Array:
        """The point (P, 3) of the unit solid that lies farthest in each of the `directions` (P, 3)."""
        return unit(directions)

    def level(self, points: Array) -> Array:
        """The level function at `points` (..., 3): 0 at the centre, 1 on the surface, and linear along rays."""
        offsets = np.subtract(np.reshape(points, (-1, 3)).T, np.reshape(self.center, (3, 1)), order="C")
        local = self.frame / self.half_widths[:, None] @ offsets  # Long rows are several times as quick as short ones.
        return self._unit_level(local.T).reshape(np.shape(points)[:-1])[()]

    def farthest(self, directions: Array) -> Array:
        """The point of the solid that lies farthest in each direction, (P, 3)."""
        local = self._unit_farthest(directions @ self.frame.T * self.half_widths)
        return (local * self.half_widths) @ self.frame + self.center

    def scaled(self, factor: float) -> Self:
        """A copy that is stretched by `factor` about the origin."""
        lengths = {name: factor * np.array(value) for name, value in vars(self).items() if name not in self.directions}
        return replace(self, **lengths)  # type: ignore[type-var]

    def moved(self, offset: Array) -> Self:
        """A copy that is shifted by `offset`."""
        return replace(self, center=self.center + offset) if offset.any() else self  # type: ignore[type-var]

    def onto_surface(self, points: Array) -> Array:
        """Move `points` (P, 3) that lie near the surface onto it, along rays from the centre."""
        return self.center + (points - self.center) / self.level(points)[:, None]

    def surface_points(self, count: int) -> Array:
        """Spread `count` points (count, 3) over the surface."""
        return self.onto_surface(self.center + (spiral(count) * self.half_widths) @ self.frame)

    def outline(self) -> Array:
        """Points on the surface whose convex hull is the solid, to within 4e-4 of its reach."""
        return self.farthest(np.vstack([spiral(8000), np.eye(3), -np.eye(3)]))

    @property
    def outer_radius(self) -> float:
        """The radius of the smallest ball about the centre that holds the solid."""
        return float(self.half_widths.max())


@dataclass(frozen=True)
class Ball(Shape):
    """A ball: all points within `radius` of `center`.

    Attributes
    ----------
    center : three floats
        The centre (x, y, z).
    radius : float
        The radius, which is positive.

    Examples
    --------
    >>> eit3d.Ball(center=(0.3, 0, 0), radius=0.2)
    Ball(center=(0.3, 0.0, 0.0), radius=0.2)
    """

    center: Vector
    radius: float

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        set_numbers(self, "radius", positive=True)

    @property
    def half_widths(self) -> Array:
        return np.full(3, self.radius)


@dataclass(frozen=True)
class Ellipsoid(Shape):
    """An ellipsoid of any orientation.

    Attributes
    ----------
    center : three floats
        The centre (x, y, z).
    radii : three floats
        The lengths of the semi-axes.
    axes : 3 x 3 floats
        The direction of each semi-axis, as orthogonal rows of any length. The default is x, y and z.

    Examples
    --------
    >>> tilted = eit3d.Ellipsoid((0, 0, 0), radii=(0.4, 0.2, 0.1), axes=[[1, 1, 0], [-1, 1, 0], [0, 0, 1]])
    >>> tilted.radii
    (0.4, 0.2, 0.1)
    """

    center: Vector
    radii: Vector
    axes: Axes = COORDINATE_AXES

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        set_numbers(self, "radii", (3,), positive=True)
        _set_axes(self)

    @property
    def half_widths(self) -> Array:
        return np.array(self.radii)

    @property
    def frame(self) -> Array:
        return _nearest_orthonormal(self.axes).copy()


@dataclass(frozen=True)
class Box(Shape):
    """A rectangular box of any orientation.

    Attributes
    ----------
    center : three floats
        The centre (x, y, z).
    size : three floats
        The full lengths of the edges.
    axes : 3 x 3 floats
        The direction of each edge, as orthogonal rows of any length. The default is x, y and z.

    Examples
    --------
    >>> eit3d.Box((0, 0, 0), size=(0.4, 0.2, 0.2)).half_widths
    array([0.2, 0.1, 0.1])
    """

    center: Vector
    size: Vector
    axes: Axes = COORDINATE_AXES

    unit_solid = ("Box", -1, -1, -1, 2, 2, 2)

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        set_numbers(self, "size", (3,), positive=True)
        _set_axes(self)

    @property
    def half_widths(self) -> Array:
        return np.array(self.size) / 2

    @property
    def frame(self) -> Array:
        return _nearest_orthonormal(self.axes).copy()

    @property
    def outer_radius(self) -> float:
        return float(np.linalg.norm(self.half_widths))

    def _unit_level(self, local: Array) -> Array:
        return np.abs(local).max(axis=-1)

    def _unit_farthest(self, directions: Array) -> Array:
        return np.sign(directions)


@dataclass(frozen=True)
class Cylinder(Shape):
    """A circular cylinder of any orientation.

    Attributes
    ----------
    center : three floats
        The centre (x, y, z), midway between the two ends.
    radius : float
        The radius of the cross-section.
    height : float
        The full length along the `axis`.
    axis : three floats
        The direction of the axis, of any length but 0. The default is z.

    Examples
    --------
    >>> eit3d.Cylinder((0, 0, 0), radius=0.1, height=0.6, axis=(1, 0, 0)).axis
    (1.0, 0.0, 0.0)
    """

    center: Vector
    radius: float
    height: float
    axis: Vector = (0.0, 0.0, 1.0)

    unit_solid = ("Cylinder", 0, 0, -1, 0, 0, 2, 1)

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        set_numbers(self, "radius", positive=True)
        set_numbers(self, "height", positive=True)
        set_numbers(self, "axis", (3,))
        if not any(self.axis):
            raise InputError("axis must not be zero")

    @property
    def half_widths(self) -> Array:
        return np.array([self.radius, self.radius, self.height / 2])

    @property
    def frame(self) -> Array:
        return frame_about(np.array(self.axis))

    @property
    def outer_radius(self) -> float:
        return float(np.hypot(self.radius, self.height / 2))

    def _unit_level(self, local: Array) -> Array:
        radial, axial = np.hypot(local[..., 0], local[..., 1]), np.abs(local[..., 2])
        return np.maximum(radial, axial)

    def _unit_farthest(self, directions: Array) -> Array:
        return np.column_stack([unit(directions[:, :2]), np.sign(directions[:, 2])])


@dataclass(frozen=True)
class EllipticCylinder(Shape):
    """An upright cylinder with an elliptic cross-section.

    Attributes
    ----------
    center : three floats
        The centre (x, y, z), midway between the two ends.
    radii : two floats
        The semi-axes along x and y.
    height : float
        The full length along z.

    Examples
    --------
    >>> eit3d.EllipticCylinder((0, 0, 0), radii=(0.3, 0.2), height=0.5).half_widths
    array([0.3 , 0.2 , 0.25])
    """

    center: Vector
    radii: tuple[float, float]
    height: float

    unit_solid = Cylinder.unit_solid
    _unit_level, _unit_farthest = Cylinder._unit_level, Cylinder._unit_farthest

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        set_numbers(self, "radii", (2,), positive=True)
        set_numbers(self, "height", positive=True)

    @property
    def half_widths(self) -> Array:
        return np.array([*self.radii, self.height / 2])

    @property
    def outer_radius(self) -> float:
        return float(np.hypot(max(self.radii), self.height / 2))


@dataclass(frozen=True)
class Bump(Ball):
    """A smooth inclusion: a ball across which √γ blends from its surroundings to the inclusion's value at the centre.

    γ is the admittivity. At the distance r from the centre, the central value has the weight (1 − r²/R²)⁴.

    Attributes
    ----------
    center : three floats
        The centre (x, y, z).
    radius : float
        The radius R, beyond which the bump has no effect.

    Examples
    --------
    >>> import numpy as np
    >>> phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Bump((0, 0, 0), 0.5), 4.0)])
    >>> phantom.conductivity(np.array([[0, 0, 0], [0.25, 0, 0], [0.5, 0, 0]])).round(2)
    array([4.  , 1.73, 1.  ])
    """

    def profile(self, points: Array) -> Array:
        """The weight (1 − r²/R²)⁴ of the central value at `points` (..., 3), which is three times differentiable."""
        return np.clip(1 - self.level(points) ** 2, 0, None) ** 4


SHAPES: dict[str, type[Shape]] = {kind.__name__.lower(): kind for kind in (Ball, Ellipsoid, Box, Cylinder, Bump)}
"""The shapes that a phantom file can name."""
SHAPES["elliptic_cylinder"] = EllipticCylinder

UNIT_BALL = Ball(ORIGIN, 1.0)


def separation(first: Ball | Ellipsoid, second: Ball | Ellipsoid) -> float:
    """The factor by which two ellipsoids can grow about their centres until they touch.

    It is the root of the Perram–Wertheim contact function, and exceeds 1 when they are disjoint.
    """
    # Where the first is the unit ball, the second has the axes `turned`.
    shrunk = first.frame / first.half_widths[:, None]
    turned, radii, _ = np.linalg.svd(shrunk @ second.frame.T * second.half_widths)
    offset = turned.T @ shrunk @ np.subtract(first.center, second.center)
    share = np.linspace(0, 1, 1001)[:, None]
    contact = share * (1 - share) / (1 - share + share * radii**2) @ offset**2
    return float(np.sqrt(contact.max()))

"""Phantoms: known admittivities γ, made of inclusions in a background or given as a function, and random ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from eit3d.errors import InputError, unknown, verbatim
from eit3d.geometry.admittivity import format_complex, number, relative_to, set_parts
from eit3d.geometry.regions import Regions
from eit3d.geometry.shapes import SHAPES, UNIT_BALL, Bump, Ellipsoid, Shape, separation, unit
from eit3d.limits import MAX_CONTRAST, MAX_INCLUSIONS
from eit3d.runtime.arrays import Array, as_floats
from eit3d.runtime.pictured import Pictured

METRES_PER = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "dm": 0.1, "in": 0.0254, "ft": 0.3048}
"""The length in metres of each unit that a phantom or a tank may be given in."""

_CLEARANCE = 1e-3
"""The least gap between an inclusion and the boundary, as a share of the way from the centre."""


@dataclass(frozen=True)
class Inclusion:
    """A solid of a phantom, filled with the admittivity γ = `conductivity` + i `susceptivity`.

    Attributes
    ----------
    shape : Ball, Ellipsoid, Box, Cylinder, EllipticCylinder or Bump
        The solid, in the phantom's units of length.
    conductivity : float
        The real part of γ, which is positive. A complex number sets the `susceptivity` too.
    name : str
        An optional name, for messages and tables.
    susceptivity : float
        The imaginary part of γ.

    Examples
    --------
    >>> eit3d.Inclusion(eit3d.Ball((0.3, 0, 0), 0.2), 2 + 0.5j).susceptivity
    0.5
    """

    shape: Shape
    conductivity: float
    name: str = ""
    susceptivity: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.shape, Shape):
            kinds = ", ".join(kind.__name__ for kind in SHAPES.values())
            raise InputError(f"shape must be one of {kinds}, not {self.shape!r}")
        set_parts(self, "conductivity", "susceptivity")

    @property
    def admittivity(self) -> complex:
        """The inclusion's γ = conductivity + i susceptivity, as a float if the susceptivity is 0."""
        return number(self.conductivity, self.susceptivity)


@dataclass(frozen=True)
class Phantom(Pictured):
    """A known admittivity γ = conductivity + i susceptivity, made of inclusions in a background.

    Attributes
    ----------
    inclusions : tuple of Inclusion
        The solids within the background. Where they overlap, the later one wins.
    background : float
        The background's conductivity. A complex number sets the `background_susceptivity` too.
    name : str
        An optional name, for messages and tables.
    units : str or None
        The unit of length, such as "m" or "cm". A phantom with units has a true size, its conductivities are in S/m,
        and it needs a tank, whose wall cuts it off. Without units, lengths are in radii of the smallest ball around the
        domain, and the phantom is scaled to whichever tank it is put in.
    function : callable or None
        A map from points (P, 3) to real or complex values (P,) of γ, which holds outside the inclusions. Without
        `units` it must equal `background` + i `background_susceptivity` on the unit sphere.
    background_susceptivity : float
        The imaginary part of the background.
    regions : mapping, or tuple of (name, value)
        Values in S/m for the tagged volumes of a tank's vessel, by their names or numbers. Inclusions cover them.
    cells : Regions or None
        The tagged volumes themselves, which `Tank.fill` adds.

    Examples
    --------
    >>> phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball((0.3, 0, 0), 0.2), 2.0)], background=0.5)
    >>> len(phantom.inclusions), phantom.background
    (1, 0.5)
    """

    inclusions: tuple[Inclusion, ...] = ()
    background: float = 1.0
    name: str = ""
    units: str | None = None
    function: Callable[[Array], Array] | None = None
    background_susceptivity: float = 0.0
    regions: tuple[tuple[str, complex], ...] = ()
    cells: Regions | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inclusions", tuple(self.inclusions))
        set_parts(self, "background", "background_susceptivity")
        self._check_regions()
        if len(self.inclusions) > MAX_INCLUSIONS:
            raise InputError(f"{len(self.inclusions)} inclusions are more than the limit of {MAX_INCLUSIONS}")
        for index, inclusion in enumerate(self.inclusions):
            if not 1 / MAX_CONTRAST <= abs(inclusion.admittivity / self.background_admittivity) <= MAX_CONTRAST:
                raise InputError(
                    f"{verbatim(self.label(index))}: conductivity must be "
                    f"within a factor of {MAX_CONTRAST:g} of the background"
                )
        if self.units is None:
            self.check_inside(UNIT_BALL, "the unit ball")
        elif self.units not in METRES_PER:
            raise unknown("units", self.units, METRES_PER)

    def _check_regions(self) -> None:
        """Validate the `regions`, and store them as a tuple of pairs (name, admittivity)."""
        pairs = self.regions.items() if isinstance(self.regions, Mapping) else self.regions
        regions = []
        for name, value in pairs:
            try:
                value = Inclusion(UNIT_BALL, value).admittivity  # type: ignore[arg-type]
            except InputError as error:
                raise InputError(f"region {verbatim(name)}: {error.args[0]}") from None
            if not 1 / MAX_CONTRAST <= abs(value / self.background_admittivity) <= MAX_CONTRAST:
                raise InputError(
                    f"region {verbatim(name)} must be within a factor of {MAX_CONTRAST:g} of the background"
                )
            regions.append((str(name), value))
        object.__setattr__(self, "regions", tuple(regions))
        if self.cells:
            named = [index for name, _ in regions for index in self.cells.named(name)]
            twice = [index for index in named if named.count(index) > 1]
            if twice:
                raise InputError(f"region {self.cells.labels[twice[0]]} is given twice; keep one")

    @property
    def background_admittivity(self) -> complex:
        """The background's γ = conductivity + i susceptivity, as a float if the susceptivity is 0."""
        return number(self.background, self.background_susceptivity)

    def label(self, index: int) -> str:
        """The words by which messages refer to the inclusion with this `index` from 0, as in "inclusion 1 (heart)"."""
        name = self.inclusions[index].name
        return f"inclusion {index + 1}" + (f" ({name})" if name else "")

    def check_inside(self, domain: Shape, domain_name: str) -> None:
        """Refuse a phantom that is not the background at the boundary, as the method assumes."""
        for index, inclusion in enumerate(self.inclusions):
            reach = domain.level(inclusion.shape.outline()).max()
            if reach > 1 - _CLEARANCE:
                raise InputError(
                    f"{verbatim(self.label(index))} leaves {domain_name}: "
                    f"it extends {reach:.3f} times as far from the middle as "
                    f"the boundary, and must stay below {1 - _CLEARANCE}; move its center inward or shrink it"
                )
        if self.function and not np.allclose(self.relative(domain.outline()), 1, rtol=1e-3, atol=0):
            background = format_complex(self.background_admittivity)
            raise InputError(f"the conductivity function must equal the background, {background}, on the boundary")

    def check_meets(self, vessel: Shape) -> None:
        """Refuse an inclusion that lies wholly outside a tank. Whatever crosses its wall is cut off there."""
        for index, inclusion in enumerate(self.inclusions):
            shape = inclusion.shape
            within = shape.center + (shape.surface_points(200) - shape.center) * np.linspace(0, 1, 6)[:, None, None]
            if not ((vessel.level(within) < 1).any() or (shape.level(vessel.outline()) < 1).any()):
                raise InputError(f"{verbatim(self.label(index))} lies outside the tank; check its center and the units")

    def moved(self, offset: Array) -> "Phantom":
        """A copy of a phantom with units that is shifted by `offset`."""
        function = self.function
        shifted = (replace(inclusion, shape=inclusion.shape.moved(offset)) for inclusion in self.inclusions)
        moved = replace(self, inclusions=tuple(shifted), cells=self.cells and self.cells.moved(offset))
        return replace(moved, function=function and (lambda points: function(points - offset)))

    @property
    def piecewise_constant(self) -> bool:
        """Whether the conductivity takes one value on each region."""
        return self.function is None and not any(isinstance(inclusion.shape, Bump) for inclusion in self.inclusions)

    def region(self, points: Array) -> Array:
        """The inclusion at each of the `points` (..., 3): k in the k-th, counted from 1, and 0 outside all of them."""
        regions = np.zeros(points.shape[:-1], dtype=int)
        for region, inclusion in enumerate(self.inclusions, start=1):
            regions[inclusion.shape.level(points) <= 1] = region
        return regions

    @property
    def part_names(self) -> list[str]:
        """The names of the phantom's parts: the background, then the inclusions, then the named `regions`."""
        inclusions = (inclusion.name or f"inclusion {k}" for k, inclusion in enumerate(self.inclusions, start=1))
        return ["background", *inclusions, *(name for name, _ in self.regions)]

    @property
    def part_values(self) -> Array:
        """The admittivity of each part, in the order of `part_names`."""
        inclusions = (inclusion.admittivity for inclusion in self.inclusions)
        return np.array([self.background_admittivity, *inclusions, *(value for _, value in self.regions)])

    def part(self, points: Array) -> Array:
        """The index into `part_names` of the part at each of the `points` (..., 3)."""
        regions = self.region(points)
        if self.regions and self.cells:
            regions[regions == 0] = -1 - self.cells.at(points[regions == 0])
        return self.part_of(regions)

    def part_of(self, regions: Array) -> Array:
        """The index into `part_names` for each of some region numbers, which are as in `Mesh.regions`."""
        parts = np.maximum(regions, 0)
        for part, (name, _) in enumerate(self.regions, start=1 + len(self.inclusions)):
            parts[np.isin(-1 - regions, self.cells.named(name) if self.cells else [])] = part
        return parts

    def with_factors(self, factors: Array) -> "Phantom":
        """A copy with each part's admittivity multiplied by its entry of `factors`, and any function by the first."""
        return self._with_values((self.part_values * factors).tolist(), factors[0], 1, self.units)

    def conductivity(self, points: Array) -> Array:
        """Evaluate the conductivity, which is the real part of the admittivity γ.

        Parameters
        ----------
        points : ndarray (..., 3)
            Positions in the phantom's units of length.

        Returns
        -------
        ndarray (...)
            The conductivity at each point.

        Examples
        --------
        >>> import numpy as np
        >>> phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball((0, 0, 0), 0.3), 2.0)])
        >>> phantom.conductivity(np.array([[0, 0, 0], [0.5, 0, 0]]))
        array([2., 1.])
        """
        return self.admittivity(points).real

    def relative(self, points: Array) -> Array:
        """The ratio γ / background at `points` (..., 3), which is real if all values have the background's phase."""
        return relative_to(self.admittivity(points), self.background_admittivity)

    def admittivity(self, points: Array) -> Array:
        """Evaluate the admittivity γ = conductivity + i susceptivity.

        Parameters
        ----------
        points : ndarray (..., 3)
            Positions in the phantom's units of length.

        Returns
        -------
        ndarray (...)
            The admittivity at each point. It is complex if the phantom is.

        Examples
        --------
        >>> import numpy as np
        >>> phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball((0, 0, 0), 0.3), 2 + 1j)])
        >>> phantom.admittivity(np.array([[0, 0, 0], [0.5, 0, 0]]))
        array([2.+1.j, 1.+0.j])
        """
        values = self._function_or_background(points)
        if np.iscomplexobj(self.part_values):
            values = values.astype(complex)
        if self.regions and self.cells:
            parts = self.part_of(-1 - self.cells.at(points))
            values = np.where(parts > 0, self.part_values[parts], values)
        for inclusion in self.inclusions:
            if isinstance(inclusion.shape, Bump):
                weight = inclusion.shape.profile(points)
                blend = ((1 - weight) * np.sqrt(values) + weight * np.sqrt(inclusion.admittivity)) ** 2
                values = np.where(weight > 0, blend, values)
            else:
                values[inclusion.shape.level(points) <= 1] = inclusion.admittivity
        return values

    def _function_or_background(self, points: Array) -> Array:
        """γ at `points` (..., 3) before regions and inclusions are laid over it. A function's values are checked."""
        if self.function is None:
            return np.full(points.shape[:-1], self.background_admittivity)
        flat = points.reshape(-1, 3)
        values = as_floats(np.asarray(self.function(flat)))
        if values.shape != (len(flat),):
            raise InputError(f"the conductivity function must map points (P, 3) to values (P,), not {values.shape}")
        if not (np.isfinite(values) & (values.real > 0)).all():
            raise InputError("the conductivity function must be positive and finite everywhere, in its real part")
        return values.reshape(points.shape[:-1])

    def rescaled(self, length: float, conductivity: complex, units: str | None) -> "Phantom":
        """A copy in other `units`, with lengths multiplied by `length` and admittivities by `conductivity`."""
        values = [self.background_admittivity, *(inclusion.admittivity for inclusion in self.inclusions)]
        values += [value for _, value in self.regions]
        return self._with_values([value * conductivity for value in values], conductivity, length, units)

    def _with_values(self, values: list[complex], factor: complex, length: float, units: str | None) -> "Phantom":
        """A copy with these `values` of its parts, any function multiplied by `factor`, and lengths by `length`."""
        function = self.function
        count = len(self.inclusions)
        background, *values = (relative_to(value, 1) for value in values)
        invalid = [index for index, value in enumerate(values) if value.real <= 0]
        if invalid:
            name = self.label(invalid[0]) if invalid[0] < count else f"region {self.regions[invalid[0] - count][0]}"
            raise InputError(f"{verbatim(name)} has no positive conductivity in a background of that phase")
        return Phantom(
            tuple(
                Inclusion(inclusion.shape.scaled(length), value.real, inclusion.name, value.imag)
                for inclusion, value in zip(self.inclusions, values, strict=False)
            ),
            background,
            self.name,
            units,
            function and (lambda points: factor * function(points / length)),
            regions=tuple((name, value) for (name, _), value in zip(self.regions, values[count:], strict=True)),
            cells=self.cells and self.cells.scaled(length),
        )


def random_phantom(seed: int, wide: bool = False) -> Phantom:
    """Draw a phantom of one to three disjoint, tilted ellipsoids in the unit ball, with the background 1.

    Radii lie between 0.15 and 0.45. Each inclusion is resistive (0.2 to 0.7) or conductive (1.5 to 4) with equal
    chance, and lies anywhere from the centre to 0.1 from the boundary.

    Parameters
    ----------
    seed : int
        The seed of the draws. The same seed always gives the same phantom.
    wide : bool
        Keep the shapes, but draw the contrasts from 1e-3 to 0.7 and from 1.5 to 1e3.

    Returns
    -------
    Phantom
        The phantom that the command line calls random-SEED or random-wide-SEED.

    Examples
    --------
    >>> eit3d.random_phantom(3, wide=True).name
    'random-wide-3'
    """
    # The legacy generator is the one whose stream NumPy promises never to change.
    random = np.random.RandomState(seed)
    count = random.randint(1, 4)
    shapes: list[Ellipsoid] = []
    while len(shapes) < count:
        shape = Ellipsoid(
            center=tuple(unit(random.normal(size=3)) * random.uniform(0, 0.75)),
            radii=tuple(random.uniform(0.15, 0.45, size=3)),
            axes=tuple(np.linalg.qr(random.normal(size=(3, 3))).Q),
        )
        inside = np.linalg.norm(shape.outline(), axis=1).max() <= 0.9
        if inside and all(separation(shape, other) > 1.2 for other in shapes):
            shapes.append(shape)
    lowest, highest = (1e-3, 1e3) if wide else (0.2, 4.0)
    ranges = [(lowest, 0.7) if random.uniform() < 0.5 else (1.5, highest) for _ in shapes]
    values = [np.exp(random.uniform(*np.log(bounds))) for bounds in ranges]
    family = "random-wide" if wide else "random"
    return Phantom(tuple(map(Inclusion, shapes, values)), name=f"{family}-{seed}")

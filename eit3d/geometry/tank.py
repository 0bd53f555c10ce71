"""A tank: a vessel with electrodes on its wall.

An electrode is a flat disc or rectangle, projected onto the wall along its normal. A rectangle that is too wide for
that becomes a `Band`, which is bent round the side of an upright vessel: round a corner, or all round a column.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from eit3d.errors import InputError, verbatim
from eit3d.geometry.admittivity import number, set_parts
from eit3d.geometry.phantom import METRES_PER, Phantom
from eit3d.geometry.regions import Regions
from eit3d.geometry.shapes import (
    COORDINATE_AXES,
    Ball,
    Box,
    Cylinder,
    EllipticCylinder,
    Plane,
    Shape,
    Vector,
    frame_about,
    set_numbers,
    unit,
)
from eit3d.geometry.surface import Surface
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array
from eit3d.runtime.pictured import Pictured

_CLOSED = 0.99, 1.05
"""The shares of the perimeter between which a band's width stands for a closed ring. They allow for a rounded π."""
_OFF_SURFACE = 0.01
"""How far an electrode's centre may lie from the wall, as a share of the way there. It allows for rounded positions."""
_SNAP_DISTANCE = 0.05
"""How far an electrode's centre may lie from the wall of a `Surface` by default, as a share of the vessel's radius."""
_FLUSH = 1.001
"""A rectangle that would reach the edge of its wall if it grew by this factor is taken to end there."""

type Vessel = Ball | Box | Cylinder | EllipticCylinder | Surface


@dataclass(frozen=True)
class Band(Shape):
    """The wedge about the z axis that cuts a bent electrode out of the side of an upright vessel.

    It runs counterclockwise from the angle `start` over `span`, both in radians, and has this `height`. Its `center` is
    the electrode's, and lies on the wall.
    """

    center: Vector
    start: float
    span: float
    height: float

    @classmethod
    def on(cls, vessel: Shape, center: Array, size: tuple[float, float]) -> "Band | None":
        """The band of a rectangle of `size` (width, height) about `center`, with the width measured along the wall.

        It is None if the vessel's perimeter is too short for the rectangle, or its wall too low.
        """
        middle = float(np.arctan2(center[1], center[0]))
        angles = middle + np.linspace(-np.pi, np.pi, 2**14 + 1)
        arcs = np.append(0, np.linalg.norm(np.diff(_side_wall_points(vessel, angles, 0), axis=0), axis=1).cumsum())
        reach = (abs(center[2]) + size[1] / 2) / vessel.half_widths[2]
        if size[0] > _CLOSED[1] * arcs[-1] or reach > 1 + 1e-3:
            return None
        end_arcs = np.interp(middle, angles, arcs) + np.array([-0.5, 0.5]) * size[0]
        turns, end_arcs = np.divmod(end_arcs, arcs[-1])
        start, end = np.interp(end_arcs, arcs, angles) + 2 * np.pi * turns
        start, span = (middle - np.pi, 2 * np.pi) if size[0] > _CLOSED[0] * arcs[-1] else (start, end - start)
        height = size[1] * (1.002 if reach > 1 - 1e-3 else 1)  # A band that is flush with an edge overshoots it.
        return cls(tuple(center.tolist()), float(start), float(span), height)

    @property
    def half_widths(self) -> Array:
        """The wedge's extent (3,): infinite along x and y, and half the height along z."""
        return np.array([np.inf, np.inf, self.height / 2])

    def level(self, points: Array) -> Array:
        """A level function at `points` (..., 3), which is below 1 within the wedge and above 1 outside."""
        turned = (np.arctan2(points[..., 1], points[..., 0]) - self.start - self.span / 2 + np.pi) % (2 * np.pi) - np.pi
        across = 0 if self.span == 2 * np.pi else np.abs(turned) / self.span
        return 2 * np.maximum(across, np.abs(points[..., 2] - self.center[2]) / self.height)

    def rim(self, vessel: Shape) -> Array:
        """Points (P, 3) on the `vessel`'s wall along the band's lower edge, and back along its upper edge."""
        angles = self.start + np.linspace(0, self.span, 65)
        ends = np.array([-0.5, 0.5]) * self.height + self.center[2]
        low, high = np.clip(ends, -vessel.half_widths[2], vessel.half_widths[2])
        return np.vstack([_side_wall_points(vessel, angles, low), _side_wall_points(vessel, angles[::-1], high)])


def _side_wall_points(vessel: Shape, angles: Array, z: float) -> Array:
    """The points (P, 3) of an upright vessel's side at these polar `angles` (P,), in radians, and the height `z`."""
    outward = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return outward / vessel.level(outward)[:, None] + [0, 0, z]


@dataclass(frozen=True)
class Electrode:
    """A patch of a tank's wall: a flat disc or rectangle, projected onto the wall along the wall's normal.

    Give either `radius` or `size`.

    Attributes
    ----------
    center : three floats
        The centre on the wall, in metres.
    radius : float or None
        The radius of a disc, in metres.
    size : two floats or None
        The width and the height of a rectangle, in metres. The width is horizontal, and runs along x on a top or
        bottom. A rectangle on a side that is too wide to be projected is bent round the wall.
    contact_impedance : float or None
        The electrode's own contact impedance in Ω m², which takes the place of the tank's.

    Examples
    --------
    >>> eit3d.Electrode((0.1, 0, 0), size=(0.02, 0.04)).half_widths
    array([0.01, 0.02])
    """

    center: Vector
    radius: float | None = None
    size: tuple[float, float] | None = None
    contact_impedance: float | None = None

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        if (self.radius is None) == (self.size is None):
            raise InputError("give either a radius, for a round electrode, or size = [width, height]")
        if self.size is None:
            set_numbers(self, "radius", positive=True)
        else:
            set_numbers(self, "size", (2,), positive=True)
        if self.contact_impedance is not None:
            set_numbers(self, "contact_impedance", positive=True)

    @property
    def half_widths(self) -> Array:
        """Half the electrode's width and half its height, (2,). Both are the radius of a disc."""
        return np.array(self.size) / 2 if self.size else np.full(2, self.radius)

    def flat_outline(self, count: int = 128) -> Array:
        """Points (count, 2) around the flat figure, with the corners among them."""
        angle = 2 * np.pi * np.arange(count) / count
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        return self.half_widths * (circle / np.abs(circle).max(axis=1, keepdims=True) if self.size else circle)


@dataclass(frozen=True, eq=False)
class Stimulation:
    """The protocol that a tank's file prescribes, for R readings on L electrodes.

    `drive` (R, L) has the currents in amperes, `sense` (R, L) the weights of the electrodes' voltages in each reading,
    and `facts` the protocol's provenance.
    """

    drive: Array
    sense: Array
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Tank(Pictured):
    """A vessel with electrodes on its wall, in SI units.

    Simulations use the background and the contact impedance. Reconstructions fit them to the data, so they may be
    unknown, and take only the background's phase from here.

    Attributes
    ----------
    vessel : Ball, Box, Cylinder, EllipticCylinder or Surface
        The body, in metres. Any but a `Surface` must be upright and centred on the origin.
    electrodes : tuple of Electrode
        The electrodes in the order of the instrument's channels. They must not touch one another.
    background : float or None
        The liquid's conductivity in S/m.
    contact_impedance : float or None
        The contact impedance in Ω m² of electrodes that have none of their own.
    name : str
        An optional name, for messages and tables.
    snap_distance : float or None
        The distance in metres from which electrodes are moved onto a `Surface`. The default is 5% of its radius.
    stimulation : Stimulation or None
        The default protocol.
    background_susceptivity, contact_reactance : float
        The imaginary parts of `background` and `contact_impedance`.
    variable : str
        The name of the vessel's variable in an EIDORS file, which also picks the image that serves as a phantom.

    Examples
    --------
    >>> electrodes = [eit3d.Electrode((x, 0, 0), radius=0.01) for x in (-0.1, 0.1)]
    >>> eit3d.Tank(eit3d.Ball((0, 0, 0), 0.1), electrodes, background=0.2).radius
    0.1
    """

    vessel: Vessel
    electrodes: tuple[Electrode, ...]
    background: float | None = None
    contact_impedance: float | None = None
    name: str = ""
    snap_distance: float | None = field(default=None, compare=False, repr=False)
    stimulation: Stimulation | None = field(default=None, compare=False, repr=False)
    background_susceptivity: float = 0.0
    contact_reactance: float = 0.0
    variable: str = field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "electrodes", tuple(self.electrodes))
        simple = isinstance(self.vessel, Ball | Box | Cylinder | EllipticCylinder) and not any(self.vessel.center)
        if not (isinstance(self.vessel, Surface) or (simple and np.allclose(self.vessel.frame, COORDINATE_AXES))):
            raise InputError(
                "the vessel must be an upright Ball, Box, Cylinder or EllipticCylinder about the origin, or a Surface"
            )
        for real, imaginary in (("background", "background_susceptivity"), ("contact_impedance", "contact_reactance")):
            if getattr(self, real) is not None:
                set_parts(self, real, imaginary)
            elif getattr(self, imaginary):
                raise InputError(f"{real} is missing, which is the real part that goes with {imaginary}")
        if self.snap_distance is not None:
            set_numbers(self, "snap_distance", positive=True)
        if not 2 <= len(self.electrodes) <= MAX_ELECTRODES:
            raise InputError(f"a tank needs from 2 to {MAX_ELECTRODES} electrodes, not {len(self.electrodes)}")
        stated = [electrode.contact_impedance is not None for electrode in self.electrodes]
        if any(stated) and not (all(stated) or self.contact_impedance):
            raise InputError(
                f"electrode {stated.index(False) + 1} has no contact_impedance, though others have; "
                "one for the whole tank goes above the first [[electrode]]"
            )
        if isinstance(self.vessel, Surface) and self.vessel.patches is not None:
            _check_patches(self.vessel, len(self.electrodes))
            return
        if isinstance(self.vessel, Surface):
            object.__setattr__(self, "electrodes", self._snapped(self.vessel))
        self._check_places()
        self._check_overlaps(self.outlines)

    @property
    def radius(self) -> float:
        """The radius of the smallest ball about the vessel's centre that holds it: the method's unit of length."""
        return self.vessel.outer_radius

    @property
    def background_admittivity(self) -> complex | None:
        """The liquid's conductivity + i susceptivity in S/m, or None if it is not stated."""
        return self.background and number(self.background, self.background_susceptivity)

    @property
    def contact(self) -> complex | None:
        """The tank's contact impedance in Ω m², with any reactance as its imaginary part.

        If only the electrodes state theirs, it is the geometric mean of those. If nothing is stated, it is None.
        """
        if not self.contact_impedance and self.electrodes[0].contact_impedance:
            return float(np.exp(np.mean([np.log(electrode.contact_impedance or 1) for electrode in self.electrodes])))
        return self.contact_impedance and number(self.contact_impedance, self.contact_reactance)

    @property
    def contact_factors(self) -> tuple[float, ...]:
        """Each electrode's contact impedance over the real part of `contact`, whose phase they all share.

        The tuple is empty if no electrode has an impedance of its own.
        """
        impedances = [electrode.contact_impedance for electrode in self.electrodes]
        usual = (self.contact or 1).real
        return tuple((impedance or usual) / usual for impedance in impedances) if any(impedances) else ()

    @property
    def regions(self) -> Regions | None:
        """The tagged volumes of the vessel, or None if it has none."""
        return self.vessel.regions if isinstance(self.vessel, Surface) else None

    def in_unit_ball(self) -> "Tank":
        """The tank's geometry without its electrical properties, centred and scaled to a `radius` of 1."""
        return self._in_unit_ball

    @cached_property
    def _in_unit_ball(self) -> "Tank":
        scale = 1 / self.radius
        offset = -np.array(self.vessel.center)
        bare = (
            replace(electrode, center=tuple(electrode.center + offset), contact_impedance=None)
            for electrode in self.electrodes
        )
        electrodes = (scale_electrode(electrode, scale) for electrode in bare)
        return Tank(self.vessel.moved(offset).scaled(scale), tuple(electrodes))

    def fill(self, phantom: Phantom) -> Phantom:
        """Put a phantom into the tank, and return it in metres and S/m, with the vessel's tagged volumes.

        A phantom without units takes on the tank's place and size, and its background too unless it has `regions`.
        """
        cells = self.regions
        phantom = replace(phantom, cells=None)
        if phantom.regions and not cells:
            raise InputError(
                f"the phantom {verbatim(phantom.name)} gives values to regions, "
                "but the tank's vessel has no tagged volumes"
            )
        if phantom.units is None:
            background = None if phantom.regions else self.background_admittivity
            factor = background / phantom.background_admittivity if background else 1
            phantom = phantom.rescaled(self.radius, factor, "m")
            phantom = phantom.moved(np.array(self.vessel.center))
        else:
            phantom = phantom.rescaled(METRES_PER[phantom.units], 1, "m")
        phantom.check_meets(self.vessel)
        return replace(phantom, cells=cells)

    def plane_of(self, chosen: Array) -> Plane | None:
        """The axis-aligned plane nearest to that of the `chosen` electrodes.

        It is None unless their centres lie in one plane that cuts through the vessel.
        """
        centers = np.array([electrode.center for electrode in self.electrodes])[chosen]
        middle = centers.mean(axis=0)
        normal = np.linalg.svd(centers - middle).Vh[2]
        flat = np.abs((centers - middle) @ normal).max() < _OFF_SURFACE * self.radius
        axis = int(np.abs(normal).argmax())
        return Plane(axis, float(middle[axis])) if flat and self.vessel.level(middle) < 1 - _OFF_SURFACE else None

    def wall_frame(self, index: int, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """An electrode's centre (3,) on the wall, and the directions of its width, height and normal as rows (3, 3).

        The `index` counts from 0. The centre is moved by `shift` before it is projected onto the wall.
        """
        electrode, vessel = self.electrodes[index], self.vessel
        center = vessel.onto_surface(np.array([electrode.center]) + shift)[0]
        if isinstance(vessel, Surface):
            return center, frame_about(vessel.normal_about(center, electrode.half_widths.min()))
        shares = np.abs(center) / vessel.half_widths
        normal = center / vessel.half_widths**2
        if isinstance(vessel, Box):
            normal *= np.arange(3) == shares.argmax()
        elif not isinstance(vessel, Ball):
            normal *= [0, 0, 1] if shares[2] > np.hypot(*shares[:2]) else [1, 1, 0]
        return center, frame_about(unit(normal))

    def slides(self, index: int) -> tuple[Array, Array]:
        """The rigid motions a + b × x that slide an electrode over the wall at unit speed, along its width and height.

        Returns the translations a (2, 3) and the rotations b (2, 3). The rotations follow the wall's curvature.
        """
        center, frame = self.wall_frame(index)
        reach = self.electrodes[index].half_widths.min() / 2
        ahead, behind = (
            np.array([self.wall_frame(index, side * tangent)[1][2] for tangent in frame[:2]])
            for side in (reach, -reach)
        )
        turns = np.cross(frame[2], ahead - behind) / (2 * reach)
        return frame[:2] - np.cross(turns, center), turns

    def outline(self, index: int, grown: float = 1.0) -> Array:
        """Points (P, 3) on the wall around an electrode, enlarged by the factor `grown`.

        They are NaN where the projection misses a curved wall.
        """
        center, frame = self.wall_frame(index)
        vessel = self.vessel
        flat = center + grown * self.electrodes[index].flat_outline() @ frame[:2]
        if isinstance(vessel, Surface):
            return vessel.onto_surface(flat)
        if isinstance(vessel, Box) or (not isinstance(vessel, Ball) and frame[2, 2] != 0):
            return flat
        stretch = [1, 1, isinstance(vessel, Ball)] / vessel.half_widths
        start, step = flat * stretch, frame[2] * stretch
        discriminant = (start @ step) ** 2 - step @ step * ((start**2).sum(axis=1) - 1)
        distances = (np.sqrt(np.where(discriminant > 0, discriminant, np.nan)) - start @ step) / (step @ step)
        return flat + np.outer(distances, frame[2])

    @cached_property
    def outlines(self) -> list[Array]:
        """Points on the wall around each electrode."""
        return [band.rim(self.vessel) if band else self.outline(index) for index, band in enumerate(self._bands)]

    @cached_property
    def _bands(self) -> list[Band | None]:
        """The `Band` of each electrode that has to be bent round the vessel's side, and None for the others."""
        bands: list[Band | None] = [None] * len(self.electrodes)
        for index, electrode in enumerate(() if isinstance(self.vessel, Ball | Surface) else self.electrodes):
            center, frame = self.wall_frame(index)
            if electrode.size and frame[2, 2] == 0 and not self._fits(index):
                bands[index] = Band.on(self.vessel, center, electrode.size)
        return bands

    def _fits(self, index: int) -> bool:
        """Whether an electrode's projection stays on its own wall. A rectangle may end at the edge, but a disc not."""
        grown = 1 / _FLUSH if self.electrodes[index].size else _FLUSH
        return bool(self.vessel.level(self.outline(index, grown)).max() < 1 + 1e-6)

    def prism(self, index: int) -> Shape:
        """A solid whose intersection with the wall is exactly the electrode with this `index`, from 0."""
        return self._prisms[index]

    @cached_property
    def _prisms(self) -> list[Shape]:
        return list(map(self._prism, range(len(self.electrodes))))

    def _prism(self, index: int) -> Shape:
        band = self._bands[index]
        if band:
            return band
        electrode = self.electrodes[index]
        center, frame = self.wall_frame(index)
        depth = np.abs((center - self.outline(index)) @ frame[2]).max()
        is_triangulated = isinstance(self.vessel, Surface)
        height = 2 * (1.2 * depth + (electrode.half_widths.min() if is_triangulated else 1e-4 * self.radius))
        if not electrode.size:
            return Cylinder(tuple(center), electrode.half_widths[0], height, tuple(frame[2]))
        size = np.array(electrode.size)
        if not is_triangulated and not self.vessel.level(self.outline(index, _FLUSH)).max() < 1 + 1e-9:
            size *= _FLUSH**2
        return Box(tuple(center), (*size, height), tuple(frame))

    def _snapped(self, vessel: Surface) -> tuple[Electrode, ...]:
        """The electrodes with their centres moved to the nearest points of the wall. One too far away is refused."""
        centers = np.array([electrode.center for electrode in self.electrodes])
        moved = vessel.onto_surface(centers)
        limit = self.snap_distance or _SNAP_DISTANCE * self.radius
        distances = np.linalg.norm(moved - centers, axis=1)
        if distances.max() > limit:
            raise InputError(
                f"electrode {distances.argmax() + 1} is off the surface by {distances.max():.3g} m, more than the "
                f"snap_distance of {limit:.3g} m; check that the electrodes and the vessel have the same units "
                "and origin"
            )
        still = distances < 1e-9 * self.radius
        return tuple(
            electrode if same else replace(electrode, center=new)
            for electrode, new, same in zip(self.electrodes, moved, still, strict=True)
        )

    def _check_places(self) -> None:
        """Refuse an electrode whose centre is off the wall, or that reaches over its wall's edge and cannot be bent."""
        for index, electrode in enumerate(self.electrodes):
            level = float(self.vessel.level(np.array(electrode.center)))
            if abs(level - 1) > _OFF_SURFACE:
                raise InputError(
                    f"electrode {index + 1} is off the surface: its center lies at {level:.3g} of the way to the wall; "
                    "check its position and the units, and mind that the tank is centred on the origin"
                )
        for index, band in enumerate(self._bands):
            if not (band or self._fits(index)):
                raise InputError(
                    f"electrode {index + 1} is off the surface: it reaches the edge of its wall; "
                    "shrink it, or mind that the origin is the tank's centre"
                )

    def _check_overlaps(self, outlines: list[Array]) -> None:
        prisms = self._prisms
        centers = np.array([prism.center for prism in prisms])
        reaches = [prism.outer_radius for prism in prisms]
        distances = np.linalg.norm(centers[:, None] - centers, axis=-1)
        for i, j in combinations(range(len(prisms)), 2):
            near = distances[i, j] <= reaches[i] + reaches[j]
            if near and min(prisms[i].level(outlines[j]).min(), prisms[j].level(outlines[i]).min()) < 1.001:
                raise InputError(f"electrodes {i + 1} and {j + 1} overlap or touch; move them apart or shrink them")


def _check_patches(vessel: Surface, count: int) -> None:
    """Refuse patches that are not numbered from 1 to `count`, or of which two share a point."""
    assert vessel.patches is not None
    if not np.array_equal(np.unique(vessel.patches[vessel.patches != 0]), np.arange(1, count + 1)):
        raise InputError(f"the surface's patches must be those of the electrodes 1 to {count}")
    pairs = np.unique(np.column_stack([vessel.triangles.ravel(), np.repeat(vessel.patches, 3)]), axis=0)
    pairs = pairs[pairs[:, 1] > 0]
    for (point, first), (same, second) in pairwise(pairs.tolist()):
        if point == same:
            raise InputError(f"electrodes {first} and {second} overlap or touch; move them apart or shrink them")


def electrodes_of(vessel: Surface) -> tuple[Electrode, ...]:
    """Rectangles of the place, area and proportions of a surface's patches. They serve for pictures and mesh sizes."""
    electrodes = []
    for patch in np.setdiff1d(vessel.patches, 0) if vessel.patches is not None else ():
        in_patch = vessel.patches == patch
        corners = vessel.points[vessel.triangles[in_patch]]
        areas = vessel.areas[in_patch]
        weights = np.linalg.norm(areas, axis=1)
        center = vessel.onto_surface(np.average(corners.mean(axis=1), axis=0, weights=weights)[None])[0]
        size = np.maximum(np.ptp(corners.reshape(-1, 3) @ frame_about(areas.sum(axis=0))[:2].T, axis=0), 1e-9)
        electrodes.append(Electrode(tuple(center), size=tuple(size * np.sqrt(weights.sum() / size.prod()))))
    return tuple(electrodes)


def scale_electrode(electrode: Electrode, factor: float) -> Electrode:
    """A copy of `electrode` that is stretched by `factor` about the origin."""
    values = {name: getattr(electrode, name) for name in ("center", "radius", "size")}
    lengths: dict[str, Any] = {name: factor * np.array(value) for name, value in values.items() if value}
    return replace(electrode, **lengths)

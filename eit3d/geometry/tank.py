"""A tank: a ball, box or cylinder about the origin, with electrodes on its wall."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.phantom import METRES_PER, Phantom
from eit3d.geometry.shapes import COORDINATE_AXES, Ball, Box, Cylinder, Shape, Vector, frame_about, set_numbers, unit
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

_OFF_SURFACE = 0.01
"""How far a centre may lie from the wall, as a share of the way there. It allows for rounded positions."""


@dataclass(frozen=True)
class Electrode:
    """A patch of the wall around `center`: round with a `radius`, or a rectangle of `size` = (width, height).

    The patch is the shadow of that flat figure along the wall's normal. Its width is horizontal, and
    runs along x on a top or bottom.
    """

    center: Vector
    radius: float | None = None
    size: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        set_numbers(self, "center", (3,))
        if (self.radius is None) == (self.size is None):
            raise InputError("give either a radius, for a round electrode, or size = [width, height]")
        if self.size is None:
            set_numbers(self, "radius", positive=True)
        else:
            set_numbers(self, "size", (2,), positive=True)

    @property
    def half_widths(self) -> Array:
        """Half the width and half the height."""
        return np.array(self.size) / 2 if self.size else np.full(2, self.radius)

    def flat_outline(self, count: int = 128) -> Array:
        """Points (count, 2) around the flat figure, with the corners among them."""
        angle = 2 * np.pi * np.arange(count) / count
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        return self.half_widths * (circle / np.abs(circle).max(axis=1, keepdims=True) if self.size else circle)


@dataclass(frozen=True)
class Tank:
    """A `vessel` with `electrodes`, in metres.

    `background` is the liquid's conductivity in S/m, and `contact_impedance` is in Ω m². Simulations
    use them. Reconstructions fit both to the data, so either may be unknown.
    """

    vessel: Ball | Box | Cylinder
    electrodes: tuple[Electrode, ...]
    background: float | None = None
    contact_impedance: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "electrodes", tuple(self.electrodes))
        upright = isinstance(self.vessel, Ball | Box | Cylinder) and np.allclose(self.vessel.frame, COORDINATE_AXES)
        if not upright or any(self.vessel.center):
            raise InputError("the vessel must be an upright Ball, Box or Cylinder about the origin")
        for name in ("background", "contact_impedance"):
            if getattr(self, name) is not None:
                set_numbers(self, name, positive=True)
        if not 2 <= len(self.electrodes) <= MAX_ELECTRODES:
            raise InputError(f"a tank needs from 2 to {MAX_ELECTRODES} electrodes, not {len(self.electrodes)}")
        self._check_overlaps([self._checked_outline(index) for index in range(len(self.electrodes))])

    @property
    def radius(self) -> float:
        """The radius of the smallest ball around the tank, which is the method's unit of length."""
        return self.vessel.outer_radius

    def in_unit_ball(self) -> "Tank":
        """The bare geometry, scaled to a `radius` of 1."""
        scale = 1 / self.radius
        return Tank(self.vessel.scaled(scale), tuple(scale_electrode(each, scale) for each in self.electrodes))

    def fill(self, phantom: Phantom) -> Phantom:
        """The phantom in metres and S/m. One without units takes on the tank's size and background."""
        if phantom.units is None:
            phantom = phantom.rescaled(self.radius, self.background / phantom.background if self.background else 1, "m")
        else:
            phantom = phantom.rescaled(METRES_PER[phantom.units], 1, "m")
        phantom.check_inside(self.vessel, "the tank")
        return phantom

    def plane_of(self, chosen: Array) -> int | None:
        """If the `chosen` electrodes lie in a plane that cuts the vessel, the axis that is nearest to its normal."""
        centers = np.array([each.center for each in self.electrodes])[chosen]
        middle = centers.mean(axis=0)
        normal = np.linalg.svd(centers - middle).Vh[2]
        flat = np.abs((centers - middle) @ normal).max() < _OFF_SURFACE * self.radius
        return int(np.abs(normal).argmax()) if flat and self.vessel.level(middle) < 1 - _OFF_SURFACE else None

    def wall_frame(self, index: int) -> tuple[Array, Array]:
        """An electrode's centre on the wall, and the directions of its width, height and outward normal."""
        center = np.array(self.electrodes[index].center)
        center /= self.vessel.level(center)
        shares = np.abs(center) / self.vessel.half_widths
        normal = center
        if isinstance(self.vessel, Box):
            normal = center * (np.arange(3) == shares.argmax())
        elif isinstance(self.vessel, Cylinder):
            normal = center * ([0, 0, 1] if shares[2] > np.hypot(*shares[:2]) else [1, 1, 0])
        return center, frame_about(unit(normal))

    def outline(self, index: int, grown: float = 1.0) -> Array:
        """Points on the wall around an electrode, or NaN where its shadow misses the wall."""
        center, frame = self.wall_frame(index)
        flat = center + grown * self.electrodes[index].flat_outline() @ frame[:2]
        if isinstance(self.vessel, Box) or (isinstance(self.vessel, Cylinder) and frame[2, 2] != 0):
            return flat
        curved = [1, 1, isinstance(self.vessel, Ball)]
        squared_height = self.vessel.radius**2 - (((flat - center) * curved) ** 2).sum(axis=1)
        height = np.sqrt(np.where(squared_height > 0, squared_height, np.nan))
        return flat + np.outer(height - self.vessel.radius, frame[2])

    def prism(self, index: int) -> Shape:
        """A solid that meets the wall in exactly this electrode."""
        electrode, (center, frame) = self.electrodes[index], self.wall_frame(index)
        depth = ((center - self.outline(index)) @ frame[2]).max()
        height = 2 * (1.2 * depth + 1e-4 * self.radius)
        if electrode.size:
            return Box(tuple(center), (*electrode.size, height), tuple(frame))
        return Cylinder(tuple(center), electrode.half_widths[0], height, tuple(frame[2]))

    def _checked_outline(self, index: int) -> Array:
        level = float(self.vessel.level(np.array(self.electrodes[index].center)))
        if abs(level - 1) > _OFF_SURFACE:
            raise InputError(
                f"electrode {index + 1} is off the surface: its center lies at {level:.3g} of the way to the wall; "
                "check its position and the units, and mind that the tank is centred on the origin"
            )
        if not self.vessel.level(self.outline(index, grown=1.001)).max() < 1 + 1e-9:
            raise InputError(f"electrode {index + 1} is off the surface: it reaches the edge of its wall; shrink it")
        return self.outline(index)

    def _check_overlaps(self, outlines: list[Array]) -> None:
        prisms = [self.prism(index) for index in range(len(outlines))]
        centers, reaches = np.array([each.center for each in prisms]), [each.outer_radius for each in prisms]
        distances = np.linalg.norm(centers[:, None] - centers, axis=-1)
        for i, j in combinations(range(len(prisms)), 2):
            near = distances[i, j] <= reaches[i] + reaches[j]
            if near and min(prisms[i].level(outlines[j]).min(), prisms[j].level(outlines[i]).min()) < 1.001:
                raise InputError(f"electrodes {i + 1} and {j + 1} overlap or touch; move them apart or shrink them")


def scale_electrode(electrode: Electrode, factor: float) -> Electrode:
    """A copy of `electrode` that is stretched by `factor` about the origin."""
    lengths = {name: factor * np.array(value) for name, value in vars(electrode).items() if value is not None}
    return replace(electrode, **lengths)

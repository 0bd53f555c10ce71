"""Plane sections of a result, as images."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.regions import Regions
from eit3d.geometry.shapes import Shape
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.linear.features import Feature
from eit3d.result.features import SusceptivityFeature
from eit3d.result.reconstruction import Reconstruction, summary_of, whole_field
from eit3d.runtime.arrays import Array

type Planes = Mapping[int, Any]
"""For some axes, one coordinate or several."""

_MAX_SECTIONS = 24


@dataclass(frozen=True)
class Section:
    """The plane on which the coordinate `axis` has the value `offset`, as `pixels` squared over a `domain`."""

    domain: Shape
    axis: int = 2
    offset: float = 0.0
    pixels: int = 240

    @property
    def plane_axes(self) -> list[int]:
        """The coordinates that run across and up."""
        return [axis for axis in range(3) if axis != self.axis]

    @property
    def title(self) -> str:
        """The plane's equation."""
        return f"{'xyz'[self.axis]} = {round(self.offset, 3) + 0.0:g}"

    @property
    def title_in_cm(self) -> str:
        """The same for one in metres, in the unit of the commands' tables."""
        return f"{'xyz'[self.axis]} = {round(100 * self.offset, 1) + 0.0:g} cm"

    @cached_property
    def coordinates(self) -> list[Array]:
        """The two coordinates (rows, columns) of each pixel."""
        steps = np.linspace(-1.03, 1.03, self.pixels)
        return list(
            np.meshgrid(*(self.domain.center[axis] + self.domain.half_widths[axis] * steps for axis in self.plane_axes))
        )

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The least and the largest of each."""
        across, up = self.coordinates
        return across.min(), across.max(), up.min(), up.max()

    @cached_property
    def points(self) -> Array:
        """The pixels' positions in space, (rows, columns, 3)."""
        return np.insert(np.stack(self.coordinates, axis=-1), self.axis, self.offset, axis=-1)

    @cached_property
    def levels(self) -> Array:
        """The domain's level at each pixel. That of a mesh is slow to find but smooth, so every third pixel will do."""
        if not isinstance(self.domain, Surface):
            return self.domain.level(self.points)
        from scipy import ndimage

        coarse = replace(self, pixels=self.pixels // 3)
        return ndimage.zoom(self.domain.level(coarse.points), self.pixels / coarse.pixels, order=1)

    def regions(self, cells: Regions) -> Array:
        """That of each pixel, and −1 outside the domain."""
        return np.nan_to_num(self._image(cells.at(self.points[self.levels <= 1])), nan=-1).astype(int)

    def sampler(self, mesh: Mesh) -> Callable[[Array], Array]:
        """What makes an image of values at a mesh's points, with NaN outside the domain."""
        interpolation = mesh.interpolation(self.points[self.levels <= 1])
        return lambda values: self._image(interpolation @ values)

    def of_phantom(self, phantom: Phantom) -> Array:
        """The exact γ, and NaN outside the domain."""
        return self._image(phantom.admittivity(self.points[self.levels <= 1]))

    def of_result(self, result: Reconstruction, field: str = "conductivity") -> Array:
        """A field of the result with any imaginary part, and NaN outside the domain."""
        return self.sampler(result.mesh)(whole_field(result, field))

    def _image(self, values: Array) -> Array:
        image = np.full(self.levels.shape, np.nan, np.result_type(values, float))
        image[self.levels <= 1] = values
        return image


def section_through(tank: Tank, position: Sequence[float], axis: int, pixels: int = 240) -> Section:
    """The plane through a point."""
    return _within(tank.vessel, axis, position[axis], pixels)


def own_sections(
    result: Reconstruction, features: Sequence[Feature | SusceptivityFeature], pixels: int = 240
) -> list[Section]:
    """The electrodes' plane if they have one, or else three through each of some `features`, or three telling ones.

    A section is left out if an earlier one cuts the middle of its feature.
    """
    if plane := summary_of(result).plane(result.tank):
        return [Section(result.domain, *plane, pixels)]
    if not (result.tank and features):
        return [telling_section(result, axis, pixels) for axis in (2, 1, 0)]
    sections: list[Section] = []
    for feature, axis in product(features, (2, 1, 0)):
        new, near = section_through(result.tank, feature.position, axis, pixels), max(feature.diameter / 4, 1e-3)
        if not any(each.axis == axis and abs(each.offset - new.offset) < near for each in sections):
            sections.append(new)
    return sections


def telling_section(result: Reconstruction, axis: int, pixels: int = 240, by_truth: bool = False) -> Section:
    """The plane through a tank's strongest feature, or that cuts most of a phantom, or else through the extreme.

    With `by_truth` the phantom comes first, so that all its reconstructions are cut alike.
    """
    phantom, features = result.phantom, summary_of(result).features
    if features and result.tank and not by_truth and np.isfinite(features[0].position[axis]):
        return section_through(result.tank, features[0].position, axis, pixels)
    if phantom and phantom.inclusions:
        return phantom_section(result.domain, phantom, axis, pixels)
    contrast = np.abs(logarithm(result.admittivity / summary_of(result).background_admittivity))
    offset = result.points[contrast.argmax(), axis] if contrast.max() > 1e-9 else result.domain.center[axis]
    return _within(result.domain, axis, offset, pixels)


def phantom_section(domain: Shape, phantom: Phantom, axis: int, pixels: int = 240) -> Section:
    """The plane through an inclusion's centre that cuts most of all inclusions."""

    def shown(offset: float) -> float:
        areas = np.bincount(phantom.region(Section(domain, axis, offset, 48).points).ravel())[1:]
        return np.sqrt(areas).sum()

    offsets = (each.shape.center[axis] for each in phantom.inclusions)
    return _within(domain, axis, max(offsets, key=shown, default=domain.center[axis]), pixels)


def sections_at(domain: Shape, planes: Planes) -> list[Section]:
    """Those that a user has asked for."""
    sections = []
    for axis, cuts in planes.items():
        name, (low, high) = "xyz"[axis], domain.center[axis] + domain.half_widths[axis] * np.array([-1, 1])
        try:
            offsets = np.array(cuts, float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or a list of them, not {cuts!r}") from None
        margin = 1e-9 * (high - low)
        for offset in dict.fromkeys(offsets.tolist()):
            if not low - margin <= offset <= high + margin:
                raise InputError(f"{name} = {offset:g} misses the domain, which spans {low:.4g} to {high:.4g}")
            sections.append(Section(domain, axis, float(np.clip(offset, low + margin, high - margin))))
    if len(sections) > _MAX_SECTIONS:
        raise InputError(f"{len(sections)} sections are more than the limit of {_MAX_SECTIONS}")
    return sections


def _within(domain: Shape, axis: int, offset: float, pixels: int) -> Section:
    middle, limit = domain.center[axis], 0.95 * domain.half_widths[axis]
    return Section(domain, axis, float(np.clip(offset, middle - limit, middle + limit)), pixels)

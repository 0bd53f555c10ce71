"""Plane sections of a result or a phantom as images, and the choice of the planes that pictures show."""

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
"""The planes that a user asks for: a map from an axis, 0, 1 or 2, to one coordinate along it or several."""

_MAX_SECTIONS = 24
"""The most sections that a user may ask for in one picture."""


@dataclass(frozen=True)
class Section:
    """The plane on which the coordinate `axis` has the value `offset`, sampled on a grid of `pixels` × `pixels`.

    The grid covers the bounding box of the `domain`, with a margin of 3%. Its rows run from the bottom up.
    """

    domain: Shape
    axis: int = 2
    offset: float = 0.0
    pixels: int = 240

    @property
    def plane_axes(self) -> list[int]:
        """The indices of the two coordinates that run across and up the image."""
        return [axis for axis in range(3) if axis != self.axis]

    @property
    def title(self) -> str:
        """The plane's equation in the domain's own units, such as "z = 0.25"."""
        return f"{'xyz'[self.axis]} = {round(self.offset, 3) + 0.0:g}"

    @property
    def title_in_cm(self) -> str:
        """The plane's equation for a domain in metres, in the centimetres that the commands' tables use."""
        return f"{'xyz'[self.axis]} = {round(100 * self.offset, 1) + 0.0:g} cm"

    @cached_property
    def coordinates(self) -> list[Array]:
        """The horizontal and the vertical coordinate of each pixel, as two arrays (rows, columns)."""
        steps = np.linspace(-1.03, 1.03, self.pixels)
        return list(
            np.meshgrid(*(self.domain.center[axis] + self.domain.half_widths[axis] * steps for axis in self.plane_axes))
        )

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top of the grid, as `imshow` takes them."""
        across, up = self.coordinates
        return across.min(), across.max(), up.min(), up.max()

    @cached_property
    def points(self) -> Array:
        """The pixels' positions in space, (rows, columns, 3)."""
        return np.insert(np.stack(self.coordinates, axis=-1), self.axis, self.offset, axis=-1)

    @cached_property
    def levels(self) -> Array:
        """The domain's level (rows, columns) at each pixel, which is 1 on the wall and less within.

        The level of a triangulated surface is slow to find but smooth, so it is interpolated from every third pixel.
        """
        if not isinstance(self.domain, Surface):
            return self.domain.level(self.points)
        from scipy import ndimage

        coarse = replace(self, pixels=self.pixels // 3)
        return ndimage.zoom(self.domain.level(coarse.points), self.pixels / coarse.pixels, order=1)

    def regions(self, cells: Regions) -> Array:
        """The index (rows, columns) of the vessel's region at each pixel, and −1 outside the domain."""
        return np.nan_to_num(self._image(cells.at(self.points[self.levels <= 1])), nan=-1).astype(int)

    def sampler(self, mesh: Mesh) -> Callable[[Array], Array]:
        """A function that turns values (P,) at a mesh's points into an image, with NaN outside the domain."""
        interpolation = mesh.interpolation(self.points[self.levels <= 1])
        return lambda values: self._image(interpolation @ values)

    def of_phantom(self, phantom: Phantom) -> Array:
        """The image (rows, columns) of a phantom's exact admittivity γ, with NaN outside the domain."""
        return self._image(phantom.admittivity(self.points[self.levels <= 1]))

    def of_result(self, result: Reconstruction, field: str = "conductivity") -> Array:
        """The image of a result's `field` with any imaginary part, with NaN outside the domain."""
        return self.sampler(result.mesh)(whole_field(result, field))

    def _image(self, values: Array) -> Array:
        """An image with these `values` at the pixels within the domain, and NaN at the others."""
        image = np.full(self.levels.shape, np.nan, np.result_type(values, float))
        image[self.levels <= 1] = values
        return image


def section_through(tank: Tank, position: Sequence[float], axis: int, pixels: int = 240) -> Section:
    """The section of a tank through a `position`, at right angles to `axis`, and kept clear of the wall."""
    return _clamped_section(tank.vessel, axis, position[axis], pixels)


def default_sections(
    result: Reconstruction, features: Sequence[Feature | SusceptivityFeature], pixels: int = 240
) -> list[Section]:
    """The sections that a result is shown in, unless the user asks for others.

    They are the electrodes' plane if there is one. Otherwise a tank gets three through each of the `features`, leaving
    out a section if an earlier one already cuts the middle of its feature. Without a tank or features there is one
    `most_informative_section` for each axis.
    """
    plane = summary_of(result).plane(result.tank)
    if plane:
        return [Section(result.domain, *plane, pixels)]
    if not (result.tank and features):
        return [most_informative_section(result, axis, pixels) for axis in (2, 1, 0)]
    sections: list[Section] = []
    for feature, axis in product(features, (2, 1, 0)):
        new = section_through(result.tank, feature.position, axis, pixels)
        tolerance = max(feature.diameter / 4, 1e-3)
        if not any(earlier.axis == axis and abs(earlier.offset - new.offset) < tolerance for earlier in sections):
            sections.append(new)
    return sections


def most_informative_section(result: Reconstruction, axis: int, pixels: int = 240, by_truth: bool = False) -> Section:
    """The section at right angles to `axis` that shows most of a result.

    It goes through a tank's strongest feature, or else cuts most of the phantom, or else goes through the largest
    contrast. With `by_truth` the phantom comes first, so that all its reconstructions are cut alike.
    """
    phantom, features = result.phantom, summary_of(result).features
    if features and result.tank and not by_truth and np.isfinite(features[0].position[axis]):
        return section_through(result.tank, features[0].position, axis, pixels)
    if phantom and phantom.inclusions:
        return phantom_section(result.domain, phantom, axis, pixels)
    contrast = np.abs(logarithm(result.admittivity / summary_of(result).background_admittivity))
    offset = result.points[contrast.argmax(), axis] if contrast.max() > 1e-9 else result.domain.center[axis]
    return _clamped_section(result.domain, axis, offset, pixels)


def phantom_section(domain: Shape, phantom: Phantom, axis: int, pixels: int = 240) -> Section:
    """The section at right angles to `axis`, through some inclusion's centre, that shows most of a phantom.

    It has the largest sum of the square roots of the inclusions' areas.
    """

    def shown(offset: float) -> float:
        areas = np.bincount(phantom.region(Section(domain, axis, offset, 48).points).ravel())[1:]
        return np.sqrt(areas).sum()

    offsets = (inclusion.shape.center[axis] for inclusion in phantom.inclusions)
    return _clamped_section(domain, axis, max(offsets, key=shown, default=domain.center[axis]), pixels)


def sections_at(domain: Shape, planes: Planes) -> list[Section]:
    """The sections at the `planes` that a user has asked for, without repeats.

    An `InputError` is raised if a coordinate is no number or misses the domain, or if there are too many.
    """
    sections = []
    for axis, cuts in planes.items():
        name = "xyz"[axis]
        low, high = domain.center[axis] + domain.half_widths[axis] * np.array([-1, 1])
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


def _clamped_section(domain: Shape, axis: int, offset: float, pixels: int) -> Section:
    """The section at `offset`, which is moved if need be to within 95% of the domain's half-width."""
    middle = domain.center[axis]
    limit = 0.95 * domain.half_widths[axis]
    return Section(domain, axis, float(np.clip(offset, middle - limit, middle + limit)), pixels)

"""Plane sections of a result, as images."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Shape
from eit3d.io.result_files import to_grid
from eit3d.result.measures import log_contrast
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.runtime.arrays import Array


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

    @cached_property
    def coordinates(self) -> list[Array]:
        """The two coordinates (rows, columns) of each pixel."""
        steps = np.linspace(-1.03, 1.03, self.pixels)
        return list(np.meshgrid(*(self.domain.half_widths[axis] * steps for axis in self.plane_axes)))

    @cached_property
    def points(self) -> Array:
        """The pixels' positions in space, (rows, columns, 3)."""
        return np.insert(np.stack(self.coordinates, axis=-1), self.axis, self.offset, axis=-1)

    def of_phantom(self, phantom: Phantom) -> Array:
        """The exact conductivity, and NaN outside the domain."""
        inside = self.domain.level(self.points) <= 1
        image = np.full(inside.shape, np.nan)
        image[inside] = phantom.conductivity(self.points[inside])
        return image

    def of_result(self, result: Reconstruction, field: str = "conductivity") -> Array:
        """A field of the result, and NaN outside the domain."""
        import pyvista

        inside = self.domain.level(self.points) <= 1
        # The cells' corners cut the domain short, so points at the wall are drawn in a little.
        sampled: Any = pyvista.PolyData(self.points[inside] * 0.998).sample(self._slab(result), tolerance=1e-9)
        image = np.full(inside.shape, np.nan)
        image[inside] = np.where(sampled["vtkValidPointMask"], sampled[field], summary_of(result).background)
        return image

    def _slab(self, result: Reconstruction) -> Any:
        heights = result.points[result.mesh.cells, self.axis] - 0.998 * self.offset
        return to_grid(result).extract_cells(np.flatnonzero((heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)))


def telling_section(result: Reconstruction, axis: int, pixels: int = 240, by_truth: bool = False) -> Section:
    """The plane through a tank's strongest feature, or that cuts most of a phantom, or else through the extreme.

    With `by_truth` the phantom comes first, so that all its reconstructions are cut alike.
    """
    phantom, features = result.phantom, summary_of(result).features
    if features and not by_truth and np.isfinite(features[0].position[axis]):
        offset = features[0].position[axis]
    elif features and not by_truth and result.tank:
        offset = np.median([each.center[axis] for each in result.tank.electrodes])
    elif phantom and phantom.inclusions:

        def shown(offset: float) -> float:
            areas = np.bincount(phantom.region(Section(result.domain, axis, offset, 48).points).ravel())[1:]
            return np.sqrt(areas).sum()

        offset = max((each.shape.center[axis] for each in phantom.inclusions), key=shown)
    else:
        contrast = np.abs(log_contrast(result.conductivity, summary_of(result).background))
        offset = result.points[contrast.argmax(), axis] if contrast.max() > 1e-9 else 0.0
    limit = 0.95 * result.domain.half_widths[axis]
    return Section(result.domain, axis, float(np.clip(offset, -limit, limit)), pixels)

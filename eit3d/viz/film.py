"""series.html: sections of each part that play on one colour scale, beside the curve of the change."""

from pathlib import Path
from typing import Any

import numpy as np

from eit3d.electrodes.outages import spread_over
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Plane
from eit3d.geometry.tank import Tank
from eit3d.linear.features import Feature
from eit3d.result.features import SusceptivityFeature
from eit3d.result.series import Frames
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array
from eit3d.viz.figure import Scale, balanced, scales_about
from eit3d.viz.pages import bar_url, image_url, write_page
from eit3d.viz.sections import Section, section_through

_MAX_FRAMES = 400
_PIXELS = 96
_COLUMNS = 20
"""A section's frames are tiles of one picture, with so many in a row."""
_CURVE_POINTS = 4000
_CURVES = {
    "mean_change": "mean change of the conductivity",
    "plane_change": "mean change in the plane",
    "rms_change": "rms change over the volume",
    "mean_susceptivity_change": "mean change of the susceptivity",
    "rms_susceptivity_change": "its rms change",
}
_SIDES = 520, 300
"""In pixels, that of one section alone, and of one among three."""


def sections_for(tank: Tank, plane: Plane | None, features: list[list[Feature]]) -> list[list[Section]]:
    """For each part: the electrodes' `plane` if they have one, or else three through its strongest feature."""
    if plane:
        return [[Section(tank.vessel, *plane, _PIXELS)]] * 2
    found = features[0] or features[-1], features[-1] or features[0]
    places = [each[0].position if each else tank.vessel.center for each in found]
    return [[section_through(tank, place, axis, _PIXELS) for axis in (2, 1, 0)] for place in places]


class Animation:
    """Keeps the `sections` of evenly spaced frames, so that its memory does not grow with their `count`."""

    def __init__(
        self, tank: Tank, mesh: Mesh, sections: list[list[Section]], count: int, background: complex, relative: bool
    ) -> None:
        self._tank, self._scales = tank, scales_about(background, relative)
        self._sections = sections[: len(self._scales)]
        self._samplers = [[each.sampler(mesh) for each in row] for row in self._sections]
        self._numbers = (spread_over(count, _MAX_FRAMES) + 1).tolist()
        slots = -(-len(self._numbers) // _COLUMNS) * _COLUMNS
        self._tiles = np.full((len(self._scales), len(sections[0]), slots, _PIXELS, _PIXELS), np.nan, np.float32)
        self._captions: list[str] = []

    def add(self, numbers: Array, frames: Frames, doubtful: Array) -> None:
        """Take those among the next frames. A `doubtful` one stays empty."""
        for index in np.flatnonzero(np.isin(numbers, self._numbers)):
            for tiles, scale, samplers in zip(self._tiles, self._scales, self._samplers, strict=True):
                if not doubtful[index]:
                    tiles[:, len(self._captions)] = [
                        scale.contrast(each(frames.admittivity[index])) for each in samplers
                    ]
            self._captions.append(
                "doubtful, so it is left out" if doubtful[index] else _caption(*frames.features[index])
            )

    def write(self, summary: Summary, curve: dict[str, Array], path: Path) -> None:
        """The page, which needs no other file."""
        scales = balanced([each.spanning(tiles) for each, tiles in zip(self._scales, self._tiles, strict=True)])
        rows = [
            {
                "name": scale.name,
                "marks": scale.marks(3),
                "bar": bar_url(scale),
                "sections": self._pictures(sections, tiles, scale),
            }
            for scale, sections, tiles in zip(scales, self._sections, self._tiles, strict=True)
        ]
        timed, step = np.isfinite(curve["time"]).all(), -(-len(curve["frame"]) // _CURVE_POINTS)
        abscissa = curve["time" if timed else "frame"]
        names = [name for name in _CURVES if name in curve and not (name == "mean_change" and "plane_change" in curve)]
        gaps = np.logical_or.reduceat(np.isnan(curve["mean_change"]), range(0, len(abscissa), step))
        film = {
            "frames": self._numbers,
            "at": abscissa[np.array(self._numbers) - 1].tolist(),
            "captions": self._captions,
            "x": abscissa[::step].tolist(),
            "curves": [np.where(gaps, None, (100 * curve[name][::step]).round(4)).tolist() for name in names],  # type: ignore[call-overload]
            "names": [_CURVES[name] for name in names],
            "timed": bool(timed),
            "pixels": _PIXELS,
            "columns": _COLUMNS,
        }
        write_page(
            "eit3d.viz", {"name": self._tank.name or "tank", "summary": summary, "rows": rows, "film": film}, path
        )

    def _pictures(self, sections: list[Section], all_tiles: Array, scale: Scale) -> list[dict[str, Any]]:
        widths = self._tank.vessel.half_widths
        pictures, longest = [], max(widths[each.plane_axes].max() for each in sections)
        for section, tiles in zip(sections, all_tiles, strict=True):
            rows = tiles.reshape(-1, _COLUMNS, _PIXELS, _PIXELS)[::-1].transpose(0, 2, 1, 3)
            across, up = ("xyz"[axis] for axis in section.plane_axes)
            pictures.append(
                {
                    "url": image_url(rows.reshape(-1, _COLUMNS * _PIXELS), scale),
                    "title": f"{section.title_in_cm}; {across} across, {up} up",
                    "size": (_SIDES[len(sections) > 1] * widths[section.plane_axes] / longest).tolist(),
                }
            )
        return pictures


def _caption(real: list[Feature], imaginary: list[SusceptivityFeature] | None) -> str:
    found = [(f"contrast {each.contrast:.3g}", each.position) for each in real[:1]]
    found += [(f"susceptivity {each.susceptivity:.3g}", each.position) for each in (imaginary or [])[:1]]
    places = (
        f"{value} at ({', '.join('?' if np.isnan(each) else f'{100 * each:.1f}' for each in position)}) cm"
        for value, position in found
    )
    return f"strongest feature: {'; '.join(places)}" if found else "no feature"

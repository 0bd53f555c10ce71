"""series.html: an animation of sections through a time series, beside the curves of the change over time.

The conductivity and any susceptivity each keep one colour scale for all frames.
"""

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
"""The most frames that the page plays. A longer series is sampled evenly."""
_PIXELS = 96
"""The number of samples along each side of a section."""
_COLUMNS = 20
"""The number of tiles in a row of the one picture that holds all frames of a section."""
_CURVE_POINTS = 4000
"""The most points that are drawn of each curve."""
_CURVES = {
    "mean_change": "mean change of the conductivity",
    "plane_change": "mean change in the plane",
    "rms_change": "rms change over the volume",
    "mean_susceptivity_change": "mean change of the susceptivity",
    "rms_susceptivity_change": "its rms change",
}
"""The legend's text for each curve that the page can draw, by the curve's name."""
_SIDES = 520, 300
"""The longest side of a section on the page, in pixels: when it is alone, and when it is one of three."""


def sections_for(tank: Tank, plane: Plane | None, features: list[list[Feature]]) -> list[list[Section]]:
    """The sections to animate, as one list for the conductivity and one for the susceptivity.

    They are the electrodes' `plane` if there is one, or else three planes through that part's strongest feature.
    `features` has a list for each part. A part without any takes the other's, or else the vessel's centre.
    """
    if plane:
        return [[Section(tank.vessel, *plane, _PIXELS)]] * 2
    by_part = features[0] or features[-1], features[-1] or features[0]
    places = [part_features[0].position if part_features else tank.vessel.center for part_features in by_part]
    return [[section_through(tank, place, axis, _PIXELS) for axis in (2, 1, 0)] for place in places]


class Animation:
    """The builder of series.html, which is given the `count` frames of a series in batches.

    It keeps only the `sections` of evenly spaced frames, so that its memory does not grow with their count. The colour
    scales are centred on `background`, and are `relative` if the frames are ratios to a baseline.
    """

    def __init__(
        self, tank: Tank, mesh: Mesh, sections: list[list[Section]], count: int, background: complex, relative: bool
    ) -> None:
        self._tank = tank
        self._scales = scales_about(background, relative)
        self._sections = sections[: len(self._scales)]
        self._samplers = [[section.sampler(mesh) for section in row] for row in self._sections]
        self._numbers = (spread_over(count, _MAX_FRAMES) + 1).tolist()
        slots = -(-len(self._numbers) // _COLUMNS) * _COLUMNS
        self._tiles = np.full((len(self._scales), len(sections[0]), slots, _PIXELS, _PIXELS), np.nan, np.float32)
        self._captions: list[str] = []

    def add(self, numbers: Array, frames: Frames, doubtful: Array) -> None:
        """Sample the sections of those among the next `frames` that the page will play.

        `numbers` are the frames' numbers in the series, from 1. A frame that the mask `doubtful` marks stays empty.
        """
        for index in np.flatnonzero(np.isin(numbers, self._numbers)):
            for tiles, scale, samplers in zip(self._tiles, self._scales, self._samplers, strict=True):
                if not doubtful[index]:
                    tiles[:, len(self._captions)] = [
                        scale.contrast(sample(frames.admittivity[index])) for sample in samplers
                    ]
            self._captions.append(
                "doubtful, so it is left out" if doubtful[index] else _caption(*frames.features[index])
            )

    def write(self, summary: Summary, curve: dict[str, Array], path: Path) -> None:
        """Write the page, which needs no other file, to `path`.

        `curve` has one value for each frame under "frame", "time" and the names in `_CURVES`. The curves are drawn
        against time if every frame has one.
        """
        scales = balanced([scale.spanning(tiles) for scale, tiles in zip(self._scales, self._tiles, strict=True)])
        rows = [
            {
                "name": scale.name,
                "marks": scale.marks(3),
                "bar": bar_url(scale),
                "sections": self._pictures(sections, tiles, scale),
            }
            for scale, sections, tiles in zip(scales, self._sections, self._tiles, strict=True)
        ]
        timed = np.isfinite(curve["time"]).all()
        step = -(-len(curve["frame"]) // _CURVE_POINTS)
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
        """The template's entry for each section of one part: the tiled frames, a title and a size."""
        widths = self._tank.vessel.half_widths
        longest = max(widths[section.plane_axes].max() for section in sections)
        side = _SIDES[1] if len(sections) > 1 else _SIDES[0]
        pictures = []
        for section, tiles in zip(sections, all_tiles, strict=True):
            rows = tiles.reshape(-1, _COLUMNS, _PIXELS, _PIXELS)[::-1].transpose(0, 2, 1, 3)
            across, up = ("xyz"[axis] for axis in section.plane_axes)
            pictures.append(
                {
                    "url": image_url(rows.reshape(-1, _COLUMNS * _PIXELS), scale),
                    "title": f"{section.title_in_cm}; {across} across, {up} up",
                    "size": (side * widths[section.plane_axes] / longest).tolist(),
                }
            )
        return pictures


def _caption(real: list[Feature], imaginary: list[SusceptivityFeature] | None) -> str:
    """A frame's caption, with the value and the position of the strongest feature of each part."""
    strongest = [(f"contrast {feature.contrast:.3g}", feature.position) for feature in real[:1]]
    strongest += [(f"susceptivity {feature.susceptivity:.3g}", feature.position) for feature in (imaginary or [])[:1]]
    places = (
        f"{value} at ({', '.join('?' if np.isnan(metres) else f'{100 * metres:.1f}' for metres in position)}) cm"
        for value, position in strongest
    )
    return f"strongest feature: {'; '.join(places)}" if strongest else "no feature"

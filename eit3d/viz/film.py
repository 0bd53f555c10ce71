"""series.html: three sections of each part that play on one colour scale, beside the curve of the change."""

from pathlib import Path
from typing import Any

import numpy as np

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.tank import Tank
from eit3d.inverse.features import Feature
from eit3d.result.series import Frame
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array
from eit3d.viz.colors import Scale, balanced, scales_about
from eit3d.viz.pages import bar_url, image_url, write_page
from eit3d.viz.sections import Section, section_through

_MAX_FRAMES = 400
_PIXELS = 96
_COLUMNS = 20
"""A section's frames are tiles of one picture, with so many in a row."""
_CURVE_POINTS = 4000
_CURVES = "mean_change", "rms_change", "mean_susceptivity_change", "rms_susceptivity_change"


class Film:
    """Keeps the sections of evenly spaced frames, so that its memory does not grow with their `count`."""

    def __init__(
        self, tank: Tank, mesh: Mesh, through: list[list[Feature]], count: int, background: complex, relative: bool
    ) -> None:
        self._tank, self._scales = tank, scales_about(background, relative)
        found = [through[0] or through[-1], through[-1] or through[0]][: len(self._scales)]
        places = [each[0].position if each else tank.vessel.center for each in found]
        self._sections = [[section_through(tank, place, axis, _PIXELS) for axis in (2, 1, 0)] for place in places]
        self._samplers = [[each.sampler(mesh) for each in row] for row in self._sections]
        self._numbers = np.unique(np.linspace(1, count, _MAX_FRAMES).round().astype(int)).tolist()
        slots = -(-len(self._numbers) // _COLUMNS) * _COLUMNS
        self._tiles = np.full((len(self._scales), 3, slots, _PIXELS, _PIXELS), np.nan, np.float32)
        self._captions: list[str] = []

    def add(self, number: int, frame: Frame) -> None:
        """Take the next frame, if it is one of those."""
        if number == self._numbers[len(self._captions)]:
            for tiles, scale, samplers in zip(self._tiles, self._scales, self._samplers, strict=True):
                tiles[:, len(self._captions)] = [scale.contrast(each(frame.admittivity)) for each in samplers]
            self._captions.append(_caption(frame))

    def write(self, summary: Summary, curve: dict[str, Array], path: Path) -> None:
        """The page, which needs no other file. A doubtful frame does not set its scales, and is not on its curves."""
        doubtful = summary.series.doubtful_frames if summary.series else []
        sound = [index for index, number in enumerate(self._numbers) if number not in doubtful]
        scales = balanced(
            [each.spanning(tiles[:, sound]) for each, tiles in zip(self._scales, self._tiles, strict=True)]
        )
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
        good = ~np.isin(curve["frame"], doubtful) | (len(doubtful) == len(abscissa))
        shown = np.flatnonzero(good)[::step]
        film = {
            "frames": self._numbers,
            "at": abscissa[np.array(self._numbers) - 1].tolist(),
            "captions": [
                "doubtful: its readings fit no image" if number in doubtful else text
                for number, text in zip(self._numbers, self._captions, strict=True)
            ],
            "x": abscissa[shown].tolist(),
            "curves": [(100 * curve[name][shown]).round(4).tolist() for name in _CURVES if name in curve],
            "timed": bool(timed),
            "pixels": _PIXELS,
            "columns": _COLUMNS,
        }
        write_page(
            "eit3d.viz", {"name": self._tank.name or "tank", "summary": summary, "rows": rows, "film": film}, path
        )

    def _pictures(self, sections: list[Section], all_tiles: Array, scale: Scale) -> list[dict[str, Any]]:
        pictures, widths = [], self._tank.vessel.half_widths / self._tank.vessel.half_widths.max()
        for section, tiles in zip(sections, all_tiles, strict=True):
            rows = tiles.reshape(-1, _COLUMNS, _PIXELS, _PIXELS)[::-1].transpose(0, 2, 1, 3)
            across, up = ("xyz"[axis] for axis in section.plane_axes)
            pictures.append(
                {
                    "url": image_url(rows.reshape(-1, _COLUMNS * _PIXELS), scale),
                    "title": f"{section.title} m; {across} across, {up} up",
                    "size": widths[section.plane_axes].tolist(),
                }
            )
        return pictures


def _caption(frame: Frame) -> str:
    found = [(f"contrast {each.contrast:.3g}", each.position) for each in frame.features[:1]]
    found += [
        (f"susceptivity {each.susceptivity:.3g}", each.position) for each in (frame.susceptivity_features or [])[:1]
    ]
    places = (
        f"{value} at ({', '.join('?' if np.isnan(each) else f'{100 * each:.1f}' for each in position)}) cm"
        for value, position in found
    )
    return f"strongest feature: {'; '.join(places)}" if found else "no feature"

"""series.html: three sections that play on one colour scale, beside the curve of the change."""

from pathlib import Path

import numpy as np

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.tank import Tank
from eit3d.result.features import Feature
from eit3d.result.series import Frame
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array
from eit3d.viz.colors import spread
from eit3d.viz.pages import image_url, write_page
from eit3d.viz.sections import section_through

_MAX_FRAMES = 400
_PIXELS = 96
_COLUMNS = 20
"""A section's frames are tiles of one picture, with so many in a row."""
_CURVE_POINTS = 4000


class Film:
    """Keeps the sections of evenly spaced frames, so that its memory does not grow with their `count`."""

    def __init__(self, tank: Tank, mesh: Mesh, through: list[Feature], count: int, background: float) -> None:
        place = through[0].position if through else tank.vessel.center
        self._tank, self._background = tank, background
        self._sections = [section_through(tank, place, axis, _PIXELS) for axis in (2, 1, 0)]
        self._samplers = [each.sampler(mesh) for each in self._sections]
        self._numbers = np.unique(np.linspace(1, count, _MAX_FRAMES).round().astype(int)).tolist()
        self._tiles = np.full((3, -(-len(self._numbers) // _COLUMNS) * _COLUMNS, _PIXELS, _PIXELS), np.nan, np.float32)
        self._captions: list[str] = []

    def add(self, number: int, frame: Frame) -> None:
        """Take the next frame, if it is one of those."""
        if number == self._numbers[len(self._captions)]:
            self._tiles[:, len(self._captions)] = [
                each(frame.conductivity / self._background) for each in self._samplers
            ]
            self._captions.append(_caption(frame.features))

    def write(self, summary: Summary, curve: dict[str, Array], path: Path) -> None:
        """The page, which needs no other file. A doubtful frame does not set its scales."""
        doubtful = summary.series.doubtful_frames if summary.series else []
        sound = [index for index, number in enumerate(self._numbers) if number not in doubtful]
        factor = spread(1.0, *([np.nanmin(each[sound]), np.nanmax(each[sound])] for each in self._tiles if sound), [1])  # type: ignore[arg-type]
        sections = []
        for section, tiles in zip(self._sections, self._tiles, strict=True):
            rows = tiles.reshape(-1, _COLUMNS, _PIXELS, _PIXELS)[::-1].transpose(0, 2, 1, 3)
            widths = self._tank.vessel.half_widths / self._tank.vessel.half_widths.max()
            across, up = ("xyz"[axis] for axis in section.plane_axes)
            url = image_url(np.clip(rows.reshape(-1, _COLUMNS * _PIXELS), 1 / factor, factor), factor)
            sections.append(
                {
                    "url": url,
                    "title": f"{section.title} m; {across} across, {up} up",
                    "size": widths[section.plane_axes].tolist(),
                }
            )
        timed, step = np.isfinite(curve["time"]).all(), -(-len(curve["frame"]) // _CURVE_POINTS)
        abscissa = curve["time" if timed else "frame"]
        changes = {
            name: np.where(np.isin(curve["frame"], doubtful), 0, 100 * curve[name])
            for name in ("mean_change", "rms_change")
        }
        film = {
            "frames": self._numbers,
            "at": abscissa[np.array(self._numbers) - 1].tolist(),
            "captions": [
                "doubtful: its readings fit no image" if number in doubtful else text
                for number, text in zip(self._numbers, self._captions, strict=True)
            ],
            "x": abscissa[::step].tolist(),
            "curves": [each[::step].round(4).tolist() for each in changes.values()],
            "timed": bool(timed),
            "pixels": _PIXELS,
            "columns": _COLUMNS,
        }
        scale = [f"{summary.background * each:.3g}" for each in (1 / factor, 1, factor)]
        context = {
            "name": self._tank.name or "tank",
            "summary": summary,
            "sections": sections,
            "film": film,
            "scale": scale,
        }
        write_page("eit3d.viz", context | {"bar": image_url(np.geomspace(1 / factor, factor, 256)[None], factor)}, path)


def _caption(features: list[Feature]) -> str:
    if not features:
        return "no feature"
    place = ", ".join("?" if np.isnan(each) else f"{100 * each:.1f}" for each in features[0].position)
    return f"strongest feature: contrast {features[0].contrast:.3g} at ({place}) cm"

"""slices.png: sections of an image, beside the truth where that is known."""

from collections.abc import Sequence
from itertools import batched, product
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.linear.features import Feature
from eit3d.result.features import INSIGNIFICANT, SusceptivityFeature
from eit3d.result.reconstruction import Reconstruction, as_pictured, summary_of
from eit3d.runtime.arrays import Array
from eit3d.viz.figure import Picture, Scale, caption, labelled, scales_of
from eit3d.viz.sections import Planes, Section, own_sections, sections_at

type Features = Sequence[Feature | SusceptivityFeature]

_SIDE, _LARGE = 2.9, 1.8
"""The width of a section in inches, and how many times that a single one has."""
_OUTLINED: dict[str, Any] = {
    "path_effects": [withStroke(linewidth=2.5, foreground="white")],
    "ha": "center",
    "va": "center",
}
"""Dark text with this edge can be read on any colour."""


def draw_slices(result: Reconstruction, planes: Planes | None = None) -> Figure:
    """The truth, if any, and the reconstruction on one colour scale for each part, with the inclusions outlined."""
    result = as_pictured(result)
    summary, kinds = summary_of(result), len(_fields(result))
    features: list[Features] = [summary.features or [], summary.susceptivity_features or []]
    chosen, scales = sections_at(result.domain, planes or {}), scales_of(result)
    views = [rows_of(chosen or own_sections(result, each)) for each in features[: len(scales)]]
    upright, count = kinds > 1 and all(len(each) == 1 for each in views), len(views[0][0])
    blocks = [(count, kinds) if upright else (kinds * len(each), count) for each in views]
    side, dpi = _SIDE * (_LARGE if count == 1 else 1), 110 if upright or sum(rows for rows, _ in blocks) < 7 else 70
    figure, parts = Picture.of_panels(blocks, side, _heading(result), dpi, beside=upright)
    for scale, (grid, bar), own_views, own_features in zip(scales, parts, views, features, strict=False):
        _draw_part(result, scale, grid.T if upright else grid, own_views, own_features)
        add_color_bar(figure, scale, labelled(scale, summary), bar)
    return figure


def _heading(result: Reconstruction) -> str:
    summary = summary_of(result)
    name = " in ".join(each.name for each in (result.phantom, result.tank) if each and each.name)
    unknown = summary.fit and summary.fit.unknown_axis
    doubt = f"\nThe electrodes lie in one plane, and cannot tell where along {unknown} an object is" if unknown else ""
    if summary.explains_data_badly:
        doubt += "\nThis image does not explain the data; see the warnings"
    if INSIGNIFICANT in (summary.notes or []):
        doubt += "\nNothing in this image is significant"
    return f"{name[:60]}\n{caption(result)}{doubt}"


def rows_of(sections: list[Section]) -> list[list[Section]]:
    """Three to a row."""
    return list(map(list, batched(sections, 3)))


def _draw_part(
    result: Reconstruction, scale: Scale, grid: Array, views: list[list[Section]], features: Features
) -> None:
    for row, (view, (kind, (name, exact))) in zip(grid, product(views, _fields(result).items()), strict=True):
        for axes, section in zip(row, view, strict=False):
            image = section.of_phantom(exact) if exact else section.of_result(result, name)
            draw_section(axes, section, image, scale, result.phantom)
            if result.baseline_phantom:
                draw_parts(axes, section, result.baseline_phantom)
            axes.set_title(kind + (section.title_in_cm if result.tank else section.title), fontsize=10, y=1)
            if result.tank:
                draw_tank(axes, section, result.tank, () if name == "truth" else features)
        for axes in row[len(view) :]:
            axes.set_axis_off()


def _fields(result: Reconstruction) -> dict[str, tuple[str, Phantom | None]]:
    """By the start of its title, the name of each field, and the phantom that has it exactly."""
    fields = {} if result.truth is None else {"truth, ": ("truth", result.phantom)}
    if result.direct_conductivity is None:
        return fields | {"reconstruction, " if fields else "": ("conductivity", None)}
    return fields | {"direct, ": ("direct_conductivity", None), "refined, ": ("conductivity", result.objects)}


def draw_section(axes: Axes, section: Section, image: Array, scale: Scale, phantom: Phantom | None) -> None:
    """One part of an image of γ, with the outlines of the domain and of a phantom's inclusions."""
    shown = scale.contrast(image), scale.color_map, Normalize(-scale.reach, scale.reach)
    axes.imshow(*shown, origin="lower", extent=section.extent)
    frame_section(axes, section, phantom)


def frame_section(axes: Axes, section: Section, phantom: Phantom | None) -> None:
    """Those outlines, and the axes."""
    across, up = section.coordinates
    shapes = [each.shape for each in phantom.inclusions] if phantom else []
    inner = [np.ma.masked_where(section.levels > 1, each.level(section.points)) for each in shapes]
    _draw_outlines(axes, section, [section.levels, *inner], "0.15", 0.8)
    axes.set(xlabel="xyz"[section.plane_axes[0]], ylabel="xyz"[section.plane_axes[1]], frame_on=False)
    widths = np.array([np.ptp(across), np.ptp(up)])
    for axis, share in zip((axes.xaxis, axes.yaxis), widths / widths.max(), strict=True):
        axis.set_major_locator(MaxNLocator(max(round(5 * share), 1), min_n_ticks=1))
    axes.tick_params(labelsize=8)


def draw_parts(axes: Axes, section: Section, phantom: Phantom) -> None:
    """The outlines of a baseline's inclusions, and of the vessel's regions."""
    from scipy.ndimage import gaussian_filter

    levels = [each.shape.level(section.points) for each in phantom.inclusions]
    if phantom.cells:
        regions = section.regions(phantom.cells)
        levels += [1.5 - gaussian_filter(1.0 * (regions == each), 0.8) for each in np.unique(regions[regions >= 0])]
    _draw_outlines(axes, section, [np.ma.masked_where(section.levels > 1, each) for each in levels], "0.45", 0.6)


def _draw_outlines(axes: Axes, section: Section, levels: Sequence[Array], color: str, width: float) -> None:
    """Where each of some `levels` is 1."""
    across, up = section.coordinates
    lines: list[Any] = [line for each in levels for line in contour_generator(across, up, each).lines(1)]
    axes.add_collection(LineCollection(lines, colors=color, linewidths=width), autolim=False)


def add_color_bar(figure: Figure | SubFigure, scale: Scale, label: str, room: Axes | None = None) -> None:
    """One bar for all panels, with the background at its middle. Without a `room` of its own it takes from theirs."""
    colors = ScalarMappable(Normalize(-scale.reach, scale.reach), scale.color_map)
    bar = figure.colorbar(colors, room, figure.axes, shrink=0.7, label=label)
    bar.set_ticks(np.linspace(-scale.reach, scale.reach, 5).tolist(), labels=scale.marks(5))


def draw_tank(axes: Axes, section: Section, tank: Tank, features: Features = ()) -> None:
    """Mark the electrodes that the plane cuts, with their numbers, and the features near it. The axes read in cm."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda metres, _: f"{round(100 * metres, 6) + 0.0:g}".replace("-", "−"))
        axis.set_label_text(f"{axis.get_label_text()} (cm)")
    middle = np.array(section.domain.center)[section.plane_axes]
    for index, outline in enumerate(tank.outlines):
        above = outline[:, section.axis] > section.offset
        ends = outline[above != np.roll(above, 1)]
        if len(ends) == 2:
            cut = section.domain.onto_surface(np.linspace(ends[0], ends[1], 12))[:, section.plane_axes]
            axes.plot(*cut.T, color="goldenrod", linewidth=4, solid_capstyle="butt", clip_on=False)
            across, up = 0.9 * cut.mean(axis=0) + 0.1 * middle
            axes.text(across, up, str(index + 1), fontsize=7, color="0.2", **_OUTLINED)
    for number, feature in enumerate(features, start=1):
        if not abs(feature.position[section.axis] - section.offset) > feature.diameter / 2:  # which holds for NaN
            place = np.array(feature.position)[section.plane_axes]
            across, up = np.where(np.isnan(place), middle, place)
            axes.text(across, up, str(number), color="black", fontsize=10, weight="bold", **_OUTLINED)

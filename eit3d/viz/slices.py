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
from eit3d.result.features import UNEXPLAINED, SusceptivityFeature
from eit3d.result.reconstruction import Reconstruction, as_pictured, summary_of
from eit3d.runtime.arrays import Array
from eit3d.viz.figure import Picture, Scale, caption, labelled, scales_of
from eit3d.viz.sections import Planes, Section, default_sections, sections_at

type Features = Sequence[Feature | SusceptivityFeature]
"""The objects that were found in the conductivity or in the susceptivity, the strongest first."""

_SIDE = 2.9
"""The width of a section's panel, in inches."""
_SINGLE_MAGNIFICATION = 1.8
"""The factor by which the panel is wider if there is only one section."""
_OUTLINED: dict[str, Any] = {
    "path_effects": [withStroke(linewidth=2.5, foreground="white")],
    "ha": "center",
    "va": "center",
}
"""The style of centred text with a white edge, with which dark text can be read on any colour."""


def draw_slices(result: Reconstruction, planes: Planes | None = None) -> Figure:
    """Draw sections of a reconstruction beside any truth, with the inclusions outlined.

    The conductivity and any susceptivity each get a block of panels with one colour scale. The sections lie at the
    `planes`, or else are the `default_sections`.
    """
    result = as_pictured(result)
    summary = summary_of(result)
    field_count = len(_fields(result))
    features: list[Features] = [summary.features or [], summary.susceptivity_features or []]
    chosen = sections_at(result.domain, planes or {})
    scales = scales_of(result)
    rows_by_part = [
        rows_of(chosen or default_sections(result, part_features)) for part_features in features[: len(scales)]
    ]
    # If each part has just one row of sections, the sections run downward and the fields stand side by side.
    transposed = field_count > 1 and all(len(section_rows) == 1 for section_rows in rows_by_part)
    row_length = len(rows_by_part[0][0])
    blocks = [
        (row_length, field_count) if transposed else (field_count * len(section_rows), row_length)
        for section_rows in rows_by_part
    ]
    side = _SIDE * (_SINGLE_MAGNIFICATION if row_length == 1 else 1)
    dpi = 110 if transposed or sum(rows for rows, _ in blocks) < 7 else 70
    figure, parts = Picture.of_panels(blocks, side, _heading(result), dpi, beside=transposed)
    for scale, (grid, bar), section_rows, part_features in zip(scales, parts, rows_by_part, features, strict=False):
        _draw_part(result, scale, grid.T if transposed else grid, section_rows, part_features)
        add_color_bar(figure, scale, labelled(scale, summary), bar)
    return figure


def _heading(result: Reconstruction) -> str:
    """The figure's heading: the names of the phantom and the tank, the caption, and what limits the image.

    Those are the first clauses of the warnings, and for an image without features what it could have missed.
    """
    summary = summary_of(result)
    name = " in ".join(subject.name for subject in (result.phantom, result.tank) if subject and subject.name)
    lines = [name[:60], caption(result)]
    lines += dict.fromkeys(f"Warning: {warning.partition('; ')[0]}" for warning in summary.warnings)
    if UNEXPLAINED in (summary.notes or []):
        lines.append(UNEXPLAINED.capitalize())
    elif summary.shows_nothing:
        lines.append("Nothing is significant" + (f"; {summary.detection_in_words}" if summary.detection else ""))
    return "\n".join(lines)


def rows_of(sections: list[Section]) -> list[list[Section]]:
    """Split some sections into rows of at most three."""
    return list(map(list, batched(sections, 3)))


def _draw_part(
    result: Reconstruction, scale: Scale, grid: Array, section_rows: list[list[Section]], features: Features
) -> None:
    """Draw the conductivity or the susceptivity in a `grid` of axes.

    The grid has a row for each of the `section_rows` and each field, with the fields varying fastest.
    """
    for row, (sections, (prefix, (name, exact))) in zip(
        grid, product(section_rows, _fields(result).items()), strict=True
    ):
        for axes, section in zip(row, sections, strict=False):
            image = section.of_phantom(exact) if exact else section.of_result(result, name)
            draw_section(axes, section, image, scale, result.phantom)
            if result.baseline_phantom:
                draw_parts(axes, section, result.baseline_phantom)
            if result.feature is not None and name != "truth":
                numbers = np.rint(np.nan_to_num(section.sampler(result.mesh)(result.feature)))
                _draw_outlines(axes, section, _levels_of(numbers, 1), "darkgreen", 1.0)
            axes.set_title(prefix + (section.title_in_cm if result.tank else section.title), fontsize=10, y=1)
            if result.tank:
                draw_tank(axes, section, result.tank, () if name == "truth" else features)
        for axes in row[len(sections) :]:
            axes.set_axis_off()


def _fields(result: Reconstruction) -> dict[str, tuple[str, Phantom | None]]:
    """The fields that a result's picture shows, by the prefix of their panels' titles.

    Each has its name in the result, and the phantom that gives it exactly, if there is one.
    """
    fields = {} if result.truth is None else {"truth, ": ("truth", result.phantom)}
    if result.direct_conductivity is None:
        return fields | {"reconstruction, " if fields else "": ("conductivity", None)}
    return fields | {"direct, ": ("direct_conductivity", None), "refined, ": ("conductivity", result.objects)}


def draw_section(axes: Axes, section: Section, image: Array, scale: Scale, phantom: Phantom | None) -> None:
    """Draw the part of an `image` of γ that a `scale` shows, and outline the domain and any inclusions."""
    norm = Normalize(-scale.reach, scale.reach)
    axes.imshow(scale.contrast(image), scale.color_map, norm, origin="lower", extent=section.extent)
    frame_section(axes, section, phantom)


def frame_section(axes: Axes, section: Section, phantom: Phantom | None) -> None:
    """Outline the domain and a phantom's inclusions in a section, and set the axes' labels and ticks."""
    across, up = section.coordinates
    shapes = [inclusion.shape for inclusion in phantom.inclusions] if phantom else []
    inner = [np.ma.masked_where(section.levels > 1, shape.level(section.points)) for shape in shapes]
    _draw_outlines(axes, section, [section.levels, *inner], "0.15", 0.8)
    axes.set(xlabel="xyz"[section.plane_axes[0]], ylabel="xyz"[section.plane_axes[1]], frame_on=False)
    widths = np.array([np.ptp(across), np.ptp(up)])
    for axis, share in zip((axes.xaxis, axes.yaxis), widths / widths.max(), strict=True):
        axis.set_major_locator(MaxNLocator(max(round(5 * share), 1), min_n_ticks=1))
    axes.tick_params(labelsize=8)


def draw_parts(axes: Axes, section: Section, phantom: Phantom) -> None:
    """Outline in grey the parts of a `phantom`, such as a baseline: its inclusions, and the vessel's regions."""
    levels = [inclusion.shape.level(section.points) for inclusion in phantom.inclusions]
    if phantom.cells:
        levels += _levels_of(section.regions(phantom.cells), 0)
    _draw_outlines(axes, section, [np.ma.masked_where(section.levels > 1, level) for level in levels], "0.45", 0.6)


def _levels_of(numbers: Array, first: int) -> list[Array]:
    """For each of the `numbers` in an image, from the `first` on, an image that is 1 on the outline of its pixels."""
    from scipy.ndimage import gaussian_filter

    return [1.5 - gaussian_filter(1.0 * (numbers == number), 0.8) for number in np.unique(numbers[numbers >= first])]


def _draw_outlines(axes: Axes, section: Section, levels: Sequence[Array], color: str, width: float) -> None:
    """Draw the contours on which each of the images in `levels` (rows, columns) equals 1."""
    across, up = section.coordinates
    lines: list[Any] = [line for level in levels for line in contour_generator(across, up, level).lines(1)]
    axes.add_collection(LineCollection(lines, colors=color, linewidths=width), autolim=False)


def add_color_bar(figure: Figure | SubFigure, scale: Scale, label: str, room: Axes | None = None) -> None:
    """Add the colour bar of a scale to a figure, with the background at its middle.

    It is drawn in the axes `room`. Without those, it takes its space from all of the figure's panels.
    """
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

"""A picture of a tank with its numbered electrodes, and of a phantom's sections, before anything is computed."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull

from eit3d.errors import InputError
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL, Box, Shape, spiral, unit
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.geometry.triangles import normals_of
from eit3d.runtime.arrays import Array
from eit3d.viz.figure import Picture, balanced, scales_about
from eit3d.viz.sections import Planes, Section, phantom_section, sections_at
from eit3d.viz.slices import add_color_bar, draw_parts, draw_section, draw_tank, rows_of

_ELEVATION, _AZIMUTH = 22, -55
"""The direction from which the tank is seen in three dimensions, in degrees."""
_LIGHT = unit(np.array([0.2, -1, 0.8]))
"""The direction of the light that shades the solids in that view."""


def draw_preview(phantom: Phantom | None, tank: Tank | None, planes: Planes) -> Figure:
    """Draw a tank, a phantom, or a phantom in its tank.

    The tank is shown in three dimensions and with its wall unrolled. Sections cut the phantom at the `planes`, or else
    where they show most of it. A tank that has regions but no phantom gets sections of those regions.
    """
    if phantom and phantom.regions and not tank:
        raise InputError(f"the phantom {phantom.name} has regions, so it needs a --tank to lie in")
    regions_only = bool(tank and tank.regions and not phantom)
    if tank and (planes or regions_only) and not phantom:
        phantom = Phantom()
    phantom = tank.fill(phantom) if tank and phantom else phantom
    domain = tank.vessel if tank else _surroundings(phantom) if phantom and phantom.units else UNIT_BALL
    sections = sections_at(domain, planes) or (
        [phantom_section(domain, phantom, axis) for axis in (2, 1, 0)] if phantom else []
    )
    images = [section.of_phantom(phantom) for section in sections] if phantom else []
    is_complex = any(map(np.iscomplexobj, images))
    rows = rows_of(sections)
    heights = [5.2] if tank else []
    if phantom:
        heights += [3.9 * len(rows)] * (2 if is_complex else 1)
    figure = Picture(figsize=(13, 0.4 + sum(heights)), dpi=110, layout="constrained")
    blocks = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel())
    if tank:
        _draw_vessel(blocks.pop(0), tank, phantom)
    if phantom:
        background = complex(phantom.background_admittivity) if is_complex else phantom.background
        scales = balanced([scale.spanning(*map(scale.contrast, images)) for scale in scales_about(background)])
        length_unit = f" ({phantom.units})" if phantom.units else ""
        for block, scale in zip(blocks, scales, strict=True):
            grid = block.subplots(len(rows), len(rows[0]), squeeze=False).ravel()
            for axes, section, image in zip(grid, sections, images, strict=False):
                draw_section(axes, section, image, scale, phantom)
                if phantom.cells:
                    _draw_regions(axes, section, phantom, colored=regions_only)
                axes.set_title(section.title_in_cm if tank else f"{section.title} {phantom.units or ''}", fontsize=10)
                if tank:
                    draw_tank(axes, section, tank)
                else:
                    axes.set(xlabel=axes.get_xlabel() + length_unit, ylabel=axes.get_ylabel() + length_unit)
                _name_inclusions(axes, section, phantom)
            for axes in grid[len(sections) :]:
                axes.set_axis_off()
            if not regions_only:
                add_color_bar(block, scale, scale.name + (" (S/m)" if phantom.units else ""))
    figure.suptitle(
        " in ".join(subject.name for subject in (phantom, tank) if subject and subject.name)[:80], parse_math=False
    )
    return figure


def _surroundings(phantom: Phantom) -> Shape:
    """A box around the inclusions of a phantom that has no tank yet."""
    points = np.vstack([inclusion.shape.outline() for inclusion in phantom.inclusions] or [spiral(50)])
    return Box(tuple((points.min(axis=0) + points.max(axis=0)) / 2), tuple(1.3 * np.ptp(points, axis=0)))


def _draw_regions(axes: Axes, section: Section, phantom: Phantom, colored: bool) -> None:
    """Outline the vessel's regions in a section. If `colored`, also fill them and name them in a legend."""
    assert phantom.cells
    draw_parts(axes, section, phantom)
    if colored:
        regions = np.ma.masked_less(section.regions(phantom.cells), 0)
        colors = colormaps["Set3"]
        axes.imshow(colors(regions % colors.N), origin="lower", extent=axes.images[0].get_extent())
        shown = np.unique(regions.compressed())[: colors.N]
        patches = [Patch(color=colors(region % colors.N)) for region in shown]
        names = [phantom.cells.labels[region][:20].replace("$", r"\$") for region in shown]
        axes.legend(patches, names, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _name_inclusions(axes: Axes, section: Section, phantom: Phantom) -> None:
    """Label each of the first 12 inclusions that a section cuts, at its pixel nearest to the cut's centroid."""
    regions = np.where(section.levels <= 1, phantom.region(section.points), 0)
    for number, inclusion in enumerate(phantom.inclusions[:12], start=1):
        pixels = np.column_stack([coordinate[regions == number] for coordinate in section.coordinates])
        if len(pixels):
            across, up = pixels[np.linalg.norm(pixels - pixels.mean(axis=0), axis=1).argmin()]
            box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            axes.text(
                across,
                up,
                inclusion.name[:20] or str(number),
                fontsize=8,
                ha="center",
                va="center",
                bbox=box,
                parse_math=False,
            )


def _draw_vessel(block: SubFigure, tank: Tank, phantom: Phantom | None) -> None:
    """Draw a tank's two views side by side, in centimetres: in three dimensions, and with its wall unrolled."""
    columns = block.add_gridspec(1, 2, width_ratios=[1, 1.5], wspace=0.08)
    outlines = [100 * outline for outline in tank.outlines]
    frames = [tank.wall_frame(index) for index in range(len(outlines))]
    centers = np.array([100 * center for center, _ in frames])
    normals = np.array([directions[2] for _, directions in frames])
    font_size = 9 if len(outlines) <= 64 else 7
    axes_3d = block.add_subplot(columns[0], projection="3d", computed_zorder=False)
    _draw_in_space(axes_3d, tank, phantom, outlines, centers, normals, font_size)
    _draw_unrolled(block.add_subplot(columns[1]), tank.vessel.scaled(100), outlines, centers, normals, font_size)


def _draw_in_space(
    axes: Any,
    tank: Tank,
    phantom: Phantom | None,
    outlines: list[Array],
    centers: Array,
    normals: Array,
    font_size: int,
) -> None:
    """Draw the vessel, any inclusions and the numbered electrodes on three-dimensional axes.

    The electrodes' `outlines` and `centers` (L, 3) are in centimetres, and their `normals` (L, 3) point outward.
    Electrodes on the far side are faint, and have no numbers.
    """
    elevation, azimuth = np.radians([_ELEVATION, _AZIMUTH])
    view = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    facing = normals @ view > 0
    axes.add_collection3d(_solid(100 * _surface_triangles(tank.vessel), "#e6edf5", 0.25, zorder=0))
    for inclusion in phantom.inclusions if phantom else ():
        triangles = _surface_triangles(inclusion.shape)
        triangles = triangles[tank.vessel.level(triangles.mean(axis=1)) < 1.02]
        if len(triangles):
            color = "#e08070" if phantom and inclusion.conductivity > phantom.background else "#80b0e0"
            nearness = np.subtract(inclusion.shape.center, tank.vessel.center) @ view / tank.radius
            axes.add_collection3d(_solid(100 * triangles, color, 0.4, zorder=2 + np.tanh(nearness) / 2))
    for index, (outline, center, near) in enumerate(zip(outlines, centers, facing, strict=True)):
        patch = {"facecolors": "gold", "edgecolors": "darkgoldenrod", "alpha": 0.6 if near else 0.15}
        axes.add_collection3d(Poly3DCollection([outline], zorder=1 + 2 * near, **patch))
        if near:
            axes.text(*center, str(index + 1), fontsize=font_size, ha="center", va="center", zorder=4)
    middle, widths = 100 * np.array(tank.vessel.center), 100 * tank.vessel.half_widths
    for name, center, width in zip("xyz", middle, widths, strict=True):
        axes.set(**{f"{name}lim": (center - width, center + width), f"{name}label": f"{name} (cm)"})
        axes.locator_params(name, nbins=max(round(5 * width / widths.max()), 1), min_n_ticks=1)
    axes.set_box_aspect(widths, zoom=0.88)
    axes.view_init(_ELEVATION, _AZIMUTH)
    axes.set_proj_type("ortho")
    axes.tick_params(labelsize=8)
    axes.grid(False)


def _surface_triangles(shape: Shape) -> Array:
    """The corners (T, 3, 3) of triangles that cover a shape's surface."""
    if isinstance(shape, Surface):
        return shape.points[shape.triangles]
    hull = ConvexHull(np.vstack([shape.farthest(spiral(400)), shape.surface_points(400)]), qhull_options="QJ")
    return hull.points[hull.simplices]


def _solid(corners: Array, color: str, shading: float, zorder: float) -> Poly3DCollection:
    """A collection of triangles with these `corners` (T, 3, 3), darkened by up to the fraction `shading`."""
    normals = unit(normals_of(corners))
    colors = np.outer(1 - shading * (1 - np.abs(normals @ _LIGHT)), to_rgb(color))
    return Poly3DCollection(corners, facecolors=colors, edgecolors=colors, linewidths=0.3, zorder=zorder)


def _draw_unrolled(
    axes: Axes, vessel: Shape, outlines: list[Array], centers: Array, normals: Array, font_size: int
) -> None:
    """Draw the numbered electrodes on the unrolled wall, against their angle about the z axis.

    The vertical axis is the height if all electrodes are on the sides, and else the latitude. Lengths are in
    centimetres.
    """
    all_on_sides = np.abs(normals[:, 2]).max() < 0.6
    middle = np.array(vessel.center)

    def placed(points: Array, near: float = 180.0) -> tuple[Array, Array]:
        """The angles of some points, within 180 degrees of `near`, and their heights or latitudes."""
        x, y, z = (points - middle).T
        angles = (np.degrees(np.arctan2(y, x)).round(6) - near + 180) % 360 + near - 180
        return angles, z + middle[2] if all_on_sides else np.degrees(np.arctan2(z, np.hypot(x, y)))

    for number, (outline, angle, height) in enumerate(zip(outlines, *placed(centers), strict=True), start=1):
        across, up = placed(outline, angle)
        if all_on_sides:  # A band may go all the way round.
            across = np.unwrap(across, period=360)
            across -= 360 * np.round((across.mean() - angle) / 360)
        if np.ptp(across) > 270 and not all_on_sides:  # It covers a pole.
            across, up = placed(outline)
            axes.fill_between(np.sort(across), up[across.argsort()], 90 * np.sign(height), color="gold", alpha=0.6)
            angle, height = 180, (up.mean() + 90 * np.sign(height)) / 2
        else:
            axes.fill(across, up, facecolor="gold", edgecolor="darkgoldenrod", alpha=0.6)
        axes.text(angle, height, str(number), fontsize=font_size, ha="center", va="center")
    axes.set(xticks=range(0, 361, 45), xlabel="angle about the z axis, counterclockwise from +x (degrees)")
    axes.set_ylabel("z (cm)" if all_on_sides else "latitude (degrees)")
    axes.set_title(f"The {len(outlines)} electrodes, with the wall unrolled and seen from outside", fontsize=10)
    for sign in (1, -1) if all_on_sides else ():  # the lid and the floor
        axes.axhline(middle[2] + sign * vessel.half_widths[2], color="0.15", linewidth=0.8)
    axes.margins(0.03, 0.05)
    axes.grid(alpha=0.3)

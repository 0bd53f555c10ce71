"""slices.png: three cross-sections, each beside the truth where that is known."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.result.measures import Feature
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.runtime.arrays import Array
from eit3d.viz.colors import COLOR_MAP, caption, color_limits
from eit3d.viz.sections import Section, telling_section


def draw_slices(result: Reconstruction) -> Figure:
    """The truth, if any, and the reconstruction on one colour scale, with the inclusions outlined."""
    summary = summary_of(result)
    known, limits = result.truth is not None, color_limits(result)
    figure = Figure(figsize=(8.2, 10.5) if known else (13, 4.8), dpi=110, layout="constrained")
    panels = figure.subplots(3, 2, squeeze=False) if known else figure.subplots(1, 3, squeeze=False).T
    for row, axis in zip(panels, (2, 1, 0), strict=True):
        section = telling_section(result, axis)
        images = {"": section.of_result(result)}
        if known:
            truth = section.of_phantom(result.phantom) if result.phantom else section.of_result(result, "truth")
            images = {"truth, ": truth, "reconstruction, ": images[""]}
        for axes, (name, image) in zip(row, images.items(), strict=True):
            draw_section(axes, section, image, limits, result.phantom)
            axes.set_title(name + section.title + (" m" if result.tank else ""), fontsize=10)
            if result.tank:
                _draw_tank(axes, section, result.tank, summary.features or [])
    add_color_bar(figure, limits, f"conductivity ({summary.unit})" if summary.unit else "conductivity")
    name = " in ".join(each.name for each in (result.phantom, result.tank) if each and each.name)
    unknown = summary.fit and summary.fit.unknown_axis
    doubt = f"\nThe electrodes lie in one plane, and cannot tell where along {unknown} an object is" if unknown else ""
    figure.suptitle(f"{name[:60]}\n{caption(result)}{doubt}".strip(), parse_math=False)
    return figure


def draw_section(
    axes: Axes, section: Section, image: Array, limits: tuple[float, float], phantom: Phantom | None
) -> None:
    """One image, with the outlines of the domain and of a phantom's inclusions."""
    across, up = section.coordinates
    extent = (across.min(), across.max(), up.min(), up.max())
    axes.imshow(np.clip(image, *limits), COLOR_MAP, LogNorm(*limits), origin="lower", extent=extent)
    shapes = [each.shape for each in phantom.inclusions] if phantom else []
    for shape in [section.domain, *shapes]:
        if (levels := shape.level(section.points)).min() < 1:
            axes.contour(across, up, levels, [1], colors="0.15", linewidths=0.8)
    axes.set(xlabel="xyz"[section.plane_axes[0]], ylabel="xyz"[section.plane_axes[1]], frame_on=False)
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=8)


def add_color_bar(figure: Figure, limits: tuple[float, float], label: str) -> None:
    """One bar for all panels, with the background at its middle."""
    bar = figure.colorbar(ScalarMappable(LogNorm(*limits), COLOR_MAP), ax=figure.axes, shrink=0.7, label=label)
    ticks = np.geomspace(*limits, 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:.3g}" for tick in ticks])
    bar.minorticks_off()


def _draw_tank(axes: Axes, section: Section, tank: Tank, features: list[Feature]) -> None:
    """Mark the electrodes that the plane cuts, with their numbers, and the features near it."""
    for index in range(len(tank.electrodes)):
        outline = tank.outline(index)
        above = outline[:, section.axis] > section.offset
        ends = outline[above != np.roll(above, 1)]
        if len(ends) == 2:
            cut = np.linspace(ends[0], ends[1], 12)
            cut = (cut / tank.vessel.level(cut)[:, None])[:, section.plane_axes]
            axes.plot(*cut.T, color="goldenrod", linewidth=4, solid_capstyle="butt", clip_on=False)
            across, up = 0.9 * cut.mean(axis=0)
            axes.text(across, up, str(index + 1), fontsize=7, color="0.3", ha="center", va="center")
    for feature in features:
        if not abs(feature.position[section.axis] - section.offset) > feature.diameter / 2:  # which holds for NaN
            axes.plot(*np.array(feature.position)[section.plane_axes], "+", color="white")
    axes.set(xlabel=f"{axes.get_xlabel()} (m)", ylabel=f"{axes.get_ylabel()} (m)")

"""The pictures that show how far a result can be trusted.

diagnostics.png   signal and noise in the scattering transform t, and the truncation radius M that was used
uncertainty.png   what the data leaves open and how far the image blurs, on the sections of slices.png
electrodes.png    where the readings put the electrodes, beside where they were taken to be
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from eit3d.errors import InputError
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.viz.figure import Picture
from eit3d.viz.sections import default_sections
from eit3d.viz.slices import draw_tank, frame_section

_LONGEST_ARROW = 0.2
"""The length to which the longest arrow of an electrode's shift is roughly magnified, in radii of the tank."""


def draw_diagnostics(result: Reconstruction) -> Figure:
    """Draw the signal and the noise of the scattering transform against |ξ|, with the truncation radius M.

    The curves are root mean squares on the spheres |ξ| = constant, for the smallest ζ.
    """
    summary = summary_of(result)
    profile = summary.noise_profile
    if profile is None:
        raise InputError("the summary has no noise profile")
    figure = Picture(figsize=(7.5, 5.6), dpi=110)
    axes = figure.add_axes((0.11, 0.27, 0.87, 0.65))
    thin = {"linewidth": 1, "color": "tab:red", "alpha": 0.6}
    curves: tuple[tuple[Any, str, dict[str, Any]], ...] = (
        (profile.power, "t, with its noise", {"color": "0.6", "linewidth": 1}),
        (profile.tolerated, "signal: running median × √2", {"color": "black", "linewidth": 2}),
        (profile.noise, "noise: total", {"color": "tab:red", "linewidth": 2}),
        (profile.spread, "noise, from the spread between directions", thin | {"linestyle": "-."}),
        (profile.predicted, "noise, predicted from the data", thin | {"linestyle": "--"}),
        (profile.tail, "noise, from the cut of the harmonics", thin | {"linestyle": ":"}),
    )
    typical = np.sqrt(np.median(profile.power)) or 1.0
    for squares, label, style in curves:
        if np.sqrt(squares.max()) > 1e-4 * typical:
            axes.plot(profile.radii, np.sqrt(squares + 1e-300), label=label, **style)
    radius = result.truncation_radius
    axes.axvline(radius, color="tab:green", label=f"M = {radius:.3g}")
    crossing = profile.crossing()
    if crossing:
        level = np.exp(np.interp(crossing, profile.radii, np.log(profile.noise + 1e-300)) / 2)
        axes.plot(crossing, level, "o", color="black", fillstyle="none", markersize=11, label="noise overtakes signal")
    axes.set(xlabel="spatial frequency |ξ|", ylabel="root mean square of the scattering transform t")
    axes.set(xlim=(0, 1.04 * max(profile.radii[-1], radius)), ylim=(1e-4 * typical, 1e2 * typical), yscale="log")
    axes.set_title(
        textwrap.fill(f"M = {radius:.3g}, because {summary.inversion.truncation_reason}", 80), fontsize=10, y=1
    )
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(fontsize=9, loc="lower center", ncols=2, frameon=False)
    return figure


def draw_precision(result: Reconstruction) -> Figure:
    """Draw sections of a result's uncertainty, in per cent, and of its resolution, each with a colour bar."""
    if result.uncertainty is None or result.resolution is None:
        raise InputError("the result has no uncertainty; only a direct or a linear image has")
    features = summary_of(result).features or []
    factor, unit = (100, " (cm)") if result.tank else (1, "")
    rows = {
        "uncertainty:\nstandard deviation of log γ (%)": (100 * result.uncertainty, "magma_r"),
        f"resolution:\nwidth of a point's image{unit}": (factor * result.resolution, "YlGnBu"),
    }
    sections = default_sections(result, features[:1])
    samplers = [section.sampler(result.mesh) for section in sections]
    is_single = len(sections) == 1
    heading = ("Uncertainty" if summary_of(result).detection else "Scatter between recordings") + ", and resolution"
    blocks = [(1, len(sections))] * 2
    figure, parts = Picture.of_panels(blocks, 4.6 if is_single else 3.1, heading, 90, beside=is_single)
    for ((row,), bar), (label, (values, colors)) in zip(parts, rows.items(), strict=True):
        images = [sample(values) for sample in samplers]
        scale = Normalize(0, max(np.nanmax(image) for image in images) or 1)
        for axes, section, image in zip(row, sections, images, strict=True):
            shown = axes.imshow(image, colors, scale, origin="lower", extent=section.extent)
            frame_section(axes, section, result.phantom)
            axes.set_title(section.title_in_cm if result.tank else section.title, fontsize=10, y=1)
            if result.tank:
                draw_tank(axes, section, result.tank, features)
        figure.colorbar(shown, bar, label=label)
    return figure


def draw_shifts(result: Reconstruction) -> Figure:
    """Draw the electrodes' fitted shifts as magnified arrows, from above and on the unrolled wall.

    The wall is unrolled about the z axis. Shifts along the wall, and those with the wall as the vessel deforms, have
    different colours.
    """
    unknowns, tank = summary_of(result).unknowns, result.tank
    if not (tank and unknowns and (unknowns.electrode_shifts or unknowns.shape_shifts)):
        raise InputError("neither the electrodes' places nor the vessel's shape was fitted")
    centers = 100 * np.array([electrode.center for electrode in tank.electrodes])
    kinds = {
        "along the wall": (unknowns.electrode_shifts, "tab:red"),
        "with the wall": (unknowns.shape_shifts, "tab:blue"),
    }
    shifts = {name: (100 * np.array(metres), color) for name, (metres, color) in kinds.items() if metres}
    longest = max(np.linalg.norm(vectors, axis=1).max() for vectors, _ in shifts.values())
    magnification = max(float(f"{100 * _LONGEST_ARROW * tank.radius / max(longest, 1e-9):.1g}"), 1)
    offsets = centers[:, :2] - 100 * np.array(tank.vessel.center[:2])
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    radius = np.linalg.norm(offsets, axis=1).max()
    tangents = np.column_stack([-np.sin(angles), np.cos(angles), 0 * angles])

    figure = Picture(figsize=(13, 5.4), dpi=90, layout="constrained")
    above, unrolled = figure.subplots(1, 2, width_ratios=(1, 1.7))
    above.set(title="from above", xlabel="x (cm)", ylabel="y (cm)")
    unrolled.set(title="unrolled", xlabel="distance around the vessel, from +x toward +y (cm)", ylabel="z (cm)")
    for axes, places in ((above, centers[:, :2]), (unrolled, np.column_stack([radius * angles, centers[:, 2]]))):
        axes.plot(*places.T, "o", color="goldenrod")
        for name, (vectors, color) in shifts.items():
            if axes is above:
                arrows = magnification * vectors[:, :2]
                rms_in_mm = 10 * np.sqrt(np.mean((vectors**2).sum(axis=1)))
                label = f"{name}: {rms_in_mm:.2g} mm rms"
            else:
                arrows = magnification * np.column_stack([(vectors * tangents).sum(axis=1), vectors[:, 2]])
                label = ""
            axes.quiver(
                *places.T,
                *arrows.T,
                color=color,
                angles="xy",
                scale_units="xy",
                scale=1,
                label=label,
                width=0.003,
                zorder=3,
            )
            axes.update_datalim(places + arrows)
        _, spots = np.unique(places.round(1), axis=0, return_inverse=True)
        for spot in np.unique(spots):
            numbers = np.flatnonzero(spots == spot)
            text = ", ".join(map(str, numbers + 1))
            axes.annotate(text, places[numbers[0]], (4, 4), textcoords="offset points", fontsize=7, color="0.3")
        axes.set_aspect("equal", "datalim")
        axes.margins(0.08)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"The electrodes' fitted shifts, drawn {magnification:g} times as long")
    return figure

"""The pictures that qualify a result.

diagnostics.png: signal and noise in the scattering transform, and the M that was used.

uncertainty.png: how far the image scatters and how far it blurs, on the sections of slices.png.

electrodes.png: where the readings put the electrodes, beside where they were taken to be.
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from eit3d.errors import InputError
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.viz.figure import Picture
from eit3d.viz.sections import own_sections
from eit3d.viz.slices import draw_tank, frame_section


def draw_diagnostics(result: Reconstruction) -> Figure:
    """Root mean squares on the spheres |ξ| = constant, for the smallest ζ."""
    summary = summary_of(result)
    if (profile := summary.noise_profile) is None:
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
    if crossing := profile.crossing():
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
    """A row for each of the two fields."""
    if result.uncertainty is None or result.resolution is None:
        raise InputError("the result has no uncertainty; only a direct or a linear image has")
    features, (factor, unit) = summary_of(result).features or [], (100, " (cm)") if result.tank else (1, "")
    rows = {
        "uncertainty:\nstandard deviation (%)": (100 * result.uncertainty, "magma_r"),
        f"resolution:\nwidth of a point's image{unit}": (factor * result.resolution, "YlGnBu"),
    }
    sections = own_sections(result, features[:1])
    samplers, is_one = [each.sampler(result.mesh) for each in sections], len(sections) == 1
    heading, blocks = "Uncertainty and resolution. Neither is the distance from the truth", [(1, len(sections))] * 2
    figure, parts = Picture.of_panels(blocks, 4.6 if is_one else 3.1, heading, 90, beside=is_one)
    for ((row,), bar), (label, (values, colors)) in zip(parts, rows.items(), strict=True):
        images = [each(values) for each in samplers]
        scale = Normalize(0, max(np.nanmax(each) for each in images) or 1)
        for axes, section, image in zip(row, sections, images, strict=True):
            shown = axes.imshow(image, colors, scale, origin="lower", extent=section.extent)
            frame_section(axes, section, result.phantom)
            axes.set_title(section.title_in_cm if result.tank else section.title, fontsize=10, y=1)
            if result.tank:
                draw_tank(axes, section, result.tank, features)
        figure.colorbar(shown, bar, label=label)
    return figure


_LONGEST = 0.2
"""The length of the longest arrow, in radii of the tank."""


def draw_shifts(result: Reconstruction) -> Figure:
    """From above, and on the wall unrolled about the upright axis. The arrows are magnified."""
    unknowns, tank = summary_of(result).unknowns, result.tank
    if not (tank and unknowns and (unknowns.electrode_shifts or unknowns.shape_shifts)):
        raise InputError("neither the electrodes' places nor the vessel's shape was fitted")
    centers = 100 * np.array([each.center for each in tank.electrodes])
    kinds = {
        "along the wall": (unknowns.electrode_shifts, "tab:red"),
        "with the wall": (unknowns.shape_shifts, "tab:blue"),
    }
    shifts = {name: (100 * np.array(each), color) for name, (each, color) in kinds.items() if each}
    longest = max(np.linalg.norm(each, axis=1).max() for each, _ in shifts.values())
    factor = max(float(f"{100 * _LONGEST * tank.radius / max(longest, 1e-9):.1g}"), 1)
    offsets = centers[:, :2] - 100 * np.array(tank.vessel.center[:2])
    angles, reach = np.arctan2(offsets[:, 1], offsets[:, 0]), np.linalg.norm(offsets, axis=1).max()
    around = np.column_stack([-np.sin(angles), np.cos(angles), 0 * angles])

    figure = Picture(figsize=(13, 5.4), dpi=90, layout="constrained")
    above, unrolled = figure.subplots(1, 2, width_ratios=(1, 1.7))
    above.set(title="from above", xlabel="x (cm)", ylabel="y (cm)")
    unrolled.set(title="unrolled", xlabel="distance around the vessel, from +x toward +y (cm)", ylabel="z (cm)")
    for axes, places in ((above, centers[:, :2]), (unrolled, np.column_stack([reach * angles, centers[:, 2]]))):
        axes.plot(*places.T, "o", color="goldenrod")
        for name, (own, color) in shifts.items():
            arrows = factor * (
                own[:, :2] if axes is above else np.column_stack([(own * around).sum(axis=1), own[:, 2]])
            )
            label = f"{name}: {10 * np.sqrt(np.mean((own**2).sum(axis=1))):.2g} mm rms" * (axes is above)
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
    figure.suptitle(f"The electrodes' fitted shifts, drawn {factor:g} times as long")
    return figure

"""diagnostics.png: signal and noise in the scattering transform, and the M that was used."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eit3d.errors import InputError
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.viz.figure import Picture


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

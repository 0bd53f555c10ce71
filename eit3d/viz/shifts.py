"""electrodes.png: where the readings put the electrodes, beside where they were taken to be."""

import numpy as np
from matplotlib.figure import Figure

from eit3d.errors import InputError
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.viz.figure import Picture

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

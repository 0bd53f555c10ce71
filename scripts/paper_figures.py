"""Redraw the five figures of Knudsen and Rasmussen (2022), and print the numbers that docs/paper.md quotes.

    .venv/bin/python scripts/paper_figures.py [-o docs/figures]

Where the paper does not give a figure's radius, the M of least error stands in for it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import eit3d
from eit3d.cgo.frequencies import theory_radius
from eit3d.viz.figure import Scale
from eit3d.viz.sections import Section
from eit3d.viz.slices import add_color_bar, draw_section
from eit3d.viz.volume import build_scene

PHANTOM = eit3d.load_phantom("heart-lungs")
SCALE = Scale(reach=np.log(2.5))
SNRS = {1e-2: 1.17e3, 1e-3: 12e3, 1e-4: 123e3, 1e-5: 1172e3, 1e-6: 11299e3}
"""The paper's names for its noise levels, and their signal-to-noise ratios."""


def reconstruct(data: eit3d.BoundaryData, radius: float, **options: object) -> eit3d.Reconstruction:
    return eit3d.reconstruct(data, truth=PHANTOM, preset="paper", truncation=radius, **options)


def describe(title: str, result: eit3d.Reconstruction) -> str:
    low, high = result.summary["conductivity_range"]
    heart = result.summary["errors"]["inclusions"][0]["position_error"]
    between = result.conductivity[np.linalg.norm(result.points - [-0.1, 0.15, 0], axis=1).argmin()]
    text = f"M = {result.truncation_radius:g}, error {result.relative_l2_error:.3f}"
    details = f"γ from {low:.2f} to {high:.2f}, {between:.2f} between the lungs, heart off by {heart or np.nan:.3f}"
    print(f"{title:<22} {text}, {details}")
    return text


def best(data: eit3d.BoundaryData, start: float) -> eit3d.Reconstruction:
    """Raise M in halves from `start` until the error has clearly turned upward."""
    results = [reconstruct(data, start)]
    while results[-1].relative_l2_error < 1.1 * min(each.relative_l2_error for each in results) and start < 15:
        results.append(reconstruct(data, start := start + 0.5))
    return min(results, key=lambda each: each.relative_l2_error)


def sections(panels: list[tuple[str, eit3d.Reconstruction, int, float]], columns: int) -> Figure:
    """Panels of a title, a result, and the axis and offset of a plane."""
    rows = len(panels) // columns
    figure = Figure(figsize=(3 * columns + 1, 3.1 * rows), dpi=90, layout="constrained")
    for axes, (title, result, axis, offset) in zip(figure.subplots(rows, columns).flat, panels, strict=True):
        section = Section(result.domain, axis, offset)
        draw_section(axes, section, section.of_result(result), SCALE, PHANTOM)
        axes.set_title(title, fontsize=10)
    add_color_bar(figure, SCALE, "conductivity")
    return figure


def phantom_figure(result: eit3d.Reconstruction) -> Figure:
    figure = Figure(figsize=(8.5, 3.8), dpi=90, layout="constrained")
    solid, plane = figure.subplots(1, 2)
    picture = build_scene(result).image()
    solid.imshow(picture[35:, : picture.shape[1] // 2])
    solid.set_axis_off()
    section = Section(result.domain)
    draw_section(plane, section, section.of_phantom(PHANTOM), SCALE, PHANTOM)
    add_color_bar(figure, SCALE, "conductivity")
    return figure


def radii_figure(chosen: dict[float, eit3d.Reconstruction]) -> Figure:
    figure = Figure(figsize=(6, 3.8), dpi=90, layout="constrained")
    axes = figure.subplots()
    levels = np.geomspace(1e-6, 1e-2)
    axes.semilogx(list(chosen), [each.truncation_radius for each in chosen.values()], "o-", label="least error")
    axes.semilogx(levels, [theory_radius(level, 1.5, 0.1) for level in levels], label="theory, p = 3/2")
    axes.set(xlabel="the paper's noise level ε", ylabel="truncation radius M", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).resolve().parents[1] / "docs" / "figures")
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", eit3d.Eit3dWarning)  # Some radii are meant to be too large.
    exact = eit3d.forward(PHANTOM, solver="bem")

    rising = [reconstruct(exact, radius, grid=12, zeta_scale=0.25) for radius in (8, 10, 12, 14, 15, 16)]
    describe("no noise, fine grid", reconstruct(exact, 12, grid=12, zeta_scale=0.25, fine_grid=True))
    noisy = {level: eit3d.add_noise(exact, snr=snr, seed=0) for level, snr in SNRS.items()}
    chosen, start = {}, 7.0
    for level, data in noisy.items():
        print(f"the paper's ε = {level:.0e}:", data.provenance["noise"])
        chosen[level] = best(data, start)
        start = chosen[level].truncation_radius - 0.5
    one_percent = reconstruct(noisy[1e-2], 9)
    describe("1% noise, as given", one_percent)

    levels = [
        (f"ε = {level:.0e}, {describe(f'ε = {level:.0e}', each)}", each, 2, 0.0) for level, each in chosen.items()
    ]
    planes = [(2, 0.0), (1, -0.6), (1, -0.05), (1, 0.6)]
    cuts = [
        (f"M = {each.truncation_radius:g}, {'xyz'[axis]} = {offset:g}", each, axis, offset)
        for each in (one_percent, chosen[1e-2])
        for axis, offset in planes
    ]
    figures = {
        "1-phantom": phantom_figure(rising[0]),
        "2-radius": sections([(describe("no noise", each), each, 2, 0.0) for each in rising], 3),
        "3-noise": sections(levels[1:], 2),
        "4-one-percent": sections(cuts, 4),
        "5-radii": radii_figure(chosen),
    }
    for name, figure in figures.items():
        figure.savefig(output / f"paper-{name}.png")
    print(f"Wrote {len(figures)} figures to {output}")


if __name__ == "__main__":
    main()

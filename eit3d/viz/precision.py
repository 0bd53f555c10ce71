"""uncertainty.png: how far the image scatters and how far it blurs, on the sections of slices.png."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from eit3d.errors import InputError
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.viz.figure import Picture
from eit3d.viz.sections import own_sections
from eit3d.viz.slices import draw_tank, frame_section


def draw_precision(result: Reconstruction) -> Figure:
    """A row for each of the two fields."""
    if result.uncertainty is None or result.resolution is None:
        raise InputError("the result has no uncertainty; only a direct or a linear image has")
    features, (factor, unit) = summary_of(result).features or [], (100, " (cm)") if result.tank else (1, "")
    rows = {
        "uncertainty: standard deviation (%)": (100 * result.uncertainty, "magma_r"),
        f"resolution: width of a point's image{unit}": (factor * result.resolution, "YlGnBu"),
    }
    sections = own_sections(result, features[:1], 160)
    samplers, is_one = [each.sampler(result.mesh) for each in sections], len(sections) == 1
    figure = Picture(figsize=(13, 5.5 if is_one else 8), dpi=90, layout="constrained")
    grid = figure.subplots(1, 2)[:, None] if is_one else figure.subplots(2, 3)
    for row, (label, (values, colors)) in zip(grid, rows.items(), strict=True):
        images = [each(values) for each in samplers]
        scale = Normalize(0, max(np.nanmax(each) for each in images) or 1)
        for axes, section, image in zip(row, sections, images, strict=True):
            shown = axes.imshow(image, colors, scale, origin="lower", extent=section.extent)
            frame_section(axes, section, result.phantom)
            axes.set_title(section.title_in_cm if result.tank else section.title, fontsize=10)
            if result.tank:
                draw_tank(axes, section, result.tank, features)
        figure.colorbar(shown, ax=row, label=label, shrink=0.9)
    figure.suptitle("Uncertainty and resolution. Neither is the distance from the truth")
    return figure

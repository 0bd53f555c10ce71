"""uncertainty.png: how far the image scatters and how far it blurs, on the sections of slices.png."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from eit3d.errors import InputError
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.viz.figure import Picture
from eit3d.viz.sections import telling_section
from eit3d.viz.slices import draw_tank, frame_section


def draw_precision(result: Reconstruction) -> Figure:
    """A row for each of the two fields."""
    if result.uncertainty is None or result.resolution is None:
        raise InputError("the result has no uncertainty; only a direct or a linear image has")
    figure = Picture(figsize=(13, 8), dpi=90, layout="constrained")
    rows = {
        "uncertainty: standard deviation (%)": (100 * result.uncertainty, "magma_r"),
        "resolution: width of a point's image" + " (m)" * bool(result.tank): (result.resolution, "YlGnBu"),
    }
    sections = [telling_section(result, axis, 160) for axis in (2, 1, 0)]
    samplers = [each.sampler(result.mesh) for each in sections]
    for row, (label, (values, colors)) in zip(figure.subplots(2, 3), rows.items(), strict=True):
        images = [each(values) for each in samplers]
        scale = Normalize(0, max(np.nanmax(each) for each in images) or 1)
        for axes, section, image in zip(row, sections, images, strict=True):
            shown = axes.imshow(image, colors, scale, origin="lower", extent=section.extent)
            frame_section(axes, section, result.phantom)
            axes.set_title(section.title + " m" * bool(result.tank), fontsize=10)
            if result.tank:
                draw_tank(axes, section, result.tank, summary_of(result).features or ())
        figure.colorbar(shown, ax=row, label=label, shrink=0.9)
    figure.suptitle("Scatter and blur. Neither is the distance from the truth")
    return figure

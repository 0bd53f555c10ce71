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

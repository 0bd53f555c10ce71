"""What the HTML pages share: filling their templates, and embedding pictures in them as data URLs."""

import base64
import io
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps, colors, image
from matplotlib.figure import Figure

from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import replacing
from eit3d.viz.figure import Scale


def write_page(package: str, context: Mapping[str, Any], path: Path) -> None:
    """Write an HTML page to `path`, from the template in `package` that has its name with ".jinja" added.

    The template gets the variables in `context`. Users' text is escaped, and the file is replaced atomically.
    """
    source = resources.files(package).joinpath(f"{path.name}.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    with replacing(path) as temporary, temporary.open("wb") as file:
        template.stream(context).dump(file, "utf-8", errors="replace")


def bar_url(scale: Scale) -> str:
    """The data URL of a colour bar: a PNG of one row with all colours of a scale, from low to high."""
    return image_url(np.linspace(-scale.reach, scale.reach, 256)[None], scale)


def image_url(contrasts: Array, scale: Scale) -> str:
    """The data URL of a PNG that shows `contrasts` (rows, columns) in the colours of a scale.

    The first row is at the bottom, and NaN is transparent.
    """
    normalized = colors.Normalize(-scale.reach, scale.reach)(np.ma.masked_invalid(contrasts))
    pixels = colormaps[scale.color_map](normalized, bytes=True)
    buffer = io.BytesIO()
    image.imsave(buffer, pixels[::-1].copy(), format="png", metadata={"Software": None})  # type: ignore[dict-item]
    return _url(buffer)


def figure_url(figure: Figure) -> str:
    """The data URL of a PNG of a whole Matplotlib figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return _url(buffer)


def _url(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

"""What the HTML pages share: their templates, and pictures within the page itself."""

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
    """Fill the package's template that is named after the page. Users' text is escaped."""
    source = resources.files(package).joinpath(f"{path.name}.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    with replacing(path) as temporary, temporary.open("wb") as file:
        template.stream(context).dump(file, "utf-8", errors="replace")


def bar_url(scale: Scale) -> str:
    """All colours of a scale."""
    return image_url(np.linspace(-scale.reach, scale.reach, 256)[None], scale)


def image_url(contrasts: Array, scale: Scale) -> str:
    """Contrasts (rows, columns) from the bottom up."""
    shares = colors.Normalize(-scale.reach, scale.reach)(np.ma.masked_invalid(contrasts))
    pixels = colormaps[scale.color_map](shares, bytes=True)
    image.imsave(buffer := io.BytesIO(), pixels[::-1].copy(), format="png", metadata={"Software": None})  # type: ignore[dict-item]
    return _url(buffer)


def figure_url(figure: Figure) -> str:
    """A whole figure."""
    figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
    return _url(buffer)


def _url(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

"""The base class of records that a notebook shows as a picture."""

import io
from collections.abc import Callable
from typing import Any, ClassVar


class Pictured:
    """A record that a notebook shows as a PNG picture.

    `painter()` returns the function that draws such a record as a Matplotlib figure. That function lies in a higher
    layer, which this module may not import, so `eit3d/__init__.py` sets `painter`.
    """

    painter: ClassVar[Callable[[], Callable[..., Any]]]

    def _repr_png_(self) -> bytes:
        figure = Pictured.painter()(self)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=80)
        return picture.getvalue()

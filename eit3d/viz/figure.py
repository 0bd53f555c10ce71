"""Figures that need no pyplot, and so no display, until they are to be shown."""

import io
from pathlib import Path
from typing import IO

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


class Picture(Figure):
    """A notebook shows it as it is."""

    def save_png(self, file: Path | IO[bytes]) -> None:
        """Quicker than `savefig`, which draws twice for a layout and compresses hard."""
        FigureCanvasAgg(self).print_png(file, metadata={"Software": None}, pil_kwargs={"compress_level": 3})

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open it in a window, as `pyplot.show` does."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        pyplot.show()

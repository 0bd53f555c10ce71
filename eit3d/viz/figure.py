"""Figures that need no pyplot, and so no display, until they are to be shown."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from eit3d.runtime.arrays import Array

_LEFT, _BELOW, _ABOVE = 0.68, 0.52, 0.3
"""The room for a panel's labels and title, in inches."""
_BAR, _LINE = (0.3, 0.2, 1.1), 0.22
"""The widths before a colour bar, of it and after it, and the height of a line of the heading."""


class Picture(Figure):
    """A notebook shows it as it is."""

    @classmethod
    def of_panels(
        cls, blocks: Sequence[tuple[int, int]], side: float, heading: str, dpi: int, beside: bool = False
    ) -> tuple[Self, list[tuple[Array, Axes]]]:
        """With `blocks` of so many rows and columns, below or `beside` one another. Each has its panels, and a bar.

        Panels are up to `side` inches wide and high. Matplotlib's own layouts would take as long as the drawing.
        """
        step = np.array([_LEFT + side, _ABOVE + side + _BELOW])
        sizes = np.array(blocks)[:, ::-1] * step + [sum(_BAR), 0]
        starts = (np.cumsum(sizes, axis=0) - sizes) * [beside, not beside]
        width, height = (starts + sizes).max(axis=0)
        lines = [line for each in heading.split("\n") for line in textwrap.wrap(each, round(10 * width))]
        whole = width, height + (top := 0.1 + _LINE * len(lines))
        figure = cls(figsize=whole, dpi=dpi)
        figure.suptitle("\n".join(lines), y=1 - 0.08 / whole[1], parse_math=False)

        def axes(left: float, down: float, wide: float, high: float) -> Axes:
            return figure.add_axes(tuple(np.array([left, whole[1] - top - down - high, wide, high]) / [*whole, *whole]))

        parts = []
        for shape, start, size in zip(blocks, starts, sizes, strict=True):
            corners = start + np.array(list(np.ndindex(shape)))[:, ::-1] * step + [_LEFT, _ABOVE]
            panels = np.array([axes(left, down, side, side) for left, down in corners]).reshape(shape)
            length = min(0.7 * size[1], 7.4)
            left, down = start[0] + size[0] - sum(_BAR[1:]), start[1] + (size[1] + _ABOVE - _BELOW - length) / 2
            parts.append((panels, axes(left, down, _BAR[1], length)))
        return figure, parts

    def save_png(self, file: Path | IO[bytes]) -> None:
        """Quicker than `savefig`, which draws twice for a layout and compresses hard."""
        FigureCanvasAgg(self).print_png(file, metadata={"Software": None}, pil_kwargs={"compress_level": 1})

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open it in a window, as `pyplot.show` does."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        pyplot.show()

"""Figures that need no pyplot, and so no display, until they are to be shown.

The colour scales of all pictures, with the background in their middle.

The conductivity's is logarithmic, from blue to red. The susceptivity's is linear, from purple to orange.
"""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from eit3d.geometry.samples import Samples
from eit3d.result.measures import log_contrast
from eit3d.result.reconstruction import Reconstruction, summary_of, whole_field
from eit3d.result.summary import Summary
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


@dataclass(frozen=True)
class Scale:
    """That of the conductivity, or of the `imaginary` part, about a `background`.

    It runs from −`reach` to `reach` in `contrast`. It is `relative` if its values are over those of a baseline.
    """

    background: complex = 1.0
    imaginary: bool = False
    reach: float = 1.0
    relative: bool = False

    @property
    def name(self) -> str:
        """That of the part."""
        if self.relative:
            return "imaginary contrast" if self.imaginary else "contrast"
        return "susceptivity" if self.imaginary else "conductivity"

    @property
    def color_map(self) -> str:
        """Matplotlib's name for it."""
        return "PuOr_r" if self.imaginary else "RdBu_r"

    def contrast(self, values: Array) -> Array:
        """For some γ, the log-contrast of the conductivity, or the change of the susceptivity over |background|."""
        if self.imaginary:
            return np.where(np.isnan(values), np.nan, values.imag - self.background.imag) / abs(self.background)
        return log_contrast(values.real, self.background.real)

    def value(self, contrast: float) -> float:
        """The part's value at a contrast."""
        if self.imaginary:
            return self.background.imag + abs(self.background) * contrast
        return self.background.real * float(np.exp(contrast))

    def marks(self, count: int) -> list[str]:
        """Its values at evenly spaced places."""
        return [f"{self.value(each):.3g}" for each in np.linspace(-self.reach, self.reach, count)]

    def spanning(self, *contrasts: Array) -> "Scale":
        """The same, as wide as these need."""
        largest = max((np.abs(each).max(initial=0, where=np.isfinite(each)) for each in contrasts), default=0)
        return replace(self, reach=float(np.clip(largest, np.log(1.02), np.inf if self.imaginary else np.log(1e3))))


def scales_about(background: complex, relative: bool = False) -> list[Scale]:
    """One for each part that the type of a `background` has."""
    return [
        Scale(background, imaginary, 1, relative) for imaginary in (False, True)[: 1 + isinstance(background, complex)]
    ]


def scales_of(result: Reconstruction) -> list[Scale]:
    """For each part, one that spans the truth and the reconstruction: in the electrodes' plane, if they have one."""
    names = [name for name in ("conductivity", "direct_conductivity", "truth") if getattr(result, name) is not None]
    summary, fields = summary_of(result), [whole_field(result, name) for name in names]
    if plane := summary.plane(result.tank):
        there = result.mesh.interpolation(Samples.in_plane(result.domain, plane).points)
        fields = [
            np.clip(there @ each, each.min(), each.max()) if np.isrealobj(each) else there @ each for each in fields
        ]
    scales = scales_about(summary.background_admittivity, result.baseline is not None)
    return balanced([each.spanning(*map(each.contrast, fields)) for each in scales])


def balanced(scales: list[Scale]) -> list[Scale]:
    """Each part leaks into the other, so neither's scale is so narrow that this would look like an object."""
    least = min(max(each.reach for each in scales), 1) / 3 * (len(scales) > 1)
    return [replace(each, reach=max(each.reach, least)) for each in scales]


def labelled(scale: Scale, summary: Summary, value: str = "") -> str:
    """A scale's name and a value on it, or without one what its values are in."""
    unit = "" if scale.relative else summary.unit
    if value:
        return f"{scale.name} {value} {unit}".strip()
    return f"{scale.name} to the baseline" if scale.relative else f"{scale.name} ({unit})" if unit else scale.name


def caption(result: Reconstruction) -> str:
    """What a picture of the reconstruction is titled."""
    summary = summary_of(result)
    title = "Linear image" if summary.is_linear else f"Reconstruction, M = {result.truncation_radius:.3g}"
    if refinement := summary.refinement:
        title += f"{_scored(refinement.direct_l2_error)}; refined by {summary.settings['refine']}"
    return title + _scored(result.relative_l2_error)


def _scored(error: float | None) -> str:
    return "" if error is None else f", error {error:.3f}"

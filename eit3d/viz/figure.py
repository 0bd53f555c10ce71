"""What all pictures share: a figure class that needs no display, the colour scales, and the titles.

A `Picture` does not load pyplot until it is to be shown. A `Scale` colours one *part* of the admittivity γ, with the
background in its middle. The real part is the conductivity, whose scale is logarithmic, from blue to red. The imaginary
part is the susceptivity, whose scale is linear, from purple to orange.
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
"""The margins to the left of a panel, below it and above it, for its labels and title, in inches."""
_BAR = 0.3, 0.2, 1.1
"""The widths of the gap before a colour bar, of the bar, and of the room for its labels, in inches."""
_LINE = 0.22
"""The height of a line of the heading, in inches."""


class Picture(Figure):
    """A Matplotlib figure that is made without pyplot, and that a notebook still shows as an image."""

    @classmethod
    def of_panels(
        cls, blocks: Sequence[tuple[int, int]], side: float, heading: str, dpi: int, beside: bool = False
    ) -> tuple[Self, list[tuple[Array, Axes]]]:
        """Lay out a figure with a `heading` and blocks of square panels, each block with a colour bar.

        `blocks` has the numbers of rows and columns of each block. They lie below one another, or `beside`. Panels are
        up to `side` inches wide and high. The results are the figure, and for each block its axes (rows, columns) and
        the axes of its bar. Matplotlib's own layouts would take as long as the drawing.
        """
        step = np.array([_LEFT + side, _ABOVE + side + _BELOW])
        sizes = np.array(blocks)[:, ::-1] * step + [sum(_BAR), 0]
        starts = (np.cumsum(sizes, axis=0) - sizes) * [beside, not beside]
        width, height = (starts + sizes).max(axis=0)
        lines = [line for paragraph in heading.split("\n") for line in textwrap.wrap(paragraph, round(10 * width))]
        heading_height = 0.1 + _LINE * len(lines)
        figure_size = width, height + heading_height
        figure = cls(figsize=figure_size, dpi=dpi)
        figure.suptitle("\n".join(lines), y=1 - 0.08 / figure_size[1], parse_math=False)

        def axes(left: float, down: float, wide: float, high: float) -> Axes:
            """Add axes of a size in inches, whose top lies `down` inches below the heading."""
            bottom = figure_size[1] - heading_height - down - high
            return figure.add_axes(tuple(np.array([left, bottom, wide, high]) / [*figure_size, *figure_size]))

        parts = []
        for shape, start, size in zip(blocks, starts, sizes, strict=True):
            corners = start + np.array(list(np.ndindex(shape)))[:, ::-1] * step + [_LEFT, _ABOVE]
            panels = np.array([axes(left, down, side, side) for left, down in corners]).reshape(shape)
            bar_height = min(0.7 * size[1], 7.4)
            left = start[0] + size[0] - sum(_BAR[1:])
            down = start[1] + (size[1] + _ABOVE - _BELOW - bar_height) / 2
            parts.append((panels, axes(left, down, _BAR[1], bar_height)))
        return figure, parts

    def save_png(self, file: Path | IO[bytes]) -> None:
        """Write the figure as a PNG, more quickly than `savefig`, which draws twice and compresses hard."""
        FigureCanvasAgg(self).print_png(file, metadata={"Software": None}, pil_kwargs={"compress_level": 1})

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, as `pyplot.show` does."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        pyplot.show()


@dataclass(frozen=True)
class Scale:
    """The colour scale of the conductivity, or if `imaginary` of the susceptivity, centred on a `background`.

    It runs from −`reach` to `reach`, in the quantity that `contrast` gives. It is `relative` if the values are ratios
    to those of a baseline.
    """

    background: complex = 1.0
    imaginary: bool = False
    reach: float = 1.0
    relative: bool = False

    @property
    def name(self) -> str:
        """The name of the quantity that the scale shows, for labels."""
        if self.relative:
            return "imaginary contrast" if self.imaginary else "contrast"
        return "susceptivity" if self.imaginary else "conductivity"

    @property
    def color_map(self) -> str:
        """The name of the scale's colour map in Matplotlib."""
        return "PuOr_r" if self.imaginary else "RdBu_r"

    def contrast(self, values: Array) -> Array:
        """The positions on the scale of some `values` of γ, with the background at 0. NaN stays NaN.

        They are log(Re γ / Re background) for the conductivity, and Im(γ − background) / |background| for the
        susceptivity.
        """
        if self.imaginary:
            return np.where(np.isnan(values), np.nan, values.imag - self.background.imag) / abs(self.background)
        return log_contrast(values.real, self.background.real)

    def value(self, contrast: float) -> float:
        """The conductivity or the susceptivity at a position on the scale, which is the inverse of `contrast`."""
        if self.imaginary:
            return self.background.imag + abs(self.background) * contrast
        return self.background.real * float(np.exp(contrast))

    def marks(self, count: int) -> list[str]:
        """The labels of `count` evenly spaced ticks, from one end of the scale to the other."""
        return [f"{self.value(contrast):.3g}" for contrast in np.linspace(-self.reach, self.reach, count)]

    def spanning(self, *contrasts: Array) -> "Scale":
        """A copy of the scale whose reach covers all finite values in some arrays of `contrasts`.

        The reach is at least log 1.02, and for the conductivity at most log 1000.
        """
        largest = max((np.abs(array).max(initial=0, where=np.isfinite(array)) for array in contrasts), default=0)
        limit = np.inf if self.imaginary else np.log(1e3)
        return replace(self, reach=float(np.clip(largest, np.log(1.02), limit)))


def scales_about(background: complex, relative: bool = False) -> list[Scale]:
    """The scale of the conductivity, and if `background` is of complex type that of the susceptivity too.

    Each has the reach 1.
    """
    parts = (False, True) if isinstance(background, complex) else (False,)
    return [Scale(background, imaginary, 1, relative) for imaginary in parts]


def scales_of(result: Reconstruction) -> list[Scale]:
    """The colour scale for each part of a result, wide enough for the truth and the reconstructions.

    If the electrodes lie in one plane, only the values in that plane count.
    """
    names = [name for name in ("conductivity", "direct_conductivity", "truth") if getattr(result, name) is not None]
    summary = summary_of(result)
    fields = [whole_field(result, name) for name in names]
    plane = summary.plane(result.tank)
    if plane:
        to_plane = result.mesh.interpolation(Samples.in_plane(result.domain, plane).points)
        fields = [
            np.clip(to_plane @ field, field.min(), field.max()) if np.isrealobj(field) else to_plane @ field
            for field in fields
        ]
    scales = scales_about(summary.background_admittivity, result.baseline is not None)
    return balanced([scale.spanning(*map(scale.contrast, fields)) for scale in scales])


def balanced(scales: list[Scale]) -> list[Scale]:
    """Widen the scales of a complex image to a reach of at least min(the larger reach, 1) / 3.

    Each part leaks into the other, and on too narrow a scale that would look like an object. A single scale is left as
    it is.
    """
    least = min(max(scale.reach for scale in scales), 1) / 3 if len(scales) > 1 else 0.0
    return [replace(scale, reach=max(scale.reach, least)) for scale in scales]


def labelled(scale: Scale, summary: Summary, value: str = "") -> str:
    """The label of a scale: its name with a `value` and the unit, or without a value the title of its colour bar."""
    unit = "" if scale.relative else summary.unit
    if value:
        return f"{scale.name} {value} {unit}".strip()
    if scale.relative:
        return f"{scale.name} to the baseline"
    return f"{scale.name} ({unit})" if unit else scale.name


def caption(result: Reconstruction) -> str:
    """The title of a reconstruction's picture: its kind, any truncation radius and refinement, and known errors."""
    summary = summary_of(result)
    title = "Linear image" if summary.is_linear else f"Reconstruction, M = {result.truncation_radius:.3g}"
    if summary.inversion.assumption:
        title += f", assuming {summary.inversion.assumption}"
    refinement = summary.refinement
    if refinement:
        title += f"{_error_suffix(refinement.direct_l2_error)}; refined by {summary.settings['refine']}"
    return title + _error_suffix(result.relative_l2_error)


def _error_suffix(error: float | None) -> str:
    return "" if error is None else f", error {error:.3f}"

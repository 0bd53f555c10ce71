"""A picture of data as it was read, in which a dead channel or a bad frame stands out."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eit3d.boundary import harmonics
from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.readings import Readings, as_frames
from eit3d.electrodes.recording import groups
from eit3d.errors import InputError
from eit3d.io.formats import Data
from eit3d.runtime.arrays import Array
from eit3d.viz.figure import Picture


def draw_data(data: Data) -> Figure:
    """Draw the magnitudes in boundary data, or in the readings of electrodes.

    Boundary data is shown as the norm of D's block for each pair of degrees. Readings are averaged over the frames, and
    shown as a curve and, if they have a protocol, as a matrix by drive and sensing electrode. Several frames add the
    rms difference of each from the first one that has values.
    """
    if isinstance(data, BoundaryData):
        figure = Picture(figsize=(7, 6), dpi=110, layout="constrained")
        squares = harmonics.sum_by_degree(harmonics.sum_by_degree(np.abs(data.dtn_difference) ** 2).T)
        axes = figure.subplots()
        _draw_sizes(axes, np.sqrt(squares), 0, "norm of the change from the homogeneous ball")
        axes.set(xlabel="degree of the voltage", ylabel="degree of the current")
    else:
        recording = as_frames(data)
        values = np.ma.masked_invalid(recording.values)
        if not values.count():
            raise InputError("it has no values to show, since it is a protocol alone")
        mean = values.mean(axis=1)
        has_protocol = isinstance(recording, Readings)
        is_series = values.shape[1] > 1
        figure = Picture(figsize=(13, 4.4 + 2.4 * is_series), dpi=110, layout="constrained")
        rows: Any = [["list", "matrix" if has_protocol else "list"], ["frames", "frames"]]
        row_count = 2 if is_series else 1
        panels = figure.subplot_mosaic(rows[:row_count], height_ratios=[2, 1][:row_count], width_ratios=[3, 2])
        in_volts = isinstance(recording, Readings) and not recording.relative
        label = "size of the reading (V)" if in_volts else "size of the reading"
        panels["list"].plot(1 + np.arange(len(mean)), np.abs(mean), ".-", linewidth=0.5, markersize=3)
        panels["list"].set(xlabel="reading", ylabel=label, yscale="log" if np.abs(mean).max() > 0 else "linear")
        if isinstance(recording, Readings):
            _draw_sizes(panels["matrix"], _by_drive_and_sense(recording, np.abs(mean).filled(np.nan)), 1, label)
            panels["matrix"].set(xlabel="first electrode that senses", ylabel="drive, in the file's order")
        if is_series:
            first_frame = values.count(axis=0).astype(bool).argmax()
            mean_squares = (np.abs(values - values[:, [first_frame]]) ** 2).mean(axis=0)
            changes = np.sqrt(mean_squares / ((np.abs(mean) ** 2).mean() or 1))
            panels["frames"].plot(1 + np.arange(len(changes)), 100 * changes, ".-", linewidth=0.8, markersize=3)
            panels["frames"].set(xlabel="frame, counted among those read", ylabel="change from the first frame (%)")
    return figure


def _by_drive_and_sense(readings: Readings, sizes: Array) -> Array:
    """Arrange the readings' `sizes` as a matrix (drives, electrodes), with NaN where there is none.

    Drives are in the order in which they first appear. A reading's column is its positive sensing electrode, and where
    readings share an entry the largest is kept.
    """
    _, first, drives = np.unique(groups(readings.drive), return_index=True, return_inverse=True)
    matrix = np.full((len(first), readings.electrode_count), np.nan)
    np.fmax.at(matrix, (first.argsort().argsort()[drives], readings.sense.argmax(axis=1)), sizes)
    return matrix


def _draw_sizes(axes: Axes, sizes: Array, first: int, label: str) -> None:
    """Draw a matrix of magnitudes on a logarithmic colour scale, with its colour bar.

    Rows and columns count from `first`, and what is missing is grey.
    """
    top = np.nanmax(sizes) or 1.0
    bottom = min(max(np.nanmin(sizes), 1e-12 * top if first == 0 else 1e-5 * top), top / 10)
    extent = (first - 0.5, first + sizes.shape[1] - 0.5, first + len(sizes) - 0.5, first - 0.5)
    colors = colormaps["viridis"].with_extremes(bad="0.85")
    image = axes.imshow(np.maximum(sizes, bottom), colors, LogNorm(bottom, top), aspect="auto", extent=extent)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(image, label=label)

"""The limits of a direct image: its uncertainty, its resolution, and the smallest object that it would show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.direct.problem import Problem, TankData, linear_estimates
from eit3d.geometry.samples import Samples
from eit3d.linear.estimate import LinearEstimate
from eit3d.linear.limits import deviations_of, smallest_detectable
from eit3d.linear.significance import SignificanceTest
from eit3d.runtime.arrays import Array

_PROBES = 250
"""The number of points in a tank whose point-spread functions are measured for the resolution."""
_WIDEST = 2.0
"""The resolution of an image that shows nothing: the diameter of the unit ball."""


@dataclass(frozen=True, eq=False)
class Precision:
    """The limits of an image at some P points, with lengths in radii of the domain.

    `uncertainty` (P,) is the standard deviation of log γ given the data, and `resolution` (P,) the full width at half
    maximum of a point's image. `smallest_detectable` is a ball's diameter, as `linear.limits` defines it.
    """

    uncertainty: Array
    resolution: Array
    smallest_detectable: float | None


def significance_test(problem: Problem) -> SignificanceTest:
    """The test of whether a problem's data calls for the features of an image. Only rank 0 can make it."""
    estimates = linear_estimates(problem)
    return SignificanceTest(estimates, deviations_of(estimates[0], problem.constant_axis))


def precision_of(
    problem: Problem, test: SignificanceTest, grid: FrequencyGrid, window: str, points: Array
) -> Precision:
    """The limits at some `points` of a problem's image, for which t was taken on a `grid` under a `window`.

    The linear model is that of the problem's `test`. The uncertainty and the smallest object are the real part's.
    """
    data, estimates = problem.data, test.estimates
    uncertainty = test.samples.interpolation(problem.flattened(points)) @ test.deviations * problem.allows(points)
    if isinstance(data, TankData):
        resolution = _widths_in_tank(problem, data, estimates, grid, window, points)
    else:
        resolution = np.full(len(points), _window_width(grid, window))
    plane = data.plane if isinstance(data, TankData) else None
    return Precision(uncertainty, resolution, smallest_detectable(estimates[0], problem.constant_axis, plane))


def _widths_in_tank(
    problem: Problem,
    data: TankData,
    estimates: Sequence[LinearEstimate],
    grid: FrequencyGrid,
    window: str,
    points: Array,
) -> Array:
    """The resolution at some `points` of an image from electrodes, in the first of its parts that is not blank.

    Each width is the diameter of a ball, or in the plane of the electrodes of a disc, as large as the region where a
    probe's image exceeds half of its peak. They are interpolated between the probes.
    """
    shown = next((estimate for estimate in estimates if estimate.alpha < np.inf), None)
    if not shown:
        return np.full(len(points), _WIDEST)
    samples = data.image.samples
    measured = Samples.in_plane(problem.domain.shape, data.plane) if data.plane else samples
    probes = np.random.default_rng(0).permutation(len(samples.points))[:_PROBES]
    low_pass = data.image.filter(grid, window, problem.flattened(measured.points))
    spreads = low_pass(shown.solve(shown.system.jacobian[:, probes]))
    peaks = spreads.max(axis=0)
    is_seen = peaks > 0
    above_half = np.clip(5 * spreads / np.where(is_seen, peaks, 1) - 2, 0, 1)  # A ramp about half of the peak.
    sizes = measured.volumes @ above_half
    widths = np.sqrt(4 * sizes / np.pi) if data.plane else np.cbrt(6 * sizes / np.pi)
    widths = np.where(is_seen, np.minimum(widths, _WIDEST), _WIDEST)
    tree = scipy.spatial.KDTree(problem.flattened(samples.points[probes]))
    distances, nearest = tree.query(problem.flattened(points), 8)
    return np.average(widths[nearest], axis=1, weights=(distances[:, -1:] - distances) ** 2 + 1e-30)


def _window_width(grid: FrequencyGrid, window: str) -> float:
    """The full width at half maximum of a point's image under the low-pass `window`, in radii of the ball."""
    if not grid.radius:
        return _WIDEST
    distances = np.linspace(0, 5 / grid.radius, 100)
    profile = np.sinc(np.outer(distances, grid.norms) / np.pi) @ grid.window(window)
    return min(2 * float(np.interp(-0.5, -np.minimum.accumulate(profile / profile[0]), distances)), _WIDEST)

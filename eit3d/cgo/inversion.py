"""From values on the frequency grid to a function in the unit ball.

The CGO steps to first order, as one matrix for many frames.

For a small δγ, t(ξ) = −|ξ|²/2 ∫ δγ e^{−ix·ξ} dx, and the last step divides by the same factor. What remains is the
low-pass filter |ξ| ≤ M.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class GridFunction:
    """`values` on a cubic grid that spans [−`extent`, `extent`] along each axis."""

    values: Array
    extent: float

    def __call__(self, points: Array) -> Array:
        """The trilinear interpolant at `points` (P, 3). Beyond the grid it has the value of the nearest point."""
        indices = (points.T / self.extent + 1) / 2 * (len(self.values) - 1)
        return scipy.ndimage.map_coordinates(self.values, indices, order=1, mode="nearest")


def space_axis(grid: FrequencyGrid, fine: bool) -> Array:
    """The coordinates at which to sample the inverse transform.

    The paper's x grid has K points per axis, of which about seven lie in the ball, and trilinear
    interpolation on it loses contrast. It gets one more point at each end here, since it can stop
    short of the ball's surface. The `fine` grid has 20 to 40 points to the shortest wave.
    """
    if fine:
        return np.linspace(-1, 1, 2 * int(np.clip(5 * grid.radius, 16, 56)) + 1)
    return (np.arange(grid.size + 2) - (grid.size + 1) / 2) * 2 * np.pi / (grid.size * grid.spacing)


def fourier_sum(grid: FrequencyGrid, values: Array, coordinates: Array, is_complex: bool = False) -> Array:
    """(2π)⁻³ Σ values(ξ) e^{ix·ξ} Δξ³ on the cube of `coordinates`, or unless it `is_complex` its real part.

    With so few frequencies, a small matrix along each axis is faster than a padded FFT.
    """
    waves = np.exp(1j * np.outer(grid.axis, coordinates)) * grid.spacing / (2 * np.pi)
    cube = np.tensordot(np.tensordot(grid.fill(values), waves, (0, 0)), waves, (0, 0))
    if is_complex:
        return np.tensordot(cube, waves, (0, 0))
    return np.tensordot(cube.real, waves.real, (0, 0)) - np.tensordot(cube.imag, waves.imag, (0, 0))


def fourier_transform(grid: FrequencyGrid, cube: Array, coordinates: Array) -> Array:
    """∫ f(x) e^{−ix·ξ} dx at the grid's points, for f sampled on the cube of `coordinates` and 0 at its faces."""
    waves = np.exp(-1j * np.outer(coordinates, grid.axis)) * (coordinates[1] - coordinates[0])
    return along_axes(cube, waves)[grid.inside]


def hartley_waves(grid: FrequencyGrid, coordinates: Array) -> Array:
    """cos + sin (coordinates, frequencies). Under a weight that is even along each axis, they do as Fourier's do."""
    return np.cos(phases := np.outer(coordinates, grid.axis)) + np.sin(phases)


def along_axes(cube: Array, matrix: Array) -> Array:
    """A cube with each of its axes multiplied by one `matrix` (old, new)."""
    for _ in range(3):
        cube = cube.reshape(len(matrix), -1).T @ matrix
    return cube.reshape((matrix.shape[1],) * 3)


@dataclass(frozen=True, eq=False)
class LowPass:
    """The product of a real Fourier `analysis` and its `synthesis`."""

    analysis: Array
    synthesis: Array

    @classmethod
    def between(
        cls, grid: FrequencyGrid, sources: Array, integration: Any, targets: Array, window: str = "sharp"
    ) -> "LowPass":
        """From what `integration` turns into ∫ δγ about some `sources`, to δγ at the `targets`, under a `window`."""
        half = _half(grid)
        weights = (
            np.where(half.any(axis=1), 2, 1) * grid.window(window)[: len(half)] * (grid.spacing / (2 * np.pi)) ** 3
        )
        analysis = integration.T.astype(np.float32) @ _waves(half, sources) * np.tile(weights, 2).astype(np.float32)
        return cls(analysis.T, _waves(half, targets))

    def __call__(self, values: Array) -> Array:
        return self.synthesis @ (self.analysis @ values.astype(np.float32))


def transforms_of(grid: FrequencyGrid, sources: Array, integrals: Array) -> Array:
    """The transforms (·, F) on a `grid` of real functions with these `integrals` (P, F) about some `sources`."""
    cosines, sines = np.split(_waves(_half(grid), sources).T @ integrals.astype(np.float32), 2)
    return np.concatenate([cosines - 1j * sines, (cosines + 1j * sines)[::-1][len(grid.points) % 2 :]])


def _half(grid: FrequencyGrid) -> Array:
    """Of each pair ±ξ one is enough, and the grid lists them from both ends."""
    return grid.points[: (len(grid.points) + 1) // 2].astype(np.float32)


def _waves(frequencies: Array, points: Array) -> Array:
    phases = points.astype(np.float32) @ frequencies.T
    return np.hstack([np.cos(phases), np.sin(phases)])

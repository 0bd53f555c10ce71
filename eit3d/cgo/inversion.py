"""Fourier transforms between the frequency grid and functions in the unit ball, with f̂(ξ) = ∫ f(x) e^{−ix·ξ} dx.

`fourier_sum` is the inverse transform in step 2 of the paper's methods. `LowPass` is all the CGO steps to first order,
as one linear map for many frames. For a small change δγ of the conductivity, t(ξ) = −|ξ|²/2 ∫ δγ e^{−ix·ξ} dx, and the
solve for the conductivity divides by the same factor. What remains is the low-pass filter |ξ| ≤ M.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.runtime.arrays import Array


def space_axis(grid: FrequencyGrid, fine: bool) -> Array:
    """The coordinates along each axis of space at which to sample the inverse transform of values on a `grid`.

    The paper's x grid has K points per axis, of which about seven lie in the ball, and trilinear interpolation on it
    loses contrast. It gets one more point at each end here, since it can stop short of the ball's surface. The `fine`
    grid has 33 to 113 points, which is 20 to 40 to the shortest wave for M from about 3 to 17.
    """
    if fine:
        return np.linspace(-1, 1, 2 * int(np.clip(5 * grid.radius, 16, 56)) + 1)
    return (np.arange(grid.size + 2) - (grid.size + 1) / 2) * 2 * np.pi / (grid.size * grid.spacing)


def fourier_sum(grid: FrequencyGrid, values: Array, coordinates: Array, is_complex: bool = False) -> Array:
    """The inverse transform (2π)⁻³ Σ values(ξ) e^{ix·ξ} Δξ³, as a cube (n, n, n) over the `coordinates` (n,).

    Only the real part is returned unless the function `is_complex`. With so few frequencies, a small matrix along each
    axis is faster than a padded FFT.
    """
    waves = np.exp(1j * np.outer(grid.axis, coordinates)) * grid.spacing / (2 * np.pi)
    cube = np.tensordot(np.tensordot(grid.fill(values), waves, (0, 0)), waves, (0, 0))
    if is_complex:
        return np.tensordot(cube, waves, (0, 0))
    return np.tensordot(cube.real, waves.real, (0, 0)) - np.tensordot(cube.imag, waves.imag, (0, 0))


def fourier_transform(grid: FrequencyGrid, cube: Array, coordinates: Array) -> Array:
    """The transform ∫ f(x) e^{−ix·ξ} dx (P,) at the grid's points.

    The `cube` (n, n, n) samples f at evenly spaced `coordinates` (n,) along each axis, and must be 0 at its faces.
    """
    waves = np.exp(-1j * np.outer(coordinates, grid.axis)) * (coordinates[1] - coordinates[0])
    return along_axes(cube, waves)[grid.inside]


def hartley_waves(grid: FrequencyGrid, coordinates: Array) -> Array:
    """The matrix (n, K) of the Hartley transform along one axis: cos xξ + sin xξ, for x in `coordinates` (n,).

    A filter that is even along each axis gives the same result with these real waves as with Fourier's.
    """
    phases = np.outer(coordinates, grid.axis)
    return np.cos(phases) + np.sin(phases)


def along_axes(cube: Array, matrix: Array) -> Array:
    """Multiply each of the three axes of a `cube` (n, n, n) by one `matrix` (n, m), which gives a cube (m, m, m)."""
    for _ in range(3):
        cube = cube.reshape(len(matrix), -1).T @ matrix
    return cube.reshape((matrix.shape[1],) * 3)


@dataclass(frozen=True, eq=False)
class LowPass:
    """The low-pass filter |ξ| ≤ M as the product of two real matrices, in single precision.

    `analysis` (waves, values) gives the coefficients of cosines and sines, and `synthesis` (targets, waves) sums them.
    Calling it filters one vector of values, or one column for each frame.
    """

    analysis: Array
    synthesis: Array

    @classmethod
    def between(
        cls, grid: FrequencyGrid, sources: Array, integration: Any, targets: Array, window: str = "sharp"
    ) -> "LowPass":
        """Build the filter from the values that describe a change δγ to the filtered δγ at the `targets` (T, 3).

        The matrix `integration` (S, values) turns those values into the integrals of δγ over small volumes about the
        `sources` (S, 3). The `window` is a kind of `FrequencyGrid.window`.
        """
        half = _half_grid(grid)
        multiplicity = np.where(half.any(axis=1), 2, 1)  # Each ξ but 0 stands for −ξ too.
        weights = multiplicity * grid.window(window)[: len(half)] * (grid.spacing / (2 * np.pi)) ** 3
        analysis = (
            integration.T.astype(np.float32)
            @ _cosines_and_sines(half, sources)
            * np.tile(weights, 2).astype(np.float32)
        )
        return cls(analysis.T, _cosines_and_sines(half, targets))

    def __call__(self, values: Array) -> Array:
        return self.synthesis @ (self.analysis @ values.astype(np.float32))


def _half_grid(grid: FrequencyGrid) -> Array:
    """The first half of the grid's points, which holds one frequency of each pair ±ξ, and any ξ = 0."""
    return grid.points[: (len(grid.points) + 1) // 2].astype(np.float32)


def _cosines_and_sines(frequencies: Array, points: Array) -> Array:
    """The matrix (points, 2 × frequencies) of cos x·ξ and then of sin x·ξ."""
    phases = points.astype(np.float32) @ frequencies.T
    return np.hstack([np.cos(phases), np.sin(phases)])

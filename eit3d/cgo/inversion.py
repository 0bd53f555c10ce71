"""From values on the frequency grid to a function in the unit ball."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class GridFunction:
    """`values` on a cubic grid that spans [−`extent`, `extent`] along each axis."""

    values: Array
    extent: float

    def __call__(self, points: Array) -> Array:
        """Trilinear interpolation at `points` (P, 3).

        SciPy's would take longer to import than this takes to run.
        """
        steps = len(self.values) - 1
        position = np.clip((np.ascontiguousarray(points.T) / self.extent + 1) / 2, 0, 1) * steps
        cell = np.minimum(position.astype(int), steps - 1)
        result, shares = np.zeros(len(points), self.values.dtype), (1 - (position - cell), position - cell)
        for i, j, k in product((0, 1), repeat=3):
            result += self.values[cell[0] + i, cell[1] + j, cell[2] + k] * (shares[i][0] * shares[j][1] * shares[k][2])
        return result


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

"""The CGO steps to first order, as one matrix for many frames.

For a small δγ, t(ξ) = −|ξ|²/2 ∫ δγ e^{−ix·ξ} dx, and the last step divides by the same factor. What remains is the
low-pass filter |ξ| ≤ M.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.runtime.arrays import Array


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

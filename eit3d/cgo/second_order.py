"""The part of t that is quadratic in σ = log √γ, for the smallest ζ.

The second term of Faddeev's series, averaged over the directions of Im ζ, is

    t(ξ) = −|ξ|² σ̂(ξ) + (2π)⁻³ ∫ |η| |η′| (sgn cos θ − cos θ) σ̂(η) σ̂(η′) dη,

where η′ = ξ − η, and θ is the angle between the two. It needs σ̂ beyond M, so only an extended transform can tell it.
"""

import numpy as np
import scipy

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import along_axes
from eit3d.runtime.arrays import Array

_REACH, _FARTHEST = 2.5, 22.0
"""The integral is summed up to this multiple of M, and no farther than the second number."""
_WIDEST_STEP = 2.8
"""Of that sum. Its period then exceeds the ball's diameter."""
_INSULATOR, _CONDUCTOR = -1.2, 0.95
"""The series diverges for strong objects. So σ counts down to the first value, and fades where it passes the second."""
_NEAR = 0.125
"""It fades within this distance of such a peak."""


class SecondOrder:
    """That part over |ξ|² on a `grid`, for a σ that is given on a cube around the unit ball."""

    def __init__(self, grid: FrequencyGrid) -> None:
        stride = max(int(_WIDEST_STEP / grid.spacing), 1)
        step = stride * float(grid.spacing)
        count = int(min(_FARTHEST, _REACH * grid.radius) / step)
        lattice = np.moveaxis(np.indices((2 * count + 1,) * 3) - count, 0, -1)
        self._summed = (lattice**2).sum(axis=-1) <= count * (count + 1)
        lattice, size = lattice[self._summed], grid.size + 2 * count * stride
        self._frequencies = step * np.arange(-count, count + 1), grid.spacing * (np.arange(size) - (size - 1) / 2)

        # The kernel is even, and the grid lists each pair ±ξ from both ends.
        half, strides = slice((len(grid.points) + 1) // 2), np.array([size**2, size, 1])
        places, shifts = (np.argwhere(grid.inside)[half] + count * stride) @ strides, stride * lattice @ strides
        self._others = places.astype(np.int32)[:, None] - shifts.astype(np.int32)
        xi, eta = grid.points[half].astype(np.float32), (step * lattice).astype(np.float32)
        outer, own = (xi**2).sum(axis=1, keepdims=True), (eta**2).sum(axis=1)
        products = xi @ eta.T - own
        signs = np.clip(products / (step * np.sqrt(outer) / 2 + 1e-9), -1, 1)  # The mean over a cell of the lattice.
        lengths = np.sqrt(own * np.maximum(outer - 2 * products - own, 0))
        self._kernel = (lengths * signs - products) * (step / (2 * np.pi)) ** 3 / np.where(outer > 0, outer, np.inf)
        self._is_odd = grid.size % 2

    def __call__(self, sigma: Array) -> Array:
        """What must be added to −t/|ξ|² to give σ̂."""
        sigma = sigma + np.maximum(_INSULATOR - sigma.real, 0)
        peaks = scipy.ndimage.maximum_filter(sigma.real, 2 * round(_NEAR * (len(sigma) - 1) / 2) + 1)
        sigma = sigma / np.sqrt(1 + (peaks / _CONDUCTOR) ** 4)
        axis = np.linspace(-1, 1, len(sigma))
        waves = (np.exp(-1j * np.outer(axis, each)) * (axis[1] - axis[0]) for each in self._frequencies)
        first, second = (along_axes(sigma, each) for each in waves)
        first, second = first[self._summed], second.ravel()
        ahead = (self._kernel * second[self._others]) @ first
        behind = (self._kernel * second[::-1][self._others]) @ first[::-1] if np.iscomplexobj(sigma) else ahead.conj()
        return np.concatenate([ahead, behind[::-1][self._is_odd :]])

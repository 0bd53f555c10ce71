"""The term of the scattering transform t that is of second order in σ = log √γ.

The transform σ̂ is −t/|ξ|² only to first order. For the smallest ζ, the second term of Faddeev's series, averaged over
the directions of Im ζ, gives

    t(ξ) = −|ξ|² σ̂(ξ) + (2π)⁻³ ∫ |η| |η′| (sgn cos θ − cos θ) σ̂(η) σ̂(η′) dη,

where η′ = ξ − η, and θ is the angle between the two. That term needs σ̂ beyond M, so it is computed from a fitted σ.
"""

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import along_axes
from eit3d.runtime.arrays import Array

_REACH = 2.5
"""The multiple of M up to which the integral of the second-order term is summed over η."""
_FARTHEST = 22.0
"""The largest |η| of that sum, whatever M is."""
_WIDEST_STEP = 2.8
"""The widest step to which the lattice of η is thinned. The sum's period then still exceeds the ball's diameter."""
_SATURATION = 1.5
"""The largest |Re σ| that enters the term, since the series diverges for strong objects. It is a contrast of 20."""


class SecondOrder:
    """The term of t that is quadratic in σ, over |ξ|², at the points of a `grid`.

    The module's docstring has the integral. It is summed over a lattice of η, with a kernel that is computed once.
    """

    def __init__(self, grid: FrequencyGrid) -> None:
        stride = max(int(_WIDEST_STEP / grid.spacing), 1)
        step = stride * float(grid.spacing)
        count = int(min(_FARTHEST, _REACH * grid.radius) / step)
        lattice = np.moveaxis(np.indices((2 * count + 1,) * 3) - count, 0, -1)
        self._summed = (lattice**2).sum(axis=-1) <= count * (count + 1)
        lattice = lattice[self._summed]
        size = grid.size + 2 * count * stride  # of the wider grid that holds every η′ = ξ − η
        self._frequencies = step * np.arange(-count, count + 1), grid.spacing * (np.arange(size) - (size - 1) / 2)

        # The kernel is even, and the grid lists each pair ±ξ from both ends.
        half = slice((len(grid.points) + 1) // 2)
        strides = np.array([size**2, size, 1])
        places = (np.argwhere(grid.inside)[half] + count * stride) @ strides
        shifts = stride * lattice @ strides
        self._eta_prime_places = places.astype(np.int32)[:, None] - shifts.astype(np.int32)
        xi, eta = grid.points[half].astype(np.float32), (step * lattice).astype(np.float32)
        xi_squared = (xi**2).sum(axis=1, keepdims=True)
        eta_squared = (eta**2).sum(axis=1)
        products = xi @ eta.T - eta_squared  # η·η′
        signs = np.clip(
            products / (step * np.sqrt(xi_squared) / 2 + 1e-9), -1, 1
        )  # The mean over a cell of the lattice.
        lengths = np.sqrt(eta_squared * np.maximum(xi_squared - 2 * products - eta_squared, 0))  # |η| |η′|
        self._kernel = (
            (lengths * signs - products) * (step / (2 * np.pi)) ** 3 / np.where(xi_squared > 0, xi_squared, np.inf)
        )
        self._is_odd = grid.size % 2

    def __call__(self, sigma: Array) -> Array:
        """Compute the term (P,) that must be added to −t/|ξ|² to give σ̂, for `sigma` (n, n, n) on [−1, 1]³."""
        sigma = sigma - sigma.real + _SATURATION * np.tanh(sigma.real / _SATURATION)
        axis = np.linspace(-1, 1, len(sigma))
        waves = (np.exp(-1j * np.outer(axis, frequencies)) * (axis[1] - axis[0]) for frequencies in self._frequencies)
        at_eta, at_eta_prime = (along_axes(sigma, matrix) for matrix in waves)
        at_eta, at_eta_prime = at_eta[self._summed], at_eta_prime.ravel()
        at_xi = (self._kernel * at_eta_prime[self._eta_prime_places]) @ at_eta
        if np.iscomplexobj(sigma):
            at_minus_xi = (self._kernel * at_eta_prime[::-1][self._eta_prime_places]) @ at_eta[::-1]
        else:
            at_minus_xi = at_xi.conj()
        return np.concatenate([at_xi, at_minus_xi[::-1][self._is_odd :]])

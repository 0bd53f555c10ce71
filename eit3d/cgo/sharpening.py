"""The transform of σ = log √γ beyond M, as that of the σ of least total variation that has it within M.

On voxels within the ball, σ minimises

    ½ ∫ W |σ̂ − measured|² dξ / (2π)³ + λ TV(σ) + μ ∫ |σ|,

by Yan's primal-dual steps (PD3O). W fades toward M, where the noise is. The variation is the upwind one, which leaves
edges sharp in all directions. No forward problem is solved. The first steps are taken on coarser voxels, where each is
far cheaper and carries twice as far.

The part of t that is quadratic in σ = log √γ, for the smallest ζ.

The second term of Faddeev's series, averaged over the directions of Im ζ, is

    t(ξ) = −|ξ|² σ̂(ξ) + (2π)⁻³ ∫ |η| |η′| (sgn cos θ − cos θ) σ̂(η) σ̂(η′) dη,

where η′ = ξ − η, and θ is the angle between the two. It needs σ̂ beyond M, so only an extended transform can tell it.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy

from eit3d.cgo import ringing
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, along_axes, fourier_sum, fourier_transform, hartley_waves
from eit3d.runtime.arrays import Array

AXIS, _COARSE = np.linspace(-1, 1, 48), np.linspace(-1, 1, 24)
_PRIMAL, _DUAL = 1.9, 1 / 24
"""The steps converge if the first is below 2, and the second at most 1 over the squared norm of the differences."""
_FADING = 2.3
"""So far below M the weight W is a half."""
_VARIATION = 0.015
"""λ M over the peak of the low-pass image."""
_SPARSITY, _SPARSEST = 15.0, 0.035
"""μ M³ over that peak, and the most that μ may be of it."""
_STRONGEST = 1.5
"""The bound of |σ|. Beyond a contrast of 20 the data hardly changes."""
_TRUST = (0.7, 1.0), (1.0, 0.3)
"""Two peaks of σ, for contrasts of 4 and of 7, and the shares that go with them."""
_MOST_LEFT = 0.06
"""Where a fit leaves more of σ, an object is too strong for its t, and what is left is that bias."""
_ROUNDS = (_COARSE, 30), (_COARSE, 20), (AXIS, 20), (AXIS, 30)
"""The voxels and the steps between corrections for the second order of t."""
_FOLLOWING = 40
"""The coarse steps that follow a small change of t."""
_FLAT = 0.3
"""A slope, in peaks over the radius of the ball, below which a voxel is on no edge."""


@dataclass(frozen=True, eq=False)
class Extension:
    """A real σ on a cube around the ball as its `values`, on the way to fitting the `measured` transform on a `grid`.

    That is trusted up to a `radius`. The `duals` belong to the differences from the six neighbours, and the weights
    are shares of the `peak`. It is the part of a complex σ along a `unit`.
    """

    grid: FrequencyGrid
    radius: float
    measured: Array
    peak: float
    values: Array
    duals: Array
    unit: complex

    @classmethod
    def begun(cls, grid: FrequencyGrid, radius: float, transform: Array, unit: complex) -> "Extension":
        """At the low-pass image. The variation tells up from down, so an imaginary peak is turned upward."""
        low = _low_pass(grid, radius, transform / unit, _COARSE) * _inside(len(_COARSE))
        if unit.imag and low.max() < -low.min():
            low, unit = -low, -unit
        return cls(grid, radius, transform / unit, float(np.abs(low).max()), low, np.zeros((6, low.size)), unit)

    @property
    def axis(self) -> Array:
        """The coordinates of the voxels."""
        return np.linspace(-1, 1, len(self.values))

    def on(self, axis: Array) -> "Extension":
        """Interpolated to other voxels. The duals are flows over the step, so they scale with it."""
        if len(axis) == len(self.values):
            return self
        shares = _between(self.axis, axis)
        duals = np.array([along_axes(each, shares).ravel() for each in self.duals]) * len(axis) / len(self.axis)
        return replace(self, values=along_axes(self.values, shares) * _inside(len(axis)), duals=duals)

    def toward(self, measured: Array, steps: int) -> "Extension":
        """After so many more `steps` toward another transform."""
        grid, radius, values, duals = self.grid, self.radius, self.values, self.duals.copy()
        axis, step = self.axis, 2 / (len(values) - 1)
        length = _PRIMAL / (1 + (grid.spacing > np.pi))  # A coarser grid confuses the ball's opposite sides.
        low, inside = length * _low_pass(grid, radius, measured, axis), _inside(len(axis))
        bound = max(length * _VARIATION * self.peak / radius / step, 1e-18)
        least = length * min(_SPARSITY / radius**3, _SPARSEST) * self.peak
        waves = hartley_waves(grid, axis)
        gains = length * grid.fill(_weights(grid, radius)) * (step * grid.spacing / (2 * np.pi)) ** 3
        zeros = np.zeros(values.size)  # NumPy compares with an array five times as fast as with a number.
        neighbours = list(zip(len(axis) ** np.arange(3), duals[:3], duals[3:], strict=True))

        def descent(values: Array) -> Array:
            return low - along_axes(along_axes(values, waves) * gains, waves.T)

        ahead, pull = values, descent(values)
        for _ in range(steps):
            scaled = ahead.ravel() * _DUAL
            for shift, falls, rises in neighbours:
                differences = scaled[:-shift] - scaled[shift:]
                falls[:-shift] += differences
                rises[shift:] -= differences
            np.maximum(duals, zeros, out=duals)
            duals *= bound / np.sqrt(np.einsum("kp,kp->p", duals, duals)).clip(bound, 1e300)
            pulled = values + pull
            moved = pulled.flatten()
            for shift, falls, rises in neighbours:
                flows = falls[:-shift] - rises[shift:]
                moved[:-shift] -= flows
                moved[shift:] += flows
            moved -= moved.clip(-least, least)
            values = (moved.reshape(values.shape) * inside).clip(-_STRONGEST, _STRONGEST)
            pull = descent(values)
            ahead = 2 * values - pulled + pull
        return replace(self, measured=measured, values=values, duals=duals)

    @property
    def trust(self) -> float:
        """The largest share of it that is sound. In t a strong conductor looks smaller and stronger than it is."""
        return float(np.interp(self.values.max(), *_TRUST))

    @cached_property
    def whole(self) -> Array:
        """With what it leaves of the measured transform added again, so that it only extends that."""
        missed = self.measured - fourier_transform(self.grid, self.values, self.axis)
        left = ringing.faded(_low_pass(self.grid, self.radius, missed, self.axis), self.axis)
        return self.values + left / max(np.abs(left).max() / _MOST_LEFT, 1) ** 2

    def scatter(self, errors: list[Array]) -> GridFunction:
        """The standard deviation of the `whole`, from a few draws of the `errors` of the transform.

        They are followed on the coarse voxels, and steadied by the mean over those that are about as deep and as steep.
        An edge scatters by its shift times its slope, which the fine voxels have steeper.
        """
        coarse = self.on(_COARSE).toward(self.measured, _FOLLOWING)
        settled, *fields = (coarse.toward(self.measured + each, _FOLLOWING).whole for each in [0, *errors])
        variances, slopes = np.mean((np.array(fields) - settled) ** 2, axis=0), coarse._slopes
        depths = (16 * _squares(len(_COARSE)).clip(0, 1)).astype(int)
        kinds = (20 * np.digitize(slopes, np.geomspace(0.007, 5, 7)) + depths).ravel()
        pooled = (np.bincount(kinds, variances.ravel()) / np.maximum(np.bincount(kinds), 1))[kinds]
        shifts = (variances * pooled.reshape(variances.shape)) ** 0.25 / (slopes + _FLAT)
        return GridFunction(along_axes(shifts, _between(_COARSE, self.axis)) * (self._slopes + _FLAT), 1.0)

    @property
    def _slopes(self) -> Array:
        """|∇σ| over the peak."""
        return np.linalg.norm(np.gradient(self.values, self.axis[1] - self.axis[0]), axis=0) / (self.peak or 1)


def extended(grid: FrequencyGrid, transform: Array, is_complex: bool, damped: bool) -> tuple[Extension, ...]:
    """The fit of each part of σ, for the `transform` −t/|ξ|², which may be `damped` before M."""
    units, second_order, measured = (1, 1j)[: 1 + is_complex], SecondOrder(grid), transform
    radius = _undamped_radius(grid, transform) if damped else grid.radius
    fits = [Extension.begun(grid, radius, transform, unit) for unit in units]
    for index, (axis, steps) in enumerate(_ROUNDS):
        if index:
            measured = transform + second_order(np.sum([each.unit * each.values for each in fits], axis=0))
        fits = [each.on(axis).toward(measured / each.unit, steps) for each in fits]
    return tuple(fits)


def _undamped_radius(grid: FrequencyGrid, transform: Array) -> float:
    """Edges give t the same power at all high frequencies, so the damping sets in where that has fallen to a half."""
    radii = np.append(np.arange(1, grid.radius - 2, 0.25), max(grid.radius - 1, 0.75 * grid.radius))
    shells = np.abs(grid.norms - radii[:, None] - 1) < max(1, grid.spacing / 2)
    powers = shells @ np.abs(grid.norms**2 * transform) ** 2 / np.maximum(shells.sum(axis=1), 1)
    low = np.flatnonzero((powers < powers.max() / 2) & (np.arange(len(radii)) > powers.argmax()))
    return float(radii[low[0] if len(low) else -1])


def _weights(grid: FrequencyGrid, radius: float) -> Array:
    """t says nothing of σ̂ at ξ = 0."""
    return (grid.norms > 0) / (1 + np.exp(2 * (grid.norms - radius + _FADING)))


def _low_pass(grid: FrequencyGrid, radius: float, transform: Array, axis: Array) -> Array:
    return fourier_sum(grid, _weights(grid, radius) * transform, axis)


def _between(old: Array, new: Array) -> Array:
    """The matrix of linear interpolation."""
    return np.array([np.interp(new, old, each) for each in np.eye(len(old))])


def _squares(count: int) -> Array:
    squares = np.linspace(-1, 1, count) ** 2
    return squares[:, None, None] + squares[:, None] + squares


@cache
def _inside(count: int) -> Array:
    return (_squares(count) < 0.98**2).astype(float)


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

"""Sharpening: the transform of σ = log √γ is extended beyond M by the σ of least total variation that fits it.

On voxels within the ball, σ minimises

    ½ ∫ W |σ̂ − measured|² dξ / (2π)³ + λ TV(σ) + μ ∫ |σ|,

by Yan's primal-dual steps (PD3O). The weight W fades toward M, where the noise is. The total variation TV is the upwind
one, which leaves edges sharp in all directions. No forward problem is solved. The first steps are taken on coarser
voxels, where each is far cheaper and carries twice as far.

The measured σ̂ is −t/|ξ|² only to first order. For the smallest ζ, the second term of Faddeev's series, averaged over
the directions of Im ζ, gives

    t(ξ) = −|ξ|² σ̂(ξ) + (2π)⁻³ ∫ |η| |η′| (sgn cos θ − cos θ) σ̂(η) σ̂(η′) dη,

where η′ = ξ − η, and θ is the angle between the two. That term needs σ̂ beyond M, so it is computed from the fit
between rounds of steps, and the measured σ̂ is corrected by it. None of this is in the paper.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy

from eit3d.cgo import ringing
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, along_axes, fourier_sum, fourier_transform, hartley_waves
from eit3d.runtime.arrays import Array

AXIS = np.linspace(-1, 1, 48)
"""The coordinates along each axis of the voxels on which the sharpened σ is given."""
_COARSE = np.linspace(-1, 1, 24)
"""The coordinates of the coarse voxels, on which the first steps are taken."""
_PRIMAL_STEP = 1.9
"""The length of the primal step, which must be below 2 for convergence."""
_DUAL_STEP = 1 / 24
"""The length of the dual step, which must be at most 1 over the squared norm of the difference operator."""
_ROLL_OFF = 2.3
"""The distance in |ξ| below M at which the weight W is a half."""
_VARIATION = 0.015
"""The weight λ of the total variation, as λ M over the peak of the low-pass image."""
_SPARSITY = 15.0
"""The weight μ of ∫ |σ|, as μ M³ over the peak of the low-pass image."""
_MAX_SPARSITY = 0.035
"""The largest μ over that peak, which applies when M is small."""
_MAX_SIGMA = 1.5
"""The bound on |σ|, for a contrast of 20, beyond which the data hardly changes."""
_TRUST = (0.7, 1.0), (1.0, 0.3)
"""Two peaks of σ, for contrasts of 4 and of 7, and the largest share of the sharpened σ that is used at each."""
_MAX_RESIDUAL = 0.06
"""The largest residual in σ that is added back in full. A larger one is the bias of t for a strong object."""
_ROUNDS = (_COARSE, 30), (_COARSE, 20), (AXIS, 20), (AXIS, 30)
"""The voxels and the number of steps of each round. Between rounds, t is corrected for its second-order term."""
_PERTURBATION_STEPS = 40
"""The number of coarse steps in which a fit follows a small change of t."""
_FLAT = 0.3
"""The slope of σ, in peaks per radius of the ball, below which a voxel is on no edge."""

_REACH = 2.5
"""The multiple of M up to which the integral of the second-order term is summed over η."""
_FARTHEST = 22.0
"""The largest |η| of that sum, whatever M is."""
_WIDEST_STEP = 2.8
"""The widest step to which the lattice of η is thinned. The sum's period then still exceeds the ball's diameter."""
_INSULATOR = -1.2
"""The least Re σ that enters the second-order term, since the series diverges for strong objects."""
_CONDUCTOR = 0.95
"""The peak of Re σ beyond which a conductor is scaled down in that term, for the same reason."""
_NEAR = 0.125
"""The distance along each axis from such a peak within which σ is scaled down."""


@dataclass(frozen=True, eq=False)
class TotalVariationFit:
    """The state of the total-variation fit of one real part of σ, which is `values` (n, n, n) on [−1, 1]³.

    It is fitted to the `measured` transform σ̂ (P,) on a `grid`, which is trusted up to |ξ| = `radius`. The dual
    variables `duals` (6, n³) belong to the differences from the six neighbours. The weights λ and μ are in proportion
    to the `peak` of the low-pass image. The fit adds `unit` × `values` to σ, where the unit is 1, i or −i.
    """

    grid: FrequencyGrid
    radius: float
    measured: Array
    peak: float
    values: Array
    duals: Array
    unit: complex

    @classmethod
    def begun(cls, grid: FrequencyGrid, radius: float, transform: Array, unit: complex) -> "TotalVariationFit":
        """Start a fit at the low-pass image of the part of the `transform` σ̂ along a `unit`, on coarse voxels.

        The upwind variation tells up from down, so the sign of an imaginary unit is chosen to make the peak positive.
        """
        low = _low_pass(grid, radius, transform / unit, _COARSE) * _inside(len(_COARSE))
        if unit.imag and low.max() < -low.min():
            low, unit = -low, -unit
        return cls(grid, radius, transform / unit, float(np.abs(low).max()), low, np.zeros((6, low.size)), unit)

    @property
    def axis(self) -> Array:
        """The coordinates (n,) of the voxels along each axis."""
        return np.linspace(-1, 1, len(self.values))

    def on(self, axis: Array) -> "TotalVariationFit":
        """Interpolate the fit to the voxels of another `axis`. The duals are flows over the step, so they rescale."""
        if len(axis) == len(self.values):
            return self
        interpolation = _interpolation(self.axis, axis)
        duals = np.array([along_axes(dual, interpolation).ravel() for dual in self.duals]) * len(axis) / len(self.axis)
        return replace(self, values=along_axes(self.values, interpolation) * _inside(len(axis)), duals=duals)

    def toward(self, measured: Array, steps: int) -> "TotalVariationFit":
        """Take a number of primal-dual `steps` toward the `measured` transform σ̂ (P,), and return the new state."""
        grid, radius, axis, values = self.grid, self.radius, self.axis, self.values
        duals = self.duals.copy()
        step = 2 / (len(values) - 1)
        length = (
            _PRIMAL_STEP / 2 if grid.spacing > np.pi else _PRIMAL_STEP
        )  # A coarser grid confuses the ball's opposite sides.
        low = length * _low_pass(grid, radius, measured, axis)
        inside = _inside(len(axis))
        dual_bound = max(length * _VARIATION * self.peak / radius / step, 1e-18)
        threshold = length * min(_SPARSITY / radius**3, _MAX_SPARSITY) * self.peak
        waves = hartley_waves(grid, axis)
        gains = length * grid.fill(_weights(grid, radius)) * (step * grid.spacing / (2 * np.pi)) ** 3
        zeros = np.zeros(values.size)  # NumPy compares with an array five times as fast as with a number.
        neighbours = list(zip(len(axis) ** np.arange(3), duals[:3], duals[3:], strict=True))

        def descent(values: Array) -> Array:
            return low - along_axes(along_axes(values, waves) * gains, waves.T)

        extrapolated = values
        downhill = descent(values)
        for _ in range(steps):
            # The dual step: add the upwind differences, and project on the nonnegative part of a ball.
            scaled = extrapolated.ravel() * _DUAL_STEP
            for shift, falls, rises in neighbours:
                differences = scaled[:-shift] - scaled[shift:]
                falls[:-shift] += differences
                rises[shift:] -= differences
            np.maximum(duals, zeros, out=duals)
            duals *= dual_bound / np.sqrt(np.einsum("kp,kp->p", duals, duals)).clip(dual_bound, 1e300)
            # The primal step: descend the misfit and the variation, then soft-threshold for μ ∫ |σ|, and bound σ.
            descended = values + downhill
            moved = descended.flatten()
            for shift, falls, rises in neighbours:
                flows = falls[:-shift] - rises[shift:]
                moved[:-shift] -= flows
                moved[shift:] += flows
            moved -= moved.clip(-threshold, threshold)
            values = (moved.reshape(values.shape) * inside).clip(-_MAX_SIGMA, _MAX_SIGMA)
            downhill = descent(values)
            extrapolated = 2 * values - descended + downhill
        return replace(self, measured=measured, values=values, duals=duals)

    @property
    def trust(self) -> float:
        """The largest share of this fit that an image may have, which falls as the peak of σ grows.

        In t a strong conductor looks smaller and stronger than it is.
        """
        return float(np.interp(self.values.max(), *_TRUST))

    @cached_property
    def whole(self) -> Array:
        """The fit (n, n, n) plus the low-pass image of its residual, so that it only extends the measured σ̂.

        The residual is faded toward the sphere, and is scaled down if it exceeds `_MAX_RESIDUAL`.
        """
        missed = self.measured - fourier_transform(self.grid, self.values, self.axis)
        residual = ringing.faded(_low_pass(self.grid, self.radius, missed, self.axis), self.axis)
        return self.values + residual / max(np.abs(residual).max() / _MAX_RESIDUAL, 1) ** 2

    def scatter(self, errors: list[Array]) -> GridFunction:
        """Estimate the standard deviation of `whole`, from a few draws (P,) of the `errors` of the transform σ̂.

        Each draw is followed on the coarse voxels. The variances are steadied by their mean over the voxels that are
        about as deep and as steep. An edge scatters by its shift times its slope, which is steeper on the fine voxels.
        """
        coarse = self.on(_COARSE).toward(self.measured, _PERTURBATION_STEPS)
        settled, *fields = (coarse.toward(self.measured + error, _PERTURBATION_STEPS).whole for error in [0, *errors])
        variances = np.mean((np.array(fields) - settled) ** 2, axis=0)
        slopes = coarse._slopes
        depths = (16 * _squared_radii(len(_COARSE)).clip(0, 1)).astype(int)
        bins = (20 * np.digitize(slopes, np.geomspace(0.007, 5, 7)) + depths).ravel()
        pooled = (np.bincount(bins, variances.ravel()) / np.maximum(np.bincount(bins), 1))[bins]
        shifts = (variances * pooled.reshape(variances.shape)) ** 0.25 / (slopes + _FLAT)
        return GridFunction(along_axes(shifts, _interpolation(_COARSE, self.axis)) * (self._slopes + _FLAT), 1.0)

    @property
    def _slopes(self) -> Array:
        """The slope |∇σ| (n, n, n) over the peak."""
        return np.linalg.norm(np.gradient(self.values, self.axis[1] - self.axis[0]), axis=0) / (self.peak or 1)


def extended(grid: FrequencyGrid, transform: Array, is_complex: bool, damped: bool) -> tuple[TotalVariationFit, ...]:
    """Fit the real and any imaginary part of σ to the `transform` −t/|ξ|² (P,), and return one fit for each.

    A transform that is `damped` before M, as that of electrode data is, is trusted only up to where the damping begins.
    """
    units = (1, 1j) if is_complex else (1,)
    second_order = SecondOrder(grid)
    measured = transform
    radius = _undamped_radius(grid, transform) if damped else grid.radius
    fits = [TotalVariationFit.begun(grid, radius, transform, unit) for unit in units]
    for index, (axis, steps) in enumerate(_ROUNDS):
        if index:
            measured = transform + second_order(np.sum([fit.unit * fit.values for fit in fits], axis=0))
        fits = [fit.on(axis).toward(measured / fit.unit, steps) for fit in fits]
    return tuple(fits)


def _undamped_radius(grid: FrequencyGrid, transform: Array) -> float:
    """Estimate the radius |ξ| at which the damping of a `transform` σ̂ sets in.

    Edges give t the same power at all high frequencies, so it is where that power has fallen to half of its peak.
    """
    radii = np.append(np.arange(1, grid.radius - 2, 0.25), max(grid.radius - 1, 0.75 * grid.radius))
    shells = np.abs(grid.norms - radii[:, None] - 1) < max(1, grid.spacing / 2)
    powers = shells @ np.abs(grid.norms**2 * transform) ** 2 / np.maximum(shells.sum(axis=1), 1)
    low = np.flatnonzero((powers < powers.max() / 2) & (np.arange(len(radii)) > powers.argmax()))
    return float(radii[low[0] if len(low) else -1])


def _weights(grid: FrequencyGrid, radius: float) -> Array:
    """The weight W (P,) of the misfit, which fades toward `radius`. It is 0 at ξ = 0, where t says nothing of σ̂."""
    return (grid.norms > 0) / (1 + np.exp(2 * (grid.norms - radius + _ROLL_OFF)))


def _low_pass(grid: FrequencyGrid, radius: float, transform: Array, axis: Array) -> Array:
    """The real inverse transform of W times the `transform`, on the cube of `axis`."""
    return fourier_sum(grid, _weights(grid, radius) * transform, axis)


def _interpolation(old: Array, new: Array) -> Array:
    """The matrix (old, new) of linear interpolation from the `old` coordinates to the `new` ones."""
    return np.array([np.interp(new, old, unit_vector) for unit_vector in np.eye(len(old))])


def _squared_radii(count: int) -> Array:
    """|x|² on a cube over [−1, 1]³ with `count` points per axis."""
    squares = np.linspace(-1, 1, count) ** 2
    return squares[:, None, None] + squares[:, None] + squares


@cache
def _inside(count: int) -> Array:
    """A mask of 0 and 1 on a cube of `count` points per axis, for the voxels just within the ball, where σ is free."""
    return (_squared_radii(count) < 0.98**2).astype(float)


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
        sigma = sigma + np.maximum(_INSULATOR - sigma.real, 0)
        peaks = scipy.ndimage.maximum_filter(sigma.real, 2 * round(_NEAR * (len(sigma) - 1) / 2) + 1)
        sigma = sigma / np.sqrt(1 + (peaks / _CONDUCTOR) ** 4)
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

"""The transform of σ = log √γ beyond M, as that of the σ of least total variation that has it within M.

On voxels within the ball, σ minimises

    ½ ∫ W |σ̂ − measured|² dξ / (2π)³ + λ TV(σ) + μ ∫ |σ|,

by the primal-dual steps of Condat and Vũ. W fades toward M, where the noise is. The variation is the upwind one, which
leaves edges sharp in all directions. No forward problem is solved.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from eit3d.cgo import ringing
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, along_axes, fourier_sum, fourier_transform
from eit3d.cgo.second_order import SecondOrder
from eit3d.runtime.arrays import Array
from eit3d.runtime.threads import in_threads

AXIS = np.linspace(-1, 1, 48)
_STEP = AXIS[1] - AXIS[0]
_SQUARES = AXIS[:, None, None] ** 2 + AXIS[:, None] ** 2 + AXIS**2
_INSIDE = _SQUARES < 0.98**2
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
_ROUNDS, _FOLLOWING = (50, 30, 30, 30), 80
"""The steps between corrections for the second order of t, and those that follow a small change of it."""


@dataclass(frozen=True, eq=False)
class Extension:
    """A real σ on the cube of `AXIS` as its `values`, on the way to fitting the `measured` transform on a `grid`.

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
        low = _low_pass(grid, radius, transform / unit) * _INSIDE
        if unit.imag and low.max() < -low.min():
            low, unit = -low, -unit
        return cls(grid, radius, transform / unit, float(np.abs(low).max()), low, np.zeros((6, low.size)), unit)

    def toward(self, measured: Array, steps: int) -> "Extension":
        """After so many more `steps` toward another transform."""
        grid, radius, values, duals = self.grid, self.radius, self.values, self.duals.copy()
        kind = values.dtype.type
        low, inside = _low_pass(grid, radius, measured).astype(kind), _INSIDE.astype(kind)
        bound = kind(max(_VARIATION * self.peak / radius / _STEP, 1e-18))
        least = kind(min(_SPARSITY / radius**3, _SPARSEST) * self.peak)
        # W is even along each axis, so Hartley's real waves filter as Fourier's do.
        waves = (np.cos(phases := np.outer(AXIS, grid.axis)) + np.sin(phases)).astype(kind)
        gains = (grid.fill(_weights(grid, radius)) * (_STEP * grid.spacing / (2 * np.pi)) ** 3).astype(kind)
        ahead = values
        neighbours = list(zip(len(AXIS) ** np.arange(3), duals[:3], duals[3:], strict=True))
        for _ in range(steps):
            scaled = ahead.ravel() / 24
            for shift, falls, rises in neighbours:
                differences = scaled[:-shift] - scaled[shift:]
                falls[:-shift] += differences
                rises[shift:] -= differences
            np.maximum(duals, 0, out=duals)
            duals *= bound / np.maximum(np.sqrt(np.einsum("kp,kp->p", duals, duals)), bound)
            moved = (values + low - along_axes(along_axes(values, waves) * gains, waves.T)).ravel()
            for shift, falls, rises in neighbours:
                flows = falls[:-shift] - rises[shift:]
                moved[:-shift] -= flows
                moved[shift:] += flows
            moved -= np.clip(moved, -least, least)
            moved = np.clip(moved.reshape(values.shape) * inside, -_STRONGEST, _STRONGEST)
            ahead, values = 2 * moved - values, moved
        return replace(self, measured=measured, values=values, duals=duals)

    @property
    def trust(self) -> float:
        """The largest share of it that is sound. In t a strong conductor looks smaller and stronger than it is."""
        return float(np.interp(self.values.max(), *_TRUST))

    @cached_property
    def whole(self) -> Array:
        """With what it leaves of the measured transform added again, so that it only extends that."""
        missed = self.measured - fourier_transform(self.grid, self.values, AXIS)
        left = ringing.faded(_low_pass(self.grid, self.radius, missed), AXIS)
        return self.values + left / max(np.abs(left).max() / _MOST_LEFT, 1) ** 2

    def scatter(self, errors: list[Array]) -> GridFunction:
        """The standard deviation of the `whole`, from a few draws of the `errors` of the transform.

        So few are steadied by the mean over the voxels that are about as deep, and about as near to an edge.
        """
        quick, fields = replace(self, values=self.values.astype("f4"), duals=self.duals.astype("f4")), {}

        def follow(index: int) -> None:
            fields[index] = quick.toward(self.measured + [0, *errors][index], _FOLLOWING).whole

        in_threads(follow, range(1 + len(errors)), "Draws")
        variances = np.mean([(fields[1 + index] - fields[0]) ** 2 for index in range(len(errors))], axis=0)
        slopes = scipy.ndimage.gaussian_filter(np.linalg.norm(np.gradient(self.values), axis=0), 0.6) / (self.peak or 1)
        kinds = (20 * np.digitize(slopes, np.geomspace(3e-4, 0.2, 7)) + (16 * _SQUARES.clip(0, 1)).astype(int)).ravel()
        pooled = (np.bincount(kinds, variances.ravel()) / np.maximum(np.bincount(kinds), 1))[kinds]
        return GridFunction((variances * pooled.reshape(variances.shape)) ** 0.25, 1.0)


def extended(grid: FrequencyGrid, transform: Array, is_complex: bool, damped: bool) -> tuple[Extension, ...]:
    """The fit of each part of σ, for the `transform` −t/|ξ|², which may be `damped` before M."""
    units, second_order, measured = (1, 1j)[: 1 + is_complex], SecondOrder(grid, AXIS), transform
    radius = _undamped_radius(grid, transform) if damped else grid.radius
    fits = [Extension.begun(grid, radius, transform, unit) for unit in units]
    for index, steps in enumerate(_ROUNDS):
        if index:
            measured = transform + second_order(np.sum([each.unit * each.values for each in fits], axis=0))
        fits = [each.toward(measured / each.unit, steps) for each in fits]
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


def _low_pass(grid: FrequencyGrid, radius: float, transform: Array) -> Array:
    return fourier_sum(grid, _weights(grid, radius) * transform, AXIS)

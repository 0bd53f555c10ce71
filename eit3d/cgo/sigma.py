"""The one fit of σ = log √γ to the scattering transform t, which removes the ringing of the cut at |ξ| = M.

On voxels within the unit ball, σ minimises

    ½ ∫ W |σ̂ − measured|² dξ / (2π)³ + λ ∫ |∇σ| + ∫ μ |σ| + ν/4 ∫ max(σ, 0)⁴,

where the measured transform is −t/|ξ|², less the term of second order. The weight W fades toward M, where the noise is.
The penalties carry σ̂ on beyond M, under one of two assumptions. With *edges*, σ itself is penalised, and comes out in
patches. With *slopes*, σ is a blur, over the length that M resolves, of a function that has only the last two
penalties. Without an assumption, a slight quadratic penalty takes the place of the first two, and σ̂ ends near M.

No forward problem is solved, and none of this is in the paper. The weights were set on the scorecard's first seeds.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import along_axes, fourier_sum, fourier_transform, hartley_waves
from eit3d.cgo.second_order import SecondOrder
from eit3d.cgo.total_variation import TotalVariation
from eit3d.geometry.voxels import Voxels
from eit3d.runtime.arrays import Array

type Assumption = Literal["edges", "slopes"]
type Source = Literal["map", "electrodes", "prior"]
"""Where t is from, which tells how far it is trusted. That of a Dirichlet-to-Neumann map is biased at high frequencies,
that of electrodes comes from a smooth image and fades, and one that a prior has extended counts in full."""

AXIS = np.linspace(-1, 1, 48)
"""The coordinates along each axis of the voxels on which σ is given."""
_COARSE = np.linspace(-1, 1, 24)
"""The coordinates of the voxels for slopes, and for the first steps of any fit, which are cheap and go far there."""
_ROUNDS = (_COARSE, 30), (_COARSE, 20), (AXIS, 20), (AXIS, 30)
"""The voxels and the number of steps of each round. Between rounds, t is corrected by the fit so far."""
_ROLL_OFF = 2.3, 3.0
"""The distance in |ξ| below M at which the weight W is a half, and the rate of its exponential fall beyond that."""
_VARIATION = 0.012
"""The weight λ of the total variation, as λ M over the peak of the low-pass image. Slopes have none."""
_SPARSITY = 13.0, 0.03
"""The weight μ of ∫ |σ| at the centre over that peak, as its product with M³ and as its largest value."""
_RIDGE = 0.003
"""The weight at the centre of the quadratic penalty that takes the place of both, without an assumption."""
_AT_WALL = 11, 100
"""What μ and that weight gain towards the sphere, as factors on |x|⁸. There the data is most sensitive to ringing."""
_BIAS = 0.06, 300.0
"""The largest weight ν, and the ∫ |t|² dξ / (2π)³ from which on it applies. For a weaker t it falls in proportion.

The terms of t beyond the second order make a conductor within another object look smaller and stronger than it is.
"""
_STRONG = 850.0, 15.0
"""The ∫ |t|² dξ / (2π)³ beyond which t is not fitted, and the |ξ| up to which it is fitted all the same."""
_RESTORED = 0.55
"""The share of M below which t is so accurate that what the penalties take from it is given back in the next round."""
_BLUR = 1.1
"""The standard deviation of the Gaussian that makes slopes of edges, times M."""
_LARGEST = 1.5
"""The bound on |σ|, for a contrast of 20, beyond which the data hardly changes."""


def fit_sigma(
    grid: FrequencyGrid, transform: Array, assumption: Assumption | None, is_complex: bool, source: Source
) -> Voxels:
    """Fit σ to the `transform` −t/|ξ|² (P,) on a `grid`, with each part of a complex σ by itself."""
    powers = np.abs(grid.norms**2 * transform) ** 2 * (grid.spacing / (2 * np.pi)) ** 3
    if source == "map":
        problem = _Problem(grid, _born_radius(grid, powers), assumption, _BIAS[0] * min(powers.sum() / _BIAS[1], 1))
    else:
        problem = _Problem(grid, grid.radius if source == "prior" else _fading_radius(grid, powers), assumption, 0.0)
    states = [problem.start(transform, unit) for unit in ((1, 1j) if is_complex else (1,))]
    second_order = SecondOrder(grid)
    restored = np.exp(-((grid.norms / (_RESTORED * problem.radius)) ** 4))
    target, lost = transform, 0 * transform
    for index, (axis, steps) in enumerate(_ROUNDS):
        if index:
            sigma = problem.sigma(states, states[0].axis)
            measured = transform + second_order(sigma)
            lost = lost + restored * (measured - fourier_transform(grid, sigma, states[0].axis))
            target = measured + lost
        states = [problem.improved(state.on(_COARSE if problem.blur else axis), target, steps) for state in states]
    return Voxels.cube(problem.sigma(states, AXIS))


def _born_radius(grid: FrequencyGrid, powers: Array) -> float:
    """Find the radius |ξ| up to which the terms of first and second order describe t, from its `powers` (P,).

    The terms beyond them grow with ∫ |t|², so a strong object is trusted less far out than a weak one.
    """
    order = np.argsort(grid.norms)
    beyond = grid.norms[order][np.cumsum(powers[order]) > _STRONG[0]]
    return min(max(float(beyond.min(initial=np.inf)), _STRONG[1]), grid.radius)


def _fading_radius(grid: FrequencyGrid, powers: Array) -> float:
    """Estimate the radius |ξ| at which the t of a smooth image fades, from its `powers` (P,).

    Edges give t the same power at all high frequencies, so it is where that power has fallen to half of its peak.
    """
    radii = np.append(np.arange(1, grid.radius - 2, 0.25), max(grid.radius - 1, 0.75 * grid.radius))
    shells = np.abs(grid.norms - radii[:, None] - 1) < max(1, grid.spacing / 2)
    means = shells @ powers / np.maximum(shells.sum(axis=1), 1)
    low = np.flatnonzero((means < means.max() / 2) & (np.arange(len(radii)) > means.argmax()))
    return float(radii[low[0] if len(low) else -1])


@dataclass(frozen=True, eq=False)
class _State:
    """The fit of one part of σ so far: its `values` (n, n, n) before any blur, which count in a `unit` of 1, i or −i.

    `duals` are those of `TotalVariation`, and `peak` is that of the part's low-pass image.
    """

    values: Array
    duals: Array
    unit: complex
    peak: float

    @property
    def axis(self) -> Array:
        return np.linspace(-1, 1, len(self.values))

    def on(self, axis: Array) -> "_State":
        """Interpolate the state to the voxels of another `axis`. The duals are flows over the step, so they rescale."""
        if len(axis) == len(self.values):
            return self
        matrix = np.array([np.interp(axis, self.axis, row) for row in np.eye(len(self.values))])
        duals = np.array([along_axes(dual, matrix) for dual in self.duals.reshape(6, -1)]) * len(axis) / len(matrix)
        return replace(self, values=along_axes(self.values, matrix) * _inside(axis), duals=duals.reshape(2, 3, 1, -1))


@dataclass(frozen=True, eq=False)
class _Problem:
    """The objective for a transform on a `grid` that is trusted up to |ξ| = `radius`, with the weight ν = `bias`."""

    grid: FrequencyGrid
    radius: float
    assumption: Assumption | None
    bias: float

    @property
    def blur(self) -> float:
        """The standard deviation of the Gaussian by which the fitted values are blurred, or 0."""
        return _BLUR / self.radius if self.assumption == "slopes" else 0.0

    @property
    def _filters(self) -> tuple[Array, Array]:
        """The weight W (P,), which is 0 at ξ = 0, where t says nothing of σ̂, and the blur's transform (P,)."""
        norms = self.grid.norms
        half = max(self.radius - _ROLL_OFF[0], self.radius / 2)
        return (norms > 0) / (1 + np.exp(_ROLL_OFF[1] * (norms - half))), np.exp(-((norms * self.blur) ** 2) / 2)

    def _low_pass(self, transform: Array, axis: Array) -> Array:
        """The real inverse transform of the weighted and blurred `transform`, on the cube of `axis`."""
        return fourier_sum(self.grid, np.prod(self._filters, axis=0) * transform, axis)

    def start(self, transform: Array, unit: complex) -> _State:
        """Start the part of σ along a `unit` at its low-pass image.

        The upwind variation tells up from down, so the sign of an imaginary unit is chosen to make the peak positive.
        """
        low = self._low_pass(transform / unit, _COARSE) * _inside(_COARSE)
        if unit.imag and low.max() < -low.min():
            low, unit = -low, -unit
        return _State(low, np.zeros((2, 3, 1, low.size)), unit, float(np.abs(low).max()))

    def sigma(self, states: list[_State], axis: Array) -> Array:
        """The σ (n, n, n) that the `states` of its parts give. With slopes it can be on the cube of any `axis`."""
        values = np.sum([state.unit * state.values for state in states], axis=0)
        if not self.blur:
            return values
        kernel = np.exp(-(((_COARSE[:, None] - axis) / self.blur) ** 2) / 2)
        return along_axes(values, kernel / kernel.sum(axis=0)) * _inside(axis)

    def improved(self, state: _State, measured: Array, steps: int) -> _State:
        """Take a number of primal-dual `steps` from a `state` toward the `measured` transform σ̂ (P,)."""
        grid, axis, shape = self.grid, state.axis, state.values.shape
        step = axis[1] - axis[0]
        length = 0.95 if grid.spacing > np.pi else 1.9  # A coarse grid confuses opposite sides, and doubles the gain.
        weights, blur = self._filters
        low = length * self._low_pass(measured / state.unit, axis)
        waves = hartley_waves(grid, axis)
        gains = length * grid.fill(weights * blur**2) * (step * grid.spacing / (2 * np.pi)) ** 3
        scale = length * state.peak * bool(self.assumption)
        outward = _squared_radii(axis).ravel() ** 4
        threshold = scale * min(_SPARSITY[0] / self.radius**3, _SPARSITY[1]) * (1 + _AT_WALL[0] * outward)
        ridge = 0.0 if self.assumption else length * _RIDGE * (1 + _AT_WALL[1] * outward)
        kept = _inside(axis).ravel() / (1 + ridge)
        bias = length * self.bias * (state.unit == 1)

        def descent(image: Array) -> Array:
            return (low - along_axes(along_axes(image, waves) * gains, waves.T)).ravel()

        def proximal(image: Array) -> Array:
            image -= image.clip(-threshold, threshold)
            image *= kept / (1 + bias * image.clip(0, _LARGEST) ** 2)
            return image.clip(-_LARGEST, _LARGEST)

        weight = scale * _VARIATION / self.radius / step * (self.assumption == "edges")
        variation = TotalVariation(shape, max(weight, 1e-18))
        duals = state.duals.copy()
        values = variation.minimise(state.values.reshape(1, -1), duals, descent, proximal, steps)
        return replace(state, values=values.reshape(shape), duals=duals)


def _squared_radii(axis: Array) -> Array:
    """|x|² on the cube of `axis`."""
    return axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2


def _inside(axis: Array) -> Array:
    """The mask on the cube of `axis` of the voxels just within the ball, where σ is free."""
    return _squared_radii(axis) < 0.98**2

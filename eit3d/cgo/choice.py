"""The truncation radius M, from the data alone.

In theory t hardly depends on the direction of ζ, while every kind of error in D does, and grows like
e^{|ξ|}. So a few pairs on each sphere |ξ| = ρ tell signal from noise, and M is where the noise takes over.

What a rule for the truncation radius may look at.
"""

import statistics
from dataclasses import dataclass, field, replace
from itertools import batched

import numpy as np

from eit3d.cgo.denoising import NoiseEstimate
from eit3d.cgo.frequencies import imaginary_size
from eit3d.cgo.scattering import BoundaryEquation
from eit3d.geometry.shapes import frame_about
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings

LARGEST_RADIUS = 22.0
"""Beyond this, round-off and the cost in time outweigh the gain even for exact data."""
_TILT = frame_about(np.array([0, 1, (1 + np.sqrt(5)) / 2])).T
"""Three twofold axes of an icosahedron whose fivefold axis is z."""
_AT_ONCE = 8
"""So many radii give all threads and a few ranks enough to do."""

_STEP, _SPARSE = 0.5, 12
"""Between radii. Beyond the second number it is doubled, since each radius costs much more there."""
_FIRST_RADIUS = 2.0
"""Up to here t is so small that a picture would show nothing, and comparing it with noise means little."""
_TOLERATED_NOISE = 2.0
"""Noise power over signal power at M. It exceeds 1 because part of the noise falls outside the domain."""
_MEMORY = 3.0
"""The signal at a radius is the median over this length before it, since noise hides its own."""
_TAIL_WEIGHT = 0.03
"""The power of the missing degrees, over that of the last degree in the data."""


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """Mean squares on the spheres |ξ| = `radii`, for t averaged over two directions of the smallest ζ.

    `power` is that of t itself. The others estimate its error: from the `spread` between the
    directions, as `predicted` from the noise in D, and from the `tail` of missing degrees.
    """

    radii: Array
    power: Array
    spread: Array
    predicted: Array
    tail: Array

    @property
    def noise(self) -> Array:
        """The error that the choice rests on."""
        return np.maximum(self.spread, self.predicted) + self.tail

    @property
    def signal(self) -> Array:
        """What is left of `power`."""
        return np.maximum(self.power - self.noise, 0)

    @property
    def tolerated(self) -> Array:
        """The most noise that the signal just before each radius outweighs."""
        signal, starts = self.signal.tolist(), np.searchsorted(self.radii, self.radii - _MEMORY)
        levels = [statistics.median(signal[start : max(index, 1)]) for index, start in enumerate(starts)]
        return _TOLERATED_NOISE * np.array(levels)

    def crossing(self) -> float | None:
        """The radius at which noise overtakes the signal, if it does."""
        excess = np.log(self.noise + 1e-300) - np.log(self.tolerated + 1e-300)
        over = np.flatnonzero((excess > 0) & (self.radii > _FIRST_RADIUS))
        if not len(over):
            return None
        before, after = excess[over[0] - 1 : over[0] + 1]
        inner, outer = self.radii[over[0] - 1 : over[0] + 1]
        return float(outer - (outer - inner) * (after / (after - before) if before < 0 else 1))


@dataclass(frozen=True)
class Choice:
    """The `radius` M, which is 0 if the data holds no signal, and the `reason` for it."""

    radius: float
    reason: str


NO_SIGNAL = Choice(0.0, "the data holds no signal above its noise")


def measure_profile(equation: BoundaryEquation, largest: float, comm: Comm, share: float = 1.0) -> NoiseProfile:
    """Work outward until this `share` of the noise has taken over, or up to the `largest` radius. Collective."""
    equation, frames = equation.in_frame(_TILT), _frames() @ _TILT.T  # There the axes are mirror images in fours.
    along = np.tile(frames.reshape(-1, 3), (2, 1))
    across = np.vstack([np.roll(frames, shift, axis=1).reshape(-1, 3) for shift in (1, 2)])
    if equation.is_complex:  # Then t at −ξ is no longer the conjugate of t at ξ.
        along, across = (np.repeat(each, 2, axis=0) for each in (along, across))
        along[1::2] *= -1
    rows, every = [], np.append(np.arange(1, _SPARSE, _STEP), np.arange(_SPARSE, largest + 1, 2 * _STEP))
    for radii in map(np.array, batched(every[: np.searchsorted(every, max(largest, 3)) + 1], _AT_ONCE)):
        xi, zeta = (np.multiply.outer(radii, each).reshape(-1, 3) for each in (along, (1j * across - along) / 2))
        evaluation = equation.evaluate(xi, zeta, comm)
        first, second = evaluation.t.reshape(len(radii), 2, -1).swapaxes(0, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = [abs(first + second) ** 2 / 4, abs(first - second) ** 2 / 4, evaluation.variance / 2]
            squares.append(_TAIL_WEIGHT * abs(evaluation.tail) ** 2)
            power, *errors = (each.reshape(len(radii), -1).mean(axis=1) for each in squares)
            outside = (1 - share) * np.minimum(np.maximum(*errors[:2]) + errors[2], power) if share < 1 else 0
            means = [power - outside, *(share * each for each in errors)]
        for row in np.nan_to_num(np.column_stack([radii, *means]), nan=1e300, posinf=1e300):
            rows.append(row)
            profile = NoiseProfile(*np.array(rows).T)
            if row[0] > (profile.crossing() or np.inf) + 1:
                return profile
    return profile


def choose_radius(profile: NoiseProfile, settings: ReconstructionSettings, largest: float) -> Choice:
    """The largest M below the crossing that keeps nine tenths of the best estimated gain."""
    crossing = profile.crossing()
    limit = min(largest, profile.radii[-1] if crossing is None else crossing)
    candidates = np.append(np.arange(1, limit, 0.1), limit)
    gains = np.array([_gain(profile, radius, settings) for radius in candidates])
    if not gains.max() > 0 or (crossing or np.inf) <= _FIRST_RADIUS + _STEP:
        return NO_SIGNAL
    radius = float(candidates[gains >= 0.9 * gains.max()][-1])
    if radius < limit:
        reason = "a larger M would let in more noise than signal"
    elif limit != crossing:
        reason = "the signal exceeds the noise up to the largest M that is tried"
    else:
        sources = {
            "the noise predicted from the data": profile.predicted,
            "the spread of t between directions": profile.spread,
            "the error of the missing degrees": profile.tail,
        }
        reason = (
            f"{max(sources, key=lambda name: np.interp(radius, profile.radii, sources[name]))} overtakes the signal"
        )
    return Choice(round(radius, 2), reason)


def is_too_large(profile: NoiseProfile, radius: float, settings: ReconstructionSettings) -> bool:
    """Whether M = `radius` loses over half of the estimated gain of a smaller one."""
    smaller = [_gain(profile, each, settings) for each in np.linspace(0, radius, 50)]
    return radius > _FIRST_RADIUS and smaller[-1] < 0.5 * max(smaller)


def _gain(profile: NoiseProfile, radius: float, settings: ReconstructionSettings) -> float:
    """By how much the frequencies up to `radius` should lower the squared error, up to a factor.

    The noise at ξ is that of its ζ. The last step divides by about |ξ|² plus the ball's lowest eigenvalue.
    """
    rho = np.linspace(0, radius, 100)
    reach = 2 * imaginary_size(rho, radius, settings)
    noise = np.exp(np.interp(reach, profile.radii, np.log(profile.noise + 1e-300), right=600))
    signal = np.interp(rho, profile.radii, profile.signal, left=0)
    return float(np.trapezoid((signal - noise / _TOLERATED_NOISE) * (rho / (rho**2 + np.pi**2)) ** 2, rho))


def _frames() -> Array:
    """Five orthonormal frames (5, 3, 3), whose 15 axes are spread as evenly as the edges of an icosahedron."""
    horizontal = (_TILT[:, 0] + 1j * _TILT[:, 1]) * np.exp(2j * np.pi / 5 * np.arange(5))[:, None]
    return np.stack(np.broadcast_arrays(horizontal.real, horizontal.imag, _TILT[:, 2]), axis=-1)


@dataclass(frozen=True, eq=False)
class Evidence:
    """D = `matrix` as it came, its `noise`, its denoised `equation`, and the `largest_radius` worth trying."""

    matrix: Array
    noise: NoiseEstimate
    equation: BoundaryEquation
    settings: ReconstructionSettings
    largest_radius: float
    comm: Comm
    _profiles: dict[float, NoiseProfile] = field(default_factory=dict)

    def profile(self, radius: float) -> NoiseProfile:
        """Signal and noise in t, as far out as M = `radius` needs or until the noise has taken over. Collective."""
        # The profile is for the smallest ζ, so it must reach the |ξ| whose smallest ζ is as large as any in use.
        reach = min(2 * imaginary_size(np.array([radius]), radius, self.settings)[0], 40.0)
        if not any(each >= reach for each in self._profiles):
            probe = replace(self.equation, c2=None, tolerance=1e-4)
            if self.equation.c2 and not self.equation.is_regular:
                probe = replace(probe, method="exp")  # Only the pseudoinverse can be relied on, and it is slow.
            self._profiles[reach] = measure_profile(probe, reach, self.comm, self.noise.share)
        return self._profiles[max(self._profiles)]

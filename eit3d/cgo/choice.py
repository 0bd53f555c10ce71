"""The choice of the truncation radius M from the data alone, and the `TruncationInputs` that a rule for M may look at.

In theory the scattering transform t(ξ, ζ) hardly depends on the direction of ζ, while the effect of every kind of error
in the data D does, and grows like e^{|ξ|}. So a few pairs (ξ, ζ) on each sphere |ξ| = ρ tell signal from noise, and M
is where the noise takes over. The constants were tuned on simulated phantoms, as docs/truncation.md describes.
"""

from dataclasses import dataclass, field, replace
from itertools import batched

import numpy as np

from eit3d.cgo.denoising import NoiseEstimate
from eit3d.cgo.frequencies import kappa_for
from eit3d.cgo.scattering import BoundaryEquation
from eit3d.geometry.shapes import frame_about
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings

LARGEST_RADIUS = 22.0
"""The largest M that is tried. Beyond it, round-off and time outweigh the gain even for exact data."""
_TILT = frame_about(np.array([0, 1, (1 + np.sqrt(5)) / 2])).T
"""An orthogonal frame whose rows are three twofold axes of an icosahedron whose fivefold axis is z."""
_RADII_PER_BATCH = 8
"""The number of radii that are probed together, which gives all threads and a few ranks enough to do."""

_STEP = 0.5
"""The step between the radii |ξ| that are probed."""
_DOUBLE_STEP_FROM = 12
"""The radius |ξ| from which that step is doubled, since each radius costs much more there."""
_FIRST_RADIUS = 2.0
"""The radius |ξ| up to which noise is not compared with t, which is too small there to show in a picture."""
_TOLERATED_NOISE = 2.0
"""Noise power over signal power at M. It exceeds 1 because part of the noise falls outside the domain."""
_MEDIAN_WINDOW = 3.0
"""The range of |ξ| before a radius whose median stands for the signal there, which the noise itself hides."""
_RISING = 0.35
"""The share of the signal at the radius itself that may stand for it instead. More would let noise pass for a rise."""
_TAIL_WEIGHT = 0.03
"""The power that the missing degrees beyond N would add to t, over the power that degree N adds."""


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """The power of the scattering transform t and of its errors, as mean squares on the spheres |ξ| = `radii`.

    All are arrays (radii,), for t averaged over two directions of the smallest ζ. `power` is the mean of |t|². The
    others estimate the power of its error: from the `spread` between the directions, as `predicted` from the noise in
    D, and from the `tail` of missing degrees.
    """

    radii: Array
    power: Array
    spread: Array
    predicted: Array
    tail: Array

    @property
    def noise(self) -> Array:
        """The power of the error in t: the larger of `spread` and `predicted`, plus the `tail`."""
        return np.maximum(self.spread, self.predicted) + self.tail

    @property
    def signal(self) -> Array:
        """The power of the true t, estimated as `power` less `noise`, and at least 0."""
        return np.maximum(self.power - self.noise, 0)

    @property
    def tolerated(self) -> Array:
        """The largest noise power that is acceptable at each radius, given the signal there.

        That is at least the median signal just before the radius. A signal that still rises counts with a share of its
        own power, up to the growth |ξ|⁴ of a point's.
        """
        signal, radii = self.signal, self.radii
        starts = np.searchsorted(radii, radii - _MEDIAN_WINDOW)
        windows = [slice(start, max(index, 1)) for index, start in enumerate(starts)]
        levels, middles = (np.array([np.median(values[window]) for window in windows]) for values in (signal, radii))
        return _TOLERATED_NOISE * np.clip(_RISING * signal, levels, levels * (radii / middles) ** 4)

    def crossing(self) -> float | None:
        """The radius at which `noise` first exceeds `tolerated`, interpolated in logarithms, or None."""
        excess = np.log(self.noise + 1e-300) - np.log(self.tolerated + 1e-300)
        over = np.flatnonzero((excess > 0) & (self.radii > _FIRST_RADIUS))
        if not len(over):
            return None
        before, after = excess[over[0] - 1 : over[0] + 1]
        inner, outer = self.radii[over[0] - 1 : over[0] + 1]
        return float(outer - (outer - inner) * (after / (after - before) if before < 0 else 1))


@dataclass(frozen=True)
class Choice:
    """A chosen truncation `radius` M, which is 0 if the data holds no signal, and the `reason` for it in words."""

    radius: float
    reason: str


NO_SIGNAL = Choice(0.0, "the data holds no signal above its noise")


def measure_profile(equation: BoundaryEquation, largest: float, comm: Comm, share: float = 1.0) -> NoiseProfile:
    """Probe t on growing spheres until the noise has taken over, or up to the `largest` radius. Collective.

    Each sphere has 15 frequencies ξ, or 30 for complex data, with two directions of ζ for each. Only the `share` of the
    noise that gets into the image is counted.
    """
    equation = equation.in_frame(_TILT)  # In this frame the axes are mirror images in fours, which share their work.
    frames = _frames() @ _TILT.T
    along = np.tile(frames.reshape(-1, 3), (2, 1))
    across = np.vstack([np.roll(frames, shift, axis=1).reshape(-1, 3) for shift in (1, 2)])
    if equation.is_complex:  # Then t at −ξ is no longer the conjugate of t at ξ.
        along, across = np.repeat(along, 2, axis=0), np.repeat(across, 2, axis=0)
        along[1::2] *= -1
    all_radii = np.append(np.arange(1, _DOUBLE_STEP_FROM, _STEP), np.arange(_DOUBLE_STEP_FROM, largest + 1, 2 * _STEP))
    count = np.searchsorted(all_radii, max(largest, 3)) + 1
    rows = []
    for radii in map(np.array, batched(all_radii[:count], _RADII_PER_BATCH)):
        xi = np.multiply.outer(radii, along).reshape(-1, 3)
        zeta = np.multiply.outer(radii, (1j * across - along) / 2).reshape(-1, 3)
        evaluation = equation.evaluate(xi, zeta, comm)
        first, second = evaluation.t.reshape(len(radii), 2, -1).swapaxes(0, 1)  # the two directions of ζ
        with np.errstate(over="ignore", invalid="ignore"):
            squares = [
                abs(first + second) ** 2 / 4,
                abs(first - second) ** 2 / 4,
                evaluation.variance / 2,
                _TAIL_WEIGHT * abs(evaluation.tail) ** 2,
            ]
            power, spread, predicted, tail = (square.reshape(len(radii), -1).mean(axis=1) for square in squares)
            outside = (1 - share) * np.minimum(np.maximum(spread, predicted) + tail, power) if share < 1 else 0
            means = [power - outside, share * spread, share * predicted, share * tail]
        for row in np.nan_to_num(np.column_stack([radii, *means]), nan=1e300, posinf=1e300):
            rows.append(row)
            profile = NoiseProfile(*np.array(rows).T)
            if row[0] > (profile.crossing() or np.inf) + 1:
                return profile
    return profile


def choose_radius(profile: NoiseProfile, settings: ReconstructionSettings, largest: float) -> Choice:
    """Choose the largest M that keeps nine tenths of the best estimated gain over a blank image.

    M is at most `largest`, and at most the radius at which the noise overtakes the signal. It is 0 if no M gains
    anything.
    """
    crossing = profile.crossing()
    limit = min(largest, profile.radii[-1] if crossing is None else crossing)
    candidates = np.append(np.arange(1, limit, 0.1), limit)
    gains = np.array([_gain(profile, radius, settings) for radius in candidates])
    if not gains.max() > 0:
        return Choice(0.0, "the noise outweighs the signal at all frequencies")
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
        dominant = max(sources, key=lambda name: np.interp(radius, profile.radii, sources[name]))
        reason = f"{dominant} overtakes the signal"
    return Choice(round(radius, 2), reason)


def is_too_large(profile: NoiseProfile, radius: float, settings: ReconstructionSettings) -> bool:
    """Whether M = `radius` loses over half of the estimated gain of a smaller one."""
    gains = [_gain(profile, candidate, settings) for candidate in np.linspace(0, radius, 50)]
    return radius > _FIRST_RADIUS and gains[-1] < 0.5 * max(gains)


def _gain(profile: NoiseProfile, radius: float, settings: ReconstructionSettings) -> float:
    """Estimate by how much the frequencies up to `radius` lower the image's squared error, up to a factor.

    The noise at ξ depends on the size of its ζ, so it is read from the profile at |ξ| = 2κ, whose smallest ζ has that
    size. The solve for the conductivity divides by about |ξ|² + π², where π² is the ball's lowest Dirichlet eigenvalue.
    """
    rho = np.linspace(0, radius, 100)
    reach = 2 * kappa_for(rho, radius, settings)
    noise = np.exp(np.interp(reach, profile.radii, np.log(profile.noise + 1e-300), right=600))
    signal = np.interp(rho, profile.radii, profile.signal, left=0)
    return float(np.trapezoid((signal - noise / _TOLERATED_NOISE) * (rho / (rho**2 + np.pi**2)) ** 2, rho))


def _frames() -> Array:
    """Five orthonormal frames (5, 3, 3), whose 15 axes are spread as evenly as the edges of an icosahedron."""
    horizontal = (_TILT[:, 0] + 1j * _TILT[:, 1]) * np.exp(2j * np.pi / 5 * np.arange(5))[:, None]
    return np.stack(np.broadcast_arrays(horizontal.real, horizontal.imag, _TILT[:, 2]), axis=-1)


@dataclass(frozen=True, eq=False)
class TruncationInputs:
    """The data and its analysis, from which a rule chooses the truncation radius.

    `matrix` is D before denoising, and `noise` the estimate of its noise. `equation` is the boundary integral equation
    of the denoised D, and `largest_radius` is the largest M worth trying. Profiles are kept once they are measured.
    """

    matrix: Array
    noise: NoiseEstimate
    equation: BoundaryEquation
    settings: ReconstructionSettings
    largest_radius: float
    comm: Comm
    _profiles: dict[float, NoiseProfile] = field(default_factory=dict)

    def profile(self, radius: float) -> NoiseProfile:
        """Measure signal and noise in t as far out as M = `radius` needs, or until noise takes over. Collective."""
        # The profile is for the smallest ζ, so it must reach the |ξ| whose smallest ζ is as large as any in use.
        reach = min(2 * kappa_for(np.array([radius]), radius, self.settings)[0], 40.0)
        if not any(measured_reach >= reach for measured_reach in self._profiles):
            probe = replace(self.equation, c2=None, tolerance=1e-4)
            if self.equation.c2 and not self.equation.is_regular:
                probe = replace(probe, method="exp")  # Only the pseudoinverse can be relied on, and it is slow.
            self._profiles[reach] = measure_profile(probe, reach, self.comm, self.noise.share)
        return self._profiles[max(self._profiles)]

"""The grid of real frequencies ξ, and the complex frequencies ζ that go with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.errors import InputError
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True)
class FrequencyGrid:
    """`size` = K points per axis from −M to M, for `radius` = M. Those with |ξ| ≤ M are used."""

    radius: float
    size: int

    @property
    def axis(self) -> Array:
        """The K coordinates."""
        return (np.arange(self.size) - (self.size - 1) / 2) * self.spacing

    @property
    def spacing(self) -> float:
        """The step between neighbours. The inverse transform has the period 2π / `spacing`."""
        return 2 * self.radius / (self.size - 1)

    @cached_property
    def inside(self) -> Array:
        """Which of the K × K × K points have |ξ| ≤ M. Integers decide, so the rim is never lost."""
        squares = (2 * np.arange(self.size) - (self.size - 1)) ** 2
        return squares[:, None, None] + squares[:, None] + squares <= (self.size - 1) ** 2

    @cached_property
    def points(self) -> Array:
        """Those points, (P, 3)."""
        return self.axis[np.argwhere(self.inside)]

    @cached_property
    def norms(self) -> Array:
        """|ξ| at each of `points`."""
        return np.linalg.norm(self.points, axis=1)

    def places(self, xi: Array) -> Array:
        """The index among `points` of each of some frequencies (P, 3)."""
        steps = np.nan_to_num((xi + self.radius) / self.spacing, nan=-1)
        nearest = np.rint(np.clip(steps, 0, self.size - 1)).astype(int)
        places = self.fill(1 + np.arange(len(self.points)))[*nearest.T] - 1
        if (lost := (places < 0) | (np.abs(steps - nearest).max(axis=1, initial=0) > 1e-4)).any():
            raise InputError(
                f"xi = {xi[lost][0].tolist()} is none of the {self.size}³ grid's points within M = {self.radius:g}"
            )
        return places

    def window(self, kind: str) -> Array:
        """The factor on t at each point. A "smooth" one fades the outer third out."""
        if kind == "sharp":
            return np.ones(len(self.points))
        return np.sin(np.pi / 2 * np.clip(3 * (1 - self.norms / self.radius), 0, 1)) ** 2

    def fill(self, values: Array) -> Array:
        """Spread values at `points` over the whole cube, with 0 beyond M."""
        cube = np.zeros(self.inside.shape, dtype=values.dtype)
        cube[self.inside] = values
        return cube


def imaginary_size(xi_norm: Array, truncation_radius: float, settings: ReconstructionSettings) -> Array:
    """κ = |Im ζ| = |ζ|/√2 for each |ξ|. Where the power rule leaves no ζ for the rim, κ is raised to M/2."""
    if settings.zeta == "proportional":
        return xi_norm / 2
    kappa = truncation_radius / 2
    if settings.zeta == "power":
        kappa = max(kappa, power_rule(truncation_radius, settings) / np.sqrt(2))
    return np.full(xi_norm.shape, kappa)


def power_rule(truncation_radius: float, settings: ReconstructionSettings) -> float:
    """|ζ| = K_1 M^p + K_2."""
    return settings.zeta_scale * truncation_radius**settings.zeta_exponent + settings.zeta_offset


def theory_radius(noise_level: float, exponent: float, epsilon0: float) -> float:
    """M = 1/α(ε) of the paper's Theorem 1: (−log ε / 11)^{1/p} below ε_0, and falling as 1/ε from there on."""
    return float((-np.log(min(noise_level, epsilon0)) / 11) ** (1 / exponent) * min(1, epsilon0 / noise_level))


def complex_frequencies(xi: Array, kappa: Array | float, turn: float = 0.0) -> Array:
    """ζ = −ξ/2 + √(κ² − |ξ|²/4) e_θ + iκ e_φ, turned about ξ by the angle `turn`.

    Then ζ·ζ = (ξ + ζ)·(ξ + ζ) = 0 and |ζ| = √2 κ. θ and φ are the spherical angles of ξ, and 0 where they
    are undefined. Without a turn this is crEITive's choice, and all ξ of one azimuth share Im ζ.
    """
    x, y, z = xi.T + 0.0  # adding 0 turns −0 into 0, which arctan2 tells apart
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    e_theta = np.column_stack([np.cos(polar) * np.cos(azimuth), np.cos(polar) * np.sin(azimuth), -np.sin(polar)])
    e_phi = np.column_stack([-np.sin(azimuth), np.cos(azimuth), np.zeros_like(azimuth)])
    first, second = np.cos(turn) * e_theta + np.sin(turn) * e_phi, np.cos(turn) * e_phi - np.sin(turn) * e_theta
    kappa = np.broadcast_to(kappa, len(xi))
    excess = kappa**2 - (xi**2).sum(axis=1) / 4
    # On the rim the root would turn round-off of 1e-16 into 1e-8.
    root = np.sqrt(np.where(excess > 1e-13 * kappa**2, excess, 0))
    return -xi / 2 + root[:, None] * first + 1j * kappa[:, None] * second


def planar_frequencies(xi: Array) -> Array:
    """Two of the smallest ζ (2, P, 3) for each ξ, with Im ζ in the two coordinate planes that ξ is nearest to.

    The two Im ζ are 60° to 90° apart, and each is shared with the mirror image of ξ in its plane.
    """
    nearest = 2 - np.argsort(np.abs(xi[:, ::-1]).round(10), axis=1, kind="stable")[:, :2].T
    across = np.cross(np.eye(3)[nearest], xi)
    scale = np.linalg.norm(xi, axis=1) / np.maximum(np.linalg.norm(across, axis=-1), 1e-300)
    return (1j * scale[..., None] * across - xi) / 2

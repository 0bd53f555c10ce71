"""The grid of real frequencies ξ, and the complex frequencies ζ that go with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.errors import InputError
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True)
class FrequencyGrid:
    """A cubic grid of real frequencies ξ, with `size` = K points per axis from −M to M, for `radius` = M.

    Only the P points with |ξ| ≤ M are used, and values on the grid are arrays (P,) in the order of `points`.
    """

    radius: float
    size: int

    @property
    def axis(self) -> Array:
        """The coordinates (K,) of the grid along each axis."""
        return (np.arange(self.size) - (self.size - 1) / 2) * self.spacing

    @property
    def spacing(self) -> float:
        """The step between neighbours. The inverse transform has the period 2π / `spacing`."""
        return 2 * self.radius / (self.size - 1)

    @cached_property
    def inside(self) -> Array:
        """A mask (K, K, K) of the points with |ξ| ≤ M. It is computed in integers, so no point on |ξ| = M is lost."""
        squares = (2 * np.arange(self.size) - (self.size - 1)) ** 2
        return squares[:, None, None] + squares[:, None] + squares <= (self.size - 1) ** 2

    @cached_property
    def points(self) -> Array:
        """The frequencies ξ (P, 3) with |ξ| ≤ M. Reversing their order takes each ξ to −ξ."""
        return self.axis[np.argwhere(self.inside)]

    @cached_property
    def norms(self) -> Array:
        """The length |ξ| (P,) of each of `points`."""
        return np.linalg.norm(self.points, axis=1)

    def places(self, xi: Array) -> Array:
        """Find the index among `points` of each row of `xi` (·, 3). One that is not there is an `InputError`."""
        steps = np.nan_to_num((xi + self.radius) / self.spacing, nan=-1)
        nearest = np.rint(np.clip(steps, 0, self.size - 1)).astype(int)
        places = self.fill(1 + np.arange(len(self.points)))[*nearest.T] - 1
        off_grid = (places < 0) | (np.abs(steps - nearest).max(axis=1, initial=0) > 1e-4)
        if off_grid.any():
            raise InputError(
                f"xi = {xi[off_grid][0].tolist()} is none of the {self.size}³ grid's points within M = {self.radius:g}"
            )
        return places

    def window(self, kind: str) -> Array:
        """The factor (P,) on t: 1 if the `kind` is "sharp", while "smooth" fades the outer third of |ξ| out."""
        if kind == "sharp":
            return np.ones(len(self.points))
        return np.sin(np.pi / 2 * np.clip(3 * (1 - self.norms / self.radius), 0, 1)) ** 2

    def fill(self, values: Array) -> Array:
        """Spread `values` (P,) at `points` over the whole cube (K, K, K), with 0 beyond M."""
        cube = np.zeros(self.inside.shape, dtype=values.dtype)
        cube[self.inside] = values
        return cube


def kappa_for(xi_norm: Array, truncation_radius: float, settings: ReconstructionSettings) -> Array:
    """The size κ = |Im ζ| = |ζ|/√2 for each |ξ| in `xi_norm`, under the settings' rule for ζ.

    A ζ exists only if κ ≥ |ξ|/2. So where the power rule gives less than M/2, κ is raised to that.
    """
    if settings.zeta == "proportional":
        return xi_norm / 2
    kappa = truncation_radius / 2
    if settings.zeta == "power":
        kappa = max(kappa, power_rule(truncation_radius, settings) / np.sqrt(2))
    return np.full(xi_norm.shape, kappa)


def power_rule(truncation_radius: float, settings: ReconstructionSettings) -> float:
    """The size |ζ| = K_1 M^p + K_2, for K_1 = `zeta_scale`, p = `zeta_exponent` and K_2 = `zeta_offset`."""
    return settings.zeta_scale * truncation_radius**settings.zeta_exponent + settings.zeta_offset


def theory_radius(noise_level: float, exponent: float, epsilon0: float) -> float:
    """The truncation radius M = 1/α(ε) of the paper's Theorem 1.1, for the `noise_level` ε and the `exponent` p.

    It is (−log ε / 11)^{1/p} below ε_0 = `epsilon0`, and falls as 1/ε from there on.
    """
    return float((-np.log(min(noise_level, epsilon0)) / 11) ** (1 / exponent) * min(1, epsilon0 / noise_level))


def complex_frequencies(xi: Array, kappa: Array | float, turn: float = 0.0) -> Array:
    """A complex frequency ζ (P, 3) with |Im ζ| = `kappa` for each of `xi` (P, 3).

    It is ζ = −ξ/2 + √(κ² − |ξ|²/4) e_θ + iκ e_φ, turned about ξ by `turn` radians. Then ζ·ζ = (ξ + ζ)·(ξ + ζ) = 0, so
    that ζ lies in the paper's set V_ξ, and |ζ| = √2 κ. θ and φ are the spherical angles of ξ, and 0 where they are
    undefined. Without a turn this is the choice of the paper's program, crEITive, and all ξ of one azimuth share Im ζ.
    """
    x, y, z = xi.T + 0.0  # adding 0 turns −0 into 0, which arctan2 tells apart
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    e_theta = np.column_stack([np.cos(polar) * np.cos(azimuth), np.cos(polar) * np.sin(azimuth), -np.sin(polar)])
    e_phi = np.column_stack([-np.sin(azimuth), np.cos(azimuth), np.zeros_like(azimuth)])
    turned_theta = np.cos(turn) * e_theta + np.sin(turn) * e_phi
    turned_phi = np.cos(turn) * e_phi - np.sin(turn) * e_theta
    kappa = np.broadcast_to(kappa, len(xi))
    excess = kappa**2 - (xi**2).sum(axis=1) / 4
    # On the rim the root would turn round-off of 1e-16 into 1e-8.
    root = np.sqrt(np.where(excess > 1e-13 * kappa**2, excess, 0))
    return -xi / 2 + root[:, None] * turned_theta + 1j * kappa[:, None] * turned_phi


def planar_frequencies(xi: Array) -> Array:
    """Two of the smallest ζ (2, P, 3) for each ξ, with Im ζ in the two coordinate planes that ξ is nearest to.

    The two Im ζ are 60° to 90° apart, and each is shared with the mirror image of ξ in its plane.
    """
    nearest = 2 - np.argsort(np.abs(xi[:, ::-1]).round(10), axis=1, kind="stable")[:, :2].T
    across = np.cross(np.eye(3)[nearest], xi)
    scale = np.linalg.norm(xi, axis=1) / np.maximum(np.linalg.norm(across, axis=-1), 1e-300)
    return (1j * scale[..., None] * across - xi) / 2

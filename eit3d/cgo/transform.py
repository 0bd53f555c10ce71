"""The truncated scattering transform t on the frequency grid: step 1 of the paper's Methods 2 and 3.

The settings decide how the data is denoised, which equation is solved, how large ζ is, and over how many directions of
ζ the transform is averaged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from eit3d.cgo.denoising import NoiseEstimate, shrink
from eit3d.cgo.frequencies import FrequencyGrid, complex_frequencies, kappa_for, planar_frequencies
from eit3d.cgo.scattering import BoundaryEquation, Scattering
from eit3d.errors import ComputationError, InputError
from eit3d.limits import MAX_KAPPA
from eit3d.runtime.arrays import Array, by_parts, from_parts, parts
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Transform:
    """The truncated scattering transform t, as complex `values` (P,) at the points of a `grid`.

    Each value is an average over those `pairs` (ξ, ζ) that have its ξ. `clamped` counts the singular values that the
    pseudoinverse clamped. Unless the data `is_complex`, the potential is taken to be real, whatever the errors in t.
    `reason` says why M was chosen, and any `doubt` says why M is too large.
    """

    grid: FrequencyGrid
    values: Array
    pairs: Scattering
    clamped: int
    is_complex: bool = False
    reason: str = ""
    doubt: str | None = None

    @classmethod
    def none(cls, reason: str, size: int = 3) -> "Transform":
        """Make the empty transform, with M = 0, which gives the background. The `reason` says why."""
        grid = FrequencyGrid(0.0, size)
        pairs = Scattering(np.zeros((0, 3)), np.zeros((0, 3), complex), np.zeros(0, complex))
        return cls(grid, np.zeros(len(grid.points), complex), pairs, 0, reason=reason)

    def with_pairs(self, pairs: Scattering) -> "Transform":
        """A copy whose values are averaged from other `pairs`, with t = 0 at any ξ that has none.

        If they have the same ξ in the same order as the present pairs, each keeps its weight. Otherwise the pairs of
        one ξ have equal weights.
        """
        places = self.grid.places(pairs.xi)
        count = len(self.values)
        weights = 1 / np.bincount(places, minlength=count)[places]
        if np.array_equal(pairs.xi, self.pairs.xi):
            # The pairs' weights are not stored, so take those nearest to equal that reproduce the `values`. With two
            # pairs for each ξ they are unique.
            means = _sums(places, weights * self.pairs.t, count)
            deviations = self.pairs.t - means[places]
            spreads = _sums(places, abs(deviations) ** 2 + 1e-20 * abs(self.pairs.t) ** 2 + 1e-200, count)
            weights = weights + deviations.conj() * (self.values - means)[places] / spreads[places]
        return replace(self, values=_sums(places, weights * pairs.t, count), pairs=pairs)


def _sums(places: Array, values: Array, count: int) -> Array:
    """Add up complex `values` by their indices `places`, into an array (count,)."""
    return by_parts(lambda part: np.bincount(places, part, count), values.astype(complex))


def boundary_equation(matrix: Array, noise: NoiseEstimate, settings: ReconstructionSettings) -> BoundaryEquation:
    """Set up the boundary integral equation for D = `matrix`, with its `noise` damped as far as the settings ask."""
    variances = noise.variances
    if settings.symmetrize:
        matrix = (matrix + matrix.T) / 2
        variances = (variances + variances.mT) / 4
    if settings.shrink:
        matrices, errors = zip(*map(shrink, parts(matrix), variances), strict=True)
        matrix, variances = from_parts(matrices), np.array(errors)
    return BoundaryEquation(
        matrix,
        "exp" if settings.method == "calderon" else settings.method,
        settings.c2 if settings.pseudoinverse else None,
        variances.sum(axis=0),
        tolerance=1e-4 if settings.shrink else 1e-11,  # data that is used as given gets an exact answer
    )


def default_grid_size(truncation_radius: float) -> int:
    """The default number K of frequencies per axis, for which the inverse transform's period is about 2.3 or more.

    Finer grids than this change the error by under 1%.
    """
    return max(12, math.ceil(2 * truncation_radius / 2.75) + 1)


def sample_transform(
    equation: BoundaryEquation, grid: FrequencyGrid, settings: ReconstructionSettings, comm: Comm
) -> Transform:
    """Evaluate t on a `grid` for each direction of ζ, and average with weights inverse to the variances. Collective."""
    kappa = kappa_for(grid.norms, grid.radius, settings)
    if kappa.max() > MAX_KAPPA:
        raise InputError(f"|zeta| = {np.sqrt(2) * kappa.max():.3g} is too large to compute with; lower --truncation")
    turns = np.pi * np.arange(settings.directions) / settings.directions
    xi = np.tile(grid.points, (len(turns), 1))
    if settings.zeta == "proportional" and settings.directions == 2:
        zeta = planar_frequencies(grid.points).reshape(-1, 3)
    else:
        zeta = np.vstack([complex_frequencies(grid.points, kappa, turn) for turn in turns])
    # For real data the real part of q is taken, which is the mean over each pair and its mirror image (−ξ, −conj ζ).
    # Complex data needs those pairs too, unless they are among these anyway.
    mirrored = equation.is_complex and not (equation.is_symmetric and settings.zeta == "proportional")
    if mirrored:
        xi, zeta = np.vstack([xi, xi]), np.vstack([zeta, -zeta[::-1].conj()])
    evaluation = equation.evaluate(xi, zeta, comm)
    if not (np.abs(evaluation.t) < 1e100).all():
        raise ComputationError("the scattering transform overflowed; lower --truncation")
    variances = np.nan_to_num(evaluation.variance, nan=1e300, posinf=1e300)
    variances = variances.reshape(2 if mirrored else 1, len(turns), -1)
    weights = (variances.min(axis=1, keepdims=True) + 1e-300) / (variances + 1e-300)
    values = np.average(evaluation.t.reshape(weights.shape), axis=1, weights=weights).mean(axis=0)
    return Transform(grid, values, Scattering(xi, zeta, evaluation.t), evaluation.clamped, equation.is_complex)

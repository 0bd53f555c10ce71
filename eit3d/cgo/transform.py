"""The truncated scattering transform on a grid: the settings' equation, rule for ζ and averaging."""

import math
from dataclasses import dataclass, replace

import numpy as np

from eit3d.cgo.denoising import NoiseEstimate, shrink
from eit3d.cgo.frequencies import FrequencyGrid, complex_frequencies, imaginary_size, planar_frequencies
from eit3d.cgo.scattering import BoundaryEquation, Scattering
from eit3d.errors import ComputationError, InputError
from eit3d.limits import MAX_KAPPA
from eit3d.runtime.arrays import Array, by_parts, joined, parts
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Transform:
    """One value of t for each point of `grid`, averaged from `pairs`, with `clamped` singular values.

    That of real data gives a real potential, whatever its errors. The `reason` is that for its M, and any `doubt`
    says why that is too large.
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
        """That with M = 0."""
        grid, pairs = (
            FrequencyGrid(0.0, size),
            Scattering(np.zeros((0, 3)), np.zeros((0, 3), complex), np.zeros(0, complex)),
        )
        return cls(grid, np.zeros(len(grid.points), complex), pairs, 0, reason=reason)

    def with_pairs(self, pairs: Scattering) -> "Transform":
        """For other values, each with the weight that its pair had here. Where there is none, t is 0."""
        places, count = self.grid.places(pairs.xi), len(self.values)
        weights = 1 / np.bincount(places, minlength=count)[places]
        if np.array_equal(pairs.xi, self.pairs.xi):
            # Files hold only the averages. These are the most even weights that give them, and for two the only ones.
            own, means = self.pairs.t, _sums(places, weights * self.pairs.t, count)
            spreads = _sums(places, abs(own - means[places]) ** 2 + 1e-20 * abs(own) ** 2 + 1e-200, count)
            weights = weights + (own - means[places]).conj() * (self.values - means)[places] / spreads[places]
        return replace(self, values=_sums(places, weights * pairs.t, count), pairs=pairs)


def _sums(places: Array, values: Array, count: int) -> Array:
    return by_parts(lambda each: np.bincount(places, each, count), values.astype(complex))


def boundary_equation(matrix: Array, noise: NoiseEstimate, settings: ReconstructionSettings) -> BoundaryEquation:
    """The equation for D = `matrix`, with its `noise` damped as far as the settings ask."""
    variances = noise.variances
    if settings.symmetrize:
        matrix = (matrix + matrix.T) / 2
        variances = (variances + variances.mT) / 4
    if settings.shrink:
        matrices, errors = zip(*map(shrink, parts(matrix), variances), strict=True)
        matrix, variances = joined(matrices), np.array(errors)
    return BoundaryEquation(
        matrix,
        "exp" if settings.method == "calderon" else settings.method,
        settings.c2 if settings.pseudoinverse else None,
        variances.sum(axis=0),
        tolerance=1e-4 if settings.shrink else 1e-11,  # data that is used as given gets an exact answer
    )


def default_grid_size(truncation_radius: float) -> int:
    """K for a period of at least 2.3 radii. Finer grids than this change the error by under 1%."""
    return max(12, math.ceil(2 * truncation_radius / 2.75) + 1)


def sample_transform(
    equation: BoundaryEquation, grid: FrequencyGrid, settings: ReconstructionSettings, comm: Comm
) -> Transform:
    """Evaluate t in each direction, and average with weights inverse to the variances. Collective."""
    kappa = imaginary_size(grid.norms, grid.radius, settings)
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
    variances = np.nan_to_num(evaluation.variance, nan=1e300, posinf=1e300).reshape(1 + mirrored, len(turns), -1)
    weights = (variances.min(axis=1, keepdims=True) + 1e-300) / (variances + 1e-300)
    values = np.average(evaluation.t.reshape(weights.shape), axis=1, weights=weights).mean(axis=0)
    return Transform(grid, values, Scattering(xi, zeta, evaluation.t), evaluation.clamped, equation.is_complex)

"""The linear estimate of δγ from one part of the data: Tikhonov regularization as a Gaussian model.

The whitened data is y = A z + e. The errors e are white with a variance v, and the unknowns z are white with the
variance v / λ. The posterior mean minimises |y − A z|² + λ |z|². The regularization parameter α is λ over the largest
eigenvalue of AᵀA, and so does not depend on the units of y or z. `evidence` has the model in full. This α
is not that of the paper, which is 1/M.

`Tikhonov` does that algebra for any A. `LinearSystem` sets A = J B and δγ = B z, for the whitened Jacobian J and a
factor B of the prior's covariance, and chooses α and the prior by their evidence. `LinearEstimate` is the result. R
counts readings, P samples, N unknowns, K singular values and F frames.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from eit3d.electrodes.patterns import numbered
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import Plane
from eit3d.linear.evidence import SIGNIFICANT, Evidence
from eit3d.linear.misfit import DataMisfit
from eit3d.linear.priors import Prior, Slab, Tapered
from eit3d.runtime.arrays import Array

ALPHAS = np.geomspace(1e-7, 1e3, 201)
"""The values of α that are tried. They span from keeping singular values of 3e-4 of the largest, to an image that is
nearly blank."""
_SLIGHT_ALPHA = 1e-4
"""The α of the weakly regularized image by whose residual a frame is judged."""
_NONLINEARITY = 0.15
"""The largest share of a change that a linear image with `_SLIGHT_ALPHA` leaves unexplained. A metal that fills a third
of a tank, the worst of the simulated objects, leaves half as much."""
_OPEN_WALL_MARGIN = 6.0, 15.0
"""The margins, in twice the log of the evidence, by which a prior with an open wall must beat all closed ones: the
first if it has rods, the second if it is correlated. Set by trial, on objects near a wall and on it."""
_SHARE_AT_WALL = 0.8
"""The share of its peak that an image must have at a wall for that wall to be opened. Set by the same trials."""


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """The Tikhonov problem of a matrix A (R, N), decomposed once so that it can be solved for any data and any α.

    A is `matrix`, or if that is tall it may be `matrix` times a sparse `factor`, which is not multiplied out.
    `eigenvalues` (K,) and `eigenvectors` are those of AᵀA if `matrix` is tall, and else of AAᵀ. An infinite α gives z =
    0.
    """

    matrix: Array
    eigenvalues: Array
    eigenvectors: Array
    factor: Any = None

    @classmethod
    def of(cls, matrix: Array, factor: Any = None) -> Self:
        """Decompose A = `matrix` times any `factor`. Eigenvalues that are lost in round-off are dropped."""
        if factor is not None and (isinstance(factor, np.ndarray) or len(matrix) <= max(factor.shape)):
            matrix, factor = matrix @ factor, None
        gram = matrix.T @ matrix if len(matrix) > matrix.shape[1] else matrix @ matrix.T
        values, vectors = np.linalg.eigh(gram if factor is None else factor.T @ (factor.T @ gram).T)
        kept = values > 1e-13 * max(values[-1], 1e-200)
        return cls(matrix, values[kept], vectors[:, kept], factor)

    @property
    def largest(self) -> float:
        """The largest eigenvalue of AᵀA, which is λ / α."""
        return float(self.eigenvalues.max(initial=1e-200))

    @property
    def _is_tall(self) -> bool:
        return len(self.matrix) > self.matrix.shape[1]

    def _with_factor(self, values: Array) -> Array:
        """Aᵀ x, from the `values` of `matrix`ᵀ x."""
        return values if self.factor is None else self.factor.T @ values

    def coefficients(self, data: Array) -> Array:
        """The coefficients (K, ...) of `data` (R, ...) along the left singular vectors of A."""
        if self._is_tall:
            return (self._with_factor(self.matrix.T @ data).T @ self.eigenvectors / np.sqrt(self.eigenvalues)).T
        return self.eigenvectors.T @ data

    def solve(self, data: Array, alpha: float) -> Array:
        """The posterior mean of z (N, ...) for `data` (R, ...), which is (AᵀA + λ I)⁻¹ Aᵀ y."""
        vectors = self.eigenvectors
        scaled = vectors / (self.eigenvalues + alpha * self.largest)
        if self._is_tall:
            return scaled @ (vectors.T @ self._with_factor(self.matrix.T @ data))
        return self.matrix.T @ (scaled @ (vectors.T @ data))

    def basis(self, alpha: float) -> Array:
        """The matrix (N, K) that takes the data's `coefficients` to the posterior mean of z."""
        scaled = self.eigenvectors / (self.eigenvalues + alpha * self.largest)
        return scaled * np.sqrt(self.eigenvalues) if self._is_tall else self.matrix.T @ scaled

    def filter_factors(self, alpha: float) -> Array:
        """The share s² / (s² + λ) of the data that the solution follows, for each singular value s (K,) of A."""
        return self.eigenvalues / (self.eigenvalues + alpha * self.largest)

    def growths(self, alphas: Array) -> Array:
        """The variance (G, K) that the image adds along each left singular vector, for each of G `alphas`, over v."""
        return self.eigenvalues / (self.largest * alphas[:, None])

    def evidence(self, vectors: Array, alphas: Array, freedom: Array | int) -> Evidence:
        """The model for each of the `alphas`. The `vectors` (..., n + 1, R) are its columns, and last its data."""
        along = self.coefficients(vectors.reshape(-1, vectors.shape[-1]).T).T.reshape(*vectors.shape[:-1], -1)
        return Evidence.of(vectors @ vectors.mT, along, self.growths(alphas), freedom)

    def likeliest(self, data: Array, freedom: int) -> "Likeliest":
        """The α of greatest evidence for `data` (..., R) that lies in a subspace of `freedom` dimensions."""
        posterior = self.evidence(data[..., None, :], np.append(ALPHAS, np.inf), freedom).posterior(np.zeros(0))
        best = posterior.score[..., :-1].argmin(axis=-1)[..., None]
        # A noise variance above the stated one pays the same price as an image, or few readings would pass for noise.
        priced = np.minimum(posterior.score + SIGNIFICANT**2, posterior.squares + posterior.log_determinant)
        has_image = priced[..., -1] - priced.min(axis=-1) >= SIGNIFICANT**2
        score, variance = (np.take_along_axis(row, best, -1)[..., 0] for row in (posterior.score, posterior.variance))
        return Likeliest(ALPHAS[best[..., 0]], score, variance, has_image)


class Likeliest(NamedTuple):
    """The `alpha` of greatest evidence, its `score`, and the `variance` v of the errors that goes with it.

    The data `has_image` if that beats the errors alone by `SIGNIFICANT`².
    """

    alpha: Array
    score: Array
    variance: Array
    has_image: Array


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A data `misfit` to first order: its whitened readings are the `jacobian` (R, P) times δγ at the `samples`."""

    misfit: DataMisfit
    samples: Samples
    jacobian: Array

    @classmethod
    def of(cls, misfit: DataMisfit, samples: Samples, jacobian: Array) -> Self:
        """Build the system from the unwhitened `jacobian` (R, P) of the readings, which is whitened in place."""
        return cls(misfit, samples, misfit.whitened(jacobian, in_place=True))

    @cached_property
    def _sensitivities(self) -> Array:
        """The norm (P,) of each column of the Jacobian, per unit volume. A small floor keeps it positive."""
        norms = np.sqrt(np.einsum("rp,rp->p", self.jacobian, self.jacobian)) / self.samples.volumes
        return norms + 1e-12 * norms.max() + 1e-200

    def estimate(self, prior: Prior, alpha: float | None = None, rows: Array | slice = slice(None)) -> "LinearEstimate":
        """The estimate of δγ under a `prior`, for a given `alpha` or else for the one of greatest evidence.

        That α is infinite, and the image blank, unless some image beats noise alone by `SIGNIFICANT`². An estimate from
        only some `rows` of the readings serves to compare priors: its own `change` needs all of them.
        """
        factor = prior.factor(self.samples, self._sensitivities)
        data = self.misfit.residuals()[rows]
        tikhonov = Tikhonov.of(self.jacobian[rows], factor)
        likeliest = tikhonov.likeliest(data, min(self.misfit.freedom, len(data)))
        alpha = alpha or (float(likeliest.alpha) if likeliest.has_image else np.inf)
        return LinearEstimate(self, prior, factor, tikhonov, alpha, likeliest)

    def likeliest_walls(self, always: tuple[int, ...], slab: Plane | None = None) -> "LinearEstimate":
        """The estimate under the tapered prior whose walls are open where the evidence clearly asks for it.

        The walls across the axes in `always` are open in any case. Closed walls place objects best, but lose whatever
        reaches one. The thousand readings with the largest rows of the Jacobian decide. Objects may be rods along the
        open axis, unless they are taken to lie in a `slab` about a plane.
        """
        if len(always) > 1:  # A column that is thin along two axes is too small for a taper along the third.
            return self.estimate(Tapered())
        rows = np.sort(np.argsort(-np.einsum("rp,rp->r", self.jacobian, self.jacobian), kind="stable")[:1000])
        lids = tuple(sorted({*always, 2}))
        usual = Tapered(always, rods=always[0] if always else None)
        closed = {Tapered(always, rods=always[0] if always else 2), Tapered(always, correlated=True)} - {usual}
        candidates = [Tapered(lids, rods=2), Tapered(lids, correlated=True), Tapered(correlated=True)]
        if slab:
            usual, closed, candidates = Slab(always, plane=slab), set(), [Slab(correlated=True, plane=slab)]
        best = self.estimate(usual, rows=rows)
        best_score = float(best.likeliest.score)
        for candidate in (prior for prior in candidates if prior.open_axes != always):
            trial = self.estimate(candidate, rows=rows)
            image = trial.factor @ trial.tikhonov.solve(self.misfit.residuals()[rows], trial.alpha)
            strength = np.abs(self.samples.smoothing @ image)
            score = float(trial.likeliest.score)
            outermost = self.samples.outermost[:, list({*candidate.open_axes} - {*always})].any(axis=1)
            if strength[outermost].max() > _SHARE_AT_WALL * strength.max():
                margin = _OPEN_WALL_MARGIN[candidate.correlated]
                while (
                    closed and score < best_score - margin
                ):  # The other closed priors matter only if an open one leads.
                    best_score = min(best_score, float(self.estimate(closed.pop(), rows=rows).likeliest.score))
                if score < best_score - margin:
                    best, best_score = trial, score
        return best if len(rows) == len(self.jacobian) else self.estimate(best.prior)


@dataclass(frozen=True, eq=False)
class LinearEstimate:
    """The posterior mean of δγ in a `system`, under a `prior` and for one `alpha`.

    The prior's covariance is B Bᵀ for B = `factor` (P, N), and `tikhonov` decomposes the whitened Jacobian times B.
    The `likeliest` α need not be `alpha`.
    """

    system: LinearSystem
    prior: Prior
    factor: Any
    tikhonov: Tikhonov
    alpha: float
    likeliest: Likeliest

    def expecting(self, change: float, variance: float) -> Self:
        """A copy whose α suits images of the rms `change` under the prior, and whitened errors of this `variance`."""
        shown = self.prior.shown(self.system.samples, self.factor)
        weight = variance * (shown**2).sum() / shown.shape[0] / change**2
        return replace(self, alpha=float(weight / self.tikhonov.largest))

    def solve(self, whitened: Array) -> Array:
        """The posterior mean of δγ (P, ...) for `whitened` readings (R, ...)."""
        return self.factor @ self.tikhonov.solve(whitened, self.alpha)

    @cached_property
    def change(self) -> Array:
        """The posterior mean of δγ (P,) for the misfit's own readings."""
        return self.solve(self.system.misfit.residuals())

    @cached_property
    def residuals(self) -> Array:
        """The whitened residuals (R,) that the posterior mean leaves of the misfit's readings."""
        return self.system.misfit.residuals() - self.system.jacobian @ self.change

    @cached_property
    def basis(self) -> Array:
        """The matrix (P, K) that takes the coefficients of whitened readings to δγ."""
        return self.factor @ self.tikhonov.basis(self.alpha)

    def leaves_unexplained(self, whitened: Array, coefficients: Array) -> Array:
        """Whether the residual of each frame of `whitened` readings (R, F) is beyond both noise and nonlinearity.

        The readings have these `coefficients` (K, F). The residual is that of an image with little regularization,
        so that a large α does not count against the readings.
        """
        missed = 1 - self.tikhonov.filter_factors(min(self.alpha, _SLIGHT_ALPHA))
        signals = (whitened**2).sum(axis=0)
        residuals = signals - (1 - missed**2) @ coefficients**2
        noise = max(self.residuals @ self.residuals, self.system.misfit.freedom)
        return (residuals > SIGNIFICANT**2 * noise) & (residuals > _NONLINEARITY**2 * signals)

    def completed(self, readings: Array) -> Array:
        """Replace each NaN in unwhitened `readings` (R, F) by its likeliest value, given the rest of its frame.

        A frame without any readings becomes 0.
        """
        missing = np.isnan(readings)
        if not missing.any():
            return readings
        readings = np.nan_to_num(readings)
        for frames, lost in _by_missing_readings(missing.T):
            readings[np.ix_(lost, frames)] = self._filling(lost) @ self.system.misfit.whitened(readings[:, frames])
        return readings

    def as_completed(self, whitened: Array, missing: Array) -> Array:
        """Change `whitened` vectors (F, ·, R) in place, as `completed` would if the `missing` (F, R) were NaN."""
        for frames, lost in _by_missing_readings(missing):
            whitened[frames] += whitened[frames] @ self._filling(lost).T @ self._whitening[0][:, lost].T
        return whitened

    def likeliest_share(self, readings: Array, column: Array) -> tuple[Array, Array]:
        """The multiple (F,) of a `column` (R,) that each frame of `readings` (R, F) holds, and its standard deviation.

        Both inputs are unwhitened. The multiple is fitted together with an image, and the residual gives the variance.
        """
        both = self.system.misfit.whitened(np.column_stack([column, readings]))
        gram = both.T @ (both - self.system.jacobian @ self.solve(both))
        weight = max(gram[0, 0], 1e-200)
        shares = gram[0, 1:] / weight
        variances = np.maximum((np.diag(gram)[1:] - weight * shares**2) / self.system.misfit.freedom, 1e-200)
        return shares, np.sqrt(variances / weight)

    def _filling(self, lost: Array) -> Array:
        """The matrix (·, R) that takes whitened readings to the likeliest correction of the `lost` ones (a mask)."""
        whitening, residuals = (matrix[:, lost] for matrix in self._whitening)
        return -np.linalg.lstsq(whitening.T @ residuals, residuals.T)[0]

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """The whitening matrix (R, R), and the residuals (R, R) that the estimate leaves of each of its columns."""
        whitening = self.system.misfit.whitened(np.eye(len(self.system.jacobian)))
        return whitening, whitening - self.system.jacobian @ self.solve(whitening)


def _by_missing_readings(missing: Array) -> Iterator[tuple[Array, Array]]:
    """Group the frames by which readings are `missing` (F, R). Frames that miss none or all are left out.

    Each item has the indices of one group's frames, and the mask (R,) of its missing readings.
    """
    incomplete = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
    kinds = numbered(missing[incomplete])
    return ((incomplete[kinds == kind], missing[incomplete[kinds == kind][0]]) for kind in np.unique(kinds))

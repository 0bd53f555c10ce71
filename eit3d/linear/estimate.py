"""Tikhonov regularization as a Gaussian model, with its evidence and its posterior.

The data is y = A z + e. The errors e are white with a variance v, and the unknowns z are white with the variance v / λ.
The posterior mean minimises |y − A z|² + λ |z|². The regularization parameter α is λ over the largest eigenvalue of
AᵀA, and so does not depend on the units of y or z.

The linear estimate of δγ from one part of the data, with the prior and the α of greatest evidence.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eit3d.electrodes.patterns import numbered
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import Plane
from eit3d.linear.misfit import DataMisfit, noise_variance
from eit3d.linear.priors import Prior, Slab, Tapered
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """A = `matrix` (R, N), and the `eigenvalues` and `eigenvectors` of the smaller one of AᵀA and AAᵀ.

    A tall A may be the `matrix` times a sparse `factor`, which is not multiplied out. An infinite α gives z = 0.
    """

    matrix: Array
    eigenvalues: Array
    eigenvectors: Array
    factor: Any = None

    @classmethod
    def of(cls, matrix: Array, factor: Any = None) -> Self:
        """For a `matrix` times any `factor`. Eigenvalues that are lost in round-off are dropped."""
        if factor is not None and (isinstance(factor, np.ndarray) or len(matrix) <= max(factor.shape)):
            matrix, factor = matrix @ factor, None
        gram = matrix.T @ matrix if len(matrix) > matrix.shape[1] else matrix @ matrix.T
        values, vectors = np.linalg.eigh(gram if factor is None else factor.T @ (factor.T @ gram).T)
        kept = values > 1e-13 * max(values[-1], 1e-200)
        return cls(matrix, values[kept], vectors[:, kept], factor)

    @property
    def largest(self) -> float:
        """λ over α."""
        return float(self.eigenvalues.max(initial=1e-200))

    @property
    def _is_tall(self) -> bool:
        return len(self.matrix) > self.matrix.shape[1]

    def _with_factor(self, values: Array) -> Array:
        """Aᵀ times something, from the transposed `matrix` times that."""
        return values if self.factor is None else self.factor.T @ values

    def coefficients(self, data: Array) -> Array:
        """Those (K, ...) of any `data` (R, ...) along the left singular vectors."""
        if self._is_tall:
            return (self._with_factor(self.matrix.T @ data).T @ self.eigenvectors / np.sqrt(self.eigenvalues)).T
        return self.eigenvectors.T @ data

    def solve(self, data: Array, alpha: float) -> Array:
        """The posterior mean (N, ...) for any `data` (R, ...)."""
        vectors, scaled = self.eigenvectors, self.eigenvectors / (self.eigenvalues + alpha * self.largest)
        if self._is_tall:
            return scaled @ (vectors.T @ self._with_factor(self.matrix.T @ data))
        return self.matrix.T @ (scaled @ (vectors.T @ data))

    def basis(self, alpha: float) -> Array:
        """The matrix (N, K) that gives it from the data's `coefficients`."""
        scaled = self.eigenvectors / (self.eigenvalues + alpha * self.largest)
        return scaled * np.sqrt(self.eigenvalues) if self._is_tall else self.matrix.T @ scaled

    def inverse(self, alpha: float) -> Array:
        """The matrix (N, R) that gives it from the data."""
        middle = self.eigenvectors / (self.eigenvalues + alpha * self.largest) @ self.eigenvectors.T
        return middle @ self._with_factor(self.matrix.T) if self._is_tall else self.matrix.T @ middle

    def posterior_covariance(self, alpha: float) -> Array:
        """That of z (N, N), over v."""
        followed = self._with_factor((self.inverse(alpha) @ self.matrix).T)
        return (np.eye(len(followed)) - followed) / (alpha * self.largest)

    def filter_factors(self, alpha: float) -> Array:
        """The share of the data that the solution follows, along each singular vector."""
        return self.eigenvalues / (self.eigenvalues + alpha * self.largest)

    def negative_log_evidence(self, data: Array, alphas: Array, freedom: int, price: float = 0.0) -> Array:
        """Twice that, less a constant, for each of the `alphas`. The `data` (R,) lies in `freedom` dimensions.

        v is the likeliest variance that is not below 1, or else 1 if another does not gain a `price`.
        """
        squares = self.coefficients(data) ** 2
        growth = 1 + self.eigenvalues / (self.largest * alphas[:, None])
        sums = max(data @ data - squares.sum(), 0) + (squares / growth).sum(axis=1)
        variances = np.array([noise_variance(each, freedom) for each in sums])
        return np.minimum(sums / variances + freedom * np.log(variances) + price, sums) + np.log(growth).sum(axis=1)


ALPHAS = np.geomspace(1e-7, 1e3, 201)
"""Those that are tried. They span from singular values of 3e-4 of the largest, to an image that is nearly blank."""
SIGNIFICANT = 5.0
"""In standard deviations. An image must beat noise alone by its square, in twice the log of the evidence."""
_SLIGHT_ALPHA, _NONLINEARITY = 1e-4, 0.15
"""With this α, a linear image leaves less than that share of a change. A metal that fills a third of a tank, the worst
of the simulated objects, leaves half as much."""
_LEAD, _REACHING = (6.0, 15.0), 0.8
"""By that measure a prior with an open wall must beat all closed ones, if it has rods and otherwise. Its image must
have this share of its peak at that wall. They were set by trial, on objects near a wall and on it."""


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """The `misfit` to first order: its whitened `jacobian` (R, P) times δγ at the `samples`."""

    misfit: DataMisfit
    samples: Samples
    jacobian: Array

    @classmethod
    def of(cls, misfit: DataMisfit, samples: Samples, jacobian: Array) -> Self:
        """From the `jacobian` (R, P) of the misfit's readings, which is whitened in place."""
        return cls(misfit, samples, misfit.whitened(jacobian, in_place=True))

    @cached_property
    def _sensitivities(self) -> Array:
        norms = np.sqrt(np.einsum("rp,rp->p", self.jacobian, self.jacobian)) / self.samples.volumes
        return norms + 1e-12 * norms.max() + 1e-200

    def estimate(self, prior: Prior, alpha: float | None = None, rows: Array | slice = slice(None)) -> "LinearEstimate":
        """Under a `prior`, from all `rows` or from some. Without an `alpha` it takes the likeliest."""
        factor, data = prior.factor(self.samples, self._sensitivities), self.misfit.residuals()[rows]
        tikhonov = Tikhonov.of(self.jacobian[rows], factor)
        freedom = min(self.misfit.freedom, len(data))
        scores = tikhonov.negative_log_evidence(data, ALPHAS, freedom)
        # Errors beyond the stated ones are a claim too. Or else a few readings would always pass for noise.
        *priced, blank = tikhonov.negative_log_evidence(data, np.append(ALPHAS, np.inf), freedom, SIGNIFICANT**2)
        likeliest = ALPHAS[np.argmin(scores)] if blank - min(priced) >= SIGNIFICANT**2 else np.inf
        return LinearEstimate(self, prior, factor, tikhonov, alpha or float(likeliest), scores.min())

    def likeliest_walls(self, always: tuple[int, ...], slab: Plane | None = None) -> "LinearEstimate":
        """Under the tapered prior that is open across these axes, and across others where the data clearly asks for it.

        Closed walls place objects best, but lose whatever reaches one. The thousand most telling readings decide.
        Objects may be rods along the open axis, unless they are taken to lie in a `slab` about a plane.
        """
        if len(always) > 1:  # A slender column has too little of its ends to close.
            return self.estimate(Tapered())
        rows = np.sort(np.argsort(-np.einsum("rp,rp->r", self.jacobian, self.jacobian), kind="stable")[:1000])
        lids, usual = tuple(sorted({*always, 2})), Tapered(always, rods=always[0] if always else None)
        closed = {Tapered(always, rods=always[0] if always else 2), Tapered(always, correlated=True)} - {usual}
        rivals = [Tapered(lids, rods=2), Tapered(lids, correlated=True), Tapered(correlated=True)]
        if slab:
            usual, closed, rivals = Slab(always, plane=slab), set(), [Slab(correlated=True, plane=slab)]
        least, best = (first := self.estimate(usual, rows=rows)).negative_log_evidence, first
        for rival in (each for each in rivals if each.open_axes != always):
            trial = self.estimate(rival, rows=rows)
            image = trial.factor @ trial.tikhonov.solve(self.misfit.residuals()[rows], trial.alpha)
            strength, score = np.abs(self.samples.smoothing @ image), trial.negative_log_evidence
            outermost = self.samples.outermost[:, list({*rival.open_axes} - {*always})].any(axis=1)
            if strength[outermost].max() > _REACHING * strength.max():
                while closed and score < least - _LEAD[rival.correlated]:  # Those matter only against a real rival.
                    least = min(least, self.estimate(closed.pop(), rows=rows).negative_log_evidence)
                if score < least - _LEAD[rival.correlated]:
                    best, least = trial, score
        return best if len(rows) == len(self.jacobian) else self.estimate(best.prior)


@dataclass(frozen=True, eq=False)
class LinearEstimate:
    """The posterior mean of δγ in a `system`, under a `prior` whose covariance has this `factor`, for one `alpha`.

    `negative_log_evidence` is twice that of the likeliest α.
    """

    system: LinearSystem
    prior: Prior
    factor: Any
    tikhonov: Tikhonov
    alpha: float
    negative_log_evidence: float

    def expecting(self, change: float, variance: float) -> Self:
        """With the α for images that have this rms `change` under the prior, and whitened errors of this `variance`."""
        shown = self.prior.shown(self.system.samples, self.factor)
        return replace(
            self, alpha=float(variance * (shown**2).sum() / shown.shape[0] / change**2 / self.tikhonov.largest)
        )

    def solve(self, whitened: Array) -> Array:
        """δγ (P, ...) for `whitened` readings (R, ...)."""
        return self.factor @ self.tikhonov.solve(whitened, self.alpha)

    @cached_property
    def change(self) -> Array:
        """δγ (P,) for the misfit's own readings."""
        return self.solve(self.system.misfit.residuals())

    @cached_property
    def residuals(self) -> Array:
        """What that leaves of them, whitened."""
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
        """Frames of `readings` (R, F). A NaN gets the value that its frame's others make likeliest."""
        if not (missing := np.isnan(readings)).any():
            return readings
        readings = np.nan_to_num(readings)
        for frames, lost in _alike(missing.T):
            readings[np.ix_(lost, frames)] = self._filling(lost) @ self.system.misfit.whitened(readings[:, frames])
        return readings

    def as_completed(self, whitened: Array, missing: Array) -> Array:
        """What that would make of `whitened` readings (F, ·, R), if each frame's `missing` ones (F, R) were NaN."""
        for frames, lost in _alike(missing):
            whitened[frames] += whitened[frames] @ self._filling(lost).T @ self._whitening[0][:, lost].T
        return whitened

    def likeliest_share(self, readings: Array, column: Array) -> tuple[Array, Array]:
        """The multiple (F,) of a `column` (R,) that is in some `readings` (R, F) beside an image, and its deviation."""
        both = self.system.misfit.whitened(np.column_stack([column, readings]))
        gram = both.T @ (both - self.system.jacobian @ self.solve(both))
        shares = gram[0, 1:] / (weight := max(gram[0, 0], 1e-200))
        variances = np.maximum((np.diag(gram)[1:] - weight * shares**2) / self.system.misfit.freedom, 1e-200)
        return shares, np.sqrt(variances / weight)

    def _filling(self, lost: Array) -> Array:
        """The matrix that takes whitened readings to the likeliest correction of the `lost` ones."""
        whitening, left = (each[:, lost] for each in self._whitening)
        return -np.linalg.lstsq(whitening.T @ left, left.T)[0]

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """Each reading alone (R, R), whitened, and what the image leaves of that."""
        whitening = self.system.misfit.whitened(np.eye(len(self.system.jacobian)))
        return whitening, whitening - self.system.jacobian @ self.solve(whitening)


def _alike(missing: Array) -> Iterator[tuple[Array, Array]]:
    """The frames that miss the same readings, but not all, and those readings."""
    some = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
    kinds = numbered(missing[some])
    return ((some[kinds == each], missing[some[kinds == each][0]]) for each in np.unique(kinds))

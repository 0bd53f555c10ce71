"""The linear estimate of δγ from one part of the data, with the prior and the α of greatest evidence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eit3d.geometry.samples import Samples
from eit3d.inverse.misfit import DataMisfit
from eit3d.inverse.priors import Prior, Tapered
from eit3d.inverse.tikhonov import Tikhonov
from eit3d.runtime.arrays import Array

ALPHAS = np.geomspace(1e-7, 1e3, 201)
"""Those that are tried. They span from singular values of 3e-4 of the largest, to an image that is nearly blank."""
SIGNIFICANT = 5.0
"""In standard deviations. An image must beat noise alone by its square, in twice the log of the evidence."""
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
        """From the `jacobian` (R, P) of the misfit's readings, before it is whitened."""
        return cls(misfit, samples, misfit.whitened(jacobian))

    @cached_property
    def _sensitivities(self) -> Array:
        norms = np.linalg.norm(self.jacobian, axis=0) / self.samples.volumes
        return norms + 1e-12 * norms.max() + 1e-200

    def estimate(self, prior: Prior, alpha: float | None = None, rows: Array | slice = slice(None)) -> "LinearEstimate":
        """Under a `prior`, from all `rows` or from some. Without an `alpha` it takes the likeliest."""
        factor, data = prior.factor(self.samples, self._sensitivities), self.misfit.residuals()[rows]
        tikhonov = Tikhonov.of(self.jacobian[rows] @ factor)
        freedom = min(self.misfit.freedom, len(data))
        scores = tikhonov.negative_log_evidence(data, ALPHAS, freedom)
        # Errors beyond the stated ones are a claim too. Or else a few readings would always pass for noise.
        *priced, blank = tikhonov.negative_log_evidence(data, np.append(ALPHAS, np.inf), freedom, SIGNIFICANT**2)
        likeliest = ALPHAS[np.argmin(scores)] if blank - min(priced) >= SIGNIFICANT**2 else np.inf
        return LinearEstimate(self, prior, factor, tikhonov, alpha or float(likeliest), scores.min())

    def likeliest_walls(self, always: tuple[int, ...], rods: bool = True) -> Prior:
        """The tapered prior that is open across these axes, and across others where the data clearly asks for it.

        Closed walls place objects best, but lose whatever reaches one. The thousand most telling readings decide.
        Objects may be `rods` along the open axis.
        """
        if len(always) > 1:  # A slender column has too little of its ends to close.
            return Tapered()
        rows = np.sort(np.argsort(-np.linalg.norm(self.jacobian, axis=1), kind="stable")[:1000])
        lids, best = tuple(sorted({*always, 2})), Tapered(always, rods=always[0] if always and rods else None)
        closed = {best, Tapered(always, rods=always[0] if always else 2), Tapered(always, correlated=True)}
        least = min(self.estimate(each, rows=rows).negative_log_evidence for each in closed)
        rivals = Tapered(lids, rods=2), Tapered(lids, correlated=True), Tapered(correlated=True)
        for rival in (each for each in rivals if each.open_axes != always):
            trial = self.estimate(rival, rows=rows)
            if trial.negative_log_evidence < least - _LEAD[rival.correlated]:
                image = trial.factor @ trial.tikhonov.solve(self.misfit.residuals()[rows], trial.alpha)
                strength = np.abs(self.samples.smoothing @ image)
                outermost = self.samples.outermost[:, list({*rival.open_axes} - {*always})].any(axis=1)
                if strength[outermost].max() > _REACHING * strength.max():
                    best, least = rival, trial.negative_log_evidence
        return best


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

    def matrix(self) -> Array:
        """The matrix (P, R) that takes whitened readings to δγ as an image shows it."""
        return self.prior.shown(self.system.samples, self.factor @ self.tikhonov.inverse(self.alpha))

    @cached_property
    def change(self) -> Array:
        """δγ (P,) for the misfit's own readings."""
        return self.solve(self.system.misfit.residuals())

    @cached_property
    def residuals(self) -> Array:
        """What that leaves of them, whitened."""
        return self.system.misfit.residuals() - self.system.jacobian @ self.change

    def whitened(self, readings: Array) -> Array:
        """Frames of `readings` (R, F), whitened. A NaN gets the value that its frame's others make likeliest."""
        misfit, missing = self.system.misfit, np.isnan(readings)
        if missing.any():
            readings = np.nan_to_num(readings)
            for frame in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
                rows = self._data_precision[lost := missing[:, frame]]
                readings[lost, frame] = -np.linalg.lstsq(rows[:, lost], rows @ readings[:, frame])[0]
        return misfit.whitened(readings)

    @cached_property
    def _data_precision(self) -> Array:
        """The inverse of the readings' covariance under the prior, up to a factor."""
        whitening = self.system.misfit.whitened(np.eye(len(self.system.jacobian)))
        return whitening.T @ (whitening - self.system.jacobian @ self.solve(whitening))

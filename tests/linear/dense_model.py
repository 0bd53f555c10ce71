"""A small random linear model, and the textbook formulas for it with explicit covariances."""

from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.geometry.samples import Samples
from eit3d.linear.estimate import LinearSystem
from eit3d.linear.misfit import DataMisfit
from eit3d.linear.priors import Covariance

POINTS = (np.indices((4, 3, 2)).reshape(3, -1).T - [1.5, 1, 0.5]) * 0.3
SAMPLES = Samples(POINTS, np.full(3, 0.3), np.full(len(POINTS), 0.3**3))
COUNTS = 16, 40
"""Fewer readings than samples, and more. The code decomposes a different Gram matrix for each."""


def kernel(first, second):
    return np.exp(-scipy.spatial.distance.cdist(first, second) / 0.3)


PRIOR = Covariance(function=kernel, center=(0, 0, 0), radius=1)
PRIOR_COVARIANCE = kernel(POINTS, POINTS)


@dataclass
class DenseModel:
    """measured = jacobian δγ + nuisances c + errors, where c is free and the errors are partly correlated."""

    jacobian: np.ndarray
    nuisances: np.ndarray
    correlated: np.ndarray
    deviations: np.ndarray
    measured: np.ndarray

    @classmethod
    def drawn(cls, count, signal=1.0, noise=1.0, seed=0):
        """Draw δγ at `signal` times the prior's size, and errors at `noise` times the stated size."""
        random = np.random.default_rng(seed)
        jacobian = random.normal(size=(count, len(POINTS)))
        nuisances, correlated = random.normal(size=(2, count, 2))
        deviations = random.uniform(0.1, 0.4, count)
        change = np.linalg.cholesky(PRIOR_COVARIANCE) @ random.normal(size=len(POINTS))
        errors = deviations * random.normal(size=count) + correlated @ random.normal(size=2)
        measured = signal * jacobian @ change + nuisances @ [30, -20] + noise * errors
        return cls(jacobian, nuisances, correlated, deviations, measured)

    def system(self):
        """The same model as the package holds it."""
        misfit = DataMisfit(None, self.measured, self.deviations, self.nuisances, correlated=self.correlated)
        return LinearSystem.of(misfit, SAMPLES, self.jacobian.copy())

    @property
    def errors(self):
        """The covariance of the errors."""
        return np.diag(self.deviations**2) + self.correlated @ self.correlated.T

    @property
    def contrasts(self):
        """Orthonormal combinations of the readings that no nuisance changes."""
        return scipy.linalg.null_space(self.nuisances.T)

    def precision(self, covariance):
        """The inverse of a covariance of the readings, in the limit of nuisances with unbounded variance."""
        return self.contrasts @ np.linalg.solve(self.contrasts.T @ covariance @ self.contrasts, self.contrasts.T)

    def prior(self, alpha):
        """The covariance of δγ for this α."""
        information = self.jacobian.T @ self.precision(self.errors) @ self.jacobian
        return PRIOR_COVARIANCE / (alpha * np.linalg.eigvals(information @ PRIOR_COVARIANCE).real.max())

    def covariance(self, alpha):
        """The covariance of the readings that the errors and the image make together."""
        return self.errors + self.jacobian @ self.prior(alpha) @ self.jacobian.T

    def variance(self, covariance):
        """The likeliest factor on a covariance of the readings, but at least 1."""
        return max(self.measured @ self.precision(covariance) @ self.measured / self.contrasts.shape[1], 1)

    def score(self, covariance):
        """−2 log of the contrasts' density at the likeliest factor, less the constant that the package leaves out."""
        contrasts = self.contrasts
        density = scipy.stats.multivariate_normal(cov=self.variance(covariance) * contrasts.T @ covariance @ contrasts)
        constant = np.linalg.slogdet(2 * np.pi * contrasts.T @ self.errors @ contrasts)[1]
        return -2 * density.logpdf(contrasts.T @ self.measured) - constant

    def joint_posterior(self, columns, prior):
        """The mean and the covariance of some unknowns, from normal equations that solve for the nuisances too."""
        design = np.hstack([columns, self.correlated, self.nuisances]) / self.deviations[:, None]
        free = np.zeros((self.nuisances.shape[1],) * 2)
        penalty = scipy.linalg.block_diag(np.linalg.inv(prior), np.eye(self.correlated.shape[1]), free)
        covariance = np.linalg.inv(design.T @ design + penalty)
        mean = covariance @ design.T @ (self.measured / self.deviations)
        return mean[: len(prior)], covariance[: len(prior), : len(prior)]

"""Tikhonov regularization as a Gaussian model, with its evidence and its posterior.

The data is y = A z + e. The errors e are white with a variance v, and the unknowns z are white with the variance v / λ.
The posterior mean minimises |y − A z|² + λ |z|². The regularization parameter α is λ over the largest eigenvalue of
AᵀA, and so does not depend on the units of y or z.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eit3d.inverse.misfit import noise_variance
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

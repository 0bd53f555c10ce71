"""The one Gaussian model of the whitened data, with its evidence and its posterior.

    y = A z + C c + e.

The errors e are white with a variance v ≥ 1. The diffuse image z is white too, and A has been decomposed. The n columns
of C are whatever else may be in the data: nuisances, errors of the model, or features. Each of their amplitudes c has
the prior variance v times the square of a scale. The evidence is the marginal likelihood of y, and a *score* is twice
its negative logarithm, less a constant.

The choice of α, the fit of the nuisances and the test of features are all questions to this model. Any leading axes of
the arrays count separate models, such as those of many frames.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.runtime.arrays import Array

SIGNIFICANT = 5.0
"""The threshold of significance, in standard deviations. What the data calls for lowers the score by its square."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of n amplitudes, each in units of its scale, with their `means` (..., n).

    Their covariance is v `root`ᵀ `root`. `squares` is the least sum of the squared residuals and unknowns, which has
    `freedom` dimensions, and `log_determinant` belongs to the covariance of the data over v.
    """

    means: Array
    root: Array
    squares: Array
    log_determinant: Array
    freedom: Array | int

    @property
    def variance(self) -> Array:
        """The likeliest variance v of the errors that is not below 1."""
        return np.maximum(self.squares / np.maximum(self.freedom, 1), 1)

    @property
    def score(self) -> Array:
        """The score at that variance."""
        return self.squares / self.variance + self.freedom * np.log(self.variance) + self.log_determinant

    @property
    def left_open(self) -> Array:
        """The share (..., n) of each amplitude's prior variance that is left in its posterior."""
        return (self.root**2).sum(axis=-2)

    @property
    def significances(self) -> Array:
        """Each amplitude's mean (..., n) over its standard deviation."""
        return self.means / np.sqrt(self.variance[..., None] * self.left_open)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The model with its diffuse image integrated out, for data in `freedom` dimensions.

    `gram` (..., n + 1, n + 1) has the inner products of the n columns and, last, of the data, under the inverse of the
    covariance that the image and the errors make together. `log_determinant` is that covariance's.
    """

    gram: Array
    log_determinant: Array
    freedom: Array | int

    @classmethod
    def of(cls, gram: Array, along: Array, growths: Array, freedom: Array | int) -> Self:
        """Integrate the image out for each of G strengths, which become the last of the leading axes.

        `gram` (..., n + 1, n + 1) has the plain inner products of the columns and the data, and `along` (..., n + 1, K)
        their coefficients along the left singular vectors of A. The image adds `growths` (G, K) times v to the variance
        along each of those.
        """
        shares = growths / (1 + growths)
        followed = np.stack([(along * share) @ along.mT for share in shares], axis=-3)
        # Columns that repeat one another would otherwise lose their definiteness to round-off.
        steadied = gram * (1 + 1e-11 * np.eye(gram.shape[-1]))
        return cls(steadied[..., None, :, :] - followed, np.log1p(growths).sum(axis=1), freedom)

    def posterior(self, scales: Array) -> Posterior:
        """The posterior for amplitudes of these `scales` (..., n). A scale of 0 leaves its column out."""
        products = self.gram[..., :-1, -1] * scales
        normal = self.gram[..., :-1, :-1] * scales[..., None] * scales[..., None, :] + np.eye(scales.shape[-1])
        root = np.linalg.inv(np.linalg.cholesky(normal))
        projected = np.matvec(root, products)
        squares = np.maximum(self.gram[..., -1, -1] - (projected**2).sum(axis=-1), 0)
        log_determinant = self.log_determinant - 2 * np.log(np.linalg.diagonal(root)).sum(axis=-1)
        return Posterior(np.vecmat(projected, root), root, squares, log_determinant, self.freedom)

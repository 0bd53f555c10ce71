"""Damped least squares, with the damping of greatest marginal likelihood."""

from dataclasses import dataclass

import numpy as np

from eit3d.runtime.arrays import Array

_LEAST_DAMPING = 1e-7
_EVIDENCE = 25.0
"""Twice the log of the likelihood ratio by which a solution must beat noise alone."""


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """The fit of `products`ᵀ x to a change. Its `cost` is −2 log of the marginal likelihood, up to a constant.

    `values` and `vectors` are those of the smaller Gram matrix. An infinite `damping` gives x = 0.
    """

    products: Array
    values: Array
    vectors: Array
    damping: float
    cost: float

    @classmethod
    def for_change(cls, products: Array, change: Array, freedom: int) -> "Tikhonov":
        """For `products` (N, R), and a `change` (R,) whose errors have a variance of at least 1.

        Both that variance and the variance of x are the most likely ones. If noise alone is nearly as likely, x is 0.
        """
        by_points = len(products) < len(change)
        values, vectors = np.linalg.eigh(products @ products.T if by_points else products.T @ products)
        keep = values > 1e-13 * max(values[-1], 1e-200)
        values, vectors = values[keep], vectors[:, keep]
        shares = vectors.T @ (products @ change) / np.sqrt(values) if by_points else vectors.T @ change
        rest = max(change @ change - shares @ shares, 0)

        def cost(damping: float) -> float:
            inflation = 1 + values / damping
            squares = rest + (shares**2 / inflation).sum()
            variance = max(squares / max(freedom, 1), 1)
            return squares / variance + freedom * np.log(variance) + np.log(inflation).sum()

        damping = min(values.max(initial=1e-200) * np.geomspace(_LEAST_DAMPING, 1e3, 201), key=cost)
        return cls(
            products, values, vectors, damping if cost(np.inf) - cost(damping) >= _EVIDENCE else np.inf, cost(damping)
        )

    def solve(self, changes: Array) -> Array:
        """x (N, ...) for any `changes` (R, ...)."""
        inverse = self.vectors / (self.values + self.damping)
        if len(self.products) < self.products.shape[1]:
            return inverse @ (self.vectors.T @ (self.products @ changes))
        return self.products @ (inverse @ (self.vectors.T @ changes))

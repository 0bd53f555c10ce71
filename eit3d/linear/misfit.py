"""The data misfit: a measured change, its errors, and the nuisances that may be in it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.electrodes.patterns import Patterns
from eit3d.runtime.arrays import Array

_MESH_ERROR = 1e-4
"""Of an entry of D, over the largest one. No forward model on a fixed mesh does better."""


@dataclass(frozen=True, eq=False)
class DataMisfit:
    """The `measured` readings (R,) of a change, or their `imaginary` part, with independent errors of `deviations`.

    Any combination of the `nuisances` (R, ·) may be in them too, and so may the `correlated` errors (R, ·), each
    with a coefficient of variance 1. The model may miss any change by the share `model_error`. Of the
    independent errors, those of the deviations `noise` (R,) change from one recording to the next.
    """

    patterns: Patterns
    measured: Array
    deviations: Array
    nuisances: Array
    imaginary: bool = False
    model_error: float = 0.0
    correlated: Array | None = None
    noise: Array | None = None

    @cached_property
    def nuisance_basis(self) -> Array:
        """Orthonormal columns that span the whitened nuisances."""
        return scipy.linalg.orth(self.nuisances / self.deviations[:, None], 1e-10)

    @property
    def freedom(self) -> int:
        """The dimensions that the whitened readings span."""
        return len(self.measured) - self.nuisance_basis.shape[1]

    @cached_property
    def _reduction(self) -> tuple[Array, Array]:
        """Orthonormal columns, and the share of each that whitening takes away."""
        free = self.nuisance_basis
        if self.correlated is None:
            return free, np.ones(free.shape[1])
        columns = self.correlated / self.deviations[:, None]
        basis, sizes, _ = np.linalg.svd(columns - free @ (free.T @ columns), full_matrices=False)
        return np.hstack([free, basis]), np.append(np.ones(free.shape[1]), 1 - 1 / np.hypot(1, sizes))

    def whitened(self, readings: Array, in_place: bool = False) -> Array:
        """Some `readings` (R, ...) with errors of variance 1, and without what the nuisances explain."""
        values = np.divide(readings.T, self.deviations, out=readings.T if in_place else None).T
        basis, shares = self._reduction
        along = (shares * (values.T @ basis)).T
        for start in range(0, len(values) * bool(basis.size), 2048):  # A Jacobian is too large to copy once more.
            values[start : start + 2048] -= basis[start : start + 2048] @ along
        return values

    def residuals(self, change: Array | None = None) -> Array:
        """What a model's `change` leaves of the data (R,), whitened. Without one, that is the whole signal."""
        if change is None:
            return self.whitened(self.measured)
        return self.whitened(self.measured - self.patterns.read(change.imag if self.imaginary else change.real))

    def jacobian(self, gradients: Array) -> Array:
        """The whitened Jacobian (R, P), for a unit of ∫ δγ at points where the fields have these `gradients`."""
        return self.whitened(self.patterns.jacobian(gradients), in_place=True)

    def reduced(self, pivots: Array) -> "Reduced":
        """In orthonormal coordinates that span the Jacobian's columns at some points, with the gradients `pivots`."""
        if len(self.measured) <= 1.5 * len(pivots):
            return Reduced(self.jacobian, self.residuals)
        basis = np.linalg.qr(self.jacobian(pivots)).Q.T

        def jacobian(gradients: Array) -> Array:
            blocks = np.array_split(gradients, 1 + len(gradients) // len(pivots))
            return np.hstack([basis @ self.jacobian(each) for each in blocks])

        return Reduced(jacobian, lambda change: basis @ self.residuals(change))


class Reduced(NamedTuple):
    """A misfit's `jacobian` (K, P) for some gradients, and its `residuals` (K,) for a model's change."""

    jacobian: Callable[[Array], Array]
    residuals: Callable[[Array], Array]


class BoundaryMisfit(DataMisfit):
    """That of a matrix D. Its patterns are the harmonics over their errors, and all pairs of them are read."""

    @classmethod
    def of(cls, matrix: Array, variances: Array, imaginary: bool, degree: int, mesh_share: float = 0.0) -> Self:
        """For one part of D up to a `degree`, with the `variances` of its entries by pair of degrees.

        A mesh misses the entries of that degree by a `mesh_share`, and those of lower ones less, as their square.
        """
        n = harmonics.degrees(min(degree, harmonics.degree_of(matrix)))
        part = (matrix.imag if imaginary else matrix.real)[: len(n), : len(n)]
        part = (part + part.T) / 2
        sizes = np.array([np.mean(part[each, each] ** 2) for each in map(harmonics.block, range(n[-1] + 1))])
        errors = np.diag(variances)[n] + (_MESH_ERROR * np.abs(matrix).max()) ** 2 + 1e-60
        errors += mesh_share**2 * (n / degree) ** 4 * sizes[n]
        patterns = Patterns(np.diag(errors**-0.25)[1:], *np.triu_indices(len(n) - 1))
        deviations = np.where(patterns.first == patterns.second, 1, 0.5**0.5)
        return cls(patterns, patterns.read(part), deviations, np.zeros((len(deviations), 0)), imaginary)

    def reduced(self, pivots: Array) -> Reduced:
        """The readings are too many to list, but JᵀJ between the points x and y is |G(x) G(y)ᵀ|², for gradients G."""
        patterns, chosen = self.patterns, self._weighted(pivots)
        own = _products(chosen, chosen)
        factor = np.linalg.cholesky(own + 1e-13 * np.trace(own) * np.eye(len(own)))
        orthonormal = partial(scipy.linalg.solve_triangular, factor, lower=True, check_finite=False)

        def residuals(change: Array) -> Array:
            weighted = np.zeros((len(patterns.weights),) * 2)
            weighted[patterns.first, patterns.second] = self.residuals(change) / self.deviations
            return orthonormal(
                ((chosen.reshape(-1, len(weighted)) @ weighted).reshape(chosen.shape) * chosen).sum((1, 2))
            )

        return Reduced(lambda gradients: orthonormal(_products(self._weighted(gradients), chosen).T), residuals)

    def _weighted(self, gradients: Array) -> Array:
        return gradients[..., 1:] * np.diagonal(self.patterns.weights, 1)


def _products(first: Array, second: Array) -> Array:
    """|G(x) G(y)ᵀ|² (P, Q) for the gradients (P, 3, L) and (Q, 3, L)."""
    products, right = np.empty((len(first), len(second))), second.transpose(2, 1, 0).reshape(second.shape[2], -1)
    for start in range(0, len(first), 64):
        block = (first[start : start + 64].reshape(-1, len(right)) @ right).reshape(-1, 9, len(second))
        np.einsum("paq,paq->pq", block, block, out=products[start : start + 64])
    return products


type Misfits = tuple[DataMisfit, ...]
"""That of the real part, and perhaps that of the imaginary one."""


def all_residuals(misfits: Misfits, change: Array | None = None) -> Array:
    """Those of all parts."""
    return np.concatenate([each.residuals(change) for each in misfits])


def noise_variance(squares: float | Array, freedom: int) -> float:
    """The variance of whitened errors: the likeliest for a sum of `squares`, but no less than the stated one."""
    return max(float(squares) / max(freedom, 1), 1.0)

"""The data misfit: a measured change, its errors, and the nuisances that may be in it.

To whiten readings is to apply a matrix W for which WᵀW is the inverse of their errors' covariance, with the nuisances
as errors of unbounded variance. R counts readings, P points, and L the fields of the electrodes or the harmonics.
"""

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
"""The least error of an entry of the Dirichlet-to-Neumann difference D, over its largest entry. No forward model on a
fixed mesh does better."""


@dataclass(frozen=True, eq=False)
class DataMisfit:
    """The `measured` readings (R,) of a change under some `patterns`, and the Gaussian model of their errors.

    The readings are real: the change's real part, or its `imaginary` one. Their independent errors have the standard
    deviations `deviations` (R,). Any combination of the `nuisances` (R, ·) may be in them too, and so may the
    `correlated` errors (R, ·), each with a coefficient of variance 1.

    Three fields take no part in the whitening. `model_error` is the share by which the model may miss any change, and
    `baseline_error` is the same share if the model is that of a baseline with several parts. `noise` (R,) has the
    standard deviations of those independent errors that change from one recording to the next.
    """

    patterns: Patterns
    measured: Array
    deviations: Array
    nuisances: Array
    imaginary: bool = False
    model_error: float = 0.0
    correlated: Array | None = None
    noise: Array | None = None
    baseline_error: float = 0.0

    @cached_property
    def nuisance_basis(self) -> Array:
        """Orthonormal columns (R, ·) that span the nuisances, once those are divided by the deviations."""
        return scipy.linalg.orth(self.nuisances / self.deviations[:, None], 1e-10)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the whitened readings: their number, less the rank of the nuisances."""
        return len(self.measured) - self.nuisance_basis.shape[1]

    @property
    def noise_chi2(self) -> float:
        """The expected sum of squares of the whitened `noise`. If that is unknown, all errors count as noise."""
        is_known = self.noise is not None and self.noise.any()
        return self.freedom * (float(np.mean((self.noise / self.deviations) ** 2)) if is_known else 1.0)

    @cached_property
    def _reduction(self) -> tuple[Array, Array]:
        """An orthonormal basis (R, ·) of the nuisances and correlated errors, and the share of each that W removes."""
        free = self.nuisance_basis
        if self.correlated is None:
            return free, np.ones(free.shape[1])
        columns = self.correlated / self.deviations[:, None]
        basis, sizes, _ = np.linalg.svd(columns - free @ (free.T @ columns), full_matrices=False)
        return np.hstack([free, basis]), np.append(np.ones(free.shape[1]), 1 - 1 / np.hypot(1, sizes))

    def whitened(self, readings: Array, in_place: bool = False) -> Array:
        """Whiten `readings` (R, ...): give their errors the variance 1, and remove what the nuisances can explain.

        With `in_place` the result overwrites them.
        """
        values = np.divide(readings.T, self.deviations, out=readings.T if in_place else None).T
        basis, shares = self._reduction
        along = (shares * (values.T @ basis)).T
        if basis.size:
            for start in range(0, len(values), 2048):  # A Jacobian is too large to copy once more.
                values[start : start + 2048] -= basis[start : start + 2048] @ along
        return values

    def residuals(self, change: Array | None = None) -> Array:
        """The whitened residuals (R,), measured less modelled, for a model's `change` matrix (L, L).

        Without a change they are the whitened data itself.
        """
        if change is None:
            return self.whitened(self.measured)
        return self.whitened(self.measured - self.patterns.read(change.imag if self.imaginary else change.real))

    def jacobian(self, gradients: Array) -> Array:
        """The whitened Jacobian (R, P) by ∫ δγ at points where the fields have these `gradients` (P, 3, L)."""
        return self.whitened(self.patterns.jacobian(gradients), in_place=True)

    def reduced(self, pivots: Array) -> "Reduced":
        """The misfit in fewer coordinates, which are orthonormal and span the Jacobian's columns at some pivot points.

        `pivots` (·, 3, L) are the fields' gradients at those points. With few readings for each pivot, nothing is
        reduced.
        """
        if len(self.measured) <= 1.5 * len(pivots):
            return Reduced(self.jacobian, self.residuals)
        basis = np.linalg.qr(self.jacobian(pivots)).Q.T

        def jacobian(gradients: Array) -> Array:
            blocks = np.array_split(gradients, 1 + len(gradients) // len(pivots))
            return np.hstack([basis @ self.jacobian(block) for block in blocks])

        return Reduced(jacobian, lambda change: basis @ self.residuals(change))


class Reduced(NamedTuple):
    """A misfit in K orthonormal coordinates, as two functions.

    `jacobian` takes the fields' gradients (P, 3, L) to the Jacobian (K, P), and `residuals` takes a model's change
    matrix (L, L) to the residuals (K,).
    """

    jacobian: Callable[[Array], Array]
    residuals: Callable[[Array], Array]


class BoundaryMisfit(DataMisfit):
    """The data misfit of a Dirichlet-to-Neumann difference D.

    Its patterns are the harmonics but the constant one, weighted by their errors, and all pairs of them are read.
    """

    @classmethod
    def of(cls, matrix: Array, variances: Array, imaginary: bool, degree: int, mesh_share: float = 0.0) -> Self:
        """The misfit of the real or `imaginary` part of D = `matrix`, up to a `degree`.

        `variances` are those of D's entries, by pair of degrees. A mesh misses the entries of that `degree` by a
        `mesh_share`, and those of lower degrees less, as the square of their degree.
        """
        n = harmonics.degrees(min(degree, harmonics.degree_of(matrix)))
        part = (matrix.imag if imaginary else matrix.real)[: len(n), : len(n)]
        part = (part + part.T) / 2
        sizes = np.array([np.mean(part[block, block] ** 2) for block in map(harmonics.block, range(n[-1] + 1))])
        errors = np.diag(variances)[n] + (_MESH_ERROR * np.abs(matrix).max()) ** 2 + 1e-60
        errors += mesh_share**2 * (n / degree) ** 4 * sizes[n]
        patterns = Patterns(np.diag(errors**-0.25)[1:], *np.triu_indices(len(n) - 1))
        deviations = np.where(patterns.first == patterns.second, 1, 0.5**0.5)
        return cls(patterns, patterns.read(part), deviations, np.zeros((len(deviations), 0)), imaginary)

    def reduced(self, pivots: Array) -> Reduced:
        """The misfit in the coordinates of `DataMisfit.reduced`, without forming the Jacobian J.

        J has too many rows to list. But the entry of JᵀJ for the points x and y is |G(x) G(y)ᵀ|², where G (3, L) holds
        the weighted gradients.
        """
        patterns = self.patterns
        at_pivots = self._weighted(pivots)
        gram = _products(at_pivots, at_pivots)
        factor = np.linalg.cholesky(gram + 1e-13 * np.trace(gram) * np.eye(len(gram)))
        orthonormal = partial(scipy.linalg.solve_triangular, factor, lower=True, check_finite=False)

        def residuals(change: Array) -> Array:
            weighted = np.zeros((len(patterns.weights),) * 2)
            weighted[patterns.first, patterns.second] = self.residuals(change) / self.deviations
            applied = (at_pivots.reshape(-1, len(weighted)) @ weighted).reshape(at_pivots.shape)
            return orthonormal((applied * at_pivots).sum((1, 2)))

        return Reduced(lambda gradients: orthonormal(_products(self._weighted(gradients), at_pivots).T), residuals)

    def _weighted(self, gradients: Array) -> Array:
        """The patterns' gradients (P, 3, L − 1), from the harmonics' `gradients` (P, 3, L)."""
        return gradients[..., 1:] * np.diagonal(self.patterns.weights, 1)


def _products(first: Array, second: Array) -> Array:
    """The squared Frobenius norms |G(x) G(y)ᵀ|² (P, Q), for gradients G in `first` (P, 3, L) and `second` (Q, 3, L)."""
    products = np.empty((len(first), len(second)))
    right = second.transpose(2, 1, 0).reshape(second.shape[2], -1)
    for start in range(0, len(first), 64):
        block = (first[start : start + 64].reshape(-1, len(right)) @ right).reshape(-1, 9, len(second))
        np.einsum("paq,paq->pq", block, block, out=products[start : start + 64])
    return products


type Misfits = tuple[DataMisfit, ...]
"""The data misfit of the real part, followed by that of the imaginary part if there is one."""


def all_residuals(misfits: Misfits, change: Array | None = None) -> Array:
    """The whitened residuals of all `misfits` for a model's `change` matrix, joined into one vector."""
    return np.concatenate([misfit.residuals(change) for misfit in misfits])


def noise_variance(squares: float | Array, freedom: int) -> float:
    """The variance of whitened errors: the likeliest for a sum of `squares` in `freedom` dimensions, but at least 1."""
    return max(float(squares) / max(freedom, 1), 1.0)

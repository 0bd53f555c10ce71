"""Priors of the linear estimate: Gaussian ones for δγ at a vessel's samples, given by a factor of their covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from eit3d.errors import InputError
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import Plane
from eit3d.runtime.arrays import Array

_TAPER = 0.05, 0.25
"""The depths, as shares of the half width, between which the variance grows from 0 at a closed wall to its full value.
They are about half a step of the samples, and two steps."""
_SLAB = 0.5, 0.15
"""The standard deviations of a slab's profile and of its smoothing, in radii of the vessel's section. Most of a ring's
sensitivity lies within the first. The second is about what sixteen electrodes resolve, and has nearly the greatest
evidence on the public recordings of lungs."""
_BUMPS = 500
"""The approximate number of Gaussian bumps in a smooth field. Each is about as wide as the best images resolve."""


def smooth_field(samples: Samples, constant_axis: int | None = None) -> Array:
    """A factor (P, N) of the covariance of a smooth random field at the `samples`, whose variance is 1 everywhere.

    The field does not vary along any `constant_axis`.
    """
    spacing = np.cbrt(samples.volumes.sum() / _BUMPS)
    places = samples.points * (np.arange(3) != constant_axis)
    centers = spacing * np.unique(np.rint(places / spacing), axis=0)
    bumps = np.exp(-scipy.spatial.distance.cdist(places, centers, "sqeuclidean") / spacing**2)
    return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior of mean 0 for δγ at the P samples of a vessel. Subclasses give its covariance.

    δγ may reach the walls across the `open_axes`. At the other walls it is 0, as the CGO steps assume.
    """

    open_axes: tuple[int, ...] = (0, 1, 2)

    def factor(self, samples: Samples, sensitivities: Array) -> Any:
        """A dense or sparse factor B (P, N) of the covariance B Bᵀ, whose scale does not matter.

        `sensitivities` (P,) are the norms of the whitened Jacobian's columns, per unit volume.
        """
        raise NotImplementedError

    def shown(self, samples: Samples, change: Array) -> Array:
        """The `change` δγ (P, ...) as an image shows it. A prior whose estimates are rough smooths them here."""
        return change


@dataclass(frozen=True)
class Tapered(Prior):
    """The default prior: white noise that fades toward the closed walls. Its images are shown smoothed.

    The variance falls with the root of the sensitivity, which is largest at the electrodes. The noise may be
    `correlated` over about a step of the samples. If it is not, `rods` may name an axis along which whole lines of
    samples vary together too, since what reaches a lid or a floor is often the same all along.
    """

    correlated: bool = False
    rods: int | None = None

    def factor(self, samples: Samples, sensitivities: Array) -> Any:
        deviations = self._deviations(samples, sensitivities)
        factor = scipy.sparse.diags_array(deviations).tocsr()
        if self.correlated:
            return factor @ samples.smoothing
        if self.rods is None:
            return factor
        lines = np.unique(np.delete(samples.cells, self.rods, axis=1), axis=0, return_inverse=True)[1]
        rods = (np.bincount(lines, deviations) / np.bincount(lines))[lines] * self._tapers(samples)[:, self.rods]
        return scipy.sparse.hstack([factor, scipy.sparse.csr_array((rods, (np.arange(len(lines)), lines)))], "csr")

    def shown(self, samples: Samples, change: Array) -> Array:
        return samples.smoothing @ change

    def _tapers(self, samples: Samples) -> Array:
        """The factors (P, 3) on the variance for the walls across each axis: 0 at a closed wall, and 1 far from it."""
        return np.where(np.isin(range(3), self.open_axes), 1, np.interp(samples.depths, _TAPER, (0, 1)))

    def _deviations(self, samples: Samples, sensitivities: Array) -> Array:
        """The standard deviation (P,) of the white noise at each sample."""
        return np.sqrt(self._tapers(samples).min(axis=1) / np.sqrt(sensitivities))


@dataclass(frozen=True, kw_only=True)
class Slab(Tapered):
    """The prior for one `plane` of electrodes in a tall vessel: a smooth image in it, which fades with the distance.

    Such electrodes cannot tell how δγ varies across their plane. Were that free, it would take up the model's errors.
    """

    plane: Plane

    def factor(self, samples: Samples, sensitivities: Array) -> Any:
        axis, offset = self.plane
        _, firsts, lines = np.unique(np.delete(samples.cells, axis, 1), axis=0, return_index=True, return_inverse=True)
        thickness, correlation = np.multiply(_SLAB, np.delete(samples.half_widths, axis).prod() ** 0.5)
        profile = np.exp(-0.5 * ((samples.points[:, axis] - offset) / thickness) ** 2) + 1e-12
        line_sensitivities = np.bincount(lines, profile * sensitivities) / np.bincount(lines, profile)
        places = np.delete(samples.points[firsts], axis, 1)
        kernel = np.exp(-0.5 * (scipy.spatial.distance.cdist(places, places) / correlation) ** 2)
        deviations = profile * self._deviations(samples, line_sensitivities[lines])
        return deviations[:, None] * (kernel / np.linalg.norm(kernel, axis=1, keepdims=True))[lines]


class Noser(Prior):
    """The NOSER prior of Cheney and colleagues (1990), with the exponent that EIDORS gives it.

    Its penalty is Σ δγ² √diag(JᵀJ), for the whitened Jacobian J.
    """

    def factor(self, samples: Samples, sensitivities: Array) -> Any:
        return scipy.sparse.diags_array(sensitivities**-0.5).tocsr()


class Laplace(Prior):
    """The smoothness prior with the penalty ∫ δγ (1 − Δ) δγ, by finite differences. δγ is 0 beyond the closed walls."""

    def factor(self, samples: Samples, sensitivities: Array) -> Any:
        precision = np.eye(len(samples.points))
        for axis, step in enumerate(samples.steps):
            is_next = scipy.spatial.distance.cdist(samples.cells + np.eye(3)[axis], samples.cells) == 0
            neighbours = is_next | is_next.T
            diagonal = neighbours.sum(axis=1) if axis in self.open_axes else np.full(len(is_next), 2)
            precision += (np.diag(diagonal) - neighbours) / step**2
        return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(precision))[0]


@dataclass(frozen=True, kw_only=True)
class Covariance(Prior):
    """A prior whose covariance (A, B) is a user's `function` of two sets of points, (A, 3) and (B, 3).

    The function gets the points in metres, for a tank with this `center` and `radius`. `factor` raises `InputError` if
    it fails, or gives no covariance.
    """

    function: Callable[[Array, Array], Array]
    center: tuple[float, ...]
    radius: float

    def __reduce__(self) -> tuple[type, tuple[tuple[int, ...]]]:
        """Pickle this as a plain `Prior`. Another process needs only its walls, and the function may not pickle."""
        return Prior, (self.open_axes,)

    def factor(self, samples: Samples, sensitivities: Array) -> Any:
        points = self.center + self.radius * samples.points
        try:
            matrix = np.asarray(self.function(points, points))
        except Exception as error:  # It may run on one rank alone, and all must hear of it.
            raise InputError(f"the regularization failed on two sets of points: {error!r}") from error
        if matrix.shape != (len(points),) * 2 or matrix.dtype.kind not in "fiub" or not np.isfinite(matrix).all():
            raise InputError(
                "the regularization must map points (A, 3) and (B, 3) to finite, real covariances (A, B), "
                f"but for A = B = {len(points)} it gave {matrix.dtype} of the shape {matrix.shape}"
            )
        matrix = matrix.astype(float)
        triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, lower=True)
        factor = np.tril(triangle)[np.argsort(order), :rank]
        if not rank or np.abs(factor @ factor.T - matrix).max() > 1e-6 * matrix.max():
            raise InputError(
                "the regularization is no covariance: it must be symmetric, positive semidefinite and not 0"
            )
        return factor

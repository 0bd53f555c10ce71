"""What a fit of objects leaves of the data: whether that is more than noise, and where another object may lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from eit3d.geometry.samples import Samples
from eit3d.inverse.ellipsoids import numbers_of, shape_of
from eit3d.inverse.linear_estimate import SIGNIFICANT
from eit3d.inverse.misfit import noise_variance
from eit3d.inverse.object_fit import Fit, Fitter
from eit3d.runtime.arrays import Array

_PLACES, _DEPTH = 500, 0.88
"""Of the probes. They are a fifth of the radius apart, and keep about half of that from the wall."""


@dataclass(frozen=True, eq=False)
class Probes:
    """The transposed `jacobian` (P, R) of the data, for ∫ δγ = 1 or i, its `units`, at each of some `points`."""

    points: Array
    units: Array
    jacobian: Array

    @classmethod
    def of(cls, fitter: Fitter) -> "Probes":
        """A few hundred, clear of the wall."""
        points, fields, step = Samples.of(fitter.domain, _PLACES).points, fitter.scatterers.fields, 0.01
        points, units = points[fitter.domain.level(points) < _DEPTH], (1, 1j)[: len(fitter.misfits)]
        gradients = np.stack([fields(points + x) - fields(points - x) for x in step * np.eye(3)], axis=1) / (2 * step)
        jacobian = scipy.linalg.block_diag(*(each.jacobian(gradients).T for each in fitter.misfits))
        return cls(np.tile(points, (len(units), 1)), np.repeat(units, len(points)), jacobian)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of a `fit`, as the `probes` see them.

    Noise spreads over all coordinates of the data alike, and a conductivity over few. So the test for one is made in
    those few, where thousands of others cannot drown it.
    """

    fit: Fit
    probes: Probes

    @cached_property
    def excess(self) -> float:
        """The part of χ² that is no noise, or 0 if that is in doubt."""
        if self.variance > SIGNIFICANT**2:  # No statement of the noise is that wrong.
            return self.fit.squares - len(self.fit.residuals)
        squares, variance = np.cumsum(self._coefficients**2), self.variance
        counts = np.arange(1, len(squares) + 1)
        beyond = squares - variance * counts
        clear = beyond > variance * SIGNIFICANT * (np.sqrt(2 * counts) + 3)
        return float(beyond[clear].max(initial=0))

    @cached_property
    def variance(self) -> float:
        """That of the other coordinates, over the stated one, and at least 1."""
        others = len(self.fit.residuals) - len(self._coefficients) - self.fit.jacobian.shape[1]
        return noise_variance(self.fit.squares - self._coefficients @ self._coefficients, others)

    def candidate(self) -> Array | None:
        """The candidate inclusion: the ball that would explain most, if any would beyond doubt."""
        points, sizes = self.probes.points, np.linalg.norm(self._projected, axis=1)
        clear = np.all([shape_of(each).level(points) > 1.3 for each in self.fit.objects], axis=0)
        scores = clear * (self._projected @ self.fit.residuals) / sizes
        best = np.abs(scores).argmax()
        if scores[best] ** 2 < SIGNIFICANT**2 * self.variance:
            return None
        contrast: complex = 3.0 if scores[best] > 0 else 0.25
        if self.probes.units[best] != 1:
            contrast = np.exp(1j * np.sign(scores[best]))
        radius = np.cbrt(abs(scores[best] / sizes[best] * (contrast + 2) / (contrast - 1)) / (4 * np.pi))
        return numbers_of(points[best], np.clip(radius, 0.04, 0.3) ** 2 * np.eye(3), contrast)

    @cached_property
    def _projected(self) -> Array:
        """The probes' Jacobian without what moving the objects would do as well."""
        basis = np.linalg.qr(self.fit.jacobian).Q
        return self.probes.jacobian - self.probes.jacobian @ basis @ basis.T

    @cached_property
    def _coefficients(self) -> Array:
        """The residuals along the probes' principal directions, which are at most half of all."""
        columns = self._projected / np.linalg.norm(self.probes.jacobian, axis=1)[:, None]
        values, vectors = np.linalg.eigh(columns @ columns.T)
        kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1][: len(self.fit.residuals) // 2]
        return (columns @ self.fit.residuals) @ vectors[:, kept] / np.sqrt(values[kept])

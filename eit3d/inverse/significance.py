"""Whether the data calls for a feature.

A feature's template is its own part of the linear image. Each template gets an amplitude, and all are fitted together.
Their rivals are the errors of the data, the nuisances, and a diffuse image of the likeliest strength, which stands for
all that the templates miss. The significance is the amplitude over its standard deviation. The ringing of a stronger
feature has none, since no reading needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit3d.inverse.features import Feature, templates
from eit3d.inverse.linear_estimate import ALPHAS, SIGNIFICANT, LinearEstimate
from eit3d.runtime.arrays import Array

_CHOICES = 4
"""A template's place and size were taken from the data too, which uses up so many of its dimensions."""
_WIDEST = 10
"""The standard deviation of an amplitude before the data is known. The image itself has 1."""
_SHARE = 0.1
"""A part of the data speaks for a feature if it has this share of its change."""


@dataclass(frozen=True, eq=False)
class Judge:
    """The linear `estimates` for the parts of some whitened `data` (parts, R), which is by default their own."""

    estimates: Sequence[LinearEstimate]
    data: Array | None = None

    def significances(self, features: list[Feature], unit: complex) -> Array:
        """Those (F,) of some features in the unit ball. A unit of their log-contrast adds the `unit` to γ / γ₀."""
        found = np.zeros(len(features))
        for part, (estimate, share) in enumerate(zip(self.estimates, (unit.real, unit.imag), strict=False)):
            if features and abs(share) > _SHARE * abs(unit):
                system = estimate.system
                data = np.sign(share) * (system.misfit.residuals() if self.data is None else self.data[part])
                image = estimate.prior.shown(system.samples, estimate.solve(data))
                columns = system.jacobian @ templates(features, system.samples.points, image)
                found = np.maximum(found, _significances(estimate, columns, data))
        return found


def _significances(estimate: LinearEstimate, columns: Array, data: Array) -> Array:
    """Those (F,) of some whitened `columns` (R, F) in the `data`. The weakest goes, until all are significant."""
    both, tikhonov, freedom = np.column_stack([columns, data]), estimate.tikhonov, estimate.system.misfit.freedom
    along, growth = tikhonov.coefficients(both), tikhonov.eigenvalues / tikhonov.largest / ALPHAS[::5, None]
    grams = both.T @ both - (along.T * (growth / (1 + growth))[:, None]) @ along
    found, kept = np.zeros(columns.shape[1]), np.flatnonzero(columns.any(axis=0))
    while len(kept):
        normal, products = grams[:, kept[:, None], kept] + np.eye(len(kept)) / _WIDEST**2, grams[:, kept, -1]
        covariances, rest = np.linalg.inv(normal), max(freedom - len(kept), 1)
        amplitudes = np.einsum("aij,aj->ai", covariances, products)
        squares = np.maximum(grams[:, -1, -1] - (amplitudes * products).sum(axis=1), 0)
        variances = np.maximum(squares / rest, 1)
        scores = squares / variances + rest * np.log(variances) + np.log1p(growth).sum(axis=1)
        best, unused = np.argmin(scores + np.linalg.slogdet(normal)[1]), max(1 - _CHOICES * len(kept) / freedom, 1e-6)
        found[kept] = amplitudes[best] * np.sqrt(unused / np.abs(variances[best] * np.diag(covariances[best])))
        if found[kept].min() >= SIGNIFICANT:
            break
        kept = np.delete(kept, found[kept].argmin())
    return found

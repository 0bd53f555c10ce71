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
from eit3d.inverse.linear_estimate import ALPHAS, LinearEstimate
from eit3d.runtime.arrays import Array

LISTED = 4.5
"""The least significance. Chance reaches it in under one of a hundred images with a thousand independent spots."""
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
                data = estimate.system.misfit.residuals() if self.data is None else self.data[part]
                found = np.maximum(found, _by_elimination(estimate, features, np.sign(share) * data))
        return found


def _by_elimination(estimate: LinearEstimate, features: list[Feature], data: Array) -> Array:
    """The weakest feature goes, and leaves its part of the image to its neighbours, until all are significant."""
    system, found, kept = estimate.system, np.zeros(len(features)), np.arange(len(features))
    image = estimate.prior.shown(system.samples, estimate.solve(data))
    while len(kept):
        columns = system.jacobian @ templates([features[each] for each in kept], system.samples.points, image)
        found[kept] = _significances(estimate, columns, data)
        if found[kept].min() >= LISTED:
            break
        kept = np.delete(kept, found[kept].argmin())
    return found


def _significances(estimate: LinearEstimate, columns: Array, data: Array) -> Array:
    """Those (F,) of some whitened `columns` (R, F) in the `data`."""
    both, tikhonov, freedom = np.column_stack([columns, data]), estimate.tikhonov, estimate.system.misfit.freedom
    along, growth = tikhonov.coefficients(both), tikhonov.eigenvalues / tikhonov.largest / ALPHAS[::5, None]
    grams, count = both.T @ both - (along.T * (growth / (1 + growth))[:, None]) @ along, columns.shape[1]
    normal, products, rest = grams[:, :-1, :-1] + np.eye(count) / _WIDEST**2, grams[:, :-1, -1], max(freedom - count, 1)
    covariances = np.linalg.inv(normal)
    amplitudes = np.einsum("aij,aj->ai", covariances, products)
    squares = np.maximum(grams[:, -1, -1] - (amplitudes * products).sum(axis=1), 0)
    variances = np.maximum(squares / rest, 1)
    scores = squares / variances + rest * np.log(variances) + np.log1p(growth).sum(axis=1)
    best, unused = np.argmin(scores + np.linalg.slogdet(normal)[1]), max(1 - _CHOICES * count / freedom, 1e-6)
    return amplitudes[best] * np.sqrt(unused / np.abs(variances[best] * np.diag(covariances[best])))

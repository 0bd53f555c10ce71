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
    """The linear `estimates` for the parts of some frames. By default the one frame is their own.

    Each part of other `frames` is their whitened data (F, R), δγ (F, P) as its linear image shows it, and which of
    their readings (F, R) were missing, and have been predicted.
    """

    estimates: Sequence[LinearEstimate]
    frames: Sequence[tuple[Array, Array, Array]] | None = None

    def significances(self, features: list[list[Feature]], unit: complex) -> Array:
        """Those (F, ·) of each frame's features in the unit ball. A log-contrast of 1 adds the `unit` to γ / γ₀."""
        found = np.zeros((len(features), max(map(len, features))))
        for part, (estimate, share) in enumerate(zip(self.estimates, (unit.real, unit.imag), strict=False)):
            if found.size and abs(share) > _SHARE * abs(unit):
                data, images, missing = self.frames[part] if self.frames else _own_frame(estimate)
                signed = (data, images) if share > 0 else (-data, -images)
                found = np.maximum(found, _by_elimination(estimate, features, *signed, missing))
        return found


def _own_frame(estimate: LinearEstimate) -> tuple[Array, Array, Array]:
    data, image = estimate.system.misfit.residuals(), estimate.prior.shown(estimate.system.samples, estimate.change)
    return data[None], image[None], np.zeros((1, len(data)), bool)


def _by_elimination(
    estimate: LinearEstimate, features: list[list[Feature]], data: Array, images: Array, missing: Array
) -> Array:
    """The weakest feature goes, and leaves its part of the image to its neighbours, until all are significant."""
    system, counts = estimate.system, np.array([len(each) for each in features])
    kept = np.arange(counts.max()) < counts[:, None]
    found, jacobian = np.zeros(kept.shape), system.jacobian.astype(images.dtype, copy=False)
    for count in range(counts.max(), 0, -1):
        if not len(frames := np.flatnonzero(kept.sum(axis=1) == count)):
            continue
        ranks = np.nonzero(kept[frames])[1].reshape(-1, count)
        own = [[features[frame][rank] for rank in row] for frame, row in zip(frames, ranks, strict=True)]
        shapes = templates(own, system.samples.points, images[frames]).reshape(ranks.size, -1)
        columns = (shapes @ jacobian.T).astype(float)
        columns = estimate.as_completed(columns.reshape(*ranks.shape, -1), missing[frames])
        freedom = np.maximum(system.misfit.freedom - missing[frames].sum(axis=1, keepdims=True), 1)
        found[frames[:, None], ranks] = scores = _significances(estimate, columns, data[frames], freedom)
        weak = scores.min(axis=1) < LISTED
        kept[frames[weak], ranks[weak, scores[weak].argmin(axis=1)]] = False
    return found


def _significances(estimate: LinearEstimate, columns: Array, data: Array, freedom: Array) -> Array:
    """Those (F, N) of some whitened `columns` (F, N, R) in the `data` (F, R), which has `freedom` (F, 1) dimensions."""
    both, tikhonov, count = np.concatenate([columns, data[:, None]], axis=1), estimate.tikhonov, columns.shape[1]
    along = tikhonov.coefficients(both.reshape(-1, both.shape[2]).T).T.reshape(len(data), count + 1, -1)
    growth = tikhonov.eigenvalues / tikhonov.largest / ALPHAS[::5, None]
    diffuse = (along[:, :, None] * along[:, None]).reshape(len(data) * (count + 1) ** 2, -1) @ (growth / (1 + growth)).T
    grams = (both @ both.mT)[:, None] - np.moveaxis(diffuse.reshape(len(data), count + 1, count + 1, -1), 3, 1)
    normal, products = grams[..., :-1, :-1] + np.eye(count) / _WIDEST**2, grams[..., :-1, -1]
    covariances, rest = np.linalg.inv(normal), np.maximum(freedom - count, 1)
    amplitudes = np.einsum("faij,faj->fai", covariances, products)
    squares = np.maximum(grams[..., -1, -1] - (amplitudes * products).sum(axis=2), 0)
    variances = np.maximum(squares / rest, 1)
    scores = squares / variances + rest * np.log(variances) + np.log1p(growth).sum(axis=1)
    best = np.arange(len(data)), np.argmin(scores + np.linalg.slogdet(normal)[1], axis=1)
    unused, spreads = np.maximum(1 - _CHOICES * count / freedom, 1e-6), np.linalg.diagonal(covariances[best])
    return amplitudes[best] * np.sqrt(unused / np.abs(variances[best][:, None] * spreads))

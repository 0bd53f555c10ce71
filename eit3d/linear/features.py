"""The separate extremes of an image, and the part of it that belongs to each.

Whether the data calls for a feature.

A feature's template is its own part of the linear image. Each template gets an amplitude, and all are fitted together.
Their rivals are the errors of the data, the nuisances, and a diffuse image of the likeliest strength, which stands for
all that the templates miss. The significance is the amplitude over its standard deviation. The ringing of a stronger
feature has none, since no reading needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit3d.geometry.samples import Support
from eit3d.linear.estimate import ALPHAS, LinearEstimate
from eit3d.runtime.arrays import Array

_LEAST_CONTRAST = 0.02
_MAX_FEATURES = 12
_FOOT = 0.25
"""The share of its peak down to which a feature's template follows the image."""


@dataclass(frozen=True)
class Feature:
    """An extreme of the image. Where it exceeds half its peak, it has this centroid and the volume of such a ball.

    In a plane it has the area of such a disc. The data calls for it by its `significance`, in standard deviations.
    Releases 1 and 2 stored none.
    """

    position: list[float]
    diameter: float
    contrast: float
    significance: float | None = None


def find_features(support: Support, contrasts: Array, least: float = _LEAST_CONTRAST) -> list[list[Feature]]:
    """For each of some log-`contrasts` (F, P), the extremes that reach the `least` one and half of its strongest.

    They are in the order of their strength. In a plane their positions are NaN across it.
    """
    found: list[list[Feature]] = [[] for _ in contrasts]
    all_peaks = _peaks(support, contrasts, least)
    images, ranks = np.nonzero(all_peaks[:, :_MAX_FEATURES] >= 0)
    if not len(images):
        return found
    peaks, others = all_peaks[images, ranks], all_peaks[images]
    heights = contrasts[images, peaks]
    relative = contrasts[images] / heights[:, None]
    points, weights, values = support.quadrature(relative, support.connected(relative >= 0.5, peaks))

    # What lies above half of several peaks belongs to the nearest.
    rivals = (others >= 0) & (np.take_along_axis(relative, others, axis=1) > 0)
    owners, places = np.divmod(np.flatnonzero(values > 0.5), len(points))
    tops = support.points[others]
    distances = np.where(rivals, (tops**2).sum(axis=2), np.inf)[owners]
    distances -= 2 * np.einsum("pki,pi->pk", tops[owners], points[places])
    own = distances.argmin(axis=1) == ranks[owners]
    owners, places = owners[own], places[own]
    sizes, excess = np.bincount(owners, weights[places], len(peaks)), weights[places] * (values[owners, places] - 0.5)
    total, *moments = (np.bincount(owners, excess * each, len(peaks)) for each in (1, *points[places].T))
    positions = np.divide(moments, total, out=support.points[peaks].T.copy(), where=total > 0).T
    diameters = np.cbrt(6 * sizes / np.pi) if support.across is None else np.sqrt(4 * sizes / np.pi)
    positions[:, np.arange(3) == support.across] = np.nan
    facts = positions.tolist(), diameters.tolist(), np.exp(heights.astype(float)).tolist()
    for image, feature in zip(images, map(Feature, *facts), strict=True):
        found[image].append(feature)
    return found


def _peaks(support: Support, contrasts: Array, least: float) -> Array:
    """Their points (F, ·), and after those −1. Two are separate if the contrast drops by 15% between them."""
    strengths = np.abs(contrasts)
    floors = np.maximum(strengths.max(axis=1, keepdims=True) / 2, max(least, 1e-12))
    candidates = strengths * (strengths >= np.maximum(support.highest_nearby(strengths), floors))
    peaks, counts = np.full((len(contrasts), 4 * _MAX_FEATURES), -1), np.zeros(len(contrasts), int)
    left = np.arange(len(contrasts))
    for _ in range(peaks.shape[1]):
        tops = candidates[left].argmax(axis=1)
        left, tops = (each[candidates[left, tops] > 0] for each in (left, tops))
        if not len(left):
            break
        summits = support.connected(contrasts[left] / contrasts[left, tops, None] >= 0.85, tops)
        candidates[left] *= ~summits  # A plateau has thousands.
        is_known = (np.take_along_axis(summits, peaks[left], axis=1) & (peaks[left] >= 0)).any(axis=1)
        is_new = ~is_known & ((strengths[left] * summits).max(axis=1) <= strengths[left, tops])
        peaks[left[is_new], counts[left[is_new]]] = tops[is_new]
        counts[left[is_new]] += 1
    return peaks[:, : counts.max(initial=0)]


def templates(features: Sequence[Sequence[Feature]], points: Array, contrasts: Array) -> Array:
    """Each feature's own part (F, N, P) of its one of some log-`contrasts` (F, P), which have N `features` each.

    It ends at a valley, or at its foot.
    """
    facts = [[*each.position, each.diameter, np.sign(each.contrast - 1)] for own in features for each in own]
    *positions, diameters, signs = np.array(facts, contrasts.dtype).reshape(-1, 5).T.reshape(5, len(features), -1, 1)
    axes = zip(points.T.astype(contrasts.dtype), positions, strict=True)
    squares = sum((along - own) ** 2 for along, own in axes if not np.isnan(own).any())
    heights = signs * contrasts[:, None]
    reaches = np.where(heights > 0, squares / np.maximum(diameters, float(np.ptp(points, axis=0).max()) / 20) ** 2, 9)
    heights *= reaches <= np.minimum(reaches.min(axis=1, keepdims=True, initial=9), 1.5**2)
    return signs * np.maximum(heights - _FOOT * heights.max(axis=2, keepdims=True), 0)


LISTED = 4.5
"""The least significance. Chance reaches it in under one of a hundred images with a thousand independent spots."""
_CHOICES = 4
"""A template's place and size were taken from the data too, which uses up so many of its dimensions."""
_WIDEST = 10
"""The standard deviation of an amplitude before the data is known. The image itself has 1."""
_SHARE = 0.1
"""A part of the data speaks for a feature if it has this share of its change."""


@dataclass(frozen=True, eq=False)
class SignificanceTest:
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

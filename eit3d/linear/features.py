"""The features of an image, which are its separate extremes, and the test of whether the data calls for each.

A feature's template is its own part of the linear image. Each template gets an amplitude, and all are fitted together.
They compete with the errors of the data, the nuisances, and a diffuse image of the likeliest strength, which stands for
all that the templates miss. The significance is the amplitude over its standard deviation. The ringing of a stronger
feature has none, since no reading needs it.

F counts frames or their images, N the features of each, P points and R readings. A log-contrast is log(γ / γ₀), for the
background γ₀.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit3d.geometry.samples import Support
from eit3d.linear.estimate import ALPHAS, LinearEstimate
from eit3d.runtime.arrays import Array

_LEAST_CONTRAST = 0.02
"""The least absolute log-contrast of a feature, by default."""
_MAX_FEATURES = 12
"""The most features that are reported for one image."""
_FOOT = 0.25
"""The share of its peak down to which a feature's template follows the image."""
LEAST_SIGNIFICANCE = 4.5
"""The least significance of a feature that is listed, in standard deviations. Chance reaches it in under one of a
hundred images with a thousand independent spots."""
_TEMPLATE_PARAMETERS = 4
"""The degrees of freedom that each template uses up, since its place and its size were taken from the data too."""
_AMPLITUDE_DEVIATION = 10
"""The prior standard deviation of a template's amplitude. The linear image itself has the amplitude 1."""
_LEAST_PART = 0.1
"""The share of a feature's change that the real or the imaginary part of the data must have, to be tested for it."""


@dataclass(frozen=True)
class Feature:
    """An extreme of an image, described by the region in which the log-contrast exceeds half of its peak.

    `position` is the region's centroid, weighted by that excess. `diameter` is that of a ball of the region's volume,
    or in a plane of a disc of its area. `contrast` is γ / γ₀ at the peak. `significance` tells how clearly the data
    calls for the feature, in standard deviations. It is None before the test, and in results of releases 1 and 2.
    """

    position: list[float]
    diameter: float
    contrast: float
    significance: float | None = None


def find_features(support: Support, contrasts: Array, least: float = _LEAST_CONTRAST) -> list[list[Feature]]:
    """The features of each image of log-`contrasts` (F, P) on a `support`, strongest first.

    An extreme counts if its absolute log-contrast reaches `least`, and half of the image's largest. Lengths are in the
    support's units. In a plane, the coordinate across it is NaN.
    """
    features: list[list[Feature]] = [[] for _ in contrasts]
    all_peaks = _peaks(support, contrasts, least)
    images, ranks = np.nonzero(all_peaks[:, :_MAX_FEATURES] >= 0)
    if not len(images):
        return features
    peaks, others = all_peaks[images, ranks], all_peaks[images]
    heights = contrasts[images, peaks]
    relative = contrasts[images] / heights[:, None]
    points, weights, values = support.quadrature(relative, support.connected(relative >= 0.5, peaks))

    # What lies above half of several peaks belongs to the nearest.
    same_sign = (others >= 0) & (np.take_along_axis(relative, others, axis=1) > 0)
    owners, places = np.divmod(np.flatnonzero(values > 0.5), len(points))
    tops = support.points[others]
    distances = np.where(same_sign, (tops**2).sum(axis=2), np.inf)[owners]
    distances -= 2 * np.einsum("pki,pi->pk", tops[owners], points[places])
    is_nearest = distances.argmin(axis=1) == ranks[owners]
    owners, places = owners[is_nearest], places[is_nearest]

    sizes = np.bincount(owners, weights[places], len(peaks))
    excess = weights[places] * (values[owners, places] - 0.5)
    total, *moments = (np.bincount(owners, excess * coordinate, len(peaks)) for coordinate in (1, *points[places].T))
    positions = np.divide(moments, total, out=support.points[peaks].T.copy(), where=total > 0).T
    diameters = np.cbrt(6 * sizes / np.pi) if support.across is None else np.sqrt(4 * sizes / np.pi)
    positions[:, np.arange(3) == support.across] = np.nan
    fields = positions.tolist(), diameters.tolist(), np.exp(heights.astype(float)).tolist()
    for image, feature in zip(images, map(Feature, *fields), strict=True):
        features[image].append(feature)
    return features


def _peaks(support: Support, contrasts: Array, least: float) -> Array:
    """The indices (F, ·) of the points at which each image peaks, strongest first and padded with −1.

    Two peaks are separate if the log-contrast drops by 15% between them.
    """
    strengths = np.abs(contrasts)
    floors = np.maximum(strengths.max(axis=1, keepdims=True) / 2, max(least, 1e-12))
    candidates = strengths * (strengths >= np.maximum(support.highest_nearby(strengths), floors))
    peaks = np.full((len(contrasts), 4 * _MAX_FEATURES), -1)
    counts = np.zeros(len(contrasts), int)
    searching = np.arange(len(contrasts))
    for _ in range(peaks.shape[1]):
        tops = candidates[searching].argmax(axis=1)
        has_candidate = candidates[searching, tops] > 0
        searching, tops = searching[has_candidate], tops[has_candidate]
        if not len(searching):
            break
        summits = support.connected(contrasts[searching] / contrasts[searching, tops, None] >= 0.85, tops)
        candidates[searching] *= ~summits  # A plateau has thousands.
        is_known = (np.take_along_axis(summits, peaks[searching], axis=1) & (peaks[searching] >= 0)).any(axis=1)
        is_new = ~is_known & ((strengths[searching] * summits).max(axis=1) <= strengths[searching, tops])
        peaks[searching[is_new], counts[searching[is_new]]] = tops[is_new]
        counts[searching[is_new]] += 1
    return peaks[:, : counts.max(initial=0)]


def templates(features: Sequence[Sequence[Feature]], points: Array, contrasts: Array) -> Array:
    """The templates (F, N, P) of the `features`: each one's own part of its image of log-`contrasts` (F, P).

    Every image has N features. Each of the `points` (P, 3) belongs to the feature of its sign that is the fewest
    diameters away, if that is at most 1.5. A template is lowered by `_FOOT` of its peak, and so ends at its foot or at
    the valley towards its neighbour.
    """
    fields = [
        [*feature.position, feature.diameter, np.sign(feature.contrast - 1)]
        for listed in features
        for feature in listed
    ]
    *positions, diameters, signs = np.array(fields, contrasts.dtype).reshape(-1, 5).T.reshape(5, len(features), -1, 1)
    axes = zip(points.T.astype(contrasts.dtype), positions, strict=True)
    squares = sum((along - center) ** 2 for along, center in axes if not np.isnan(center).any())
    heights = signs * contrasts[:, None]
    widths = np.maximum(diameters, float(np.ptp(points, axis=0).max()) / 20)
    reaches = np.where(heights > 0, squares / widths**2, 9)
    heights *= reaches <= np.minimum(reaches.min(axis=1, keepdims=True, initial=9), 1.5**2)
    return signs * np.maximum(heights - _FOOT * heights.max(axis=2, keepdims=True), 0)


@dataclass(frozen=True, eq=False)
class SignificanceTest:
    """The test of features against the data, by the linear `estimates` of its real and any imaginary part.

    By default it tests the one frame that the estimates were fitted to. To test other frames, `frames` has three arrays
    for each part: the whitened data (F, R), δγ (F, P) as the linear image shows it, and the mask (F, R) of the readings
    that were missing and have been predicted.
    """

    estimates: Sequence[LinearEstimate]
    frames: Sequence[tuple[Array, Array, Array]] | None = None

    def significances(self, features: list[list[Feature]], unit: complex) -> Array:
        """The significances (F, ·) of each frame's `features`, in standard deviations and padded with 0.

        Positions and diameters are those in the unit ball. A log-contrast of 1 adds the complex `unit` to γ / γ₀, which
        tells in which parts of the data a feature shows. The largest significance in those parts counts.
        """
        significances = np.zeros((len(features), max(map(len, features))))
        for part, (estimate, share) in enumerate(zip(self.estimates, (unit.real, unit.imag), strict=False)):
            if significances.size and abs(share) > _LEAST_PART * abs(unit):
                data, images, missing = self.frames[part] if self.frames else _own_frame(estimate)
                signed = (data, images) if share > 0 else (-data, -images)
                significances = np.maximum(significances, _by_elimination(estimate, features, *signed, missing))
        return significances


def _own_frame(estimate: LinearEstimate) -> tuple[Array, Array, Array]:
    """The whitened data (1, R), the image (1, P) and the mask of missing readings (1, R) of an estimate's own frame."""
    data = estimate.system.misfit.residuals()
    image = estimate.prior.shown(estimate.system.samples, estimate.change)
    return data[None], image[None], np.zeros((1, len(data)), bool)


def _by_elimination(
    estimate: LinearEstimate, features: list[list[Feature]], data: Array, images: Array, missing: Array
) -> Array:
    """The significances (F, ·) of each frame's `features`, by backward elimination.

    The weakest feature is dropped, and leaves its part of the image to its neighbours, until all reach
    `LEAST_SIGNIFICANCE`. A dropped one keeps its last significance. The three arrays are as in
    `SignificanceTest.frames`.
    """
    system = estimate.system
    counts = np.array([len(listed) for listed in features])
    kept = np.arange(counts.max()) < counts[:, None]
    significances = np.zeros(kept.shape)
    jacobian = system.jacobian.astype(images.dtype, copy=False)
    for count in range(counts.max(), 0, -1):
        frames = np.flatnonzero(kept.sum(axis=1) == count)
        if not len(frames):
            continue
        ranks = np.nonzero(kept[frames])[1].reshape(-1, count)
        remaining = [[features[frame][rank] for rank in row] for frame, row in zip(frames, ranks, strict=True)]
        shapes = templates(remaining, system.samples.points, images[frames]).reshape(ranks.size, -1)
        columns = (shapes @ jacobian.T).astype(float)
        columns = estimate.as_completed(columns.reshape(*ranks.shape, -1), missing[frames])
        freedom = np.maximum(system.misfit.freedom - missing[frames].sum(axis=1, keepdims=True), 1)
        significances[frames[:, None], ranks] = scores = _significances(estimate, columns, data[frames], freedom)
        weak = scores.min(axis=1) < LEAST_SIGNIFICANCE
        kept[frames[weak], ranks[weak, scores[weak].argmin(axis=1)]] = False
    return significances


def _significances(estimate: LinearEstimate, columns: Array, data: Array, freedom: Array) -> Array:
    """The significances (F, N) of whitened `columns` (F, N, R) that are fitted together to the whitened `data` (F, R).

    The data has `freedom` (F, 1) dimensions. The diffuse image has the prior of the `estimate`, with the likeliest of
    every fifth α. The errors have the variance that the residual shows, but no less than 1.
    """
    tikhonov = estimate.tikhonov
    count = columns.shape[1]
    both = np.concatenate([columns, data[:, None]], axis=1)

    # Integrate the diffuse image out of the Gram matrices of the columns and the data, for each α.
    along = tikhonov.coefficients(both.reshape(-1, both.shape[2]).T).T.reshape(len(data), count + 1, -1)
    growth = tikhonov.eigenvalues / tikhonov.largest / ALPHAS[::5, None]
    pairs = (along[:, :, None] * along[:, None]).reshape(len(data) * (count + 1) ** 2, -1)
    diffuse = pairs @ (growth / (1 + growth)).T
    grams = (both @ both.mT)[:, None] - np.moveaxis(diffuse.reshape(len(data), count + 1, count + 1, -1), 3, 1)

    # Fit the amplitudes, and take the α of greatest evidence.
    normal = grams[..., :-1, :-1] + np.eye(count) / _AMPLITUDE_DEVIATION**2
    products = grams[..., :-1, -1]
    covariances = np.linalg.inv(normal)
    residual_freedom = np.maximum(freedom - count, 1)
    amplitudes = np.einsum("faij,faj->fai", covariances, products)
    squares = np.maximum(grams[..., -1, -1] - (amplitudes * products).sum(axis=2), 0)
    variances = np.maximum(squares / residual_freedom, 1)
    scores = squares / variances + residual_freedom * np.log(variances) + np.log1p(growth).sum(axis=1)
    best = np.arange(len(data)), np.argmin(scores + np.linalg.slogdet(normal)[1], axis=1)
    unused = np.maximum(1 - _TEMPLATE_PARAMETERS * count / freedom, 1e-6)
    spreads = np.linalg.diagonal(covariances[best])
    return amplitudes[best] * np.sqrt(unused / np.abs(variances[best][:, None] * spreads))

"""The features of an image: one for each connected object that stands out from the background.

F counts images, N the features of each, and P points. A log-contrast is log(γ / γ₀), for the background γ₀.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit3d.geometry.samples import Support
from eit3d.runtime.arrays import Array

LEAST_CONTRAST = 0.02
"""The least absolute log-contrast of a feature, by default."""
_MAX_FEATURES = 12
"""The most features that are reported for one image."""
_FOOT = 0.25
"""The share of its peak down to which a feature's template follows the image."""
_SADDLE = 0.85
"""The share of the lower of two peaks below which the image must fall between them, for them to be two objects."""


@dataclass(frozen=True)
class Feature:
    """An extreme of an image, described by the region in which the log-contrast exceeds half of its peak.

    `position` is the region's centroid, weighted by that excess. `diameter` is that of a ball of the region's volume,
    or in a plane of a disc of its area. `contrast` is γ / γ₀ at the peak. `significance` tells how clearly the data
    calls for the feature, in standard deviations, and `uncertainty` is the standard deviation of its log-contrast.
    `volume` is the region's, and NaN in a plane. The last three are None before the test, and in some older results.

    A sharp object is its own region, and has a volume in a plane too, with the standard deviation `volume_uncertainty`.
    If its value saturates the data, the contrast is known only to lie beyond the `contrast_bound`, as seen from 1.
    """

    position: list[float]
    diameter: float
    contrast: float
    significance: float | None = None
    uncertainty: float | None = None
    volume: float | None = None
    volume_uncertainty: float | None = None
    contrast_bound: float | None = None


def find_features(
    support: Support, contrasts: Array, least: float = LEAST_CONTRAST, share: float = 0.0
) -> list[list[Feature]]:
    """The features of each image of log-`contrasts` (F, P) on a `support`, strongest first.

    An extreme counts if its absolute log-contrast reaches `least`, and a `share` of the image's largest. Lengths are in
    the support's units. In a plane, the coordinate across it is NaN.
    """
    features: list[list[Feature]] = [[] for _ in contrasts]
    all_peaks = _peaks(support, contrasts, least, share)
    images, ranks = np.nonzero(all_peaks >= 0)
    if not len(images):
        return features
    peaks, others = all_peaks[images, ranks], all_peaks[images]
    heights = contrasts[images, peaks]
    relative = contrasts[images] / heights[:, None]
    points, weights, values = support.quadrature(relative, support.connected(relative >= 0.5, peaks))

    # What lies above half of several peaks belongs to the nearest.
    same_sign = (others >= 0) & (np.take_along_axis(relative, others, axis=1) > 0)
    owners, places = np.divmod(np.flatnonzero((values > 0.5) & (values < 1 / _SADDLE)), len(points))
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


def _peaks(support: Support, contrasts: Array, least: float, share: float) -> Array:
    """The indices (F, ·) of the points at which each image peaks, strongest first and padded with −1."""
    strengths = np.abs(contrasts)
    floors = np.maximum(strengths.max(axis=1, keepdims=True) * share, max(least, 1e-12))
    candidates = strengths * (strengths >= np.maximum(support.highest_nearby(strengths), floors))
    peaks = np.full((len(contrasts), _MAX_FEATURES), -1)
    counts = np.zeros(len(contrasts), int)
    searching = np.arange(len(contrasts))
    for _ in range(4 * _MAX_FEATURES):
        tops = candidates[searching].argmax(axis=1)
        has_candidate = (candidates[searching, tops] > 0) & (counts[searching] < _MAX_FEATURES)
        searching, tops = searching[has_candidate], tops[has_candidate]
        if not len(searching):
            break
        summits = support.connected(contrasts[searching] / contrasts[searching, tops, None] >= _SADDLE, tops)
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

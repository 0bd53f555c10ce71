"""The separate extremes of an image, and the part of it that belongs to each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit3d.geometry.supports import Support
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

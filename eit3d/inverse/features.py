"""The separate extremes of an image, and the part of it that belongs to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eit3d.geometry.supports import OnMesh, OnSamples
from eit3d.runtime.arrays import Array

_LEAST_CONTRAST = 0.02
_MAX_FEATURES = 12
_FOOT = 0.25
"""The share of its peak down to which a feature's template follows the image."""


@dataclass(frozen=True)
class Feature:
    """An extreme of the image. Where it exceeds half its peak, it has this centroid and the volume of such a ball.

    The data calls for it by its `significance`, in standard deviations. Releases 1 and 2 stored none.
    """

    position: list[float]
    diameter: float
    contrast: float
    significance: float | None = None


def find_features(
    support: OnMesh | OnSamples, contrast: Array, unknown_axis: str | None = None, least: float = _LEAST_CONTRAST
) -> list[Feature]:
    """Separate extremes of a log-`contrast` that reach the `least` one and half of the strongest, in that order.

    Two are separate if the contrast drops by 15% between them. Along an `unknown_axis` positions are NaN, and
    extremes that differ only along it are one.
    """
    strength = np.abs(contrast)
    least = max(strength.max() / 2, least, 1e-12)
    candidates = np.flatnonzero(strength >= np.maximum(support.highest_nearby(strength), least))
    peaks: list[int] = []
    for _ in range(4 * _MAX_FEATURES):
        if not len(candidates):
            break
        peak = candidates[strength[candidates].argmax()]
        summit = support.connected(contrast / contrast[peak] >= 0.85, peak)
        candidates = candidates[~summit[candidates]]  # A plateau has thousands.
        if strength[summit].max() <= strength[peak] and not summit[peaks].any():
            peaks.append(peak)

    features = []
    for peak in peaks[:_MAX_FEATURES]:
        relative = contrast / contrast[peak]
        rivals = [each for each in peaks if relative[each] > 0]
        points, weights, values = support.quadrature(relative, support.connected(relative >= 0.5, peak))
        closest = np.argmin([np.linalg.norm(points - support.points[each], axis=1) for each in rivals], axis=0)
        own = (values > 0.5) & (closest == rivals.index(peak))
        position = (
            np.average(points[own], axis=0, weights=(weights * (values - 0.5))[own])
            if own.any()
            else support.points[peak]
        )
        features.append(
            Feature(position.tolist(), float(np.cbrt(6 * weights[own].sum() / np.pi)), float(np.exp(contrast[peak])))
        )
    return _flattened(features, "xyz".index(unknown_axis)) if unknown_axis else features


def _flattened(features: list[Feature], axis: int) -> list[Feature]:
    kept: list[Feature] = []
    for each in features:
        position = np.where(np.arange(3) == axis, np.nan, each.position)
        alike = (other for other in kept if (other.contrast > 1) == (each.contrast > 1))
        if not any(np.nansum((position - other.position) ** 2) < (other.diameter / 2) ** 2 for other in alike):
            kept.append(replace(each, position=position.tolist()))
    return kept


def templates(features: Sequence[Feature], points: Array, contrast: Array) -> Array:
    """Each feature's own part (P, F) of a log-`contrast` at some `points`. It ends at a valley, or at its foot."""
    if not features:
        return np.zeros((len(points), 0))
    distances = np.sqrt(np.nansum((points[:, None] - [each.position for each in features]) ** 2, axis=-1))
    peaks, step = np.log([each.contrast for each in features]), np.ptp(points, axis=0).max() / 20
    reaches = distances / np.maximum([each.diameter for each in features], step)
    reaches[np.outer(contrast, peaks) <= 0] = np.inf
    own = (reaches <= reaches.min(axis=1, keepdims=True)) & (reaches < 1.5)
    tops = np.abs(own * contrast[:, None]).max(axis=0)
    return own * np.sign(peaks) * np.maximum(np.abs(contrast)[:, None] - _FOOT * tops, 0)

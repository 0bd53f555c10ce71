"""Numbers that describe a reconstructed conductivity: its errors against a phantom, and its features."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.runtime.arrays import Array

_LEAST_CONTRAST = 1.02
_MAX_FEATURES = 12


@dataclass(frozen=True)
class InclusionMeasures:
    """The extreme `contrast` within an inclusion, and how the volumes above half of each extreme coincide.

    `position_error` is the distance between their centroids, and `overlap` their Dice coefficient.
    """

    name: str
    true_contrast: float
    contrast: float | None = None
    position_error: float | None = None
    overlap: float | None = None


@dataclass(frozen=True)
class Errors:
    """The relative L² errors of the image and of the constant background, and measures for each inclusion."""

    relative_l2_error: float
    constant_l2_error: float | None = None
    inclusions: list[InclusionMeasures] = field(default_factory=list)


@dataclass(frozen=True)
class Feature:
    """An extreme of the image. Where it exceeds half its peak, it has this centroid and the volume of a ball."""

    position: list[float]
    diameter: float
    contrast: float


def log_contrast(conductivity: Array, background: float) -> Array:
    """log(γ / background), which weighs a doubling and a halving alike."""
    return np.log(np.maximum(conductivity / background, 1e-12))


def compare(mesh: Mesh, conductivity: Array, background: float, phantom: Phantom) -> Errors:
    """How far an image is from the truth."""
    points, weights = mesh.quadrature
    values, truth = mesh.sample(conductivity), phantom.conductivity(points)
    error, constant = (
        float(np.sqrt(weights @ (each - truth) ** 2 / (weights @ truth**2))) for each in (values, phantom.background)
    )
    if not phantom.inclusions:
        return Errors(error, constant)
    regions = phantom.region(points)
    nearest = np.argmin([each.shape.level(points) for each in phantom.inclusions], axis=0) + 1
    territories = np.where(regions > 0, regions, nearest)
    found, true = log_contrast(values, background), log_contrast(truth, phantom.background)
    inclusions = []
    for number, inclusion in enumerate(phantom.inclusions, start=1):
        contrast = inclusion.conductivity / phantom.background
        own, near = regions == number, territories == number
        measures = _match(points[near], weights[near], found[near], true[near], own[near], np.sign(contrast - 1))
        inclusions.append(InclusionMeasures(inclusion.name, contrast, *measures))
    return Errors(error, constant, inclusions)


def _match(
    points: Array, weights: Array, found: Array, true: Array, own: Array, sign: float
) -> tuple[float | None, float | None, float | None]:
    """The contrast, the position error and the overlap of one inclusion."""
    if not own.any():
        return None, None, None
    if not sign:  # It has the background's value, as the core of a shell does.
        return float(np.exp(np.average(found[own], weights=weights[own]))), None, None
    peak = (sign * found[own]).max()
    image, target = sign * found > peak / 2, own & (sign * true >= (sign * true[own]).max() / 2)
    if not (peak > 1e-9 and target.any()):
        return float(np.exp(sign * peak)), None, 0.0
    centroids = [np.average(points[part], axis=0, weights=weights[part]) for part in (image, target)]
    overlap = 2 * weights[image & target].sum() / (weights[image].sum() + weights[target].sum())
    return float(np.exp(sign * peak)), float(np.linalg.norm(centroids[0] - centroids[1])), float(overlap)


def find_features(mesh: Mesh, conductivity: Array, background: float, unknown_axis: str | None = None) -> list[Feature]:
    """Separate extremes that reach half of the strongest one's log-contrast, the strongest first.

    Two are separate if the contrast drops by 15% between them. Along an `unknown_axis` positions are NaN, and
    extremes that differ only along it are one.
    """
    contrast = log_contrast(conductivity, background)
    strength = np.abs(contrast)
    highest_nearby = np.zeros_like(strength)
    np.maximum.at(highest_nearby, mesh.cells, strength[mesh.cells].max(axis=1, keepdims=True))
    candidates = np.flatnonzero(
        strength >= np.maximum(highest_nearby, max(strength.max() / 2, np.log(_LEAST_CONTRAST)))
    )
    peaks: list[int] = []
    for peak in candidates[np.argsort(-strength[candidates])][: 4 * _MAX_FEATURES]:
        summit = _connected(mesh, contrast / contrast[peak] >= 0.85, peak)
        if strength[summit].max() <= strength[peak] and not summit[peaks].any():
            peaks.append(peak)

    features = []
    points, weights = mesh.quadrature
    for peak in peaks[:_MAX_FEATURES]:
        relative = contrast / contrast[peak]
        rivals = [each for each in peaks if relative[each] > 0]
        closest = np.argmin([np.linalg.norm(points - mesh.points[each], axis=1) for each in rivals], axis=0)
        touched = np.repeat(
            _connected(mesh, relative >= 0.5, peak)[mesh.cells].any(axis=1), len(points) // len(mesh.cells)
        )
        excess = mesh.sample(relative) - 0.5
        own = touched & (excess > 0) & (closest == rivals.index(peak))
        position = np.average(points[own], axis=0, weights=(weights * excess)[own]) if own.any() else mesh.points[peak]
        diameter = float(np.cbrt(6 * weights[own].sum() / np.pi))
        features.append(Feature(position.tolist(), diameter, float(conductivity[peak] / background)))
    return _flattened(features, "xyz".index(unknown_axis)) if unknown_axis else features


def _flattened(features: list[Feature], axis: int) -> list[Feature]:
    kept: list[Feature] = []
    for each in features:
        position = np.where(np.arange(3) == axis, np.nan, each.position)
        alike = (other for other in kept if (other.contrast > 1) == (each.contrast > 1))
        if not any(np.nansum((position - other.position) ** 2) < (other.diameter / 2) ** 2 for other in alike):
            kept.append(replace(each, position=position.tolist()))
    return kept


def _connected(mesh: Mesh, allowed: Array, seed: int) -> Array:
    """The `allowed` points that can be reached from the point `seed`, from cell to cell."""
    cells, corners = np.nonzero(allowed[mesh.cells])
    side = len(allowed) + len(mesh.cells)  # The graph joins each cell to its allowed points.
    links = np.ones(len(cells), bool), (mesh.cells[cells, corners], len(allowed) + cells)
    _, labels = scipy.sparse.csgraph.connected_components(scipy.sparse.coo_array(links, (side, side)), directed=False)
    return labels[: len(allowed)] == labels[seed]

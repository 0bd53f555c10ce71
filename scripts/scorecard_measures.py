"""The scorecard's measures: how far an image and its listed features are from the truth.

Images are compared as contrasts, which are the admittivity over its background or baseline, since recordings have an
unknown gain. Integrals are means over quasi-random points that depend on the vessel alone, and not on an image's mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.stats import qmc

import eit3d

type Field = Callable[[np.ndarray], np.ndarray]
type Score = dict[str, Any]

POINT_COUNT = 2**16
"""The number of points in the vessel's box. A ball of a tenth of the vessel's radius holds about 35 of them."""
MATCH_SLACK = 0.15
"""How far outside an object its feature may lie, in half-lengths of the vessel: a third of a typical resolution."""
LEAST_CHANGE = 0.05
"""The least change of the conductivity or susceptivity, over the background's conductivity, that makes an object."""


@dataclass(frozen=True)
class Target:
    """A true object, with the `radius` of a ball of its size and a function that says which points are `inside` it.

    The `change` is the logarithm of its contrast in conductivity. For an `imaginary` target it is the change of the
    susceptivity over the background's conductivity.
    """

    center: Sequence[float]
    radius: float
    change: float
    inside: Field
    imaginary: bool = False


@dataclass(frozen=True)
class Truth:
    """The true objects, and the true `contrast` at points (P, 3), which is None where only the places are known.

    A `flat` truth is compared in the plane z = 0 alone.
    """

    targets: Sequence[Target] = ()
    contrast: Field | None = None
    flat: bool = False


@dataclass(frozen=True)
class Feature:
    """A listed feature, whose `change` is defined as a `Target`'s. A coordinate that the data cannot tell is NaN."""

    position: Sequence[float]
    change: float
    significance: float
    imaginary: bool = False
    volume: float | None = None


@dataclass(frozen=True)
class Image:
    """An image to be scored.

    `admittivity` gives the values at points (P, 3), with NaN outside the vessel, and `background` is a blank image's
    value. `box` has the lowest and the highest corner of the vessel. `features` is None if the result has no such list.
    `checks` are further numbers that the comparison of two runs watches.
    """

    admittivity: Field
    background: complex
    box: np.ndarray
    features: Sequence[Feature] | None = None
    checks: dict[str, float | None] = field(default_factory=dict)


def image_of(result: eit3d.Reconstruction) -> Image:
    """Describe a reconstruction for scoring. On a baseline the image is its contrast, in a background of 1."""
    summary = result.summary
    if result.contrast is None:
        real_name, imaginary_name = "conductivity", "susceptivity"
        background = complex(summary["background"], summary.get("background_susceptivity") or 0)
    else:
        real_name, imaginary_name, background = "contrast", "imaginary_contrast", complex(1)
    at_nodes = getattr(result, real_name)

    def admittivity(points: np.ndarray) -> np.ndarray:
        # Quadratic cells overshoot at a sharp edge, even below zero.
        values = np.clip(result.sample(points, real_name), at_nodes.min(), at_nodes.max())
        return values if result.susceptivity is None else values + 1j * result.sample(points, imaginary_name)

    features = None
    if summary.get("features") is not None:
        features = [
            Feature(row["position"], np.log(row["contrast"]), row["significance"], volume=row.get("volume"))
            for row in summary["features"]
        ]
        for row in summary.get("susceptivity_features") or []:
            change = (row["susceptivity"] - background.imag) / background.real
            features.append(Feature(row["position"], change, row["significance"], imaginary=True))
    # The centres of two voxels along an axis lie halfway from the middle to the walls.
    quarters = np.array(result.sample_grid((2, 2, 2))[:3]).T
    keys = "relative_l2_error", "direct_l2_error", "data_misfit", "truncation", "assumption", "background"
    checks = {key: summary.get(key) for key in (*keys, "smallest_detectable")} | {"warnings": len(result.warnings)}
    return Image(admittivity, background, 2 * quarters - quarters.mean(axis=0), features, checks)


def truth_of(phantom: eit3d.Phantom, known: int = 0, flat: bool = False) -> Truth:
    """Describe a phantom as a truth. Its first `known` inclusions are anatomy, and the others are the objects.

    The phantom's lengths must be in the image's units: metres in a tank, and radii in the ball.
    """
    anatomy = eit3d.Phantom(
        phantom.inclusions[:known],
        phantom.background,
        units="m",
        background_susceptivity=phantom.background_susceptivity,
    )
    objects, targets = phantom.inclusions[known:], []
    for index, inclusion in enumerate(objects):
        shape = inclusion.shape
        around = complex(anatomy.admittivity(np.array([shape.center]))[0])
        # Later inclusions lie over earlier ones, as a core does in its shell.
        covers = [eit3d.Inclusion(later.shape, 1.0) for later in objects[index + 1 :]]
        marker = eit3d.Phantom([eit3d.Inclusion(shape, 2.0), *covers], units="m")

        def inside(points: np.ndarray, marker: eit3d.Phantom = marker) -> np.ndarray:
            return marker.conductivity(points) > 1

        changes = np.log(inclusion.conductivity / around.real), (inclusion.susceptivity - around.imag) / around.real
        for imaginary, change in zip((False, True), changes, strict=True):
            if abs(change) >= LEAST_CHANGE:
                targets.append(Target(shape.center, typical_radius(shape), change, inside, imaginary))
    return Truth(targets, lambda points: phantom.admittivity(points) / anatomy.admittivity(points), flat)


def typical_radius(shape: Any) -> float:
    """Return a shape's radius, or the geometric mean of its semi-axes."""
    if hasattr(shape, "radius"):
        return shape.radius
    semi_axes = np.array(shape.size) / 2 if isinstance(shape, eit3d.Box) else np.array(shape.radii)
    return float(np.exp(np.log(semi_axes).mean()))


def score(image: Image, truth: Truth) -> Score:
    """Measure an image against the truth. A measure that does not apply is left out.

    Returns
    -------
    dict
        `log_error` is the L² error of the log-contrast over a blank image's, and `rms` the root mean square of the
        image's log-contrast. `place` and `contrast` have an entry for each target, as `locate` defines them, and so has
        `true_contrast`. A flat truth adds the `similarity`. If features are listed, `match_features` adds its
        measures. The image's `checks` follow.
    """
    low, high = image.box
    points = low + (high - low) * qmc.Halton(3, scramble=False).random(POINT_COUNT)
    if truth.flat:
        points = points[: POINT_COUNT // 4] * [1, 1, 0]
    values = image.admittivity(points)
    in_vessel = np.isfinite(values)
    points, values = points[in_vessel], values[in_vessel]
    log_contrast = np.log(values / image.background)
    measures: Score = {"rms": root_mean_square(log_contrast)}
    if truth.contrast and truth.targets:
        true_log_contrast = np.log(truth.contrast(points))
        measures["log_error"] = root_mean_square(log_contrast - true_log_contrast) / root_mean_square(true_log_contrast)
        if truth.flat:
            measures["similarity"] = similarity(image, truth.contrast)
    real_change = np.log(values.real / image.background.real)
    imaginary_change = (values.imag - image.background.imag) / image.background.real
    located = [
        locate(target, truth.targets, points, imaginary_change if target.imaginary else real_change)
        for target in truth.targets
    ]
    measures["place"] = [place for place, _ in located]
    measures["contrast"] = [contrast for _, contrast in located]
    measures["true_contrast"] = [as_contrast(target.change, target.imaginary) for target in truth.targets]
    if image.features is not None:
        measures |= match_features(image.features, truth, MATCH_SLACK * (high - low).max() / 2)
    return {key: value for key, value in (measures | image.checks).items() if value not in (None, [])}


def similarity(image: Image, contrast: Field) -> float:
    """Score an image in the plane z = 0 against the true `contrast`, as the Kuopio Tomography Challenge does.

    The score is the mean structural similarity of the resistive and of the conductive mask, on 256 × 256 pixels with a
    Gaussian window of 80. A mask holds what exceeds 40% of the extreme of the image's log-contrast, of either sign.
    """
    x, y = (low + (high - low) * (np.arange(256) + 0.5) / 256 for low, high in image.box.T[:2])
    points = np.stack(np.meshgrid(x, y, [0.0]), axis=-1).reshape(-1, 3)
    found = np.nan_to_num(np.log(image.admittivity(points).real / image.background.real)).reshape(256, 256)
    true = np.log(contrast(points).real).reshape(256, 256)
    blurred = partial(gaussian_filter, sigma=80, mode="constant", truncate=2)
    weights, scores = blurred(np.ones((256, 256))), []
    for sign in (-1, 1):
        first, second = 1.0 * (sign * true > LEAST_CHANGE), 1.0 * (sign * found > max(0.4 * np.abs(found).max(), 1e-9))
        a, b, both = (blurred(mask) / weights for mask in (first, second, first * second))
        means = (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4)
        scores.append(np.mean(means * (2 * (both - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4)))
    return float(np.mean(scores))


def root_mean_square(values: np.ndarray) -> float:
    """Return the root mean square of real or complex values."""
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def as_contrast(change: float, imaginary: bool) -> float:
    """Turn a change into the figure that is reported: a ratio of conductivities, or the change of susceptivity."""
    return float(change if imaginary else np.exp(change))


def locate(
    target: Target, targets: Sequence[Target], points: np.ndarray, change: np.ndarray
) -> tuple[float | None, float]:
    """Return a target's place error and found contrast, from the image's `change` at the `points`.

    The found contrast is the image's extreme within the target, in the true direction. The place is the centroid of
    what exceeds half of that extreme, among the points that are no nearer to another target of the same sign. There is
    no place if the image does not go in the true direction anywhere within the target.
    """
    sign = np.sign(target.change)
    inside = target.inside(points)
    peak = (sign * change[inside]).max()
    contrast = as_contrast(sign * peak, target.imaginary)
    if peak < 1e-9:  # A blank image is uniform only to round-off.
        return None, contrast

    def distances(to: Target) -> np.ndarray:
        return np.linalg.norm(points - to.center, axis=1) - to.radius

    rivals = [other for other in targets if other.imaginary == target.imaginary and other.change * sign > 0]
    territory = inside | (distances(target) <= np.min([distances(other) for other in rivals], axis=0))
    weights = np.maximum(sign * change - peak / 2, 0) * territory
    return float(np.linalg.norm(np.average(points, axis=0, weights=weights) - target.center)), contrast


def match_features(features: Sequence[Feature], truth: Truth, slack: float) -> Score:
    """Pair features with targets one to one, and count those of each that are left over.

    A pair has the same sign, and the feature lies within the target's radius plus the `slack` of its centre. A second
    feature of one object is false. A feature of the susceptivity is not false if it lies at any object, since the
    susceptivity of recorded objects is unknown.

    Returns
    -------
    dict
        The counts `false` and `missed`, each target's `listed_place` error, `listed_contrast` and `listed_volume` over
        that of a ball of its radius, which are None if it is missed, and each feature's `significance`.
    """
    targets, axes = truth.targets, 2 if truth.flat else 3
    distances = np.zeros((len(targets), len(features)))
    near, alike = np.zeros((2, *distances.shape), bool)
    for row, target in enumerate(targets):
        for column, feature in enumerate(features):
            offset = (np.array(feature.position, float) - target.center)[:axes]
            distances[row, column] = np.sqrt(np.nansum(offset**2))
            near[row, column] = distances[row, column] <= target.radius + slack
            alike[row, column] = feature.imaginary == target.imaginary and feature.change * target.change > 0
    allowed = near & alike
    # A forbidden pair costs more than all others together, so the pairs are as many as can be.
    rows, columns = linear_sum_assignment(np.where(allowed, distances, 1 + distances.sum()))
    pairs = {row: column for row, column in zip(rows, columns, strict=True) if allowed[row, column]}
    excused = {column for column, feature in enumerate(features) if feature.imaginary and near[:, column].any()}
    places, contrasts, volumes = ([None] * len(targets) for _ in range(3))
    for row, column in pairs.items():
        places[row] = float(distances[row, column])
        contrasts[row] = as_contrast(features[column].change, features[column].imaginary)
        if features[column].volume and not truth.flat:
            volumes[row] = features[column].volume / (4 / 3 * np.pi * targets[row].radius ** 3)
    return {
        "false": len(features) - len(excused | set(pairs.values())),
        "missed": len(targets) - len(pairs),
        "listed_place": places,
        "listed_contrast": contrasts,
        "listed_volume": volumes,
        "significance": [feature.significance for feature in features],
    }

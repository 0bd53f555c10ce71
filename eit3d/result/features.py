"""The features that a result lists: the significant extremes of its conductivity and of any susceptivity."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.samples import OnMesh, OnSamples, Samples, Support
from eit3d.geometry.shapes import Plane
from eit3d.linear.features import LEAST_SIGNIFICANCE, Feature, SignificanceTest, find_features
from eit3d.runtime.arrays import Array

INSIGNIFICANT = "no extreme of the image is significant: noise and the errors of the model could make each"
"""The message for an image none of whose extremes passes the significance test."""
_LEAK = 0.15
"""The least ratio of one part's change to the other part's, near an extreme, for that to be a feature. The parts are
the real and the imaginary one, and some of each always leaks into the other.
"""


@dataclass(frozen=True)
class SusceptivityFeature:
    """An extreme of the image's imaginary part, with the value `susceptivity` there.

    The `position`, the `diameter` and the `significance` are as in a `Feature`.
    """

    position: list[float]
    diameter: float
    susceptivity: float
    significance: float | None = None


type Features = tuple[list[Feature], list[SusceptivityFeature] | None]
"""The features of one image: those of the conductivity, and those of the susceptivity, or None for a real image."""


def features_of(support: Support, images: Array, background: complex) -> list[Features]:
    """Find the extremes of the conductivity, and of any susceptivity, in each of some `images` (F, P).

    The images are admittivities at the points of the `support`, in the unit of the `background`. The extremes are not
    yet tested for their significance.
    """
    reals = find_features(support, logarithm(images.real / background.real))
    if np.isrealobj(images):
        return [(real, None) for real in reals]
    changes = (images - background) / abs(background)
    features: list[Features] = []

    def stands_out(feature: Feature, part: Array, other_part: Array) -> bool:
        """Whether the change of this `part` near a feature is more than a leak from the other part's."""
        distances = np.nansum((support.points - feature.position) ** 2, axis=1)
        near = distances <= max(distances.min(), (feature.diameter / 4) ** 2)
        return bool(np.abs(part[near]).max() >= _LEAK * np.abs(other_part[near]).max())

    extremes = find_features(support, np.clip(changes.imag, -700, 700))
    for change, real, imaginary_extremes in zip(changes, reals, extremes, strict=True):
        imaginary = [
            SusceptivityFeature(
                extreme.position, extreme.diameter, background.imag + abs(background) * math.log(extreme.contrast)
            )
            for extreme in imaginary_extremes
            if stands_out(extreme, change.imag, change.real)
        ]
        features.append(([extreme for extreme in real if stands_out(extreme, change.real, change.imag)], imaginary))
    return features


def significant_features(
    features: list[Features], judge: SignificanceTest, background: complex, domain: Domain
) -> list[Features]:
    """Keep the significant ones of each frame's `features`, and move them from the unit ball into the `domain`.

    `judge` gives each its significance, which must reach `LEAST_SIGNIFICANCE`. Positions and diameters get the domain's
    units.
    """
    center, radius = domain.center.tolist(), domain.radius

    def kept[T: (Feature, SusceptivityFeature)](candidates: list[T], significances: Array) -> list[T]:
        places = ([a + radius * b for a, b in zip(center, feature.position, strict=True)] for feature in candidates)
        return [
            replace(feature, position=place, diameter=radius * feature.diameter, significance=significance)
            for feature, place, significance in zip(candidates, places, significances.tolist(), strict=False)
            if significance >= LEAST_SIGNIFICANCE
        ]

    def as_contrast(feature: SusceptivityFeature) -> Feature:
        return Feature(
            feature.position, feature.diameter, math.exp((feature.susceptivity - background.imag) / abs(background))
        )

    real_significances = judge.significances([real for real, _ in features], 1 / complex(background))
    imaginary_significances = judge.significances(
        [list(map(as_contrast, imaginary or [])) for _, imaginary in features], 1j / background
    )
    return [
        (kept(real, real_scores), imaginary and kept(imaginary, imaginary_scores))
        for (real, imaginary), real_scores, imaginary_scores in zip(
            features, real_significances, imaginary_significances, strict=True
        )
    ]


def search_support(mesh: Mesh, domain: Domain, plane: Plane | None) -> tuple[Support, Callable[[Array], Array]]:
    """The points at which features are sought, and the map that takes values at the points of the `mesh` to them.

    The mesh lies within the unit ball, and usually its own points serve. Electrodes in one `plane` tell little of
    anything else, so then they are samples in that plane.
    """
    if plane is None:
        return OnMesh(mesh), lambda values: values
    samples = Samples.in_plane(domain.shape, domain.within(plane))
    return OnSamples(samples, plane.axis), mesh.interpolation(samples.points).__matmul__

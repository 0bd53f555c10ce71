"""The features that a result lists: those of each part of its image that the data calls for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.samples import OnMesh, OnSamples, Samples, Support
from eit3d.geometry.shapes import Plane
from eit3d.linear.features import LISTED, Feature, SignificanceTest, find_features
from eit3d.runtime.arrays import Array

INSIGNIFICANT = "no extreme of the image is significant: noise and the errors of the model could make each"
_LEAK = 0.15
"""An extreme of one part is no feature if the other part changes so much more there. Some always leaks."""


@dataclass(frozen=True)
class SusceptivityFeature:
    """A `Feature` of the imaginary part, which has the value `susceptivity` at the extreme."""

    position: list[float]
    diameter: float
    susceptivity: float
    significance: float | None = None


type Features = tuple[list[Feature], list[SusceptivityFeature] | None]


def features_of(support: Support, images: Array, background: complex) -> list[Features]:
    """For each of some `images` (F, P) of γ, the extremes of the conductivity, and those of any susceptivity."""
    reals = find_features(support, logarithm(images.real / background.real))
    if np.isrealobj(images):
        return [(each, None) for each in reals]
    changes, found = (images - background) / abs(background), list[Features]()

    def stands_out(feature: Feature, own: Array, other: Array) -> bool:
        distances = np.nansum((support.points - feature.position) ** 2, axis=1)
        near = distances <= max(distances.min(), (feature.diameter / 4) ** 2)
        return bool(np.abs(own[near]).max() >= _LEAK * np.abs(other[near]).max())

    extremes = find_features(support, np.clip(changes.imag, -700, 700))
    for change, real, others in zip(changes, reals, extremes, strict=True):
        imaginary = [
            SusceptivityFeature(
                each.position, each.diameter, background.imag + abs(background) * math.log(each.contrast)
            )
            for each in others
            if stands_out(each, change.imag, change.real)
        ]
        found.append(([each for each in real if stands_out(each, change.real, change.imag)], imaginary))
    return found


def listed(features: list[Features], judge: SignificanceTest, background: complex, domain: Domain) -> list[Features]:
    """Those of each frame's `features` in the unit ball that are significant, in the units of a `domain`."""
    center, radius = domain.center.tolist(), domain.radius

    def kept[T: (Feature, SusceptivityFeature)](own: list[T], significances: Array) -> list[T]:
        places = ([a + radius * b for a, b in zip(center, each.position, strict=True)] for each in own)
        return [
            replace(each, position=place, diameter=radius * each.diameter, significance=significance)
            for each, place, significance in zip(own, places, significances.tolist(), strict=False)
            if significance >= LISTED
        ]

    def as_contrast(each: SusceptivityFeature) -> Feature:
        return Feature(each.position, each.diameter, math.exp((each.susceptivity - background.imag) / abs(background)))

    firsts = judge.significances([real for real, _ in features], 1 / complex(background))
    seconds = judge.significances([list(map(as_contrast, own or [])) for _, own in features], 1j / background)
    return [
        (kept(real, first), imaginary and kept(imaginary, second))
        for (real, imaginary), first, second in zip(features, firsts, seconds, strict=True)
    ]


def searched(mesh: Mesh, domain: Domain, plane: Plane | None) -> tuple[Support, Callable[[Array], Array]]:
    """Where the features of an image on a `mesh` within the unit ball are sought, and what takes it there.

    One `plane` of electrodes tells little of anything else.
    """
    if plane is None:
        return OnMesh(mesh), lambda values: values
    samples = Samples.in_plane(domain.shape, domain.within(plane))
    return OnSamples(samples, plane.axis), mesh.interpolation(samples.points).__matmul__

"""The features that a result lists: those of each part of its image that the data calls for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.domain import Domain
from eit3d.geometry.supports import OnMesh, OnSamples
from eit3d.inverse.features import Feature, find_features
from eit3d.inverse.significance import LISTED, Judge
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


def features_of(support: OnMesh | OnSamples, values: Array, background: complex, unknown_axis: str | None) -> Features:
    """The extremes of the conductivity, and if the `values` of γ are complex those of the susceptivity."""
    real = find_features(support, logarithm(values.real / background.real), unknown_axis)
    if np.isrealobj(values):
        return real, None
    change = (values - background) / abs(background)

    def stands_out(feature: Feature, own: Array, other: Array) -> bool:
        distances = np.nansum((support.points - feature.position) ** 2, axis=1)
        near = distances <= max(distances.min(), (feature.diameter / 4) ** 2)
        return bool(np.abs(own[near]).max() >= _LEAK * np.abs(other[near]).max())

    imaginary = [
        SusceptivityFeature(each.position, each.diameter, background.imag + abs(background) * math.log(each.contrast))
        for each in find_features(support, np.clip(change.imag, -700, 700), unknown_axis)
        if stands_out(each, change.imag, change.real)
    ]
    return [each for each in real if stands_out(each, change.real, change.imag)], imaginary


def listed(features: Features, judge: Judge, background: complex, domain: Domain) -> Features:
    """Those of some `features` in the unit ball that are significant, in the units of a `domain`."""

    def kept[T: (Feature, SusceptivityFeature)](own: list[T], significances: Array) -> list[T]:
        places = (domain.center + domain.radius * np.array(each.position) for each in own)
        return [
            replace(each, position=place.tolist(), diameter=domain.radius * each.diameter, significance=significance)
            for each, place, significance in zip(own, places, significances.tolist(), strict=True)
            if significance >= LISTED
        ]

    real, imaginary = features
    real = kept(real, judge.significances(real, 1 / complex(background)))
    if not imaginary:
        return real, imaginary
    changes = ((each.susceptivity - background.imag) / abs(background) for each in imaginary)
    alike = [Feature(each.position, each.diameter, math.exp(own)) for each, own in zip(imaginary, changes, strict=True)]
    return real, kept(imaginary, judge.significances(alike, 1j / background))

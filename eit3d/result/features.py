"""The features that a result lists: the significant extremes of its conductivity and of any susceptivity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.samples import OnMesh, OnSamples, Samples, Support
from eit3d.geometry.shapes import Plane
from eit3d.linear.features import Feature, find_features
from eit3d.linear.significance import LEAST_SIGNIFICANCE, SignificanceTest
from eit3d.refine.bodies import Body
from eit3d.runtime.arrays import Array

INSIGNIFICANT = "no extreme of the image is significant: noise and the errors of the model could make each"
"""The message for an image none of whose extremes passes the significance test."""
UNEXPLAINED = "no feature is listed, since the image explains next to nothing of the data"
"""The message for an image whose extremes are not tested at all."""
FRAME_SHARE = 0.125
"""The share of a frame's strongest log-contrast below which a series tests no extreme. Those are the many ripples of
its filter, which seldom have the signal that a feature needs, and would take most of the time."""
_LEAK = 0.25
"""The least ratio of one part's change to the other part's, near an extreme, for that to be a feature. The parts are
the real and the imaginary one, and some of each always leaks into the other.
"""


@dataclass(frozen=True)
class SusceptivityFeature:
    """An extreme of the image's imaginary part, with the value `susceptivity` there.

    The other fields are as in a `Feature`. The `uncertainty` is that of the susceptivity over the background's modulus.
    """

    position: list[float]
    diameter: float
    susceptivity: float
    significance: float | None = None
    uncertainty: float | None = None
    volume: float | None = None


type Features = tuple[list[Feature], list[SusceptivityFeature] | None]
"""The features of one image: those of the conductivity, and those of the susceptivity, or None for a real image."""


def features_of(support: Support, images: Array, background: complex, share: float = 0.0) -> list[Features]:
    """Find the extremes of the conductivity, and of any susceptivity, in each of some `images` (F, P).

    The images are admittivities at the points of the `support`, in the unit of the `background`. The extremes reach a
    `share` of their image's strongest, and are not yet tested for their significance.
    """
    reals = find_features(support, logarithm(images.real / background.real), share=share)
    if np.isrealobj(images):
        return [(real, None) for real in reals]
    changes = (images - background) / abs(background)
    features: list[Features] = []

    def stands_out(feature: Feature, part: Array, other_part: Array) -> bool:
        """Whether the change of this `part` near a feature is more than a leak from the other part's."""
        distances = np.nansum((support.points - feature.position) ** 2, axis=1)
        near = distances <= max(distances.min(), (feature.diameter / 4) ** 2)
        return bool(np.abs(part[near]).max() >= _LEAK * np.abs(other_part[near]).max())

    extremes = find_features(support, np.clip(changes.imag, -700, 700), share=share)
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
    features: list[Features], images: Array, test: SignificanceTest, background: complex, domain: Domain
) -> list[Features]:
    """Keep the significant ones of each frame's `features`, and move them from the unit ball into the `domain`.

    The `images` (F, P) are their admittivities at the samples of the `test`, in the unit of the `background`. Positions
    and sizes get the domain's units.
    """
    center, radius = domain.center.tolist(), domain.radius

    def kept[T: (Feature, SusceptivityFeature)](
        candidates: list[T], significances: Array, deviations: Array
    ) -> list[T]:
        return [
            replace(
                feature,
                position=[origin + radius * along for origin, along in zip(center, feature.position, strict=True)],
                diameter=radius * feature.diameter,
                significance=significance,
                uncertainty=deviation,
                volume=math.nan
                if math.isnan(sum(feature.position))
                else math.pi / 6 * (radius * feature.diameter) ** 3,
            )
            for feature, significance, deviation in zip(
                candidates, significances.tolist(), deviations.tolist(), strict=False
            )
            if significance >= LEAST_SIGNIFICANCE
        ]

    def as_contrast(feature: SusceptivityFeature) -> Feature:
        return Feature(
            feature.position, feature.diameter, math.exp((feature.susceptivity - background.imag) / abs(background))
        )

    real_tests = test([real for real, _ in features], logarithm(images.real / background.real), 1 / complex(background))
    imaginary_tests = test(
        [list(map(as_contrast, imaginary or [])) for _, imaginary in features],
        (images - background).imag / abs(background),
        1j / background,
    )
    return [
        (
            kept(real, *(values[frame] for values in real_tests)),
            imaginary and kept(imaginary, *(values[frame] for values in imaginary_tests)),
        )
        for frame, (real, imaginary) in enumerate(features)
    ]


def features_of_bodies(bodies: Sequence[Body], background: complex, domain: Domain, plane: Plane | None) -> Features:
    """A feature for each of some sharp `bodies`, in the `domain`'s units. A complex `background` gives both kinds.

    Each describes what no later body hides. A position across any `plane` of the electrodes is NaN.
    """
    real: list[Feature] = []
    imaginary: list[SusceptivityFeature] = []
    for index, body in enumerate(bodies):
        solid, value = body.solid, complex(background * body.contrast)
        shares = solid.filled * np.prod([1 - later.solid.filled for later in bodies[index + 1 :]], axis=0)
        center = np.tensordot(shares, solid.depths.centers, 3) / shares.sum()
        position = np.where(np.arange(3) == (plane and plane.axis), np.nan, domain.center + domain.radius * center)
        size = float(shares.sum() * np.prod(domain.radius * solid.depths.steps[solid.varying]))
        diameter = math.cbrt(6 * size / math.pi) if solid.varying.all() else math.sqrt(4 * size / math.pi)
        volume = float(shares.sum()) * solid.depths.volume * domain.radius**3
        # What a later body hides of this one is as uncertain as that body's own volume.
        in_voxels = [one.volume_error * (solid.inside & one.solid.inside).sum() for one in bodies[index:]]
        volume_error = math.hypot(*in_voxels) * solid.depths.volume * domain.radius**3
        errors = body.significance, body.uncertainty, volume, volume_error
        bound = None if body.bound is None else abs(body.weakened(body.bound))
        real.append(Feature(position.tolist(), diameter, value.real / background.real, *errors, bound))
        deviation = abs(body.contrast) * body.uncertainty
        imaginary.append(
            SusceptivityFeature(position.tolist(), diameter, value.imag, body.significance, deviation, volume)
        )
    return real, imaginary if isinstance(background, complex) else None


def search_support(mesh: Mesh, domain: Domain, plane: Plane | None) -> tuple[Support, Callable[[Array], Array]]:
    """The points at which features are sought, and the map that takes values at the points of the `mesh` to them.

    The mesh lies within the unit ball, and usually its own points serve. Electrodes in one `plane` tell little of
    anything else, so then they are samples in that plane.
    """
    if plane is None:
        return OnMesh(mesh), lambda values: values
    samples = Samples.in_plane(domain.shape, domain.within(plane))
    return OnSamples(samples, plane.axis), mesh.interpolation(samples.points).__matmul__

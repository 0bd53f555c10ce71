"""The sharp objects of `--refine shapes`: how they start from the direct image, and how they split and merge.

The unknown of a contrast c is its *reflection* (c − 1) / (c + 1). It runs from −1 for an insulator to 1 for a metal,
and the data is nearly linear in it all the way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from eit3d.direct.precision import significance_test
from eit3d.direct.problem import Problem
from eit3d.direct.stages import DirectImage
from eit3d.errors import ComputationError
from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.level_set import LevelSet
from eit3d.geometry.samples import OnMesh
from eit3d.geometry.voxels import Voxels
from eit3d.linear.features import find_features, templates
from eit3d.linear.significance import LEAST_SIGNIFICANCE
from eit3d.runtime.arrays import Array, parts

SATURATED = 0.998
"""The largest modulus of a reflection, which is that of the contrasts 1,000 and 0.001."""
ROUGHNESSES = 0.0, 0.003, 0.01, 0.03, 0.1, 0.3
"""The choices for the size of what a surface may add to an ellipsoid, over the object's thickness."""
ROUGH = 4
"""The index of the roughness that an object starts with, which allows for boxes and rings."""
_BLURRED = 1.15
"""The factor by which an object's log-contrast exceeds the direct image's mean within its half height."""
_VOXELS, _FLAT_VOXELS = 64**3, 128**3
"""The number of voxels in the domain's box. A flat tank takes one layer of a box with the second number."""
_OVERLAP = 0.2
"""The share of the smaller of two objects with the same value by which they may overlap without merging."""
_WAIST = 0.75
"""The share of the thickness on either side below which an object has a waist."""
_SPECK = 0.05
"""The share of an object's volume below which a piece that comes off is dropped."""


@dataclass(frozen=True, eq=False)
class Body:
    """One sharp object: a `solid`, and its admittivity over the background's or the baseline's, the `contrast`.

    It began with the `first_volume`, and `roughness` is its index among the `ROUGHNESSES`. The linear model about it
    gives its `significance`, the standard `deviation` of its reflection and the relative `volume_error`. If the data
    saturates, the modulus of the reflection is known only to be at least the `bound`, or at this very size to be at
    least the `bound_at_size`.
    """

    solid: LevelSet
    contrast: complex
    first_volume: float
    roughness: int = ROUGH
    significance: float = 0.0
    deviation: float = 0.1
    volume_error: float = 0.0
    bound: float | None = None
    bound_at_size: float | None = None

    @property
    def reflection(self) -> complex:
        """The reflection of the contrast."""
        return (self.contrast - 1) / (self.contrast + 1)

    @property
    def uncertainty(self) -> float:
        """Half of the range of the log-contrast, within one deviation of the reflection."""
        ends = np.clip(abs(self.reflection) + np.array([-1, 1]) * self.deviation, -SATURATED, SATURATED)
        return float(np.ptp(np.arctanh(ends)))

    def weakened(self, modulus: float | None) -> complex:
        """The contrast, with the modulus of its reflection cut to any given `modulus`."""
        if modulus is None:
            return self.contrast
        return contrast_of(self.reflection * min(1, modulus / max(abs(self.reflection), 1e-9)))


def contrast_of(reflection: complex) -> complex:
    """The contrast that has a `reflection`, whose modulus is first cut to `SATURATED`."""
    reflection *= min(1, SATURATED / max(abs(reflection), 1e-9))
    return (1 + reflection) / (1 - reflection)


def room_of(problem: Problem) -> Voxels:
    """The mask of the voxels at which a problem's image may change."""
    axis = problem.constant_axis
    room = Voxels.mask_of(problem.domain.shape, _VOXELS if axis is None else _FLAT_VOXELS, axis)
    room.values[room.values] = problem.allows(room.centers[room.values])
    return room


def first_bodies(direct: DirectImage, problem: Problem, room: Voxels) -> list[Body]:
    """A body for each significant feature of a direct image, and for each cavity in one. Only rank 0 can make them."""
    points, image, test = room.centers[room.values], logarithm(direct.image.conductivity), significance_test(problem)
    at_voxels, at_samples = (direct.mesh.interpolation(each) @ image for each in (points, test.samples.points))
    taken, masks = np.zeros(room.values.shape, bool), []
    for unit, part, on_voxels, on_samples in zip((1, 1j), *map(parts, (image, at_voxels, at_samples)), strict=False):
        (extremes,) = find_features(OnMesh(direct.mesh), part[None])
        significances = test([extremes], on_samples[None], unit)[0][0] if extremes else []
        features = [one for one, value in zip(extremes, significances, strict=True) if value >= LEAST_SIGNIFICANCE]
        for template in np.abs(templates([features], points, on_voxels[None])[0]) if features else ():
            mask = np.zeros_like(taken)
            mask[room.values] = template > template.max() / 3
            if mask.any() and taken[mask].mean() < 1 / 3:  # An object may show in both parts.
                taken |= mask
                masks.append(mask)

    def body(mask: Array, seen: Array) -> Body:
        solid = LevelSet.of_mask(mask, room)
        return Body(solid, np.exp(_BLURRED * at_voxels[seen[room.values]].mean()).item(), solid.volume)

    bodies = []
    for mask in masks:
        whole = scipy.ndimage.binary_fill_holes(mask.squeeze()).reshape(mask.shape) & room.values
        cavity = whole & ~mask
        bodies += [body(whole, mask)] + ([body(cavity, cavity)] if cavity.any() and not taken[cavity].any() else [])
    if not (bodies := tidied(bodies)):
        raise ComputationError("the direct image has no significant feature to start from")
    return bodies


def newborn(place: Array, amplitude: float, room: Voxels, is_complex: bool) -> Body:
    """A ball at a `place`, with about this `amplitude` of ∫ δ log γ. It fills at most a twentieth of the `room`."""
    distances = np.linalg.norm(room.centers - place, axis=-1)
    count = int(np.clip(abs(amplitude) / room.volume, 4 ** (room.values.squeeze().ndim + 1), room.values.sum() / 20))
    ball = LevelSet.of_mask(distances <= np.partition(distances.ravel(), count)[count], room)
    contrast = contrast_of(float(np.clip(amplitude / ball.volume / 2, -0.5, 0.5)))
    return Body(ball, complex(contrast) if is_complex else contrast, ball.volume, roughness=0)


def parted(body: Body) -> list[Body]:
    """A body for each lobe of one that has a waist, since those may be objects with different values."""
    lobes = body.solid.lobes(_WAIST)
    return [body] if len(lobes) == 1 else [Body(lobe, body.contrast, lobe.volume, ROUGH - 1) for lobe in lobes]


def tidied(bodies: Sequence[Body]) -> list[Body]:
    """Split bodies into their connected pieces, drop specks, and merge those that may have the same value.

    The largest comes first, since the later one wins where two overlap.
    """
    pieces = [
        replace(body, solid=piece, first_volume=body.first_volume * piece.volume / body.solid.volume)
        for body in bodies
        for piece in body.solid.pieces()
        if piece.volume > _SPECK * body.solid.volume and piece.thickness > 1.5 * piece.step
    ]
    while pair := next((pair for pair in combinations(pieces, 2) if _are_one(*pair)), None):
        pieces = [piece for piece in pieces if piece not in pair] + [_merged(*pair)]
    return sorted(pieces, key=lambda body: -body.solid.volume)


def _are_one(first: Body, second: Body) -> bool:
    """Whether two bodies may overlap within their errors, and have values on one side of 1 that may be the same."""
    margins = [(body.solid, min(body.volume_error, 1) * body.solid.thickness) for body in (first, second)]
    masks = [(solid.distances > -margin) & solid.room for solid, margin in margins]
    return bool(
        (first.reflection * np.conj(second.reflection)).real > 0
        and abs(first.reflection - second.reflection) < 3 * np.hypot(first.deviation, second.deviation)
        and np.all(masks, axis=0).sum() > _OVERLAP * min(mask.sum() for mask in masks)
    )


def _merged(first: Body, second: Body) -> Body:
    """The union of two bodies, with their mean reflection."""
    # The two are grown and their union shrunk again, which closes the gap.
    margin = min(first.solid.thickness, second.solid.thickness)
    grown = first.solid.with_depths(np.maximum(first.solid.distances, second.solid.distances) + margin)
    solid = grown.with_depths(scipy.ndimage.gaussian_filter(grown.distances - margin, 1, mode="nearest"))
    mean = np.average([first.reflection, second.reflection], weights=[first.solid.volume, second.solid.volume])
    return Body(solid, contrast_of(mean.item()), first.first_volume + second.first_volume)

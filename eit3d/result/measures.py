"""The errors of a reconstructed conductivity against a phantom."""

from dataclasses import dataclass, field, replace

import numpy as np

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array, squared


@dataclass(frozen=True)
class InclusionMeasures:
    """The extreme `contrast` within an inclusion, and how the volumes above half of each extreme coincide.

    `position_error` is the distance between their centroids, and `overlap` their Dice coefficient. All that is of the
    conductivity. The `susceptivity` of a complex image is its mean within the inclusion.
    """

    name: str
    true_contrast: float
    contrast: float | None = None
    position_error: float | None = None
    overlap: float | None = None
    true_susceptivity: float | None = None
    susceptivity: float | None = None


@dataclass(frozen=True)
class Errors:
    """The relative L² errors of the image and of the constant background, and measures for each inclusion.

    If the image or the truth is complex, the squares of the last two add up to that of the first.
    """

    relative_l2_error: float
    constant_l2_error: float | None = None
    inclusions: list[InclusionMeasures] = field(default_factory=list)
    conductivity_l2_error: float | None = None
    susceptivity_l2_error: float | None = None


def log_contrast(conductivity: Array, background: float) -> Array:
    """log(γ / background), which weighs a doubling and a halving alike."""
    return logarithm(conductivity / background)


def compare(mesh: Mesh, conductivity: Array, background: float, phantom: Phantom) -> Errors:
    """How far an image is from the truth."""
    stated = conductivity.real.min(), conductivity.real.max()
    return compare_at(*mesh.quadrature, mesh.sample(conductivity), background, phantom, stated)


def true_contrast(truth: Phantom, before: Phantom) -> Phantom:
    """The `truth` over what was there `before`, with the inclusions that are new."""
    known = _without_new(truth, before)
    new = [each for each in truth.inclusions if each not in known.inclusions]
    values = (each.admittivity / before.admittivity(np.array([each.shape.center])).item() for each in new)
    inclusions = tuple(Inclusion(each.shape, value, each.name) for each, value in zip(new, values, strict=True))
    same = (known.part_names, known.function) == (before.part_names, before.function)
    if same and np.allclose(known.part_values, before.part_values):
        return Phantom(inclusions, name=truth.name, units="m")
    return Phantom(
        inclusions, 1, truth.name, "m", lambda points: known.admittivity(points) / before.admittivity(points)
    )


def _without_new(truth: Phantom, before: Phantom) -> Phantom:
    """With those inclusions alone that were there `before`. Stored or moved, they are the same but for round-off."""

    def is_known(shape: Shape) -> bool:
        return any(np.allclose(each.shape.level(shape.skin(20)), 1) for each in before.inclusions)

    return replace(truth, inclusions=tuple(each for each in truth.inclusions if is_known(each.shape)), units="m")


def compare_on(baseline: Phantom, mesh: Mesh, contrast: Array, truth: Phantom, before: Phantom | None) -> Errors:
    """The errors of a `contrast` to a `baseline`.

    They are those of the whole field, or for a difference from what was there `before`, of the contrast. The measures
    of inclusions are always of that, and of those that are new.
    """
    errors = compare(mesh, contrast, 1, true_contrast(truth, before or _without_new(truth, baseline)))
    if before:
        return errors
    plain = replace(truth, inclusions=(), units="m", function=truth.admittivity, regions=())
    known = baseline.admittivity(mesh.quadrature[0])
    whole, blank = (compare_at(*mesh.quadrature, each, 1, plain) for each in (mesh.sample(contrast) * known, known))
    return replace(whole, constant_l2_error=blank.relative_l2_error, inclusions=errors.inclusions)


def compare_at(
    points: Array,
    weights: Array,
    values: Array,
    background: float,
    phantom: Phantom,
    stated: tuple[float, float] = (0, np.inf),
) -> Errors:
    """The same for `values` at the points of a quadrature. No contrast leaves the `stated` range, as a parabola may."""
    truth = phantom.admittivity(points)

    def relative(difference: Array) -> float:
        return float(np.sqrt(weights @ squared(difference) / (weights @ squared(truth))))

    errors = Errors(relative(missed := values - truth), relative(phantom.background_admittivity - truth))
    if np.iscomplexobj(missed):
        errors = replace(
            errors, conductivity_l2_error=relative(missed.real), susceptivity_l2_error=relative(missed.imag)
        )
    if not phantom.inclusions:
        return errors
    levels = np.array([each.shape.level(points) for each in phantom.inclusions])
    regions = ((levels <= 1) * np.arange(1, len(levels) + 1, dtype=np.int16)[:, None]).max(axis=0)
    territories = np.where(regions > 0, regions, levels.argmin(axis=0) + 1)
    found, true = np.clip(values.real, *stated) / background, log_contrast(truth.real, phantom.background)
    inclusions = []
    for number, inclusion in enumerate(phantom.inclusions, start=1):
        contrast = inclusion.conductivity / phantom.background
        own, near = regions == number, territories == number
        measures = _match(points[near], weights[near], found[near], true[near], own[near], np.sign(contrast - 1))
        inclusions.append(InclusionMeasures(inclusion.name, contrast, *measures))
        if np.iscomplexobj(values):
            mean = float(np.average(values.imag[own], weights=weights[own])) if own.any() else None
            inclusions[-1] = replace(inclusions[-1], true_susceptivity=inclusion.susceptivity, susceptivity=mean)
    return replace(errors, inclusions=inclusions)


def _match(
    points: Array, weights: Array, ratios: Array, true: Array, own: Array, sign: float
) -> tuple[float | None, float | None, float | None]:
    """The contrast, the position error and the overlap of one inclusion."""
    if not own.any():
        return None, None, None
    found = log_contrast(ratios, 1)
    if not sign:  # It has the background's value, as the core of a shell does.
        return float(np.exp(np.average(found[own], weights=weights[own]))), None, None
    peak, contrast = (sign * found[own]).max(), float(sign * (sign * ratios[own]).max())
    image, target = sign * found > peak / 2, own & (sign * true >= (sign * true[own]).max() / 2)
    if not (peak > 1e-9 and target.any()):
        return contrast, None, 0.0
    centroids = [np.average(points[part], axis=0, weights=weights[part]) for part in (image, target)]
    overlap = 2 * weights[image & target].sum() / (weights[image].sum() + weights[target].sum())
    return contrast, float(np.linalg.norm(centroids[0] - centroids[1])), float(overlap)

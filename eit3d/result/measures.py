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
    """How well an image recovers one inclusion of the phantom. A measure that cannot be taken is None.

    Attributes
    ----------
    name
        The inclusion's name.
    true_contrast, contrast
        The inclusion's conductivity over the background, and the image's extreme of that within the inclusion.
    position_error
        The distance between the centroids of two volumes: where the image's log-contrast exceeds half of its extreme,
        and where the truth's does.
    overlap
        The Dice coefficient of those two volumes.
    true_susceptivity, susceptivity
        The inclusion's susceptivity, and the mean of a complex image's within the inclusion.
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
    """The errors of an image against the true admittivity γ.

    `relative_l2_error` is ‖image − γ‖ / ‖γ‖ over the volume, and `constant_l2_error` is the same for the background
    alone. If the image or the truth is complex, `conductivity_l2_error` and `susceptivity_l2_error` are the errors of
    the two parts over ‖γ‖, whose squares add up to that of `relative_l2_error`. `inclusions` has the measures of each
    inclusion.
    """

    relative_l2_error: float
    constant_l2_error: float | None = None
    inclusions: list[InclusionMeasures] = field(default_factory=list)
    conductivity_l2_error: float | None = None
    susceptivity_l2_error: float | None = None


def log_contrast(conductivity: Array, background: float) -> Array:
    """The log-contrast log(`conductivity` / `background`), which weighs a doubling and a halving alike."""
    return logarithm(conductivity / background)


def compare(mesh: Mesh, conductivity: Array, background: float, phantom: Phantom) -> Errors:
    """The errors against a `phantom` of a real or complex `conductivity` (P,) at the points of a `mesh`."""
    value_range = conductivity.real.min(), conductivity.real.max()
    return compare_at(*mesh.quadrature, mesh.sample(conductivity), background, phantom, value_range)


def true_contrast(truth: Phantom, before: Phantom) -> Phantom:
    """The phantom, in metres, of the `truth`'s admittivity divided by what was there `before`.

    Its background is 1, and its inclusions are those that are new in the truth.
    """
    known = _without_new(truth, before)
    new = [inclusion for inclusion in truth.inclusions if inclusion not in known.inclusions]
    values = (
        inclusion.admittivity / before.admittivity(np.array([inclusion.shape.center])).item() for inclusion in new
    )
    inclusions = tuple(
        Inclusion(inclusion.shape, value, inclusion.name) for inclusion, value in zip(new, values, strict=True)
    )
    same = (known.part_names, known.function) == (before.part_names, before.function)
    if same and np.allclose(known.part_values, before.part_values):
        return Phantom(inclusions, name=truth.name, units="m")
    return Phantom(
        inclusions, 1, truth.name, "m", lambda points: known.admittivity(points) / before.admittivity(points)
    )


def _without_new(truth: Phantom, before: Phantom) -> Phantom:
    """The `truth` with only those inclusions whose shapes were there `before`.

    Shapes are compared by points on their surfaces, since storing or moving a phantom changes them by round-off.
    """

    def is_known(shape: Shape) -> bool:
        return any(np.allclose(inclusion.shape.level(shape.surface_points(20)), 1) for inclusion in before.inclusions)

    return replace(
        truth, inclusions=tuple(inclusion for inclusion in truth.inclusions if is_known(inclusion.shape)), units="m"
    )


def compare_on(baseline: Phantom, mesh: Mesh, contrast: Array, truth: Phantom, before: Phantom | None) -> Errors:
    """The errors of an image that is a `contrast` (P,) to a `baseline`, at the points of a `mesh`.

    The L² errors are those of the whole field, contrast × baseline, and the constant one is the baseline's own. For a
    difference image from what was there `before`, they are those of the contrast. The measures of inclusions are always
    taken on the contrast, and only for inclusions that are new.
    """
    errors = compare(mesh, contrast, 1, true_contrast(truth, before or _without_new(truth, baseline)))
    if before:
        return errors
    plain = replace(truth, inclusions=(), units="m", function=truth.admittivity, regions=())
    baseline_values = baseline.admittivity(mesh.quadrature[0])
    whole, blank = (
        compare_at(*mesh.quadrature, image, 1, plain)
        for image in (mesh.sample(contrast) * baseline_values, baseline_values)
    )
    return replace(whole, constant_l2_error=blank.relative_l2_error, inclusions=errors.inclusions)


def compare_at(
    points: Array,
    weights: Array,
    values: Array,
    background: float,
    phantom: Phantom,
    stated: tuple[float, float] = (0, np.inf),
) -> Errors:
    """The errors against a `phantom` of an image's `values` (Q,) at the `points` (Q, 3) and `weights` of a quadrature.

    Contrasts are taken after clipping the conductivity to the `stated` range, since quadratic interpolation may
    overshoot the values at the nodes. Each inclusion is measured among the points that are nearest to it by its level
    function. Where inclusions overlap, the later one counts.
    """
    truth = phantom.admittivity(points)

    def relative(difference: Array) -> float:
        return float(np.sqrt(weights @ squared(difference) / (weights @ squared(truth))))

    residual = values - truth
    errors = Errors(relative(residual), relative(phantom.background_admittivity - truth))
    if np.iscomplexobj(residual):
        errors = replace(
            errors, conductivity_l2_error=relative(residual.real), susceptivity_l2_error=relative(residual.imag)
        )
    if not phantom.inclusions:
        return errors
    levels = np.array([inclusion.shape.level(points) for inclusion in phantom.inclusions])
    regions = ((levels <= 1) * np.arange(1, len(levels) + 1, dtype=np.int16)[:, None]).max(axis=0)
    territories = np.where(regions > 0, regions, levels.argmin(axis=0) + 1)
    ratios = np.clip(values.real, *stated) / background
    true_logs = log_contrast(truth.real, phantom.background)
    inclusions = []
    for number, inclusion in enumerate(phantom.inclusions, start=1):
        contrast = inclusion.conductivity / phantom.background
        inside, near = regions == number, territories == number
        measures = _match(
            points[near], weights[near], ratios[near], true_logs[near], inside[near], np.sign(contrast - 1)
        )
        inclusions.append(InclusionMeasures(inclusion.name, contrast, *measures))
        if np.iscomplexobj(values):
            mean = float(np.average(values.imag[inside], weights=weights[inside])) if inside.any() else None
            inclusions[-1] = replace(inclusions[-1], true_susceptivity=inclusion.susceptivity, susceptivity=mean)
    return replace(errors, inclusions=inclusions)


def _match(
    points: Array, weights: Array, ratios: Array, true_logs: Array, inside: Array, sign: float
) -> tuple[float | None, float | None, float | None]:
    """The contrast, the position error and the overlap of one inclusion, as in `InclusionMeasures`.

    At the quadrature's `points` near the inclusion, `ratios` is the image over its background, `true_logs` is the true
    log-contrast, and `inside` marks the inclusion itself. `sign` is that of its true log-contrast.
    """
    if not inside.any():
        return None, None, None
    logs = log_contrast(ratios, 1)
    if not sign:  # It has the background's value, as the core of a shell does.
        return float(np.exp(np.average(logs[inside], weights=weights[inside]))), None, None
    peak = (sign * logs[inside]).max()
    contrast = float(sign * (sign * ratios[inside]).max())
    image = sign * logs > peak / 2
    target = inside & (sign * true_logs >= (sign * true_logs[inside]).max() / 2)
    if not (peak > 1e-9 and target.any()):
        return contrast, None, 0.0
    centroids = [np.average(points[part], axis=0, weights=weights[part]) for part in (image, target)]
    overlap = 2 * weights[image & target].sum() / (weights[image].sum() + weights[target].sum())
    return contrast, float(np.linalg.norm(centroids[0] - centroids[1])), float(overlap)

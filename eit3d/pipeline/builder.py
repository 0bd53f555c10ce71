"""The one builder of results: from the stages' records within the unit ball to a `Reconstruction`.

It scales the fields to the domain's units, lists the features, and measures the errors against any truth.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eit3d.direct.images import Setup
from eit3d.direct.precision import Precision, precision_of, significance_test
from eit3d.direct.stages import DirectImage
from eit3d.electrodes.calibration import weighted_median
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh, interpolate_within_range
from eit3d.geometry.phantom import Phantom
from eit3d.linear.significance import SignificanceTest
from eit3d.pipeline.baselines import on_baseline, placed
from eit3d.refine.bodies import Body
from eit3d.refine.refinement import Failure, Refined
from eit3d.result import measures
from eit3d.result.features import (
    INSIGNIFICANT,
    UNEXPLAINED,
    Features,
    features_of,
    features_of_bodies,
    search_support,
    significant_features,
)
from eit3d.result.measures import Errors
from eit3d.result.reconstruction import Fields, Reconstruction
from eit3d.result.summary import Detection, Inversion, PrecisionFacts, Refinement, Summary
from eit3d.runtime.arrays import Array, from_parts, parts
from eit3d.runtime.parallel import on_root
from eit3d.runtime.progress import timed
from eit3d.version import versions


@dataclass(frozen=True)
class Truth:
    """The true `phantom`, and the one that was there `before` it in a reference. Both serve only to measure errors."""

    phantom: Phantom | None = None
    before: Phantom | None = None


def direct_summary(posed: Summary, direct: DirectImage, setup: Setup) -> Summary:
    """The summary of a problem as it was `posed`, with the settings, the facts and the times of its direct image."""
    settings, image, transform = setup.settings, direct.image, direct.potential.transform
    if np.iscomplexobj(image.conductivity) and not posed.is_complex:
        posed = replace(posed, background_susceptivity=0.0)
    inversion = Inversion(
        truncation=transform.grid.radius,
        truncation_rule=settings.truncation if isinstance(settings.truncation, str) else "given",
        truncation_reason=transform.reason,
        grid=transform.grid.size,
        clamped_singular_values=transform.clamped,
        clamped_eigenvalues=image.clamped_eigenvalues,
        sharpening=float(direct.potential.assumption == "edges"),
        assumption=direct.potential.assumption,
    )
    return replace(
        posed,
        settings=settings.to_table() | posed.settings | {"image_mesh_size": setup.cell_size},
        prior=(setup.prior.name or "unnamed") if setup.prior else None,
        inversion=inversion,
        zeta_facts=image.zeta,
        spectrum=image.spectrum,
        noise_profile=direct.profile,
        data_misfit=direct.agreement.misfit if direct.agreement else None,
        ranks=setup.comm.size,
        versions=versions(),
        # A stored transform brings the warnings of its result along.
        warnings=posed.warnings + [doubt for doubt in direct.doubts if doubt not in posed.warnings],
        seconds=posed.seconds | {name: time + posed.seconds.get(name, 0) for name, time in setup.seconds.items()},
    )


def build_result(
    posed: Summary,
    setup: Setup,
    direct: DirectImage,
    refinement: Refined | Failure | None,
    is_edited: bool,
    truth: Truth,
) -> Reconstruction:
    """The result for a `direct` image and any `refinement` of it, in the domain's units. Collective.

    `posed` is the summary of the problem before it was solved. An image whose t or q `is_edited` has no stated limits.
    """
    domain, baseline = setup.problem.domain, setup.problem.baseline
    summary = _with_outcome(direct_summary(posed, direct, setup), direct, refinement, setup)
    refined = refinement if isinstance(refinement, Refined) else None
    precision = None
    if setup.problem.data:
        seconds = summary.seconds
        with timed(seconds, "uncertainty"):
            summary, precision = on_root(setup.comm, partial(_judged, summary, setup, direct, refined, is_edited))
        summary = replace(summary, seconds=seconds)
    with timed(summary.seconds, "measures"):
        fields = direct_fields = _direct_fields(direct, None if refined else precision, summary, domain)
        if precision and not refined:
            summary = replace(summary, precision=_medians(fields))
        if refined:
            fields = _refined_fields(refined, direct_fields, summary, domain)
        sharp = _placed(refined.sharp, summary, domain) if refined and refined.sharp else None
        anatomy = placed(baseline, summary, domain) if baseline else None
        if baseline and anatomy:
            fields, summary = on_baseline(fields, summary, anatomy, baseline.within, sharp)
        if refined and refined.bodies:
            fields, summary = _with_shapes(fields, summary, refined.bodies, domain)
        shown_truth = _shown_truth(truth, summary)
        if shown_truth:
            fields = replace(fields, truth=shown_truth.admittivity(fields.mesh.points))
            summary = _with_errors(summary, fields, direct_fields, replace(truth, phantom=shown_truth), anatomy, sharp)
        ranges = [[float(part.min()), float(part.max())] for part in parts(fields.conductivity)]
    summary = replace(summary, conductivity_range=ranges[0], susceptivity_range=ranges[1] if len(ranges) > 1 else None)
    transform = direct.potential.transform
    return Reconstruction(
        **fields.by_parts(summary.is_complex),
        scattering=transform.pairs,
        qhat=transform.grid.fill(transform.values),
        summary=summary.to_table(),
        phantom=shown_truth,
        tank=domain.tank,
        baseline_phantom=anatomy,
    )


def _with_outcome(summary: Summary, direct: DirectImage, refinement: Refined | Failure | None, setup: Setup) -> Summary:
    """Add how well the final image explains the data, and what its refinement found or why that failed."""
    if not isinstance(refinement, Refined):
        warnings = summary.warnings + direct.fit_warnings
        if refinement:
            failure = f"--refine {setup.settings.refine} failed, so the result is the direct image: {refinement.reason}"
            warnings.append(failure)
        return replace(summary, warnings=warnings)
    domain = setup.problem.domain
    return replace(
        summary,
        refinement=Refinement(refinement.steps, summary.data_misfit),
        data_misfit=refinement.agreement.misfit,
        objects=[fitted.placed(domain.radius, domain.center) for fitted in refinement.objects] or None,
        warnings=summary.warnings + refinement.agreement.warnings + refinement.warnings,
        notes=(summary.notes or []) + refinement.notes or summary.notes,
    )


def _judged(
    summary: Summary, setup: Setup, direct: DirectImage, refined: Refined | None, is_edited: bool
) -> tuple[Summary, Precision | None]:
    """Add the features and the smallest detectable object to a `summary`, and give the direct image's precision.

    It needs the linear model of the data, which only rank 0 has.
    """
    problem, grid = setup.problem, direct.potential.transform.grid
    test = significance_test(problem)
    agreement = refined.agreement if refined else direct.agreement
    is_unexplained = bool(agreement and agreement.warnings)
    # The features are None for a kind of data that lists none. Shapes are their own features.
    if summary.features is not None and not (refined and refined.bodies):
        mesh, ratios = (refined.mesh, refined.conductivity) if refined else (direct.mesh, direct.image.conductivity)
        summary = _with_features(summary, mesh, ratios, problem.domain, None if is_unexplained else test)
    if is_edited:
        return summary, None
    precision = precision_of(problem, test, grid, setup.settings.window, direct.mesh.points)
    smallest = None if is_unexplained else precision.smallest_detectable
    return replace(summary, detection=Detection(smallest and problem.domain.radius * smallest)), precision


def _with_features(
    summary: Summary, mesh: Mesh, ratios: Array, domain: Domain, test: SignificanceTest | None
) -> Summary:
    """Add those features of the `ratios` of γ to the background on a `mesh` that pass the `test`, if there is one."""
    background, image = summary.background_admittivity, summary.in_units(ratios, mesh)
    support, onto_support = search_support(mesh, domain, summary.plane(domain.tank))
    (extremes,) = features_of(support, onto_support(image)[None], background)
    found: Features = [], extremes[1] and []
    if test and any(extremes):
        at_samples = interpolate_within_range(mesh.interpolation(test.samples.points), image)
        (found,) = significant_features([extremes], at_samples[None], test, background, domain)
    if any(extremes) and not any(found):
        summary = replace(summary, notes=[*(summary.notes or []), INSIGNIFICANT if test else UNEXPLAINED])
    return replace(summary, features=found[0], susceptivity_features=found[1])


def _in_domain(ratios: Array, mesh: Mesh, summary: Summary, domain: Domain) -> tuple[Mesh, Array]:
    """Move a `mesh` from the unit ball to the domain's place, and turn the `ratios` on it into conductivities.

    The ratios are γ over the background. They are multiplied by any fitted gradient of the liquid.
    """
    slopes = summary.unknowns and summary.unknowns.gradient
    gradient = np.exp(domain.radius * mesh.points @ slopes) if slopes else 1.0
    return mesh.placed(domain.radius, domain.center), summary.in_units(ratios * gradient, mesh)


def _direct_fields(direct: DirectImage, precision: Precision | None, summary: Summary, domain: Domain) -> Fields:
    """The fields of a `direct` image in the domain's units, with the uncertainty and resolution of any `precision`."""
    mesh, conductivity = _in_domain(direct.image.conductivity, direct.mesh, summary, domain)
    fields = Fields(mesh, conductivity, direct.image.potential / domain.radius**2)
    if not precision:
        return fields
    return replace(fields, uncertainty=precision.uncertainty, resolution=domain.radius * precision.resolution)


def _medians(fields: Fields) -> PrecisionFacts:
    """The medians of the uncertainty and of the resolution over the volume."""
    assert fields.uncertainty is not None and fields.resolution is not None
    mesh, weights = fields.mesh, fields.mesh.quadrature[1]
    medians = (weighted_median(mesh.sample(values), weights) for values in (fields.uncertainty, fields.resolution))
    return PrecisionFacts(*medians)


def _refined_fields(refined: Refined, direct: Fields, summary: Summary, domain: Domain) -> Fields:
    """The refined conductivity, with the direct image and its potential carried over to the same mesh."""
    mesh, conductivity = _in_domain(refined.conductivity, refined.mesh, summary, domain)
    real, *imaginary = parts(interpolate_within_range(refined.carried, direct.conductivity))
    direct_conductivity = from_parts([mesh.kept_positive(real), *imaginary])
    potential, feature = refined.carried @ direct.potential, refined.parts if refined.bodies else None
    return Fields(mesh, conductivity, potential, direct_conductivity=direct_conductivity, feature=feature)


def _placed(phantom: Phantom, summary: Summary, domain: Domain) -> Phantom:
    """A `phantom` of ratios to the background within the unit ball, in the result's place and unit."""
    return phantom.rescaled(domain.radius, summary.background_admittivity, "m").moved(domain.center)


def _with_shapes(fields: Fields, summary: Summary, bodies: list[Body], domain: Domain) -> tuple[Fields, Summary]:
    """List sharp `bodies` as features, the most significant first, and number the field `feature` to match.

    So far that field counts the bodies in their own order.
    """
    assert fields.feature is not None
    order = np.argsort([-body.significance for body in bodies])
    real, imaginary = features_of_bodies(bodies, summary.background_admittivity, domain, summary.plane(domain.tank))
    numbers = np.append(0.0, 1 + np.argsort(order))[fields.feature.astype(int)]
    real, imaginary = [real[index] for index in order], imaginary and [imaginary[index] for index in order]
    return replace(fields, feature=numbers), replace(summary, features=real, susceptivity_features=imaginary)


def _shown_truth(truth: Truth, summary: Summary) -> Phantom | None:
    """The phantom that the image is compared with, in the image's unit.

    A difference image without a baseline shows the change from what was there before, in its own background.
    """
    phantom = truth.phantom
    if phantom and truth.before and not summary.baseline_facts:
        return measures.true_contrast(phantom, truth.before).rescaled(1, summary.background_admittivity, "m")
    if phantom and summary.fit and summary.fit.relative:
        return phantom.rescaled(1, 1 / phantom.background_admittivity, phantom.units)
    return phantom


def _with_errors(
    summary: Summary, fields: Fields, direct: Fields, truth: Truth, anatomy: Phantom | None, objects: Phantom | None
) -> Summary:
    """Add the errors of the result's `fields`, and after a refinement the error of the `direct` image too.

    The `objects` are those that a sharp image is made of.
    """
    phantom, mesh = truth.phantom, fields.mesh
    assert phantom

    def errors_of(conductivity: Array, on_mesh: Mesh = mesh) -> Errors:
        if anatomy and fields.baseline is not None:
            return measures.compare_on(anatomy, on_mesh, conductivity / fields.baseline, phantom, truth.before)
        return measures.compare(on_mesh, conductivity, summary.background, phantom)

    if not summary.refinement or fields.direct_conductivity is None:
        return replace(summary, errors=errors_of(fields.conductivity))
    if anatomy or truth.before:
        errors, direct_errors = errors_of(fields.conductivity), errors_of(fields.direct_conductivity)
    elif objects:
        # On a mesh that follows the objects, no point of the quadrature would fall between them and the truth.
        points, weights = direct.mesh.quadrature
        values = objects.admittivity(points).astype(fields.conductivity.dtype)
        errors = measures.compare_at(points, weights, values, summary.background, phantom)
        direct_errors = errors_of(direct.conductivity, direct.mesh)
    else:
        errors, direct_errors = errors_of(fields.conductivity), errors_of(direct.conductivity, direct.mesh)
    refinement = replace(summary.refinement, direct_l2_error=direct_errors.relative_l2_error)
    return replace(summary, errors=errors, refinement=refinement)

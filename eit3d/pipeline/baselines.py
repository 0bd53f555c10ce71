"""A baseline as an argument, and the result that an image of the contrast to it makes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.fem.meshes import own_cells
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.cutting import following
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.phantom_file import phantom_from_table
from eit3d.pipeline.assembly import by_parts, with_ranges
from eit3d.result import measures
from eit3d.result.reconstruction import PRECISION, Reconstruction, amended, summary_of, whole_field
from eit3d.result.summary import BaselineFacts, Summary
from eit3d.runtime.arrays import Array, joined, parts
from eit3d.runtime.progress import timed


def as_baseline(phantom: Phantom | None, within: str | None, domain: Domain) -> Baseline | None:
    """In the unit ball. One that does not fit the domain is refused."""
    if phantom is None and within:
        raise InputError("--within names parts of a --baseline; give one")
    return Baseline.of(domain.in_unit_ball(phantom), within) if phantom else None


def tank_on(tank: Tank, baseline: Phantom | None) -> Tank:
    """The tank with the background of a baseline that is given in S/m."""
    if not (baseline and (baseline.units or baseline.regions)):
        return tank
    return replace(tank, background=baseline.background, background_susceptivity=baseline.background_susceptivity)


def placed(baseline: Baseline, summary: Summary, domain: Domain) -> Phantom:
    """Its phantom in the result's units, with the background that was fitted."""
    phantom = baseline.phantom
    if not summary.is_complex:
        phantom = phantom.with_factors(np.exp(-1j * np.angle(phantom.part_values)))
    scaled = phantom.rescaled(
        domain.radius, summary.background_admittivity / phantom.background_admittivity, phantom.units
    )
    return scaled.moved(domain.center) if domain.tank else scaled


def with_baseline(summary: Summary, baseline: Baseline | None, stated: Baseline | None, domain: Domain) -> Summary:
    """The summary with the name of a fitted baseline and the values of its parts, which differ from those `stated`."""
    if baseline is None or stated is None:
        return summary
    phantom = placed(baseline, summary, domain)
    names, values = phantom.part_names, phantom.part_values
    used = [index for index in range(len(names)) if index or _has_background(phantom)]
    real, imaginary = ({names[index]: float(part(values[index])) for index in used} for part in (np.real, np.imag))
    facts = BaselineFacts(phantom.name or "unnamed", real, imaginary if summary.is_complex else None)
    within = ",".join(names[index] for index in baseline.within) or None
    summary = replace(summary, warnings=summary.warnings + baseline.doubts(stated))
    return replace(summary, baseline_facts=facts, settings=summary.settings | {"within": within})


def _has_background(phantom: Phantom) -> bool:
    return not (phantom.cells and phantom.part_of(-1 - np.arange(len(phantom.cells.numbers))).all())


def simulated_from(provenance: Mapping[str, Any], domain: Domain) -> Phantom | None:
    """The phantom of simulated data, if that was not uniform. It serves only to measure errors."""
    with suppress(InputError):
        phantom = domain.in_own_units(phantom_from_table(provenance.get("phantom")))  # type: ignore[arg-type]
        return phantom if phantom.inclusions or phantom.regions else None
    return None


def scored_as_change(result: Reconstruction, truth: Phantom, before: Phantom) -> Reconstruction:
    """A difference image without a baseline, beside the true change from what was there `before`, in its background."""
    summary = summary_of(result)
    change = measures.true_contrast(truth, before).rescaled(1, summary.background_admittivity, "m")
    errors = measures.compare(result.mesh, result.admittivity, summary.background, change)
    if summary.refinement:
        direct = measures.compare(result.mesh, whole_field(result, "direct_conductivity"), summary.background, change)
        result = amended(result, refinement=replace(summary.refinement, direct_l2_error=direct.relative_l2_error))
    fields = by_parts(summary, truth=change.admittivity(result.points))
    return replace(amended(result, errors=errors), phantom=change, **fields)


def on_baseline(
    image: Reconstruction, baseline: Baseline, truth: Phantom | None, before: Phantom | None
) -> Reconstruction:
    """The result for an `image` of the contrast times the background, on a mesh that follows the baseline.

    A difference image is scored by its contrast, against the change from what was there `before`.
    """
    summary, domain = summary_of(image), Domain(image.tank)
    with timed(summary.seconds, "measures"):
        phantom, background = placed(baseline, summary, domain), summary.background_admittivity
        fitted = summary.fitted_phantom()
        mesh, own, inside = _following(image.mesh, phantom, fitted or Phantom())
        known = phantom.part_values[own] if phantom.piecewise_constant else phantom.admittivity(mesh.points)
        carry, free = image.mesh.interpolation(mesh.points, curved=True), np.isin(own, baseline.within)

        def contrast_of(values: Array) -> Array:
            carried = [np.clip(carry @ each, each.min(), each.max()) for each in parts(values / background)]
            return mesh.kept_positive(np.where(free | (not baseline.within), joined(carried), 1))

        contrast = contrast_of(image.admittivity)
        if fitted:
            contrast = np.where(free | (not baseline.within), fitted.part_values[inside] / background, 1)
        direct = None if image.direct_conductivity is None else contrast_of(whole_field(image, "direct_conductivity"))
        if truth and summary.fit and summary.fit.relative:
            truth = truth.rescaled(1, 1 / truth.background_admittivity, truth.units)
        if truth:
            summary = replace(summary, errors=measures.compare_on(phantom, mesh, contrast, truth, before))
        if truth and direct is not None and summary.refinement:
            error = measures.compare_on(phantom, mesh, direct, truth, before).relative_l2_error
            summary = replace(summary, refinement=replace(summary.refinement, direct_l2_error=error))
        objects = [each.times(phantom.relative(np.array([each.center])).item()) for each in summary.objects or []]
        summary = with_ranges(replace(summary, objects=objects or None), contrast * known)
    fields = by_parts(
        summary,
        conductivity=contrast * known,
        baseline=known,
        contrast=contrast,
        potential=carry @ whole_field(image, "potential"),
        truth=truth.admittivity(mesh.points) if truth else None,
        direct_conductivity=None if direct is None else direct * known,
    )
    for name in PRECISION:
        if (values := getattr(image, name)) is not None:
            fields[name] = np.clip(carry @ values, values.min(), values.max())
    return replace(image, mesh=mesh, summary=summary.to_table(), phantom=truth, baseline_phantom=phantom, **fields)


def _following(mesh: Mesh, phantom: Phantom, objects: Phantom) -> tuple[Mesh, Array, Array]:
    """A mesh with points of its own for each part and each of some `objects`, and the part and the object of each."""
    mesh = own_cells(phantom.cells) if phantom.regions and phantom.cells else replace(mesh, regions=0 * mesh.regions)
    mesh = _along(mesh, phantom)[0]
    own, count = phantom.part_of(mesh.regions), len(phantom.part_values)
    mesh, cells = _along(replace(mesh, regions=0 * own), objects)
    mesh, both = replace(mesh, regions=own[cells] + count * mesh.regions).split_by_region()
    return mesh, both % count if phantom.piecewise_constant else phantom.part(mesh.points), both // count


def _along(mesh: Mesh, phantom: Phantom) -> tuple[Mesh, Array]:
    """What `following` gives, with edges well below each inclusion's radius."""
    shapes = [each.shape for each in phantom.inclusions]
    return following(mesh, shapes, [0.7 * float(np.cbrt(each.half_widths.prod())) for each in shapes])

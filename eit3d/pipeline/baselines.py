"""Baselines in the pipeline: from the user's phantom to a `Baseline`, and from an image of the contrast to a result.

A baseline is a known conductivity γ₀. The method images the contrast γ/γ₀, and the result has the whole γ too.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.fem.meshes import vessel_mesh
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.cutting import cut_along_inclusions
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh, interpolate_within_range
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.phantom_file import phantom_from_table
from eit3d.result.reconstruction import Fields
from eit3d.result.summary import BaselineFacts, Summary
from eit3d.runtime.arrays import Array


def as_baseline(phantom: Phantom | None, within: str | None, domain: Domain) -> Baseline | None:
    """The `Baseline` for a `phantom`, scaled into the unit ball, or None without a phantom.

    `within` names the parts that may change. A phantom that does not fit the `domain` is refused.
    """
    if phantom is None and within:
        raise InputError("--within names parts of a --baseline; give one")
    return Baseline.of(domain.in_unit_ball(phantom), within) if phantom else None


def tank_on(tank: Tank, baseline: Phantom | None) -> Tank:
    """The `tank` with the background of a `baseline` that is given in S/m. Any other leaves the tank as it is."""
    if not (baseline and (baseline.units or baseline.regions)):
        return tank
    return replace(tank, background=baseline.background, background_susceptivity=baseline.background_susceptivity)


def placed(baseline: Baseline, summary: Summary, domain: Domain) -> Phantom:
    """The phantom of a `baseline` in the result's units and place, with the background that was fitted.

    For a real result, each part has the modulus of its admittivity.
    """
    phantom = baseline.phantom
    if not summary.is_complex:
        phantom = phantom.with_factors(np.exp(-1j * np.angle(phantom.part_values)))
    factor = summary.background_admittivity / phantom.background_admittivity
    scaled = phantom.rescaled(domain.radius, factor, phantom.units)
    return scaled.moved(domain.center) if domain.tank else scaled


def with_baseline(summary: Summary, baseline: Baseline | None, stated: Baseline | None, domain: Domain) -> Summary:
    """Add to a `summary` the name of the fitted `baseline`, the values of its parts, and the parts that may change.

    A part that was fitted far from its `stated` value gets a warning.
    """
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
    """Whether the background is one of the phantom's parts, as it is unless named regions cover its whole mesh."""
    return not (phantom.cells and phantom.part_of(-1 - np.arange(len(phantom.cells.numbers))).all())


def simulated_from(provenance: Mapping[str, Any], domain: Domain) -> Phantom | None:
    """The phantom that data with this `provenance` was simulated from, or None if it is uniform or not known.

    It is in the units of the result, and serves only to measure errors.
    """
    with suppress(InputError):
        phantom = domain.in_own_units(phantom_from_table(provenance.get("phantom")))  # type: ignore[arg-type]
        return phantom if phantom.inclusions or phantom.regions else None
    return None


def on_baseline(
    image: Fields, summary: Summary, anatomy: Phantom, within: tuple[int, ...], objects: Phantom | None
) -> tuple[Fields, Summary]:
    """Put an image of the contrast onto the baseline's phantom, the `anatomy`, and give the new fields and summary.

    The conductivities of the `image` are the contrast times the background. The new mesh follows the anatomy and any
    sharp `objects` that make up the image. The values of ellipsoids in the summary are scaled by the anatomy's at their
    centres. If `within` lists any parts, the contrast is 1 outside them.
    """
    background = summary.background_admittivity
    mesh, anatomy_parts, object_parts = _mesh_by_parts(image.mesh, anatomy, objects or Phantom())
    baseline_values = (
        anatomy.part_values[anatomy_parts] if anatomy.piecewise_constant else anatomy.admittivity(mesh.points)
    )
    interpolation = image.mesh.interpolation(mesh.points, curved=True)
    may_change = np.isin(anatomy_parts, within) | (not within)
    interpolated = partial(interpolate_within_range, interpolation)

    def contrast_of(values: Array) -> Array:
        return mesh.kept_positive(np.where(may_change, interpolated(values / background), 1))

    if objects:
        contrast = np.where(may_change, objects.part_values[object_parts] / background, 1)
    else:
        contrast = contrast_of(image.conductivity)
    direct, uncertainty, resolution = image.direct_conductivity, image.uncertainty, image.resolution
    fields = Fields(
        mesh,
        conductivity=contrast * baseline_values,
        potential=interpolation @ image.potential,
        direct_conductivity=None if direct is None else contrast_of(direct) * baseline_values,
        baseline=baseline_values,
        contrast=contrast,
        uncertainty=None if uncertainty is None else interpolated(uncertainty),
        resolution=None if resolution is None else interpolated(resolution),
        feature=None if image.feature is None else object_parts * may_change,
    )
    scaled_objects = [
        fitted.times(anatomy.relative(np.array([fitted.center])).item()) for fitted in summary.objects or []
    ]
    return fields, replace(summary, objects=scaled_objects or None)


def _mesh_by_parts(mesh: Mesh, phantom: Phantom, objects: Phantom) -> tuple[Mesh, Array, Array]:
    """Cut a `mesh` along the parts of a `phantom` and along some `objects`, so that a field can jump between them.

    Returns a mesh on which each piece has points of its own, and for each point the index of its part and that of its
    object, which is 0 outside all objects. A phantom of regions brings its own mesh, which replaces the given one.
    """
    mesh = vessel_mesh(phantom.cells) if phantom.regions and phantom.cells else replace(mesh, regions=0 * mesh.regions)
    mesh = cut_along_inclusions(mesh, phantom, 0.7)[0]
    cell_parts = phantom.part_of(mesh.regions)
    part_count = len(phantom.part_values)
    mesh, parents = cut_along_inclusions(replace(mesh, regions=0 * cell_parts), objects)
    mesh, labels = replace(mesh, regions=cell_parts[parents] + part_count * mesh.regions).split_by_region()
    point_parts = labels % part_count if phantom.piecewise_constant else phantom.part(mesh.points)
    return mesh, point_parts, labels // part_count

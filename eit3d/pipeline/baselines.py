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
from eit3d.result.reconstruction import Fields
from eit3d.result.summary import BaselineFacts, Summary
from eit3d.runtime.arrays import Array, joined, parts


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


def on_baseline(image: Fields, summary: Summary, anatomy: Phantom, within: tuple[int, ...]) -> tuple[Fields, Summary]:
    """The fields and the summary for an `image` of the contrast times the background, on a baseline's `anatomy`.

    The new mesh follows the anatomy and any fitted objects. The contrast is 1 outside any parts that are `within`.
    """
    background, objects = summary.background_admittivity, summary.fitted_phantom()
    mesh, anatomy_parts, object_parts = _following(image.mesh, anatomy, objects or Phantom())
    known = anatomy.part_values[anatomy_parts] if anatomy.piecewise_constant else anatomy.admittivity(mesh.points)
    interpolation = image.mesh.interpolation(mesh.points, curved=True)
    is_free = np.isin(anatomy_parts, within) | (not within)

    def carried(values: Array) -> Array:
        return joined([np.clip(interpolation @ part, part.min(), part.max()) for part in parts(values)])

    def contrast_of(values: Array) -> Array:
        return mesh.kept_positive(np.where(is_free, carried(values / background), 1))

    if objects:
        contrast = np.where(is_free, objects.part_values[object_parts] / background, 1)
    else:
        contrast = contrast_of(image.conductivity)
    direct, uncertainty, resolution = image.direct_conductivity, image.uncertainty, image.resolution
    fields = Fields(
        mesh,
        conductivity=contrast * known,
        potential=interpolation @ image.potential,
        direct_conductivity=None if direct is None else contrast_of(direct) * known,
        baseline=known,
        contrast=contrast,
        uncertainty=None if uncertainty is None else carried(uncertainty),
        resolution=None if resolution is None else carried(resolution),
    )
    scaled = [each.times(anatomy.relative(np.array([each.center])).item()) for each in summary.objects or []]
    return fields, replace(summary, objects=scaled or None)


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

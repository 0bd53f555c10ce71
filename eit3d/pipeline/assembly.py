"""A `Reconstruction` from images within the unit ball: in the domain's units, and measured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eit3d.electrodes.calibration import weighted_median
from eit3d.geometry.admittivity import passive
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.inverse.direct import Direct
from eit3d.inverse.precision import Precision
from eit3d.inverse.problem import Problem, Setting
from eit3d.inverse.significance import Judge
from eit3d.pipeline.refinement import Refined
from eit3d.result import measures
from eit3d.result.features import INSIGNIFICANT, Features, features_of, listed, searched
from eit3d.result.reconstruction import IMAGINARY_PARTS, Reconstruction, amended
from eit3d.result.summary import Inversion, PrecisionFacts, Refinement, Summary
from eit3d.runtime.arrays import Array, joined, parts
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import timed
from eit3d.settings import ReconstructionSettings
from eit3d.version import versions


@dataclass(frozen=True, eq=False)
class Lister:
    """What finds the significant features of any image of a `problem`."""

    problem: Setting
    comm: Comm

    def __call__(self, summary: Summary, mesh: Mesh, ratios: Array) -> Summary:
        """The `summary` with those of γ over the background, on a `mesh` within the unit ball. Collective."""
        if summary.features is None:
            return summary
        background, domain = summary.background_admittivity, self.problem.domain

        def significant() -> tuple[bool, Features]:
            support, there = searched(mesh, domain, summary.plane(domain.tank))
            (found,) = features_of(support, there(in_units(ratios, summary, mesh))[None], background)
            return any(found), listed([found], self._judge, background, domain)[0] if any(found) else found

        has_extremes, (real, imaginary) = on_root(self.comm, significant)
        notes = [each for each in summary.notes or [] if each != INSIGNIFICANT]
        notes += [INSIGNIFICANT] * (has_extremes and not (real or imaginary))
        return replace(summary, features=real, susceptivity_features=imaginary, notes=notes or (summary.notes and []))

    @cached_property
    def _judge(self) -> Judge:
        assert isinstance(self.problem, Problem)  # Without data a summary lists no features.
        return self.problem.judge()


def direct_summary(
    direct: Direct, posed: Summary, settings: ReconstructionSettings, prior: Phantom | None, comm: Comm
) -> Summary:
    """The summary of a problem as it was `posed`, with how its direct image came about."""
    image, rule = direct.image, settings.truncation if isinstance(settings.truncation, str) else "given"
    grid, clamped = image.transform.grid, (image.transform.clamped, image.clamped_eigenvalues)
    return replace(
        posed,
        settings=settings.to_table() | posed.settings | {"image_mesh_size": direct.size},
        prior=(prior.name or "unnamed") if prior else None,
        inversion=Inversion(grid.radius, rule, image.transform.reason, grid.size, *clamped, image.source.sharpening),
        zeta_facts=image.zeta,
        spectrum=image.spectrum,
        noise_profile=direct.profile,
        data_misfit=direct.agreement.misfit if direct.agreement else None,
        ranks=comm.size,
        versions=versions(),
        warnings=posed.warnings + [each for each in direct.warnings if each not in posed.warnings],
        seconds=posed.seconds | {name: each + posed.seconds.get(name, 0) for name, each in direct.seconds.items()},
    )


def direct_result(
    direct: Direct, summary: Summary, domain: Domain, truth: Phantom | None, lister: Lister
) -> Reconstruction:
    """That of a direct image. Collective."""
    with timed(summary.seconds, "measures"):
        mesh, image = direct.mesh.placed(domain.radius, domain.center), direct.image
        values = in_units(image.conductivity * _gradient(summary, direct.mesh, domain), summary, mesh)
        if truth and summary.fit and summary.fit.relative:
            truth = truth.rescaled(1, 1 / truth.background_admittivity, truth.units)
        errors = measures.compare(mesh, values, summary.background, truth) if truth else None
        summary = with_ranges(lister(replace(summary, errors=errors), direct.mesh, direct.plain), values)
    fields = {"conductivity": values, "potential": image.potential / domain.radius**2}
    return Reconstruction(
        mesh=mesh,
        scattering=image.transform.pairs,
        qhat=image.transform.grid.fill(image.transform.values),
        summary=summary.to_table(),
        phantom=truth,
        tank=domain.tank,
        **by_parts(summary, **fields, truth=truth.admittivity(mesh.points) if truth else None),
    )


def with_precision(result: Reconstruction, precision: Precision) -> Reconstruction:
    """With those two fields, and their medians in its summary."""
    fields, mesh = (precision.uncertainty, Domain(result.tank).radius * precision.resolution), result.mesh
    medians = PrecisionFacts(*(weighted_median(mesh.sample(each), mesh.quadrature[1]) for each in fields))
    return amended(replace(result, uncertainty=fields[0], resolution=fields[1]), precision=medians)


def refined_result(
    direct: Reconstruction, refined: Refined, misfit: float, summary: Summary, lister: Lister
) -> Reconstruction:
    """That of a refinement with this `misfit`. The `summary` is the `direct` result's, and its fields move along."""
    domain, background, truth = Domain(direct.tank), summary.background, direct.phantom
    with timed(summary.seconds, "measures"):
        mesh = refined.mesh.placed(domain.radius, domain.center)
        values = in_units(refined.conductivity * _gradient(summary, refined.mesh, domain), summary, mesh)
        summary = replace(
            summary,
            refinement=Refinement(refined.steps, summary.data_misfit, direct.relative_l2_error),
            data_misfit=misfit,
            objects=[each.placed(domain.radius, domain.center) for each in refined.objects] or None,
        )
        errors = None
        if truth and (fitted := summary.fitted_phantom()):
            # On a mesh that follows the objects, no point of the quadrature would fall between them and the truth.
            points, weights = direct.mesh.quadrature
            errors = measures.compare_at(
                points, weights, fitted.admittivity(points).astype(values.dtype), background, truth
            )
        elif truth:
            errors = measures.compare(mesh, values, background, truth)
        summary = with_ranges(lister(replace(summary, errors=errors), refined.mesh, refined.conductivity), values)
        carried = refined.carried
        before = [np.clip(carried @ each, each.min(), each.max()) for each in parts(direct.admittivity)]
        potential = [carried @ each for each in (direct.potential, direct.imaginary_potential) if each is not None]
    fields = by_parts(
        summary,
        conductivity=values,
        potential=joined(potential),
        truth=truth.admittivity(mesh.points) if truth else None,
        direct_conductivity=joined([mesh.kept_positive(before[0]), *before[1:]]),
    )
    return replace(direct, mesh=mesh, summary=summary.to_table(), **fields)


def in_units(ratios: Array, summary: Summary, mesh: Mesh) -> Array:
    """γ from its `ratios` to the background, at the points of a `mesh`."""
    values = passive(summary.background_admittivity * ratios, summary.background_admittivity)
    return mesh.kept_positive(values.real) + 1j * values.imag if summary.is_complex else values


def by_parts(summary: Summary, **fields: Array | None) -> dict[str, Any]:
    """The fields of a `Reconstruction` for these, whose imaginary parts have their own names."""
    split: dict[str, Any] = {name: None if each is None else each.real.copy() for name, each in fields.items()}
    if summary.is_complex:
        split |= {IMAGINARY_PARTS[name]: each.imag.copy() for name, each in fields.items() if each is not None}
    return split


def with_ranges(summary: Summary, values: Array) -> Summary:
    """With the extremes of each part of γ."""
    ranges = [[float(each.min()), float(each.max())] for each in parts(values)]
    return replace(summary, conductivity_range=ranges[0], susceptivity_range=ranges[1] if ranges[1:] else None)


def _gradient(summary: Summary, mesh: Mesh, domain: Domain) -> Array | float:
    """The factor on γ that a fitted gradient makes, at the points of a `mesh` within the unit ball."""
    slopes = summary.unknowns and summary.unknowns.gradient
    return np.exp(domain.radius * mesh.points @ slopes) if slopes else 1.0

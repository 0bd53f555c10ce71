"""The forward solves behind `forward`. Each is collective, and enters its size and its error in a `report`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.boundary.bem import spectral_dtn_difference
from eit3d.boundary.data import operator_norm
from eit3d.electrodes.tank_errors import WrongTank
from eit3d.fem import accuracy
from eit3d.fem.accuracy import compare_regions, region_names
from eit3d.fem.forward import BallForward
from eit3d.fem.meshes import Followed, mesh_of, variations_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.domain import Domain
from eit3d.geometry.field import Conductivity, OnCells, Sided
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.mesh_function import MeshFunction, faceting
from eit3d.geometry.phantom import Phantom
from eit3d.io.text import PathLike, about, check_readable
from eit3d.limits import MAX_DATA_BYTES
from eit3d.pipeline.forward_model import ForwardModel
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import timed
from eit3d.settings import ForwardSettings


def resistance_of(
    phantom: Phantom, wrong: WrongTank, settings: ForwardSettings, comm: Comm, report: dict[str, Any]
) -> Array:
    """That of the tank with a phantom in it."""

    def model_of(size: float) -> ForwardModel:
        return ForwardModel(wrong.tank, mesh_size=min(size, 0.5), order=settings.order, strain=wrong.strain, comm=comm)

    model, function = model_of(settings.mesh_size), phantom.function
    resistance = model.resistance(phantom)
    if function and (found := variations_of(Domain(wrong.tank).in_unit_ball(phantom), wrong.tank, comm)).is_rough:
        empty, coarse = replace(phantom, function=None, inclusions=()), model_of(accuracy.COARSER * settings.mesh_size)
        change = resistance - model.resistance(empty)
        error = accuracy.by_size(found.is_layered) * (change - coarse.resistance(phantom) + coarse.resistance(empty))
        flat = function.faceting(phantom.background_admittivity) if isinstance(function, MeshFunction) else 0.0
        error_norm, signal, whole = (float(np.linalg.norm(each)) for each in (error, change, resistance))
        report |= accuracy.estimated(error_norm, signal, flat, whole)
    return resistance


def by_boundary_integrals(
    phantom: Phantom, settings: ForwardSettings, _: PathLike | None, comm: Comm, report: dict[str, Any]
) -> Array:
    """D of a phantom of ellipsoids."""
    with timed(report["seconds"], "forward"):
        matrix, estimate = on_root(comm, lambda: spectral_dtn_difference(phantom, settings.degree, settings.tolerance))
    report["error_estimate"] = estimate
    if estimate > settings.tolerance:
        report["warnings"].append(
            f"the boundary integrals reached their largest size with an estimated error of {estimate:.1e}, "
            f"above the tolerance of {settings.tolerance:g}"
        )
    return matrix


def by_finite_elements(
    phantom: Phantom, settings: ForwardSettings, path: PathLike | None, comm: Comm, report: dict[str, Any]
) -> Array:
    """D on the mesh at a `path`, on that of a discontinuous DOLFINx function, or on one that follows the phantom."""
    own = phantom.function if isinstance(phantom.function, MeshFunction) and not phantom.inclusions else None
    with timed(report["seconds"], "mesh"):
        mesh = own.on_sphere() if own and not own.is_continuous else None
        if path:
            mesh, own = on_root(comm, lambda: _read_mesh(Path(path), phantom)), None
            report["warnings"] += compare_regions(mesh, phantom, path)
        model, conductivity = _ball_model(phantom, settings, mesh, comm)
    if own and mesh and own.coefficients.shape[1] == 1:
        conductivity = OnCells(own.coefficients[:, 0] / phantom.background_admittivity)
    with timed(report["seconds"], "forward"):
        matrix = model.predict(conductivity)
        error = _error_of(matrix, model, conductivity, phantom, settings) if phantom.function else 0.0
    flat = own.faceting(phantom.background_admittivity) if own else _faceting(model.mesh, phantom) if path else 0.0
    if phantom.function or flat:
        report |= accuracy.estimated(error, operator_norm(matrix), flat)
    report |= {"order": model.order, "unknowns": model.space.size}
    return matrix


def _ball_model(
    phantom: Phantom, settings: ForwardSettings, mesh: Mesh | None, comm: Comm, coarseness: float = 1.0
) -> tuple[BallForward, Conductivity]:
    """On a user's `mesh`, or else on one that follows the phantom."""
    size, order = coarseness * settings.mesh_size, settings.order or BallForward.ORDER
    if phantom.function and not mesh:
        found = Followed.of(phantom, variations_of(phantom, None, comm), size, None, comm)
        order = settings.order or (2 if found.conductivity.cells.any() else order)  # The flat faces allow no better.
        return BallForward(found.recipe, comm, settings.degree, order=order, own_mesh=found.mesh), found.conductivity
    recipe = MeshRecipe.for_phantom(phantom, size)
    return BallForward(recipe, comm, settings.degree, order=order, own_mesh=mesh or mesh_of(recipe, comm)), phantom


def _error_of(
    matrix: Array, model: BallForward, conductivity: Conductivity, phantom: Phantom, settings: ForwardSettings
) -> float:
    """From a second solve: on a coarser mesh, or on a user's own one of another order."""
    least = 0.0
    if isinstance(conductivity, Sided):
        share = accuracy.by_size(conductivity.is_layered or not conductivity.is_rough)
        least = accuracy.CUT * operator_norm(matrix) * conductivity.cells.any()
        other, conductivity = _ball_model(phantom, settings, None, model.comm, accuracy.COARSER)
    else:
        other, share = (
            (replace(model, order=model.order - 1), accuracy.BY_ORDER)
            if model.order > 1
            else (replace(model, order=2), 1)
        )
    return float(np.hypot(least, share * operator_norm(matrix - other.predict(conductivity))))


def _faceting(mesh: Mesh, phantom: Phantom) -> float:
    values = phantom.part_values[phantom.part_of(mesh.regions)] / phantom.background_admittivity
    return faceting(mesh, values) if phantom.piecewise_constant else 0.0


def _read_mesh(path: Path, phantom: Phantom) -> Mesh:
    from eit3d.fem.mesh_file import read_mesh

    with about(path):
        check_readable(path, MAX_DATA_BYTES)
        return read_mesh(path, region_names(phantom))

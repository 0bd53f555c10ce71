"""The forward solves behind `forward`, in a tank and in the unit ball.

Each is collective. It enters what it knows of its size, its time and its error in a `report`, which becomes the data's
`provenance["forward"]`. D is the Dirichlet-to-Neumann difference Λγ − Λ1 in spherical harmonics.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.boundary.bem import spectral_dtn_difference
from eit3d.boundary.data import operator_norm
from eit3d.electrodes.tank_errors import PerturbedTank
from eit3d.fem import accuracy
from eit3d.fem.accuracy import compare_regions, region_names
from eit3d.fem.forward import BallForward
from eit3d.fem.meshes import AdaptedMesh, mesh_of, variations_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.domain import Domain
from eit3d.geometry.field import Conductivity, OnCells, PhantomOnCutMesh
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.mesh_function import MeshFunction, faceting
from eit3d.geometry.phantom import Phantom
from eit3d.io.text import PathLike, check_readable, errors_about
from eit3d.limits import MAX_DATA_BYTES
from eit3d.pipeline.forward_model import ForwardModel
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import timed
from eit3d.settings import ForwardSettings


def resistance_of(
    phantom: Phantom, perturbed_tank: PerturbedTank, settings: ForwardSettings, comm: Comm, report: dict[str, Any]
) -> Array:
    """The resistance matrix (L, L) in ohms of a tank with its drawn errors and a `phantom` in it.

    If the phantom's function jumps or is steep, a second solve on a coarser mesh estimates the error.
    """

    def model_of(size: float) -> ForwardModel:
        return ForwardModel(
            perturbed_tank.tank, mesh_size=min(size, 0.5), order=settings.order, strain=perturbed_tank.strain, comm=comm
        )

    model = model_of(settings.mesh_size)
    resistance = model.resistance(phantom)
    function = phantom.function
    if not function:
        return resistance
    variations = variations_of(Domain(perturbed_tank.tank).in_unit_ball(phantom), perturbed_tank.tank, comm)
    if variations.is_rough:
        empty = replace(phantom, function=None, inclusions=())
        coarse = model_of(accuracy.COARSER * settings.mesh_size)
        change = resistance - model.resistance(empty)
        difference = change - coarse.resistance(phantom) + coarse.resistance(empty)
        error = accuracy.richardson_factor(variations.is_layered) * difference
        missed = function.faceting(phantom.background_admittivity) if isinstance(function, MeshFunction) else 0.0
        error_norm, signal, whole = (float(np.linalg.norm(matrix)) for matrix in (error, change, resistance))
        report |= accuracy.error_report(error_norm, signal, missed, whole)
    return resistance


def by_boundary_integrals(
    phantom: Phantom, settings: ForwardSettings, _: PathLike | None, comm: Comm, report: dict[str, Any]
) -> Array:
    """The matrix D of a `phantom` of ellipsoids, by boundary integrals. The unused argument is the path of a mesh."""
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
    """The matrix D of a `phantom`, by finite elements.

    The mesh is the Gmsh file at `path`, or that of a discontinuous DOLFINx function, or else one that follows the
    phantom.
    """
    function = phantom.function
    mesh_function = function if isinstance(function, MeshFunction) and not phantom.inclusions else None
    with timed(report["seconds"], "mesh"):
        mesh = mesh_function.on_sphere() if mesh_function and not mesh_function.is_continuous else None
        if path:
            mesh = on_root(comm, lambda: _read_mesh(Path(path), phantom))
            mesh_function = None
            report["warnings"] += compare_regions(mesh, phantom, path)
        model, conductivity = _ball_model(phantom, settings, mesh, comm)
    if mesh_function and mesh and mesh_function.coefficients.shape[1] == 1:
        conductivity = OnCells(mesh_function.coefficients[:, 0] / phantom.background_admittivity)
    with timed(report["seconds"], "forward"):
        matrix = model.predict(conductivity)
        error = _error_of(matrix, model, conductivity, phantom, settings) if phantom.function else 0.0
    missed = 0.0
    if mesh_function:
        missed = mesh_function.faceting(phantom.background_admittivity)
    elif path:
        missed = _faceting(model.mesh, phantom)
    if phantom.function or missed:
        report |= accuracy.error_report(error, operator_norm(matrix), missed)
    report |= {"order": model.order, "unknowns": model.space.size}
    return matrix


def _ball_model(
    phantom: Phantom, settings: ForwardSettings, mesh: Mesh | None, comm: Comm, coarseness: float = 1.0
) -> tuple[BallForward, Conductivity]:
    """The finite-element model of the unit ball, and the phantom's conductivity in the form that it takes.

    It is on the user's `mesh`, or else on one that follows the phantom, with cells `coarseness` times as wide as the
    settings ask.
    """
    size = coarseness * settings.mesh_size
    order = settings.order or BallForward.ORDER
    if phantom.function and not mesh:
        followed = AdaptedMesh.of(phantom, variations_of(phantom, None, comm), size, None, comm)
        order = settings.order or (2 if followed.conductivity.cells.any() else order)  # Flat faces allow no better.
        model = BallForward(followed.recipe, comm, settings.degree, order=order, own_mesh=followed.mesh)
        return model, followed.conductivity
    recipe = MeshRecipe.for_phantom(phantom, size)
    return BallForward(recipe, comm, settings.degree, order=order, own_mesh=mesh or mesh_of(recipe, comm)), phantom


def _error_of(
    matrix: Array, model: BallForward, conductivity: Conductivity, phantom: Phantom, settings: ForwardSettings
) -> float:
    """Estimate the operator norm of the error in the `matrix` D that a `model` gave, from a second solve.

    That is on a coarser mesh if the mesh was generated, and on a user's own mesh with elements of another order.
    """
    cut_error = 0.0
    if isinstance(conductivity, PhantomOnCutMesh):
        share = accuracy.richardson_factor(conductivity.is_layered or not conductivity.is_rough)
        cut_error = accuracy.CUT * operator_norm(matrix) * conductivity.cells.any()
        second_model, conductivity = _ball_model(phantom, settings, None, model.comm, accuracy.COARSER)
    elif model.order > 1:
        second_model = replace(model, order=model.order - 1)
        share = accuracy.BY_ORDER
    else:
        second_model = replace(model, order=2)
        share = 1
    return float(np.hypot(cut_error, share * operator_norm(matrix - second_model.predict(conductivity))))


def _faceting(mesh: Mesh, phantom: Phantom) -> float:
    """The share of the inclusions' volume that the flat faces of a user's `mesh` miss, or 0 for a smooth phantom."""
    values = phantom.part_values[phantom.part_of(mesh.regions)] / phantom.background_admittivity
    return faceting(mesh, values) if phantom.piecewise_constant else 0.0


def _read_mesh(path: Path, phantom: Phantom) -> Mesh:
    from eit3d.fem.mesh_file import read_mesh

    with errors_about(path):
        check_readable(path, MAX_DATA_BYTES)
        return read_mesh(path, region_names(phantom))

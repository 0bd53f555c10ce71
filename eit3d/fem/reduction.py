"""Reduction of the complete electrode model on a mesh to the few small matrices of a `TankModel`.

`reduce_model` projects the model onto its solutions for a few contact parameters β. `derivatives` adds how the
resistance matrix of the L electrodes falls as they move, as the vessel deforms or as the contacts improve.

Moving each point by a small field v is the same as leaving it in place, with the anisotropic conductivity γ (I + I div
v − ∇v − ∇vᵀ). So none of these derivatives needs a further solve.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from dolfinx import fem

from eit3d.electrodes.data import invert_on_zero_sums
from eit3d.electrodes.tank_model import STRIDE, Derivatives, TankModel, diagonalising
from eit3d.fem.electrode_model import ElectrodeProblem
from eit3d.fem.space import Space
from eit3d.geometry.baseline import Baseline, Medium
from eit3d.geometry.deformation import Deformations
from eit3d.geometry.samples import Samples
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import on_root, sum_over_ranks

_SNAPSHOT_CONTACTS = (4e-4, 8e-3, 0.2)
"""The values of β whose solutions span those for the whole of `CONTACT_RANGE`. Derivatives are at the middle one."""
_RAMP = 0.15, 0.75
"""The ends of the smooth cutoff that extends an electrode's motion into the volume, as fractions of its peak potential.

With a unit voltage on that electrode, points above the second fraction move with it, and points below the first stay.
"""
_MIN_CLUSTER_SIZE = 16
"""The least number of neighbouring quadrature points that share one value of the vessel's strain."""
_CLUSTER_WIDTH = 0.12
"""The width, in radii of the tank, up to which a cluster of quadrature points may take in more than that number."""
_PATCH, _TISSUE_LENGTH, _TISSUE_MODES = 0.15, 0.5, 250
"""The width of the patches on which an uneven tissue is constant, the distance over which their correlation falls to
1/e, and the most modes of that correlation that are kept. Patches are about a cell wide, and lengths are in radii."""
_MAX_PENDING = 2e7
"""The number of entries of the clusters' products that are collected before they are summed into the moments."""


def derivatives(
    problem: ElectrodeProblem, potentials: Array, contact: float, tank: Tank, medium: Medium | None, moving: Array
) -> Derivatives:
    """The fall of the resistance matrix with the electrodes' places, the vessel's shape and the contacts.

    Its falls with a gradient of log γ and with uneven tissues come with them. The `tank` lies in the unit ball and
    holds any `medium`, and `potentials` (dofs, L) are those of unit voltages for β = `contact`. The vessel deforms
    only along the axes that the mask `moving` (3,) marks. Collective.
    """
    space, comm = problem.space, problem.space.comm
    count = len(tank.electrodes)
    resistance = invert_on_zero_sums(sum_over_ranks(comm, problem.sources.T @ potentials))

    # The vessel's modes of deformation, from faces of the wall that each stand for an equal area.
    corners = space.mesh.points[space.mesh.boundary_faces]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    sampled_faces = np.searchsorted(np.cumsum(areas), np.arange(0.5, 2000) / 2000 * areas.sum())
    modes = on_root(comm, lambda: Deformations.of(corners[sampled_faces].mean(axis=1), moving))

    # The first L columns are the fields of unit currents, and the other L the cutoffs of the electrodes' motions.
    rows, electrodes = problem.indicators.nonzero()
    peaks = np.zeros(count)
    columns = np.empty((len(potentials), 2 * count), np.float32)
    np.maximum.at(peaks, electrodes, potentials[rows, electrodes])
    peaks = np.max(comm.allgather(peaks), axis=0)
    for block in (slice(start, start + 4096) for start in range(0, len(columns), 4096)):
        levels = (np.clip(potentials[block] / peaks, *_RAMP) - _RAMP[0]) / np.ptp(_RAMP)
        columns[block] = np.hstack([potentials[block] @ resistance, levels**2 * (3 - 2 * levels)])
    columns[rows, count:] = np.eye(count)[electrodes]
    slides = np.array([tank.slides(index) for index in range(count)])

    # One pass over the quadrature gives the electrodes' derivatives, and the moments from which the vessel's follow.
    by_place = np.zeros((count, 2, count, count))
    moments = np.zeros((modes.gradients.shape[1], 9 * count**2))
    pending: list[tuple[Array, Array]] = []
    for points, weights, gradients in space.at_quadrature(columns, medium.scales if medium else None, 2):
        fields = gradients[..., :count].astype(np.float32)
        strained = np.abs(gradients[..., count:]).max(axis=1) > 1e-5
        for index in np.flatnonzero(strained.any(axis=0)):
            near = strained[:, index]
            translations, rotations = slides[index]
            velocities = translations[:, None] + points[near] @ np.cross(rotations[:, None], np.eye(3))
            cutoff_gradients = gradients[near, :, count + index] * weights[near, None]
            strains = _equivalent_conductivity(velocities[..., None] * cutoff_gradients[:, None])
            flows = strains.astype(np.float32) @ fields[near]
            by_place[index] += fields[near].reshape(-1, count).T @ flows.reshape(2, -1, count)
        pending.append(_clusters(points, weights, fields))
        if sum(products.size for _, products in pending) > _MAX_PENDING:
            moments += _moments(pending)
    moments += _moments(pending)
    moments = sum_over_ranks(comm, moments).reshape(-1, 3, count, 3, count).transpose(0, 1, 3, 2, 4)
    by_shape = np.tensordot(_equivalent_conductivity(modes.gradients), moments, 3)
    by_slope = np.tensordot(Deformations.basis(np.eye(3))[:, 1:4], np.trace(moments[1:4], axis1=1, axis2=2), 1)

    # The contacts' derivatives are the power lost in each contact layer, less what a resistor in series would lose.
    drops = (np.eye(count)[electrodes] - potentials[rows]) @ resistance
    contact_currents = problem.mass[rows][:, rows] @ drops / contact
    contacts = np.array(
        [drops[electrodes == index].T @ contact_currents[electrodes == index] for index in range(count)]
    )
    contacts = sum_over_ranks(comm, contacts)
    currents = (np.eye(count) - 1 / count) / (1 - 1 / count)
    uneven = contacts - np.einsum("lll,la,lb->lab", contacts, currents, currents)
    fixed_parts = np.unique(medium.parts[~medium.free]) if medium else np.zeros(0, int)
    by_tissue = [_uneven(space, columns[:, :count], medium, part) for part in fixed_parts if medium]
    tissues = np.concatenate([np.zeros((0, count, count), np.float32), *by_tissue])
    by_kind = sum_over_ranks(comm, by_place), by_shape, uneven, by_slope
    places, shapes, contacts, slopes = (fall.astype(np.float32) for fall in by_kind)
    centers, frames = (np.array(by_electrode) for by_electrode in zip(*map(tank.wall_frame, range(count)), strict=True))
    geometry = centers, frames[:, :2], slides[:, 1], modes.displacements(centers)
    tissue_parts = np.repeat(fixed_parts, list(map(len, by_tissue)))
    return Derivatives(places, shapes, contacts, slopes, tissues, tissue_parts, *geometry)


def _uneven(space: Space, fields: Array, medium: Medium, part: int) -> Array:
    """The falls (T, L, L) of the resistance matrix with the amplitudes of a random field of log γ in one `part`.

    `fields` (dofs, L) are the potentials of unit currents. A layer that is thicker or thinner than the `medium` has it
    acts like one that conducts more or less, so the field stands for a wrong shape too. Collective.
    """
    middles = space.mesh.points[space.mesh.cells[medium.parts == part, :4]].mean(axis=1)
    places = _PATCH * np.unique(np.rint(middles / _PATCH), axis=0)
    patches, count = scipy.spatial.KDTree(places), fields.shape[1]
    falls = np.zeros((len(places), count, count), np.float32)
    for points, weights, gradients in space.at_quadrature(fields, medium.scales * (medium.parts == part), 2):
        inside = weights > 0
        rows, nearest = gradients[inside] * np.sqrt(weights[inside, None, None]), patches.query(points[inside])[1]
        for patch in np.unique(nearest):
            in_patch = rows[nearest == patch].reshape(-1, count)
            falls[patch] += in_patch.T @ in_patch
    correlations = np.exp(-scipy.spatial.distance.cdist(places, places) / _TISSUE_LENGTH)
    variances, modes = on_root(space.comm, lambda: tuple(np.linalg.eigh(correlations)))
    modes = (modes * np.sqrt(variances.clip(0)))[:, -_TISSUE_MODES:].astype(np.float32)
    return sum_over_ranks(space.comm, np.tensordot(modes, falls, (0, 0)))


def _equivalent_conductivity(gradients: Array) -> Array:
    """The change I div v − ∇v − ∇vᵀ of a unit conductivity that is equivalent to a displacement v.

    `gradients` (..., 3, 3) is ∇v, and the result has the same shape.
    """
    return np.trace(gradients, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) - gradients - gradients.mT


def _moments(clusters: list[tuple[Array, Array]]) -> Array | float:
    """The integrals (B, (3 L)²) over some `clusters` of each monomial times each product of field components.

    The clusters are pairs from `_clusters`, and the B monomials are `Deformations.basis`. The list is emptied.
    """
    if not clusters:
        return 0.0
    centers, products = map(np.concatenate, zip(*clusters, strict=True))
    clusters.clear()
    return Deformations.basis(centers).T.astype(np.float32) @ products


def _clusters(points: Array, weights: Array, fields: Array) -> tuple[Array, Array]:
    """Group consecutive quadrature points into clusters, and integrate the products of the fields over each.

    `fields` (Q, 3, L) are the potentials' gradients at the Q points. The results are the clusters' centres (clusters,
    3), weighted by energy, and the integrals (clusters, (3 L)²) of each product of two components of the fields.
    """
    points_within_width = len(points) * min(_CLUSTER_WIDTH / np.ptp(points, axis=0).max(), 1) ** 3
    size = max(_MIN_CLUSTER_SIZE, 2 ** int(np.log2(points_within_width + 1)))
    padding = [(0, -len(points) % size), (0, 0)]
    rows = np.pad(fields.reshape(len(points), -1) * np.sqrt(weights, dtype=np.float32)[:, None], padding)
    rows = rows.reshape(-1, size, rows.shape[1])
    energies = (rows**2).sum(axis=2, keepdims=True) + 1e-30
    centers = (np.pad(points, padding).reshape(-1, size, 3) * energies).sum(axis=1) / energies.sum(axis=1)
    return centers, (rows.mT @ rows).reshape(len(rows), -1)


def reduce_model(problem: ElectrodeProblem, tank: Tank, baseline: Baseline | None) -> TankModel:
    """Project the model of an empty tank, or of its `baseline`, onto a few of its solutions. Collective.

    The snapshots are the solutions for three contact parameters, and at the middle one their derivatives by the
    conductivity of each part of the baseline but the first. The `tank` lies in the unit ball.
    """
    space, comm = problem.space, problem.space.comm
    vessel = tank.vessel
    count = len(tank.electrodes)
    vessel_samples = Samples.of(vessel)
    samples = Samples.of(baseline.room(vessel)) if baseline and baseline.within else vessel_samples
    points = np.vstack([samples.points, vessel_samples.points[::STRIDE]])
    stiffnesses: list[Any] = [problem.stiffness]
    point_parts = np.zeros(len(points), int)
    scales = np.ones(len(points))
    medium = baseline.on(space.mesh) if baseline else None
    if baseline and medium:
        stiffnesses = [_part_stiffness(space, medium, part) for part in range(len(baseline.phantom.part_values))]
        at_points = medium.of_cells(space.mesh.locate(points)[0])
        point_parts, scales = at_points.parts, at_points.scales
    present = comm.allreduce(np.array([matrix.nnz for matrix in stiffnesses])) > 0
    changes = [matrix for matrix, is_present in zip(stiffnesses, present, strict=True) if is_present][1:]
    typical_contact = _SNAPSHOT_CONTACTS[1]
    snapshots = [
        problem.corrections(contact, changes if contact == typical_contact else []) for contact in _SNAPSHOT_CONTACTS
    ]

    energies = np.array([sum_over_ranks(comm, _gram(matrix, problem.indicators, snapshots)) for matrix in stiffnesses])
    masses = sum_over_ranks(comm, _gram(problem.mass, problem.indicators, snapshots))
    modes, mass = on_root(comm, lambda: diagonalising(energies.sum(axis=0)[count:, count:], masses[count:, count:]))
    basis = scipy.linalg.block_diag(np.eye(count), modes)
    energies = basis.T @ energies @ basis
    gradients = space.gradients([problem.indicators, *snapshots], points) @ basis * scales[:, None, None] ** 0.5
    gradients, probes = np.split(gradients, [len(samples.points)])
    probes = probes * (STRIDE * vessel_samples.volumes.mean()) ** 0.5
    model = TankModel(energies, mass, gradients, point_parts[: len(gradients)], probes, samples)

    moving = comm.bcast(np.array([not model.is_constant_along(axis) for axis in range(3)]))
    potentials = problem.potentials(snapshots[1][:, :count])
    del snapshots
    return replace(model, derivatives=derivatives(problem, potentials, typical_contact, tank, medium, moving))


def _gram(matrix: Any, indicators: Any, snapshots: list[Array]) -> Array:
    """The Gram matrix Fᵀ `matrix` F on this rank, where F has the columns of the `indicators` and all `snapshots`.

    It is symmetric, so only the blocks on and above the diagonal are computed.
    """
    rows = np.flatnonzero(np.diff(matrix.indptr))
    ends = np.cumsum([columns.shape[1] for columns in (indicators, *snapshots)])
    gram = np.zeros((ends[-1], ends[-1]))
    indicator_rows = indicators.T @ matrix
    gram[: ends[0]] = np.hstack([(indicator_rows @ indicators).toarray(), *map(indicator_rows.dot, snapshots)])
    for batch in (rows[start : start + 4096] for start in range(0, len(rows), 4096)):
        left = np.hstack([snapshot[batch] for snapshot in snapshots]).T
        batch_rows = matrix[batch]
        for snapshot, start, end in zip(snapshots, ends, ends[1:], strict=False):
            gram[ends[0] : end, start:end] += left[: end - ends[0]] @ (batch_rows @ snapshot)
    return np.triu(gram) + np.triu(gram, 1).T


def _part_stiffness(space: Space, medium: Medium, part: int) -> Any:
    """The sparse matrix that this rank's cells in one `part` of a baseline add to the stiffness matrix."""
    coefficient = fem.Function(fem.functionspace(space.domain, ("DG", 0)))
    coefficient.x.array[:] = space.by_cell(coefficient, medium.scales * (medium.parts == part))
    return space.local_matrix(space.stiffness(coefficient, sparse=True))

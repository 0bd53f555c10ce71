"""How a tank's resistance matrix falls as its electrodes move, its vessel deforms or its contacts improve.

Moving each point by a small field v is the same as leaving it in place, with the anisotropic conductivity
γ (I + I div v − ∇v − ∇vᵀ). So none of these derivatives needs a further solve.

From the complete electrode model on a mesh to the few small matrices of a `TankModel`.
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
from eit3d.runtime.parallel import on_root, total

_RAMP = 0.15, 0.75
"""An electrode takes along what has more than the second share of its voltage, and nothing that has under the first."""
_CLUSTER, _NARROW = 16, 0.12
"""So many neighbouring points of the quadrature share one strain of the vessel, or more if they span less than this."""
_WAITING = 2e7
"""So many products are collected before they are summed."""


def derivatives(
    problem: ElectrodeProblem, potentials: Array, contact: float, tank: Tank, scales: Array | None, moving: Array
) -> Derivatives:
    """For a `tank` in the unit ball with β = `contact`, and these `potentials` of unit voltages. Collective.

    The cells' conductivities are the `scales`. The vessel deforms along the axes that are `moving` (3,).
    """
    space, comm, count = problem.space, problem.space.comm, len(tank.electrodes)
    resistance = invert_on_zero_sums(total(comm, problem.sources.T @ potentials))
    corners = space.mesh.points[space.mesh.boundary_faces]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    some = np.searchsorted(np.cumsum(areas), np.arange(0.5, 2000) / 2000 * areas.sum())  # Each for an equal area.
    modes = on_root(comm, lambda: Deformations.of(corners[some].mean(axis=1), moving))

    rows, owners = problem.indicators.nonzero()
    peaks, columns = np.zeros(count), np.empty((len(potentials), 2 * count), np.float32)
    np.maximum.at(peaks, owners, potentials[rows, owners])
    peaks = np.max(comm.allgather(peaks), axis=0)
    for block in (slice(start, start + 4096) for start in range(0, len(columns), 4096)):
        levels = (np.clip(potentials[block] / peaks, *_RAMP) - _RAMP[0]) / np.ptp(_RAMP)
        columns[block] = np.hstack([potentials[block] @ resistance, levels**2 * (3 - 2 * levels)])
    columns[rows, count:] = np.eye(count)[owners]
    slides = np.array([tank.slides(index) for index in range(count)])

    places, moments = np.zeros((count, 2, count, count)), np.zeros((modes.gradients.shape[1], 9 * count**2))
    waiting: list[tuple[Array, Array]] = []
    for points, weights, gradients in space.at_quadrature(columns, scales, 2):
        fields, moved = gradients[..., :count].astype(np.float32), np.abs(gradients[..., count:]).max(axis=1) > 1e-5
        for index in np.flatnonzero(moved.any(axis=0)):
            near, (steps, turns) = moved[:, index], slides[index]
            velocities = steps[:, None] + points[near] @ np.cross(turns[:, None], np.eye(3))
            strains = _conductivity(
                velocities[..., None] * (gradients[near, :, count + index] * weights[near, None])[:, None]
            )
            flows = strains.astype(np.float32) @ fields[near]
            places[index] += fields[near].reshape(-1, count).T @ flows.reshape(2, -1, count)
        waiting.append(_clusters(points, weights, fields))
        if sum(each.size for _, each in waiting) > _WAITING:
            moments += _moments(waiting)
    moments += _moments(waiting)
    moments = total(comm, moments).reshape(-1, 3, count, 3, count).transpose(0, 1, 3, 2, 4)
    shapes = np.tensordot(_conductivity(modes.gradients), moments, 3)
    slopes = np.tensordot(Deformations.basis(np.eye(3))[:, 1:4], np.trace(moments[1:4], axis1=1, axis2=2), 1)

    drops = (np.eye(count)[owners] - potentials[rows]) @ resistance
    charges = problem.mass[rows][:, rows] @ drops / contact
    contacts = np.array([drops[owners == index].T @ charges[owners == index] for index in range(count)])
    contacts, currents = total(comm, contacts), (np.eye(count) - 1 / count) / (1 - 1 / count)
    uneven = contacts - np.einsum("lll,la,lb->lab", contacts, currents, currents)
    falls = [each.astype(np.float32) for each in (total(comm, places), shapes, uneven, slopes)]
    centers, frames = (np.array(each) for each in zip(*map(tank.wall_frame, range(count)), strict=True))
    geometry = [centers, frames[:, :2], slides[:, 1], modes.displacements(centers)]
    return Derivatives(*falls, *geometry)


def _conductivity(gradients: Array) -> Array:
    """The change (..., 3, 3) of a unit conductivity that stands for a displacement with these `gradients`."""
    return np.trace(gradients, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) - gradients - gradients.mT


def _moments(clusters: list[tuple[Array, Array]]) -> Array | float:
    """The integrals (B, (3 L)²) of each monomial times those products, over some `clusters`, which are used up."""
    if not clusters:
        return 0.0
    centers, products = map(np.concatenate, zip(*clusters, strict=True))
    clusters.clear()
    return Deformations.basis(centers).T.astype(np.float32) @ products


def _clusters(points: Array, weights: Array, fields: Array) -> tuple[Array, Array]:
    """Their centres, and their integrals (·, (3 L)²) of each product of two components of the `fields` (Q, 3, L)."""
    room = len(points) * min(_NARROW / np.ptp(points, axis=0).max(), 1) ** 3
    size = max(_CLUSTER, 2 ** int(np.log2(room + 1)))
    padding = [(0, -len(points) % size), (0, 0)]
    rows = np.pad(fields.reshape(len(points), -1) * np.sqrt(weights, dtype=np.float32)[:, None], padding)
    rows = rows.reshape(-1, size, rows.shape[1])
    energies = (rows**2).sum(axis=2, keepdims=True) + 1e-30
    centers = (np.pad(points, padding).reshape(-1, size, 3) * energies).sum(axis=1) / energies.sum(axis=1)
    return centers, (rows.mT @ rows).reshape(len(rows), -1)


_SNAPSHOTS = (4e-4, 8e-3, 0.2)
"""Values of β whose solutions span those for the whole of `CONTACT_RANGE`."""


def reduce_model(problem: ElectrodeProblem, tank: Tank, baseline: Baseline | None) -> TankModel:
    """Project the model of an empty tank, or of its `baseline`, onto a few solutions. Collective.

    They are those for some contacts, and the derivatives by the conductivity of each part.
    """
    space, comm, vessel, count = problem.space, problem.space.comm, tank.vessel, len(tank.electrodes)
    whole = Samples.of(vessel)
    samples = Samples.of(baseline.room(vessel)) if baseline and baseline.within else whole
    points = np.vstack([samples.points, whole.points[::STRIDE]])
    shares: list[Any] = [problem.stiffness]
    own, scales = np.zeros(len(points), int), np.ones(len(points))
    medium = baseline.on(space.mesh) if baseline else None
    if baseline and medium:
        shares = [_share(space, medium, part) for part in range(len(baseline.phantom.part_values))]
        there = medium.of_cells(space.mesh.locate(points)[0])
        own, scales = there.parts, there.scales
    present = comm.allreduce(np.array([each.nnz for each in shares])) > 0
    changes = [each for each, there in zip(shares, present, strict=True) if there][1:]
    snapshots = [problem.corrections(each, changes * (each == _SNAPSHOTS[1])) for each in _SNAPSHOTS]
    energies = np.array([total(comm, _gram(each, problem.indicators, snapshots)) for each in shares])
    masses = total(comm, _gram(problem.mass, problem.indicators, snapshots))
    modes, mass = on_root(comm, lambda: diagonalising(energies.sum(axis=0)[count:, count:], masses[count:, count:]))
    basis = scipy.linalg.block_diag(np.eye(count), modes)
    energies = basis.T @ energies @ basis
    gradients = space.gradients([problem.indicators, *snapshots], points) @ basis * scales[:, None, None] ** 0.5
    gradients, probes = np.split(gradients, [len(samples.points)])
    probes = probes * (STRIDE * whole.volumes.mean()) ** 0.5
    model = TankModel(energies, mass, gradients, own[: len(gradients)], probes, samples)
    moving = comm.bcast(np.array([not model.is_constant_along(axis) for axis in range(3)]))
    potentials = problem.potentials(snapshots[1][:, :count])
    del snapshots
    found = derivatives(problem, potentials, _SNAPSHOTS[1], tank, medium.scales if medium else None, moving)
    return replace(model, derivatives=found)


def _gram(matrix: Any, indicators: Any, snapshots: list[Array]) -> Array:
    """Fᵀ `matrix` F, where F has all those columns. It is symmetric, and only the blocks on one side are computed."""
    rows, ends = np.flatnonzero(np.diff(matrix.indptr)), np.cumsum([x.shape[1] for x in (indicators, *snapshots)])
    gram = np.zeros((ends[-1], ends[-1]))
    gram[: ends[0]] = np.hstack([((first := indicators.T @ matrix) @ indicators).toarray(), *map(first.dot, snapshots)])
    for own in (rows[start : start + 4096] for start in range(0, len(rows), 4096)):
        left, part = np.hstack([each[own] for each in snapshots]).T, matrix[own]
        for each, start, end in zip(snapshots, ends, ends[1:], strict=False):
            gram[ends[0] : end, start:end] += left[: end - ends[0]] @ (part @ each)
    return np.triu(gram) + np.triu(gram, 1).T


def _share(space: Space, medium: Medium, part: int) -> Any:
    """What this rank's cells of one part add to K."""
    coefficient = fem.Function(fem.functionspace(space.domain, ("DG", 0)))
    coefficient.x.array[:] = space.by_cell(coefficient, medium.scales * (medium.parts == part))
    return space.local_matrix(space.stiffness(coefficient, sparse=True))

"""How a tank's resistance matrix falls as its electrodes move, its vessel deforms or its contacts improve.

Moving each point by a small field v is the same as leaving it in place, with the anisotropic conductivity
γ (I + I div v − ∇v − ∇vᵀ). So none of these derivatives needs a further solve.
"""

import numpy as np

from eit3d.electrodes.data import invert_on_zero_sums
from eit3d.electrodes.derivatives import Derivatives
from eit3d.fem.electrode_model import ElectrodeProblem
from eit3d.geometry.deformation import Deformations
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

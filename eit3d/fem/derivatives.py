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
_CLUSTER = 16
"""So many neighbouring points of the quadrature share one strain of the vessel."""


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

    own = problem.indicators
    levels = np.clip(potentials / np.max(comm.allgather((potentials * own).max(axis=0, initial=0)), axis=0), *_RAMP)
    levels = (levels - _RAMP[0]) / np.ptp(_RAMP)
    carried = np.where(own.any(axis=1, keepdims=True), own, levels**2 * (3 - 2 * levels))
    slides = [tank.slides(index) for index in range(count)]

    places, moments = np.zeros((count, 2, count, count)), np.zeros((modes.gradients.shape[1], 9 * count**2))
    for points, weights, gradients in space.at_quadrature(np.hstack([potentials @ resistance, carried]), scales, 2):
        fields, ramps = gradients[..., :count], gradients[..., count:] * weights[:, None, None]
        for index in np.flatnonzero(np.abs(gradients[..., count:]).max(axis=(0, 1)) > 1e-6):
            for direction, (step, turn) in enumerate(zip(*slides[index], strict=True)):
                strains = _conductivity((step + np.cross(turn, points))[:, :, None] * ramps[:, None, :, index])
                places[index, direction] += fields.reshape(-1, count).T @ (strains @ fields).reshape(-1, count)
        moments += _moments(points, weights, fields)
    moments = total(comm, moments).reshape(-1, 3, count, 3, count).transpose(0, 1, 3, 2, 4)
    shapes = np.tensordot(_conductivity(modes.gradients), moments, 3)
    slopes = np.tensordot(Deformations.basis(np.eye(3))[:, 1:4], np.trace(moments[1:4], axis1=1, axis2=2), 1)

    drops = (own - potentials) @ resistance
    charges, contacts = problem.mass @ drops / contact, np.zeros((count, count, count))
    for contact_fall, rows in zip(contacts, own.T > 0, strict=True):
        contact_fall[:] = drops[rows].T @ charges[rows]
    contacts, currents = total(comm, contacts), (np.eye(count) - 1 / count) / (1 - 1 / count)
    uneven = contacts - np.einsum("lll,la,lb->lab", contacts, currents, currents)
    falls = [each.astype(np.float32) for each in (total(comm, places), shapes, uneven, slopes)]
    centers, frames = (np.array(each) for each in zip(*map(tank.wall_frame, range(count)), strict=True))
    geometry = [centers, frames[:, :2], np.array(slides)[:, 1], modes.displacements(centers)]
    return Derivatives(*falls, *geometry)


def _conductivity(gradients: Array) -> Array:
    """The change (..., 3, 3) of a unit conductivity that stands for a displacement with these `gradients`."""
    return np.trace(gradients, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) - gradients - gradients.mT


def _moments(points: Array, weights: Array, fields: Array) -> Array:
    """The integrals (B, (3 L)²) of each monomial times each product of two components of the `fields` (Q, 3, L)."""
    padding = [(0, -len(points) % _CLUSTER), (0, 0)]
    rows = np.pad(fields.reshape(len(points), -1) * np.sqrt(weights)[:, None], padding).astype(np.float32)
    rows = rows.reshape(-1, _CLUSTER, rows.shape[1])
    energies = (rows**2).sum(axis=2, keepdims=True) + 1e-30
    centers = (np.pad(points, padding).reshape(-1, _CLUSTER, 3) * energies).sum(axis=1) / energies.sum(axis=1)
    return Deformations.basis(centers).T.astype(np.float32) @ (rows.mT @ rows).reshape(len(rows), -1)

"""From the complete electrode model on a mesh to the few small matrices of a `TankModel`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from dolfinx import fem

from eit3d.electrodes.tank_model import STRIDE, TankModel, diagonalising
from eit3d.fem.derivatives import derivatives
from eit3d.fem.electrode_model import ElectrodeProblem
from eit3d.fem.space import Space
from eit3d.geometry.baseline import Baseline, Medium
from eit3d.geometry.samples import Samples
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import on_root, total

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

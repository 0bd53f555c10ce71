"""Λγ − Λ1 by finite elements, in the scattered-field form.

Reconstruction amplifies unstructured error exponentially, so the difference is computed directly.
For the harmonic polynomial h_j = rⁿ Y_j, the scattered field w_j ∈ H¹₀ solves

    ∫ γ ∇w_j·∇v = −∫ (γ − 1) ∇h_j·∇v,     and     D_ij = ∫ (γ − 1) ∇h_i·∇(h_j + w_j).

With A the stiffness matrix of γ, C that of γ − 1, and H the interpolated h_j,

    D = HᵀCH − (CH)ᵀ A⁻¹ (CH).

Nothing is conjugated, so this holds for a complex γ too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from eit3d.boundary import harmonics
from eit3d.fem.budget import check_memory
from eit3d.fem.solvers import assembled, blocks, solving
from eit3d.fem.space import Space
from eit3d.geometry.field import Conductivity, Sided
from eit3d.runtime.arrays import Array, by_parts, parts
from eit3d.runtime.parallel import on_root, total

_LEAST_ENERGY = 1e-7
"""Patterns with less than this share of the largest energy in the inclusions get no solve of their own."""


@dataclass(frozen=True, eq=False)
class Scattered:
    """D = `matrix` on every rank. At this rank's dofs, the w_j are the columns of `fields` times `mixing`."""

    matrix: Array
    fields: Array
    mixing: Array


def scatter(space: Space, conductivity: Conductivity, degree: int, with_fields: bool = False) -> Scattered:
    """The solution for the harmonics up to `degree`. The fields take much memory, so they are optional. Collective."""
    coefficient, gamma = space.conductivity(conductivity)
    points, comm = space.functions.tabulate_dof_coordinates(), space.comm

    # The gains and the losses of each part are kept apart, so that their energies cannot cancel.
    signs, shares = (1, -1, 1j, -1j)[: 2 * len(parts(gamma))], []
    for sign in signs:
        coefficient.x.array[:] = np.maximum(((gamma - 1) / sign).real, 0)
        shares.append(space.local_matrix(space.stiffness(coefficient, sparse=True)))
    contrast: Any = sum(sign * each for sign, each in zip(signs, shares, strict=True))
    rows = _support(contrast)
    contrast = contrast[rows][:, rows]
    check_memory(comm, space.size, len(signs) > 2, comm.allreduce(len(rows)) * harmonics.count(degree))
    is_layered = isinstance(conductivity, Sided) and conductivity.is_layered
    discrete = _discrete_harmonics(space, coefficient, degree, rows) if is_layered else None
    fields = _harmonics(points[rows], degree) if discrete is None else discrete
    energies = [total(comm, _energy(each[rows][:, rows], fields)) for each in shares]
    patterns = on_root(comm, lambda: _visible_patterns(np.sum(energies, axis=0)))
    if not patterns.size:
        return Scattered(np.zeros_like(energies[0]), np.zeros((len(points), 0)), patterns.T)

    columns = contrast @ (fields @ patterns)
    del shares, fields  # H would take more room beside the factors than anything else, and is quick to make again.
    boundary, form = space.boundary_dofs(), space.stiffness(coefficient)
    grounded, stiffness = fem.dirichletbc(0.0, boundary, space.functions), []
    for values, diagonal in zip(parts(gamma), (1.0, 0.0), strict=False):
        coefficient.x.array[:] = values
        stiffness.append(assembled(form, [grounded], diagonal))
    scattered = np.zeros((len(points) * with_fields, patterns.shape[1]), gamma.dtype)
    with solving(stiffness, comm) as solve:
        for block in blocks(patterns.shape[1], space.owned, comm):
            right = np.zeros((len(points), block.stop - block.start), gamma.dtype, order="F")
            right[rows] = columns[:, block]
            right[boundary] = 0
            right = space.with_ghosts(solve(space.add_ghosts(right)))
            columns[:, block], scattered[:, block] = right[rows], right[: len(scattered)]
    fields = _harmonics(points[rows], degree) if discrete is None else discrete
    product = total(comm, by_parts(fields.T.dot, contrast @ columns))

    # G = (CH)ᵀA⁻¹(CH) is known on the patterns V. Nyström's GV (VᵀGV)⁺ VᵀG is the Galerkin solution in their fields.
    left, values, right = np.linalg.svd(patterns.T @ product, hermitian=np.isrealobj(product))
    keep = values > 1e-11 * values[0]
    before, after = (each[:, keep].conj() / np.sqrt(values[keep]) for each in (right.T, left))
    factor = (product @ after).T
    matrix = sum(sign * each for sign, each in zip(signs, energies, strict=True)) - (product @ before) @ factor
    return Scattered((matrix + matrix.T) / 2, scattered, -before @ factor)


def _support(matrix: Any) -> Array:
    return np.flatnonzero(np.diff(matrix.indptr))


def _harmonics(points: Array, degree: int) -> Array:
    """H at these points. A few at a time stay within the processor's cache."""
    fields = np.empty((len(points), harmonics.count(degree)))
    for start in range(0, len(points), 512):
        fields[start : start + 512] = harmonics.solid_harmonics(points[start : start + 512], degree).T
    return fields


def _discrete_harmonics(space: Space, coefficient: fem.Function, degree: int, rows: Array) -> Array:
    """Those `rows` of the H that is harmonic on the mesh itself.

    In an insulating layer, the error of an interpolated H counts as many times as the layer insulates.
    """
    coefficient.x.array[:] = 1
    form, boundary = space.stiffness(coefficient), space.boundary_dofs()
    local, whole = space.local_matrix(form), _harmonics(space.functions.tabulate_dof_coordinates(), degree)
    with solving([assembled(form, [fem.dirichletbc(0.0, boundary, space.functions)], 1.0)], space.comm) as solve:
        for block in blocks(whole.shape[1], space.owned, space.comm):
            right = np.asfortranarray(local @ whole[:, block])
            right[boundary] = 0
            whole[:, block] -= space.with_ghosts(solve(space.add_ghosts(right)))
    return whole[rows]


def _energy(matrix: Any, fields: Array) -> Array:
    """HᵀCH for a real C = `matrix`. A quarter of it follows by symmetry."""
    rows, energy, half = _support(matrix), np.zeros((fields.shape[1],) * 2), fields.shape[1] // 2
    for own in (rows[start : start + 1024] for start in range(0, len(rows), 1024)):
        left, right = fields[own].T, matrix[own] @ fields
        energy[:half] += left[:half] @ right
        energy[half:, half:] += left[half:] @ right[:, half:]
    energy[half:, :half] = energy[:half, half:].T
    return energy


def _visible_patterns(energy: Array) -> Array:
    """The combinations of harmonics that reach the inclusions, each scaled to energy 1 in them."""
    values, vectors = np.linalg.eigh(energy)
    keep = values > _LEAST_ENERGY * max(values[-1], 0)
    return vectors[:, keep] / np.sqrt(values[keep])

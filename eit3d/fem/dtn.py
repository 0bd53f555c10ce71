"""Λγ − Λ1 by finite elements, in the scattered-field form.

Reconstruction amplifies unstructured error exponentially, so the difference is computed directly.
For the harmonic polynomial h_j = rⁿ Y_j, the scattered field w_j ∈ H¹₀ solves

    ∫ γ ∇w_j·∇v = −∫ (γ − 1) ∇h_j·∇v,     and     D_ij = ∫ (γ − 1) ∇h_i·∇(h_j + w_j).

With A the stiffness matrix of γ, C that of γ − 1, and H the interpolated h_j,

    D = HᵀCH − (CH)ᵀ A⁻¹ (CH).

Nothing is conjugated, so this holds for a complex γ too.
"""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from eit3d.boundary import harmonics
from eit3d.fem.recipe import check_memory
from eit3d.fem.solvers import assembled, blocks, solving
from eit3d.fem.space import Space
from eit3d.geometry.field import Conductivity, Sided
from eit3d.runtime.arrays import Array, by_parts, parts
from eit3d.runtime.parallel import on_root, total

type Rows = Any
"""Indices, or a slice."""

_LEAST_ENERGY = 1e-7
"""Patterns with less than this share of the largest energy in the inclusions get no solve of their own."""
_FEW = 256
"""So many harmonics are solved for as they are, since finding those patterns would take longer than it saves."""


class Scattered(NamedTuple):
    """D = `matrix` on every rank, and the w_j as the columns of `fields`, at this rank's dofs."""

    matrix: Array
    fields: Array


def scatter(space: Space, conductivity: Conductivity, degree: int, with_fields: bool = False) -> Scattered:
    """The solution for the harmonics up to `degree`. The fields take much memory, so they are optional. Collective."""
    coefficient, gamma = space.conductivity(conductivity)
    points, comm, count = space.functions.tabulate_dof_coordinates(), space.comm, harmonics.count(degree)

    # To find patterns, the gains and the losses of each part are kept apart, so that their energies cannot cancel.
    shares: dict[complex, Any] = {}
    for unit, part in zip((1, 1j), parts(gamma - 1), strict=False):
        for sign, values in [(1, part)] if count <= _FEW else [(1, part.clip(0)), (-1, (-part).clip(0))]:
            coefficient.x.array[:] = values
            shares[sign * unit] = space.local_matrix(space.stiffness(coefficient, sparse=True))
    contrast: Any = sum(sign * each for sign, each in shares.items())
    rows: Rows = _support(contrast)
    if not (touched := comm.allreduce(len(rows))):
        return Scattered(np.zeros((count, count)), np.zeros((len(points) * with_fields, count)))
    check_memory(comm, space.size, np.iscomplexobj(gamma), touched * count)
    rows = rows if len(rows) < 0.7 * len(points) else slice(None)  # Picking most rows costs more than it saves.
    contrast = contrast[rows][:, rows]
    is_layered = isinstance(conductivity, Sided) and conductivity.is_layered
    discrete = _discrete_harmonics(space, coefficient, degree, rows) if is_layered else None
    fields = _harmonics(points[rows], degree) if discrete is None else discrete
    if count <= _FEW:
        loads = contrast @ fields
        scattered = _solve(space, coefficient, gamma, rows, columns := np.negative(loads, order="F"), with_fields)
        matrix = total(comm, loads.T @ (fields + columns))
        return Scattered((matrix + matrix.T) / 2, scattered)

    energies = {sign: total(comm, _energy(each[rows][:, rows], fields)) for sign, each in shares.items()}
    patterns = on_root(comm, lambda: _visible_patterns(np.sum(list(energies.values()), axis=0)))
    columns = contrast @ (fields @ patterns)
    del shares, fields  # H would take more room beside the factors than anything else, and is quick to make again.
    scattered = _solve(space, coefficient, gamma, rows, columns, with_fields)
    fields = _harmonics(points[rows], degree) if discrete is None else discrete
    product = total(comm, by_parts(fields.T.dot, contrast @ columns))

    # G = (CH)ᵀA⁻¹(CH) is known on the patterns V. Nyström's GV (VᵀGV)⁺ VᵀG is the Galerkin solution in their fields.
    left, values, right = np.linalg.svd(patterns.T @ product, hermitian=np.isrealobj(product))
    keep = values > 1e-11 * values[0]
    before, after = (each[:, keep].conj() / np.sqrt(values[keep]) for each in (right.T, left))
    factor = (product @ after).T
    matrix = sum(sign * each for sign, each in energies.items()) - (product @ before) @ factor
    return Scattered((matrix + matrix.T) / 2, scattered @ (-before @ factor))


def _solve(space: Space, coefficient: fem.Function, gamma: Array, rows: Rows, columns: Array, whole: bool) -> Array:
    """Replace some `columns`, which are 0 but for these `rows`, by A⁻¹ times them. They may be given back `whole`."""
    boundary, stiffness = space.boundary_dofs(), []
    grounded, form = fem.dirichletbc(0.0, boundary, space.functions), space.stiffness(coefficient)
    for values, diagonal in zip(parts(gamma), (1.0, 0.0), strict=False):
        coefficient.x.array[:] = values
        stiffness.append(assembled(form, [grounded], diagonal))
    solutions = np.zeros((space.local_size * whole, columns.shape[1]), gamma.dtype, order="F")
    with solving(stiffness, space.comm) as solve:
        for block in blocks(columns.shape[1], space.owned, space.comm):
            right = np.zeros((space.local_size, block.stop - block.start), gamma.dtype, order="F")
            right[rows] = columns[:, block]
            right[boundary] = 0
            right = space.with_ghosts(solve(space.add_ghosts(right)))
            columns[:, block], solutions[:, block] = right[rows], right[: len(solutions)]
    return solutions


def _support(matrix: Any) -> Array:
    return np.flatnonzero(np.diff(matrix.indptr))


def _harmonics(points: Array, degree: int) -> Array:
    """H at these points. A few at a time stay within the processor's cache."""
    fields = np.empty((len(points), harmonics.count(degree)))
    for start in range(0, len(points), 512):
        fields[start : start + 512] = harmonics.solid_harmonics(points[start : start + 512], degree).T
    return fields


def _discrete_harmonics(space: Space, coefficient: fem.Function, degree: int, rows: Rows) -> Array:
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

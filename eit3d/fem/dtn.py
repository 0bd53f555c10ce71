"""The change D = Λγ − Λ1 of the unit ball's Dirichlet-to-Neumann map, by finite elements for the scattered field.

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
from eit3d.geometry.field import Conductivity, OnCells, PhantomOnCutMesh
from eit3d.runtime.arrays import Array, by_parts, parts
from eit3d.runtime.parallel import on_root, sum_over_ranks

type Rows = Any
"""A selection of this rank's dofs: an array of indices, or a slice."""

_LEAST_ENERGY = 1e-7
"""The fraction of the largest energy in the inclusions below which a combination of harmonics gets no solve."""
_INSULATING = 0.1
"""The contrast below which a cell counts as insulating."""
_MAX_UNREDUCED = 256
"""The most harmonics that each get a solve, which are those up to degree 15.

With more, only the combinations that reach the inclusions are solved for. With fewer, finding those combinations would
take longer than it saves.
"""


class Scattered(NamedTuple):
    """The solution of the scattered-field problem for C harmonics.

    `matrix` (C, C) is D, on every rank. `fields` (dofs, C) has the scattered fields w_j at this rank's dofs, or no rows
    if they were not asked for.
    """

    matrix: Array
    fields: Array


def scatter(space: Space, conductivity: Conductivity, degree: int, with_fields: bool = False) -> Scattered:
    """Compute D = Λγ − Λ1 in the spherical harmonics up to `degree`. Collective.

    The scattered fields take much memory, so they are kept only `with_fields`.
    """
    coefficient, gamma = space.conductivity(conductivity)
    points = space.functions.tabulate_dof_coordinates()
    comm = space.comm
    count = harmonics.count(degree)

    # C is a sum of real matrices, each times its key ±1 or ±i. To find the dominant patterns, the positive and the
    # negative values of each part of γ − 1 are kept apart, so that their energies cannot cancel.
    contrast_terms: dict[complex, Any] = {}
    for unit, part in zip((1, 1j), parts(gamma - 1), strict=False):
        signed_parts = [(1, part)] if count <= _MAX_UNREDUCED else [(1, part.clip(0)), (-1, (-part).clip(0))]
        for sign, values in signed_parts:
            coefficient.x.array[:] = values
            contrast_terms[sign * unit] = space.local_matrix(space.stiffness(coefficient, sparse=True))
    contrast: Any = sum(sign * term for sign, term in contrast_terms.items())
    rows: Rows = _support(contrast)
    support_size = comm.allreduce(len(rows))
    if not support_size:
        return Scattered(np.zeros((count, count)), np.zeros((len(points) if with_fields else 0, count)))
    check_memory(comm, space.size, np.iscomplexobj(gamma), support_size * count)
    rows = rows if len(rows) < 0.7 * len(points) else slice(None)  # Picking most rows costs more than it saves.
    contrast = contrast[rows][:, rows]
    is_layered = isinstance(conductivity, PhantomOnCutMesh) and conductivity.is_layered
    insulates = isinstance(conductivity, OnCells) and np.abs(conductivity.values).min() < _INSULATING
    discrete = _discrete_harmonics(space, coefficient, degree) if is_layered or insulates else None
    fields = _harmonics(points[rows], degree) if discrete is None else discrete[rows]
    offsets = discrete - _harmonics(points, degree) if with_fields and discrete is not None else 0
    if count <= _MAX_UNREDUCED:
        loads = contrast @ fields
        columns = np.negative(loads, order="F")
        scattered = _solve(space, coefficient, gamma, rows, columns, with_fields)
        matrix = sum_over_ranks(comm, loads.T @ (fields + columns))
        return Scattered((matrix + matrix.T) / 2, scattered + offsets)

    energies = {
        sign: sum_over_ranks(comm, _energy(term[rows][:, rows], fields)) for sign, term in contrast_terms.items()
    }
    patterns = on_root(comm, lambda: _dominant_patterns(np.sum(list(energies.values()), axis=0)))
    columns = contrast @ (fields @ patterns)
    del (
        contrast_terms,
        fields,
    )  # H would take more room beside the factors than anything else, and is quick to make again.
    scattered = _solve(space, coefficient, gamma, rows, columns, with_fields)
    fields = _harmonics(points[rows], degree) if discrete is None else discrete[rows]
    product = sum_over_ranks(comm, by_parts(fields.T.dot, contrast @ columns))

    # G = (CH)ᵀA⁻¹(CH) is known on the patterns V. Nyström's GV (VᵀGV)⁺ VᵀG is the Galerkin solution in their fields.
    left, values, right = np.linalg.svd(patterns.T @ product, hermitian=np.isrealobj(product))
    keep = values > 1e-11 * values[0]
    inverse_left, inverse_right = (vectors[:, keep].conj() / np.sqrt(values[keep]) for vectors in (right.T, left))
    factor = (product @ inverse_right).T
    matrix = sum(sign * energy for sign, energy in energies.items()) - (product @ inverse_left) @ factor
    return Scattered((matrix + matrix.T) / 2, scattered @ (-inverse_left @ factor) + offsets)


def _solve(
    space: Space, coefficient: fem.Function, gamma: Array, rows: Rows, columns: Array, with_fields: bool
) -> Array:
    """Overwrite some right-hand sides with A⁻¹ times them, for zero boundary values. Collective.

    The `columns` hold only the `rows` outside which the right-hand sides are 0, and get only those rows of the
    solutions. The result has the solutions at all of this rank's dofs if `with_fields`, and otherwise no rows. The
    values of `coefficient` are overwritten.
    """
    boundary = space.boundary_dofs()
    grounded = fem.dirichletbc(0.0, boundary, space.functions)
    form = space.stiffness(coefficient)
    stiffness = []
    for values, diagonal in zip(parts(gamma), (1.0, 0.0), strict=False):
        coefficient.x.array[:] = values
        stiffness.append(assembled(form, [grounded], diagonal))
    solutions = np.zeros((space.local_size if with_fields else 0, columns.shape[1]), gamma.dtype, order="F")
    with solving(stiffness, space.comm) as solve:
        for block in blocks(columns.shape[1], space.owned, space.comm):
            vectors = np.zeros((space.local_size, block.stop - block.start), gamma.dtype, order="F")
            vectors[rows] = columns[:, block]
            vectors[boundary] = 0
            vectors = space.with_ghosts(solve(space.add_ghosts(vectors)))
            columns[:, block] = vectors[rows]
            solutions[:, block] = vectors[: len(solutions)]
    return solutions


def _support(matrix: Any) -> Array:
    """The indices of the rows in which a CSR matrix has entries."""
    return np.flatnonzero(np.diff(matrix.indptr))


def _harmonics(points: Array, degree: int) -> Array:
    """The matrix H (points, harmonics) of the harmonic polynomials up to `degree`.

    A few points are taken at a time, so that the work stays within the processor's cache.
    """
    fields = np.empty((len(points), harmonics.count(degree)))
    for start in range(0, len(points), 512):
        fields[start : start + 512] = harmonics.solid_harmonics(points[start : start + 512], degree).T
    return fields


def _discrete_harmonics(space: Space, coefficient: fem.Function, degree: int) -> Array:
    """The discrete harmonic extension (dofs, harmonics) of the harmonics' boundary values. Collective.

    These fields solve Laplace's equation on the mesh itself. They replace the interpolated H where γ has layers or
    insulating cells, in which the interpolation error is amplified by the contrast.
    """
    coefficient.x.array[:] = 1
    form = space.stiffness(coefficient)
    boundary = space.boundary_dofs()
    laplacian = space.local_matrix(form)
    fields = _harmonics(space.functions.tabulate_dof_coordinates(), degree)
    grounded = fem.dirichletbc(0.0, boundary, space.functions)
    with solving([assembled(form, [grounded], 1.0)], space.comm) as solve:
        for block in blocks(fields.shape[1], space.owned, space.comm):
            residuals = np.asfortranarray(laplacian @ fields[:, block])
            residuals[boundary] = 0
            fields[:, block] -= space.with_ghosts(solve(space.add_ghosts(residuals)))
    return fields


def _energy(matrix: Any, fields: Array) -> Array:
    """The energy matrix HᵀCH, for H = `fields` and a real C = `matrix`. Its lower left quarter follows by symmetry."""
    rows = _support(matrix)
    energy = np.zeros((fields.shape[1],) * 2)
    half = fields.shape[1] // 2
    for batch in (rows[start : start + 1024] for start in range(0, len(rows), 1024)):
        left, right = fields[batch].T, matrix[batch] @ fields
        energy[:half] += left[:half] @ right
        energy[half:, half:] += left[half:] @ right[:, half:]
    energy[half:, :half] = energy[:half, half:].T
    return energy


def _dominant_patterns(energy: Array) -> Array:
    """The combinations of harmonics that reach the inclusions, as columns with energy 1 in them.

    They are the leading eigenvectors of the `energy` matrix.
    """
    values, vectors = np.linalg.eigh(energy)
    keep = values > _LEAST_ENERGY * max(values[-1], 0)
    return vectors[:, keep] / np.sqrt(values[keep])

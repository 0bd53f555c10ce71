"""The complete electrode model, in a tank of radius 1 with background 1.

With voltages U_l on the electrodes e_l and the contact parameter β, the potential u minimises

    ∫ γ |∇u|² + (1/β) Σ ∫_{e_l} (u − U_l)².

Let χ_l be 1 at the nodes of e_l and 0 elsewhere, K the stiffness matrix and M the mass matrix of all
electrodes. Then u_l = χ_l − w_l for unit voltages, with (K + M/β) w_l = K χ_l, and the admittance matrix
is Y = χᵀKχ − (Kχ)ᵀ w. Unlike the usual block system, this cancels no digits as β gets small.
Both γ and β may be complex.
"""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import scipy
import ufl
from dolfinx import fem

from eit3d.errors import ComputationError
from eit3d.fem.forms import compile_form
from eit3d.fem.recipe import check_memory
from eit3d.fem.solvers import blocks, from_rows, solving
from eit3d.fem.space import Space
from eit3d.geometry.baseline import Medium
from eit3d.geometry.field import Conductivity
from eit3d.runtime.arrays import Array, from_parts, parts
from eit3d.runtime.parallel import sum_over_ranks


class ElectrodeProblem:
    """The complete electrode model for one mesh and one conductivity, with L electrodes.

    The contact parameter β is given to each solve, as one number or as one for each electrode. In a `medium`, the
    conductivity is the contrast to that baseline. All calls are collective.

    The sparse `stiffness` and `mass` (dofs, dofs) are what this rank's cells add to K and M. The `indicators` (dofs, L)
    are the χ_l, and the `sources` (dofs, L) are this rank's part of Kχ.
    """

    def __init__(
        self, space: Space, conductivity: Conductivity, electrode_count: int, medium: Medium | None = None
    ) -> None:
        self.space = space
        domain, mesh = space.domain, space.mesh
        facets = dolfinx.mesh.exterior_facet_indices(domain.topology)
        domain.topology.create_entity_permutations()
        nodes = domain.geometry.input_global_indices[dolfinx.mesh.entities_to_geometry(domain, 2, facets)]
        facet_electrodes = mesh.electrodes[nodes].min(axis=1)
        if len(np.unique(mesh.electrodes)) != electrode_count + 1:
            raise ComputationError("the mesh lacks some of the tank's electrodes; try another --mesh-size")
        coefficient, gamma = space.conductivity(conductivity, medium)
        check_memory(space.comm, space.size, np.iscomplexobj(gamma), 2 * space.size * electrode_count)
        electrode_dofs = [
            fem.locate_dofs_topological(space.functions, 2, facets[facet_electrodes == 1 + k])
            for k in range(electrode_count)
        ]
        rows = np.concatenate(electrode_dofs)
        starts = np.cumsum([0, *map(len, electrode_dofs)])
        shape = space.local_size, electrode_count
        self.indicators = scipy.sparse.csc_array((np.ones(len(rows)), rows, starts), shape).tocsr()

        covered = dolfinx.mesh.meshtags(domain, 2, facets[facet_electrodes > 0], 1)
        ds = ufl.Measure("ds", domain, subdomain_data=covered, metadata=space.dx.metadata())(1)
        u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
        energy = compile_form(space.comm, ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * space.dx)
        stiffness = []
        for part in parts(gamma):
            coefficient.x.array[:] = part
            stiffness.append(space.matrices(energy))
        self.stiffness, self._stiffness_rows = (from_parts(matrices) for matrices in zip(*stiffness, strict=True))
        self.mass, self._mass_rows = space.matrices(compile_form(space.comm, u * v * ds))
        self.sources = self.stiffness @ self.indicators

    def corrections(self, contact: complex | Array, changes: Sequence[Any] = ()) -> Array:
        """Solve for the corrections w_l = χ_l − u_l at this rank's dofs, for β = `contact`.

        The first L columns are the w_l. Each of the `changes` of the local stiffness matrix adds L more columns: the
        derivatives of the w_l in that direction.
        """
        space = self.space
        count = self.indicators.shape[1]
        conductances = (self.indicators @ (np.ones(count) / contact))[: space.owned, None]
        rows = self._stiffness_rows + self._mass_rows.multiply(conductances).tocsr()
        solutions = np.empty((space.local_size, 1 + len(changes), count), rows.dtype)
        with solving([from_rows(part, space.comm) for part in parts(rows)], space.comm, crowded=True) as solve:
            for block in blocks(count, space.owned, space.comm):
                sources = self.sources[:, block].toarray("F")
                corrections = space.with_ghosts(solve(space.add_ghosts(sources)))
                solutions[:, 0, block] = corrections
                for index, change in enumerate(changes, 1):
                    sources = change @ (self.indicators[:, block] - corrections)
                    solutions[:, index, block] = space.with_ghosts(solve(space.add_ghosts(sources)))
        return solutions.reshape(len(solutions), (1 + len(changes)) * count)

    def potentials(self, corrections: Array) -> Array:
        """Turn the `corrections` w_l (dofs, L) into the potentials u_l = χ_l − w_l, in place."""
        np.negative(corrections, out=corrections)
        corrections[self.indicators.nonzero()] += 1
        return corrections

    def solve(self, contact: complex | Array) -> tuple[Array, Array]:
        """The admittance matrix Y (L, L) and the potentials u_l of unit voltages, for β = `contact`.

        Y is the same on every rank. The potentials (dofs, L) are at this rank's dofs.
        """
        potentials = self.potentials(self.corrections(contact))
        return sum_over_ranks(self.space.comm, self.sources.T @ potentials), potentials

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
from eit3d.runtime.arrays import Array, joined, parts
from eit3d.runtime.parallel import total


class ElectrodeProblem:
    """The model for one mesh and one conductivity, and any β for all electrodes or for each. All calls are collective.

    `stiffness` and `mass` are what this rank's cells add to K and M. The χ are the `indicators`, and Kχ the `sources`.
    """

    def __init__(
        self, space: Space, conductivity: Conductivity, electrode_count: int, medium: Medium | None = None
    ) -> None:
        self.space = space
        domain, mesh = space.domain, space.mesh
        facets = dolfinx.mesh.exterior_facet_indices(domain.topology)
        domain.topology.create_entity_permutations()
        nodes = domain.geometry.input_global_indices[dolfinx.mesh.entities_to_geometry(domain, 2, facets)]
        numbers = mesh.electrodes[nodes].min(axis=1)
        if len(np.unique(mesh.electrodes)) != electrode_count + 1:
            raise ComputationError("the mesh lacks some of the tank's electrodes; try another --mesh-size")
        coefficient, gamma = space.conductivity(conductivity, medium)
        check_memory(space.comm, space.size, np.iscomplexobj(gamma), 2 * space.size * electrode_count)
        own = [
            fem.locate_dofs_topological(space.functions, 2, facets[numbers == 1 + k]) for k in range(electrode_count)
        ]
        rows, starts = np.concatenate(own), np.cumsum([0, *map(len, own)])
        shape = space.local_size, electrode_count
        self.indicators = scipy.sparse.csc_array((np.ones(len(rows)), rows, starts), shape).tocsr()

        covered = dolfinx.mesh.meshtags(domain, 2, facets[numbers > 0], 1)
        ds = ufl.Measure("ds", domain, subdomain_data=covered, metadata=space.dx.metadata())(1)
        u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
        energy, stiffness = compile_form(space.comm, ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * space.dx), []
        for part in parts(gamma):
            coefficient.x.array[:] = part
            stiffness.append(space.matrices(energy))
        self.stiffness, self._stiffness_rows = (joined(each) for each in zip(*stiffness, strict=True))
        self.mass, self._mass_rows = space.matrices(compile_form(space.comm, u * v * ds))
        self.sources = self.stiffness @ self.indicators

    def corrections(self, contact: complex | Array, changes: Sequence[Any] = ()) -> Array:
        """The w_l at this rank's dofs, and after them their derivatives along some `changes` of K."""
        space = self.space
        count = self.indicators.shape[1]
        conductances = (self.indicators @ (np.ones(count) / contact))[: space.owned, None]
        rows = self._stiffness_rows + self._mass_rows.multiply(conductances).tocsr()
        found = np.empty((space.local_size, 1 + len(changes), count), rows.dtype)
        with solving([from_rows(each, space.comm) for each in parts(rows)], space.comm, crowded=True) as solve:
            for block in blocks(count, space.owned, space.comm):
                sources = self.sources[:, block].toarray("F")
                found[:, 0, block] = first = space.with_ghosts(solve(space.add_ghosts(sources)))
                for index, each in enumerate(changes, 1):
                    sources = each @ (self.indicators[:, block] - first)
                    found[:, index, block] = space.with_ghosts(solve(space.add_ghosts(sources)))
        return found.reshape(len(found), (1 + len(changes)) * count)

    def potentials(self, corrections: Array) -> Array:
        """The u_l in place of these w_l."""
        np.negative(corrections, out=corrections)[self.indicators.nonzero()] += 1
        return corrections

    def solve(self, contact: complex | Array) -> tuple[Array, Array]:
        """Y (L, L) on every rank, and the u_l at this rank's dofs."""
        potentials = self.potentials(self.corrections(contact))
        return total(self.space.comm, self.sources.T @ potentials), potentials

"""The complete electrode model, in a tank of radius 1 with background 1.

With voltages U_l on the electrodes e_l and the contact parameter β, the potential u minimises

    ∫ γ |∇u|² + (1/β) Σ ∫_{e_l} (u − U_l)².

Let χ_l be 1 at the nodes of e_l and 0 elsewhere, K the stiffness matrix and M the mass matrix of all
electrodes. Then u_l = χ_l − w_l for unit voltages, with (K + M/β) w_l = K χ_l, and the admittance matrix
is Y = χᵀKχ − (Kχ)ᵀ w. Unlike the usual block system, this cancels no digits as β gets small.
Both γ and β may be complex.
"""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from eit3d.electrodes.tank_model import TankModel
from eit3d.errors import ComputationError
from eit3d.fem.budget import check_memory
from eit3d.fem.forms import compile_form
from eit3d.fem.solvers import from_rows, solved
from eit3d.fem.space import Space
from eit3d.geometry.mesh import Conductivity
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array, joined, parts
from eit3d.runtime.parallel import on_root, total

_SNAPSHOTS = (4e-4, 8e-3, 0.2)
"""Values of β whose solutions span those for the whole of `CONTACT_RANGE`."""


class ElectrodeProblem:
    """The model for one mesh and one conductivity, and any contact. All calls are collective.

    `stiffness` and `mass` are what this rank's cells add to K and M.
    """

    def __init__(self, space: Space, conductivity: Conductivity, electrode_count: int) -> None:
        self.space = space
        domain, mesh = space.domain, space.mesh
        facets = dolfinx.mesh.exterior_facet_indices(domain.topology)
        domain.topology.create_entity_permutations()
        nodes = domain.geometry.input_global_indices[dolfinx.mesh.entities_to_geometry(domain, 2, facets)]
        numbers = mesh.electrodes[nodes].min(axis=1)
        if len(np.unique(mesh.electrodes)) != electrode_count + 1:
            raise ComputationError("the mesh lacks some of the tank's electrodes; try another --mesh-size")
        coefficient, gamma = space.conductivity(conductivity)
        check_memory(space.comm, space.size, np.iscomplexobj(gamma), 2 * space.size * electrode_count)
        self.indicators = np.zeros((space.local_size, electrode_count))
        for number in range(1, electrode_count + 1):
            self.indicators[fem.locate_dofs_topological(space.functions, 2, facets[numbers == number]), number - 1] = 1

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

    def corrections(self, contact: complex) -> Array:
        """The w_l, at this rank's dofs."""
        rows, space = self._stiffness_rows + self._mass_rows / contact, self.space
        matrices = [from_rows(each, space.comm) for each in parts(rows)]
        return space.with_ghosts(solved(matrices, space.add_ghosts(self.sources), space.comm))

    def solve(self, contact: complex) -> tuple[Array, Array]:
        """Y (L, L) on every rank, and the u_l at this rank's dofs."""
        potentials = self.indicators - self.corrections(contact)
        return total(self.space.comm, self.sources.T @ potentials), potentials


def reduce_model(problem: ElectrodeProblem, vessel: Shape) -> TankModel:
    """Project the model of an empty tank onto its solutions for a few contacts. Collective."""
    comm = problem.space.comm
    snapshots = np.hstack([problem.corrections(contact) for contact in _SNAPSHOTS])
    stiffness, mass = (total(comm, snapshots.T @ (each @ snapshots)) for each in (problem.stiffness, problem.mass))

    def diagonalise() -> Array:
        values, vectors = np.linalg.eigh(stiffness + mass / _SNAPSHOTS[1])
        keep = values > 1e-9 * values[-1]
        basis = vectors[:, keep] / np.sqrt(values[keep])
        return basis @ np.linalg.eigh(basis.T @ mass @ basis)[1]

    modes = on_root(comm, diagonalise)
    fields = np.hstack([problem.indicators, snapshots @ modes])
    direct, coupling = np.vsplit(total(comm, fields.T @ problem.sources), [problem.indicators.shape[1]])
    diagonals = [(modes * (matrix @ modes)).sum(axis=0) for matrix in (stiffness, mass)]
    gradients = problem.space.gradients(fields, (samples := Samples.of(vessel)).points)
    return TankModel(direct, coupling, diagonals[0], diagonals[1], gradients, samples)

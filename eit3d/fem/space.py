"""Lagrange spaces on a `Mesh`, shared out among the ranks.

In the shapes of arrays, *dofs* counts a rank's degrees of freedom with its ghosts, and *owned* those without.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import scipy
import ufl
from dolfinx import fem, geometry, la
from dolfinx.io.utils import cell_perm_gmsh

from eit3d.fem.forms import compile_expression, compile_form
from eit3d.fem.versions import basis_gradients, coordinate_map, geometry_nodes
from eit3d.geometry.admittivity import relative_to
from eit3d.geometry.baseline import Medium
from eit3d.geometry.field import Conductivity, Field, OnCells, PhantomOnCutMesh
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.limits import check_unknowns
from eit3d.runtime.arrays import Array, by_parts
from eit3d.runtime.parallel import Comm, shared_errors, sum_over_ranks

_BATCH = 64
"""The number of cells in each batch that `Space.at_quadrature` yields."""


@dataclass(frozen=True, eq=False)
class Space:
    """A DOLFINx function space, with the `mesh` that it was made from.

    Arrays over a rank's degrees of freedom list the `owned` ones first, and then the ghosts.
    """

    mesh: Mesh
    functions: fem.FunctionSpace
    comm: Comm

    @classmethod
    def on(cls, mesh: Mesh, order: int, comm: Comm) -> "Space":
        """Distribute a mesh over the ranks, and build the continuous Lagrange space of `order` on it. Collective."""
        check_unknowns(len(mesh.cells) * order**3 / 6)
        cells = mesh.cells[:, cell_perm_gmsh(dolfinx.mesh.CellType.tetrahedron, mesh.cells.shape[1])]
        supplied = slice(None if comm.rank == 0 else 0)  # Rank 0 supplies the whole mesh, and the others nothing.
        element = basix.ufl.element(
            "Lagrange", "tetrahedron", mesh.order, lagrange_variant=basix.LagrangeVariant.equispaced, shape=(3,)
        )
        domain = dolfinx.mesh.create_mesh(
            comm, np.ascontiguousarray(cells[supplied]), x=mesh.points[supplied], e=element
        )
        domain.topology.create_connectivity(2, 3)
        return cls(mesh, fem.functionspace(domain, ("Lagrange", order)), comm)

    @property
    def domain(self) -> Any:
        """The DOLFINx mesh."""
        return self.functions.mesh

    @property
    def owned(self) -> int:
        """How many degrees of freedom this rank owns."""
        return self.functions.dofmap.index_map.size_local

    @property
    def local_size(self) -> int:
        """How many degrees of freedom this rank owns or has as ghosts."""
        return self.owned + self.functions.dofmap.index_map.num_ghosts

    @property
    def order(self) -> int:
        """The polynomial degree of the elements."""
        return self.functions.ufl_element().degree

    @property
    def size(self) -> int:
        """How many degrees of freedom there are on all ranks."""
        return self.functions.dofmap.index_map.size_global

    @property
    def dx(self) -> ufl.Measure:
        """The volume measure. UFL's own estimate of the degree is far too high on curved cells."""
        return ufl.Measure("dx", self.domain, metadata={"quadrature_degree": 2 * self.order})

    def boundary_dofs(self) -> Array:
        """This rank's degrees of freedom on the boundary. Collective."""
        return fem.locate_dofs_topological(self.functions, 2, dolfinx.mesh.exterior_facet_indices(self.domain.topology))

    def node_numbers(self) -> Array:
        """The index of the mesh point at each of this rank's dofs, for elements of the mesh's own order."""
        nodes, layout = self.domain.geometry, self.functions.dofmap
        numbers = np.empty(self.local_size, dtype=int)
        numbers[layout.list] = nodes.input_global_indices[geometry_nodes(self.domain)]
        return numbers

    def gather(self, values: Array) -> Array:
        """Collect each rank's owned `values` into one array (P, ...) over the mesh's points, on every rank.

        The elements must have the mesh's own order. Collective.
        """
        everywhere = np.zeros((len(self.mesh.points), *values.shape[1:]), values.dtype)
        everywhere[self.node_numbers()[: self.owned]] = values[: self.owned]
        return sum_over_ranks(self.comm, everywhere)

    def stiffness(self, coefficient: Any, sparse: bool = False) -> Any:
        """The compiled form ∫ coefficient ∇u·∇v. Collective.

        A `sparse` form skips the cells in which the coefficient is 0 at the time of this call.
        """
        u, v = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        dofmap = coefficient.function_space.dofmap
        cell_count = self.domain.topology.index_map(3).size_local
        nonzero_dofs = coefficient.x.array.reshape(-1, dofmap.bs).any(axis=1)
        nonzero_cells = nonzero_dofs[dofmap.list[:cell_count]].any(axis=1)
        cells = dolfinx.mesh.meshtags(self.domain, 3, np.flatnonzero(nonzero_cells | (not sparse)).astype(np.int32), 1)
        dx = ufl.Measure("dx", self.domain, subdomain_data=cells, metadata=self.dx.metadata())(1)
        return compile_form(self.comm, ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * dx)

    def conductivity(self, source: Conductivity, medium: Medium | None = None) -> tuple[fem.Function, Array]:
        """A real coefficient function for forms, and the values of γ over the background at its dofs.

        The caller fills the coefficient with one part of the values at a time. Its dofs are the cells if γ is piecewise
        constant, and else the quadrature points. The values are complex on all ranks or on none. In a `medium`, the
        `source` is the contrast to that baseline. Collective.
        """
        coefficient, values = self._coefficient(source)
        if medium:
            values = np.where(self.by_cell(coefficient, medium.free), values, 1)
            values = values * self.by_cell(coefficient, medium.scales)
        is_complex = any(self.comm.allgather(bool(values.imag.any())))
        return coefficient, values.astype(complex) if is_complex else values.real

    def by_cell(self, coefficient: fem.Function, values: Array) -> Array:
        """Spread `values`, one for each cell of the whole mesh, over this rank's dofs of a `coefficient`.

        The coefficient's dofs must be cells or quadrature points, as those from `conductivity` are.
        """
        return _at_dofs(coefficient, values[self.domain.topology.original_cell_index, None])

    def _coefficient(self, source: Conductivity) -> tuple[fem.Function, Array]:
        """An unfilled coefficient function that suits a kind of conductivity, and γ's values at its dofs."""
        if isinstance(source, Phantom) and source.piecewise_constant:
            source = OnCells(
                relative_to(source.part_values, source.background_admittivity)[source.part_of(self.mesh.regions)]
            )
        if isinstance(source, OnCells):
            gamma = fem.Function(fem.functionspace(self.domain, ("DG", 0)))
            return gamma, self.by_cell(gamma, source.values)
        if isinstance(source, PhantomOnCutMesh):
            # A face is flat, so a quadrature point may lie beyond the jump. Cells at a jump take their median value.
            gamma, values = self._coefficient(source.phantom)
            dofs = gamma.function_space.dofmap.list[source.cells[self.domain.topology.original_cell_index]]
            median = np.argsort(np.abs(values[dofs]), axis=1)[:, dofs.shape[1] // 2, None]
            values[dofs] = np.take_along_axis(values[dofs], median, axis=1)
            return gamma, values
        gamma = self._at_quadrature(())
        if isinstance(source, Field):  # Through its logarithm it stays positive between the nodes.
            space = fem.functionspace(self.domain, ("Lagrange", 2))
            logarithm = source.mesh.interpolation(space.tabulate_dof_coordinates()) @ np.log(source.values)
            rule = gamma.function_space.ufl_element().custom_quadrature()[0]
            shape_functions = space.element.basix_element.tabulate(0, rule)[0, :, :, 0]
            return gamma, _at_dofs(gamma, np.exp(logarithm[space.dofmap.list] @ shape_functions.T))
        points = gamma.function_space.tabulate_dof_coordinates()
        with shared_errors(self.comm):
            values = source.relative(points) if isinstance(source, Phantom) else source(points)
        return gamma if values.ndim == 1 else self._at_quadrature((3, 3)), values.ravel()

    def _at_quadrature(self, shape: tuple[int, ...], degree: int | None = None) -> fem.Function:
        """A new function with values of some `shape` at the quadrature points, by default those of `dx`."""
        degree = degree or self.dx.metadata()["quadrature_degree"]
        element = basix.ufl.quadrature_element("tetrahedron", shape, degree=degree)
        return fem.Function(fem.functionspace(self.domain, element))

    def gradients(self, blocks: Sequence[Any], points: Array) -> Array:
        """The gradients (P, 3, C) of C finite element functions at `points` (P, 3), on every rank. Collective.

        The functions are the columns of all `blocks` (dofs, ·), which may be dense or sparse. A gradient is 0 at a
        point that the mesh misses. Where cells meet, it is the mean over all of those.
        """
        domain, element = self.domain, self.functions.element.basix_element
        candidates = geometry.compute_collisions_points(geometry.bb_tree(domain, 3), points)
        hits = geometry.compute_colliding_cells(domain, candidates, points)
        owned = hits.array < domain.topology.index_map(3).size_local
        hit_points = np.repeat(np.arange(len(points)), np.diff(hits.offsets))[owned]
        cells = hits.array[owned]
        # An expression is compiled for fixed points of a cell, so it is taken at the nodes and interpolated.
        expression = compile_expression(self.comm, ufl.grad(ufl.TestFunction(self.functions)), element.points)
        matrix = scipy.sparse.csr_array((3 * len(points), self.local_size))
        if len(hit_points):
            nodes = domain.geometry.x[geometry_nodes(domain)[cells]]
            local = np.vstack(list(map(coordinate_map(domain).pull_back, points[hit_points, None], nodes)))
            at_nodes = basis_gradients(expression, domain, cells, element.dim)
            at_points = np.einsum("cn,cnad->cad", element.tabulate(0, local)[0, :, :, 0], at_nodes)
            rows = 3 * hit_points[:, None] + np.arange(3)
            dofs = self.functions.dofmap.list[cells]
            indices = np.reshape(np.broadcast_arrays(rows[:, :, None], dofs[:, None]), (2, -1))
            matrix = scipy.sparse.csr_array((at_points.ravel(), tuple(indices)), matrix.shape)
        products = [matrix @ block for block in blocks]
        gradients = np.hstack([block.toarray() if scipy.sparse.issparse(block) else block for block in products])
        counts = sum_over_ranks(self.comm, np.bincount(hit_points, minlength=len(points)).astype(float))
        return sum_over_ranks(self.comm, gradients.reshape(len(points), 3, -1)) / np.maximum(counts, 1)[:, None, None]

    def at_quadrature(
        self, columns: Array, scales: Array | None = None, degree: int | None = None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield this rank's quadrature points (Q, 3), their weights (Q,) and some gradients (Q, 3, C) there.

        The gradients are those of the functions in `columns` (dofs, C). Each batch covers a few neighbouring cells. Any
        `scales`, one for each cell of the whole mesh, multiply the weights. The rule may be of a lower `degree` than
        that of the forms. Collective.
        """
        rule = self._at_quadrature((), degree).function_space
        points, cell_points = rule.tabulate_dof_coordinates(), rule.dofmap.list
        dx = self.dx(metadata={"quadrature_degree": degree}) if degree else self.dx
        weights = fem.assemble_vector(compile_form(self.comm, ufl.TestFunction(rule) * dx)).array
        weights = weights if scales is None else weights * self.by_cell(fem.Function(rule), scales)
        local = rule.ufl_element().custom_quadrature()[0]
        expression = compile_expression(self.comm, ufl.grad(ufl.TestFunction(self.functions)), local)
        cell_count = self.domain.topology.index_map(3).size_local
        order = scipy.spatial.KDTree(points[cell_points[:cell_count, 0]]).indices.astype(np.int32)
        for cells in (order[start : start + _BATCH] for start in range(0, cell_count, _BATCH)):
            dofs = self.functions.dofmap.list[cells]
            batch = cell_points[cells].ravel()
            gradients = basis_gradients(expression, self.domain, cells, dofs.shape[1]) @ columns[dofs][:, None]
            yield points[batch], weights[batch], gradients.reshape(len(batch), 3, -1)

    def local_matrix(self, form: Any) -> "scipy.sparse.csr_array":
        """The sparse matrix (dofs, dofs) that this rank's cells add to a bilinear form. Collective."""
        return self._local_part(fem.assemble_matrix(form))

    def matrices(self, form: Any) -> tuple["scipy.sparse.csr_array", "scipy.sparse.csr_array"]:
        """Assemble a bilinear form once, and return two sparse matrices of it. Collective.

        The first (dofs, dofs) is what this rank's cells add, as from `local_matrix`. The second (owned, `size`) has the
        rows of the whole matrix that this rank owns, with global column numbers.
        """
        matrix = fem.assemble_matrix(form)
        local = self._local_part(matrix)
        matrix.scatter_reverse()
        starts = matrix.indptr[: self.owned + 1]
        columns = matrix.index_map(1).local_to_global(np.array(matrix.indices[: starts[-1]], np.int32))
        rows = scipy.sparse.csr_array((matrix.data[: starts[-1]], columns, starts), (self.owned, self.size), copy=True)
        return local, rows

    def _local_part(self, matrix: Any) -> "scipy.sparse.csr_array":
        """A SciPy copy (dofs, dofs), without zeros, of a DOLFINx matrix whose ghost rows are not yet summed."""
        shape = len(matrix.indptr) - 1, max(self.local_size, matrix.indices.max(initial=0) + 1)
        local = scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape, copy=True)
        local.eliminate_zeros()
        local.resize(self.local_size, self.local_size)
        return local

    def add_ghosts(self, columns: Array) -> Array:
        """Sum the ranks' parts of some vectors (dofs, C), and keep the owned rows. Collective."""
        if self.comm.size == 1:
            return columns
        if np.iscomplexobj(columns):
            return by_parts(self.add_ghosts, columns)
        vector = la.vector(self.functions.dofmap.index_map, columns.shape[1])
        vector.array[:] = columns.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(columns.shape)[: self.owned].copy()

    def with_ghosts(self, columns: Array) -> Array:
        """Extend some vectors (owned, C) by their values at this rank's ghosts. Collective."""
        if self.comm.size == 1:
            return columns
        if np.iscomplexobj(columns):
            return by_parts(self.with_ghosts, columns)
        vector = la.vector(self.functions.dofmap.index_map, columns.shape[1])
        vector.array[: columns.size] = columns.ravel()
        vector.scatter_forward()
        return vector.array.reshape(-1, columns.shape[1]).copy()


def _at_dofs(function: fem.Function, by_cell: Array) -> Array:
    """Arrange values (cells, 1) or (cells, dofs of a cell) as a vector over the dofs of a discontinuous function."""
    values = np.ones(len(function.x.array), by_cell.dtype)
    values[function.function_space.dofmap.list] = by_cell
    return values

"""Users' DOLFINx functions, on their way in and out. All calls are collective on the function's mesh."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from eit3d.errors import InputError
from eit3d.fem.space import Space
from eit3d.fem.versions import geometry_nodes
from eit3d.geometry.mesh import EDGES, Mesh
from eit3d.geometry.mesh_function import MeshFunction
from eit3d.runtime.arrays import Array, as_floats
from eit3d.runtime.parallel import Comm, shared_errors


def gathered(function: Any) -> MeshFunction:
    """The whole of a conductivity on each rank, with its cells in an order that is the same on any number of ranks."""
    if not isinstance(function, fem.Function):
        raise InputError(f"a UFL {type(function).__name__} is no DOLFINx Function; interpolate it into one")
    function = function.collapse() if len(function.function_space.component()) else function
    space, domain = function.function_space, function.function_space.mesh
    element, kind = _lagrange_element(space), domain.topology.cell_name()
    if kind != "tetrahedron":
        raise InputError(f"the function's mesh must consist of tetrahedra, but its cell is a {kind}")
    owned, corners = slice(domain.topology.index_map(3).size_local), basix.geometry(element.cell_type)
    shapes = (
        domain.ufl_domain()
        .ufl_coordinate_element()
        .basix_element.tabulate(0, np.vstack([corners, corners[EDGES].mean(axis=1)]))[0, :, :, 0]
    )
    nodes, current = geometry_nodes(domain)[owned], function.copy()
    current.x.scatter_forward()
    mine = (
        np.asarray(domain.geometry.index_map().local_to_global(nodes[:, :4].ravel())).reshape(-1, 4),
        shapes @ domain.geometry.x[nodes],
        current.x.array[space.dofmap.list[owned]],
    )
    ends, places, values = (np.concatenate(each) for each in zip(*domain.comm.allgather(mine), strict=True))
    order = np.lexsort(places[:, :4].mean(axis=1).round(9).T)
    ends, places, values = ends[order], places[order], values[order]
    if not (np.isfinite(values) & (values.real > 0)).all():
        raise InputError("the conductivity function must be positive and finite everywhere, in its real part")
    pairs = np.concatenate([np.repeat(ends[..., None], 2, axis=2), np.sort(ends[:, EDGES], axis=2)], axis=1)
    _, first, cells = np.unique(pairs.reshape(-1, 2), axis=0, return_index=True, return_inverse=True)
    points = places.reshape(-1, 3)[first].astype(float)
    mesh = Mesh(points, cells.reshape(-1, 10), np.zeros(len(ends), int), np.zeros(len(points), int))

    def basis(local: Array) -> Array:
        return element.tabulate(0, np.ascontiguousarray(local, element.dtype))[0, :, :, 0]

    return MeshFunction(mesh, as_floats(values), basis, not element.discontinuous)


def on_own_mesh(mesh: Mesh, values: Array, comm: Comm, name: str) -> fem.Function:
    """The quadratic function with these `values` at the points of a `mesh`."""
    space = Space.on(mesh, 2, comm)
    function = fem.Function(space.functions, name=name)
    function.x.array[:] = values[space.node_numbers()]
    return function


def interpolated(field: Callable[[Array], Array], space: Any, mesh: Mesh, comm: Comm, name: str) -> fem.Function:
    """A real `field` of points in a user's `space`, or in one with that element on the `mesh`."""
    if not isinstance(space, fem.FunctionSpace):
        domain = Space.on(mesh, 2, comm).domain
        try:
            space = fem.functionspace(domain, space)
        except (TypeError, ValueError, AttributeError, RuntimeError):
            raise InputError(
                f'the space must be a FunctionSpace or an element such as ("DG", 0), not {space!r}'
            ) from None
    if len(space.component()):
        raise InputError("the space is a part of another one, and so can hold no function; give its collapse()[0]")
    _lagrange_element(space)
    function = fem.Function(space, name=name, dtype=space.mesh.geometry.x.dtype)
    points = space.tabulate_dof_coordinates()
    with shared_errors(space.mesh.comm):
        function.x.array[:] = field(points.astype(float))
    function.x.scatter_forward()
    return function


def in_metres(space: Space, fields: Array, length: float, center: Array) -> list[fem.Function]:
    """One for each column of `fields`, named by its number. The `space`'s own mesh is stretched and moved for them."""
    space.domain.geometry.x[:] = center + length * space.domain.geometry.x
    functions = [
        fem.Function(space.functions, name=f"drive {k + 1}", dtype=fields.dtype) for k in range(fields.shape[1])
    ]
    for function, values in zip(functions, fields.T, strict=True):
        function.x.array[:] = values
    return functions


def at_mesh_points(space: Space, fields: Array) -> Array:
    """Some `fields` (dofs, C) at all points of the quadratic mesh."""
    quadratic = Space(space.mesh, fem.functionspace(space.domain, ("Lagrange", 2)), space.comm)
    shapes = space.functions.element.basix_element.tabulate(0, quadratic.functions.element.basix_element.points)
    values = np.zeros((quadratic.local_size, fields.shape[1]), fields.dtype)
    values[quadratic.functions.dofmap.list] = shapes[0, :, :, 0] @ fields[space.functions.dofmap.list]
    return quadratic.gather(values)


def _lagrange_element(space: fem.FunctionSpace) -> Any:
    element = space.ufl_element()
    if element.reference_value_shape or element.element_family != basix.ElementFamily.P:
        raise InputError(f"the space must be a scalar Lagrange one, continuous or not, but its element is {element}")
    if not element.basix_element.interpolation_is_identity:
        raise InputError("the space's degrees of freedom must be values at points, as they are by default")
    return element.basix_element

"""Conversions between users' DOLFINx functions and eit3d's arrays. All calls are collective on the function's mesh."""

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


def gather_function(function: Any) -> MeshFunction:
    """Copy a conductivity that is a DOLFINx function, with its whole mesh, to every rank.

    The function must be scalar, in a Lagrange space on tetrahedra, and finite with a positive real part. The copy's
    mesh is quadratic. Its cells are sorted by position, so that their order is the same on any number of ranks.
    """
    if not isinstance(function, fem.Function):
        raise InputError(f"a UFL {type(function).__name__} is no DOLFINx Function; interpolate it into one")
    function = function.collapse() if len(function.function_space.component()) else function
    space = function.function_space
    domain = space.mesh
    element = _lagrange_element(space)
    kind = domain.topology.cell_name()
    if kind != "tetrahedron":
        raise InputError(f"the function's mesh must consist of tetrahedra, but its cell is a {kind}")
    owned = slice(domain.topology.index_map(3).size_local)
    corners = basix.geometry(element.cell_type)
    reference_nodes = np.vstack([corners, corners[EDGES].mean(axis=1)])
    coordinate_element = domain.ufl_domain().ufl_coordinate_element().basix_element
    shape_functions = coordinate_element.tabulate(0, reference_nodes)[0, :, :, 0]
    nodes = geometry_nodes(domain)[owned]
    synchronised = function.copy()
    synchronised.x.scatter_forward()
    owned_cells = (
        np.asarray(domain.geometry.index_map().local_to_global(nodes[:, :4].ravel())).reshape(-1, 4),
        shape_functions @ domain.geometry.x[nodes],
        synchronised.x.array[space.dofmap.list[owned]],
    )
    vertices, positions, values = (
        np.concatenate(by_rank) for by_rank in zip(*domain.comm.allgather(owned_cells), strict=True)
    )
    order = np.lexsort(positions[:, :4].mean(axis=1).round(9).T)
    vertices, positions, values = vertices[order], positions[order], values[order]
    if not (np.isfinite(values) & (values.real > 0)).all():
        raise InputError("the conductivity function must be positive and finite everywhere, in its real part")
    # A node is identified by two vertices: the ends of its edge, or its own vertex twice.
    pairs = np.concatenate([np.repeat(vertices[..., None], 2, axis=2), np.sort(vertices[:, EDGES], axis=2)], axis=1)
    _, first, cells = np.unique(pairs.reshape(-1, 2), axis=0, return_index=True, return_inverse=True)
    points = positions.reshape(-1, 3)[first].astype(float)
    mesh = Mesh(points, cells.reshape(-1, 10), np.zeros(len(vertices), int), np.zeros(len(points), int))

    def basis(local: Array) -> Array:
        return element.tabulate(0, np.ascontiguousarray(local, element.dtype))[0, :, :, 0]

    return MeshFunction(mesh, as_floats(values), basis, not element.discontinuous)


def to_quadratic_function(mesh: Mesh, values: Array, comm: Comm, name: str) -> fem.Function:
    """The quadratic DOLFINx function with these `values` (P,) at the points of a quadratic `mesh`."""
    space = Space.on(mesh, 2, comm)
    function = fem.Function(space.functions, name=name)
    function.x.array[:] = values[space.node_numbers()]
    return function


def interpolated(field: Callable[[Array], Array], space: Any, mesh: Mesh, comm: Comm, name: str) -> fem.Function:
    """Interpolate a real `field`, which maps points (P, 3) to values (P,), into a DOLFINx function.

    `space` is a user's scalar Lagrange space, or an element such as ("DG", 0), whose space is then built on `mesh`.
    """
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
    """Turn the columns of `fields` (dofs, C) into DOLFINx functions named "drive 1", "drive 2" and so on.

    Their mesh is that of the `space`, which is changed in place: it is scaled by `length` and moved to `center`, both
    in metres.
    """
    space.domain.geometry.x[:] = center + length * space.domain.geometry.x
    functions = [
        fem.Function(space.functions, name=f"drive {k + 1}", dtype=fields.dtype) for k in range(fields.shape[1])
    ]
    for function, values in zip(functions, fields.T, strict=True):
        function.x.array[:] = values
    return functions


def at_mesh_points(space: Space, fields: Array) -> Array:
    """Interpolate `fields` (dofs, C) of any order to all P points of the quadratic mesh, as (P, C) on every rank."""
    quadratic = Space(space.mesh, fem.functionspace(space.domain, ("Lagrange", 2)), space.comm)
    shape_functions = space.functions.element.basix_element.tabulate(
        0, quadratic.functions.element.basix_element.points
    )
    values = np.zeros((quadratic.local_size, fields.shape[1]), fields.dtype)
    values[quadratic.functions.dofmap.list] = shape_functions[0, :, :, 0] @ fields[space.functions.dofmap.list]
    return quadratic.gather(values)


def _lagrange_element(space: fem.FunctionSpace) -> Any:
    """The Basix element of a user's space, which must be scalar Lagrange with values at points as its dofs."""
    element = space.ufl_element()
    if element.reference_value_shape or element.element_family != basix.ElementFamily.P:
        raise InputError(f"the space must be a scalar Lagrange one, continuous or not, but its element is {element}")
    if not element.basix_element.interpolation_is_identity:
        raise InputError("the space's degrees of freedom must be values at points, as they are by default")
    return element.basix_element

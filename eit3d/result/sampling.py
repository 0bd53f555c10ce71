"""The export of fields to other programs: as values at any points or on a regular grid, or as a VTK grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Shape
from eit3d.geometry.surface import Surface
from eit3d.runtime.arrays import Array

VTK_ORDER = [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]
"""The permutation that takes the nodes of a quadratic tetrahedron from Gmsh's order to VTK's, and back."""
_AT_ONCE = 50_000
"""The number of points at which a field is evaluated in one call."""
_MAX_GRID = 512**3
"""The most points that a regular grid may have."""
_WALL = 1e-6, 5e-3
"""The excess of the domain's level function over 1 up to which a point still counts as inside: for a simple shape, and
for a `Surface`, which a mesh follows only roughly.
"""


def sampled(domain: Shape | None, field: Callable[[Array], Array], points: Any) -> Array:
    """Evaluate a `field` at a user's `points` (..., 3), with NaN outside the `domain` if one is given.

    The field takes points (N, 3) to values (N,). The result has the shape (...).
    """
    try:
        places = np.asarray(points, float)
    except (TypeError, ValueError):
        raise InputError("the points must be an array of numbers (..., 3)") from None
    if places.shape[-1:] != (3,):
        raise InputError(f"the points must have the shape (..., 3), not {places.shape}")
    flat = places.reshape(-1, 3)
    if domain is None:
        return np.reshape(field(flat), places.shape[:-1])
    values = np.full(len(flat), np.nan, field(np.array([domain.center])).dtype)
    near = np.flatnonzero((np.abs(flat - domain.center) <= 1.01 * domain.half_widths).all(axis=1))
    for start in range(0, len(near), _AT_ONCE):
        batch = near[start : start + _AT_ONCE]
        batch = batch[domain.level(flat[batch]) <= 1 + _WALL[isinstance(domain, Surface)]]
        values[batch] = field(flat[batch]) if len(batch) else 0
    return values.reshape(places.shape[:-1])


def grid_axes(domain: Shape, shape: int | tuple[int, int, int]) -> list[Array]:
    """The coordinates along x, y and z of the centres of the voxels that fill a domain's bounding box.

    `shape` counts the voxels along each axis. One number counts nearly cubic voxels along the longest side.
    """
    counts = np.asarray(shape)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (3,)) or counts.min() < 1:
        raise InputError(f"the shape of a grid must be one positive whole number or three, not {shape!r}")
    if not counts.ndim:
        counts = np.maximum(np.rint(counts * domain.half_widths / domain.half_widths.max()), 1).astype(int)
    if counts.prod(dtype=float) > _MAX_GRID:
        raise InputError(f"a grid of {counts.prod(dtype=float):.3g} points is more than the limit of {_MAX_GRID:.3g}")
    return [
        middle + half * ((2 * np.arange(count) + 1) / count - 1)
        for middle, half, count in zip(domain.center, domain.half_widths, counts, strict=True)
    ]


def vtk_grid(mesh: Mesh, fields: Mapping[str, Array]) -> Any:
    """Copy a mesh and the `fields` (P,) at its points into a `vtkUnstructuredGrid`. The first field is the active one.

    This uses plain VTK, which loads in a third of PyVista's time.
    """
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import VTK_QUADRATIC_TETRA, vtkCellArray, vtkUnstructuredGrid

    grid, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    points.SetData(numpy_to_vtk(mesh.points, deep=True))
    cells.SetData(len(VTK_ORDER), numpy_to_vtkIdTypeArray(mesh.right_handed_cells[:, VTK_ORDER].ravel(), deep=True))
    grid.SetPoints(points)
    grid.SetCells(VTK_QUADRATIC_TETRA, cells)
    for name, values in fields.items():
        field = numpy_to_vtk(values, deep=True)
        field.SetName(name)
        grid.GetPointData().AddArray(field)
    grid.GetPointData().SetActiveScalars(next(iter(fields)))
    return grid


def vtk_surfaces(mesh: Mesh, feature: Array, numbers: Sequence[int]) -> Any:
    """The closed surfaces of the features with these `numbers`, as a `vtkPolyData` with the point array "feature".

    `feature` (P,) has the number at each point of a `mesh` whose features share no points.
    """
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    cells = np.isin(feature[mesh.cells[:, 0]], numbers)
    grid = vtk_grid(
        replace(mesh, cells=mesh.cells[cells], regions=mesh.regions[cells]), {"feature": feature.astype(np.int32)}
    )
    return vtkDataSetSurfaceFilter(nonlinear_subdivision_level=0)(grid)

"""Surfaces and lines, as VTK's polygons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from vtkmodules import vtkFiltersCore as filters
from vtkmodules import vtkFiltersSources as sources
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Box, Cylinder, EllipticCylinder, Shape
from eit3d.geometry.surface import Surface
from eit3d.result.sampling import vtk_grid
from eit3d.runtime.arrays import Array


def skin_of(shape: Shape) -> Any:
    """A shape's surface, as triangles."""
    if isinstance(shape, Surface):
        return vtkPolyData(points=_points(shape.points), polys=_cells(shape.triangles))
    if isinstance(shape, Box):
        unit: Any = sources.vtkCubeSource(x_length=2, y_length=2, z_length=2)
    elif isinstance(shape, Cylinder | EllipticCylinder):
        unit = sources.vtkCylinderSource(radius=1, height=2, resolution=64)
    else:
        unit = sources.vtkSphereSource(radius=1, theta_resolution=64, phi_resolution=48)
    skin = (unit >> filters.vtkCleanPolyData() >> filters.vtkTriangleFilter())()
    upright = np.roll(_places(skin), isinstance(shape, Cylinder | EllipticCylinder), axis=1)  # VTK's lies along y.
    rays = (upright * shape.half_widths) @ shape.frame
    skin.SetPoints(_points(shape.center + rays / np.maximum(shape.level(shape.center + rays), 1e-9)[:, None]))
    return skin


def within(skin: Any, domain: Shape) -> Any:
    """What the wall leaves of it."""
    if (domain.level(_places(skin)) <= 1).all():
        return skin
    from vtkmodules.vtkFiltersModeling import vtkAdaptiveSubdivisionFilter

    skin = vtkAdaptiveSubdivisionFilter(maximum_edge_length=0.03 * domain.outer_radius)(skin)
    skin.GetPointData().SetScalars(numpy_to_vtk(domain.level(_places(skin)), deep=True))
    kept, _ = filters.vtkClipPolyData(value=1.001, inside_out=True)(skin)
    return filters.vtkTriangleFilter()(kept)


def isosurface(mesh: Mesh, values: Array, level: float) -> Any:
    """Without the bumps that the cells give it."""
    contour: Any = filters.vtkContourFilter(compute_normals=False)
    contour.SetValue(0, level)
    smoothing = filters.vtkWindowedSincPolyDataFilter(pass_band=0.03, normalize_coordinates=True)
    return (vtk_grid(mesh, {"values": values}) >> contour >> smoothing)()


def area_of(skin: Any) -> float:
    """That of triangles."""
    return filters.vtkMassProperties(input_data=skin).GetSurfaceArea()


def edges_of(skin: Any) -> Any:
    """The sharp ones."""
    return filters.vtkFeatureEdges(feature_angle=60, boundary_edges=False)(skin)


def loops(outlines: Sequence[Array]) -> Any:
    """Closed lines through some points (·, 3) each."""
    numbers = np.split(np.arange(sum(map(len, outlines))), np.cumsum([len(each) for each in outlines])[:-1])
    pairs = np.vstack([np.column_stack([each, np.roll(each, 1)]) for each in numbers])
    return vtkPolyData(points=_points(np.vstack(outlines)), lines=_cells(pairs))


def _places(skin: Any) -> Array:
    return vtk_to_numpy(skin.GetPoints().GetData())


def _points(places: Array) -> Any:
    return vtkPoints(data=numpy_to_vtk(places, deep=True))


def _cells(corners: Array) -> Any:
    cells = vtkCellArray()
    cells.SetData(corners.shape[1], numpy_to_vtkIdTypeArray(corners.astype(np.int64).ravel(), deep=True))
    return cells

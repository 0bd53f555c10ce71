"""Rendering in three dimensions with plain VTK, and the surfaces and lines that are rendered.

A `Scene` is a grid of `View`s with one camera. The functions below it make and measure the `vtkPolyData` that views
take. PyVista is not used, since it would take longer to load than a scene
takes to render.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
from PIL import ImageColor
from vtkmodules import vtkFiltersCore as filters
from vtkmodules import vtkFiltersSources as sources
from vtkmodules import vtkRenderingCore as rendering
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkFiltersCore import vtkPolyDataNormals
from vtkmodules.vtkInteractionStyle import vtkInteractorStyleTrackballCamera
from vtkmodules.vtkInteractionWidgets import vtkOrientationMarkerWidget
from vtkmodules.vtkRenderingAnnotation import vtkAxesActor
from vtkmodules.vtkRenderingUI import vtkGenericRenderWindowInteractor

from eit3d.errors import ComputationError
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Box, Cylinder, EllipticCylinder, Shape
from eit3d.geometry.surface import Surface
from eit3d.result.sampling import vtk_grid
from eit3d.runtime.arrays import Array

_VIEW_SIZE = 760, 720
"""The width and the height of each view, in pixels."""

for _backend in ("FreeType", "OpenGL2"):
    import_module(f"vtkmodules.vtkRendering{_backend}")


class View:
    """A viewport of a window, to which surfaces, lines and text are added. Colours are given as in HTML."""

    def __init__(self, camera: Any, viewport: tuple[float, ...]) -> None:
        self.renderer: Any = rendering.vtkRenderer(background=(1, 1, 1), viewport=viewport, active_camera=camera)
        rendering.vtkLightKit().AddLightsToRenderer(self.renderer)

    def add_surface(self, surface: Any, color: str, opacity: float, gloss: float = 0.0) -> None:
        """Add a surface, shaded smoothly but for its sharp edges. `gloss` is its specular coefficient."""
        shaded = vtkPolyDataNormals(feature_angle=40)(surface)
        self._add(shaded, color=_rgb(color), opacity=opacity, specular=gloss, specular_power=100)

    def add_lines(self, lines: Any, color: str, opacity: float = 1.0, width: float = 1.0) -> None:
        """Add unlit lines, whose `width` is in pixels."""
        self._add(lines, color=_rgb(color), opacity=opacity, line_width=width, lighting=False)

    def add_text(self, title: str, legend: Sequence[tuple[str, str]]) -> None:
        """Add a `title` at the top left, and at the bottom right a `legend` of lines, each a text and its colour."""
        self._write(title, "black", (0.02, 0.98), font_size=22).SetVerticalJustificationToTop()
        for row, (text, color) in enumerate(reversed(legend)):
            self._write(text, color, (0.98, 0.02 + 0.035 * row), font_size=18, bold=True).SetJustificationToRight()

    def _add(self, data: Any, **properties: Any) -> None:
        """Add an actor that draws some polygonal `data`, with these properties of a `vtkProperty`."""
        mapper = rendering.vtkPolyDataMapper(input_data=data, scalar_visibility=False)
        self.renderer.AddViewProp(rendering.vtkActor(mapper=mapper, property=rendering.vtkProperty(**properties)))

    def _write(self, text: str, color: str, place: tuple[float, float], **properties: Any) -> Any:
        """Add text at a `place` in fractions of the viewport, and return its `vtkTextProperty`."""
        style = rendering.vtkTextProperty(color=_rgb(color), **properties)
        actor = rendering.vtkTextActor(input=text, text_property=style)
        actor.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
        actor.SetPosition(*place)
        self.renderer.AddViewProp(actor)
        return style


class Scene:
    """A grid of `views`, listed row by row, that share one camera at `place` which looks at `center`, with z up."""

    def __init__(self, rows: int, columns: int, place: Array, center: Sequence[float]) -> None:
        camera = rendering.vtkCamera(position=tuple(place), focal_point=tuple(center), view_up=(0, 0, 1))
        self._size = columns * _VIEW_SIZE[0], rows * _VIEW_SIZE[1]
        self.views = [
            View(camera, (column / columns, 1 - (row + 1) / rows, (column + 1) / columns, 1 - row / rows))
            for row, column in np.ndindex(rows, columns)
        ]
        self._kept: list[Any] = []

    def image(self) -> Array:
        """Render the scene off screen, and return its RGB pixels (rows, columns, 3) from the top down.

        This needs no display. A blank picture raises a `ComputationError`.
        """
        window = self._opened(vtkGenericRenderWindowInteractor(), off_screen_rendering=True)
        capture = rendering.vtkWindowToImageFilter(input=window, should_rerender=False)
        pixels = vtk_to_numpy(capture().GetPointData().GetScalars()).reshape(*self._size[::-1], 3)[::-1].copy()
        if pixels.min() == pixels.max():
            raise ComputationError("the picture is blank")
        return pixels

    def show(self) -> None:
        """Open the scene in an interactive window, and return when the user closes that."""
        interactor = rendering.vtkRenderWindowInteractor(interactor_style=vtkInteractorStyleTrackballCamera())
        self._opened(interactor, window_name="eit3d")
        interactor.Start()

    def _opened(self, interactor: Any, **options: Any) -> Any:
        """Create a window with these `options`, render all views in it with their axis markers, and return it."""
        window = rendering.vtkRenderWindow(size=self._size, multi_samples=0, **options)
        interactor.SetRenderWindow(window)
        interactor.EnableRenderOff()  # Each marker would have all of it rendered once more.
        for view in self.views:
            window.AddRenderer(view.renderer)
            marker = vtkOrientationMarkerWidget(orientation_marker=_axes(), interactor=interactor)
            marker.SetCurrentRenderer(view.renderer)
            marker.EnabledOn()
            marker.InteractiveOff()
            self._kept += [marker, interactor]
        view_bounds = np.array([view.renderer.ComputeVisiblePropBounds() for view in self.views]).reshape(-1, 3, 2)
        bounds = np.column_stack([view_bounds.min(axis=(0, 2)), view_bounds.max(axis=(0, 2))])
        self.views[0].renderer.ResetCameraClippingRange(*bounds.ravel())
        interactor.EnableRenderOn()
        window.Render()
        return window


def _axes() -> Any:
    """The marker of the x, y and z directions, with black captions."""
    axes = vtkAxesActor()
    for caption in (axes.GetXAxisCaptionActor2D(), axes.GetYAxisCaptionActor2D(), axes.GetZAxisCaptionActor2D()):
        caption.GetCaptionTextProperty().SetColor(0, 0, 0)
        caption.GetCaptionTextProperty().ShadowOff()
    return axes


def _rgb(color: str) -> tuple[float, ...]:
    return tuple(channel / 255 for channel in ImageColor.getrgb(color))


def surface_of(shape: Shape) -> Any:
    """A shape's surface, as triangles."""
    if isinstance(shape, Surface):
        return vtkPolyData(points=_points(shape.points), polys=_cells(shape.triangles))
    if isinstance(shape, Box):
        unit: Any = sources.vtkCubeSource(x_length=2, y_length=2, z_length=2)
    elif isinstance(shape, Cylinder | EllipticCylinder):
        unit = sources.vtkCylinderSource(radius=1, height=2, resolution=64)
    else:
        unit = sources.vtkSphereSource(radius=1, theta_resolution=64, phi_resolution=48)
    surface = (unit >> filters.vtkCleanPolyData() >> filters.vtkTriangleFilter())()
    # VTK's cylinder lies along y.
    upright = np.roll(_coordinates(surface), isinstance(shape, Cylinder | EllipticCylinder), axis=1)
    rays = (upright * shape.half_widths) @ shape.frame
    surface.SetPoints(_points(shape.center + rays / np.maximum(shape.level(shape.center + rays), 1e-9)[:, None]))
    return surface


def clipped_to(surface: Any, domain: Shape) -> Any:
    """The part of a surface of triangles that lies within a `domain`, clipped at its wall."""
    if (domain.level(_coordinates(surface)) <= 1).all():
        return surface
    from vtkmodules.vtkFiltersModeling import vtkAdaptiveSubdivisionFilter

    surface = vtkAdaptiveSubdivisionFilter(maximum_edge_length=0.03 * domain.outer_radius)(surface)
    surface.GetPointData().SetScalars(numpy_to_vtk(domain.level(_coordinates(surface)), deep=True))
    kept, _ = filters.vtkClipPolyData(value=1.001, inside_out=True)(surface)
    return filters.vtkTriangleFilter()(kept)


def isosurface(mesh: Mesh, values: Array, level: float) -> Any:
    """The surface on which `values` (P,) at a mesh's points equal `level`, with the cells' bumps smoothed away."""
    contour: Any = filters.vtkContourFilter(compute_normals=False)
    contour.SetValue(0, level)
    smoothing = filters.vtkWindowedSincPolyDataFilter(pass_band=0.03, normalize_coordinates=True)
    return (vtk_grid(mesh, {"values": values}) >> contour >> smoothing)()


def area_of(surface: Any) -> float:
    """The area of a surface of triangles."""
    return filters.vtkMassProperties(input_data=surface).GetSurfaceArea()


def edges_of(surface: Any) -> Any:
    """The sharp edges of a surface, as lines: those at which it bends by more than 60 degrees."""
    return filters.vtkFeatureEdges(feature_angle=60, boundary_edges=False)(surface)


def loops(outlines: Sequence[Array]) -> Any:
    """Closed polygons as VTK lines, one through the points (·, 3) of each of the `outlines`."""
    lengths = [len(outline) for outline in outlines]
    numbers = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    pairs = np.vstack([np.column_stack([loop, np.roll(loop, 1)]) for loop in numbers])
    return vtkPolyData(points=_points(np.vstack(outlines)), lines=_cells(pairs))


def _coordinates(surface: Any) -> Array:
    return vtk_to_numpy(surface.GetPoints().GetData())


def _points(places: Array) -> Any:
    return vtkPoints(data=numpy_to_vtk(places, deep=True))


def _cells(corners: Array) -> Any:
    """A VTK cell array of lines or triangles, from the indices (cells, corners) of their points."""
    cells = vtkCellArray()
    cells.SetData(corners.shape[1], numpy_to_vtkIdTypeArray(corners.astype(np.int64).ravel(), deep=True))
    return cells

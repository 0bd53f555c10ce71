"""Views in three dimensions, in plain VTK. PyVista would take longer to load than they take to render.

Surfaces and lines, as VTK's polygons.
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

_SIZE = 760, 720
"""Of each view, in pixels."""

for _backend in ("FreeType", "OpenGL2"):
    import_module(f"vtkmodules.vtkRendering{_backend}")


class View:
    """One part of a window. Colours have the names or the numbers that they have in HTML."""

    def __init__(self, camera: Any, viewport: tuple[float, ...]) -> None:
        self.renderer: Any = rendering.vtkRenderer(background=(1, 1, 1), viewport=viewport, active_camera=camera)
        rendering.vtkLightKit().AddLightsToRenderer(self.renderer)

    def add_surface(self, surface: Any, color: str, opacity: float, gloss: float = 0.0) -> None:
        """It is shaded smoothly, but for its sharp edges."""
        shaded = vtkPolyDataNormals(feature_angle=40)(surface)
        self._add(shaded, color=_rgb(color), opacity=opacity, specular=gloss, specular_power=100)

    def add_lines(self, lines: Any, color: str, opacity: float = 1.0, width: float = 1.0) -> None:
        """The `width` is in pixels."""
        self._add(lines, color=_rgb(color), opacity=opacity, line_width=width, lighting=False)

    def add_words(self, title: str, legend: Sequence[tuple[str, str]]) -> None:
        """A `title` at the top, and lines of text with their colours at the bottom."""
        self._write(title, "black", (0.02, 0.98), font_size=22).SetVerticalJustificationToTop()
        for row, (text, color) in enumerate(reversed(legend)):
            self._write(text, color, (0.98, 0.02 + 0.035 * row), font_size=18, bold=True).SetJustificationToRight()

    def _add(self, data: Any, **looks: Any) -> None:
        mapper = rendering.vtkPolyDataMapper(input_data=data, scalar_visibility=False)
        self.renderer.AddViewProp(rendering.vtkActor(mapper=mapper, property=rendering.vtkProperty(**looks)))

    def _write(self, text: str, color: str, place: tuple[float, float], **looks: Any) -> Any:
        style = rendering.vtkTextProperty(color=_rgb(color), **looks)
        actor = rendering.vtkTextActor(input=text, text_property=style)
        actor.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
        actor.SetPosition(*place)
        self.renderer.AddViewProp(actor)
        return style


class Scene:
    """So many rows and columns of `views`, which all look at a `center` from one `place`."""

    def __init__(self, rows: int, columns: int, place: Array, center: Sequence[float]) -> None:
        camera = rendering.vtkCamera(position=tuple(place), focal_point=tuple(center), view_up=(0, 0, 1))
        self._size = columns * _SIZE[0], rows * _SIZE[1]
        self.views = [
            View(camera, (column / columns, 1 - (row + 1) / rows, (column + 1) / columns, 1 - row / rows))
            for row, column in np.ndindex(rows, columns)
        ]
        self._kept: list[Any] = []

    def image(self) -> Array:
        """Its pixels (rows, columns, 3). This needs no display."""
        window = self._opened(vtkGenericRenderWindowInteractor(), off_screen_rendering=True)
        capture = rendering.vtkWindowToImageFilter(input=window, should_rerender=False)
        pixels = vtk_to_numpy(capture().GetPointData().GetScalars()).reshape(*self._size[::-1], 3)[::-1].copy()
        if pixels.min() == pixels.max():
            raise ComputationError("the picture is blank")
        return pixels

    def show(self) -> None:
        """Open it in a window, until the user closes that."""
        interactor = rendering.vtkRenderWindowInteractor(interactor_style=vtkInteractorStyleTrackballCamera())
        self._opened(interactor, window_name="eit3d")
        interactor.Start()

    def _opened(self, interactor: Any, **options: Any) -> Any:
        interactor.SetRenderWindow(window := rendering.vtkRenderWindow(size=self._size, multi_samples=0, **options))
        interactor.EnableRenderOff()  # Each marker would have all of it rendered once more.
        for view in self.views:
            window.AddRenderer(view.renderer)
            marker = vtkOrientationMarkerWidget(orientation_marker=_axes(), interactor=interactor)
            marker.SetCurrentRenderer(view.renderer)
            marker.EnabledOn()
            marker.InteractiveOff()
            self._kept += [marker, interactor]
        everything = np.array([each.renderer.ComputeVisiblePropBounds() for each in self.views]).reshape(-1, 3, 2)
        bounds = np.column_stack([everything.min(axis=(0, 2)), everything.max(axis=(0, 2))])
        self.views[0].renderer.ResetCameraClippingRange(*bounds.ravel())
        interactor.EnableRenderOn()
        window.Render()
        return window


def _axes() -> Any:
    axes = vtkAxesActor()
    for caption in (axes.GetXAxisCaptionActor2D(), axes.GetYAxisCaptionActor2D(), axes.GetZAxisCaptionActor2D()):
        caption.GetCaptionTextProperty().SetColor(0, 0, 0)
        caption.GetCaptionTextProperty().ShadowOff()
    return axes


def _rgb(color: str) -> tuple[float, ...]:
    return tuple(each / 255 for each in ImageColor.getrgb(color))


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

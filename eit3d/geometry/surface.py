"""A vessel of any shape, given by the triangles of its wall."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.regions import Regions
from eit3d.geometry.shapes import Shape, Vector, unit
from eit3d.geometry.triangles import check_closed, check_simple, edges_of, merged, normals_of, parts_of
from eit3d.limits import MAX_TRIANGLES, VESSEL_SIZES
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Shape):
    """A vessel of any shape: the solid within a closed surface of triangles. It need not be convex.

    Separate parts within the outermost one are cavities. Repeated points are merged, and the triangles are turned to
    face outward, so the stored arrays may be numbered otherwise than the given ones.

    Attributes
    ----------
    points : ndarray (P, 3)
        The triangles' corners, in metres.
    triangles : ndarray (T, 3)
        Indices into `points`, from 0.
    patches : ndarray (T,) or None
        The electrode of each triangle: k on the k-th, counted from 1, and 0 elsewhere.
    regions : Regions or None
        The tagged volumes of a vessel that was given as cells.

    Examples
    --------
    >>> corners = [[0, 0, 0], [0.2, 0, 0], [0, 0.2, 0], [0, 0, 0.2]]
    >>> eit3d.Surface(corners, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]).center
    (0.1, 0.1, 0.1)
    """

    points: Array
    triangles: Array
    patches: Array | None = None
    regions: Regions | None = None

    def __post_init__(self) -> None:
        points, triangles = np.asarray(self.points), np.asarray(self.triangles)
        patches = np.zeros(triangles.shape[:1], int) if self.patches is None else np.asarray(self.patches)
        arrays = points, triangles, patches
        numeric = all(array.dtype.kind in "fiu" and (np.abs(array) < 1e30).all() for array in arrays)
        shaped = points.shape[1:] == triangles.shape[1:] == (3,) and patches.shape == triangles.shape[:1]
        if not (numeric and shaped):
            raise InputError("a surface needs finite points (P, 3), triangles (T, 3) and at most one patch for each")
        if not 4 <= len(triangles) <= MAX_TRIANGLES:
            raise InputError(f"a surface must have from 4 to {MAX_TRIANGLES:,} triangles, not {len(triangles):,}")
        if (triangles % 1).any() or not 0 <= triangles.min() <= triangles.max() < len(points):
            raise InputError(f"the triangles must be numbers of the {len(points)} points")
        size = np.ptp(points[triangles.astype(int).ravel()], axis=0).max()
        if not VESSEL_SIZES[0] <= size <= VESSEL_SIZES[1]:
            raise InputError(
                f"the vessel is {size:.3g} m across, but must be from {VESSEL_SIZES[0]:g} to {VESSEL_SIZES[1]:g} m; "
                "check its units"
            )
        points, triangles, kept = merged(points.astype(float), triangles.astype(int))
        check_closed(points, triangles)
        if np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[2] < 1e-3 * size:
            raise InputError("the surface is flat, and holds no volume")
        triangles = _outward(points, triangles)
        check_simple(points, triangles)
        vars(self).update(points=points, triangles=triangles)
        vars(self)["patches"] = patches[kept].astype(int) if patches.any() else None
        if self.has_cavities:
            self._check_cavities()

    def _check_cavities(self) -> None:
        """Refuse separate parts, unless all lie within the outer wall and none lies within a cavity."""
        parts = parts_of(self.points, self.triangles)
        samples = self.points[self.triangles[np.unique(parts, return_index=True)[1], 0]]
        for part in range(len(samples)):
            solid = self._unchecked_copy(
                self.points, None, None, self.triangles[parts == part][:, :: -1 if part else 1]
            )
            if (np.delete(solid.level(samples) < 1, part) == bool(part)).any():
                raise InputError(
                    f"the surface has {len(samples)} separate parts, which are not one wall with cavities in it; "
                    "keep only the wall of one vessel, and give layers as the tagged volumes of a mesh"
                )

    def __repr__(self) -> str:
        return f"<Surface of {len(self.triangles)} triangles, {self.digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Surface) and (other.digest, other.regions) == (self.digest, self.regions)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("points", "triangles", "patches", "regions")}

    @cached_property
    def digest(self) -> str:
        """A hash of the points, triangles and patches, which identifies the wall in keys and comparisons."""
        arrays = self.points, self.triangles, self.patches
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays if array is not None)).hexdigest()[:24]

    @cached_property
    def has_cavities(self) -> bool:
        """Whether the surface has several connected parts: an outer wall, and cavities within it."""
        return bool(parts_of(self.points, self.triangles).any())

    def filled(self) -> Self:
        """The solid within the outer wall. If there were cavities to fill, it has no patches and no regions."""
        if not self.has_cavities:
            return self
        used, triangles = np.unique(self.triangles[parts_of(self.points, self.triangles) == 0], return_inverse=True)
        return self._unchecked_copy(self.points[used], None, None, triangles.reshape(-1, 3))

    @cached_property
    def center(self) -> Vector:  # type: ignore[override]
        """The centre of the bounding box."""
        return tuple(((self.points.min(axis=0) + self.points.max(axis=0)) / 2).tolist())

    @cached_property
    def half_widths(self) -> Array:
        return np.ptp(self.points, axis=0) / 2

    @cached_property
    def outer_radius(self) -> float:
        return float(np.linalg.norm(self.points - self.center, axis=1).max())

    @cached_property
    def areas(self) -> Array:
        """Each triangle's area times its outward normal, (T, 3)."""
        corners = self.points[self.triangles]
        return normals_of(corners) / 2

    def scaled(self, factor: float) -> Self:
        return self._unchecked_copy(factor * self.points, self.patches, self.regions and self.regions.scaled(factor))

    def moved(self, offset: Array) -> Self:
        return self._unchecked_copy(self.points + offset, self.patches, self.regions and self.regions.moved(offset))

    def without_patches(self) -> Self:
        """A copy without the electrodes' patches, which keeps the regions."""
        return self._unchecked_copy(self.points, None, self.regions)

    def without_regions(self) -> Self:
        """A copy without the tagged volumes, which keeps the patches."""
        return self._unchecked_copy(self.points, self.patches, None)

    def simplified(self, most: int) -> "Surface":
        """The wall decimated to about `most` triangles, without patches and regions.

        The surface itself is returned if it has no more than that, or if the decimated one is not a valid surface.
        """
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkFiltersCore import vtkQuadricDecimation

        if len(self.triangles) <= most:
            return self
        decimation = vtkQuadricDecimation()
        decimation.SetInputData(_polygons(self.points, self.triangles))
        decimation.SetTargetReduction(1 - most / len(self.triangles))
        decimation.Update()
        decimated = decimation.GetOutput()
        points = vtk_to_numpy(decimated.GetPoints().GetData())
        corners = vtk_to_numpy(decimated.GetPolys().GetConnectivityArray())
        try:
            return Surface(points, corners.reshape(-1, 3))
        except InputError:
            return self

    def outline(self) -> Array:
        return self.points

    def level(self, points: Array) -> Array:
        """The level function at `points` (..., 3): 1 + the signed distance from the wall over the least half width.

        The distance is negative inside.
        """
        from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

        flat = np.array(points, float).reshape(-1, 3)
        distances = numpy_to_vtk(np.zeros(len(flat)), deep=True)
        if len(flat):
            self._distance.FunctionValue(numpy_to_vtk(flat), distances)
        return 1 + vtk_to_numpy(distances).reshape(np.shape(points)[:-1]) / self.half_widths.min()

    def onto_surface(self, points: Array) -> Array:
        return self.nearest(points)[0]

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """The wall's nearest point (P, 3) to each of the `points` (P, 3), and the triangle (P,) that it lies on."""
        from vtkmodules.vtkCommonCore import reference

        closest, triangles = np.empty(points.shape), np.empty(len(points), int)
        point, cell, part, distance = [0.0] * 3, reference(0), reference(0), reference(0.0)
        for index, query in enumerate(points.tolist()):
            self._locator.FindClosestPoint(query, point, cell, part, distance)
            closest[index], triangles[index] = point, cell.get()
        return closest, triangles

    def normal_about(self, center: Array, radius: float) -> Array:
        """The mean outward normal within `radius` of a point of the wall."""
        around = center + radius * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        return unit(unit(self.areas[self.nearest(around)[1]]).sum(axis=0))

    def rim(self, number: int) -> Array:
        """The ends (E, 2, 3) of the edges around the patch of the electrode with this `number`, counted from 1."""
        edges, counts = np.unique(edges_of(self.triangles[self.patches == number]), axis=0, return_counts=True)
        return self.points[edges[counts == 1]]

    def _unchecked_copy(
        self, points: Array, patches: Array | None, regions: Regions | None, triangles: Any = None
    ) -> Self:
        """A copy with these fields, made without the constructor's checks. The `triangles` stay unless given."""
        copy = object.__new__(type(self))
        triangles = self.triangles if triangles is None else triangles
        vars(copy).update(points=points, triangles=triangles, patches=patches, regions=regions)
        return copy

    @cached_property
    def _distance(self) -> Any:
        from vtkmodules.vtkFiltersCore import vtkImplicitPolyDataDistance

        distance = vtkImplicitPolyDataDistance()
        distance.SetInput(_polygons(self.points, self.triangles))
        return distance

    @cached_property
    def _locator(self) -> Any:
        from vtkmodules.vtkCommonDataModel import vtkStaticCellLocator

        locator = vtkStaticCellLocator()
        locator.SetDataSet(_polygons(self.points, self.triangles))
        locator.BuildLocator()
        return locator


def _polygons(points: Array, triangles: Array) -> Any:
    """Convert `points` (P, 3) and `triangles` (T, 3) to a `vtkPolyData`."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData

    polygons, nodes, cells = vtkPolyData(), vtkPoints(), vtkCellArray()
    nodes.SetData(numpy_to_vtk(points, deep=True))
    cells.SetData(3, numpy_to_vtkIdTypeArray(triangles.astype(np.int64).ravel(), deep=True))
    polygons.SetPoints(nodes)
    polygons.SetPolys(cells)
    return polygons


def _outward(points: Array, triangles: Array) -> Array:
    """The triangles, each turned to face out of the solid."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkPolyDataNormals

    normals = vtkPolyDataNormals()
    normals.SetInputData(_polygons(points, triangles))
    normals.SplittingOff()
    normals.Update()
    turned = vtk_to_numpy(normals.GetOutput().GetPolys().GetConnectivityArray()).reshape(-1, 3).astype(int)
    parts = parts_of(points, turned)
    volumes = np.bincount(parts, np.linalg.det(points[turned] - points.mean(axis=0)))
    return np.where(((volumes[parts] > 0) == (parts == 0))[:, None], turned, turned[:, ::-1])

"""Meshes of a vessel that is given by triangles. Gmsh meshes its wall anew, however fine or coarse that was.

The wall's nodes are then drawn onto the rims of the electrodes, which is more robust than cutting it along them.
"""

from collections.abc import Callable

import numpy as np
import scipy

from eit3d.errors import ComputationError
from eit3d.fem.gmsh_model import gmsh, is_from_gmsh, restart, straighten_inverted_cells
from eit3d.fem.grading import distance_from, grade, refine_near
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.shapes import Cylinder, Shape
from eit3d.geometry.surface import Surface
from eit3d.geometry.triangles import crossings, degenerate, edges_of, normals_of, parts_of, without_needles
from eit3d.runtime.arrays import Array

_SHARP_ANGLE = np.radians(50)
"""The bend of the wall, in radians, beyond which an edge is sharp and is kept in the new mesh."""
_CHARTS = (_SHARP_ANGLE, 5000), (_SHARP_ANGLE / 2, 3500), (np.pi, 2400), (_SHARP_ANGLE, 1600), (_SHARP_ANGLE / 2, 1000)
"""The settings with which Gmsh splits the wall into charts, the patches that it maps to a plane to remesh them.

Each pair has the bend at which a chart's border is cut, and the most triangles in a chart, since larger charts distort
the new triangles. Now and then Gmsh cannot close a border, or folds a rough part of the wall. Then the next pair is
tried.
"""
_WALL_ATTEMPTS = 6
"""The most times that the wall is meshed with one setting of the charts, each time finer where it was faulty."""
_MOST_TRIANGLES = 30_000
"""The most triangles of the wall that Gmsh is given, since its time grows faster than their number.

This many miss a sphere by 1e-4 of its radius.
"""
_TRIANGLE, _QUADRATIC_TRIANGLE = 2, 9
"""Gmsh's element types for triangles with 3 and with 6 nodes."""

type _Level = Callable[[Array], Array]
"""A level-set function of points (P, 3), which is negative on an electrode and positive on the wall around it."""


def mesh(recipe: MeshRecipe, wall: Surface) -> None:
    """Fill Gmsh's model with quadratic tetrahedra within a triangulated `wall`, and tag the electrodes."""
    simplified = wall.simplified(_MOST_TRIANGLES)
    tidy = without_needles(
        simplified.points, simplified.triangles
    )  # Gmsh may try forever to split a chart with a needle in it.
    for charts in _CHARTS:
        try:
            return _attempt(recipe, wall, tidy, *charts)
        except Exception as error:
            if not (is_from_gmsh(error) or isinstance(error, ComputationError)) or charts == _CHARTS[-1]:
                raise
            restart()


def _attempt(
    recipe: MeshRecipe, wall: Surface, tidy: tuple[Array, Array], corner_angle: float, chart_size: int
) -> None:
    """Mesh the vessel with one setting of the charts, which is a pair from `_CHARTS`.

    `tidy` has the points and the triangles of the simplified wall, which Gmsh remeshes. The mid-edge nodes are then
    projected onto the true `wall`.
    """
    model = gmsh.model
    rims = [_rim(wall, number, prism, recipe.rim_size) for number, prism in enumerate(recipe.prisms, start=1)]
    levels = [_level(wall, index + 1, recipe.prisms[index], rim) for index, rim in enumerate(rims)]

    def set_sizes() -> None:
        rim_distance = distance_from(np.vstack([rim[::3] for rim in rims])) if rims else None
        grade(recipe, [[] for _ in recipe.shapes], rim_distance)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)

    gmsh.option.setNumber("Mesh.ReparamMaxTriangles", chart_size)
    _add_wall(*tidy)
    model.mesh.classifySurfaces(_SHARP_ANGLE, forReparametrization=True, curveAngle=corner_angle)
    model.mesh.createGeometry()
    set_sizes()
    _mesh_wall()
    points = _snapped_to_rims(rims, levels)
    triangles = _triangles()

    # Gmsh would mesh that wall once more, so the volume gets a model in which the wall is fixed.
    model.add("volume")
    used, triangles = np.unique(triangles, return_inverse=True)
    parts = parts_of(points[used], triangles)
    loops = [model.geo.addSurfaceLoop([_add_wall(points[used], triangles[parts == part])]) for part in np.unique(parts)]
    volume = model.geo.addVolume(loops)
    model.geo.synchronize()
    model.addPhysicalGroup(3, [volume], 1)
    set_sizes()
    model.mesh.generate(3)
    if not len(model.mesh.getElementTypes(3)):
        raise ComputationError("Gmsh made no cells for this vessel; try another --mesh-size")
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    model.mesh.setOrder(2)

    triangles = model.mesh.getElementsByType(_QUADRATIC_TRIANGLE)[1].reshape(-1, 6).astype(int)
    points = _points()
    centers = points[triangles[:, :3]].mean(axis=1)
    middles = np.unique(triangles[:, 3:])
    for number, (prism, rim, level) in enumerate(zip(recipe.prisms, rims, levels, strict=True), start=1):
        near = _near(centers, rim)
        covered = triangles[near[level(centers[near]) < 0]]
        patch = model.addDiscreteEntity(2)
        model.mesh.addElementsByType(patch, _QUADRATIC_TRIANGLE, [], covered.ravel())
        model.addPhysicalGroup(2, [patch], number, f"electrode {number}")
        if wall.patches is None and isinstance(prism, Cylinder):  # A polygon would have too little area.
            nodes, counts = np.unique(covered[:, 3:], return_counts=True)
            on_rim = nodes[(counts == 1) & (np.abs(level(points[nodes])) < 0.15)]
            points[on_rim] = prism.onto_surface(points[on_rim])
    for node, place in zip(middles.tolist(), wall.onto_surface(points[middles]).tolist(), strict=True):
        model.mesh.setNode(node, place, [])
    straighten_inverted_cells()


def _add_wall(points: Array, triangles: Array) -> int:
    """Add some triangles to Gmsh's model as a discrete surface, and return its tag."""
    tag = gmsh.model.addDiscreteEntity(2)
    gmsh.model.mesh.addNodes(2, tag, 1 + np.unique(triangles), points[np.unique(triangles)].ravel())
    gmsh.model.mesh.addElementsByType(tag, _TRIANGLE, [], 1 + triangles.ravel())
    return tag


def _mesh_wall() -> None:
    """Mesh the surfaces of Gmsh's model, until no triangles cross or are degenerate.

    Where large triangles cut through a thin or folded part, such as an ear, smaller ones are tried.
    """
    counts = []
    for _ in range(_WALL_ATTEMPTS):
        gmsh.model.mesh.generate(2)
        triangles, points = _triangles(), _points()
        counts.append(len(triangles))
        if counts[-1] > 5 * counts[0]:  # Each round would find more, and take far longer.
            break
        faulty = np.union1d(list(crossings(points, triangles)), degenerate(points, triangles))
        corners = points[triangles[faulty.astype(int)]]
        if not len(corners):
            return
        edge_length = float(np.median(np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1)))
        refine_near(corners.mean(axis=1), 0.4 * edge_length)
        gmsh.model.mesh.clear([entity for dimension in (2, 1) for entity in gmsh.model.getEntities(dimension)])
    raise ComputationError("the vessel has folds or gaps that are too narrow to mesh; smooth it, or lower --mesh-size")


def _rim(wall: Surface, number: int, prism: Shape, size: float) -> Array:
    """Points (P, 3) along the rim of the electrode with this `number`, at least eight to each cell of this `size`."""
    if wall.patches is not None:
        ends = wall.rim(number)
    else:
        angles = np.linspace(0, 2 * np.pi, 65)
        around = (np.column_stack([np.cos(angles), np.sin(angles)]) * prism.half_widths[:2]) @ prism.frame[:2]
        corners = wall.onto_surface(prism.onto_surface(prism.center + around))
        ends = np.stack([corners[:-1], corners[1:]], axis=1)
    counts = np.ceil(8 * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / size).astype(int)
    return np.vstack([np.linspace(a, b, count, endpoint=False) for (a, b), count in zip(ends, counts, strict=True)])


def _level(wall: Surface, number: int, prism: Shape, rim: Array) -> _Level:
    """The level-set function of an electrode: from its `prism`, or for a patch the signed distance from its `rim`."""
    patches = wall.patches
    if patches is None:
        return lambda points: prism.level(points) - 1
    tree = scipy.spatial.KDTree(rim)
    return lambda points: tree.query(points)[0] * np.where(patches[wall.nearest(points)[1]] == number, -1, 1)


def _near(points: Array, rim: Array) -> Array:
    """The indices of the `points` that lie within twice a rim's radius of its centre."""
    center = rim.mean(axis=0)
    return np.flatnonzero(np.linalg.norm(points - center, axis=1) < 2 * np.linalg.norm(rim - center, axis=1).max())


def _snapped_to_rims(rims: list[Array], levels: list[_Level]) -> Array:
    """The points of the wall's mesh, after nodes near the electrodes' rims have been moved onto them.

    Along each edge that crosses a rim, one end slides to the crossing. The moves that are the shortest fractions of
    their edges come first, and one that would spoil a triangle is left out. Gmsh's model is not changed.
    """
    triangles, points = _triangles(), _points()
    edges = np.unique(edges_of(triangles), axis=0)
    entity_dimension = np.zeros(len(points), int)
    for dimension in (1, 2):
        entity_dimension[gmsh.model.mesh.getNodes(dimension)[0]] = dimension
    moved = np.zeros(len(points), bool)
    for rim, level in zip(rims, levels, strict=True):
        values = np.full(len(points), np.nan)
        near = _near(points, rim)
        values[near] = level(points[near])
        ends = edges[values[edges].prod(axis=1) < 0]
        ends = np.vstack([ends, ends[:, ::-1]])
        fractions = values[ends[:, 0]] / (values[ends[:, 0]] - values[ends[:, 1]])
        for (node, other), fraction in zip(ends[np.argsort(fractions)], np.sort(fractions), strict=True):
            # A node on a sharp edge of the wall may only slide along that.
            if (
                fraction < 0.7
                and not moved[[node, other]].any()
                and entity_dimension[node] >= max(entity_dimension[other], 1)
            ):
                around = triangles[(triangles == node).any(axis=1)]
                target = points[node] + fraction * (points[other] - points[node])
                if _stays_valid(points[around], np.where((around == node)[..., None], target, points[around])):
                    points[node] = target
                    moved[node] = True
    return points


def _stays_valid(before: Array, after: Array) -> bool:
    """Whether triangles whose corners (T, 3, 3) move keep their orientation and over a quarter of their area.

    The new area is measured in projection onto the old plane.
    """
    old_normals, new_normals = normals_of(before), normals_of(after)
    return bool((np.vecdot(old_normals, new_normals) > 0.25 * np.vecdot(old_normals, old_normals)).all())


def _triangles() -> Array:
    """Gmsh's node numbers (T, 3) of the linear triangles in its current model."""
    return gmsh.model.mesh.getElementsByType(_TRIANGLE)[1].reshape(-1, 3).astype(int)


def _points() -> Array:
    """The coordinates of the nodes in Gmsh's current model, indexed by node number. Unused rows are infinite."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.full((int(numbers.max()) + 1, 3), np.inf)
    points[numbers] = coordinates.reshape(-1, 3)
    return points

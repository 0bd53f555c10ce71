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

_SHARP = np.radians(50)
"""Edges at which the wall bends by more than this are kept."""
_CHARTS = (_SHARP, 5000), (_SHARP / 2, 3500), (np.pi, 2400), (_SHARP, 1600), (_SHARP / 2, 1000)
"""The bend at which a chart's border is cut, and the most triangles in a chart, since larger ones distort the new ones.

Now and then Gmsh cannot close a border, or folds a rough part of the wall. Then the next pair is tried.
"""
_ATTEMPTS = 6
_MOST_TRIANGLES = 30_000
"""Of the wall that Gmsh gets, whose time grows faster than their number. They miss a sphere by 1e-4 of its radius."""
_TRIANGLE, _QUADRATIC_TRIANGLE = 2, 9

type _Level = Callable[[Array], Array]
"""Negative on an electrode, and positive on the wall around it."""


def mesh(recipe: MeshRecipe, wall: Surface) -> None:
    """Fill Gmsh's model with quadratic tetrahedra, and tag the electrodes."""
    plain = wall.simplified(_MOST_TRIANGLES)
    tidy = without_needles(plain.points, plain.triangles)  # Gmsh may try forever to split a chart with a needle in it.
    for charts in _CHARTS:
        try:
            return _attempt(recipe, wall, tidy, *charts)
        except Exception as error:
            if not (is_from_gmsh(error) or isinstance(error, ComputationError)) or charts == _CHARTS[-1]:
                raise
            restart()


def _attempt(recipe: MeshRecipe, wall: Surface, tidy: tuple[Array, Array], corner: float, piece: int) -> None:
    model = gmsh.model
    rims = [_rim(wall, number, prism, recipe.rim_size) for number, prism in enumerate(recipe.prisms, start=1)]
    levels = [_level(wall, index + 1, recipe.prisms[index], rim) for index, rim in enumerate(rims)]

    def set_sizes() -> None:
        grade(
            recipe,
            [[] for _ in recipe.shapes],
            distance_from(np.vstack([each[::3] for each in rims])) if rims else None,
        )
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)

    gmsh.option.setNumber("Mesh.ReparamMaxTriangles", piece)
    _add_wall(*tidy)
    model.mesh.classifySurfaces(_SHARP, forReparametrization=True, curveAngle=corner)
    model.mesh.createGeometry()
    set_sizes()
    _mesh_wall()
    points, triangles = _fitted_to(rims, levels), _triangles()

    # Gmsh would mesh that wall once more, so the volume gets a model in which the wall is fixed.
    model.add("volume")
    used, triangles = np.unique(triangles, return_inverse=True)
    parts = parts_of(points[used], triangles)
    loops = [model.geo.addSurfaceLoop([_add_wall(points[used], triangles[parts == each])]) for each in np.unique(parts)]
    volume = model.geo.addVolume(loops)
    model.geo.synchronize()
    model.addPhysicalGroup(3, [volume], 1)
    set_sizes()
    model.mesh.generate(3)
    if not len(model.mesh.getElementTypes(3)):
        raise ComputationError("Gmsh made no cells for this vessel; try another --mesh-size")
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    model.mesh.setOrder(2)

    triangles, points = model.mesh.getElementsByType(_QUADRATIC_TRIANGLE)[1].reshape(-1, 6).astype(int), _points()
    centers, middles = points[triangles[:, :3]].mean(axis=1), np.unique(triangles[:, 3:])
    for number, (prism, rim, level) in enumerate(zip(recipe.prisms, rims, levels, strict=True), start=1):
        near = _near(centers, rim)
        own, patch = triangles[near[level(centers[near]) < 0]], model.addDiscreteEntity(2)
        model.mesh.addElementsByType(patch, _QUADRATIC_TRIANGLE, [], own.ravel())
        model.addPhysicalGroup(2, [patch], number, f"electrode {number}")
        if wall.patches is None and isinstance(prism, Cylinder):  # A polygon would have too little area.
            nodes, counts = np.unique(own[:, 3:], return_counts=True)
            outer = nodes[(counts == 1) & (np.abs(level(points[nodes])) < 0.15)]
            points[outer] = prism.onto_surface(points[outer])
    for node, place in zip(middles.tolist(), wall.onto_surface(points[middles]).tolist(), strict=True):
        model.mesh.setNode(node, place, [])
    straighten_inverted_cells()


def _add_wall(points: Array, triangles: Array) -> int:
    tag = gmsh.model.addDiscreteEntity(2)
    gmsh.model.mesh.addNodes(2, tag, 1 + np.unique(triangles), points[np.unique(triangles)].ravel())
    gmsh.model.mesh.addElementsByType(tag, _TRIANGLE, [], 1 + triangles.ravel())
    return tag


def _mesh_wall() -> None:
    """Where large triangles cut through a thin or folded part, such as an ear, smaller ones are tried."""
    counts = []
    for _ in range(_ATTEMPTS):
        gmsh.model.mesh.generate(2)
        triangles, points = _triangles(), _points()
        counts.append(len(triangles))
        if counts[-1] > 5 * counts[0]:  # Each round would find more, and take far longer.
            break
        faulty = np.union1d(list(crossings(points, triangles)), degenerate(points, triangles))
        corners = points[triangles[faulty.astype(int)]]
        if not len(corners):
            return
        refine_near(corners.mean(axis=1), 0.4 * float(np.median(np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1))))
        gmsh.model.mesh.clear([each for dimension in (2, 1) for each in gmsh.model.getEntities(dimension)])
    raise ComputationError("the vessel has folds or gaps that are too narrow to mesh; smooth it, or lower --mesh-size")


def _rim(wall: Surface, number: int, prism: Shape, size: float) -> Array:
    """Points around an electrode, eight to a cell."""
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
    if (patches := wall.patches) is None:
        return lambda points: prism.level(points) - 1
    tree = scipy.spatial.KDTree(rim)
    return lambda points: tree.query(points)[0] * np.where(patches[wall.nearest(points)[1]] == number, -1, 1)


def _near(points: Array, rim: Array) -> Array:
    center = rim.mean(axis=0)
    return np.flatnonzero(np.linalg.norm(points - center, axis=1) < 2 * np.linalg.norm(rim - center, axis=1).max())


def _fitted_to(rims: list[Array], levels: list[_Level]) -> Array:
    """The wall's points, once the nearer end of each edge that crosses a rim has slid onto it, shortest moves first."""
    triangles, points = _triangles(), _points()
    edges = np.unique(edges_of(triangles), axis=0)
    freedom = np.zeros(len(points), int)
    for dimension in (1, 2):
        freedom[gmsh.model.mesh.getNodes(dimension)[0]] = dimension
    moved = np.zeros(len(points), bool)
    for rim, level in zip(rims, levels, strict=True):
        values, near = np.full(len(points), np.nan), _near(points, rim)
        values[near] = level(points[near])
        ends = edges[values[edges].prod(axis=1) < 0]
        ends = np.vstack([ends, ends[:, ::-1]])
        shares = values[ends[:, 0]] / (values[ends[:, 0]] - values[ends[:, 1]])
        for (node, other), share in zip(ends[np.argsort(shares)], np.sort(shares), strict=True):
            # A node on a sharp edge of the wall may only slide along that.
            if share < 0.7 and not moved[[node, other]].any() and freedom[node] >= max(freedom[other], 1):
                around, target = (
                    triangles[(triangles == node).any(axis=1)],
                    points[node] + share * (points[other] - points[node]),
                )
                if _stays_sound(points[around], np.where((around == node)[..., None], target, points[around])):
                    points[node], moved[node] = target, True
    return points


def _stays_sound(before: Array, after: Array) -> bool:
    """Whether triangles with these corners keep their side and a fair share of their area."""
    one, other = normals_of(before), normals_of(after)
    return bool((np.vecdot(one, other) > 0.25 * np.vecdot(one, one)).all())


def _triangles() -> Array:
    return gmsh.model.mesh.getElementsByType(_TRIANGLE)[1].reshape(-1, 3).astype(int)


def _points() -> Array:
    """The nodes' places, by their numbers."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.full((int(numbers.max()) + 1, 3), np.inf)
    points[numbers] = coordinates.reshape(-1, 3)
    return points

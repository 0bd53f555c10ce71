"""Mesh grading: the size fields of Gmsh's current model. A field is known by its integer tag."""

import numpy as np

from eit3d.fem.gmsh_model import gmsh
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.shapes import Bump
from eit3d.geometry.surface import Surface
from eit3d.runtime.arrays import Array


def grade(recipe: MeshRecipe, interfaces: list[list[int]], rims: int | None) -> None:
    """Make cells small at interfaces and at the rims of electrodes, and let them grow with the distance.

    `interfaces` has the tags of each inclusion's surfaces, or an empty list where the model has none. `rims` is the tag
    of the field of the distance from the electrodes' rims, or None without electrodes.
    """
    size = recipe.size
    fields = [_formula(f"{recipe.largest_size}")]
    for group in _similar_inclusions(recipe, interfaces):
        shapes = [recipe.shapes[k] for k in group]
        surfaces = [tag for k in group for tag in interfaces[k]]
        interface_size = min(map(recipe.size_at, shapes))
        if isinstance(shapes[0], Bump):
            centers = np.array([shape.center for shape in shapes])
            radius = max(shape.half_widths[0] for shape in shapes)
            distance = f"Max(0, F{distance_from(centers)} - {radius})"
        elif surfaces:
            distance = f"F{distance_field('SurfacesList', surfaces)}"
        else:
            skins = [shape.surface_points(1500) for shape in shapes]
            points = [part for skin in skins for part in (skin[0], skin[np.abs(skin).max(axis=1) < 1.1])]
            distance = f"F{distance_from(np.vstack(points))}"
        # High degrees reach only the outer parts of an inclusion, so cells there are smaller.
        fields.append(_formula(f"{interface_size} * Max(0.1, 1.5 - x*x - y*y - z*z) + {5 * size} * {distance}"))
    if rims is not None:
        # Without curves along the rims, steeper growth would let cells step over a small electrode.
        growth = min(7 * size, 0.65) if isinstance(recipe.domain, Surface) else 7 * size
        fields.append(_formula(f"{recipe.rim_size} + {growth} * F{rims}"))
    smallest = gmsh.model.mesh.field.add("Min")
    gmsh.model.mesh.field.setNumbers(smallest, "FieldsList", fields)
    gmsh.model.mesh.field.setAsBackgroundMesh(smallest)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)  # the default spends most of the time on curves
    gmsh.option.setNumber("Mesh.StlLinearDeflection", 4e-3)  # of the facets that distances are measured from
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 1.5 / size)


def _similar_inclusions(recipe: MeshRecipe, interfaces: list[list[int]]) -> list[list[int]]:
    """The inclusions' indices, in groups of one kind whose cell sizes differ by a fifth at most.

    Each group shares one size field. Gmsh evaluates every field at every point, so a field for each inclusion would
    cost the square of their number. Bumps are grouped by their radii.
    """
    groups: dict[tuple[bool, bool, float], list[int]] = {}
    for index, (shape, surfaces) in enumerate(zip(recipe.shapes, interfaces, strict=True)):
        is_bump = isinstance(shape, Bump)
        length = shape.half_widths[0] if is_bump else recipe.size_at(shape)
        size_class = np.log(length) // np.log(1.2)
        groups.setdefault((is_bump, bool(surfaces), size_class), []).append(index)
    return list(groups.values())


def refine_near(points: Array, size: float) -> None:
    """Make the cells at some `points` (P, 3) no larger than `size`, by adding to the field that `grade` set last."""
    field = gmsh.model.mesh.field
    *_, background = (tag for tag in field.list() if field.getType(tag) == "Min")
    local = _formula(f"{size} + 0.7 * F{distance_from(points)}")
    field.setNumbers(background, "FieldsList", [*field.getNumbers(background, "FieldsList"), local])


def _formula(expression: str) -> int:
    """Add a field that evaluates an `expression` of x, y, z and other fields F1, F2, …, and return its tag."""
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", expression)
    return field


def distance_from(points: Array) -> int:
    """Add the field of the distance from some `points` (P, 3), which are no part of the mesh, and return its tag."""
    first = 1 + max((tag for _, tag in gmsh.model.getEntities(0)), default=0)  # Gmsh would search for it each time.
    tags = [gmsh.model.addDiscreteEntity(0, first + index) for index in range(len(points))]
    for tag, point in zip(tags, points.tolist(), strict=True):
        gmsh.model.setCoordinates(tag, *point)
    return distance_field("PointsList", tags)


def distance_field(kind: str, tags: list[int]) -> int:
    """Add the field of the distance from the entities with these `tags`, and return its tag.

    `kind` is Gmsh's name for their list: "PointsList", "CurvesList" or "SurfacesList".
    """
    field = gmsh.model.mesh.field.add("Distance")
    gmsh.model.mesh.field.setNumbers(field, kind, tags)
    gmsh.model.mesh.field.setNumber(field, "Sampling", 60)
    return field

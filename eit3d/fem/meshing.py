"""Conforming, curved and graded meshes of the unit ball, or of a tank that has been scaled into it."""

import errno
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from eit3d.errors import ComputationError
from eit3d.fem.gmsh_model import current_mesh, gmsh, inverted_cells, session
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.mesh import EDGES, Mesh
from eit3d.geometry.shapes import Ball, Box, Bump, Cylinder, Ellipsoid, Shape

type Entities = list[tuple[int, int]]


@dataclass(frozen=True)
class _Model:
    """The tags of what the mesh must resolve: each inclusion's surfaces, and each electrode's."""

    interfaces: list[list[int]]
    electrodes: list[list[int]]


def generate(recipe: MeshRecipe) -> Mesh:
    """Mesh a recipe with quadratic tetrahedra."""
    with session(ComputationError, "Gmsh cannot mesh this geometry; try another --mesh-size"):
        _mesh(recipe)
        return current_mesh(with_electrodes=True)


def write(recipe: MeshRecipe, path: Path, names: list[str], scale: float) -> None:
    """Save the same mesh as a Gmsh file, with `names` for its regions and stretched by `scale`."""
    with session(ComputationError, f"Gmsh cannot mesh this geometry or write {path.parent}"):
        _mesh(recipe)
        for _, tag in gmsh.model.getPhysicalGroups(3):
            gmsh.model.setPhysicalName(3, tag, names[tag - 1])
        gmsh.option.setNumber("Mesh.ScalingFactor", scale)
        gmsh.write(str(path))
    if not path.read_bytes().rstrip().endswith(b"$EndElements"):  # Gmsh does not check its writes.
        raise OSError(errno.ENOSPC, "the mesh was cut short; is the disk full?")


def _mesh(recipe: MeshRecipe) -> None:
    _grade(recipe, _build(recipe))
    # Curving can turn a sliver inside out. Another mesh seldom has the same bad luck, and keeps the surfaces true.
    for factor in (1.0, 0.97, 0.94):
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor)
        gmsh.model.mesh.generate(3)
        if not len(gmsh.model.mesh.getElementTypes(3)):
            raise ComputationError("Gmsh made no cells for this geometry; try another --mesh-size")
        gmsh.model.mesh.setOrder(2)
        if not len(inverted_cells()):
            return
    _straighten_inverted_cells()


def _build(recipe: MeshRecipe) -> _Model:
    """Cut the domain along every interface and electrode, and tag each piece once."""
    occ = gmsh.model.occ
    domain = _add_solid(recipe.domain)
    patches = _add_electrodes(recipe, domain)
    sharp = [(number, shape) for number, shape in enumerate(recipe.shapes, 1) if not isinstance(shape, Bump)]
    tools = [_add_solid(shape) for _, shape in sharp] + [face for patch in patches for face in patch]
    pieces = iter(occ.fragment([domain], tools)[1] if tools else [[domain]])
    occ.synchronize()

    region_of = {volume: 0 for _, volume in next(pieces)}
    interfaces: list[list[int]] = [[] for _ in recipe.shapes]
    for number, _ in sharp:
        volumes = next(pieces)
        region_of |= {volume: number for _, volume in volumes}  # the later inclusion wins
        interfaces[number - 1] = _boundary(volumes)
    for region in sorted(set(region_of.values())):
        gmsh.model.addPhysicalGroup(3, [volume for volume in region_of if region_of[volume] == region], region + 1)
    electrodes = [[tag for _ in patch for _, tag in next(pieces)] for patch in patches]
    for number, faces in enumerate(electrodes, 1):
        gmsh.model.addPhysicalGroup(2, faces, number, f"electrode {number}")
    return _Model(interfaces, electrodes)


def _add_solid(shape: Shape) -> tuple[int, int]:
    occ = gmsh.model.occ
    a, b, c = shape.half_widths
    frame = shape.frame * np.sign(np.linalg.det(shape.frame))
    # Stretching turns surfaces into splines, so the shapes that can be built at their own size are.
    if isinstance(shape, Cylinder):
        return 3, occ.addCylinder(*(shape.center - c * frame[2]), *(2 * c * frame[2]), a)
    if isinstance(shape, Box):
        solid = 3, occ.addBox(-a, -b, -c, 2 * a, 2 * b, 2 * c)
    elif isinstance(shape, Ball | Ellipsoid) and a == b == c:
        return 3, occ.addSphere(*shape.center, a)
    else:
        kind, *arguments = shape.unit_solid
        solid = 3, getattr(occ, f"add{kind}")(*arguments)
        occ.dilate([solid], 0, 0, 0, a, b, c)
    # A true rotation keeps planes planes, where a general affine map would turn them into splines.
    turn = Rotation.from_matrix(frame.T).as_rotvec()
    if np.linalg.norm(turn) > 1e-12:
        occ.rotate([solid], 0, 0, 0, *turn, np.linalg.norm(turn))
    occ.translate([solid], *shape.center)
    return solid


def _add_electrodes(recipe: MeshRecipe, domain: tuple[int, int]) -> list[Entities]:
    """The faces in which each electrode's prism meets the wall."""
    if not recipe.prisms:
        return []
    occ = gmsh.model.occ
    occ.synchronize()
    walls = [(2, tag) for tag in _boundary([domain])]
    return [occ.intersect(occ.copy(walls), [_add_solid(prism)])[0] for prism in recipe.prisms]


def _boundary(entities: Entities) -> list[int]:
    return [tag for _, tag in gmsh.model.getBoundary(entities, combined=True, oriented=False)]


def _grade(recipe: MeshRecipe, model: _Model) -> None:
    """Make cells small at interfaces and at the rims of electrodes, and let them grow with the distance."""
    size = recipe.size
    fields = [_formula(f"{recipe.largest_size}")]
    for shape, surfaces in zip(recipe.shapes, model.interfaces, strict=True):
        local = size * min(1.0, 4 * np.prod(shape.half_widths) ** (1 / 3))
        if isinstance(shape, Bump):
            x, y, z = shape.center
            distance = f"Max(0, Sqrt((x - ({x}))^2 + (y - ({y}))^2 + (z - ({z}))^2) - {shape.radius})"
        else:
            distance = f"F{_distance('SurfacesList', surfaces, 60)}"
        # High degrees reach only the outer parts of an inclusion, so cells there are smaller.
        fields.append(_formula(f"{local} * (1.5 - x*x - y*y - z*z) + {5 * size} * {distance}"))
    if model.electrodes:
        rims = [curve for faces in model.electrodes for curve in _boundary([(2, face) for face in faces])]
        fields.append(_formula(f"{recipe.rim_size} + {7 * size} * F{_distance('CurvesList', rims, 60)}"))
    smallest = gmsh.model.mesh.field.add("Min")
    gmsh.model.mesh.field.setNumbers(smallest, "FieldsList", fields)
    gmsh.model.mesh.field.setAsBackgroundMesh(smallest)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)  # the default spends most of the time on curves
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 1.5 / size)


def _formula(expression: str) -> int:
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", expression)
    return field


def _distance(kind: str, tags: list[int], sampling: int) -> int:
    field = gmsh.model.mesh.field.add("Distance")
    gmsh.model.mesh.field.setNumbers(field, kind, tags)
    gmsh.model.mesh.field.setNumber(field, "Sampling", sampling)
    return field


def _straighten_inverted_cells() -> None:
    """Flatten inverted cells little by little until none is left. Where surfaces cross, some slivers need it."""
    mesh = gmsh.model.mesh
    for _ in range(100):
        if not len(cells := inverted_cells()):
            return
        for middle, ends in {
            node: cell[edge] for cell in cells for node, edge in zip(cell[4:], EDGES, strict=True)
        }.items():
            point, parameters, *_ = mesh.getNode(middle)
            mesh.setNode(middle, 0.8 * point + 0.1 * sum(mesh.getNode(end)[0] for end in ends), parameters)
    raise ComputationError("the mesh has cells of no volume, where surfaces nearly touch; try another --mesh-size")

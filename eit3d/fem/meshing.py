"""Conforming, curved and graded meshes of the unit ball, or of a tank that has been scaled into it."""

import errno
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eit3d.errors import ComputationError
from eit3d.fem import remeshing
from eit3d.fem.gmsh_model import current_mesh, gmsh, session, straighten_inverted_cells, untangle
from eit3d.fem.grading import distance_field, grade
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Ball, Box, Bump, Cylinder, Ellipsoid, EllipticCylinder, Shape
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Band
from eit3d.runtime.interrupts import interruptible

type Entities = list[tuple[int, int]]
"""Entities of a Gmsh model, each as its dimension and its tag."""


@dataclass(frozen=True)
class _Model:
    """The tags of what the mesh must resolve: each inclusion's surfaces, and each electrode's."""

    interfaces: list[list[int]]
    electrodes: list[list[int]]


def generate(recipe: MeshRecipe) -> Mesh:
    """Mesh a recipe with quadratic tetrahedra."""
    with session(ComputationError, "Gmsh cannot mesh this geometry; try another --mesh-size"):
        interruptible(lambda: _mesh(recipe))
        return current_mesh(with_electrodes=True)


def write(recipe: MeshRecipe, path: Path, names: list[str], domain: Domain) -> None:
    """Mesh a recipe as `generate` does, and save it as a Gmsh file in the `domain`'s own units and position.

    The physical volumes get the `names`, the background's first.
    """
    with session(ComputationError, f"Gmsh cannot mesh this geometry or write {path.parent}"):
        interruptible(lambda: _mesh(recipe))
        for _, tag in gmsh.model.getPhysicalGroups(3):
            gmsh.model.setPhysicalName(3, tag, names[tag - 1])
        if domain.center.any():
            gmsh.model.mesh.affineTransform(np.column_stack([np.eye(3), domain.center / domain.radius]).ravel())
        gmsh.option.setNumber("Mesh.ScalingFactor", domain.radius)
        gmsh.write(str(path))
    if not path.read_bytes().rstrip().endswith(b"$EndElements"):  # Gmsh does not check its writes.
        raise OSError(errno.ENOSPC, "the mesh was cut short; is the disk full?")


def _mesh(recipe: MeshRecipe) -> None:
    """Fill Gmsh's current model with a graded mesh of quadratic tetrahedra, none of which is inverted."""
    if isinstance(recipe.domain, Surface):
        remeshing.mesh(recipe, recipe.domain)
        return
    model = _build(recipe)
    rims = [curve for faces in model.electrodes for curve in _boundary([(2, face) for face in faces])]
    grade(recipe, model.interfaces, distance_field("CurvesList", rims) if rims else None)
    # If a sliver cannot be untangled, another mesh seldom has the same bad luck, and keeps the surfaces true.
    for factor in (1.0, 0.97, 0.94):
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor)
        gmsh.model.mesh.generate(3)
        if not len(gmsh.model.mesh.getElementTypes(3)):
            raise ComputationError("Gmsh made no cells for this geometry; try another --mesh-size")
        gmsh.model.mesh.setOrder(2)
        if untangle():
            return
    straighten_inverted_cells()


def _build(recipe: MeshRecipe) -> _Model:
    """Cut the domain along every interface and electrode, and tag each piece once."""
    occ = gmsh.model.occ
    domain = _add_solid(recipe.domain)
    patches = _add_electrodes(recipe, domain)
    sharp = [
        (number, shape)
        for number, shape in enumerate(recipe.shapes, 1)
        if not (recipe.loose or isinstance(shape, Bump))
    ]
    tools = [_add_solid(shape) for _, shape in sharp] + [face for patch in patches for face in patch]
    pieces = iter(occ.fragment([domain], tools)[1] if tools else [[domain]])
    region_of = {volume: 0 for _, volume in next(pieces)}
    outside = [entity for entity in occ.getEntities(3) if entity[1] not in region_of]
    if outside:
        occ.remove(outside, recursive=True)
    occ.synchronize()

    interfaces: list[list[int]] = [[] for _ in recipe.shapes]
    for number, _ in sharp:
        volumes = [entity for entity in next(pieces) if entity[1] in region_of]
        region_of |= {volume: number for _, volume in volumes}  # the later inclusion wins
        interfaces[number - 1] = _boundary(volumes)
    for region in sorted(set(region_of.values())):
        gmsh.model.addPhysicalGroup(3, [volume for volume in region_of if region_of[volume] == region], region + 1)
    electrodes = [[tag for _ in patch for _, tag in next(pieces)] for patch in patches]
    for number, faces in enumerate(electrodes, 1):
        gmsh.model.addPhysicalGroup(2, faces, number, f"electrode {number}")
    return _Model(interfaces, electrodes)


def _add_solid(shape: Shape) -> tuple[int, int]:
    """Add a shape to Gmsh's OpenCASCADE model, and return the dimension and the tag of its volume."""
    occ = gmsh.model.occ
    a, b, c = shape.half_widths
    frame = shape.frame * np.sign(np.linalg.det(shape.frame))
    # Stretching turns surfaces into splines, so the shapes that can be built at their own size are.
    if isinstance(shape, Cylinder):
        return 3, occ.addCylinder(*(shape.center - c * frame[2]), *(2 * c * frame[2]), a)
    if isinstance(shape, EllipticCylinder):
        x, y, z = shape.center
        floor = occ.addDisk(x, y, z - c, max(a, b), min(a, b), zAxis=[0, 0, 1], xAxis=[a >= b, a < b, 0])
        return next(entity for entity in occ.extrude([(2, floor)], 0, 0, 2 * c) if entity[0] == 3)
    if isinstance(shape, Box):
        solid = 3, occ.addBox(-a, -b, -c, 2 * a, 2 * b, 2 * c)
    elif isinstance(shape, Ball | Ellipsoid) and a == b == c:
        return 3, occ.addSphere(*shape.center, a)
    else:
        kind, *arguments = shape.unit_solid
        solid = 3, getattr(occ, f"add{kind}")(*arguments)
        occ.dilate([solid], 0, 0, 0, a, b, c)
    # A true rotation keeps planes planes, where a general affine map would turn them into splines.
    axis = np.linalg.svd(frame - np.eye(3)).Vh[-1]
    angle = np.arctan2(axis @ (frame - frame.T)[[1, 2, 0], [2, 0, 1]], np.trace(frame) - 1)
    if abs(angle) > 1e-12:
        occ.rotate([solid], 0, 0, 0, *axis * np.sign(angle), abs(angle))
    occ.translate([solid], *shape.center)
    return solid


def _add_electrodes(recipe: MeshRecipe, domain: tuple[int, int]) -> list[Entities]:
    """Add the faces in which each electrode's prism meets the wall, and return them for each electrode."""
    if not recipe.prisms:
        return []
    occ = gmsh.model.occ
    occ.synchronize()
    walls = [(2, tag) for tag in _boundary([domain])]
    return [
        _add_band(prism, walls) if isinstance(prism, Band) else _add_footprint(prism, walls) for prism in recipe.prisms
    ]


def _add_footprint(prism: Shape, walls: Entities) -> Entities:
    """Add the faces in which an electrode's `prism` meets the nearest of the `walls`, and return them.

    Only the nearest are cut, since a prism that spans its wall meets the next one too. Now and then the kernel misses a
    cut along the prism's seam. Then the area is too small, and the prism is turned about its axis and tried again.
    """
    occ = gmsh.model.occ
    gaps = [np.linalg.norm(gmsh.model.getClosestPoint(*wall, prism.center)[0] - prism.center) for wall in walls]
    nearest_walls = [wall for wall, gap in zip(walls, gaps, strict=True) if gap < min(gaps) + 1e-7]
    a, b, _ = prism.half_widths
    least_area = 0.98 * a * b * (np.pi if isinstance(prism, Cylinder) else 4)
    for turn in (0, 1, 2) if isinstance(prism, Cylinder) else (0, np.pi):
        solid = _add_solid(prism)
        if turn:
            occ.rotate([solid], *prism.center, *prism.frame[2], turn)
        faces = occ.intersect(occ.copy(nearest_walls), [solid])[0]
        if sum(occ.getMass(*face) for face in faces) > least_area:
            return faces
        occ.remove(faces, recursive=True)
    raise ComputationError(f"Gmsh cannot cut out the electrode at {np.round(prism.center, 3)} radii; move it a little")


def _add_band(band: Band, walls: Entities) -> Entities:
    """Add the faces of a band electrode, where a wedge about the z axis meets the side walls, and return them."""
    occ = gmsh.model.occ
    wedge = 3, occ.addCylinder(0, 0, band.center[2] - band.height / 2, 0, 0, band.height, 2, angle=band.span)
    occ.rotate([wedge], 0, 0, 0, 0, 0, 1, band.start)
    sides = [wall for wall in walls if np.ptp(occ.getBoundingBox(*wall)[2::3]) > 1e-5]
    return occ.intersect(occ.copy(sides), [wedge])[0]


def _boundary(entities: Entities) -> list[int]:
    """The tags of the entities, one dimension lower, that bound the union of some `entities`."""
    return [tag for _, tag in gmsh.model.getBoundary(entities, combined=True, oriented=False)]

"""Users' own meshes, from Gmsh files."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from eit3d.errors import InputError
from eit3d.fem.gmsh_model import current_mesh, gmsh, inverted_cells, physical_tags, session
from eit3d.geometry.mesh import EDGES, Mesh, unshared
from eit3d.geometry.regions import Regions
from eit3d.geometry.triangles import among
from eit3d.limits import MAX_TRIANGLES
from eit3d.runtime.arrays import Array
from eit3d.runtime.decoding import decoded
from eit3d.runtime.interrupts import interruptible

_NAMES = re.compile(rb"(?s)(?<=\$PhysicalNames).*?(?=\$EndPhysicalNames)")
_CUTS = 6
"""Of a curved edge. The volume that flat faces miss falls with its square."""


def read_mesh(path: Path, names: list[str]) -> Mesh:
    """A tagged mesh of the unit ball, whose regions have the `names`, the background's first.

    Physical volumes are matched by name if all of them can be, and otherwise by number.
    """
    with _opened(path) as switched:
        mesh = current_mesh(False, switched)
        if count := len(inverted_cells()):
            raise InputError(f"{count} cells are flat or inverted; refine the mesh or optimise its curved cells")
        labels = {tag: gmsh.model.getPhysicalName(3, tag).lower() for tag in np.unique(mesh.regions + 1).tolist()}
    if len(np.unique(np.sort(mesh.cells[:, :4], axis=1), axis=0)) < len(mesh.cells):
        raise InputError("some cells have two physical tags; give each volume exactly one")
    radii = np.linalg.norm(mesh.points[mesh.boundary_faces], axis=-1)
    if not np.abs(radii - 1).max() < 1e-4:
        raise InputError(
            f"its boundary has radii from {radii.min():.3g} to {radii.max():.3g}, but must be the unit sphere; "
            "scale it, and fragment the volumes so that they share their faces"
        )
    return replace(mesh, regions=_regions(mesh.regions + 1, labels, [name.lower() for name in names]))


def read_wall(path: Path) -> tuple[Array, Array, Array, dict[int, Array], Regions | None]:
    """The points and the flat triangles of any mesh's wall, their electrodes, and the centre of each "electrode K".

    Curved faces are cut into smaller ones. Last come its physical volumes, if it has tetrahedra.
    """
    with _opened(path) as switched:
        mesh = gmsh.model.mesh
        numbers, coordinates, _ = mesh.getNodes()
        points = coordinates.reshape(-1, 3)[np.argsort(numbers)]
        numbers, faces = np.sort(numbers), _outer_faces()
        patches, centers = np.zeros(len(faces), int), {}
        for number, surfaces in sorted(_electrode_surfaces(switched).items()):
            if blocks := [each for surface in surfaces for each in _cells(2, surface)]:
                patches[among(faces[:, :3], corners := np.vstack([each[:, :3] for each in blocks]))] = number
                centers[number] = points[np.searchsorted(numbers, np.unique(corners))].mean(axis=0)
        corners, regions = _flattened(points[np.searchsorted(numbers, faces)]), _volumes(points, numbers, switched)
    triangles = np.arange(corners.size // 3).reshape(-1, 3)
    return corners.reshape(-1, 3), triangles, np.repeat(patches, len(triangles) // len(faces)), centers, regions


def _volumes(points: Array, numbers: Array, switched: bool) -> Regions | None:
    """For `points` with those `numbers`. A cell with several tags is in the smallest volume, and with none in 0."""
    blocks: dict[int, list[Array]] = {}
    for _, volume in gmsh.model.getEntities(3):
        for tag in [volume] if switched else physical_tags(3, volume) or [0]:
            blocks.setdefault(tag, []).extend(_cells(3, volume))
    groups = sorted(((tag, np.vstack(own)) for tag, own in blocks.items() if own), key=lambda pair: len(pair[1]))
    if not groups:
        return None
    cells = np.searchsorted(numbers, np.vstack([own for _, own in groups]))
    tags = np.concatenate([np.full(len(own), tag) for tag, own in groups])
    once = np.sort(np.unique(np.sort(cells[:, :4], axis=1), axis=0, return_index=True)[1])
    names = {tag: gmsh.model.getPhysicalName(3, tag) for tag, _ in groups}
    return Regions.of(*_at_most_quadratic(points, cells[once]), tags[once], names)


def _at_most_quadratic(points: Array, cells: Array) -> tuple[Array, Array]:
    """The points and the cells of a mesh. Cells of a higher order become quadratic, by their edges' middles."""
    if cells.shape[1] <= 10:
        return points, cells
    local = np.eye(4)[:, 1:][EDGES].mean(axis=1).ravel()
    weights = gmsh.model.mesh.getBasisFunctions(gmsh.model.mesh.getElementTypes(3)[0], local, "Lagrange")[1]
    middles = weights.reshape(len(EDGES), -1) @ points[cells]
    edges = np.sort(cells[:, EDGES], axis=2).reshape(-1, 2)
    _, first, numbers = np.unique(edges, axis=0, return_index=True, return_inverse=True)
    cells = np.hstack([cells[:, :4], len(points) + numbers.reshape(-1, len(EDGES))])
    return np.vstack([points, middles.reshape(-1, 3)[first]]), cells


def _cells(dimension: int, entity: int = -1) -> Iterator[Array]:
    """Their nodes, for each kind."""
    for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
        name, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
        if corners != dimension + 1:
            raise InputError(f"it has cells of the kind {name}, but must consist of tetrahedra or of triangles")
        yield nodes.reshape(-1, count)


def _outer_faces() -> Array:
    """Their nodes, with the corners first. A cell that has two tags is in the file twice."""
    if not (blocks := list(_cells(3)) or list(_cells(2))):
        raise InputError("it has neither tetrahedra nor triangles")
    if len(blocks) > 1:
        raise InputError("its cells are of several orders; mesh it again with one")
    solid = gmsh.model.mesh.getElementTypes(3)
    once = np.sort(np.unique(np.sort(blocks[0], axis=1), axis=0, return_index=True)[1])
    if not len(solid):
        return blocks[0][once]
    faces = gmsh.model.mesh.getElementFaceNodes(solid[0], 3).reshape(len(blocks[0]), 4, -1)[once]
    faces = faces.reshape(4 * len(once), -1)
    return faces[unshared(faces[:, :3])]


def _electrode_surfaces(switched: bool) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for _, surface in gmsh.model.getEntities(2):
        for tag in [surface] if switched else physical_tags(2, surface):
            groups.setdefault(tag, []).append(surface)
    names = {
        tag: re.fullmatch(r"(?i)electrode[ _-]?([0-9]{1,9})", gmsh.model.getPhysicalName(2, tag)) for tag in groups
    }
    return {int(name[1]): list(groups[tag]) for tag, name in names.items() if name}


def _flattened(nodes: Array) -> Array:
    """The corners (T, 3, 3) of flat triangles that follow those with these `nodes` (F, ·, 3), face by face."""
    order = {3: 1, 6: 2, 10: 3, 15: 4, 21: 5}.get(nodes.shape[1], 1)
    cuts = int(np.clip((MAX_TRIANGLES / 4 / len(nodes)) ** 0.5, 1, _CUTS))
    lower = [((i, j), (i + 1, j), (i, j + 1)) for i in range(cuts) for j in range(cuts - i)]
    upper = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i in range(cuts) for j in range(cuts - i - 1)]
    local = np.pad(np.reshape(lower + upper, (-1, 2)) / cuts, [(0, 0), (0, 1)]).ravel()

    def placed(degree: int) -> Array:
        shapes = gmsh.model.mesh.getBasisFunctions(
            gmsh.model.mesh.getElementType("Triangle", degree), local, "Lagrange"
        )
        weights = shapes[1].reshape(len(local) // 3, -1)
        return (weights @ nodes[:, : weights.shape[1]]).reshape(-1, 3, 3)

    is_flat = order == 1 or np.abs(placed(order) - placed(1)).max() < 1e-6 * np.ptp(nodes)
    return nodes[:, :3] if is_flat else placed(order)


@contextmanager
def _opened(path: Path) -> Iterator[bool]:
    """Whether its two kinds of tag are switched.

    In version 2 each cell has its own physical tag, and Gmsh would pool those of one elementary entity.
    """
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    _check_is_mesh(content)
    switched = bool(re.match(rb"\$MeshFormat\s+2", content))
    with session(InputError, "Gmsh cannot read it; it may be truncated"), tempfile.TemporaryDirectory() as folder:
        gmsh.option.setNumber("Mesh.SwitchElementTags", switched)
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", False)
        # Gmsh would also run a script named like the file with ".opt" added, so it gets a copy, with names in UTF-8.
        (copy := Path(folder, "mesh.msh")).write_bytes(_NAMES.sub(lambda names: decoded(names[0]).encode(), content, 1))
        del content
        interruptible(partial(gmsh.merge, str(copy)))
        if gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        yield switched


def _check_is_mesh(content: bytes) -> None:
    """Gmsh runs as a script whatever does not start like a mesh, and reads a truncated one without complaint."""
    if not content.startswith(b"$MeshFormat"):
        raise InputError("not a Gmsh mesh, which starts with $MeshFormat; save it in version 2.2 or 4.1")
    if not re.search(rb"\$End(?!Nodes|Entities|PhysicalNames|MeshFormat)\w+\s*$", content[-256:]):
        raise InputError("the file is truncated")


def _regions(tags: np.ndarray, labels: dict[int, str], names: list[str]) -> np.ndarray:
    used, positions = np.unique(tags, return_inverse=True)
    if all(labels[tag] and names.count(labels[tag]) == 1 for tag in used):
        return np.array([names.index(labels[tag]) for tag in used])[positions]
    if not 1 <= used[0] <= used[-1] <= len(names):
        expected = ", ".join(f"{number} ({name})" for number, name in enumerate(names, start=1))
        raise InputError(
            f"its physical volumes are {used.tolist()}, but the phantom's are {expected}; tag or name them so"
        )
    return tags - 1

"""Reading users' Gmsh files: a tagged mesh of the unit ball, or the wall, electrodes and regions of a vessel."""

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

_PHYSICAL_NAMES = re.compile(rb"(?s)(?<=\$PhysicalNames).*?(?=\$EndPhysicalNames)")
"""The pattern that matches the content of a file's $PhysicalNames section."""
_MAX_EDGE_CUTS = 6
"""The most straight pieces into which a curved edge of a wall is cut.

The volume that flat faces miss falls with the square of this number.
"""


def read_mesh(path: Path, names: list[str]) -> Mesh:
    """Read a tagged mesh of the unit ball, whose regions are to have these `names`, the background's first.

    Physical volumes are matched by name if all of them can be, and otherwise by number. Inverted or doubly tagged
    cells, and a boundary that is not the unit sphere, raise an `InputError`.
    """
    with _opened(path) as switched:
        mesh = current_mesh(False, switched)
        count = len(inverted_cells())
        if count:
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
    """Read a vessel's wall as flat triangles, from a Gmsh file of tetrahedra or of triangles.

    Curved faces are cut into smaller flat ones. Electrodes are the physical surfaces that are named "electrode K". The
    five results are:

        points      (3 T, 3), in the file's units; triangles do not share them
        triangles   (T, 3), indices of those points
        patches     (T,), the number K of each triangle's electrode, or 0
        centers     the centre (3,) of each electrode, by its number K
        regions     the physical volumes, or None if the file has no tetrahedra
    """
    with _opened(path) as switched:
        mesh = gmsh.model.mesh
        numbers, coordinates, _ = mesh.getNodes()
        points = coordinates.reshape(-1, 3)[np.argsort(numbers)]
        numbers = np.sort(numbers)
        faces = _boundary_faces()
        patches = np.zeros(len(faces), int)
        centers = {}
        for number, surfaces in sorted(_electrode_surfaces(switched).items()):
            blocks = [block for surface in surfaces for block in _cells(2, surface)]
            if blocks:
                corners = np.vstack([block[:, :3] for block in blocks])
                patches[among(faces[:, :3], corners)] = number
                centers[number] = points[np.searchsorted(numbers, np.unique(corners))].mean(axis=0)
        corners = _flattened(points[np.searchsorted(numbers, faces)])
        regions = _volumes(points, numbers, switched)
    triangles = np.arange(corners.size // 3).reshape(-1, 3)
    return corners.reshape(-1, 3), triangles, np.repeat(patches, len(triangles) // len(faces)), centers, regions


def _volumes(points: Array, numbers: Array, switched: bool) -> Regions | None:
    """The physical volumes of the open file as `Regions`, or None if it has no tetrahedra.

    `points` (P, 3) are the nodes with Gmsh's sorted `numbers` (P,). A cell with several tags goes to the volume with
    the fewest cells, and a cell with none gets the tag 0.
    """
    blocks: dict[int, list[Array]] = {}
    for _, volume in gmsh.model.getEntities(3):
        for tag in [volume] if switched else physical_tags(3, volume) or [0]:
            blocks.setdefault(tag, []).extend(_cells(3, volume))
    groups = sorted(
        ((tag, np.vstack(members)) for tag, members in blocks.items() if members), key=lambda pair: len(pair[1])
    )
    if not groups:
        return None
    cells = np.searchsorted(numbers, np.vstack([members for _, members in groups]))
    tags = np.concatenate([np.full(len(members), tag) for tag, members in groups])
    distinct = np.sort(np.unique(np.sort(cells[:, :4], axis=1), axis=0, return_index=True)[1])
    names = {tag: gmsh.model.getPhysicalName(3, tag) for tag, _ in groups}
    return Regions.of(*_at_most_quadratic(points, cells[distinct]), tags[distinct], names)


def _at_most_quadratic(points: Array, cells: Array) -> tuple[Array, Array]:
    """Reduce a mesh to order 2 if its order is higher, and return its points and cells.

    The midpoints of the curved edges are appended to the points, and become the cells' mid-edge nodes.
    """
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
    """Yield the node numbers (C, nodes) of the triangles or tetrahedra in an entity, for each element type.

    The `entity` −1 stands for all of that `dimension`. Cells that are not simplices raise an `InputError`.
    """
    for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
        name, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
        if corners != dimension + 1:
            raise InputError(f"it has cells of the kind {name}, but must consist of tetrahedra or of triangles")
        yield nodes.reshape(-1, count)


def _boundary_faces() -> Array:
    """The node numbers (F, nodes) of the wall's triangles in the open file, with the corners first.

    They are the faces that belong to just one tetrahedron, or without tetrahedra the file's triangles. A cell that has
    two tags is in the file twice, and counts once.
    """
    blocks = list(_cells(3)) or list(_cells(2))
    if not blocks:
        raise InputError("it has neither tetrahedra nor triangles")
    if len(blocks) > 1:
        raise InputError("its cells are of several orders; mesh it again with one")
    volume_types = gmsh.model.mesh.getElementTypes(3)
    distinct = np.sort(np.unique(np.sort(blocks[0], axis=1), axis=0, return_index=True)[1])
    if not len(volume_types):
        return blocks[0][distinct]
    faces = gmsh.model.mesh.getElementFaceNodes(volume_types[0], 3).reshape(len(blocks[0]), 4, -1)[distinct]
    faces = faces.reshape(4 * len(distinct), -1)
    return faces[unshared(faces[:, :3])]


def _electrode_surfaces(switched: bool) -> dict[int, list[int]]:
    """The tags of the surfaces in each physical group that is named "electrode K", by the number K."""
    groups: dict[int, list[int]] = {}
    for _, surface in gmsh.model.getEntities(2):
        for tag in [surface] if switched else physical_tags(2, surface):
            groups.setdefault(tag, []).append(surface)
    names = {
        tag: re.fullmatch(r"(?i)electrode[ _-]?([0-9]{1,9})", gmsh.model.getPhysicalName(2, tag)) for tag in groups
    }
    return {int(name[1]): list(groups[tag]) for tag, name in names.items() if name}


def _flattened(nodes: Array) -> Array:
    """The corners (T, 3, 3) of flat triangles that follow the faces with these `nodes` (F, nodes, 3).

    Each face gives the same number of consecutive triangles, which is 1 if no face is curved.
    """
    order = {3: 1, 6: 2, 10: 3, 15: 4, 21: 5}.get(nodes.shape[1], 1)
    cuts = int(np.clip((MAX_TRIANGLES / 4 / len(nodes)) ** 0.5, 1, _MAX_EDGE_CUTS))
    lower = [((i, j), (i + 1, j), (i, j + 1)) for i in range(cuts) for j in range(cuts - i)]
    upper = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i in range(cuts) for j in range(cuts - i - 1)]
    local = np.pad(np.reshape(lower + upper, (-1, 2)) / cuts, [(0, 0), (0, 1)]).ravel()

    def placed(degree: int) -> Array:
        """The small triangles' corners, as the faces' shape functions of this `degree` place them."""
        element_type = gmsh.model.mesh.getElementType("Triangle", degree)
        weights = gmsh.model.mesh.getBasisFunctions(element_type, local, "Lagrange")[1].reshape(len(local) // 3, -1)
        return (weights @ nodes[:, : weights.shape[1]]).reshape(-1, 3, 3)

    is_flat = order == 1 or np.abs(placed(order) - placed(1)).max() < 1e-6 * np.ptp(nodes)
    return nodes[:, :3] if is_flat else placed(order)


@contextmanager
def _opened(path: Path) -> Iterator[bool]:
    """Open a mesh file in a Gmsh session, and yield whether its physical and elementary tags are switched.

    They are switched for version 2 of the format. There each cell has its own physical tag, and Gmsh would pool those
    of one elementary entity.
    """
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    _check_is_mesh(content)
    switched = bool(re.match(rb"\$MeshFormat\s+2", content))
    with session(InputError, "Gmsh cannot read it; it may be truncated"), tempfile.TemporaryDirectory() as folder:
        gmsh.option.setNumber("Mesh.SwitchElementTags", switched)
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", False)
        # Gmsh would also run a script named like the file with ".opt" added, so it gets a copy, with names in UTF-8.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_PHYSICAL_NAMES.sub(lambda names: decoded(names[0]).encode(), content, 1))
        del content
        interruptible(partial(gmsh.merge, str(copy)))
        if gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        yield switched


def _check_is_mesh(content: bytes) -> None:
    """Refuse a file that does not start and end like a Gmsh mesh.

    Gmsh runs as a script whatever does not start like a mesh, and reads a truncated one without complaint.
    """
    if not content.startswith(b"$MeshFormat"):
        raise InputError("not a Gmsh mesh, which starts with $MeshFormat; save it in version 2.2 or 4.1")
    if not re.search(rb"\$End(?!Nodes|Entities|PhysicalNames|MeshFormat)\w+\s*$", content[-256:]):
        raise InputError("the file is truncated")


def _regions(tags: np.ndarray, labels: dict[int, str], names: list[str]) -> np.ndarray:
    """The index into `names` of each cell's region, from the cells' physical `tags` and the tags' `labels`.

    Labels are matched to names if each matches exactly one. Otherwise tag k is region k − 1.
    """
    used, positions = np.unique(tags, return_inverse=True)
    if all(labels[tag] and names.count(labels[tag]) == 1 for tag in used):
        return np.array([names.index(labels[tag]) for tag in used])[positions]
    if not 1 <= used[0] <= used[-1] <= len(names):
        expected = ", ".join(f"{number} ({name})" for number, name in enumerate(names, start=1))
        raise InputError(
            f"its physical volumes are {used.tolist()}, but the phantom's are {expected}; tag or name them so"
        )
    return tags - 1

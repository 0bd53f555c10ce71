"""Vessels of any shape: an STL surface, a Gmsh mesh, an EIDORS forward model, or the arrays that a result keeps."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.mesh import outer_faces
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Stimulation
from eit3d.io.formats import eidors
from eit3d.io.instruments import archive
from eit3d.io.instruments.variables import Variables, listing
from eit3d.io.text import check_readable, read_text
from eit3d.io.typed.numerals import plain_numbers
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array, by_parts

_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


@dataclass(frozen=True, eq=False)
class VesselFile:
    """A `surface`, and what else its file states. Electrodes are its patches, or else lie at `centers`, in metres."""

    surface: Surface
    centers: Array = field(default_factory=lambda: np.zeros((0, 3)))
    contact_impedance: complex | None = None
    stimulation: Stimulation | None = None


def read_vessel(path: Path, metres: float) -> VesselFile:
    """A file whose unit of length is so many `metres`."""
    check_readable(path, MAX_ARRAY_BYTES)
    match path.suffix.lower():
        case ".stl":
            points = _stl_corners(path)
            return VesselFile(Surface(metres * points, np.arange(len(points)).reshape(-1, 3)))
        case ".msh":
            from eit3d.fem.mesh_file import read_cells

            points, cells, groups = read_cells(path)
            if sorted(groups) != list(range(1, len(groups) + 1)):
                raise InputError("its electrodes' numbers must count up from 1, without gaps")
            return _with_electrodes(metres * points, cells, [groups[each] for each in sorted(groups)])
        case ".mat":
            return _eidors_model(archive.open_archive(path), metres)
        case ".npz":
            arrays = archive.open_archive(path)
            if not {"points", "triangles"} <= arrays.entries.keys():
                raise InputError("it needs the arrays points and triangles")
            archive.check_version(arrays["format_version"] if "format_version" in arrays.entries else 1)
            return VesselFile(Surface(metres * arrays["points"], arrays["triangles"], arrays.get("patches")))
    raise InputError("a vessel's file must be an .stl, a Gmsh .msh or an EIDORS .mat")


def write_vessel(surface: Surface, path: Path) -> None:
    """Save a surface with its patches, in metres."""
    archive.write_arrays(path, surface.__getstate__(), {}, version=2)


def _stl_corners(path: Path) -> Array:
    raw = path.read_bytes()
    if len(raw) == 84 + _STL_TRIANGLE.itemsize * int.from_bytes(raw[80:84], "little"):
        with np.errstate(invalid="ignore"):
            return np.frombuffer(raw, _STL_TRIANGLE, offset=84)["corners"].reshape(-1, 3).astype(float)
    damaged = InputError("not a whole STL file; it may be truncated")
    if b"endsolid" not in raw[-1000:].lower().replace(b"\0", b""):
        raise damaged
    rows = re.findall(r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", read_text(path, MAX_ARRAY_BYTES))
    try:
        return np.array([[plain_numbers(each) for each in row] for row in rows], float).reshape(-1, 3, 3).reshape(-1, 3)
    except ValueError:
        raise damaged from None


def _with_electrodes(points: Array, cells: Array, electrodes: list[Array]) -> VesselFile:
    """An electrode is every triangle of the wall whose corners it lists. If some have none, all count as points."""
    triangles = outer_faces(np.unique(np.sort(cells, axis=1), axis=0)) if cells.shape[1] == 4 else cells
    patches = np.zeros(len(triangles), int)
    for number, nodes in enumerate(electrodes, start=1):
        patches[np.isin(triangles, nodes).all(axis=1)] = number
    if len(np.unique(patches[patches > 0])) == len(electrodes):
        return VesselFile(Surface(points, triangles, patches))
    return VesselFile(Surface(points, triangles), np.array([points[each].mean(axis=0) for each in electrodes]))


def _eidors_model(variables: Variables, metres: float) -> VesselFile:
    names = [name for name in eidors.structs(variables, "elems") if f"{name}.nodes" in variables.entries]
    names = [name for name in names if variables.entries[f"{name}.nodes"].shape[1:] == (3,)]
    if not names:
        raise InputError("it has no three-dimensional EIDORS forward model, which is a struct with nodes and elems")
    name = names[0]
    points, cells = variables[f"{name}.nodes"], variables[f"{name}.elems"]
    if not all(np.array_equal(variables[f"{other}.nodes"], points) for other in names):
        raise InputError(f"it has several forward models, {listing(names)}; save the one that is meant by itself")
    if points.dtype.kind not in "fiu" or cells.shape[1:] != (4,):
        raise InputError(f"{name} must have numbers as its nodes, and tetrahedra as its elems")
    electrodes, impedances = [], []
    for each in eidors.structs(variables, "nodes").get(f"{name}.electrode", []):
        nodes = variables[f"{each}.nodes"].ravel()
        if not nodes.size and f"{each}.faces" in variables.entries:
            nodes = variables[f"{each}.faces"].ravel()
        electrodes.append(np.unique(_indices(nodes[nodes != 0], len(points), each)))  # Zeros are padding.
        if (
            (contact := variables.get(f"{each}.z_contact")) is not None
            and contact.size == 1
            and contact.dtype.kind in "fiuc"
        ):
            impedances.append(1.0 * contact.item())
    found = _with_electrodes(metres * points, _indices(cells, len(points), f"{name}.elems"), electrodes)
    elements = eidors.structs(variables, "stim_pattern").get(f"{name}.stimulation")
    scheme = eidors.stimulation(variables, elements) if elements else None
    impedance = by_parts(np.median, np.array(impedances)).item() * metres**2 if impedances else 0.0
    return VesselFile(
        found.surface,
        found.centers,
        impedance if impedance.real > 0 else None,
        Stimulation(scheme.drive, scheme.sense) if scheme else None,
    )


def _indices(numbers: Array, count: int, name: str) -> Array:
    if not numbers.size or numbers.dtype.kind not in "fiu" or not ((numbers >= 1) & (numbers <= count)).all():
        raise InputError(f"{name} must list nodes from 1 to {count}")
    return numbers.astype(int) - 1

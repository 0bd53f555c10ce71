"""Vessels of any shape: an STL surface, a Gmsh mesh, an EIDORS forward model, or the arrays that a result keeps."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from eit3d.errors import InputError, message_of, warn_about
from eit3d.geometry.mesh import outer_faces
from eit3d.geometry.regions import Regions
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Stimulation
from eit3d.geometry.triangles import among
from eit3d.io.eidors_model import electrode_names, materials, model_name, nodes_of
from eit3d.io.formats import eidors
from eit3d.io.instruments import archive
from eit3d.io.instruments.variables import Variables
from eit3d.io.text import check_readable, read_text
from eit3d.io.typed.numerals import plain_numbers
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array, by_parts

_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
"""The record of a triangle in a binary STL file. The records follow a header of 80 bytes and their count."""


@dataclass(frozen=True, eq=False)
class VesselFile:
    """A vessel's `surface`, and what else its file states.

    The electrodes are the surface's patches, or else points at `centers` (L, 3) in metres. An EIDORS model may also
    give the median `contact_impedance` in Ω m², and a `stimulation`.
    """

    surface: Surface
    centers: Array = field(default_factory=lambda: np.zeros((0, 3)))
    contact_impedance: complex | None = None
    stimulation: Stimulation | None = None


def read_vessel(path: Path, metres: float, variable: str = "") -> VesselFile:
    """Read a vessel from an `.stl`, `.msh`, `.mat` or `.npz` file whose unit of length is `metres` metres.

    A `variable` names one of several EIDORS models.
    """
    check_readable(path, MAX_ARRAY_BYTES)
    match path.suffix.lower():
        case ".stl":
            points = _stl_corners(path)
            return VesselFile(Surface(metres * points, np.arange(len(points)).reshape(-1, 3)))
        case ".msh":
            from eit3d.fem.mesh_file import read_wall

            points, triangles, patches, groups, regions = read_wall(path)
            if sorted(groups) != list(range(1, len(groups) + 1)):
                raise InputError("its electrodes' numbers must count up from 1, without gaps")
            centers = metres * np.array([*groups.values()])
            regions = regions and regions.scaled(metres)
            return _with_electrodes(metres * points, triangles, patches, centers, regions)
        case ".mat":
            return _eidors_model(path, metres, variable)
        case ".npz":
            arrays = archive.open_archive(path)
            if not {"points", "triangles"} <= arrays.entries.keys():
                raise InputError("it needs the arrays points and triangles")
            archive.check_version(arrays["format_version"] if "format_version" in arrays.entries else 1)
            regions = _stored_regions(arrays, metres) if "cells" in arrays.entries else None
            return VesselFile(Surface(metres * arrays["points"], arrays["triangles"], arrays.get("patches"), regions))
    raise InputError("a vessel's file must be an .stl, a Gmsh .msh or an EIDORS .mat")


def write_vessel(surface: Surface, path: Path) -> None:
    """Save a surface with its patches and its regions, in metres."""
    arrays = {"points": surface.points, "triangles": surface.triangles, "patches": surface.patches}
    regions = surface.regions
    if regions:
        mesh = regions.mesh
        arrays |= {"nodes": mesh.points, "cells": mesh.cells.astype(np.int32)}
        arrays |= {"regions": np.array(regions.numbers, np.int32)[mesh.regions], "names": np.array(regions.names)}
    archive.write_arrays(path, arrays, {})


def _stored_regions(arrays: Variables, metres: float) -> Regions:
    """The regions in the arrays of an `.npz` file, as `write_vessel` stores them, scaled to metres."""
    nodes, cells, tags, names = (arrays.get(name) for name in ("nodes", "cells", "regions", "names"))
    if (
        nodes is None
        or cells is None
        or tags is None
        or nodes.shape[1:] != (3,)
        or cells.shape[1:] not in ((4,), (10,))
    ):
        raise InputError("its cells (C, 4) or (C, 10) need the arrays nodes (N, 3) and regions (C,)")
    if tags.shape != cells.shape[:1] or tags.dtype.kind not in "iu":
        raise InputError("its regions must be one whole number for each cell")
    labels = dict(zip(np.unique(tags).tolist(), map(str, () if names is None else names.ravel()), strict=False))
    return Regions.of(metres * nodes, _indices(cells + 1, len(nodes), "cells"), tags, labels)


def _stl_corners(path: Path) -> Array:
    """The corners (3 T, 3) of the T triangles of a binary or text STL file, one triangle after another."""
    raw = path.read_bytes()
    count = int.from_bytes(raw[80:84], "little")
    is_text = b"endsolid" in raw[-1000:].lower().replace(b"\0", b"")
    spare = len(raw) - 84 - _STL_TRIANGLE.itemsize * count
    if spare == 0 or (spare > 0 and count and not is_text):
        with np.errstate(invalid="ignore"):
            return np.frombuffer(raw, _STL_TRIANGLE, count, offset=84)["corners"].reshape(-1, 3).astype(float)
    damaged = InputError("not a whole STL file; it may be truncated")
    if not is_text:
        raise damaged
    rows = re.findall(r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", read_text(path, MAX_ARRAY_BYTES))
    try:
        corners = np.array([list(map(plain_numbers, row)) for row in rows], float)
        return corners.reshape(-1, 3, 3).reshape(-1, 3)  # The first fails unless the triangles are whole.
    except ValueError:
        raise damaged from None


def _with_electrodes(
    points: Array, triangles: Array, patches: Array, centers: Array, regions: Regions | None
) -> VesselFile:
    """A vessel whose `patches` (T,) give the electrode of each triangle, counted from 1, or 0 for none.

    If some electrode has no triangle of the wall, all count as points at their `centers` (L, 3). The cells of a single
    region are dropped, since they tell no more than the wall does, unless that has cavities, which may be hard to mesh.
    """
    if regions:
        regions.check_conforming()
    all_have_patches = len(np.unique(patches[patches > 0])) == len(centers)
    surface = Surface(points, triangles, patches if all_have_patches else None, regions)
    if regions and len(regions.numbers) == 1 and not surface.has_cavities:
        surface = surface.without_regions()
    return VesselFile(surface) if all_have_patches else VesselFile(surface, centers)


def _eidors_model(path: Path, metres: float, variable: str) -> VesselFile:
    """The vessel of an EIDORS forward model, with its regions, electrodes, contact impedance and stimulation."""
    variables = archive.open_archive(path)
    name = model_name(variables, variable)
    points, cells = variables[f"{name}.nodes"], variables[f"{name}.elems"]
    if points.dtype.kind not in "fiu" or cells.shape[1:] != (4,):
        raise InputError(f"{name} must have numbers as its nodes, and tetrahedra as its elems")
    cells = _indices(cells, len(points), f"{name}.elems")
    cells, distinct = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
    triangles = outer_faces(cells)
    tags, names = materials(variables, name)
    regions = Regions.of(metres * points, cells, tags[distinct], names)
    patches = np.zeros(len(triangles), int)
    centers = []
    impedances = []
    for number, electrode in enumerate(electrode_names(variables, name), start=1):
        nodes = nodes_of(variables, electrode)
        nodes = _indices(nodes if nodes.ndim == 2 else nodes[nodes != 0], len(points), electrode)  # Zeros are padding.
        patches[among(triangles, nodes) if nodes.ndim == 2 else np.isin(triangles, nodes).all(axis=1)] = number
        centers.append(points[np.unique(nodes)].mean(axis=0))
        contact = variables.get(f"{electrode}.z_contact")
        if contact is not None and contact.size == 1 and contact.dtype.kind in "fiuc":
            impedances.append(1.0 * contact.item())
    vessel = _with_electrodes(metres * points, triangles, patches, metres * np.array(centers).reshape(-1, 3), regions)
    impedance = by_parts(np.median, np.array(impedances)).item() * metres**2 if impedances else 0.0
    vessel = replace(vessel, contact_impedance=impedance if impedance.real > 0 else None)
    elements = eidors.structs(variables, "stim_pattern").get(f"{name}.stimulation")
    if elements:
        try:
            scheme = eidors.stimulation(variables, elements)
            return replace(vessel, stimulation=Stimulation(scheme.drive, scheme.sense, scheme.provenance))
        except InputError as error:
            warn_about(path, f"only its geometry is used, since {message_of(error)}")
    return vessel


def _indices(numbers: Array, count: int, name: str) -> Array:
    """Indices from 0, for node `numbers` that must lie from 1 to `count`. Errors call the array `name`."""
    if not numbers.size or numbers.dtype.kind not in "fiu" or not ((numbers >= 1) & (numbers <= count)).all():
        raise InputError(f"{name} must list nodes from 1 to {count}")
    return numbers.astype(int) - 1

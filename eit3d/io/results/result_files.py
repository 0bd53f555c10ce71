"""The numbers of a result directory: conductivity.vtu, scattering.npz, summary.json and those of a refinement."""

import errno
import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.scattering import Scattering
from eit3d.errors import InputError
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.io.formats import creitive
from eit3d.io.instruments import archive
from eit3d.io.phantom_file import phantom_from_table, phantom_to_table, phantom_to_toml
from eit3d.io.tank_file import VESSEL_FILE, tank_from_table, tank_to_table
from eit3d.io.text import PathLike, check_readable, errors_about, read_text
from eit3d.io.vessel_file import write_vessel
from eit3d.limits import MAX_DATA_BYTES, MAX_TEXT_BYTES
from eit3d.result.reconstruction import FIELD_NAMES, Reconstruction, fields_of, summary_of, with_exact_truth
from eit3d.result.sampling import VTK_ORDER, vtk_grid, vtk_surfaces
from eit3d.result.summary import Summary
from eit3d.runtime.atomic import replacing
from eit3d.version import FORMAT_VERSION

FIELDS, SCATTERING, SUMMARY = "conductivity.vtu", "scattering.npz", "summary.json"
"""The files of every result: the mesh with its fields, the scattering transform, and the summary."""
OBJECTS, SHAPES, STUDY = "objects.toml", "shapes.vtp", "study.pvd"
"""The files of a result's fitted ellipsoids and shapes, and the file by which a study's directory is recognised."""


def write_result_files(result: Reconstruction, directory: Path) -> None:
    """Write all of a result's files but its pictures, into a directory that nobody reads yet."""
    _write_vtk(vtk_grid(result.mesh, fields_of(result)), directory / FIELDS)
    archive.write_arrays(directory / SCATTERING, vars(result.scattering) | {"qhat": result.qhat}, {})
    write_tank(result.tank, directory)
    _write_objects(summary_of(result), directory)
    if result.feature is not None:
        surfaces = vtk_surfaces(result.mesh, result.feature, range(1, int(result.feature.max()) + 1))
        _write_vtk(surfaces, directory / SHAPES)
    write_summary(result, directory)


def save_fields(mesh: Mesh, fields: dict[str, np.ndarray], path: Path) -> None:
    """Write a mesh with `fields` at its points as a `.vtu` file, whole or not at all."""
    with replacing(path) as temporary:
        _write_vtk(vtk_grid(mesh, fields), temporary)


def _write_vtk(data: Any, path: Path) -> None:
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter, vtkXMLUnstructuredGridWriter

    # VTK only logs a failure to write, such as a full disk. Python raises it.
    writer = vtkXMLPolyDataWriter() if data.IsA("vtkPolyData") else vtkXMLUnstructuredGridWriter()
    writer.SetInputData(data)
    writer.SetDataModeToBinary()
    writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise OSError(errno.EIO, "VTK cannot encode the mesh", str(path))
    path.write_text(writer.GetOutputString())


def _write_objects(summary: Summary, directory: Path) -> None:
    """Write any fitted objects as a phantom file, with their standard errors in comments."""

    def short(values: list[float]) -> str:
        return ", ".join(f"{value:.2g}" for value in values)

    phantom = summary.fitted_phantom()
    if phantom:
        comments = [
            f"Standard errors: center {short(fitted.center_error)}; radii {short(fitted.radii_error)}; "
            f"conductivity {fitted.conductivity_error:.2g}"
            + ("" if fitted.susceptivity_error is None else f"; susceptivity {fitted.susceptivity_error:.2g}")
            for fitted in summary.objects or []
        ]
        (directory / OBJECTS).write_text(phantom_to_toml(phantom, comments), "utf-8")


def write_tank(tank: Tank | None, directory: Path) -> None:
    """Write a tank's vessel as `VESSEL_FILE` if it is a mesh, which is too large for the summary."""
    if tank and isinstance(tank.vessel, Surface):
        write_vessel(tank.vessel, directory / VESSEL_FILE)


def write_summary(result: Reconstruction, directory: Path) -> None:
    """Write a result's summary.json."""
    write_table(result.summary, result.phantom, result.tank, directory, result.baseline_phantom)


def write_table(
    summary: dict[str, Any],
    phantom: Phantom | None,
    tank: Tank | None,
    directory: Path,
    baseline: Phantom | None = None,
) -> None:
    """Write summary.json, with the phantoms and the tank that the pictures need."""
    geometry: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "truth": phantom and phantom_to_table(phantom),
        "truth_has_function": bool(phantom and phantom.function),
        "tank": tank and tank_to_table(tank),
    }
    if baseline:
        geometry["baseline_phantom"] = None if baseline.function else phantom_to_table(baseline)
    with replacing(directory / SUMMARY) as temporary:
        temporary.write_text(json.dumps(plain_json(summary | geometry), indent=1) + "\n")


def plain_json(value: Any) -> Any:
    """A `value` in JSON's own types. NaN and infinity become None, and objects of other types become text."""
    if isinstance(value, np.ndarray | np.generic):
        return plain_json(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def load_result(directory: PathLike) -> Reconstruction:
    """Read a result directory. The call does not communicate between ranks.

    Parameters
    ----------
    directory : str or path
        A directory that `save_result` or the command line has written. For that of a series, use `load_series`.

    Returns
    -------
    Reconstruction
        The result, with its tank and its phantom. A phantom that was a function is not stored, and is None.

    Examples
    --------
    >>> result = eit3d.run("concentric-ball", degree=4, mesh_size=0.4, grid=7)
    >>> eit3d.save_result(result, "ball", plots=False)
    >>> eit3d.load_result("ball").qhat.shape
    (7, 7, 7)
    """
    directory = Path(directory)
    with errors_about(directory / SUMMARY):
        summary = read_summary(directory)
        if Summary.from_table(summary).series:
            raise InputError(
                "this is a series, and no single result; "
                "use load_series, or open its series.html, or series.exo in ParaView"
            )
        truth = summary.get("truth")
        tank = summary.get("tank")
        phantom = phantom_from_table(truth) if truth and not summary.get("truth_has_function") else None
        tank = tank_from_table(tank, directory / SUMMARY) if tank else None
        baseline_table = summary.get("baseline_phantom")
        baseline = phantom_from_table(baseline_table) if baseline_table else None
        phantom, baseline = (
            stated and replace(stated, cells=tank.regions if tank else None) for stated in (phantom, baseline)
        )
    with errors_about(directory / SCATTERING):
        keys = ["xi", "zeta", "t", "qhat"]
        arrays = archive.open_archive(directory / SCATTERING)
        missing = [key for key in keys if key not in arrays.entries]
        if missing:
            raise InputError(f"{missing[0]} is missing")
        xi, zeta, t, qhat = (arrays[key] for key in keys)
    with errors_about(directory / FIELDS):
        mesh, fields = _read_fields(directory / FIELDS)
    stored: dict[str, Any] = {name: fields.get(name) for name in FIELD_NAMES} | {"baseline_phantom": baseline}
    scattering = Scattering(xi, zeta, t)
    return with_exact_truth(
        Reconstruction(mesh, scattering=scattering, qhat=qhat, summary=summary, phantom=phantom, tank=tank, **stored)
    )


def read_summary(directory: Path) -> dict[str, Any]:
    """The content of a directory's summary.json, checked to be a summary that this release can read."""
    if (directory / STUDY).is_file() and not (directory / SUMMARY).exists():
        raise InputError("no such file, since this is a study; open its report.html, or give one of its cases/KEY")
    try:
        summary = json.loads(read_text(directory / SUMMARY, MAX_TEXT_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"not valid JSON; it may be truncated ({error})") from None
    if isinstance(summary, dict):
        archive.check_version(summary.get("format_version", 1))
    if (
        not isinstance(summary, dict)
        or not {"truncation", "background", "errors", "warnings", "seconds"} <= summary.keys()
    ):
        raise InputError("not the summary of an eit3d result")
    try:
        Summary.from_table(summary)
    except (TypeError, ValueError, AttributeError):
        raise InputError("not the summary of an eit3d result; some of its entries have the wrong form") from None
    return summary


def _read_fields(path: Path) -> tuple[Mesh, dict[str, np.ndarray]]:
    """The mesh of a `.vtu` file, without its regions, and the fields at its points by name."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkObject
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    check_readable(path, MAX_DATA_BYTES)
    shown = vtkObject.GetGlobalWarningDisplay()
    reader = vtkXMLUnstructuredGridReader(file_name=str(path))
    vtkObject.GlobalWarningDisplayOff()
    try:
        reader.Update()
        grid = reader.GetOutput()
        data = grid.GetPointData()
        names = {"conductivity", "potential", *map(data.GetArrayName, range(data.GetNumberOfArrays()))}
        fields = {name: vtk_to_numpy(data.GetArray(name)).copy() for name in names}
        points = vtk_to_numpy(grid.GetPoints().GetData()).copy()
        nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(int)
        cells = nodes.reshape(grid.GetNumberOfCells(), -1)[:, VTK_ORDER]
    except (AttributeError, IndexError, TypeError, ValueError, RuntimeError, OSError):
        raise InputError("not a whole eit3d result; it may be truncated") from None
    finally:
        vtkObject.SetGlobalWarningDisplay(shown)
    return Mesh(points, cells, np.zeros(len(cells), int), np.zeros(len(points), int)), fields


def save_qhat(result: Reconstruction, path: PathLike) -> None:
    """Write a result's scattering transform in crEITive's `qhat` format.

    The first line has the grid's size K and the truncation radius M. Each further line has a frequency ξ and the real
    and imaginary parts of the transform t there. The call does not communicate, so under MPI make it on one rank.

    Parameters
    ----------
    result : Reconstruction
        The result whose `qhat` (K, K, K) is written.
    path : str or path
        The file, which is replaced whole or not at all. `load_scattering` reads it.

    Examples
    --------
    >>> result = eit3d.run("concentric-ball", degree=4, mesh_size=0.4, grid=7)
    >>> eit3d.save_qhat(result, "qhat.dat")
    """
    grid = FrequencyGrid(result.truncation_radius, len(result.qhat))
    creitive.write_qhat(Path(path), grid.axis, result.qhat, grid.radius)

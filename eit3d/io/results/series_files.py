"""The numbers of a series, which are written and read a few frames at a time.

The images go into one Exodus II file, which ParaView opens without any other, and which holds the mesh once.
"""

import csv
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from warnings import catch_warnings

import numpy as np

from eit3d.electrodes.outages import BATCH
from eit3d.errors import InputError, unknown, verbatim
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Shape
from eit3d.io.results.result_files import SUMMARY, read_summary
from eit3d.io.tank_file import tank_from_table
from eit3d.io.text import PathLike, check_readable, errors_about
from eit3d.result.sampling import VTK_ORDER, sampled
from eit3d.result.series import Frames, Series
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array, from_parts, parts

FIELDS, FEATURES, CURVE, PAGE = "series.exo", "features.csv", "curve.csv", "series.html"
"""The files of a series: its images, the features of each frame, the curve of changes, and its web page."""
SUSCEPTIVITY_FEATURES = "susceptivity_features.csv"
"""The file of the features of the imaginary part, which only a complex series has."""


def tables(is_complex: bool) -> list[str]:
    """The names of a series' CSV files."""
    return [CURVE, FEATURES, SUSCEPTIVITY_FEATURES] if is_complex else [CURVE, FEATURES]


@dataclass(frozen=True)
class SeriesWriter:
    """A writer that appends frames to the open files of a series.

    `fields` is the Exodus file. `curve` is a CSV writer, and `features` has one for the real and any imaginary part.
    """

    fields: IO[bytes]
    curve: Any
    features: list[Any]

    def add(self, numbers: Array, times: Array | None, frames: Frames, fields: list[Array]) -> None:
        """Append the F `frames` with these `numbers` (F,), counted from 1, and any `times` (F,) in seconds.

        `fields` has their admittivity (F, P) at the mesh's P points, and then any contrast.
        """
        columns = [(numbers if times is None else times)[:, None], *(part for field in fields for part in parts(field))]
        self.fields.write(np.concatenate(columns, axis=1, dtype=">f4").data)
        seconds = np.full(len(numbers), np.nan) if times is None else times
        if numbers[0] == 1:
            self.curve.writerow(["frame", "time", *frames.curve])
        rows = np.column_stack([seconds, *frames.curve.values()]).tolist()
        for number, (time, *changes), by_part in zip(numbers.tolist(), rows, frames.features, strict=True):
            self.curve.writerow([number, *_cells(time, *changes)])
            for table, features in zip(self.features, by_part, strict=False):
                for rank, feature in enumerate(features or (), start=1):
                    position, *sizes = list(vars(feature).values())[:6]  # The others are for sharp objects.
                    table.writerow([number, *_cells(time), rank, *_cells(*position, *sizes)])


@contextmanager
def series_writer(
    directory: Path, mesh: Mesh, count: int, is_complex: bool, with_contrast: bool
) -> Iterator[SeriesWriter]:
    """Open the files of a series of exactly `count` frames, in a directory that nobody reads yet."""
    names = ["conductivity", "susceptivity"] if is_complex else ["conductivity"]
    if with_contrast:
        names += ["contrast", "imaginary_contrast"] if is_complex else ["contrast"]
    _write_mesh(directory / FIELDS, mesh, names)
    with ExitStack() as stack:
        # SciPy would keep all frames in memory. In netCDF they follow the rest, and the header counts them.
        fields = stack.enter_context((directory / FIELDS).open("r+b"))
        fields.seek(4)
        fields.write(struct.pack(">i", count))
        fields.seek(-4 * (1 + len(names) * len(mesh.points)), 2)
        curve, *features = (
            csv.writer(stack.enter_context((directory / name).open("w", newline=""))) for name in tables(is_complex)
        )
        for table, last in zip(features, ("contrast", "susceptivity"), strict=False):
            table.writerow(
                ["frame", "time", "feature", "x", "y", "z", "diameter", last, "significance", "uncertainty", "volume"]
            )
        yield SeriesWriter(fields, curve, features)


def load_series(directory: PathLike) -> Series:
    """Read the directory of a series. The call does not communicate between ranks.

    Parameters
    ----------
    directory : str or path
        A directory that `series` or the command line has written.

    Returns
    -------
    Series
        The summary, the `curve` and the `features`. The images stay in the directory until `sample` asks for them.

    Examples
    --------
    >>> data = eit3d.forward("off-center-ball", tank="ball-32", mesh_size=0.4)
    >>> empty = eit3d.forward("homogeneous", tank="ball-32", mesh_size=0.4)
    >>> _ = eit3d.series(data, "recording", tank="ball-32", reference=empty, plots=False)
    >>> eit3d.load_series("recording").sample([[0, 0, 0]]).shape
    (1, 1)
    """
    directory = Path(directory)
    with errors_about(directory / SUMMARY):
        table = read_summary(directory)
        summary = Summary.from_table(table)
        if not (summary.series and summary.fit and table.get("tank")):
            raise InputError("this is a single result, and no series; open it with load_result")
        vessel = tank_from_table(table["tank"], directory / SUMMARY).vessel
    curve, *features = (read_columns(directory / name) for name in tables(summary.is_complex))
    if len(curve["frame"]) != summary.fit.frames:
        raise InputError(
            f"{verbatim(directory / CURVE)}: it has {len(curve['frame'])} of the {summary.fit.frames} frames"
        )
    return Series(directory, table, curve, *features, _sampler=sampler(directory, vessel, summary))


def sampler(directory: Path, vessel: Shape, summary: Summary) -> Callable[[Any, str], Array]:
    """The function behind `Series.sample`, for the images that the directory has now."""
    assert summary.fit and summary.series
    path = (directory / FIELDS).absolute()
    with errors_about(path):
        check_readable(path, sys.maxsize)
    return _Images(path, _stamp(path), vessel, summary.fit.frames, summary.series.doubtful_frames).sample


def read_columns(path: Path) -> dict[str, Array]:
    """The columns of one of a series' CSV files, by title. `frame` and `feature` are integers."""
    with errors_about(path):
        check_readable(path, sys.maxsize)
        try:
            with path.open(encoding="utf-8-sig") as file, catch_warnings(action="ignore"):  # It may have no rows.
                titles = file.readline().strip().split(",")
                columns = dict(zip(titles, np.loadtxt(file, delimiter=",").reshape(-1, len(titles)).T, strict=True))
            return columns | {name: columns[name].astype(int) for name in ("frame", *{"feature"} & columns.keys())}
        except (ValueError, KeyError):
            raise InputError(
                "not a table as eit3d wrote it; it may be truncated, or saved by another program"
            ) from None


def _cells(*values: float) -> list[str]:
    """Numbers as the cells of a CSV file, with seven digits."""
    return [f"{value:.7g}" for value in values]


def _stamp(path: Path) -> tuple[int, int]:
    """A file's size and time of modification, which tell whether it has been replaced."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class _Images:
    """The images of `count` frames in the Exodus file at `path`, which are valid while the file has this `stamp`.

    `doubtful` numbers the frames, from 1, that are sampled as NaN. Files of release 2 have images for those too.
    """

    path: Path
    stamp: tuple[int, int]
    vessel: Shape
    count: int
    doubtful: list[int]

    def sample(self, points: Any, field: str) -> Array:
        """A `field` (count, ...) of all frames at `points` (..., 3) in metres. It is NaN outside the vessel."""
        with errors_about(self.path):
            if not self.path.is_file() or _stamp(self.path) != self.stamp:
                raise InputError("it has been moved or replaced since this series was opened; use load_series")
            mesh, names = _read_mesh(self.path, self.count)
        if field not in (*names, "admittivity"):
            raise unknown("field", field, [*names, "admittivity"])
        chosen = [names.index(field)] if field in names else range(2 if "susceptivity" in names else 1)
        inside = sampled(self.vessel, lambda at: np.ones(len(at)), points) == 1
        matrix = mesh.interpolation(np.asarray(points, float)[inside], curved=True)
        samples = np.full((self.count, *inside.shape), np.nan, complex if len(chosen) > 1 else float)
        record_size = 1 + len(names) * len(mesh.points)
        with self.path.open("rb") as file:
            file.seek(-4 * record_size * self.count, 2)
            for start in range(0, self.count, BATCH):
                # Each frame's record begins with its time.
                records = np.fromfile(file, ">f4", record_size * BATCH).reshape(-1, record_size)
                images = records[:, 1:].reshape(-1, len(names), len(mesh.points))
                at_points = [matrix @ images[:, index].T.astype(float) for index in chosen]
                samples[start : start + BATCH, inside] = from_parts(at_points).T
        samples[np.array(self.doubtful, int) - 1] = np.nan
        return samples


def _read_mesh(path: Path, count: int) -> tuple[Mesh, list[str]]:
    """The mesh of an Exodus file, and the names of its fields. The file must have `count` frames."""
    from scipy.io import netcdf_file

    def read(file: netcdf_file) -> tuple[Array, Array, Array, int]:
        points = np.column_stack([file.variables[f"coord{axis}"][:] for axis in "xyz"]).astype(float)
        cells, names = (np.array(file.variables[name][:]) for name in ("connect1", "name_nod_var"))
        return points, cells.astype(int)[:, VTK_ORDER] - 1, names, file.variables["time_whole"].shape[0]

    try:
        with catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
            points, cells, names, stored = read(file)
    except (KeyError, IndexError, TypeError, ValueError):
        stored = -1
    if stored != count:
        raise InputError(f"not the {count} images of this series; it may be truncated")
    mesh = Mesh(points, cells, np.zeros(len(cells), int), np.zeros(len(points), int))
    return mesh, [name.tobytes().rstrip(b"\0").decode() for name in names]


def _write_mesh(path: Path, mesh: Mesh, names: list[str]) -> None:
    """Write an Exodus file with the mesh, and one frame of zeros for the fields `names`, which
    fixes the layout of all.
    """
    from scipy.io import netcdf_file

    with netcdf_file(path, "w", version=2) as file:
        file.title = "eit3d series"
        file.floating_point_word_size = 4
        file.file_size = 1
        file.api_version = file.version = np.float32(6.02)
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "len_line": 81, "four": 4, "num_dim": 3}
        sizes |= {
            "num_nodes": len(mesh.points),
            "num_elem": len(mesh.cells),
            "num_el_blk": 1,
            "num_nod_var": len(names),
            "num_el_in_blk1": len(mesh.cells),
            "num_nod_per_el1": 10,
        }
        for name, size in sizes.items():
            file.createDimension(name, size)

        def variable(name: str, kind: str, dimensions: str, values: Any) -> Any:
            made = file.createVariable(name, kind, dimensions.split())
            made[:] = np.array(values, "S33").view("S1").reshape(-1, 33) if kind == "c" else values
            return made

        for axis, name in enumerate("xyz"):
            variable(f"coord{name}", "f", "num_nodes", mesh.points[:, axis])
        variable("coor_names", "c", "num_dim len_name", list("xyz"))
        variable("eb_names", "c", "num_el_blk len_name", ["vessel"])
        variable("eb_status", "i", "num_el_blk", 1)
        variable("eb_prop1", "i", "num_el_blk", 1).name = "ID"
        cells = mesh.right_handed_cells[:, VTK_ORDER] + 1
        variable("connect1", "i", "num_el_in_blk1 num_nod_per_el1", cells).elem_type = "TETRA10"
        variable("name_nod_var", "c", "num_nod_var len_name", names)
        variable("time_whole", "f", "time_step", [0])
        for number in range(1, len(names) + 1):
            variable(f"vals_nod_var{number}", "f", "time_step num_nodes", np.zeros((1, len(mesh.points))))

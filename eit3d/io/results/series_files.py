"""The numbers of a series, which are written frame by frame.

The images go into one Exodus II file, which ParaView opens without any other, and which holds the mesh once.
"""

import csv
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from eit3d.geometry.mesh import Mesh
from eit3d.result.sampling import VTK_ORDER
from eit3d.result.series import Frame
from eit3d.runtime.arrays import Array, parts

FIELDS, FEATURES, CURVE, PAGE = "series.exo", "features.csv", "curve.csv", "series.html"
SUSCEPTIVITY_FEATURES = "susceptivity_features.csv"


def tables(is_complex: bool) -> list[str]:
    """The names of a series' CSV files."""
    return [CURVE, FEATURES, SUSCEPTIVITY_FEATURES][: 2 + is_complex]


@dataclass(frozen=True)
class SeriesWriter:
    """Appends to the open files of the `fields`, the `curve`, and the `features` of each part."""

    fields: IO[bytes]
    curve: Any
    features: list[Any]

    def add(self, number: int, time: float | None, frame: Frame, fields: list[Array]) -> None:
        """The frame of that number, from 1, at a `time` in seconds if that is known. Its `fields` are γ, and any contrast."""
        self.fields.write(np.append(number if time is None else time, [parts(each) for each in fields]).astype(">f4").tobytes())
        changes = [frame.mean_change.real, frame.rms_change.real, frame.unexplained]
        changes += [frame.mean_change.imag, frame.rms_change.imag] if self.features[1:] else []
        self.curve.writerow([number, *_cells(time, *changes)])
        both: list[list[Any]] = [frame.features, frame.susceptivity_features or []]
        for table, found in zip(self.features, both, strict=False):
            for rank, (position, *sizes) in enumerate(map(astuple, found), start=1):
                table.writerow([number, *_cells(time), rank, *_cells(*position, *sizes)])


@contextmanager
def series_writer(directory: Path, mesh: Mesh, count: int, is_complex: bool, with_contrast: bool) -> Iterator[SeriesWriter]:
    """For exactly `count` frames, in a directory that nobody reads yet."""
    names = ["conductivity", "susceptivity"][: 1 + is_complex]
    names += ["contrast", "imaginary_contrast"][: len(names) * with_contrast]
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
            table.writerow(["frame", "time", "feature", "x", "y", "z", "diameter", last, "significance"])
        more = ["mean_susceptivity_change", "rms_susceptivity_change"] if is_complex else []
        curve.writerow(["frame", "time", "mean_change", "rms_change", "unexplained", *more])
        yield SeriesWriter(fields, curve, features)


def read_columns(path: Path) -> dict[str, Array]:
    """One of the tables."""
    with path.open(newline="") as file:
        titles, *rows = csv.reader(file)
    columns = np.array(rows, float).reshape(-1, len(titles)).T
    return {
        title: each.astype(int) if title in ("frame", "feature") else each
        for title, each in zip(titles, columns, strict=True)
    }


def _cells(*values: float | None) -> list[str]:
    return ["nan" if each is None else f"{each:.7g}" for each in values]


def _write_mesh(path: Path, mesh: Mesh, names: list[str]) -> None:
    """With one frame of zeros, which fixes the layout of all."""
    from scipy.io import netcdf_file

    with netcdf_file(path, "w", version=2) as file:
        file.title, file.floating_point_word_size, file.file_size = "eit3d series", 4, 1
        file.api_version = file.version = np.float32(6.02)
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "len_line": 81, "four": 4, "num_dim": 3}
        sizes |= {
            "num_nodes": len(mesh.points),
            "num_elem": len(mesh.cells),
            "num_el_blk": 1,
            "num_nod_var": len(names),
        }
        for name, size in (sizes | {"num_el_in_blk1": len(mesh.cells), "num_nod_per_el1": 10}).items():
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
        variable("connect1", "i", "num_el_in_blk1 num_nod_per_el1", mesh.cells[:, VTK_ORDER] + 1).elem_type = "TETRA10"
        variable("name_nod_var", "c", "num_nod_var len_name", names)
        variable("time_whole", "f", "time_step", [0])
        for number in range(1, len(names) + 1):
            variable(f"vals_nod_var{number}", "f", "time_step num_nodes", np.zeros((1, len(mesh.points))))

"""A study as a training set. Each case keeps its own arrays, and arrays.h5 gathers them one at a time."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.declaration import Option
from eit3d.electrodes.data import ElectrodeData
from eit3d.errors import InputError
from eit3d.io.formats import Data
from eit3d.result.reconstruction import Reconstruction
from eit3d.result.sampling import grid_axes, sampled
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import replacing
from eit3d.study.case import Case
from eit3d.study.definition import Study
from eit3d.study.store import Store
from eit3d.version import __version__

VOXELS = Option("voxels along each axis", int, 2, 256)
"""The option `arrays`: the number of voxels along each axis of a training set's images."""


def check_alike(study: Study) -> None:
    """Refuse a study whose cases have different kinds of data, since one array must hold the data of all."""
    if len({(bool(case.tank), bool(case.scheme)) for case in study.cases}) > 1:
        raise InputError(
            "--arrays needs one kind of data in all cases: Dirichlet-to-Neumann maps, all voltages of a tank, or the "
            "readings of protocols; split the study"
        )


def are_stored(case: Case, store: Store, count: int) -> bool:
    """Whether a case has a readable, complete file of arrays for `count` voxels along each axis."""
    with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(_path(case, store, count)) as stored:
        return {"data", "image", "truth", "axes"} <= {*stored}
    return False


def save(case: Case, store: Store, count: int, result: Reconstruction, data: Data, reference: Data | None) -> None:
    """Write a stored case's arrays: its `data` and any `reference`, and its image and truth on `count`³ voxels."""
    axes = grid_axes(result.domain, (count,) * 3)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    fields = {"image": result.sample(points, "admittivity")}
    fields["truth"] = sampled(result.domain, (result.phantom or case.phantom).admittivity, points)
    arrays: dict[str, Any] = {
        name: values.astype("c8" if np.iscomplexobj(values) else "f4") for name, values in fields.items()
    }
    recordings = {"data": data, "reference": reference}
    arrays |= {name: _values(recording) for name, recording in recordings.items() if recording}
    with replacing(_path(case, store, count)) as temporary:
        np.savez(temporary, axes=np.array(axes), **arrays)


def gather(study: Study, store: Store, count: int, target: Path) -> None:
    """Gather the cases' arrays into the HDF5 file `target`, with row k for the k-th case. What a case lacks is NaN."""
    import h5py

    paths = [
        _path(case, store, count) if store.record(case) and are_stored(case, store, count) else None
        for case in study.cases
    ]
    layouts: dict[str, tuple[Array, Any]] = {}
    for path in filter(None, paths):
        with np.load(path) as stored:
            for name, values in stored.items():
                shape, dtype = layouts.get(name, (values.shape, values.dtype))
                layouts[name] = np.maximum(shape, values.shape), np.result_type(dtype, values.dtype)
    with _DeferredErrorFile(target, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(eit3d=__version__, format_version=1)
        file["key"] = [case.key for case in study.cases]
        file["ok"] = [bool(path) for path in paths]
        datasets = {
            name: file.create_dataset(name, (len(paths), *shape), dtype) for name, (shape, dtype) in layouts.items()
        }
        for row, source in enumerate(paths):
            case_arrays = dict(np.load(source)) if source else {}
            for name, (shape, dtype) in layouts.items():
                padded = np.full(shape, np.nan, dtype)
                if name in case_arrays:
                    padded[*map(slice, case_arrays[name].shape)] = case_arrays[name]
                datasets[name][row] = padded
            if raw.error:
                break
    if raw.error:
        raise raw.error


class _DeferredErrorFile(io.FileIO):
    """A file that hides write errors from HDF5, which crashes after a failed write, and keeps the first as `error`.

    HDF5 takes no lock on a file that Python has opened, so this also serves where the file system has none.
    """

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._noting_errors():
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        with self._noting_errors():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


def _values(data: Data) -> Array:
    """The numbers of some data: the difference of Dirichlet-to-Neumann maps, or the first frame of a recording."""
    if isinstance(data, BoundaryData):
        return data.dtn_difference
    return (data.voltages if isinstance(data, ElectrodeData) else data.values)[..., 0]


def _path(case: Case, store: Store, count: int) -> Path:
    return store.folder(case) / f"arrays-{count}.npz"

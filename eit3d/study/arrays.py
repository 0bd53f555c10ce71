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


def check_alike(study: Study) -> None:
    """Refuse cases whose data is of different kinds."""
    if len({(bool(case.tank), bool(case.scheme)) for case in study.cases}) > 1:
        raise InputError(
            "--arrays needs one kind of data in all cases: Dirichlet-to-Neumann maps, all voltages of a tank, or the "
            "readings of protocols; split the study"
        )


def are_stored(case: Case, store: Store, count: int) -> bool:
    """Whether a case has whole arrays on so many voxels."""
    with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(_path(case, store, count)) as stored:
        return {"data", "image", "truth", "axes"} <= {*stored}
    return False


def save(case: Case, store: Store, count: int, result: Reconstruction, data: Data, reference: Data | None) -> None:
    """Those of a stored case."""
    axes = grid_axes(result.domain, (count,) * 3)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    fields = {"image": result.sample(points, "admittivity")}
    fields["truth"] = sampled(result.domain, (result.phantom or case.phantom).admittivity, points)
    arrays: dict[str, Any] = {
        name: each.astype("c8" if np.iscomplexobj(each) else "f4") for name, each in fields.items()
    }
    arrays |= {name: _values(each) for name, each in {"data": data, "reference": reference}.items() if each}
    with replacing(_path(case, store, count)) as temporary:
        np.savez(temporary, axes=np.array(axes), **arrays)


def gather(study: Study, store: Store, count: int, target: Path) -> None:
    """Write an HDF5 file whose row k is that of the k-th case. What a case lacks is NaN."""
    import h5py

    paths = [
        _path(case, store, count) if store.record(case) and are_stored(case, store, count) else None
        for case in study.cases
    ]
    layouts: dict[str, tuple[Array, Any]] = {}
    for path in filter(None, paths):
        with np.load(path) as stored:
            for name, values in stored.items():
                shape, kind = layouts.get(name, (values.shape, values.dtype))
                layouts[name] = np.maximum(shape, values.shape), np.result_type(kind, values.dtype)
    with _ForgivingFile(target, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(eit3d=__version__, format_version=1)
        file["key"] = [case.key for case in study.cases]
        file["ok"] = [bool(path) for path in paths]
        sets = {name: file.create_dataset(name, (len(paths), *shape), kind) for name, (shape, kind) in layouts.items()}
        for row, source in enumerate(paths):
            own = dict(np.load(source)) if source else {}
            for name, (shape, kind) in layouts.items():
                padded = np.full(shape, np.nan, kind)
                if name in own:
                    padded[*map(slice, own[name].shape)] = own[name]
                sets[name][row] = padded
            if raw.error:
                break
    if raw.error:
        raise raw.error


class _ForgivingFile(io.FileIO):
    """A file that keeps its first `error` from HDF5, which crashes once a write has failed.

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
    if isinstance(data, BoundaryData):
        return data.dtn_difference
    return (data.voltages if isinstance(data, ElectrodeData) else data.values)[..., 0]


def _path(case: Case, store: Store, count: int) -> Path:
    return store.folder(case) / f"arrays-{count}.npz"

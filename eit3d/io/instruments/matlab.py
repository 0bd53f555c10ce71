"""MATLAB files of any version as flat variables, with structs taken apart and sparse matrices made dense.

Objects such as `string`, `datetime` and `table` are passed over, since only MATLAB can read them.
"""

import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from eit3d.io.instruments.variables import Variable
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array

type _Entries = Iterator[tuple[str, Variable]]
"""Variables with their full names, such as `model.stim(2).name`."""

_DEEPEST = 6
"""How many levels of nested structs and cells are taken apart."""
_COMPRESSED = 15
"""The data type miCOMPRESSED, which tags a compressed variable in a MAT file."""


def matlab_variables(path: Path) -> dict[str, Variable]:
    """All arrays of a `.mat` file, by full names such as `model.stim(2).name` or `names{3}`."""
    if h5py.is_hdf5(path):
        with h5py.File(path, locking=False) as file:
            return {
                key: variable for name in file if name[0] != "#" for key, variable in _hdf5(path, name, file[name], 0)
            }
    with path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 0:
            return {key: variable for name, value in _load(stream).items() for key, variable in _parts(name, value, 0)}
        # One variable that SciPy cannot list must not hide the others, so each becomes a file of its own.
        return {
            key: variable
            for name, single in scipy.io.matlab.varmats_from_mat(stream)
            for key, variable in _classic(name, single)
        }


def _load(stream: Any) -> dict[str, Any]:
    """The variables of a file before version 7.3, as SciPy loads them, without its entries on the header."""
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return {
            name: value for name, value in scipy.io.loadmat(stream, spmatrix=False).items() if not name.startswith("__")
        }


def _classic(name: str, stream: BytesIO) -> _Entries:
    """The arrays within the variable `name` of a file of version 5 to 7, which the `stream` holds alone.

    A plain array is loaded on demand. A struct or a cell array is loaded now, unless it is too large.
    """
    shape = ()
    kind = "opaque"
    with suppress(TypeError, ValueError):
        ((_, shape, kind),) = scipy.io.whosmat(stream)
    if not name or name.startswith("__") or kind in ("opaque", "function"):
        return
    if kind not in ("cell", "struct", "object"):
        yield name, Variable(shape, 8 * math.prod(shape), kind != "char", lambda: _dense(_load(stream)[name]))
    elif (size := _unpacked_size(stream)) > MAX_ARRAY_BYTES:
        yield name, Variable(shape, size, False, partial(np.empty, 0))
    else:
        yield from _parts(name, _load(stream)[name], 0)


def _unpacked_size(stream: BytesIO) -> int:
    """The unpacked size in bytes of a file's one variable, counted no further than just past `MAX_ARRAY_BYTES`."""
    raw = stream.getvalue()[128:]
    if _COMPRESSED not in (raw[0], raw[3]):
        return len(raw)
    size = 0
    pending = raw[8:]
    unpacker = zlib.decompressobj()
    while pending and size <= MAX_ARRAY_BYTES and not unpacker.eof:
        size += len(unpacker.decompress(pending, 2**24))
        pending = unpacker.unconsumed_tail
    return size


def _dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else value


def _parts(name: str, value: Any, depth: int) -> _Entries:
    """The arrays within a `value` that SciPy has loaded, which lies `depth` levels deep in structs and cells."""
    if scipy.sparse.issparse(value):
        yield name, Variable(value.shape, 8 * math.prod(value.shape), True, value.toarray)
    elif not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque) or depth > _DEEPEST:
        return
    elif value.dtype.names:
        for number, item in enumerate(value.ravel("F"), start=1):
            for field in value.dtype.names:
                yield from _parts(_field(name, number, value.size, field), item[field], depth + 1)
    elif value.dtype.kind == "O":
        for number, item in enumerate(value.ravel("F"), start=1):
            yield from _parts(f"{name}{{{number}}}", item, depth + 1)
    else:
        yield name, Variable.of(value)


def _field(name: str, number: int, count: int, field: str) -> str:
    """The full name of a `field` of element `number`, in an array of `count` structs."""
    return f"{name}({number}).{field}" if count > 1 else f"{name}.{field}"


def _hdf5(path: Path, name: str, item: Any, depth: int) -> _Entries:
    """The arrays within an HDF5 `item` of a version 7.3 file, which lies `depth` levels deep in structs and cells.

    MATLAB stores columns first, so HDF5 has the axes reversed.
    """
    kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
    if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs or item.attrs.get("MATLAB_empty", 0):
        return
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        yield name, Variable(shape, 8 * math.prod(shape), True, partial(_read_sparse, path, item.name, shape))
    elif isinstance(item, h5py.Group):
        for field, part in item.items():
            if _holds_references(part) and "MATLAB_class" not in part.attrs:  # a field of an array of structs
                for number, reference in enumerate(part[()].ravel(), start=1):
                    yield from _hdf5(path, _field(name, number, part.size, field), item.file[reference], depth + 1)
            else:
                yield from _hdf5(path, f"{name}.{field}", part, depth + 1)
    elif _holds_references(item):
        for number, reference in enumerate(item[()].ravel(), start=1):
            yield from _hdf5(path, f"{name}{{{number}}}", item.file[reference], depth + 1)
    elif isinstance(item, h5py.Dataset):
        size = max(item.dtype.itemsize, 8) * item.size
        yield name, Variable(item.shape[::-1], size, kind != "char", partial(_read_dataset, path, item.name, kind))


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and bool(h5py.check_ref_dtype(item.dtype))


def _read_dataset(path: Path, address: str, kind: str) -> Array:
    with h5py.File(path, locking=False) as file:
        values = _complex(np.asarray(file[address][()])).T
    return np.array("".join(map(chr, values.ravel()))) if kind == "char" else values


def _read_sparse(path: Path, address: str, shape: tuple[int, int]) -> Array:
    with h5py.File(path, locking=False) as file:
        group = file[address]
        if "data" not in group:
            return np.zeros(shape)
        parts = _complex(group["data"][()]), group["ir"][()].astype(int), group["jc"][()].astype(int)
    matrix = scipy.sparse.csc_array(parts, shape)
    matrix.check_format()
    return matrix.toarray()


def _complex(values: Array) -> Array:
    """The values of an HDF5 dataset, with MATLAB's pairs of `real` and `imag` as complex numbers."""
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values

"""Named arrays from `.npz` and `.mat` files, with their size checked before they are unpacked."""

import json
import math
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.io.text import check_readable, plain_name
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import replacing

FORMAT_VERSION = 1

type _Contents = tuple[Mapping[str, int], Callable[[str], Any]]
"""The size in bytes of each variable in a file, and a function that reads one."""


def read_arrays(path: Path, wanted: Collection[str]) -> tuple[dict[str, Array], list[str]]:
    """Those of the `wanted` arrays that a file has, in any letter case, and the names of all that it has."""
    check_readable(path, MAX_ARRAY_BYTES)
    try:
        with (_open_mat if path.suffix.lower() == ".mat" else _open_npz)(path) as (sizes, read):
            spellings = {plain_name(name): name for name in sizes} | {name: name for name in sizes}
            names = {key: name for key in wanted if (name := spellings.get(key, spellings.get(plain_name(key))))}
            if (size := sum(sizes[name] for name in names.values())) > MAX_ARRAY_BYTES:
                raise InputError(
                    f"it unpacks to {size / 2**30:,.1f} GiB, above the limit of {MAX_ARRAY_BYTES / 2**30:g} GiB"
                )
            return {key: np.asarray(read(name)) for key, name in names.items()}, list(sizes)
    except InputError:
        raise
    except Exception as error:  # NumPy, SciPy and h5py report damage through many unrelated classes.
        kind = ".mat" if path.suffix.lower() == ".mat" else ".npz"
        raise InputError(f"not a readable {kind} file; it may be truncated or damaged ({error})") from None


@contextmanager
def _open_npz(path: Path) -> Iterator[_Contents]:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:

        def size(member: str) -> int:
            with archive.open(member) as file:
                read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
                shape, _, dtype = read_header(file)
            return math.prod(shape) * max(dtype.itemsize, 8)

        def read(name: str) -> Array:
            with archive.open(f"{name}.npy") as file:
                return npy.read_array(file, allow_pickle=False)

        yield {member[:-4]: size(member) for member in archive.namelist() if member.endswith(".npy")}, read


@contextmanager
def _open_mat(path: Path) -> Iterator[_Contents]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            arrays = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
            # MATLAB stores columns first, so the axes come out reversed.
            yield {name: 8 * item.size for name, item in arrays.items()}, lambda name: arrays[name][()].T
    else:
        with path.open("rb") as file:
            sizes = {name: 8 * math.prod(shape) for name, shape, kind in scipy.io.whosmat(file) if kind not in _NESTED}
            yield sizes, lambda name: scipy.io.loadmat(file, variable_names=[name])[name]


_NESTED = ("cell", "struct", "object", "sparse", "function", "opaque")


def check_version(version: Any) -> None:
    """Refuse a file from a later release."""
    number = np.asarray(version)
    if number.size != 1 or number.dtype.kind not in "fiu" or not number.item() >= 1 or number.item() % 1:
        raise InputError(f"format_version must be a whole number from 1 on, not {number.tolist()!r}")
    if number.item() > FORMAT_VERSION:
        raise InputError(
            f"format_version is {number.item():g}, but this eit3d reads up to {FORMAT_VERSION}; upgrade it"
        )


def write_arrays(path: Path, arrays: Mapping[str, Any], provenance: Mapping[str, Any]) -> None:
    """Save a versioned `.npz` without pickles, leaving out values that are None."""
    stated = {name: value for name, value in arrays.items() if value is not None}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, provenance=json.dumps(dict(provenance)), **stated)


def read_provenance(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """The JSON object under `provenance`. Whatever else another program put there is kept as text."""
    text = str(arrays.get("provenance", "{}"))
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    return value if isinstance(value, dict) else {"note": text}


def read_scalar(arrays: Mapping[str, Array], name: str) -> Any:
    """A lone number, or None if there is none."""
    if name in arrays and (arrays[name].size != 1 or arrays[name].dtype.kind not in "fiu"):
        raise InputError(f"{name} must be one number")
    return arrays[name].item() if name in arrays else None

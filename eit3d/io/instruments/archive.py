"""Named arrays from `.npz` and `.mat` files, with their size checked before they are unpacked."""

import json
import math
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from eit3d.errors import InputError
from eit3d.io.instruments.variables import Variable, Variables, damaged
from eit3d.io.text import check_readable, plain_name
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import replacing
from eit3d.version import FORMAT_VERSION

_COMPRESSED = "drive", "sense", "cells", "regions"
"""The arrays that are compressed in an `.npz` file."""


def open_archive(path: Path) -> Variables:
    """The variables of a `.mat` or `.npy` file, or else of an `.npz` file."""
    check_readable(path, MAX_ARRAY_BYTES)
    kind = path.suffix.lower() if path.suffix.lower() in (".mat", ".npy") else ".npz"
    try:
        if kind == ".mat":
            from eit3d.io.instruments.matlab import matlab_variables

            return Variables(kind, matlab_variables(path))
        if kind == ".npy":
            with path.open("rb") as file:
                return Variables(kind, {path.stem: _variable(file, partial(np.load, path, allow_pickle=False))})
        with zipfile.ZipFile(path) as archive:
            entries = {
                member[:-4]: _variable(archive.open(member), partial(_unzip, path, member))
                for member in archive.namelist()
                if member.endswith(".npy")
            }
            return Variables(kind, entries)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # NumPy, SciPy and h5py report damage through many unrelated classes.
        raise damaged(kind, error) from None


def _variable(file: IO[bytes], read: Any) -> Variable:
    """The variable that the header of an open `.npy` file describes, and that `read` will load. The file is closed."""
    npy = np.lib.format
    with file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    return Variable(shape, math.prod(shape) * max(dtype.itemsize, 8), dtype.kind in "fiucb", read)


def _unzip(path: Path, member: str) -> Array:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def check_version(version: Any) -> None:
    """Refuse a `format_version` that is no whole number from 1 on, or that is from a later release."""
    number = np.asarray(version)
    if number.size != 1 or number.dtype.kind not in "fiu" or not number.item() >= 1 or number.item() % 1:
        raise InputError(f"format_version must be a whole number from 1 on, not {number.tolist()!r}")
    if number.item() > FORMAT_VERSION:
        raise InputError(
            f"format_version is {number.item():g}, but this eit3d reads up to {FORMAT_VERSION}; upgrade it"
        )


def write_arrays(path: Path, arrays: Mapping[str, Any], provenance: Mapping[str, Any]) -> None:
    """Save a versioned `.npz` or `.mat` without pickles, leaving out values that are None."""
    stated = {name: value for name, value in arrays.items() if value is not None}
    with replacing(path) as temporary, temporary.open("wb") as file:
        stated |= {"format_version": FORMAT_VERSION, "provenance": json.dumps(dict(provenance))}
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, stated, do_compression="drive" in stated)
        else:  # The weights of readings are nearly all zeros, but measured values would take long and gain little.
            with zipfile.ZipFile(file, "w") as archive:
                for name, value in stated.items():
                    member = zipfile.ZipInfo(f"{name}.npy")
                    member.compress_type = zipfile.ZIP_DEFLATED if name in _COMPRESSED else zipfile.ZIP_STORED
                    with archive.open(member, "w", force_zip64=True) as stream:
                        np.lib.format.write_array(stream, np.asanyarray(value), allow_pickle=False)


def read_provenance(variables: Variables) -> dict[str, Any]:
    """The JSON object under `provenance`. Whatever else another program put there is kept as text."""
    stored = variables.get("provenance")
    text = "{}" if stored is None else str(stored.squeeze())
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    return value if isinstance(value, dict) else {"note": text}


def read_scalar(variables: Variables, name: str, kinds: str = "") -> Any:
    """The single number in the variable `name`, or None if the file has no such variable.

    The number must be real, or of one of NumPy's further `kinds`, such as "c". A field of a struct does not count,
    since it is another program's.
    """
    names = [entry for entry in variables.entries if plain_name(entry) == name]
    if not names:
        return None
    value = variables[names[0]]
    if value.size != 1 or value.dtype.kind not in f"fiub{kinds}":
        raise InputError(f"{name} must be one number")
    return value.item()

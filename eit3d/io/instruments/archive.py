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

_SPARSE = "drive", "sense", "cells", "regions"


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
            members = [each for each in archive.namelist() if each.endswith(".npy")]
            return Variables(
                kind, {each[:-4]: _variable(archive.open(each), partial(_unzip, path, each)) for each in members}
            )
    except (InputError, MemoryError):
        raise
    except Exception as error:  # NumPy, SciPy and h5py report damage through many unrelated classes.
        raise damaged(kind, error) from None


def _variable(file: IO[bytes], read: Any) -> Variable:
    npy = np.lib.format
    with file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    return Variable(shape, math.prod(shape) * max(dtype.itemsize, 8), dtype.kind in "fiucb", read)


def _unzip(path: Path, member: str) -> Array:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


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
                    (member := zipfile.ZipInfo(f"{name}.npy")).compress_type = zipfile.ZIP_DEFLATED * (name in _SPARSE)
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
    """A lone number, real or of other `kinds`, or None if there is none. One within a struct is another program's."""
    found = [each for each in variables.entries if plain_name(each) == name]
    if found and ((value := variables[found[0]]).size != 1 or value.dtype.kind not in f"fiub{kinds}"):
        raise InputError(f"{name} must be one number")
    return value.item() if found else None

"""eit3d's own arrays, in an `.npz` or `.mat` file."""

from collections.abc import Mapping

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.errors import InputError
from eit3d.io import archive
from eit3d.io.formats import Data, Source
from eit3d.io.frames import picked
from eit3d.runtime.arrays import Array

SUFFIXES = (".npz", ".mat")

_KEYS = ("format_version", "dtn_difference", "background", "noise_level", "provenance")
CURRENT_KEYS = ("currents", "current_patterns")
VOLTAGE_KEYS = ("voltages", "frame_voltage")


def read(source: Source) -> Data:
    """Boundary data if the file has that, and else electrode data."""
    current_key, voltage_key = source.current_key, source.voltage_key
    current_keys = (current_key,) if current_key else CURRENT_KEYS
    voltage_keys = (voltage_key,) if voltage_key else VOLTAGE_KEYS
    arrays, names = archive.read_arrays(source.path, [*_KEYS, *current_keys, *voltage_keys])
    archive.check_version(arrays.get("format_version", 1))
    if "dtn_difference" in arrays:
        background = archive.read_scalar(arrays, "background")
        data = BoundaryData(
            arrays["dtn_difference"],
            1.0 if background is None else background,
            archive.read_scalar(arrays, "noise_level") or None,
            archive.read_provenance(arrays),
        )
        data.check_is_difference()
        return data
    voltages = pick_array(arrays, (*voltage_keys, "dtn_difference"), names, "--voltage-key")
    currents = pick_array(arrays, current_keys, names, "--current-key")
    noise_level = archive.read_scalar(arrays, "noise_level") or None
    return ElectrodeData(currents, picked(voltages, source.frames), noise_level, archive.read_provenance(arrays))


def pick_array(arrays: Mapping[str, Array], keys: tuple[str, ...], available: list[str], flag: str) -> Array:
    """The first of `keys` that the file has."""
    for key in keys:
        if key in arrays:
            return arrays[key]
    raise InputError(f"it has no {' or '.join(keys)}, only {', '.join(available) or 'nothing'}; name one with {flag}")

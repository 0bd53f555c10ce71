"""eit3d's own arrays, or bare vectors, in an `.npz`, `.npy` or `.mat` file."""

import math
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.readings import BareReadings, Readings, measured
from eit3d.errors import InputError
from eit3d.io import archive
from eit3d.io.formats import Data, SeveralRecordings, Source
from eit3d.io.frames import picked, with_frames
from eit3d.io.variables import Variables, listing

TITLE = "arrays"
SUFFIXES = (".npz", ".mat", ".npy")

CURRENT_KEYS = ("currents", "current_patterns")
VOLTAGE_KEYS = ("voltages", "frame_voltage")
_LEAST_VECTOR = 40
"""The readings of eight electrodes. A shorter array is not taken for data, unless it is named."""


def read(source: Source) -> Data:
    """Boundary data, readings, matrices of currents and voltages, or failing those a bare vector."""
    variables, key = source.variables, source.voltage_key
    archive.check_version(variables["format_version"] if "format_version" in variables.entries else 1)
    facts: dict[str, Any] = {
        "noise_level": archive.read_scalar(variables, "noise_level") or None,
        "provenance": archive.read_provenance(variables),
    }
    if (matrix := variables.get("dtn_difference")) is not None:
        background = archive.read_scalar(variables, "background")
        data = BoundaryData(matrix, 1.0 if background is None else background, **facts)
        data.check_is_difference()
        return data
    if variables.find("drive") and variables.find("sense"):
        return with_frames(_readings(variables, source, facts), source.frames)
    current_keys = (source.current_key,) if source.current_key else CURRENT_KEYS
    if source.current_key or variables.find(*current_keys):
        voltages = variables.pick((key,) if key else VOLTAGE_KEYS, "--voltage-key")
        return measured(variables.pick(current_keys, "--current-key"), picked(voltages, source.frames), **facts)
    values = variables.pick((key or variables.find("readings") or _only_vector(variables),), "--voltage-key")
    return with_frames(BareReadings.of(values, **facts), source.frames)


def _readings(variables: Variables, source: Source, facts: dict[str, Any]) -> Readings:
    drive, sense = (variables.pick((name,), "--voltage-key") for name in ("drive", "sense"))
    flags: dict[str, Any] = {name: bool(archive.read_scalar(variables, name)) for name in ("relative", "open_ended")}
    if source.as_protocol:
        return Readings(drive, sense, np.full(drive.shape[:1], np.nan), **flags)
    values = variables.pick((source.voltage_key or "readings",), "--voltage-key")
    return Readings(drive, sense, values, variables.get("times"), **flags, **facts)


def _only_vector(variables: Variables) -> str:
    names = [
        name for name, each in variables.entries.items() if each.numeric and math.prod(each.shape) >= _LEAST_VECTOR
    ]
    if len(names) > 1:
        raise SeveralRecordings(names)
    if not names:
        raise InputError(
            f"it has no readings, voltages or dtn_difference, only {listing(list(variables.entries))}; "
            "name one with --voltage-key"
        )
    return names[0]

"""eit3d's own arrays, or bare vectors, in an `.npz`, `.npy` or `.mat` file."""

import math
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.readings import LEAST_READINGS, BareReadings, Readings, as_values, measured
from eit3d.errors import InputError
from eit3d.io.formats import Data, SeveralRecordings, Source
from eit3d.io.instruments import archive
from eit3d.io.instruments.frames import chosen_frequency, picked, select_frames
from eit3d.io.instruments.variables import CURRENT_UNITS, VOLTAGE_UNITS, Variables, listing
from eit3d.runtime.arrays import Array

TITLE = "arrays"
SUFFIXES = (".npz", ".mat", ".npy")

CURRENT_KEYS = ("currents", "current_patterns")
"""The usual names of the matrix of currents, in order of preference."""
VOLTAGE_KEYS = ("voltages", "frame_voltage")
"""The usual names of the array of voltages, in order of preference."""


def read(source: Source) -> Data:
    """Read boundary data, readings, matrices of currents and voltages, or failing those a bare vector."""
    variables = source.variables
    key = source.voltage_key
    archive.check_version(variables["format_version"] if "format_version" in variables.entries else 1)
    facts: dict[str, Any] = {
        "noise_level": archive.read_scalar(variables, "noise_level") or None,
        "provenance": archive.read_provenance(variables),
    }
    matrix = variables.get("dtn_difference")
    if matrix is not None:
        background = archive.read_scalar(variables, "background", "c")
        facts["background_susceptivity"] = archive.read_scalar(variables, "background_susceptivity") or 0.0
        data = BoundaryData(matrix, 1.0 if background is None else background, **facts)
        data.check_is_difference()
        return data
    if variables.find("drive") and variables.find("sense"):
        return select_frames(_readings(variables, source, facts), source.frames)
    current_keys = (source.current_key,) if source.current_key else CURRENT_KEYS
    if source.current_key or variables.find(*current_keys):
        voltages = _values((key,) if key else VOLTAGE_KEYS, source, facts)
        currents = _in_base_units(variables.pick(current_keys, "--current-key"), variables.unit("A", CURRENT_UNITS))
        return measured(currents, picked(voltages, source.frames), **facts)
    key = key or variables.find("readings") or _only_vector(variables)
    values = _values((key,), source, facts)
    is_stated = key == "readings" and values.ndim == 2 and (len(values) >= LEAST_READINGS or len(values.T) == 1)
    return select_frames((BareReadings if is_stated else BareReadings.of)(as_values(values), **facts), source.frames)


def _readings(variables: Variables, source: Source, facts: dict[str, Any]) -> Readings:
    """The readings of a file with `drive` and `sense`. `facts` has their noise level and their provenance."""
    drive, sense = (variables.pick((name,), "--voltage-key") for name in ("drive", "sense"))
    drive = _in_base_units(drive, variables.unit("A", CURRENT_UNITS))
    flags: dict[str, Any] = {name: bool(archive.read_scalar(variables, name)) for name in ("relative", "open_ended")}
    if source.as_protocol:
        return Readings(drive, sense, np.full(drive.shape[:1], np.nan), **flags)
    values = _values((source.voltage_key or "readings",), source, facts)
    return Readings(drive, sense, values, variables.get("times"), **flags, **facts)


def _values(keys: tuple[str, ...], source: Source, facts: dict[str, Any]) -> Array:
    """The array under the first of the `keys`, in volts, at the source's frequency or else the lowest.

    Any `frequencies` of the file run along the array's last axis. The choice is added to the provenance in `facts`.
    """
    size = source.variables.unit("V", VOLTAGE_UNITS, "units?")
    values = _in_base_units(source.variables.pick(keys, "--voltage-key"), size)
    entry = source.variables.entries.get("frequencies")
    if not (entry and entry.numeric and values.size and math.prod(entry.shape) in (1, *values.shape[-1:])):
        return values
    chosen, frequency_facts = chosen_frequency(source.variables["frequencies"].real.ravel(), source.frequency)
    facts["provenance"] |= frequency_facts
    if values.shape[-1:] != chosen.shape:
        return values
    return values[..., chosen] if chosen.sum() > 1 else values[..., chosen.argmax()]


def _in_base_units(values: Array, size: float) -> Array:
    """Values times the `size` of their unit. They are left as they are if that is 1."""
    return values if size == 1 else size * as_values(values)


def _only_vector(variables: Variables) -> str:
    """The name of the one numeric array that is large enough to be a bare vector of readings."""
    names = [
        name
        for name, entry in variables.entries.items()
        if entry.numeric and math.prod(entry.shape) >= LEAST_READINGS and name != "frequencies"
    ]
    if len(names) > 1:
        raise SeveralRecordings(names)
    if not names:
        raise InputError(
            f"it has no readings, voltages or dtn_difference, only {listing(list(variables.entries))}; "
            "name one with --voltage-key"
        )
    return names[0]

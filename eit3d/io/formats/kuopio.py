"""The `.mat` files of the Kuopio Tomography Challenge 2023."""

import numpy as np

from eit3d.electrodes.readings import Readings, as_values, check_size
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import select_frames

TITLE = "Kuopio Tomography Challenge"
SUFFIXES = (".mat",)


def recognises(source: Source) -> bool:
    """Whether the file has the challenge's names for its patterns."""
    names = source.variables.entries.keys()
    return "Mpat" in names and bool({"Inj", "Injref"} & names)


def read(source: Source) -> Readings:
    """Read the challenge's readings.

    `Inj` or `Injref` has a column of milliamperes for each drive. Under each drive, `Uel` or `Uelref` has a reading for
    each column of `Mpat`.
    """
    is_reference = (source.voltage_key or "").lower() == "uelref"
    return from_patterns(source, ("Injref", "Inj") if is_reference else ("Inj", "Injref"), "Mpat", ("Uel", "Uelref"))


def from_patterns(source: Source, drives: tuple[str, ...], pairs: str, voltages: tuple[str, ...]) -> Readings:
    """Readings of every measurement pattern under every drive, from the variables of a `.mat` file.

    `drives` are the possible names of the currents (electrodes, drives) in mA, and `voltages` those of the values in V,
    unless the user has named others. `pairs` is the name of the measurement patterns (electrodes, patterns).
    """
    variables = source.variables
    key = source.voltage_key
    currents = variables.pick((source.current_key,) if source.current_key else drives, "--current-key")
    senses = variables[pairs]
    values = as_values(variables.pick((key,) if key else voltages, "--voltage-key"))
    if currents.ndim != 2 or senses.ndim != 2 or currents.dtype.kind not in "fiu":
        raise InputError(f"{drives[0]} and {pairs} must be matrices with a row for each electrode")
    count = currents.shape[1] * senses.shape[1]
    check_size(count, len(currents))
    if values.size % count:
        raise InputError(
            f"{currents.shape[1]} drives and {senses.shape[1]} pairs need {count} readings, not {values.size}"
        )
    drive = np.repeat(1e-3 * currents.T, senses.shape[1], axis=0)
    sense = np.tile(senses.T, (currents.shape[1], 1))
    return select_frames(Readings(drive, sense, values.reshape(count, -1, order="F")), source.frames)

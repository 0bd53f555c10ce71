"""The `.mat` files of the Kuopio Tomography Challenge 2023."""

import numpy as np

from eit3d.electrodes.readings import Readings, as_values, check_size
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import with_frames

TITLE = "Kuopio Tomography Challenge"
SUFFIXES = (".mat",)


def recognises(source: Source) -> bool:
    """Whether it has the challenge's names for its patterns."""
    names = source.variables.entries.keys()
    return "Mpat" in names and bool({"Inj", "Injref"} & names)


def read(source: Source) -> Readings:
    """`Inj` has a column of milliamperes for each drive, under which `Uel` has a reading for each column of `Mpat`."""
    order = -1 if (source.voltage_key or "").lower() == "uelref" else 1
    return from_patterns(source, ("Inj", "Injref")[::order], "Mpat", ("Uel", "Uelref"))


def from_patterns(source: Source, drives: tuple[str, ...], pairs: str, voltages: tuple[str, ...]) -> Readings:
    """From the variables of these names, unless the user has named others."""
    variables, key = source.variables, source.voltage_key
    currents = variables.pick((source.current_key,) if source.current_key else drives, "--current-key")
    senses, values = variables[pairs], as_values(variables.pick((key,) if key else voltages, "--voltage-key"))
    if currents.ndim != 2 or senses.ndim != 2 or currents.dtype.kind not in "fiu":
        raise InputError(f"{drives[0]} and {pairs} must be matrices with a row for each electrode")
    check_size(count := currents.shape[1] * senses.shape[1], len(currents))
    if values.size % count:
        raise InputError(
            f"{currents.shape[1]} drives and {senses.shape[1]} pairs need {count} readings, not {values.size}"
        )
    drive, sense = np.repeat(1e-3 * currents.T, senses.shape[1], axis=0), np.tile(senses.T, (currents.shape[1], 1))
    return with_frames(Readings(drive, sense, values.reshape(count, -1, order="F")), source.frames)

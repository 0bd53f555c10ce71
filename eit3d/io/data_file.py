"""Boundary data and electrode data, in whichever format a file's name says."""

import warnings
from pathlib import Path

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.errors import Eit3dWarning, InputError
from eit3d.io import archive
from eit3d.io.formats import Data, Source, creitive, formats
from eit3d.io.text import PathLike, about


def load_data(
    path: PathLike,
    *,
    frames: str | None = None,
    current_key: str | None = None,
    voltage_key: str | None = None,
    currents: PathLike | None = None,
) -> Data:
    """Read an `.npz`, `.mat`, `.csv` or crEITive `.dat` file.

    The keywords are for electrode data: `frames` picks some, as in "1-50,60"; the keys name the arrays
    of an `.npz` or `.mat` file; and `currents` is the CSV matrix that goes with a CSV matrix of voltages.
    """
    source = Source(Path(path), frames, current_key, voltage_key, Path(currents) if currents else None)
    with about(source.path):
        suited = (each for each in formats().values() if source.path.suffix.lower() in each.SUFFIXES)
        data = next(suited, formats()["arrays"]).read(source)
        if frames and isinstance(data, BoundaryData):
            raise InputError("only electrode data has frames")
    return data


def check_data_suffix(path: Path, electrodes: bool) -> None:
    """Refuse a name that `save_data` has no format for."""
    if path.suffix.lower() not in ((".npz",) if electrodes else (".npz", ".dat")):
        raise InputError(f"{path}: the name must end in .npz" + ("" if electrodes else ", or in .dat for crEITive"))


def save_data(data: Data, path: PathLike) -> None:
    """Write an `.npz` file, or crEITive's `dnmap` if the name ends in `.dat`."""
    path = Path(path)
    check_data_suffix(path, isinstance(data, ElectrodeData))
    if isinstance(data, BoundaryData) and path.suffix.lower() == ".dat":
        if data.background != 1:
            message = f"{path}: a dnmap has background 1, so it holds the conductivity divided by {data.background:g}"
            warnings.warn(message, Eit3dWarning, stacklevel=2)
        creitive.write_dnmap(data, path)
    else:
        arrays = {name: value for name, value in vars(data).items() if name != "provenance"}
        archive.write_arrays(path, arrays, data.provenance)

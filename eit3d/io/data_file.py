"""Boundary data and measurements, in whichever format a file's name and content say."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.protocols import Protocol, protocol_name
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.errors import Eit3dWarning, InputError, unknown, verbatim, warn_about
from eit3d.geometry.admittivity import written
from eit3d.io.formats import Data, Format, Source, creitive, formats, pair_table, voltage_table
from eit3d.io.instruments import archive
from eit3d.io.instruments.folder import frame_files, stacked
from eit3d.io.instruments.frames import chosen_frequency, is_near
from eit3d.io.text import PathLike, about, check_readable
from eit3d.limits import MAX_DATA_BYTES
from eit3d.runtime.progress import status
from eit3d.settings import FREQUENCY

_UNKNOWN = "an unknown format, though the file may be intact; docs/instruments.md lists those that eit3d reads"


def load_data(
    path: PathLike,
    *,
    frames: str | None = None,
    current_key: str | None = None,
    voltage_key: str | None = None,
    currents: PathLike | None = None,
    frequency: float | None = None,
) -> Data:
    """Read a data file of any known format, or a folder with a file for each frame.

    The keywords are for electrode data: `frames` picks some, as in "1-50,60"; the keys name the arrays
    of an `.npz` or `.mat` file; `currents` is the CSV matrix that goes with a CSV matrix of voltages; and
    `frequency` picks one in Hz, in place of the lowest.
    """
    source = Source(Path(path), frames, current_key, voltage_key, Path(currents) if currents else None)
    with about(source.path), status("Reading the data"):
        return read_source(
            replace(source, frequency=None if frequency is None else FREQUENCY.check("frequency", frequency))
        )[0]


def frequency_of(data: Data) -> float | None:
    """The one that was read, if its file states any."""
    return stated if isinstance(stated := data.provenance.get("frequency"), float) else None


def load_reference(path: PathLike, frequency: float | None, **keys: Any) -> Data:
    """`load_data`, at the data's `frequency` if the file has that. Another one gets a warning."""
    found = load_data(path, **keys)
    if not frequency or (own := frequency_of(found)) is None or is_near(own, frequency):
        return found
    with suppress(InputError):
        return load_data(path, frequency=frequency, **keys)
    warnings.warn(f"the data is for {frequency:g} Hz, but the reference for {own:g} Hz", Eit3dWarning, stacklevel=2)
    return found


def read_source(source: Source) -> tuple[Data, str]:
    """The data of a file or a folder, and the title of its format."""
    if (source.path / "protocol.dat").is_file():  # ResIPy keeps a survey in a folder.
        return read_source(replace(source, path=source.path / "protocol.dat"))
    if source.path.is_dir():
        suffixes = {suffix for each in formats().values() for suffix in each.SUFFIXES}
        paths = list(frame_files(source.path, suffixes, source.frames).values())
        data = stacked(paths, lambda path: read_source(replace(source, path=path, frames=None))[0])
        return data, _title(_format_of(replace(source, path=paths[0])))
    kind = _format_of(source)
    found = kind.read(source)
    if source.frames and isinstance(found, BoundaryData):
        raise InputError("only electrode data has frames")
    if source.frequency:
        if (stated := frequency_of(found)) is None:
            raise InputError("it states no frequencies to pick from")
        chosen_frequency(np.array([stated]), source.frequency)
    return found, _title(kind)


def _title(kind: Format) -> str:
    return getattr(kind, "TITLE", kind.SUFFIXES[0])


def _format_of(source: Source) -> Format:
    check_readable(source.path, MAX_DATA_BYTES)
    suffix = source.path.suffix.lower()
    suited = [each for each in formats().values() if suffix in each.SUFFIXES]
    if suffix in (".mat", ".npz") and re.fullmatch(rb"[ -~\s]{129,}", source.start):
        raise InputError(f"an unknown format: this is text, and no {suffix} file; in Octave, save with -v7")
    for each in sorted(suited, key=lambda each: not hasattr(each, "recognises")):
        if not hasattr(each, "recognises") or each.recognises(source):
            return each
    if not suited and source.start.startswith(b"PK"):
        return formats()["arrays"]
    raise InputError(_UNKNOWN)


def load_protocol(source: Protocol | PathLike, folder: Path = Path()) -> Protocol:
    """A protocol's name in its one spelling, or the drives and pairs of a file relative to `folder`."""
    if isinstance(source, Readings):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a protocol is a name, a file or Readings, not {type(source).__name__}")
    if name := protocol_name(str(source)):
        return name
    if not (path := folder / source).exists() and not path.suffix:
        raise InputError(f"{unknown('protocol', str(source), ['adjacent', 'opposite', 'skip-N'])} (or give a file)")
    with about(path):
        data = read_source(Source(path, as_protocol=True))[0]
        if isinstance(data, BoundaryData | BareReadings):
            raise InputError("it does not list drives and pairs, as a table with the columns a, b, m and n does")
    return data if isinstance(data, Readings) else Readings.from_matrix(data.currents, data.voltages)


def check_data_suffix(path: Path, electrodes: bool | None) -> None:
    """Refuse a name that `save_data` has no format for, with `electrodes`, without, or with None for either."""
    suffixes = [".npz", ".mat"] + [".csv"] * (electrodes is not False) + [".dat"] * (not electrodes)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{verbatim(path)}: the name must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")


def save_data(data: Data, path: PathLike) -> None:
    """Write an `.npz` or a `.mat` file, electrode data as a `.csv` table, or crEITive's `dnmap` as `.dat`."""
    path = Path(path)
    check_data_suffix(path, not isinstance(data, BoundaryData))
    if isinstance(data, BoundaryData) and path.suffix.lower() == ".dat":
        if data.background_admittivity != 1:
            background = written(data.background_admittivity)
            warn_about(path, f"a dnmap has background 1, so it holds the conductivity divided by {background}")
        creitive.write_dnmap(data, path)
    elif path.suffix.lower() != ".csv":
        arrays = {"readings" if name == "values" else name: value for name, value in vars(data).items()}
        arrays["background_susceptivity"] = arrays.get("background_susceptivity") or None
        facts = {name: each for name, each in arrays.pop("provenance").items() if name != "frequencies"}  # One is left.
        archive.write_arrays(path, arrays, facts)
    elif isinstance(data, Readings):
        pair_table.write(data, path)
    elif isinstance(data, ElectrodeData):
        voltage_table.write(data, path)
    else:
        raise InputError(
            f"{verbatim(path)}: a table lists drives and pairs, which a bare vector lacks; use .npz or .mat"
        )

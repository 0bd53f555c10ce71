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
from eit3d.geometry.admittivity import format_complex
from eit3d.io.formats import Data, Format, Source, creitive, formats, pair_table, voltage_table
from eit3d.io.instruments import archive
from eit3d.io.instruments.folder import frame_files, stacked
from eit3d.io.instruments.frames import chosen_frequency, is_near
from eit3d.io.text import PathLike, check_readable, errors_about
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

    The suffix and the content decide the format. The keywords are for electrode data. The call does not communicate
    between ranks.

    Parameters
    ----------
    path : str or path
        The file or the folder.
    frames : str, optional
        The frames to keep, as in "1-50,60". They count from 1, unless the file or the folder numbers them.
    current_key, voltage_key : str, optional
        The names of the arrays of currents and of voltages in an `.npz` or `.mat` file.
    currents : str or path, optional
        The CSV matrix of currents, electrodes × patterns, that goes with a CSV matrix of voltages.
    frequency : float, optional
        The frequency to read, in Hz. The default is the file's lowest.

    Returns
    -------
    BoundaryData, ElectrodeData, Readings or BareReadings
        Whichever the file holds. `BareReadings` are values without drives and pairs, which need a protocol; their
        `values` are readings × frames.

    Examples
    --------
    >>> eit3d.save_data(eit3d.Readings.from_pairs([[1, 2, 3, 4]], [0.5], current=1e-3), "readings.csv")
    >>> eit3d.load_data("readings.csv").values
    array([[0.5]])
    """
    source = Source(Path(path), frames, current_key, voltage_key, Path(currents) if currents else None)
    with errors_about(source.path), status("Reading the data"):
        if frequency is not None:
            source = replace(source, frequency=FREQUENCY.check("frequency", frequency))
        return read_source(source)[0]


def frequency_of(data: Data) -> float | None:
    """The frequency in Hz at which data was read, or None if its file states none."""
    stated = data.provenance.get("frequency")
    return stated if isinstance(stated, float) else None


def load_reference(path: PathLike, frequency: float | None, **keys: Any) -> Data:
    """Read a reference at the data's `frequency` in Hz. The other `keys` are those of `load_data`.

    If the file states only other frequencies, its lowest is read, with a warning.
    """
    reference = load_data(path, **keys)
    stated = frequency_of(reference)
    if not frequency or stated is None or is_near(stated, frequency):
        return reference
    with suppress(InputError):
        return load_data(path, frequency=frequency, **keys)
    warnings.warn(f"the data is for {frequency:g} Hz, but the reference for {stated:g} Hz", Eit3dWarning, stacklevel=2)
    return reference


def read_source(source: Source) -> tuple[Data, str]:
    """The data of a file or a folder, and the title of its format."""
    if (source.path / "protocol.dat").is_file():  # ResIPy keeps a survey in a folder.
        return read_source(replace(source, path=source.path / "protocol.dat"))
    if source.path.is_dir():
        suffixes = {suffix for reader in formats().values() for suffix in reader.SUFFIXES}
        paths = list(frame_files(source.path, suffixes, source.frames).values())
        recording = stacked(paths, lambda path: read_source(replace(source, path=path, frames=None))[0])
        return recording, _title(_format_of(replace(source, path=paths[0])))
    kind = _format_of(source)
    data = kind.read(source)
    if source.frames and isinstance(data, BoundaryData):
        raise InputError("only electrode data has frames")
    if source.frequency:
        stated = frequency_of(data)
        if stated is None:
            raise InputError("it states no frequencies to pick from")
        chosen_frequency(np.array([stated]), source.frequency)
    return data, _title(kind)


def _title(kind: Format) -> str:
    """The name of a format for users."""
    return getattr(kind, "TITLE", kind.SUFFIXES[0])


def _format_of(source: Source) -> Format:
    """The format of a file: among those for its suffix, the first that recognises it, or else the one that takes any.

    A zip archive with an unknown suffix counts as an `.npz` file.
    """
    check_readable(source.path, MAX_DATA_BYTES)
    suffix = source.path.suffix.lower()
    suited = [kind for kind in formats().values() if suffix in kind.SUFFIXES]
    if suffix in (".mat", ".npz") and re.fullmatch(rb"[ -~\s]{129,}", source.start):
        raise InputError(f"an unknown format: this is text, and no {suffix} file; in Octave, save with -v7")
    for kind in sorted(suited, key=lambda kind: not hasattr(kind, "recognises")):
        if not hasattr(kind, "recognises") or kind.recognises(source):
            return kind
    if not suited and source.start.startswith(b"PK"):
        return formats()["arrays"]
    raise InputError(_UNKNOWN)


def load_protocol(source: Protocol | PathLike, folder: Path = Path()) -> Protocol:
    """A protocol's name in its one spelling, or the drives and pairs of a file relative to `folder`."""
    if isinstance(source, Readings):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a protocol is a name, a file or Readings, not {type(source).__name__}")
    name = protocol_name(str(source))
    if name:
        return name
    path = folder / source
    if not path.exists() and not path.suffix:
        raise InputError(f"{unknown('protocol', str(source), ['adjacent', 'opposite', 'skip-N'])} (or give a file)")
    with errors_about(path):
        data = read_source(Source(path, as_protocol=True))[0]
        if isinstance(data, BoundaryData | BareReadings):
            raise InputError("it does not list drives and pairs, as a table with the columns a, b, m and n does")
    return data if isinstance(data, Readings) else Readings.from_matrix(data.currents, data.voltages)


def check_data_suffix(path: Path, electrodes: bool | None) -> None:
    """Refuse a file name for which `save_data` has no format.

    `electrodes` is True for electrode data, False for boundary data, and None if the data may be either.
    """
    suffixes = [".npz", ".mat"]
    if electrodes is not False:
        suffixes.append(".csv")
    if not electrodes:
        suffixes.append(".dat")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{verbatim(path)}: the name must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")


def save_data(data: Data, path: PathLike) -> None:
    """Write data in the format that the file's suffix names. An existing file is replaced whole or not at all.

    The call does not communicate, so under MPI make it on one rank.

    Parameters
    ----------
    data : BoundaryData, ElectrodeData, Readings or BareReadings
        The data to write.
    path : str or path
        The file. `.npz` and `.mat` take any data. `.csv` takes `ElectrodeData`, and `Readings` of pairs of electrodes,
        without their noise level. `.dat` takes `BoundaryData` as crEITive's `dnmap`, whose background is always 1.

    Examples
    --------
    >>> readings = eit3d.Readings.from_pairs([[1, 2, 3, 4]], [0.5], current=1e-3)
    >>> eit3d.save_data(readings, "readings.npz")
    """
    path = Path(path)
    check_data_suffix(path, not isinstance(data, BoundaryData))
    if isinstance(data, BoundaryData) and path.suffix.lower() == ".dat":
        if data.background_admittivity != 1:
            background = format_complex(data.background_admittivity)
            warn_about(path, f"a dnmap has background 1, so it holds the conductivity divided by {background}")
        creitive.write_dnmap(data, path)
    elif path.suffix.lower() != ".csv":
        arrays = {"readings" if name == "values" else name: value for name, value in vars(data).items()}
        arrays["background_susceptivity"] = arrays.get("background_susceptivity") or None
        # The file holds one frequency, so the list of all that the source had is dropped.
        provenance = {name: value for name, value in arrays.pop("provenance").items() if name != "frequencies"}
        archive.write_arrays(path, arrays, provenance)
    elif isinstance(data, Readings):
        pair_table.write(data, path)
    elif isinstance(data, ElectrodeData):
        voltage_table.write(data, path)
    else:
        raise InputError(
            f"{verbatim(path)}: a table lists drives and pairs, which a bare vector lacks; use .npz or .mat"
        )

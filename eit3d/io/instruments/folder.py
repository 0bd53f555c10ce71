"""A folder of files as the frames of one recording."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.protocols import aligned
from eit3d.electrodes.readings import Measurement, Readings, as_frames
from eit3d.errors import InputError
from eit3d.io.formats import Data
from eit3d.io.instruments.frames import frame_indices
from eit3d.io.instruments.variables import check_unpacked
from eit3d.io.text import errors_about


def frame_files(folder: Path, suffixes: Collection[str], selection: str | None) -> dict[int, Path]:
    """The files of a folder's frames, by the number that ends each name, in ascending order.

    Only files with one of the `suffixes` count. A `selection` such as "1-50,60" picks some by their numbers.
    """
    try:
        paths = [path for path in folder.iterdir() if path.suffix.lower() in suffixes and path.name[0] != "."]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    names = {path: match for path in paths if (match := re.fullmatch(r"(.*?)([0-9]{1,15})", path.stem))}
    if not names:
        raise InputError(
            "not a file, nor a folder of frames, whose names end in their numbers, such as setup_00001.eit"
        )
    series = Counter((match[1], path.suffix.lower()) for path, match in names.items())
    if len(series) > 1:
        patterns = sorted(repr(f"{prefix}*{suffix}") for prefix, suffix in series)
        raise InputError(f"it mixes the series {' and '.join(patterns[:3])}; give each a folder")
    files = dict(sorted((int(match[2]), path) for path, match in names.items()))
    if len(files) < len(names):
        raise InputError("two of its files have the same number")
    numbers = np.array(list(files))
    if selection:
        numbers = numbers[frame_indices(selection, numbers)]
    return {number: files[number] for number in numbers.tolist()}


def stacked(paths: list[Path], read: Callable[[Path], Data]) -> Measurement:
    """Join the frames of the files at `paths`, which `read` loads, into one recording.

    A file may lack some readings, which are NaN in its frames, or have them in another order.
    """
    recording = None
    frames = []
    times = []
    is_matrix = True
    for path in paths:
        with errors_about(path.name):
            data = read(path)
            if isinstance(data, BoundaryData):
                raise InputError("only electrode data has frames")
            is_matrix = is_matrix and isinstance(data, ElectrodeData)
            data = as_frames(data)
            joint = aligned(recording or data, data)
            if not joint:
                raise InputError("its drives or pairs differ from most of the others; leave it out with --frames")
            recording = joint[0]
            frames.append(joint[1])
            times.append(getattr(data, "times", None))
            check_unpacked(len(frames) * joint[1].nbytes)
    assert recording
    values = np.hstack(
        [np.pad(block, [(0, len(recording.values) - len(block)), (0, 0)], constant_values=np.nan) for block in frames]
    )
    if not isinstance(recording, Readings):
        return replace(recording, values=values)
    known = [seconds for seconds in times if seconds is not None]
    elapsed = np.concatenate(known) - known[0][0] if len(known) == len(times) else None
    recording = replace(recording, values=values, times=elapsed)
    return (is_matrix and recording.as_matrix()) or recording

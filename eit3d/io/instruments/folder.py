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
from eit3d.io.text import about


def frame_files(folder: Path, suffixes: Collection[str], selection: str | None) -> dict[int, Path]:
    """The files whose names end in a number, by that number, which is that of their frame."""
    try:
        paths = [each for each in folder.iterdir() if each.suffix.lower() in suffixes and each.name[0] != "."]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    names = {path: found for path in paths if (found := re.fullmatch(r"(.*?)([0-9]{1,15})", path.stem))}
    if not names:
        raise InputError(
            "not a file, nor a folder of frames, whose names end in their numbers, such as setup_00001.eit"
        )
    series = Counter((found[1], path.suffix.lower()) for path, found in names.items())
    if len(series) > 1:
        raise InputError(
            f"it mixes the series {' and '.join(sorted(repr(f'{a}*{b}') for a, b in series)[:3])}; give each a folder"
        )
    files = dict(sorted((int(found[2]), path) for path, found in names.items()))
    if len(files) < len(names):
        raise InputError("two of its files have the same number")
    numbers = np.array(list(files))
    return {int(each): files[each] for each in numbers[frame_indices(selection, numbers) if selection else slice(None)]}


def stacked(paths: list[Path], read: Callable[[Path], Data]) -> Measurement:
    """The frames of all files as one recording. A file may lack some readings, or have them in another order."""
    whole, frames, times, is_matrix = None, [], [], True
    for path in paths:
        with about(path.name):
            if isinstance(data := read(path), BoundaryData):
                raise InputError("only electrode data has frames")
            is_matrix, data = is_matrix and isinstance(data, ElectrodeData), as_frames(data)
            if not (joint := aligned(whole or data, data)):
                raise InputError("its drives or pairs differ from most of the others; leave it out with --frames")
            whole = joint[0]
            frames.append(joint[1])
            times.append(getattr(data, "times", None))
            check_unpacked(len(frames) * joint[1].nbytes)
    assert whole
    values = np.hstack([np.pad(x, [(0, len(whole.values) - len(x)), (0, 0)], constant_values=np.nan) for x in frames])
    if not isinstance(whole, Readings):
        return replace(whole, values=values)
    known = [each for each in times if each is not None]
    whole = replace(
        whole, values=values, times=np.concatenate(known) - known[0][0] if len(known) == len(times) else None
    )
    return (is_matrix and whole.as_matrix()) or whole

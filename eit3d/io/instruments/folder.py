"""A folder of files as the frames of one recording."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.readings import Measurement, Readings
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
            f"it mixes the series {' and '.join(sorted(f'{a}*{b}' for a, b in series)[:3])}; give each a folder"
        )
    files = dict(sorted((int(found[2]), path) for path, found in names.items()))
    if len(files) < len(names):
        raise InputError("two of its files have the same number")
    numbers = np.array(list(files))
    return {int(each): files[each] for each in numbers[frame_indices(selection, numbers) if selection else slice(None)]}


def stacked(paths: list[Path], read: Callable[[Path], Data]) -> Measurement:
    """All frames of files that share their drives and pairs."""
    first, frames, times = None, [], []
    for path in paths:
        with about(path.name):
            data = read(path)
            if isinstance(data, BoundaryData):
                raise InputError("only electrode data has frames")
            first = first or data
            frames.append(data.voltages if isinstance(data, ElectrodeData) else data.values)
            if not _alike(data, first) or frames[-1].shape[:-1] != frames[0].shape[:-1]:
                raise InputError(
                    f"its drives or pairs differ from those of {paths[0].name}; leave it out with --frames"
                )
            check_unpacked(len(frames) * frames[0].nbytes)
            times.append(getattr(data, "times", None))
    assert first
    values = np.concatenate(frames, axis=-1)
    if isinstance(first, Readings):
        known = [each for each in times if each is not None]
        return replace(
            first, values=values, times=np.concatenate(known) - known[0][0] if len(known) == len(times) else None
        )
    return replace(first, voltages=values) if isinstance(first, ElectrodeData) else replace(first, values=values)


def _alike(one: Measurement, other: Measurement) -> bool:
    names = ("currents", "drive", "sense")
    return type(one) is type(other) and all(
        np.array_equal(getattr(one, each, 0), getattr(other, each, 0)) for each in names
    )

"""The words that name electrodes, drives, readings and frames in warnings."""

from collections.abc import Iterable

import numpy as np

from eit3d.electrodes.recording import Recording
from eit3d.runtime.arrays import Array


def name_numbers(numbers: Iterable[int], noun: str = "electrode", most: int | None = None) -> str:
    """Name some numbers with their `noun`, as in "electrodes 3, 7 and 9 to 16".

    Only the first `most` runs of consecutive numbers are written out. The rest are counted, as in "and 5 more".
    """
    ordered = np.unique(list(numbers))
    parts: list[str] = []
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    for run in runs[:most]:
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    rest = len(ordered) - sum(map(len, runs[:most]))
    if rest:
        parts.append(f"{rest} more")
    text = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"{noun}{'s' if len(ordered) > 1 else ''} {text}"


def name_reading(recording: Recording, index: int | np.intp) -> str:
    """Name one reading of a recording, as in "drive 2 (through electrodes 2 and 3) on electrodes 5 and 6"."""
    drive = name_drives(recording, np.arange(len(recording)) == index)
    return f"{drive} on {name_numbers(np.flatnonzero(recording.roles[1, index]) + 1)}"


def name_drives(recording: Recording, chosen: Array) -> str:
    """Name the drives of the `chosen` readings: by their numbers in the file, by their electrodes, or by both."""
    electrodes = name_numbers(np.flatnonzero(recording.roles[0, chosen].any(axis=0)) + 1)
    if not recording.numbers[chosen].all():
        return f"drives through {electrodes}"
    drives = name_numbers(recording.numbers[chosen], "drive")
    return drives if recording.wide[chosen].any() else f"{drives} (through {electrodes})"

"""The frames of a recording: finding them in a binary file, and picking some.

Picking one frequency of a file.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.errors import InputError, warn_about
from eit3d.io.instruments.variables import listing
from eit3d.runtime.arrays import Array

_LONGEST = 10**8
"""No recording has so many frames, so numbers that far apart are names."""


def float_frames(content: bytes, count: int) -> Array:
    """The whole frames (count, F) of a file that has nothing but little-endian floats."""
    with np.errstate(invalid="ignore"):
        return np.frombuffer(content, "<f4", len(content) // (4 * count) * count).reshape(-1, count).T.astype(float)


def check_end(path: Path, count: int, is_cut: bool) -> None:
    """A recording that was cut off keeps its `count` whole frames."""
    if count < 1:
        raise InputError("it has no whole frame; the file is truncated")
    if is_cut:
        warn_about(path, f"it is truncated within frame {count + 1}, which is left out")


def frame_indices(selection: str, numbers: Array) -> Array:
    """Indices for a selection such as "1-50,60", which includes both ends, among frames with these `numbers`."""
    chosen, low, high = np.zeros(len(numbers), bool), int(numbers.min()), int(numbers.max())
    for part in map(str, selection.split(",") if isinstance(selection, str) else np.ravel(selection)):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if not found or not low <= int(found[1]) <= int(found[2] or found[1]) <= high:
            raise InputError(f"cannot pick the frames {part!r}; write ranges like {low}-{high}, from {low} to {high}")
        within = (numbers >= int(found[1])) & (numbers <= int(found[2] or found[1]))
        if not within.any():
            raise InputError(
                f"there is no frame {part.strip()}; the next one is {numbers[numbers > int(found[1])].min():g}"
            )
        chosen |= within
    return np.flatnonzero(chosen)


def frame_numbers(selection: str | None, count: int) -> Array:
    """Those of the `count` frames that a selection has picked, as far as it tells them."""
    if selection:
        ends = list(map(int, re.findall(r"\d+", " ".join(map(str, np.ravel(selection))))))
        if np.ptp(ends) < _LONGEST:
            chosen = frame_indices(selection, numbers := np.arange(min(ends), max(ends) + 1))
            return numbers[chosen] if len(chosen) == count else np.arange(count)
    return np.arange(count)


def picked(voltages: Array, selection: str | None) -> Array:
    """Some frames of voltages (L, patterns, frames). Pick before checking, so that a bad frame can be left out."""
    if not (selection and voltages.size):
        return voltages
    voltages = np.atleast_3d(voltages)
    return voltages[:, :, frame_indices(selection, 1 + np.arange(voltages.shape[2]))]


def with_frames[T: (Readings, BareReadings)](data: T, selection: str | None, numbers: Array | None = None) -> T:
    """Some frames of readings. They count from 1, unless they have `numbers` of their own."""
    if not selection:
        return data
    chosen = frame_indices(selection, 1 + np.arange(data.values.shape[1]) if numbers is None else numbers)
    times = getattr(data, "times", None)
    return replace(data, values=data.values[:, chosen], **({} if times is None else {"times": times[chosen]}))


_NEAR = 0.01


def is_near(one: float, other: float) -> bool:
    """Whether two frequencies count as the same."""
    return abs(one - other) <= _NEAR * other


def chosen_frequency(known: Array, wanted: float | None) -> tuple[Array, dict[str, Any]]:
    """Which of those `known` are the `wanted` one, or else the lowest, and what the provenance says of it."""
    if not (np.isfinite(known) & (known >= 0)).all():
        raise InputError("the frequencies must be finite numbers of Hz, and not negative")
    distinct: list[float] = []
    for each in np.unique(known).astype(float).tolist():
        distinct += [] if distinct and is_near(each, distinct[-1]) else [each]
    nearest = min(distinct, key=lambda each: abs(each - (wanted or 0.0)))
    if wanted and not is_near(nearest, wanted):
        raise InputError(f"it has no frequency of {wanted:g} Hz, only {listing([f'{each:g}' for each in distinct])}")
    chosen = (known >= nearest) & (known - nearest <= _NEAR * nearest)
    return chosen, {"frequency": nearest, "frequencies": distinct}

"""The frames and frequencies of a recording: finding frames in a binary file, and picking some, or one frequency."""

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
"""The span of frame numbers beyond which they are taken for names, since no recording has so many frames."""
_NEAR = 0.01
"""The relative difference up to which two frequencies count as the same."""


def float_frames(content: bytes, count: int) -> Array:
    """The F whole frames (count, F) of a file that has nothing but little-endian floats, `count` to a frame."""
    with np.errstate(invalid="ignore"):
        return np.frombuffer(content, "<f4", len(content) // (4 * count) * count).reshape(-1, count).T.astype(float)


def check_end(path: Path, count: int, is_cut: bool) -> None:
    """Refuse a recording whose `count` of whole frames is 0, and warn if it `is_cut` within a further frame."""
    if count < 1:
        raise InputError("it has no whole frame; the file is truncated")
    if is_cut:
        warn_about(path, f"it is truncated within frame {count + 1}, which is left out")


def frame_indices(selection: str, numbers: Array) -> Array:
    """Indices for a selection such as "1-50,60", which includes both ends, among frames with these `numbers`."""
    chosen = np.zeros(len(numbers), bool)
    low = int(numbers.min())
    high = int(numbers.max())
    for part in map(str, selection.split(",") if isinstance(selection, str) else np.ravel(selection)):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not match or not low <= first <= last <= high:
            raise InputError(f"cannot pick the frames {part!r}; write ranges like {low}-{high}, from {low} to {high}")
        within = (numbers >= first) & (numbers <= last)
        if not within.any():
            raise InputError(f"there is no frame {part.strip()}; the next one is {numbers[numbers > first].min():g}")
        chosen |= within
    return np.flatnonzero(chosen)


def frame_numbers(selection: str | None, count: int) -> Array:
    """The numbers (count,) of the frames that a `selection` such as "1-50,60" has picked.

    If there is no selection, or it does not name exactly `count` frames, they count from 0.
    """
    if selection:
        ends = list(map(int, re.findall(r"\d+", " ".join(map(str, np.ravel(selection))))))
        if np.ptp(ends) < _LONGEST:
            numbers = np.arange(min(ends), max(ends) + 1)
            chosen = frame_indices(selection, numbers)
            return numbers[chosen] if len(chosen) == count else np.arange(count)
    return np.arange(count)


def picked(voltages: Array, selection: str | None) -> Array:
    """The frames of `voltages` (electrodes, patterns, frames) that a `selection` names, counted from 1.

    Pick before checking the values, so that a bad frame can be left out.
    """
    if not (selection and voltages.size):
        return voltages
    voltages = np.atleast_3d(voltages)
    return voltages[:, :, frame_indices(selection, 1 + np.arange(voltages.shape[2]))]


def select_frames[T: (Readings, BareReadings)](data: T, selection: str | None, numbers: Array | None = None) -> T:
    """Readings with only the frames that a `selection` names. Frames count from 1, unless they have `numbers`."""
    if not selection:
        return data
    chosen = frame_indices(selection, 1 + np.arange(data.values.shape[1]) if numbers is None else numbers)
    times = getattr(data, "times", None)
    return replace(data, values=data.values[:, chosen], **({} if times is None else {"times": times[chosen]}))


def is_near(one: float, other: float) -> bool:
    """Whether two frequencies count as the same."""
    return abs(one - other) <= _NEAR * other


def chosen_frequency(known: Array, wanted: float | None) -> tuple[Array, dict[str, Any]]:
    """A mask of the `known` frequencies in Hz that are the `wanted` one, or else the lowest.

    The second result has the entries for the provenance: the chosen `frequency`, and all distinct `frequencies`.
    """
    if not (np.isfinite(known) & (known >= 0)).all():
        raise InputError("the frequencies must be finite numbers of Hz, and not negative")
    distinct: list[float] = []
    for frequency in np.unique(known).astype(float).tolist():
        if not (distinct and is_near(frequency, distinct[-1])):
            distinct.append(frequency)
    nearest = min(distinct, key=lambda frequency: abs(frequency - (wanted or 0.0)))
    if wanted and not is_near(nearest, wanted):
        raise InputError(
            f"it has no frequency of {wanted:g} Hz, only {listing([f'{frequency:g}' for frequency in distinct])}"
        )
    chosen = (known >= nearest) & (known - nearest <= _NEAR * nearest)
    return chosen, {"frequency": nearest, "frequencies": distinct}

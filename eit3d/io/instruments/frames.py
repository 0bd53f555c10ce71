"""Picking frames of a recording."""

import re
from dataclasses import replace

import numpy as np

from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.errors import InputError
from eit3d.runtime.arrays import Array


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

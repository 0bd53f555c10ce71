"""Picking frames of a recording."""

import re

import numpy as np

from eit3d.errors import InputError
from eit3d.runtime.arrays import Array


def frame_indices(selection: str, count: int) -> Array:
    """Indices for a selection such as "1-50,60", which counts from 1 and includes both ends."""
    indices: list[int] = []
    for part in selection.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= count:
            raise InputError(f"cannot pick the frames {part!r}; write ranges like 1-{count}, from 1 to {count}")
        indices += range(int(found[1]) - 1, int(found[2] or found[1]))
    return np.unique(indices)


def picked(voltages: Array, selection: str | None) -> Array:
    """Some frames of voltages (L, patterns, frames). Pick before checking, so that a bad frame can be left out."""
    if not selection:
        return voltages
    voltages = np.atleast_3d(voltages)
    return voltages[:, :, frame_indices(selection, voltages.shape[2])]

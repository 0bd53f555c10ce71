"""Raw `.get` files of the Goe-MF II: frames of 256 little-endian floats, without a header."""

import re

import numpy as np

from eit3d.electrodes.protocols import Layout
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import with_frames
from eit3d.io.text import check_readable
from eit3d.limits import MAX_ARRAY_BYTES

TITLE = "Goe-MF II"
SUFFIXES = (".get",)

_FRAME, _READINGS, _DRIVES = 256, 208, 16
_AMPERES = 0.00512
"""For one unit of the 16 numbers after the readings."""


def recognises(source: Source) -> bool:
    """Other instruments' `.get` files begin with text."""
    with source.path.open("rb") as file:
        return not re.fullmatch(rb"[ -~\s]{16}", file.read(16))


def read(source: Source) -> Readings:
    """Magnitudes of unknown gain, from the pair after each drive on. Changes of the current are divided out."""
    check_readable(source.path, MAX_ARRAY_BYTES // 2)
    if (size := source.path.stat().st_size) % (4 * _FRAME):
        raise InputError(
            f"its {size} bytes are no whole number of frames of {4 * _FRAME}; it is truncated, or not Goe-MF II's"
        )
    with np.errstate(invalid="ignore"):
        frames = np.fromfile(source.path, "<f4").reshape(-1, _FRAME).T.astype(float)
    currents = _AMPERES * np.repeat(frames[_READINGS : _READINGS + _DRIVES], _READINGS // _DRIVES, axis=0)
    flowing = (currents > 1e-9) & (currents < 1)
    if flowing.mean() < 0.5:
        raise InputError("its frames state no currents, so it is not a file of the Goe-MF II")
    typical = float(np.median(currents[flowing]))
    values = frames[:_READINGS] * typical / np.where(flowing, currents, np.nan)
    pairs = Layout(_DRIVES, _DRIVES, 1, 1, rotating=True).pairs()
    return with_frames(Readings.from_pairs(pairs, values, typical, relative=True, open_ended=False), source.frames)

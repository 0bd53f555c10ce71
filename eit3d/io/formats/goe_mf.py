"""Raw `.get` files of the Goe-MF II: frames of 256 little-endian floats, without a header."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from eit3d.electrodes.protocols import Layout
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import check_end, float_frames, select_frames
from eit3d.io.text import read_text
from eit3d.limits import MAX_TEXT_BYTES

TITLE = "Goe-MF II"
SUFFIXES = (".get",)

_FRAME, _READINGS, _DRIVES = 256, 208, 16
"""The floats in a frame, the readings that it begins with, and the drives whose currents follow those."""
_USUAL_RATE = 13
"""The frame rate in Hz that a `.prl` file states even for a recording in the fast mode."""
_AMPERES = 0.00512
"""The amperes for one unit of the 16 currents that follow a frame's readings."""


def recognises(source: Source) -> bool:
    """Whether the file begins with binary data. Other instruments' `.get` files begin with text."""
    return not re.fullmatch(rb"[ -~\s]{16}", source.start[:16])


def read(source: Source) -> Readings:
    """Read magnitudes of unknown gain, for adjacent drives and pairs. Each drive's list starts with the pair after it.

    Changes of the current are divided out.
    """
    frames = float_frames(source.content, _FRAME)
    pairs = Layout(16, 16, 1, 1, rotating=True).pairs()
    check_end(source.path, frames.shape[1], 4 * frames.size < len(source.content))
    currents = _AMPERES * frames[_READINGS : _READINGS + _DRIVES]
    measured = pairs[:, 2] > pairs[:, 0]
    if frames[:_READINGS][~measured].any():
        measured[:] = True
    else:  # The fast mode has no reciprocal readings, and states no current for its last drive, the 14th.
        currents[13] = currents[12]
    currents = currents[pairs[measured, 0] - 1]
    flowing = (currents > 1e-9) & (currents < 1)
    if flowing.mean() < 0.5:
        raise InputError("its frames state no currents, so it is not a file of the Goe-MF II")
    median_current = float(np.median(currents[flowing]))
    rate = _frame_rate(source.path)
    provenance = {}
    if rate == _USUAL_RATE and not measured.all():
        rate = None
        provenance = {"caveat": f"the .prl file says {_USUAL_RATE} Hz in the fast mode too, so that is not used"}
    values = frames[:_READINGS][measured] * median_current / np.where(flowing, currents, np.nan)
    times = np.arange(frames.shape[1]) / rate if rate else None
    readings = Readings.from_pairs(
        pairs[measured], values, median_current, times=times, relative=True, open_ended=False, provenance=provenance
    )
    return select_frames(readings, source.frames)


def _frame_rate(path: Path) -> float | None:
    """The frame rate in Hz that the `.prl` file of the same name states, or None."""
    for beside in filter(Path.is_file, (path.with_suffix(".prl"), path.with_suffix(".PRL"))):
        with suppress(InputError):
            match = re.search(r"(?i)frame ?rate\D{0,20}(\d{1,6}(?:[.,]\d+)?)", read_text(beside, MAX_TEXT_BYTES))
            if match:
                return float(match[1].replace(",", "."))
    return None

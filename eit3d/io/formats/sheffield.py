"""The Sheffield Mark 1's `.RAW`: frames of 104 little-endian floats, without a header or times."""

import numpy as np

from eit3d.electrodes.protocols import Layout
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import check_end, float_frames, select_frames

TITLE = "Sheffield"
SUFFIXES = (".raw",)

_PROFILE = np.array([849, 213, 87, 45, 28, 21, 19])
"""The inverse gains of the pairs, from the one beside the drive to the opposite one. The figures are EIDORS's."""


def read(source: Source) -> Readings:
    """Read magnitudes of unknown gain. Each drive has the pairs after it, and their reciprocals are not measured."""
    pairs = Layout(16, 16, 1, 1).pairs()
    pairs = pairs[pairs[:, 2] > pairs[:, 0]]
    values = float_frames(source.content, len(pairs))
    apart = pairs[:, 2] - pairs[:, 0]
    if values.size and np.mean((values > 1e-6) & (values < 1e9)) < 0.75:
        raise InputError("an unknown format: its numbers are no magnitudes, as the Sheffield Mark 1's are")
    check_end(source.path, values.shape[1], 4 * values.size < len(source.content))
    gains = _PROFILE[np.minimum(apart, 16 - apart) - 2]
    return select_frames(Readings.from_pairs(pairs, gains[:, None] * values, open_ended=False), source.frames)

"""Dräger's PulmoVista `.eit`: a text header, then frames that begin with the time of day and 600 doubles."""

import re
import struct

import numpy as np

from eit3d.electrodes.protocols import Layout
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import check_end, select_frames

TITLE = "Dräger"
SUFFIXES = (".eit",)

_FRAME_BYTES = {32: 5200, 51: 5495}
"""The length of a frame in bytes, by the version of the format."""
_READINGS, _QUADRATURE = 208, 322
"""The number of readings, whose in-phase parts come first, and the index at which their quadrature parts begin."""
_VOLTS = 9.8242e-4, -1.9607e-4
"""The volts for one unit of the in-phase and of the quadrature part.

Dräger does not publish them; this is EIDORS's estimate.
"""
_DAY = 86_400
"""The seconds in a day. A frame's time is a fraction of the day."""


def recognises(source: Source) -> bool:
    """Whether the name of Dräger's software stands at the top of the file."""
    return b"---Draeger EIT-Software" in source.start[:128]


def read(source: Source) -> Readings:
    """Read magnitudes of an estimated gain, for adjacent drives and pairs. Each drive's list starts just after it."""
    version, header_bytes = struct.unpack_from("<2i", source.content)
    if version not in _FRAME_BYTES:
        raise InputError(f"an unknown format: Dräger's version {version}, where eit3d reads 32 and 51")
    start = max(header_bytes, 0) + 8
    count, rest = divmod(len(source.content) - start, _FRAME_BYTES[version])
    check_end(source.path, count, rest > 0)
    frames = np.ndarray((count, 1 + _QUADRATURE + _READINGS), "<f8", source.content, start, (_FRAME_BYTES[version], 8))
    days = frames[:, 0]
    numbers = frames[:, 1:].T
    if not ((days >= 0) & (days <= 1)).all():
        raise InputError("its frames do not begin with a time of day, so it is damaged, or of an unknown kind")
    header = source.content[:start].decode("latin-1")
    settings = {name: float(value) for name, value in re.findall(r"(?m)^(\w+ \[\w+\]): +(\d+\.?\d*)\s*$", header)}
    frequency = {"frequency": 1e3 * settings["Frequency [kHz]"]} if "Frequency [kHz]" in settings else {}
    with np.errstate(invalid="ignore", over="ignore"):
        values = _VOLTS[0] * numbers[:_READINGS] + _VOLTS[1] * numbers[_QUADRATURE:]
    readings = Readings.from_pairs(
        Layout(16, 16, 1, 1, rotating=True).pairs(),
        values,
        1e-6 * settings.get("Amplitude [uA]", 0) or None,
        times=_DAY * (np.unwrap(days, period=1) - days[0]),
        relative=True,
        open_ended=False,
        provenance=frequency,
    )
    return select_frames(readings, source.frames)

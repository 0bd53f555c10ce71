"""Swisstom's and Sentec's `.eit`, in versions 3 to 5: a header, then records that each state their length."""

import struct
from collections.abc import Iterator

import numpy as np

from eit3d.electrodes.protocols import Layout, on_driven
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import check_end, select_frames
from eit3d.runtime.arrays import Array

TITLE = "Swisstom"
SUFFIXES = (".eit",)

_VERSION_3, _LATER_VERSIONS = struct.pack(">i", 3), (struct.pack("<i", 4), struct.pack("<i", 5))
"""The first four bytes of a file, which state its version. Version 3 is big-endian, and 4 and 5 little-endian."""
_VOLTS = 2.048 / (2**20 * 360 * 1000)
"""The volts for one count. The true factor depends on the amplifiers' settings; this is EIDORS's estimate."""
_FRAME_HEADER = struct.Struct("<28x7i4x")
"""The header of a frame. It lists the sizes in bytes of seven blocks, of which the last has the readings."""


def recognises(source: Source) -> bool:
    """Whether the file begins with a known version, and is long enough for a header."""
    return source.start[:4] in (_VERSION_3, *_LATER_VERSIONS) and len(source.start) > 2450


def read(source: Source) -> Readings:
    """Read complex readings of an estimated gain. Each drive's list starts at electrode 1.

    Readings on driven electrodes are not valid, and are left out.
    """
    content = source.content
    if content[:4] == _VERSION_3:
        milliamperes, kilohertz, skip, count = struct.unpack_from(">2f4x2i", content, 2028)
        start = 2136 + 4 * count
        amperes = milliamperes / 1e3
        hertz = kilohertz * 1e3
    else:
        (start,) = struct.unpack_from("<i", content, 4)
        amperes, hertz, skip, count = struct.unpack_from("<2f4xh2xh", content, 2432)
    if not (4 <= count <= 128 and 0 <= skip < count - 1 and start > 0):
        raise InputError(f"its header states {count} electrodes and a skip of {skip}, so it is damaged")
    times = list[float]()
    frames = list[Array]()
    records = list(_records(content, start))
    for milliseconds, record, _ in records:
        if len(record) >= _FRAME_HEADER.size:
            *before, size = _FRAME_HEADER.unpack_from(record)
            first = _FRAME_HEADER.size + sum(before)
            if size != 8 * count**2 or min(before) < 0 or first + size > len(record):
                raise InputError(f"frame {len(frames) + 1} lacks the readings of {count} electrodes, so it is damaged")
            times.append(milliseconds / 1e3)
            frames.append(np.frombuffer(record, "<i4", size // 4, first))
    check_end(source.path, len(frames), bool(records) and records[-1][2] < len(content))
    pairs = Layout(count, count, skip + 1, skip + 1, driven=True).pairs()
    valid = ~on_driven(pairs)
    values = _VOLTS * np.array(frames, float).view(complex).T[valid]
    readings = Readings.from_pairs(
        pairs[valid],
        values,
        amperes if 1e-6 < amperes < 0.1 else None,
        times=np.array(times) - times[0],
        relative=True,
        open_ended=False,
        provenance={"frequency": float(hertz)} if 1e3 <= hertz < 1e7 else {},
    )
    return select_frames(readings, source.frames)


def _records(content: bytes, position: int) -> Iterator[tuple[int, memoryview, int]]:
    """The time in ms, the content and the end of each whole record, from the byte at `position` on.

    From version 4 on a record may be an event, whose content is given as empty.
    """
    prefix = struct.Struct(">qi" if content[:4] == _VERSION_3 else "<qii")
    while position + prefix.size <= len(content):
        time, *kind, length = prefix.unpack_from(content, position)
        start = position + prefix.size
        position = start + length
        if length < 0 or position > len(content):
            return
        yield time, memoryview(content)[start : start if any(kind) else position], position

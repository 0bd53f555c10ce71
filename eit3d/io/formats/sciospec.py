"""Sciospec's `.eit` files, which hold one frame each.

After a header, each drive has a line with its electrodes, and a line of complex voltages for each frequency.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from eit3d.electrodes.readings import Readings, check_size
from eit3d.errors import InputError, warn_about
from eit3d.io.formats import Source
from eit3d.io.instruments.frames import chosen_frequency, select_frames
from eit3d.io.typed.numerals import numbers_in
from eit3d.runtime.arrays import Array

TITLE = "Sciospec"
SUFFIXES = (".eit",)

_DATE = r"\d{4}\.\d\d\.\d\d\.? \d\d:\d\d:\d\d"
_LOWEST, _HIGHEST, _LOGARITHMIC, _FREQUENCIES, _AMPERES, _MODE, _BOUNDARY = 1, 2, 3, 4, 5, 10, 11
"""The lines of the header that hold these settings, counted from the line of the date."""
_STEPS = {2: 1, 3: 3, 4: 5}
"""How far apart the electrodes of a channel are, for each differential measure mode: skip 0, 2 and 4."""
_GROUP = 16
"""The number of channels within which differential pairs wrap round, if the boundary is 1, the internal one."""


def recognises(source: Source) -> bool:
    """Whether the file begins with the length of its header, and has a date soon after."""
    return bool(re.match(rf"\s*\d+\s*\n(.*\n){{1,2}}{_DATE}", source.head))


def read(source: Source) -> Readings:
    """Read the complex voltages of the connected channels, at the source's frequency or else the lowest."""
    lines = source.text.rstrip().split("\n")
    length = int(numbers_in(lines[0], 1, 1)[0])
    date = next(index for index, line in enumerate(lines) if re.match(_DATE, line))
    if not date + _AMPERES < length < len(lines):
        raise InputError(f"the header of {length} lines is incomplete, or nothing follows it; the file is truncated")

    def setting(offset: int) -> float:
        return float(numbers_in(lines[date + offset], date + offset + 1, 1)[0]) if date + offset < length else 1.0

    frequencies = setting(_FREQUENCIES)
    mode = setting(_MODE)
    if frequencies < 1 or frequencies % 1 or (len(lines) - length) % (frequencies + 1):
        raise InputError(
            f"each drive needs a line of electrodes and {frequencies:g} of voltages; the file is truncated"
        )
    if mode not in (1, *_STEPS):
        raise InputError(f"the measure mode {mode:g} is unknown")
    starts = range(length, len(lines), int(frequencies) + 1)
    drives = np.array([numbers_in(lines[index], index + 1, 2) for index in starts])
    lowest = setting(_LOWEST)
    highest = setting(_HIGHEST)
    count = int(frequencies)
    logarithmic = setting(_LOGARITHMIC) and min(lowest, highest) > 0
    swept = np.geomspace(lowest, highest, count) if logarithmic else np.linspace(lowest, highest, count)
    matching, provenance = chosen_frequency(swept, source.frequency)
    chosen = int(matching.argmax())
    width = len(lines[length + 1].split())
    rows = np.array([numbers_in(lines[index + 1 + chosen], index + 2 + chosen, width + width % 2) for index in starts])
    header = lines[:length]
    voltage_count = width // 2
    recorded = _channels(header, "MeasurementChannelsIndependentFromInjectionPattern")
    recorded = recorded or list(range(1, voltage_count + 1))
    used = _channels(header, "MeasurementChannels") or [channel for channel in recorded if channel <= drives.max()]
    if len(recorded) != voltage_count:
        recorded = used
    if len(recorded) != voltage_count or not used or not set(used) <= set(recorded):
        raise InputError(f"the header's channels are not those of the {voltage_count} voltages in a line")
    check_size(len(drives) * len(used), max(used))
    values = rows.view(complex)[:, [recorded.index(channel) for channel in used]]
    _check_end(source, drives, len(used), lines[-1], width)
    senses = np.column_stack([used, np.zeros(len(used))])
    if mode > 1:
        groups = (senses[:, 0] - 1) // _GROUP if setting(_BOUNDARY) == 1 else np.zeros(len(used))
        for group in np.unique(groups):
            members = groups == group
            senses[members, 1] = np.roll(senses[members, 0], -_STEPS[int(mode)])
    pairs = np.hstack([np.repeat(drives, len(used), axis=0), np.tile(senses, (len(drives), 1))])
    readings = Readings.from_pairs(
        pairs, values.ravel(), setting(_AMPERES), times=_time(lines[date]), open_ended=False, provenance=provenance
    )
    return select_frames(readings, source.frames)


def _check_end(source: Source, drives: Array, channels: int, last: str, width: int) -> None:
    """Warn of a file that looks truncated, by its `drives` (D, 2) or by its `last` line, which needs `width` numbers.

    The drives usually go once round the channels, or half way if they are opposite, and each line is ended.
    """
    count = len(drives)
    doubt = ""
    if (drives[:, 0] == 1 + np.arange(count)).all() and count < channels and (np.diff(drives) != count).any():
        doubt = f"its drives end at electrode {count} of {channels}"
    elif len(last.split()) < width or not source.text[-1].isspace():
        doubt = "its last line has no end"
    if doubt:
        warn_about(source.path, f"{doubt}; is the file truncated?")


def _channels(header: list[str], title: str) -> list[int]:
    """The numbers of the channels that the header lists after this `title`."""
    return [
        int(number) for line in header if line.startswith(f"{title}:") for number in re.findall(r"[0-9]{1,9}", line)
    ]


def _time(line: str) -> list[float] | None:
    """The POSIX time of a date's line, read as UTC, in a list of one. None if it is no valid date."""
    with suppress(ValueError):
        *whole, fraction = [*re.findall(r"[0-9]+", line), "0"][:7]
        return [datetime(*map(int, whole), tzinfo=UTC).timestamp() + float(f"0.{fraction}")]  # type: ignore[misc, arg-type]
    return None

"""The times of a recording's frames."""

import numpy as np

from eit3d.electrodes.preparation import Findings
from eit3d.runtime.arrays import Array

_DIALS = 60, 3600, 12 * 3600, 24 * 3600
"""The seconds after which a clock may start anew."""
_LATE = 10
"""A frame after such a start comes within so many typical steps. Only midnight may fall in a longer pause."""


def elapsed(times: Array | None, frame_rate: float | None, numbers: Array, findings: Findings) -> Array | None:
    """The seconds since the first frame: by the frames' `numbers` and a rate in Hz, or else by their `times`."""
    if frame_rate is not None:
        if times is not None:
            findings.note("--frame-rate takes the place of the recording's own times")
        return (numbers - numbers[0]) / frame_rate
    if times is None:
        return None
    steps = np.diff(times)
    typical = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    for dial in _DIALS:
        latest = dial / 2 if dial == _DIALS[-1] else min(_LATE * typical, dial / 2)
        steps = np.where((steps < 0) & (steps + dial > 0) & (steps + dial < latest), steps + dial, steps)
    own = np.append(0, steps.cumsum())
    if (rising := np.diff(own.astype(np.float32)) > 0).all():  # ParaView gets them in single precision.
        return own
    findings.warnings.append(
        f"frame {rising.argmin() + 2} is no later than the one before it, so the frames go by their numbers"
    )
    return None

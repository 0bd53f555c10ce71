"""The phase that complex readings share, and whether it is the liquid's or the instrument's.

Without it the empty tank's readings are real. Then their real parts respond to the real part of γ over the background,
and their imaginary parts to its imaginary part, through the same sensitivities. So each has a real fit of its own.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from dataclasses import dataclass, field

import numpy as np

from eit3d.electrodes.calibration import EmptyTank, calibrate, common_phase
from eit3d.electrodes.preparation import Handling
from eit3d.electrodes.readings import Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import DRIFT, SLIGHT_PHASE
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array, has_imaginary

_MIXED = np.radians(20)
"""From this phase on, over a third of the imaginary part's signal is in the real part as it came."""
_STEEPEST = np.radians(60)
"""Unless it is stated, a larger phase is no liquid's."""


@dataclass(frozen=True)
class Phases:
    """The `angles` in radians of the "data" and perhaps the "reference". There are none for real readings.

    The readings may count with their `real_channel` alone.
    """

    angles: dict[str, float] = field(default_factory=dict)
    real_channel: bool = False

    @classmethod
    def of(cls, readings: dict[str, Readings], empty: EmptyTank | None, handling: Handling, rescale: bool) -> "Phases":
        """The data has the reference's, unless it may be on another scale and nearly all its readings are shifted."""
        if not any(has_imaginary(each.values) for each in readings.values()):
            return cls()
        recordings = {name: _telling(Recording.of(each)) for name, each in readings.items()}
        base = recordings.get("reference", recordings["data"])
        angle = _against_model(base, empty) if empty else common_phase(base.impedances)
        is_turned = abs(angle) > SLIGHT_PHASE or handling.phase
        if empty and is_turned and calibrate(base.scaled(np.exp(-1j * angle)), empty).gain < 0:
            angle -= float(np.copysign(np.pi, angle))
        shift = _shift(recordings["data"], base) if rescale and "reference" in recordings else 0.0
        return cls(dict.fromkeys(readings, angle) | {"data": angle + shift}, handling.real_channel)

    def __bool__(self) -> bool:
        return bool(self.angles)

    @property
    def is_complex(self) -> bool:
        """Whether the readings keep an imaginary part."""
        return bool(self) and not self.real_channel

    @property
    def common(self) -> float:
        """That of the reference, or else of the data."""
        return self.angles.get("reference", self.angles.get("data", 0.0))

    @property
    def shift(self) -> float:
        """What the data has beyond that."""
        return self.angles.get("data", 0.0) - self.common

    def removed(self, values: Array, name: str = "data") -> Array:
        """A recording's values without its phase. Without any, their real part."""
        if self.is_complex:
            return values * np.exp(-1j * self.angles[name])
        return values.real / np.cos(self.angles[name]) if self else values.real

    def of_liquid(self, tank: Tank, instrument: float | None) -> float:
        """The background's phase, given the `instrument`'s if that is known. Admittivity turns against voltage."""
        if instrument is not None:
            angle = float(np.angle(np.exp(1j * (instrument - self.common))))
            if abs(angle) >= np.pi / 2:
                raise InputError(
                    f"the readings have a phase of {np.degrees(self.common):.1f} degrees, so with that --phase "
                    "the liquid's conductivity would not be positive"
                )
            return angle
        if tank.background:
            return float(np.arctan2(tank.background_susceptivity, tank.background))
        return -self.common if abs(self.common) < _STEEPEST else 0.0


def mixing_warnings(angle: float) -> list[str]:
    """One if the real part of readings with this phase is no fair stand-in for them."""
    if abs(np.sin(angle)) < np.sin(_MIXED):
        return []
    return [
        f"the readings have a phase of {np.degrees(angle):.0f} degrees, so their real part alone shows any "
        "susceptivity as conductivity too"
    ]


def _against_model(recording: Recording, empty: EmptyTank) -> float:
    """The `common_phase`. If the values do not lie on one line, the model tells them from their errors."""
    values, angle = recording.impedances, common_phase(recording.impedances)
    if not values.imag.any():
        return 0.0
    turned = values * np.exp(-1j * angle)
    if np.median(np.abs(turned.imag)) > SLIGHT_PHASE * np.median(np.abs(turned.real)):
        expected, sizes = empty.readings(recording.pairs)
        shares = values / sizes
        shares /= np.maximum(np.abs(shares) / np.quantile(np.abs(shares[shares != 0]), 0.9), 1)
        angle = float(np.angle((shares @ (expected / sizes)) ** 2)) / 2
    return angle


def _telling(recording: Recording) -> Recording:
    """The readings that have no contact impedance in them, if there are enough."""
    paired = (recording.in_pairs() if recording.wide.any() else None) or recording
    return paired[~paired.driven] if np.count_nonzero(paired.impedances[~paired.driven]) >= 8 else paired


def _shift(data: Recording, reference: Recording) -> float:
    data, reference = data.in_common(reference)
    products = data.impedances * reference.impedances.conj()
    if not products.any():
        return 0.0
    middle = common_phase(products)
    large = products[np.abs(products) >= np.median(np.abs(products))]
    low, high = middle + np.quantile(np.angle((large * np.exp(-1j * middle)) ** 2) / 2, [0.1, 0.9])
    return middle if low > DRIFT or high < -DRIFT else 0.0

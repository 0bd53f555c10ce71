"""The phase that complex readings share, and whether it is the liquid's or the instrument's.

Once that phase is removed, the empty tank's readings are real. The real parts of the readings then respond to the real
part of γ / background, where γ is the admittivity, and their imaginary parts to its imaginary part, through the same
sensitivities. So each part has a real fit of its own.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from dataclasses import dataclass, field

import numpy as np

from eit3d.electrodes.calibration import EmptyTank, calibrate, common_phase
from eit3d.electrodes.preparation import ReadingOptions
from eit3d.electrodes.readings import Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import DRIFT, SLIGHT_PHASE
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array, has_imaginary

_MIXING_PHASE = np.radians(20)
"""The phase from which taking the real part alone gets a warning. Over a third of the imaginary part's signal is then
in the real part as it was measured.
"""
_MAX_LIQUID_PHASE = np.radians(60)
"""The largest phase that is attributed to the liquid, unless the user states the liquid's or the instrument's."""


@dataclass(frozen=True)
class Phases:
    """The common phase of each recording: `angles` in radians, under "data" and perhaps "reference".

    Real readings have no angles, and the record is then false. With `real_channel`, only the real part of the readings
    as they were measured is used.
    """

    angles: dict[str, float] = field(default_factory=dict)
    real_channel: bool = False

    @classmethod
    def of(
        cls, readings: dict[str, Readings], empty: EmptyTank | None, handling: ReadingOptions, rescale: bool
    ) -> "Phases":
        """Estimate the phases of the data and of any reference.

        The data gets the reference's phase, unless `rescale` allows it another and nearly all its readings are shifted.
        The `empty` tank's model, if given, tells a phase from the one that is half a turn away.
        """
        if not any(has_imaginary(frames.values) for frames in readings.values()):
            return cls()
        recordings = {name: _without_contact_readings(Recording.of(frames)) for name, frames in readings.items()}
        base = recordings.get("reference", recordings["data"])
        angle = _phase_against_model(base, empty) if empty else common_phase(base.impedances)
        has_phase = abs(angle) > SLIGHT_PHASE or handling.phase
        if empty and has_phase and calibrate(base.scaled(np.exp(-1j * angle)), empty).gain < 0:
            angle -= float(np.copysign(np.pi, angle))
        shift = _phase_shift(recordings["data"], base) if rescale and "reference" in recordings else 0.0
        return cls(dict.fromkeys(readings, angle) | {"data": angle + shift}, handling.real_channel)

    def __bool__(self) -> bool:
        return bool(self.angles)

    @property
    def is_complex(self) -> bool:
        """Whether the readings keep an imaginary part."""
        return bool(self) and not self.real_channel

    @property
    def common(self) -> float:
        """The reference's phase in radians, or the data's if there is no reference. It is 0 for real readings."""
        return self.angles.get("reference", self.angles.get("data", 0.0))

    @property
    def shift(self) -> float:
        """The data's phase minus the reference's, in radians."""
        return self.angles.get("data", 0.0) - self.common

    def removed(self, values: Array, name: str = "data") -> Array:
        """Remove the phase of the recording called `name` from its `values`.

        With `real_channel`, the result is their real part over the phase's cosine. With no phases, it is the real part.
        """
        if self.is_complex:
            return values * np.exp(-1j * self.angles[name])
        return values.real / np.cos(self.angles[name]) if self else values.real

    def of_liquid(self, tank: Tank, instrument: float | None) -> float:
        """The phase of the background's admittivity in radians, which enters the voltages with the opposite sign.

        It follows from the `instrument`'s phase in radians if that is known, or else from the tank's stated background.
        Otherwise the readings' whole phase is attributed to the liquid, or none of it if it is too large for one.
        """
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
        return -self.common if abs(self.common) < _MAX_LIQUID_PHASE else 0.0


def mixing_warnings(angle: float) -> list[str]:
    """A list with a warning if the real part of readings with this phase (radians) mixes in the susceptivity."""
    if abs(np.sin(angle)) < np.sin(_MIXING_PHASE):
        return []
    return [
        f"the readings have a phase of {np.degrees(angle):.0f} degrees, so their real part alone shows any "
        "susceptivity as conductivity too"
    ]


def _phase_against_model(recording: Recording, empty: EmptyTank) -> float:
    """The common phase of a recording in radians, between −π/2 and π/2.

    If the values do not lie on one line through 0, as with large errors, the phase is that of their correlation with
    the empty tank's readings.
    """
    values, angle = recording.impedances, common_phase(recording.impedances)
    if not values.imag.any():
        return 0.0
    dephased = values * np.exp(-1j * angle)
    if np.median(np.abs(dephased.imag)) > SLIGHT_PHASE * np.median(np.abs(dephased.real)):
        expected, sizes = empty.readings(recording.pairs)
        shares = values / sizes
        shares /= np.maximum(np.abs(shares) / np.quantile(np.abs(shares[shares != 0]), 0.9), 1)
        angle = float(np.angle((shares @ (expected / sizes)) ** 2)) / 2
    return angle


def _without_contact_readings(recording: Recording) -> Recording:
    """The readings off the driven electrodes, which have no contact impedance in them, or all if those are too few.

    Drives of many electrodes are first recombined into pairs, where that is possible.
    """
    paired = (recording.in_pairs() if recording.wide.any() else None) or recording
    return paired[~paired.driven] if np.count_nonzero(paired.impedances[~paired.driven]) >= 8 else paired


def _phase_shift(data: Recording, reference: Recording) -> float:
    """The data's phase minus the reference's in radians, or 0 unless nearly all large readings shift beyond `DRIFT`."""
    data, reference = data.in_common(reference)
    products = data.impedances * reference.impedances.conj()
    if not products.any():
        return 0.0
    middle = common_phase(products)
    large = products[np.abs(products) >= np.median(np.abs(products))]
    low, high = middle + np.quantile(np.angle((large * np.exp(-1j * middle)) ** 2) / 2, [0.1, 0.9])
    return middle if low > DRIFT or high < -DRIFT else 0.0

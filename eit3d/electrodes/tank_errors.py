"""Seeded errors of a tank and its instrument, for simulations whose reconstruction keeps the nominal tank."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.patterns import numbered
from eit3d.electrodes.readings import Readings
from eit3d.electrodes.tank_model import DEFAULT_CONTACT
from eit3d.errors import InputError
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array
from eit3d.settings import ERRORS, error_sizes


@dataclass(frozen=True, eq=False)
class WrongTank:
    """A `tank` with other places and contacts than the `nominal` one, and the `strain` (3, 3) of its vessel."""

    nominal: Tank
    tank: Tank
    strain: Array

    @classmethod
    def drawn(cls, nominal: Tank, background: complex, errors: str | None, seed: int) -> Self:
        """Each kind has its own random numbers, so that it stays the same when another is added."""
        sizes, tank = error_sizes(errors), nominal
        if size := sizes.get("electrodes"):
            tank = _shifted(tank, size, _generator("electrodes", seed))
        if size := sizes.get("contacts"):
            usual = (tank.contact or DEFAULT_CONTACT * tank.radius / abs(background)).real
            own = np.exp(size * _generator("contacts", seed).normal(size=len(tank.electrodes)))
            pairs = zip(tank.electrodes, usual * own * (tank.contact_factors or 1), strict=True)
            tank = replace(tank, electrodes=tuple(replace(each, contact_impedance=value) for each, value in pairs))
        a, b = sizes.get("shape", 0) / 2**0.5 * _generator("shape", seed).normal(size=2)
        return cls(nominal, tank, np.array([[a, b, 0], [b, -a, 0], [0, 0, 0]]))

    def to_table(self) -> dict[str, Any]:
        """What was drawn, for the data's provenance."""
        pairs = zip(self.tank.electrodes, self.nominal.electrodes, strict=True)
        return {
            "electrode_shifts": [np.subtract(own.center, stated.center).tolist() for own, stated in pairs],
            "contact_impedances": [each.contact_impedance for each in self.tank.electrodes],
            "strain": self.strain.tolist(),
        }


def check_errors(errors: str | None, tank: Tank | None) -> None:
    """Refuse those that a tank cannot have."""
    if errors and not tank:
        raise InputError("--errors goes with --tank")
    is_patched = tank and isinstance(tank.vessel, Surface) and tank.vessel.patches is not None
    if is_patched and error_sizes(errors).get("electrodes"):
        raise InputError(
            "--errors cannot move electrodes that are faces of a mesh; place them with [[electrode]] tables"
        )


def with_gains(data: ElectrodeData | Readings, errors: str | None, seed: int) -> ElectrodeData | Readings:
    """With a gain for each channel: each electrode's voltage, or each pair that senses."""
    if not (size := error_sizes(errors).get("gains")):
        return data
    channels = numbered(np.abs(data.sense)) if isinstance(data, Readings) else np.arange(data.electrode_count)
    gains = np.exp(size * _generator("gains", seed).normal(size=channels.max() + 1))[channels]
    if isinstance(data, Readings):
        return replace(data, values=gains[:, None] * data.values)
    return replace(data, voltages=gains[:, None, None] * data.voltages)


def _generator(kind: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([1 + list(ERRORS).index(kind), seed])


def _shifted(tank: Tank, size: float, generator: np.random.Generator) -> Tank:
    """By `size` along the width and the height. If they do not fit so, as in a flat tank, they keep their heights."""
    count = len(tank.electrodes)
    frames = [tank.wall_frame(index)[1][:2] for index in range(count)]
    for free in ([(1, 1)] * 3 + [(1, 0)] * 3) * (size < tank.radius / 5):
        slides = size * generator.normal(size=(count, 2)) * free
        centers = (tank.wall_frame(index, slides[index] @ frames[index])[0] for index in range(count))
        with suppress(InputError):
            moved = zip(tank.electrodes, centers, strict=True)
            return replace(tank, electrodes=tuple(replace(each, center=tuple(center)) for each, center in moved))
    raise InputError(f"with --errors electrodes={size:g}, which is in metres, they overlap or leave their wall")

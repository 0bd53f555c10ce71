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
class PerturbedTank:
    """A `tank` whose electrodes have other places and contact impedances than the `nominal` one's.

    `strain` (3, 3) is the deformation of its vessel, an ovality in the horizontal plane. It is not applied to `tank`.
    """

    nominal: Tank
    tank: Tank
    strain: Array

    @classmethod
    def drawn(cls, nominal: Tank, background: complex, errors: str | None, seed: int) -> Self:
        """Draw a tank with random `errors`, whose standard deviations are a text such as "electrodes=0.002,shape=0.01".

        The `background` admittivity in S/m sets the contact impedance if the tank states none. Each kind of error has
        its own stream of random numbers, so that it stays the same when another kind is added.
        """
        sizes = error_sizes(errors)
        tank = nominal
        if sizes.get("electrodes"):
            tank = _shifted(tank, sizes["electrodes"], _generator("electrodes", seed))
        if sizes.get("contacts"):
            usual = (tank.contact or DEFAULT_CONTACT * tank.radius / abs(background)).real
            factors = np.exp(sizes["contacts"] * _generator("contacts", seed).normal(size=len(tank.electrodes)))
            pairs = zip(tank.electrodes, usual * factors * (tank.contact_factors or 1), strict=True)
            tank = replace(
                tank, electrodes=tuple(replace(electrode, contact_impedance=value) for electrode, value in pairs)
            )
        a, b = sizes.get("shape", 0) / 2**0.5 * _generator("shape", seed).normal(size=2)
        return cls(nominal, tank, np.array([[a, b, 0], [b, -a, 0], [0, 0, 0]]))

    def to_table(self) -> dict[str, Any]:
        """The drawn errors for the data's provenance: shifts in metres, contact impedances in Ω m², and the strain."""
        pairs = zip(self.tank.electrodes, self.nominal.electrodes, strict=True)
        return {
            "electrode_shifts": [np.subtract(moved.center, stated.center).tolist() for moved, stated in pairs],
            "contact_impedances": [electrode.contact_impedance for electrode in self.tank.electrodes],
            "strain": self.strain.tolist(),
        }


def check_errors(errors: str | None, tank: Tank | None) -> None:
    """Refuse simulated `errors` without a tank, and shifts of electrodes that are faces of a mesh."""
    if errors and not tank:
        raise InputError("--errors goes with --tank")
    is_patched = tank and isinstance(tank.vessel, Surface) and tank.vessel.patches is not None
    if is_patched and error_sizes(errors).get("electrodes"):
        raise InputError(
            "--errors cannot move electrodes that are faces of a mesh; place them with [[electrode]] tables"
        )


def with_gains(data: ElectrodeData | Readings, errors: str | None, seed: int) -> ElectrodeData | Readings:
    """Multiply each channel of the data by a random log-normal gain, if the `errors` have "gains".

    A channel is an electrode's voltage in `ElectrodeData`, and a sensing pattern of either polarity in `Readings`.
    """
    size = error_sizes(errors).get("gains")
    if not size:
        return data
    channels = numbered(np.abs(data.sense)) if isinstance(data, Readings) else np.arange(data.electrode_count)
    gains = np.exp(size * _generator("gains", seed).normal(size=channels.max() + 1))[channels]
    if isinstance(data, Readings):
        return replace(data, values=gains[:, None] * data.values)
    return replace(data, voltages=gains[:, None, None] * data.voltages)


def _generator(kind: str, seed: int) -> np.random.Generator:
    """The separate stream of random numbers for one `kind` of error."""
    return np.random.default_rng([1 + list(ERRORS).index(kind), seed])


def _shifted(tank: Tank, size: float, generator: np.random.Generator) -> Tank:
    """Slide each electrode along the wall, by a standard deviation of `size` metres in its width and in its height.

    If the electrodes overlap or leave their wall in three draws, as in a flat tank, three more keep their heights. A
    `size` of a fifth of the tank's radius or more is refused without a draw.
    """
    count = len(tank.electrodes)
    frames = [tank.wall_frame(index)[1][:2] for index in range(count)]
    attempts = [(1, 1)] * 3 + [(1, 0)] * 3 if size < tank.radius / 5 else []
    for free_directions in attempts:
        slides = size * generator.normal(size=(count, 2)) * free_directions
        centers = (tank.wall_frame(index, slides[index] @ frames[index])[0] for index in range(count))
        with suppress(InputError):
            moved = zip(tank.electrodes, centers, strict=True)
            return replace(
                tank, electrodes=tuple(replace(electrode, center=tuple(center)) for electrode, center in moved)
            )
    raise InputError(f"with --errors electrodes={size:g}, which is in metres, they overlap or leave their wall")

"""Measurements in a tank, checked and on their way to the unit ball."""

from dataclasses import dataclass

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.completion import complete
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.tank_model import TankModel
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array

LARGEST_RADIUS = 16.0
"""A larger M costs much time, and adds little to what electrodes can resolve."""

_RECIPROCITY_LIMIT = 0.01
_MISFIT_LIMIT = 0.25


@dataclass(frozen=True)
class TankFit:
    """What the measurements told of the tank and of themselves. `image` is "difference" or "absolute"."""

    image: str
    contact_impedance: float
    model_misfit: float
    frames: int
    reciprocity_error: float


@dataclass(frozen=True, eq=False)
class Converted:
    """Electrode data as `data` of the unit ball. `change` is what was measured, and `contact` the fitted β."""

    data: BoundaryData
    change: Array
    contact: float
    noise_level: float | None
    fit: TankFit
    warnings: list[str]


def check(data: ElectrodeData, reference: ElectrodeData | None, tank: Tank) -> list[str]:
    """Refuse measurements that cannot be from this tank, and give warnings for doubtful ones."""
    recordings = {"data": data} | ({"reference": reference} if reference else {})
    return [message for name, each in recordings.items() for message in _check(name, each, tank)]


def convert(data: ElectrodeData, reference: ElectrodeData | None, tank: Tank, model: TankModel) -> Converted:
    """Fit the empty tank, and complete the measurements to boundary data."""
    completion, warnings = complete(data, reference, model, tank.in_unit_ball().vessel), []
    background = completion.scale / tank.radius
    if completion.misfit > _MISFIT_LIMIT:
        warnings.append(
            f"the empty tank's model misses the {'reference' if reference else 'data'} by {completion.misfit:.0%}; "
            "check the tank's size and the order of its electrodes"
        )
    if tank.background and not 2 / 3 < background / tank.background < 3 / 2:
        warnings.append(
            f"the data fits a background of {background:.3g} S/m, but the tank states {tank.background:g}; "
            "check that currents are in amperes and voltages in volts"
        )
    noise = data.voltage_noise()
    level = None if noise is None else float(np.sqrt(np.mean(noise**2)) / data.voltages.std(axis=0).mean())
    fit = TankFit(
        "difference" if reference else "absolute",
        completion.contact * tank.radius / background,
        completion.misfit,
        data.voltages.shape[2],
        data.reciprocity()[0],
    )
    boundary = BoundaryData(completion.matrix, background)
    return Converted(boundary, completion.change, completion.contact, level, fit, warnings)


def _check(name: str, data: ElectrodeData, tank: Tank) -> list[str]:
    if data.electrode_count != len(tank.electrodes):
        raise InputError(f"the {name} has {data.electrode_count} electrodes, but the tank has {len(tank.electrodes)}")
    resistance = data.resistance()
    values = np.linalg.eigvalsh(resistance + resistance.T)
    if values.sum() <= 0:
        raise InputError(
            f"the {name}'s voltages are zero or oppose the currents; count currents into the tank as positive"
        )
    if np.linalg.matrix_rank(resistance, rtol=1e-9) < len(resistance) - 1:
        raise InputError(
            f"the {name}'s voltages are not independent; is a channel dead, or are two electrodes shorted?"
        )
    error, electrode = data.reciprocity()
    if error > _RECIPROCITY_LIMIT:
        return [f"the {name} breaks reciprocity by {error:.1%}, most of all at electrode {electrode}; check its wiring"]
    return []

"""A tank's model on its baseline, with the values that the readings show."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.tank_model import TankModel
from eit3d.electrodes.tissues import SPREAD, fit_factors
from eit3d.fem.forward import tank_model
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root


def fitted_model(
    tank: Tank, baseline: Baseline | None, fit: bool, diagnosed: Callable[[TankModel], Diagnosis], comm: Comm
) -> tuple[TankModel, Baseline | None]:
    """The model, and the baseline that it has. Collective, but the readings are `diagnosed` on rank 0 alone.

    A reduced model holds for factors near 1. Beyond those a new one is made, at values that are rounded so that the
    next recording finds it in the cache.
    """
    model = tank_model(tank, comm, baseline)
    if not (baseline and fit):
        return model, baseline
    present = tuple(np.flatnonzero(model.energies.any(axis=(1, 2))).tolist())

    taken = np.ones(len(model.energies))

    def factors_for(model: TankModel) -> Array:
        diagnosis = diagnosed(replace(model, uncertain=present))
        recording = diagnosis.sound.get("reference", diagnosis.sound["data"])
        factors = fit_factors(recording, diagnosis.empty_tank, diagnosis.calibration, taken)
        return np.where(np.isin(range(len(factors)), present), factors / factors[present[0]], 1)

    for turn in range(3):
        factors = on_root(comm, lambda: factors_for(model))  # noqa: B023
        if np.abs(np.log(factors)).max() < SPREAD or turn == 2:
            break
        rounded = np.exp(SPREAD * np.rint(np.log(factors) / SPREAD))
        baseline = replace(baseline, phantom=baseline.phantom.with_factors(rounded))
        model, taken = tank_model(tank, comm, baseline), taken * rounded
    baseline = replace(baseline, phantom=baseline.phantom.with_factors(factors))
    return on_root(comm, lambda: replace(model.with_factors(factors), uncertain=present)), baseline

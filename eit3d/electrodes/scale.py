"""The scale of a frame against its reference: a factor that all readings share, as by other units or a saltier liquid.

Such a factor is divided out, since no linear model reaches so far. What is left of it is a nuisance of the linear fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tolerances import DRIFT
from eit3d.errors import InputError
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Scale:
    """The readings of the `data` that tell its scale, and the values (R,) that they have in the `reference`."""

    data: Recording
    reference: Array

    @classmethod
    def between(cls, data: Recording, reference: Recording, empty: EmptyTank | None) -> Self:
        """Pair the sound readings of both recordings, but for those that are near zero in the `empty` tank."""
        data, reference = data.in_common(reference)
        if not len(data):
            raise InputError("the data and the reference have no sound reading in common; they need the same protocol")
        informative = np.abs(data.values * reference.values) > 0
        if empty:
            informative &= np.abs(np.divide(*empty.readings(data.pairs))) > 0.5
        return cls(data[informative], reference.values[informative])

    @cached_property
    def factor(self) -> float:
        """The factor of the data's mean frame."""
        return float(_shared_factors(self.data.values[:, None] / self.reference[:, None])[0])

    def factors(self, frames: Array) -> Array:
        """The factor (F,) of each of some `frames` (·, F) of the data's file, whose phase has been removed."""
        return _shared_factors((self.data.mixing @ frames).real / self.reference[:, None])


def _shared_factors(ratios: Array) -> Array:
    """The factor (F,) that each frame's `ratios` (R, F) share, or 1 if a drift explains it. NaNs do not count.

    Objects change some readings far more than others, while a gain changes all alike. So the factor is the median if
    the ratios agree closely beside their distance from 1. Else it is the one nearest to 1 that nearly all reach.
    """
    ordered = np.sort(np.vstack([np.abs(ratios), np.full(ratios.shape[1], np.nan)]), axis=0)
    counts = np.isfinite(ratios).sum(axis=0)
    places = np.outer([0.01, 0.1, 0.5, 0.9, 0.99], np.maximum(counts - 1, 0)).round().astype(int)
    quantiles = np.take_along_axis(ordered, places, axis=0)
    least, low, middle, high, most = np.log(np.where(quantiles > 0, quantiles, 1))
    shared = np.where(np.abs(middle) > 3 * (high - low), middle, np.clip(0, least, most))
    signs = np.where((ratios < 0).sum(axis=0) > (ratios > 0).sum(axis=0), -1, 1)
    return signs * np.exp(shared * (np.abs(shared) > 2 * DRIFT))  # Both recordings may have drifted.

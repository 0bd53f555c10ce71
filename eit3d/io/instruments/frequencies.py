"""Picking one frequency of a file."""

from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.io.instruments.variables import listing
from eit3d.runtime.arrays import Array

_NEAR = 0.01


def is_near(one: float, other: float) -> bool:
    """Whether two frequencies count as the same."""
    return abs(one - other) <= _NEAR * other


def chosen_frequency(known: Array, wanted: float | None) -> tuple[Array, dict[str, Any]]:
    """Which of those `known` are the `wanted` one, or else the lowest, and what the provenance says of it."""
    if not (np.isfinite(known) & (known >= 0)).all():
        raise InputError("the frequencies must be finite numbers of Hz, and not negative")
    distinct: list[float] = []
    for each in np.unique(known).astype(float).tolist():
        distinct += [] if distinct and is_near(each, distinct[-1]) else [each]
    nearest = min(distinct, key=lambda each: abs(each - (wanted or 0.0)))
    if wanted and not is_near(nearest, wanted):
        raise InputError(f"it has no frequency of {wanted:g} Hz, only {listing([f'{each:g}' for each in distinct])}")
    chosen = (known >= nearest) & (known - nearest <= _NEAR * nearest)
    return chosen, {"frequency": nearest, "frequencies": distinct}

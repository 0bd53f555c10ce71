"""Noise in proportion to each entry."""

from eit3d.runtime.arrays import Array

BY_PATTERN = False


def deviations(values: Array) -> Array:
    """The `values` themselves, since the sign of Gaussian noise does not matter."""
    return values

"""Noise in proportion to each entry."""

from eit3d.runtime.arrays import Array

BY_PATTERN = False


def deviations(values: Array) -> Array:
    """The size of the noise in each entry, which is the entry itself. The sign of Gaussian noise does not matter."""
    return values

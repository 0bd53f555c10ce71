"""Noise of one size in every entry, as in the paper."""

import numpy as np

from eit3d.runtime.arrays import Array

BY_PATTERN = False


def deviations(values: Array) -> Array:
    """The size of the noise, which is 1 in every entry whatever the `values` are."""
    return np.ones(1)

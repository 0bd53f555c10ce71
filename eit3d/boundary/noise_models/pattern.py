"""Noise in proportion to the response to each pattern."""

import numpy as np

from eit3d.runtime.arrays import Array

BY_PATTERN = True


def deviations(values: Array) -> Array:
    """The size of the noise in each column of `values`, which is that column's norm."""
    return np.linalg.norm(values, axis=0)

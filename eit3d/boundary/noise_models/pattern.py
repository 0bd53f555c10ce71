"""Noise in proportion to the response to each pattern."""

import numpy as np

from eit3d.runtime.arrays import Array

BY_PATTERN = True


def deviations(values: Array) -> Array:
    """The norm of each column."""
    return np.linalg.norm(values, axis=0)

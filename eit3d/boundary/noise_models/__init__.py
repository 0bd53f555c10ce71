"""How noise is spread over the data. Each module here is one value of --noise-model, and is a `NoiseModel`."""

from importlib import import_module
from typing import Protocol

from eit3d.runtime.arrays import Array


class NoiseModel(Protocol):
    """The interface of a module that says how large the noise is in each entry of the data.

    For electrodes, `deviations` always gets the voltages, with one column for each pattern. For boundary data it gets
    the point-cloud matrix or, if the model is `BY_PATTERN`, the currents of each harmonic.
    """

    BY_PATTERN: bool

    def deviations(self, values: Array) -> Array:
        """The size of the noise in `values`, up to a factor, in any shape that broadcasts to theirs."""


def noise_model(name: str) -> NoiseModel:
    """Import the model that `name`, a value of --noise-model, stands for."""
    return import_module(f"{__name__}.{name}")

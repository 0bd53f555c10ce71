"""Names for the kinds of array that pass between modules, and the two parts of a complex one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
"""Any NumPy array. Docstrings give the shape, and say where it is complex or holds indices."""


def parts(values: Array) -> list[Array]:
    """The real part, and the imaginary one if the type has it."""
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


def joined(both: Sequence[Array] | Array) -> Array:
    """The inverse of `parts`."""
    return both[0] + 1j * both[1] if len(both) > 1 else both[0]


def by_parts(function: Callable[[Array], Array], values: Array) -> Array:
    """What a function of real arrays gives for each part."""
    return joined([function(each) for each in parts(values)])


def has_imaginary(values: Array) -> bool:
    """Whether any value that is known has an imaginary part."""
    return np.iscomplexobj(values) and bool(np.nan_to_num(values.imag).any())


def plainest(values: Array) -> Array:
    """Real values if that loses nothing."""
    return values.real.copy() if np.iscomplexobj(values) and not has_imaginary(values) else values


def as_floats(values: Array) -> Array:
    """A copy in double precision, which is real if that loses nothing."""
    return plainest(values.astype(complex if np.iscomplexobj(values) else float))


def squared(values: Array) -> Array:
    """|values|²."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def gaussian(random: np.random.Generator, like: Array) -> Array:
    """White noise of the shape of an array, with a variance of 1 in each of its parts."""
    return joined([random.standard_normal(like.shape) for _ in parts(like)])

"""The type of the arrays that pass between modules, and helpers that treat real and complex ones alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
"""Any NumPy array. Docstrings give the shape, and say where it is complex or holds indices."""


def parts(values: Array) -> list[Array]:
    """Split an array into a list of its real part and, if its type is complex, its imaginary part."""
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


def from_parts(both: Sequence[Array] | Array) -> Array:
    """Join a real and an imaginary part into one array, or return a lone real part. This undoes `parts`."""
    return both[0] + 1j * both[1] if len(both) > 1 else both[0]


def by_parts(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a `function` of real arrays to the real and any imaginary part of `values`, and join the results."""
    return from_parts([function(part) for part in parts(values)])


def has_imaginary(values: Array) -> bool:
    """Whether any of the `values` has an imaginary part that is neither 0 nor NaN."""
    return np.iscomplexobj(values) and bool(np.nan_to_num(values.imag).any())


def real_if_possible(values: Array) -> Array:
    """Return the real part of complex `values` if they have no imaginary part, and else the values themselves."""
    return values.real.copy() if np.iscomplexobj(values) and not has_imaginary(values) else values


def as_floats(values: Array) -> Array:
    """Copy `values` to double precision, as real numbers if they have no imaginary part."""
    return real_if_possible(values.astype(complex if np.iscomplexobj(values) else float))


def squared(values: Array) -> Array:
    """The squared modulus of real or complex `values`, without taking a root."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def gaussian(random: np.random.Generator, like: Array) -> Array:
    """Draw white noise with the shape of the array `like`, and a variance of 1 in each part that this has."""
    return from_parts([random.standard_normal(like.shape) for _ in parts(like)])

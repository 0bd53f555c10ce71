"""The complex admittivity γ = conductivity + i susceptivity.

A value without an imaginary part is held as a real number, so that a real problem is computed in real arithmetic.
"""

from typing import Any

import numpy as np

from eit3d.geometry.shapes import set_numbers
from eit3d.runtime.arrays import Array

VACUUM_PERMITTIVITY = 8.8541878188e-12
"""The vacuum permittivity ε₀, in F/m."""

_ROUND_OFF = 1e-14
"""The ratio of an imaginary part to its real part up to which the imaginary part counts as round-off."""
_LARGEST_PHASE = 1.56
"""The largest phase of γ in a result, in radians: just under π/2. A background with a phase near it raises it."""


def set_parts(record: object, real: str, imaginary: str) -> None:
    """Validate the fields named `real` and `imaginary` of a frozen record, and store them as floats.

    The real part must be positive. If its field holds a complex number, that number sets both fields.
    """
    value = getattr(record, real)
    value = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
    if isinstance(value, complex):
        object.__setattr__(record, real, value.real)
        object.__setattr__(record, imaginary, value.imag)
    set_numbers(record, real, positive=True)
    set_numbers(record, imaginary)


def number(real: float, imaginary: float | None) -> complex:
    """Combine two parts into a complex number, or return the float `real` if `imaginary` is 0 or None."""
    return complex(real, imaginary) if imaginary else real


def relative_to(values: Any, background: complex) -> Any:
    """The ratios `values` / `background`, which are real if all values have the background's phase."""
    ratios = values / background
    return ratios.real if np.all(np.abs(ratios.imag) <= _ROUND_OFF * np.abs(ratios.real)) else ratios


def logarithm(ratios: Array) -> Array:
    """The logarithm of `ratios` = γ / background. Moduli, or real values, below 1e-12 are raised to that first."""
    if np.iscomplexobj(ratios):
        return np.log(np.maximum(np.abs(ratios), 1e-12)) + 1j * np.angle(ratios)
    return np.log(np.maximum(ratios, 1e-12))


def clip_phase(values: Any, background: complex = 1.0) -> Any:
    """Clip the phases of complex admittivities so that their real parts are positive. Real `values` are unchanged.

    The moduli are kept. The limit is `_LARGEST_PHASE`, or halfway from the `background`'s phase to π/2 if that is more.
    """
    if not np.iscomplexobj(values):
        return values
    angles = np.angle(values)
    limit = max(_LARGEST_PHASE, (abs(np.angle(background)) + np.pi / 2) / 2)
    return values * np.exp(1j * (np.clip(angles, -limit, limit) - angles))


def format_complex(value: complex, digits: int = 6) -> str:
    """Format a real or complex value with that many significant `digits`, as in "2" or "2 + 0.6i"."""
    imaginary = f" {'-' if value.imag < 0 else '+'} {abs(value.imag):.{digits}g}i" if value.imag else ""
    return f"{value.real:.{digits}g}{imaginary}"

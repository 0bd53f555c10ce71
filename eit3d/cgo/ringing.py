"""σ = log √γ from its truncated transform, without the ringing of the sharp cut.

The ringing does harm in two places. At the wall, where the data is most sensitive, it outweighs the objects' own
signal. And at the centre of an object it adds up, to 1.7 times the log-contrast, so that a contrast of 4 reads 10.
"""

import numpy as np
import scipy

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, along_axes, fourier_sum, hartley_waves
from eit3d.runtime.arrays import Array, joined

_FADING = 0.65
"""The radius from which σ fades to 0 at the sphere."""
_RESTORED, _DAMPING = 0.8, 0.1
"""The share of M up to which the transform is restored after that, and how far the restoring is damped."""
_COARSE = np.linspace(-1, 1, 33)
_PLATEAU, _KNEE = 0.85, 0.7
"""σ is kept below this share of its mean over the upper half of its range, and bends from this share of that on."""
_CEILINGS = np.log([2.7, 20]) / 2
"""The bounds of that ceiling. A weak object needs none, and beyond the upper one the data hardly changes."""
_STEEPEST = np.pi / 4
"""That for its imaginary part, where γ would be a quarter turn from the background."""
_SOUND = -2.0, 2.5
"""Where σ leaves this range, t is biased: the object shrinks as M grows, and its peak runs away."""


def confined(
    grid: FrequencyGrid, transform: Array, radius: float, axis: Array, is_complex: bool = False
) -> GridFunction:
    """σ on the cube of `axis`. It vanishes at the sphere, and still has its `transform` well below M = `radius`."""
    if is_complex:
        return GridFunction(
            joined([confined(grid, transform / unit, radius, axis).values for unit in (1, 1j)]), axis[-1]
        )
    fading = _fading(_COARSE) * ((_COARSE[1] - _COARSE[0]) * grid.spacing / (2 * np.pi)) ** 3
    chosen, waves = grid.fill((grid.norms > 0) & (grid.norms <= _RESTORED * radius)).real, hartley_waves(grid, _COARSE)

    def kept(values: Array) -> Array:
        return chosen * along_axes(fading * along_axes(values, waves.T), waves)

    # The real part is even and the imaginary part odd, so their sum holds both.
    transform = (transform + transform[::-1].conj()) / 2
    both = grid.fill(transform.real + transform.imag).real

    def damped(values: Array) -> Array:
        cube = values.reshape(both.shape)
        return (kept(cube) + _DAMPING * cube).ravel()

    operator = scipy.sparse.linalg.LinearOperator((both.size, both.size), damped, dtype=float)
    added = scipy.sparse.linalg.cg(operator, (chosen * both - kept(both)).ravel(), rtol=1e-6)[0]
    added = added.reshape(both.shape)[grid.inside]
    restored = transform + (1 + 1j) / 2 * added + (1 - 1j) / 2 * added[::-1]
    return GridFunction(faded(fourier_sum(grid, restored, axis), axis), axis[-1])


def faded(values: Array, axis: Array) -> Array:
    """`values` on the cube of `axis`, brought to 0 at the sphere."""
    return _fading(axis) * values


def levelled(sigma: GridFunction, damped: bool) -> GridFunction:
    """σ with its peaks bent down to the plateau that they stand on. It keeps the order of all values.

    A transform that is `damped` before M does not add up to such peaks, and only the highest ceiling applies.
    """
    real = _bent(sigma.values.real, damped, _CEILINGS[1])
    if np.isrealobj(sigma.values):
        return GridFunction(real, sigma.extent)
    # An object's two parts ring alike.
    shares = np.divide(real, sigma.values.real, out=np.ones_like(real), where=real != 0)
    return GridFunction(real + 1j * _bent(shares * sigma.values.imag, damped, _STEEPEST), sigma.extent)


def _bent(values: Array, damped: bool, highest: float) -> Array:
    bent = values.copy()
    for sign in (1, -1):
        own = sign * values
        if own.max() > _KNEE * _CEILINGS[0]:
            ceiling = np.clip(np.inf if damped else _PLATEAU * own[own > own.max() / 2].mean(), _CEILINGS[0], highest)
            above, room = own > _KNEE * ceiling, (1 - _KNEE) * ceiling
            excess = own[above] - _KNEE * ceiling
            bent[above] = sign * (_KNEE * ceiling + excess / np.hypot(1, excess / room))
    return bent


def is_sound(sigma: GridFunction) -> bool:
    """Whether σ, before it is levelled, is weak enough for its t to be trusted."""
    real, imaginary = sigma.values.real, np.abs(sigma.values.imag)
    return bool(_SOUND[0] <= real.min() and real.max() <= _SOUND[1] and imaginary.max() <= -_SOUND[0])


def sound_radius(grid: FrequencyGrid, transform: Array, is_complex: bool = False) -> float:
    """The largest M, in steps of a twentieth, up to which the `transform` gives a sound σ."""
    radius = 0.95 * grid.radius
    while radius > 2 and not is_sound(confined(grid, transform * (grid.norms <= radius), radius, _COARSE, is_complex)):
        radius *= 0.95
    return radius


def _fading(axis: Array) -> Array:
    squares, places = np.unique((axis**2).round(14), return_inverse=True)  # One octant will do.
    radii = np.sqrt(squares[:, None, None] + squares[:, None] + squares)
    return (np.sin(np.pi / 2 * np.clip((1 - radii) / (1 - _FADING), 0, 1)) ** 2)[places][:, places][:, :, places]

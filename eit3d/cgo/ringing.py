"""The function σ = log √γ from its truncated transform, without the ringing of the sharp cut at |ξ| = M.

The ringing does harm in two places. At the wall, where the data is most sensitive, it outweighs the objects' own
signal, and `fade_at_wall` removes it. At the centre of an object it adds up to 1.7 times the log-contrast, so that a
contrast of 4 reads 10, and `limit_overshoot` removes that. Neither step is in the paper.
"""

import numpy as np
import scipy

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, along_axes, fourier_sum, hartley_waves
from eit3d.runtime.arrays import Array, from_parts

_FADING_RADIUS = 0.65
"""The radius from which σ fades to 0 at the sphere."""
_RESTORED = 0.8
"""The share of M up to which the transform of σ is restored after the fading."""
_DAMPING = 0.1
"""The multiple of the identity that regularizes the equations for that restoration."""
_COARSE = np.linspace(-1, 1, 33)
"""The coordinates of the coarse cube on which the restoration is solved for, and on which a smaller M is tried."""
_PLATEAU = 0.85
"""The ceiling on a peak of σ, as a share of the mean of σ where it exceeds half of that peak."""
_KNEE = 0.7
"""The share of the ceiling from which σ is bent toward it."""
_CEILINGS = np.log([2.7, 20]) / 2
"""The least and the largest ceiling on |Re σ|, for contrasts of 2.7 and 20.

A weaker object needs no ceiling, and beyond the larger contrast the data hardly changes.
"""
_IMAGINARY_CEILING = np.pi / 4
"""The largest ceiling on |Im σ|, at which the phase of γ is a quarter turn from the background's."""
_UNBIASED_RANGE = -2.0, 2.5
"""The range of Re σ in which t is trusted. Beyond it an object shrinks as M grows, and its peak runs away."""


def fade_at_wall(
    grid: FrequencyGrid, transform: Array, radius: float, axis: Array, is_complex: bool = False
) -> GridFunction:
    """Compute a σ that vanishes at the sphere, and still has its `transform` σ̂ (P,) well below M = `radius`.

    The inverse transform is faded toward the sphere. Before that, a correction is added to σ̂, which conjugate
    gradients find such that the fading leaves the low frequencies nearly as given. The result is on the cube of `axis`.
    """
    if is_complex:
        both_parts = [fade_at_wall(grid, transform / unit, radius, axis).values for unit in (1, 1j)]
        return GridFunction(from_parts(both_parts), axis[-1])
    fading = _fading(_COARSE) * ((_COARSE[1] - _COARSE[0]) * grid.spacing / (2 * np.pi)) ** 3
    band = grid.fill((grid.norms > 0) & (grid.norms <= _RESTORED * radius)).real
    waves = hartley_waves(grid, _COARSE)

    def after_fading(values: Array) -> Array:
        """What a transform (K, K, K) becomes within the restored band when its function is faded."""
        return band * along_axes(fading * along_axes(values, waves.T), waves)

    # The real part is even and the imaginary part odd, so their sum holds both.
    transform = (transform + transform[::-1].conj()) / 2
    real_spectrum = grid.fill(transform.real + transform.imag).real

    def damped(values: Array) -> Array:
        cube = values.reshape(real_spectrum.shape)
        return (after_fading(cube) + _DAMPING * cube).ravel()

    operator = scipy.sparse.linalg.LinearOperator((real_spectrum.size, real_spectrum.size), damped, dtype=float)
    lost = band * real_spectrum - after_fading(real_spectrum)
    correction = scipy.sparse.linalg.cg(operator, lost.ravel(), rtol=1e-6)[0]
    correction = correction.reshape(real_spectrum.shape)[grid.inside]
    restored = transform + (1 + 1j) / 2 * correction + (1 - 1j) / 2 * correction[::-1]
    return GridFunction(faded(fourier_sum(grid, restored, axis), axis), axis[-1])


def faded(values: Array, axis: Array) -> Array:
    """Fade `values` (n, n, n) on the cube of `axis` (n,) to 0 at the unit sphere."""
    return _fading(axis) * values


def limit_overshoot(sigma: GridFunction, damped: bool) -> GridFunction:
    """Bend the peaks of σ down to the plateau that they stand on, which keeps the order of all values.

    A transform that is `damped` before M does not add up to such peaks, and only the highest ceiling applies.
    """
    real = _soft_clipped(sigma.values.real, damped, _CEILINGS[1])
    if np.isrealobj(sigma.values):
        return GridFunction(real, sigma.extent)
    # An object's two parts ring alike.
    shares = np.divide(real, sigma.values.real, out=np.ones_like(real), where=real != 0)
    return GridFunction(real + 1j * _soft_clipped(shares * sigma.values.imag, damped, _IMAGINARY_CEILING), sigma.extent)


def _soft_clipped(values: Array, damped: bool, highest: float) -> Array:
    """Bend real `values` smoothly toward a ceiling of at most `highest`, which is found for each sign by itself."""
    clipped = values.copy()
    for sign in (1, -1):
        signed = sign * values
        if signed.max() > _KNEE * _CEILINGS[0]:
            plateau = np.inf if damped else _PLATEAU * signed[signed > signed.max() / 2].mean()
            ceiling = np.clip(plateau, _CEILINGS[0], highest)
            knee = _KNEE * ceiling
            room = (1 - _KNEE) * ceiling
            above = signed > knee
            excess = signed[above] - knee
            clipped[above] = sign * (knee + excess / np.hypot(1, excess / room))
    return clipped


def is_sound(sigma: GridFunction) -> bool:
    """Whether σ, before its overshoot is limited, is weak enough for its t to be trusted."""
    real, imaginary = sigma.values.real, np.abs(sigma.values.imag)
    lowest, highest = _UNBIASED_RANGE
    return bool(lowest <= real.min() and real.max() <= highest and imaginary.max() <= -lowest)


def unbiased_radius(grid: FrequencyGrid, transform: Array, is_complex: bool = False) -> float:
    """Lower M from the grid's radius by 5% at a time until the `transform` σ̂ gives a σ that `is_sound`, or M ≤ 2."""
    radius = 0.95 * grid.radius
    while radius > 2 and not is_sound(
        fade_at_wall(grid, transform * (grid.norms <= radius), radius, _COARSE, is_complex)
    ):
        radius *= 0.95
    return radius


def _fading(axis: Array) -> Array:
    """The factor (n, n, n) on the cube of `axis` that falls from 1 at `_FADING_RADIUS` to 0 at the sphere."""
    squares, places = np.unique((axis**2).round(14), return_inverse=True)  # One octant will do.
    radii = np.sqrt(squares[:, None, None] + squares[:, None] + squares)
    octant = np.sin(np.pi / 2 * np.clip((1 - radii) / (1 - _FADING_RADIUS), 0, 1)) ** 2
    return octant[places][:, places][:, :, places]

"""The steps from the scattering transform t to σ = log √γ and the potential q = Δσ + |∇σ|². None needs a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eit3d.cgo import ringing
from eit3d.cgo.inversion import GridFunction, space_axis
from eit3d.cgo.potential import calderon_contrast, is_from_sigma, potential, potential_of, sigma_transform
from eit3d.cgo.sharpening import AXIS, TotalVariationFit, extended
from eit3d.cgo.transform import Transform
from eit3d.geometry.phantom import Phantom
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Potential:
    """The potential q in the unit ball, and the scattering `transform` that it came from.

    `at` evaluates q at points (P, 3), and is None if q is 0. Where q = Δσ + |∇σ|² for a known `sigma`, `is_sound` says
    whether σ is weak enough for t to be trusted, and `sharpening` is the share of σ that comes from the total-variation
    `fits` of its real and imaginary parts. Calderón's method gives the `contrast` γ − 1 directly.
    """

    transform: Transform
    at: Callable[[Array], Array] | None = None
    sigma: GridFunction | None = None
    is_sound: bool = True
    contrast: GridFunction | None = None
    sharpening: float = 0.0
    fits: tuple[TotalVariationFit, ...] = ()

    def with_sigma(self, sigma: GridFunction) -> "Potential":
        """A copy whose q is Δσ + |∇σ|² for this `sigma`."""
        return replace(self, at=partial(potential_of, sigma), sigma=sigma)

    @property
    def piecewise_constant(self) -> "Potential":
        """The potential of the total-variation fits alone, without the residual of t that is added back to them."""
        return self.with_sigma(GridFunction(np.sum([fit.unit * fit.values for fit in self.fits], axis=0), 1.0))

    def toward(self, sharp: "Potential", share: float) -> "Potential":
        """Blend σ with that of a `sharp` potential, which gets the weight `share`, and return the blend's potential."""
        if not (0 < share < 1 and self.sigma and sharp.sigma):
            return sharp if share else self
        points = np.stack(np.meshgrid(*[AXIS] * 3, indexing="ij"), axis=-1)
        plain = self.sigma(points.reshape(-1, 3)).reshape(points.shape[:3])
        blended = GridFunction(plain + share * (sharp.sigma.values - plain), 1.0)
        return replace(sharp.with_sigma(blended), sharpening=share)


def plain_potential(
    transform: Transform, settings: ReconstructionSettings, prior: Phantom | None, is_damped: bool, matrix: Array | None
) -> Potential:
    """The potential of a truncated `transform`, without sharpening. A `prior` phantom extends t beyond M.

    By default t is read as the transform of Δσ, σ is freed of its ringing, and q is made from σ. With the paper's
    preset, q is the inverse transform of t. The t of electrodes `is_damped`: it decays well below |ξ| = M. Only
    Calderón's method needs the Dirichlet-to-Neumann difference `matrix`, for its value at ξ = 0.
    """
    plain = Potential(transform)
    if not transform.grid.radius:
        return plain
    if settings.method == "calderon" and matrix is not None:
        plain = replace(plain, contrast=calderon_contrast(transform, matrix, settings, prior))
    if not is_from_sigma(settings):
        return replace(plain, at=potential(transform, settings, prior))
    grid, values = sigma_transform(transform, settings, prior)
    sigma = ringing.fade_at_wall(grid, values, transform.grid.radius, space_axis(grid, True), transform.is_complex)
    plain = replace(plain, is_sound=bool(prior) or ringing.is_sound(sigma))
    return plain.with_sigma(ringing.limit_overshoot(sigma, is_damped))


def sharpened_potential(plain: Potential, settings: ReconstructionSettings, is_damped: bool) -> Potential:
    """The potential whose t goes on beyond M as that of the σ of least total variation."""
    grid, values = sigma_transform(plain.transform, settings, None)
    fits = extended(grid, values, plain.transform.is_complex, is_damped)
    sigma = GridFunction(np.sum([fit.unit * fit.whole for fit in fits], axis=0), 1.0)
    return replace(plain.with_sigma(sigma), sharpening=1.0, fits=fits)

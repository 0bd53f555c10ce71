"""The step from the scattering transform t to the potential q = Δσ + |∇σ|², for σ = log √γ. It needs no mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from eit3d.cgo.potential import calderon_contrast, is_from_sigma, potential, potential_of, sigma_transform
from eit3d.cgo.sigma import Assumption, Source, fit_sigma
from eit3d.cgo.transform import Transform
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.voxels import Voxels
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class BallPotential:
    """The potential q in the unit ball, and the scattering `transform` that it came from.

    `at` evaluates q at points (P, 3), and is None if q is 0. Where q = Δσ + |∇σ|² for a fitted `sigma`, any
    `assumption` is the one that carries t on beyond M. Calderón's method gives the `contrast` γ − 1 directly.
    """

    transform: Transform
    at: Callable[[Array], Array] | None = None
    sigma: Voxels | None = None
    assumption: Assumption | None = None
    contrast: Voxels | None = None


def assumptions_of(settings: ReconstructionSettings, prior: Phantom | None) -> tuple[Assumption | None, ...]:
    """The assumptions under which t may be extended beyond M, or None alone if it is not, or if a `prior` does that."""
    is_extended = settings.sharpen and is_from_sigma(settings) and settings.method != "calderon" and not prior
    return ("edges", "slopes") if is_extended else (None,)


def potential_from(
    transform: Transform,
    settings: ReconstructionSettings,
    assumption: Assumption | None,
    prior: Phantom | None,
    is_measured: bool,
    matrix: Array | None,
) -> BallPotential:
    """The potential of a truncated `transform`, which an `assumption` or a `prior` phantom may extend beyond M.

    By default σ is fitted to t, and q is made from σ. With the paper's preset, q is the inverse transform of t. The
    Dirichlet-to-Neumann difference `is_measured` unless it was made from the linear image of electrodes. Only
    Calderón's method needs that `matrix`, for its value at ξ = 0.
    """
    if not transform.grid.radius:
        return BallPotential(transform)
    contrast = None if matrix is None else calderon_contrast(transform, matrix, settings, prior)
    if not is_from_sigma(settings):
        return BallPotential(transform, potential(transform, settings, prior), contrast=contrast)
    grid, values = sigma_transform(transform, settings, prior)
    source: Source = "prior" if prior else "map" if is_measured else "electrodes"
    sigma = fit_sigma(grid, values, assumption, transform.is_complex, source)
    return BallPotential(transform, partial(potential_of, sigma), sigma, assumption, contrast)

"""The potential q as the inverse transform of the truncated scattering transform t: step 2 of the paper's methods.

With σ = log √γ, the potential is q = Δσ + |∇σ|². For large ζ, t tends to the transform of all of q. For the smallest ζ,
which amplifies noise least, t is close to the transform of Δσ alone, and the gradient term has to be added from
σ̂ = −t/|ξ|². This is Calderón's formula, which t becomes to first order at |ζ| = |ξ|/√2. For a complex σ, |∇σ|² stands
for ∇σ·∇σ. By default q is not summed from t by `potential`, but made from a σ that is fitted to t: see `is_from_sigma`.
"""

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import fourier_sum, fourier_transform, space_axis
from eit3d.cgo.transform import Transform
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.voxels import Voxels
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings

_PRIOR_RADIUS = 24.0
"""The radius |ξ| up to which a prior phantom extends the transform. The result's mesh resolves no more."""


def potential(transform: Transform, settings: ReconstructionSettings, prior: Phantom | None) -> Voxels:
    """Compute the potential q in the unit ball from a truncated `transform`, which a `prior` phantom may extend."""
    grid, measured, from_prior = _spectrum(transform, settings, prior)
    axis = space_axis(grid, settings.fine_grid)
    values = fourier_sum(grid, measured + from_prior, axis, transform.is_complex)
    with_gradient_term = settings.gradient_term and settings.zeta == "proportional"
    if with_gradient_term or prior:
        values += _squared_gradient(grid, measured + from_prior, axis, transform.is_complex)
    if prior and not with_gradient_term:  # The measured part needs no gradient term, or is to have none.
        values -= _squared_gradient(grid, measured, axis, transform.is_complex)
    return Voxels.cube(values, axis[-1])


def is_from_sigma(settings: ReconstructionSettings) -> bool:
    """Whether the settings have q computed as Δσ + |∇σ|² from a fitted σ, and not directly from t."""
    return settings.dering and settings.gradient_term and settings.zeta == "proportional" and settings.fine_grid


def sigma_transform(
    transform: Transform, settings: ReconstructionSettings, prior: Phantom | None
) -> tuple[FrequencyGrid, Array]:
    """The Fourier transform σ̂ = −t/|ξ|² (P,) of σ = log √γ, after its grid, which a `prior` widens beyond M."""
    grid, measured, from_prior = _spectrum(transform, settings, prior)
    return grid, _inverse_laplacian(grid, measured + from_prior)


def potential_of(sigma: Voxels, points: Array) -> Array:
    """The potential q = Δσ + |∇σ|² (P,) at `points` (P, 3), by central differences with the step of σ's grid."""
    step = sigma.steps[0]
    here = sigma(points)
    ahead, behind = (np.array([sigma(points + offset) for offset in sign * step * np.eye(3)]) for sign in (1, -1))
    return (ahead - 2 * here + behind + (ahead - behind) ** 2 / 4).sum(axis=0) / step**2


def calderon_contrast(
    transform: Transform, matrix: Array, settings: ReconstructionSettings, prior: Phantom | None
) -> Voxels:
    """The contrast γ − 1 by Calderón's linearisation, which is the inverse transform of −2t/|ξ|².

    The data D = `matrix` gives the value at ξ = 0.
    """
    grid, measured, from_prior = _spectrum(transform, settings, prior)
    values = 2 * _inverse_laplacian(grid, measured + from_prior)
    # At ξ = 0 only degree 1 is left, and this is its limit averaged over the directions.
    values[grid.norms == 0] = 4 * np.pi / 9 * np.trace(matrix[1:4, 1:4])
    axis = space_axis(grid, settings.fine_grid)
    return Voxels.cube(fourier_sum(grid, values, axis, transform.is_complex), axis[-1])


def _spectrum(
    transform: Transform, settings: ReconstructionSettings, prior: Phantom | None
) -> tuple[FrequencyGrid, Array, Array]:
    """Return a grid, the measured t on it under its window, and what a `prior` adds to that.

    The prior adds the transform of its Δσ wherever the window or the threshold drops t, on a grid that reaches beyond
    M. Without a prior, the grid is the transform's own and the last array is 0.
    """
    grid = transform.grid
    window = grid.window(settings.window)
    if settings.threshold is not None:
        window[np.abs(transform.values) > settings.threshold] = 0
    if prior is None:
        return grid, window * transform.values, np.zeros(len(window))
    margin = int(np.clip((_PRIOR_RADIUS - grid.radius) / grid.spacing, 1, 2 * grid.size))
    wider = FrequencyGrid(grid.radius + margin * grid.spacing, grid.size + 2 * margin)
    window, values = (np.pad(grid.fill(on_grid), margin)[wider.inside] for on_grid in (window, transform.values))
    axis = np.linspace(-1, 1, 97)
    points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    inside = np.linalg.norm(points, axis=-1) < 1
    ratios = prior.relative(points[inside])
    sigma = np.zeros(inside.shape, ratios.dtype)
    sigma[inside] = np.log(ratios) / 2
    return wider, window * values, (window - 1) * wider.norms**2 * fourier_transform(wider, sigma, axis)


def _inverse_laplacian(grid: FrequencyGrid, values: Array) -> Array:
    """Divide `values` on a `grid` by −|ξ|², with 0 at ξ = 0."""
    return -values / np.where(grid.norms > 0, grid.norms**2, np.inf)


def _squared_gradient(grid: FrequencyGrid, laplacian: Array, axis: Array, is_complex: bool) -> Array:
    """∇σ·∇σ on the cube of `axis`, from the transform of Δσ."""
    sigma = _inverse_laplacian(grid, laplacian)
    return np.sum(
        [fourier_sum(grid, 1j * component * sigma, axis, is_complex) ** 2 for component in grid.points.T], axis=0
    )

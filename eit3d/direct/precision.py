"""How far a direct image scatters, and how far it blurs. Both are of first order, at the α and the M that were used.

The scatter is that of a few draws of the errors, which go the way of the data. Neither is the distance from the truth.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.cgo import ringing
from eit3d.cgo.denoising import NoiseEstimate, drawn_noise
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import GridFunction, fourier_sum, transforms_of
from eit3d.cgo.potential import is_from_sigma, sigma_transform
from eit3d.cgo.steps import Potential
from eit3d.cgo.transform import boundary_equation, sample_transform
from eit3d.direct.images import Setup
from eit3d.direct.problem import TankData
from eit3d.direct.stages import DirectImage
from eit3d.electrodes.data import rms
from eit3d.geometry.mesh import FACE_NODES, Mesh
from eit3d.geometry.samples import Samples
from eit3d.linear.estimate import LinearEstimate
from eit3d.linear.image import LinearImage
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ReconstructionSettings

_DRAWS = 24
"""They give a standard deviation to within 15%."""
_SHARP_DRAWS = 4
"""Those that go through the sharpening too. More gain next to nothing."""
_RICH = 12
"""In the ball all directions are alike, and from this M on one draw has enough independent values."""
_PROBES, _SHELLS = 250, 20
"""The points whose images are measured, and the shells over which the ball's scatter is averaged."""
_AXIS = np.linspace(-1, 1, 49)
_WALL_DEGREE = 12
"""Of the harmonics that take an image to the background at a wall."""
WIDEST = 2.0
"""The resolution of an image that shows nothing."""


@dataclass(frozen=True, eq=False)
class Precision:
    """The `uncertainty` of log γ, and the `resolution` in radii, at the points of a mesh."""

    uncertainty: Array
    resolution: Array

    @classmethod
    def of_blank(cls, count: int) -> "Precision":
        """At so many points."""
        return cls(np.zeros(count), np.full(count, WIDEST))


def precision_of(direct: DirectImage, setup: Setup) -> Precision:
    """The uncertainty and the resolution of a direct image whose problem has data. Collective."""
    problem, mesh, comm = setup.problem, direct.mesh, setup.comm
    data, arguments = problem.data, (direct.potential, setup.settings, mesh)
    assert data
    if direct.is_blank:
        return Precision.of_blank(len(mesh.points))
    if isinstance(data, TankData):
        plane = Samples.in_plane(problem.domain.shape, data.plane) if data.plane else None
        precision = on_root(
            comm, lambda: _in_tank(data.image, data.estimates, *arguments, problem.constant_axis, plane)
        )
    else:
        matrix, noise = data.boundary_data(comm)
        precision = _in_ball(matrix, noise, *arguments, comm)
    return replace(precision, uncertainty=precision.uncertainty * problem.allows(mesh.points))


def _in_ball(
    matrix: Array, noise: NoiseEstimate, source: Potential, settings: ReconstructionSettings, mesh: Mesh, comm: Comm
) -> Precision:
    """For D = `matrix` with its `noise`, and the image of a `source`. Collective."""
    equation, random, draws = boundary_equation(matrix, noise, settings), np.random.default_rng(0), []
    grid = source.transform.grid
    for _ in range(int(np.clip((_RICH / grid.radius) ** 3, 1, 8))):
        errors = drawn_noise(matrix, equation.matrix, noise, settings.symmetrize, random)
        transform = sample_transform(replace(equation, matrix=errors, method="exp", c2=None), grid, settings, comm)
        draws.append(sigma_transform(transform, settings, None)[1])
    sigma, radii = (
        np.transpose([_sigma(grid, each, settings, mesh.points) for each in draws]),
        np.linalg.norm(mesh.points, axis=1),
    )
    if not (is_from_sigma(settings) or settings.method == "calderon"):
        sigma = _held_at_wall(mesh, sigma)
    # Shells with the same number of points are wide near the centre, where one draw has few independent values.
    order = np.array_split(np.argsort(radii), _SHELLS)
    middles, levels = np.array([(radii[each].mean(), 2 * rms(sigma[each])) for each in order]).T
    turned = [_turned(grid, draws[index % len(draws)], index) for index in range(_SHARP_DRAWS)]
    scatter = _with_sharpening(np.interp(radii, middles, levels), source, turned, mesh.points)
    return Precision(scatter, np.full(len(radii), min(_width(grid, settings), WIDEST)))


def _in_tank(
    linear: LinearImage,
    estimates: Sequence[LinearEstimate],
    source: Potential,
    settings: ReconstructionSettings,
    mesh: Mesh,
    constant_axis: int | None,
    plane: Samples | None,
) -> Precision:
    """For the `estimates` of the real and any imaginary part. The `source` has M = 0 if the image is the `linear` one.

    The scatter is the real part's. Widths are those of the first part that is not blank, within any `plane` of the
    electrodes.
    """
    grid, estimate = source.transform.grid, estimates[0]
    misfit, samples, random = estimate.system.misfit, linear.samples, np.random.default_rng(0)
    noise = (
        misfit.noise if misfit.noise is not None and misfit.noise.any() else misfit.deviations * rms(estimate.residuals)
    )
    errors = (random.normal(size=(_DRAWS, len(misfit.measured))) * noise).T
    if misfit.correlated is not None:
        errors += misfit.correlated @ random.normal(size=(misfit.correlated.shape[1], _DRAWS))
    draws, along = estimate.solve(misfit.whitened(errors)), np.arange(3) != constant_axis
    if grid.radius:
        sources, integration = linear.quadrature()
        transforms = transforms_of(grid, sources, integration @ draws / 2) * grid.window(settings.window)[:, None]
        places = mesh.points * along / linear.enclosure
        draws = 2 * np.transpose([_sigma(grid, each, settings, places) for each in transforms.T])
        draws = draws if linear.open_axes or settings.method == "calderon" else _held_at_wall(mesh, draws)
        scatter = _with_sharpening(
            np.sqrt(np.mean(draws**2, axis=1)), source, list(transforms.T[:_SHARP_DRAWS]), places
        )
    else:
        scatter = np.sqrt(np.mean(linear.sampling(mesh.points * along)(draws) ** 2, axis=1))

    probes = random.permutation(len(samples.points))[:_PROBES]
    shown = next((each for each in estimates if each.alpha < np.inf), estimate)
    points = shown.solve(shown.system.jacobian[:, probes])
    images = linear.filter(grid, settings.window, (plane or samples).points * along)(points)
    seen = (peaks := images.max(axis=0)) > 0
    above = np.clip(5 * images / np.where(seen, peaks, 1) - 2, 0, 1)  # A ramp about half of the peak.
    sizes = (plane or samples).volumes @ above
    widths = np.sqrt(4 * sizes / np.pi) if plane else np.cbrt(6 * sizes / np.pi)
    distances, near = scipy.spatial.KDTree(samples.points[probes] * along).query(mesh.points * along, 8)
    weights = (distances[:, -1:] - distances) ** 2 + 1e-30
    resolution = np.average(np.where(seen, np.minimum(widths, WIDEST), WIDEST)[near], axis=1, weights=weights)
    return Precision(scatter, resolution)


def _with_sharpening(plain: Array, source: Potential, errors: list[Array], points: Array) -> Array:
    """The scatter at some `points` for these `errors` of σ̂, where it is `plain` without sharpening."""
    if not source.fits:
        return plain
    return plain + source.sharpening * (2 * source.fits[0].scatter(errors)(points) - plain)


def _turned(grid: FrequencyGrid, values: Array, index: int) -> Array:
    """Under one of the symmetries of a cube, which in the ball gives a draw that is as good as new."""
    cube = grid.fill(values).transpose(np.roll(np.arange(3), index).tolist())
    return np.flip(cube, tuple(axis for axis in range(3) if index >> axis & 1))[grid.inside]


def _sigma(grid: FrequencyGrid, transform: Array, settings: ReconstructionSettings, points: Array) -> Array:
    """log √γ at some `points`, from its `transform`, which is small."""
    transform = transform * (grid.norms > 0)
    if is_from_sigma(settings) and settings.method != "calderon":
        return ringing.confined(grid, transform, grid.radius, _AXIS)(points)
    return GridFunction(fourier_sum(grid, transform, _AXIS), 1)(points)


def _held_at_wall(mesh: Mesh, values: Array) -> Array:
    """Small `values` (P, ·) as the last step leaves them: less the harmonic function that they are at the wall."""
    cells, sides = mesh.boundary_sides
    wall, basis = (
        np.unique(mesh.cells[cells[:, None], FACE_NODES[sides]]),
        harmonics.solid_harmonics(mesh.points, _WALL_DEGREE).T,
    )
    held = values - basis @ np.linalg.lstsq(basis[wall], values[wall], 1e-4)[0]
    held[wall] = 0
    return held


def _width(grid: FrequencyGrid, settings: ReconstructionSettings) -> float:
    """The full width at half maximum of the window's own image."""
    distances = np.linspace(0, 5 / grid.radius, 100)
    profile = np.sinc(np.outer(distances, grid.norms) / np.pi) @ grid.window(settings.window)
    return 2 * float(np.interp(-0.5, -np.minimum.accumulate(profile / profile[0]), distances))

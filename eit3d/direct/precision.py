"""The uncertainty and the resolution of a direct image: how far it scatters between recordings, and how far it blurs.

Both are of first order, at the regularization parameter α and the truncation radius M that were used. The scatter is
that of a few random draws of the data's errors, which go through the same steps as the data. Neither is the distance
from the truth. Below, σ = log √γ for the conductivity γ, and σ̂ is its Fourier transform.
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
"""The number of draws of the readings' errors in a tank. So many give a standard deviation to within 15%."""
_SHARP_DRAWS = 4
"""The number of draws that go through the sharpening too. More gain next to nothing."""
_ONE_DRAW_RADIUS = 12
"""The M from which a single draw has enough independent values in the ball, where all directions are alike."""
_PROBES = 250
"""The number of points in a tank whose point-spread functions are measured for the resolution."""
_SHELLS = 20
"""The number of concentric shells over which the scatter in the ball is averaged."""
_AXIS = np.linspace(-1, 1, 49)
"""The coordinates along each axis of the cubic grid on which a draw of σ is computed."""
_WALL_DEGREE = 12
"""The highest degree of the harmonic polynomials that take an image to the background at a wall."""
WIDEST = 2.0
"""The resolution of an image that shows nothing: the diameter of the unit ball."""


@dataclass(frozen=True, eq=False)
class Precision:
    """The uncertainty and the resolution of an image, at the P points of its mesh.

    `uncertainty` (P,) is the standard deviation of log γ. `resolution` (P,) is the full width at half maximum of a
    point's image, in radii of the domain.
    """

    uncertainty: Array
    resolution: Array

    @classmethod
    def of_blank(cls, count: int) -> "Precision":
        """The precision of a blank image at `count` points: no scatter, and the width of the whole ball."""
        return cls(np.zeros(count), np.full(count, WIDEST))


def precision_of(direct: DirectImage, setup: Setup) -> Precision:
    """The uncertainty and the resolution of a direct image whose problem has data. Collective."""
    problem, mesh, comm = setup.problem, direct.mesh, setup.comm
    data = problem.data
    arguments = direct.potential, setup.settings, mesh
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
    matrix: Array, noise: NoiseEstimate, potential: Potential, settings: ReconstructionSettings, mesh: Mesh, comm: Comm
) -> Precision:
    """The precision of the image of a `potential` from boundary data, the `matrix` D with its `noise`. Collective.

    The uncertainty depends on the distance from the centre alone, but for any sharpening. The resolution is uniform.
    """
    equation = boundary_equation(matrix, noise, settings)
    random = np.random.default_rng(0)
    grid = potential.transform.grid
    draw_count = int(np.clip((_ONE_DRAW_RADIUS / grid.radius) ** 3, 1, 8))
    draws = []
    for _ in range(draw_count):
        errors = drawn_noise(matrix, equation.matrix, noise, settings.symmetrize, random)
        transform = sample_transform(replace(equation, matrix=errors, method="exp", c2=None), grid, settings, comm)
        draws.append(sigma_transform(transform, settings, None)[1])
    sigma = np.transpose([_sigma(grid, draw, settings, mesh.points) for draw in draws])
    radii = np.linalg.norm(mesh.points, axis=1)
    if not (is_from_sigma(settings) or settings.method == "calderon"):
        sigma = _zero_at_wall(mesh, sigma)
    # Shells with the same number of points are wide near the centre, where one draw has few independent values.
    shells = np.array_split(np.argsort(radii), _SHELLS)
    shell_radii, shell_scatter = np.array([(radii[shell].mean(), 2 * rms(sigma[shell])) for shell in shells]).T
    turned = [_cube_symmetry(grid, draws[index % len(draws)], index) for index in range(_SHARP_DRAWS)]
    scatter = _with_sharpening(np.interp(radii, shell_radii, shell_scatter), potential, turned, mesh.points)
    return Precision(scatter, np.full(len(radii), min(_window_width(grid, settings), WIDEST)))


def _in_tank(
    linear: LinearImage,
    estimates: Sequence[LinearEstimate],
    potential: Potential,
    settings: ReconstructionSettings,
    mesh: Mesh,
    constant_axis: int | None,
    plane: Samples | None,
) -> Precision:
    """The precision of an image from electrodes, given the linear `estimates` of the real and any imaginary part.

    The `potential` has M = 0 if the image is the `linear` one. The scatter is the real part's. The widths are those of
    the first part that is not blank, within any `plane` of the electrodes. Each is the diameter of a ball, or a disc,
    as large as the region where a probe's image exceeds half of its peak, and they are interpolated between the probes.
    """
    grid = potential.transform.grid
    estimate = estimates[0]
    misfit = estimate.system.misfit
    samples = linear.samples
    random = np.random.default_rng(0)
    if misfit.noise is not None and misfit.noise.any():
        noise = misfit.noise
    else:
        noise = misfit.deviations * rms(estimate.residuals)
    errors = (random.normal(size=(_DRAWS, len(misfit.measured))) * noise).T
    if misfit.correlated is not None:
        errors += misfit.correlated @ random.normal(size=(misfit.correlated.shape[1], _DRAWS))
    draws = estimate.solve(misfit.whitened(errors))
    varying_axes = np.arange(3) != constant_axis
    if grid.radius:
        sources, integration = linear.quadrature()
        transforms = transforms_of(grid, sources, integration @ draws / 2) * grid.window(settings.window)[:, None]
        places = mesh.points * varying_axes / linear.enclosure
        draws = 2 * np.transpose([_sigma(grid, transform, settings, places) for transform in transforms.T])
        if not (linear.open_axes or settings.method == "calderon"):
            draws = _zero_at_wall(mesh, draws)
        plain_scatter = np.sqrt(np.mean(draws**2, axis=1))
        scatter = _with_sharpening(plain_scatter, potential, list(transforms.T[:_SHARP_DRAWS]), places)
    else:
        scatter = np.sqrt(np.mean(linear.sampling(mesh.points * varying_axes)(draws) ** 2, axis=1))

    probes = random.permutation(len(samples.points))[:_PROBES]
    shown = next((part for part in estimates if part.alpha < np.inf), estimate)
    linear_spreads = shown.solve(shown.system.jacobian[:, probes])
    spreads = linear.filter(grid, settings.window, (plane or samples).points * varying_axes)(linear_spreads)
    peaks = spreads.max(axis=0)
    is_seen = peaks > 0
    above_half = np.clip(5 * spreads / np.where(is_seen, peaks, 1) - 2, 0, 1)  # A ramp about half of the peak.
    sizes = (plane or samples).volumes @ above_half
    widths = np.sqrt(4 * sizes / np.pi) if plane else np.cbrt(6 * sizes / np.pi)
    distances, nearest = scipy.spatial.KDTree(samples.points[probes] * varying_axes).query(
        mesh.points * varying_axes, 8
    )
    weights = (distances[:, -1:] - distances) ** 2 + 1e-30
    widths = np.where(is_seen, np.minimum(widths, WIDEST), WIDEST)
    resolution = np.average(widths[nearest], axis=1, weights=weights)
    return Precision(scatter, resolution)


def _with_sharpening(plain: Array, potential: Potential, errors: list[Array], points: Array) -> Array:
    """The scatter of log γ at some `points`, allowing for the `potential`'s share of sharpening.

    `plain` is the scatter without sharpening, and `errors` are draws of the error of σ̂.
    """
    if not potential.fits:
        return plain
    return plain + potential.sharpening * (2 * potential.fits[0].scatter(errors)(points) - plain)


def _cube_symmetry(grid: FrequencyGrid, values: Array, index: int) -> Array:
    """The `values` on a frequency `grid`, under the symmetry of the cube that has this `index`.

    In the ball this turns one draw of the errors into another that is as good as a new one.
    """
    cube = grid.fill(values).transpose(np.roll(np.arange(3), index).tolist())
    return np.flip(cube, tuple(axis for axis in range(3) if index >> axis & 1))[grid.inside]


def _sigma(grid: FrequencyGrid, transform: Array, settings: ReconstructionSettings, points: Array) -> Array:
    """σ = log √γ at some `points`, from its Fourier `transform` on the `grid`. σ must be small."""
    transform = transform * (grid.norms > 0)
    if is_from_sigma(settings) and settings.method != "calderon":
        return ringing.fade_at_wall(grid, transform, grid.radius, _AXIS)(points)
    return GridFunction(fourier_sum(grid, transform, _AXIS), 1)(points)


def _zero_at_wall(mesh: Mesh, values: Array) -> Array:
    """Subtract from small `values` (P, draws) the harmonic functions that equal them at the wall of the `mesh`.

    This is what the last step does to first order, since it holds γ at the background there.
    """
    cells, sides = mesh.boundary_sides
    wall = np.unique(mesh.cells[cells[:, None], FACE_NODES[sides]])
    basis = harmonics.solid_harmonics(mesh.points, _WALL_DEGREE).T
    corrected = values - basis @ np.linalg.lstsq(basis[wall], values[wall], 1e-4)[0]
    corrected[wall] = 0
    return corrected


def _window_width(grid: FrequencyGrid, settings: ReconstructionSettings) -> float:
    """The full width at half maximum of a point's image under the low-pass window, in radii of the ball."""
    distances = np.linspace(0, 5 / grid.radius, 100)
    profile = np.sinc(np.outer(distances, grid.norms) / np.pi) @ grid.window(settings.window)
    return 2 * float(np.interp(-0.5, -np.minimum.accumulate(profile / profile[0]), distances))

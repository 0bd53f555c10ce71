"""`Problem`, the record that boundary data and readings of electrodes both become, and the forward models of its data.

It has a domain, and the difference D = Λγ − Λ1 of Dirichlet-to-Neumann maps on the unit sphere, with its errors.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eit3d.boundary import harmonics
from eit3d.cgo import choice
from eit3d.cgo.denoising import NoiseEstimate, no_noise, truncate_eigenvalues
from eit3d.fem.forward import BallForward, Forward, TankForward, baseline_model
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import Plane, Shape
from eit3d.linear.estimate import LinearEstimate, LinearSystem
from eit3d.linear.fit import BlankReason
from eit3d.linear.image import LinearImage
from eit3d.linear.misfit import BoundaryMisfit, Misfits
from eit3d.linear.priors import Tapered
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ForwardSettings, ReconstructionSettings

_TESTED_DEGREE = 8
"""The highest degree of boundary data in its linear model, which gives significances and uncertainties."""
_TESTED_SAMPLES = 800
"""The number of points of that model."""


@dataclass(frozen=True, eq=False)
class BallData:
    """Measured boundary data: the Dirichlet-to-Neumann difference `matrix` D, with its `noise`.

    With `low_rank`, the method keeps only the eigenvalues of D that stand out from the noise.
    """

    matrix: Array
    noise: NoiseEstimate
    low_rank: bool = False

    LARGEST_RADIUS = choice.LARGEST_RADIUS
    """The largest truncation radius M that an automatic choice considers."""

    def boundary_data(self, comm: Comm) -> tuple[Array, NoiseEstimate]:
        """The matrix D that the scattering transform is computed from, and its noise. Collective."""
        if self.low_rank:
            return on_root(comm, partial(truncate_eigenvalues, self.matrix, self.noise))
        return self.matrix, self.noise

    def misfits(self, degree: int, mesh_share: float = 0.0) -> Misfits:
        """The data misfits of D's real and any imaginary part, up to a `degree`, as in `BoundaryMisfit.of`."""
        return tuple(
            BoundaryMisfit.of(self.matrix, variances, bool(part), degree, mesh_share)
            for part, variances in enumerate(self.noise.variances)
        )


@dataclass(frozen=True, eq=False)
class TankData:
    """Readings of electrodes: their linear `image`, the misfits of the `measured` change, and their `noise_level`.

    `contact` is the contact impedance β, for a tank of radius 1 and background 1. The `estimates` behind the image are
    large, and only rank 0 has them. `plane` is the one in which all electrodes lie, if there is one. `blank` says why
    the image has no signal, if it has none and noise is not the reason.
    """

    image: LinearImage
    measured: Misfits
    noise_level: float | None
    contact: float
    estimates: tuple[LinearEstimate, ...] = ()
    plane: Plane | None = None
    blank: BlankReason | None = None

    LARGEST_RADIUS = 16.0
    """The largest automatic truncation radius M. More costs much time, and adds little to what electrodes resolve."""

    def boundary_data(self, comm: Comm) -> tuple[Array, NoiseEstimate]:
        """D = Λγ − Λ1 of a ball that encloses the tank, to first order in the linear image δγ. Collective.

        Its noise counts as 0, since the linear image is regularized already.
        """
        matrix = on_root(comm, self.image.dtn_difference)
        return matrix, no_noise(matrix, self.noise_level)

    def misfits(self, degree: int, mesh_share: float = 0.0) -> Misfits:
        """The data misfits of the readings' real and any imaginary part. Readings have no degree to be cut at."""
        return self.measured


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be imaged: a `domain` with its `data`, which a stored transform or a given potential lacks.

    The image may be the same all along a `constant_axis`, which is 0, 1 or 2. With a `baseline`, all conductivities are
    contrasts to that. The last step holds γ at the background on its boundary. If the image may reach a wall, that step
    therefore works in a ball around the domain, whose radius is `enclosure` times the domain's.
    """

    domain: Domain
    data: BallData | TankData | None = None
    constant_axis: int | None = None
    baseline: Baseline | None = None
    enclosure: float | None = None

    @property
    def linear_image(self) -> LinearImage | None:
        """The linear image of electrodes that the boundary data is made from, or None for any other problem."""
        return self.data.image if isinstance(self.data, TankData) else None

    @property
    def open_axes(self) -> tuple[int, ...]:
        """The axes across which γ may differ from the background at the walls."""
        return self.linear_image.open_axes if self.linear_image else ()

    def flattened(self, points: Array) -> Array:
        """Project `points` (P, 3) along any `constant_axis`, so that an image evaluated there is constant along it."""
        return points * (np.arange(3) != self.constant_axis)

    def allows(self, points: Array) -> Array:
        """Whether the image may change at each of the `points` (P, 3), as it may everywhere without a baseline."""
        return self.baseline.allows(points) if self.baseline else np.ones(len(points), bool)


def image_mesh_size(domain: Shape, settings: ReconstructionSettings) -> float:
    """The cell size of an image: as the settings ask, or else enough for M = 22, and less in a slender tank.

    A potential that comes from K³ points alone is smoother, and gets larger cells.
    """
    size = min(0.12, 0.135 * float(domain.half_widths.prod()) ** (1 / 3))
    return settings.image_mesh_size or round(size if settings.fine_grid else 4 / 3 * size, 3)


def forward_model(problem: Problem, coarseness: float, degree: int, comm: Comm) -> Forward:
    """The model of a problem's data, on cells `coarseness` times as wide as an image's. Collective.

    Boundary data is modelled up to a `degree`.
    """
    data, domain, baseline = problem.data, problem.domain, problem.baseline
    size = coarseness * image_mesh_size(domain.shape, ReconstructionSettings())
    if isinstance(data, BallData):
        return BallForward(MeshRecipe.uniform(domain.shape, size), comm, min(degree, harmonics.degree_of(data.matrix)))
    assert data and domain.tank
    recipe = replace(tank_recipe(domain, []), size=size, largest_size=size)
    if baseline and not baseline.is_uniform:  # No coarser mesh follows it, so the elements are of a lower order.
        model = baseline_model(domain.tank, baseline, data.contact, comm)
        return replace(model, recipe=recipe, order=1 if coarseness > 1 else model.order)
    return TankForward(recipe, comm, data.contact)


def tank_recipe(domain: Domain, shapes: list[Shape]) -> MeshRecipe:
    """The mesh of a tank with inclusions of these `shapes`.

    Inclusions need a simulation's cells: with a size of 0.22 a fitted radius is 3% off. An empty tank can
    have cells twice as wide.
    """
    size = ForwardSettings().mesh_size * (1 if shapes else 2)
    return MeshRecipe.for_data(shapes, size, domain.tank and domain.tank.in_unit_ball())


def misfits_of(problem: Problem, degree: int, mesh_share: float = 0.0, sample_count: int = 20_000) -> Misfits:
    """The misfits of a problem's data, which for boundary data are as in `BoundaryMisfit.of`.

    A baseline's value is uncertain, so for boundary data a uniform change of all that may change is a nuisance. Its
    data is summed over about `sample_count` points. Readings have their nuisances already.
    """
    data = problem.data
    assert data
    misfits = data.misfits(degree, mesh_share)
    if isinstance(data, TankData) or not problem.baseline:
        return misfits
    points = Samples.of(problem.baseline.room(problem.domain.shape), sample_count).points
    gradients = harmonics.harmonic_gradients(points, min(degree, harmonics.degree_of(data.matrix)))
    uniform = np.tensordot(gradients, gradients, ((0, 1), (0, 1)))
    return tuple(replace(misfit, nuisances=misfit.patterns.read(uniform)[:, None]) for misfit in misfits)


def linear_estimates(problem: Problem) -> tuple[LinearEstimate, ...]:
    """The linear models of the real and any imaginary part of a problem's data. Only rank 0 can make them.

    Readings have theirs already. For boundary data, a coarse linear image is fitted here.
    """
    data, shape = problem.data, problem.domain.shape
    assert data
    if isinstance(data, TankData):
        return data.estimates
    samples = Samples.of(problem.baseline.room(shape) if problem.baseline else shape, _TESTED_SAMPLES)
    gradients = harmonics.harmonic_gradients(samples.points, min(_TESTED_DEGREE, harmonics.degree_of(data.matrix)))
    misfits = misfits_of(problem, _TESTED_DEGREE, sample_count=_TESTED_SAMPLES)
    systems = (LinearSystem(misfit, samples, misfit.jacobian(gradients) * samples.volumes) for misfit in misfits)
    return tuple(system.estimate(Tapered()) for system in systems)

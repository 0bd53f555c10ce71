"""The last step of the method, from a potential q to an image of the conductivity γ, and the meshes that it uses.

γ is relative to the background, σ = log √γ, and q = Δ√γ / √γ. t is the scattering transform, which is truncated at the
radius M. Lengths are in radii of the domain, which lies within the unit ball.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import scipy

from eit3d.cgo.frequencies import power_rule
from eit3d.cgo.sigma import Assumption
from eit3d.cgo.steps import BallPotential, assumptions_of, potential_from
from eit3d.cgo.transform import Transform, boundary_equation
from eit3d.direct.check import Agreement, Check
from eit3d.direct.problem import Problem, image_mesh_size
from eit3d.errors import ComputationError
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.mesh import Mesh, interpolate_within_range
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.geometry.voxels import Voxels
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.runtime.progress import timed
from eit3d.settings import ReconstructionSettings

if TYPE_CHECKING:
    from eit3d.fem.schrodinger import SchrodingerProblem

_LEAST_EIGENVALUE = 1.0
"""An eigenvalue of −Δ + q below this counts as near zero. Without q the unit ball's lowest is π²."""


@dataclass(frozen=True)
class ZetaFacts:
    """The largest complex frequency |ζ| in use, and whether it had to be raised above what the power rule gives."""

    largest_zeta: float
    zeta_raised: bool


@dataclass(frozen=True)
class Spectrum:
    """An upper bound of the lowest eigenvalue of −Δ + q, which is None if that eigenvalue is not positive."""

    lowest_eigenvalue: float | None


@dataclass(frozen=True, eq=False)
class Image:
    """The `conductivity` (P,) over the background and the `potential` q (P,) at a mesh's points, real or complex.

    `zeta` is None without a sampled t, and `spectrum` if the Schrödinger equation was not solved.
    `clamped_eigenvalues` counts those of −Δ + q that the pseudoinverse clamped. `defect` says why the image cannot be
    trusted, and is None for a sound one.
    """

    conductivity: Array
    potential: Array
    zeta: ZetaFacts | None = None
    spectrum: Spectrum | None = None
    clamped_eigenvalues: int = 0
    defect: str | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """What all stages share: a `problem`, its `settings`, and its meshes and models, each made on first use.

    A `prior` phantom extends t beyond M. An `assumption` that is given takes the place of the one that the data would
    choose. Unless the setup `checks` them, no image is compared with the data. The stages add their times to `seconds`.
    All properties that make a mesh or a model are collective.
    """

    problem: Problem
    settings: ReconstructionSettings
    prior: Phantom | None
    comm: Comm
    assumption: Assumption | None = None
    checks: bool = True
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def enclosure(self) -> float:
        """The radius of the ball that t and q belong to, in radii of the domain."""
        return self.problem.enclosure or 1.0

    @property
    def is_checked(self) -> bool:
        """Whether images are compared with the data."""
        return self.problem.data is not None and self.checks

    @property
    def cell_size(self) -> float:
        """The size of the cells of the result's `mesh`, in radii of the domain."""
        return image_mesh_size(self.problem.domain.shape, self.settings)

    @cached_property
    def mesh(self) -> Mesh:
        """The result's mesh of the domain, within the unit ball."""
        with timed(self.seconds, "image_mesh"):
            return mesh_of(MeshRecipe.uniform(self.problem.domain.shape, self.cell_size), self.comm)

    @cached_property
    def points(self) -> Array:
        """The points (P, 3) at which an image is evaluated: the `mesh`'s, projected along any constant axis."""
        return self.problem.flattened(self.mesh.points)

    @cached_property
    def schrodinger(self) -> "SchrodingerProblem":
        """The solver of (−Δ + q) √γ = 0, on a mesh of the domain or of the ball that encloses it."""
        with timed(self.seconds, "image_mesh"):
            from eit3d.fem.schrodinger import schrodinger_problem

            shape = UNIT_BALL if self.problem.enclosure else self.problem.domain.shape
            return schrodinger_problem(MeshRecipe.uniform(shape, image_mesh_size(shape, self.settings)), self.comm)

    @cached_property
    def calderon_matrix(self) -> Array | None:
        """The denoised Dirichlet-to-Neumann difference D for Calderón's method with data, or else None."""
        if self.settings.method != "calderon" or not self.problem.data:
            return None
        return boundary_equation(*self.problem.data.boundary_data(self.comm), self.settings).matrix

    def in_domain(self, image: Image) -> Image:
        """Carry an `image` from the Schrödinger solver's mesh to the result's `mesh`, with its conductivity `confined`.

        The two meshes differ only if the solver works in a ball around the domain. Then log γ is interpolated, and q is
        rescaled from that ball's radius to the domain's.
        """
        if self.problem.enclosure:
            conductivity = np.exp(self._restriction @ logarithm(image.conductivity))
            potential = self._restriction @ image.potential / self.enclosure**2
            image = replace(image, conductivity=conductivity, potential=potential)
        return replace(image, conductivity=self.confined(image.conductivity))

    def confined(self, conductivity: Array) -> Array:
        """A copy of a `conductivity` on the `mesh` that stays positive, and is 1 wherever the image may not change."""
        return self.mesh.kept_positive(np.where(self._may_change, conductivity, 1))

    def agreement(self, conductivity: Array) -> Agreement:
        """How well a conductivity on the `mesh` explains the data. Collective."""
        if np.allclose(conductivity, 1, rtol=1e-12, atol=0):
            return Agreement(1.0, 0.0)  # A blank image has its own warning, which says why it is blank.
        with timed(self.seconds, "check"):
            mesh = self.mesh
            found = self._check(lambda points: interpolate_within_range(mesh.interpolation(points), conductivity))
            return self.comm.bcast(found)

    def allows_edges(self, with_edges: Voxels, with_slopes: Voxels, radius: float) -> bool:
        """Whether the data bears out a σ `with_edges` beside one `with_slopes`, at M = `radius`. Collective.

        The conductivities are taken as e^{2σ}, which needs no solve of the Schrödinger equation.
        """

        def conductivity(sigma: Voxels, points: Array) -> Array:
            return np.exp(2 * sigma(self.problem.flattened(points) / self.enclosure))

        with timed(self.seconds, "check"):
            both = partial(conductivity, with_edges), partial(conductivity, with_slopes)
            return self.comm.bcast(self._check.allows_edges(*both, radius))

    @cached_property
    def _check(self) -> Check:
        return Check.of(self.problem, self.comm)

    @cached_property
    def _restriction(self) -> "scipy.sparse.csr_array":
        """The interpolation matrix from the mesh of the enclosing ball to the `points`."""
        return self.schrodinger.mesh.interpolation(self.points / self.enclosure)

    @cached_property
    def _may_change(self) -> Array:
        """Whether the image may differ from the background, for each point of the `mesh`."""
        return self.problem.allows(self.mesh.points)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A `potential` that may become the result, with its image and its check, each computed once. Collective."""

    potential: BallPotential
    setup: Setup

    @classmethod
    def of(cls, transform: Transform, setup: Setup, assumption: Assumption | None = None) -> "Candidate":
        """The potential of a scattering `transform`, under a given `assumption` or the one that the check chooses.

        Without data to check against, the assumption is the setup's, or else edges.
        """
        prior, matrix = setup.prior, setup.calderon_matrix
        if prior and setup.problem.enclosure:
            prior = prior.rescaled(1 / setup.enclosure, 1, prior.units)
        assumptions = assumptions_of(setup.settings, prior)
        if assumptions[0] and (assumption or not setup.is_checked):
            assumptions = (assumption or setup.assumption or assumptions[0],)
        is_measured = not setup.problem.domain.tank
        with timed(setup.seconds, "inversion"):
            first, *others = (
                potential_from(transform, setup.settings, tried, prior, is_measured, matrix) for tried in assumptions
            )
        sigmas = [potential.sigma for potential in (first, *others) if potential.sigma]
        keeps_first = len(sigmas) < 2 or setup.allows_edges(sigmas[0], sigmas[1], transform.grid.radius)
        return cls(first if keeps_first else others[0], setup)

    @property
    def radius(self) -> float:
        """The truncation radius M."""
        return self.potential.transform.grid.radius

    @cached_property
    def image(self) -> Image:
        """The image that the Schrödinger equation gives, in the domain."""
        return self.setup.in_domain(solve_image(self.potential, self.setup))

    @cached_property
    def agreement(self) -> Agreement:
        """How well the `image` explains the data."""
        return self.setup.agreement(self.image.conductivity)


def solve_image(potential: BallPotential, setup: Setup) -> Image:
    """Solve (−Δ + q) √γ = 0 with √γ = 1 on the boundary, on the Schrödinger solver's mesh. Collective.

    Nothing is solved if q = 0, or for Calderón's method, which gives γ − 1 itself. A solution that overflows raises a
    `ComputationError`. Lesser faults become the image's `defect`.
    """
    settings = setup.settings
    points = setup.schrodinger.mesh.points
    radius = potential.transform.grid.radius
    if potential.at is None:
        return Image(np.ones(len(points)), np.zeros(len(points)))
    zeta = _zeta_facts(potential.transform, settings)
    with timed(setup.seconds, "inversion"):
        q = potential.at(points)
        sigma = potential.sigma(points) if potential.sigma else None
    if potential.contrast:
        gamma = 1 + potential.contrast(points)
        return Image(gamma, q, zeta, defect="γ is not positive" if gamma.real.min() <= 0 else None)
    with timed(setup.seconds, "schrodinger"):
        eigenvalue_floor = 1 / (2 * settings.c4) if settings.pseudoinverse else 0.0
        solution = setup.schrodinger.solve(q, eigenvalue_floor, sigma)
    if not (np.abs(solution.root) < 1e100).all():
        cause = f"M = {radius:g} is so large for the data" if radius else "q is so large"
        raise ComputationError(f"{cause} that the result overflowed; lower it")
    if sigma is None and (solution.lowest_eigenvalue or 0) < _LEAST_EIGENVALUE:  # With a σ, −Δ + q is positive.
        defect: str | None = "−Δ + q has an eigenvalue near or below zero"
    else:
        defect = "√γ changes sign" if solution.root.real.min() <= 0 else None
    return Image(solution.root**2, q, zeta, Spectrum(solution.lowest_eigenvalue), solution.clamped, defect)


def _zeta_facts(transform: Transform, settings: ReconstructionSettings) -> ZetaFacts | None:
    """What the summary records of a transform's complex frequencies ζ, or None if it has none."""
    if not len(transform.pairs.zeta):
        return None
    radius = transform.grid.radius
    is_raised = settings.zeta == "power" and power_rule(radius, settings) < (1 - 1e-12) * radius / 2**0.5
    return ZetaFacts(float(np.linalg.norm(transform.pairs.zeta, axis=1).max()), is_raised)

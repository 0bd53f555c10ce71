"""Forward models on one mesh: the change in the data that a conductivity makes, in the ball or in a tank.

Conductivities are given within the unit ball, and are divided by their background. L is the number of harmonics in the
ball, or of electrodes in a tank. DOLFINx is loaded on first use.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from eit3d.boundary import harmonics
from eit3d.electrodes.data import invert_on_zero_sums
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.tank_model import TankModel
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.baseline import Baseline, Medium
from eit3d.geometry.field import Conductivity
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array
from eit3d.runtime.cache import Arrays, cached
from eit3d.runtime.parallel import Comm, sum_over_ranks
from eit3d.settings import ForwardSettings

if TYPE_CHECKING:
    from eit3d.fem.electrode_model import ElectrodeProblem
    from eit3d.fem.space import Space


@dataclass(frozen=True, eq=False)
class Forward(ABC):
    """A forward model with Lagrange elements of some `order`, on the mesh of a `recipe` or on an `own_mesh`.

    It predicts the *change* that a conductivity makes in the data: a symmetric matrix (L, L), to which a small δγ adds
    ∫ δγ ∇u_i·∇u_j, where the u_i are the model's fields. All calls are collective, unless they say otherwise.
    """

    recipe: MeshRecipe
    comm: Comm
    order: int = field(default=2, kw_only=True)
    own_mesh: Mesh | None = field(default=None, kw_only=True)
    strain: tuple[float, ...] = field(default=(), kw_only=True)
    """The nine entries, row by row, of a matrix S that moves each point x of the mesh to x + x S. Empty for none."""

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh with any `strain` applied. It is made, or read from the cache, on first use."""
        mesh = self.own_mesh or mesh_of(self.recipe, self.comm)
        if not self.strain:
            return mesh
        return replace(mesh, points=mesh.points + mesh.points @ np.reshape(self.strain, (3, 3)))

    @cached_property
    def space(self) -> "Space":
        """The finite element space on the mesh, which is built on first use."""
        from eit3d.fem.space import Space

        return Space.on(self.mesh, self.order, self.comm)

    @abstractmethod
    def predict(self, conductivity: Conductivity) -> Array:
        """The change (L, L) that a conductivity makes in the data, on every rank."""

    @abstractmethod
    def linearize(self, conductivity: Conductivity) -> tuple[Array, Array]:
        """The change (L, L) in the data, and the fields (P, L) from which its Jacobian follows.

        The fields are at the P points of the mesh, which must have the elements' order. They lack the part that is
        known in closed form, whose gradients are the `known_gradients`.
        """

    def up_to(self, degree: int) -> "Forward":
        """The model for boundary data up to a lower `degree`. A tank's model is unchanged. Not collective."""
        return self

    def baseline_at(self, points: Array) -> Array | float:
        """The baseline (P,) at some `points` (P, 3), over the background, or 1 if there is none.

        The conductivities that the model is given are contrasts to this. Not collective.
        """
        return 1.0

    def known_fields(self, points: Array) -> Array | float:
        """The values (P, L) at `points` of the part of the fields that has the `known_gradients`. Not collective."""
        return 0.0

    def on_cut(self, mesh: Mesh, parents: Array) -> "Forward":
        """The model on a finer `mesh`, whose cells lie in these `parents` among its own. Not collective."""
        return replace(self, own_mesh=replace(mesh, regions=0 * mesh.regions))

    def known_gradients(self, points: Array) -> Array | float:
        """The gradients (P, 3, L) at `points` of the part of the fields that is known in closed form.

        `linearize` leaves that part out. It is the harmonic polynomials in the ball, and 0 in a tank. Not collective.
        """
        return 0.0


@dataclass(frozen=True, eq=False)
class BallForward(Forward):
    """The forward model of the unit ball, whose change is D = Λγ − Λ1 in the harmonics up to `degree`.

    The harmonic polynomials are known exactly, so only the scattered fields are computed on the mesh.
    """

    degree: int

    ORDER = 3
    """The default order of the elements for simulating data in the ball."""

    def predict(self, conductivity: Conductivity) -> Array:
        from eit3d.fem.dtn import scatter

        return scatter(self.space, conductivity, self.degree).matrix

    def linearize(self, conductivity: Conductivity) -> tuple[Array, Array]:
        from eit3d.fem.dtn import scatter

        scattered = scatter(self.space, conductivity, self.degree, with_fields=True)
        return scattered.matrix, self.space.gather(scattered.fields)

    def up_to(self, degree: int) -> Forward:
        return replace(self, degree=min(degree, self.degree))

    def known_fields(self, points: Array) -> Array | float:
        return harmonics.solid_harmonics(points, self.degree).T

    def known_gradients(self, points: Array) -> Array | float:
        return harmonics.harmonic_gradients(points, self.degree)


@dataclass(frozen=True, eq=False)
class TankForward(Forward):
    """The complete electrode model of a tank, whose change is the empty tank's resistance matrix minus γ's.

    The fields are those of unit currents. A coarse mesh misses the resistance at the electrodes, but that error cancels
    in the difference of two solves on the same mesh.

    `contact` is β, the contact impedance × the background conductivity / the tank's radius. Any `contact_factors`
    multiply it, one for each electrode. In a `medium`, conductivities are contrasts to that baseline.
    """

    contact: complex
    medium: Medium | None = None
    contact_factors: tuple[float, ...] = ()

    ORDER = 2
    """The default order of the elements for simulating data in a tank."""

    @cached_property
    def empty(self) -> Array:
        """The resistance matrix (L, L) of the background or the medium alone."""
        uniform = _uniform_phantom(self.recipe)
        if self.own_mesh or self.medium:
            return self.solve(uniform)[0]
        key = self.recipe, self.order, self.contact, self.contact_factors, self.strain
        return cached(self.comm, "tanks", key, lambda: {"R": self.solve(uniform)[0]})["R"]

    def problem(self, conductivity: Conductivity) -> "ElectrodeProblem":
        """The assembled equations for a conductivity, which can then be solved for any contact parameter."""
        from eit3d.fem.electrode_model import ElectrodeProblem

        return ElectrodeProblem(self.space, conductivity, len(self.recipe.prisms), self.medium)

    def on_cut(self, mesh: Mesh, parents: Array) -> Forward:
        untagged = replace(mesh, regions=0 * mesh.regions)
        return replace(self, own_mesh=untagged, medium=self.medium and self.medium.of_cells(parents))

    def baseline_at(self, points: Array) -> Array | float:
        return self.medium.scales[self.mesh.locate(points)[0]] if self.medium else 1.0

    def solve(self, conductivity: Conductivity) -> tuple[Array, Array]:
        """The resistance matrix (L, L), and the fields (dofs, L) of unit currents at this rank's dofs."""
        contacts = self.contact * np.array(self.contact_factors or 1)
        admittance, potentials = self.problem(conductivity).solve(contacts)
        resistance = invert_on_zero_sums(admittance)
        return resistance, potentials @ resistance

    def predict(self, conductivity: Conductivity) -> Array:
        return self.empty - self.solve(conductivity)[0]

    def linearize(self, conductivity: Conductivity) -> tuple[Array, Array]:
        resistance, fields = self.solve(conductivity)
        return self.empty - resistance, self.space.gather(fields)

    def jacobian(self, conductivity: Conductivity, patterns: Patterns, basis: Callable[[Array], Any]) -> Array:
        """The exact derivative (R, N) of R readings of the change, along N functions that are added to γ.

        The `patterns` define the readings. `basis` gives the functions' values at any points, as a sparse matrix
        (points, N).
        """
        fields = self.solve(conductivity)[1]
        jacobian = np.zeros((len(patterns.first), basis(np.zeros((1, 3))).shape[1]), fields.dtype)
        scales = self.medium.scales if self.medium else None
        for points, weights, gradients in self.space.at_quadrature(fields, scales):
            values = basis(points)
            nonzero = np.unique(values.indices)
            jacobian[:, nonzero] += patterns.jacobian(gradients) @ (weights[:, None] * values[:, nonzero].toarray())
        return sum_over_ranks(self.comm, jacobian)


def baseline_model(
    tank: Tank, baseline: Baseline, contact: complex, comm: Comm, mesh_size: float | None = None
) -> TankForward:
    """A tank's forward model for contrasts to a `baseline`, on a mesh that follows that baseline. Collective.

    The baseline enters as the model's medium, so the mesh's region tags are cleared. `contact` is β.
    """
    recipe = MeshRecipe.for_phantom(baseline.phantom, mesh_size or ForwardSettings().mesh_size, tank)
    mesh = mesh_of(recipe, comm)
    untagged = replace(mesh, regions=0 * mesh.regions)
    return TankForward(replace(recipe, shapes=()), comm, contact, baseline.on(mesh), own_mesh=untagged)


def tank_model(tank: Tank, comm: Comm, baseline: Baseline | None = None) -> TankModel:
    """The reduced model of the empty tank, or of a `baseline` in it. Cached. Collective.

    The empty tank's model depends on its geometry alone.
    """
    recipe = MeshRecipe.for_phantom(baseline.phantom if baseline else Phantom(), ForwardSettings().mesh_size, tank)

    def compute() -> Arrays:
        from eit3d.fem.reduction import reduce_model

        model = TankForward(recipe, comm, 0)
        model = replace(model, own_mesh=model.mesh, medium=baseline.on(model.mesh) if baseline else None)
        return reduce_model(model.problem(_uniform_phantom(recipe)), tank.in_unit_ball(), baseline).to_arrays()

    return TankModel.from_arrays(
        cached(comm, "tanks", (recipe, "model", baseline and baseline.within, baseline and baseline.key), compute)
    )


def _uniform_phantom(recipe: MeshRecipe) -> Phantom:
    """A phantom with the recipe's inclusions, all of which have the background's conductivity."""
    return Phantom(tuple(Inclusion(shape, 1.0) for shape in recipe.shapes), units="m")

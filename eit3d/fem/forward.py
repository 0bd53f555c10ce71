"""Forward models on one mesh: the change in the data that a conductivity makes, in the ball or in a tank.

Conductivities are given within the unit ball, and taken over their background. DOLFINx is loaded on first use.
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
from eit3d.runtime.parallel import Comm, total
from eit3d.settings import ForwardSettings

if TYPE_CHECKING:
    from eit3d.fem.electrode_model import ElectrodeProblem
    from eit3d.fem.space import Space


@dataclass(frozen=True, eq=False)
class Forward(ABC):
    """Elements of some `order` on the mesh of a `recipe`, or on a user's `own_mesh`. All calls are collective.

    Its change is the symmetric matrix to which a small δγ adds ∫ δγ ∇u_i·∇u_j, for its fields u_i.
    """

    recipe: MeshRecipe
    comm: Comm
    order: int = field(default=2, kw_only=True)
    own_mesh: Mesh | None = field(default=None, kw_only=True)
    strain: tuple[float, ...] = field(default=(), kw_only=True)
    """The nine entries of a matrix that adds to each point of the recipe's mesh."""

    @cached_property
    def mesh(self) -> Mesh:
        """Made on first use."""
        mesh = self.own_mesh or mesh_of(self.recipe, self.comm)
        return (
            replace(mesh, points=mesh.points + mesh.points @ np.reshape(self.strain, (3, 3))) if self.strain else mesh
        )

    @cached_property
    def space(self) -> "Space":
        """The elements."""
        from eit3d.fem.space import Space

        return Space.on(self.mesh, self.order, self.comm)

    @abstractmethod
    def predict(self, conductivity: Conductivity) -> Array:
        """The change (L, L)."""

    @abstractmethod
    def linearize(self, conductivity: Conductivity) -> tuple[Array, Array]:
        """The change, and the fields (P, L) at the points of a mesh of the elements' order, less their known part."""

    def up_to(self, degree: int) -> "Forward":
        """The same for boundary data up to a lower `degree`. This is not collective."""
        return self

    def baseline_at(self, points: Array) -> Array | float:
        """What the conductivities that it is given are contrasts to. This is not collective."""
        return 1.0

    def known_gradients(self, points: Array) -> Array | float:
        """The gradients (P, 3, L) of that part. This is not collective."""
        return 0.0


@dataclass(frozen=True, eq=False)
class BallForward(Forward):
    """The change is D, up to `degree`. The harmonics are known exactly, and the mesh has only what they scatter."""

    degree: int

    ORDER = 3
    """For simulating, unless another is asked for."""

    def predict(self, conductivity: Conductivity) -> Array:
        from eit3d.fem.dtn import scatter

        return scatter(self.space, conductivity, self.degree).matrix

    def linearize(self, conductivity: Conductivity) -> tuple[Array, Array]:
        from eit3d.fem.dtn import scatter

        found = scatter(self.space, conductivity, self.degree, with_fields=True)
        return found.matrix, self.space.gather(found.fields)

    def up_to(self, degree: int) -> Forward:
        return replace(self, degree=min(degree, self.degree))

    def known_gradients(self, points: Array) -> Array | float:
        return harmonics.harmonic_gradients(points, self.degree)


@dataclass(frozen=True, eq=False)
class TankForward(Forward):
    """The change is the fall of the resistance matrix, for β = `contact`. The fields are those of unit currents.

    A coarse mesh misses the resistance at the electrodes. In the difference of two solves on it, that error cancels.
    In a `medium`, conductivities are contrasts to that. Each electrode's β may have one of the `contact_factors`.
    """

    contact: complex
    medium: Medium | None = None
    contact_factors: tuple[float, ...] = ()

    ORDER = 2

    @cached_property
    def empty(self) -> Array:
        """The resistance matrix (L, L) of the background or the medium alone."""
        blank = _blank(self.recipe)
        if self.own_mesh or self.medium:
            return self.solve(blank)[0]
        key = self.recipe, self.order, self.contact, self.contact_factors, self.strain
        return cached(self.comm, "tanks", key, lambda: {"R": self.solve(blank)[0]})["R"]

    def problem(self, conductivity: Conductivity) -> "ElectrodeProblem":
        """The equations, for any contact."""
        from eit3d.fem.electrode_model import ElectrodeProblem

        return ElectrodeProblem(self.space, conductivity, len(self.recipe.prisms), self.medium)

    def baseline_at(self, points: Array) -> Array | float:
        return self.medium.scales[self.mesh.locate(points)[0]] if self.medium else 1.0

    def solve(self, conductivity: Conductivity) -> tuple[Array, Array]:
        """The resistance matrix, and the fields at this rank's dofs."""
        admittance, potentials = self.problem(conductivity).solve(self.contact * np.array(self.contact_factors or 1))
        resistance = invert_on_zero_sums(admittance)
        return resistance, potentials @ resistance

    def predict(self, conductivity: Conductivity) -> Array:
        return self.empty - self.solve(conductivity)[0]

    def linearize(self, conductivity: Conductivity) -> tuple[Array, Array]:
        resistance, fields = self.solve(conductivity)
        return self.empty - resistance, self.space.gather(fields)

    def jacobian(self, conductivity: Conductivity, patterns: Patterns, basis: Callable[[Array], Any]) -> Array:
        """The exact derivative (R, N) of some readings of the change, along N functions that are added to γ.

        `basis` gives their values at any points, as a sparse matrix (points, N).
        """
        fields = self.solve(conductivity)[1]
        jacobian = np.zeros((len(patterns.first), basis(np.zeros((1, 3))).shape[1]), fields.dtype)
        for points, weights, gradients in self.space.at_quadrature(fields, self.medium.scales if self.medium else None):
            values = basis(points)
            near = np.unique(values.indices)
            jacobian[:, near] += patterns.jacobian(gradients) @ (weights[:, None] * values[:, near].toarray())
        return total(self.comm, jacobian)


def baseline_model(
    tank: Tank, baseline: Baseline, contact: complex, comm: Comm, mesh_size: float | None = None
) -> TankForward:
    """The model of contrasts to a baseline, on a mesh that follows it. Collective."""
    recipe = MeshRecipe.for_phantom(baseline.phantom, mesh_size or ForwardSettings().mesh_size, tank)
    mesh = mesh_of(recipe, comm)
    return TankForward(
        replace(recipe, shapes=()), comm, contact, baseline.on(mesh), own_mesh=replace(mesh, regions=0 * mesh.regions)
    )


def tank_model(tank: Tank, comm: Comm, baseline: Baseline | None = None) -> TankModel:
    """The reduced model of the empty tank, which depends on its geometry alone, or of a baseline in it. Collective."""
    recipe = MeshRecipe.for_phantom(baseline.phantom if baseline else Phantom(), ForwardSettings().mesh_size, tank)

    def compute() -> Arrays:
        from eit3d.fem.reduction import reduce_model

        model = TankForward(recipe, comm, 0)
        model = replace(model, own_mesh=model.mesh, medium=baseline.on(model.mesh) if baseline else None)
        return reduce_model(model.problem(_blank(recipe)), tank.in_unit_ball(), baseline).to_arrays()

    return TankModel.from_arrays(cached(comm, "tanks", (recipe, "derivatives", baseline and baseline.key), compute))


def _blank(recipe: MeshRecipe) -> Phantom:
    return Phantom(tuple(Inclusion(each, 1.0) for each in recipe.shapes), units="m")

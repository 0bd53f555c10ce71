"""Either kind of data as one problem: boundary data of the unit ball, and models to compare an image with the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.bem import Scatterers
from eit3d.cgo import choice
from eit3d.cgo.denoising import NoiseEstimate, no_noise, of_low_rank
from eit3d.cgo.steps import Potential, image_mesh_size
from eit3d.errors import ComputationError
from eit3d.fem.forward import BallForward, Forward, TankForward, baseline_model
from eit3d.fem.meshes import along
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import Plane, Shape
from eit3d.inverse.account import Blank
from eit3d.inverse.linear_estimate import LinearEstimate, LinearSystem
from eit3d.inverse.linear_image import LinearImage
from eit3d.inverse.misfit import BoundaryMisfit, Misfits
from eit3d.inverse.object_fit import Fitter
from eit3d.inverse.precision import Precision, in_ball, in_tank
from eit3d.inverse.priors import Tapered
from eit3d.inverse.rods import RodFitter, for_stand_in
from eit3d.inverse.significance import Judge
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ForwardSettings, ReconstructionSettings

type ExactModel = Callable[[Sequence[Inclusion]], Array]

_JUDGED = 10, 800
"""The degree of boundary data, and the number of samples, that features are judged by."""
_DENSITY_DEGREES = 6, 14
"""Of boundary integrals: the quick ones, and those that count as exact in the ball."""


@dataclass(frozen=True, eq=False)
class Setting:
    """Where an image lies: in a `domain`, and perhaps the same all along a `constant_axis`.

    With a `baseline`, all conductivities are contrasts to that. The last step holds γ at the background on its
    boundary. If a wall is open, it therefore works in a ball around the domain, of radius `enclosure`.
    """

    domain: Domain
    constant_axis: int | None
    baseline: Baseline | None = field(default=None, kw_only=True)
    enclosure: float | None = field(default=None, kw_only=True)
    blank: Blank | None = field(default=None, kw_only=True)
    """What is to be said of an image without any signal, if not that it is noise."""

    @property
    def linear(self) -> LinearImage | None:
        """The image that D was made from, if it was not measured."""
        return None

    @property
    def open_axes(self) -> tuple[int, ...]:
        """Those across which γ may differ from the background at the walls."""
        return self.linear.open_axes if self.linear else ()

    def flattened(self, points: Array) -> Array:
        """Where to take the image for these points, so that it is the same all along the `constant_axis`."""
        return points * (np.arange(3) != self.constant_axis)

    def allows(self, points: Array) -> Array:
        """Whether the image may change at each of some points."""
        return self.baseline.allows(points) if self.baseline else np.ones(len(points), bool)


@dataclass(frozen=True, eq=False)
class Problem(Setting, ABC):
    """A setting with data. No M above `LARGEST_RADIUS` is worth trying. Calls that take a `comm` are collective."""

    LARGEST_RADIUS: ClassVar[float]

    @abstractmethod
    def boundary_data(self, comm: Comm) -> tuple[Array, NoiseEstimate]:
        """D, and its noise."""

    @abstractmethod
    def misfits(self, degree: int, mesh_share: float = 0.0) -> Misfits:
        """Those of the data as it was measured. Boundary data is cut at a `degree`, as in `BoundaryMisfit.of`."""

    @abstractmethod
    def on_mesh(self, coarseness: float, degree: int, comm: Comm) -> Forward:
        """The model of those, on cells that are `coarseness` times as wide as those of a direct image."""

    @abstractmethod
    def for_objects(self, comm: Comm) -> tuple[Fitter, ExactModel]:
        """What fits ellipsoids to the data with a quick model, and an exact model."""

    @abstractmethod
    def judge(self) -> Judge:
        """What tells the significance of features. This is for rank 0 alone."""

    @abstractmethod
    def precision(self, source: Potential, settings: ReconstructionSettings, mesh: Mesh, comm: Comm) -> Precision:
        """That of a direct image on a `mesh`, which is that of a `source`."""

    def _cell_size(self, coarseness: float) -> float:
        return coarseness * image_mesh_size(self.domain.shape, ReconstructionSettings())


@dataclass(frozen=True, eq=False)
class BallProblem(Problem):
    """A measured `matrix` D with its `noise`. It may be taken to be of `low_rank`."""

    matrix: Array
    noise: NoiseEstimate
    low_rank: bool = False

    LARGEST_RADIUS = choice.LARGEST_RADIUS

    def boundary_data(self, comm: Comm) -> tuple[Array, NoiseEstimate]:
        return (
            on_root(comm, partial(of_low_rank, self.matrix, self.noise)) if self.low_rank else (self.matrix, self.noise)
        )

    def misfits(self, degree: int, mesh_share: float = 0.0) -> Misfits:
        parts = enumerate(self.noise.variances)
        return tuple(BoundaryMisfit.of(self.matrix, each, bool(index), degree, mesh_share) for index, each in parts)

    def on_mesh(self, coarseness: float, degree: int, comm: Comm) -> Forward:
        recipe = MeshRecipe.uniform(self.domain.shape, self._cell_size(coarseness))
        return BallForward(recipe, comm, min(degree, harmonics.degree_of(self.matrix)))

    def for_objects(self, comm: Comm) -> tuple[Fitter, ExactModel]:
        degree = min(harmonics.degree_of(self.matrix), 2 * _DENSITY_DEGREES[0])
        quick, exact = (Scatterers.in_ball(degree, each) for each in _DENSITY_DEGREES)
        return Fitter(quick, self.misfits(degree), self.domain.shape), exact.change

    def judge(self) -> Judge:
        samples = Samples.of(self.baseline.room(self.domain.shape) if self.baseline else self.domain.shape, _JUDGED[1])
        gradients = harmonics.harmonic_gradients(samples.points, min(_JUDGED[0], harmonics.degree_of(self.matrix)))
        systems = (
            LinearSystem(each, samples, each.jacobian(gradients) * samples.volumes) for each in self.misfits(_JUDGED[0])
        )
        return Judge([each.estimate(Tapered()) for each in systems])

    def precision(self, source: Potential, settings: ReconstructionSettings, mesh: Mesh, comm: Comm) -> Precision:
        return in_ball(*self.boundary_data(comm), source, settings, mesh, comm)


@dataclass(frozen=True, eq=False)
class TankProblem(Problem):
    """A linear `image` of the `measured` change, with its `noise_level`, in a tank with β = `contact`.

    The `estimates` behind the image are large, and only rank 0 has them. The electrodes may lie in one `plane`.
    """

    image: LinearImage
    measured: Misfits
    noise_level: float | None
    contact: float
    estimates: tuple[LinearEstimate, ...] = ()
    plane: Plane | None = None

    LARGEST_RADIUS = 16.0  # A larger M costs much time, and adds little to what electrodes can resolve.

    @property
    def linear(self) -> LinearImage:
        return self.image

    def boundary_data(self, comm: Comm) -> tuple[Array, NoiseEstimate]:
        matrix = on_root(comm, self.image.dtn_difference)
        return matrix, no_noise(matrix, self.noise_level)

    def misfits(self, degree: int, mesh_share: float = 0.0) -> Misfits:
        return self.measured

    def judge(self) -> Judge:
        return Judge(self.estimates)

    def precision(self, source: Potential, settings: ReconstructionSettings, mesh: Mesh, comm: Comm) -> Precision:
        where = self.constant_axis, Samples.in_plane(self.domain.shape, self.plane) if self.plane else None
        return on_root(comm, lambda: in_tank(self.image, self.estimates, source, settings, mesh, *where))

    def on_mesh(self, coarseness: float, degree: int, comm: Comm) -> Forward:
        size = self._cell_size(coarseness)
        recipe = replace(self._recipe([]), size=size, largest_size=size)
        if (
            self.baseline and not self.baseline.is_uniform and self.domain.tank
        ):  # No coarser mesh follows it, so the elements are of a lower order.
            model = baseline_model(self.domain.tank, self.baseline, self.contact, comm)
            return replace(model, recipe=recipe, order=1 if coarseness > 1 else model.order)
        return TankForward(recipe, comm, self.contact)

    def for_objects(self, comm: Comm) -> tuple[Fitter, ExactModel]:
        model, shape, flat = self.on_mesh(1, 0, comm), self.domain.shape, self.constant_axis == 2
        empty = model.linearize(Phantom())[1]

        def fields(points: Array) -> Array:
            places, factor = for_stand_in(points, shape) if flat else (points, 1)
            factor *= np.median(model.baseline_at(places)) ** 0.5
            return factor * (model.mesh.interpolation(places) @ empty)

        quick = Scatterers(fields, _DENSITY_DEGREES[0], _DENSITY_DEGREES[0], reflected=False)
        return (RodFitter if flat else Fitter)(quick, self.measured, shape), partial(self._exact, model, comm)

    def _exact(self, plain: Forward, comm: Comm, inclusions: Sequence[Inclusion]) -> Array:
        phantom, recipe = Phantom(tuple(inclusions), units="m"), self._recipe([each.shape for each in inclusions])
        if isinstance(plain, TankForward) and plain.medium:
            mesh, cells = along(plain.mesh, recipe.shapes, recipe)
            return replace(plain, recipe=recipe, own_mesh=mesh, medium=plain.medium.of_cells(cells)).predict(phantom)
        if recipe.is_quick_to_follow:
            with suppress(ComputationError):  # Now and then Gmsh fails at an ellipsoid.
                return TankForward(recipe, comm, self.contact).predict(phantom)
        return TankForward(replace(recipe, loose=True), comm, self.contact).predict(phantom)

    def _recipe(self, shapes: list[Shape]) -> MeshRecipe:
        """Inclusions need a simulation's cells: with 0.22 a radius is 3% off. Without any, twice that size will do."""
        size, tank = ForwardSettings().mesh_size * (1 if shapes else 2), self.domain.tank
        return MeshRecipe.for_data(shapes, size, tank and tank.in_unit_ball())

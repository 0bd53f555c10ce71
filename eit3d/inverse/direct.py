"""The direct image of a problem: the CGO steps on its boundary data, checked against what was measured."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from weakref import WeakKeyDictionary

import numpy as np

from eit3d.cgo.choice import NO_SIGNAL, NoiseProfile
from eit3d.cgo.imaging import Imaging
from eit3d.cgo.steps import Image, Potential, Steps, image_mesh_size
from eit3d.cgo.transform import Transform, boundary_equation
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.inverse.check import FAIR, Agreement, Check
from eit3d.inverse.problem import Problem, Setting
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.runtime.progress import timed
from eit3d.settings import ReconstructionSettings

_LOSS, _MENDED, _GAIN = (1.1, 1.3), (1.4, 1.6), (0.75, 0.85)
"""Between each pair of ratios of misfits, the share of the sharpening falls from 1 to 0. The first two count together:
that of its piecewise constant part over the plain image's, and over its own. The last is its own over the plain
image's, and serves a damped transform."""
_CLEAR = 0.5
"""A sharpened image with a misfit below this speaks for its M, though the plain one does worse than a blank one."""


@dataclass(frozen=True, eq=False)
class Direct:
    """An `image` on a `mesh` with cells of some `size`, within the unit ball, and how it came about.

    The `plain` conductivity is that without sharpening, whose prior neither features nor refinements are to inherit.
    """

    mesh: Mesh
    size: float
    image: Image
    plain: Array
    profile: NoiseProfile | None
    agreement: Agreement | None
    warnings: list[str]
    seconds: dict[str, float]


@dataclass(frozen=True, eq=False)
class Scattered:
    """A `transform`, and what choosing its M gave: the `profile` of the noise, `warnings`, and a `plain` preview."""

    transform: Transform
    profile: NoiseProfile | None = None
    warnings: tuple[str, ...] = ()
    plain: Image | None = None


@dataclass(frozen=True, eq=False)
class DirectMethod:
    """The three steps in a `setting`, with a `prior` that extends t beyond M. All calls are collective.

    If it is a `Problem`, its data checks the images and decides the share of the `sharpening`, unless that is given.
    """

    setting: Setting
    settings: ReconstructionSettings
    prior: Phantom | None
    comm: Comm
    sharpening: float | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    def __call__(self) -> Direct:
        scattered = self.transform()
        return self.image(scattered, self.potential(scattered))

    def transform(self) -> Scattered:
        """From the data of a `Problem`."""
        problem = self.setting
        assert isinstance(problem, Problem)
        if self.settings.method == "linear":
            return Scattered(Transform.none("the linear method has no scattering transform"))
        steps, warnings = self._steps, list[str]()
        linear = problem.linear
        hollow = partial(linear.hollow_in, self.enclosure * steps.last_step.mesh.points) if linear else None
        tests = hollow, self._at_best if self._checked else None
        image, profile = Imaging(
            *problem.boundary_data(self.comm), problem.LARGEST_RADIUS, steps, self.comm, warnings, *tests
        ).run()
        return Scattered(image.transform, profile, tuple(warnings), image)

    def potential(self, scattered: Scattered) -> Potential:
        """Sharpened as far as the data bears that out."""
        if not scattered.transform.grid.radius:
            return Potential(scattered.transform)
        plain = scattered.plain.source if scattered.plain else self._steps.potential(scattered.transform)
        if self.sharpening == 0 or not self.settings.sharpen or not (sharp := self._sharpened(plain)):
            return plain
        if not self._checked:
            return plain.toward(sharp, self.sharpening or 1.0)
        before = max(self._agreement(scattered.plain or self._steps.preview(plain)).misfit, 1e-9)
        if not (share := round(min(self._share(sharp, before), sharp.fits[0].trust), 2)):
            return plain
        found = plain.toward(sharp, share)
        return found if self._agreement(self._solved(found)).misfit < np.clip(2 * before, FAIR, 1) else plain

    def _share(self, sharp: Potential, plain_misfit: float) -> float:
        def misfit(source: Potential) -> float:
            return max(self._agreement(self._steps.preview(source)).misfit, 1e-9)

        if self._steps.damped:
            return float(np.interp(misfit(sharp) / plain_misfit, _GAIN, (1, 0)))
        # Plateaus cut off the tails of a smooth conductivity. Those lie nearest to the wall, so the data misses them.
        share = float(np.interp((flat := misfit(sharp.flat)) / plain_misfit, _LOSS, (1, 0)))
        return share if share == 1 else max(share, float(np.interp(flat / misfit(sharp), _MENDED, (1, 0))))

    def image(self, scattered: Scattered, source: Potential) -> Direct:
        """That of any potential."""
        problem, linear, transform = self._checked, self.setting.linear, source.transform
        if linear and self.settings.method == "linear":
            image = Image(linear.conductivity(self._points), np.zeros(len(self._points)), source)
            warnings = [_BLANK + NO_SIGNAL.reason] * bool((image.conductivity == 1).all())
        else:
            known = scattered.plain
            image = known if known and known.source is source and not known.is_preview else self._solved(source)
            warnings = [*scattered.warnings, *_doubts(image)]
        found, image = self._agreement(image) if problem else None, self._in_domain(image)
        if (blank := self.setting.blank) and linear and not linear.change.any():
            image = replace(image, source=replace(source, transform=replace(transform, reason=blank.reason)))
            warnings = [f"no object is shown, because {blank.reason}"] * blank.is_doubtful
        if found and linear and transform.grid.radius and self.settings.truncation == "auto" and found.misfit > FAIR:
            warnings += found.beside(self._compared(self._allowed(linear.conductivity(self._points))))
        warnings += found.warnings if found else []
        plain = image
        if source.sharpening:
            plain = self._in_domain(scattered.plain or self._steps.preview(self._steps.potential(transform)))
        return Direct(
            self._mesh, self._size, image, plain.conductivity, scattered.profile, found, warnings, dict(self.seconds)
        )

    @property
    def enclosure(self) -> float:
        """The radius of the ball that t and q belong to."""
        return self.setting.enclosure or 1.0

    @property
    def _checked(self) -> Problem | None:
        return self.setting if isinstance(self.setting, Problem) and self.sharpening is None else None

    @property
    def _size(self) -> float:
        return image_mesh_size(self.setting.domain.shape, self.settings)

    @cached_property
    def _mesh(self) -> Mesh:
        with timed(self.seconds, "image_mesh"):
            return mesh_of(MeshRecipe.uniform(self.setting.domain.shape, self._size), self.comm)

    @cached_property
    def _points(self) -> Array:
        return self.setting.flattened(self._mesh.points)

    @cached_property
    def _steps(self) -> Steps:
        setting, prior, settings = self.setting, self.prior, self.settings
        with timed(self.seconds, "image_mesh"):
            from eit3d.fem.schrodinger import schrodinger_problem

            shape = UNIT_BALL if setting.enclosure else setting.domain.shape
            last_step = schrodinger_problem(MeshRecipe.uniform(shape, image_mesh_size(shape, settings)), self.comm)
        prior = prior.rescaled(1 / self.enclosure, 1, prior.units) if prior and setting.enclosure else prior
        steps = Steps(last_step, settings, prior, bool(setting.domain.tank), seconds=self.seconds)
        if settings.method == "calderon" and isinstance(setting, Problem):
            return replace(steps, matrix=boundary_equation(*setting.boundary_data(self.comm), settings).matrix)
        return steps

    @cached_property
    def _check(self) -> Check:
        assert self._checked
        return Check.of(self._checked, self.comm)

    @cached_property
    def _agreements(self) -> WeakKeyDictionary[Image, Agreement]:
        return WeakKeyDictionary()

    @cached_property
    def _solved(self) -> Callable[[Potential], Image]:
        return lru_cache(2)(self._steps.image)

    @cached_property
    def _sharpened(self) -> Callable[[Potential], Potential | None]:
        return lru_cache(1)(self._steps.sharpened)

    def _agreement(self, image: Image) -> Agreement:
        if image not in self._agreements:
            self._agreements[image] = self._compared(self._in_domain(image).conductivity)
        return self._agreements[image]

    def _at_best(self, plain: Image) -> Agreement:
        """Many small electrodes see the ringing at the wall more than the object. Sharpening removes that."""
        found = self._agreement(plain)
        if found.misfit > 1 and (sharp := self._sharpened(plain.source)):
            return other if (other := self._agreement(self._steps.preview(sharp))).misfit < _CLEAR else found
        return found

    def _compared(self, conductivity: Array) -> Agreement:
        with timed(self.seconds, "check"):
            return self.comm.bcast(self._check(self._mesh, conductivity))

    def _in_domain(self, image: Image) -> Image:
        if self.setting.enclosure and self.settings.method != "linear":
            image = image.restricted(self._restriction, self.enclosure)
        return replace(image, conductivity=self._allowed(image.conductivity))

    @cached_property
    def _restriction(self) -> object:
        return self._steps.last_step.mesh.interpolation(self._points / self.enclosure)

    def _allowed(self, conductivity: Array) -> Array:
        return self._mesh.kept_positive(np.where(self._is_free, conductivity, 1))

    @cached_property
    def _is_free(self) -> Array:
        return self.setting.allows(self._mesh.points)


_BLANK = "the result is the background alone, because "


def _doubts(image: Image) -> list[str]:
    transform, doubts = image.transform, []
    radius, doubt = transform.grid.radius, image.defect or transform.doubt
    if image.source.at is None:
        doubts.append(_BLANK + transform.reason)
    elif doubt and radius:
        doubts.append(f"M = {radius:g} is too large for the data: {doubt}; lower --truncation")
    elif doubt:
        doubts.append(f"q is that of no conductivity: {doubt}")
    if transform.clamped:
        doubts.append(
            f"the pseudoinverse clamped {transform.clamped} singular values of the boundary integral operators"
        )
    if image.clamped_eigenvalues:
        doubts.append(f"the pseudoinverse clamped {image.clamped_eigenvalues} eigenvalues of −Δ + q")
    return doubts

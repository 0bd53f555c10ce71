"""The three steps of the method as functions: from data to t, from t to q, and from q to the conductivity."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from eit3d import fem
from eit3d.cgo import steps
from eit3d.cgo.scattering import Scattering
from eit3d.cgo.transform import Transform
from eit3d.declaration import with_options
from eit3d.electrodes.preparation import Handling
from eit3d.errors import InputError, unknown
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.inverse.direct import DirectMethod, Scattered
from eit3d.inverse.problem import Setting
from eit3d.io.formats import Data
from eit3d.options import ReconstructionOptions
from eit3d.pipeline.baselines import simulated_from
from eit3d.pipeline.finishing import Course
from eit3d.pipeline.inputs import (
    DataLike,
    PhantomLike,
    ProtocolLike,
    TankLike,
    announce,
    as_data,
    as_handling,
    as_phantom,
    as_reference,
    as_tank,
)
from eit3d.pipeline.problem import pose
from eit3d.result.reconstruction import Reconstruction
from eit3d.result.sampling import sampled
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array, as_floats
from eit3d.runtime.parallel import Comm, shared_errors, world
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings

_SECOND = "window", "threshold", "gradient_term", "fine_grid", "dering", "sharpen"
_THIRD = "image_mesh_size", "pseudoinverse", "c4", "refine"
"""The options that the later steps read."""


@dataclass(frozen=True, eq=False)
class ScatteringTransform:
    """`t` (P,) at the pairs `xi` (P, 3) and `zeta` (P, 3). Those with the same ξ are averaged.

    `dataclasses.replace` gives one with other values, or with fewer pairs. In a tank, ξ and t are those of the ball
    around it, scaled to radius 1.
    """

    xi: Array
    zeta: Array
    t: Array
    _course: Course

    def __repr__(self) -> str:
        return f"<ScatteringTransform with M = {self.truncation_radius:g}, at {np.size(self.t)} pairs>"

    @property
    def truncation_radius(self) -> float:
        """M, which is 0 if the data holds no signal."""
        return self._course.scattered.transform.grid.radius


@dataclass(frozen=True, eq=False)
class Potential:
    """q = Δ√γ / √γ, which is called with points (..., 3). In a tank those are in metres, and q is in 1/m².

    `dataclasses.replace` gives one with another `function`, which keeps the data that checks its image.
    """

    function: Callable[[Array], Array] = field(repr=False)
    _course: Course = field(repr=False)
    _made: tuple[Callable[[Array], Array], steps.Potential] = field(repr=False)

    def __call__(self, points: Any) -> Array:
        return sampled(None, self.function, points)


@with_options(ReconstructionSettings)
def scattering_transform(
    data: DataLike,
    *,
    truth: PhantomLike | None = None,
    tank: TankLike | None = None,
    reference: DataLike | None = None,
    baseline: PhantomLike | None = None,
    prior: PhantomLike | None = None,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    exclude: str | Iterable[int] | None = None,
    real: bool = False,
    phase: float | None = None,
    comm: Comm | None = None,
    **options: Unpack[ReconstructionOptions],
) -> ScatteringTransform:
    """The first step, with the arguments of `reconstruct`. The record keeps them for the later steps. Collective.

    An automatic M is the one that `reconstruct` chooses. `method="linear"` has no transform, and so gives no pairs.
    """
    settings, comm = ReconstructionSettings.create(options), world(comm)
    handling, tank = as_handling(protocol, current, exclude, real, comm, phase), as_tank(tank, comm)
    bare = bool(protocol is not None or tank)
    data = as_data(data, comm, bare)
    reference = None if reference is None else as_reference(reference, data, comm, bare)
    truth, prior, known = (None if each is None else as_phantom(each, comm, tank) for each in (truth, prior, baseline))
    return transform_with(settings, data, reference, Domain(tank), prior, truth, comm, handling, known)


def transform_with(
    settings: ReconstructionSettings,
    data: Data,
    reference: Data | None,
    domain: Domain,
    prior: Phantom | None,
    truth: Phantom | None,
    comm: Comm,
    handling: Handling = Handling(),  # noqa: B008
    baseline: Phantom | None = None,
) -> ScatteringTransform:
    """`scattering_transform`, for arguments that are records already. Collective."""
    # A phantom that does not fit is refused before the work, not after.
    truth, prior = truth and domain.in_own_units(truth), prior and domain.in_unit_ball(prior)
    fem.prepare(comm)
    with shared_cores(comm):
        problem, summary = pose(data, reference, domain, settings, comm, handling, baseline)
        before = simulated_from(reference.provenance, domain) if reference else None
        before = before or (domain.in_own_units(baseline) if reference and baseline else None)
        method = DirectMethod(problem, settings, prior, comm)
        return record_of(Course(method, method.transform(), summary, truth, before))


def record_of(course: Course) -> ScatteringTransform:
    """With copies of its pairs, which users may change in place."""
    pairs = course.scattered.transform.pairs
    return ScatteringTransform(pairs.xi.copy(), pairs.zeta.copy(), pairs.t.copy(), course)


def potential(t: ScatteringTransform, **options: Any) -> Potential:
    """The second step, for what `scattering_transform` or `load_scattering` gave. Collective.

    `window`, `threshold`, `gradient_term`, `fine_grid`, `dering` and `sharpen` override the first step's options.
    """
    if not isinstance(t, ScatteringTransform):
        raise InputError(f"potential takes what scattering_transform or load_scattering gives, not {type(t).__name__}")
    course = _with_options(t._course, options, _SECOND, "potential")
    method, origin = course.method, course.scattered.transform
    with shared_errors(method.comm):
        pairs = _checked(t)
        edited = not all(map(np.array_equal, vars(pairs).values(), vars(origin.pairs).values()))
        transform = origin.with_pairs(pairs) if edited else origin
    if method.comm.bcast(edited):  # All ranks must go the same way, so that of rank 0 counts.
        scattered = replace(course.scattered, transform=method.comm.bcast(replace(transform, doubt=None)), plain=None)
        course = replace(course.with_edit("t"), scattered=scattered)
    with shared_cores(method.comm):
        source = method.potential(course.scattered)
    function = partial(_in_domain, source, method)
    return Potential(function, course, (function, source))


def conductivity(
    q: Callable[[Array], Array],
    *,
    truth: PhantomLike | None = None,
    tank: TankLike | None = None,
    comm: Comm | None = None,
    **options: Any,
) -> Reconstruction:
    """The third step: solve (−Δ + q) √γ = 0, with the background on the boundary. Collective.

    `q` is what `potential` gave, or any function from points (P, 3) to values (P,) in the unit ball or in a `tank`.
    `image_mesh_size`, `pseudoinverse`, `c4` and `refine` override the first step's options.
    """
    if isinstance(q, Potential):
        if tank is not None or comm is not None:
            raise InputError("this potential keeps the tank and the comm of its transform; give neither")
        course, (function, source) = _with_options(q._course, options, _THIRD, "conductivity"), q._made
        if q.function is not function:
            course, source = course.with_edit("q"), _of_function(q.function, source.transform, course.method)
    elif callable(q):
        course = _with_options(_without_data(as_tank(tank, world(comm)), world(comm)), options, _THIRD, "conductivity")
        source = _of_function(q, course.scattered.transform, course.method)
    else:
        raise InputError(f"q must be what potential gives, or a function of points, not {type(q).__name__}")
    comm, domain = course.method.comm, course.method.setting.domain
    if truth is not None:
        course = replace(course, truth=domain.in_own_units(as_phantom(truth, comm, domain.tank)))
    fem.prepare(comm)
    with shared_cores(comm):
        result = course.finished(source)
    announce(result.warnings, comm)
    return result


def _with_options(course: Course, options: Mapping[str, Any], names: tuple[str, ...], step: str) -> Course:
    for name in sorted(options.keys() - {*names}):
        if name in ReconstructionSettings.options():
            raise InputError(f"{name} belongs to another step than {step}, which takes {', '.join(names)}")
        raise unknown("option", name, names)
    if not (given := {name: value for name, value in options.items() if value is not None}):
        return course
    given = ReconstructionSettings.implied_by(given) | given
    method = replace(
        course.method, settings=replace(course.method.settings, **given), seconds=dict(course.method.seconds)
    )
    return replace(course, method=method, scattered=replace(course.scattered, plain=None))


def _checked(t: ScatteringTransform) -> Scattering:
    try:
        pairs = Scattering(np.array(t.xi, float), np.array(t.zeta, complex), np.array(t.t, complex))
    except (TypeError, ValueError):
        raise InputError("xi, zeta and t must be arrays of numbers") from None
    shapes = pairs.xi.shape, pairs.zeta.shape, pairs.t.shape
    if shapes != ((count := pairs.t.size, 3), (count, 3), (count,)):
        raise InputError(f"xi, zeta and t must have the shapes (P, 3), (P, 3) and (P,), not {shapes}")
    if not all(np.isfinite(each).all() for each in vars(pairs).values()):
        raise InputError("xi, zeta and t must be finite")
    return pairs


def _without_data(tank: Tank | None, comm: Comm) -> Course:
    method = DirectMethod(Setting(Domain(tank), None), ReconstructionSettings(truncation=1), None, comm)
    summary = Summary(background=(tank.background if tank else None) or 1.0)
    return Course(method, Scattered(Transform.none("q was given")), summary)


def _in_domain(source: steps.Potential, method: DirectMethod, points: Array) -> Array:
    """It is 0 beyond the ball that it belongs to."""
    length = method.setting.domain.radius * method.enclosure
    places = method.setting.flattened(points - method.setting.domain.center) / length
    inside = np.linalg.norm(places, axis=1) < 1 + 1e-6
    values = source.at(np.where(inside[:, None], places, 0)) / length**2 if source.at else np.zeros(len(points))
    return np.where(inside, values, 0)


def _of_function(function: Callable[[Array], Array], transform: Transform, method: DirectMethod) -> steps.Potential:
    length, center = method.setting.domain.radius * method.enclosure, method.setting.domain.center

    def at(places: Array) -> Array:
        with shared_errors(method.comm):
            values = np.asarray(function(center + length * places))
            if values.shape not in ((), (len(places),)) or values.dtype.kind not in "biufc":
                raise InputError(f"q must map points (P, 3) to numbers (P,), not to {values.dtype} {values.shape}")
            if not np.isfinite(values).all():
                raise InputError("q must be finite everywhere")
        return length**2 * as_floats(values * np.ones(len(places)))

    return steps.Potential(replace(transform, doubt=None), at)

"""The three steps of the method as public functions, and `reconstruct`, which takes them in a row.

`scattering_transform` goes from data of any kind to the transform t, `potential` from t to q = Δ√γ / √γ, and
`conductivity` from q to a `Reconstruction` of γ. Each step's record carries a `StageState` on to the next, so that a
user can change t or q in between.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from eit3d import fem
from eit3d.cgo import steps
from eit3d.cgo.scattering import Scattering
from eit3d.cgo.transform import Transform
from eit3d.declaration import with_options
from eit3d.direct.images import Candidate, Setup
from eit3d.direct.problem import Problem
from eit3d.direct.search import Truncated, truncated_transform
from eit3d.direct.stages import chosen_potential, direct_image
from eit3d.electrodes.preparation import ReadingOptions
from eit3d.errors import InputError, unknown
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.pipeline.baselines import simulated_from
from eit3d.pipeline.builder import Truth, build_result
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
from eit3d.refine.refinement import refine
from eit3d.result.reconstruction import Reconstruction
from eit3d.result.sampling import sampled
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array, as_floats
from eit3d.runtime.parallel import Comm, shared_errors, world
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings

_POTENTIAL_OPTIONS = "window", "threshold", "gradient_term", "fine_grid", "dering", "sharpen"
"""The options that the second step reads, and that `potential` therefore takes anew."""
_CONDUCTIVITY_OPTIONS = "image_mesh_size", "pseudoinverse", "c4", "refine"
"""The options that the third step reads, and that `conductivity` therefore takes anew."""


@dataclass(frozen=True, eq=False)
class StageState:
    """What one public step hands on to the next: the `setup`, the `truncated` transform and the `summary` so far.

    The `truth` serves only to measure errors. A user may have `edited` t or q on the way.
    """

    setup: Setup
    truncated: Truncated
    summary: Summary
    truth: Truth = field(default_factory=Truth)
    edited: bool = False

    def with_edit(self, name: str) -> "StageState":
        """The state after a user has changed the quantity of this `name`."""
        notes = [*(self.summary.notes or []), f"{name} was edited, so the result has no uncertainty and no resolution"]
        return replace(self, summary=replace(self.summary, notes=notes), edited=True)


@dataclass(frozen=True, eq=False)
class ScatteringTransform:
    """The scattering transform t at P pairs of frequencies (ξ, ζ), which `potential` takes.

    `dataclasses.replace` gives one with other values, or with fewer pairs. In a tank, ξ and t are those of the ball
    around it, scaled to radius 1.

    Attributes
    ----------
    xi : array (P, 3)
        The spatial frequencies ξ.
    zeta : complex array (P, 3)
        The complex frequencies ζ of the probing waves.
    t : complex array (P,)
        The values t(ξ, ζ). `potential` averages those that have the same ξ.
    """

    xi: Array
    zeta: Array
    t: Array
    _state: StageState

    def __repr__(self) -> str:
        return f"<ScatteringTransform with M = {self.truncation_radius:g}, at {np.size(self.t)} pairs>"

    @property
    def truncation_radius(self) -> float:
        """The radius M up to which |ξ| goes, which is 0 if the data holds no signal."""
        return self._state.truncated.transform.grid.radius


@dataclass(frozen=True, eq=False)
class Potential:
    """The potential q = Δ√γ / √γ, which `conductivity` takes, and which can be called with points (..., 3).

    In a tank the points are in metres, and q is in 1/m².

    Attributes
    ----------
    function : callable
        The map from points (P, 3) to q (P,). `dataclasses.replace` gives a potential with another one, which keeps the
        data that checks its image.
    """

    function: Callable[[Array], Array] = field(repr=False)
    _state: StageState = field(repr=False)
    _original: tuple[Callable[[Array], Array], Candidate] = field(repr=False)
    """The function that `potential` made, by which an edit is noticed, and the candidate behind it."""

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
    **options: Any,
) -> ScatteringTransform:
    """Compute the scattering transform t of some data, the first step of `reconstruct`. Collective.

    An automatic truncation radius M is the one that `reconstruct` chooses. `method="linear"` has no transform, and so
    gives no pairs.

    Parameters
    ----------
    data : BoundaryData, ElectrodeData, Readings, path or array
        The data, in any form that `reconstruct` takes.
    truth, tank, reference, baseline, prior, protocol, current, exclude, real, phase, comm : optional
        As in `reconstruct`.

    Returns
    -------
    ScatteringTransform
        The values `t` (P,) at the frequencies `xi` (P, 3) and `zeta` (P, 3), and the `truncation_radius`. The record
        keeps the arguments and the options for the later steps.

    Examples
    --------
    >>> data = eit3d.forward("off-center-ball", solver="bem", degree=8)
    >>> t = eit3d.scattering_transform(data, truncation=6)
    >>> print(f"{t.truncation_radius:g}")
    6
    """
    settings = ReconstructionSettings.create(options)
    comm = world(comm)
    handling = as_handling(protocol, current, exclude, real, comm, phase)
    tank = as_tank(tank, comm)
    bare = bool(protocol is not None or tank)
    data = as_data(data, comm, bare)
    reference = None if reference is None else as_reference(reference, data, comm, bare)
    truth, prior, anatomy = (
        None if source is None else as_phantom(source, comm, tank) for source in (truth, prior, baseline)
    )
    return transform_with(settings, data, reference, Domain(tank), prior, truth, comm, handling, anatomy)


def transform_with(
    settings: ReconstructionSettings,
    data: Data,
    reference: Data | None,
    domain: Domain,
    prior: Phantom | None,
    truth: Phantom | None,
    comm: Comm,
    handling: ReadingOptions = ReadingOptions(),  # noqa: B008
    baseline: Phantom | None = None,
) -> ScatteringTransform:
    """Do the work of `scattering_transform`, for arguments that are records already. Collective."""
    # A phantom that does not fit is refused before the work, not after.
    truth = truth and domain.in_own_units(truth)
    prior = prior and domain.in_unit_ball(prior)
    fem.prepare(comm)
    with shared_cores(comm):
        problem, summary = pose(data, reference, domain, settings, comm, handling, baseline)
        # What the reference was simulated from serves only to measure the errors of a difference image.
        before = simulated_from(reference.provenance, domain) if reference else None
        before = before or (domain.in_own_units(baseline) if reference and baseline else None)
        setup = Setup(problem, settings, prior, comm)
        return transform_of(StageState(setup, truncated_transform(setup), summary, Truth(truth, before)))


def transform_of(state: StageState) -> ScatteringTransform:
    """The public record of a state's transform. It has copies of the pairs, which users may change in place."""
    pairs = state.truncated.transform.pairs
    return ScatteringTransform(pairs.xi.copy(), pairs.zeta.copy(), pairs.t.copy(), state)


def potential(t: ScatteringTransform, **options: Any) -> Potential:
    """Compute the potential q = Δ√γ / √γ from a scattering transform, the second step of `reconstruct`. Collective.

    Parameters
    ----------
    t : ScatteringTransform
        What `scattering_transform` or `load_scattering` gave. Its values may have been changed, and pairs left out. The
        result then has no uncertainty and no resolution.
    **options
        Any of `window`, `threshold`, `gradient_term`, `fine_grid`, `dering` and `sharpen`, as in `reconstruct`. They
        override those of the first step.

    Returns
    -------
    Potential
        q, to be called with points (..., 3) or handed to `conductivity`. In a tank it takes metres and gives 1/m².

    Examples
    --------
    >>> data = eit3d.forward("off-center-ball", solver="bem", degree=8)
    >>> q = eit3d.potential(eit3d.scattering_transform(data, truncation=6), sharpen=False)
    >>> q([[0, 0, 0], [0.3, 0, 0]]).shape
    (2,)
    """
    if not isinstance(t, ScatteringTransform):
        raise InputError(f"potential takes what scattering_transform or load_scattering gives, not {type(t).__name__}")
    state = _with_options(t._state, options, _POTENTIAL_OPTIONS, "potential")
    setup, original = state.setup, state.truncated.transform
    with shared_errors(setup.comm):
        pairs = _checked_pairs(t)
        arrays, original_arrays = vars(pairs).values(), vars(original.pairs).values()
        is_edited = not all(map(np.array_equal, arrays, original_arrays))
        transform = original.with_pairs(pairs) if is_edited else original
    if setup.comm.bcast(is_edited):  # All ranks must go the same way, so rank 0 decides.
        transform = setup.comm.bcast(replace(transform, doubt=None))
        state = replace(state.with_edit("t"), truncated=Truncated(transform, state.truncated.profile))
    with shared_cores(setup.comm):
        chosen = chosen_potential(setup, state.truncated)
    function = partial(_potential_in_domain, chosen)
    return Potential(function, state, (function, chosen))


def conductivity(
    q: Callable[[Array], Array],
    *,
    truth: PhantomLike | None = None,
    tank: TankLike | None = None,
    comm: Comm | None = None,
    **options: Any,
) -> Reconstruction:
    """Compute the conductivity γ from a potential q, the third step of `reconstruct`. Collective.

    It solves (−Δ + q) √γ = 0, with the background on the boundary.

    Parameters
    ----------
    q : Potential or callable
        What `potential` gave, or any function from points (P, 3) to values (P,). In a tank it takes metres and gives
        1/m². A bare function has no data, and so its result has no misfit, features or refinement.
    truth : Phantom, str, path or callable, optional
        The true conductivity, which serves only to measure errors. It replaces any that the first step had.
    tank : Tank, str or path, optional
        The domain of a bare function, by default the unit ball. A `Potential` keeps its own, and takes none.
    comm : MPI communicator, optional
        The ranks that share the work for a bare function, by default all. A `Potential` keeps its own, and takes none.
    **options
        Any of `image_mesh_size`, `pseudoinverse`, `c4` and `refine`, as in `reconstruct`. They override those of the
        first step.

    Returns
    -------
    Reconstruction
        The image and its summary, on every rank.

    Examples
    --------
    For q = 1 the solution is √γ = sinh r / (r sinh 1).

    >>> result = eit3d.conductivity(lambda points: 1.0)
    >>> print(f"{result.sample([0, 0, 0]):.2f}")
    0.72
    """
    if isinstance(q, Potential):
        if tank is not None or comm is not None:
            raise InputError("this potential keeps the tank and the comm of its transform; give neither")
        state = _with_options(q._state, options, _CONDUCTIVITY_OPTIONS, "conductivity")
        function, chosen = q._original
        if q.function is not function:
            state = state.with_edit("q")
            chosen = _candidate_of_function(q.function, chosen.potential.transform, state.setup)
        elif state.setup is not chosen.setup:
            chosen = Candidate(chosen.potential, state.setup)
    elif callable(q):
        state = _without_data(as_tank(tank, world(comm)), world(comm))
        state = _with_options(state, options, _CONDUCTIVITY_OPTIONS, "conductivity")
        chosen = _candidate_of_function(q, state.truncated.transform, state.setup)
    else:
        raise InputError(f"q must be what potential gives, or a function of points, not {type(q).__name__}")
    comm, domain = state.setup.comm, state.setup.problem.domain
    if truth is not None:
        phantom = domain.in_own_units(as_phantom(truth, comm, domain.tank))
        state = replace(state, truth=replace(state.truth, phantom=phantom))
    fem.prepare(comm)
    with shared_cores(comm):
        result = _finished(state, chosen)
    announce(result.warnings, comm)
    return result


def _finished(state: StageState, chosen: Candidate) -> Reconstruction:
    """The stages after the potential: its image, any refinement, and the result. Collective."""
    setup = state.setup
    direct = direct_image(state.truncated, chosen)
    is_complex = np.iscomplexobj(direct.image.conductivity)
    background = state.summary.background_admittivity
    refinement = refine(direct, setup, complex(background) if is_complex else background)
    return build_result(state.summary, setup, direct, refinement, state.edited, state.truth)


def _with_options(state: StageState, options: Mapping[str, Any], names: tuple[str, ...], step: str) -> StageState:
    """The state with some `options` changed, which must be among the `names` that this `step` reads."""
    for name in sorted(options.keys() - {*names}):
        if name in ReconstructionSettings.options():
            raise InputError(f"{name} belongs to another step than {step}, which takes {', '.join(names)}")
        raise unknown("option", name, names)
    overrides = {name: value for name, value in options.items() if value is not None}
    if not overrides:
        return state
    settings = replace(state.setup.settings, **ReconstructionSettings.implied_by(overrides) | overrides)
    setup = replace(state.setup, settings=settings, seconds=dict(state.setup.seconds))
    return replace(state, setup=setup, truncated=replace(state.truncated, candidate=None))


def _checked_pairs(t: ScatteringTransform) -> Scattering:
    """Copies of the arrays of a transform that a user may have edited, with their shapes and values checked."""
    try:
        pairs = Scattering(np.array(t.xi, float), np.array(t.zeta, complex), np.array(t.t, complex))
    except (TypeError, ValueError):
        raise InputError("xi, zeta and t must be arrays of numbers") from None
    shapes = pairs.xi.shape, pairs.zeta.shape, pairs.t.shape
    count = pairs.t.size
    if shapes != ((count, 3), (count, 3), (count,)):
        raise InputError(f"xi, zeta and t must have the shapes (P, 3), (P, 3) and (P,), not {shapes}")
    if not all(np.isfinite(array).all() for array in vars(pairs).values()):
        raise InputError("xi, zeta and t must be finite")
    return pairs


def _without_data(tank: Tank | None, comm: Comm) -> StageState:
    """The state for a potential that a user gives as a function."""
    setup = Setup(Problem(Domain(tank)), ReconstructionSettings(truncation=1), None, comm)
    summary = Summary(background=(tank.background if tank else None) or 1.0)
    return StageState(setup, Truncated(Transform.none("q was given")), summary)


def _potential_in_domain(chosen: Candidate, points: Array) -> Array:
    """A candidate's q at `points` in the domain's units. It is 0 beyond the ball that it belongs to."""
    problem, at = chosen.setup.problem, chosen.potential.at
    length = problem.domain.radius * chosen.setup.enclosure
    places = problem.flattened(points - problem.domain.center) / length
    inside = np.linalg.norm(places, axis=1) < 1 + 1e-6
    values = at(np.where(inside[:, None], places, 0)) / length**2 if at else np.zeros(len(points))
    return np.where(inside, values, 0)


def _candidate_of_function(function: Callable[[Array], Array], transform: Transform, setup: Setup) -> Candidate:
    """The candidate for a user's q, which is a `function` of points in the domain's units."""
    length = setup.problem.domain.radius * setup.enclosure
    center = setup.problem.domain.center

    def at(places: Array) -> Array:
        with shared_errors(setup.comm):
            values = np.asarray(function(center + length * places))
            if values.shape not in ((), (len(places),)) or values.dtype.kind not in "biufc":
                raise InputError(f"q must map points (P, 3) to numbers (P,), not to {values.dtype} {values.shape}")
            if not np.isfinite(values).all():
                raise InputError("q must be finite everywhere")
        return length**2 * as_floats(values * np.ones(len(places)))

    return Candidate(steps.BallPotential(replace(transform, doubt=None), at), setup)


@with_options(ReconstructionSettings)
def reconstruct(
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
    **options: Any,
) -> Reconstruction:
    """Reconstruct the conductivity from boundary data or from readings of electrodes. Collective.

    The method computes the scattering transform t at the spatial frequencies xi up to the radius M, with waves of the
    complex frequency zeta. From t it gets the potential q = Δ√γ / √γ, and from q the conductivity γ. Readings of
    electrodes are first fitted by a one-step linear image, and the method then runs on the Dirichlet-to-Neumann map
    that a ball around the tank would have with that image in it.

    Parameters
    ----------
    data : BoundaryData, ElectrodeData, Readings, path or array
        The measurements, or a file of them. With a `protocol` or a `tank`, an array is a bare vector of readings.
        Otherwise it is the difference D = Λγ − Λ1 of Dirichlet-to-Neumann maps up to the degree N if its side is
        (N+1)², and the point-cloud matrix of Λγ if its side is 2(N+1)².
    truth : Phantom, str, path or callable, optional
        The true conductivity, which serves only to measure errors afterwards.
    tank : Tank, str or path, optional
        The vessel with its electrodes, which electrode data needs.
    reference : data, optional
        A second recording, in any form that `data` may have. It makes the image a difference image.
    baseline : Phantom, str, path or callable, optional
        The known conductivity that the image departs from.
    prior : Phantom, str, path or callable, optional
        A phantom whose transform extends t beyond M.
    protocol : str, path or Readings, optional
        The drives and senses of a bare vector: "adjacent", "opposite", "skip-N", or a file or a record that has them.
    current : float, optional
        The drive in amperes, where the data states none.
    exclude : str or iterable of int, optional
        The electrodes to do without, counted from 1, such as [5, 12] or "5,12-14".
    real : bool, default False
        Drop the imaginary part of the data.
    phase : float, optional
        The phase that the instrument itself adds to the readings, in degrees.
    comm : MPI communicator, optional
        The ranks that share the work, by default all.

    Returns
    -------
    Reconstruction
        The `conductivity` at the `points` of a mesh, with its `summary` and its `warnings`. Every rank gets the whole
        result.

    Examples
    --------
    >>> data = eit3d.add_noise(eit3d.forward("off-center-ball", solver="bem", degree=8), 1e-3)
    >>> result = eit3d.reconstruct(data, truth="off-center-ball")
    >>> peak = result.points[result.conductivity.argmax()]
    """
    t = scattering_transform(
        data,
        truth=truth,
        tank=tank,
        reference=reference,
        baseline=baseline,
        prior=prior,
        protocol=protocol,
        current=current,
        exclude=exclude,
        real=real,
        phase=phase,
        comm=comm,
        **options,
    )
    return conductivity(potential(t))

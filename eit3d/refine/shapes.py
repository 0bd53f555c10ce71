"""`--refine shapes`: Gauss–Newton on sharp objects of any shape and number, each with one value.

The constants of this module and of those that it uses were set by trial, on the cases that docs/refinement.md names.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eit3d.direct.problem import Problem, forward_model, misfits_of
from eit3d.direct.stages import DirectImage
from eit3d.errors import ComputationError
from eit3d.fem.forward import Forward
from eit3d.geometry.voxels import Voxels
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.linear.misfit import Misfits
from eit3d.linear.significance import LEAST_SIGNIFICANCE
from eit3d.refine.bodies import Body, first_bodies, newborn, parted, room_of, tidied
from eit3d.refine.gauss_newton import gauss_newton
from eit3d.refine.interfaces import CutSolution
from eit3d.refine.shape_step import Linearization, Probed
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import progress_bars, track

_DEGREE, _MESH_ERROR = 10, 0.1
"""The highest degree of boundary data that is fitted, and the share of its entries that the mesh may miss."""
_COARSENESS, _EDGE = 1.5, 0.8
"""The size of the mesh's cells over that of an image's, and at an object's surface over its thickness."""
_MAX_STEPS, _MAX_BODIES = 20, 8
"""The most steps, and the number of objects at which no more are added. They bound the time."""
_SETTLED = 0.08
"""A step below this share of the longest ends the fit, and so does one of twice that which gains under 2 in χ²."""
_REMESHING = 0.1
"""The share by which the sum of squares may rise in a step merely because the mesh is another."""
_APART = 0.2
"""The distance, in radii of the domain, within which no second new object is tried."""
_SMOOTH = 0.25
"""The share of the way back to the direct image that the data must call for, for a body to count as smooth."""
_NO_OBJECT = "the data calls for no object"


@dataclass(frozen=True, eq=False)
class Shapes:
    """The fitted `bodies`, the largest first, and their `change` (L, L) of the data, after so many `steps`."""

    bodies: list[Body]
    change: Array
    steps: int
    settled: bool

    @property
    def warnings(self) -> list[str]:
        """A warning if the steps ran out, or the line search failed, before the objects had come to rest."""
        return [] if self.settled else [f"--refine shapes was still moving the objects after {self.steps} steps"]


def fit_shapes(direct: DirectImage, problem: Problem, comm: Comm) -> Shapes:
    """Fit sharp objects to a problem's data, starting from the features of its `direct` image. Collective.

    It is a `ComputationError` if the data calls for none, or for the slopes of the direct image.
    """
    room = room_of(problem)
    start = on_root(comm, partial(first_bodies, direct, problem, room))
    model = replace(forward_model(problem, _COARSENESS, _DEGREE, comm), order=2)
    objective = _Objective(model, misfits_of(problem, _DEGREE, _MESH_ERROR), room, problem.allows, comm)
    minimum = gauss_newton(objective, _State(start), track(range(_MAX_STEPS), "Shapes"))
    with progress_bars(False):
        of_direct = model.predict(direct.conductivity_at)
    bodies = on_root(comm, partial(_accepted, minimum.solution, of_direct))
    fitted = minimum.solution if len(bodies) == len(minimum.unknowns.bodies) else objective.solve(_State(bodies))
    return Shapes(bodies, fitted.solution.change, minimum.steps, minimum.converged)


def _accepted(fitted: Linearization, of_direct: Array) -> list[Body]:
    """The significant bodies of a fit, unless the data leans towards the direct image's change `of_direct`."""
    bodies = [body for body in fitted.bodies if body.significance >= LEAST_SIGNIFICANCE] if fitted.surfaces else []
    if not bodies:
        raise ComputationError(_NO_OBJECT)
    share, deviation = fitted.share_of(of_direct)
    if share > max(_SMOOTH, SIGNIFICANT * deviation):
        raise ComputationError("sharp objects do not explain the data; the body may be smooth")
    return bodies


@dataclass(frozen=True, eq=False)
class _State:
    """Some `bodies`, and whether the step that led to them `is_last`.

    The prior's term in the objective is known only by what each step expects to gain from it. `credit` is the sum of
    these gains, in the units of the sum of squares.
    """

    bodies: list[Body]
    is_last: bool = False
    credit: float = 0.0


class _Objective:
    """The misfit of sharp objects, with their prior. Calls are collective, and only rank 0 makes the linear model."""

    def __init__(
        self, model: Forward, misfits: Misfits, room: Voxels, allows: Callable[[Array], Array], comm: Comm
    ) -> None:
        self._model, self._misfits, self._room, self._allows, self._comm = model, misfits, room, allows, comm
        self._birthplaces: list[Array] = []
        self._has_parted = False

    def solve(self, state: _State) -> Linearization:
        with progress_bars(False):
            return Linearization(CutSolution.of(self._model, state.bodies, _EDGE, self._allows), self._misfits)

    def value(self, state: _State, solution: Linearization) -> float:
        return on_root(self._comm, lambda: solution.squares) - state.credit

    def trials(self, state: _State, solution: Linearization) -> Iterator[_State]:
        for share in 1.0, 0.3:
            yield on_root(self._comm, partial(self._trial, state, solution, share))

    def has_converged(self, before: _State, after: _State) -> bool:
        return after.is_last

    def _trial(self, state: _State, solution: Linearization, share: float) -> _State:
        """The state after this `share` of a step, less the weakest body or with one more if the data says so."""
        if not solution.surfaces:
            raise ComputationError(_NO_OBJECT)
        step = solution.step(share)
        weakest = min(step.bodies, key=lambda body: body.significance)
        bodies = tidied(
            [body for body in step.bodies if body is not weakest or body.significance >= LEAST_SIGNIFICANCE]
        )
        if not bodies:
            raise ComputationError(_NO_OBJECT)
        gain = solution.squares - step.squares
        is_last = step.length < _SETTLED * (2 if gain < 2 * solution.variance else 1)
        if is_last and len(state.bodies) == len(bodies) < _MAX_BODIES:
            bodies = self._with_more(bodies, solution.probed)
        if len(bodies) != len(state.bodies):
            # The linear model does not foresee the new misfit, so any is accepted up to that of a blank image.
            return _State(bodies, False, state.credit + solution.signal**2)
        return _State(bodies, is_last, state.credit + max(-gain, 0) + _REMESHING * solution.squares)

    def _with_more(self, bodies: list[Body], probed: Probed) -> list[Body]:
        """The `bodies` parted at their waists, which is tried once, or else with a new one at the `probed` place.

        That must be significant, and no place is tried twice.
        """
        if not self._has_parted and len(parts := tidied([part for body in bodies for part in parted(body)])) > len(
            bodies
        ):
            self._has_parted = True
            return parts
        if probed.place is None or probed.significance < SIGNIFICANT:
            return bodies
        if any(np.linalg.norm(probed.place - earlier) < _APART for earlier in self._birthplaces):
            return bodies
        self._birthplaces.append(probed.place)
        return [*bodies, newborn(probed.place, probed.amplitude, self._room, len(self._misfits) > 1)]

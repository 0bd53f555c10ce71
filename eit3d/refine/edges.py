"""Gauss–Newton on log γ under a prior of total variation, which keeps edges and assumes no shapes.

The two parts of a complex log γ share their variation, and so their edges. Each has its own weight.

The constants were set by trial, on the phantoms and the recordings that docs/refinement.md names.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from eit3d.cgo.total_variation import TotalVariation
from eit3d.electrodes.tolerances import LEAST_CHANGE
from eit3d.errors import ComputationError
from eit3d.linear.misfit import Misfits, noise_variance
from eit3d.refine.gauss_newton import gauss_newton
from eit3d.refine.unknowns import Decomposition, Unknowns
from eit3d.runtime.arrays import Array, by_parts, from_parts, parts
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import progress_bars, track

DEGREE, MESH_ERROR = 14, 0.25
"""The highest degree of boundary data that is fitted, and the share of its entries that the coarse model may miss."""

_LENGTH = 0.1
"""The prior's weight just keeps noise from making a feature of this size, in radii, where the data sees least."""
_POWER, _CAP = 0.7, 1.5
"""The local weight follows this power of the sensitivity, up to this multiple. An even weight blurs deep objects."""
_WALL = 15
"""The local weight is at least the root of the sensitivity over this, or model errors would make spikes at the wall."""
_STRONG, _STEEPNESS, _MOST = 2, 1.4, 4
"""Beyond this contrast the local weight grows with this power of the contrast, up to this factor. A strong object, and
most of all the core of a shell, would otherwise shrink and overshoot."""
_RESISTIVE = 0.75
"""The share of a negative log-contrast that counts toward the local weight. More would weaken resistive objects."""
_AVERAGED = 4
"""The contrast that sets the local weight is the mean over so many first iterates. The latest alone would oscillate."""
_RESOLVED = 0.08
"""A start that the data changes by less than this share is smooth in truth. It then stays as it is."""
_MAX_STEPS, _ITERATIONS = 12, 100
"""The most Gauss–Newton steps, and the primal-dual iterations within each step."""
_STEP, _RELAXATION = 0.02, 1.8
"""The length in log γ of the primal step of those iterations, and the factor below 2 by which each is lengthened."""
_MOVED = 0.25
"""A Jacobian is kept until log γ has changed by so much within the objects. It is then about a tenth off there."""
_SETTLED = 0.04
"""The fit ends with a step that changes log γ by less than this share of its norm."""
_LONGEST = 2.0
"""No step changes log γ by more than this anywhere."""
_LIMITS = np.log(1e3), 1.5
"""The bounds on the real and the imaginary part of log γ. The data cannot tell larger contrasts apart, and the phase
of a passive medium is under π/2."""


@dataclass(frozen=True, eq=False)
class Edges:
    """The fitted `conductivity` over the background, as a function of points (P, 3), after so many `steps`."""

    conductivity: Callable[[Array], Array]
    steps: int
    settled: bool

    @property
    def warnings(self) -> list[str]:
        """A warning if the line search failed, or the steps ran out, before the image had settled."""
        state = "was still changing the image" if self.steps == _MAX_STEPS else "stopped at a failed line search"
        return [] if self.settled else [f"--refine edges {state} after {self.steps} steps"]


def fit_edges(start: Array, has_edges: bool, unknowns: Unknowns, misfits: Misfits, comm: Comm) -> Edges:
    """Fit log γ at the voxels of the `unknowns` to the data of the `misfits`, from a `start`. Collective.

    Unless the start `has_edges`, it may be smooth in truth. If the data asks for little change of it, that is a
    `ComputationError`, since edges would turn it into terraces.
    """
    start = start.astype(complex) if len(misfits) > 1 else start
    objective = _Objective(unknowns, misfits, start, has_edges, comm)
    minimum = gauss_newton(objective, start, track(range(_MAX_STEPS), "Edges"))
    values, steps = minimum.unknowns + sum(objective.untried), minimum.steps + len(objective.untried)
    if not (steps and np.abs(values).max() > LEAST_CHANGE):
        raise ComputationError("the data is too weak for it" if steps else "no step fits the data better")
    return Edges(partial(unknowns.conductivity, values), steps, minimum.converged)


class _Objective:
    """The variation of the image, plus half of each part's χ² over a weight that each step sets anew.

    A solution is the model's change and its fields. A last step is too short to need a trial, and stays `untried`.
    Calls are collective.
    """

    def __init__(self, unknowns: Unknowns, misfits: Misfits, start: Array, has_edges: bool, comm: Comm) -> None:
        self._unknowns, self._misfits, self._has_edges, self._comm = unknowns, misfits, has_edges, comm
        self.untried: list[Array] = []
        self._jacobians: list[Decomposition] = []
        self._linearized: Array | float = 0.0
        self._variation: TotalVariation | None = None
        # The upwind variation tells up from down, so the sign of an imaginary part is chosen to make its peak positive.
        self._signs = np.array([1, 1 if start.imag.max() >= -start.imag.min() else -1][: len(misfits)], np.float32)
        self._duals = np.zeros(0)
        self._area = unknowns.voxels.volume / float(unknowns.voxels.steps.min())
        self._weights: list[float] = []
        self._spatial_weight = np.ones(len(unknowns.points))
        self._strengths: list[Array] = []

    def solve(self, values: Array) -> tuple[Array, Array]:
        with progress_bars(False):
            return self._unknowns.model.linearize(partial(self._unknowns.conductivity, values))

    def value(self, values: Array, solution: tuple[Array, Array]) -> float:
        def both_terms() -> float:
            assert self._variation
            squares = [np.sum(misfit.residuals(solution[0]) ** 2) for misfit in self._misfits]
            variation = self._variation(self._image(values)) * self._area / _STEP
            return float(np.divide(squares, self._weights).sum()) / 2 + variation

        return on_root(self._comm, both_terms)

    def trials(self, values: Array, solution: tuple[Array, Array]) -> list[Array]:
        step = self._step(values, *solution)
        if self.has_converged(values, values + step):
            self.untried.append(step)
            return []
        return [values + step / divisor for divisor in (1, 2, 5)]

    def has_converged(self, before: Array, after: Array) -> bool:
        return self._comm.bcast(bool(np.linalg.norm(after - before) <= _SETTLED * np.linalg.norm(after)))

    def _step(self, values: Array, change: Array, fields: Array) -> Array:
        """The step to the minimum of the objective that is linearized about `values`. It also sets the weights."""
        unknowns, moved = self._unknowns, np.linalg.norm(values - self._linearized) * np.abs(values).max()
        if not self._jacobians or self._comm.bcast(bool(moved > _MOVED * np.linalg.norm(values))):
            gradients, self._linearized = unknowns.gradients(values, fields), values
            self._jacobians = [unknowns.decomposition(gradients, misfit) for misfit in self._misfits]
        jacobians = self._jacobians
        sensitivities = [unknowns.gathered(jacobian.sensitivities) / unknowns.voxels.volume for jacobian in jacobians]
        least = np.quantile(sensitivities, 0.1, axis=1)
        both = zip(jacobians, self._misfits, strict=True)
        noise = [_noise(jacobian.residuals(change), misfit.residuals(change)) for jacobian, misfit in both]
        self._weights = (_LENGTH * least * noise).tolist()
        if not self._variation:
            self._spatial_weight = _STEP * _spatial_weight(sensitivities[0] / least[0])
            self._variation = unknowns.variation(self._spatial_weight)
            self._duals = self._variation.no_duals(self._image(values))
            if not self._has_edges:
                correction = self._minimum(0 * values, change, self._duals.copy(), _ITERATIONS // 2)
                if self._comm.bcast(bool(np.linalg.norm(correction) < _RESOLVED * np.linalg.norm(values))):
                    raise ComputationError("the data calls for no edges")
        if len(self._strengths) < _AVERAGED:
            self._strengths.append(np.hypot(np.maximum(values.real, -_RESISTIVE * values.real), values.imag))
            factors = np.clip((np.exp(np.mean(self._strengths, axis=0)) / _STRONG) ** _STEEPNESS, 1, _MOST)
            self._variation = unknowns.variation(self._spatial_weight * factors)
        aim = self._minimum(values, change, self._duals, _ITERATIONS)
        aim = from_parts([np.clip(part, -limit, limit) for part, limit in zip(parts(aim), _LIMITS, strict=False)])
        return by_parts(lambda step: np.clip(step, -_LONGEST, _LONGEST), aim - values)

    def _image(self, values: Array) -> Array:
        """The `values` (P,) at the free voxels, as the image (parts, N) of the whole block that a variation takes."""
        blocks = [self._unknowns.block(part.astype(np.float32)).ravel() for part in parts(values)]
        return self._signs[:, None] * np.array(blocks)

    def _minimum(self, start: Array, change: Array, duals: Array, iterations: int) -> Array:
        """Minimise the objective whose residuals are linearized about a `start`, where the model gives a `change`.

        The proximal step for the data is exact, along the singular vectors. Each rank takes it for its own voxels.
        """
        assert self._variation
        unknowns = self._unknowns
        places = np.flatnonzero(unknowns.free)
        image = self._image(start)
        own = places[unknowns.local]
        pulls, wanted = [], []
        for jacobian, weight, sign, part in zip(self._jacobians, self._weights, self._signs, image, strict=True):
            stiffness = _STEP * jacobian.singular_values**2 / (weight * self._area)
            pulls.append((stiffness / (1 + stiffness)).astype(np.float32))
            missing = sign * jacobian.residuals(change) / jacobian.singular_values
            wanted.append((jacobian.coefficients(part[own]) + missing).astype(np.float32))

        def proximal(moved: Array) -> Array:
            pulled = np.zeros_like(moved)
            for index, jacobian in enumerate(self._jacobians):
                part = moved[index].take(own)
                part += jacobian.image(pulls[index] * (wanted[index] - jacobian.coefficients(part)))
                pulled[index, places] = unknowns.gathered(part)
            return pulled

        image = self._variation.minimise(image, duals, None, proximal, iterations, _RELAXATION)
        return from_parts((self._signs[:, None] * image[:, places]).astype(float))


def _spatial_weight(sensitivities: Array) -> Array:
    """The factor on the variation at voxels that have these multiples of the least sensitivity."""
    return np.maximum(np.minimum(sensitivities**_POWER, _CAP), np.sqrt(sensitivities / _WALL))


def _noise(coordinates: Array, residuals: Array) -> float:
    """The residuals' rms along the singular vectors that an image reaches least, or the stated noise if that is more.

    They have these `coordinates` along the first ones. It includes the model's error, and so the weight falls as the
    fit gets better.
    """
    reached = coordinates[: len(residuals) // 2]
    return noise_variance(residuals @ residuals - reached @ reached, len(residuals) - len(reached)) ** 0.5

"""The Gauss–Newton loop with a backtracking line search. An `Objective` supplies the model, the prior and the steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from eit3d.runtime.arrays import Array


class Objective[S](Protocol):
    """A data misfit with a prior, as a function of some unknowns. S is what the forward model gives for them."""

    def solve(self, unknowns: Array) -> S:
        """Solve the forward model for these values of the unknowns."""

    def steps(self, unknowns: Array, solution: S) -> Iterable[Array]:
        """The step to the minimum of the linearized objective, and then more cautious ones. It may set new weights."""

    def value(self, unknowns: Array, solution: S) -> float:
        """The value of the objective, with the latest weights."""

    def has_converged(self, unknowns: Array, step: Array) -> bool:
        """Whether to stop at the `unknowns` that a `step` has led to."""


@dataclass(frozen=True, eq=False)
class Minimum[S]:
    """The best `unknowns` and their forward `solution`, after so many `steps`.

    The loop has not `converged` if its line search failed far from the minimum, or if its iterations ran out.
    """

    unknowns: Array
    solution: S
    steps: int
    converged: bool


def gauss_newton[S](objective: Objective[S], start: Array, iterations: Iterable[int]) -> Minimum[S]:
    """Minimise an `objective`: in each of the `iterations`, take the first of its steps that lowers its value.

    The call is collective if the objective's methods are.
    """
    unknowns, solution, count = start, objective.solve(start), 0
    for _ in iterations:
        steps = objective.steps(unknowns, solution)
        before, step = objective.value(unknowns, solution), 0 * unknowns
        for step in steps:
            trial = objective.solve(unknowns + step)
            if objective.value(unknowns + step, trial) < before:
                break
        else:  # The line search failed. If its last step was short, little is left to gain.
            return Minimum(unknowns, solution, count, objective.has_converged(unknowns, step))
        unknowns, solution, count = unknowns + step, trial, count + 1
        if objective.has_converged(unknowns, step):
            return Minimum(unknowns, solution, count, True)
    return Minimum(unknowns, solution, count, False)

"""The Gauss–Newton loop with a backtracking line search. An `Objective` supplies the model, the prior and the steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol


class Objective[U, S](Protocol):
    """A data misfit with a prior, as a function of some unknowns U. S is what the forward model gives for them."""

    def solve(self, unknowns: U) -> S:
        """Solve the forward model for these values of the unknowns."""

    def trials(self, unknowns: U, solution: S) -> Iterable[U]:
        """The minimum of the linearized objective, and then places nearer to the `unknowns`. It may set new weights."""

    def value(self, unknowns: U, solution: S) -> float:
        """The value of the objective, with the latest weights."""

    def has_converged(self, before: U, after: U) -> bool:
        """Whether a step between these values of the unknowns is short enough to be the last."""


@dataclass(frozen=True, eq=False)
class Minimum[U, S]:
    """The best `unknowns` and their forward `solution`, after so many `steps`.

    The loop has not `converged` if its line search failed far from the minimum, or if its iterations ran out.
    """

    unknowns: U
    solution: S
    steps: int
    converged: bool


def gauss_newton[U, S](objective: Objective[U, S], start: U, iterations: Iterable[int]) -> Minimum[U, S]:
    """Minimise an `objective`: in each of the `iterations`, take the first of its trials that lowers its value.

    The call is collective if the objective's methods are.
    """
    unknowns, solution, count = start, objective.solve(start), 0
    for _ in iterations:
        trials = objective.trials(unknowns, solution)
        before, trial = objective.value(unknowns, solution), unknowns
        for trial in trials:
            solved = objective.solve(trial)
            if objective.value(trial, solved) < before:
                break
        else:  # The line search failed. If its last step was short, little is left to gain.
            return Minimum(unknowns, solution, count, objective.has_converged(unknowns, trial))
        if objective.has_converged(unknowns, trial):
            return Minimum(trial, solved, count + 1, True)
        unknowns, solution, count = trial, solved, count + 1
    return Minimum(unknowns, solution, count, False)

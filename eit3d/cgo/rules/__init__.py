"""Rules for the truncation radius M. Each module here is one word of --truncation, and is a `Rule`."""

from importlib import import_module
from typing import Protocol

from eit3d.cgo.choice import Choice, TruncationInputs


class Rule(Protocol):
    """The interface of a module that chooses the truncation radius M.

    `ADAPTIVE` says whether `direct.search` may lower this M afterwards, for an image that has a defect or a poor
    misfit. Otherwise a defect gets a warning.
    """

    ADAPTIVE: bool

    def choose(self, inputs: TruncationInputs) -> Choice:
        """Choose M from the `inputs`, and give the reason for it. Collective."""


def rule(name: str) -> Rule:
    """Import the rule that `name`, a word of --truncation, stands for."""
    return import_module(f"{__name__}.{name}")

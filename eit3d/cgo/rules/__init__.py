"""Rules for the truncation radius M. Each module here is one word of --truncation, and is a `Rule`."""

from importlib import import_module
from typing import Protocol

from eit3d.cgo.choice import Choice, Evidence


class Rule(Protocol):
    """The interface of a module that chooses the truncation radius M.

    `ADAPTIVE` says what happens if the image has a defect: M is lowered until it has none, or else there is a warning.
    """

    ADAPTIVE: bool

    def choose(self, evidence: Evidence) -> Choice:
        """Choose M from the `evidence`, and give the reason for it. Collective."""


def rule(name: str) -> Rule:
    """Import the rule that `name`, a word of --truncation, stands for."""
    return import_module(f"{__name__}.{name}")

"""Rules for the truncation radius M. Each module here is one word of --truncation, and is a `Rule`."""

from importlib import import_module
from typing import Protocol

from eit3d.cgo.choice import Choice, Evidence


class Rule(Protocol):
    """If the image of a rule that is `ADAPTIVE` has a defect, M is lowered until it has none. Otherwise that warns."""

    ADAPTIVE: bool

    def choose(self, evidence: Evidence) -> Choice:
        """M, and the reason for it. Collective."""


def rule(name: str) -> Rule:
    """The rule of that name."""
    return import_module(f"{__name__}.{name}")

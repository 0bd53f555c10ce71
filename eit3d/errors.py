"""The two ways in which eit3d fails, and the warning it gives when it goes on."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_FLAG = re.compile(
    r"(?<![\w/'\"`=-])--(no-)?([a-z][a-z0-9]*(?:-[a-z0-9]+)*)(?![\w/`-]|\.\w)"
    r"(?: (edges|objects|fem|bem|linear|calderon|theory|paper)\b)?"
)
_KEYWORDS = {"reference_key": "voltage_key", "reference_currents": "currents"}
"""Python loads a reference as it loads data."""


class _Message(BaseException):
    """Its first argument names options as the command line does. As a string it names them as Python does."""

    def __str__(self) -> str:
        return _FLAG.sub(_keyword, super().__str__())


def _keyword(flag: re.Match[str]) -> str:
    name = flag[2].replace("-", "_")
    value = "=False" if flag[1] else f'="{flag[3]}"' if flag[3] else "=True" * (name in ("real", "full", "absolute"))
    return f"`{_KEYWORDS.get(name, name)}{value}`"


def message_of(error: BaseException | str) -> str:
    """Its text for the command line, and for passing on in another message."""
    return BaseException.__str__(error) if isinstance(error, _Message) else str(error)


class InputError(_Message, ValueError):
    """A file, option or argument is wrong. The command exits with status 2."""


class ComputationError(_Message, RuntimeError):
    """The input was fine but the work could not be done. The command exits with status 1."""


class OutOfMemory(MemoryError):
    """One whose message says what was too large."""


class Eit3dWarning(_Message, UserWarning):
    """There is a result, but it needs a second look."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt key or value, with the nearest valid one."""
    choices = list(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(choices)}"
    return InputError(f"unknown {kind} {name!r}; {hint}")

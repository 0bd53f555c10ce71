"""The two ways in which eit3d fails, and the warning it gives when it goes on."""

import re
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

_QUOTED = r"""(?<!\w)(?:'.*?'|".*?")(?!\w)"""
_FLAG = re.compile(
    _QUOTED + r"|(?<![\w/`=-])--(no-)?([a-z][a-z0-9]*(?:-[a-z0-9]+)*)(?![\w/`-]|\.\w)"
    r"(?: (edges|objects|fem|bem|linear|calderon|theory|paper)\b)?"
)
_JOINER = "\u2060"
"""An invisible character that keeps two hyphens in a user's text from being taken for an option."""
_KEYWORDS = {"reference_key": "voltage_key", "reference_currents": "currents"}
"""Python loads a reference as it loads data."""


class _Message(BaseException):
    """An error or a warning, whose text is written with the options as the command line spells them.

    As a string it spells them as Python does. Text in quotes, and text that went through `verbatim`, stays as it is.
    """

    def __str__(self) -> str:
        return _FLAG.sub(_keyword, super().__str__()).replace(_JOINER, "")


def _keyword(flag: re.Match[str]) -> str:
    if not flag[2]:
        return flag[0]
    name = flag[2].replace("-", "_")
    value = "=False" if flag[1] else f'="{flag[3]}"' if flag[3] else "=True" * (name in ("real", "full", "absolute"))
    return f"`{_KEYWORDS.get(name, name)}{value}`"


def verbatim(text: object) -> str:
    """A user's path or name, marked so that a message shows it unchanged. Control characters are escaped."""
    shown = str(text).replace(_JOINER, "")
    shown = shown if shown.isprintable() else repr(shown)[1:-1]
    return re.sub("-(?=-)", f"-{_JOINER}", shown)


def message_of(error: BaseException | str) -> str:
    """The text of an error or a warning, for the command line and for a summary."""
    return BaseException.__str__(error).replace(_JOINER, "") if isinstance(error, _Message) else str(error)


class InputError(_Message, ValueError):
    """A file, option or argument is wrong. The command exits with status 2."""


class ComputationError(_Message, RuntimeError):
    """The input was fine but the work could not be done. The command exits with status 1."""


class OutOfMemory(MemoryError):
    """One whose message says what was too large."""


class Eit3dWarning(_Message, UserWarning):
    """There is a result, but it needs a second look."""


def warn_about(subject: object, message: str) -> None:
    """Warn about a user's file, which the message names first."""
    warnings.warn(f"{verbatim(subject)}: {message}", Eit3dWarning, stacklevel=3)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt key or value, with the nearest valid one."""
    choices = list(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {verbatim(', '.join(choices))}"
    return InputError(f"unknown {kind} {name!r}; {hint}")

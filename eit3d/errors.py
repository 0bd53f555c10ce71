"""The two ways in which eit3d fails, and the warning it gives when it goes on."""

import re
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

_QUOTED = r"""(?<!\w)(?:'.*?'|".*?")(?!\w)"""
"""The pattern of a text in quotes, within which nothing is taken for an option."""
_FLAG = re.compile(
    _QUOTED + r"|(?<![\w/`=-])--(no-)?([a-z][a-z0-9]*(?:-[a-z0-9]+)*)(?![\w/`-]|\.\w)"
    r"(?: (shapes|edges|objects|fem|bem|linear|calderon|theory|paper)\b)?"
)
"""A quoted text, or an option with three groups: any "no-", its name, and any known word that is its value."""
_JOINER = "\u2060"
"""An invisible character that keeps two hyphens in a user's text from being taken for an option."""
_KEYWORDS = {"reference_key": "voltage_key", "reference_currents": "currents"}
"""The options that have another name in Python, which loads a reference as it loads data."""


class _Message(BaseException):
    """An error or a warning, whose text is written with the options as the command line spells them.

    As a string it spells them as Python does. Text in quotes, and text that went through `verbatim`, stays as it is.
    """

    def __str__(self) -> str:
        return _FLAG.sub(_keyword, super().__str__()).replace(_JOINER, "")


def _keyword(flag: re.Match[str]) -> str:
    """Respell a match of `_FLAG` as a Python keyword, such as `sharpen=False` for --no-sharpen."""
    if not flag[2]:
        return flag[0]
    name = flag[2].replace("-", "_")
    if flag[1]:
        value = "=False"
    elif flag[3]:
        value = f'="{flag[3]}"'
    else:
        value = "=True" if name in ("real", "full", "absolute") else ""
    return f"`{_KEYWORDS.get(name, name)}{value}`"


def verbatim(text: object) -> str:
    """Mark a user's path or name so that a message shows it unchanged. Control characters are escaped."""
    shown = str(text).replace(_JOINER, "")
    shown = shown if shown.isprintable() else repr(shown)[1:-1]
    return re.sub("-(?=-)", f"-{_JOINER}", shown)


def message_of(error: BaseException | str) -> str:
    """The text of an error or a warning with options as the command line spells them, for that and for a summary."""
    return BaseException.__str__(error).replace(_JOINER, "") if isinstance(error, _Message) else str(error)


class InputError(_Message, ValueError):
    """The `ValueError` for a file, option or argument that is wrong. The command exits with status 2.

    Examples
    --------
    >>> try:
    ...     eit3d.BoundaryData([[1, 2, 3]])
    ... except eit3d.InputError as error:
    ...     print(error)
    dtn_difference must be a square matrix of side (N+1)² with N ≥ 1, not of shape (1, 3)
    """


class ComputationError(_Message, RuntimeError):
    """The `RuntimeError` for work that could not be done though the input was fine. The command exits with status 1.

    Examples
    --------
    >>> issubclass(eit3d.ComputationError, RuntimeError)
    True
    """


class OutOfMemory(MemoryError):
    """A `MemoryError` whose message says what was too large."""


class Eit3dWarning(_Message, UserWarning):
    """The `UserWarning` that comes with a result that needs a second look.

    Examples
    --------
    To stop at such a warning, make it an error:

    >>> import warnings
    >>> warnings.simplefilter("error", eit3d.Eit3dWarning)
    """


def warn_about(subject: object, message: str) -> None:
    """Warn about a user's file, which the message names first."""
    warnings.warn(f"{verbatim(subject)}: {message}", Eit3dWarning, stacklevel=3)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a misspelt `name` of some `kind`, which suggests the nearest `known` one or lists all."""
    choices = list(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {verbatim(', '.join(choices))}"
    return InputError(f"unknown {kind} {name!r}; {hint}")

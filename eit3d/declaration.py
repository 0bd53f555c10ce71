"""How options are declared, checked and listed. Like `settings`, this module loads no numerical library."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from pkgutil import iter_modules
from typing import Any, Self

from eit3d.errors import InputError, unknown


@dataclass(frozen=True)
class Option:
    """What an option accepts: one of `words`, or a value of `kind` from `low` to `high`.

    In Python it may take a function too. In the help it stands with the others of its record, or in its `group`.
    """

    help: str
    kind: type | None = None
    low: float = 0
    high: float = math.inf
    words: tuple[str, ...] = ()
    metavar: str | None = None
    group: str | None = None
    takes_function: bool = False
    spelling: Callable[[Any], str] | None = None
    """What checks a list, and gives its one spelling."""

    def check(self, name: str, value: Any) -> Any:
        """The value in its proper type. Text is parsed, since that is what a command line gives."""
        if isinstance(value, str) and (word := value.strip().lower().replace("ó", "o")) in self.words:
            return word
        if self.takes_function and callable(value):
            return value
        if self.spelling:
            return self.spelling(value)
        if self.kind is None:
            raise unknown(flag(name), value, self.words)
        if self.kind is str:
            if not (isinstance(value, str) or type(value) is int) or not str(value).strip(" ,"):
                raise InputError(f"{flag(name)} must be one text, with commas between its names, not {value!r}")
            return str(value).strip()
        if self.kind is bool:
            if value not in (True, False):
                raise InputError(f"{flag(name)} must be true or false, not {value!r}")
            return bool(value)
        number = _number(value)
        if not (self.low <= number <= self.high and (self.kind is float or number == int(number))):
            wanted = "a whole number" if self.kind is int else "a number"
            others = "".join(f" or {word!r}" for word in self.words)
            raise InputError(f"{flag(name)} must be {wanted} from {self.low:g} to {self.high:g}{others}, not {value!r}")
        return self.kind(number)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | Real):
        return math.nan
    try:
        return int(str(value)) if str(value).isdecimal() else float(value)
    except (ValueError, OverflowError):
        return math.nan


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def alternatives(package: str) -> tuple[str, ...]:
    """The names of the modules in a package such as "cgo.rules", each of which is one alternative. None is loaded."""
    return tuple(each.name for each in iter_modules([str(Path(__file__).parent.joinpath(*package.split(".")))]))


def option(default: Any, help: str, *accepts: Any, **more: Any) -> Any:
    """A field of a settings record. None stands for a default that depends on other things."""
    return field(default=default, metadata={"option": Option(help, *accepts, **more)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A record whose fields are options."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            checked = each.default if value is None else each.metadata["option"].check(each.name, value)
            object.__setattr__(self, each.name, checked)

    def to_table(self) -> dict[str, Any]:
        """The options by name. A function is just "custom"."""
        return {name: "custom" if callable(value) else value for name, value in vars(self).items()}

    @classmethod
    def options(cls) -> dict[str, Option]:
        """What each field accepts."""
        return {each.name: each.metadata["option"] for each in fields(cls)}

    @classmethod
    def create(cls, options: Mapping[str, Any]) -> Self:
        """The record for these options, with a clear error for one that it does not have."""
        for name in options.keys() - cls.options().keys():
            if name.removeprefix("reference_") in (
                "frames",
                "key",
                "voltage_key",
                "current_key",
                "currents",
                "frequency",
            ):
                raise InputError(f"unknown option {name!r}; pick from a file with load_data, and pass what that gives")
            raise unknown("option", name, cls.options())
        return cls(**options)

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `options` that belong to this record."""
        return {name: value for name, value in options.items() if name in cls.options()}


def with_options[F: Callable[..., Any]](*records: type[Settings]) -> Callable[[F], F]:
    """List the options of some records in a function's signature and help, in place of its `**options`."""

    def describe(function: Any) -> Any:
        signature = inspect.signature(function)
        own = {name: each for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD}
        lines = [inspect.cleandoc(function.__doc__ or ""), "", "Other Parameters", "----------------"]
        for each in (each for record in records for each in fields(record) if each.name not in own):
            option = each.metadata["option"]
            own[each.name] = inspect.Parameter(
                each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.type
            )
            choices = f" : {', '.join(option.words)}" if option.words else ""
            lines.append(f"{each.name}{choices}\n    {option.help}")
        function.__signature__, function.__doc__ = signature.replace(parameters=list(own.values())), "\n".join(lines)
        return function

    return describe

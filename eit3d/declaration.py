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

_FILE_OPTIONS = ("frames", "key", "voltage_key", "current_key", "currents", "frequency")
"""The options that pick from a data file, which in Python belong to `load_data`."""


@dataclass(frozen=True)
class Option:
    """The declaration of one option: it accepts one of `words`, or a value of type `kind` from `low` to `high`.

    `help` and `metavar` are its text and its placeholder in the help, where it stands in its `group`, or else with the
    others of its record. If it `takes_function`, Python callers may pass a function too.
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
    """A function that checks a value which is a list, and returns its canonical text."""

    def check(self, name: str, value: Any) -> Any:
        """Return a `value` of the option `name` in its proper type, or raise an `InputError`.

        Text is parsed, since that is what a command line gives.
        """
        word = value.strip().lower().replace("ó", "o") if isinstance(value, str) else None
        if word in self.words:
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
    """Read a `value` as a number, or as NaN if it is none. Digits alone give an int, so a large seed stays exact."""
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
    return tuple(module.name for module in iter_modules([str(Path(__file__).parent.joinpath(*package.split(".")))]))


def option(default: Any, help: str, *accepts: Any, **more: Any) -> Any:
    """Declare a field of a `Settings` record, with its `default` and the arguments of its `Option`.

    A default of None stands for one that depends on other things.
    """
    return field(default=default, metadata={"option": Option(help, *accepts, **more)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base of frozen records whose fields are options. Each value is checked, and None becomes the default."""

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            checked = setting.default if value is None else setting.metadata["option"].check(setting.name, value)
            object.__setattr__(self, setting.name, checked)

    def to_table(self) -> dict[str, Any]:
        """The values of the options by name, with "custom" in place of a function."""
        return {name: "custom" if callable(value) else value for name, value in vars(self).items()}

    @classmethod
    def options(cls) -> dict[str, Option]:
        """The declaration of each of the record's options, by name."""
        return {setting.name: setting.metadata["option"] for setting in fields(cls)}

    @classmethod
    def create(cls, options: Mapping[str, Any]) -> Self:
        """Build the record from `options` by name, with a clear `InputError` for a name that it does not have."""
        for name in options.keys() - cls.options().keys():
            if name.removeprefix("reference_") in _FILE_OPTIONS:
                raise InputError(f"unknown option {name!r}; pick from a file with load_data, and pass what that gives")
            raise unknown("option", name, cls.options())
        return cls(**options)

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """Select the entries of `options` that belong to this record."""
        return {name: value for name, value in options.items() if name in cls.options()}


def with_options[F: Callable[..., Any]](*records: type[Settings]) -> Callable[[F], F]:
    """List the options of some records in a function's signature and help, in place of its `**options`."""

    def describe(function: Any) -> Any:
        signature = inspect.signature(function)
        parameters = {
            name: parameter
            for name, parameter in signature.parameters.items()
            if parameter.kind != parameter.VAR_KEYWORD
        }
        sections, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("\n\nExamples\n")
        lines = [sections, "", "Other Parameters", "----------------"]
        for setting in (setting for record in records for setting in fields(record) if setting.name not in parameters):
            option = setting.metadata["option"]
            parameters[setting.name] = inspect.Parameter(
                setting.name, inspect.Parameter.KEYWORD_ONLY, default=setting.default, annotation=setting.type
            )
            choices = f" : {', '.join(option.words)}" if option.words else ""
            lines.append(f"{setting.name}{choices}\n    {option.help}")
        function.__signature__ = signature.replace(parameters=list(parameters.values()))
        function.__doc__ = "\n".join(lines) + heading + examples
        return function

    return describe

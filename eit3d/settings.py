"""The options that take a number or a word. The command line, study files and the Python API read these records.

This module loads no numerical library, so that help and refusals come at once.
"""

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from pkgutil import iter_modules
from typing import Any, Self

from eit3d.errors import InputError, unknown
from eit3d.limits import MAX_DEGREE, MAX_ELECTRODES, MAX_GRID, MAX_TRUNCATION, MIN_MESH_SIZE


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


ERRORS = {"electrodes": 1.0, "shape": 0.2, "contacts": 2.0, "gains": 0.5}
"""What may be wrong with a tank, and the largest standard deviation of each that can be simulated."""
UNKNOWNS = (*ERRORS, "baseline")
"""What can be fitted beside the image."""


def error_sizes(errors: str | Mapping[str, float] | None) -> dict[str, float]:
    """The standard deviations in a text such as "electrodes=0.002,gains=0.01", or in a table."""
    text = ",".join(f"{name}={size}" for name, size in errors.items()) if isinstance(errors, Mapping) else errors
    sizes: dict[str, float] = {}
    for entry in re.sub(r"\s*=\s*", "=", "" if text is None else str(text)).replace(",", " ").split():
        name, equals, size = entry.lower().partition("=")
        if not equals or name in sizes:
            raise InputError(f"--errors must name each size once, as in electrodes=0.002,gains=0.01, not {errors!r}")
        if name not in ERRORS:
            raise unknown("kind of --errors", name, ERRORS)
        sizes[name] = Option("", float, 0, ERRORS[name]).check(f"errors {name}", size)
    return {name: sizes[name] for name in ERRORS if name in sizes}


def _errors_text(errors: Any) -> str:
    return ",".join(f"{name}={size!r}" for name, size in error_sizes(errors).items())


def _unknowns_text(unknowns: Any) -> str:
    text = ",".join(map(str, unknowns)) if isinstance(unknowns, list | tuple | set) else str(unknowns)
    names = text.lower().replace(",", " ").split() or [text]
    for name in sorted({*names} - {*UNKNOWNS}):
        if name in ("auto", "nothing"):
            raise InputError(f"--fit {name} stands alone, and not in a list")
        raise unknown("--fit", name, ("auto", "nothing", *UNKNOWNS))
    return ",".join(each for each in UNKNOWNS if each in names)


@dataclass(frozen=True, kw_only=True)
class ForwardSettings(Settings):
    """How boundary data is computed."""

    degree: int = option(
        25,
        "without a tank, how fine the data is: the highest degree of its spherical harmonics",
        int,
        1,
        MAX_DEGREE,
        metavar="N",
    )
    solver: str = option(
        "fem", "finite elements, or boundary integrals, which are exact for ellipsoids", words=("fem", "bem")
    )
    mesh_size: float = option(0.15, "typical cell size, in radii of the domain", float, MIN_MESH_SIZE, 0.5, metavar="H")
    order: int | None = option(None, "order of the elements (default: 3, and 2 in a tank)", int, 1, 4, metavar="P")
    tolerance: float = option(1e-8, "relative error that --solver bem refines to", float, 1e-14, 0.1, metavar="TOL")
    errors: str | None = option(
        None,
        "errors of the tank that the seed draws, as standard deviations, in metres for the first and else relative: "
        "electrodes=0.002,shape=0.02,contacts=0.5,gains=0.01",
        str,
        metavar="KIND=SIZE,…",
        spelling=_errors_text,
    )


@dataclass(frozen=True, kw_only=True)
class NoiseSettings(Settings):
    """How noise is added."""

    noise: float | None = option(
        None,
        "noise to add, such as 1e-3: its norm, or for electrodes its share of the voltages",
        float,
        0,
        1e6,
        metavar="EPS",
        group="everyday",
    )
    snr: float | None = option(
        None, "or else the signal-to-noise ratio, where 60 dB is 1000", float, 1e-6, 1e18, metavar="X", group="everyday"
    )
    seed: int = option(0, "seed of the noise and of the --errors", int, 0, 2**63 - 1, metavar="S")
    noise_model: str = option(
        "white", "how the noise is spread over the entries of the data", words=alternatives("boundary.noise_models")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise is not None and self.snr is not None:
            raise InputError("give --noise or --snr, not both")

    @property
    def silent(self) -> bool:
        """Whether there is no noise to add."""
        return not (self.noise or self.snr)


@dataclass(frozen=True, kw_only=True)
class ReconstructionSettings(Settings):
    """How data becomes a conductivity. `create` applies the preset, and what one option implies for others."""

    preset: str | None = option(
        None, "the method as its paper has it, without eit3d's additions; other options override it", words=("paper",)
    )
    truncation: float | str = option(
        "auto",
        "the highest spatial frequency kept; a larger M is sharper, and noisier",
        float,
        0.01,
        MAX_TRUNCATION,
        words=alternatives("cgo.rules"),
        metavar="M",
        group="everyday",
    )
    grid: int | None = option(
        None, "frequencies xi along each axis (default: to suit M)", int, 3, MAX_GRID, metavar="K"
    )
    method: str = option(
        "full",
        "t in full, one of three approximations of it, or for electrodes the usual linear image without t",
        words=("full", "zero", "exp", "calderon", "linear"),
    )
    regularization: str | Callable[[Any, Any], Any] = option(  # noqa: RUF009
        "smooth",
        "for electrodes, the prior of the linear image; in Python also a covariance function of two sets of points",
        words=("smooth", "noser", "laplace"),
        takes_function=True,
    )
    alpha: float | None = option(
        None,
        "its weight, such as 1e-3; a larger one is smoother (default: the likeliest)",
        float,
        1e-12,
        1e6,
        metavar="A",
    )
    within: str | None = option(
        None,
        "the regions or inclusions of the --baseline where the change may lie",
        str,
        metavar="NAME,…",
        group="everyday",
    )
    fit: str = option(
        "auto",
        f"what else is unknown: whatever the data calls for, nothing, or some of {', '.join(UNKNOWNS)}",
        str,
        words=("auto", "nothing"),
        metavar="NAME,…",
        spelling=_unknowns_text,
    )
    zeta: str = option(
        "proportional",
        "the size of the probing frequency: |xi|/sqrt(2), M/sqrt(2), or K1 * M^P + K2",
        words=("proportional", "fixed", "power"),
    )
    zeta_scale: float = option(
        1 / (3 * math.sqrt(2)), "K1 of the power rule for |zeta|", float, 1e-6, 1e3, metavar="K1", group="theory"
    )
    zeta_exponent: float = option(
        1.5, "P of that rule, and of the theory's rule for M", float, 0.1, 10, metavar="P", group="theory"
    )
    zeta_offset: float = option(0.0, "K2 of the power rule", float, 0, 100, metavar="K2", group="theory")
    window: str = option("sharp", "cut t off at M, or fade it out toward M", words=("sharp", "smooth"))
    threshold: float | None = option(
        None, "drop each value of t that is larger than this", float, 1e-12, 1e12, metavar="T"
    )
    noise_level: float | None = option(
        None, "the data's noise level (default: as its file states, else estimated)", float, 1e-300, 1e6, metavar="EPS"
    )
    symmetrize: bool = option(True, "drop the part of the data that breaks reciprocity, which is noise", bool)
    shrink: bool = option(True, "damp the parts of the data that are mostly noise", bool)
    directions: int = option(2, "directions of zeta to average t over, at each xi", int, 1, 12, metavar="J")
    gradient_term: bool = option(True, "add the part of q that t misses when zeta is proportional", bool)
    fine_grid: bool = option(True, "interpolate q from a fine grid, which keeps its contrast", bool)
    dering: bool = option(True, "remove the ringing at the wall and within strong objects", bool)
    pseudoinverse: bool = option(False, "use inverses that exist for any data: its Method 3", bool, group="theory")
    c2: float = option(1.0, "a smaller value clamps more of the equation for t", float, 1e-100, 1e100, group="theory")
    c4: float = option(
        1.0, "eigenvalues of -Laplace + q within 1/(2 C4) of 0 are clamped", float, 1e-4, 1e12, group="theory"
    )
    epsilon0: float = option(
        0.1, "noise level at which the theory's rule for M changes branch", float, 1e-300, 0.999, group="theory"
    )
    image_mesh_size: float | None = option(
        None,
        "cell size of the result, in radii of the domain (default: about 0.12)",
        float,
        MIN_MESH_SIZE,
        0.5,
        metavar="H",
    )
    refine: str = option(
        "none",
        "then sharpen the image, by fitting the data with edges or with ellipsoids",
        words=("none", "edges", "objects"),
        group="everyday",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.truncation == "theory" and self.zeta_exponent < 1.5:
            raise InputError("--truncation theory needs a --zeta-exponent of at least 1.5")

    def fits(self, name: str) -> bool | None:
        """Whether one of the `UNKNOWNS` is fitted, or None if the data decides."""
        return None if self.fit == "auto" else name in self.fit.split(",")

    @classmethod
    def create(cls, options: Mapping[str, Any]) -> Self:
        given = {name: value for name, value in options.items() if value is not None}
        plain = super().create(given)
        implied: dict[str, Any] = dict(_PAPER) if plain.preset == "paper" else {}
        if plain.truncation == "theory":
            implied |= {"zeta": "power", "zeta_scale": 1.0, "pseudoinverse": True}
        if given.keys() & {"zeta_scale", "zeta_exponent", "zeta_offset"}:
            implied["zeta"] = "power"
        if given.keys() & {"c2", "c4"}:
            implied["pseudoinverse"] = True
        if "grid" in given and isinstance(plain.truncation, float) and plain.grid < least_grid(plain.truncation):  # type: ignore[operator]
            raise InputError(
                f"--grid {plain.grid} is too coarse for --truncation {plain.truncation:g}: the image would overlap "
                f"its own periodic copies; use --grid {least_grid(plain.truncation)} or more"
            )
        return super().create(implied | given)


CURRENT = Option(
    "the drive in amperes, where the data or the protocol does not state it", float, 1e-12, 1e3, metavar="AMPS"
)
PHASE = Option("the phase that the instrument adds to complex readings", float, -360, 360, metavar="DEGREES")
FREQUENCY = Option("the frequency to take from a file that has several", float, 1e-6, 1e12, metavar="HZ")


def electrode_numbers(value: str | Iterable[int]) -> tuple[int, ...]:
    """The numbers in a list, or in a text such as "5,12-14"."""
    if isinstance(value, str):
        parts = re.sub(r"\s*-\s*", "-", value).replace(",", " ").split()
    else:
        parts = [str(each) for each in (value if isinstance(value, Iterable) else [value])]
    numbers: set[int] = set()
    for part in parts:
        found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= MAX_ELECTRODES:
            raise InputError(f"--exclude must list electrodes from 1 on, as in 5,12-14, not {part!r}")
        numbers.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return tuple(sorted(numbers))


ALL_OPTIONS = ForwardSettings.options() | NoiseSettings.options() | ReconstructionSettings.options()

_PAPER = {
    "truncation": 9.0,
    "grid": 11,
    "zeta": "power",
    "symmetrize": False,
    "shrink": False,
    "directions": 1,
    "gradient_term": False,
    "fine_grid": False,
    "dering": False,
}


def with_options[F: Callable[..., Any]](*records: type[Settings]) -> Callable[[F], F]:
    """List the options of some records in a function's signature and help, in place of its `**options`."""

    def describe(function: Any) -> Any:
        signature = inspect.signature(function)
        own = {name: each for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD}
        lines = [inspect.cleandoc(function.__doc__ or ""), "", "Options:"]
        for each in (each for record in records for each in fields(record) if each.name not in own):
            option = each.metadata["option"]
            own[each.name] = inspect.Parameter(
                each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.type
            )
            lines.append(f"    {each.name}{f' ({", ".join(option.words)})' * bool(option.words)}: {option.help}")
        function.__signature__, function.__doc__ = signature.replace(parameters=list(own.values())), "\n".join(lines)
        return function

    return describe


def least_grid(truncation_radius: float) -> int:
    """The least K whose period π(K − 1)/M exceeds the unit ball's diameter."""
    return math.floor(2 * truncation_radius / math.pi) + 2


def split_options(
    options: Mapping[str, Any],
) -> tuple[ForwardSettings, NoiseSettings, ReconstructionSettings]:
    """The settings of all three steps, from one set of options."""
    for name in options.keys() - ALL_OPTIONS.keys():
        raise unknown("option", name, ALL_OPTIONS)
    return (
        ForwardSettings.create(ForwardSettings.among(options)),
        NoiseSettings.create(NoiseSettings.among(options)),
        ReconstructionSettings.create(ReconstructionSettings.among(options)),
    )

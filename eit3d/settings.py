"""The options that take a number or a word. The command line, study files and the Python API read these records.

This module loads no numerical library, so that help and refusals come at once.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from eit3d.declaration import Option, Settings, alternatives, option
from eit3d.errors import InputError, unknown
from eit3d.limits import MAX_DEGREE, MAX_ELECTRODES, MAX_GRID, MAX_TRUNCATION, MIN_MESH_SIZE

ERRORS = {"electrodes": 1.0, "shape": 0.2, "contacts": 2.0, "gains": 0.5}
"""The kinds of error that a simulated tank can have, and the largest standard deviation of each.

That of the electrodes' places is in metres, and the others are relative.
"""
UNKNOWNS = (*ERRORS, "baseline")
"""The names of what --fit can estimate beside the image."""

CURRENT = Option(
    "the drive in amperes, where the data or the protocol does not state it", float, 1e-12, 1e3, metavar="AMPS"
)
"""The declaration of --current. Like the next three, it describes the data and belongs to no record."""
PHASE = Option("the phase that the instrument adds to complex readings", float, -360, 360, metavar="DEGREES")
FRAME_RATE = Option(
    "frames a second, which give the times in place of any that the data has", float, 1e-9, 1e9, metavar="HZ"
)
FREQUENCY = Option("the frequency to take from a file that has several", float, 1e-6, 1e12, metavar="HZ")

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
    "sharpen": False,
}
"""The options of --preset paper: the paper's Method 2 without eit3d's additions, with its M and K for ε = 1e-2."""


def error_sizes(errors: str | Mapping[str, float] | None) -> dict[str, float]:
    """Parse the standard deviations of a tank's `errors`, from a table or a text like "electrodes=0.002,gains=0.01"."""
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
    """Check a value of --errors, and return its canonical text, in the order of `ERRORS`."""
    return ",".join(f"{name}={size!r}" for name, size in error_sizes(errors).items())


def _unknowns_text(unknowns: Any) -> str:
    """Check a list of names for --fit, and return its canonical text, in the order of `UNKNOWNS`."""
    text = ",".join(map(str, unknowns)) if isinstance(unknowns, list | tuple | set) else str(unknowns)
    names = text.lower().replace(",", " ").split() or [text]
    for name in sorted({*names} - {*UNKNOWNS}):
        if name in ("auto", "nothing"):
            raise InputError(f"--fit {name} stands alone, and not in a list")
        raise unknown("--fit", name, ("auto", "nothing", *UNKNOWNS))
    return ",".join(kind for kind in UNKNOWNS if kind in names)


@dataclass(frozen=True, kw_only=True)
class ForwardSettings(Settings):
    """The options for simulating data, on the sphere or in a tank."""

    degree: int = option(
        25,
        "without a tank, how fine the data is: the highest degree of its spherical harmonics",
        int,
        1,
        MAX_DEGREE,
        metavar="N",
    )
    solver: str = option(
        "fem", "finite elements, or boundary integrals, which take disjoint ellipsoids", words=("fem", "bem")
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
    """The options for adding noise to data."""

    noise: float | None = option(
        None,
        "noise to add, such as 1e-3: its norm, or for electrodes its share of the voltages (default: none)",
        float,
        0,
        1e6,
        metavar="EPS",
        group="everyday",
    )
    snr: float | None = option(
        None, "or else the signal-to-noise ratio, where 60 dB is 1000", float, 1e-6, 1e18, metavar="X", group="everyday"
    )
    seed: int = option(
        0,
        "seed of the noise and of the --errors; noise that is added to given data has a seed from that data instead",
        int,
        0,
        2**63 - 1,
        metavar="S",
    )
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
    """The options for turning data into a conductivity.

    Build it with `create`, which applies the preset and what one option implies for others.
    """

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
        "the weight of that prior, such as 1e-3; a larger one is smoother (default: the likeliest)",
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
        1.5, "P of the power rule, and of the theory's rule for M", float, 0.1, 10, metavar="P", group="theory"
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
    dering: bool = option(True, "fit the image to t within the wall, which removes ringing", bool)
    sharpen: bool = option(True, "extend t beyond M by assuming edges or slopes, as the data has it", bool)
    pseudoinverse: bool = option(
        False, "use inverses that exist for any data: the paper's Method 3", bool, group="theory"
    )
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
        "then refine the image, by fitting the data with sharp shapes, with edges or with ellipsoids",
        words=("none", "shapes", "edges", "objects"),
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
        """Build the record from `options` and from what they imply. An option that is None counts as not given."""
        stated = {name: value for name, value in options.items() if value is not None}
        plain = super().create(stated)
        if "grid" in stated and isinstance(plain.truncation, float) and plain.grid < least_grid(plain.truncation):  # type: ignore[operator]
            raise InputError(
                f"--grid {plain.grid} is too coarse for --truncation {plain.truncation:g}: the image would overlap "
                f"its own periodic copies; use --grid {least_grid(plain.truncation)} or more"
            )
        return super().create(cls.implied_by(stated) | stated)

    @classmethod
    def implied_by(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options that follow from the `given` ones, such as those of a preset."""
        plain = super().create(given)
        implied: dict[str, Any] = dict(_PAPER) if plain.preset == "paper" else {}
        if plain.truncation == "theory":
            implied |= {"zeta": "power", "zeta_scale": 1.0, "pseudoinverse": True}
        if given.keys() & {"zeta_scale", "zeta_exponent", "zeta_offset"}:
            implied["zeta"] = "power"
        if given.keys() & {"c2", "c4"}:
            implied["pseudoinverse"] = True
        return implied


def electrode_numbers(value: str | Iterable[int]) -> tuple[int, ...]:
    """Parse the electrodes of --exclude, from a list or a text such as "5,12-14", as sorted numbers from 1 on."""
    if isinstance(value, str):
        parts = re.sub(r"\s*-\s*", "-", value).replace(",", " ").split()
    else:
        parts = [str(number) for number in (value if isinstance(value, Iterable) else [value])]
    numbers: set[int] = set()
    for part in parts:
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= MAX_ELECTRODES:
            raise InputError(f"--exclude must list electrodes from 1 on, as in 5,12-14, not {part!r}")
        numbers.update(range(first, last + 1))
    return tuple(sorted(numbers))


ALL_OPTIONS = ForwardSettings.options() | NoiseSettings.options() | ReconstructionSettings.options()
"""The declarations of the options of all three records, by name."""


def least_grid(truncation_radius: float) -> int:
    """The least number K of frequencies per axis for which the period π(K − 1)/M exceeds the ball's diameter."""
    return math.floor(2 * truncation_radius / math.pi) + 2


def split_options(
    options: Mapping[str, Any],
) -> tuple[ForwardSettings, NoiseSettings, ReconstructionSettings]:
    """Sort one set of `options` into the settings for simulation, for noise and for reconstruction."""
    for name in options.keys() - ALL_OPTIONS.keys():
        raise unknown("option", name, ALL_OPTIONS)
    return (
        ForwardSettings.create(ForwardSettings.among(options)),
        NoiseSettings.create(NoiseSettings.among(options)),
        ReconstructionSettings.create(ReconstructionSettings.among(options)),
    )

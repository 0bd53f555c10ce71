"""The commands and their arguments. Nothing here loads a numerical library."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from eit3d.declaration import Settings, flag
from eit3d.errors import InputError, unknown
from eit3d.settings import (
    ALL_OPTIONS,
    CURRENT,
    FRAME_RATE,
    FREQUENCY,
    PHASE,
    ForwardSettings,
    NoiseSettings,
    ReconstructionSettings,
    split_options,
)
from eit3d.version import __version__

_PHANTOM = "a known conductivity: a TOML file, random-SEED, or a built-in name such as heart-lungs"
_BASELINE = "the known conductivity that the image departs from, such as a healthy head"
_DATA = "a data file, such as an .npz, .mat, .csv, .dat, .eit or .get, or a folder with a file for each frame"
_DATA_FILE = "FILE.npz|.mat|.csv|.dat"
_PROTOCOLS = "adjacent|opposite|skip-N|FILE"
_TANK = "the vessel and its electrodes: a TOML file, an EIDORS model in a .mat file, or a built-in name such as chest"
_GROUPS = {
    "everyday": ("everyday options", None),
    "files": ("picking from a data file", None),
    "readings": ("measured readings", None),
    "forward": ("simulating the data", None),
    "noise": ("adding noise", None),
    "method": (
        "tuning the method, which is seldom needed",
        "The method takes the data to the scattering transform t, a nonlinear Fourier transform of the potential "
        "q = Laplace(sqrt(c)) / sqrt(c) of the conductivity c. It computes t at each spatial frequency xi up to the "
        "radius M, by probing with a wave of the complex frequency zeta. Noise in t grows exponentially with |zeta|, "
        "which must grow with |xi|. From t it gets q, and from q the conductivity.",
    ),
    "theory": ("the paper's theorem", "These serve to reproduce it. docs/method.md has the equations."),
}
"""The title and the description of each group of options in a command's help, in the order shown."""


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises `InputError` instead of exiting, and suggests a fix for a misspelt option."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, extra = super().parse_known_args(args, namespace)
        if extra and extra[0].startswith("--"):
            error = unknown("option", extra[0].partition("=")[0], self._option_string_actions)
            if "did you mean" in str(error):
                raise error
        if extra:
            self.error(f"unexpected argument {extra[0]!r}")
        return parsed, extra


class _Command:
    """A builder of one command's parser, which sorts options into the `_GROUPS`. The help omits empty groups."""

    def __init__(self, commands: Any, name: str, usage: str, summary: str, example: str) -> None:
        texts = {
            "help": summary,
            "description": f"{summary[0].upper()}{summary[1:]}.",
            "epilog": f"Example: eit3d {example}",
        }
        self.parser = commands.add_parser(name, usage=f"%(prog)s {usage}", allow_abbrev=False, **texts)
        self.groups = {key: self.parser.add_argument_group(title) for key, (title, _) in _GROUPS.items()}

    def takes(self, name: str, text: str, **more: Any) -> None:
        """Add a positional argument with this help `text`."""
        self.parser.add_argument(name, help=text, **{"metavar": name.upper()} | more)

    def add(self, group: str, name: str, metavar: str | None, text: str, **more: Any) -> None:
        """Add an option to a `group`, with the flags in `name` separated by spaces. It is a switch if `metavar` is
        None.
        """
        self.groups[group].description = _GROUPS[group][1]
        kind = {"metavar": metavar} if metavar else {"action": "store_true"}
        self.groups[group].add_argument(*name.split(), help=text, **kind | more)

    def output(self, metavar: str, default: str = "") -> None:
        """Add the option `-o`, which is required unless there is a `default` for the help to show."""
        text = f"where to write (default: {default})" if default else "where to write"
        self.add("everyday", "-o --output", metavar, text, type=Path, required=not default)

    def settings(self, group: str, record: type[Settings], only: str | None = None, hidden: str = "") -> None:
        """Add an option for each field of a `record` of settings, or for `only` one field.

        An option goes into its own group if it declares one, and else into `group`. The field named by `hidden` is
        accepted, but left out of the help.
        """
        for field in fields(record):
            if only not in (None, field.name):
                continue
            option = record.options()[field.name]
            default = f"{field.default:.3g}" if isinstance(field.default, float) else field.default
            default = ("on" if default else "off") if option.kind is bool else default
            text = option.help + ("" if default is None else f" (default: {default})")
            text = argparse.SUPPRESS if field.name == hidden else text
            values = [option.metavar or field.name.upper()] if option.kind else []
            if option.kind is bool:
                self.add(option.group or group, flag(field.name), None, text, action=argparse.BooleanOptionalAction)
            else:
                self.add(option.group or group, flag(field.name), "|".join([*values, *option.words]), text)


def parse(arguments: list[str] | None) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Parse a command line, or `sys.argv` if `arguments` is None.

    Returns all parsed arguments, and separately the checked options of the forward problem, the noise and the
    reconstruction that were given.
    """
    parsed = build_parser().parse_args(arguments)
    options = {name: value for name, value in vars(parsed).items() if name in ALL_OPTIONS and value is not None}
    split_options(options)
    if parsed.command == "noise" and not options.keys() & {"noise", "snr"}:
        raise InputError("give --noise or --snr")
    return parsed, options


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="eit3d",
        description="Three-dimensional images of the conductivity within a body, from currents and voltages on its "
        "surface, by the direct, regularized CGO method.",
        epilog="Start with: eit3d run heart-lungs",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"eit3d {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_run, _reconstruct, _series, _info, _show, _study, _steps, _plot):
        add(commands)
    summary = "check versions, MPI, threads and rendering, and say how to fix what is missing"
    commands.add_parser("doctor", help=summary, description=summary)
    return parser


def _run(commands: Any) -> None:
    summary = "simulate a phantom's data, add noise and reconstruct it"
    run = _Command(commands, "run", "PHANTOM [options]", summary, "run heart-lungs --noise 1e-3")
    run.takes("phantom", _PHANTOM)
    run.output("DIR", "results/PHANTOM")
    _add_forward(run)
    run.add("everyday", "--baseline", "PHANTOM", _BASELINE)
    run.add("forward", "--absolute", None, "do without the empty tank or the baseline as a reference")
    run.settings("noise", NoiseSettings)
    _add_reconstruction(run)


def _reconstruct(commands: Any) -> None:
    summary, example = "make an image from data", "reconstruct data.mat --tank tank.toml --reference empty.mat -o out"
    reconstruct = _Command(commands, "reconstruct", "DATA -o DIR [options]", summary, example)
    reconstruct.takes("data", _DATA)
    reconstruct.output("DIR")
    _add_measurements(reconstruct)
    _add_reconstruction(reconstruct)
    reconstruct.add("everyday", "--truth", "PHANTOM", "a phantom to measure errors against")


def _series(commands: Any) -> None:
    summary = "make an image of each frame of a recording, against a reference or the mean"
    example = "series frames --tank tank.toml --reference-frames 1-10 -o film"
    series = _Command(commands, "series", "DATA --tank TANK -o DIR [options]", summary, example)
    series.takes("data", _DATA)
    series.output("DIR")
    _add_measurements(series)
    series.add("everyday", "--frame-rate", "HZ", FRAME_RATE.help)
    series.add("everyday", "--full", None, "run the full method on each frame, not its first order")
    series.add("everyday", "--no-plots", None, "write no page")
    series.settings("method", ReconstructionSettings, hidden="refine")


def _info(commands: Any) -> None:
    summary = "list the built-in names, or say how a file was read and what looks wrong in it"
    info = _Command(commands, "info", "[FILE] [options]", summary, "info data.mat --tank tank.toml")
    info.takes("data", "data, a tank, a phantom, a study or a result", nargs="?", metavar="FILE")
    _add_measurements(info)


def _show(commands: Any) -> None:
    summary = "draw a phantom, a tank with its numbered electrodes, or data"
    example = "show chest-heart-lungs --tank chest -o chest.png"
    show = _Command(commands, "show", "[PHANTOM|DATA] [--tank TANK] -o FILE.png", summary, example)
    show.takes(
        "data", "a phantom or a tank, as a file or a built-in name, or a data file", nargs="?", metavar="PHANTOM|DATA"
    )
    show.output("FILE.png|.pdf|.svg")
    show.add("everyday", "--tank", "TANK", _TANK)
    _add_picks(show, {"--": "the data"})


def _study(commands: Any) -> None:
    summary = "run or resume a sweep over phantoms and options"
    study = _Command(commands, "study", "FILE [options]", summary, "study study-quick --dry-run")
    study.takes("file", "a TOML file, or a built-in name such as study-quick")
    study.output("DIR", "results/FILE")
    study.add("everyday", "--dry-run", None, "show every value as it was read, and list the cases")
    study.add("everyday", "--ranks-per-case", "R", "ranks that work on one case together", type=int)
    study.add(
        "everyday",
        "--arrays",
        "N",
        "also write arrays.h5: each row's data, and its image and truth on N x N x N voxels",
        type=int,
    )
    again = study.groups["everyday"].add_mutually_exclusive_group()
    again.add_argument("--recompute", action="store_true", help="compute all cases again, even the stored ones")
    again.add_argument(
        "--recompute-older",
        action="store_const",
        const="older",
        default=False,
        dest="recompute",
        help="compute again only the cases that an older version stored",
    )


def _steps(commands: Any) -> None:
    """Add the commands `forward`, `noise` and `mesh`, which each do one step of a simulation."""
    summary = "simulate a phantom's data"
    forward = _Command(commands, "forward", "PHANTOM -o FILE [options]", summary, "forward heart-lungs -o exact.npz")
    forward.takes("phantom", _PHANTOM)
    forward.output(_DATA_FILE)
    _add_forward(forward)
    forward.settings("forward", NoiseSettings, only="seed")

    example = "noise exact.npz --snr 1000 -o noisy.npz"
    noise = _Command(commands, "noise", "DATA --noise EPS|--snr X -o FILE [options]", "add noise to data", example)
    noise.takes("data", _DATA)
    noise.output(_DATA_FILE)
    noise.settings("noise", NoiseSettings)
    _add_picks(noise, {"--": "the data"})

    summary = "write a phantom's tagged Gmsh mesh"
    mesh = _Command(commands, "mesh", "PHANTOM -o FILE.msh [options]", summary, "mesh heart-lungs -o mesh.msh")
    mesh.takes("phantom", _PHANTOM)
    mesh.output("FILE.msh")
    mesh.add("everyday", "--tank", "TANK", _TANK)
    mesh.settings("everyday", ForwardSettings, only="mesh_size")


def _plot(commands: Any) -> None:
    plot = _Command(
        commands, "plot", "DIR [--show]", "draw a saved result's pictures again", "plot results/heart-lungs"
    )
    plot.takes("dir", "a result directory")
    plot.add("everyday", "--show", None, "open the 3D view in a window")


def _add_forward(command: _Command) -> None:
    """Add the options that set up a simulation: the tank, the protocol, the mesh and the solver."""
    command.add("everyday", "--tank", "TANK", f"{_TANK} (default: the unit ball, measured all over its surface)")
    text = "the pairs of electrodes that drive and sense (default: all voltages for all currents)"
    command.add("everyday", "--protocol", _PROTOCOLS, text)
    command.settings("forward", ForwardSettings)
    command.add("forward", "--mesh", "FILE.msh", "your own tagged mesh of the unit ball", type=Path)
    command.add("forward", "--current", CURRENT.metavar, f"{CURRENT.help} (default: 0.001)")


def _add_measurements(command: _Command) -> None:
    """Add the options that say how to read and treat measured data and its reference."""
    command.add("everyday", "--tank", "TANK", _TANK)
    command.add("everyday", "--reference", "DATA", "a recording to take the difference from, such as the empty tank's")
    command.add("everyday", "--baseline", "PHANTOM", _BASELINE)
    command.add("everyday", "--protocol", _PROTOCOLS, "the pairs that drove and sensed, if the file has values alone")
    _add_picks(command, {"--": "the data", "--reference-": "the reference"})
    command.add("files", "--reference-key", "NAME", "the reference's name in its file, or else in the data's")
    command.add("readings", "--exclude", "5,12", "drop every reading that uses these electrodes", action="append")
    command.add("readings", "--current", CURRENT.metavar, CURRENT.help)
    command.add("readings", "--real", None, "drop the imaginary part of the data")
    command.add("readings", "--phase", PHASE.metavar, f"{PHASE.help} (default: from the reference)")


def _add_reconstruction(command: _Command) -> None:
    """Add the options of the reconstruction method, and of what is written with its result."""
    command.settings("method", ReconstructionSettings)
    command.add("everyday", "--no-plots", None, "write no pictures")
    command.add("method", "--prior", "PHANTOM", "extend t beyond M with this phantom's transform")
    command.add("method", "--qhat", "FILE", "also write t in crEITive's qhat format", type=Path)


def _add_picks(command: _Command, recordings: dict[str, str]) -> None:
    """Add the options that pick from a data file. `recordings` maps each prefix of flags to its words in the help."""
    for prefix, whose in recordings.items():
        command.add("files", f"{prefix}frames", "1-50,60", f"frames of {whose} to use (default: all)")
        command.add("files", f"{prefix}currents", "FILE.csv", f"currents, if {whose} is a CSV matrix")
        default = "the lowest" if prefix == "--" else "the data's"
        command.add("files", f"{prefix}frequency", FREQUENCY.metavar, f"that of {whose} (default: {default})")
    command.add("files", "--current-key", "NAME", "the currents' name in a .mat or .npz file")
    command.add("files", "--voltage-key", "NAME", "the voltages' name in a .mat or .npz file")

"""The commands of `eit3d`, each of which turns parsed arguments into calls of the library.

Every command takes the parsed arguments, the checked options and the communicator, and is collective. Only rank 0
prints. `doctor` runs without MPI, and has a module of its own.
"""

import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from eit3d.cli import reports
from eit3d.errors import ComputationError, InputError
from eit3d.io.data_file import check_data_suffix, frequency_of, load_data, load_reference, save_data
from eit3d.io.formats import Data, Source
from eit3d.io.phantom_file import load_phantom
from eit3d.io.results.result_files import STUDY, SUMMARY, load_result, read_summary, save_qhat
from eit3d.io.tank_file import load_tank
from eit3d.io.text import errors_about
from eit3d.pipeline import experiment, inspection, output, simulation, steps
from eit3d.pipeline.folders import Kind, check_folder, check_writable
from eit3d.pipeline.inputs import as_handling, as_phantom, as_tank
from eit3d.pipeline.plotting import plot
from eit3d.result.reconstruction import Reconstruction, amended
from eit3d.result.summary import Origin, Summary
from eit3d.runtime.atomic import replacing
from eit3d.runtime.parallel import Comm, on_root, self_comm, shared_errors
from eit3d.runtime.progress import progress_bars, status
from eit3d.settings import FREQUENCY, ReconstructionSettings

type Options = dict[str, Any]
"""Keyword arguments for the library's functions, by their Python names."""

_FOLDERS: dict[str, Kind] = {"run": "single result", "reconstruct": "single result", "series": "series"}
"""The kind of output folder that each command writes. A study claims its folder itself."""


def execute(args: Namespace, options: Options, comm: Comm) -> None:
    """Check that the parsed command's output can be written, and run the command. Collective."""
    if args.command in ("run", "study") and args.output is None:
        args.output = Path("results", Path(args.phantom if args.command == "run" else args.file).stem)
    if args.command in _FOLDERS:
        on_root(comm, lambda: check_folder(args.output, _FOLDERS[args.command]))
    elif args.command != "study" and getattr(args, "output", None):
        on_root(comm, lambda: check_writable(args.output, is_directory=False))
    if getattr(args, "qhat", None):
        on_root(comm, lambda: check_writable(args.qhat, is_directory=False))
    with progress_bars(comm.rank == 0):
        _COMMANDS[args.command](args, options, comm)


def _run(args: Namespace, options: Options, comm: Comm) -> None:
    files = {"tank": args.tank, "mesh": args.mesh, "prior": args.prior, "protocol": args.protocol}
    options = options | {"baseline": args.baseline, "absolute": args.absolute, "current": args.current}
    _save(experiment.run(args.phantom, comm=comm, **files, **options), args, comm)


def _mesh(args: Namespace, options: Options, comm: Comm) -> None:
    simulation.write_mesh(args.phantom, args.output, tank=args.tank, comm=comm, **options)
    on_root(comm, lambda: print(f"Wrote {args.output}"))


def _forward(args: Namespace, options: Options, comm: Comm) -> None:
    check_data_suffix(args.output, electrodes=bool(args.tank))
    files = {"tank": args.tank, "mesh": args.mesh, "protocol": args.protocol}
    data = simulation.forward(args.phantom, current=args.current, **files, comm=comm, **options)
    on_root(comm, lambda: _save_data(data, args.output))


def _noise(args: Namespace, options: Options, comm: Comm) -> None:
    check_data_suffix(args.output, electrodes=None)
    data = _load(args, comm)
    on_root(comm, lambda: _save_data(simulation.add_noise(data, **options), args.output))


def _source(args: Namespace) -> Source:
    """The data file that the arguments name, with the options that pick frames, variables and a frequency from it."""
    currents = Path(args.currents) if args.currents else None
    frequency = args.frequency and FREQUENCY.check("frequency", args.frequency)
    return Source(Path(args.data), args.frames, args.current_key, args.voltage_key, currents, frequency=frequency)


def _load(args: Namespace, comm: Comm) -> Data:
    """Load the data that the arguments name on rank 0, and share it. Collective."""
    keys = {"current_key": args.current_key, "voltage_key": args.voltage_key, "frequency": args.frequency}
    return on_root(comm, lambda: load_data(args.data, frames=args.frames, currents=args.currents, **keys))


def _load_reference(args: Namespace, frequency: float | None, comm: Comm) -> Data | None:
    """Load the reference for data of this `frequency`, or return None if the arguments name none. Collective.

    Without `--reference`, it may be another variable, other frames or another frequency of the data's own file.
    """
    if not (args.reference or args.reference_key or args.reference_frames or args.reference_frequency):
        if args.reference_currents:
            raise InputError("--reference-currents goes with --reference")
        return None
    keys = {"current_key": args.current_key, "voltage_key": args.reference_key or args.voltage_key}
    keys |= {"frames": args.reference_frames, "currents": args.reference_currents or args.currents}
    if not (args.reference or args.reference_key or args.reference_frames) and args.command != "series":
        keys["frames"] = args.frames
    if args.reference_frequency:
        return on_root(comm, lambda: load_data(args.reference or args.data, frequency=args.reference_frequency, **keys))
    return on_root(comm, lambda: load_reference(args.reference or args.data, frequency, **keys))


def _handling(args: Namespace) -> Options:
    """The arguments that say how to treat measured readings, as keywords of `reconstruct` and `as_handling`."""
    return {
        "protocol": args.protocol,
        "current": args.current,
        "exclude": ",".join(args.exclude or []),
        "real": args.real,
        "phase": args.phase,
    }


def _save_data(data: Data, path: Path) -> None:
    save_data(data, path)
    reports.print_data(data, path)


def _reconstruct(args: Namespace, options: Options, comm: Comm) -> None:
    data = _load(args, comm)
    reference = _load_reference(args, frequency_of(data), comm)
    files = {"truth": args.truth, "tank": args.tank, "prior": args.prior, "baseline": args.baseline}
    paths = {"data": args.data, "reference": args.reference or (args.data if reference else None)}
    frames = {"data": args.frames, "reference": args.reference_frames}
    keys = {"data": args.voltage_key, "reference": args.reference_key or args.voltage_key if reference else None}
    result = steps.reconstruct(data, reference=reference, comm=comm, **files, **_handling(args), **options)
    _save(amended(result, origin=Origin(paths, frames, keys)), args, comm)


def _series(args: Namespace, options: Options, comm: Comm) -> None:
    from eit3d.pipeline.imager import require_electrode_data
    from eit3d.pipeline.series import SeriesOptions, write_series

    handling = as_handling(comm=comm, **_handling(args))
    tank = as_tank(args.tank, comm)
    recordings = None
    with shared_errors(comm):
        if comm.rank == 0:
            data = _load(args, self_comm())
            reference = _load_reference(args, frequency_of(data), self_comm())
            recordings = require_electrode_data(data), require_electrode_data(reference) if reference else None
    is_own_reference = not (args.reference or args.reference_key or args.reference_frequency)
    settings = ReconstructionSettings.create(options)
    baseline = as_phantom(args.baseline, comm, tank) if args.baseline else None
    wanted = SeriesOptions(args.output, args.full, not args.no_plots, args.frames, args.frame_rate)
    series = write_series(recordings, is_own_reference, handling, tank, baseline, settings, wanted, comm)
    on_root(comm, lambda: reports.print_result(Summary.from_table(series.summary), args.output))


def _info(args: Namespace, _: Options, comm: Comm) -> None:
    """Describe a result, a study, a phantom, a tank or data, or list the built-in names if no file is given."""
    if not args.data:
        on_root(comm, _print_builtins)
        return
    if on_root(comm, lambda: any(Path(args.data, name).is_file() for name in (SUMMARY, STUDY))):
        on_root(comm, lambda: _print_stored(Path(args.data)))
        return
    kind = on_root(comm, lambda: inspection.kind_of(args.data))
    tank = as_tank(args.tank, comm)
    if kind == "study":
        on_root(comm, lambda: _print_study(args.data))
        return
    descriptions = []
    if kind != "data" or on_root(comm, lambda: not args.tank and inspection.has_vessel(args.data)):
        descriptions += on_root(comm, lambda: inspection.describe_setup(args.data, kind, tank))
    if kind == "data":
        handling = as_handling(comm=comm, **_handling(args))
        source = _source(args)
        baseline = as_phantom(args.baseline, comm, tank) if args.baseline else None
        reference = _load_reference(args, source.frequency, comm)
        descriptions += inspection.describe_data(source, reference, handling, tank, comm, baseline)
    on_root(comm, lambda: reports.print_descriptions(descriptions))


def _print_builtins() -> None:
    reports.print_descriptions([inspection.Description("Built in", inspection.builtin_rows())])


def _print_stored(directory: Path) -> None:
    """Print the summary and the warnings of the result in a `directory`."""
    with errors_about(directory / SUMMARY):
        summary = Summary.from_table(read_summary(directory))
    reports.print_result(summary)
    reports.print_descriptions(
        [inspection.Description(str(directory), [("warning", text) for text in summary.warnings])]
    )


def _print_study(file: str) -> None:
    from eit3d.study.definition import load_study

    reports.print_cases(load_study(file))


def _show(args: Namespace, _: Options, comm: Comm) -> None:
    if args.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{args.output}: the name must end in .png, .pdf or .svg")
    if not (args.data or args.tank):
        raise InputError("give a phantom, a --tank or data to show; `eit3d info` lists the built-in ones")

    def draw() -> None:
        kind = inspection.kind_of(args.data) if args.data else "tank"
        kind = "tank" if kind == "data" and not args.voltage_key and inspection.has_vessel(args.data) else kind
        if kind == "study" or (args.data and args.tank and kind != "phantom"):
            raise InputError(f"{args.data} is no phantom; show takes a phantom, a --tank, both, or data alone")
        with status("Drawing"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # of a name that the font lacks
            if kind == "phantom":
                tank = as_tank(args.tank, self_comm())
                figure = plot(load_phantom(args.data, tank=tank), tank=tank)
            elif kind == "tank":
                figure = plot(load_tank(args.data or args.tank))
            else:
                figure = plot(_load(args, self_comm()))
                figure.suptitle(args.data[-80:], parse_math=False)
            with replacing(args.output) as temporary:
                figure.savefig(temporary)
        print(f"Wrote {args.output}")

    on_root(comm, draw)


def _save(result: Reconstruction, args: Namespace, comm: Comm) -> None:
    """Write a result's directory and any `--qhat` file, and print its summary. Collective."""
    output.save_result(result, args.output, plots=not args.no_plots, comm=comm)
    if args.qhat:
        on_root(comm, lambda: save_qhat(result, args.qhat))
    on_root(comm, lambda: reports.print_result(Summary.from_table(read_summary(args.output)), args.output))


def _study(args: Namespace, _: Options, comm: Comm) -> None:
    from eit3d.study.runner import run_study

    if args.dry_run:
        on_root(comm, lambda: _print_study(args.file))
        return
    outcome = run_study(
        args.file,
        args.output,
        ranks_per_case=args.ranks_per_case,
        recompute=args.recompute,
        arrays=args.arrays,
        comm=comm,
    )
    on_root(comm, lambda: reports.print_study(outcome, bool(args.arrays)))
    if outcome.failed:
        raise ComputationError(
            f"{outcome.failed} of {outcome.total} cases failed; {args.output / 'results.csv'} has the reasons"
        )


def _plot(args: Namespace, _: Options, comm: Comm) -> None:
    def draw() -> None:
        paths = plot(args.dir)
        if not paths:
            raise ComputationError(f"{args.dir}: no picture could be drawn")
        print("Wrote " + ", ".join(map(str, paths)))
        if args.show:
            if sys.platform == "linux" and not os.environ.get("DISPLAY"):
                raise InputError("--show needs a display, and DISPLAY is not set; open volume.png instead")
            from eit3d.viz.volume import build_scene

            build_scene(load_result(args.dir)).show()

    on_root(comm, draw)


_COMMANDS = {
    "run": _run,
    "mesh": _mesh,
    "forward": _forward,
    "noise": _noise,
    "reconstruct": _reconstruct,
    "series": _series,
    "info": _info,
    "show": _show,
    "study": _study,
    "plot": _plot,
}

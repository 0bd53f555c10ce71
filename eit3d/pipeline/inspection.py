"""The content of `eit3d info`: what a file holds, and what looks wrong in it.

Data is examined as a reconstruction would examine it. Tanks and phantoms are put in words, with every value as it was
read. Each becomes a `Description`, which the command line prints.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from eit3d import fem
from eit3d.boundary.data import BoundaryData, operator_norm
from eit3d.electrodes.description import Rows, describe_measurement
from eit3d.electrodes.diagnosis import diagnose, reciprocity_error
from eit3d.electrodes.outages import warnings_of
from eit3d.electrodes.preparation import Findings, ReadingOptions
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.electrodes.tank_fit import fitted_background
from eit3d.electrodes.tank_model import TankModel
from eit3d.electrodes.time_series import TimeSeries
from eit3d.errors import Eit3dWarning, InputError, message_of, unknown
from eit3d.fem.forward import tank_model
from eit3d.geometry.admittivity import format_complex
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Vector
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.geometry.triangles import parts_of
from eit3d.io.builtin import builtin_files
from eit3d.io.data_file import read_source
from eit3d.io.formats import Data, SeveralRecordings, Source
from eit3d.io.formats.eidors import structs
from eit3d.io.instruments.archive import open_archive
from eit3d.io.phantom_file import load_phantom, shape_to_table
from eit3d.io.tank_file import load_tank, tank_to_table
from eit3d.io.text import errors_about, plain_name
from eit3d.io.typed import toml
from eit3d.pipeline.baselines import as_baseline, tank_on
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import status
from eit3d.runtime.threads import shared_cores


@dataclass(frozen=True)
class Description:
    """What `eit3d info` says of one thing: a `title`, `rows` of a name and a text, and the `findings` on it."""

    title: str
    rows: Rows
    findings: Findings = field(default_factory=Findings)


def describe_setup(name: str, kind: str, tank: Tank | None) -> list[Description]:
    """Describe the tank, or if the `kind` is "phantom" the phantom, that has this built-in `name` or file name.

    With a `tank`, a phantom must fit in it, and is described a second time as it lies there.
    """
    if kind != "phantom":
        return [Description(name, tank_rows(load_tank(name)))]
    phantom = load_phantom(name, tank=tank)
    if not tank:
        return [Description(name, phantom_rows(phantom))]
    filled = tank.fill(phantom).rescaled(100, 1, "cm")
    return [Description(name, phantom_rows(phantom)), Description(f"{name} in {tank.name}", phantom_rows(filled))]


def describe_data(
    source: Source,
    reference: Data | None,
    handling: ReadingOptions,
    tank: Tank | None,
    comm: Comm,
    baseline: Phantom | None = None,
) -> list[Description]:
    """Describe each recording in a file, examined as `reconstruct` would, as far as the options allow. Collective."""
    if isinstance(reference, BoundaryData):
        raise InputError("the --reference must be electrode data")
    with status("Reading the data"):
        recordings = on_root(comm, partial(_recordings, source))
    model = None
    if tank:
        with status("Modelling the tank"):
            fem.prepare(comm)
            with shared_cores(comm):
                model = tank_model(tank, comm, as_baseline(baseline, None, Domain(tank)))
                tank = tank_on(tank, baseline)
    with status("Checking the readings"):
        several = len(recordings) > 1
        return on_root(
            comm, lambda: [_examined(*recording, reference, handling, tank, model, several) for recording in recordings]
        )


def _recordings(source: Source) -> list[tuple[str, Data, Rows]]:
    """Read each recording that a file has, and give its title, its data, and rows about its format."""

    def read(single: Source) -> tuple[Data, Rows]:
        data, kind = read_source(single)
        return data, [("format", kind)] + [("columns", table.account()) for table in single.tables if table.read]

    with errors_about(source.path):
        try:
            return [(str(source.path), *read(source))]
        except SeveralRecordings as several:
            return [
                (f"{source.path}, variable {name}", *read(replace(source, voltage_key=name))) for name in several.names
            ]


def _examined(
    title: str,
    data: Data,
    rows: Rows,
    reference: Measurement | None,
    handling: ReadingOptions,
    tank: Tank | None,
    model: TankModel | None,
    one_of_several: bool,
) -> Description:
    """Describe one recording, after the `rows` about its format, and diagnose its readings.

    An `InputError` of the diagnosis becomes a finding. It is raised only for a bare vector that is not `one_of_several`
    in its file.
    """
    if isinstance(data, BoundaryData):
        sizes = [
            ("boundary data", f"degree {data.degree}" + (", complex" if data.is_complex else "")),
            ("norm of D", f"{operator_norm(data.dtn_difference):.6g}"),
        ]
        if data.noise_level:
            sizes.append(("noise level", f"{data.noise_level:.3g}"))
        return Description(title, rows + sizes)
    if isinstance(data, BareReadings) and not (handling.protocol or (tank and tank.stimulation)):
        return Description(
            title,
            rows + describe_measurement(data),
            Findings(notes=["give --protocol, and --tank if you can, to check the values"]),
        )
    if isinstance(data, Readings) and np.isnan(data.values).all():
        return Description(title, rows + describe_measurement(data))
    try:
        with errors_about(title):
            examine = partial(diagnose, reference=reference, handling=replace(handling, difference=bool(tank)))
            diagnosis = examine(data, tank=tank, model=model)
            time_series = TimeSeries(as_frames(data))
            outages = []
            if tank and time_series.count > 1:
                outages = diagnosis.dropout_detector("data", time_series.frames.values).outages()
            outage_warnings = warnings_of(outages, "data")
            if outage_warnings:  # In the mean of the frames, outages would pass for an error of the tank.
                diagnosis = examine(replace(time_series, outages=tuple(outages)).mean, tank=tank, model=model)
                diagnosis.findings.warnings[:0] = [f"{warning} by `eit3d series`" for warning in outage_warnings]
    except InputError as error:
        if isinstance(data, BareReadings) and not one_of_several:
            raise
        return Description(
            title, rows + describe_measurement(data), Findings([message_of(error).removeprefix(f"{title}: ")])
        )
    rows += describe_measurement(diagnosis.readings["data"] if isinstance(data, BareReadings) else data)
    sound = diagnosis.sound["data"]
    asymmetry = reciprocity_error(sound)
    if asymmetry is not None:
        rows.append(("reciprocity error", f"{asymmetry:.2%}"))
    if tank:
        rows.append(("model misfit", f"{diagnosis.calibration.misfit:.1%}"))
        background = fitted_background(diagnosis, handling, tank)[0]
        if background:
            rows.append(("fitted background", f"{format_complex(background, 4)} S/m"))
    return Description(title, rows, diagnosis.findings)


def kind_of(name: str) -> str:
    """Whether a file or a name is a "phantom", a "tank", a "study", or else "data"."""
    path = Path(name)
    plain = plain_name(name).replace("_", "-")
    if path.suffix.lower() == ".toml":
        with errors_about(name), warnings.catch_warnings(action="ignore"):  # Warnings come when the file is loaded.
            keys = toml.normalised(toml.read_toml(path)).keys()
        if keys & {"shape", "electrode", "electrodes"}:
            return "tank"
        return "study" if keys & {"phantom", "phantoms"} else "phantom"
    if path.exists() or path.suffix or len(path.parts) > 1:
        is_bare_model = _has_field(name, "elems") and not _has_field(name, "meas")
        is_bare_model = is_bare_model and (_has_field(name, "volt_pattern") or not _has_field(name, "stim_pattern"))
        return "tank" if is_bare_model else "data"
    kinds = {builtin: kind for kind in ("phantom", "tank", "study") for builtin in builtin_files(kind)}
    if plain.startswith("random-") or plain in kinds:
        return kinds.get(plain, "phantom")
    raise InputError(f"{unknown('name', name, kinds)} (or give a file)")


def has_vessel(name: str) -> bool:
    """Whether a file has an EIDORS model that can serve as a tank."""
    if not _has_field(name, "elems"):
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(load_tank(name))
    except InputError as error:
        warnings.warn(f"it cannot serve as a tank: {message_of(error)}", Eit3dWarning, stacklevel=1)
        return False


def _has_field(name: str, *fields: str) -> bool:
    """Whether `name` is a .mat file with one of these `fields` in a struct.

    A file that cannot be read has none. Its fault is reported when it is loaded.
    """
    with suppress(InputError):
        variables = open_archive(Path(name)) if Path(name).suffix.lower() == ".mat" else None
        return bool(variables and any(structs(variables, key) for key in fields))
    return False


def builtin_rows() -> Rows:
    """Rows that list the built-in phantoms, tanks, studies and protocols, which can be named in place of a file."""
    kinds = {"phantoms": "phantom", "tanks": "tank", "studies": "study"}
    names = {title: ", ".join(builtin_files(kind)) for title, kind in kinds.items()}
    names["phantoms"] += ", random-SEED, random-wide-SEED"
    return [*names.items(), ("protocols", "adjacent, opposite, skip-N")]


def tank_rows(tank: Tank) -> Rows:
    """Rows that describe a `tank` and each of its electrodes, with lengths in centimetres."""
    size = " x ".join(f"{200 * half_width:.4g}" for half_width in tank.vessel.half_widths)
    shape = tank_to_table(tank)["shape"].replace("_", " ")
    rows = [("tank", f"{shape} of {size} cm, centred on {_place(tank.vessel.center)}")]
    if tank.background_admittivity:
        rows.append(("background", f"{format_complex(tank.background_admittivity, 6)} S/m"))
    if tank.contact:
        rows.append(("contact impedance", f"{format_complex(tank.contact, 6)} Ω m²"))
    if tank.stimulation:
        rows.append(("stimulation", f"{len(tank.stimulation.drive)} readings"))
    if isinstance(tank.vessel, Surface) and tank.vessel.has_cavities:
        rows.append(("cavities", str(parts_of(tank.vessel.points, tank.vessel.triangles).max())))
    regions = tank.regions
    if regions:
        counts = np.bincount(regions.cells.regions)
        for number, name, count, volume in zip(regions.numbers, regions.names, counts, regions.volumes, strict=True):
            prefix = f"{name}, " if name else ""
            rows.append((f"region {number}", f"{prefix}{1e6 * volume:.4g} cm³ in {count:,} cells"))
    rows.append(("electrodes", str(len(tank.electrodes))))
    for number, electrode in enumerate(tank.electrodes, start=1):
        width, height = 200 * electrode.half_widths
        extent = f"{width:.4g} x {height:.4g} cm" if electrode.size else f"radius {width / 2:.4g} cm"
        impedance = electrode.contact_impedance
        contact = f", contact impedance {impedance:.6g} Ω m²" if impedance else ""
        rows.append((f"{number:>5}", f"at {_place(electrode.center)}, {extent}{contact}"))
    return rows


def phantom_rows(phantom: Phantom) -> Rows:
    """Rows that describe a `phantom` and each of its regions and inclusions, in the phantom's own units."""
    unit = " S/m" if phantom.units or phantom.regions else ""
    rows = [
        ("phantom", f"in {phantom.units or 'radii of the domain'}"),
        ("background", format_complex(phantom.background_admittivity, 6) + unit),
    ]
    rows += [(f"region {name}", format_complex(value, 6) + unit) for name, value in phantom.regions]
    for index, inclusion in enumerate(phantom.inclusions):
        table = shape_to_table(inclusion.shape)
        shape = table.pop("shape").replace("_", " ")
        sizes = ", ".join(f"{key} {_listed(value)}" for key, value in table.items())
        rows.append((phantom.label(index), f"{shape} of {format_complex(inclusion.admittivity, 6)}{unit}, {sizes}"))
    return rows


def _listed(value: object) -> str:
    """A number as text, or an array as nested tuples, without round-off or negative zeros."""
    array = np.asarray(value, float)
    return f"({', '.join(map(_listed, array))})" if array.ndim else f"{round(float(array), 10) + 0.0:.6g}"


def _place(point: Vector) -> str:
    """A `point` in metres as text in centimetres."""
    return f"{_listed(np.round(100 * np.array(point), 3))} cm"

"""`eit3d info`: what a file holds, and what looks wrong in it."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from eit3d import fem
from eit3d.boundary.data import BoundaryData, operator_norm
from eit3d.electrodes.description import Rows, described
from eit3d.electrodes.diagnosis import diagnose, reciprocity_error
from eit3d.electrodes.outages import warnings_of
from eit3d.electrodes.preparation import Findings, Handling
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.electrodes.tank_fit import fitted_background
from eit3d.electrodes.tank_model import TankModel
from eit3d.errors import InputError, message_of
from eit3d.fem.forward import tank_model
from eit3d.geometry.admittivity import written
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.inverse.film import Film
from eit3d.io.data_file import read_source
from eit3d.io.formats import Data, SeveralRecordings, Source
from eit3d.io.phantom_file import load_phantom
from eit3d.io.tank_file import load_tank
from eit3d.io.text import about
from eit3d.pipeline.baselines import as_baseline, tank_on
from eit3d.pipeline.setups import phantom_rows, tank_rows
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import status
from eit3d.runtime.threads import shared_cores


@dataclass(frozen=True)
class Description:
    """`rows` of a name and a text about one thing, and the `findings` on it."""

    title: str
    rows: Rows
    findings: Findings = field(default_factory=Findings)


def describe_setup(name: str, kind: str, tank: Tank | None) -> list[Description]:
    """A tank, or a phantom, which must fit in any `tank`."""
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
    handling: Handling,
    tank: Tank | None,
    comm: Comm,
    baseline: Phantom | None = None,
) -> list[Description]:
    """Each recording that a file has, examined as `reconstruct` would, as far as the options allow. Collective."""
    if isinstance(reference, BoundaryData):
        raise InputError("the --reference must be electrode data")
    with status("Reading the data"):
        found = on_root(comm, partial(_recordings, source))
    model = None
    if tank:
        with status("Modelling the tank"):
            fem.prepare(comm)
            with shared_cores(comm):
                model, tank = tank_model(tank, comm, as_baseline(baseline, None, Domain(tank))), tank_on(tank, baseline)
    with status("Checking the readings"):
        return on_root(
            comm, lambda: [_examined(*each, reference, handling, tank, model, len(found) > 1) for each in found]
        )


def _recordings(source: Source) -> list[tuple[str, Data, Rows]]:
    def read(own: Source) -> tuple[Data, Rows]:
        data, kind = read_source(own)
        return data, [("format", kind)] + [("columns", each.account()) for each in own.tables if each.read]

    with about(source.path):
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
    handling: Handling,
    tank: Tank | None,
    model: TankModel | None,
    one_of_several: bool,
) -> Description:
    if isinstance(data, BoundaryData):
        sizes = [
            ("boundary data", f"degree {data.degree}" + ", complex" * data.is_complex),
            ("norm of D", f"{operator_norm(data.dtn_difference):.6g}"),
        ]
        return Description(
            title, rows + sizes + ([("noise level", f"{data.noise_level:.3g}")] if data.noise_level else [])
        )
    if isinstance(data, BareReadings) and not (handling.protocol or (tank and tank.stimulation)):
        return Description(
            title,
            rows + described(data),
            Findings(notes=["give --protocol, and --tank if you can, to check the values"]),
        )
    if isinstance(data, Readings) and np.isnan(data.values).all():
        return Description(title, rows + described(data))
    try:
        with about(title):
            examine = partial(diagnose, reference=reference, handling=replace(handling, difference=bool(tank)))
            diagnosis, film = examine(data, tank=tank, model=model), Film(as_frames(data))
            outages = diagnosis.watch("data", film.frames.values).outages() if tank and film.count > 1 else []
            if named := warnings_of(outages, "data"):  # In the mean they would pass for an error of the tank.
                diagnosis = examine(replace(film, outages=tuple(outages)).mean, tank=tank, model=model)
                diagnosis.findings.warnings[:0] = [f"{each} by `eit3d series`" for each in named]
    except InputError as error:
        if isinstance(data, BareReadings) and not one_of_several:
            raise
        return Description(title, rows + described(data), Findings([message_of(error).removeprefix(f"{title}: ")]))
    rows += described(diagnosis.readings["data"] if isinstance(data, BareReadings) else data)
    sound = diagnosis.sound["data"]
    if (asymmetry := reciprocity_error(sound)) is not None:
        rows.append(("reciprocity error", f"{asymmetry:.2%}"))
    if tank:
        misfit, background = diagnosis.calibration.misfit, fitted_background(diagnosis, handling, tank)[0]
        rows += [("model misfit", f"{misfit:.1%}")] + (
            [("fitted background", f"{written(background, 4)} S/m")] if background else []
        )
    return Description(title, rows, diagnosis.findings)

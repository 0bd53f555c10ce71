"""From a phantom to a mesh, to data, and to noisy data."""

import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from eit3d import fem
from eit3d.boundary.bem import check_suitable
from eit3d.boundary.data import BoundaryData
from eit3d.boundary.noise import perturb
from eit3d.declaration import with_options
from eit3d.electrodes.data import ElectrodeData, perturb_voltages, simulated_data
from eit3d.electrodes.readings import BareReadings, Readings, as_frames, perturb_readings, read_from
from eit3d.electrodes.tank_errors import WrongTank, check_errors, with_gains
from eit3d.errors import InputError, verbatim
from eit3d.fem import accuracy
from eit3d.fem.accuracy import region_names
from eit3d.fem.forward import BallForward, TankForward
from eit3d.fem.recipe import MeshRecipe, check_memory
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.io.phantom_file import phantom_to_table
from eit3d.io.text import PathLike
from eit3d.limits import check_unknowns
from eit3d.pipeline.inputs import (
    DataLike,
    PhantomLike,
    ProtocolLike,
    TankLike,
    announce,
    as_data,
    as_phantom,
    as_scheme,
    as_tank,
)
from eit3d.pipeline.solving import by_boundary_integrals, by_finite_elements, resistance_of
from eit3d.runtime.atomic import replacing
from eit3d.runtime.parallel import Comm, alone, on_root, world
from eit3d.runtime.progress import status, timed
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ForwardSettings, NoiseSettings
from eit3d.version import __version__


def write_mesh(
    phantom: PhantomLike,
    path: PathLike,
    *,
    tank: TankLike | None = None,
    mesh_size: float | None = None,
    comm: Comm | None = None,
) -> None:
    """Save the tagged Gmsh mesh that `forward` uses, in metres for a tank. Collective."""
    comm, path = world(comm), Path(path)
    if path.suffix != ".msh":
        raise InputError(f"{verbatim(path)}: the name must end in .msh")
    tank = as_tank(tank, comm)
    phantom = Domain(tank).in_unit_ball(as_phantom(phantom, comm, tank))
    recipe = MeshRecipe.for_phantom(phantom, ForwardSettings.create({"mesh_size": mesh_size}).mesh_size, tank)

    def write() -> None:
        from eit3d.fem import meshing

        with replacing(path) as temporary:
            meshing.write(recipe, temporary, region_names(phantom), Domain(tank))

    with status("Meshing the phantom"):
        on_root(comm, write)


@with_options(ForwardSettings)
def forward(
    phantom: PhantomLike,
    *,
    tank: TankLike | None = None,
    mesh: PathLike | None = None,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    seed: int | None = None,
    comm: Comm | None = None,
    **options: Any,
) -> Data:
    """A phantom's `BoundaryData`, or in a `tank` its `ElectrodeData` or the `Readings` of a `protocol`. Collective.

    `phantom` is a `Phantom`, a built-in name, a TOML file, a function from points (P, 3) to admittivities (P,),
    or a DOLFINx `Function` on tetrahedra. `mesh` is a tagged Gmsh file to use instead of a generated mesh. `current`
    is the drive in amperes, for a protocol that states none. The `seed` draws the `errors`.
    """
    settings, comm = ForwardSettings.create(options), world(comm)
    tank = as_tank(tank, comm)
    given, wanted = as_phantom(phantom, comm, tank), as_scheme(protocol, current, tank, comm)
    seed = NoiseSettings.create({"seed": seed}).seed
    data = complete_data(given, tank, mesh, settings, seed, comm)
    announce(accuracy.doubts(data.provenance), comm)
    return as_read(data, wanted, settings, seed)


def as_read(data: Data, scheme: Readings | None, settings: ForwardSettings, seed: int) -> Data:
    """What an instrument reads of complete data, by any `scheme` and with any errors of its gains."""
    if not isinstance(data, ElectrodeData):
        return data
    return with_gains(read_from(data, scheme) if scheme else data, settings.errors, seed)


def complete_data(
    given: Phantom, tank: Tank | None, mesh: PathLike | None, settings: ForwardSettings, seed: int, comm: Comm
) -> Data:
    """The Dirichlet-to-Neumann difference, or in a tank all voltages for all currents. Collective."""
    phantom = check_problem(given, tank, mesh, settings)
    check_memory(comm, _least_unknowns(phantom, tank, mesh, settings), is_complex=False)
    report: dict[str, Any] = asdict(settings) | {"seconds": {}, "warnings": []}
    provenance = {"eit3d": __version__, "phantom": phantom_to_table(given), "forward": report}
    fem.prepare(comm)
    with shared_cores(comm):
        if tank:
            with timed(report["seconds"], "forward"):
                wrong = WrongTank.drawn(tank, tank.fill(given).background_admittivity, settings.errors, seed)
                provenance |= {"errors": wrong.to_table() | {"seed": seed}} if settings.errors else {}
                return simulated_data(resistance_of(given, wrong, settings, comm, report), provenance)
        matrix = (by_boundary_integrals if settings.solver == "bem" else by_finite_elements)(
            phantom, settings, mesh, comm, report
        )
    announce(report["warnings"], comm)
    return BoundaryData(matrix, phantom.background, None, provenance, phantom.background_susceptivity)


def check_problem(phantom: Phantom, tank: Tank | None, mesh: PathLike | None, settings: ForwardSettings) -> Phantom:
    """Refuse a forward problem whose parts do not go together, or else give its phantom in the unit ball."""
    phantom = Domain(tank).in_unit_ball(phantom)
    check_errors(settings.errors, tank)
    if tank and mesh:
        raise InputError("--mesh takes a mesh of the unit ball, so it cannot go with --tank")
    if settings.solver == "bem":
        if tank or mesh:
            raise InputError("--solver bem takes neither a --tank nor a --mesh; use --solver fem")
        check_suitable(phantom)
    check_unknowns(_least_unknowns(phantom, tank, mesh, settings))
    return phantom


def _least_unknowns(phantom: Phantom, tank: Tank | None, mesh: PathLike | None, settings: ForwardSettings) -> float:
    if mesh or settings.solver == "bem":
        return 0
    recipe = MeshRecipe.for_phantom(phantom, settings.mesh_size, tank)
    return recipe.least_unknowns(settings.order or (TankForward if tank else BallForward).ORDER)


@with_options(NoiseSettings)
def add_noise(data: DataLike, noise: float | None = None, **options: Any) -> Data:
    """A copy of `data` with Gaussian noise of the level `noise`, or else of the given `snr`.

    Without a `seed`, one follows from the values. So the same data gets the same noise, and its reference gets
    independent noise. The result's `provenance["noise"]` has the seed, the level, the relative level and the SNR.
    """
    settings = NoiseSettings.create({"noise": noise, **options})
    if settings.noise is None and settings.snr is None:
        raise InputError("give --noise or --snr")
    data = data if isinstance(data, BoundaryData | ElectrodeData | Readings) else as_data(data, alone())
    if isinstance(data, BareReadings):
        raise data.unexplained()
    noisy = with_noise(data, replace(settings, seed=_seed_of(data)) if options.get("seed") is None else settings)
    if not accuracy.doubts(data.provenance):  # Then `forward` has not warned.
        announce(accuracy.doubts(noisy.provenance), alone())
    return noisy


def _seed_of(data: BoundaryData | ElectrodeData | Readings) -> int:
    """A seed that differs from one recording to another, but not with the round-off of a simulation."""
    values = data.dtn_difference if isinstance(data, BoundaryData) else as_frames(data).values
    sizes = np.abs(np.nan_to_num(values)).ravel()
    checksum = sizes**2 @ np.random.default_rng(0).random(len(sizes))  # The weights tell mirrored data apart.
    return zlib.crc32(f"{checksum:.8e} {data.provenance.get('phantom')}".encode())


def with_noise(data: Data, settings: NoiseSettings) -> Data:
    """`add_noise`, for arguments that are records already."""
    if settings.silent or isinstance(data, BareReadings):
        return data
    if isinstance(data, Readings):
        return perturb_readings(data, settings)
    return perturb_voltages(data, settings) if isinstance(data, ElectrodeData) else perturb(data, settings)

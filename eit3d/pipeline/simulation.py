"""From a phantom to a mesh, to data, and to noisy data."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, Unpack

from eit3d import fem
from eit3d.boundary.bem import check_suitable, spectral_dtn_difference
from eit3d.boundary.data import BoundaryData
from eit3d.boundary.noise import perturb
from eit3d.declaration import with_options
from eit3d.electrodes.data import ElectrodeData, perturb_voltages, simulated_data
from eit3d.electrodes.readings import BareReadings, Readings, perturb_readings, read_from
from eit3d.electrodes.tank_errors import WrongTank, check_errors, with_gains
from eit3d.errors import InputError
from eit3d.fem.budget import check_memory
from eit3d.fem.forward import BallForward, TankForward
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.regions import compare_regions, region_names
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.io.phantom_file import phantom_to_table
from eit3d.io.text import PathLike, about, check_readable
from eit3d.limits import MAX_DATA_BYTES, check_unknowns
from eit3d.options import ForwardOptions, NoiseOptions
from eit3d.pipeline.forward_model import ForwardModel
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
from eit3d.runtime.arrays import Array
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
        raise InputError(f"{path}: the name must end in .msh")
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
    **options: Unpack[ForwardOptions],
) -> Data:
    """A phantom's `BoundaryData`, or in a `tank` its `ElectrodeData` or the `Readings` of a `protocol`. Collective.

    `phantom` is a `Phantom`, a built-in name, a TOML file, or a function from points (P, 3) to admittivities (P,).
    `mesh` is a tagged Gmsh file to use instead of a generated mesh. `current` is the drive in amperes, for a protocol
    that states none. The `seed` draws the `errors`.
    """
    settings, comm = ForwardSettings.create(options), world(comm)
    tank = as_tank(tank, comm)
    given, wanted = as_phantom(phantom, comm, tank), as_scheme(protocol, current, tank, comm)
    seed = NoiseSettings.create({"seed": seed}).seed
    return as_read(complete_data(given, tank, mesh, settings, seed, comm), wanted, settings, seed)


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
                sizes: dict[str, Any] = {"mesh_size": settings.mesh_size, "order": settings.order}
                model = ForwardModel(wrong.tank, **sizes, strain=wrong.strain, comm=comm)
                return simulated_data(model.resistance(given), provenance)
        matrix = (_spectral if settings.solver == "bem" else _finite_elements)(phantom, settings, mesh, comm, report)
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


def _spectral(
    phantom: Phantom, settings: ForwardSettings, _: PathLike | None, comm: Comm, report: dict[str, Any]
) -> Array:
    with timed(report["seconds"], "forward"):
        matrix, estimate = on_root(comm, lambda: spectral_dtn_difference(phantom, settings.degree, settings.tolerance))
    report["error_estimate"] = estimate
    if estimate > settings.tolerance:
        report["warnings"].append(
            f"the boundary integrals reached their largest size with an estimated error of {estimate:.1e}, "
            f"above the tolerance of {settings.tolerance:g}"
        )
    return matrix


def _finite_elements(
    phantom: Phantom, settings: ForwardSettings, path: PathLike | None, comm: Comm, report: dict[str, Any]
) -> Array:
    recipe, order = MeshRecipe.for_phantom(phantom, settings.mesh_size), settings.order or BallForward.ORDER
    with timed(report["seconds"], "mesh"):
        mesh = mesh_of(recipe, comm) if path is None else on_root(comm, lambda: _read_mesh(Path(path), phantom))
        report["warnings"] += compare_regions(mesh, phantom, path) if path else []
    with timed(report["seconds"], "forward"):
        model = BallForward(recipe, comm, settings.degree, order=order, own_mesh=mesh)
        matrix = model.predict(phantom)
    report |= {"order": order, "unknowns": model.space.size}
    return matrix


def _read_mesh(path: Path, phantom: Phantom) -> Mesh:
    from eit3d.fem.mesh_file import read_mesh

    with about(path):
        check_readable(path, MAX_DATA_BYTES)
        return read_mesh(path, region_names(phantom))


@with_options(NoiseSettings)
def add_noise(data: DataLike, noise: float | None = None, **options: Unpack[NoiseOptions]) -> Data:
    """A copy of `data` with Gaussian noise of the level `noise`, or else of the given `snr`.

    The result's `provenance["noise"]` has the level, the relative level and the SNR.
    """
    settings = NoiseSettings.create({"noise": noise, **options})
    if settings.noise is None and settings.snr is None:
        raise InputError("give --noise or --snr")
    data = data if isinstance(data, BoundaryData | ElectrodeData | Readings) else as_data(data, alone())
    if isinstance(data, BareReadings):
        raise data.unexplained()
    if settings.silent:
        return data
    if isinstance(data, Readings):
        return perturb_readings(data, settings)
    return perturb_voltages(data, settings) if isinstance(data, ElectrodeData) else perturb(data, settings)

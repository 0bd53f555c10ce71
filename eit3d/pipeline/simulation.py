"""Simulation: `write_mesh` meshes a phantom, `forward` computes its data, and `add_noise` perturbs that."""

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
from eit3d.electrodes.tank_errors import PerturbedTank, check_errors, with_gains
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
from eit3d.runtime.parallel import Comm, on_root, self_comm, world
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
    """Save the tagged Gmsh mesh that `forward` uses for a phantom. Collective, and rank 0 writes.

    Parameters
    ----------
    phantom : Phantom, str, path or callable
        The phantom whose inclusions the mesh follows, each as a tagged volume.
    path : str or path
        The file to write, whose name must end in .msh.
    tank : Tank, str or path, optional
        The vessel to mesh, in metres. By default the mesh is of the unit ball.
    mesh_size : float, optional
        The size of the cells, like the option of `forward`.
    comm : MPI communicator, optional
        The ranks that make this call, by default all.

    Examples
    --------
    >>> eit3d.write_mesh("off-center-ball", "ball.msh", mesh_size=0.4)
    """
    comm = world(comm)
    path = Path(path)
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
    """Simulate the noise-free data of a phantom, in the unit ball or in a tank. Collective.

    Parameters
    ----------
    phantom : Phantom, str, path or callable
        The conductivity: a `Phantom`, a built-in name, a TOML file, a function from points (P, 3) to admittivities
        (P,), or a DOLFINx `Function` on tetrahedra. In a tank, a Python function takes radii of the tank.
    tank : Tank, str or path, optional
        The vessel with its electrodes, as a record, a built-in name or a file. By default the domain is the unit ball.
    mesh : path, optional
        A tagged Gmsh mesh of the unit ball, to use instead of a generated one.
    protocol : str, path or Readings, optional
        The drives and senses in a tank: "adjacent", "opposite", "skip-N", or a file or a record that has them. By
        default they are the tank's own, if it has any.
    current : float, optional
        The drive in amperes, for a protocol that states none. The default is 1 mA.
    seed : int, optional
        The seed from which the `errors` of the tank are drawn.
    comm : MPI communicator, optional
        The ranks that share the work, by default all.

    Returns
    -------
    BoundaryData, ElectrodeData or Readings
        The Dirichlet-to-Neumann map of the unit ball. In a tank it is the readings of the protocol, or without one all
        voltages for all currents. Every rank gets the whole data.

    Examples
    --------
    >>> data = eit3d.forward("off-center-ball", solver="bem", degree=8)
    >>> data.dtn_difference.shape
    (81, 81)
    """
    settings = ForwardSettings.create(options)
    comm = world(comm)
    tank = as_tank(tank, comm)
    phantom = as_phantom(phantom, comm, tank)
    scheme = as_scheme(protocol, current, tank, comm)
    seed = NoiseSettings.create({"seed": seed}).seed
    data = complete_data(phantom, tank, mesh, settings, seed, comm)
    announce(accuracy.accuracy_warnings(data.provenance), comm)
    return as_read(data, scheme, settings, seed)


def as_read(data: Data, scheme: Readings | None, settings: ForwardSettings, seed: int) -> Data:
    """What an instrument reads of complete electrode `data`: the readings of any `scheme`, with any errors of its
    gains.

    The `seed` draws those errors. Other kinds of data pass unchanged.
    """
    if not isinstance(data, ElectrodeData):
        return data
    return with_gains(read_from(data, scheme) if scheme else data, settings.errors, seed)


def complete_data(
    phantom: Phantom, tank: Tank | None, mesh: PathLike | None, settings: ForwardSettings, seed: int, comm: Comm
) -> Data:
    """A phantom's Dirichlet-to-Neumann difference, or in a `tank` all voltages for all currents. Collective.

    The data has no noise. The `seed` draws any errors of the tank that the `settings` ask for.
    """
    in_ball = check_problem(phantom, tank, mesh, settings)
    check_memory(comm, _least_unknowns(in_ball, tank, mesh, settings), is_complex=False)
    report: dict[str, Any] = asdict(settings) | {"seconds": {}, "warnings": []}
    provenance = {"eit3d": __version__, "phantom": phantom_to_table(phantom), "forward": report}
    fem.prepare(comm)
    with shared_cores(comm):
        if tank:
            with timed(report["seconds"], "forward"):
                perturbed_tank = PerturbedTank.drawn(
                    tank, tank.fill(phantom).background_admittivity, settings.errors, seed
                )
                if settings.errors:
                    provenance["errors"] = perturbed_tank.to_table() | {"seed": seed}
                return simulated_data(resistance_of(phantom, perturbed_tank, settings, comm, report), provenance)
        solve = by_boundary_integrals if settings.solver == "bem" else by_finite_elements
        matrix = solve(in_ball, settings, mesh, comm, report)
    announce(report["warnings"], comm)
    return BoundaryData(matrix, in_ball.background, None, provenance, in_ball.background_susceptivity)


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
    """A lower estimate of the finite elements' unknowns, or 0 if no mesh is to be generated."""
    if mesh or settings.solver == "bem":
        return 0
    recipe = MeshRecipe.for_phantom(phantom, settings.mesh_size, tank)
    return recipe.least_unknowns(settings.order or (TankForward if tank else BallForward).ORDER)


@with_options(NoiseSettings)
def add_noise(data: DataLike, noise: float | None = None, **options: Any) -> Data:
    """Make a copy of some data with Gaussian noise. This does not communicate.

    Without a `seed`, one follows from the values. So the same data gets the same noise, and its reference gets
    independent noise.

    Parameters
    ----------
    data : BoundaryData, ElectrodeData, Readings, path or array
        The data to perturb. An array is the matrix of a Dirichlet-to-Neumann map, as in `reconstruct`.
    noise : float, optional
        The noise level: the norm ‖·‖_Y of the error of boundary data, or for electrodes its share of the voltages. Give
        either this or `snr`.

    Returns
    -------
    BoundaryData, ElectrodeData or Readings
        The noisy data. Its `provenance["noise"]` has the seed, the level, the relative level and the SNR.

    Examples
    --------
    >>> data = eit3d.forward("off-center-ball", solver="bem", degree=8)
    >>> noisy = eit3d.add_noise(data, 1e-3, seed=1)
    >>> noisy.provenance["noise"]["seed"]
    1
    """
    settings = NoiseSettings.create({"noise": noise, **options})
    if settings.noise is None and settings.snr is None:
        raise InputError("give --noise or --snr")
    data = data if isinstance(data, BoundaryData | ElectrodeData | Readings) else as_data(data, self_comm())
    if isinstance(data, BareReadings):
        raise data.unexplained()
    if options.get("seed") is None:
        settings = replace(settings, seed=_seed_of(data))
    noisy = with_noise(data, settings)
    if not accuracy.accuracy_warnings(data.provenance):  # Then `forward` has not warned.
        announce(accuracy.accuracy_warnings(noisy.provenance), self_comm())
    return noisy


def _seed_of(data: BoundaryData | ElectrodeData | Readings) -> int:
    """A seed that differs from one recording to another, but not with the round-off of a simulation."""
    values = data.dtn_difference if isinstance(data, BoundaryData) else as_frames(data).values
    sizes = np.abs(np.nan_to_num(values)).ravel()
    checksum = sizes**2 @ np.random.default_rng(0).random(len(sizes))  # The weights tell mirrored data apart.
    return zlib.crc32(f"{checksum:.8e} {data.provenance.get('phantom')}".encode())


def with_noise(data: Data, settings: NoiseSettings) -> Data:
    """The `data` with the noise that the `settings` ask for. It is unchanged if that is none, or for a bare vector."""
    if settings.silent or isinstance(data, BareReadings):
        return data
    if isinstance(data, Readings):
        return perturb_readings(data, settings)
    return perturb_voltages(data, settings) if isinstance(data, ElectrodeData) else perturb(data, settings)

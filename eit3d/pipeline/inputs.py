"""Turning the arguments of public functions, which may be records, names or files, into records.

One rank reads a file and shares it, so the functions here are collective.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from eit3d import fem
from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.preparation import ReadingOptions
from eit3d.electrodes.protocols import Protocol, prescribed, scheme
from eit3d.electrodes.readings import BareReadings, Readings
from eit3d.errors import Eit3dWarning, InputError
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.geometry.tank import Tank
from eit3d.io.data_file import frequency_of, load_data, load_protocol, load_reference
from eit3d.io.formats import DATA_KINDS, Data
from eit3d.io.phantom_file import load_phantom
from eit3d.io.tank_file import load_tank
from eit3d.io.text import PathLike
from eit3d.runtime.arrays import Array, by_parts
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import status
from eit3d.settings import CURRENT, PHASE, electrode_numbers

type PhantomLike = Phantom | PathLike | Callable[[Array], Array]
type TankLike = Tank | PathLike
type ProtocolLike = Protocol | PathLike
type DataLike = Data | PathLike | Array


def as_phantom(source: PhantomLike, comm: Comm, tank: Tank | None = None) -> Phantom:
    """The phantom for a record, a built-in name, a file, a Python function γ(points) or a DOLFINx function.

    A Python function takes points within the unit ball, and its value on the sphere is the background. In a `tank` it
    need not be constant there. Then its median on the wall is the background, which is scaled to any that the tank has.
    """
    if isinstance(source, str | os.PathLike):
        return on_root(comm, lambda: load_phantom(source, tank=tank))
    if isinstance(source, Phantom):
        return source
    if fem.is_expression(source):
        return _of_dolfinx(source, comm, tank)
    if not callable(source):
        raise InputError(f"a phantom is a Phantom, a name, a file or a function, not {type(source).__name__}")
    try:
        return Phantom(background=np.mean(source(np.vstack([np.eye(3), -np.eye(3)]))).item(), function=source)
    except InputError:
        if not tank:
            raise
    domain = Domain(tank)
    varying = Phantom(units="m", function=source)
    background = by_parts(np.median, varying.admittivity(domain.shape.outline())).item()
    scale = (tank.background_admittivity or background) / background
    return replace(varying, background=background).rescaled(domain.radius, scale, "m").moved(domain.center)


def _of_dolfinx(source: object, comm: Comm, tank: Tank | None) -> Phantom:
    """The phantom for a DOLFINx function, whose median on the wall is the background.

    The function's mesh must fill the unit ball or the `tank`. In a tank it is in metres, and its values are in S/m.
    """
    fem.prepare(comm)
    from eit3d.fem.functions import gather_function

    function, shape = gather_function(source), tank.vessel if tank else UNIT_BALL
    function.check_fills(shape, "the tank, in metres" if tank else "the unit ball")
    background = by_parts(np.median, function(shape.outline())).item()
    return Phantom(
        background=background, name=getattr(source, "name", ""), units="m" if tank else None, function=function
    )


def as_tank(source: TankLike | None, comm: Comm) -> Tank | None:
    """The tank for a record, a built-in name or a file. None stays None, and stands for the unit ball."""
    if source is None or isinstance(source, Tank):
        return source
    with status("Reading the tank"):
        return on_root(comm, lambda: load_tank(source))


def as_handling(
    protocol: ProtocolLike | None,
    current: float | None,
    exclude: str | Iterable[int] | None,
    real: bool,
    comm: Comm,
    phase: float | None = None,
) -> ReadingOptions:
    """Check the arguments that say how to read measurements, and gather them in a `ReadingOptions`."""
    return ReadingOptions(
        None if protocol is None else on_root(comm, lambda: load_protocol(protocol)),
        None if current is None else CURRENT.check("current", current),
        electrode_numbers(() if exclude is None else exclude),
        bool(real),
        None if phase is None else PHASE.check("phase", phase),
    )


def as_scheme(protocol: ProtocolLike | None, current: float | None, tank: Tank | None, comm: Comm) -> Readings | None:
    """The drives and senses that a simulation is to use: those of the `protocol`, or else the tank's own.

    Without either this is None, which stands for all voltages under all currents.
    """
    handling = as_handling(prescribed(tank) if protocol is None else protocol, current, None, False, comm)
    if handling and not (tank and handling.protocol):
        raise InputError("--protocol goes with --tank" if handling.protocol else "--current goes with --protocol")
    return scheme(handling.protocol, tank, handling.current) if tank and handling.protocol else None


def as_data(source: DataLike, comm: Comm, bare: bool = False) -> Data:
    """The data for a record, a file or an array.

    With `bare`, an array is a vector of readings. Otherwise it is the Dirichlet-to-Neumann difference D up to the
    degree N if its side is (N+1)², and the point-cloud matrix of Λγ if its side is 2(N+1)².
    """
    if isinstance(source, str | os.PathLike):
        return on_root(comm, lambda: load_data(source))
    if isinstance(source, DATA_KINDS):
        return source
    if bare:
        return BareReadings.of(source)
    if np.ndim(source) == 2 and np.sqrt(len(source) / 2).is_integer():
        return BoundaryData.from_point_cloud(source)
    data = BoundaryData(source)
    data.check_is_difference()
    return data


def as_reference(source: DataLike, data: Data, comm: Comm, bare: bool) -> Data:
    """The reference for some `data`, from any `source` that `as_data` takes. A file is read at the data's frequency."""
    if isinstance(source, str | os.PathLike):
        return on_root(comm, lambda: load_reference(source, frequency_of(data)))
    return as_data(source, comm, bare)


def announce(messages: Iterable[str], comm: Comm) -> None:
    """Issue each of the `messages` as an `Eit3dWarning`, on rank 0 alone."""
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, Eit3dWarning, stacklevel=3)

"""Arguments that may be records, names or files. One rank reads a file and shares it, so these are collective."""

import os
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.errors import Eit3dWarning, InputError
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.data_file import load_data
from eit3d.io.formats import Data
from eit3d.io.phantom_file import load_phantom
from eit3d.io.tank_file import load_tank
from eit3d.io.text import PathLike
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root

type PhantomLike = Phantom | PathLike | Callable[[Array], Array]
type TankLike = Tank | PathLike
type DataLike = Data | PathLike | Array


def as_phantom(source: PhantomLike, comm: Comm) -> Phantom:
    """A phantom. A function γ(points) has its value on the boundary as the background."""
    if isinstance(source, str | os.PathLike):
        return on_root(comm, lambda: load_phantom(source))
    if isinstance(source, Phantom):
        return source
    if not callable(source):
        raise InputError(f"a phantom is a Phantom, a name, a file or a function, not {type(source).__name__}")
    return Phantom(background=float(np.mean(source(np.vstack([np.eye(3), -np.eye(3)])))), function=source)


def as_tank(source: TankLike | None, comm: Comm) -> Tank | None:
    """A tank, or None for the unit ball."""
    return source if source is None or isinstance(source, Tank) else on_root(comm, lambda: load_tank(source))


def as_data(source: DataLike, comm: Comm) -> Data:
    """Data. A bare matrix is D if its side is (N+1)², and the point-cloud matrix of Λγ if it is 2(N+1)²."""
    if isinstance(source, str | os.PathLike):
        return on_root(comm, lambda: load_data(source))
    if isinstance(source, BoundaryData | ElectrodeData):
        return source
    if np.ndim(source) == 2 and np.sqrt(len(source) / 2).is_integer():
        return BoundaryData.from_point_cloud(source)
    data = BoundaryData(source)
    data.check_is_difference()
    return data


def announce(messages: Iterable[str], comm: Comm) -> None:
    """Issue warnings, once for all ranks."""
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, Eit3dWarning, stacklevel=3)

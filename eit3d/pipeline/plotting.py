"""Figures for Python programs and for `eit3d show`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, overload

from eit3d.errors import InputError
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import DATA_KINDS, Data
from eit3d.io.text import PathLike
from eit3d.pipeline.inputs import TankLike, as_tank
from eit3d.pipeline.output import redraw
from eit3d.result.reconstruction import Cuts, Reconstruction
from eit3d.runtime.parallel import self_comm

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@overload
def plot(directory: PathLike) -> list[Path]: ...
@overload
def plot(
    directory: Reconstruction | Phantom | Tank | Data,
    *,
    x: Cuts = None,
    y: Cuts = None,
    z: Cuts = None,
    tank: TankLike | None = None,
) -> "Figure": ...
def plot(
    directory: PathLike | Reconstruction | Phantom | Tank | Data,
    *,
    x: Cuts = None,
    y: Cuts = None,
    z: Cuts = None,
    tank: TankLike | None = None,
) -> "list[Path] | Figure":
    """Draw a result, a phantom, a tank or data as a Matplotlib figure, or redraw the pictures of a saved result.

    This does not communicate. Under MPI, redraw a directory on one rank only.

    Parameters
    ----------
    directory : Reconstruction, Phantom, Tank, data or path
        What to draw. A string or a path always means a result's directory, so load a phantom or a tank first.
    x, y, z : float or sequence of float, optional
        The coordinates of the planes to cut a result, a phantom or a tank at, in metres in a tank. Without any, three
        telling planes are chosen.
    tank : Tank, str or path, optional
        The tank to put a phantom in.

    Returns
    -------
    matplotlib.figure.Figure or list of Path
        The figure, or for a directory the paths of the pictures that succeeded.

    Examples
    --------
    >>> figure = eit3d.plot(eit3d.load_phantom("heart-lungs"), z=[0, 0.2])
    >>> figure.savefig("sections.png")
    """
    subject = directory
    planes = {axis: cuts for axis, cuts in enumerate((x, y, z)) if cuts is not None}
    if tank is not None and not isinstance(subject, Phantom):
        raise InputError("tank= goes with a Phantom")
    if isinstance(subject, Reconstruction):
        from eit3d.viz.slices import draw_slices

        return draw_slices(subject, planes)
    if isinstance(subject, Phantom | Tank):
        from eit3d.viz.preview import draw_preview

        if isinstance(subject, Tank):
            return draw_preview(None, subject, planes)
        return draw_preview(subject, None if tank is None else as_tank(tank, self_comm()), planes)
    if planes:
        raise InputError("x=, y= and z= go with a result, a phantom or a tank; load_result gives that of a directory")
    if isinstance(subject, str | os.PathLike):
        if not os.path.isdir(subject):
            raise InputError(
                f"{subject}: no directory with a summary.json; in Python, load a phantom or a tank to draw it"
            )
        return redraw(Path(subject))
    if not isinstance(subject, DATA_KINDS):
        raise InputError(f"plot takes a result, a phantom, a tank, data or a directory, not {type(subject).__name__}")
    from eit3d.viz.data import draw_data

    return draw_data(subject)

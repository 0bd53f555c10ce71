"""EIDORS's forward models and images in a `.mat` file: cells, regions, electrodes and the tissues' values."""

import re
from pathlib import Path

import numpy as np

from eit3d.errors import InputError, unknown
from eit3d.geometry.tank import Tank
from eit3d.io.formats import eidors
from eit3d.io.instruments import archive
from eit3d.io.instruments.variables import Variables, listing
from eit3d.limits import MAX_INCLUSIONS
from eit3d.runtime.arrays import Array

_QUANTITY = r"(log_|log10_)?(conductivity|resistivity)"
"""A pattern of the quantities that an image's values may be. EIDORS's `log` is the natural logarithm."""


def materials(variables: Variables, model: str) -> tuple[Array, dict[int, str]]:
    """The region's number (C,) of each cell of a `model`, and the regions' names by number.

    The regions are the lists of `mat_idx`, and a cell that no list has is in region 0. If an image's values differ
    within a list, the regions are the cells of each value instead, and have no names.
    """
    count = variables.entries[f"{model}.elems"].shape[0]
    tags = np.zeros(count, int)
    names = {}
    for number in map(int, re.findall(rf"(?m)^{re.escape(model)}\.mat_idx{{(\d+)}}$", "\n".join(variables.entries))):
        cells, name = (_entry(variables, f"{model}.{key}{{{number}}}") for key in ("mat_idx", "mat_names"))
        if cells.dtype.kind in "fiu":
            tags[cells[(cells >= 1) & (cells <= count)].astype(int) - 1] = number
        names[number] = _text(name)
    image = _image(variables, model)
    if image:
        ranks = 1 + np.unique(image[0], return_inverse=True)[1]
        if len(np.unique(tags * MAX_INCLUSIONS + ranks)) > len(np.unique(tags)):
            return ranks, {}
    return tags, names


def _image(variables: Variables, model: str) -> tuple[Array, str] | None:
    """The values (C,) in the cells of the image that has this `model`, and the name of their quantity.

    The result is None unless there is such an image, with few enough distinct values to be those of tissues. The values
    are the image's `elem_data` if `current_params` names their quantity. Else they are in a field that is named for the
    quantity, of which `data_mapper` picks one, or else they are the `elem_data` and conductivities.
    """
    image = model.removesuffix(".fwd_model")
    count = variables.entries[f"{model}.elems"].shape[0]
    quantity, picked = (_text(_entry(variables, f"{image}.{key}")) for key in ("current_params", "data_mapper"))
    fields = re.findall(rf"(?m)^{re.escape(image)}\.(\w+)\.elem_data$", "\n".join(variables.entries))
    values = _entry(variables, f"{image}.elem_data")
    if fields and not (quantity and values.size):
        quantity = picked if picked in fields else " or ".join(fields)
        values = _entry(variables, f"{image}.{quantity}.elem_data")
    if values.dtype.kind not in "fiuc" or values.size not in (1, count) or not np.isfinite(values).all():
        return None
    return (np.resize(values, count), quantity or "conductivity") if len(np.unique(values)) < MAX_INCLUSIONS else None


def image_values(path: Path, tank: Tank | None) -> dict[int, complex]:
    """The admittivity of each region of an EIDORS image, by its number. The region with most cells comes first.

    If the file has several images, the `tank`'s variable names the one that is meant.
    """
    variables = archive.open_archive(path)
    images = {name: image for name in _models(variables) if (image := _image(variables, name))}
    if not images:
        raise InputError(f"it has no EIDORS image of one quantity with fewer than {MAX_INCLUSIONS} values, for tissues")
    model, *others = _named(list(images), tank.variable if tank else "") or images
    if others:
        raise InputError(
            f"it has several images, {listing([name.removesuffix('.fwd_model') for name in images])}; which is meant? "
            'Name it in the tank file, as in variable = "img"'
        )
    values, quantity = images[model]
    tags, names = materials(variables, model)
    kind = re.fullmatch(_QUANTITY, quantity)
    if not kind:
        raise InputError(f"its image holds {quantity!r}, and no conductivity or resistivity")
    numbers, first, counts = np.unique(tags, return_index=True, return_counts=True)
    if tank and tank.regions and not names and not np.array_equal(np.bincount(tank.regions.cells.regions), counts):
        raise InputError("its tissues are not the tank's regions; give this image as the tank's file too")
    with np.errstate(all="ignore"):
        values = {"log_": np.exp(values), "log10_": 10.0**values}.get(kind[1], 1.0 * values)[first]
        values = 1 / values if kind[2] == "resistivity" else values
    return {int(numbers[region]): values[region].item() for region in np.argsort(-counts, kind="stable")}


def model_name(variables: Variables, variable: str) -> str:
    """The name of the forward model that is to be a vessel, which a `variable` picks from several that differ.

    Models with electrodes come before those without, such as the `rec_model` that holds an image.
    """
    names = _models(variables)
    if variable:
        named = _named(names, variable)
        if not named:
            raise unknown("variable", variable, names)
        return named[0]
    with_electrodes = [name for name in names if electrode_names(variables, name)]
    names = with_electrodes or [name for name in names if "rec_model" not in name] or names
    first, *others = (
        [
            variables[f"{name}.nodes"],
            *(nodes_of(variables, electrode) for electrode in electrode_names(variables, name)),
        ]
        for name in names
    )
    if not all(len(other) == len(first) and all(map(np.array_equal, other, first)) for other in others):
        raise InputError(
            f"it has several forward models that differ, {listing(names)}; which is meant? "
            f'Name it in a tank file with shape = "mesh", as in variable = "{names[0]}"'
        )
    stimulated = eidors.structs(variables, "stim_pattern")
    return max(names, key=lambda name: (f"{name}.stimulation" in stimulated, bool(_image(variables, name))))


def _models(variables: Variables) -> list[str]:
    """The names of the three-dimensional forward models in a file, which must have at least one."""
    shapes = {name: variables.entries.get(f"{name}.nodes") for name in eidors.structs(variables, "elems")}
    names = [name for name, nodes in shapes.items() if nodes and nodes.shape[1:] == (3,)]
    if not names:
        raise InputError("it has no three-dimensional EIDORS forward model, which is a struct with nodes and elems")
    return names


def _named(models: list[str], variable: str) -> list[str]:
    """The `models` that a `variable` names, either directly or as the `fwd_model` of an image."""
    return [name for name in models if name in (variable, f"{variable}.fwd_model")]


def _text(array: Array) -> str:
    """The text in a MATLAB character array, or "" for any other array."""
    return "".join(array.ravel().tolist()).strip() if array.dtype.kind == "U" else ""


def electrode_names(variables: Variables, model: str) -> list[str]:
    """The names of a model's electrodes, in their order."""
    return eidors.structs(variables, "nodes", "faces", "z_contact").get(f"{model}.electrode", [])


def nodes_of(variables: Variables, electrode: str) -> Array:
    """An electrode's faces (F, 3), which EIDORS prefers, or else its nodes (N,). Nodes count from 1."""
    faces, nodes = (_entry(variables, f"{electrode}.{key}") for key in ("faces", "nodes"))
    return faces if faces.size and faces.shape[1:] == (3,) else nodes.ravel()


def _entry(variables: Variables, name: str) -> Array:
    """The array of this `name`, or an empty one if there is none, since version 7.3 files list no empty field."""
    return variables[name] if name in variables.entries else np.zeros(0)

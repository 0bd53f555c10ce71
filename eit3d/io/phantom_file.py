"""Phantoms as TOML tables."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from eit3d.errors import InputError
from eit3d.geometry.phantom import METRES_PER, Inclusion, Phantom, random_phantom
from eit3d.geometry.shapes import SHAPES, UNIT_BALL, Ball, Shape
from eit3d.geometry.tank import Tank
from eit3d.io.builtin import locate
from eit3d.io.eidors_model import image_values
from eit3d.io.text import PathLike, errors_about
from eit3d.io.typed import toml
from eit3d.io.typed.units import size_of


def load_phantom(source: PathLike, folder: PathLike = ".", *, tank: Tank | None = None) -> Phantom:
    """Read a phantom, or draw a random one. The call does not communicate between ranks.

    Parameters
    ----------
    source : str or path
        The name of a built-in phantom, `random-SEED`, `random-wide-SEED`, a TOML phantom file, or a `.mat` file with an
        EIDORS image.
    folder : str or path
        The folder that a relative `source` starts from.
    tank : Tank, optional
        The tank that an EIDORS image belongs to. If the file has several images, the phantom is the one that the tank's
        file names as its `variable`.

    Returns
    -------
    Phantom
        The background with its inclusions, or with the values of a mesh's regions.

    Examples
    --------
    >>> phantom = eit3d.load_phantom("off-center-ball")
    >>> len(phantom.inclusions)
    1
    """
    match = re.fullmatch(r"random-(wide-)?([0-9]{1,9})", str(source).strip().lower())
    if match:
        return random_phantom(int(match[2]), wide=bool(match[1]))
    path = locate("phantom", source, Path(folder))
    with errors_about(path):
        if path.suffix.lower() == ".mat":
            values = image_values(path, tank)
            return Phantom((), next(iter(values.values())), path.stem, regions=values)  # type: ignore[arg-type]
        return phantom_from_table(toml.read_toml(path), path.stem)


def phantom_from_table(table: toml.Table, default_name: str = "") -> Phantom:
    """The phantom that a parsed file describes."""
    keys = ["name", "background", "units", "inclusion", "regions", *toml.BACKGROUND_KEYS]
    table = toml.normalised(
        table, keys, {"inclusions": "inclusion", "unit": "units", "region": "regions"} | toml.BACKGROUND_ALIASES
    )
    if not table:
        raise InputError("there is nothing in it; a homogeneous phantom needs at least `background = 1`")
    reasons = table.keys() & {"units", "regions"}
    if reasons and "background" not in table:
        raise InputError(f"background is missing; a phantom with {max(reasons)} needs it, in S/m")
    toml.reject_booleans(table)
    frequency = table.get("frequency")
    inclusions = []
    for number, entry in enumerate(toml.as_list(table.get("inclusion", [])), start=1):
        with errors_about(f"inclusion {number}"):
            inclusions.append(_inclusion(entry, frequency))
    units = _units(str(table["units"])) if "units" in table else None
    real = toml.value(table, "background", 1.0)
    imaginary = toml.susceptivity(table, frequency)
    regions = _regions(table.get("regions", {}), frequency)
    return Phantom(tuple(inclusions), real, str(table.get("name", default_name)), units, None, imaginary, regions)


def _regions(table: Any, frequency: Any) -> tuple[tuple[str, complex], ...]:
    """The name and the admittivity of each region in a file's [regions] table.

    A region has a number, or a table with the keys of an inclusion's material. `frequency` is the file's, in Hz.
    """
    if not isinstance(table, dict):
        raise InputError("regions must be one table, [regions], with lines such as skull = 0.018")
    regions = []
    for name, entry in table.items():
        with errors_about(f"region {name}"):
            entry = entry if isinstance(entry, dict) else {"conductivity": entry}
            material = toml.normalised(entry, ["conductivity", *toml.KEYS], toml.ALIASES)
            inclusion = Inclusion(
                UNIT_BALL, toml.value(material, "conductivity"), "", toml.susceptivity(material, frequency)
            )
            regions.append((name, inclusion.admittivity))
    return tuple(regions)


def _units(spelling: str) -> str:
    """The name that `Phantom` has for a unit of length. An unknown `spelling` is returned as it is."""
    return next((name for name, size in METRES_PER.items() if size == size_of(spelling, "m")), spelling)


def _inclusion(entry: Any, frequency: Any) -> Inclusion:
    """The inclusion that one [[inclusion]] table describes. `frequency` is the file's in Hz, or None."""
    table = toml.normalised(entry, None, toml.ALIASES)
    common = ["shape", "name", "conductivity", *toml.KEYS]
    if "shape" not in table:  # Perhaps it is misspelt, which is the better thing to say.
        toml.normalised(entry, set(common).union(*map(toml.field_names, SHAPES.values())), toml.ALIASES)
    shape = toml.choose("shape", table.get("shape"), SHAPES | {"sphere": Ball})
    toml.normalised(entry, [*common, *toml.field_names(shape)], toml.ALIASES)
    if "conductivity" not in table:
        raise InputError("conductivity is missing")
    real = toml.value(table, "conductivity")
    imaginary = toml.susceptivity(table, frequency)
    return Inclusion(toml.build(shape, table), real, str(table.get("name", "")), imaginary)


def phantom_to_toml(phantom: Phantom, comments: Sequence[str]) -> str:
    """The text of a phantom's TOML file, with one of the `comments` above each inclusion."""
    table = phantom_to_table(phantom)
    sections = [
        f"# {comment}\n[[inclusion]]\n{_lines(inclusion)}"
        for inclusion, comment in zip(table.pop("inclusion"), comments, strict=True)
    ]
    return "\n".join([_lines(table), *sections])


def _lines(table: toml.Table) -> str:
    """A flat table as lines of TOML. JSON's numbers, lists and strings are TOML's too."""
    return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())


def shape_to_table(shape: Shape) -> toml.Table:
    """A shape as the keys and values that it has in a file."""
    name = next(name for name, kind in SHAPES.items() if type(shape) is kind)
    return {"shape": name, **asdict(shape)}  # type: ignore[call-overload]


def phantom_to_table(phantom: Phantom) -> toml.Table:
    """A phantom as the table that `phantom_from_table` reads. Its function cannot be stored, and is left out."""
    return {
        "name": phantom.name,
        "background": phantom.background,
        **({"susceptivity": phantom.background_susceptivity} if phantom.background_susceptivity else {}),
        **({"units": phantom.units} if phantom.units else {}),
        **({"regions": {name: _material(value) for name, value in phantom.regions}} if phantom.regions else {}),
        "inclusion": [
            {"name": inclusion.name, **shape_to_table(inclusion.shape), "conductivity": inclusion.conductivity}
            | ({"susceptivity": inclusion.susceptivity} if inclusion.susceptivity else {})
            for inclusion in phantom.inclusions
        ],
    }


def _material(value: complex) -> Any:
    """A region's admittivity as a file has it: a number if it is real, and otherwise a table of its two parts."""
    return {"conductivity": value.real, "susceptivity": value.imag} if value.imag else value.real

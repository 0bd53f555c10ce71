"""Tanks and phantoms in words, with every value as it was read."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from eit3d.electrodes.description import Rows
from eit3d.errors import Eit3dWarning, InputError, message_of, unknown
from eit3d.geometry.admittivity import written
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Vector
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.geometry.triangles import parts_of
from eit3d.io.builtin import builtin_files
from eit3d.io.formats.eidors import structs
from eit3d.io.instruments.archive import open_archive
from eit3d.io.phantom_file import shape_to_table
from eit3d.io.tank_file import load_tank, tank_to_table
from eit3d.io.text import about, plain_name
from eit3d.io.typed import toml


def kind_of(name: str) -> str:
    """Whether a file or a name is a "phantom", a "tank", a "study", or else "data"."""
    path, plain = Path(name), plain_name(name).replace("_", "-")
    if path.suffix.lower() == ".toml":
        with about(name), warnings.catch_warnings(action="ignore"):  # They come when it is read in earnest.
            keys = toml.normalised(toml.read_toml(path)).keys()
        if keys & {"shape", "electrode", "electrodes"}:
            return "tank"
        return "study" if keys & {"phantom", "phantoms"} else "phantom"
    if path.exists() or path.suffix or len(path.parts) > 1:
        is_bare_model = _has_field(name, "elems") and not _has_field(name, "meas")
        is_bare_model = is_bare_model and (_has_field(name, "volt_pattern") or not _has_field(name, "stim_pattern"))
        return "tank" if is_bare_model else "data"
    kinds = {each: kind for kind in ("phantom", "tank", "study") for each in builtin_files(kind)}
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
    """Whether it is a .mat file with one of these in a struct. Any fault of it shows when it is read in earnest."""
    with suppress(InputError):
        variables = open_archive(Path(name)) if Path(name).suffix.lower() == ".mat" else None
        return bool(variables and any(structs(variables, each) for each in fields))
    return False


def builtin_rows() -> Rows:
    """All that can be named in place of a file."""
    kinds = {"phantoms": "phantom", "tanks": "tank", "studies": "study"}
    names = {title: ", ".join(builtin_files(kind)) for title, kind in kinds.items()}
    names["phantoms"] += ", random-SEED, random-wide-SEED"
    return [*names.items(), ("protocols", "adjacent, opposite, skip-N")]


def tank_rows(tank: Tank) -> Rows:
    """In centimetres."""
    size = " x ".join(f"{200 * each:.4g}" for each in tank.vessel.half_widths)
    shape = tank_to_table(tank)["shape"].replace("_", " ")
    rows = [("tank", f"{shape} of {size} cm, centred on {_place(tank.vessel.center)}")]
    if tank.background_admittivity:
        rows.append(("background", f"{written(tank.background_admittivity, 6)} S/m"))
    if tank.contact:
        rows.append(("contact impedance", f"{written(tank.contact, 6)} Ω m²"))
    if tank.stimulation:
        rows.append(("stimulation", f"{len(tank.stimulation.drive)} readings"))
    if isinstance(tank.vessel, Surface) and tank.vessel.has_cavities:
        rows.append(("cavities", str(parts_of(tank.vessel.points, tank.vessel.triangles).max())))
    if regions := tank.regions:
        counts = np.bincount(regions.cells.regions)
        for number, name, count, volume in zip(regions.numbers, regions.names, counts, regions.volumes, strict=True):
            rows.append((f"region {number}", f"{name}, " * bool(name) + f"{1e6 * volume:.4g} cm³ in {count:,} cells"))
    rows.append(("electrodes", str(len(tank.electrodes))))
    for number, each in enumerate(tank.electrodes, start=1):
        width, height = 200 * each.half_widths
        extent = f"{width:.4g} x {height:.4g} cm" if each.size else f"radius {width / 2:.4g} cm"
        contact = f", contact impedance {each.contact_impedance:.6g} Ω m²" if each.contact_impedance else ""
        rows.append((f"{number:>5}", f"at {_place(each.center)}, {extent}{contact}"))
    return rows


def phantom_rows(phantom: Phantom) -> Rows:
    """In its own units."""
    unit = " S/m" * bool(phantom.units or phantom.regions)
    rows = [
        ("phantom", f"in {phantom.units or 'radii of the domain'}"),
        ("background", written(phantom.background_admittivity, 6) + unit),
    ]
    rows += [(f"region {name}", written(value, 6) + unit) for name, value in phantom.regions]
    for index, each in enumerate(phantom.inclusions):
        table = shape_to_table(each.shape)
        shape = table.pop("shape").replace("_", " ")
        sizes = ", ".join(f"{key} {_listed(value)}" for key, value in table.items())
        rows.append((phantom.label(index), f"{shape} of {written(each.admittivity, 6)}{unit}, {sizes}"))
    return rows


def _listed(value: object) -> str:
    array = np.asarray(value, float)
    return f"({', '.join(map(_listed, array))})" if array.ndim else f"{round(float(array), 10) + 0.0:.6g}"


def _place(point: Vector) -> str:
    return f"{_listed(np.round(100 * np.array(point), 3))} cm"

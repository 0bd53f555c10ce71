"""Tanks as TOML tables, with electrodes listed in place, in a CSV file, or as rings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.phantom import METRES_PER
from eit3d.geometry.shapes import ORIGIN, Ball, Box, Cylinder, set_numbers
from eit3d.geometry.tank import Electrode, Tank, scale_electrode
from eit3d.io import toml
from eit3d.io.builtin import locate
from eit3d.io.phantom_file import shape_to_table
from eit3d.io.table import ELECTRODE_TITLES, read_table
from eit3d.io.text import PathLike, about
from eit3d.limits import MAX_ELECTRODES, MAX_TEXT_BYTES
from eit3d.runtime.arrays import Array

type Vessel = Ball | Box | Cylinder

_VESSELS: dict[str, tuple[type[Vessel], list[str]]] = {
    "ball": (Ball, ["radius"]),
    "box": (Box, ["size"]),
    "cylinder": (Cylinder, ["radius", "height"]),
}
_COMMON_KEYS = ["name", "shape", "units", "background", "contact_impedance", "electrode"]
_PLACEMENTS = ["center", "centers", "file", "ring"]


@dataclass(frozen=True)
class _Ring:
    """`ring` electrodes at equal angles, counterclockwise from `angle` degrees, at height `z` or at a `latitude`."""

    ring: int
    z: float | None = None
    latitude: float | None = None
    angle: float = 0.0

    def __post_init__(self) -> None:
        if not 1 <= self.ring <= MAX_ELECTRODES:
            raise InputError(f"ring must be a count from 1 to {MAX_ELECTRODES}, not {self.ring}")
        if (self.z is None) == (self.latitude is None):
            raise InputError("a ring needs either z or latitude")
        for name in ("angle", "latitude" if self.z is None else "z"):
            set_numbers(self, name)

    def centers(self, vessel: Vessel) -> Array:
        if self.latitude is not None and not isinstance(vessel, Ball):
            raise InputError("only a ball has latitudes; give z")
        z = vessel.outer_radius * np.sin(np.radians(self.latitude or 0)) if self.z is None else self.z
        angles = np.radians(self.angle) + 2 * np.pi * np.arange(self.ring) / self.ring
        outward = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(self.ring)])
        outward /= vessel.level(outward)[:, None]
        if isinstance(vessel, Ball):
            outward *= np.sqrt(max(0, 1 - (z / vessel.radius) ** 2))
        return outward + np.array([0, 0, z])


def load_tank(source: PathLike, folder: PathLike = ".") -> Tank:
    """A built-in tank, or a TOML file relative to `folder`."""
    path = locate("tank", source, Path(folder))
    with about(path):
        return tank_from_table(toml.read_toml(path), path)


def tank_from_table(table: toml.Table, path: Path) -> Tank:
    """The tank that the parsed file at `path` describes."""
    aliases = {"electrodes": "electrode", "unit": "units"}
    table = toml.normalised(table, [*_COMMON_KEYS, "radius", "height", "size"], aliases)
    toml.reject_booleans(table)
    kind, keys = toml.choose("shape", table.get("shape"), _VESSELS)
    toml.normalised(table, _COMMON_KEYS + keys)
    vessel = toml.build(kind, table | {"center": ORIGIN})
    metres = toml.choose("units", table.get("units"), METRES_PER)
    electrodes: list[Electrode] = []
    for number, entry in enumerate(toml.as_list(table.get("electrode", [])), start=1):
        with about(f"[[electrode]] table {number}"):
            electrodes += _electrodes(entry, vessel, metres, path.parent)
    return Tank(
        vessel.scaled(metres),
        tuple(scale_electrode(each, metres) for each in electrodes),
        table.get("background"),
        table.get("contact_impedance"),
        str(table.get("name", path.stem)),
    )


def _electrodes(entry: Any, vessel: Vessel, metres: float, folder: Path) -> list[Electrode]:
    table = toml.normalised(entry, [*_PLACEMENTS, "radius", "size", *toml.field_names(_Ring)])
    if len(table.keys() & set(_PLACEMENTS)) != 1:
        raise InputError(f"place the electrodes with exactly one of {', '.join(_PLACEMENTS)}")
    if "ring" in table:
        centers = toml.build(_Ring, table).centers(vessel).tolist()
    elif stray := table.keys() & set(toml.field_names(_Ring)):
        raise InputError(f"{min(stray)} belongs to a ring")
    elif "file" in table:
        with about(path := folder / str(table["file"]).replace("\\", "/")):
            centers = (_read_centers(path, metres) / metres).tolist()
    else:
        centers = toml.as_list(table["centers"]) if "centers" in table else [table["center"]]
    return [toml.build(Electrode, table | {"center": center}) for center in centers[: MAX_ELECTRODES + 1]]


def _read_centers(path: Path, metres: float) -> Array:
    """Centres in metres, in the order of their numbers. A title such as x_cm overrides the tank's units."""
    table = read_table(path, MAX_TEXT_BYTES)
    width = len(table.cells[0])
    columns = [found for name in "xyz" if (found := table.find(name))]
    numbering = table.find(*ELECTRODE_TITLES)
    if not table.titles and width in (3, 4):
        columns, numbering = [(index, "") for index in range(width - 3, width)], (0, "") if width == 4 else None
    if len(columns) != 3:
        raise InputError("it needs the columns x, y and z; with decimal commas, part the cells by semicolons")
    scales = [toml.choose("units", unit, METRES_PER) if unit else metres for _, unit in columns]
    centers = np.column_stack([table.column(index) for index, _ in columns]) * scales
    if numbering is None and 0 not in dict(columns) and all(row[0].isdecimal() for row in table.cells):
        numbering = 0, ""  # A first column of whole numbers, under some other title.
    if numbering is None:
        return centers
    numbers = table.numbering(numbering[0])
    if not (np.diff(np.sort(numbers)) == 1).all():
        raise InputError("the electrodes' numbers must count up without gaps or repeats")
    return centers[np.argsort(numbers)]


def tank_to_table(tank: Tank) -> toml.Table:
    """The inverse of `tank_from_table`, in metres."""
    vessel = shape_to_table(tank.vessel)
    table = {key: vessel[key] for key in ["shape", *_VESSELS[vessel["shape"]][1]]}
    table |= {"name": tank.name, "units": "m", "background": tank.background}
    table |= {
        "contact_impedance": tank.contact_impedance,
        "electrode": [_stated(vars(each)) for each in tank.electrodes],
    }
    return _stated(table)


def _stated(table: toml.Table) -> toml.Table:
    return {key: value for key, value in table.items() if value is not None}

"""Tanks as TOML tables, with electrodes listed in place, in a CSV file, or as rings."""

from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.shapes import ORIGIN, Ball, Box, Cylinder, EllipticCylinder, set_numbers
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Electrode, Tank, Vessel, electrodes_of, scale_electrode
from eit3d.io.builtin import locate
from eit3d.io.phantom_file import shape_to_table
from eit3d.io.text import PathLike, about
from eit3d.io.typed import toml
from eit3d.io.typed.electrode_table import read_electrodes
from eit3d.io.typed.units import unit_size
from eit3d.io.vessel_file import VesselFile, read_vessel
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

VESSEL_FILE = "vessel.npz"
"""Where a result keeps a vessel that was given as a mesh."""

_VESSELS: dict[str, tuple[type[Vessel], list[str]]] = {
    "ball": (Ball, ["radius"]),
    "box": (Box, ["size"]),
    "cylinder": (Cylinder, ["radius", "height"]),
    "elliptic_cylinder": (EllipticCylinder, ["radii", "height"]),
    "mesh": (Surface, ["file", "variable", "snap_distance", "digest"]),
}
_POINT_SIZE = 0.02, 0.2
"""The radius of an electrode that is given as a point: of the vessel's radius, or if less, of the least spacing."""
_COMMON_KEYS = ["name", "shape", "units", "background", "contact_impedance", "contact_reactance", "electrode"]
_COMMON_KEYS += toml.BACKGROUND_KEYS
_PLACEMENTS = ["center", "centers", "file", "ring"]
_DIRECTIONS = {"counterclockwise": 1, "anticlockwise": 1, "clockwise": -1}
_SPACINGS = {"angle": False, "even": True}
_RAYS = 720
"""The wall's length is measured between so many. That places an electrode to within a thousandth of it."""


@dataclass(frozen=True)
class _Ring:
    """`ring` electrodes from `angle` degrees on, at a `latitude` or at the heights `z` in turn.

    They are equal angles apart, or with an even `spacing` equal arcs of the wall, as on a belt.
    """

    ring: int
    z: float | tuple[float, ...] | None = None
    latitude: float | None = None
    angle: float = 0.0
    direction: str = "counterclockwise"
    spacing: str = "angle"

    def __post_init__(self) -> None:
        if not 1 <= self.ring <= MAX_ELECTRODES:
            raise InputError(f"ring must be a count from 1 to {MAX_ELECTRODES}, not {self.ring}")
        if (self.z is None) == (self.latitude is None) or self.z == ():
            raise InputError("a ring needs either z or latitude")
        set_numbers(self, "angle")
        set_numbers(self, "latitude" if self.z is None else "z", np.shape(self.z or 0))

    def centers(self, vessel: Vessel) -> Array:
        if self.latitude is not None and not isinstance(vessel, Ball):
            raise InputError("only a ball has latitudes; give z")
        heights = vessel.outer_radius * np.sin(np.radians(self.latitude or 0)) if self.z is None else self.z
        z, turn = np.resize(heights, self.ring), toml.choose("direction", self.direction, _DIRECTIONS)
        shares = np.arange(self.ring) / self.ring

        def around(turns: Array, levels: Array) -> Array:
            return _on_wall(vessel, np.radians(self.angle) + turn * 2 * np.pi * turns, levels)

        for height in np.unique(z) if toml.choose("spacing", self.spacing, _SPACINGS) else ():
            turns = np.linspace(0, 1, _RAYS + 1)
            steps = np.linalg.norm(np.diff(around(turns, np.full(len(turns), height)), axis=0), axis=1)
            shares[z == height] = np.interp(shares[z == height] * steps.sum(), np.append(0, steps.cumsum()), turns)
        return around(shares, z)


@dataclass(frozen=True)
class _Snap:
    snap_distance: float | None = None


def _on_wall(vessel: Vessel, angles: Array, z: Array) -> Array:
    outward = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    if isinstance(vessel, Surface):
        return _cast(vessel, outward, z)
    outward /= vessel.level(outward)[:, None]
    if isinstance(vessel, Ball):
        outward *= np.sqrt(1 - np.minimum(np.abs(z) / vessel.radius, 1) ** 2)[:, None]
    return np.column_stack([outward[:, :2], z])


def _cast(vessel: Surface, outward: Array, z: Array) -> Array:
    """Where rays from the vessel's upright axis leave it for the last time."""
    steps = np.linspace(0, 1.01 * vessel.outer_radius, 200)
    rays = np.insert(np.tile(vessel.center[:2], (len(z), 1)), 2, z, axis=1)[:, None] + steps[:, None] * outward[:, None]
    levels = vessel.level(rays) - 1
    if not (levels < 0).any(axis=1).all():
        raise InputError(
            "some rays from the middle of the vessel's box miss it at this z, which is a coordinate of its file; "
            "list the centers instead"
        )
    last = np.arange(len(rays)), len(steps) - 1 - (levels < 0)[:, ::-1].argmax(axis=1)
    inner, outer = levels[last], levels[last[0], last[1] + 1]
    return rays[last] + (steps[1] * inner / (inner - outer))[:, None] * outward


def load_tank(source: PathLike, folder: PathLike = ".") -> Tank:
    """A built-in tank, or a TOML file or an EIDORS forward model in metres, relative to `folder`."""
    path = locate("tank", source, Path(folder))
    if path.suffix.lower() == ".mat":
        with about(path):
            return _meshed_tank({}, read_vessel(path, 1.0), 1.0, path)
    with about(path):
        if path.suffix.lower() in (".stl", ".msh"):
            raise InputError('a mesh states no units; name it in a tank file, with shape = "mesh" and file = "…"')
        return tank_from_table(toml.read_toml(path), path)


def tank_from_table(table: toml.Table, path: Path) -> Tank:
    """The tank that the parsed file at `path` describes."""
    aliases = {"electrodes": "electrode", "unit": "units"} | toml.BACKGROUND_ALIASES
    table = toml.normalised(table, _COMMON_KEYS + [key for _, keys in _VESSELS.values() for key in keys], aliases)
    toml.reject_booleans(table | {"electrode": []})
    kind, keys = toml.choose("shape", table.get("shape"), _VESSELS)
    toml.normalised(table, _COMMON_KEYS + keys)
    if "units" not in table:
        raise InputError('units is missing; state that of all lengths, as in units = "cm"')
    metres = unit_size(str(table["units"]), "m", "the tank")
    if kind is Surface:
        if "file" not in table:
            raise InputError("file is missing; name the vessel's .stl, .msh or EIDORS .mat file")
        with about(named := path.parent / str(table["file"]).replace("\\", "/")):
            given = read_vessel(named, metres, str(table.get("variable", "")))
        return _meshed_tank(table, given, metres, path)
    vessel = toml.build(kind, table | {"center": ORIGIN})
    return Tank(vessel.scaled(metres), _all_electrodes(table, vessel, metres, path.parent), **_facts(table, path))


def _facts(table: toml.Table, path: Path) -> dict[str, Any]:
    return {
        "name": str(table.get("name", path.stem)),
        "background": toml.value(table, "background"),
        "background_susceptivity": toml.susceptivity(table, table.get("frequency")),
        "contact_impedance": toml.value(table, "contact_impedance"),
        "contact_reactance": table.get("contact_reactance", 0.0),
    }


def _meshed_tank(table: toml.Table, given: VesselFile, metres: float, path: Path) -> Tank:
    """Electrodes in the tank file replace the vessel's own and their stimulation, unless they only state contacts."""
    surface, stimulation = given.surface, given.stimulation
    entries = toml.as_list(table.get("electrode", []))
    only_contacts = all(
        isinstance(each, dict) and toml.normalised(each).keys() == {"contact_impedance"} for each in entries
    )
    if not only_contacts:
        surface, stimulation = surface.without_patches(), None
        electrodes = _all_electrodes(table, surface.scaled(1 / metres), metres, path.parent)
    elif not (electrodes := electrodes_of(surface) or _discs(given.centers, surface)):
        raise InputError("the vessel's file has no electrodes; place them with [[electrode]] tables")
    elif entries:
        own = [each for entry in entries for each in toml.as_list(*entry.values())]
        electrodes = tuple(_with_contacts(list(electrodes), {"contact_impedance": own}))
    if stimulation and stimulation.drive.shape[1] != len(electrodes):
        raise InputError(
            f"its stimulation is for {stimulation.drive.shape[1]} electrodes, but it has {len(electrodes)}"
        )
    snap = toml.build(_Snap, table).snap_distance
    contact = given.contact_impedance
    facts = _facts(
        {"contact_impedance": contact.real if contact and "contact_reactance" in table else contact} | table, path
    )
    facts["variable"] = str(table.get("variable", ""))
    return Tank(
        surface, electrodes, snap_distance=None if snap is None else metres * snap, stimulation=stimulation, **facts
    )


def _discs(centers: Array, vessel: Surface) -> tuple[Electrode, ...]:
    spacing = np.linalg.norm(centers[:, None] - centers, axis=-1)
    radius = min(_POINT_SIZE[0] * vessel.outer_radius, _POINT_SIZE[1] * spacing[spacing > 0].min(initial=np.inf))
    return tuple(Electrode(tuple(each), radius) for each in centers)


def _all_electrodes(table: toml.Table, vessel: Vessel, metres: float, folder: Path) -> tuple[Electrode, ...]:
    electrodes: list[Electrode] = []
    for number, entry in enumerate(toml.as_list(table.get("electrode", [])), start=1):
        with about(f"[[electrode]] table {number}"):
            electrodes += _with_contacts(_electrodes(entry, vessel, metres, folder), toml.normalised(entry))
    return tuple(scale_electrode(each, metres) for each in electrodes)


def _with_contacts(electrodes: list[Electrode], table: toml.Table) -> list[Electrode]:
    """One contact impedance serves for all of a table, and a list has one for each."""
    values = toml.as_list(toml.value(table, "contact_impedance", [None]))
    if len(values) not in (1, len(electrodes)):
        raise InputError(f"contact_impedance has {len(values)} values for {len(electrodes)} electrodes")
    return [replace(each, contact_impedance=value) for each, value in zip(electrodes, cycle(values))]


def _electrodes(entry: Any, vessel: Vessel, metres: float, folder: Path) -> list[Electrode]:
    if above := toml.normalised(entry).keys() & {*_COMMON_KEYS, "height"} - {"contact_impedance"}:
        raise InputError(f"{min(above)} is the tank's; move it above the first [[electrode]]")
    table = toml.normalised(
        entry, dict.fromkeys([*_PLACEMENTS, "radius", "size", "contact_impedance", *toml.field_names(_Ring)])
    )
    toml.reject_booleans(table)
    if len(table.keys() & set(_PLACEMENTS)) != 1:
        raise InputError(f"place the electrodes with exactly one of {', '.join(_PLACEMENTS)}")
    if "ring" in table:
        places = [{"center": each} for each in toml.build(_Ring, table).centers(vessel).tolist()]
    elif stray := table.keys() & set(toml.field_names(_Ring)):
        raise InputError(f"{min(stray)} belongs to a ring")
    elif "file" in table:
        with about(path := folder / str(table["file"]).replace("\\", "/")):
            places = read_electrodes(path, metres)
    else:
        places = [
            {"center": each} for each in (toml.as_list(table["centers"]) if "centers" in table else [table["center"]])
        ]
    size = {key: table[key] for key in ("radius", "size") if key in table}
    points = isinstance(vessel, Surface) and not size and all(len(each) == 1 for each in places)
    placed = [
        toml.build(Electrode, each if len(each) > 1 else each | ({"radius": 1} if points else size))
        for each in places[: MAX_ELECTRODES + 1]
    ]
    if points and isinstance(vessel, Surface):
        return list(_discs(np.array([each.center for each in placed]).reshape(-1, 3), vessel))
    return placed


def tank_to_table(tank: Tank) -> toml.Table:
    """The inverse of `tank_from_table`, in metres. A mesh must be saved beside it, as `VESSEL_FILE`."""
    electrodes = [_stated(vars(each)) for each in tank.electrodes]
    if isinstance(tank.vessel, Surface):
        table: toml.Table = {"shape": "mesh", "file": VESSEL_FILE, "digest": tank.vessel.digest}
        if tank.vessel.patches is not None:
            electrodes = [{"contact_impedance": each * (tank.contact or 1).real} for each in tank.contact_factors]
    else:
        vessel = shape_to_table(tank.vessel)
        table = {key: vessel[key] for key in ["shape", *_VESSELS[vessel["shape"]][1]]}
    table |= {"name": tank.name, "units": "m", "background": tank.background}
    table |= {"susceptivity": tank.background_susceptivity or None, "contact_reactance": tank.contact_reactance or None}
    return _stated(table | {"contact_impedance": tank.contact_impedance, "electrode": electrodes or None})


def _stated(table: toml.Table) -> toml.Table:
    return {key: value for key, value in table.items() if value is not None}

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
from eit3d.io.text import PathLike, errors_about
from eit3d.io.typed import toml
from eit3d.io.typed.electrode_table import read_electrodes
from eit3d.io.typed.units import unit_size
from eit3d.io.vessel_file import VesselFile, read_vessel
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

VESSEL_FILE = "vessel.npz"
"""The name of the file in which a result keeps a vessel that was given as a mesh."""

_VESSELS: dict[str, tuple[type[Vessel], list[str]]] = {
    "ball": (Ball, ["radius"]),
    "box": (Box, ["size"]),
    "cylinder": (Cylinder, ["radius", "height"]),
    "elliptic_cylinder": (EllipticCylinder, ["radii", "height"]),
    "mesh": (Surface, ["file", "variable", "snap_distance", "digest"]),
}
"""The class of the vessel for each `shape` of a tank file, and the keys that describe that shape."""
_POINT_SIZE = 0.02, 0.2
"""The radius of an electrode that is given as a point, as shares of the vessel's radius and of the least spacing.

The smaller of the two radii counts.
"""
_COMMON_KEYS = ["name", "shape", "units", "background", "contact_impedance", "contact_reactance", "electrode"]
_COMMON_KEYS += toml.BACKGROUND_KEYS
_PLACEMENTS = ["center", "centers", "file", "ring"]
"""The keys that place electrodes. An [[electrode]] table has exactly one."""
_DIRECTIONS = {"counterclockwise": 1, "anticlockwise": 1, "clockwise": -1}
"""The sign of the angle about the z axis, for each `direction` of a ring."""
_SPACINGS = {"angle": False, "even": True}
"""Whether each `spacing` of a ring means equal arcs of the wall, rather than equal angles."""
_RAYS = 720
"""The number of chords by which the wall's circumference is measured.

That places an electrode to within a thousandth of the circumference.
"""


@dataclass(frozen=True)
class _Ring:
    """The keys of an [[electrode]] table that places a ring of electrodes.

    There are `ring` electrodes from `angle` degrees on, at a `latitude` in degrees or at the heights `z` in turn. They
    are equal angles apart, or with an even `spacing` equal arcs of the wall, as on a belt.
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
        """The electrodes' centers (ring, 3) on the vessel's wall, in the vessel's unit of length."""
        if self.latitude is not None and not isinstance(vessel, Ball):
            raise InputError("only a ball has latitudes; give z")
        heights = vessel.outer_radius * np.sin(np.radians(self.latitude or 0)) if self.z is None else self.z
        z = np.resize(heights, self.ring)
        sign = toml.choose("direction", self.direction, _DIRECTIONS)
        shares = np.arange(self.ring) / self.ring

        def around(turns: Array, levels: Array) -> Array:
            return _on_wall(vessel, np.radians(self.angle) + sign * 2 * np.pi * turns, levels)

        if toml.choose("spacing", self.spacing, _SPACINGS):
            turns = np.linspace(0, 1, _RAYS + 1)
            for height in np.unique(z):
                outline = around(turns, np.full(len(turns), height))
                chords = np.linalg.norm(np.diff(outline, axis=0), axis=1)
                level = z == height
                shares[level] = np.interp(shares[level] * chords.sum(), np.append(0, chords.cumsum()), turns)
        return around(shares, z)


@dataclass(frozen=True)
class _Snap:
    """The key `snap_distance` as a record, so that `toml.build` checks its type."""

    snap_distance: float | None = None


def _on_wall(vessel: Vessel, angles: Array, z: Array) -> Array:
    """The points (P, 3) of the wall at the azimuths `angles` (P,) in radians and the heights `z` (P,)."""
    outward = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    if isinstance(vessel, Surface):
        return _cast_rays(vessel, outward, z)
    outward /= vessel.level(outward)[:, None]
    if isinstance(vessel, Ball):
        outward *= np.sqrt(1 - np.minimum(np.abs(z) / vessel.radius, 1) ** 2)[:, None]
    return np.column_stack([outward[:, :2], z])


def _cast_rays(vessel: Surface, outward: Array, z: Array) -> Array:
    """The points (P, 3) where rays from the vessel's upright axis leave it for the last time.

    The rays start at the heights `z` (P,), and have the horizontal unit directions `outward` (P, 3).
    """
    steps = np.linspace(0, 1.01 * vessel.outer_radius, 200)
    origins = np.insert(np.tile(vessel.center[:2], (len(z), 1)), 2, z, axis=1)
    rays = origins[:, None] + steps[:, None] * outward[:, None]
    levels = vessel.level(rays) - 1
    inside = levels < 0
    if not inside.any(axis=1).all():
        raise InputError(
            "some rays from the middle of the vessel's box miss it at this z, which is a coordinate of its file; "
            "list the centers instead"
        )
    ray = np.arange(len(rays))
    last = len(steps) - 1 - inside[:, ::-1].argmax(axis=1)
    inner, outer = levels[ray, last], levels[ray, last + 1]
    return rays[ray, last] + (steps[1] * inner / (inner - outer))[:, None] * outward


def load_tank(source: PathLike, folder: PathLike = ".") -> Tank:
    """Read a tank: a vessel with its electrodes. The call does not communicate between ranks.

    Parameters
    ----------
    source : str or path
        The name of a built-in tank, a TOML tank file, or a `.mat` file with an EIDORS forward model in metres.
    folder : str or path
        The folder that a relative `source` starts from.

    Returns
    -------
    Tank
        The tank in SI units, whatever the units of its file.

    Examples
    --------
    >>> tank = eit3d.load_tank("ball-32")
    >>> len(tank.electrodes)
    32
    """
    path = locate("tank", source, Path(folder))
    with errors_about(path):
        if path.suffix.lower() == ".mat":
            return _meshed_tank({}, read_vessel(path, 1.0), 1.0, path)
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
        vessel_path = path.parent / str(table["file"]).replace("\\", "/")
        with errors_about(vessel_path):
            vessel_file = read_vessel(vessel_path, metres, str(table.get("variable", "")))
        return _meshed_tank(table, vessel_file, metres, path)
    vessel = toml.build(kind, table | {"center": ORIGIN})
    return Tank(vessel.scaled(metres), _all_electrodes(table, vessel, metres, path.parent), **_properties(table, path))


def _properties(table: toml.Table, path: Path) -> dict[str, Any]:
    """The arguments of `Tank` that do not concern its geometry: its name, its background and its contacts."""
    return {
        "name": str(table.get("name", path.stem)),
        "background": toml.value(table, "background"),
        "background_susceptivity": toml.susceptivity(table, table.get("frequency")),
        "contact_impedance": toml.value(table, "contact_impedance"),
        "contact_reactance": table.get("contact_reactance", 0.0),
    }


def _meshed_tank(table: toml.Table, vessel_file: VesselFile, metres: float, path: Path) -> Tank:
    """The tank of a vessel that was read from a mesh file, with the `table` of the tank file at `path`.

    Electrodes in the tank file replace those of the vessel's file and their stimulation, unless they only state contact
    impedances. The table's unit of length is `metres` metres.
    """
    surface = vessel_file.surface
    stimulation = vessel_file.stimulation
    entries = toml.as_list(table.get("electrode", []))
    only_contacts = all(
        isinstance(entry, dict) and toml.normalised(entry).keys() == {"contact_impedance"} for entry in entries
    )
    if not only_contacts:
        surface = surface.without_patches()
        stimulation = None
        electrodes = _all_electrodes(table, surface.scaled(1 / metres), metres, path.parent)
    else:
        electrodes = electrodes_of(surface) or _discs(vessel_file.centers, surface)
        if not electrodes:
            raise InputError("the vessel's file has no electrodes; place them with [[electrode]] tables")
        if entries:
            impedances = [value for entry in entries for value in toml.as_list(*entry.values())]
            electrodes = tuple(_with_contacts(list(electrodes), {"contact_impedance": impedances}))
    if stimulation and stimulation.drive.shape[1] != len(electrodes):
        raise InputError(
            f"its stimulation is for {stimulation.drive.shape[1]} electrodes, but it has {len(electrodes)}"
        )
    snap = toml.build(_Snap, table).snap_distance
    contact = vessel_file.contact_impedance
    if contact and "contact_reactance" in table:
        contact = contact.real
    properties = _properties({"contact_impedance": contact} | table, path)
    properties["variable"] = str(table.get("variable", ""))
    return Tank(
        surface,
        electrodes,
        snap_distance=None if snap is None else metres * snap,
        stimulation=stimulation,
        **properties,
    )


def _discs(centers: Array, vessel: Surface) -> tuple[Electrode, ...]:
    """Disc electrodes for those that are given as points, at `centers` (L, 3). `_POINT_SIZE` decides their radius."""
    spacing = np.linalg.norm(centers[:, None] - centers, axis=-1)
    radius = min(_POINT_SIZE[0] * vessel.outer_radius, _POINT_SIZE[1] * spacing[spacing > 0].min(initial=np.inf))
    return tuple(Electrode(tuple(center), radius) for center in centers)


def _all_electrodes(table: toml.Table, vessel: Vessel, metres: float, folder: Path) -> tuple[Electrode, ...]:
    """The electrodes of all [[electrode]] tables, in metres. The `table` and the `vessel` are in units of `metres`."""
    electrodes: list[Electrode] = []
    for number, entry in enumerate(toml.as_list(table.get("electrode", [])), start=1):
        with errors_about(f"[[electrode]] table {number}"):
            electrodes += _with_contacts(_electrodes(entry, vessel, metres, folder), toml.normalised(entry))
    return tuple(scale_electrode(electrode, metres) for electrode in electrodes)


def _with_contacts(electrodes: list[Electrode], table: toml.Table) -> list[Electrode]:
    """The electrodes with the `contact_impedance` of their table, which is one value for all or a
    list with one each.
    """
    values = toml.as_list(toml.value(table, "contact_impedance", [None]))
    if len(values) not in (1, len(electrodes)):
        raise InputError(f"contact_impedance has {len(values)} values for {len(electrodes)} electrodes")
    return [replace(electrode, contact_impedance=value) for electrode, value in zip(electrodes, cycle(values))]


def _electrodes(entry: Any, vessel: Vessel, metres: float, folder: Path) -> list[Electrode]:
    """The electrodes that one [[electrode]] table places, in the tank file's unit of `metres` metres."""
    tank_keys = toml.normalised(entry).keys() & {*_COMMON_KEYS, "height"} - {"contact_impedance"}
    if tank_keys:
        raise InputError(f"{min(tank_keys)} is the tank's; move it above the first [[electrode]]")
    table = toml.normalised(
        entry, dict.fromkeys([*_PLACEMENTS, "radius", "size", "contact_impedance", *toml.field_names(_Ring)])
    )
    toml.reject_booleans(table)
    if len(table.keys() & set(_PLACEMENTS)) != 1:
        raise InputError(f"place the electrodes with exactly one of {', '.join(_PLACEMENTS)}")
    if "ring" in table:
        places = [{"center": center} for center in toml.build(_Ring, table).centers(vessel).tolist()]
    elif stray := table.keys() & set(toml.field_names(_Ring)):
        raise InputError(f"{min(stray)} belongs to a ring")
    elif "file" in table:
        path = folder / str(table["file"]).replace("\\", "/")
        with errors_about(path):
            places = read_electrodes(path, metres)
    else:
        centers = toml.as_list(table["centers"]) if "centers" in table else [table["center"]]
        places = [{"center": center} for center in centers]
    size = {key: table[key] for key in ("radius", "size") if key in table}
    are_points = isinstance(vessel, Surface) and not size and all(len(place) == 1 for place in places)
    if are_points:
        size = {"radius": 1}  # `_discs` replaces it below.
    placed = [
        toml.build(Electrode, place if len(place) > 1 else place | size) for place in places[: MAX_ELECTRODES + 1]
    ]
    if are_points and isinstance(vessel, Surface):
        return list(_discs(np.array([electrode.center for electrode in placed]).reshape(-1, 3), vessel))
    return placed


def tank_to_table(tank: Tank) -> toml.Table:
    """A tank as the table that `tank_from_table` reads, in metres. A mesh must be saved beside it, as `VESSEL_FILE`."""
    electrodes = [_stated(vars(electrode)) for electrode in tank.electrodes]
    if isinstance(tank.vessel, Surface):
        table: toml.Table = {"shape": "mesh", "file": VESSEL_FILE, "digest": tank.vessel.digest}
        if tank.vessel.patches is not None:
            electrodes = [{"contact_impedance": factor * (tank.contact or 1).real} for factor in tank.contact_factors]
    else:
        vessel = shape_to_table(tank.vessel)
        table = {key: vessel[key] for key in ["shape", *_VESSELS[vessel["shape"]][1]]}
    table |= {"name": tank.name, "units": "m", "background": tank.background}
    table |= {"susceptivity": tank.background_susceptivity or None, "contact_reactance": tank.contact_reactance or None}
    return _stated(table | {"contact_impedance": tank.contact_impedance, "electrode": electrodes or None})


def _stated(table: toml.Table) -> toml.Table:
    """A table without its entries that are None."""
    return {key: value for key, value in table.items() if value is not None}

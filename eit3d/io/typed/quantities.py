"""Measured quantities in the columns of a table, real or complex, and the rows of one frequency."""

import re
from functools import reduce
from typing import Any

import numpy as np

from eit3d.errors import InputError, message_of
from eit3d.io.instruments.frames import chosen_frequency
from eit3d.io.typed.layout import split_unit
from eit3d.io.typed.table import Column, NumberTable
from eit3d.io.typed.units import size_of
from eit3d.runtime.arrays import Array

type Columns = dict[str, Column]
"""For each part, or "" for the whole."""

_QUANTITIES = {
    "voltage": (("voltage", "u|v", "(?:measured|electrode|sensed)_voltage"), "V"),
    "current": (("current", "i", "(?:injected|injection|drive|applied)_current"), "A"),
    "resistance": (("resistance", "r|resist", "impedance|z"), "ohm"),
}
"""The first of a quantity's titles that a table has is the one that counts."""
_PARTS = {
    "real": "real_part|real|re",
    "imaginary": "imaginary_part|imaginary|imag|im|reactance",
    "magnitude": "magnitude|amplitude|mag|abs",
    "phase": "phase",
}


def quantity(table: NumberTable, name: str) -> Array | None:
    """It may be one column, or two: the real and the imaginary part, or the magnitude and the phase."""
    columns, base = _columns(table, name), _QUANTITIES[name][1]
    if not columns:
        return None

    def read(part: str) -> Array:
        if part == "phase" and not _has_angle(table, columns[part]):
            raise InputError(f"{table.name(columns[part][0])} needs its unit: deg, rad or mrad")
        whole = len(columns) == 1 and name != "current"
        return table.measures([columns[part]], "rad" if part == "phase" else base, gaps=True, imaginary=whole)[:, 0]

    first, *others = sorted(columns, key=["", "real", "magnitude", "imaginary", "phase"].index)
    if not others and first in ("", "real", "magnitude"):
        return read(first)
    if name != "current" and first in ("", "real") and "imaginary" in others:
        units = [_unit(table, columns[part]) for part in (first, "imaginary")]
        for part, own in zip((first, "imaginary"), units, strict=True):  # One unit stands for both.
            columns[part] = columns[part][0], columns[part][1] if own else "".join(units)
        return read(first) + 1j * read("imaginary")
    if name != "current" and first in ("", "magnitude") and others == ["phase"]:
        return read(first) * np.exp(1j * read("phase"))
    titles = ", ".join(table.titles[index] for index, _ in columns.values())
    wanted = "real" if name == "current" else "a real and an imaginary part, or a magnitude and a phase"
    raise InputError(f"the {name} has the columns {titles}, but must be {wanted}")


def by_unit_alone(table: NumberTable, name: str) -> Array | None:
    """The quantity in the one unread column whose title is just a unit of it, such as mV."""
    base = _QUANTITIES[name][1]
    found = [(k, title) for k, title in enumerate(table.titles) if k not in table.read and size_of(title, base)]
    return table.measures(found, base, gaps=True)[:, 0] if len(found) == 1 else None


def seconds(table: NumberTable) -> Array | None:
    """The seconds in a column `time`, if its title or its cells state their unit, and each row has a number."""
    for index, title in enumerate(table.titles):
        found = re.fullmatch(r"t(?:ime)?(?:_(\w+))?", title)
        if found and size_of(_unit(table, (index, found[1])) or split_unit(table.texts(index)[0])[1], "s"):
            try:
                if np.isfinite(values := table.measures([(index, found[1])], "s")[:, 0]).all():
                    return values
                raise InputError("it must hold finite numbers")
            except InputError as error:
                table.doubts[f"{table.name(index)} is not used ({message_of(error)})"] = None
    return None


def has_quantity(table: NumberTable, name: str) -> bool:
    """Whether any column is titled so."""
    return bool(_columns(table, name))


def validity(table: NumberTable) -> Array:
    """1 for each row, or NaN where a column `valid` says no."""
    if "valid" in table.titles:
        distinct, places = np.unique(table.layout.columns[index := table.titles.index("valid")], return_inverse=True)
        words = [re.sub(rb"[.,]0*(e[-+]?0+)?$", b"", each.lower()) for each in distinct.tolist()]
        if set(words) <= {b"1", b"true", b"yes", b"ok", b"0", b"false", b"no"}:
            table.read[index] = ""
            return np.where(np.isin(words, [b"0", b"false", b"no"]), np.nan, 1)[places]
    return np.ones(len(table))


def _unit(table: NumberTable, column: Column) -> str:
    return column[1] or table.layout.units[column[0]]


def _has_angle(table: NumberTable, column: Column) -> bool:
    return bool(size_of(_unit(table, column), "rad"))


def _columns(table: NumberTable, name: str) -> Columns:
    """Parts that name no quantity are the voltage's, unless the table has only a resistance or they are in ohms."""
    named = {
        kind: next(filter(None, (_named(table, each) for each in words)), {})
        for kind, (words, _) in _QUANTITIES.items()
    }
    if named["voltage"] and not any(_named(table, each) for each in _QUANTITIES["resistance"][0][:2]):
        named["resistance"] = {}  # An impedance beside voltages is that of the contacts.
    taken = {index for own in named.values() for index, _ in own.values()}
    bare = {part: found for part, words in _PARTS.items() if (found := table.find(words, taken=taken))}
    in_ohms = any(size_of(_unit(table, each), "ohm") for each in bare.values())
    own = named[name]
    if name != ("resistance" if not named["voltage"] and (named["resistance"] or in_ohms) else "voltage"):
        return own
    if "" in own:  # Beside the value itself, these are something else, such as the amplitude of the drive.
        bare = {
            part: each
            for part, each in bare.items()
            if part == "imaginary" or (part == "phase" and _has_angle(table, each))
        }
    return bare | own


def _named(table: NumberTable, words: str) -> Columns:
    """In "Re(V)" the V may as well be the unit, so that is left to the parts that name no quantity."""
    patterns = {part: rf"(?:{words})s?_(?:{each})|(?:{each})_(?!v$)(?:{words})" for part, each in _PARTS.items()}
    found = {part: column for part, pattern in patterns.items() if (column := table.find(pattern))}
    plain = table.find(words, taken={index for index, _ in found.values()})
    return found | ({"": plain} if plain else {})


def at_frequency(table: NumberTable, wanted: float | None) -> tuple[NumberTable, dict[str, Any]]:
    """The rows of one frequency, if the table repeats readings at several, and what the provenance says of it."""
    column = table.find("freq(?:uency)?")
    if column is None or (column[1] and not size_of(column[1], "Hz")):
        return table, {}
    try:
        values = table.measures([column], "Hz")[:, 0]
        chosen, facts = chosen_frequency(values, wanted)
    except InputError:
        if wanted:
            raise
        table.read.pop(column[0], None)
        return table, {}
    keys = [table.layout.columns[k] for k, x in enumerate(table.titles) if re.match(r"[abmn]$|pattern|electrode", x)]
    if chosen.all():
        return table, facts
    readings = reduce(lambda one, other: one + b"," + other, keys, np.zeros(len(table), "S1"))
    if not (wanted or np.isin(readings[chosen], readings[~chosen]).any()):  # Each drive has a frequency of its own.
        return table, {}
    return table.rows(chosen), facts

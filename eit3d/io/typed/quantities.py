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
"""The columns of one quantity, by the name of their part in `_PARTS`, or by "" for the whole value."""

_QUANTITIES = {
    "voltage": (("voltage", "u|v", "(?:measured|electrode|sensed)_voltage"), "V"),
    "current": (("current", "i", "(?:injected|injection|drive|applied)_current"), "A"),
    "resistance": (("resistance", "r|resist", "impedance|z"), "ohm"),
}
"""The quantities, each with patterns of its titles and its base unit. The first pattern that a table has counts."""
_PARTS = {
    "real": "real_part|real|re",
    "imaginary": "imaginary_part|imaginary|imag|im|reactance",
    "magnitude": "magnitude|amplitude|mag|abs",
    "phase": "phase",
}
"""Patterns of the words by which titles name the parts of a complex value."""


def quantity(table: NumberTable, name: str) -> Array | None:
    """The "voltage", "current" or "resistance" (rows,) of a table in V, A or Ω, or None if it has no such column.

    The quantity may be one column, or two: the real and the imaginary part, or the magnitude and the phase. A current
    must be real. Empty cells are NaN.
    """
    columns = _columns(table, name)
    base = _QUANTITIES[name][1]
    if not columns:
        return None

    def read(part: str) -> Array:
        if part == "phase" and not _has_angle(table, columns[part]):
            raise InputError(f"{table.name(columns[part][0])} needs its unit: deg, rad or mrad")
        may_be_complex = len(columns) == 1 and name != "current"
        part_base = "rad" if part == "phase" else base
        return table.measures([columns[part]], part_base, gaps=True, imaginary=may_be_complex)[:, 0]

    first, *others = sorted(columns, key=["", "real", "magnitude", "imaginary", "phase"].index)
    if not others and first in ("", "real", "magnitude"):
        return read(first)
    if name != "current" and first in ("", "real") and "imaginary" in others:
        units = [_unit(table, columns[part]) for part in (first, "imaginary")]
        for part, unit in zip((first, "imaginary"), units, strict=True):  # One unit stands for both.
            columns[part] = columns[part][0], columns[part][1] if unit else "".join(units)
        return read(first) + 1j * read("imaginary")
    if name != "current" and first in ("", "magnitude") and others == ["phase"]:
        return read(first) * np.exp(1j * read("phase"))
    titles = ", ".join(table.titles[index] for index, _ in columns.values())
    wanted = "real" if name == "current" else "a real and an imaginary part, or a magnitude and a phase"
    raise InputError(f"the {name} has the columns {titles}, but must be {wanted}")


def by_unit_alone(table: NumberTable, name: str) -> Array | None:
    """The quantity in the one unread column whose title is just a unit of it, such as mV."""
    base = _QUANTITIES[name][1]
    columns = [
        (index, title) for index, title in enumerate(table.titles) if index not in table.read and size_of(title, base)
    ]
    return table.measures(columns, base, gaps=True)[:, 0] if len(columns) == 1 else None


def seconds(table: NumberTable) -> Array | None:
    """The times (rows,) in seconds, from a column `time` or `t`.

    The result is None unless the column's title or its cells state their unit, and each row has a number.
    """
    for index, title in enumerate(table.titles):
        match = re.fullmatch(r"t(?:ime)?(?:_(\w+))?", title)
        if match and size_of(_unit(table, (index, match[1])) or split_unit(table.texts(index)[0])[1], "s"):
            try:
                values = table.measures([(index, match[1])], "s")[:, 0]
                if np.isfinite(values).all():
                    return values
                raise InputError("it must hold finite numbers")
            except InputError as error:
                table.doubts[f"{table.name(index)} is not used ({message_of(error)})"] = None
    return None


def has_quantity(table: NumberTable, name: str) -> bool:
    """Whether the table has a column of the "voltage", "current" or "resistance", or of a part of it."""
    return bool(_columns(table, name))


def validity(table: NumberTable) -> Array:
    """A factor (rows,) for a table's values: NaN where a column `valid` says no, and otherwise 1."""
    if "valid" in table.titles:
        index = table.titles.index("valid")
        distinct, places = np.unique(table.layout.columns[index], return_inverse=True)
        words = [re.sub(rb"[.,]0*(e[-+]?0+)?$", b"", cell.lower()) for cell in distinct.tolist()]
        if set(words) <= {b"1", b"true", b"yes", b"ok", b"0", b"false", b"no"}:
            table.read[index] = ""
            return np.where(np.isin(words, [b"0", b"false", b"no"]), np.nan, 1)[places]
    return np.ones(len(table))


def _unit(table: NumberTable, column: Column) -> str:
    """The unit in a column's title, or else in the row of units, or "" for none."""
    return column[1] or table.layout.units[column[0]]


def _has_angle(table: NumberTable, column: Column) -> bool:
    return bool(size_of(_unit(table, column), "rad"))


def _columns(table: NumberTable, name: str) -> Columns:
    """The columns that hold the quantity of this `name`.

    Bare parts, whose titles name no quantity, are the voltage's. They are the resistance's if no title names a voltage,
    and either one names a resistance or they are in ohms.
    """
    named = {
        kind: next(filter(None, (_named(table, pattern) for pattern in words)), {})
        for kind, (words, _) in _QUANTITIES.items()
    }
    if named["voltage"] and not any(_named(table, pattern) for pattern in _QUANTITIES["resistance"][0][:2]):
        named["resistance"] = {}  # An impedance beside voltages is that of the contacts.
    taken = {index for parts in named.values() for index, _ in parts.values()}
    bare = {part: column for part, words in _PARTS.items() if (column := table.find(words, taken=taken))}
    in_ohms = any(size_of(_unit(table, column), "ohm") for column in bare.values())
    columns = named[name]
    owner_of_bare = "resistance" if not named["voltage"] and (named["resistance"] or in_ohms) else "voltage"
    if name != owner_of_bare:
        return columns
    if "" in columns:  # Beside the value itself, these are something else, such as the amplitude of the drive.
        bare = {
            part: column
            for part, column in bare.items()
            if part == "imaginary" or (part == "phase" and _has_angle(table, column))
        }
    return bare | columns


def _named(table: NumberTable, words: str) -> Columns:
    """The columns whose titles match the pattern `words`, alone or with the name of a part.

    In "Re(V)" the V may as well be the unit, so that title is left to the parts that name no quantity.
    """
    patterns = {
        part: rf"(?:{words})s?_(?:{part_words})|(?:{part_words})_(?!v$)(?:{words})"
        for part, part_words in _PARTS.items()
    }
    columns = {part: column for part, pattern in patterns.items() if (column := table.find(pattern))}
    plain = table.find(words, taken={index for index, _ in columns.values()})
    return columns | ({"": plain} if plain else {})


def at_frequency(table: NumberTable, wanted: float | None) -> tuple[NumberTable, dict[str, Any]]:
    """The rows of the `wanted` frequency in Hz or else of the lowest, and the provenance's entries on that choice.

    Unless a frequency is wanted, the table stays whole if it does not repeat readings at several.
    """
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
    keys = [
        table.layout.columns[index]
        for index, title in enumerate(table.titles)
        if re.match(r"[abmn]$|pattern|electrode", title)
    ]
    if chosen.all():
        return table, facts
    readings = reduce(lambda joined, cells: joined + b"," + cells, keys, np.zeros(len(table), "S1"))
    if not (wanted or np.isin(readings[chosen], readings[~chosen]).any()):  # Each drive has a frequency of its own.
        return table, {}
    return table.rows(chosen), facts

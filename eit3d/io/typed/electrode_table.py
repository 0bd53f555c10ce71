"""A table with the place of each electrode, and perhaps its size."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.io.typed.layout import ELECTRODE_TITLES
from eit3d.io.typed.table import Column, NumberTable, read_table
from eit3d.limits import MAX_ELECTRODES, MAX_TEXT_BYTES
from eit3d.runtime.arrays import Array

_GROUPS = re.compile("ring|row|layer|level|plane|string")


def read_electrodes(path: Path, metres: float) -> list[dict[str, Any]]:
    """The `center` and any `radius` or `size` of each, in the order of their numbers.

    Lengths are in units of so many `metres`, as they are in the table unless it states others.
    """
    table = read_table(path, MAX_TEXT_BYTES, most=40 * MAX_ELECTRODES)
    if len(table.cells) > MAX_ELECTRODES:
        raise InputError(f"its {len(table.cells)} electrodes are more than the limit of {MAX_ELECTRODES}")
    columns, numeric = [found for name in "xyz" if (found := table.find(name))], table.numeric()
    if not table.titles and len(numeric) in (3, 4):
        columns = [(index, "") for index in numeric[-3:]]
    if len(columns) != 3:
        hint = "" if table.titles else "; with decimal commas, part the cells by semicolons"
        raise InputError(f"it needs the columns x, y and z{hint}")
    centers = table.measures(columns, "m", metres) / metres
    electrodes = [
        {"center": center} | size for center, size in zip(centers.tolist(), _sizes(table, metres, columns), strict=True)
    ]
    order = _order(table)
    table.check_rest()
    return [electrodes[index] for index in order]


def _sizes(table: NumberTable, metres: float, coordinates: list[Column]) -> list[dict[str, Any]]:
    """An empty cell leaves the size to the tank file. If the `coordinates` have a unit of their own, sizes need one."""
    names = "radius", "diameter", "width", "height"
    found = {name: column for name in names if (column := table.find(f"(?:electrode_)?{name}"))}
    if other := table.find("(?:electrode_)?(?:size|area)"):
        raise InputError(f"{table.name(other[0])} is no radius, diameter, or width and height; give one of those")
    if not found:
        return [{}] * len(table.cells)
    sizes: list[dict[str, Any]] = []
    rows = table.measures(list(found.values()), "m", metres, gaps=True, beside=coordinates) / metres
    for line, row in zip(table.layout.lines, rows.tolist(), strict=True):
        given = {name: value for name, value in zip(found, row, strict=True) if not np.isnan(value)}
        if given.keys() == {"width", "height"}:
            sizes.append({"size": list(given.values())})
        elif len(given) > 1 or given.keys() & {"width", "height"}:
            raise InputError(
                f"line {line} has {' and '.join(given)}; give a radius, a diameter, or a width and a height"
            )
        else:
            sizes.append({"radius": given["diameter"] / 2} if "diameter" in given else given)
    return sizes


def _order(table: NumberTable) -> Array:
    """By the column of numbers. Without a title that says so, it is one of distinct whole numbers, or of E1, E2, …"""
    numbering = table.find(*ELECTRODE_TITLES, taken=table.read)
    free = [index for index in range(len(table.cells[0])) if index not in table.read]
    if numbering is None and not table.titles:
        numbering = next(((index, "") for index in free if index in table.numeric()), None)
    for index in free if numbering is None else ():
        labels = [re.fullmatch(r"([A-Za-z #_]*)(\d{1,9})", row[index]) for row in table.cells]
        if not all(labels) or _GROUPS.match("".join(table.titles[index : index + 1])):
            continue
        names, numbers = {each[1] for each in labels if each}, {int(each[2]) for each in labels if each}
        counted = max(numbers) - min(numbers) == len(labels) - 1
        if len(names) == 1 and len(numbers) == len(labels) and (index == 0 if names == {""} else counted):
            numbering = index, ""
            break
    if numbering is None:
        return np.arange(len(table.cells))
    stated = table.numbering(numbering[0])
    if not (np.diff(np.sort(stated)) == 1).all():
        raise InputError("the electrodes' numbers must count up without gaps or repeats")
    return np.argsort(stated)

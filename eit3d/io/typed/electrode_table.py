"""A table with the place of each electrode, and perhaps its size."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.errors import InputError
from eit3d.io.typed.layout import ELECTRODE_TITLES
from eit3d.io.typed.table import NumberTable, read_table
from eit3d.limits import MAX_ELECTRODES, MAX_TEXT_BYTES
from eit3d.runtime.arrays import Array


def read_electrodes(path: Path, metres: float) -> list[dict[str, Any]]:
    """The `center` and any `radius` or `size` of each electrode in a CSV file, in the order of their numbers.

    The result's unit of length is `metres` metres. That is the table's unit too, unless it states another.
    """
    table = read_table(path, MAX_TEXT_BYTES, most=40 * MAX_ELECTRODES)
    if len(table) > MAX_ELECTRODES:
        raise InputError(f"its {len(table)} electrodes are more than the limit of {MAX_ELECTRODES}")
    columns = [column for name in "xyz" if (column := table.find(name))]
    if not table.titles and len(table.numeric) in (3, 4):
        columns = [(index, "") for index in table.numeric[-3:]]
    if len(columns) != 3:
        hint = "" if table.titles else "; with decimal commas, part the cells by semicolons"
        raise InputError(f"it needs the columns x, y and z{hint}")
    centers = table.measures(columns, "m", metres) / metres
    sizes = _sizes(table, metres, centers)
    order = _order(table)
    table.check_rest()
    return [{"center": centers[index].tolist()} | sizes[index] for index in order]


def _sizes(table: NumberTable, metres: float, centers: Array) -> list[dict[str, Any]]:
    """The `radius` or `size` of each row's electrode, in units of `metres` metres.

    An empty cell leaves the size to the tank file. A radius that is the center's distance from the z axis is refused,
    since it is likely a coordinate.
    """
    names = "radius", "diameter", "width", "height"
    columns = {name: column for name in names if (column := table.find(f"(?:electrode_)?{name}"))}
    if not columns:
        return [{}] * len(table)
    sizes: list[dict[str, Any]] = []
    rows = table.measures(list(columns.values()), "m", metres, gaps=True) / metres
    if len(set(table.read.values())) > 1 and not all(
        unit or table.layout.units[index] for index, unit in columns.values()
    ):
        raise InputError(f"the column {min(columns)} has no unit, though others have; give each one")
    for line, row, center in zip(table.layout.lines, rows.tolist(), centers, strict=True):
        lengths = {name: value for name, value in zip(columns, row, strict=True) if not np.isnan(value)}
        if lengths.keys() == {"width", "height"}:
            sizes.append({"size": list(lengths.values())})
        elif len(lengths) > 1 or lengths.keys() & {"width", "height"}:
            raise InputError(f"line {line} has {' and '.join(lengths)}, but needs a radius, a diameter, or both sides")
        else:
            sizes.append({"radius": lengths["diameter"] / 2} if "diameter" in lengths else lengths)
        if np.isclose(sizes[-1].get("radius", np.nan), np.hypot(*center[:2]), rtol=0.01):
            raise InputError(f"line {line} has the distance from the axis as its {min(lengths)}")
    return sizes


def _order(table: NumberTable) -> Array:
    """The indices of the rows, sorted by the column that numbers the electrodes, or else as they stand.

    Without a column so titled, labels such as E1 will do if they count up, and so will a first column of whole numbers.
    """
    titled = table.find(*ELECTRODE_TITLES, taken=table.read)
    if not table.titles and len(table.numeric) == 4:
        titled = table.numeric[0], ""
    for index in [titled[0]] if titled else table.unread():
        title = table.title(index)
        texts = table.texts(index)
        labels = [match for text in texts if (match := re.fullmatch(r"([A-Za-z #_]*)\d{1,9}", text))]
        is_named = re.match(rf"$|e$|el$|ele[ck]|label|name|sensor|{'_|'.join(ELECTRODE_TITLES)}_", title)
        is_group = re.match("ring|layer|level|plane", title)
        is_first = index == 0 and all(map(str.isdecimal, texts)) and not is_group
        if titled or (len(labels) == len(texts) and len({label[1] for label in labels}) == 1):
            numbers = table.numbering(index)
            order = np.argsort(numbers)
            counts_up = (np.diff(numbers[order]) == 1).all()
            if counts_up and (titled or is_named or is_first):
                return order
            if titled:
                last = numbers[order][np.argmax(np.diff(numbers[order]) != 1)]
                raise InputError(
                    f"the electrodes' numbers must count up without gaps or repeats, and stop doing so at {last:g}"
                )
            del table.read[index]
            if counts_up and (np.diff(order) < 0).any() and not is_group:
                table.doubts[f"{table.name(index)} does not decide the order; title it electrode if it is to"] = None
    return np.arange(len(table))

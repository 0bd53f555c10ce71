"""Tables of numbers in CSV files, read with their units and written.

Titles, units and plain statements decide what the numbers mean. Anything else in a file earns a warning at most.
"""

import csv
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from eit3d.errors import InputError, verbatim, warn_about
from eit3d.io.text import read_text
from eit3d.io.typed.layout import SAMPLE, Layout, is_known, is_number, lay_out, split_unit
from eit3d.io.typed.numerals import complex_number, real_number, thousands_mark
from eit3d.io.typed.units import (
    is_unit,
    mentioned_sizes,
    plain_title,
    size_of,
    stated_sizes,
    states_a_factor,
    unit_size,
)
from eit3d.limits import OVERLOAD
from eit3d.runtime.arrays import Array, parts
from eit3d.runtime.atomic import replacing

type Column = tuple[int, str]
"""A column's index, and the unit in its title or "" for none."""

_HARMLESS = re.compile(
    r"(^|_)(st?d|stdev|dev|sigma|err|error|var|variance|noise|snr|uncertainty|min|max)(_|$)"
    r"|^(ring|row|layer|level|plane|string|label|name|temp|date|time|index|no$|nr$|id$)"
)
"""The titles of columns whose numbers cannot matter, such as standard deviations, labels and dates."""


@dataclass(frozen=True, eq=False)
class NumberTable:
    """The cells of the file at `path`, as its `layout` has them, which are converted to numbers on demand.

    `read` maps the index of each column that has been used to how it was read, such as " as mV". The keys of `doubts`
    are the warnings that `check_rest` will give, in order and without repeats.
    """

    path: Path
    layout: Layout
    read: dict[int, str] = field(default_factory=dict)
    doubts: dict[str, None] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.layout.lines)

    @cached_property
    def titles(self) -> list[str]:
        """The columns' titles in lower case, with underscores. The list is empty if the file has no header."""
        return [plain_title("number" if title == "#" else title) for title in self.layout.titles]

    def texts(self, index: int, most: int | None = SAMPLE) -> list[str]:
        """The first cells of a column as text, at `most` so many."""
        return [cell.decode(errors="ignore") for cell in self.layout.columns[index][:most].tolist()]

    def title(self, index: int) -> str:
        """A column's title in lower case, with underscores, or "" if the file has no header."""
        return self.titles[index] if self.titles else ""

    def written_title(self, index: int) -> str:
        """A column's title as the file has it, or "" if the file has no header."""
        return self.layout.titles[index] if self.titles else ""

    def unread(self) -> list[int]:
        """The indices of the columns that have not been read."""
        return [index for index in range(len(self.layout.columns)) if index not in self.read]

    def name(self, index: int) -> str:
        """How messages refer to a column."""
        title = self.written_title(index)
        return f"the column {verbatim(title)}" if title else f"column {index + 1}"

    def rows(self, chosen: Array) -> "NumberTable":
        """A table of the `chosen` rows alone. It shares `read` and `doubts` with this one."""
        columns = [column[chosen] for column in self.layout.columns]
        return replace(self, layout=replace(self.layout, columns=columns, lines=self.layout.lines[chosen]))

    def find(self, *names: str, taken: Collection[int] = (), loose: bool = False) -> Column | None:
        """The column whose title matches one of the patterns `names`, or None. Columns that are `taken` are passed
        over.

        A unit may follow the name, and so may any words if the match is `loose`. The real_if_possible title wins, and a
        tie is refused.
        """
        filler = "number|no|nr|id|index" if loose else "position|pos|coordinate|coord|value"
        pattern = re.compile(rf"(?:{'|'.join(names)})(s)?(?:_(?:{filler}))?(?:_(\w+))?")
        candidates = []
        for index, title in enumerate(self.titles):
            match = pattern.fullmatch(title)
            if match and index not in taken:
                has_other_words = bool(match[2]) and (not is_unit(match[2]) or bool(size_of(match[2], "s")))
                is_meant = loose or re.search(r"[(\[/%]", self.layout.titles[index])
                if not has_other_words or (is_meant and not _HARMLESS.search(match[2])):
                    candidates.append(((has_other_words, bool(match[1])), index, match[2] or ""))
        best = [(index, unit) for rank, index, unit in candidates if rank == min(candidates)[0]]
        if len(best) > 1:
            raise InputError(f"{len(best)} columns are titled like {self.layout.titles[best[0][0]]}; keep one")
        return best[0] if best else None

    @cached_property
    def numeric(self) -> list[int]:
        """The indices of the columns that have a number among their first cells."""
        return [index for index in range(len(self.layout.columns)) if any(map(is_number, self.texts(index)))]

    def numbering(self, index: int) -> Array:
        """Read a column (rows,) that numbers something, such as electrodes. Labels such as E1 and
        E2 count as numbers.
        """
        unit = self.layout.units[index]
        if is_unit(unit):
            raise InputError(f"{self.name(index)} cannot be in {unit}; put each unit above its own column")
        cells = self.layout.columns[index]
        if not np.strings.isdigit(cells).all():
            labels, places = np.unique(cells, return_inverse=True)
            cells = np.array([re.sub(rb"^[A-Za-z #_]+(?=\d+$)", b"", label) for label in labels.tolist()])[places]
        numbers, units = self._numbers([index], cells[:, None], gaps=False, imaginary=False)
        if units is not None or not np.isfinite(numbers).all():
            raise InputError(f"column {index + 1} must hold finite numbers")
        self.read[index] = ""
        return numbers[:, 0]

    def measures(
        self, columns: Sequence[Column], base: str, default: float = 1.0, gaps: bool = False, imaginary: bool = False
    ) -> Array:
        """Read `columns` of one quantity as an array (rows, columns) in the `base` unit.

        A unit may stand in the cell, in a column of units, with the title, or in a remark. Without any, its size is the
        `default`. With `gaps`, an empty cell is NaN. With `imaginary`, cells may be complex. A meter's overload is NaN
        too, or infinite if it is a current.
        """
        indices = [index for index, _ in columns]
        cells = np.array([self.layout.columns[index] for index in indices]).T
        values, cell_units = self._numbers(indices, cells, gaps, imaginary)
        remarked = cache(lambda: self._remarked_size(base, default))
        titled_sizes = [self._titled_size(index, unit, base) for index, unit in columns]
        for place, index in enumerate(indices):
            units = self._units_beside(index, base)
            name = self.name(index)
            if cell_units is not None:
                in_cells = cell_units[:, place]
                units = in_cells if units is None else np.where(in_cells, in_cells, units)
            kinds, rows = np.unique([b""] if units is None else units, return_inverse=True)
            kind_sizes = [
                unit_size(unit.decode(), base, name) if unit else titled_sizes[place] or np.nan for unit in kinds
            ]
            sizes = np.array(kind_sizes)[rows]
            unstated = np.isnan(sizes) & ~np.isnan(values[:, place])
            if unstated.any():
                remarked_size = remarked()
                if not remarked_size and (kinds.any() or set(titled_sizes) - {None, default}):
                    line = self.layout.lines[unstated.argmax()]
                    raise InputError(f"line {line}: {name} has no unit, though others have; give each one")
                sizes = np.nan_to_num(sizes, nan=remarked_size or default)
            overloads = np.abs(values[:, place]) > OVERLOAD
            if base in ("V", "A", "ohm", "ohm_m") and overloads.any():
                line = self.layout.lines[overloads.argmax()]
                values[overloads, place] = np.inf if base == "A" else np.nan
                self.doubts[f"line {line}: {name} has an overload, which is left out ({overloads.sum()} in all)"] = None
            self.read[index] = _read_as(sizes[0], base) if np.ptp(sizes) == 0 else " in several units"
            with np.errstate(over="ignore", invalid="ignore"):
                values[:, place] *= sizes
        return values

    def _numbers(self, indices: list[int], cells: Array, gaps: bool, imaginary: bool) -> tuple[Array, Array | None]:
        """The values of some `cells` (rows, columns) of these columns, and the unit in each if any has one."""
        cells = self._without_thousands(cells)
        cells = np.where(np.isin(cells, [b"", b"NA", b"#N/A"]), b"nan", cells) if gaps else cells
        if (np.strings.find(np.asarray(cells, np.bytes_), b"_") < 0).all():
            with suppress(ValueError):
                return np.strings.replace(cells, b",", b".").astype(float), None
        distinct, places = np.unique(cells, return_inverse=True)
        texts, units = zip(*(split_unit(cell.decode(errors="ignore")) for cell in distinct.tolist()), strict=True)
        values = [complex_number(text) if (real := real_number(text)) is None and imaginary else real for text in texts]
        if None in values:
            row, column = np.argwhere(np.array([value is None for value in values])[places])[0]
            cell = self.layout.columns[indices[column]][row].decode(errors="ignore")[:40]
            raise InputError(f"line {self.layout.lines[row]}, column {indices[column] + 1}: {cell!r} is not a number")
        cell_units = np.array([unit.encode() for unit in units])[places] if any(units) else None
        return np.array(values)[places], cell_units

    def _without_thousands(self, cells: Array) -> Array:
        """Some `cells` (rows, columns) without any mark that parts thousands."""
        if np.strings.isdigit(cells).all():
            return cells
        text = b"\n".join(cells.ravel().tolist()).decode(errors="ignore")
        delimiter = self.layout.delimiter
        if delimiter == "," and "," not in text + self._known_cells:
            return cells
        mark = thousands_mark(text, delimiter, self.layout.lines.repeat(cells.shape[1]), self._known_cells)
        return np.strings.replace(cells, mark.encode(), b"") if mark else cells

    @cached_property
    def _known_cells(self) -> str:
        """The first cells of the columns whose titles say that they hold numbers, each on a line."""
        return "\n".join(cell for k, title in enumerate(self.titles[:50]) if is_known(title) for cell in self.texts(k))

    @cached_property
    def _unit_columns(self) -> list[int]:
        """The indices of the columns that may hold units: those without numbers that are titled so or not at all."""
        titles = self.titles or [""] * len(self.layout.columns)
        return [k for k, title in enumerate(titles) if re.search(r"(^|_)units?$|^$", title) and k not in self.numeric]

    def _units_beside(self, index: int, base: str) -> Array | None:
        """The cells (rows,) of the next column of units that suits the column at `index`, or None if none does."""
        for other in sorted(self._unit_columns, key=lambda column: (column < index, column)):
            owner = re.sub(r"_?units?$", "", self.title(other))
            suits = all(size_of(unit, base) for unit in set(self.texts(other)) - {""})
            if self.titles[index].startswith(owner) if owner else suits:
                self.read[other] = ""
                return self.layout.columns[other]
        return None

    def _titled_size(self, index: int, titled: str, base: str) -> float | None:
        """The size of the unit that a column has in its title, `titled`, or in the row of units. None if it has
        neither.
        """
        units = [unit for unit in (titled, self.layout.units[index]) if unit]
        sizes = {unit_size(unit, base, self.name(index)) for unit in units}
        if len(sizes) > 1:
            raise InputError(f"{self.name(index)} has the units {' and '.join(units)}; keep one")
        return min(sizes, default=None)

    def _remarked_size(self, base: str, default: float) -> float | None:
        """The size of the unit that plain statements above or below the rows agree on, or None.

        Any remark that suggests another unit than the one in use is quoted in the `doubts`.
        """
        first, last = self.layout.lines[[0, -1]]
        outside = [line for number, line in self.layout.remarks[:SAMPLE] if not first <= number < last + (first < last)]
        sizes = {size for line in outside for size in stated_sizes(line, base)}
        size = sizes.pop() if len(sizes) == 1 else None
        for number, line in self.layout.remarks[:SAMPLE]:
            if (stated_sizes(line, base) | (set() if size else mentioned_sizes(line, base))) - {size or default}:
                advice = f"values are read{_read_as(size or default, base)}; put any other unit into the titles"
                self.doubts[f"line {number} says {line.strip()[:80]!r}, but {advice}"] = None
        return size

    def check_rest(self) -> None:
        """Give the warnings in `doubts`, and warn of lines and columns that are unread but might
        matter. Ten at most.
        """
        has_currents = any(how.endswith("A") for how in self.read.values())
        doubts = [
            *self.doubts,
            *(f"line {number} is passed over: {line.strip()[:80]!r}" for number, line in self.layout.strays),
        ]
        for number, line in self.layout.remarks[:SAMPLE]:
            if not has_currents and re.search(r"(?i)\b(current|drive)\b[^\d,;]{0,12}[,;]? *\d", line[:1000]):
                doubts.append(f"the current on line {number} is not used; give it as a column, or with --current")
            elif states_a_factor(line):
                doubts.append(f"line {number} says {line.strip()[:80]!r}, which is not applied to the values")
        for index in self.unread():
            title = self.title(index)
            texts = list(filter(None, self.texts(index)))
            if not re.search(r"(^|_)units?$|^valid$", title):
                texts = [] if _HARMLESS.search(title) else [text for text in texts if is_number(text)]
            if texts and set(map(real_number, texts)) not in ({0}, {1}):
                doubts.append(f"{self.name(index)} is not used, which has {texts[0]!r}")
        for doubt in doubts[:10]:
            warn_about(self.path, doubt)

    def account(self) -> str:
        """A line for `eit3d info` that lists the columns with the units they were read in, and
        those that are unused.
        """
        names = self.layout.titles or [str(index + 1) for index in range(len(self.layout.columns))]
        used = [f"{names[index]}{how}" for index, how in sorted(self.read.items())]
        unused = [names[index] for index in self.unread()]
        shown = used if len(used) <= 12 else [*used[:3], "…", used[-1]]
        not_used = "not used: " + ", ".join(unused) if unused else ""
        return "; ".join(filter(None, (", ".join(shown), not_used)))


def _read_as(size: float, base: str) -> str:
    """How a column was read, such as " as mV", for a unit that is `size` times the `base` unit."""
    prefixes = {1: "", 1e-3: "m", 1e-6: "µ", 1e-9: "n", 1e-2: "c", 1e3: "k", 1e6: "M"}
    return f" as {prefixes[size]}{base}" if size in prefixes else f" as {size:.4g} {base}"


def read_table(path: Path, limit: int, least: int = 2, most: float = np.inf) -> NumberTable:
    """Read a table from a file of up to `limit` bytes, with at `most` so many lines that have a digit.

    `least` is the smallest count of numbers that can make a row.
    """
    text = read_text(path, limit)
    if text.count("\n") > most and (count := sum(1 for _ in re.finditer(r"\d.*", text))) > most:
        raise InputError(f"its {count:,} lines are more than the limit of {most:,}")
    return NumberTable(path, lay_out(text, least))


def write_columns(path: Path, columns: dict[str, Array]) -> None:
    """Write a CSV file with all digits, from columns by their titles. A complex one becomes `_real` and `_imag`."""
    split = {
        title + suffix: part.tolist()
        for title, values in columns.items()
        for suffix, part in zip(("_real", "_imag") if np.iscomplexobj(values) else ("",), parts(values), strict=True)
    }
    with replacing(path) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows([list(split), *zip(*split.values(), strict=True)])

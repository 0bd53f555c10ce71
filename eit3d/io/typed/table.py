"""Tables of numbers from CSV files. Titles, units and plain statements decide; the rest earns a warning at most."""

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
"""Its index, and the unit in its title."""

_HARMLESS = re.compile(
    r"(^|_)(st?d|stdev|dev|sigma|err|error|var|variance|noise|snr|uncertainty|min|max)(_|$)"
    r"|^(ring|row|layer|level|plane|string|label|name|temp|date|time|index|no$|nr$|id$)"
)
"""Columns whose numbers cannot matter."""


@dataclass(frozen=True, eq=False)
class NumberTable:
    """The columns of a `layout` in the file at `path`. It keeps track of how each has been `read`."""

    path: Path
    layout: Layout
    read: dict[int, str] = field(default_factory=dict)
    doubts: dict[str, None] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.layout.lines)

    @cached_property
    def titles(self) -> list[str]:
        """In lower case, with underscores. There are none if the file has no header."""
        return [plain_title("number" if each == "#" else each) for each in self.layout.titles]

    def texts(self, index: int, most: int | None = SAMPLE) -> list[str]:
        """The first cells of a column."""
        return [each.decode(errors="ignore") for each in self.layout.columns[index][:most].tolist()]

    def name(self, index: int) -> str:
        """How messages refer to a column."""
        title = "".join(self.layout.titles[index : index + 1])
        return f"the column {verbatim(title)}" if title else f"column {index + 1}"

    def rows(self, chosen: Array) -> "NumberTable":
        """The table of these rows alone."""
        columns = [each[chosen] for each in self.layout.columns]
        return replace(self, layout=replace(self.layout, columns=columns, lines=self.layout.lines[chosen]))

    def find(self, *names: str, taken: Collection[int] = (), loose: bool = False) -> Column | None:
        """The column with the plainest title that is one of `names`, which are patterns.

        A unit may follow, or if the title may be `loose` any words.
        """
        filler = "number|no|nr|id|index" if loose else "position|pos|coordinate|coord|value"
        pattern, found = re.compile(rf"(?:{'|'.join(names)})(s)?(?:_(?:{filler}))?(?:_(\w+))?"), []
        for index, title in enumerate(self.titles):
            if index not in taken and (match := pattern.fullmatch(title)):
                strange = bool(match[2]) and (not is_unit(match[2]) or bool(size_of(match[2], "s")))
                is_meant = loose or re.search(r"[(\[/%]", self.layout.titles[index])
                if not strange or (is_meant and not _HARMLESS.search(match[2])):
                    found.append(((strange, bool(match[1])), index, match[2] or ""))
        if len(best := [each[1:] for each in found if each[0] == min(found)[0]]) > 1:
            raise InputError(f"{len(best)} columns are titled like {self.layout.titles[best[0][0]]}; keep one")
        return best[0] if best else None

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that have any number."""
        return [index for index in range(len(self.layout.columns)) if any(map(is_number, self.texts(index)))]

    def numbering(self, index: int) -> Array:
        """A column of numbers that may be written as labels, such as E1 and E2."""
        if is_unit(unit := self.layout.units[index]):
            raise InputError(f"{self.name(index)} cannot be in {unit}; put each unit above its own column")
        if not np.strings.isdigit(cells := self.layout.columns[index]).all():
            labels, places = np.unique(cells, return_inverse=True)
            cells = np.array([re.sub(rb"^[A-Za-z #_]+(?=\d+$)", b"", each) for each in labels.tolist()])[places]
        numbers, units = self._numbers([index], cells[:, None], gaps=False, imaginary=False)
        if units is not None or not np.isfinite(numbers).all():
            raise InputError(f"column {index + 1} must hold finite numbers")
        self.read[index] = ""
        return numbers[:, 0]

    def measures(
        self, columns: Sequence[Column], base: str, default: float = 1.0, gaps: bool = False, imaginary: bool = False
    ) -> Array:
        """Columns of one kind, (rows, columns), in the `base` unit. With `gaps`, an empty cell is NaN.

        A meter's overload is NaN too, or infinite if it is a current.

        A unit may stand in the cell, in a column of units, with the title, or in a remark. Else its size is the
        `default`.
        """
        indices = [index for index, _ in columns]
        values, own = self._numbers(indices, np.array([self.layout.columns[k] for k in indices]).T, gaps, imaginary)
        remarked = cache(lambda: self._remarked_size(base, default))
        titled = [self._titled_size(index, unit, base) for index, unit in columns]
        for place, index in enumerate(indices):
            units, name = self._units_beside(index, base), self.name(index)
            if own is not None:
                units = own[:, place] if units is None else np.where(own[:, place], own[:, place], units)
            kinds, rows = np.unique([b""] if units is None else units, return_inverse=True)
            sizes = np.array([unit_size(x.decode(), base, name) if x else titled[place] or np.nan for x in kinds])[rows]
            if (unstated := np.isnan(sizes) & ~np.isnan(values[:, place])).any():
                if not (general := remarked()) and (kinds.any() or set(titled) - {None, default}):
                    line = self.layout.lines[unstated.argmax()]
                    raise InputError(f"line {line}: {name} has no unit, though others have; give each one")
                sizes = np.nan_to_num(sizes, nan=general or default)
            if base in ("V", "A", "ohm", "ohm_m") and (overloads := np.abs(values[:, place]) > OVERLOAD).any():
                line, values[overloads, place] = (
                    self.layout.lines[overloads.argmax()],
                    np.inf if base == "A" else np.nan,
                )
                self.doubts[f"line {line}: {name} has an overload, which is left out ({overloads.sum()} in all)"] = None
            self.read[index] = _as(sizes[0], base) if np.ptp(sizes) == 0 else " in several units"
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
        texts, units = zip(*(split_unit(each.decode(errors="ignore")) for each in distinct.tolist()), strict=True)
        values = [complex_number(x) if (real := real_number(x)) is None and imaginary else real for x in texts]
        if None in values:
            row, column = np.argwhere(np.array([each is None for each in values])[places])[0]
            cell = self.layout.columns[indices[column]][row].decode(errors="ignore")[:40]
            raise InputError(f"line {self.layout.lines[row]}, column {indices[column] + 1}: {cell!r} is not a number")
        return np.array(values)[places], np.array([each.encode() for each in units])[places] if any(units) else None

    def _without_thousands(self, cells: Array) -> Array:
        """Some `cells` (rows, columns) without any mark that parts thousands."""
        if np.strings.isdigit(cells).all():
            return cells
        text, delimiter = b"\n".join(cells.ravel().tolist()).decode(errors="ignore"), self.layout.delimiter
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
        titles = self.titles or [""] * len(self.layout.columns)
        return [k for k, title in enumerate(titles) if re.search(r"(^|_)units?$|^$", title) and k not in self.numeric]

    def _units_beside(self, index: int, base: str) -> Array | None:
        """Those in the next column of units that suits this one."""
        for other in sorted(self._unit_columns, key=lambda each: (each < index, each)):
            owner = re.sub(r"_?units?$", "", self.titles[other]) if self.titles else ""
            suits = all(size_of(each, base) for each in set(self.texts(other)) - {""})
            if self.titles[index].startswith(owner) if owner else suits:
                self.read[other] = ""
                return self.layout.columns[other]
        return None

    def _titled_size(self, index: int, titled: str, base: str) -> float | None:
        units = [each for each in (titled, self.layout.units[index]) if each]
        sizes = {unit_size(each, base, self.name(index)) for each in units}
        if len(sizes) > 1:
            raise InputError(f"{self.name(index)} has the units {' and '.join(units)}; keep one")
        return min(sizes, default=None)

    def _remarked_size(self, base: str, default: float) -> float | None:
        """That of plain statements above or below the rows, if they agree. Any other one is quoted."""
        first, last = self.layout.lines[[0, -1]]
        outside = [line for number, line in self.layout.remarks[:SAMPLE] if not first <= number < last + (first < last)]
        sizes = {size for line in outside for size in stated_sizes(line, base)}
        size = sizes.pop() if len(sizes) == 1 else None
        for number, line in self.layout.remarks[:SAMPLE]:
            if (stated_sizes(line, base) | (set() if size else mentioned_sizes(line, base))) - {size or default}:
                advice = f"values are read{_as(size or default, base)}; put any other unit into the titles"
                self.doubts[f"line {number} says {line.strip()[:80]!r}, but {advice}"] = None
        return size

    def check_rest(self) -> None:
        """Warn of whatever has not been read, unless it cannot matter."""
        has_currents = any(each.endswith("A") for each in self.read.values())
        doubts = [*self.doubts, *(f"line {k} is passed over: {line.strip()[:80]!r}" for k, line in self.layout.strays)]
        for number, line in self.layout.remarks[:SAMPLE]:
            if not has_currents and re.search(r"(?i)\b(current|drive)\b[^\d,;]{0,12}[,;]? *\d", line[:1000]):
                doubts.append(f"the current on line {number} is not used; give it as a column, or with --current")
            elif states_a_factor(line):
                doubts.append(f"line {number} says {line.strip()[:80]!r}, which is not applied to the values")
        for index in sorted(set(range(len(self.layout.columns))) - self.read.keys()):
            title, texts = "".join(self.titles[index : index + 1]), list(filter(None, self.texts(index)))
            if not re.search(r"(^|_)units?$|^valid$", title):
                texts = [] if _HARMLESS.search(title) else [x for x in texts if is_number(x)]
            if texts and set(map(real_number, texts)) not in ({0}, {1}):
                doubts.append(f"{self.name(index)} is not used, which has {texts[0]!r}")
        for doubt in doubts[:10]:
            warn_about(self.path, doubt)

    def account(self) -> str:
        """The columns as they have been read."""
        names = self.layout.titles or [str(index + 1) for index in range(len(self.layout.columns))]
        used = [f"{names[index]}{how}" for index, how in sorted(self.read.items())]
        unused = [name for index, name in enumerate(names) if index not in self.read]
        shown = used if len(used) <= 12 else [*used[:3], "…", used[-1]]
        return "; ".join(filter(None, (", ".join(shown), "not used: " * bool(unused) + ", ".join(unused))))


def _as(size: float, base: str) -> str:
    prefixes = {1: "", 1e-3: "m", 1e-6: "µ", 1e-9: "n", 1e-2: "c", 1e3: "k", 1e6: "M"}
    return f" as {prefixes[size]}{base}" if size in prefixes else f" as {size:.4g} {base}"


def read_table(path: Path, limit: int, least: int = 2, most: float = np.inf) -> NumberTable:
    """With `least` as in `lay_out`, from a file of up to `limit` bytes and at `most` so many lines with a digit."""
    text = read_text(path, limit)
    if text.count("\n") > most and (count := sum(1 for _ in re.finditer(r"\d.*", text))) > most:
        raise InputError(f"its {count:,} lines are more than the limit of {most:,}")
    return NumberTable(path, lay_out(text, least))


def write_columns(path: Path, columns: dict[str, Array]) -> None:
    """A CSV file with all digits. A complex column becomes two."""
    split = {
        title + suffix: part.tolist()
        for title, values in columns.items()
        for suffix, part in zip(("_real", "_imag") if np.iscomplexobj(values) else ("",), parts(values), strict=True)
    }
    with replacing(path) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows([list(split), *zip(*split.values(), strict=True)])

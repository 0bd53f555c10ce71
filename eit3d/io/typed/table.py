"""Tables of numbers from CSV files. Whatever could change a number is used, or named in an error or a warning."""

import csv
import re
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from eit3d.errors import Eit3dWarning, InputError
from eit3d.io.text import read_text
from eit3d.io.typed.layout import Layout, is_number, lay_out, split_unit
from eit3d.io.typed.numerals import TWO_WAYS, Marks, ambiguity, complex_number, real_number
from eit3d.io.typed.units import is_unit, plain_title, size_of, stated_units, unit_size
from eit3d.runtime.arrays import Array, parts
from eit3d.runtime.atomic import replacing

type Column = tuple[int, str]
"""Its index, and what follows the name in its title, which should be a unit."""

_GAPS = ("", "NA", "#N/A")
_ASIDE = re.compile(r"(^|_)(st?d|stdev|dev|sigma|err|error|var|variance|noise|snr|uncertainty|min|max|units?)(_|$)")
"""Columns that say something about a quantity, and are not that quantity."""
_HARMLESS = re.compile(r"(ring|row|layer|level|plane|string|label|name|note|comment|temp|date|time|index|no|nr|id)")
_FACTORS = r"(gain|scale|scaling|factor|multiplier|multipl(?:y|ied)[ _]by|divided?[ _]by|polarity|sign|offset|exponent)"
_AMOUNT = r"([-+]?\d[\d.]*(?:,\d+)?(?:e[-+]?\d+|\^[-+]?\d+)?)"
_REMARKED_FACTORS = [
    re.compile(each, re.IGNORECASE)
    for each in (
        rf'(?<!full.)\b{_FACTORS}\b[\s:=,;"x×*]*{_AMOUNT}',
        rf"\b((?:units|steps|multiples) of|(?:scaled|amplified) by) {_AMOUNT}",
        rf"\b(amplifi\w+|voltages?|currents?|values?|readings?)[ :(\[]+[x×*] ?{_AMOUNT}",
    )
]


@dataclass(frozen=True, eq=False)
class NumberTable:
    """The columns of a `layout` in the file at `path`. It keeps track of how each has been `read`."""

    path: Path
    layout: Layout
    read: dict[int, str] = field(default_factory=dict)

    @cached_property
    def titles(self) -> list[str]:
        """In lower case, with underscores. There are none if the file has no header."""
        return [plain_title("number" if each == "#" else each) for each in self.layout.titles]

    @property
    def cells(self) -> list[list[str]]:
        """The text of each, (rows, columns)."""
        return self.layout.cells

    def name(self, index: int) -> str:
        """How messages refer to a column."""
        return (
            f"the column {self.layout.titles[index]}" if any(self.titles[index : index + 1]) else f"column {index + 1}"
        )

    def rows(self, chosen: Array) -> "NumberTable":
        """The table of these rows alone."""
        cells, lines = ([each[row] for row in chosen] for each in (self.cells, self.layout.lines))
        return NumberTable(self.path, replace(self.layout, cells=cells, lines=lines), self.read)  # type: ignore[arg-type]

    def find(self, *names: str, taken: Collection[int] = ()) -> Column | None:
        """The column whose title is one of `names`, which are patterns. One with a unit or nothing more comes first."""
        pattern = re.compile(rf"(?:{'|'.join(names)})s?(?:_(?:position|pos|coordinate|coord|value))?(?:_(\w+))?")
        matches = {index: pattern.fullmatch(title) for index, title in enumerate(self.titles) if index not in taken}
        found = [(index, each[1] or "") for index, each in matches.items() if each and not _ASIDE.search(each[0])]
        found = [each for each in found if not each[1] or is_unit(each[1])] or found
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are titled like {self.layout.titles[found[0][0]]}; keep one")
        return found[0] if found else None

    def numeric(self) -> list[int]:
        """The columns that have any number."""
        return [index for index in range(len(self.cells[0])) if any(is_number(row[index]) for row in self.cells)]

    def numbering(self, index: int) -> Array:
        """A column of numbers that may be written as labels, such as E1 and E2."""
        if is_unit(unit := self.layout.units[index]):
            raise InputError(f"{self.name(index)} cannot be in {unit}; put each unit above its own column")
        texts = re.sub(r"(?m)^[A-Za-z #_]+(?=\d+$)", "", "\n".join(row[index] for row in self.cells)).split("\n")
        numbers = self._numbers(index, texts, gaps=False, imaginary=False)
        if not np.isfinite(numbers).all():
            raise InputError(f"column {index + 1} must hold finite numbers")
        self.read[index] = ""
        return numbers

    def measures(
        self,
        columns: Sequence[Column],
        base: str,
        default: float = 1.0,
        gaps: bool = False,
        imaginary: bool = False,
        beside: Sequence[Column] = (),
    ) -> Array:
        """Columns of one kind, (rows, columns), in the `base` unit. With `gaps`, an empty cell is NaN.

        A unit may stand in the cell, in a column of units, with the title, or in a remark. If there is none, its size
        is the `default`, unless these columns or those `beside` them have another.
        """
        values, sizes = [], []
        for index, titled in columns:
            texts, own = [row[index] for row in self.cells], [""] * len(self.cells)
            if re.search(r"(?m)[^\W\d_]$", "\n".join(texts)):
                texts, own = map(list, zip(*map(split_unit, texts), strict=True))
            values.append(self._numbers(index, texts, gaps, imaginary))
            units = [one or other for one, other in zip(own, self._units_beside(index, base), strict=True)]
            size = {unit: unit_size(unit, base, self.name(index)) for unit in set(units) - {""}}
            size[""] = self._titled_size(index, titled, base) or np.nan
            sizes.append([size[unit] for unit in units])
        numbers, scales = np.column_stack(values), np.array(sizes).T
        unstated = np.isnan(scales) & ~np.isnan(numbers)
        stated = set(scales[~np.isnan(scales)].tolist()) | {
            self._titled_size(*each, base) or default for each in beside
        }
        general = self._remarked_size(base, default) if unstated.any() else None
        if unstated.any() and not general and stated - {default}:
            row, column = np.argwhere(unstated)[0]
            where = f"line {self.layout.lines[row]}: " * (not unstated[:, column].all())
            raise InputError(f"{where}{self.name(columns[column][0])} has no unit, though others have; give each one")
        scales[np.isnan(scales)] = general or default
        for (index, _), own_scales in zip(columns, scales.T, strict=True):
            self.read[index] = (
                f" as {_written(own_scales[0], base)}" if np.ptp(own_scales) == 0 else " in several units"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            return numbers * scales

    def _numbers(self, index: int, texts: list[str], gaps: bool, imaginary: bool) -> Array:
        texts = self._without_thousands(index, texts)
        if "_" not in "".join(texts):
            with suppress(ValueError):
                return np.array(list(map(float, texts)))
        values: list[complex | None] = [np.nan if gaps and each in _GAPS else real_number(each) for each in texts]
        for row in [row for row, each in enumerate(values) if each is None]:
            values[row] = complex_number(texts[row]) if imaginary else None
            if values[row] is None:
                line, cell = self.layout.lines[row], self.cells[row][index]
                raise InputError(f"line {line}, column {index + 1}: {cell[:40]!r} is not a number")
        return np.array(values)

    @cached_property
    def _marks(self) -> Marks:
        """Those of the cells that are numbers alone."""
        return Marks.of(" ".join(re.findall(r"(?m)^[-+\d.,eEdD]+$", "\n".join(map("\n".join, self.cells)))))

    def _without_thousands(self, index: int, texts: list[str]) -> list[str]:
        """What 1,250 means, the other numbers of its column tell, or those of the table, or else the delimiter."""
        joined = "\n".join(texts)
        doubtful = {each[1]: each for each in reversed(list(TWO_WAYS.finditer(joined)))}
        if self.layout.delimiter == "," and "," not in joined:  # Such a file has decimal points.
            return texts
        for mark, first in doubtful.items():
            groups = Marks.of(joined).groups(mark)
            groups = self._marks.groups(mark) if groups is None else groups
            if groups:
                texts = [TWO_WAYS.sub(lambda each, mark=mark: each[0].replace(mark, ""), text) for text in texts]  # type: ignore[misc]
            elif groups is None and not self._is_decimal(first, joined):
                line = self.layout.lines[joined.count("\n", 0, first.start())]
                raise ambiguity(first, f"line {line}, column {index + 1}")
        return texts

    def _is_decimal(self, number: re.Match[str], column: str) -> bool:
        """Beside 980, the number 1.250 is nearer to its neighbours if it is read as 1250."""
        mark, delimiter = number[1], self.layout.delimiter
        largest = max(map(int, re.findall(r"(?m)^[-+]?(\d{1,3})$", column)), default=0)
        values = (float(each[0].replace(",", ".")) for each in TWO_WAYS.finditer(column))
        return (mark == "." or delimiter == ";") and not self._marks.decimal - {mark} and largest < 32 * max(values)

    @cached_property
    def _unit_columns(self) -> list[int]:
        titles = self.titles or [""] * len(self.cells[0])
        return [
            index
            for index, title in enumerate(titles)
            if re.search(r"(^|_)units?$", title) or (not title and all(is_unit(row[index]) for row in self.cells))
        ]

    def _units_beside(self, index: int, base: str) -> list[str]:
        """Those in the next column of units that suits this one."""
        for other in sorted(self._unit_columns, key=lambda each: (each < index, each)):
            owner = re.sub(r"_?units?$", "", self.titles[other]) if self.titles else ""
            units = [row[other] for row in self.cells]
            if self.titles[index].startswith(owner) if owner else any(size_of(each, base) for each in set(units)):
                self.read[other] = ""
                return units
        return [""] * len(self.cells)

    def _titled_size(self, index: int, titled: str, base: str) -> float | None:
        units = [each for each in (titled, self.layout.units[index]) if each]
        sizes = {unit_size(each, base, self.name(index)) for each in units}
        if len(sizes) > 1:
            raise InputError(f"{self.name(index)} has the units {' and '.join(units)}; keep one")
        return min(sizes, default=None)

    def _remarked_size(self, base: str, default: float) -> float | None:
        """A remark between the rows could be meant for some of them alone, so it must agree with the rest."""
        found = {
            unit_size(unit, base, "the table"): (number, unit)
            for number, line in self.layout.remarks
            for unit in stated_units(line, base)
        }
        first, last = self.layout.lines[0], self.layout.lines[-1]
        between = any(
            first <= number <= last and first < last and size != default for size, (number, _) in found.items()
        )
        if len(found) > 1 or between:
            said = " and ".join(f"line {number} speaks of {unit}" for number, unit in found.values())
            raise InputError(f"{said}; put the unit into each column's title")
        return min(found, default=None)

    def check_rest(self) -> None:
        """Name whatever has not been read, unless it cannot matter."""
        for number, line in self.layout.remarks:
            for pattern in _REMARKED_FACTORS:
                if (factor := pattern.search(line[:1000])) and real_number(factor[2]) != _neutral(factor[1].lower()):
                    raise InputError(
                        f"line {number} states {factor[0]!r}; apply that to the values, and delete the line"
                    )
            has_currents = any(each.endswith("A") for each in self.read.values())
            if not has_currents and re.search(r"(?i)\b(current|drive)\b[^\d,;]{0,12}[,;]? *\d", line[:1000]):
                message = (
                    f"{self.path}: the current on line {number} is not used; give it as a column, or with --current"
                )
                warnings.warn(message, Eit3dWarning, stacklevel=1)
        for index in sorted(set(range(len(self.cells[0]))) - self.read.keys()):
            title, texts = "".join(self.titles[index : index + 1]), {row[index] for row in self.cells} - {""}
            if factor := re.search(rf"(?:^|_){_FACTORS}(?:_|$)", title):
                if {real_number(each) for each in texts} - {_neutral(factor[1])}:
                    raise InputError(f"{self.name(index)} would change the values; apply it to them, and delete it")
            elif index in self._unit_columns:
                raise InputError(f"{self.name(index)} has {min(texts)!r}, which is an unknown unit for any other")
            elif not (_ASIDE.search(title) or _HARMLESS.match(title)) and any(map(_is_nonzero, texts)):
                warnings.warn(f"{self.path}: {self.name(index)} is not used", Eit3dWarning, stacklevel=1)

    def account(self) -> str:
        """The columns as they have been read."""
        names = self.layout.titles or [str(index + 1) for index in range(len(self.cells[0]))]
        used = [f"{names[index]}{how}" for index, how in sorted(self.read.items())]
        unused = [name for index, name in enumerate(names) if index not in self.read]
        shown = used if len(used) <= 12 else [*used[:3], "…", used[-1]]
        return "; ".join(filter(None, (", ".join(shown), "not used: " * bool(unused) + ", ".join(unused))))


def _is_nonzero(cell: str) -> bool:
    return is_number(cell) and real_number(cell) != 0


def _neutral(factor: str) -> float:
    return 0 if factor in ("offset", "exponent") else 1


def _written(size: float, base: str) -> str:
    prefixes = {1: "", 1e-3: "m", 1e-6: "µ", 1e-9: "n", 1e-2: "c", 1e3: "k", 1e6: "M"}
    return prefixes[size] + base if size in prefixes else f"{size:.4g} {base}"


def read_table(path: Path, limit: int, least: int = 2, most: float = np.inf) -> NumberTable:
    """Read past any title, comments and empty rows, up to a row with at `least` so many numbers.

    The file may have `limit` bytes, and at `most` so many lines with a digit.
    """
    lines = read_text(path, limit).split("\n")
    if len(lines) > most and (count := sum(bool(re.search(r"\d", each)) for each in lines)) > most:
        raise InputError(f"its {count:,} lines are more than the limit of {most:,}")
    return NumberTable(path, lay_out(list(enumerate(lines, 1)), least))


def write_columns(path: Path, columns: dict[str, Array]) -> None:
    """A CSV file with all digits. A complex column becomes two."""
    split = {
        title + suffix: part.tolist()
        for title, values in columns.items()
        for suffix, part in zip(("_real", "_imag") if np.iscomplexobj(values) else ("",), parts(values), strict=True)
    }
    with replacing(path) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows([list(split), *zip(*split.values(), strict=True)])

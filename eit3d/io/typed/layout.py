"""A text as lines, and a line as cells.

Which lines of a text are a table's titles, its units, its rows, or remarks on it.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from eit3d.errors import InputError
from eit3d.io.typed.numerals import complex_number, real_number
from eit3d.io.typed.units import is_unit, plain_title
from eit3d.limits import MAX_COLUMNS
from eit3d.runtime.arrays import Array

type Line = tuple[int, str]
"""Its number and its text."""

COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+""")
"""A spreadsheet's #N/A or #DIV/0! is a bad cell, and no comment."""
_BLANK = re.compile(r'[\s,;|"#%]*|\W*[-=*~]{3}\W*')
_QUOTED = r'(?<![^,;\t| \n])"(?:[^"\n]|""|\n(?![^"\n]*\d[,;\t| ]+[-+.]?\d)){1,2000}+"(?![^,;\t| \n])'
"""A cell in quotes may go on in the next line, unless that has two numbers in a row."""


def blocks_of(text: str) -> Iterator[Line]:
    """Some thousand lines at a time, with the number of the first. None ends within quotes."""
    number, block = 1, ""
    for found in re.finditer(r"(?:.*+\n?){1,10000}+", text):
        block += found[0]
        if block and (block.count('"') % 2 == 0 or block != found[0] or found.end() == len(text)):
            yield number, block
            number, block = number + block.count("\n"), ""


def lines_of(number: int, text: str) -> Iterator[Line]:
    """All but the empty ones and the rules, from that `number` on."""
    for found in re.finditer(rf'(?:[^"\n]++|{_QUOTED}|")*+\n?' if '"' in text else r"[^\n]*\n?", text):
        line = found[0].removesuffix("\n")
        if len(line) > MAX_COLUMNS and (len(line) > 50 * MAX_COLUMNS or max(map(line.count, ",;\t|")) > MAX_COLUMNS):
            raise InputError(f"line {number} is longer than the limit of {MAX_COLUMNS:,} columns")
        if line[:1].isalnum() or re.search(r"\w", line) or not _BLANK.fullmatch(line[:1000]):
            yield number, line.replace("\n", " ")
        number += 1 + line.count("\n")


def delimiter_of(lines: list[Line]) -> str:
    """The first that sets numbers apart in most of the last lines. Beside any other, a comma is a decimal mark."""
    last = [line[:2000] for _, line in lines if re.search(r"\d", line) and not COMMENT.match(line)][-20:]
    counts = {x: sum(x in line + " " and any(map(is_number, cells_of(line, x))) for line in last) for x in ";\t|, "}
    delimiter = next((each for each, count in counts.items() if 2 * count > max(counts.values())), " ")
    spaced = all(re.search(r"\d +[-+]?\d", line) and not re.search(r", | ,|,\S*,", line) for line in last[-3:])
    return " " if delimiter == "," and spaced else delimiter


def cells_of(line: str, delimiter: str) -> list[str]:
    """Up to any comment at its end."""
    if delimiter == " " and len(line) < 10_000 and ("(" in line or "[" in line or " in " in line):  # as in x (cm)
        line = re.sub(r"(?<=\w) (?=[(\[][^\d.+-].*?[)\]])| (?=in [^\d\s]+$)|(?<= in) (?=[^\d\s]+$)", "_", line)
    if '"' not in line:
        cells = line.partition(" # ")[0].split(delimiter.strip(" ") or None)
    else:
        line = line.replace("\t", " ") if delimiter == " " else line
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"not a CSV file: {error}") from None
    if len(cells) > MAX_COLUMNS + 1:
        raise InputError(f"a line is longer than the limit of {MAX_COLUMNS:,} columns")
    return list(map(str.strip, cells))


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "5 mV". Any other cell has no unit."""
    found = re.fullmatch(r"(.{0,80}[\d.)])\s*([^\W\d_]{1,20})", cell)
    return (found[1], found[2]) if found and is_unit(found[2]) else (cell, "")


@lru_cache(1024)
def is_number(cell: str) -> bool:
    """A real or a complex one, perhaps with a unit."""
    return real_number(split_unit(cell)[0]) is not None or complex_number(cell) is not None


def is_gap(cell: str) -> bool:
    """Whether a program wrote it in place of a number."""
    return bool(re.fullmatch(r"NA|(?i:#?n/a)|#[A-Z/0]+[!?]", cell))


ELECTRODE_TITLES = ("electrode", "number", "no", "nr", "id", "index", "channel")
_TITLES = {*ELECTRODE_TITLES, *"xyzabmnuvir", "c1", "c2", "p1", "p2", "pattern", "frame", "current", "voltage"}
_TITLES |= {"resistance", "impedance", "re", "im", "real", "imag", "magnitude", "phase", "radius", "diameter"}
_PROSE = {"and", "of", "the", "are", "coordinates", "positions"}
_MAX_CELL, SAMPLE = 100, 2000
"""The bytes that are kept of a cell, and the rows that tell what a column holds."""

type _Rows = tuple[Array, list[Array]]
"""The number and the length of each (rows, 2), and their columns."""


@dataclass
class Layout:
    """The `columns` of UTF-8 cells on some `lines`, with their `titles` and `units` as written, or "" for none.

    `remarks` are all other lines. Some of them are `strays`, which stand among the rows or look like one.
    """

    delimiter: str
    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    columns: list[Array] = field(default_factory=list)
    lines: Array = field(default_factory=lambda: np.zeros(0, int))
    remarks: list[Line] = field(default_factory=list)
    strays: list[Line] = field(default_factory=list)


def lay_out(text: str, least: int) -> Layout:
    """The first row has two numbers, or failing that the `least`."""
    blocks = blocks_of(text)
    head = list(lines_of(*next(blocks, (1, ""))))
    layout = Layout(delimiter := delimiter_of(head))
    sample = trimmed(cells_of(head[first := _first_row(head, delimiter, least)][1], delimiter))
    numeric = [index for index, each in enumerate(sample) if is_number(each)]
    above = [_cells_above(line, delimiter, len(sample), numeric[-1] + 1) for _, line in head[:first]]
    apart = [delimiter != " " and not COMMENT.match(line) for _, line in head[:first]]
    place = _header(above, apart, len(sample), delimiter == " ")
    layout.titles = [] if place is None else above[place]
    for index, ((number, line), row) in enumerate(zip(head, above, strict=False)):
        below, is_wide = place is not None and index > place, len(cells_of(line, delimiter)) > 1
        is_row = any(map(is_number, row)) and all(is_number(each) or is_gap(each) for each in row if each)
        units = _units(row, len(layout.titles) or len(sample), apart[index], strictly=not (below and apart[index]))
        if units and (below or index + 1 == (first if place is None else place)):
            layout.units = [" ".join({*each} - {""}) for each in zip_longest(layout.units, units, fillvalue="")]
        elif below and not re.search(r"\w", line) and {"a", "pattern"} & set(map(plain_title, layout.titles)):
            pass  # Dashes say that there are no units. Where the rows' order counts, they may be a lost row.
        elif (below and is_wide) or (is_row and any(map(is_gap, row))):
            continue
        elif index != place:
            is_lost = (is_row and below) or (place is None and (_is_sure(row) or (is_row and is_wide)))
            layout.remarks.append((number, line))
            layout.strays += [(number, line)] * (is_lost and not COMMENT.match(line))
        head[index] = number, ""
    rest = (_plain_rows(*each, delimiter, numeric) or _rows(lines_of(*each), layout, numeric) for each in blocks)
    _fill(layout, [_rows(head, layout, numeric), *rest])
    return layout


def is_known(title: str) -> bool:
    """Whether it begins like one that some table has."""
    return plain_title(title).partition("_")[0].removesuffix("s") in _TITLES


def _first_row(lines: list[Line], delimiter: str, least: int) -> int:
    """The index of the first line that is mostly numbers. Those shortly before the titles are settings, and no rows."""
    rows = [[] if COMMENT.match(line) else trimmed(cells_of(line, delimiter)) for _, line in lines[:100]]
    start = next((index for index, row in enumerate(rows[:-1]) if _is_sure(row)), 0)
    counts = {}
    for index, (_, line) in enumerate(lines[start:], start):
        row = [] if COMMENT.match(line) else trimmed(cells_of(line, delimiter))
        counts[index] = 0 if _counts_columns(row) else sum(map(is_number, row)), len(row)
        if counts[index][0] >= 2 and 2 * counts[index][0] > sum(map(bool, row)):
            return index
    single, several = [k for k, each in counts.items() if each == (1, 1)], [k for k, n in counts.items() if n[0] >= 2]
    choices = single if least == 1 and len(single) > len(several) else several
    if not (choices := choices or [index for index, (count, _) in counts.items() if count >= least]):
        raise InputError("no rows of numbers were found")
    return choices[0]


def _is_sure(row: list[str]) -> bool:
    known = {plain_title(each).partition("_")[0] for each in row if is_known(each)}
    return (
        len(known) >= 2 and (len(known) >= 3 or 2 * len(known) > sum(map(bool, row))) and not any(map(is_number, row))
    )


def _counts_columns(row: list[str]) -> bool:
    """Whether it is the header of a matrix whose columns go by their numbers."""
    corner, *rest = row or [""]
    counted = rest in ([str(each) for each in range(start, start + len(rest))] for start in (0, 1))
    return counted and len(rest) > 1 and (not corner or plain_title(corner).removesuffix("s") in ELECTRODE_TITLES)


def _header(above: list[list[str]], apart: list[bool], width: int, spaced: bool) -> int | None:
    """The index of the line that is most like titles. Unknown ones are set `apart` as cells are, or are numbered."""
    found = []
    for index, (row, is_apart) in enumerate(zip(above, apart, strict=True)):
        known, filled = sum(map(is_known, row)), sum(map(bool, row))
        is_prose = (any(map(is_number, row)) and not _counts_columns(row)) or _PROSE & {*row}
        if is_prose or (_units(row, len(row), True, strictly=False) and known < 3):
            continue
        fits, is_numbered = len(row) == width, all(re.search(r"\D\d|[)\]]$", each) for each in row[1:])
        if _is_sure(row) and (fits or is_apart or (known >= 3 and (known == filled < width or not spaced))):
            found.append((2, len(row) >= width, is_apart, known, index))
        elif (fits and is_numbered and width > 1) or (is_apart and (len(row) >= width or known >= 3)):
            is_full = (filled >= min(3, width) or _counts_columns(row)) and (known > 0 or width > 1)
            found += [(1, True, is_apart, known >= 3, index)] * (is_full or (width == 1 == known))
    return max(found)[-1] if found else None


def _cells_above(line: str, delimiter: str, width: int, numbers: int) -> list[str]:
    """The cells of a line above rows that have this `width`, and so many up to their last number.

    A comment often has another delimiter than they have. Titles between spaces may lack that of the rows' numbers.
    """
    if marker := COMMENT.match(line):
        line = '"' * marker[0].count('"') + re.sub(r"(?i)^\s*(columns?|format|header)\s*:", "", line[marker.end() :])
        delimiter = next((each for each in delimiter.strip(" ") + ";\t|," if each in line), " ")
    row = trimmed(cells_of(line.strip(" "), delimiter))
    if marker and row and not row[0]:  # The # is a title itself.
        return ["#", *row[1:]]
    return ["#", *row] if (marker or delimiter == " ") and len(row) + 1 == width == numbers and _is_sure(row) else row


def _units(written: list[str], width: int, apart: bool, strictly: bool) -> list[str]:
    """Each column's, if all words are units, or unless `strictly` half of them. A list in another shape is a remark."""
    row = [each if plain_title(each) not in ("", "unit", "units", "no") else "" for each in written]
    units, is_list = list(filter(is_unit, row)), len(row) != width and all(written[:1]) and (len(row) < 3 or not apart)
    if is_list or not units or (2 - strictly) * len(units) < sum(map(bool, row)):
        return []
    # Beside units that change nothing, other words need not be meant as units.
    return row if any(plain_title(each) not in ("a", "v") for each in units) else [x * is_unit(x) for x in row]


def _rows(lines: Iterable[Line], layout: Layout, numeric: list[int]) -> _Rows:
    """Those with more numbers and gaps than text in the `numeric` columns. The other lines join the remarks."""
    numbers, rows = [], []
    for number, line in filter(lambda each: each[1], lines):
        row = [] if COMMENT.match(line) else cells_of(line, layout.delimiter)
        votes = [row[k].isdecimal() or is_number(row[k]) or is_gap(row[k]) for k in numeric[:9] if any(row[k : k + 1])]
        if 2 * sum(votes) > len(votes):
            numbers.append((number, len(row)))
            rows.append(row)
            layout.remarks += [(number, line.partition(" # ")[2])] * (" # " in line and '"' not in line)
        else:
            words = list(filter(plain_title, row))
            layout.remarks.append((number, line))
            layout.strays += [(number, line)] * (bool(row) and not (words and all(map(is_unit, words))))
    columns = ["\n".join(each).encode().split(b"\n") for each in zip_longest(*rows, fillvalue="")]
    return np.array(numbers, int).reshape(-1, 2), list(map(_packed, columns))


def _plain_rows(number: int, text: str, delimiter: str, numeric: list[int]) -> _Rows | None:
    """The same far sooner, for lines without quotes or remarks that all have as many cells, and begin with a number."""
    mark, lines = delimiter.strip(" ").encode() or None, text.encode().splitlines()
    counts = {each.count(mark) + 1 if mark else len(each.split()) for each in lines}
    if len(counts) > 1 or (width := min(counts)) <= numeric[-1] or re.search(r'["#%/(\[]', text) or width > MAX_COLUMNS:
        return None
    cells = (mark or b" ").join(lines).split(mark)
    columns: list[Array] = [np.strings.strip(_packed(cells[index::width])) for index in range(width)]
    if not np.strings.isdigit(np.strings.lstrip(columns[numeric[0]], b"+-.").astype("S1")).all():
        return None
    return np.column_stack([number + np.arange(len(lines)), np.full(len(lines), width)]), columns


def _packed(cells: list[bytes]) -> Array:
    """Short texts take a tenth of the memory this way. No number is as long as the cells that are cut."""
    return np.array(cells, f"S{min(max(1, max(map(len, cells))), _MAX_CELL)}")


def _fill(layout: Layout, rows: list[_Rows]) -> None:
    """Spreadsheets pad rows with empty cells, and people leave empty columns between others or notes off the end."""
    counts, blocks = zip(*rows, strict=True)
    layout.lines, lengths = np.vstack(counts).T
    if not len(lengths):
        raise InputError("no rows of numbers were found")
    columns = [
        np.concatenate([np.zeros(len(n), "S1") if x is None else x for x, n in zip(parts, counts, strict=True)])
        for parts in zip_longest(*blocks)
    ]
    shortest, titled = lengths.min(), len(layout.titles) or len(columns)
    for index in range(min(shortest, titled), len(columns)):
        numbers = np.array([is_number(each.decode(errors="ignore")) for each in columns[index][:SAMPLE]])
        if index >= titled and numbers.any():
            row, expected = numbers.argmax(), f"the header has {titled}"
        elif index >= shortest and 2 * numbers.sum() > len(numbers):
            row, expected = lengths.argmin(), f"others have {index + 1}"
        else:
            continue
        hint = "; with decimal commas, part the cells by semicolons, and drop any thousands separators"
        hint = hint * (layout.delimiter == ",") if index >= titled else "; is the file truncated?"
        raise InputError(f"line {layout.lines[row]} has {lengths[row]} cells, but {expected}{hint}")
    used = [index for index, each in enumerate(columns) if each.astype(bool).any()]
    titles, units = ([*each, *[""] * len(columns)] for each in (layout.titles, layout.units))
    layout.columns, layout.units = [columns[index] for index in used], [units[index] for index in used]
    layout.titles = [titles[index] for index in used if layout.titles]

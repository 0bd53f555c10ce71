"""The layout of a table in a text: its delimiter, and which lines are its titles, its units, its rows or remarks.

`lay_out` is the entry point. The functions before it split a text into lines and a line into cells. Those after it find
the first row, the header and the units, and collect the rows into columns. No cell is converted to a number here.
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
"""A line's number, from 1, and its text."""
type _Rows = tuple[Array, list[Array]]
"""A block of rows: the line number and the count of cells of each (rows, 2), and the columns of their cells."""

COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+""")
"""The marker that begins a comment: #, % or //. A spreadsheet's #N/A or #DIV/0! is a bad cell, and no comment."""
_BLANK = re.compile(r'[\s,;|"#%]*|\W*[-=*~]{3}\W*')
"""A line without content: nothing but delimiters and markers, or a rule such as -----."""
_QUOTED = r'(?<![^,;\t| \n])"(?:[^"\n]|""|\n(?![^"\n]*\d[,;\t| ]+[-+.]?\d)){1,2000}+"(?![^,;\t| \n])'
"""A cell in quotes. It may go on in the next line, unless that has two numbers in a row."""

ELECTRODE_TITLES = ("electrode", "number", "no", "nr", "id", "index", "channel")
"""The titles of a column that numbers the electrodes."""
_TITLES = {*ELECTRODE_TITLES, *"xyzabmnuvir", "c1", "c2", "p1", "p2", "pattern", "frame", "current", "voltage"}
_TITLES |= {"resistance", "impedance", "re", "im", "real", "imag", "magnitude", "phase", "radius", "diameter"}
"""The first words of the titles that eit3d's tables have."""
_PROSE = {"and", "of", "the", "are", "coordinates", "positions"}
"""Words that show a line to be a sentence, and no header."""
_MAX_CELL = 100
"""How many bytes of a cell are kept."""
SAMPLE = 2000
"""How many of the first rows are examined to tell what a column holds. As many remarks are examined."""


def blocks_of(text: str) -> Iterator[Line]:
    """Split a text into blocks of 10,000 lines, each with the number of its first line.

    A block that would end within quotes is joined to the next.
    """
    number, block = 1, ""
    for match in re.finditer(r"(?:.*+\n?){1,10000}+", text):
        block += match[0]
        if block and (block.count('"') % 2 == 0 or block != match[0] or match.end() == len(text)):
            yield number, block
            number += block.count("\n")
            block = ""


def lines_of(number: int, text: str) -> Iterator[Line]:
    """The lines of a text, counted from `number`, without empty ones and rules. A quoted line break is a space."""
    for match in re.finditer(rf'(?:[^"\n]++|{_QUOTED}|")*+\n?' if '"' in text else r"[^\n]*\n?", text):
        line = match[0].removesuffix("\n")
        if len(line) > MAX_COLUMNS and (len(line) > 50 * MAX_COLUMNS or max(map(line.count, ",;\t|")) > MAX_COLUMNS):
            raise InputError(f"line {number} is longer than the limit of {MAX_COLUMNS:,} columns")
        if line[:1].isalnum() or re.search(r"\w", line) or not _BLANK.fullmatch(line[:1000]):
            yield number, line.replace("\n", " ")
        number += 1 + line.count("\n")


def delimiter_of(lines: list[Line]) -> str:
    """The delimiter of a table: the first of semicolon, tab, bar, comma and space that suits most of the last lines.

    A delimiter suits a line if it sets a number apart. Beside any other delimiter, a comma is a decimal mark.
    """
    last = [line[:2000] for _, line in lines if re.search(r"\d", line) and not COMMENT.match(line)][-20:]
    counts = {
        mark: sum(mark in line + " " and any(map(is_number, cells_of(line, mark))) for line in last)
        for mark in ";\t|, "
    }
    delimiter = next((mark for mark, count in counts.items() if 2 * count > max(counts.values())), " ")
    spaced = all(re.search(r"\d +[-+]?\d", line) and not re.search(r", | ,|,\S*,", line) for line in last[-3:])
    return " " if delimiter == "," and spaced else delimiter


def cells_of(line: str, delimiter: str) -> list[str]:
    """Split a line into stripped cells, up to any comment at its end. A space as `delimiter` means any white space."""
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
    """A row without the empty cells at its end."""
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "5 mV". Any other cell has no unit."""
    match = re.fullmatch(r"(.{0,80}[\d.)])\s*([^\W\d_]{1,20})", cell)
    return (match[1], match[2]) if match and is_unit(match[2]) else (cell, "")


@lru_cache(1024)
def is_number(cell: str) -> bool:
    """Whether a cell is a real number, perhaps with a unit, or a complex number."""
    return real_number(split_unit(cell)[0]) is not None or complex_number(cell) is not None


def is_gap(cell: str) -> bool:
    """Whether a cell is what a program writes in place of a missing number, such as NA or #DIV/0!."""
    return bool(re.fullmatch(r"NA|(?i:#?n/a)|#[A-Z/0]+[!?]", cell))


@dataclass
class Layout:
    """A table's cells and the text around them.

    `columns` has an array of UTF-8 cells for each column, and `lines` the line number of each row. `titles` and `units`
    are as written, or "" for a column that has none. Without a header, `titles` is empty. `remarks` are all other
    lines. Some of them are also `strays`, which stand among the rows or look like one, and so may be damaged rows.
    """

    delimiter: str
    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    columns: list[Array] = field(default_factory=list)
    lines: Array = field(default_factory=lambda: np.zeros(0, int))
    remarks: list[Line] = field(default_factory=list)
    strays: list[Line] = field(default_factory=list)


def lay_out(text: str, least: int) -> Layout:
    """Sort the lines of a text into a table's titles, units, rows and remarks.

    The first row is a line with two numbers, or failing that with the `least` count of numbers.
    """
    blocks = blocks_of(text)
    head = list(lines_of(*next(blocks, (1, ""))))
    delimiter = delimiter_of(head)
    layout = Layout(delimiter)
    first = _first_row(head, delimiter, least)
    sample = trimmed(cells_of(head[first][1], delimiter))
    numeric = [index for index, cell in enumerate(sample) if is_number(cell)]
    above = [_cells_above(line, delimiter, len(sample), numeric[-1] + 1) for _, line in head[:first]]
    apart = [delimiter != " " and not COMMENT.match(line) for _, line in head[:first]]
    header_index = _header_index(above, apart, len(sample), delimiter == " ")
    layout.titles = [] if header_index is None else above[header_index]
    for index, ((number, line), row) in enumerate(zip(head, above, strict=False)):
        is_below = header_index is not None and index > header_index
        is_wide = len(cells_of(line, delimiter)) > 1
        is_row = any(map(is_number, row)) and all(is_number(cell) or is_gap(cell) for cell in row if cell)
        units = _row_of_units(
            row, len(layout.titles) or len(sample), apart[index], strictly=not (is_below and apart[index])
        )
        if units and (is_below or index + 1 == (first if header_index is None else header_index)):
            layout.units = [" ".join({*stacked} - {""}) for stacked in zip_longest(layout.units, units, fillvalue="")]
        elif is_below and not re.search(r"\w", line) and {"a", "pattern"} & set(map(plain_title, layout.titles)):
            pass  # Dashes say that there are no units. Where the rows' order counts, they may be a lost row.
        elif (is_below and is_wide) or (is_row and any(map(is_gap, row))):
            continue
        elif index != header_index:
            looks_tabular = _is_surely_header(row) or (is_row and is_wide)
            is_lost = looks_tabular if header_index is None else is_row and is_below
            layout.remarks.append((number, line))
            if is_lost and not COMMENT.match(line):
                layout.strays.append((number, line))
        head[index] = number, ""
    rest = (_plain_rows(*block, delimiter, numeric) or _rows(lines_of(*block), layout, numeric) for block in blocks)
    _fill_columns(layout, [_rows(head, layout, numeric), *rest])
    return layout


def is_known(title: str) -> bool:
    """Whether a title begins with a word that eit3d's tables use, in the singular or the plural."""
    return plain_title(title).partition("_")[0].removesuffix("s") in _TITLES


def _first_row(lines: list[Line], delimiter: str, least: int) -> int:
    """The index of the first line that is mostly numbers. Those shortly before the titles are settings, and no rows."""
    rows = [[] if COMMENT.match(line) else trimmed(cells_of(line, delimiter)) for _, line in lines[:100]]
    start = next((index for index, row in enumerate(rows[:-1]) if _is_surely_header(row)), 0)
    counts = {}
    for index, (_, line) in enumerate(lines[start:], start):
        row = [] if COMMENT.match(line) else trimmed(cells_of(line, delimiter))
        count = 0 if _is_numbered_header(row) else sum(map(is_number, row))
        counts[index] = count, len(row)
        if count >= 2 and 2 * count > sum(map(bool, row)):
            return index
    single = [index for index, count_and_width in counts.items() if count_and_width == (1, 1)]
    several = [index for index, (count, _) in counts.items() if count >= 2]
    choices = single if least == 1 and len(single) > len(several) else several
    choices = choices or [index for index, (count, _) in counts.items() if count >= least]
    if not choices:
        raise InputError("no rows of numbers were found")
    return choices[0]


def _is_surely_header(row: list[str]) -> bool:
    """Whether a row is surely a header: it has no number, and three known titles or two that are most of its cells."""
    known = {plain_title(cell).partition("_")[0] for cell in row if is_known(cell)}
    return (
        len(known) >= 2 and (len(known) >= 3 or 2 * len(known) > sum(map(bool, row))) and not any(map(is_number, row))
    )


def _is_numbered_header(row: list[str]) -> bool:
    """Whether a row is the header of a matrix whose columns are numbered from 0 or 1."""
    corner, *rest = row or [""]
    counted = rest in ([str(number) for number in range(start, start + len(rest))] for start in (0, 1))
    return counted and len(rest) > 1 and (not corner or plain_title(corner).removesuffix("s") in ELECTRODE_TITLES)


def _header_index(above: list[list[str]], apart: list[bool], width: int, spaced: bool) -> int | None:
    """The index of the line most like a header among those `above` the first row, or None if there is none.

    The rows have `width` cells, and are `spaced` if their delimiter is white space. A line of unknown titles counts
    only if they are numbered, or if it is set `apart` into cells by a visible delimiter, as the rows are.
    """
    ranked = []
    for index, (row, is_apart) in enumerate(zip(above, apart, strict=True)):
        known = sum(map(is_known, row))
        filled = sum(map(bool, row))
        is_prose = (any(map(is_number, row)) and not _is_numbered_header(row)) or _PROSE & {*row}
        if is_prose or (_row_of_units(row, len(row), True, strictly=False) and known < 3):
            continue
        fits = len(row) == width
        is_numbered = all(re.search(r"\D\d|[)\]]$", cell) for cell in row[1:])
        if _is_surely_header(row) and (fits or is_apart or (known >= 3 and (known == filled < width or not spaced))):
            ranked.append((2, len(row) >= width, is_apart, known, index))
        elif (fits and is_numbered and width > 1) or (is_apart and (len(row) >= width or known >= 3)):
            is_full = (filled >= min(3, width) or _is_numbered_header(row)) and (known > 0 or width > 1)
            if is_full or width == 1 == known:
                ranked.append((1, True, is_apart, known >= 3, index))
    return max(ranked)[-1] if ranked else None


def _cells_above(line: str, delimiter: str, width: int, numbers: int) -> list[str]:
    """Split a line that stands above the rows, which have `width` cells, and `numbers` cells up to their last number.

    A comment often has another delimiter than the rows. Titles between spaces may lack one for the column that numbers
    the rows, which is then titled "#".
    """
    marker = COMMENT.match(line)
    if marker:
        line = '"' * marker[0].count('"') + re.sub(r"(?i)^\s*(columns?|format|header)\s*:", "", line[marker.end() :])
        delimiter = next((mark for mark in delimiter.strip(" ") + ";\t|," if mark in line), " ")
    row = trimmed(cells_of(line.strip(" "), delimiter))
    if marker and row and not row[0]:  # The # is a title itself.
        return ["#", *row[1:]]
    lacks_first_title = (marker or delimiter == " ") and len(row) + 1 == width == numbers and _is_surely_header(row)
    return ["#", *row] if lacks_first_title else row


def _row_of_units(written: list[str], width: int, apart: bool, strictly: bool) -> list[str]:
    """The unit of each column if the `written` cells are a row of units, and otherwise an empty list.

    All its words must be units, or half of them unless it is read `strictly`. A list of units that does not match the
    table's `width` is a remark, unless it is long and set `apart` by the table's delimiter.
    """
    row = [cell if plain_title(cell) not in ("", "unit", "units", "no") else "" for cell in written]
    units = list(filter(is_unit, row))
    is_list = len(row) != width and all(written[:1]) and (len(row) < 3 or not apart)
    if is_list or not units or (1 if strictly else 2) * len(units) < sum(map(bool, row)):
        return []
    # Beside units that change nothing, other words need not be meant as units.
    if any(plain_title(unit) not in ("a", "v") for unit in units):
        return row
    return [cell if is_unit(cell) else "" for cell in row]


def _rows(lines: Iterable[Line], layout: Layout, numeric: list[int]) -> _Rows:
    """Collect the lines that have more numbers and gaps than text in the `numeric` columns, as rows.

    The other lines, and comments at the ends of rows, are added to the remarks of the `layout`.
    """
    numbers, rows = [], []
    for number, line in filter(lambda numbered: numbered[1], lines):
        row = [] if COMMENT.match(line) else cells_of(line, layout.delimiter)
        votes = [row[k].isdecimal() or is_number(row[k]) or is_gap(row[k]) for k in numeric[:9] if any(row[k : k + 1])]
        if 2 * sum(votes) > len(votes):
            numbers.append((number, len(row)))
            rows.append(row)
            if " # " in line and '"' not in line:
                layout.remarks.append((number, line.partition(" # ")[2]))
        else:
            words = list(filter(plain_title, row))
            layout.remarks.append((number, line))
            if row and not (words and all(map(is_unit, words))):
                layout.strays.append((number, line))
    columns = ["\n".join(cells).encode().split(b"\n") for cells in zip_longest(*rows, fillvalue="")]
    return np.array(numbers, int).reshape(-1, 2), list(map(_packed, columns))


def _plain_rows(number: int, text: str, delimiter: str, numeric: list[int]) -> _Rows | None:
    """A fast form of `_rows` for a block of text that begins at line `number`, or None if it does not apply.

    It applies to lines without quotes or remarks that all have as many cells, and whose first numeric column has a
    number.
    """
    mark = delimiter.strip(" ").encode() or None
    lines = text.encode().splitlines()
    counts = {line.count(mark) + 1 if mark else len(line.split()) for line in lines}
    width = min(counts)
    if len(counts) > 1 or width <= numeric[-1] or re.search(r'["#%/(\[]', text) or width > MAX_COLUMNS:
        return None
    cells = (mark or b" ").join(lines).split(mark)
    columns: list[Array] = [np.strings.strip(_packed(cells[index::width])) for index in range(width)]
    if not np.strings.isdigit(np.strings.lstrip(columns[numeric[0]], b"+-.").astype("S1")).all():
        return None
    return np.column_stack([number + np.arange(len(lines)), np.full(len(lines), width)]), columns


def _packed(cells: list[bytes]) -> Array:
    """Cells as an array of fixed-width bytes, in which short texts take a tenth of the memory.

    Cells are cut at `_MAX_CELL` bytes, which is longer than any number.
    """
    return np.array(cells, f"S{min(max(1, max(map(len, cells))), _MAX_CELL)}")


def _fill_columns(layout: Layout, rows: list[_Rows]) -> None:
    """Join blocks of `rows` into the columns of the `layout`, and drop the columns that are empty.

    Rows may differ in length, since spreadsheets pad them with empty cells, and people leave empty columns between
    others or notes off the end. A row that lacks a number, or has one beyond the header, is refused.
    """
    counts, blocks = zip(*rows, strict=True)
    layout.lines, lengths = np.vstack(counts).T
    if not len(lengths):
        raise InputError("no rows of numbers were found")
    columns = [
        np.concatenate(
            [
                np.zeros(len(block_counts), "S1") if cells is None else cells
                for cells, block_counts in zip(parts, counts, strict=True)
            ]
        )
        for parts in zip_longest(*blocks)
    ]
    shortest = lengths.min()
    titled = len(layout.titles) or len(columns)
    for index in range(min(shortest, titled), len(columns)):
        numbers = np.array([is_number(cell.decode(errors="ignore")) for cell in columns[index][:SAMPLE]])
        if index >= titled and numbers.any():
            row = numbers.argmax()
            expected = f"the header has {titled}"
            if layout.delimiter == ",":
                expected += "; with decimal commas, part the cells by semicolons, and drop any thousands separators"
        elif index >= shortest and 2 * numbers.sum() > len(numbers):
            row = lengths.argmin()
            expected = f"others have {index + 1}; is the file truncated?"
        else:
            continue
        raise InputError(f"line {layout.lines[row]} has {lengths[row]} cells, but {expected}")
    used = [index for index, column in enumerate(columns) if column.astype(bool).any()]
    titles, units = ([*labels, *[""] * len(columns)] for labels in (layout.titles, layout.units))
    layout.columns = [columns[index] for index in used]
    layout.units = [units[index] for index in used]
    layout.titles = [titles[index] for index in used if layout.titles]

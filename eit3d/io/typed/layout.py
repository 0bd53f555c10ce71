"""Which lines of a text are a table's titles, its units, its rows, or remarks on it."""

import csv
import re
from dataclasses import dataclass

from eit3d.errors import InputError
from eit3d.io.typed.numerals import complex_number, real_number
from eit3d.io.typed.units import is_unit, plain_title
from eit3d.limits import MAX_COLUMNS

type Lines = list[tuple[int, str]]
"""Each with its number."""

ELECTRODE_TITLES = ("electrode", "number", "no", "nr", "id", "index", "channel")
_TITLES = {*ELECTRODE_TITLES, *"xyzabmnuvir", "c1", "c2", "p1", "p2", "pattern", "frame", "current", "voltage"}
_TITLES |= {"resistance", "impedance", "re", "im", "real", "imag", "magnitude", "phase", "radius", "diameter"}
"""What tells the row of titles from others."""
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+""")
"""A spreadsheet's #N/A or #DIV/0! is a bad cell, and no comment."""
_MAX_PREAMBLE = 10_000


@dataclass(frozen=True)
class Layout:
    """The `cells` (rows, columns) on some `lines`, and each column's title and unit as they were written.

    Without a header there are no `titles`. `remarks` are all other lines.
    """

    titles: list[str]
    units: list[str]
    cells: list[list[str]]
    lines: list[int]
    remarks: Lines
    delimiter: str


def lay_out(lines: Lines, least: int) -> Layout:
    """With commas, semicolons, tabs, bars or spaces between cells.

    The rows begin below the titles, or else with the first that has two numbers. If none has, `least` will do.
    """
    for number, line in lines:
        if len(line) > MAX_COLUMNS and (len(line) > 50 * MAX_COLUMNS or max(map(line.count, ",;\t|")) > MAX_COLUMNS):
            raise InputError(f"line {number} is longer than the limit of {MAX_COLUMNS:,} columns")
    lines = [(number, line) for number, line in lines if not _is_blank(line)]
    delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line)][-20:])
    first = _first_row(lines[:_MAX_PREAMBLE], delimiter, least)
    width = len(_trimmed(_split(lines[first][1].partition(" # ")[0], delimiter)))
    place, titles = _header(lines[:first], delimiter, width)
    start = _start(lines, delimiter, first, place, {"a", "pattern"}.isdisjoint(map(plain_title, titles)))
    unit_rows = _unit_rows(lines[:start], place, delimiter, len(titles) or width)
    remarks = [each for index, each in enumerate(lines[:start]) if index != place and index not in unit_rows]
    remarks += [(number, line) for number, line in lines[start:] if _COMMENT.match(line)]
    body = []
    for number, line in lines[start:]:
        if not _COMMENT.match(line):
            row, mark, comment = line.partition(" # ") if '"' not in line else (line, "", "")
            body.append((number, _split(row, delimiter)))
            remarks += [(number, comment)] * bool(mark)
    used = _filled_columns(body, titles, delimiter)
    units = [
        " ".join(
            dict.fromkeys(row[index] for row in unit_rows.values() if plain_title("".join(row[index : index + 1])))
        )
        for index in used
    ]
    cells = [[row[index] if index < len(row) else "" for index in used] for _, row in body]
    numbers = [number for number, _ in body]
    return Layout([titles[index] for index in used if titles], units, cells, numbers, remarks, delimiter)


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "5 mV". Any other cell has no unit."""
    found = re.fullmatch(r"(.{0,80}[\d.)])\s*([^\W\d_]{1,20})", cell)
    return (found[1], found[2]) if found and is_unit(found[2]) else (cell, "")


def is_number(cell: str) -> bool:
    """A real or a complex one, perhaps with a unit."""
    return real_number(split_unit(cell)[0]) is not None or complex_number(cell) is not None


def _is_blank(line: str) -> bool:
    """Empty cells, or a rule. A row of question marks or single dashes stands for missing values."""
    return not re.search(r"\w", line) and bool(re.fullmatch(r'[\s,;|"#%]*', line) or re.search(r"[-=*~]{3}", line))


def _first_row(lines: Lines, delimiter: str, least: int) -> int:
    """The index of the first line that is mostly numbers, or failing that has any."""
    counts = []
    for index, (_, line) in enumerate(lines):
        row = _split(line.partition(" # ")[0], delimiter)
        counts.append(0 if _COMMENT.match(line) or _counts_columns(row) else sum(map(is_number, row)))
        if counts[-1] >= 2 and 2 * counts[-1] > sum(map(bool, row)):
            return index
    single = [
        index for index, count in enumerate(counts) if count and len(_trimmed(_split(lines[index][1], delimiter))) == 1
    ]
    several = [index for index, count in enumerate(counts) if count >= 2]
    choices = single if least == 1 and len(single) > len(several) else several
    if not (choices := choices or [index for index, count in enumerate(counts) if count >= least]):
        raise InputError("no rows of numbers were found")
    return choices[0]


def _counts_columns(row: list[str]) -> bool:
    """Whether it is the header of a matrix whose columns go by their numbers."""
    corner, *rest = _trimmed(row) or [""]
    counted = rest in ([str(each) for each in range(start, start + len(rest))] for start in (0, 1))
    return counted and len(rest) > 1 and (not corner or plain_title(corner).removesuffix("s") in ELECTRODE_TITLES)


def _header(above: Lines, delimiter: str, width: int) -> tuple[int | None, list[str]]:
    """The index and the cells of the line that is most like titles for rows of this `width`."""
    best: tuple[tuple[int, ...], int | None, list[str]] = (0,), None, []
    for index, (_, line) in enumerate(above):
        if row := _cells_above(line, delimiter, width):
            filled = [plain_title(cell) for cell in row if cell]
            known = len({each.partition("_")[0].removesuffix("s") for each in filled} & _TITLES)
            fits = len(row) == width if delimiter == " " else len(filled) >= min(3, width) or _counts_columns(row)
            if (any(map(is_number, row)) and not _counts_columns(row)) or (_is_units(row) and known < 3):
                continue
            sure = known >= 2 and 2 * known > len(filled)
            prose = bool(_COMMENT.match(line)) and (delimiter == " " or len(row) != width)
            if sure or (fits and not prose and (known or width > 1)):
                best = max(best, ((1, known, fits, len(set(filled)), index), index, row))
    if best[1] is not None and delimiter == " " and len(best[2]) != width:
        raise InputError(f"line {above[best[1]][0]} has {len(best[2])} titles, but the rows have {width} cells")
    return best[1:]


def _cells_above(line: str, delimiter: str, width: int) -> list[str]:
    """The cells of a line above the rows. A comment often has another delimiter than they have."""
    if not (marker := _COMMENT.match(line)):
        return _trimmed(_split(line, delimiter))
    text = '"' * marker[0].count('"') + re.sub(r"(?i)^\s*(columns?|format|header)\s*:", "", line[marker.end() :])
    own = delimiter != " " and delimiter in text
    row = _trimmed(_split(text.strip(" "), delimiter if own else next((each for each in ";\t|," if each in text), " ")))
    if row and not row[0]:  # The # is a title itself.
        return ["number", *row[1:]]
    return ["number", *row] if len(row) == width - 1 else row


def _is_units(row: list[str]) -> bool:
    """Whether at least half of its words are units."""
    words = [cell for cell in row if plain_title(cell) not in ("", "unit", "units", "number")]
    count = sum(is_unit(cell) or bool(re.fullmatch(r"[(\[].*[)\]]", cell)) for cell in words)
    return count > 0 and 2 * count >= len(words) and not any(map(is_number, row))


def _start(lines: Lines, delimiter: str, first: int, header: int | None, by_order: bool) -> int:
    """The index of the first row, which may be a damaged one above the `first` that is whole.

    Where rows get their meaning `by_order`, one of dashes alone counts too. Elsewhere that says there are no units.
    """
    whole = sum(map(bool, _split(lines[first][1], delimiter)))
    start = first
    for index in range(first - 1, -1 if header is None else header, -1):
        if _COMMENT.match(line := lines[index][1]):
            continue
        row = _split(line, delimiter)
        cells, numbers = [cell for cell in row if cell], sum(map(is_number, row))
        if cells == [str(len(lines) - index - 1)] and whole > 1:  # It counts the rows.
            break
        if (by_order and not re.search(r"\w", line)) or (
            numbers and (len(cells) in (numbers, whole) or header is not None)
        ):
            start = index
        elif header is None:
            break
    return start


def _unit_rows(above: Lines, header: int | None, delimiter: str, width: int) -> dict[int, list[str]]:
    """By their indices, the rows that give each column a unit: any below the titles, or one right above them."""
    found = {}
    for index in range(max((len(above) if header is None else header) - 1, 0), len(above)):
        number, line = above[index]
        row = _cells_above(line, delimiter, width)
        words = [cell for cell in row if cell]
        below = header is not None and index > header and not _COMMENT.match(line)
        general = bool(words) and re.match(r"(?i)units?(:| *$)", words[0]) and (len(words) == 2 or len(row) < width)
        if index == header or general or (len(words) == 1 < width and row[0]):
            continue
        if delimiter == " " and len(row) != width:  # Its units go by their kinds, as a remark's do.
            if (
                below
                and _is_units(row)
                and (unknown := [each for each in words if plain_title(each) and not is_unit(each)])
            ):
                raise InputError(f"line {number} has the unknown unit {unknown[0]!r}")
        elif below or _is_units(row):
            found[index] = ["" if plain_title(cell) in ("unit", "units", "number") else cell for cell in row]
    return found


def _filled_columns(body: list[tuple[int, list[str]]], titles: list[str], delimiter: str) -> list[int]:
    """Spreadsheets pad rows with empty cells, and people leave empty columns between others or notes off the end."""
    used = sorted({index for _, row in body for index, cell in enumerate(row) if cell})
    shortest = min(len(row) for _, row in body)
    numeric = [
        index
        for index in used
        if index >= shortest and any(is_number(row[index]) for _, row in body if len(row) > index)
    ]
    for number, row in body:
        if (numeric and len(row) <= numeric[-1]) or (titles and any(row[len(titles) :])):
            expected = f"the header has {len(titles)}" if titles else f"others have {used[-1] + 1}"
            hint = "; drop any thousands separators, and with decimal commas part the cells by semicolons"
            raise InputError(f"line {number} has {len(row)} cells, but {expected}{hint * (delimiter == ',')}")
    if delimiter in ", ":
        _check_spills(body, delimiter)
    return used


def _check_spills(body: list[tuple[int, list[str]]], delimiter: str) -> None:
    """The second half of 1,250 would pass for a note, in a last column where other rows have text or end early."""
    last = max(len(_trimmed(row)) for _, row in body) - 1
    if last < 1 or all(len(row) > last and (not row[last] or real_number(row[last]) is not None) for _, row in body):
        return
    numbers = [(line, row[last - 1 : last + 1]) for line, row in body if is_number("".join(row[last : last + 1]))]
    if numbers and all(re.fullmatch(r"[-+]?\d+ \d{3}(\.\d+)?", " ".join(pair)) for _, pair in numbers):
        raise InputError(
            f"line {numbers[0][0]}: {delimiter.join(numbers[0][1])} is ambiguous, as it may be one number or two; "
            "write numbers without thousands separators"
        )


def _delimiter(lines: list[str]) -> str:
    """A comma comes last, since beside any other delimiter it is a decimal mark."""
    common = (each for each in ";\t|," if 2 * sum(each in line for line in lines) > len(lines))
    delimiter = next(common, " ")
    spaced = all(re.search(r"\d +[-+]?\d", line) and not re.search(r", | ,|,\S*,", line) for line in lines[-3:])
    return " " if delimiter == "," and spaced else delimiter


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and len(line) < 10_000 and ("(" in line or "[" in line or " in " in line):  # as in x (cm)
        line = re.sub(r"(?<=[^\W\d]) (?=[(\[][^\d]*?[)\]])| (?=in [^\d\s]+$)|(?<= in) (?=[^\d\s]+$)", "_", line)
    line = line.replace("\t", " ") if delimiter == " " else line
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"not a CSV file: {error}") from None
    if len(cells) > MAX_COLUMNS + 1:
        raise InputError(f"a line is longer than the limit of {MAX_COLUMNS:,} columns")
    return [cell.strip() for cell in cells]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]

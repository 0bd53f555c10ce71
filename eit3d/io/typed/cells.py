"""A text as lines, and a line as cells."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache

from eit3d.errors import InputError
from eit3d.io.typed.numerals import complex_number, real_number
from eit3d.io.typed.units import is_unit
from eit3d.limits import MAX_COLUMNS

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

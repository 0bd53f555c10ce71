"""Numbers as people write them: with decimal commas, thousands separators, Fortran's exponent or an i."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from eit3d.errors import Eit3dWarning, InputError
from eit3d.io.text import plain_characters
from eit3d.runtime.arrays import Array

TWO_WAYS = re.compile(r"(?<![\w.,'’])(?<![eEdD][-+])[1-9]\d{0,2}([.,])\d{3}(?![\d.,]|[eEdD][-+]?\d)")
"""A number such as 1,250, whose mark may begin the decimals or part the thousands."""
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_DECIMAL = re.compile(r"\d*([.,])\d+(?:[eEdD][-+]?\d+)?")


def plain_numbers(text: str) -> str:
    """Respell decimal commas and Fortran's 1.0D-03, in text that holds numbers alone."""
    return plain_characters(text).replace(",", ".").replace("D", "e").replace("d", "e")


def real_number(text: str) -> float | None:
    """A number, or None if the text is something else. A mark that can be read `TWO_WAYS` begins the decimals."""
    text = plain_characters(text)
    if (grouped := _GROUPED.fullmatch(text)) and not TWO_WAYS.fullmatch(text.lstrip("+-")):
        text = text.replace(grouped[1], "")
    try:
        return None if "_" in text else float(plain_numbers(text))
    except ValueError:
        return None


def complex_number(text: str) -> complex | None:
    """A number such as 2+0.6i, 2 - 0.6j or (2+0.6j), or None if the text is something else."""
    if "_" in text or len(text) > 200 or not re.search(r"([\d.][ *]?|\d *[-+] *)[ijIJ]\)?$", text):
        return None
    try:
        return complex(
            re.sub(r" *\*? *[iIJj](?=\)?$)", "j", re.sub(r" *([-+]) *", r"\1", plain_numbers(text))).replace("+-", "-")
        )
    except ValueError:
        return None


def thousands_mark(cells: list[tuple[int, str]], context: Iterable[str], delimiter: str) -> tuple[str, str]:
    """The mark that parts thousands in some `cells` with their lines, if any, and a warning if one may do that.

    What 1,250 means, the other cells tell, or else their `context`. If nothing does, it has decimals.
    """
    numbers = [
        (line, split[0]) for line, cell in cells if (split := re.match(r"[-+\d.,eEdD]+", plain_characters(cell)))
    ]
    doubtful = {each[1]: (line, each[0]) for line, text in numbers[::-1] if (each := TWO_WAYS.search(text))}
    if not doubtful or (delimiter == "," and not any("," in text for _, text in numbers)):
        return "", ""
    own, others = _marks(text for _, text in numbers), _marks(context)
    for mark, (line, text) in doubtful.items():
        (decimal, grouping), *_ = [each for each in (own, others) if (mark in each[0]) != (mark in each[1])] or [own]
        if mark in grouping - decimal:
            return mark, ""
        # Beside 980, the number 1.250 is nearer to its neighbours if it is read as 1250.
        largest = max((abs(int(each)) for _, each in numbers if re.fullmatch(r"[-+]?\d{1,3}", each)), default=0)
        nearest = max(float(x[0].replace(",", ".")) for _, each in numbers if (x := TWO_WAYS.search(each)))
        usual = (mark == "." or delimiter == ";") and not (own[0] | others[0]) - {mark} and largest < 32 * nearest
        if mark not in decimal - grouping and not usual:
            return (
                "",
                f"line {line}: {text} is read as {float(text.replace(',', '.')):g}; write no thousands separators",
            )
    return "", ""


def _marks(texts: Iterable[str]) -> tuple[set[str], set[str]]:
    """Those that some numbers show beyond doubt to be decimal marks, and grouping ones."""
    decimal, grouping = set[str](), set[str]()
    for shape in set(re.sub("[2-9]", "1", "\n".join(texts)).replace("-", "").replace("+", "").split("\n")):
        if (grouped := _GROUPED.fullmatch(shape)) and not TWO_WAYS.fullmatch(shape):
            grouping.add(grouped[1])
            decimal.update(grouped[2] or "")
        elif (plain := _DECIMAL.fullmatch(shape)) and not grouped:
            decimal.add(plain[1])
    return decimal, grouping


def check_commas(text: str, path: Path, first_line: int = 1) -> None:
    """Warn if the commas in a text of numbers between spaces are not clearly decimal ones."""
    lines = enumerate(re.sub("#.*", "", text[:100_000]).split("\n") if "," in text else (), first_line)
    if doubt := thousands_mark([(number, cell) for number, line in lines for cell in line.split()], (), " ")[1]:
        warnings.warn(f"{path}: {doubt}", Eit3dWarning, stacklevel=1)


def numbers_in(line: str, number: int, count: int) -> Array:
    """Exactly `count` numbers between spaces, on the line with that `number`."""
    cells = plain_numbers(line).split()
    if len(cells) != count:
        raise InputError(f"line {number} has {len(cells)} numbers where {count} belong; is the file truncated?")
    try:
        values = np.array(cells, dtype=float)
    except ValueError as error:
        raise InputError(f"line {number}: {error}") from None
    if (np.abs(values) > 1e30).any() or (count == 1 and np.isnan(values[0])):
        raise InputError(f"line {number} has a number that is not finite, or huge")
    return values

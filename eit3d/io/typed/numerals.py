"""Numbers as people write them: with decimal commas, thousands separators, Fortran's exponent or an i."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.errors import InputError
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


@dataclass(frozen=True)
class Marks:
    """Those that some numbers show beyond doubt to be `decimal` marks, or `grouping` ones."""

    decimal: set[str]
    grouping: set[str]

    @classmethod
    def of(cls, text: str) -> Self:
        """From the numbers in a text that has no commas or points between them."""
        found = cls(set(), set())
        for shape in set(re.findall(r"[\d.,]+(?:[eEdD][-+]?\d)?", re.sub("[2-9]", "1", text))):
            if TWO_WAYS.fullmatch(shape):
                continue
            if grouped := _GROUPED.fullmatch(shape):
                found.grouping.add(grouped[1])
                found.decimal.update(grouped[2] or "")
            elif plain := _DECIMAL.fullmatch(shape):
                found.decimal.add(plain[1])
        return found

    def groups(self, mark: str) -> bool | None:
        """Whether a mark parts thousands, or None if the numbers do not tell."""
        return None if (mark in self.grouping) == (mark in self.decimal) else mark in self.grouping


def ambiguity(number: re.Match[str], place: str) -> InputError:
    """The error for a match of `TWO_WAYS`."""
    whole, fraction = number[0].replace(number[1], ""), number[0].replace(",", ".")
    return InputError(
        f"{place}: {number[0]} is ambiguous, as it may have a thousands separator or a decimal mark; "
        f"write {whole} or {fraction}0"
    )


def check_commas(text: str, first_line: int = 1) -> None:
    """Refuse a text of numbers between spaces whose commas are not clearly decimal ones."""
    if "," not in text:
        return
    text = re.sub("#.*", "", text)
    doubtful = next((each for each in TWO_WAYS.finditer(text) if each[1] == ","), None)
    if doubtful and Marks.of(text).groups(",") is not False:
        raise ambiguity(doubtful, f"line {text.count('\n', 0, doubtful.start()) + first_line}")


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

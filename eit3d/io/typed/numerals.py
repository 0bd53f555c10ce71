"""Numbers as people write them: with decimal commas, thousands separators, Fortran's exponent or an i."""

import re
from collections.abc import Sequence

import numpy as np

from eit3d.errors import InputError
from eit3d.io.text import plain_characters
from eit3d.limits import OVERLOAD
from eit3d.runtime.arrays import Array

TWO_WAYS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
"""A number such as 1,250, whose mark may begin the decimals or part the thousands."""
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_NUMBER = re.compile(r"\d+(?:[.,'’]\d+)*(?:[eEdD][-+]?\d+)?")
_HUNDREDS = re.compile(r"1\d\d")
_ONE_DIGIT = str.maketrans("23456789", "1" * 8)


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


def thousands_mark(text: str, delimiter: str, lines: Sequence[int] | Array, context: str = "") -> str:
    """The mark that parts thousands in the numbers of a `text`, or "" if none does. `lines` numbers its lines.

    What 1,250 means, the other numbers tell, or else those of the `context`, since a file has one convention. If none
    does, the mark that is usual beside this `delimiter` begins decimals, and anything else is refused.
    """
    own = _shapes(text)
    doubtful = {found[1] for shape in own if (found := TWO_WAYS.fullmatch(shape))}
    for mark in sorted(doubtful):
        decimal = _decimal_marks(own) or _decimal_marks(_shapes(context))
        has_others = any(mark not in shape or shape.count(".") + shape.count(",") > 1 for shape in own)
        if decimal and mark not in decimal and (has_others or delimiter == mark):
            return mark
        # Beside 980, the number 1.250 may as well be 1250.
        is_usual = mark == ".,"[delimiter == ";"] and (delimiter == "," or not any(map(_HUNDREDS.fullmatch, own)))
        if decimal != {mark} and (decimal or not is_usual):
            found = next(each for each in _NUMBER.finditer(text) if mark in each[0] and TWO_WAYS.fullmatch(each[0]))
            raise _ambiguous(found[0], lines[text.count("\n", 0, found.start())])
    return ""


def _ambiguous(number: str, line: int) -> InputError:
    decimal = float(plain_numbers(number))
    return InputError(
        f"line {line}: {number} could be {decimal:g} or {1000 * decimal:g}; "
        "write it without a thousands separator, or with more or fewer decimals"
    )


def _shapes(text: str) -> set[str]:
    """The distinct forms of the numbers in a text, without their signs, and with 1 for each digit but 0."""
    return {*_NUMBER.findall(" ".join({*text.translate(_ONE_DIGIT).split("\n")}))}


def _decimal_marks(shapes: set[str]) -> set[str]:
    """The marks that some numbers show beyond doubt to begin decimals, as 0,5 and 1.000.000 do for the comma."""
    marks = set[str]()
    for shape in shapes:
        if not TWO_WAYS.fullmatch(shape):
            grouped = _GROUPED.fullmatch(shape)
            marks |= {*".,"} - {grouped[1]} if grouped and grouped[1] in ".," else {*shape} & {*".,"}
    return marks


def check_commas(text: str, first_line: int = 1) -> None:
    """Refuse a text of numbers between spaces, if its commas or points might part thousands."""
    text = re.sub("#.*", "", text[:100_000])
    if re.search(r"\d,\d", text) and (mark := thousands_mark(text, " ", range(first_line, first_line + len(text)))):
        raise InputError(f"write its numbers without {mark!r} as a thousands separator")


def numbers_in(line: str, number: int, count: int) -> Array:
    """Exactly `count` numbers between spaces, on the line with that `number`."""
    cells = plain_numbers(line).split()
    if len(cells) != count:
        raise InputError(f"line {number} has {len(cells)} numbers where {count} belong; is the file truncated?")
    try:
        values = np.array(cells, dtype=float)
    except ValueError as error:
        raise InputError(f"line {number}: {error}") from None
    if count == 1 and not abs(values[0]) < OVERLOAD:
        raise InputError(f"line {number} has a number that is not finite, or huge")
    return values.clip(-2 * OVERLOAD, 2 * OVERLOAD)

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
"""A number with its digits in groups of three. Group 1 is the thousands mark, and group 2 any decimal mark."""
_NUMBER = re.compile(r"\d+(?:[.,'’]\d+)*(?:[eEdD][-+]?\d+)?")
"""An unsigned number with any marks and exponent."""
_HUNDREDS = re.compile(r"1\d\d")
"""The shape, as `_shapes` gives it, of a whole number from 100 to 999."""
_ONE_DIGIT = str.maketrans("23456789", "1" * 8)


def plain_numbers(text: str) -> str:
    """Respell decimal commas and Fortran's 1.0D-03, in text that holds numbers alone."""
    return plain_characters(text).replace(",", ".").replace("D", "e").replace("d", "e")


def real_number(text: str) -> float | None:
    """A number, or None if the text is something else. A mark that can be read `TWO_WAYS` begins the decimals."""
    text = plain_characters(text)
    grouped = _GROUPED.fullmatch(text)
    if grouped and not TWO_WAYS.fullmatch(text.lstrip("+-")):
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
        compact = re.sub(r" *([-+]) *", r"\1", plain_numbers(text))
        return complex(re.sub(r" *\*? *[iIJj](?=\)?$)", "j", compact).replace("+-", "-"))
    except ValueError:
        return None


def thousands_mark(text: str, delimiter: str, lines: Sequence[int] | Array, context: str = "") -> str:
    """The mark that parts thousands in the numbers of a `text`, or "" if none does. `lines` numbers its lines.

    The other numbers of the text tell what 1,250 means, or else those of the `context` do, since a file has one
    convention. If none tells, the mark that is usual beside this `delimiter` begins decimals, and anything else is
    refused.
    """
    shapes = _shapes(text)
    doubtful = {two_ways[1] for shape in shapes if (two_ways := TWO_WAYS.fullmatch(shape))}
    for mark in sorted(doubtful):
        decimal_marks = _decimal_marks(shapes) or _decimal_marks(_shapes(context))
        has_others = any(mark not in shape or shape.count(".") + shape.count(",") > 1 for shape in shapes)
        if decimal_marks and mark not in decimal_marks and (has_others or delimiter == mark):
            return mark
        # Beside 980, the number 1.250 may as well be 1250.
        usual_mark = "," if delimiter == ";" else "."
        is_usual = mark == usual_mark and (delimiter == "," or not any(map(_HUNDREDS.fullmatch, shapes)))
        if decimal_marks != {mark} and (decimal_marks or not is_usual):
            first = next(match for match in _NUMBER.finditer(text) if mark in match[0] and TWO_WAYS.fullmatch(match[0]))
            raise _ambiguous(first[0], lines[text.count("\n", 0, first.start())])
    return ""


def _ambiguous(number: str, line: int) -> InputError:
    """The error for a `number` such as 1,250, which can be read in two ways."""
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
    mark = re.search(r"\d,\d", text) and thousands_mark(text, " ", range(first_line, first_line + len(text)))
    if mark:
        raise InputError(f"write its numbers without {mark!r} as a thousands separator")


def numbers_in(line: str, number: int, count: int) -> Array:
    """Parse a `line` of exactly `count` numbers between spaces. Errors cite the line's `number`.

    A lone number must be below `OVERLOAD` in size. Several are clipped to twice that, so that an overload stays one.
    """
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

"""The text files of crEITive, the program of the paper's authors.

A `dnmap` holds the Dirichlet-to-Neumann map Λγ up to the degree N. A `qhat` file holds the scattering transform t on a
grid of K³ frequencies ξ, from −M to M along each axis, where M is the truncation radius.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.data import BoundaryData
from eit3d.errors import InputError
from eit3d.io.formats import Source
from eit3d.io.text import read_text
from eit3d.io.typed.numerals import check_commas, plain_numbers
from eit3d.limits import MAX_DATA_BYTES, MAX_DEGREE, MAX_GRID, MAX_TRUNCATION
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import replacing

TITLE = "crEITive's dnmap"
SUFFIXES = (".dat",)

_COMPLEX = "complex data has the word complex after N, and each entry as a real and an imaginary part without i or j"


def read(source: Source) -> BoundaryData:
    """Read a `dnmap`: a line with the degree N, then the point-cloud matrix of Λγ, of side 2(N+1)².

    If the word complex follows N, each entry is two numbers.
    """
    text = source.text
    header = re.search(r"(?im)^[ \t]*(\d{1,9})(?:[.,]0*(?:[ed]\+?0+)?)?[ \t;,]*(complex)?[ \t;,]*$", text[:10_000])
    if header is None:
        raise InputError(
            "an unknown format: not a dnmap file, which starts with a line that holds the degree N alone, "
            "nor ResIPy's or pyGIMLi's"
        )
    degree = int(header[1])
    if not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"the degree N must be from 1 to {MAX_DEGREE}, not {degree}")
    side = 2 * harmonics.count(degree)
    first_line = text.count("\n", 0, header.end()) + 1
    lines = enumerate(text[header.end() :].split("\n"), start=first_line)
    width = 2 * side if header[2] else side
    rows = [_row(line, number, width) for number, line in lines if line.strip(" \t;,") and line.lstrip()[0] != "#"]
    if len(rows) != side:
        hint = "; the file is truncated" if len(rows) < side else ""
        raise InputError(f"N = {degree} needs {side} rows, but there are {len(rows)}{hint}")
    _check_last_number(text)
    return BoundaryData.from_point_cloud(np.array(rows).view(complex if header[2] else float))


def _row(line: str, number: int, side: int) -> Array:
    """Parse a `line` of exactly `side` numbers, between spaces, semicolons or commas. Errors cite its `number`."""
    if "(" in line or re.search(r"\d[ij]\b", line[:200]):
        raise InputError(_COMPLEX)
    # A row has side − 1 commas if they part its numbers. Any others are decimal marks.
    if line.strip(" \t,").count(",") == side - 1 and ";" not in line and not re.search(r"\d[ \t]+[-+]?\d", line):
        line = line.replace(",", " ")
    check_commas(line.replace(";", " "), number)
    cells = plain_numbers(line).replace(";", " ").split()
    if len(cells) == 2 * side:
        raise InputError(f"line {number} has twice as many numbers as N needs; {_COMPLEX}")
    if len(cells) != side:
        raise InputError(f"line {number} has {len(cells)} numbers where N needs {side}; is the file truncated?")
    try:
        return np.array(cells, dtype=float)
    except ValueError as error:
        raise InputError(f"line {number}: {error}") from None


def _check_last_number(text: str) -> None:
    """Refuse a file that was cut within its last number. It has every cell, but that one has lost its exponent."""
    *others, last = text[-200:].split()[-4:]
    exponent = re.compile(r".*[eEdD][-+]\d\d+")
    if text[-1] != "\n" and all(map(exponent.fullmatch, others)) and not exponent.fullmatch(last):
        raise InputError(f"the last number, {last!r}, is cut short; the file is truncated")


def write_dnmap(data: BoundaryData, path: Path) -> None:
    """Write Λγ as a `dnmap`, for the background 1, which is all that the format can hold."""
    matrix = data.to_point_cloud()
    header = f"{data.degree} complex" if np.iscomplexobj(matrix) else str(data.degree)
    with replacing(path) as temporary:
        np.savetxt(temporary, matrix.view(float), "%.16e", header=header, comments="")


def write_qhat(path: Path, axis: Array, values: Array, truncation_radius: float) -> None:
    """Write a `qhat` file: a line with K and M, then ξ, Re t and Im t for each point of the grid, z fastest.

    `values` (K, K, K) is the transform t, and `axis` (K,) has the grid's coordinates along each axis.
    """
    xi = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
    rows = np.column_stack([xi, values.real.ravel(), values.imag.ravel()])
    with replacing(path) as temporary:
        np.savetxt(temporary, rows, "%.15e", header=f"{len(axis)} {truncation_radius:.15e}", comments="")


def read_qhat(path: Path) -> tuple[float, Array]:
    """The truncation radius M and the transform t (K, K, K) of a `qhat` file, whose rows may come in any order."""
    text = read_text(path, MAX_DATA_BYTES)
    lines = enumerate(text.splitlines(), start=1)
    rows = [(number, line) for number, line in lines if line.strip(" \t;,") and line.lstrip()[0] != "#"]
    try:
        size, radius = _row(rows[0][1].rstrip(" \t;,"), rows[0][0], 2)
    except (InputError, IndexError):
        raise InputError("not a qhat file, which starts with a line that holds K and M") from None
    if not (3 <= size <= MAX_GRID and size.is_integer() and 0 < radius <= MAX_TRUNCATION):
        raise InputError(f"K must be a whole number from 3 to {MAX_GRID}, and M above 0 and up to {MAX_TRUNCATION:g}")
    if len(rows) - 1 != size**3:
        raise InputError(f"K = {size:g} needs {size**3:g} rows, but there are {len(rows) - 1}; is the file truncated?")
    table = np.full((len(rows) - 1, 5), np.nan)
    for row, (number, line) in zip(table, rows[1:], strict=True):
        with suppress(InputError):
            row[:] = _row(line, number, 5)
        if not np.isfinite(row).all():
            raise InputError(f"line {number} must hold five finite numbers: the three of xi, Re t and Im t")
    _check_last_number(text)
    steps = (table[:, :3] / radius + 1) * (size - 1) / 2
    cube = np.full((int(size),) * 3, np.nan, complex)
    places = np.rint(np.clip(steps, 0, size - 1)).astype(int)
    cube[*places.T] = table[:, 3] + 1j * table[:, 4]
    if np.abs(steps - places).max() > 0.01 or np.isnan(cube).any():
        raise InputError(f"its frequencies are not the {size:g}³ points from −M to M, for M = {radius:g}")
    return float(radius), cube

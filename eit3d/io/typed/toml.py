"""TOML files as people type them: parsing that forgives slips, plain keys, and records built from tables.

Phantom and tank files share the rules for complex values, which are here too. An imaginary part is a susceptivity, a
relative permittivity at a frequency, or part of a text such as "2+0.6i".
"""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from eit3d.errors import InputError, unknown
from eit3d.geometry.admittivity import VACUUM_PERMITTIVITY
from eit3d.io.text import plain_characters, plain_name, read_text
from eit3d.io.typed.numerals import check_commas, complex_number
from eit3d.limits import MAX_TEXT_BYTES

type Table = dict[str, Any]
"""A parsed TOML table."""

KEYS = ["susceptivity", "permittivity"]
"""The keys that can give the imaginary part of a material's admittivity."""
ALIASES = {"relative_permittivity": "permittivity"}
"""Other spellings of the `KEYS`."""
BACKGROUND_KEYS = [*KEYS, "frequency"]
"""The keys at the top of a file that give the imaginary part of the background."""
BACKGROUND_ALIASES = ALIASES | {f"background_{key}": ALIASES.get(key, key) for key in [*KEYS, *ALIASES]}
"""Other spellings of the `BACKGROUND_KEYS`, such as `background_susceptivity`."""

_STRING_OR_COMMENT = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*'|[“„][^“”\n]*[“”]|#.*)""")
_HIDDEN = "\0"
"""The character that stands for a string or a comment while the rest of the text is respelt."""
_LONE_NUMBER = r"(=[ \t]*[+-]?\d+),(\d+(?:[eE][+-]?\d+)?[ \t]*\0?)$"
"""A value that is one number with a decimal comma, as in `radius = 7,5`."""
_SEMICOLON_LIST = r"\[[^][;]*;[^][]*\]"
"""A list whose entries are parted by semicolons, as in `[7,5; 9]`."""
_RESPELLINGS = (
    ("[“”„]", '"'),
    (_LONE_NUMBER, r"\1.\2"),  # a decimal comma in a lone number
    (_SEMICOLON_LIST, lambda match: match[0].replace(",", ".")),  # and in a list with semicolons
    (r";", ","),
    (r"(?<![\w.])\.(?=\d)", "0."),
    (r"(?<=\d)\.(?!\d)", ".0"),
    (r"(?i)\b(true|false)\b", lambda match: match[0].lower()),
)
"""Patterns of forgivable slips with their replacements, in the order in which they are applied."""
_HINTS = {
    r"\d[ ,.'’]\d{3}(?!\d)": "write numbers without thousands separators, and decimals with a point",
    r"\d ?(?![eE][-+]?\d)[^\W\d_]": "write numbers without their units",
    r"[=\[,] *(?!(?:true|false|inf|nan)\b)([^\W\d][^\s,;=\]}\0]*) *(?:[,;\]}\0]|$)": 'add quotes, as in "{}"',
    r"^\s*\[\s*(\w+)\s*\]": "write [[{}]] above each table of which there are several",
}
"""Advice on a line that cannot be parsed, by the pattern of its mistake. The last that matches is given."""


def read_toml(path: Path) -> Table:
    """Parse a TOML file. Slips that can mean only one thing, such as curly quotes or `True`, are forgiven."""
    text = read_text(path, MAX_TEXT_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if len(text) > 2**20 or max(map(len, text.split("\n"))) > 10_000:  # Nobody has typed that.
            raise InputError(f"not valid TOML: {error}") from None
    parts = _STRING_OR_COMMENT.split(text)
    code = typed = plain_characters(_HIDDEN.join(parts[::2]))
    for pattern, replacement in _RESPELLINGS:
        code = re.sub(pattern, replacement, code, flags=re.MULTILINE)
    parts[::2] = code.split(_HIDDEN)
    parts[1::2] = [f'"{part[1:-1]}"' if part[0] in "“„" else part for part in parts[1::2]]
    try:
        table = tomllib.loads("".join(parts))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines_to_error = typed.rstrip().split("\n")[: int(place[1]) if place else None]
        hint = _hint(lines_to_error[-1][:1000])
        if not hint and "\\" in text:
            hint = "write paths with forward slashes, and save it as UTF-8"
        raise InputError(f"not valid TOML: {error}" + (f"; {hint}" if hint else "")) from None
    # Where a comma is taken for a decimal one, 1,000 may yet be a thousand. Other commas part the entries of lists.
    check_commas(
        re.sub(f"({_LONE_NUMBER}|{_SEMICOLON_LIST})|,", lambda match: match[1] or " ", typed, flags=re.MULTILINE)
    )
    return table


def _hint(line: str) -> str:
    """Advice on what is likely wrong with a line, or "" if there is none."""
    for pattern, hint in reversed(_HINTS.items()):
        match = re.search(pattern, line)
        if match:
            return hint.format(*match.groups())
    return ""


def check_lists(path: Path) -> None:
    """Refuse a list such as [7,5, 8,5], whose spaces suggest that some commas were meant to be within numbers."""
    code = "…".join(_STRING_OR_COMMENT.split(read_text(path, MAX_TEXT_BYTES))[::2])
    for listed in re.findall(r"\[[^][;.]{1,1000}\]", code):
        if re.search(r"\d,\d", listed) and ", " in listed:
            raise InputError(f"in {listed}, write decimals with a point, and a space after each comma between entries")


def normalised(table: Any, known: Iterable[str] | None = None, aliases: Mapping[str, str] = {}) -> Table:
    """A copy of a table with its keys spelt by `plain_name` and `aliases`. Keys that are not `known` are refused."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table of keys and values, not {table!r}")
    result: Table = {}
    for key, value in table.items():
        name = aliases.get(plain_name(key), plain_name(key))
        if known is not None and name not in known:
            raise unknown("key", key, known)
        if name in result:
            raise InputError(f"{name} is given twice, in different spellings; keep one")
        result[name] = value
    return result


def as_list(value: Any) -> list[Any]:
    """A list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]


def choose[T](kind: str, name: Any, choices: Mapping[str, T]) -> T:
    """Look up a `name` among the `choices`, in any letter case. Errors call it a `kind`, such as "shape"."""
    if name is None:
        raise InputError(f"{kind} is missing; use one of {', '.join(choices)}")
    if plain_name(str(name)) not in choices:
        raise unknown(kind, name, choices)
    return choices[plain_name(str(name))]


def field_names(record: type) -> list[str]:
    """The names of a dataclass's fields, which are the keys that its table takes."""
    return [field.name for field in fields(record)]


def build[T](record: type[T], table: Table) -> T:
    """Make the dataclass `record` from those entries of a table that are its fields, with their types checked."""
    from pydantic import ValidationError

    kind: type = record
    try:
        return _validator(kind).validate_python({key: table[key] for key in field_names(record) if key in table})
    except ValidationError as error:
        problem = error.errors()[0]
    if not problem["loc"]:
        raise InputError(str(problem.get("ctx", {}).get("error", problem["msg"])))
    key = str(problem["loc"][0])
    if key not in table:
        raise InputError(f"{key} is missing")
    if problem["type"] in ("missing", "too_long"):
        hint = " (write decimals with a point)" if problem["type"] == "too_long" else ""
        raise InputError(f"{key} has too {'many' if hint else 'few'} entries{hint}: {table[key]!r}")
    raise InputError(f"{key} = {table[key]!r}: {problem['msg'].lower().replace('tuple', 'list')}")


@cache
def _validator(record: type) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(record)


def reject_booleans(value: Any, key: str = "") -> None:
    """Refuse true and false anywhere in a `value`. Python counts true as 1, which nobody who types it means."""
    if isinstance(value, bool):
        raise InputError(f"{key} cannot be {str(value).lower()}")
    if isinstance(value, dict):
        for name, entry in value.items():
            reject_booleans(entry, name)
    elif isinstance(value, list):
        for entry in value:
            reject_booleans(entry, key)


def susceptivity(table: Table, frequency: Any) -> Any:
    """The susceptivity in S/m that a table gives, or 0 if it gives none.

    A relative permittivity εr at the file's `frequency` f in Hz gives 2π f ε0 εr, where ε0 is the vacuum's
    permittivity.
    """
    if "permittivity" not in table:
        return table.get("susceptivity", 0.0)
    if "susceptivity" in table:
        raise InputError("give either susceptivity or permittivity")
    if frequency is None:
        raise InputError("a permittivity needs a frequency in Hz, at the top of the file")
    permittivity = _positive("permittivity", table["permittivity"])
    if permittivity < 1:
        raise InputError(f"permittivity is relative to the vacuum's, and so at least 1, not {permittivity:g}")
    return 2 * math.pi * _positive("frequency", frequency) * VACUUM_PERMITTIVITY * permittivity


def value(table: Table, key: str, default: Any = None) -> Any:
    """The entry of a table that holds a conductivity or a contact impedance, which may be complex.

    TOML has no complex numbers, but text such as "2+0.6i" can mean only one, and is converted. A number with a unit is
    refused, and so is an imaginary part that is given twice.
    """
    entry = table.get(key, default)
    if isinstance(entry, str) and re.search(r"\d *[a-zµμ]?(S|Ω|[Oo]hm)", entry):
        unit = "Ω m²" if key == "contact_impedance" else "S/m"
        raise InputError(f"{key} must be a number in {unit}, without the unit, not {entry!r}")
    number = isinstance(entry, str) and complex_number(entry.strip())
    if not number:
        return entry
    imaginary_keys = table.keys() & (["contact_reactance"] if key == "contact_impedance" else KEYS)
    if imaginary_keys:
        raise InputError(f"{key} is complex, so {min(imaginary_keys)} would give its imaginary part twice")
    return number


def _positive(name: str, entry: Any) -> float:
    try:
        number = float(entry)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive number, without a unit, not {entry!r}")
    return number

"""Units of currents, voltages and resistances in the titles of columns."""

import re

from eit3d.errors import InputError

_PREFIXES = {
    "": 1.0,
    "m": 1e-3,
    "milli": 1e-3,
    "u": 1e-6,
    "micro": 1e-6,
    "n": 1e-9,
    "nano": 1e-9,
    "k": 1e3,
    "kilo": 1e3,
}
_SPELLINGS = {"A": "a|amps?|amperes?", "V": "v|volts?", "ohm": "ohms?|\u03c9"}


def unit_size(unit: str, base: str, column: str) -> float:
    """A `unit` in lower case, in amperes, volts or ohms. No unit means the `base` one."""
    found = re.fullmatch(rf"({'|'.join(_PREFIXES)})_?(?:{_SPELLINGS[base]})", re.sub("[\u00b5\u03bc]", "u", unit))
    if unit and not found:
        raise InputError(f"the column {column} has the unknown unit {unit!r}; use {base}, m{base} or u{base}")
    return _PREFIXES[found[1]] if found else 1.0

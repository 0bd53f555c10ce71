"""The imaginary parts in phantom and tank files: a susceptivity, or a relative permittivity at a frequency."""

import math
import re
from typing import Any

from eit3d.errors import InputError
from eit3d.geometry.admittivity import VACUUM_PERMITTIVITY
from eit3d.io.typed.numerals import complex_number
from eit3d.io.typed.toml import Table

KEYS = ["susceptivity", "permittivity"]
ALIASES = {"relative_permittivity": "permittivity"}
BACKGROUND_KEYS = [*KEYS, "frequency"]
BACKGROUND_ALIASES = ALIASES | {f"background_{key}": ALIASES.get(key, key) for key in [*KEYS, *ALIASES]}


def susceptivity(table: Table, frequency: Any) -> Any:
    """That of a table, in a file that may state a `frequency`."""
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
    """TOML has no complex numbers, but text such as "2+0.6i" can mean only one."""
    entry = table.get(key, default)
    if isinstance(entry, str) and re.search(r"\d *[a-zµμ]?(S|Ω|[Oo]hm)", entry):
        unit = "Ω m²" if key == "contact_impedance" else "S/m"
        raise InputError(f"{key} must be a number in {unit}, without the unit, not {entry!r}")
    if not (isinstance(entry, str) and (number := complex_number(entry.strip()))):
        return entry
    if again := table.keys() & (["contact_reactance"] if key == "contact_impedance" else KEYS):
        raise InputError(f"{key} is complex, so {min(again)} would give its imaginary part twice")
    return number


def _positive(name: str, entry: Any) -> float:
    try:
        number = float(entry)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive number, without a unit, not {entry!r}")
    return number

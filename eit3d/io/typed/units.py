"""Units as people write them: with any prefix, as symbols or as words."""

import math
import re
import unicodedata
from functools import lru_cache

from eit3d.errors import InputError

_PREFIXES = {
    "": 1.0,
    "p|pico_?": 1e-12,
    "n|nano_?": 1e-9,
    "u_?|mi[ck]ro_?": 1e-6,
    "m_?|milli_?": 1e-3,
    "c|centi_?": 1e-2,
    "d|deci_?": 1e-1,
    "k_?|kilo_?": 1e3,
    "mega?_?": 1e6,
    "g|giga_?": 1e9,
}
_BASES = {
    "A": ("current", "(?:a|amps?|amp[eè]res?)(?:_?rms)?"),
    "V": ("voltage", "(?:v|volts?)(?:_?rms)?"),
    "ohm": ("resistance", "ohms?|ω"),
    "ohm_m": ("resistivity", "(?:ohm|ω)_?(?:m|met(?:er|re)s?)"),
    "m": ("length", "m|met(?:er|re)s?"),
    "s": ("time", "s|secs?|seconds?"),
    "Hz": ("frequency", "hz|hertz"),
    "rad": ("angle", "rad|radians?"),
}
_IRREGULAR: dict[str, dict[str, float]] = {
    "m": {"in|inch|inches": 0.0254, "ft|foot|feet": 0.3048, "microns?": 1e-6},
    "ohm": {"kilohms?": 1e3, "megohms?": 1e6},
    "s": {"mins?|minutes?": 60, "h|hrs?|hours?": 3600},
    "Hz": {"mhz": 1e6},
    "rad": {"deg|degrees?": math.pi / 180},
}
_UNUSABLE = re.compile(r"counts?|lsb|adc|db[a-z]{0,2}|percent|a_?u|[a-z]?[av]_?(pp|pk|peak)")
"""They are units, but of no known size."""


def plain_title(text: str) -> str:
    """Lower-case words between underscores. A prefix whose letter case matters is spelt out first."""
    text = unicodedata.normalize("NFKC", text).replace("°", " deg ").replace("%", " percent ")
    text = re.sub(r"(?<![A-Za-z])M(?=Ω|[Oo]hm)", "mega", text)
    text = re.sub(r"(?<![A-Za-z])M(?=OHM)", "mega_or_milli", text)
    text = re.sub(r"(?<![A-Za-z])m(?=Hz)", "milli", text)
    text = re.sub(r"\bNA\b", "n/a", text)
    return re.sub(r"[\W_]+", "_", text.lower().replace("μ", "u")).strip("_").replace("centre", "center")


@lru_cache(maxsize=4096)
def size_of(unit: str, base: str) -> float | None:
    """How many of the `base` unit make one `unit`, or None if that is of another kind or unknown."""
    unit = plain_title(unit).removeprefix("in_")
    regular = {f"(?:{prefix})(?:{_BASES[base][1]})": size for prefix, size in _PREFIXES.items()}
    for pattern, size in (_IRREGULAR.get(base, {}) | regular).items():
        if re.fullmatch(pattern, unit):
            return size
    above, _, below = unit.partition("_")
    if base == "ohm" and (volts := size_of(above, "V")) and (amperes := size_of(below, "A")):
        return volts / amperes
    return None


def is_unit(text: str) -> bool:
    """Whether it is one of any kind."""
    return len(text) < 30 and (
        any(size_of(text, base) for base in _BASES) or bool(_UNUSABLE.fullmatch(plain_title(text)))
    )


def unit_size(unit: str, base: str, subject: str) -> float:
    """`size_of`, or an error about the `subject` that has this unit."""
    if size := size_of(unit, base):
        return size
    examples = {"m": "m, cm or mm", "rad": "deg, rad or mrad", "Hz": "Hz or kHz"}.get(
        base, f"{base}, m{base} or u{base}"
    )
    if any(size_of(unit, other) for other in _BASES):
        raise InputError(f"{subject} is in {unit!r}, which is no {_BASES[base][0]}; use {examples}")
    raise InputError(f"{subject} has the unknown unit {unit!r}; use {examples}")

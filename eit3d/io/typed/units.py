"""Units as people write them: with any prefix, as symbols or as words, in a title or in a remark."""

import math
import re
import unicodedata
from collections.abc import Iterator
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
    "Hz": ("frequency", "hz|hertz"),
    "rad": ("angle", "rad|radians?"),
}
_IRREGULAR = {
    "m": {"in|inch|inches": 0.0254, "ft|foot|feet": 0.3048, "microns?": 1e-6},
    "ohm": {"kilohms?": 1e3, "megohms?": 1e6},
    "Hz": {"mhz": 1e6},
    "rad": {"deg|degrees?": math.pi / 180},
}
_UNUSABLE = re.compile(r"counts?|lsb|adc|db[a-z]{0,2}|percent|a_?u|[a-z]?[av]_?(pp|pk|peak)")
"""They are units, but of no known size."""
_SYMBOL = re.compile(r"[nuµμmk](?:V|A|Ω|[Oo]hms?)|[mc]m|(?i:(?:nano|micro|milli|centi|kilo)\w+)")
"""What is a unit even in the middle of a sentence."""
_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
_OTHER_SUBJECT = re.compile(
    r"(?i)\b(noise|resolution|range|accuracy|precision|error|tolerance|std|limit|tank)s?( is| are)? \S*$"
)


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


def stated_units(remark: str, base: str) -> Iterator[str]:
    """The units of one kind that a line says its table is in. "10 cm" and "Noise in µV: 5" say no such thing."""
    remark = remark[:1000]
    named = re.match(r'(?i)\W*units?"?\s*[:=,;\t]\W*(\w+)\W*$', remark)
    if named and not is_unit(named[1]) and named[1].upper() != "SI":
        unit_size(named[1], base, "the table")
    words = [word.strip(".:") for word in re.findall(r'[(\[]|[^\s,;|"=()\[\]#%]+', remark) if word.strip(".:")]
    listed = all(is_unit(word) or word.lower() in ("(", "[", "-", "unit", "units") for word in words)
    for index, word in enumerate(words):
        before, after = words[index - 1].lower() if index else "", words[index + 1 : index + 3]
        name, _, unit = word.replace("_", "/").rpartition("/")
        if not size_of(unit, base) or _NUMBER.fullmatch(before) or (name and not name.isalpha()):  # as in dd/mm/yyyy
            continue
        has_value = after and _NUMBER.fullmatch(after[0]) and (len(after) == 1 or re.search(r"[:=] *[-+.]?\d", remark))
        marked = listed or before in ("(", "[", "unit", "units") or (before in ("in", "to") and unit != "in")
        is_meant = _SYMBOL.fullmatch(unit) or (marked and (len(unit) > 1 or unit in "AVmΩ"))
        if is_meant and not has_value and not _OTHER_SUBJECT.search(" ".join(words[max(index - 3, 0) : index])):
            yield unit

"""Units as people write them, and what a line of prose says of a table's units.

A unit may have any prefix, and be a symbol or a word. Its size is how many base units make one of it: 1e-3 for mV. A
remark decides a unit only if it is a plain statement, in which every word is a known one, such as "voltages in mV".
"""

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
"""The factor of each SI prefix, by a pattern of its spellings as `plain_title` leaves them."""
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
"""The base units, each with the quantity that it measures and a pattern of its spellings."""
_IRREGULAR: dict[str, dict[str, float]] = {
    "m": {"in|inch|inches": 0.0254, "ft|foot|feet": 0.3048, "microns?": 1e-6},
    "ohm": {"kilohms?": 1e3, "megohms?": 1e6},
    "s": {"mins?|minutes?": 60, "h|hrs?|hours?": 3600},
    "Hz": {"mhz": 1e6},
    "rad": {"deg|degrees?": math.pi / 180},
}
"""The sizes of units that the prefixes do not give, by base unit and pattern. They are tried first."""
_UNUSABLE = re.compile(r"counts?|lsb|adc|db[a-z]{0,2}|percent|a_?u|[a-z]?[av]_?(pp|pk|peak)")
"""Units of no known size, such as ADC counts, decibels and peak-to-peak volts."""


def plain_title(text: str) -> str:
    """A title or a unit as lower-case words between underscores: "Voltage (µV)" becomes "voltage_uv".

    A prefix whose letter case matters, as in MΩ and mHz, is spelt out first.
    """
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
    numerator, _, denominator = unit.partition("_")
    if base == "ohm" and (volts := size_of(numerator, "V")) and (amperes := size_of(denominator, "A")):
        return volts / amperes
    return None


def is_unit(text: str) -> bool:
    """Whether a text is a unit of any quantity, even one of no known size."""
    return len(text) < 30 and (
        any(size_of(text, base) for base in _BASES) or bool(_UNUSABLE.fullmatch(plain_title(text)))
    )


def unit_size(unit: str, base: str, subject: str) -> float:
    """How many of the `base` unit make one `unit`. An unsuitable unit raises an error that names its `subject`."""
    size = size_of(unit, base)
    if size:
        return size
    examples = {"m": "m, cm or mm", "rad": "deg, rad or mrad", "Hz": "Hz or kHz"}.get(
        base, f"{base}, m{base} or u{base}"
    )
    if any(size_of(unit, other) for other in _BASES):
        raise InputError(f"{subject} is in {unit!r}, which is no {_BASES[base][0]}; use {examples}")
    raise InputError(f"{subject} has the unknown unit {unit!r}; use {examples}")


_SUBJECTS = re.compile(
    r"(?i)all|everything|data|[uvirxyz]|(?:unit|value|number|reading|measurement|voltage|potential|current|resistance"
    r"|impedance|phase|position|coordinate|coord|location|place|cent(?:er|re)|length|distance|dimension)s?"
    r"|frequenc(?:y|ies)"
)
"""Words by which a statement of units refers to a table's values."""
_FILLER_WORDS = re.compile(
    r"(?i)the|these|both|in|is|are|were|here|below|above|given|measured|recorded|stated|expressed|listed|stored|saved"
    r"|electrodes?|injected|applied|drive|transfer|rms|note"
)
"""Words that a plain statement may have besides its subjects and its units."""
_CLAUSE_BREAKS = re.compile(r"(?i)[,;\t|](?!\s*[-+]?[\d.]+\s*(?:[,;\t|]|$))|\.(?!\d)|\band\b| - ")
"""What parts one clause of a remark from the next."""
_QUALIFIERS = re.compile(
    r"(?i)\b(?:converted|scaled) to\b|\bunits of\b|\b(?:of|for|on|at) (?:(?!\bin\b)[^(\[:])*"
    r"|\b(?:from|relative|against|with respect)\b(?:(?!\bin\b)[^(\[:])*"
)
"""Phrases that say which values are meant or where they count from, and nothing of their unit."""
_FACTORS = re.compile(
    r"(?i)\b(?:gain|(?<!full.)scal(?:e|ed|ing)|factor|multipl\w+|divided?|polarity|(?<!UTC )offset|amplifi\w+"
    r"|(?:units|steps) of)\b\D{0,12}\d|[x×*] ?10+\b"
)
"""A gain, a scale or an offset with its number, as in "gain 100" or "x 1000"."""


def stated_sizes(remark: str, base: str) -> set[float]:
    """The sizes, in the `base` unit, of the units that a remark plainly says the table is in.

    A clause is plain if all its words are known. After one that is not, a clause must also name a subject. A remark on
    only some of the axes x, y and z states no length, and one on a conversion states nothing if it mentions further
    units.
    """
    sizes = set[float]()
    is_plain = True
    axes = set(re.findall(r"(?i)\b[xyz]\b", remark[:1000].lower()))
    if base == "m" and 0 < len(axes) < 3:
        return sizes
    for clause in _CLAUSE_BREAKS.split(remark[:1000]):
        label, _, rest = clause.partition(":")
        is_headed = (
            rest and not any(map(_SUBJECTS.fullmatch, _words(label))) and any(map(_SUBJECTS.match, _words(rest)))
        )
        words = _words(_QUALIFIERS.sub(" ", rest if is_headed else clause))
        while words and re.search(r"\d", words[0]) and not any(map(is_unit, words[1:2])):  # as in "ACT5 voltages"
            words.pop(0)
        is_known = all(_SUBJECTS.fullmatch(word) or _FILLER_WORDS.fullmatch(word) or is_unit(word) for word in words)
        is_plain = is_known and (is_plain or any(map(_SUBJECTS.fullmatch, words)))
        if is_plain and not re.search(r"(?i)(?:converted|scaled) from|units of \d", clause):
            if re.search(r"(?i)resist|imped", clause):
                words += re.findall(r"\w+/\w+", clause)  # as in mV/A
            candidates = [  # The article "a" is no ampere, and "in" is an inch only as the last word.
                word
                for word, following in zip(words, [*words[1:], ""], strict=False)
                if word != "a" and not (word.lower() == "in" and following)
            ]
            if words[:1] == ["V"] and len(candidates) > 1:  # In "V in mV", the V is the subject.
                del candidates[0]
            sizes |= {size for word in candidates if (size := size_of(word, base))}
    return set() if "convert" in remark.lower() and mentioned_sizes(remark, base) - sizes else sizes


def mentioned_sizes(remark: str, base: str) -> set[float]:
    """The sizes, in the `base` unit, of all units that a remark mentions, plainly or not.

    Single letters other than V, dates, and the units of the remark's own numbers do not count.
    """
    words = _words(re.sub(r"\d\s*[^\W\d_]+|\w+/\w+/\w+", " ", remark[:1000]))
    return {size for word in words if (len(word) > 1 or word == "V") and word != "in" and (size := size_of(word, base))}


def states_a_factor(remark: str) -> bool:
    """Whether a remark gives a gain, a scale, an offset or an unknown unit, which may or may not have been applied."""
    units = re.findall(r"(?i)^\W*units?\s*[:=]\W*(?!SI\b)(\w+)\W*$", remark[:99])
    return bool(_FACTORS.search(remark[:1000])) or not all(map(is_unit, units))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)

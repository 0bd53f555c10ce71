"""What a line of prose says of a table's units. Only a plain statement counts, in which every word is a known one."""

import re

from eit3d.io.typed.units import is_unit, size_of

_SUBJECTS = re.compile(
    r"(?i)all|everything|data|[uvirxyz]|(?:unit|value|number|reading|measurement|voltage|potential|current|resistance"
    r"|impedance|phase|position|coordinate|coord|location|place|cent(?:er|re)|length|distance|dimension)s?"
    r"|frequenc(?:y|ies)"
)
_OTHERS = re.compile(
    r"(?i)the|these|both|in|is|are|were|here|below|above|given|measured|recorded|stated|expressed|listed|stored|saved"
    r"|electrodes?|injected|applied|drive|transfer|rms|note"
)
_CLAUSES = re.compile(r"(?i)[,;\t|](?!\s*[-+]?[\d.]+\s*(?:[,;\t|]|$))|\.(?!\d)|\band\b| - ")
_PHRASES = re.compile(
    r"(?i)\b(?:converted|scaled) to\b|\bunits of\b|\b(?:of|for|on|at) (?:(?!\bin\b)[^(\[:])*"
    r"|\b(?:from|relative|against|with respect)\b(?:(?!\bin\b)[^(\[:])*"
)
"""They say which values are meant or where they count from, and nothing of their unit."""
_FACTORS = re.compile(
    r"(?i)\b(?:gain|(?<!full.)scal(?:e|ed|ing)|factor|multipl\w+|divided?|polarity|(?<!UTC )offset|amplifi\w+"
    r"|(?:units|steps) of)\b\D{0,12}\d|[x×*] ?10+\b"
)


def stated_sizes(remark: str, base: str) -> set[float]:
    """The sizes of the units of one kind that a line says the table is in."""
    sizes, is_plain, axes = set[float](), True, set(re.findall(r"(?i)\b[xyz]\b", remark[:1000].lower()))
    if base == "m" and 0 < len(axes) < 3:
        return sizes
    for clause in _CLAUSES.split(remark[:1000]):
        label, _, rest = clause.partition(":")
        titled = rest and not any(map(_SUBJECTS.fullmatch, _words(label))) and any(map(_SUBJECTS.match, _words(rest)))
        words = _words(_PHRASES.sub(" ", rest if titled else clause))
        while words and re.search(r"\d", words[0]) and not any(map(is_unit, words[1:2])):  # as in "ACT5 voltages"
            words.pop(0)
        is_known = all(_SUBJECTS.fullmatch(each) or _OTHERS.fullmatch(each) or is_unit(each) for each in words)
        is_plain = is_known and (is_plain or any(map(_SUBJECTS.fullmatch, words)))
        if is_plain and not re.search(r"(?i)(?:converted|scaled) from|units of \d", clause):
            words += re.findall(r"\w+/\w+", clause) if re.search(r"(?i)resist|imped", clause) else []  # as in mV/A
            meant = [
                x
                for x, rest in zip(words, [*words[1:], ""], strict=False)
                if x != "a" and not (x.lower() == "in" and rest)
            ]
            sizes |= {size for each in meant[words[:1] == ["V"] and len(meant) > 1 :] if (size := size_of(each, base))}
    return set() if "convert" in remark.lower() and mentioned_sizes(remark, base) - sizes else sizes


def mentioned_sizes(remark: str, base: str) -> set[float]:
    """Those of all units of one kind in a line, but for single letters, dates and the units of its own numbers."""
    words = _words(re.sub(r"\d\s*[^\W\d_]+|\w+/\w+/\w+", " ", remark[:1000]))
    return {size for word in words if (len(word) > 1 or word == "V") and word != "in" and (size := size_of(word, base))}


def states_a_factor(remark: str) -> bool:
    """Whether it gives a gain, a scale, an offset or an unknown unit, which may or may not have been applied."""
    units = re.findall(r"(?i)^\W*units?\s*[:=]\W*(?!SI\b)(\w+)\W*$", remark[:99])
    return bool(_FACTORS.search(remark[:1000])) or not all(map(is_unit, units))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)

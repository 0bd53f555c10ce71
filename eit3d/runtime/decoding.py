"""Bytes as text."""

from charset_normalizer import from_bytes

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def decoded(raw: bytes) -> str:
    """The text of bytes in UTF-8, UTF-16, UTF-32 or Windows-1252, or "" if they are no text.

    The library ranks its readings by how much they look like prose, which tables do not. So UTF-8 goes first.
    """
    readings = [each for each in from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1) if "\0" not in str(each)]
    return str(min(readings, key=lambda each: (each.encoding != "utf_8", each.encoding != "cp1252"), default=""))

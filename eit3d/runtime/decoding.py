"""Decoding the bytes of a text file whose encoding is not known."""

from charset_normalizer import from_bytes

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def decoded(raw: bytes) -> str:
    """Decode `raw` bytes in UTF-8, UTF-16, UTF-32 or Windows-1252. Returns "" if they are no text.

    charset_normalizer ranks the encodings by how much the result looks like prose, which tables do not. So UTF-8 goes
    first if it fits, and then Windows-1252.
    """
    matches = [match for match in from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1) if "\0" not in str(match)]
    return str(min(matches, key=lambda match: (match.encoding != "utf_8", match.encoding != "cp1252"), default=""))

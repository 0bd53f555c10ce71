"""Reading text in any common encoding, spelling names one way, and naming the file in errors."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from eit3d.errors import InputError, OutOfMemory, verbatim
from eit3d.runtime.decoding import decoded

type PathLike = str | os.PathLike[str]

_NO_MEMORY = "out of memory while reading it; split it, or use a machine with more"
_LOOKALIKES = str.maketrans("\u2212\uff0d\uff0e\u00a0\u202f", "--.  ", "\u200b\ufeff")
"""A translation of typographic minus signs, points and spaces to ASCII. Zero-width characters are dropped."""


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Put the `subject`, a file or a part of one, before the message of an input or memory error within the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{verbatim(subject)}: {error.args[0]}") from None
    except MemoryError as error:
        raise OutOfMemory(f"{subject}: {error if isinstance(error, OutOfMemory) else _NO_MEMORY}") from None


def check_readable(path: Path, limit: int) -> None:
    """Refuse a file that is missing, empty or larger than `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError("not a file" if path.exists() else "no such file")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    size = path.stat().st_size
    if not size:
        raise InputError("the file is empty")
    if size > limit:
        raise InputError(f"its {size / 2**20:,.0f} MiB are more than the limit of {limit / 2**20:,.0f} MiB")


def read_text(path: Path, limit: int) -> str:
    """The text of a file of up to `limit` bytes, with every kind of line ending as a newline."""
    check_readable(path, limit)
    text = decoded(path.read_bytes())
    if not text:
        raise InputError("an unknown format: this is not text in UTF-8, UTF-16, UTF-32 or Windows-1252")
    return re.sub("\r+\n?", "\n", text).removesuffix("\x1a")


def plain_characters(text: str) -> str:
    """A text with a word processor's minus signs, points and spaces replaced by those of ASCII."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def plain_name(name: str) -> str:
    """A key or a column's title in lower case, with underscores and American spelling."""
    name = re.sub(r"[\s_-]+", "_", name.strip().lower())
    return name.replace("centre", "center").replace("symmetrise", "symmetrize")

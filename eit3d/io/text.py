"""Text, however people save it."""

import codecs
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from eit3d.errors import Eit3dWarning, InputError, OutOfMemory, message_of

type PathLike = str | os.PathLike[str]

_NO_MEMORY = "out of memory while reading it; split it, or use a machine with more"
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Say which file, or which part of one, the errors of a block are about."""
    try:
        yield
    except (InputError, MemoryError) as error:
        name = str(subject) if str(subject).isprintable() else repr(str(subject))[1:-1]
        if isinstance(error, InputError):
            raise InputError(f"{name}: {message_of(error)}") from None
        raise OutOfMemory(f"{name}: {error if isinstance(error, OutOfMemory) else _NO_MEMORY}") from None


def check_readable(path: Path, limit: int) -> None:
    """Refuse a file that is missing, empty or larger than `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError("not a file" if path.exists() else "no such file")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    if not (size := path.stat().st_size):
        raise InputError("the file is empty")
    if size > limit:
        raise InputError(f"its {size / 2**20:,.0f} MiB are more than the limit of {limit / 2**20:,.0f} MiB")


def read_text(path: Path, limit: int, with_names: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or failing those Windows-1252, with any kind of line ending.

    Nothing tells that code page from others, so a file `with_names` in it gets a warning.
    """
    check_readable(path, limit)
    raw = path.read_bytes()
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if with_names and (line := re.search(r"(?m)^[^#\r\n]*[^\x00-\x7f\xa0“”„].*", text)):
            message = f"{path} is not Unicode, and as Windows-1252 it has {line[0].strip()[:60]!r}; save it as UTF-8"
            warnings.warn(message, Eit3dWarning, stacklevel=1)
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        raise InputError("not a text file, or a damaged one; save it as UTF-8 text")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
    if max(even, odd) > len(raw[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def plain_characters(text: str) -> str:
    """Replace a word processor's minus signs and spaces."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def plain_name(name: str) -> str:
    """A key or a column's title in lower case, with underscores and American spelling."""
    name = re.sub(r"[\s_-]+", "_", name.strip().lower())
    return name.replace("centre", "center").replace("symmetrise", "symmetrize")


def head(path: Path) -> str:
    """The start of a file as text, for telling its format. Nothing in it is an error."""
    with path.open("rb") as file:
        raw = file.read(8192)
    return re.sub("\r+\n?", "\n", plain_characters(raw.decode(_encoding(raw), errors="replace")))

"""The data formats that eit3d reads. Each module of this package reads one, and satisfies the protocol `Format`."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Protocol

from eit3d.boundary.data import BoundaryData
from eit3d.declaration import alternatives
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.readings import BareReadings, Measurement, Readings
from eit3d.errors import InputError
from eit3d.io.instruments.archive import open_archive
from eit3d.io.instruments.variables import Variables, listing
from eit3d.io.text import check_readable, plain_characters, read_text
from eit3d.io.typed.table import NumberTable, read_table
from eit3d.limits import MAX_ARRAY_BYTES, MAX_DATA_BYTES

type Data = BoundaryData | Measurement
"""Anything that a data file can hold."""
DATA_KINDS = BoundaryData, ElectrodeData, Readings, BareReadings
"""The classes of `Data`, for `isinstance`."""


class SeveralRecordings(InputError):
    """The error for a file with several variables that could be the data, which have these `names`."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"the data could be {listing(names)}; name one with --voltage-key, or for a reference --reference-key"
        )
        self.names = names

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return type(self), (self.names,)  # so that it can pass between ranks


@dataclass(frozen=True)
class Source:
    """A data file, with what the user has said about it.

    `frames`, `current_key`, `voltage_key`, `currents` and `frequency` are the keywords of `load_data`. With
    `as_protocol`, only the file's drives and pairs are wanted. The content is read once, in whichever form the formats
    ask for. `tables` collects the tables that they make of it, so that `eit3d info` can say how the columns were read.
    """

    path: Path
    frames: str | None = None
    current_key: str | None = None
    voltage_key: str | None = None
    currents: Path | None = None
    as_protocol: bool = False
    frequency: float | None = None
    tables: list[NumberTable] = field(default_factory=list, init=False, compare=False)

    @cached_property
    def variables(self) -> Variables:
        """The file as named arrays."""
        return open_archive(self.path)

    @cached_property
    def start(self) -> bytes:
        """The first bytes of the file, which are enough to tell its format."""
        with self.path.open("rb") as file:
            return file.read(8192)

    @cached_property
    def content(self) -> bytes:
        """The whole of a binary file."""
        check_readable(self.path, MAX_ARRAY_BYTES)
        return self.path.read_bytes()

    @cached_property
    def text(self) -> str:
        """The file as text."""
        return read_text(self.path, MAX_DATA_BYTES)

    @cached_property
    def head(self) -> str:
        """The start of the file as text, for telling its format. It is empty if the file is no text."""
        try:
            return plain_characters(self.text[:8192])
        except InputError:
            return ""

    @cached_property
    def table(self) -> NumberTable:
        """The file as a table."""
        self.tables.append(read_table(self.path, MAX_ARRAY_BYTES, least=1))
        return self.tables[-1]


class Format(Protocol):
    """A reader for the files whose names end in one of `SUFFIXES`.

    A format that shares a suffix also has `recognises(source)`, which says whether the content is its own. One without
    gets the files that no other recognises. `TITLE` may name the format for users.
    """

    SUFFIXES: tuple[str, ...]

    def read(self, source: Source) -> Data:
        """Read the file's data, or raise an `InputError`."""


def formats() -> dict[str, Format]:
    """All formats, by the names of their modules."""
    return {name: import_module(f"{__name__}.{name}") for name in alternatives("io.formats")}

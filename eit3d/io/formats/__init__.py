"""The table of data formats. Each module here is one row of it, and is a `Format`."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Protocol

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.settings import alternatives

type Data = BoundaryData | ElectrodeData


@dataclass(frozen=True)
class Source:
    """A file, with what the user has said about it: the keywords of `load_data`."""

    path: Path
    frames: str | None = None
    current_key: str | None = None
    voltage_key: str | None = None
    currents: Path | None = None


class Format(Protocol):
    """A reader for the files whose names end in one of `SUFFIXES`."""

    SUFFIXES: tuple[str, ...]

    def read(self, source: Source) -> Data:
        """The data, or an `InputError`."""


def formats() -> dict[str, Format]:
    """All formats, by the names of their modules."""
    return {name: import_module(f"{__name__}.{name}") for name in alternatives("io.formats")}

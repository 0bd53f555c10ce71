"""The `.mat` files of Kuopio's open archive of 2D data (Hauptmann and others, arXiv:1704.01178)."""

from eit3d.electrodes.readings import Readings
from eit3d.io.formats import Source
from eit3d.io.formats.kuopio import from_patterns

TITLE = "Kuopio's open archive"
SUFFIXES = (".mat",)


def recognises(source: Source) -> bool:
    """Whether the file has the archive's names for its patterns."""
    return {"CurrentPattern", "MeasPattern"} <= source.variables.entries.keys()


def read(source: Source) -> Readings:
    """Read the archive's readings. `CurrentPattern` has a column of mA for each drive, and `Uel` one of volts."""
    return from_patterns(source, ("CurrentPattern",), "MeasPattern", ("Uel",))

"""The version of eit3d and of the libraries that its numbers depend on."""

import platform
import re
import sys

__version__ = "0.11.0"

FORMAT_VERSION = 3
"""The version of the files that eit3d writes. It reads those of all earlier versions too."""

_LIBRARIES = ("numpy", "scipy", "dolfinx", "petsc4py", "mpi4py")


def is_older(version: str) -> bool:
    """Whether a version of eit3d came before this one."""
    other, current = ([int(part) for part in re.findall(r"\d+", text)[:3]] for text in (version, __version__))
    return other < current


def versions() -> dict[str, str]:
    """The versions that a result records, by name: of eit3d, Python, the loaded libraries and Gmsh.

    Gmsh's comes from its metadata, since a cached mesh spares loading it.
    """
    from importlib import metadata

    recorded = {"eit3d": __version__, "python": platform.python_version()}
    recorded |= {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    try:
        return recorded | {"gmsh": metadata.version("gmsh")}
    except metadata.PackageNotFoundError:
        return recorded

"""The version of eit3d and of the libraries that its numbers depend on."""

import platform
import re
import sys

__version__ = "0.10.1"

FORMAT_VERSION = 3
"""The version of the files that eit3d writes. It reads those of all earlier versions too."""

_LIBRARIES = ("numpy", "scipy", "dolfinx", "petsc4py", "mpi4py")


def is_older(version: str) -> bool:
    """Whether a version of eit3d came before this one."""
    given, own = ([int(part) for part in re.findall(r"\d+", each)[:3]] for each in (version, __version__))
    return given < own


def versions() -> dict[str, str]:
    """The versions that a result records: those of the libraries in use, and Gmsh's, which a cached mesh spares."""
    from importlib import metadata

    found = {"eit3d": __version__, "python": platform.python_version()}
    found |= {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    try:
        return found | {"gmsh": metadata.version("gmsh")}
    except metadata.PackageNotFoundError:
        return found

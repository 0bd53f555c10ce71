"""How much memory is left, so that a problem is refused before the system kills it."""

import ctypes
import math
import os
import warnings
from contextlib import suppress
from pathlib import Path

from eit3d.errors import Eit3dWarning
from eit3d.runtime import cgroups

VARIABLE = "EIT3D_MEMORY_GB"


def available(root: Path = Path("/")) -> float:
    """The bytes that this node, and a batch job or container on it, can still give. Infinite if that is unknown."""
    if (stated := gigabytes_in(VARIABLE)) is not None:
        return stated
    amounts = list(cgroups.memory_left(root))
    with suppress(OSError, KeyError):
        amounts.append(1024 * cgroups.table(root / "proc/meminfo")["MemAvailable:"])
    return min(amounts, default=math.inf)


def gigabytes_in(variable: str) -> float | None:
    """The bytes that an environment variable states in GB, if it does."""
    if text := os.environ.get(variable):
        with suppress(ValueError):
            if float(text) >= 0:
                return 1e9 * float(text)
        warnings.warn(f"{variable} must be a number, not {text!r}; it is ignored", Eit3dWarning, stacklevel=1)
    return None


def release() -> None:
    """Give the system what has been freed. glibc would keep it, though large arrays cannot use it."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)

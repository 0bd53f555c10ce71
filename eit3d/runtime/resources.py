"""The memory and the cores that this process may use.

What Linux's control groups, which batch systems and containers use, allow this process.

How much memory is left, so that a problem is refused before the system kills it.
"""

import ctypes
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from eit3d.errors import Eit3dWarning

_MEMORY = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
"""The controller, the limit, the use and the prefix of the statistics, in both versions of control groups."""
_CORES = ("", "cpu.max"), ("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")


def memory_left(root: Path) -> Iterator[int]:
    """The bytes under each limit. The kernel gives up cached files, active or not, before it kills anything."""
    for controller, limit, use, prefix in _MEMORY:
        for folder in _folders(root, controller):
            with suppress(OSError, ValueError):  # The limit may read "max".
                left, statistics = int((folder / limit).read_text()), table(folder / "memory.stat")
                cached = sum(statistics.get(f"{prefix}{each}_file", 0) for each in ("active", "inactive"))
                yield left - int((folder / use).read_text()) + cached


def core_quota(root: Path = Path("/")) -> float:
    """How many cores' time it may use, which can be far fewer than it may run on."""
    quotas = [math.inf]
    for controller, *names in _CORES:
        for folder in _folders(root, controller):
            with suppress(OSError, ValueError, ZeroDivisionError):  # No limit reads "max", or -1.
                quota, period = map(int, " ".join((folder / each).read_text() for each in names).split())
                quotas += [quota / period] * (quota > 0)
    return min(quotas)


def table(path: Path) -> dict[str, int]:
    """One of the kernel's, with a name and a number on each line."""
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Those of this process's group and of all above it."""
    with suppress(OSError):
        for _, controllers, name in (x.split(":", 2) for x in (root / "proc/self/cgroup").read_text().splitlines()):
            for group in (Path(name), *Path(name).parents) if controller in controllers.split(",") else ():
                yield root / "sys/fs/cgroup" / controller / group.relative_to("/")


VARIABLE = "EIT3D_MEMORY_GB"


def available(root: Path = Path("/")) -> float:
    """The bytes that this node, and a batch job or container on it, can still give. Infinite if that is unknown."""
    if (stated := gigabytes_in(VARIABLE)) is not None:
        return stated
    amounts = list(memory_left(root))
    with suppress(OSError, KeyError):
        amounts.append(1024 * table(root / "proc/meminfo")["MemAvailable:"])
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

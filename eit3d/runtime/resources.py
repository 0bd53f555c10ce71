"""The memory and the cores that this process may use, so that a problem is refused before the system kills it.

Batch systems and containers set their limits through Linux's control groups, of version 1 or 2. A `root` is the
directory that holds `proc` and `sys`.
"""

import ctypes
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from eit3d.errors import Eit3dWarning

VARIABLE = "EIT3D_MEMORY_GB"
"""The environment variable in which a user states the available memory in GB, in place of what is measured."""

_MEMORY_FILES = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
"""The controller, the files of the limit and of the use, and the statistics' prefix, for versions 2 and 1."""
_CPU_FILES = ("", "cpu.max"), ("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
"""The controller, and the files that hold the quota and the period of CPU time, for versions 2 and 1."""


def memory_left(root: Path) -> Iterator[int]:
    """Yield the bytes that are left under each control group's limit on this process.

    Cached files count as free, active or not, since the kernel gives them up before it kills anything.
    """
    for controller, limit, use, prefix in _MEMORY_FILES:
        for folder in _group_folders(root, controller):
            with suppress(OSError, ValueError):  # The limit may read "max".
                allowed = int((folder / limit).read_text())
                statistics = table(folder / "memory.stat")
                cached = sum(statistics.get(f"{prefix}{state}_file", 0) for state in ("active", "inactive"))
                yield allowed - int((folder / use).read_text()) + cached


def core_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time this process may use, or infinity. It may run on far more cores than that."""
    quotas = [math.inf]
    for controller, *names in _CPU_FILES:
        for folder in _group_folders(root, controller):
            with suppress(OSError, ValueError, ZeroDivisionError):  # No limit reads "max", or -1.
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def table(path: Path) -> dict[str, int]:
    """Read a file of the kernel that has a name and a number on each line, such as `/proc/meminfo`."""
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}


def _group_folders(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folder of this process's control group for a `controller`, and those of all groups above it."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controller in controllers.split(","):
                for group in (Path(name), *Path(name).parents):
                    yield root / "sys/fs/cgroup" / controller / group.relative_to("/")


def available(root: Path = Path("/")) -> float:
    """The bytes that this node, and a batch job or container on it, can still give. Infinite if that is unknown."""
    stated = gigabytes_in(VARIABLE)
    if stated is not None:
        return stated
    amounts = list(memory_left(root))
    with suppress(OSError, KeyError):
        amounts.append(1024 * table(root / "proc/meminfo")["MemAvailable:"])
    return min(amounts, default=math.inf)


def gigabytes_in(variable: str) -> float | None:
    """Read an environment `variable` in GB as bytes. It is None if unset or, with a warning, if it is no size."""
    text = os.environ.get(variable)
    if text:
        with suppress(ValueError):
            if float(text) >= 0:
                return 1e9 * float(text)
        warnings.warn(f"{variable} must be a number, not {text!r}; it is ignored", Eit3dWarning, stacklevel=1)
    return None


def release() -> None:
    """Return freed heap memory to the system. glibc would keep it, though large arrays cannot use it."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)

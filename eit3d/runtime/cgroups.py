"""What Linux's control groups, which batch systems and containers use, allow this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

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

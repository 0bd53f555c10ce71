"""A store for arrays that are costly to compute, keyed by the content of their inputs.

It can be deleted at any time. A damaged entry is computed again, and a cache that cannot be written
costs time but no results. Entries go when they have long been unused, or when it has grown too large.
"""

import atexit
import errno
import hashlib
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from eit3d.errors import Eit3dWarning, verbatim, warn_about
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import locked, replacing
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.resources import gigabytes_in
from eit3d.version import __version__

type Arrays = dict[str, Array]

_KINDS = "meshes", "tanks", "data", "forms"
"""The cache's subfolders, in which old entries are looked for."""
_MAX_IDLE_DAYS = 90
"""The days after its last use at which an entry is dropped."""
_DEFAULT_CAPACITY = 5e9
"""The bytes that the entries may take in all, unless $EIT3D_CACHE_GB says otherwise."""
_ABANDONED = 24 * 3600
"""The age in seconds at which a partial file is taken to be that of a killed job."""
_ROOM_TO_COMPILE = 2**20
"""The least free bytes of a usable cache: five times what compiling the largest form needs.

The compiler would not tell a full disk from other failures.
"""

_temporary_roots: dict[Path, Path] = {}
"""The temporary folder that stands in for each cache that cannot be written."""


def cache_directory(kind: str) -> Path:
    """The writable folder for one `kind` of entry, under $EIT3D_CACHE, $XDG_CACHE_HOME/eit3d or ~/.cache/eit3d.

    If the cache cannot be written, there is a warning, and the folder is a temporary one.
    """
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("EIT3D_CACHE") or Path(base, "eit3d")).absolute()
    if root not in _temporary_roots:
        try:
            (root / kind).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=root / kind) as probe:  # An empty file fits on a full disk.
                probe.write(b"0")
            if shutil.disk_usage(root).free < _ROOM_TO_COMPILE:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            _replace_cache(root, error)
    folder = _temporary_roots.get(root, root) / kind
    folder.mkdir(exist_ok=True)
    return folder


def _replace_cache(root: Path, error: OSError) -> None:
    """Let a temporary folder stand for a cache that cannot be written, until this process ends."""
    message = f"cannot write the cache {verbatim(root)} ({error.strerror}), so every run starts afresh; "
    warnings.warn(message + "set EIT3D_CACHE to another folder", Eit3dWarning, stacklevel=1)
    _temporary_roots[root] = Path(tempfile.mkdtemp(prefix="eit3d-"))
    atexit.register(shutil.rmtree, _temporary_roots[root], ignore_errors=True)


def fingerprint(*inputs: object) -> str:
    """A hash of 24 hexadecimal digits, for `inputs` whose `repr` spells out their whole content."""
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]


def cached(comm: Comm, kind: str, inputs: tuple[object, ...], compute: Callable[[], Arrays]) -> Arrays:
    """Load the arrays that are stored for these `inputs`, or else `compute` and store them. Collective.

    `compute` may be collective too, and `kind` names the subfolder. Of several single processes that need one entry at
    the same time, one computes it and the others wait. Several ranks neither take the lock nor wait for it: its holder
    would depend on a rank that may be waiting for that very lock.
    """
    with ExitStack() as stack:

        def claim() -> tuple[Path, Arrays | None]:
            path = cache_directory(kind) / f"{fingerprint(__version__, *inputs)}.npz"
            if comm.size == 1:
                with suppress(OSError):
                    stack.enter_context(locked(path.with_suffix(".lock")))
            return path, _load(path)

        path, arrays = on_root(comm, claim)
        if arrays is None:
            arrays = compute()
            if comm.rank == 0:
                _store(path, arrays)
                _evict(path)
    return arrays


def _load(path: Path) -> Arrays | None:
    """Read an entry and mark it as used. Returns None if it is missing or, with a warning, if it is damaged."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            with suppress(OSError):
                path.touch()
            return dict(archive)
    except FileNotFoundError:
        return None
    except Exception:  # The archive's checksums catch damage, which then shows as any of a dozen errors.
        warnings.warn(f"the cache entry {verbatim(path)} is damaged, and is computed again", Eit3dWarning, stacklevel=1)
        return None


def _evict(newest: Path) -> None:
    """Drop what has not been used for too long, and then the least recently used entries until the rest fit."""
    root = newest.parents[1]
    now = time.time()
    entries = []
    for path in (entry for kind in _KINDS for entry in (root / kind).glob("*")):
        with suppress(OSError):  # Another job may be at it too.
            status = path.stat()
            if path.name.startswith(".partial-") and now - status.st_mtime > _ABANDONED:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            elif re.fullmatch(r"[0-9a-f]{24}\.npz", path.name):
                entries.append((status.st_mtime, status.st_size, path))
    stated = gigabytes_in("EIT3D_CACHE_GB")
    room = _DEFAULT_CAPACITY if stated is None else stated
    for used, size, path in sorted(entries, reverse=True):
        room -= size
        if path != newest and (room < 0 or now - used > _MAX_IDLE_DAYS * 24 * 3600):
            with suppress(OSError):
                path.unlink()
                path.with_suffix(".lock").unlink()


def _store(path: Path, arrays: Arrays) -> None:
    """Write an entry atomically. If that fails, move to a temporary cache, and if that has failed too, only warn."""
    try:
        with replacing(path) as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)
    except OSError as error:
        root = path.parents[1]
        if root in {*_temporary_roots, *_temporary_roots.values()}:
            warn_about(path, f"cannot write this cache entry ({error.strerror})")
        else:
            _replace_cache(root, error)
            _store(cache_directory(path.parent.name) / path.name, arrays)

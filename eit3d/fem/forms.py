"""Compiling forms into a cache that survives a killed compiler and a damaged file, with or without locks.

FFCx makes a module of several files for each form. Here each finished library also gets a checksum file, and a module
without a matching checksum is removed before FFCx sees it. Without the lock, a private copy of the cache is used.
"""

import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from eit3d.errors import ComputationError, verbatim
from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import locked, replacing
from eit3d.runtime.cache import cache_directory
from eit3d.runtime.parallel import Comm, on_root, self_comm, shared_errors


def compile_form(comm: Comm, form: ufl.Form) -> Any:
    """Compile a form as `dolfinx.fem.form` does, but in eit3d's cache. Collective."""
    compile_alone = partial(fem.compile_form, self_comm(), form, {"scalar_type": np.float64})
    return _compiled(comm, compile_alone, partial(fem.form, form))


def compile_expression(comm: Comm, expression: Any, points: Array) -> Any:
    """Compile a `dolfinx.fem.Expression` at `points` of the reference cell, in eit3d's cache. Collective."""
    build = partial(fem.Expression, expression, points)
    return _compiled(comm, partial(build, self_comm()), partial(build, comm))


def _compiled(comm: Comm, compile_alone: Callable[..., Any], load: Callable[..., Any]) -> Any:
    """Compile a module on rank 0, and return what `load` makes of it on all ranks. Collective.

    Rank 0 compiles by itself, so that the lock is free again before the ranks load the module together. If it cannot
    get the lock, the ranks work in private copies of the cache. Both functions take the keyword `jit_options`.
    """
    with ExitStack() as stack:
        with shared_errors(comm):
            folder = cache_directory("forms")
            _avoid_unreadable_settings(folder)
        if not on_root(comm, partial(_compile_in_cache, folder, compile_alone, wait=comm.size == 1)):
            with shared_errors(comm):
                folder = stack.enter_context(_private_copy(folder))
                _remove_broken_modules(folder)
        return _in_folder(folder, load)


def _compile_in_cache(folder: Path, compile_alone: Callable[..., Any], wait: bool) -> bool:
    """Compile in the shared cache `folder` under its lock, and return whether that was done.

    It is not done if the file system has no locks, or if another process holds the lock and `wait` is false.
    """
    with suppress(BlockingIOError), locked(folder / "lock", wait) as held:
        if held:
            _remove_broken_modules(folder)
            _in_folder(folder, compile_alone)
            _write_missing_checksums(folder)
        return held
    return False


def _in_folder(folder: Path, build: Callable[..., Any]) -> Any:
    """Call `build` with FFCx's cache set to `folder`. A failure becomes a `ComputationError`."""
    try:
        return build(jit_options={"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"]})
    except Exception as error:  # the compiler's failures have no common class
        raise ComputationError(
            f"cannot compile a form in {verbatim(folder)} ({error}); `eit3d doctor` checks the C compiler and the cache"
        ) from error


@contextmanager
def _private_copy(shared: Path) -> Iterator[Path]:
    """Yield a temporary folder with the finished modules of a `shared` one, in which others may be writing.

    New modules are copied back afterwards. A module's checksum goes last, since that marks it as finished.
    """
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=shared, ignore_cleanup_errors=True) as name:
        for checksum in shared.glob("libffcx_*.crc"):
            for path in shared.glob(f"{_module(checksum)}.*"):
                with suppress(OSError):
                    shutil.copyfile(path, Path(name, path.name))
        yield Path(name)
        for library in _write_missing_checksums(Path(name)):
            for path in sorted(Path(name).glob(f"{_module(library)}.*"), key=lambda file: file.suffix == ".crc"):
                with suppress(OSError), replacing(shared / path.name) as temporary:
                    shutil.copyfile(path, temporary)


def _write_missing_checksums(folder: Path) -> list[Path]:
    """Write a checksum file for each library in `folder` that has none, and return those libraries."""
    new = [library for library in folder.glob("*.so") if not _checksum_file(library).exists()]
    for library in new:
        _checksum_file(library).write_bytes(_checksum(library))
    return new


def _avoid_unreadable_settings(folder: Path) -> None:
    """Point XDG_CONFIG_HOME at `folder` if the user's configuration folder cannot be entered.

    FFCx looks for its settings there, and would fail.
    """
    try:
        os.stat(Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "ffcx"))
    except (NotADirectoryError, PermissionError):
        os.environ["XDG_CONFIG_HOME"] = str(folder)
    except FileNotFoundError:
        pass


def _remove_broken_modules(folder: Path) -> None:
    """Delete the files of each module that is incomplete, or whose library does not match its checksum.

    FFCx would wait for a module that was never finished, and loading a damaged one can crash.
    """
    intact = {
        _module(library)
        for library in folder.glob("*.so")
        if _checksum_file(library).exists()
        and _checksum_file(library).read_bytes() == _checksum(library)
        and all((folder / f"{_module(library)}{suffix}").exists() for suffix in (".c", ".c.cached"))
    }
    for path in folder.glob("libffcx_*"):
        if _module(path) not in intact:
            path.unlink()


def _module(path: Path) -> str:
    """The name of the FFCx module that a file belongs to."""
    return path.name.partition(".")[0]


def _checksum_file(library: Path) -> Path:
    return library.with_suffix(".crc")


def _checksum(library: Path) -> bytes:
    return zlib.crc32(library.read_bytes()).to_bytes(4)

"""Compiling forms into a cache that survives a killed compiler and a damaged file, with or without locks."""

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
from eit3d.runtime.parallel import Comm, alone, on_root, shared_errors


def compile_form(comm: Comm, form: ufl.Form) -> Any:
    """`dolfinx.fem.form`, with eit3d's cache. Collective."""
    alone_first = partial(fem.compile_form, alone(), form, {"scalar_type": np.float64})
    return _compiled(comm, alone_first, partial(fem.form, form))


def compile_expression(comm: Comm, expression: Any, points: Array) -> Any:
    """`dolfinx.fem.Expression` at `points` of the reference cell, with eit3d's cache. Collective."""
    return _compiled(comm, *(partial(fem.Expression, expression, points, each) for each in (alone(), comm)))


def _compiled(comm: Comm, compile_alone: Callable[..., Any], load: Callable[..., Any]) -> Any:
    """Rank 0 compiles by itself, so that the lock is free again before the ranks `load` the module together."""
    with ExitStack() as stack:
        with shared_errors(comm):
            folder = cache_directory("forms")
            _avoid_unreadable_settings(folder)
        if not on_root(comm, partial(_compile_in_cache, folder, compile_alone, wait=comm.size == 1)):
            with shared_errors(comm):
                folder = stack.enter_context(_private_copy(folder))
                _remove_unsound_modules(folder)
        return _in_folder(folder, load)


def _compile_in_cache(folder: Path, compile_alone: Callable[..., Any], wait: bool) -> bool:
    """Whether that was done. It takes the lock, which another may hold, and some file systems lack."""
    with suppress(BlockingIOError), locked(folder / "lock", wait) as held:
        if held:
            _remove_unsound_modules(folder)
            _in_folder(folder, compile_alone)
            _seal_new_libraries(folder)
        return held
    return False


def _in_folder(folder: Path, build: Callable[..., Any]) -> Any:
    try:
        return build(jit_options={"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"]})
    except Exception as error:  # the compiler's failures have no common class
        raise ComputationError(
            f"cannot compile a form in {verbatim(folder)} ({error}); `eit3d doctor` checks the C compiler and the cache"
        ) from error


@contextmanager
def _private_copy(shared: Path) -> Iterator[Path]:
    """A folder with the finished modules of one that others may be writing in. New ones are then copied back."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=shared, ignore_cleanup_errors=True) as name:
        for checksum in shared.glob("libffcx_*.crc"):
            for path in shared.glob(f"{_module(checksum)}.*"):
                with suppress(OSError):
                    shutil.copyfile(path, Path(name, path.name))
        yield Path(name)
        for library in _seal_new_libraries(Path(name)):
            for path in sorted(Path(name).glob(f"{_module(library)}.*"), key=lambda each: each.suffix == ".crc"):
                with suppress(OSError), replacing(shared / path.name) as temporary:
                    shutil.copyfile(path, temporary)


def _seal_new_libraries(folder: Path) -> list[Path]:
    """Those that had no checksum. Now they have one."""
    new = [each for each in folder.glob("*.so") if not _checksum_file(each).exists()]
    for library in new:
        _checksum_file(library).write_bytes(_checksum(library))
    return new


def _avoid_unreadable_settings(folder: Path) -> None:
    """FFCx looks for the user's settings, and fails if the home is there but cannot be entered."""
    try:
        os.stat(Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "ffcx"))
    except (NotADirectoryError, PermissionError):
        os.environ["XDG_CONFIG_HOME"] = str(folder)
    except FileNotFoundError:
        pass


def _remove_unsound_modules(folder: Path) -> None:
    """FFCx would wait for a module that was never finished, and loading a damaged one can crash."""
    sound = {
        _module(library)
        for library in folder.glob("*.so")
        if _checksum_file(library).exists()
        and _checksum_file(library).read_bytes() == _checksum(library)
        and all((folder / f"{_module(library)}{suffix}").exists() for suffix in (".c", ".c.cached"))
    }
    for path in folder.glob("libffcx_*"):
        if _module(path) not in sound:
            path.unlink()


def _module(path: Path) -> str:
    return path.name.partition(".")[0]


def _checksum_file(library: Path) -> Path:
    return library.with_suffix(".crc")


def _checksum(library: Path) -> bytes:
    return zlib.crc32(library.read_bytes()).to_bytes(4)

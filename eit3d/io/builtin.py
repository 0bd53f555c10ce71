"""The phantoms, tanks and studies that ship with eit3d."""

import os
from pathlib import Path

from eit3d.errors import InputError, unknown, verbatim
from eit3d.io.text import PathLike, plain_name

_FOLDERS = {"phantom": "phantoms", "study": "phantoms", "tank": "meshes"}
"""The folder that holds each kind of built-in file."""


def builtin_files(kind: str) -> dict[str, Path]:
    """The built-in files of a `kind`, "phantom", "study" or "tank", by name.

    A wheel has them inside the package, and a checkout beside it.
    """
    package = Path(__file__).resolve().parents[1]
    root = package / "builtin" if (package / "builtin").is_dir() else package.parent
    files = sorted((root / _FOLDERS[kind]).glob("*.toml"))
    return {path.stem: path for path in files if path.stem.startswith("study-") == (kind == "study")}


def locate(kind: str, name: PathLike, folder: Path = Path()) -> Path:
    """The path of the file `name` relative to `folder`, or else of the built-in file of this `kind` and name."""
    path = folder / (os.path.expanduser(name) if str(name).startswith("~/") else name)
    if os.path.isfile(path):
        return path
    builtins = builtin_files(kind)
    plain = plain_name(str(name)).replace("_", "-")
    if plain in builtins:
        return builtins[plain]
    if path.suffix or len(Path(name).parts) > 1:
        hint = f"; the built-in {kind} is named {path.stem}" if path.stem in builtins else ""
        raise InputError(f"{verbatim(path)}: no such file{hint}")
    raise InputError(f"{unknown(kind, str(name), builtins)} (or give a TOML file)")

"""A check that the installed package has all of its own files. `eit3d doctor` runs this module as a program."""

import ast
import sys
from collections.abc import Iterator
from importlib import import_module, metadata
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]


def missing_modules() -> Iterator[str]:
    """The modules of eit3d that some other one imports, at its top or within a function, and that are not there."""
    for source in sorted([*PACKAGE.rglob("*.py"), *PACKAGE.glob("*.pyi")]):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if not isinstance(node, ast.ImportFrom):
                continue
            module = f"eit3d.{node.module}" if node.level else str(node.module)  # The stub's imports are relative.
            if module.split(".")[0] != "eit3d":
                continue
            path = PACKAGE.parent.joinpath(*module.split("."))
            if path.is_dir():
                absent = [name.name for name in node.names if not (path / f"{name.name}.py").is_file()]
                yield from (f"{module}.{name}" for name in absent if not _offers(module, name))
            elif not path.with_suffix(".py").is_file():
                yield module


def _offers(package: str, name: str) -> bool:
    """Whether a package has a subpackage or an attribute of this name.

    A package that cannot be imported passes, since that failure has another cause than a missing module of this name.
    """
    if PACKAGE.parent.joinpath(*package.split("."), name).is_dir():
        return True
    try:
        return hasattr(import_module(package), name)
    except ImportError:
        return True


def missing_files() -> Iterator[str]:
    """The files that pip installed and that have gone since, such as a template or a built-in phantom."""
    for distribution in metadata.distributions(name="eit3d", path=[str(PACKAGE.parent)]):
        names = (line.rsplit(",", 2)[0] for line in (distribution.read_text("RECORD") or "").splitlines())
        installed = (name for name in names if name.startswith("eit3d/") and not name.endswith(".pyc"))
        yield from (name for name in installed if not (PACKAGE.parent / name).is_file())


if __name__ == "__main__":
    missing = sorted({*missing_modules(), *missing_files()})
    if missing:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        sys.exit(f"it lacks {', '.join(missing[:3])}{more}")
    print(f"whole, in {PACKAGE}")

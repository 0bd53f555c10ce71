"""The variables of a file, by name. Each is read when it is asked for, after its size is checked."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eit3d.errors import Eit3dWarning, InputError, verbatim
from eit3d.io.text import plain_name
from eit3d.io.typed.units import is_unit, size_of, stated_sizes
from eit3d.limits import MAX_ARRAY_BYTES
from eit3d.runtime.arrays import Array

CURRENT_UNITS, VOLTAGE_UNITS = r"(.*\.)?(currents?|drive)_units?", r"(.*\.)?(voltages?|readings?|meas)_units?"
"""Patterns of the names of the text variables that state the unit of the currents and of the voltages."""


@dataclass(frozen=True)
class Variable:
    """An array that has not been loaded: its `shape`, its `size` in bytes, and whether it is `numeric`.

    Calling `read` loads it.
    """

    shape: tuple[int, ...]
    size: int
    numeric: bool
    read: Callable[[], Array]

    @classmethod
    def of(cls, array: Array) -> "Variable":
        """The variable for an array that is in memory already."""
        return cls(array.shape, array.nbytes, array.dtype.kind in "fiucb", lambda: array)


@dataclass(frozen=True)
class Variables:
    """The `entries` of a file of some `kind`, such as ".mat". Parts of structs have names like `model.stim(2).name`."""

    kind: str
    entries: dict[str, Variable]

    def find(self, *keys: str) -> str | None:
        """The full name of the first of the `keys` that the file has, or None.

        A key matches as it is, in any letter case, or as a field of one struct.
        """
        plain = {name: plain_name(name) for name in self.entries}
        for key in keys:
            wanted = plain_name(key)
            names = [key] if key in plain else [name for name in plain if plain[name] == wanted]
            names = names or [name for name in plain if plain[name].endswith(f".{wanted}")]
            if len(names) > 1:
                raise InputError(f"{key} could be {listing(names)}; name one with --voltage-key or --current-key")
            if names:
                return names[0]
        return None

    def __getitem__(self, name: str) -> Array:
        check_unpacked(self.entries[name].size)
        try:
            return np.asarray(self.entries[name].read())
        except (InputError, MemoryError):
            raise
        except Exception as error:  # NumPy, SciPy and h5py report damage through many unrelated classes.
            raise damaged(self.kind, error) from None

    def get(self, *keys: str) -> Array | None:
        """The array for the first of the `keys` that the file has, or None."""
        name = self.find(*keys)
        return None if name is None else self[name]

    def pick(self, keys: tuple[str, ...], flag: str) -> Array:
        """The array for the first of the `keys` that the file has.

        If it has none, the error lists its variables and points to the command line's `flag`.
        """
        array = self.get(*keys)
        if array is None:
            raise InputError(f"it has no {' or '.join(keys)}, only {listing(list(self.entries))}; name one with {flag}")
        return array

    def unit(self, base: str, *names: str) -> float:
        """The size, in the `base` unit, of the unit in a text variable whose name matches one of the patterns `names`.

        It is 1 if there is none. A text that is not understood gets a warning.
        """
        for name, entry in self.entries.items():
            if entry.numeric or not any(re.fullmatch(pattern, plain_name(name)) for pattern in names):
                continue
            text = " ".join(map(str, self[name].ravel()[:8])).strip()
            if text:
                sizes = stated_sizes(text, base)
                if len(sizes) == 1 or size_of(text, base):
                    return size_of(text, base) or sizes.pop()
                if text.upper() != "SI" and (plain_name(name) not in ("unit", "units") or not is_unit(text)):
                    message = f"the variable {name} says {text[:80]!r}, but values are read as {base}"
                    warnings.warn(message, Eit3dWarning, stacklevel=1)
        return 1.0


def listing(names: list[str]) -> str:
    """The first 16 `names` between commas, with a count of the others, for a message."""
    return verbatim(", ".join(names[:16])) + (f" and {len(names) - 16} more" if len(names) > 16 else "") or "nothing"


def check_unpacked(size: int) -> None:
    """Refuse an array of too many bytes."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(f"it unpacks to {size / 2**30:,.1f} GiB, above the limit of {MAX_ARRAY_BYTES / 2**30:g} GiB")


def damaged(kind: str, error: Exception) -> InputError:
    """The error for a file that begins as its kind should, but does not go on so."""
    return InputError(f"not a readable {kind} file; it may be truncated or damaged ({error})")

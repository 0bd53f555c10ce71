"""The rows of text that describe a measurement, as `eit3d info` prints them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.protocols import layouts
from eit3d.electrodes.readings import BareReadings, Measurement, Readings
from eit3d.electrodes.recording import groups
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array

type Rows = list[tuple[str, str]]
"""The rows of a table, each a label and its text."""


def describe_measurement(data: Measurement) -> Rows:
    """Describe a measurement's sizes, its protocol and the kind of its values, as rows of a label and a text."""
    if isinstance(data, BareReadings):
        return [
            ("readings", f"{len(data.values)}, as a bare vector{_electrode_count_hint(len(data.values))}"),
            *_value_rows(data.values),
            *frequency_rows(data.provenance),
        ]
    if isinstance(data, ElectrodeData):
        count, patterns, frames = data.voltages.shape
        current = f"up to {_amperes(np.abs(data.currents).max())}"
        rows = [("electrodes", str(count)), ("patterns", str(patterns)), ("current", current)]
        return rows + _value_rows(data.voltages.reshape(-1, frames)) + frequency_rows(data.provenance)
    used = np.count_nonzero(data.drive.any(axis=0) | data.sense.any(axis=0))
    amounts = np.abs(data.drive).sum(axis=1) / 2
    unit_drives = data.drive / amounts[:, None]
    drives = unit_drives[np.unique(groups(unit_drives), return_index=True)[1]]
    current = " to ".join(dict.fromkeys(_amperes(amount) for amount in (amounts.min(), amounts.max())))
    if data.relative:
        current = "not stated" if (amounts == 1).all() else current + ", of unknown gain"
    driven = np.count_nonzero(((data.drive != 0) & (data.sense != 0)).any(axis=1))
    rows = [
        (
            "electrodes",
            str(data.electrode_count) + (f", of which {used} are used" if used < data.electrode_count else ""),
        ),
        ("readings", f"{len(data.drive)}, {driven or 'none'} of them on driven electrodes"),
        ("drives", f"{len(drives)}, {_pattern_kind(drives)}, of rank {np.linalg.matrix_rank(drives, rtol=1e-6)}"),
        ("sensing", _pattern_kind(data.sense)),
        ("current", current),
    ]
    return rows + _value_rows(data.values) + _duration_rows(data) + frequency_rows(data.provenance)


def _amperes(value: float) -> str:
    return f"{value:.3g} A" if value >= 0.1 else f"{1e3 * value:.3g} mA"


def _electrode_count_hint(length: int) -> str:
    """A clause that says on how many electrodes a protocol of pairs has `length` readings, or "" if on none."""
    counts = (count for count in range(4, MAX_ELECTRODES + 1) if count * (count - 3) <= length <= count**2)
    suited = [
        layout for count in counts for layout in layouts("adjacent", count, count) if len(layout.pairs()) == length
    ]
    if not suited:
        return ""
    word = "with" if suited[0].driven else "without"
    return f"; pairs on {suited[0].count} electrodes give that many, {word} the driven ones"


def _pattern_kind(weights: Array) -> str:
    """Name the kind of the drives or senses with these `weights` (·, L), such as "adjacent pairs"."""
    sizes = np.count_nonzero(weights, axis=1)
    if (sizes == 1).all():
        return "each electrode against the ground"
    if (sizes != 2).any():
        return "patterns"
    gaps = np.diff(np.nonzero(weights)[1].reshape(-1, 2)).ravel()
    step, count = Counter(np.minimum(gaps, weights.shape[1] - gaps).tolist()).most_common(1)[0]
    name = "adjacent pairs" if step == 1 else f"pairs {step} apart (skip-{step - 1})"
    return name if count == len(weights) else f"mostly {name}" if count > 0.8 * len(weights) else "various pairs"


def _value_rows(values: Array) -> Rows:
    """The rows on `values` (R, F): the number of frames, the values' kind and size, and how many are missing or 0."""
    known = values[np.isfinite(values)]
    if not known.size:
        return [("values", "none: this is a protocol alone")]
    kind = (
        "complex" if known.imag.any() else "real" if (known.real < 0).any() else "none negative, so perhaps magnitudes"
    )
    gaps = {"missing": values.size - known.size, "zero": np.count_nonzero(known == 0)}
    text = f"{kind}, up to {np.abs(known).max():.3g}" + "".join(
        f", {count} {name}" for name, count in gaps.items() if count
    )
    return [("frames", str(values.shape[1])), ("values", text)]


def _duration_rows(data: Readings) -> Rows:
    return [("duration", f"{np.ptp(data.times):.3g} s")] if data.times is not None and len(data.times) > 1 else []


def frequency_rows(provenance: Mapping[str, Any]) -> Rows:
    """A row with the frequency that was read from a file and any others that the file has, or no row if unknown."""
    frequency, available = provenance.get("frequency"), provenance.get("frequencies")
    if not isinstance(frequency, float):
        return []
    available = available if isinstance(available, list) else []
    others = [f"{other:g}" for other in available if isinstance(other, float) and other != frequency]
    return [("frequency", f"{frequency:g} Hz" + (f"; --frequency picks from {', '.join(others)}" if others else ""))]

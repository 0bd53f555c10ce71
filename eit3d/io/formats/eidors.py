"""EIDORS's structs in a `.mat` file: a `stimulation`, alone or in a model, and data with the field `meas`."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from eit3d.electrodes.ordering import inherited_provenance, lengths
from eit3d.electrodes.readings import BareReadings, Readings, as_values, check_size
from eit3d.errors import InputError
from eit3d.io.formats import SeveralRecordings, Source
from eit3d.io.instruments.frames import select_frames
from eit3d.io.instruments.variables import VOLTAGE_UNITS, Variables, listing
from eit3d.io.text import plain_name

TITLE = "EIDORS"
SUFFIXES = (".mat",)

_IGNORED = "EIDORS's solver ignores a label such as mA"
"""The part that both caveats on the unit of the currents have in common."""


def recognises(source: Source) -> bool:
    """Whether the file has a stimulation or a data struct, and nothing says that other arrays are meant."""
    variables = source.variables
    names = set(map(plain_name, variables.entries))
    has_other_arrays = source.current_key or {"drive", "currents", "current_patterns", "dtn_difference"} & names
    return not has_other_arrays and bool(structs(variables, "stim_pattern") or structs(variables, "meas"))


def read(source: Source) -> Readings | BareReadings:
    """Read the data as `Readings` if a stimulation suits its length, and otherwise as a bare vector.

    A file without data gives its stimulation as a protocol, whose values are NaN.
    """
    variables = source.variables
    schemes = {name: stimulation(variables, items) for name, items in structs(variables, "stim_pattern").items()}
    candidates = _candidates(variables, {length for scheme in schemes.values() for length in lengths(scheme)})
    if source.as_protocol or not (candidates or source.voltage_key):
        if not schemes:
            raise InputError("it has no stimulation")
        return _only(schemes)
    names = _chosen(variables, candidates, source.voltage_key)
    frames = [as_values(variables[name]) for name in names]
    frames = [frame.reshape(-1, 1) if frame.size == max(frame.shape, default=1) else frame for frame in frames]
    if len({frame.shape[0] for frame in frames}) > 1 or any(frame.ndim != 2 for frame in frames):
        raise InputError(f"{names[0]} must be readings x frames, with as many readings in each struct")
    values = np.hstack(frames) * variables.unit("V", VOLTAGE_UNITS)
    suited = {
        name: replace(
            scheme, values=values[scheme.provenance["meas_select"]] if len(values) > len(scheme.drive) else values
        )
        for name, scheme in schemes.items()
        if len(values) in lengths(scheme)
    }
    if not suited:
        return select_frames(BareReadings(values), source.frames)
    readings = _only(suited)
    return select_frames(replace(readings, provenance=inherited_provenance(readings)), source.frames)


def structs(variables: Variables, *fields: str) -> dict[str, list[str]]:
    """The structs that have one of the `fields`, each with the names of its elements that do, in order.

    An array of structs gives an entry such as `{"stim": ["stim(1)", "stim(2)"]}`.
    """
    elements_of: dict[str, dict[int, str]] = {}
    for element, _, field in (name.rpartition(".") for name in variables.entries):
        parts = element and field in fields and re.fullmatch(r"(.*?)(?:\((\d+)\))?", element)
        if parts:
            elements_of.setdefault(parts[1], {})[int(parts[2] or 1)] = element
    return {name: [elements[number] for number in sorted(elements)] for name, elements in elements_of.items()}


def stimulation(variables: Variables, elements: list[str]) -> Readings:
    """The protocol that the `elements` of an EIDORS stimulation describe, as readings whose values are NaN.

    Its provenance has the model's `meas_select`, and any caveat on the unit of the currents.
    """
    if any(
        f"{element}.volt_pattern" in variables.entries and variables[f"{element}.volt_pattern"].size
        for element in elements
    ):
        raise InputError(f"{elements[0]} drives voltages, so its currents are unknown")
    drives, senses = [], []
    for element in elements:
        drive, sense = variables[f"{element}.stim_pattern"], variables.pick((f"{element}.meas_pattern",), "--protocol")
        if (
            drive.size != max(drive.shape, default=0)
            or sense.ndim != 2
            or (sense.size and sense.shape[1] != drive.size)
        ):
            raise InputError(
                f"{element} must have one stim_pattern, and a meas_pattern with a column for each electrode"
            )
        drives += [drive.ravel()] * len(sense)
        senses += list(sense)
        check_size(max(len(drives), 1), drive.size)
    if len({drive.size for drive in drives}) != 1:
        raise InputError(f"{elements[0]} and the patterns after it must measure on the same number of electrodes")
    size = variables.unit("A", re.escape(plain_name(f"{elements[0]}.stimulation")))
    provenance = dict[str, Any]()
    solved = (str(variables[name]) for name in variables.entries if name.endswith(".name"))
    if size != 1 and any("solved by" in label for label in solved):
        size = 1.0
        provenance["caveat"] = f"{_IGNORED}, and it simulated this data, so the currents are read as amperes"
    elif size != 1:
        provenance["caveat"] = (
            f"the currents are scaled as their label says, but {_IGNORED}; if it simulated this data, the background "
            f"is {1 / size:,.0f} times too low, and the label should be Amp"
        )
    name = f"{elements[0].rpartition('.')[0]}.meas_select"
    if name in variables.entries:
        chosen = variables[name].ravel("F") != 0
        if chosen.sum() == len(drives) < len(chosen):
            provenance["meas_select"] = chosen.tolist()
    return Readings(size * np.array(drives), np.array(senses), np.full(len(drives), np.nan), provenance=provenance)


def _candidates(variables: Variables, lengths: set[int]) -> dict[str, list[str]]:
    """The variables that could be the data, each with the names of the arrays that hold its frames.

    They are the data structs, and the plain arrays that have one of the `lengths` of a stimulation.
    """
    candidates = {
        name: [f"{element}.meas" for element in elements] for name, elements in structs(variables, "meas").items()
    }
    for name, entry in variables.entries.items():
        if "." not in name and entry.numeric and {*entry.shape[:1], math.prod(entry.shape)} & lengths:
            candidates[name] = [name]
    return candidates


def _chosen(variables: Variables, candidates: dict[str, list[str]], key: str | None) -> list[str]:
    """The names of the arrays that hold the data: those that the user's `key` names, or those of the only candidate."""
    if key is None:
        if len(candidates) > 1:
            raise SeveralRecordings(list(candidates))
        return next(iter(candidates.values()))
    names = {name.lower(): arrays for name, arrays in candidates.items()}.get(key.lower().removesuffix(".meas"))
    if names:
        return names
    name = variables.find(f"{key}.meas", key)
    if name:
        return [name]
    raise InputError(
        f"it has no {key}, only {listing(list(candidates or variables.entries))}; name one with --voltage-key"
    )


def _only(schemes: dict[str, Readings]) -> Readings:
    """The first of several stimulations, which must all have the same drives and senses."""
    first, *others = schemes.values()
    if not all(
        np.array_equal(other.drive, first.drive) and np.array_equal(other.sense, first.sense) for other in others
    ):
        raise InputError(
            f"it has several stimulations, {listing(list(schemes))}; save the one that is meant with the data"
        )
    return first

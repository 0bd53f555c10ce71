"""EIDORS's structs in a `.mat` file: a `stimulation`, alone or in a model, and data with the field `meas`."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from eit3d.electrodes.ordering import lengths, noted
from eit3d.electrodes.readings import BareReadings, Readings, as_values, check_size
from eit3d.errors import InputError
from eit3d.io.formats import SeveralRecordings, Source
from eit3d.io.instruments.frames import with_frames
from eit3d.io.instruments.variables import VOLTAGE_UNITS, Variables, listing
from eit3d.io.text import plain_name

TITLE = "EIDORS"
SUFFIXES = (".mat",)

_IGNORED = "EIDORS's solver ignores a label such as mA"


def recognises(source: Source) -> bool:
    """Whether it has either kind of struct, and nothing says that other arrays are meant."""
    variables = source.variables
    names = set(map(plain_name, variables.entries))
    own = source.current_key or {"drive", "currents", "current_patterns", "dtn_difference"} & names
    return not own and bool(structs(variables, "stim_pattern") or structs(variables, "meas"))


def read(source: Source) -> Readings | BareReadings:
    """Readings if a stimulation suits the data, a bare vector if there is none, and without data the protocol."""
    variables = source.variables
    schemes = {name: stimulation(variables, items) for name, items in structs(variables, "stim_pattern").items()}
    candidates = _candidates(variables, {n for each in schemes.values() for n in lengths(each)})
    if source.as_protocol or not (candidates or source.voltage_key):
        if not schemes:
            raise InputError("it has no stimulation")
        return _only(schemes)
    names = _chosen(variables, candidates, source.voltage_key)
    frames = [as_values(variables[name]) for name in names]
    frames = [each.reshape(-1, 1) if each.size == max(each.shape, default=1) else each for each in frames]
    if len({each.shape[0] for each in frames}) > 1 or any(each.ndim != 2 for each in frames):
        raise InputError(f"{names[0]} must be readings x frames, with as many readings in each struct")
    values = np.hstack(frames) * variables.unit("V", VOLTAGE_UNITS)
    suited = {
        name: replace(each, values=values[each.provenance["meas_select"]] if len(values) > len(each.drive) else values)
        for name, each in schemes.items()
        if len(values) in lengths(each)
    }
    if not suited:
        return with_frames(BareReadings(values), source.frames)
    found = _only(suited)
    return with_frames(replace(found, provenance=noted(found)), source.frames)


def structs(variables: Variables, *fields: str) -> dict[str, list[str]]:
    """The structs that have one of some fields, each with the names of those of its elements that do, in order."""
    found: dict[str, dict[int, str]] = {}
    for element, _, field in (name.rpartition(".") for name in variables.entries):
        if element and field in fields and (parts := re.fullmatch(r"(.*?)(?:\((\d+)\))?", element)):
            found.setdefault(parts[1], {})[int(parts[2] or 1)] = element
    return {name: [elements[each] for each in sorted(elements)] for name, elements in found.items()}


def stimulation(variables: Variables, elements: list[str]) -> Readings:
    """The protocol of these elements of a struct, with its model's `meas_select` and any caveat in its provenance."""
    if any(f"{each}.volt_pattern" in variables.entries and variables[f"{each}.volt_pattern"].size for each in elements):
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
    if len({each.size for each in drives}) != 1:
        raise InputError(f"{elements[0]} and the patterns after it must measure on the same number of electrodes")
    size, facts = variables.unit("A", re.escape(plain_name(f"{elements[0]}.stimulation"))), dict[str, Any]()
    solved = (str(variables[name]) for name in variables.entries if name.endswith(".name"))
    if size != 1 and any("solved by" in each for each in solved):
        size, facts["caveat"] = 1.0, f"{_IGNORED}, and it simulated this data, so the currents are read as amperes"
    elif size != 1:
        facts["caveat"] = (
            f"the currents are scaled as their label says, but {_IGNORED}; if it simulated this data, the background "
            f"is {1 / size:,.0f} times too low, and the label should be Amp"
        )
    if (name := f"{elements[0].rpartition('.')[0]}.meas_select") in variables.entries:
        chosen = variables[name].ravel("F") != 0
        facts |= {"meas_select": chosen.tolist()} if chosen.sum() == len(drives) < len(chosen) else {}
    return Readings(size * np.array(drives), np.array(senses), np.full(len(drives), np.nan), provenance=facts)


def _candidates(variables: Variables, lengths: set[int]) -> dict[str, list[str]]:
    """Data structs, and plain arrays that are as long as a stimulation."""
    found = {name: [f"{each}.meas" for each in elements] for name, elements in structs(variables, "meas").items()}
    for name, each in variables.entries.items():
        if "." not in name and each.numeric and {*each.shape[:1], math.prod(each.shape)} & lengths:
            found[name] = [name]
    return found


def _chosen(variables: Variables, candidates: dict[str, list[str]], key: str | None) -> list[str]:
    if key is None:
        if len(candidates) > 1:
            raise SeveralRecordings(list(candidates))
        return next(iter(candidates.values()))
    if found := {name.lower(): each for name, each in candidates.items()}.get(key.lower().removesuffix(".meas")):
        return found
    if name := variables.find(f"{key}.meas", key):
        return [name]
    raise InputError(
        f"it has no {key}, only {listing(list(candidates or variables.entries))}; name one with --voltage-key"
    )


def _only(schemes: dict[str, Readings]) -> Readings:
    first, *others = schemes.values()
    if not all(np.array_equal(each.drive, first.drive) and np.array_equal(each.sense, first.sense) for each in others):
        raise InputError(
            f"it has several stimulations, {listing(list(schemes))}; save the one that is meant with the data"
        )
    return first

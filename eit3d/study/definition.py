"""Study files. A study is the product of its lists, and is checked whole before any work starts."""

import hashlib
import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from eit3d.declaration import Option
from eit3d.electrodes.protocols import Protocol, prescribed, scheme
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.builtin import locate
from eit3d.io.data_file import load_protocol
from eit3d.io.phantom_file import load_phantom
from eit3d.io.tank_file import load_tank
from eit3d.io.text import PathLike, check_readable, errors_about
from eit3d.io.typed import toml
from eit3d.limits import MAX_CASES, MAX_DATA_BYTES
from eit3d.pipeline.baselines import as_baseline
from eit3d.pipeline.problem import check_method
from eit3d.pipeline.simulation import check_problem
from eit3d.settings import ALL_OPTIONS, split_options
from eit3d.study.case import Case, MeshFile

RANKS_PER_CASE = Option("ranks that work on one case together", int, 1, 1e6)

_FILES = ("phantom", "tank", "mesh", "prior", "protocol", "baseline")
"""The settings whose entries are files or built-in names."""
_OPTIONS = ALL_OPTIONS | {"absolute": Option("in a tank or on a baseline, do without a reference", bool)}
_AXES = [*_FILES, *(name for name in _OPTIONS if name != "seed"), "seed"]
"""All settings that a study may list, in the order of its product: the last one varies fastest."""
_PLURALS = {f"{name}s": name for name in _AXES} | {"meshes": "mesh"}

type _Value = tuple[dict[str, Any], dict[str, Any]]
"""An entry of a study's list, as two mappings from the setting's name: to its label, and to its loaded value."""


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study: its `cases` in the order of the report, and its `settings` as the file lists them."""

    name: str
    cases: list[Case]
    settings: dict[str, list[Any]]
    ranks_per_case: int

    @cached_property
    def varied(self) -> list[str]:
        """The names of the settings that differ between cases."""
        return [name for name in self.settings if len({case.choices.get(name) for case in self.cases}) > 1]

    @property
    def shown_settings(self) -> dict[str, list[str]]:
        """The `settings` as text."""
        return {name: list(map(show, values)) for name, values in self.settings.items()}

    def label(self, case: Case) -> str:
        """Describe a case in one line, by its phantom and its values of the `varied` settings."""
        return ", ".join([case.choices["phantom"], *describe(case, [n for n in self.varied if n != "phantom"])])


class _EidorsImage:
    """A phantom in an EIDORS file. It is read for each tank, since the tank may name one of several images."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.stem
        self._phantoms: dict[int, Phantom] = {}

    def in_tank(self, tank: Tank | None) -> Phantom:
        if id(tank) not in self._phantoms:  # Tanks that differ only in their variable compare equal.
            self._phantoms[id(tank)] = load_phantom(self.path, tank=tank)
        return self._phantoms[id(tank)]


def describe(case: Case, names: list[str]) -> list[str]:
    """A text "name value" for each of the settings with these `names` that the case has."""
    return [f"{name} {show(case.choices[name])}" for name in names if name in case.choices]


def show(value: Any) -> str:
    """Format a setting's value as a user would type it."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def load_study(source: PathLike) -> Study:
    """Read and check a built-in study or a TOML file. The paths in a file are relative to that file."""
    path = locate("study", source)
    with errors_about(path):
        table = toml.normalised(toml.read_toml(path), ["name", "ranks_per_case", "phantoms", "seeds", *_AXES], _PLURALS)
        if "phantom" not in table:
            raise InputError('phantoms is missing; list some, as in phantoms = ["heart-lungs"]')
        toml.check_lists(path)
        lists = {name: _entries(name, table[name]) for name in _AXES if name in table}
        count = math.prod(len(entries) for name, entries in lists.items() if name not in ("noise", "snr"))
        count *= max(len(lists.get("noise", []) + lists.get("snr", [])), 1)
        if count > MAX_CASES:
            raise InputError(f"its {count:,} cases are more than the limit of {MAX_CASES:,}; split it")
        if any(lists.get("protocol", [])) and not any(lists.get("tank", [])):
            raise InputError("protocols go with tanks; list some")
        axes = {name: _axis(name, entries, path.parent) for name, entries in lists.items()}
        if "noise" in axes:  # Levels and SNRs are two ways to write the same list.
            axes["noise"] += axes.pop("snr", [])
        ranks = RANKS_PER_CASE.check("ranks_per_case", table.get("ranks_per_case", 1))
        return Study(str(table.get("name", path.stem)), _cases(list(axes.values())), lists, ranks)


def _entries(name: str, value: Any) -> list[Any]:
    """The checked entries of the list `name`, where "none" is None and random-3..5 stands for three phantoms."""
    entries: list[Any] = []
    for entry in toml.as_list(value):
        if name != "phantom" and isinstance(entry, str) and entry.strip().lower() == "none":
            entries.append(None)
        elif name not in _FILES:
            entries.append(_OPTIONS[name].check(name, entry))
        elif not isinstance(entry, str):
            raise InputError(f"{name} must list names or files, not {entry!r}")
        elif family := re.fullmatch(r"(random-(?:wide-)?)([0-9]{1,9})\.\.([0-9]{1,9})", entry.strip().lower()):
            entries += [f"{family[1]}{seed}" for seed in range(int(family[2]), int(family[3]) + 1)[: MAX_CASES + 1]]
        else:
            entries.append(entry.replace("\\", "/"))
    if not entries:
        raise InputError(f"the list {name} is empty")
    return entries


def _axis(name: str, entries: list[Any], folder: Path) -> list[_Value]:
    """Turn the `entries` of the list `name` into an axis of the product. Each file is loaded once, from `folder`."""
    if name not in _FILES:
        return [({name: entry}, {name: entry}) for entry in entries]
    load: Any = {"tank": load_tank, "mesh": _load_mesh, "protocol": load_protocol}.get(name, load_phantom)

    def read(entry: str) -> Any:
        is_image = load is load_phantom and entry.lower().endswith(".mat")
        return _EidorsImage(locate("phantom", entry, folder)) if is_image else load(entry, folder)

    loaded = {entry: None if entry is None else read(entry) for entry in entries}
    # A record goes by its own name, unless another has the same one.
    name_counts = Counter(getattr(record, "name", None) for record in set(loaded.values()))
    axis: list[_Value] = []
    for entry, record in loaded.items():
        record_name = getattr(record, "name", None)
        label = record_name if name_counts[record_name] == 1 and record_name else entry
        axis.append(({name: label}, {name: record}))
    return axis


def _load_mesh(name: str, folder: Path) -> MeshFile:
    path = (folder / name).absolute()
    with errors_about(path):
        check_readable(path, MAX_DATA_BYTES)
    with path.open("rb") as file:
        return MeshFile(path, hashlib.file_digest(file, "sha256").hexdigest())


def _cases(axes: list[list[_Value]]) -> list[Case]:
    """The checked cases of the product of the `axes`. Combinations that come to the same key make one case."""
    cases: dict[str, Case] = {}
    checked = set()
    has_baselines = any(loaded.get("baseline") for axis in axes for _, loaded in axis)
    has_tanks = any(loaded.get("tank") for axis in axes for _, loaded in axis)

    def schemes(protocol: Protocol | None, tank: Tank | None) -> Readings | None:
        if not tank:
            return None
        chosen = protocol or prescribed(tank)
        return scheme(chosen, tank) if chosen else None

    for combination in itertools.product(*axes):
        choices = {name: value for shown, _ in combination for name, value in shown.items()}
        arguments = {name: value for _, loaded in combination for name, value in loaded.items()}
        phantom, tank, mesh, prior, protocol, baseline = (arguments.pop(name, None) for name in _FILES)
        phantom, prior, baseline = (
            source.in_tank(tank) if isinstance(source, _EidorsImage) else source
            for source in (phantom, prior, baseline)
        )
        absolute = bool(arguments.pop("absolute", False) and (tank or baseline))
        if not tank:
            choices.pop("protocol", None)
        if not tank and has_tanks:
            arguments.pop("errors", None)
            choices.pop("errors", None)
        if not baseline and has_baselines:  # Beside cases with a baseline, this one has nothing to be confined to.
            arguments.pop("within", None)
            choices.pop("within", None)
        with errors_about(f"a case of {choices['phantom']}"):
            path, digest = (mesh.path, mesh.digest) if mesh else (None, None)
            case = Case(
                phantom,
                tank,
                path,
                prior,
                baseline,
                absolute,
                schemes(protocol, tank),
                *split_options(arguments),
                digest,
                choices,
            )
            check_method(case.reconstruction, tank)
            setup = case.forward_key, prior, baseline, case.reconstruction.within
            if setup not in checked:
                as_baseline(baseline, case.reconstruction.within, Domain(tank))
                check_problem(phantom, tank, path, case.forward)
                Domain(tank).in_unit_ball(prior or phantom)
                checked.add(setup)
        cases.setdefault(case.key, case)
    return list(cases.values())

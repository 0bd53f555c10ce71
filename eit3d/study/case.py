"""A case of a study: the keys that identify it, and its computation from cached forward data."""

import json
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.declaration import Settings
from eit3d.electrodes.data import ElectrodeData
from eit3d.geometry.phantom import Phantom
from eit3d.io.formats import Data
from eit3d.io.phantom_file import phantom_to_table
from eit3d.io.results.result_files import plain_json
from eit3d.io.tank_file import tank_to_table
from eit3d.pipeline.experiment import Experiment
from eit3d.result.reconstruction import Reconstruction
from eit3d.runtime.cache import Arrays, cached, fingerprint
from eit3d.runtime.parallel import Comm


@dataclass(frozen=True)
class MeshFile:
    """A user's mesh, with a `digest` of its content."""

    path: Path
    digest: str


@dataclass(frozen=True, eq=False)
class Case(Experiment):
    """An experiment of a study, with everything that its row of results.csv depends on.

    `mesh_digest` is the hash of a user's mesh file, if there is one. `choices` maps each setting that the study's file
    lists to this case's value, as tables and labels show it.
    """

    mesh_digest: str | None
    choices: dict[str, Any]

    @cached_property
    def forward_key(self) -> str:
        """The key of the case's forward problem, which is equal for all cases that can share their exact data."""
        return self._problem_key(self.phantom)

    @cached_property
    def key(self) -> str:
        """The name of the case's directory: a hash of the case's content alone, never of the rest of the study."""
        phantoms = [phantom_to_table(phantom) for phantom in (self.phantom, self.prior) if phantom]
        scheme = [fingerprint(np.array([self.scheme.drive, self.scheme.sense]).tobytes().hex())] if self.scheme else []
        baseline = [self._problem_key(self.baseline), phantom_to_table(self.baseline)] if self.baseline else []
        return _key(self.forward_key, phantoms, self.absolute, _changed(self.noise), self._method, *scheme, *baseline)

    @property
    def _method(self) -> dict[str, Any]:
        """The reconstruction's settings as they enter the `key`: those that differ from the defaults.

        `sharpen` enters only if the study's file names it. Releases without sharpening stored the default and the
        paper's preset under keys without it, and those are reused as older cases. A study that names the option must
        not get them, so its keys differ.
        """
        changed = {name: value for name, value in _changed(self.reconstruction).items() if name != "sharpen"}
        return changed if self.choices.get("sharpen") is None else changed | {"sharpen": self.reconstruction.sharpen}

    def measured(self, comm: Comm) -> tuple[Data, Data | None]:
        """The noisy data that the case is reconstructed from, and its reference or None. Collective."""
        return self.measure(self._data, comm)[:2]

    def compute(self, comm: Comm) -> Reconstruction:
        """Reconstruct the case, from forward data that is solved once and then cached. Collective."""
        return self.perform(self._data, comm)

    def _problem_key(self, phantom: Phantom) -> str:
        """The key of the forward problem of any `phantom` in this case's tank, mesh and forward settings."""
        table: dict[str, Any] = phantom_to_table(phantom) | {"name": ""}
        if not self.mesh:  # Only a user's mesh is matched to the inclusions by name.
            table["inclusion"] = [inclusion | {"name": ""} for inclusion in table["inclusion"]]
        tank = self.tank and tank_to_table(self.tank) | {"name": ""}
        cells = [self.tank.regions.digest] if phantom.regions and self.tank and self.tank.regions else []
        seed = [self.noise.seed] if self.forward.errors else []  # Errors of the model are drawn at random.
        return _key(table, tank, self.mesh_digest, _changed(self.forward), *cells, *seed)

    def _data(self, phantom: Phantom, comm: Comm) -> Data:
        """The exact data of a `phantom` in this case's set-up, from the cache or simulated into it. Collective."""

        def solve() -> Arrays:
            data = self.simulate(phantom, comm)
            arrays = {name: np.asarray(value) for name, value in vars(data).items() if value is not None}
            return arrays | {"provenance": np.array(json.dumps(data.provenance))}

        arrays: dict[str, Any] = cached(comm, "data", (self._problem_key(phantom),), solve)
        arrays = arrays | {"provenance": json.loads(str(arrays["provenance"]))}
        return ElectrodeData(**arrays) if self.tank else BoundaryData(**arrays)


def _changed(settings: Settings) -> dict[str, Any]:
    """The settings that differ from their defaults. Keys use only these, and so outlive the arrival of new options."""
    names = [field.name for field in fields(settings) if getattr(settings, field.name) != field.default]
    return {name: getattr(settings, name) for name in names}


def _key(*parts: Any) -> str:
    return fingerprint(json.dumps(plain_json(parts), sort_keys=True))

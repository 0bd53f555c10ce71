"""One case of a study: what identifies it, and how it is computed."""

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
    """Everything that one row of results.csv depends on. `choices` has the file's own words for it."""

    mesh_digest: str | None
    choices: dict[str, Any]

    @cached_property
    def forward_key(self) -> str:
        """The same for all cases that share their forward problem."""
        return self._problem_key(self.phantom)

    @cached_property
    def key(self) -> str:
        """The name of the case's directory. It depends on content alone, never on the rest of the study."""
        described = [phantom_to_table(each) for each in (self.phantom, self.prior) if each]
        scheme = [fingerprint(np.array([self.scheme.drive, self.scheme.sense]).tobytes().hex())] if self.scheme else []
        known = [self._problem_key(self.baseline), phantom_to_table(self.baseline)] if self.baseline else []
        return _key(
            self.forward_key,
            described,
            self.absolute,
            _changed(self.noise),
            self._method,
            *scheme,
            *known,
        )

    @property
    def _method(self) -> dict[str, Any]:
        """Releases without sharpening stored the default and the paper's preset under these keys.

        They are reused as older cases. A study that names the option must not get those, so its keys are others.
        """
        changed = {name: value for name, value in _changed(self.reconstruction).items() if name != "sharpen"}
        return changed if self.choices.get("sharpen") is None else changed | {"sharpen": self.reconstruction.sharpen}

    def measured(self, comm: Comm) -> tuple[Data, Data | None]:
        """The noisy data that it is reconstructed from, and any reference. Collective."""
        return self.measure(self._data, comm)[:2]

    def compute(self, comm: Comm) -> Reconstruction:
        """The reconstruction, from cached forward data. Collective."""
        return self.perform(self._data, comm)

    def _problem_key(self, phantom: Phantom) -> str:
        table: dict[str, Any] = phantom_to_table(phantom) | {"name": ""}
        if not self.mesh:  # Only a user's mesh is matched to the inclusions by name.
            table["inclusion"] = [each | {"name": ""} for each in table["inclusion"]]
        tank = self.tank and tank_to_table(self.tank) | {"name": ""}
        cells = [self.tank.regions.digest] if phantom.regions and self.tank and self.tank.regions else []
        return _key(
            table,
            tank,
            self.mesh_digest,
            _changed(self.forward),
            *cells,
            *[self.noise.seed] * bool(self.forward.errors),
        )

    def _data(self, phantom: Phantom, comm: Comm) -> Data:
        def solve() -> Arrays:
            data = self.simulate(phantom, comm)
            arrays = {name: np.asarray(value) for name, value in vars(data).items() if value is not None}
            return arrays | {"provenance": np.array(json.dumps(data.provenance))}

        arrays: dict[str, Any] = cached(comm, "data", (self._problem_key(phantom),), solve)
        arrays = arrays | {"provenance": json.loads(str(arrays["provenance"]))}
        return ElectrodeData(**arrays) if self.tank else BoundaryData(**arrays)


def _changed(settings: Settings) -> dict[str, Any]:
    """What differs from the defaults, so that a key outlives the arrival of new options."""
    return {each.name: value for each in fields(settings) if (value := getattr(settings, each.name)) != each.default}


def _key(*parts: Any) -> str:
    return fingerprint(json.dumps(plain_json(parts), sort_keys=True))

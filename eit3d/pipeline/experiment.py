"""The whole way from a phantom to its reconstruction, for `run` and for each case of a study."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from eit3d.declaration import with_options
from eit3d.electrodes.preparation import Handling
from eit3d.electrodes.readings import Readings
from eit3d.errors import InputError
from eit3d.fem import accuracy
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.io.formats import Data
from eit3d.io.text import PathLike
from eit3d.pipeline.baselines import as_baseline
from eit3d.pipeline.inputs import PhantomLike, ProtocolLike, TankLike, announce, as_phantom, as_scheme, as_tank
from eit3d.pipeline.problem import check_method
from eit3d.pipeline.simulation import as_read, complete_data, with_noise
from eit3d.pipeline.steps import conductivity, potential, transform_with
from eit3d.result.reconstruction import Reconstruction, amended, summary_of
from eit3d.runtime.parallel import Comm, on_root, world
from eit3d.runtime.progress import timed
from eit3d.settings import ForwardSettings, NoiseSettings, ReconstructionSettings, split_options


@dataclass(frozen=True, eq=False)
class Experiment:
    """A `phantom`, where it lies, the `scheme` of its readings if it has one, and the settings of all three steps."""

    phantom: Phantom
    tank: Tank | None
    mesh: Path | None
    prior: Phantom | None
    baseline: Phantom | None
    absolute: bool
    scheme: Readings | None
    forward: ForwardSettings
    noise: NoiseSettings
    reconstruction: ReconstructionSettings

    def simulate(self, phantom: Phantom, comm: Comm) -> Data:
        """The exact and complete data of any phantom in this set-up. Collective."""
        return complete_data(phantom, self.tank, self.mesh, self.forward, self.noise.seed, comm)

    def measure(
        self, simulate: Callable[[Phantom, Comm], Data], comm: Comm
    ) -> tuple[Data, Data | None, dict[str, float]]:
        """The data from `simulate` and any reference, with their noise, and the seconds that they took. Collective."""
        data = simulate(self.phantom, comm)
        empty = self.baseline or replace(self.phantom, inclusions=(), name="", function=None)
        reference = simulate(empty, comm) if (self.tank or self.baseline) and not self.absolute else None
        with timed(seconds := dict(data.provenance["forward"]["seconds"]), "noise"):
            return *on_root(comm, lambda: self._with_noise(data, reference)), seconds

    def perform(self, simulate: Callable[[Phantom, Comm], Data], comm: Comm) -> Reconstruction:
        """Take the data from `simulate`, add noise to it, and reconstruct. Collective."""
        data, reference, seconds = self.measure(simulate, comm)
        announce(doubts := accuracy.doubts(data.provenance), comm)
        handling = Handling(phase=0.0 if self.tank else None)  # A simulated instrument adds no phase.
        t = transform_with(
            self.reconstruction,
            data,
            reference,
            Domain(self.tank),
            self.prior,
            self.phantom,
            comm,
            handling,
            self.baseline,
        )
        result = conductivity(potential(t))
        summary, shown = summary_of(result), {"solver": self.forward.solver, "mesh_size": self.forward.mesh_size}
        return amended(
            result,
            settings=summary.settings | asdict(self.noise) | shown,
            warnings=data.provenance["forward"]["warnings"] + doubts + summary.warnings,
            seconds=seconds | summary.seconds,
        )

    def _with_noise(self, data: Data, reference: Data | None) -> tuple[Data, Data | None]:
        """The noise of the reference is independent of the data's. The errors of the tank are the same in both."""
        read = partial(as_read, scheme=self.scheme, settings=self.forward, seed=self.noise.seed)
        data, reference = read(data), reference and read(reference)
        other = replace(self.noise, seed=self.noise.seed ^ 2**62)
        return with_noise(data, self.noise), reference and with_noise(reference, other)


@with_options(ForwardSettings, NoiseSettings, ReconstructionSettings)
def run(
    phantom: PhantomLike,
    *,
    tank: TankLike | None = None,
    mesh: PathLike | None = None,
    baseline: PhantomLike | None = None,
    prior: PhantomLike | None = None,
    absolute: bool = False,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    comm: Comm | None = None,
    **options: Any,
) -> Reconstruction:
    """`forward`, `add_noise` and `reconstruct` in turn, with the `options` of all three. Collective.

    A `baseline`, or else the empty `tank`, is simulated too, as the reference, unless the image is to be `absolute`.
    """
    settings, comm = split_options(options), world(comm)
    tank = as_tank(tank, comm)
    phantom = as_phantom(phantom, comm, tank)
    prior, known = (None if each is None else as_phantom(each, comm, tank) for each in (prior, baseline))
    if absolute and not (tank or known):
        raise InputError("--absolute goes with --tank or --baseline")
    as_baseline(known, settings[2].within, Domain(tank))
    check_method(settings[2], tank)
    scheme = as_scheme(protocol, current, tank, comm)
    experiment = Experiment(phantom, tank, Path(mesh) if mesh else None, prior, known, absolute, scheme, *settings)
    return experiment.perform(experiment.simulate, comm)

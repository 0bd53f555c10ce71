"""The whole way from a phantom to its reconstruction, for `run` and for each case of a study."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from eit3d.declaration import with_options
from eit3d.electrodes.preparation import ReadingOptions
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
    """A simulated experiment: a `phantom`, the set-up that measures it, and the settings of all three steps.

    The phantom lies in the `tank`, or else in the unit ball, for which `mesh` may name a Gmsh file. `scheme` has the
    drives and senses of a protocol, and is None for complete data. `prior`, `baseline` and `absolute` are as in `run`.
    """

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
        """The noise-free data of any `phantom` in this set-up, before a protocol picks its readings. Collective."""
        return complete_data(phantom, self.tank, self.mesh, self.forward, self.noise.seed, comm)

    def measure(
        self, simulate: Callable[[Phantom, Comm], Data], comm: Comm
    ) -> tuple[Data, Data | None, dict[str, float]]:
        """The noisy data, the noisy reference or None, and the seconds that the steps took. Collective.

        `simulate` gives a phantom's noise-free data, like the method of that name.
        """
        data = simulate(self.phantom, comm)
        empty = self.baseline or replace(self.phantom, inclusions=(), name="", function=None)
        reference = simulate(empty, comm) if (self.tank or self.baseline) and not self.absolute else None
        seconds = dict(data.provenance["forward"]["seconds"])
        with timed(seconds, "noise"):
            noisy_data, noisy_reference = on_root(comm, lambda: self._with_noise(data, reference))
        return noisy_data, noisy_reference, seconds

    def perform(self, simulate: Callable[[Phantom, Comm], Data], comm: Comm) -> Reconstruction:
        """Take the data from `simulate`, add noise to it, and reconstruct. Collective."""
        data, reference, seconds = self.measure(simulate, comm)
        doubts = accuracy.accuracy_warnings(data.provenance)
        announce(doubts, comm)
        handling = ReadingOptions(phase=0.0 if self.tank else None)  # A simulated instrument adds no phase.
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
        summary = summary_of(result)
        forward_options = {"solver": self.forward.solver, "mesh_size": self.forward.mesh_size}
        return amended(
            result,
            settings=summary.settings | asdict(self.noise) | forward_options,
            warnings=data.provenance["forward"]["warnings"] + doubts + summary.warnings,
            seconds=seconds | summary.seconds,
        )

    def _with_noise(self, data: Data, reference: Data | None) -> tuple[Data, Data | None]:
        """Read the `data` and any `reference` by the scheme, and add noise to both.

        The noise of the reference is independent of the data's. The errors of the tank are the same in both.
        """
        read = partial(as_read, scheme=self.scheme, settings=self.forward, seed=self.noise.seed)
        data, reference = read(data), reference and read(reference)
        reference_noise = replace(self.noise, seed=self.noise.seed ^ 2**62)
        return with_noise(data, self.noise), reference and with_noise(reference, reference_noise)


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
    """Simulate the data of a phantom, add noise to it, and reconstruct it. Collective.

    This is `forward`, `add_noise` and `reconstruct` in turn, with the options of all three. The `baseline`, or else the
    empty `tank`, is simulated too, as the reference of a difference image.

    Parameters
    ----------
    phantom : Phantom, str, path or callable
        The conductivity to simulate, in any form that `forward` takes. It is also the truth that the errors are
        measured against.
    tank : Tank, str or path, optional
        The vessel with its electrodes. Without one, the data is the Dirichlet-to-Neumann map of the unit ball.
    mesh : path, optional
        A tagged Gmsh mesh of the unit ball to simulate on, instead of a generated one.
    baseline : Phantom, str, path or callable, optional
        The known conductivity that the image departs from.
    prior : Phantom, str, path or callable, optional
        A phantom whose transform extends the scattering transform beyond the truncation radius.
    absolute : bool, default False
        Simulate no reference, and so make an absolute image. It needs a `tank` or a `baseline`.
    protocol : str, path or Readings, optional
        The drives and senses in a tank, as in `forward`.
    current : float, optional
        The drive in amperes, for a protocol that states none.
    comm : MPI communicator, optional
        The ranks that share the work, by default all.

    Returns
    -------
    Reconstruction
        The image with its errors against the phantom, on every rank.

    Examples
    --------
    >>> result = eit3d.run("off-center-ball", solver="bem", degree=8, noise=1e-3, seed=1)
    >>> peak = result.points[result.conductivity.argmax()]
    >>> error = result.relative_l2_error
    """
    forward, noise, reconstruction = split_options(options)
    comm = world(comm)
    tank = as_tank(tank, comm)
    phantom = as_phantom(phantom, comm, tank)
    prior, anatomy = (None if source is None else as_phantom(source, comm, tank) for source in (prior, baseline))
    if absolute and not (tank or anatomy):
        raise InputError("--absolute goes with --tank or --baseline")
    as_baseline(anatomy, reconstruction.within, Domain(tank))  # Refuse a bad one before the simulation.
    check_method(reconstruction, tank)
    scheme = as_scheme(protocol, current, tank, comm)
    mesh_path = Path(mesh) if mesh else None
    experiment = Experiment(phantom, tank, mesh_path, prior, anatomy, absolute, scheme, forward, noise, reconstruction)
    return experiment.perform(experiment.simulate, comm)

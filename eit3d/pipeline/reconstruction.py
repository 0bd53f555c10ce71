"""From data of any kind to a `Reconstruction`, by the three steps in a row."""

from collections.abc import Iterable
from typing import Unpack

from eit3d.declaration import with_options
from eit3d.options import ReconstructionOptions
from eit3d.pipeline.inputs import DataLike, PhantomLike, ProtocolLike, TankLike
from eit3d.pipeline.steps import conductivity, potential, scattering_transform
from eit3d.result.reconstruction import Reconstruction
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings


@with_options(ReconstructionSettings)
def reconstruct(
    data: DataLike,
    *,
    truth: PhantomLike | None = None,
    tank: TankLike | None = None,
    reference: DataLike | None = None,
    baseline: PhantomLike | None = None,
    prior: PhantomLike | None = None,
    protocol: ProtocolLike | None = None,
    current: float | None = None,
    exclude: str | Iterable[int] | None = None,
    real: bool = False,
    phase: float | None = None,
    comm: Comm | None = None,
    **options: Unpack[ReconstructionOptions],
) -> Reconstruction:
    """Reconstruct the conductivity. Collective, and every rank gets the whole result.

    `data` is `BoundaryData`, `ElectrodeData`, `Readings`, a file, the matrix D, the point-cloud matrix of Λγ, or with a
    `protocol` a bare vector of readings. Electrode data needs its `tank`, and a `reference` makes the image a
    difference image. `current` is the drive in amperes where the data states none, `exclude` lists electrodes to do
    without, `real` drops the imaginary part, and `phase` is the instrument's own in degrees. `truth` serves only to
    measure errors afterwards. `prior` extends t beyond M. A `baseline` is the known conductivity that the image
    departs from.

    The method computes the scattering transform t at the spatial frequencies xi up to the radius M, with waves of the
    complex frequency zeta. From t it gets the potential q = Δ√γ / √γ, and from q the conductivity γ.
    """
    t = scattering_transform(
        data,
        truth=truth,
        tank=tank,
        reference=reference,
        baseline=baseline,
        prior=prior,
        protocol=protocol,
        current=current,
        exclude=exclude,
        real=real,
        phase=phase,
        comm=comm,
        **options,
    )
    return conductivity(potential(t))

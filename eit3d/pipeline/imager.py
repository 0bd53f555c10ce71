"""`Imager`: the linear image of any frame, from one matrix."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from eit3d import fem
from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.outages import Watch, some_frames
from eit3d.electrodes.preparation import check_measurements
from eit3d.electrodes.protocols import values_as
from eit3d.electrodes.readings import Measurement, Readings, as_frames, as_values
from eit3d.errors import Eit3dWarning, InputError
from eit3d.geometry.admittivity import passive
from eit3d.geometry.domain import Domain
from eit3d.inverse.film import Film
from eit3d.inverse.linear_image import conductivity_of
from eit3d.pipeline.baselines import as_baseline, tank_on
from eit3d.pipeline.in_tank import fitter_on
from eit3d.pipeline.inputs import (
    DataLike,
    PhantomLike,
    ProtocolLike,
    TankLike,
    announce,
    as_data,
    as_handling,
    as_phantom,
    as_tank,
)
from eit3d.runtime.arrays import Array, joined
from eit3d.runtime.parallel import Comm, shared_errors, world
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings


class Imager:
    """Images of the change from a `reference` in a `tank`: those of `reconstruct(method="linear")`.

    `regularization` is "smooth", "noser", "laplace", or a function from points (A, 3) and (B, 3) in metres to the prior
    covariance (A, B). Without an `alpha`, it takes the likeliest one for the `example` readings, or else the one for
    images that vary by 5% under the reference's noise. An example that is an array is like one that the imager is
    called with. The other arguments are those of `reconstruct`. Making an imager is collective, and calling it is not.

    Images are at the `points` (P, 3), in metres. They depart from the `baseline` (P,) as it was fitted, or else from
    the `background` in S/m, which is 1 if the gain is unknown. `alpha` is the one in use.
    """

    def __init__(
        self,
        reference: DataLike,
        *,
        tank: TankLike,
        example: DataLike | None = None,
        regularization: str | Callable[[Array, Array], Array] = "smooth",
        alpha: float | None = None,
        baseline: PhantomLike | None = None,
        within: str | None = None,
        fit: str = "auto",
        protocol: ProtocolLike | None = None,
        current: float | None = None,
        exclude: str | Iterable[int] | None = None,
        real: bool = False,
        phase: float | None = None,
        comm: Comm | None = None,
    ) -> None:
        settings, comm = (
            ReconstructionSettings(regularization=regularization, alpha=alpha, within=within, fit=fit),
            world(comm),
        )
        handling, vessel = as_handling(protocol, current, exclude, real, comm, phase), as_tank(tank, comm)
        if vessel is None:
            raise InputError("an Imager needs the tank that the reference was measured in")
        given = None if baseline is None else as_phantom(baseline, comm, vessel)
        known = as_baseline(given, settings.within, Domain(vessel))
        empty = measurement(as_data(reference, comm, bare=True))
        data: Measurement | Film | None = None
        if isinstance(example, np.ndarray | list | tuple):
            layout = as_frames(empty)
            untimed = replace(layout, times=None) if isinstance(layout, Readings) else layout
            data = Film(replace(untimed, values=_frames(example, len(layout.values))), own=False)
        elif example is not None:
            data = measurement(as_data(example, comm))
        check_measurements(data.frames if isinstance(data, Film) else data, empty, handling, vessel)
        fem.prepare(comm)
        with shared_cores(comm):
            fitter, known = fitter_on(known, (data, empty), handling, tank_on(vessel, given), settings, comm)
            with shared_errors(comm):
                self._fit = found = replace(fitter, for_frames=True).fit()
        self.background, self.alpha = found.background, found.parts[0].estimate.alpha
        places = fitter.model.samples.points
        self.points = vessel.vessel.center + vessel.radius * places
        scales = known.phantom.relative(places) if known else np.ones(len(places))
        self.baseline = self.background * (scales if found.is_complex else np.abs(scales))
        if data and all(each.estimate.alpha == np.inf for each in found.parts):
            raise InputError("the example holds no signal above its noise, so it tells no alpha; leave it out")
        if found.is_complex and len(found.parts) == 1:
            announce(["the example's imaginary part holds no signal, so no image shows any; give an alpha"], comm)
        announce(found.diagnosis.findings.warnings, comm)

    def __call__(self, values: Array | Readings | ElectrodeData) -> Array:
        """The conductivity (P,) or (P, F) for `values` (R,) or (R, F), in the order of the example or the reference.

        A record must have the same drives and senses, up to their sizes and signs. A value that is NaN is predicted
        from its frame's others. A frame without any usable values gives NaN. So does a faulty one, with a warning: one
        whose readings no body can give, or in which a reading has changed greatly and no image explains that.
        """
        fit, own = self._fit, self._fit.diagnosis.readings["data"]
        if isinstance(values, Readings | ElectrodeData):
            values = values_as(as_frames(values), own)  # type: ignore[arg-type]
        changes = fit.changes(frames := _frames(values, len(own.values)))
        whitened = [part.whitened(each) for part, each in zip(fit.parts, (changes.real, changes.imag), strict=False)]
        images = conductivity_of(joined([matrix @ each for matrix, each in zip(self._matrices, whitened, strict=True)]))
        images = passive(self.baseline[:, None] * images, self.background)
        is_lost, (is_faulty, is_suspect) = np.isnan(changes).all(axis=0), self._watch.screen(frames)
        if (is_suspect := is_suspect & ~is_faulty).any():
            is_faulty[is_suspect] = fit.parts[0].estimate.leaves_unexplained(whitened[0][:, is_suspect])
        if (faulty := np.flatnonzero(is_faulty & ~is_lost)).size:
            message = (
                f"the readings of {some_frames(faulty)} are zero, of another sign or unit than the reference's, or fit "
                "no image, so the image is NaN; a reading that is given as NaN is predicted from the others"
            )
            warnings.warn(message, Eit3dWarning, stacklevel=2)
        images[:, is_lost | is_faulty] = np.nan
        return images if np.ndim(values) == 2 else images[:, 0]

    @cached_property
    def _matrices(self) -> list[Array]:
        return [each.estimate.matrix() for each in self._fit.parts]

    @cached_property
    def _watch(self) -> Watch:
        diagnosis = self._fit.diagnosis
        return diagnosis.watch("data", diagnosis.readings["data"].values)


def measurement(data: BoundaryData | Measurement) -> Measurement:
    """Refuse what has no frames."""
    if isinstance(data, BoundaryData):
        raise InputError("this needs electrode data, but it is a Dirichlet-to-Neumann map")
    return data


def _frames(values: Array, count: int) -> Array:
    frames = as_values(values)
    if frames.ndim not in (1, 2) or len(frames) != count or not frames.size:
        raise InputError(f"the values must have the shape ({count},) or ({count}, frames), not {frames.shape}")
    return frames.reshape(count, -1)

"""`Imager`: the linear image of any frame of readings, by one product with a matrix."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from eit3d import fem
from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.outages import DropoutDetector, some_frames
from eit3d.electrodes.preparation import check_measurements
from eit3d.electrodes.protocols import values_as
from eit3d.electrodes.readings import Measurement, Readings, as_frames, as_values
from eit3d.electrodes.time_series import TimeSeries
from eit3d.errors import Eit3dWarning, InputError
from eit3d.geometry.admittivity import clip_phase
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.tank import Tank
from eit3d.linear.fit import LinearFit, Solution
from eit3d.linear.image import conductivity_of
from eit3d.pipeline.baselines import as_baseline, tank_on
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
from eit3d.pipeline.problem import fitter_on
from eit3d.runtime.arrays import Array, from_parts
from eit3d.runtime.parallel import Comm, shared_errors, world
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ReconstructionSettings


class Imager:
    """Linear images of frames in memory: the change from a reference, as `reconstruct(method="linear")` shows it.

    Making an imager is collective. Calling it is not, and needs no file and no solve. R counts the readings, P the
    points and F the frames.

    Parameters
    ----------
    reference : ElectrodeData, Readings, path or array
        The recording that the images show the change from. An array is a bare vector of readings.
    tank : Tank, str or path
        The vessel with its electrodes.
    example : ElectrodeData, Readings, path or array, optional
        Typical readings, from which the regularization is chosen. An array is like one that the imager is called with.
    regularization : {"smooth", "noser", "laplace"} or callable, default "smooth"
        The prior. A function takes points (A, 3) and (B, 3) in metres, and gives the prior covariance (A, B).
    alpha : float, optional
        The regularization parameter. By default it is the likeliest one for the `example`, or without that the one for
        images that vary by 5% under the reference's noise.
    baseline : Phantom, str, path or callable, optional
        The known conductivity that the images depart from.
    within : str, optional
        The parts of the baseline that may change, separated by commas.
    fit : str, default "auto"
        The errors of the tank to fit beside each image, like the option of `reconstruct`.
    protocol, current, exclude, real, phase, comm : optional
        As in `reconstruct`.

    Attributes
    ----------
    points : array (P, 3)
        The points of the images, in metres.
    background : float or complex
        The background in S/m that fits the reference, or 1 if the gain is unknown.
    baseline : array (P,)
        The conductivity that the images depart from: the baseline as it was fitted, or else the background.
    alpha : float
        The regularization parameter in use.

    Examples
    --------
    >>> setup = {"tank": "ball-32", "protocol": "adjacent", "mesh_size": 0.4}
    >>> empty = eit3d.forward("homogeneous", **setup)
    >>> data = eit3d.forward("off-center-ball", **setup)
    >>> imager = eit3d.Imager(empty, tank="ball-32", alpha=1e-3)
    >>> change = imager(data.values) - imager.baseline[:, None]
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
        settings = ReconstructionSettings(regularization=regularization, alpha=alpha, within=within, fit=fit)
        comm = world(comm)
        handling = as_handling(protocol, current, exclude, real, comm, phase)
        vessel = as_tank(tank, comm)
        if vessel is None:
            raise InputError("an Imager needs the tank that the reference was measured in")
        anatomy = None if baseline is None else as_phantom(baseline, comm, vessel)
        stated = as_baseline(anatomy, settings.within, Domain(vessel))
        empty = require_electrode_data(as_data(reference, comm, bare=True))
        data: Measurement | TimeSeries | None = None
        if isinstance(example, np.ndarray | list | tuple):
            layout = as_frames(empty)
            untimed = replace(layout, times=None) if isinstance(layout, Readings) else layout
            data = TimeSeries(replace(untimed, values=_frames(example, len(layout.values))), own=False)
        elif example is not None:
            data = require_electrode_data(as_data(example, comm))
        check_measurements(data.frames if isinstance(data, TimeSeries) else data, empty, handling, vessel)
        fem.prepare(comm)
        with shared_cores(comm):
            fitter, fitted_baseline = fitter_on(
                stated, (data, empty), handling, tank_on(vessel, anatomy), settings, comm
            )
            with shared_errors(comm):
                fitted = replace(fitter, for_frames=True).fit()
        self._set_fit(fitted, vessel, fitted_baseline)
        if data and all(part.estimate.alpha == np.inf for part in fitted.parts):
            raise InputError("the example holds no signal above its noise, so it tells no alpha; leave it out")
        if fitted.is_complex and len(fitted.parts) == 1:
            announce(["the example's imaginary part holds no signal, so no image shows any; give an alpha"], comm)
        announce(fitted.diagnosis.findings.warnings, comm)

    @classmethod
    def of_fit(cls, fit: LinearFit, tank: Tank, baseline: Baseline | None) -> Self:
        """The imager of a linear `fit` that has been made already, such as that of a series."""
        imager = cls.__new__(cls)
        imager._set_fit(fit, tank, baseline)
        return imager

    def _set_fit(self, fit: LinearFit, tank: Tank, baseline: Baseline | None) -> None:
        """Keep a linear `fit`, and set the public attributes from it."""
        self.fit = fit
        self.background = fit.background
        self.alpha = fit.parts[0].estimate.alpha
        places = fit.parts[0].estimate.system.samples.points
        self.points = tank.vessel.center + tank.radius * places
        scales = baseline.phantom.relative(places) if baseline else np.ones(len(places))
        self.baseline = self.background * (scales if fit.is_complex else np.abs(scales))

    def __call__(self, values: Array | Readings | ElectrodeData) -> Array:
        """The linear image of one frame, or of several.

        Parameters
        ----------
        values : array (R,) or (R, F), Readings or ElectrodeData
            The readings, in the order of the example's, or else of the reference's. A record must have the same drives
            and senses, up to their sizes and signs. A value that is NaN is predicted from its frame's others.

        Returns
        -------
        array (P,) or (P, F)
            The conductivity at the `points`, in the unit of the `background`. A frame without any usable values gives
            NaN. So does a faulty one, with a warning: one whose readings no body can give, or in which a reading has
            changed greatly and no image explains that.
        """
        expected = self.fit.diagnosis.readings["data"]
        if isinstance(values, Readings | ElectrodeData):
            values = values_as(as_frames(values), expected)  # type: ignore[arg-type]
        frames = _frames(values, len(expected.values))
        solutions = self.fit.solve(frames)
        images = conductivity_of(from_parts(self.changes(solutions)).T)
        images = clip_phase(self.baseline[:, None] * images, self.background)

        real = solutions[0]
        is_faulty, is_suspect = self._dropouts.screen(frames)
        if is_suspect.any():
            is_faulty |= is_suspect & self.fit.parts[0].estimate.leaves_unexplained(real.data, real.coefficients)
        is_lost = real.missing.all(axis=0)
        faulty = np.flatnonzero(is_faulty & ~is_lost)
        if faulty.size:
            message = (
                f"the readings of {some_frames(faulty)} are zero, of another sign or unit than the reference's, or fit "
                "no image, so the image is NaN; a reading that is given as NaN is predicted from the others"
            )
            warnings.warn(message, Eit3dWarning, stacklevel=2)
        images[:, is_lost | is_faulty] = np.nan
        return images if np.ndim(values) == 2 else images[:, 0]

    def changes(self, solutions: list[Solution]) -> list[Array]:
        """The linear images δγ/γ₀ (F, P) of the real and any imaginary part, for the `solutions` of some frames."""
        return [solution.coefficients.T @ basis.T for solution, basis in zip(solutions, self._bases, strict=True)]

    @cached_property
    def _bases(self) -> list[Array]:
        """The matrices (P, K) from a frame's K coefficients to its linear image, for the real and imaginary part."""
        return [estimate.prior.shown(estimate.system.samples, estimate.basis) for estimate in self.fit.estimates]

    @cached_property
    def _dropouts(self) -> DropoutDetector:
        """The detector of faulty frames."""
        return self.fit.diagnosis.dropout_detector("data", self.fit.diagnosis.readings["data"].values)


def require_electrode_data(data: BoundaryData | Measurement) -> Measurement:
    """Pass on electrode `data`, and refuse a Dirichlet-to-Neumann map, which has no frames."""
    if isinstance(data, BoundaryData):
        raise InputError("this needs electrode data, but it is a Dirichlet-to-Neumann map")
    return data


def _frames(values: Array, count: int) -> Array:
    """Check that `values` has `count` readings in each frame, and give them as a matrix (count, frames)."""
    frames = as_values(values)
    if frames.ndim not in (1, 2) or len(frames) != count or not frames.size:
        raise InputError(f"the values must have the shape ({count},) or ({count}, frames), not {frames.shape}")
    return frames.reshape(count, -1)

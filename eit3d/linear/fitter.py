"""From measurements in a tank to one linear estimate for each of their parts, which then serves for any frame.

A tank's model on its baseline, with the values that the readings show.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from eit3d.electrodes.diagnosis import Diagnosis, diagnose
from eit3d.electrodes.outages import Outage, warnings_of
from eit3d.electrodes.preparation import Handling
from eit3d.electrodes.readings import Measurement, as_frames
from eit3d.electrodes.tank_fit import SPREAD, fit_factors, fitted_background
from eit3d.electrodes.tank_model import TankModel
from eit3d.electrodes.time_series import TimeSeries
from eit3d.electrodes.tolerances import CLEARLY, DRIFT
from eit3d.fem.forward import tank_model
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.shapes import Plane
from eit3d.geometry.tank import Tank
from eit3d.linear.comparison import Comparison, Errors
from eit3d.linear.estimate import LinearEstimate, LinearSystem
from eit3d.linear.fit import LinearFit, Part
from eit3d.linear.nuisances import BODY, Nuisances
from eit3d.linear.priors import Covariance, Laplace, Noser, Prior, Tapered
from eit3d.linear.transforms import Admittances, Ratios
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ReconstructionSettings

_THIN = 0.25
"""A half width below which an image of some 15 samples across could not tell an object from one that reaches both
walls."""
_POOR = 3.0, 0.5, 1e-4
"""An imaginary part is poor if its residuals are so many times the real part's, this share of its change, and this rms.
They were set by trial on simulated faults of that channel."""
_MIXING = 1e-4, 0.98
"""The sines of the phases between which the real channel differs from the real part, and still has a fifth of it."""
_LEFT_OUT = "the imaginary part of the readings has errors that hide any signal; it is left out, and the result is real"


@dataclass(frozen=True, eq=False)
class LinearFitter:
    """Without `data` it fits for a typical change. Without a `reference`, a film's is its mean.

    The fit may be `for_frames` other than the data's own. `earlier` warnings are those of a look at each frame.
    """

    data: Measurement | TimeSeries | None
    reference: Measurement | None
    handling: Handling
    tank: Tank
    model: TankModel
    settings: ReconstructionSettings
    for_frames: bool = False
    earlier: tuple[str, ...] = ()

    def fit(self) -> LinearFit:
        """That of the sound readings."""
        return (self._without_outages(self._time_series) if self._time_series else self)._fit()

    @property
    def _time_series(self) -> TimeSeries | None:
        return self.data if isinstance(self.data, TimeSeries) else None

    def _without_outages(self, film: TimeSeries) -> Self:
        watch, reference = self.diagnosis.dropout_detector("data", film.frames.values), self.reference
        outages, others = watch.outages(), list[Outage]()
        if reference and (whole := TimeSeries(as_frames(reference))).count > 1:
            others = [
                each
                for each in self.diagnosis.dropout_detector("reference", whole.frames.values).outages()
                if each.subject
            ]
        if others:
            reference = replace(whole.frames, values=replace(whole, outages=tuple(others)).at(np.arange(whole.count)))
        earlier = (*warnings_of(outages, "data"), *warnings_of(others, "reference"))
        data = replace(film, outages=tuple(outages)) if outages else film
        return replace(self, data=data, reference=reference, earlier=earlier) if outages or others else self

    def _fit(self) -> LinearFit:
        """Removing the phase turns the errors of a poor imaginary channel into the real part. Then it stays."""
        found = self._likeliest()
        (changed, missed), diagnosis = found.parts[0].shares, found.diagnosis
        sound = found.is_complex and missed <= _POOR[1] * changed
        if not sound and _MIXING[0] < abs(np.sin(diagnosis.phases.common)) < _MIXING[1]:
            other = replace(self, handling=replace(self.handling, real_channel=True))._likeliest()
            if other.leading.shares[1] < missed / (1 + found.is_complex):
                (found := other).diagnosis.findings.warnings.append(_LEFT_OUT)
        both = tuple(map(self._for_any_frame, found.parts)) if self._is_general else found.parts
        changed, missed = found.leading.shares
        background = fitted_background(found.diagnosis, self.handling, self.tank, explained=2 * missed**2 <= changed**2)
        return LinearFit(both, found.is_complex, *background, self._time_series)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """That of the readings, or of a film's mean."""
        data, reference = (self.data, self.reference) if self.data else (self.reference, None)
        assert data
        film, mean = (data, data.mean) if isinstance(data, TimeSeries) else (None, data)
        handling = replace(self.handling, difference=bool(film or not self.data))
        diagnosis = diagnose(mean, reference, handling, self.tank, self.model, rescale=not (film and film.own))
        diagnosis.findings.warnings.extend(self.earlier)
        return diagnosis.against_itself() if reference is None and handling.difference else diagnosis

    @property
    def _is_general(self) -> bool:
        return bool(self.settings.alpha or not self.data)

    def _for_any_frame(self, part: Part) -> Part:
        """An α that is given must mean the same for every frame, so the weights are those of a typical change."""
        system = self._system(part.comparison, part.estimate.system.misfit.imaginary, "typical", part.nuisances)
        estimate = system.estimate(part.estimate.prior, self.settings.alpha)
        if not self.settings.alpha:  # One frame is noisier than the reference's mean.
            frames = part.comparison.diagnosis.readings["data"].values.shape[1]
            estimate = estimate.expecting(DRIFT, variance=(1 + frames) / 2)
        return replace(part, estimate=estimate)

    def _likeliest(self) -> LinearFit:
        for comparison in self._comparisons():
            if len((real := self._part(comparison, imaginary=False)).estimate.prior.open_axes) == 3:
                break
        if (rival := comparison.rival()) and (other := self._part(rival, False, real.estimate.prior)).shares[
            1
        ] < CLEARLY * real.shares[1]:
            real = self._part(comparison := other.comparison, imaginary=False)
        for _ in range(2):
            if sound := real.comparison.without_outliers(real.estimate.system.misfit, real.estimate.residuals):
                real = self._part(comparison := sound, imaginary=False)
        real = self._with_nuisances(real)
        if not comparison.diagnosis.phases.is_complex:
            return LinearFit((real,))
        findings = comparison.diagnosis.findings
        imaginary = self._with_nuisances(self._part(comparison, True, real.estimate.prior), real.estimate.prior)
        if imaginary.shares[1] > max(_POOR[0] * real.shares[1], _POOR[1] * imaginary.shares[0], _POOR[2]):
            findings.warnings.append(_LEFT_OUT)
            return LinearFit((real,))
        if imaginary.estimate.alpha == np.inf and not self._is_general:
            findings.note("the imaginary part of the readings holds no signal above its noise")
            return LinearFit((real,), is_complex=True)
        if LinearFit((real, imaginary)).leading is imaginary:  # Then it chooses the prior.
            prior = (imaginary := self._with_nuisances(self._part(comparison, imaginary=True))).estimate.prior
            real = self._with_nuisances(self._part(comparison, False, prior), prior)
        return LinearFit((real, imaginary), is_complex=True)

    def _comparisons(self) -> list[Comparison]:
        """Those that may suit, the usual one last. The first serves if its image reaches the electrodes' walls.

        An object on an electrode changes its admittance far beyond the first order, and the others' ratios much less.
        """
        diagnosis = self.diagnosis
        if not (matrices := diagnosis.matrices) or (self._time_series and self._time_series.has_gaps):
            return [Ratios.of(diagnosis)]
        usual = Admittances.of(diagnosis, matrices["data"], matrices.get("reference"))
        own = [np.diag(each.resistance()).real for each in matrices.values()]
        touched = np.abs(own[0] / own[-1] / np.median(own[0] / own[-1]) - 1).max() > DRIFT
        return [Ratios.of(diagnosis), usual] if touched and not diagnosis.sound["data"].driven.any() else [usual]

    def _part(self, comparison: Comparison, imaginary: bool, prior: Prior | None = None) -> Part:
        typical = 0
        if film := self._time_series:
            comparison, values_of = self._bridging(comparison, film)
            typical = film.strongest(lambda frames: comparison.strengths(values_of(frames), imaginary))
            values = values_of(film.at(np.array([typical])))
            comparison = replace(comparison, example=np.where(np.isnan(values), comparison.example, values))
        return Part(comparison, self._estimate(comparison, imaginary, prior, Nuisances()), Nuisances(), typical)

    def _bridging(self, comparison: Comparison, film: TimeSeries) -> tuple[Comparison, Callable[[Array], Array]]:
        """What gives the values of frames, with a typical image's prediction in their gaps.

        A channel with an outage has its mean over fewer frames. As a reference, that must lose what those frames show.
        """
        if not film.has_gaps:
            return comparison, comparison.values
        system = self._system(comparison, False, "typical", Nuisances())
        predicted = system.estimate(Tapered(correlated=True)).expecting(DRIFT, variance=1).completed
        for outage in (each for each in film.outages if each.subject and not self.reference):
            whole, rest = comparison.values(film.spared_by(outage)).T[..., None]
            moved = comparison.baseline + whole - comparison.completed(rest, predicted)
            comparison = replace(comparison, baseline=np.where(np.isnan(moved), comparison.baseline, moved))
        return comparison, lambda frames: comparison.completed(comparison.values(frames), predicted)

    def _with_nuisances(self, part: Part, prior: Prior | None = None) -> Part:
        """Within one recording, a change of the whole body may be a breath. Frames have no room for a gradient."""
        comparison, estimate, film = part.comparison, part.estimate, self._time_series
        kept = BODY if film and film.own else BODY[:1] if film or self.for_frames else ()
        nuisances, imaginary = (
            Nuisances.fitted(comparison, estimate, self.settings, kept),
            estimate.system.misfit.imaginary,
        )
        if nuisances.explained:
            estimate = self._estimate(comparison, imaginary, prior, nuisances)
        elif not (estimate.prior.open_axes or comparison.LOGARITHMIC):
            # The admittances' nonlinearity lies at the electrodes, which this prior keeps away from.
            estimate = self._system(comparison, imaginary, "inner", nuisances).estimate(estimate.prior)
        return replace(part, estimate=estimate, nuisances=nuisances)

    def _estimate(
        self, comparison: Comparison, imaginary: bool, prior: Prior | None, nuisances: Nuisances
    ) -> LinearEstimate:
        system = self._system(comparison, imaginary, "own", nuisances)
        return system.estimate(prior) if prior else self._chosen(system, comparison.diagnosis.plane)

    def _system(self, comparison: Comparison, imaginary: bool, errors: Errors, nuisances: Nuisances) -> LinearSystem:
        misfit = comparison.misfit(imaginary, errors, nuisances.explained)
        return LinearSystem.of(misfit, self.model.samples, comparison.jacobian())

    def _chosen(self, system: LinearSystem, plane: Plane | None) -> LinearEstimate:
        """Under the settings' prior. Walls are always open across a plane of electrodes, and across a thin tank."""
        regularization, blind_axis = self.settings.regularization, plane.axis if plane else None
        always = tuple(axis for axis in range(3) if system.samples.half_widths[axis] < _THIN or axis == blind_axis)
        if callable(regularization):
            place = self.tank.vessel.center
            return system.estimate(Covariance(function=regularization, center=place, radius=self.tank.radius))
        if regularization == "smooth":
            is_tall = plane and system.samples.half_widths[plane.axis] >= _THIN
            is_slab = is_tall and not self.model.is_constant_along(blind_axis)
            return system.likeliest_walls(always, Domain(self.tank).within(plane) if plane and is_slab else None)
        return system.estimate(
            Noser() if regularization == "noser" else Laplace(always if len(always) < 2 else (0, 1, 2))
        )


def fitted_model(
    tank: Tank, baseline: Baseline | None, fit: bool, diagnosed: Callable[[TankModel], Diagnosis], comm: Comm
) -> tuple[TankModel, Baseline | None]:
    """The model, and the baseline that it has. Collective, but the readings are `diagnosed` on rank 0 alone.

    A reduced model holds for factors near 1. Beyond those a new one is made, at values that are rounded so that the
    next recording finds it in the cache.
    """
    model = tank_model(tank, comm, baseline)
    if not (baseline and fit):
        return model, baseline
    present = tuple(np.flatnonzero(model.energies.any(axis=(1, 2))).tolist())

    taken = np.ones(len(model.energies))

    def factors_for(model: TankModel) -> Array:
        diagnosis = diagnosed(replace(model, uncertain=present))
        recording = diagnosis.sound.get("reference", diagnosis.sound["data"])
        factors = fit_factors(recording, diagnosis.empty_tank, diagnosis.calibration, taken)
        return np.where(np.isin(range(len(factors)), present), factors / factors[present[0]], 1)

    for turn in range(3):
        factors = on_root(comm, lambda: factors_for(model))  # noqa: B023
        if np.abs(np.log(factors)).max() < SPREAD or turn == 2:
            break
        rounded = np.exp(SPREAD * np.rint(np.log(factors) / SPREAD))
        baseline = replace(baseline, phantom=baseline.phantom.with_factors(rounded))
        model, taken = tank_model(tank, comm, baseline), taken * rounded
    baseline = replace(baseline, phantom=baseline.phantom.with_factors(factors))
    return on_root(comm, lambda: replace(model.with_factors(factors), uncertain=present)), baseline

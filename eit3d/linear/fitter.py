"""The steps from measurements in a tank to a `LinearFit`, which has one linear estimate for each of their parts.

`LinearFitter` diagnoses the readings, chooses their comparison and the prior, leaves out outages and outliers, and fits
the nuisances. Before that, `fitted_model` gives the tank's model, on a baseline whose conductivities may be fitted to
the readings.

The *example* is the one frame to which α, the prior and the nuisances are fitted: the data, or a series' strongest
lasting change. A wall is *open* if the prior lets δγ be other than 0 there. The real and the imaginary *channel* are an
instrument's in-phase and quadrature outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from eit3d.electrodes.diagnosis import Diagnosis, diagnose
from eit3d.electrodes.outages import Outage, warnings_of
from eit3d.electrodes.preparation import ReadingOptions
from eit3d.electrodes.readings import Measurement, as_frames
from eit3d.electrodes.tank_fit import SPREAD, fit_factors, fitted_background
from eit3d.electrodes.tank_model import TankModel
from eit3d.electrodes.time_series import TimeSeries
from eit3d.electrodes.tolerances import CLEARLY, TYPICAL_CHANGE
from eit3d.fem.forward import tank_model
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.shapes import Plane
from eit3d.geometry.tank import Tank
from eit3d.linear.comparison import Comparison, ErrorModel
from eit3d.linear.estimate import LinearEstimate, LinearSystem
from eit3d.linear.fit import LinearFit, Part
from eit3d.linear.nuisances import BODY, Nuisances
from eit3d.linear.priors import Covariance, Laplace, Noser, Prior, Tapered
from eit3d.linear.transforms import Admittances, Ratios
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ReconstructionSettings

_THIN = 0.25
"""The half width, in radii, below which a tank is thin and its walls are open. An image of some 15 samples across could
not tell an object in it from one that reaches both walls."""
_POOR_RATIO, _POOR_SHARE, _POOR_RMS = 3.0, 0.5, 1e-4
"""The limits beyond which an imaginary part is too poor to use. Its relative rms residual must exceed all three: this
multiple of the real part's, this share of its own change, and this value. Set by trial on simulated faults of that
channel."""
_MIXING = 1e-4, 0.98
"""The range of |sin(phase)| in which the instrument's real channel is tried alone. Below it that channel does not
differ from the real part, and above it the channel has less than a fifth of that part."""
_LEFT_OUT = "the imaginary part of the readings has errors that hide any signal; it is left out, and the result is real"
"""The warning that is given when the imaginary part is dropped."""


@dataclass(frozen=True, eq=False)
class LinearFitter:
    """The inputs of a linear fit in a `tank` with its `model`, and the steps that make the fit. None is collective.

    Without `data`, the fit is for a typical change from the `reference`. Without a reference, a time series is compared
    with its mean, and a single measurement with the model. `handling` says how to treat the readings, and `settings`
    give the prior, α and the nuisances. `for_frames` tells that the fit will serve other frames than the data's own.
    `earlier` has the warnings of the search for outages, which the diagnosis takes over.
    """

    data: Measurement | TimeSeries | None
    reference: Measurement | None
    handling: ReadingOptions
    tank: Tank
    model: TankModel
    settings: ReconstructionSettings
    for_frames: bool = False
    earlier: tuple[str, ...] = ()

    def fit(self) -> LinearFit:
        """Fit the sound readings. A time series is first searched for outages, which are left out."""
        return (self._without_outages(self._time_series) if self._time_series else self)._fit()

    @property
    def _time_series(self) -> TimeSeries | None:
        return self.data if isinstance(self.data, TimeSeries) else None

    def _without_outages(self, series: TimeSeries) -> Self:
        """A fitter that knows the outages of the `series`, and whose reference is NaN in its own outages."""
        outages = self.diagnosis.dropout_detector("data", series.frames.values).outages()
        reference = self.reference
        reference_outages: list[Outage] = []
        reference_series = TimeSeries(as_frames(reference)) if reference else None
        if reference_series and reference_series.count > 1:
            detector = self.diagnosis.dropout_detector("reference", reference_series.frames.values)
            reference_outages = [outage for outage in detector.outages() if outage.subject]
            if reference_outages:
                with_gaps = replace(reference_series, outages=tuple(reference_outages))
                reference = replace(with_gaps.frames, values=with_gaps.at(np.arange(with_gaps.count)))
        earlier = (*warnings_of(outages, "data"), *warnings_of(reference_outages, "reference"))
        data = replace(series, outages=tuple(outages)) if outages else series
        return replace(self, data=data, reference=reference, earlier=earlier) if outages or reference_outages else self

    def _fit(self) -> LinearFit:
        """Fit the readings with their phase removed, or the real channel alone if that is explained better.

        Rotating by the phase mixes the errors of the quadrature channel into the real part. So the phase is not
        corrected if that channel is noisy.
        """
        fit = self._best_fit()
        changed, missed = fit.parts[0].relative_change, fit.parts[0].relative_residual
        sound = fit.is_complex and missed <= _POOR_SHARE * changed
        if not sound and _MIXING[0] < abs(np.sin(fit.diagnosis.phases.common)) < _MIXING[1]:
            real_only = replace(self, handling=replace(self.handling, real_channel=True))._best_fit()
            if real_only.leading.relative_residual < missed / (1 + fit.is_complex):
                fit = real_only
                fit.diagnosis.findings.warnings.append(_LEFT_OUT)
        parts = tuple(map(self._for_any_frame, fit.parts)) if self._is_general else fit.parts
        changed, missed = fit.leading.relative_change, fit.leading.relative_residual
        background = fitted_background(fit.diagnosis, self.handling, self.tank, explained=2 * missed**2 <= changed**2)
        return LinearFit(parts, fit.is_complex, *background, self._time_series)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The diagnosis of the readings: of the mean frame of a time series, and of the reference without data."""
        data, reference = (self.data, self.reference) if self.data else (self.reference, None)
        assert data
        series, mean = (data, data.mean) if isinstance(data, TimeSeries) else (None, data)
        handling = replace(self.handling, difference=bool(series or not self.data))
        diagnosis = diagnose(mean, reference, handling, self.tank, self.model, rescale=not (series and series.own))
        diagnosis.findings.warnings.extend(self.earlier)
        return diagnosis.against_itself() if reference is None and handling.difference else diagnosis

    @property
    def _is_general(self) -> bool:
        """Whether the weights must suit any frame, as they must with a given α or without data."""
        return bool(self.settings.alpha or not self.data)

    def _for_any_frame(self, part: Part) -> Part:
        """Estimate a `part` anew with the weights of a typical change, so that α means the same for every frame.

        If no α is given, it is the one for images that vary by `TYPICAL_CHANGE`.
        """
        system = self._system(part.comparison, part.estimate.system.misfit.imaginary, "typical", part.nuisances)
        estimate = system.estimate(part.estimate.prior, self.settings.alpha)
        if not self.settings.alpha:  # One frame is noisier than the reference's mean.
            frames = part.comparison.diagnosis.readings["data"].values.shape[1]
            estimate = estimate.expecting(TYPICAL_CHANGE, variance=(1 + frames) / 2)
        return replace(part, estimate=estimate)

    def _best_fit(self) -> LinearFit:
        """Choose the comparison and the prior, drop outliers, and fit the real and any usable imaginary part.

        Each part gets its nuisances. The fit has no background yet.
        """
        for comparison in self._comparisons():
            real = self._part(comparison, imaginary=False)
            # Ratios are kept only if their image needs all walls open, as when an object touches an electrode.
            if len(real.estimate.prior.open_axes) == 3:
                break
        alternative = comparison.alternative()
        if alternative:
            other = self._part(alternative, False, real.estimate.prior)
            if other.relative_residual < CLEARLY * real.relative_residual:
                comparison = other.comparison
                real = self._part(comparison, imaginary=False)
        for _ in range(2):
            sound = real.comparison.without_outliers(real.estimate.system.misfit, real.estimate.residuals)
            if sound:
                comparison = sound
                real = self._part(comparison, imaginary=False)
        real = self._with_nuisances(real)
        if not comparison.diagnosis.phases.is_complex:
            return LinearFit((real,))
        findings = comparison.diagnosis.findings
        imaginary = self._with_nuisances(self._part(comparison, True, real.estimate.prior), real.estimate.prior)
        if imaginary.relative_residual > max(
            _POOR_RATIO * real.relative_residual, _POOR_SHARE * imaginary.relative_change, _POOR_RMS
        ):
            findings.warnings.append(_LEFT_OUT)
            return LinearFit((real,))
        if imaginary.estimate.alpha == np.inf and not self._is_general:
            findings.note("the imaginary part of the readings holds no signal above its noise")
            return LinearFit((real,), is_complex=True)
        if LinearFit((real, imaginary)).leading is imaginary:  # Then it chooses the prior.
            imaginary = self._with_nuisances(self._part(comparison, imaginary=True))
            prior = imaginary.estimate.prior
            real = self._with_nuisances(self._part(comparison, False, prior), prior)
        return LinearFit((real, imaginary), is_complex=True)

    def _comparisons(self) -> list[Comparison]:
        """The comparisons that may suit the readings, with the usual one last.

        An earlier one serves if its image reaches the electrodes' walls. An object on an electrode changes that one's
        admittance far beyond the first order, and the ratios of the other readings much less.
        """
        diagnosis = self.diagnosis
        matrices = diagnosis.matrices
        if not matrices or (self._time_series and self._time_series.has_gaps):
            return [Ratios.of(diagnosis)]
        usual = Admittances.of(diagnosis, matrices["data"], matrices.get("reference"))
        diagonals = [np.diag(matrix.resistance()).real for matrix in matrices.values()]
        ratios = diagonals[0] / diagonals[-1]
        touched = np.abs(ratios / np.median(ratios) - 1).max() > TYPICAL_CHANGE
        return [Ratios.of(diagnosis), usual] if touched and not diagnosis.sound["data"].driven.any() else [usual]

    def _part(self, comparison: Comparison, imaginary: bool, prior: Prior | None = None) -> Part:
        """Estimate the real or `imaginary` part without nuisances, under a `prior` or else under that of the settings.

        In a time series the example becomes the frame with the strongest lasting change.
        """
        typical = 0
        series = self._time_series
        if series:
            comparison, values_of = self._filling_gaps(comparison, series)
            typical = series.strongest(lambda frames: comparison.strengths(values_of(frames), imaginary))
            values = values_of(series.at(np.array([typical])))
            comparison = replace(comparison, example=np.where(np.isnan(values), comparison.example, values))
        return Part(comparison, self._estimate(comparison, imaginary, prior, Nuisances()), Nuisances(), typical)

    def _filling_gaps(self, comparison: Comparison, series: TimeSeries) -> tuple[Comparison, Callable[[Array], Array]]:
        """A comparison that allows for the gaps of a `series`, and the function that gives the values of its frames.

        That function fills the gaps with a typical image's prediction. A channel with an outage has its mean over fewer
        frames. If the mean is the reference, it is corrected for what those frames show.
        """
        if not series.has_gaps:
            return comparison, comparison.values
        system = self._system(comparison, False, "typical", Nuisances())
        predicted = system.estimate(Tapered(correlated=True)).expecting(TYPICAL_CHANGE, variance=1).completed
        for outage in series.outages:
            if self.reference or not outage.subject:
                continue
            whole, rest = comparison.values(series.mean_outside(outage)).T[..., None]
            moved = comparison.reference + whole - comparison.completed(rest, predicted)
            comparison = replace(comparison, reference=np.where(np.isnan(moved), comparison.reference, moved))
        return comparison, lambda frames: comparison.completed(comparison.values(frames), predicted)

    def _with_nuisances(self, part: Part, prior: Prior | None = None) -> Part:
        """Fit the nuisances of a `part`, and estimate it again beside them, under a `prior` or else the settings'.

        Against a recording's own frames, a change of the whole body may be a breath, and stays in the image. Against
        another recording, each frame of a series has a liquid of its own. No gradient of the conductivity is fitted in
        a time series, or for other frames.
        """
        comparison, estimate, series = part.comparison, part.estimate, self._time_series
        kept: tuple[str, ...] = ()
        if series and series.own:
            kept = BODY
        elif series or self.for_frames:
            kept = ("gradient",)
        forced = ("liquid",) if series and not (series.own or self.for_frames) else ()
        nuisances = Nuisances.fitted(comparison, estimate, self.settings, kept, forced)
        if nuisances.explained:
            estimate = self._estimate(comparison, estimate.system.misfit.imaginary, prior, nuisances)
        return replace(part, estimate=estimate, nuisances=nuisances)

    def _estimate(
        self, comparison: Comparison, imaginary: bool, prior: Prior | None, nuisances: Nuisances
    ) -> LinearEstimate:
        """The estimate for the example beside some `nuisances`, under a `prior` or else that of the settings."""
        system = self._system(comparison, imaginary, "linear", nuisances)
        return system.estimate(prior) if prior else self._with_chosen_prior(system, comparison.diagnosis.plane)

    def _system(
        self, comparison: Comparison, imaginary: bool, error_model: ErrorModel, nuisances: Nuisances
    ) -> LinearSystem:
        """The whitened linear system of the real or `imaginary` part, for an `error_model` and `nuisances`."""
        misfit = comparison.misfit(imaginary, error_model, nuisances.explained)
        return LinearSystem.of(misfit, self.model.samples, comparison.jacobian())

    def _with_chosen_prior(self, system: LinearSystem, plane: Plane | None) -> LinearEstimate:
        """The estimate under the prior that the settings name.

        Walls are always open across a `plane` of electrodes, and across a thin tank.
        """
        regularization = self.settings.regularization
        blind_axis = plane.axis if plane else None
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
    """The reduced model of a `tank` on any `baseline`, and the baseline that the model ends up with. Collective.

    With `fit`, the conductivities of the baseline's parts are fitted to the readings. `diagnosed` gives their diagnosis
    under a model, and is called on rank 0 alone. A reduced model holds for factors near 1 on those conductivities.
    Beyond those a new one is made, at values that are rounded so that the next recording finds it in the cache.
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
        model = tank_model(tank, comm, baseline)
        taken = taken * rounded
    baseline = replace(baseline, phantom=baseline.phantom.with_factors(factors))
    return on_root(comm, lambda: replace(model.with_factors(factors), uncertain=present)), baseline

"""The result of the linear fit in a tank: an estimate for each part of the readings, which then serves any frame.

`LinearFit` holds a `Part` for the real and any imaginary part. `FittedUnknowns` and `BlankReason` report what the fit
has found beside its image, in numbers and in words. R counts readings, F frames, K singular values and L electrodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from eit3d.electrodes.data import rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.outages import BATCH, spread_over
from eit3d.electrodes.time_series import TimeSeries
from eit3d.electrodes.tolerances import DRIFT
from eit3d.linear.comparison import Comparison
from eit3d.linear.estimate import LinearEstimate
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.linear.image import LinearImage
from eit3d.linear.misfit import Misfits
from eit3d.linear.nuisances import Nuisances
from eit3d.runtime.arrays import Array, from_parts, parts

_STRETCHES = 5
"""The number of stretches into which a time series is cut, to look for a drift between their means."""
_LEAST_DRIFT = 0.01
"""The least share by which the means of two stretches must differ, to count as a drift."""
_DRIFT_SIGNIFICANCE = 3
"""The least number of standard deviations by which those means must differ."""


@dataclass(frozen=True, eq=False)
class Part:
    """The linear `estimate` for the real or the imaginary part of a `comparison`, with its fitted `nuisances`.

    Both were fitted to the comparison's example. In a time series that is the frame with the index `typical`.
    """

    comparison: Comparison
    estimate: LinearEstimate
    nuisances: Nuisances
    typical: int

    @property
    def relative_change(self) -> float:
        """The rms of the fitted frame's change, relative to the readings' sizes."""
        return self._relative_rms(self.estimate.system.misfit.residuals())

    @property
    def relative_residual(self) -> float:
        """The rms of what the estimate leaves of that change, relative to the readings' sizes."""
        return self._relative_rms(self.estimate.residuals)

    def _relative_rms(self, whitened: Array) -> float:
        return rms(self.estimate.system.misfit.deviations / self.comparison.sizes * whitened)

    def whitened(self, changes: Array) -> Array:
        """Whiten the `changes` (R, F) of some frames, after filling their gaps and removing a term of second order.

        That term is the nuisances' `curvature`, and was found for the example. It grows as the square of a frame's
        share of the example's geometric change, and that share is limited to ±2.
        """
        changes = self.estimate.completed(changes)
        misfit = self.estimate.system.misfit
        explained = self.nuisances.explained
        if explained and explained.curvature.any():
            curvature = explained.curvature[1]
            probe = explained.geometric / misfit.deviations**2
            shares = probe @ changes / (probe @ (misfit.measured + curvature))
            changes = changes - np.outer(curvature, np.clip(shares, -2, 2) ** 2)
        return misfit.whitened(changes)

    def solve(self, changes: Array) -> "Solution":
        """The solution for this part of some frames' `changes` (R, F), which are NaN where a reading is missing."""
        tikhonov = self.estimate.tikhonov
        data = self.whitened(changes)
        coefficients = tikhonov.coefficients(data)
        missed = 1 - tikhonov.filter_factors(self.estimate.alpha)
        missing = np.isnan(changes)
        signals = np.sqrt(self.estimate.system.misfit.deviations**-2 @ np.where(missing, 0, changes) ** 2)
        residuals = np.sqrt(np.maximum((data**2).sum(axis=0) - (1 - missed**2) @ coefficients**2, 0))
        return Solution(data, missing, coefficients, signals, np.where(missing.all(axis=0), np.nan, residuals))


class Solution(NamedTuple):
    """The solution for the real or the imaginary part of some frames, in the coordinates of a linear estimate.

    `data` (R, F) are the whitened changes, with predictions where the mask `missing` (R, F) is set. The estimate's
    `basis` takes their `coefficients` (K, F) to δγ. `signals` (F,) are the norms of the known changes over their
    standard deviations, and `residuals` (F,) the norms of what the images leave of the data. A frame without any
    readings has NaN for its residual.
    """

    data: Array
    missing: Array
    coefficients: Array
    signals: Array
    residuals: Array


def _norms(solutions: list[Solution]) -> Array:
    """The norms (2, F) of the frames' signals and of their residuals, over both parts."""
    return np.linalg.norm([(solution.signals, solution.residuals) for solution in solutions], axis=0)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The linear fit of a tank's readings. Its `parts` are the real one, and the imaginary one if that holds a signal.

    `is_complex` tells that the result is complex, even if the imaginary part holds no signal. The readings show the
    liquid's `admittivity` in S/m if their gain is known, and an `instrument_phase` in degrees. Any `time_series` has
    the outages that were found in it.
    """

    parts: tuple[Part, ...]
    is_complex: bool = False
    admittivity: complex | None = None
    instrument_phase: float = 0.0
    time_series: TimeSeries | None = None

    @property
    def diagnosis(self) -> Diagnosis:
        """The diagnosis of the readings, with all the warnings and notes that the fit has added."""
        return self.leading.comparison.diagnosis

    @property
    def background(self) -> complex:
        """The admittivity that images depart from: in S/m, or 1 if the gain is unknown. Real unless `is_complex`."""
        return complex(self.admittivity or 1.0) if self.is_complex else (self.admittivity or 1.0).real

    @property
    def estimates(self) -> tuple[LinearEstimate, ...]:
        """The linear estimates of the real and any imaginary part."""
        return tuple(part.estimate for part in self.parts)

    @cached_property
    def leading(self) -> Part:
        """The part with the stronger image. Its example is the example of the whole fit."""
        return max(self.parts, key=lambda part: np.linalg.norm(part.estimate.change))

    @cached_property
    def image(self) -> LinearImage:
        """The linear image of the example, which is complex if there are two parts."""
        comparison, estimate = self.leading.comparison, self.leading.estimate
        pairs = zip(self.parts, parts(comparison.changes(comparison.example)), strict=False)
        change = from_parts([part.estimate.solve(part.whitened(changes))[:, 0] for part, changes in pairs])
        return LinearImage(estimate.system.samples, change, estimate.prior, comparison.LOGARITHMIC)

    def changes(self, frames: Array) -> Array:
        """The readings (R, F) of the change to some `frames` (·, F), which are in the order of the data's file."""
        return self.leading.comparison.changes(self.leading.comparison.values(frames))

    def solve(self, frames: Array) -> list[Solution]:
        """Each part's solution for some `frames` (·, F), whose readings are in the order of the data's file."""
        return [part.solve(changes) for part, changes in zip(self.parts, parts(self.changes(frames)), strict=False)]

    def examine(self, solutions: list[Solution]) -> tuple[Array, Array]:
        """The share (F,) of each frame's change that its image leaves unexplained, and which frames are doubtful.

        A frame of a time series is doubtful if it has no readings, or a change or a residual far above the usual one.
        """
        signals, residuals = _norms(solutions)
        usual_signal, usual_residual = self._usual
        doubtful = (signals > SIGNIFICANT * usual_signal) | ~(residuals <= SIGNIFICANT * usual_residual)
        return residuals / np.where(signals > 0, signals, 1), doubtful

    def drift(self) -> float:
        """The largest share by which all readings rise together between two stretches of the time series.

        It is negative for a fall, and 0 if no share is both large and significant. Doubtful frames do not count.
        """
        assert self.time_series
        part = self.parts[0]
        means = []
        for indices in np.array_split(spread_over(self.time_series.count, _STRETCHES * BATCH), _STRETCHES):
            sound = indices[~self.examine(self.solve(self.time_series.at(indices)))[1]] if len(indices) else indices
            if sound.size:
                means.append(part.estimate.completed(self.changes(self.time_series.at(sound)).real).mean(axis=1))
        rises = [earlier - later for earlier, later in combinations(means, 2)]
        if not rises:
            return 0.0
        shares, deviations = part.estimate.likeliest_share(np.transpose(rises), part.comparison.expected)
        is_clear = np.abs(shares) > np.maximum(_LEAST_DRIFT, _DRIFT_SIGNIFICANCE * deviations)
        return float(max(shares[is_clear], key=abs, default=0))

    @cached_property
    def _usual(self) -> tuple[float, float]:
        """The usual norms of a frame's signal and residual in the time series.

        Both are the typical frame's, but the residual is no less than the median over the frames.
        """
        assert self.time_series
        indices = np.append(self.leading.typical, spread_over(self.time_series.count))
        signals, residuals = _norms(self.solve(self.time_series.at(indices)))
        return signals[0], np.nanmax([residuals[0], np.nanmedian(residuals), 1e-9])

    def misfits(self) -> Misfits:
        """The data misfits of the example's real and any imaginary part, with the errors of the nonlinear model."""
        misfits = [
            self.leading.comparison.misfit(bool(index), "nonlinear", part.nuisances.explained)
            for index, part in enumerate(self.parts)
        ]
        if len(misfits) > 1:  # Errors of the imaginary part that nothing has stated must not outweigh the real part.
            unexplained = (part.relative_residual / max(part.relative_change, 1e-300) for part in self.parts)
            real, imaginary = (
                rms(misfit.residuals()) * share for misfit, share in zip(misfits, unexplained, strict=True)
            )
            misfits[1] = replace(misfits[1], deviations=misfits[1].deviations * max(imaginary / max(real, 1), 1))
        return tuple(misfits)


@dataclass(frozen=True)
class FittedUnknowns:
    """The fitted nuisances in physical units, as the summary stores them.

    `fitted_unknowns` names the groups that were fitted, and the fields of the others are None. All values are changes
    from the reference, or else from the tank's file. Each electrode has `electrode_shifts` (L, 3) along the wall, and
    `shape_shifts` (L, 3) with the wall, in metres. The liquid's conductivity has a `liquid_factor`, and its logarithm a
    `gradient` (3,) per metre. The contact impedances have `contact_factors` (L,), and the logarithms of the channels'
    gains have the rms `gain_scatter`. Those of the most uneven tissue have the rms `tissue_scatter`.
    """

    fitted_unknowns: list[str]
    electrode_shifts: list[list[float]] | None = None
    shape_shifts: list[list[float]] | None = None
    liquid_factor: float | None = None
    gradient: list[float] | None = None
    contact_factors: list[float] | None = None
    gain_scatter: float | None = None
    tissue_scatter: float | None = None

    @classmethod
    def of(cls, part: Part, radius: float) -> "FittedUnknowns | None":
        """Convert the nuisances of the real `part`, for a tank of this `radius` in metres. None if it has none."""
        values = part.nuisances.values
        derivatives = part.comparison.diagnosis.empty_tank.derivatives
        liquid = np.exp if part.comparison.LOGARITHMIC else (lambda change: 1 + change)
        conversions = {
            "electrodes": lambda unknowns: radius * derivatives.moves(unknowns, None),
            "shape": lambda unknowns: radius * derivatives.moves(None, unknowns),
            "liquid": lambda unknowns: liquid(unknowns[0]),
            "gradient": lambda unknowns: unknowns / radius,
            "contacts": lambda unknowns: np.exp(-unknowns),
            "gains": lambda unknowns: np.float64(rms(unknowns)),
            "tissues": lambda unknowns: np.float64(rms(unknowns)),
        }
        fields = [convert(values[name]).tolist() if name in values else None for name, convert in conversions.items()]
        return cls(list(values), *fields) if values else None

    def notes(self, names: tuple[str, ...], is_absolute: bool) -> list[str]:
        """A sentence for the user on each group in `names`. `is_absolute` tells that there was no reference."""
        whose = "the tank's file" if is_absolute else "the reference"
        slope = np.array(self.gradient or [0.0])
        contacts = np.log(self.contact_factors or [1.0])
        direction = ", ".join(f"{round(component, 1) + 0.0:g}" for component in slope / (np.linalg.norm(slope) or 1))
        worst = np.abs(contacts).argmax() + 1
        others = "each other" if is_absolute else f"those of {whose}"
        sentences = {
            "electrodes": f"the electrodes' places differ from those of {whose} by {_lengths(self.electrode_shifts)}",
            "shape": f"the vessel's shape differs from that of {whose} by {_lengths(self.shape_shifts)}",
            "contacts": f"the contacts differ from {others} by {rms(contacts):.0%} rms, and most at electrode {worst}",
            "gains": f"the channels' gains differ from {others} by {self.gain_scatter or 0:.1%} rms",
            "tissues": f"the tissues outside --within differ unevenly, by up to {self.tissue_scatter or 0:.1%} rms",
            "liquid": f"the whole liquid's conductivity, or the gain, changed by {(self.liquid_factor or 1) - 1:+.1%}",
        }
        notes = [
            f"{text}; that is fitted, and the image does not show it"
            for name, text in sentences.items()
            if name in names
        ]
        if "gradient" in names:
            gradient = f"the conductivity grows by {np.linalg.norm(slope):.2g}% for each cm along ({direction})"
            notes.append(f"{gradient}; the image shows that, and it is no feature")
        return notes


def _lengths(shifts: list[list[float]] | None) -> str:
    """A phrase that gives the rms and the largest of the electrodes' `shifts` (L, 3), which are in metres, in mm."""
    lengths: Array = 1000 * np.linalg.norm(shifts or [[0.0]], axis=1)
    return f"{rms(lengths):.2g} mm rms, and most at electrode {lengths.argmax() + 1}, by {lengths.max():.2g} mm"


@dataclass(frozen=True)
class BlankReason:
    """The `reason` why an image is blank, for the user. It `is_doubtful` if errors may be hiding an object."""

    reason: str
    is_doubtful: bool

    @classmethod
    def of(cls, part: Part) -> "BlankReason | None":
        """Explain the blank image of the readings' real `part`. None if they hold nothing but their noise."""
        comparison, misfit = part.comparison, part.estimate.system.misfit
        relative_residuals = np.abs(misfit.residuals()) * misfit.deviations / comparison.sizes
        noise = np.sqrt(comparison.merging @ comparison.variances[0, 0]) / comparison.sizes
        unexplained, noise = np.quantile([relative_residuals, noise], 0.9, axis=1)
        absolute = comparison.diagnosis.is_absolute
        advice = "give a --reference, which cancels the model's errors" if absolute else "check the instrument"
        if unexplained > max(DRIFT, SIGNIFICANT * noise):
            return cls(
                f"a tenth of the readings differ from the {'empty tank' if absolute else 'reference'} by "
                f"{unexplained:.0%} or more, but not as an object would make them; {advice}",
                True,
            )
        if part.nuisances.values:
            return cls("what is fitted beside the image explains the data, and no object is left", False)
        if absolute or unexplained > SIGNIFICANT * noise > 0:
            return cls(
                f"no object stands out from the errors of the model and the instrument, of {unexplained:.2%}", True
            )
        return None

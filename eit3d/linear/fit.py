"""The linear estimates of some measurements' parts, and what they make of any frame.

What a linear fit has found beside its image, in numbers and in words.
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
from eit3d.linear.estimate import SIGNIFICANT, LinearEstimate
from eit3d.linear.image import LinearImage
from eit3d.linear.misfit import Misfits
from eit3d.linear.nuisances import Nuisances
from eit3d.runtime.arrays import Array, joined, parts

_STRETCHES, _LEAST_DRIFT, _CLEAR = 5, 0.01, 3
"""A film is cut into so many. Their means drift if they part by this share, and by so many standard deviations."""


@dataclass(frozen=True, eq=False)
class Part:
    """The `estimate` for one part of a `comparison`, whose example is the `typical` frame of any film.

    Its `nuisances` were fitted to that.
    """

    comparison: Comparison
    estimate: LinearEstimate
    nuisances: Nuisances
    typical: int

    @property
    def shares(self) -> tuple[float, float]:
        """The rms of the change and of its residuals, each over the readings' sizes."""
        scales = self.estimate.system.misfit.deviations / self.comparison.sizes
        return rms(scales * self.estimate.system.misfit.residuals()), rms(scales * self.estimate.residuals)

    def whitened(self, changes: Array) -> Array:
        """Some `changes` (R, F), without the example's curvature, which grows as the square of their share of it."""
        changes = self.estimate.completed(changes)
        if (explained := self.nuisances.explained) and explained.curvature.any():
            misfit, curvature = self.estimate.system.misfit, explained.curvature[1]
            probe = explained.geometric / misfit.deviations**2
            shares = probe @ changes / (probe @ (misfit.measured + curvature))
            changes = changes - np.outer(curvature, np.clip(shares, -2, 2) ** 2)
        return self.estimate.system.misfit.whitened(changes)

    def solve(self, changes: Array) -> "Solution":
        """For some `changes` (R, F)."""
        tikhonov, data = self.estimate.tikhonov, self.whitened(changes)
        coefficients, missed = tikhonov.coefficients(data), 1 - tikhonov.filter_factors(self.estimate.alpha)
        missing = np.isnan(changes)
        signals = np.sqrt(self.estimate.system.misfit.deviations**-2 @ np.where(missing, 0, changes) ** 2)
        left = np.sqrt(np.maximum((data**2).sum(axis=0) - (1 - missed**2) @ coefficients**2, 0))
        return Solution(data, missing, coefficients, signals, np.where(missing.all(axis=0), np.nan, left))


class Solution(NamedTuple):
    """Whitened `data` (R, F), which of it was `missing`, and its `coefficients` (K, F).

    `signals` and `residuals` (F,) are norms. A frame without any readings has NaN for its residual.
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
    """The real one of the `parts`, and the imaginary one if that holds a signal. `is_complex` holds even if not.

    The readings show the liquid's `admittivity` in S/m if their gain is known, and an `instrument_phase` in degrees.
    Any `film` has the outages that were found in it.
    """

    parts: tuple[Part, ...]
    is_complex: bool = False
    admittivity: complex | None = None
    instrument_phase: float = 0.0
    time_series: TimeSeries | None = None

    @property
    def diagnosis(self) -> Diagnosis:
        """That of the readings, with all that was found on the way."""
        return self.leading.comparison.diagnosis

    @property
    def background(self) -> complex:
        """What images depart from."""
        return complex(self.admittivity or 1.0) if self.is_complex else (self.admittivity or 1.0).real

    @property
    def estimates(self) -> tuple[LinearEstimate, ...]:
        """Those of the parts."""
        return tuple(each.estimate for each in self.parts)

    @cached_property
    def leading(self) -> Part:
        """The stronger part. Its example is that of the whole."""
        return max(self.parts, key=lambda each: np.linalg.norm(each.estimate.change))

    @cached_property
    def image(self) -> LinearImage:
        """That of the example."""
        comparison, estimate = self.leading.comparison, self.leading.estimate
        both = zip(self.parts, parts(comparison.changes(comparison.example)), strict=False)
        change = joined([part.estimate.solve(part.whitened(each))[:, 0] for part, each in both])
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
        (signals, residuals), (usual_signal, usual_residual) = _norms(solutions), self._usual
        doubtful = (signals > SIGNIFICANT * usual_signal) | ~(residuals <= SIGNIFICANT * usual_residual)
        return residuals / np.where(signals > 0, signals, 1), doubtful

    def drift(self) -> float:
        """The largest share by which all readings rise together between stretches of the film, if that is clear."""
        assert self.time_series
        part, means = self.parts[0], []
        for indices in np.array_split(spread_over(self.time_series.count, _STRETCHES * BATCH), _STRETCHES):
            sound = indices[~self.examine(self.solve(self.time_series.at(indices)))[1]] if len(indices) else indices
            if sound.size:
                means.append(part.estimate.completed(self.changes(self.time_series.at(sound)).real).mean(axis=1))
        if not (rises := [earlier - later for earlier, later in combinations(means, 2)]):
            return 0.0
        shares, deviations = part.estimate.likeliest_share(np.transpose(rises), part.comparison.expected)
        return float(max(shares[np.abs(shares) > np.maximum(_LEAST_DRIFT, _CLEAR * deviations)], key=abs, default=0))

    @cached_property
    def _usual(self) -> tuple[float, float]:
        """The typical frame's signal, and its residual or else the median frame's."""
        assert self.time_series
        indices = np.append(self.leading.typical, spread_over(self.time_series.count))
        signals, residuals = _norms(self.solve(self.time_series.at(indices)))
        return signals[0], np.nanmax([residuals[0], np.nanmedian(residuals), 1e-9])

    def misfits(self) -> Misfits:
        """Those of the example for the full model."""
        full = [
            self.leading.comparison.misfit(bool(k), "full", each.nuisances.explained)
            for k, each in enumerate(self.parts)
        ]
        if full[1:]:  # Errors of the imaginary part that nothing has stated must not outweigh the real part.
            unexplained = (each.shares[1] / max(each.shares[0], 1e-300) for each in self.parts)
            real, imaginary = (rms(each.residuals()) * share for each, share in zip(full, unexplained, strict=True))
            full[1] = replace(full[1], deviations=full[1].deviations * max(imaginary / max(real, 1), 1))
        return tuple(full)


@dataclass(frozen=True)
class FittedUnknowns:
    """The names of the `fitted_unknowns`, and their values. They are changes from the reference, or else from the tank.

    Each electrode has `electrode_shifts` along the wall, and `shape_shifts` with the wall, in metres. The liquid's
    conductivity has a `liquid_factor`, and its logarithm a `gradient` per metre. The contact impedances have
    `contact_factors`, and the logarithms of the channels' gains have the rms `gain_scatter`.
    """

    fitted_unknowns: list[str]
    electrode_shifts: list[list[float]] | None = None
    shape_shifts: list[list[float]] | None = None
    liquid_factor: float | None = None
    gradient: list[float] | None = None
    contact_factors: list[float] | None = None
    gain_scatter: float | None = None

    @classmethod
    def of(cls, part: Part, radius: float) -> "FittedUnknowns | None":
        """For the real `part` of the readings in a tank of this `radius`, or None if it has none."""
        values, derivatives = part.nuisances.values, part.comparison.diagnosis.empty_tank.derivatives
        liquid = np.exp if part.comparison.LOGARITHMIC else (lambda change: 1 + change)
        meanings = {
            "electrodes": lambda own: radius * derivatives.moves(own, None),
            "shape": lambda own: radius * derivatives.moves(None, own),
            "liquid": lambda own: liquid(own[0]),
            "gradient": lambda own: own / radius,
            "contacts": lambda own: np.exp(-own),
            "gains": lambda own: np.float64(rms(own)),
        }
        found = [meaning(values[name]).tolist() if name in values else None for name, meaning in meanings.items()]
        return cls(list(values), *found) if values else None

    def notes(self, names: tuple[str, ...], is_absolute: bool) -> list[str]:
        """A sentence on each of those `names`."""
        whose = "the tank's file" if is_absolute else "the reference"
        slope, contacts = np.array(self.gradient or [0.0]), np.log(self.contact_factors or [1.0])
        direction = ", ".join(f"{round(each, 1) + 0.0:g}" for each in slope / (np.linalg.norm(slope) or 1))
        worst, others = np.abs(contacts).argmax() + 1, "each other" if is_absolute else f"those of {whose}"
        sentences = {
            "electrodes": f"the electrodes' places differ from those of {whose} by {_lengths(self.electrode_shifts)}",
            "shape": f"the vessel's shape differs from that of {whose} by {_lengths(self.shape_shifts)}",
            "contacts": f"the contacts differ from {others} by {rms(contacts):.0%} rms, and most at electrode {worst}",
            "gains": f"the channels' gains differ from {others} by {self.gain_scatter or 0:.1%} rms",
            "liquid": f"the whole liquid's conductivity, or the gain, changed by {(self.liquid_factor or 1) - 1:+.1%}",
        }
        notes = [
            f"{text}; that is fitted, and the image does not show it"
            for name, text in sentences.items()
            if name in names
        ]
        gradient = f"the conductivity grows by {np.linalg.norm(slope):.2g}% for each cm along ({direction})"
        return notes + [f"{gradient}; the image shows that, and it is no feature"] * ("gradient" in names)


def _lengths(shifts: list[list[float]] | None) -> str:
    lengths: Array = 1000 * np.linalg.norm(shifts or [[0.0]], axis=1)
    return f"{rms(lengths):.2g} mm rms, and most at electrode {lengths.argmax() + 1}, by {lengths.max():.2g} mm"


@dataclass(frozen=True)
class Blank:
    """The `reason` why an image is blank, and whether that `is_doubtful`."""

    reason: str
    is_doubtful: bool

    @classmethod
    def of(cls, part: Part) -> "Blank | None":
        """For the real `part` of the readings, or None if they hold nothing but their noise."""
        comparison, misfit = part.comparison, part.estimate.system.misfit
        left = np.abs(misfit.residuals()) * misfit.deviations / comparison.sizes
        noise = np.sqrt(comparison.merging @ comparison.variances[0, 0]) / comparison.sizes
        unexplained, noise = np.quantile([left, noise], 0.9, axis=1)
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

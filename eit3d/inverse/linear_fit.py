"""The linear estimates of some measurements' parts, and what they make of any frame."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from eit3d.electrodes.data import rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.outages import BATCH, spread_over
from eit3d.inverse.comparison import Comparison
from eit3d.inverse.film import Film
from eit3d.inverse.linear_estimate import SIGNIFICANT, LinearEstimate
from eit3d.inverse.linear_image import LinearImage
from eit3d.inverse.misfit import Misfits
from eit3d.inverse.nuisances import Nuisances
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
    film: Film | None = None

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

    def solve(self, indices: Array) -> tuple[list[Solution], Array, Array]:
        """Each part's solution for some of the film's frames, the share (F,) left unexplained, and which are doubtful.

        Those have no readings, or a change or a residual that is significantly above the usual one.
        """
        solutions, signals, residuals = self._solved(indices)
        doubtful = (signals > SIGNIFICANT * self._usual[0]) | ~(residuals <= SIGNIFICANT * self._usual[1])
        return solutions, residuals / np.where(signals > 0, signals, 1), doubtful

    def drift(self) -> float:
        """The largest share by which all readings rise together between stretches of the film, if that is clear."""
        assert self.film
        part, means = self.parts[0], []
        for indices in np.array_split(spread_over(self.film.count, _STRETCHES * BATCH), _STRETCHES):
            if (sound := indices[~self.solve(indices)[2]] if len(indices) else indices).size:
                means.append(part.estimate.completed(self.changes(self.film.at(sound)).real).mean(axis=1))
        if not (rises := [earlier - later for earlier, later in combinations(means, 2)]):
            return 0.0
        shares, deviations = part.estimate.likeliest_share(np.transpose(rises), part.comparison.expected)
        return float(max(shares[np.abs(shares) > np.maximum(_LEAST_DRIFT, _CLEAR * deviations)], key=abs, default=0))

    def _solved(self, indices: Array) -> tuple[list[Solution], Array, Array]:
        assert self.film
        changes = parts(self.changes(self.film.at(indices)))
        found = [part.solve(each) for part, each in zip(self.parts, changes, strict=False)]
        signals, residuals = np.linalg.norm([(each.signals, each.residuals) for each in found], axis=0)
        return found, signals, residuals

    @cached_property
    def _usual(self) -> tuple[float, float]:
        """The typical frame's signal, and its residual or else the median frame's."""
        assert self.film
        _, signals, residuals = self._solved(np.append(self.leading.typical, spread_over(self.film.count)))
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

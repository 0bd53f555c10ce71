"""Model selection for `--refine objects`: how many ellipsoids the data asks for, and which.

Boundary integrals of low degree predict the data quickly, but know nothing of a tank's wall. So each round begins with
one exact solve, and what they miss of that is added to all their predictions. The round then fits the objects, and
adds, drops, splits or merges some as an analysis of the residuals calls for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import scipy

from eit3d.electrodes.tolerances import LEAST_CHANGE
from eit3d.geometry.phantom import Inclusion
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import separation
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.linear.misfit import noise_variance
from eit3d.refine.ellipsoids import (
    CENTER,
    CONTRAST,
    PHASE,
    SHAPE,
    SIZE,
    FittedObject,
    contrast_of,
    inclusions_of,
    parameters_of,
    shape_matrix,
    shape_of,
)
from eit3d.refine.error_bars import ErrorBars
from eit3d.refine.object_fit import Fit, Fitter
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import progress_bars, track

MAX_OBJECTS, _MAX_ROUNDS, _TRIAL_STEPS = 6, 5, 12
"""The most objects, rounds, and steps of a trial fit, which bound the time. A whole fit has twice the steps."""
_TO_ENTER = 0.5
"""The share of the unexplained χ² that a new object must explain. An object stays if it explains half as much. With a
smaller share, a box would gain an object at each corner."""
_SETTLED = 0.1
"""A round that explains the data is the last if it changed the prediction by less than this share of the signal."""
_PLACES, _DEPTH = 500, 0.88
"""The number of point scatterers, and the share of the way to the wall that they fill. They are a fifth of the radius
apart, and keep about half of that from the wall."""


@dataclass(frozen=True, eq=False)
class PointScatterers:
    """The data that a point scatterer would give at each of some `points` (P, 3), to probe the residuals with.

    Row p of the `jacobian` (P, R) is the whitened data for ∫ δγ = `units`[p], which is 1, or i for complex data.
    """

    points: Array
    units: Array
    jacobian: Array

    @classmethod
    def of(cls, fitter: Fitter) -> "PointScatterers":
        """Spread a few hundred point scatterers through the fitter's domain, clear of its wall."""
        points, fields, step = Samples.of(fitter.domain, _PLACES).points, fitter.scatterers.fields, 0.01
        points, units = points[fitter.domain.level(points) < _DEPTH], (1, 1j)[: len(fitter.misfits)]
        gradients = np.stack([fields(points + x) - fields(points - x) for x in step * np.eye(3)], axis=1) / (2 * step)
        jacobian = scipy.linalg.block_diag(*(misfit.jacobian(gradients).T for misfit in fitter.misfits))
        return cls(np.tile(points, (len(units), 1)), np.repeat(units, len(points)), jacobian)


@dataclass(frozen=True, eq=False)
class Residuals:
    """An analysis of the residuals of a `fit`: whether they hold more than noise, and where another object may lie.

    Noise spreads over all coordinates of the data alike, and a conductivity over the few that the `probes` span. So
    the test for a conductivity is made in those few, where thousands of others cannot drown it.
    """

    fit: Fit
    probes: PointScatterers

    @cached_property
    def excess(self) -> float:
        """The part of χ² that noise does not account for, or 0 if it is not significant."""
        if self.variance > SIGNIFICANT**2:  # No statement of the noise is that wrong.
            return self.fit.chi_squared - len(self.fit.residuals)
        squares, variance = np.cumsum(self._coefficients**2), self.variance
        counts = np.arange(1, len(squares) + 1)
        beyond = squares - variance * counts
        clear = beyond > variance * SIGNIFICANT * (np.sqrt(2 * counts) + 3)
        return float(beyond[clear].max(initial=0))

    @cached_property
    def variance(self) -> float:
        """The noise's variance over the stated one, from the coordinates that no conductivity reaches. At least 1."""
        others = len(self.fit.residuals) - len(self._coefficients) - self.fit.jacobian.shape[1]
        return noise_variance(self.fit.chi_squared - self._coefficients @ self._coefficients, others)

    def candidate(self) -> Array | None:
        """The parameters of the further ball that would explain most of the residuals, if that is significant."""
        points, sizes = self.probes.points, np.linalg.norm(self._projected, axis=1)
        clear = np.all([shape_of(fitted).level(points) > 1.3 for fitted in self.fit.objects], axis=0)
        scores = clear * (self._projected @ self.fit.residuals) / sizes
        best = np.abs(scores).argmax()
        if scores[best] ** 2 < SIGNIFICANT**2 * self.variance:
            return None
        contrast: complex = 3.0 if scores[best] > 0 else 0.25
        if self.probes.units[best] != 1:
            contrast = np.exp(1j * np.sign(scores[best]))
        radius = np.cbrt(abs(scores[best] / sizes[best] * (contrast + 2) / (contrast - 1)) / (4 * np.pi))
        return parameters_of(points[best], np.clip(radius, 0.04, 0.3) ** 2 * np.eye(3), contrast)

    @cached_property
    def _projected(self) -> Array:
        """The probes' Jacobian without what moving the objects would do as well."""
        basis = np.linalg.qr(self.fit.jacobian).Q
        return self.probes.jacobian - self.probes.jacobian @ basis @ basis.T

    @cached_property
    def _coefficients(self) -> Array:
        """The residuals along the probes' principal directions, which are at most half of all."""
        columns = self._projected / np.linalg.norm(self.probes.jacobian, axis=1)[:, None]
        values, vectors = np.linalg.eigh(columns @ columns.T)
        kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1][: len(self.fit.residuals) // 2]
        return (columns @ self.fit.residuals) @ vectors[:, kept] / np.sqrt(values[kept])


@dataclass(frozen=True, eq=False)
class Objects:
    """The outcome of the search: the objects' `parameters` (N, 11), their `errors`, and their `change` of the data.

    They leave an `unexplained` share of the signal. The search has not `settled` if its `rounds` ran out.
    """

    parameters: Array
    errors: list[ErrorBars]
    change: Array
    rounds: int
    unexplained: float
    settled: bool

    def described(self, background: complex) -> list[FittedObject]:
        """The objects with their standard errors, and with their admittivities in this `background`."""
        objects = []
        for parameters, bars in zip(self.parameters, self.errors, strict=True):
            best, *valley = (FittedObject.of(row, bars.covariance, background) for row in (parameters, *bars.valley))
            objects.append(replace(best.widened_to(valley), moment=bars.moment, moment_error=bars.moment_error))
        return objects

    @property
    def warnings(self) -> list[str]:
        """The warnings that the conductivity is not made of ellipsoids, and that the search has not settled."""
        warnings = []
        if self.unexplained > LEAST_CHANGE:
            warnings.append(
                f"ellipsoids do not explain the data: they leave {self.unexplained:.1%} of the change beyond its "
                "errors; their shapes, values and standard errors may mislead; compare with --refine edges"
            )
        if not self.settled:
            warnings.append(f"--refine objects was still moving the objects after {self.rounds} rounds")
        return warnings

    @property
    def notes(self) -> list[str]:
        """A note on each object whose volume is uncertain by a factor of two each way."""
        return [
            f"the size and the value of object {number} cannot be told apart; the data gives their product, the moment"
            for number, bars in enumerate(self.errors, start=1)
            if 3 * np.ptp(bars.valley[:, SIZE]) > np.log(2) * 2
        ]


def fit_objects(start: Array, fitter: Fitter, exact: Callable[[Sequence[Inclusion]], Array], comm: Comm) -> Objects:
    """Find the ellipsoids that explain the data, from the parameters (N, 11) of first guesses, the strongest first.

    `exact` gives the change that some inclusions make in the data. It is collective, and so is this call.
    """
    # The features of a shell share their centre, and there only the strongest can stay.
    outside = [
        all(shape_of(other).level(guess[CENTER]) > 1 for other in start[:index]) for index, guess in enumerate(start)
    ]
    search, objects = _Search(fitter), on_root(comm, lambda: fitter.fit_in_stages(start[outside][:MAX_OBJECTS]).objects)
    for number in track(range(1, _MAX_ROUNDS + 1), "Objects"):
        with progress_bars(False):
            change = exact(inclusions_of(fitter.physical(objects)))
        objects, outcome = on_root(comm, partial(search.round, objects, change, number))
        if outcome:
            break
    assert outcome
    return outcome


@dataclass(frozen=True, eq=False)
class _Search:
    """The rounds of the search, on one rank. The `plain` fitter has no offset for the error of its model."""

    plain: Fitter
    searched: list[float] = field(default_factory=list)
    """The excess χ² after each change of the set of objects. The next is tried once the excess is well below these."""

    def round(self, objects: Array, exact: Array, number: int) -> tuple[Array, Objects | None]:
        """Improve on the `objects` whose `exact` change is given. The last round also gives the outcome."""
        fitter = replace(self.plain, offset=exact - self.plain.change(objects))
        current = Residuals(fitter.fit(objects), self._point_scatterers)
        if current.excess < min(self.searched, default=np.inf) / 4:
            for _ in range(MAX_OBJECTS):
                better = self._fewer(fitter, current) or self._more(fitter, current)
                if not better:
                    break
                current = Residuals(fitter.fit(better.objects), self._point_scatterers)
            self.searched.append(current.excess)
        final = fitter.rounded(current.fit)
        if (final.objects * fitter.MOVABLE)[:, SHAPE].any():  # A shape may only be making up for the model's error.
            balls = Residuals(fitter.as_balls(final.objects, np.ones(len(final.objects), bool)), self._point_scatterers)
            if not self._is_worth(current.fit, balls, _TO_ENTER):
                final, current = balls.fit, balls
        signal = self._signal
        moved = np.linalg.norm(final.residuals - fitter.residuals(exact)) / signal
        same = len(final.objects) == len(objects) and np.abs(final.objects - objects).max() < 0.3
        unexplained = current.excess**0.5 / signal
        allowed = max(unexplained / 2, LEAST_CHANGE) if current.excess else _SETTLED
        settled = bool(same and moved < allowed)
        if not settled and number < _MAX_ROUNDS:
            return current.fit.objects, None
        order = np.argsort([-self._strength(fitted) for fitted in final.objects])
        errors = [ErrorBars.of(fitter, final, index) for index in order.tolist()]
        errors = [replace(bars, valley=fitter.physical(bars.valley)) for bars in errors]
        parameters, change = fitter.physical(final.objects)[order], fitter.change(final.objects)
        return objects, Objects(parameters, errors, change, number, unexplained, settled)

    def _fewer(self, fitter: Fitter, current: Residuals) -> Fit | None:
        """A fit with one object fewer that explains the data about as well, if there is one."""
        for start in self._removals(current.fit.objects):
            trial = fitter.fit(start, _TRIAL_STEPS)
            if not self._is_worth(current.fit, Residuals(trial, self._point_scatterers), _TO_ENTER / 2):
                return trial
        return None

    def _more(self, fitter: Fitter, current: Residuals) -> Fit | None:
        """A fit with a new object, or with the longest one split, if that explains the data clearly better."""
        objects, candidate = current.fit.objects, current.candidate()
        starts = [] if candidate is None else [np.vstack([objects, candidate])]
        longest = max(range(len(objects)), key=lambda index: shape_of(objects[index]).outer_radius)
        halves = _halves(objects[longest], fitter.FIRST_AXIS)
        starts.append(np.vstack([np.delete(objects, longest, axis=0), halves]))
        trials = [fitter.fit(start, _TRIAL_STEPS) for start in starts if len(start) <= MAX_OBJECTS]
        # What clings to the wall or to another object makes up for an error of the model or of the shape.
        worthy = [fit for fit in trials if not fit.constrained[-1] and self._is_worth(fit, current, _TO_ENTER)]
        return min(worthy, key=lambda fit: fit.chi_squared, default=None)

    def _removals(self, objects: Array) -> Iterator[Array]:
        """The starts with one object fewer: the weakest dropped, and each pair of like neighbours merged."""
        if len(objects) > 1:
            yield np.delete(objects, np.argmin([self._strength(fitted) for fitted in objects]), axis=0)
        for pair in map(list, combinations(range(len(objects)), 2)):
            alike = objects[pair][:, [CONTRAST, PHASE]].prod(axis=0).sum() > 0
            if alike and separation(*map(shape_of, objects[pair])) < 1.15:
                yield np.vstack([np.delete(objects, pair, axis=0), _union(objects[pair])])

    def _strength(self, parameters: Array) -> float:
        """The norm of the whitened signal of one object alone."""
        return float(np.linalg.norm(self.plain.residuals(self.plain.change(parameters[None])) - self.plain.residuals()))

    def _is_worth(self, more: Fit, fewer: Residuals, share: float) -> bool:
        """Whether more parameters earn their place, by explaining this `share` of what the `fewer` leave.

        They must also pass Schwarz's criterion, counted as the five of a ball, and explain more than the model's error
        could: it misses a change by the share by which it misses the empty domain, and at least by that of its mesh.
        """
        chance = 5 * np.log(len(more.residuals)) * fewer.variance
        unmodelled = (self.plain.misfits[0].model_error * self._signal) ** 2
        return fewer.fit.chi_squared - more.chi_squared > max(chance, share * fewer.excess, unmodelled)

    @cached_property
    def _signal(self) -> float:
        return float(np.linalg.norm(self.plain.residuals()))

    @cached_property
    def _point_scatterers(self) -> PointScatterers:
        return PointScatterers.of(self.plain)


def _halves(parameters: Array, axis: int) -> Array:
    """The parameters (2, 11) of two ellipsoids that fill the two halves of one along an `axis`."""
    shape = shape_of(parameters)
    along = shape.radii[axis] * shape.frame[axis]
    squares, contrast = shape_matrix(parameters) - 0.8 * np.outer(along, along), contrast_of(parameters)
    return np.array([parameters_of(parameters[CENTER] + side * along, squares, contrast) for side in (-0.55, 0.55)])


def _union(pair: Array) -> Array:
    """The parameters of the one ellipsoid that has the centre and the second moments of a `pair` (2, 11)."""
    volumes = np.exp(3 * pair[:, SIZE])
    center = np.average(pair[:, CENTER], axis=0, weights=volumes)
    moments = [shape_matrix(one) + 5 * np.outer(one[CENTER] - center, one[CENTER] - center) for one in pair]
    contrast = contrast_of(np.average(pair, axis=0, weights=volumes))
    return parameters_of(center, np.average(moments, axis=0, weights=volumes), contrast)

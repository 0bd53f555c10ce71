"""How many ellipsoids the data asks for, and which.

Boundary integrals of low degree predict the data quickly, but know nothing of a tank's wall. So each round begins with
one exact solve, and what they miss of that is added to all their predictions.

What a fit of objects leaves of the data: whether that is more than noise, and where another object may lie.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import scipy

from eit3d.direct.check import BAD_OBJECTS
from eit3d.electrodes.tolerances import LEAST_CHANGE
from eit3d.geometry.phantom import Inclusion
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import separation
from eit3d.linear.estimate import SIGNIFICANT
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
    numbers_of,
    shape_of,
    squares_of,
)
from eit3d.refine.error_bars import ErrorBars
from eit3d.refine.object_fit import Fit, Fitter
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, on_root
from eit3d.runtime.progress import progress_bars, track

_PLACES, _DEPTH = 500, 0.88
"""Of the probes. They are a fifth of the radius apart, and keep about half of that from the wall."""


@dataclass(frozen=True, eq=False)
class Probes:
    """The transposed `jacobian` (P, R) of the data, for ∫ δγ = 1 or i, its `units`, at each of some `points`."""

    points: Array
    units: Array
    jacobian: Array

    @classmethod
    def of(cls, fitter: Fitter) -> "Probes":
        """A few hundred, clear of the wall."""
        points, fields, step = Samples.of(fitter.domain, _PLACES).points, fitter.scatterers.fields, 0.01
        points, units = points[fitter.domain.level(points) < _DEPTH], (1, 1j)[: len(fitter.misfits)]
        gradients = np.stack([fields(points + x) - fields(points - x) for x in step * np.eye(3)], axis=1) / (2 * step)
        jacobian = scipy.linalg.block_diag(*(each.jacobian(gradients).T for each in fitter.misfits))
        return cls(np.tile(points, (len(units), 1)), np.repeat(units, len(points)), jacobian)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of a `fit`, as the `probes` see them.

    Noise spreads over all coordinates of the data alike, and a conductivity over few. So the test for one is made in
    those few, where thousands of others cannot drown it.
    """

    fit: Fit
    probes: Probes

    @cached_property
    def excess(self) -> float:
        """The part of χ² that is no noise, or 0 if that is in doubt."""
        if self.variance > SIGNIFICANT**2:  # No statement of the noise is that wrong.
            return self.fit.squares - len(self.fit.residuals)
        squares, variance = np.cumsum(self._coefficients**2), self.variance
        counts = np.arange(1, len(squares) + 1)
        beyond = squares - variance * counts
        clear = beyond > variance * SIGNIFICANT * (np.sqrt(2 * counts) + 3)
        return float(beyond[clear].max(initial=0))

    @cached_property
    def variance(self) -> float:
        """That of the other coordinates, over the stated one, and at least 1."""
        others = len(self.fit.residuals) - len(self._coefficients) - self.fit.jacobian.shape[1]
        return noise_variance(self.fit.squares - self._coefficients @ self._coefficients, others)

    def candidate(self) -> Array | None:
        """The candidate inclusion: the ball that would explain most, if any would beyond doubt."""
        points, sizes = self.probes.points, np.linalg.norm(self._projected, axis=1)
        clear = np.all([shape_of(each).level(points) > 1.3 for each in self.fit.objects], axis=0)
        scores = clear * (self._projected @ self.fit.residuals) / sizes
        best = np.abs(scores).argmax()
        if scores[best] ** 2 < SIGNIFICANT**2 * self.variance:
            return None
        contrast: complex = 3.0 if scores[best] > 0 else 0.25
        if self.probes.units[best] != 1:
            contrast = np.exp(1j * np.sign(scores[best]))
        radius = np.cbrt(abs(scores[best] / sizes[best] * (contrast + 2) / (contrast - 1)) / (4 * np.pi))
        return numbers_of(points[best], np.clip(radius, 0.04, 0.3) ** 2 * np.eye(3), contrast)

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


MAX_OBJECTS, _MAX_ROUNDS, _TRIAL_STEPS = 6, 5, 12
"""They bound the time. A trial has half the steps of a whole fit."""
_TO_ENTER = 0.5
"""The share of what would be left without it that an object must explain, or half of it to stay. With less, a box
would gain one at each corner."""
_SETTLED = 0.1
"""A round that explains the data is the last if it changed the prediction by less than this share of the signal."""


@dataclass(frozen=True, eq=False)
class Objects:
    """The `numbers` of some objects, their `errors` and their `change`, after so many `rounds`.

    They leave this `unexplained` share of the signal, and have not `settled` if they were cut short.
    """

    numbers: Array
    errors: list[ErrorBars]
    change: Array
    rounds: int
    unexplained: float
    settled: bool

    def described(self, background: complex) -> list[FittedObject]:
        """With their values in this `background`."""
        objects = []
        for numbers, own in zip(self.numbers, self.errors, strict=True):
            best, *valley = (FittedObject.of(each, own.covariance, background) for each in (numbers, *own.valley))
            objects.append(replace(best.reaching(valley), moment=own.moment, moment_error=own.moment_error))
        return objects

    @property
    def warnings(self) -> list[str]:
        """If the conductivity is something else than ellipsoids, or the fit has stalled."""
        misfit = (
            f"{BAD_OBJECTS}: they leave {self.unexplained:.1%} "
            f"of the change beyond its errors, so "
            "their shapes, values and standard errors may mislead; compare with --refine edges"
        )
        stalled = f"--refine objects was still moving the objects after {self.rounds} rounds"
        return [misfit] * (self.unexplained > LEAST_CHANGE) + [stalled] * (not self.settled)

    @property
    def notes(self) -> list[str]:
        """On each object whose volume is uncertain by a factor of two each way."""
        return [
            f"the size and the value of object {number} cannot be told apart; the data gives their product, the moment"
            for number, each in enumerate(self.errors, start=1)
            if 3 * np.ptp(each.valley[:, SIZE]) > np.log(2) * 2
        ]


def fit_objects(start: Array, fitter: Fitter, exact: Callable[[Sequence[Inclusion]], Array], comm: Comm) -> Objects:
    """From the numbers (N, 11) of some first objects, the strongest first. Collective, as the `exact` change is."""
    # The features of a shell share their centre, and there only the strongest can stay.
    outside = [
        all(shape_of(other).level(each[CENTER]) > 1 for other in start[:index]) for index, each in enumerate(start)
    ]
    search, objects = _Search(fitter), on_root(comm, lambda: fitter.fit_in_stages(start[outside][:MAX_OBJECTS]).objects)
    for number in track(range(1, _MAX_ROUNDS + 1), "Objects"):
        with progress_bars(False):
            change = exact(inclusions_of(fitter.real(objects)))
        objects, found = on_root(comm, partial(search.round, objects, change, number))
        if found:
            break
    assert found
    return found


@dataclass(frozen=True, eq=False)
class _Search:
    plain: Fitter
    searched: list[float] = field(default_factory=list)
    """The excess after each search for other objects. Another is of no use until that has fallen well below."""

    def round(self, objects: Array, exact: Array, number: int) -> tuple[Array, Objects | None]:
        """Better objects than those with this `exact` change, and the answer if this round is the last."""
        fitter = replace(self.plain, offset=exact - self.plain.change(objects))
        found = Residuals(fitter.fit(objects), self._probes)
        if found.excess < min(self.searched, default=np.inf) / 4:
            for _ in range(MAX_OBJECTS):
                if not (better := self._fewer(fitter, found) or self._more(fitter, found)):
                    break
                found = Residuals(fitter.fit(better.objects), self._probes)
            self.searched.append(found.excess)
        final = fitter.rounded(found.fit)
        if (final.objects * fitter.MOVABLE)[:, SHAPE].any():  # A shape may only be making up for the model's error.
            balls = Residuals(fitter.as_balls(final.objects, np.ones(len(final.objects), bool)), self._probes)
            if not self._is_worth(found.fit, balls, _TO_ENTER):
                final, found = balls.fit, balls
        signal = self._signal
        moved = np.linalg.norm(final.residuals - fitter.residuals(exact)) / signal
        same = len(final.objects) == len(objects) and np.abs(final.objects - objects).max() < 0.3
        unexplained = found.excess**0.5 / signal
        allowed = max(unexplained / 2, LEAST_CHANGE) if found.excess else _SETTLED
        if not (settled := bool(same and moved < allowed)) and number < _MAX_ROUNDS:
            return found.fit.objects, None
        order = np.argsort([-self._strength(each) for each in final.objects])
        errors = [ErrorBars.of(fitter, final, index) for index in order.tolist()]
        errors = [replace(each, valley=fitter.real(each.valley)) for each in errors]
        numbers, change = fitter.real(final.objects)[order], fitter.change(final.objects)
        return objects, Objects(numbers, errors, change, number, unexplained, settled)

    def _fewer(self, fitter: Fitter, found: Residuals) -> Fit | None:
        for start in self._removals(found.fit.objects):
            trial = fitter.fit(start, _TRIAL_STEPS)
            if not self._is_worth(found.fit, Residuals(trial, self._probes), _TO_ENTER / 2):
                return trial
        return None

    def _more(self, fitter: Fitter, found: Residuals) -> Fit | None:
        objects, candidate = found.fit.objects, found.candidate()
        starts = [] if candidate is None else [np.vstack([objects, candidate])]
        if found.excess:
            longest = max(range(len(objects)), key=lambda index: shape_of(objects[index]).outer_radius)
            halves = _halves(objects[longest], fitter.FIRST_AXIS)
            starts.append(np.vstack([np.delete(objects, longest, axis=0), halves]))
        trials = [fitter.fit(each, _TRIAL_STEPS) for each in starts if len(each) <= MAX_OBJECTS]
        # What clings to the wall or to another object makes up for an error of the model or of the shape.
        worthy = [each for each in trials if not each.constrained[-1] and self._is_worth(each, found, _TO_ENTER)]
        return min(worthy, key=lambda each: each.squares, default=None)

    def _removals(self, objects: Array) -> Iterator[Array]:
        """Without the weakest, and with each pair of like neighbours as one."""
        if len(objects) > 1:
            yield np.delete(objects, np.argmin([self._strength(each) for each in objects]), axis=0)
        for pair in map(list, combinations(range(len(objects)), 2)):
            alike = objects[pair][:, [CONTRAST, PHASE]].prod(axis=0).sum() > 0
            if alike and separation(*map(shape_of, objects[pair])) < 1.15:
                yield np.vstack([np.delete(objects, pair, axis=0), _union(objects[pair])])

    def _strength(self, numbers: Array) -> float:
        return float(np.linalg.norm(self.plain.residuals(self.plain.change(numbers[None])) - self.plain.residuals()))

    def _is_worth(self, more: Fit, fewer: Residuals, share: float) -> bool:
        """Whether more numbers earn their place, by explaining this `share` of what the `fewer` leave.

        They must also pass Schwarz's criterion, counted as the five of a ball, and explain more than the model's error
        could: it misses a change by the share by which it misses the empty domain, and at least by that of its mesh.
        """
        chance = 5 * np.log(len(more.residuals)) * fewer.variance
        unmodelled = (self.plain.misfits[0].model_error * self._signal) ** 2
        return fewer.fit.squares - more.squares > max(chance, share * fewer.excess, unmodelled)

    @cached_property
    def _signal(self) -> float:
        return float(np.linalg.norm(self.plain.residuals()))

    @cached_property
    def _probes(self) -> Probes:
        return Probes.of(self.plain)


def _halves(numbers: Array, axis: int) -> Array:
    shape = shape_of(numbers)
    along = shape.radii[axis] * shape.frame[axis]
    squares, contrast = squares_of(numbers) - 0.8 * np.outer(along, along), contrast_of(numbers)
    return np.array([numbers_of(numbers[CENTER] + side * along, squares, contrast) for side in (-0.55, 0.55)])


def _union(pair: Array) -> Array:
    """The ellipsoid with the same second moments."""
    volumes = np.exp(3 * pair[:, SIZE])
    center = np.average(pair[:, CENTER], axis=0, weights=volumes)
    moments = [squares_of(each) + 5 * np.outer(each[CENTER] - center, each[CENTER] - center) for each in pair]
    contrast = contrast_of(np.average(pair, axis=0, weights=volumes))
    return numbers_of(center, np.average(moments, axis=0, weights=volumes), contrast)

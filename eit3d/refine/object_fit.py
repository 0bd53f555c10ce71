"""Least squares for a given number of disjoint ellipsoids.

The prior and the constraints were set by trial, on the phantoms that docs/refinement.md names.

Objects in a tank whose electrodes see no difference along z. There they are rods, from the floor to the lid.

Boundary integrals need a closed surface, so each rod is stood in for by an upright ellipsoid with its cross-section.
That is as slender as a mesh is quick to follow. It lies in the fields of the middle plane, and its response is scaled
to the tank's depth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from eit3d.boundary.bem import Scatterers
from eit3d.errors import ComputationError
from eit3d.fem.recipe import SLENDER
from eit3d.geometry.shapes import Shape, separation
from eit3d.linear.estimate import Tikhonov
from eit3d.linear.misfit import Misfits, all_residuals, noise_variance
from eit3d.refine.ellipsoids import (
    CENTER,
    COUNT,
    PHASE,
    SHAPE,
    SIZE,
    contrast_of,
    inclusions_of,
    numbers_of,
    shape_of,
    squares_of,
)
from eit3d.refine.gauss_newton import gauss_newton
from eit3d.runtime.arrays import Array

_USUAL = np.array([0, 0, 0, np.log(0.2), 0, 0, 0, 0, 0, 0, 0])
_SPREAD = np.array([2, 2, 2, 2, 2.3, 0.7, 0.7, 0.7, 0.7, 0.7, 0.39])
"""A weak prior, which decides only what the data leaves open, such as the contrast of a metal."""
_REACH, _APART, _SLENDER = (0.95, 0.995), (1.07, 1.0), (1.4, 1.7)
"""Where a penalty sets in, and the limit at which it doubles χ²: for the share of the way to the wall, for the
`separation`, and for the norm of the shape's numbers, which ends at a needle 8 times as long as it is thick."""
_ROUND = 15.0
"""An ellipsoid that explains no more than this of χ² beyond a ball is one. Chance does that once in a hundred."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The numbers (N, 11) of some `objects`, with their `covariance`, and the `residuals` (R,) with their `jacobian`.

    The data's errors were taken to be `inflation` times the stated ones. Some objects (N,) are `constrained` by the
    wall or by another.
    """

    objects: Array
    covariance: Array
    residuals: Array
    jacobian: Array
    inflation: float
    constrained: Array

    @property
    def squares(self) -> float:
        """χ², for the stated errors."""
        return float(self.residuals @ self.residuals)

    @property
    def prior(self) -> float:
        """What that adds to χ²."""
        return float(np.sum(((self.objects - _USUAL) / _SPREAD) ** 2))

    def covariance_of(self, index: int) -> Array:
        """One object's block."""
        own = slice(COUNT * index, COUNT * (index + 1))
        return self.covariance[own, own]


@dataclass(frozen=True, eq=False)
class Fitter:
    """It predicts the `misfits`' data by the change of the `scatterers`, plus an `offset` for what those miss."""

    scatterers: Scatterers
    misfits: Misfits
    domain: Shape
    offset: Array | float = 0.0

    MOVABLE = np.ones(COUNT, bool)
    FIRST_AXIS = 0
    """Which numbers may change, and the longest of an object's axes that does."""

    def real(self, objects: Array) -> Array:
        """The objects that these stand for."""
        return objects

    def moment(self, numbers: Array) -> float:
        """The product of an object's volume and its polarizability, which is all that the data sees of a small one."""
        contrast = contrast_of(numbers)
        return float(4 * np.pi * np.exp(3 * numbers[SIZE]) * ((contrast - 1) / (contrast + 2)).real)

    def change(self, objects: Array) -> Array:
        """The prediction."""
        return self.scatterers.change(inclusions_of(objects)) + self.offset

    def residuals(self, change: Array | None = None) -> Array:
        """What a `change` leaves of the data. Without one, that is the whole signal."""
        return all_residuals(self.misfits, change)

    def fit(self, start: Array, steps: int = 25, free: Array | None = None) -> Fit:
        """Only the numbers that are `free` (N, 11) change. The prior's weight follows the residuals as they fall."""
        objects = self.with_room(start)
        free = self.MOVABLE & (np.ones(objects.shape, bool) if free is None else free)
        free[:, PHASE] = len(self.misfits) > 1
        found = self._fit(objects, free, self._inflation(objects), steps)
        if (inflation := self._inflation(found.objects)) < 0.8 * found.inflation:
            return self._fit(found.objects, free, inflation, steps)
        return found

    def fit_in_stages(self, start: Array) -> Fit:
        """From afar, free shapes run into the wall and each other. So at first they keep theirs."""
        free = np.ones(start.shape, bool)
        free[:, SHAPE] = False
        return self.fit(self.fit(start, free=free).objects)

    def rounded(self, found: Fit) -> Fit:
        """With balls for those objects that the data cannot tell from balls."""
        chosen = [
            each[SHAPE] @ np.linalg.pinv(found.covariance_of(index)[SHAPE, SHAPE]) @ each[SHAPE] < _ROUND
            for index, each in enumerate(found.objects)
        ]
        return self.as_balls(found.objects, np.array(chosen)) if any(chosen) else found

    def as_balls(self, objects: Array, chosen: Array) -> Fit:
        """The fit in which the `chosen` objects are balls."""
        free = np.ones(objects.shape, bool)
        free[chosen, SHAPE] = False
        return self.fit(objects * (free | ~self.MOVABLE), free=free)

    def with_room(self, objects: Array) -> Array:
        """The objects, shrunk and drawn inward until they keep clear of the wall and of each other."""
        objects, middle = np.clip(objects, _USUAL - 3.9 * _SPREAD, _USUAL + 3.9 * _SPREAD), np.array(self.domain.center)
        objects[:, SHAPE] /= np.maximum(np.linalg.norm(objects[:, SHAPE], axis=1) / np.mean(_SLENDER), 1)[:, None]
        for _ in range(80):
            crossing, overlapping = (each > 0.8 for each in self.violations(objects))
            if not (crossing.any() or overlapping.any()):
                return objects
            objects[crossing | overlapping.any(axis=0), SIZE] -= 0.03
            objects[crossing, CENTER] += 0.01 * (middle - objects[crossing, CENTER])
        raise ComputationError("the objects find no room in the domain")

    def _fit(self, start: Array, free: Array, inflation: float, steps: int) -> Fit:
        objective = _Objective(self, start, free, inflation, count := len(self.residuals()))
        found = gauss_newton(objective, start[free], range(steps))
        objects, jacobian = objective.objects(found.unknowns), objective.jacobian(found.unknowns, found.solution)
        known, covariance = jacobian[: count + start.size], np.zeros((start.size, start.size))
        covariance[np.ix_(free.ravel(), free.ravel())] = np.linalg.pinv(known.T @ known, 1e-15, hermitian=True)
        constrained = np.vstack(self.violations(objects)).any(axis=0)
        return Fit(objects, covariance, found.solution[:count] * inflation, jacobian[:count], inflation, constrained)

    def _inflation(self, objects: Array) -> float:
        residuals = self.residuals(self.change(objects))
        return noise_variance(residuals @ residuals, len(residuals)) ** 0.5

    def violations(self, objects: Array) -> tuple[Array, Array]:
        """How far each object (N,) is too near the wall, and each pair (N, N) too near each other. The limit is 1."""
        shapes, overlapping = list(map(shape_of, objects)), np.zeros((len(objects), len(objects)))
        for (i, first), (j, second) in combinations(enumerate(shapes), 2):
            gap = np.linalg.norm(np.subtract(first.center, second.center))
            if gap < _APART[0] * (first.outer_radius + second.outer_radius):
                overlapping[i, j] = overlapping[j, i] = _share(separation(first, second), _APART)
        return _share(np.array(list(map(self._reach, shapes))), _REACH), overlapping

    def _reach(self, shape: Shape) -> float:
        if shape not in self._reaches:
            bound = self.domain.level(np.array(shape.center)) + shape.outer_radius / self.domain.half_widths.min()
            self._reaches[shape] = float(bound if bound < _REACH[0] else self.domain.level(self._outline(shape)).max())
        return self._reaches[shape]

    def _outline(self, shape: Shape) -> Array:
        return shape.skin(150)

    @cached_property
    def _reaches(self) -> dict[Shape, float]:
        return {}


@dataclass
class _Objective:
    """The sum of squares of `count` residuals over their `inflation`, the prior and the constraints' penalties.

    The unknowns are the `free` numbers of the objects at the `start`. Steps are Levenberg and Marquardt's, within a
    trust `radius` that counts each number in its usual step. A solution is the vector of all those terms.
    """

    fitter: Fitter
    start: Array
    free: Array
    inflation: float
    count: int
    radius: float = 1.0

    def objects(self, unknowns: Array) -> Array:
        objects = self.start.copy()
        objects[self.free] = unknowns
        return objects

    def solve(self, unknowns: Array) -> Array:
        objects = self.objects(unknowns)
        prior = ((objects - _USUAL) / _SPREAD).ravel()
        if np.abs(prior).max() < 4 and objects[:, SIZE].max() < 0:
            slender = _share(np.linalg.norm(objects[:, SHAPE], axis=1), _SLENDER)
            penalties = np.vstack([*self.fitter.violations(objects), slender]).ravel()
            if penalties.max() < 1:
                data = self.fitter.residuals(self.fitter.change(objects)) / self.inflation
                return np.concatenate([data, prior, self.count**0.5 * penalties**2])
        return np.full(self.count + objects.size + len(objects) * (len(objects) + 2), np.inf)

    def value(self, unknowns: Array, terms: Array) -> float:
        return float(terms @ terms)

    def jacobian(self, unknowns: Array, terms: Array) -> Array:
        columns = [(self.solve(unknowns + each) - terms) / 1e-6 for each in 1e-6 * np.eye(len(unknowns))]
        return np.nan_to_num(np.array(columns).T, posinf=0)

    def steps(self, unknowns: Array, terms: Array) -> Iterator[Array]:
        scales = np.tile([0.1, 0.1, 0.1, 0.3, 0.6, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3], (len(self.start), 1))[self.free]
        linear = Tikhonov.of(self.jacobian(unknowns, terms) * scales)
        for alpha in np.geomspace(1e-12, 1e4, 81):
            if (length := float(np.linalg.norm(step := linear.solve(-terms, alpha)))) <= self.radius:
                self.radius = max(self.radius, 2 * length)
                yield step * scales
                self.radius = length / 4  # The step was refused.
                if length < 1e-4:
                    return

    def has_converged(self, unknowns: Array, step: Array, before: float, after: float) -> bool:
        return before - after < min(0.3 / self.count, 1e-3) * before


def _share(values: Array | float, span: tuple[float, float]) -> Array:
    return np.maximum((np.asarray(values) - span[0]) / (span[1] - span[0]), 0)


_OVERHANG = 6
"""The least length of the ellipsoid in the result, over the depth. Its radius then falls by 1.4% toward the lid."""


@dataclass(frozen=True, eq=False)
class RodFitter(Fitter):
    """Only the cross-sections and the contrasts change."""

    MOVABLE = np.array([1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1], bool)
    FIRST_AXIS = 1

    def with_room(self, objects: Array) -> Array:
        widths = [np.linalg.det(squares_of(each)[:2, :2]) ** 0.25 for each in objects]
        return super().with_room(self._upright(objects, SLENDER * np.array(widths)))

    def real(self, objects: Array) -> Array:
        lengths = [max(squares_of(each)[2, 2] ** 0.5, _OVERHANG * self.domain.half_widths[2]) for each in objects]
        return self._upright(objects, np.array(lengths))

    def moment(self, numbers: Array) -> float:
        contrast, area = contrast_of(numbers), np.pi * np.linalg.det(squares_of(numbers)[:2, :2]) ** 0.5
        return float(4 * area * self.domain.half_widths[2] * ((contrast - 1) / (contrast + 1)).real)

    def _upright(self, objects: Array, half_lengths: Array) -> Array:
        rows = []
        for each, length in zip(objects, half_lengths, strict=True):
            squares = np.diag([0, 0, length**2])
            squares[:2, :2] = squares_of(each)[:2, :2]
            rows.append(numbers_of(_in_middle(each[CENTER], self.domain), squares, contrast_of(each)))
        return np.array(rows)

    def _outline(self, shape: Shape) -> Array:
        return _in_middle(super()._outline(shape), self.domain)


def for_stand_in(points: Array, domain: Shape) -> tuple[Array, float]:
    """Where to take the fields for `points` that span a stand-in, and the factor for them."""
    return _in_middle(points, domain), float(3 * domain.half_widths[2] / np.ptp(points[:, 2])) ** 0.5


def _in_middle(points: Array, domain: Shape) -> Array:
    return np.where([False, False, True], domain.center, points)

"""Nonlinear least squares for a given number of disjoint ellipsoids, or of rods in a flat tank.

Throughout, `objects` is an array (N, 11) of the parameters that `ellipsoids` defines, within the unit ball. The prior
and the constraints were set by trial, on the phantoms that docs/refinement.md names.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from eit3d.boundary.bem import Scatterers
from eit3d.errors import ComputationError
from eit3d.fem.recipe import SLENDER
from eit3d.geometry.shapes import Shape, separation
from eit3d.linear.misfit import Misfits, all_residuals, noise_variance
from eit3d.refine.ellipsoids import (
    CENTER,
    PARAMETER_COUNT,
    PHASE,
    SHAPE,
    SIZE,
    contrast_of,
    inclusions_of,
    parameters_of,
    shape_matrix,
    shape_of,
)
from eit3d.runtime.arrays import Array

_PRIOR_MEAN = np.array([0, 0, 0, np.log(0.2), 0, 0, 0, 0, 0, 0, 0])
_PRIOR_DEVIATION = np.array([2, 2, 2, 2, 2.3, 0.7, 0.7, 0.7, 0.7, 0.7, 0.39])
"""The parameters' weak Gaussian prior. It decides only what the data leaves open, such as the contrast of a metal."""
_USUAL_STEP = np.array([0.1, 0.1, 0.1, 0.3, 0.6, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3])
"""The scale of each parameter in the trust region, whose first radius is one such step."""
_REACH, _APART, _SLENDER = (0.95, 0.995), (1.07, 1.0), (1.4, 1.7)
"""The constraints, each as the value where its penalty sets in and the limit at which that doubles χ². They bound an
object's share of the way to the wall, the `separation` of two objects, and the norm of the shape's parameters, which
ends at a needle 8 times as long as it is thick."""
_ROUND = 15.0
"""An ellipsoid that lowers χ² by less than this beside a ball is taken to be a ball. It is the 99% quantile of χ²
with the five degrees of freedom of a shape."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Fitted `objects` (N, 11) with their `covariance`, and the whitened `residuals` (R,) with their `jacobian`.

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
    def chi_squared(self) -> float:
        """The sum of the squared residuals, in units of the data's stated errors."""
        return float(self.residuals @ self.residuals)

    @property
    def prior_term(self) -> float:
        """The term that the parameters' prior adds to χ²."""
        return float(np.sum(((self.objects - _PRIOR_MEAN) / _PRIOR_DEVIATION) ** 2))

    def covariance_of(self, index: int) -> Array:
        """The covariance (11, 11) of the parameters of the object with this `index`."""
        block = slice(PARAMETER_COUNT * index, PARAMETER_COUNT * (index + 1))
        return self.covariance[block, block]


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits ellipsoids within a `domain` to the data of some `misfits`.

    The forward model is the quick boundary integrals of the `scatterers`, plus a constant `offset` for their error.
    """

    scatterers: Scatterers
    misfits: Misfits
    domain: Shape
    offset: Array | float = 0.0

    MOVABLE = np.ones(PARAMETER_COUNT, bool)
    """Which of an object's parameters a fit may change."""
    FIRST_AXIS = 0
    """The index of the longest of an object's axes that a fit may change."""

    def physical(self, objects: Array) -> Array:
        """The objects as a result shows them. They differ from the fitted ones only for rods."""
        return objects

    def moment(self, parameters: Array) -> float:
        """The product of an object's volume and its polarizability, which is all that the data sees of a small one."""
        contrast = contrast_of(parameters)
        return float(4 * np.pi * np.exp(3 * parameters[SIZE]) * ((contrast - 1) / (contrast + 2)).real)

    def change(self, objects: Array) -> Array:
        """The change that some objects are predicted to make in the data."""
        return self.scatterers.change(inclusions_of(objects)) + self.offset

    def residuals(self, change: Array | None = None) -> Array:
        """The whitened residuals (R,) of a predicted `change`. Without a change, they are the whole signal."""
        return all_residuals(self.misfits, change)

    def fit(self, start: Array, steps: int = 25, free: Array | None = None) -> Fit:
        """Fit the parameters that are `free` (N, 11), in at most so many `steps` from a `start`.

        The data's errors are inflated to the size of the residuals, and the fit is repeated if those fall clearly.
        """
        objects = self.feasible(start)
        free = self.MOVABLE & (np.ones(objects.shape, bool) if free is None else free)
        free[:, PHASE] = len(self.misfits) > 1
        first = self._fit(objects, free, self._inflation(objects), steps)
        inflation = self._inflation(first.objects)
        return self._fit(first.objects, free, inflation, steps) if inflation < 0.8 * first.inflation else first

    def fit_in_stages(self, start: Array) -> Fit:
        """Fit with fixed shapes first, since from a poor start free shapes run into the wall and each other."""
        free = np.ones(start.shape, bool)
        free[:, SHAPE] = False
        return self.fit(self.fit(start, free=free).objects)

    def rounded(self, fit: Fit) -> Fit:
        """Refit as balls those objects that the data cannot tell from balls, by a Wald test of their shape."""
        is_round = [
            shape @ np.linalg.pinv(fit.covariance_of(index)[SHAPE, SHAPE]) @ shape < _ROUND
            for index, shape in enumerate(fit.objects[:, SHAPE])
        ]
        return self.as_balls(fit.objects, np.array(is_round)) if any(is_round) else fit

    def as_balls(self, objects: Array, chosen: Array) -> Fit:
        """Fit the objects with those that are `chosen` (N,) held to be balls."""
        free = np.ones(objects.shape, bool)
        free[chosen, SHAPE] = False
        return self.fit(objects * (free | ~self.MOVABLE), free=free)

    def feasible(self, objects: Array) -> Array:
        """The objects, shrunk and drawn inward until they keep clear of the wall and of each other."""
        objects = np.clip(objects, _PRIOR_MEAN - 3.9 * _PRIOR_DEVIATION, _PRIOR_MEAN + 3.9 * _PRIOR_DEVIATION)
        middle = np.array(self.domain.center)
        objects[:, SHAPE] /= np.maximum(np.linalg.norm(objects[:, SHAPE], axis=1) / np.mean(_SLENDER), 1)[:, None]
        for _ in range(80):
            crossing, overlapping = (violation > 0.8 for violation in self.violations(objects))
            if not (crossing.any() or overlapping.any()):
                return objects
            objects[crossing | overlapping.any(axis=0), SIZE] -= 0.03
            objects[crossing, CENTER] += 0.01 * (middle - objects[crossing, CENTER])
        raise ComputationError("the objects find no room in the domain")

    def _fit(self, start: Array, free: Array, inflation: float, steps: int) -> Fit:
        count = len(self.residuals())
        objective = _Objective(self, start, free, inflation, count)
        minimum = scipy.optimize.least_squares(
            objective.terms,
            np.zeros(free.sum()),
            objective.jacobian,
            x_scale=np.broadcast_to(_USUAL_STEP, start.shape)[free],
            ftol=min(0.3 / count, 1e-3),  # A step that lowers χ² by less than 0.3 is the last.
            max_nfev=2 * steps,
        )
        objects, jacobian = objective.objects(minimum.x), minimum.jac
        data_and_prior, covariance = jacobian[: count + start.size], np.zeros((start.size, start.size))
        precision = data_and_prior.T @ data_and_prior
        covariance[np.ix_(free.ravel(), free.ravel())] = np.linalg.pinv(precision, 1e-15, hermitian=True)
        constrained = np.vstack(self.violations(objects)).any(axis=0)
        return Fit(objects, covariance, minimum.fun[:count] * inflation, jacobian[:count], inflation, constrained)

    def _inflation(self, objects: Array) -> float:
        """The factor by which the residuals exceed the data's stated errors, or 1 if they do not."""
        residuals = self.residuals(self.change(objects))
        return noise_variance(residuals @ residuals, len(residuals)) ** 0.5

    def violations(self, objects: Array) -> tuple[Array, Array]:
        """How far each object (N,) is too near the wall, and each pair (N, N) too near each other. The limit is 1."""
        shapes, overlapping = list(map(shape_of, objects)), np.zeros((len(objects), len(objects)))
        for (i, first), (j, second) in combinations(enumerate(shapes), 2):
            gap = np.linalg.norm(np.subtract(first.center, second.center))
            if gap < _APART[0] * (first.outer_radius + second.outer_radius):
                overlapping[i, j] = overlapping[j, i] = _penalty(separation(first, second), _APART)
        return _penalty(np.array(list(map(self._reach, shapes))), _REACH), overlapping

    def _reach(self, shape: Shape) -> float:
        """The share of the way from the domain's centre to its wall that a shape extends to."""
        if shape not in self._reaches:
            bound = self.domain.level(np.array(shape.center)) + shape.outer_radius / self.domain.half_widths.min()
            self._reaches[shape] = float(bound if bound < _REACH[0] else self.domain.level(self._outline(shape)).max())
        return self._reaches[shape]

    def _outline(self, shape: Shape) -> Array:
        return shape.surface_points(150)

    @cached_property
    def _reaches(self) -> dict[Shape, float]:
        return {}


@dataclass(frozen=True, eq=False)
class _Objective:
    """The terms of the sum of squares: `count` residuals over their `inflation`, the prior, and the penalties.

    The unknowns are the `shifts` of the `free` parameters from the objects at the `start`.
    """

    fitter: Fitter
    start: Array
    free: Array
    inflation: float
    count: int

    def objects(self, shifts: Array) -> Array:
        objects = self.start.copy()
        objects[self.free] += shifts
        return objects

    def terms(self, shifts: Array) -> Array:
        """The vector of all terms. It is infinite beyond a constraint's limit, so that the trust region shrinks."""
        objects = self.objects(shifts)
        prior = ((objects - _PRIOR_MEAN) / _PRIOR_DEVIATION).ravel()
        if np.abs(prior).max() < 4 and objects[:, SIZE].max() < 0:
            slender = _penalty(np.linalg.norm(objects[:, SHAPE], axis=1), _SLENDER)
            penalties = np.vstack([*self.fitter.violations(objects), slender]).ravel()
            if penalties.max() < 1:
                data = self.fitter.residuals(self.fitter.change(objects)) / self.inflation
                return np.concatenate([data, prior, self.count**0.5 * penalties**2])
        return np.full(self.count + objects.size + len(objects) * (len(objects) + 2), np.inf)

    def jacobian(self, shifts: Array) -> Array:
        """The terms' derivatives by forward differences, or 0 where a difference would cross a limit."""
        terms = self.terms(shifts)
        columns = [(self.terms(shifts + nudge) - terms) / 1e-6 for nudge in 1e-6 * np.eye(len(shifts))]
        return np.nan_to_num(np.array(columns).T, posinf=0)


def _penalty(values: Array | float, span: tuple[float, float]) -> Array:
    """How far some `values` are into a constraint's `span`: 0 up to its start, and 1 at its limit."""
    return np.maximum((np.asarray(values) - span[0]) / (span[1] - span[0]), 0)


_OVERHANG = 6
"""The least length of the ellipsoid that shows a rod, over the tank's depth. Its radius falls by 1.4% to the lid."""


@dataclass(frozen=True, eq=False)
class RodFitter(Fitter):
    """Fits rods from the floor to the lid, in a tank whose electrodes see no difference along z.

    Boundary integrals need a closed surface, so an upright ellipsoid with the same cross-section stands in for each
    rod. It is as slender as a mesh is quick to follow. It lies in the fields of the middle plane, and its response is
    scaled to the tank's depth. Only the cross-sections and the contrasts are fitted.
    """

    MOVABLE = np.array([1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1], bool)
    FIRST_AXIS = 1

    def feasible(self, objects: Array) -> Array:
        widths = [np.linalg.det(shape_matrix(rod)[:2, :2]) ** 0.25 for rod in objects]
        return super().feasible(self._upright(objects, SLENDER * np.array(widths)))

    def physical(self, objects: Array) -> Array:
        lengths = [max(shape_matrix(rod)[2, 2] ** 0.5, _OVERHANG * self.domain.half_widths[2]) for rod in objects]
        return self._upright(objects, np.array(lengths))

    def moment(self, parameters: Array) -> float:
        contrast, area = contrast_of(parameters), np.pi * np.linalg.det(shape_matrix(parameters)[:2, :2]) ** 0.5
        return float(4 * area * self.domain.half_widths[2] * ((contrast - 1) / (contrast + 1)).real)

    def _upright(self, objects: Array, half_lengths: Array) -> Array:
        """Ellipsoids along z, about the middle plane, with the objects' cross-sections and these `half_lengths`."""
        rows = []
        for rod, length in zip(objects, half_lengths, strict=True):
            squares = np.diag([0, 0, length**2])
            squares[:2, :2] = shape_matrix(rod)[:2, :2]
            rows.append(parameters_of(_in_middle(rod[CENTER], self.domain), squares, contrast_of(rod)))
        return np.array(rows)

    def _outline(self, shape: Shape) -> Array:
        return _in_middle(super()._outline(shape), self.domain)


def for_stand_in(points: Array, domain: Shape) -> tuple[Array, float]:
    """Project the `points` of a rod's ellipsoid onto the middle plane, and give the factor on the fields there.

    The factor scales the ellipsoid's response to that of a rod through the whole depth.
    """
    return _in_middle(points, domain), float(3 * domain.half_widths[2] / np.ptp(points[:, 2])) ** 0.5


def _in_middle(points: Array, domain: Shape) -> Array:
    return np.where([False, False, True], domain.center, points)

"""One Gauss–Newton step for sharp objects: the linear Gaussian model of their surfaces and values.

The model is that of `linear.evidence`, with the unknowns of `surfaces` as its amplitudes. Its evidence chooses each
object's roughness, tells whether its value saturates, and tests whether the data calls for it and for one more.

R counts readings, and N the unknowns of all objects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from eit3d.linear.evidence import Evidence, Posterior
from eit3d.linear.misfit import Misfits, all_residuals, noise_variance
from eit3d.refine.bodies import ROUGH, ROUGHNESSES, SATURATED, Body
from eit3d.refine.interfaces import CutSolution
from eit3d.refine.surfaces import Surface
from eit3d.runtime.arrays import Array

_PROBES, _CLEARANCE = 200, 0.12
"""The number of places at which the residuals are probed for one more object, and their least distance from a wall."""
_NONLINEAR = 0.03
"""The error of the linearization in any combination of readings, over the change that the step makes in the data."""
_APPROACH = 0.2
"""The most by which a reflection moves towards saturation in one step, so that the size can follow."""
_SATURATION_ODDS = 1.5
"""The logarithm of the prior odds that an object is an insulator or a metal, and not something between."""


@dataclass(frozen=True, eq=False)
class Step:
    """The `bodies` after a step, the whole step's `length` over the longest, and the `squares` that it should leave."""

    bodies: list[Body]
    length: float
    squares: float


@dataclass(frozen=True, eq=False)
class Probed:
    """The errors' `variance`, and the `place`, `amplitude` of ∫ δ log γ and `significance` of one more object."""

    variance: float
    place: Array | None = None
    amplitude: float = 0.0
    significance: float = 0.0


@dataclass(frozen=True, eq=False)
class Linearization:
    """The linear model of the data of some `misfits`, about the bodies of a `solution`."""

    solution: CutSolution
    misfits: Misfits

    @cached_property
    def surfaces(self) -> list[Surface]:
        """Each body to first order, but for any that the mesh has missed or that others hide."""
        interfaces = enumerate(self.solution.interfaces())
        return [
            Surface.of(self.solution, index, one, self.misfits)
            for index, one in interfaces
            if index + 1 in self.solution.mesh.regions
        ]

    @cached_property
    def squares(self) -> float:
        """The sum of the squared residuals, corrected for the flatness of the mesh's triangles."""
        return float(self._residuals @ self._residuals)

    @property
    def signal(self) -> float:
        """The norm of the whitened data."""
        return float(np.linalg.norm(all_residuals(self.misfits)))

    @cached_property
    def probed(self) -> Probed:
        """The variance of the errors, and the place at which the residuals call most clearly for one more object.

        A model's errors look like objects. So the variance is raised until a point scatterer at a typical place is as
        significant as noise would make it, once the best such scatterer has been fitted.
        """
        freedom = sum(misfit.freedom for misfit in self.misfits)
        rough = [max(one.body.roughness, ROUGH) for one in self.surfaces]  # Or a wrong shape would count as errors.
        unknowns = self._solved(self._total(noise_variance(self.squares, freedom)), rough)[0]
        white = noise_variance(self._left(unknowns), freedom)
        places = self._free_places()
        if len(places) < 2:
            return Probed(white)
        gram, products = self._beside(self.solution.probes(places, self.misfits), white, rough)
        sizes = np.diagonal(gram)
        best = np.argmax(products**2 / sizes)
        shares = gram[best] / sizes[best]
        left = sizes - shares * gram[best]
        is_apart = left > sizes / 10
        scatter = noise_variance(
            np.sum((products - shares * products[best])[is_apart] ** 2 / left[is_apart]), is_apart.sum()
        )
        significance = abs(products[best]) / np.sqrt(sizes[best] * scatter)
        return Probed(white * scatter, places[best], float(products[best] / sizes[best]), float(significance))

    @property
    def variance(self) -> float:
        """The variance of the errors in the directions that an image reaches."""
        return self.probed.variance

    @property
    def bodies(self) -> list[Body]:
        """The bodies as they are, with their significances, errors and bounds."""
        return self._saturation[1]

    def step(self, share: float) -> Step:
        """The step to the posterior's mean, damped for each body that would move too far. A `share` of it is taken."""
        total, bodies = self._saturation
        dampings = np.zeros(len(bodies))
        strides = [self._embedded(index, one.stride) for index, one in enumerate(self.surfaces)]
        for _ in range(20):
            unknowns = self._solved(total + np.tensordot(dampings, strides, 1), self._roughnesses)[0]
            lengths = np.array(
                [one.length(unknowns[own]) for one, own in zip(self.surfaces, self._blocks, strict=True)]
            )
            if lengths.max() <= 1:
                break
            dampings = np.where(lengths > 1, np.maximum(4 * dampings, 1), dampings)
        at_rest = np.concatenate([np.append(0 * one.growths, one.present) for one in self.surfaces])
        unknowns = at_rest + share * (unknowns - at_rest)
        moved = [
            replace(one, body=body).moved(unknowns[own])
            for one, body, own in zip(self.surfaces, bodies, self._blocks, strict=True)
        ]
        return Step(moved, float(lengths.max()), self._left(unknowns))

    def share_of(self, change: Array) -> tuple[float, float]:
        """The share of the way from the bodies' change of the data to another `change` that the data calls for.

        Returns it with its standard deviation, which allows for half of the share by which the model misses the empty
        tank. The bodies may move as well.
        """
        column = self._residuals - all_residuals(self.misfits, change)
        gram, products = self._beside(column[:, None], self.variance, self._roughnesses)
        missed = self.misfits[0].model_error / 2 * self.signal
        return products.item() / gram.item(), max(1, missed / self.variance**0.5) / gram.item() ** 0.5

    def _free_places(self) -> Array:
        """Up to `_PROBES` random places (·, 3) that are clear of the wall and of the bodies."""
        solid = self.surfaces[0].body.solid
        is_free = solid.wall_distances > _CLEARANCE
        is_free &= np.all([one.body.solid.distances < -3 * solid.step for one in self.surfaces], axis=0)
        places = solid.depths.centers[is_free]
        return places[np.random.default_rng(0).permutation(len(places))[:_PROBES]]

    def _beside(self, columns: Array, variance: float, roughnesses: Sequence[int]) -> tuple[Array, Array]:
        """The normal equations (P, P) and (P,) of further `columns` (R, P), with the bodies' unknowns eliminated."""
        unknowns, root = self._solved(self._total(variance), roughnesses)
        explained = root @ (self._both[:, :-1].T @ columns) / variance
        gram = columns.T @ columns / variance - explained.T @ explained
        return gram + 1e-12 * np.eye(len(gram)), (self._both @ np.append(-unknowns, 1)) @ columns / variance

    @cached_property
    def _residuals(self) -> Array:
        return all_residuals(self.misfits, self.solution.change) - sum(one.correction for one in self.surfaces)

    @cached_property
    def _blocks(self) -> list[Array]:
        """The indices of each body's unknowns."""
        ends = np.cumsum([one.columns.shape[1] for one in self.surfaces])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @cached_property
    def _both(self) -> Array:
        """The columns (R, N + 1) of all unknowns, and last the data that they must explain."""
        data = self._residuals + sum(one.columns[:, len(one.growths) :] @ one.present for one in self.surfaces)
        return np.column_stack([*(one.columns for one in self.surfaces), data])

    @cached_property
    def _gram(self) -> Array:
        return self._both.T @ self._both

    @cached_property
    def _step_total(self) -> Array:
        """The Gram matrix for the step, in which the error of the linearization counts too."""
        left = self._left(self._solved(self._total(self.variance), [one.body.roughness for one in self.surfaces])[0])
        return self._total(max(self.variance, _NONLINEAR**2 * (self.squares - left)))

    @cached_property
    def _roughnesses(self) -> list[int]:
        """Each body's likeliest roughness, among its present one and the two beside that."""
        chosen = [one.body.roughness for one in self.surfaces]

        def score(roughnesses: Sequence[int]) -> float:
            return _score(_posterior(self._step_total, self._scales(roughnesses)))

        def own_score(surface: Surface, roughness: int) -> float:
            """The part of the score that the prior's own terms make, less a charge of 1 for each level of roughness."""
            return _score(_posterior(surface.prior, surface.scales(roughness))) - roughness

        for index, surface in enumerate(self.surfaces):
            others = range(max(chosen[index] - 1, 0), min(chosen[index] + 2, len(ROUGHNESSES)))
            trials = [[*chosen[:index], other, *chosen[index + 1 :]] for other in others]
            chosen = min(trials, key=lambda trial: score(trial) - own_score(surface, trial[index]))
        return chosen

    @cached_property
    def _saturation(self) -> tuple[Array, list[Body]]:
        """The step's Gram matrix with the saturated values held, and the bodies with all that is known of them."""
        total, bodies, model_error = self._step_total.copy(), [], self.misfits[0].model_error
        unknowns, root = self._solved(total, self._roughnesses)
        for index, (surface, own) in enumerate(zip(self.surfaces, self._blocks, strict=True)):
            of_shape, place = own[: len(surface.growths)], own[len(surface.growths)]
            deviation, growths = float(np.linalg.norm(root[:, place])), root[:, of_shape] @ surface.growths
            body = replace(
                surface.body,
                roughness=self._roughnesses[index],
                significance=self._significance(index),
                deviation=deviation,
                volume_error=float(np.linalg.norm([*growths, model_error])),
                bound=None,
                bound_at_size=None,
            )
            # The odds of the value at the end of its range, against a uniform density within it.
            margin = (1 - abs(unknowns[place])) / deviation
            odds = -(margin**2) / 2 - np.log(np.sqrt(2 * np.pi) * deviation) - scipy.special.log_ndtr(margin)
            if odds + _SATURATION_ODDS > 0:
                row, sign = np.zeros(len(total)), np.sign(unknowns[place])
                row[[place, -1]] = 1, sign * min(sign * surface.present[0] + _APPROACH, SATURATED)
                total += np.outer(row, row) * 1e4 / deviation**2
                at_size = np.linalg.norm(
                    root[:, place] - growths * (growths @ root[:, place]) / (growths @ growths + 1e-30)
                )
                bound = max(min(abs(unknowns[place]), 1) - np.hypot(2 * deviation, model_error), 0)
                body = replace(
                    body, bound=float(bound), bound_at_size=float(max(1 - np.hypot(2 * at_size, model_error), bound))
                )
            bodies.append(body)
        return total, bodies

    def _significance(self, index: int) -> float:
        """The standard deviations by which one body's signal stands out from what the others could make up for."""
        others = np.ones(self._both.shape[1] - 1)
        others[self._blocks[index]] = 0
        scales = others * self._scales(self._roughnesses)
        root = _posterior(self._total(self.variance), scales).root * scales
        signal = self.surfaces[index].signal / self.variance**0.5
        explained = root @ (signal @ self._both[:, :-1]) / self.variance**0.5
        return float(max(signal @ signal - explained @ explained, 0) ** 0.5)

    def _left(self, unknowns: Array) -> float:
        """The sum of the squared residuals that the model leaves with these `unknowns` (N,)."""
        return float(np.sum((self._both @ np.append(unknowns, -1)) ** 2))

    def _total(self, variance: float) -> Array:
        """The Gram matrix of the data with errors of this `variance`, and of the priors of the slopes and volumes."""
        return self._gram / variance + sum(self._embedded(index, one.prior) for index, one in enumerate(self.surfaces))

    def _embedded(self, index: int, own: Array) -> Array:
        """One body's `own` Gram matrix, as one of all unknowns."""
        whole, places = np.zeros_like(self._gram), np.append(self._blocks[index], -1)
        whole[np.ix_(places, places)] = own
        return whole

    def _scales(self, roughnesses: Sequence[int]) -> Array:
        return np.concatenate([one.scales(value) for one, value in zip(self.surfaces, roughnesses, strict=True)])

    def _solved(self, total: Array, roughnesses: Sequence[int]) -> tuple[Array, Array]:
        """The posterior's mean (N,) for a `total` Gram matrix, and the root (N, N) of its covariance rootᵀ root."""
        scales = self._scales(roughnesses)
        posterior = _posterior(total, scales)
        return scales * posterior.means, posterior.root * scales


def _posterior(gram: Array, scales: Array) -> Posterior:
    return Evidence(gram, np.zeros(()), 0).posterior(scales)


def _score(posterior: Posterior) -> float:
    """Twice the negative logarithm of the evidence, for errors of the variance 1."""
    return float(posterior.squares + posterior.log_determinant)

"""Which groups of unknowns the data calls for beside an image, and how large they are.

The whitened data is A z + Σ C_g c_g + e. The image z and each group c_g are white with a variance of their own, which
is the one of greatest evidence (MacKay, 1992). The groups must then earn their place by a margin, so that clean data
loses nothing to them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from eit3d.linear.estimate import ALPHAS, SIGNIFICANT, LinearEstimate, Tikhonov
from eit3d.linear.misfit import noise_variance
from eit3d.runtime.arrays import Array

_IMAGE, _OBJECT = "image", "object"
_LARGEST = 25
"""A group's deviation is at most so many times its typical one."""
_NONLINEAR = 0.25
"""A linear image misses up to this share of a change. Groups that explain less may only be making up for that."""
_ALIKE = 0.3
"""What it misses of an object at the wall looks like the contacts next to that: those with this cosine to it."""
_SETTLED = 0.2
"""A change of the score that is not worth another step."""

type Scales = dict[str, float]
"""Each member's standard deviation, over the noise's. For the image that is 1 over the root of α."""


@dataclass(frozen=True, eq=False)
class Group:
    """The `values` (N,) of one group's unknowns, their `deviations` (N,) under the prior, and its `significance`."""

    values: Array
    deviations: Array
    significance: float


@dataclass(frozen=True, eq=False)
class _Posterior:
    """For some `scales`: twice the negative log evidence, which is the `score`, and the scales that are `better`.

    The groups have `values`, and the objects `significances`. The errors are `inflation` times the stated ones.
    """

    scales: Scales
    score: float
    better: Scales
    values: dict[str, Array]
    significances: dict[str, float]
    inflation: float


def weigh(
    estimate: LinearEstimate,
    groups: Mapping[str, Array],
    objects: Array,
    claims: Sequence[Collection[str]],
    forced: Collection[str],
) -> dict[str, Group]:
    """Those `groups` that the data of an `estimate` calls for, from their columns (R, ·) at typical sizes.

    The groups of each of the `claims` stay or go together, and the first claim that holds keeps all later ones. Groups
    that are `forced` stay, and with at least their typical size.

    A white image is a poor model of a few whitened `objects` (R, ·). To explain them it would grow so large that it
    explains the groups too, so they are members of their own.
    """
    misfit, own = estimate.system.misfit, {f"{_OBJECT} {index}": each[:, None] for index, each in enumerate(objects.T)}
    members, data = {**groups, **own}, misfit.residuals()
    columns, ends = np.column_stack([*members.values(), data]), np.cumsum([each.shape[1] for each in members.values()])
    misfit.whitened(columns[:, : ends[len(groups) - 1]], in_place=True)
    members = dict(zip(members, np.split(columns, ends, axis=1), strict=False))
    products = columns.T @ columns, estimate.tikhonov.coefficients(columns)
    model = _Model(estimate.tikhonov, *products, misfit.freedom, members, forced)
    image = {_IMAGE: ALPHAS[np.argmin(estimate.tikhonov.negative_log_evidence(data, ALPHAS, misfit.freedom))] ** -0.5}
    best = model.likeliest(dict.fromkeys(model.groups, 1.0) | image)
    while best.significances and min(best.significances.values()) < SIGNIFICANT:
        best = model.likeliest(_without(best.scales, [min(best.significances, key=best.significances.__getitem__)]))
    if "contacts" in groups and best.significances:
        alike = np.abs(_units(members["contacts"]).T @ _units(np.hstack([own[name] for name in best.significances])))
        model = replace(model, groups={**model.groups, "contacts": members["contacts"] * (alike.max(axis=1) < _ALIKE)})
        best = model.likeliest(best.scales)
    for claim in ([name for name in each if name in groups and name not in forced] for each in claims):
        changes = {name: model.groups[name] @ each for name, each in best.values.items() if name in [*claim, "liquid"]}
        size, rest = np.linalg.norm(sum(changes[name] for name in claim)), np.linalg.norm(data - sum(changes.values()))
        trial = model.likeliest(_without(best.scales, claim) | image)
        # An image that only the trial needs must earn its place too.
        price = SIGNIFICANT**2 * (not model.loss(trial, _IMAGE) > SIGNIFICANT**2 > model.loss(best, _IMAGE))
        if trial.score - best.score > price and size > _NONLINEAR * rest:
            break
        best = trial
    for name in [each for each in best.values if each not in forced]:
        if model.loss(best, name) < 1:
            best = model.posterior(_without(best.scales, [name]))
    return {
        name: Group(
            values,
            best.scales[name] * best.inflation * model.groups[name].any(axis=0),
            max(model.loss(best, name), 0) ** 0.5,
        )
        for name, values in best.values.items()
    }


def _units(columns: Array) -> Array:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-100)


def _without(scales: Scales, names: Collection[str]) -> Scales:
    return {name: scale for name, scale in scales.items() if name not in names}


@dataclass(frozen=True, eq=False)
class _Model:
    """The products of all columns and then the data: their `gram` matrix, and those `along` the image's vectors.

    A column of the `groups` that has been set to 0 since does not count.
    """

    image: Tikhonov
    gram: Array
    along: Array
    freedom: int
    groups: Mapping[str, Array]
    forced: Collection[str]

    def likeliest(self, scales: Scales) -> _Posterior:
        best = self.posterior(scales)
        for _ in range(60):
            found = self.posterior(best.better)
            if found.score > best.score - _SETTLED:
                return min(best, found, key=lambda each: each.score)
            best = found
        return best

    def loss(self, found: _Posterior, name: str) -> float:
        """What the score loses without one member, at most."""
        return self.posterior(_without(found.scales, [name])).score - found.score

    def posterior(self, scales: Scales) -> _Posterior:
        names = [name for name in self.groups if name in scales]
        (gram, along), counts = self._products, [self._bases[name].shape[1] for name in names]
        chosen = np.isin(self._owners, [*names, ""])
        weights = np.append(np.repeat([scales[name] for name in names], counts), 1)
        growth = self.image.eigenvalues / self.image.largest * scales.get(_IMAGE, 0) ** 2
        telling = growth > 1e-4
        shares, along = (growth / (1 + growth))[telling], along[np.ix_(telling, chosen)] * weights
        followed = along * np.sqrt(shares)[:, None]
        gram = gram[np.ix_(chosen, chosen)] * np.outer(weights, weights) - followed.T @ followed
        normal = gram[:-1, :-1] + np.diag(1 + 1e-11 * np.diag(self._products[0])[chosen][:-1] * weights[:-1] ** 2)
        root = scipy.linalg.solve_triangular(np.linalg.cholesky(normal), np.eye(len(normal)), lower=True)
        found = root.T @ (root @ gram[:-1, -1])
        squares = max(gram[-1, -1] - gram[:-1, -1] @ found, 0)
        variance = noise_variance(squares, self.freedom)
        score = squares / variance + self.freedom * np.log(variance)
        score += np.log1p(growth[telling]).sum() - 2 * np.log(np.diag(root)).sum()

        better, values, significances = {}, {}, {}
        ends = np.cumsum(counts, dtype=int)
        for name, own, known in zip(
            names, np.split(found, ends), np.split(1 - (root**2).sum(axis=0), ends), strict=False
        ):
            if name.startswith(_OBJECT):
                better[name] = scales[name]
                significances[name] = (self._bases[name] @ own).sum() / np.sqrt(variance * max(1 - known.sum(), 1e-15))
                continue
            wanted = scales[name] * np.sqrt(own @ own / max(known.sum(), 1e-12))
            better[name] = np.clip(wanted, 1 if name in self.forced else 1e-6, _LARGEST) / variance**0.5
            values[name] = self._bases[name] @ own * scales[name]
        if _IMAGE in scales:
            along = along * np.sqrt(shares * (1 - shares))[:, None]
            own, known = along @ np.append(-found, 1), shares.sum() - np.sum((along[:, :-1] @ root.T) ** 2)
            wanted = scales[_IMAGE] * np.sqrt(own @ own / max(known * variance, 1e-12))
            better[_IMAGE] = np.clip(wanted, ALPHAS[-1] ** -0.5, ALPHAS[0] ** -0.5)
        return _Posterior(scales, float(score), better, values, significances, variance**0.5)

    @cached_property
    def _bases(self) -> dict[str, Array]:
        """The combinations of each group's columns that the data could show at all."""
        bases, start = {}, 0
        for name, columns in self.groups.items():
            own, used = slice(start, start := start + columns.shape[1]), columns.any(axis=0)
            values, vectors = np.linalg.eigh(self.gram[own, own] * np.outer(used, used))
            bases[name] = vectors[:, values > max(1e-7 * values[-1], 0.01 / _LARGEST**2)]
        return bases

    @cached_property
    def _owners(self) -> Array:
        return np.array([name for name, basis in self._bases.items() for _ in basis.T] + [""])

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """The same for those combinations."""
        basis = scipy.linalg.block_diag(*self._bases.values(), 1)
        return basis.T @ self.gram @ basis, self.along @ basis

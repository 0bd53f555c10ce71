"""Which groups of nuisances the data calls for beside an image, and how large they are.

The members of the model in `evidence` are the image, the groups, and a few objects with one amplitude each. The image
and each group have a scale of their own, which is the one of greatest evidence (MacKay, 1992). A group is then kept
only if it lowers the score by a margin, so that clean data loses nothing to it. R counts readings.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from eit3d.linear.estimate import ALPHAS, LinearEstimate, Tikhonov
from eit3d.linear.evidence import SIGNIFICANT, Evidence
from eit3d.runtime.arrays import Array

_IMAGE, _OBJECT = "image", "object"
"""The image's name among the members, and the prefix of the objects' names."""
_LARGEST_SCALE = 25
"""The largest standard deviation of a group, as a multiple of its typical one."""
_CONTACT_COSINE = 0.3
"""The cosine between a contact's column and an object's from which on that contact is not fitted. What a linear image
misses of an object at the wall looks like a change of the contacts next to it."""
_MARGIN = 16.0
"""The gain in the score for which groups are kept. It is less than a feature needs, since errors that are left in the
data may pass for one."""
_SCORE_TOLERANCE = 0.2
"""The gain in the score below which the iteration of the scales stops."""

type Scales = dict[str, float]
"""Each member's prior standard deviation by its name, over that of the errors. The image's is 1 / √α."""


@dataclass(frozen=True, eq=False)
class Group:
    """A fitted group of N nuisances, which are in units of their typical size.

    `values` (N,) are their posterior means, and `deviations` (N,) their standard deviations under the prior, or 0 for
    those that are not fitted. The `significance` is the root of what the score would rise by without the group.
    """

    values: Array
    deviations: Array
    significance: float


@dataclass(frozen=True, eq=False)
class _Posterior:
    """The posterior of the members that have `scales`, with its `score`: twice the negative log evidence.

    `better` are the scales after one of MacKay's updates. `values` are the posterior means of each group's unknowns,
    and `significances` each object's amplitude over its standard deviation. The errors are `inflation` = √v times the
    stated ones.
    """

    scales: Scales
    score: float
    better: Scales
    values: dict[str, Array]
    significances: dict[str, float]
    inflation: float


def select_groups(
    estimate: LinearEstimate,
    groups: Mapping[str, Array],
    objects: Array,
    hypotheses: Sequence[Collection[str]],
    forced: Collection[str],
) -> dict[str, Group]:
    """Fit the groups of nuisances that the data of an `estimate` calls for, and return those by name.

    `groups` has the unwhitened columns (R, ·) of each, for unknowns of typical size. Each of the `hypotheses` names
    groups that stay or go together. They are tested in turn, and the first that holds keeps all later ones. Groups that
    are `forced` stay, and with at least their typical size. Any other goes if it gains less than 1 in the score.

    `objects` (R, ·) are the whitened changes that the image's features make. A white image is a poor model of them: to
    explain them it would grow so large that it explains the groups too. So they are members of their own.
    """
    misfit = estimate.system.misfit
    object_columns = {f"{_OBJECT} {index}": column[:, None] for index, column in enumerate(objects.T)}
    members = {**groups, **object_columns}
    data = misfit.residuals()
    columns = np.column_stack([*members.values(), data])
    ends = np.cumsum([block.shape[1] for block in members.values()])
    misfit.whitened(columns[:, : ends[len(groups) - 1]], in_place=True)
    members = dict(zip(members, np.split(columns, ends, axis=1), strict=False))
    products = columns.T @ columns, estimate.tikhonov.coefficients(columns)
    model = _Model(estimate.tikhonov, *products, misfit.freedom, members, forced)
    image = {_IMAGE: float(estimate.likeliest.alpha) ** -0.5}
    best = model.likeliest(dict.fromkeys(model.groups, 1.0) | image)
    while best.significances and min(best.significances.values()) < SIGNIFICANT:
        weakest = min(best.significances, key=best.significances.__getitem__)
        best = model.likeliest(_without(best.scales, [weakest]))
    if "contacts" in groups and best.significances:
        significant = np.hstack([object_columns[name] for name in best.significances])
        cosines = np.abs(_normalized(members["contacts"]).T @ _normalized(significant))
        contacts = members["contacts"] * (cosines.max(axis=1) < _CONTACT_COSINE)
        model = replace(model, groups={**model.groups, "contacts": contacts})
        best = model.likeliest(best.scales)
    for names in hypotheses:
        tested = [name for name in names if name in groups and name not in forced]
        trial = model.likeliest(_without(best.scales, tested) | image)
        if trial.score - best.score > _MARGIN:
            break
        best = trial
    for name in [group for group in best.values if group not in forced]:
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


def _normalized(columns: Array) -> Array:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-100)


def _without(scales: Scales, names: Collection[str]) -> Scales:
    return {name: scale for name, scale in scales.items() if name not in names}


@dataclass(frozen=True, eq=False)
class _Model:
    """The Gaussian model of all members, in terms of the inner products of their whitened columns.

    The columns are those of the `groups`, which include the objects, and last the data, which has `freedom` dimensions.
    `gram` is their Gram matrix, and `along` has their coefficients along the `image`'s left singular vectors. A column
    of the `groups` that has been set to 0 since those were computed does not count. The `forced` groups keep at least
    their typical size.
    """

    image: Tikhonov
    gram: Array
    along: Array
    freedom: int
    groups: Mapping[str, Array]
    forced: Collection[str]

    def likeliest(self, scales: Scales) -> _Posterior:
        """The posterior at the scales of greatest evidence, by MacKay's fixed-point iteration from these `scales`."""
        best = self.posterior(scales)
        for _ in range(60):
            updated = self.posterior(best.better)
            if updated.score > best.score - _SCORE_TOLERANCE:
                return min(best, updated, key=lambda posterior: posterior.score)
            best = updated
        return best

    def loss(self, posterior: _Posterior, name: str) -> float:
        """The rise of a `posterior`'s score without the member `name`. No scale is refitted, so it is a bound."""
        return self.posterior(_without(posterior.scales, [name])).score - posterior.score

    def posterior(self, scales: Scales) -> _Posterior:
        """The posterior of the model that has just the members in `scales`, at those scales."""
        names = [name for name in self.groups if name in scales]
        gram, along = self._products
        counts = [self._bases[name].shape[1] for name in names]
        chosen = np.isin(self._owners, [*names, ""])
        weights = np.repeat([scales[name] for name in names], counts)
        growths = self.image.eigenvalues / self.image.largest * scales.get(_IMAGE, 0) ** 2
        active = growths > 1e-4
        along = along[np.ix_(active, chosen)]
        joint = Evidence.of(gram[np.ix_(chosen, chosen)], along.T, growths[None, active], self.freedom).posterior(
            weights
        )
        (means,), (root,), (variance,), (score,) = joint.means, joint.root, joint.variance, joint.score

        # MacKay's update: a variance is the squared norm of the mean, over the number of well-determined unknowns.
        better, values, significances = {}, {}, {}
        ends = np.cumsum(counts, dtype=int)
        pieces = (np.split(values, ends) for values in (means, 1 - joint.left_open[0], joint.significances[0]))
        for name, mean, determined, significance in zip(names, *pieces, strict=False):
            if name.startswith(_OBJECT):
                better[name] = scales[name]
                significances[name] = (self._bases[name] @ significance).sum()
                continue
            updated = scales[name] * np.sqrt(mean @ mean / max(determined.sum(), 1e-12))
            better[name] = np.clip(updated, 1 if name in self.forced else 1e-6, _LARGEST_SCALE) / variance**0.5
            values[name] = self._bases[name] @ mean * scales[name]
        if _IMAGE in scales:
            shares = (growths / (1 + growths))[active]
            along = along * np.append(weights, 1) * np.sqrt(shares * (1 - shares))[:, None]
            mean = along @ np.append(-means, 1)
            determined = shares.sum() - np.sum((along[:, :-1] @ root.T) ** 2)
            updated = scales[_IMAGE] * np.sqrt(mean @ mean / max(determined * variance, 1e-12))
            better[_IMAGE] = np.clip(updated, ALPHAS[-1] ** -0.5, ALPHAS[0] ** -0.5)
        return _Posterior(scales, float(score), better, values, significances, variance**0.5)

    @cached_property
    def _bases(self) -> dict[str, Array]:
        """Orthonormal combinations of each group's columns, without those that are too weak for the data to show."""
        bases, start = {}, 0
        for name, columns in self.groups.items():
            block = slice(start, start + columns.shape[1])
            start = block.stop
            used = columns.any(axis=0)
            values, vectors = np.linalg.eigh(self.gram[block, block] * np.outer(used, used))
            bases[name] = vectors[:, values > max(1e-7 * values[-1], 0.01 / _LARGEST_SCALE**2)]
        return bases

    @cached_property
    def _owners(self) -> Array:
        """The name of the group of each combination in `_bases`, and last "" for the data."""
        return np.array([name for name, basis in self._bases.items() for _ in basis.T] + [""])

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """The matrices `gram` and `along`, for the combinations in `_bases` and last the data."""
        basis = scipy.linalg.block_diag(*self._bases.values(), 1)
        return basis.T @ self.gram @ basis, self.along @ basis

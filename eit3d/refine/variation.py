"""Total variation on voxels, and the image that minimises it together with a linearized misfit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from eit3d.geometry.samples import Voxels
from eit3d.refine.voxels import Decomposition
from eit3d.runtime.arrays import Array, from_parts, parts
from eit3d.runtime.parallel import Comm, gathered, share_of

_STEP = 0.02
"""The primal step size, in log γ. The dual step size follows from it by the condition for convergence."""
_RELAXATION = 1.8
"""Each step is taken so many times as far. The method converges if that is below 2."""


@dataclass(frozen=True, eq=False)
class Variation:
    """The weighted total variation ∫ w |∇x| of an image x on `voxels`, with w = `spatial_weight`.

    x is given at the `free` voxels, and is 0 at the others. It is complex if its `part_count` is 2. Each minimisation
    starts from the dual field of the one before.
    """

    voxels: Voxels
    free: Array
    spatial_weight: Array
    comm: Comm
    part_count: int = 1

    def __call__(self, values: Array) -> float:
        differences = np.array([self._differences(self._cube(part), self._links) for part in parts(values)])
        return float((self._bounds * _lengths(differences)).sum(dtype=float)) * self._area

    def minimizer(
        self, start: Array, jacobians: Sequence[Decomposition], change: Array, weights: Sequence[float], iterations: int
    ) -> Array:
        """Minimise the variation plus half of each part's squared residuals over its weight. Collective.

        The residuals are linearized about `start`, where the model gives a `change`. This is Chambolle and Pock's
        method, with over-relaxation. The step for the data is exact, along the singular vectors.
        """
        count, local, window = len(start), share_of(len(start), self.comm), self._window
        values, dual = np.array(parts(start[local]), np.float32), self._dual
        pulls, wanted = [], []
        for jacobian, weight, image in zip(jacobians, weights, values, strict=True):
            stiffness = _STEP * jacobian.singular_values**2 / (weight * self._area)
            pulls.append((stiffness / (1 + stiffness)).astype(np.float32))
            missing = jacobian.residuals(change) / jacobian.singular_values
            wanted.append((jacobian.coefficients(image) + missing).astype(np.float32))
        links, bounds = np.ascontiguousarray(self._links[:, window]), self._bounds[window]
        near = slice(*np.searchsorted(self._places, [window.start, window.stop]))
        places, around = (self._places[run] - window.start for run in (local, near))
        ahead, trial, moved = np.zeros_like(bounds), np.empty_like(dual), values.copy()
        for _ in range(iterations):
            for part, jacobian in enumerate(jacobians):
                image = values[part] + _STEP * self._divergence(dual[part], links, trial[part]).take(places)
                moved[part] = image + jacobian.image(pulls[part] * (wanted[part] - jacobian.coefficients(image)))
                scaled = (2 * moved[part] - values[part]) / (4 * _STEP * len(self._strides))
                ahead[around] = gathered(self.comm, scaled, count)[near]
                self._differences(ahead, links, trial[part])
            values += _RELAXATION * (moved - values)
            trial += dual
            trial *= _RELAXATION * bounds / np.maximum(_lengths(trial), bounds)
            dual *= 1 - _RELAXATION
            dual += trial
        return from_parts([gathered(self.comm, part, count).astype(float) for part in moved])

    def with_spatial_weight(self, spatial_weight: Array) -> "Variation":
        """The variation with another weight. Its first minimisation starts from this one's dual field."""
        other = replace(self, spatial_weight=spatial_weight)
        other._dual[:] = self._dual
        return other

    def _differences(self, cube: Array, links: Array, out: Array | None = None) -> Array:
        """The forward differences (axes, N) of a flattened block of voxels, times the `links`."""
        out = np.empty_like(links) if out is None else out
        for row, stride in zip(out, self._strides.values(), strict=True):
            np.subtract(cube[stride:], cube[:-stride], out=row[:-stride])
            row[-stride:] = 0
        return np.multiply(out, links, out=out)

    def _divergence(self, dual: Array, links: Array, flows: Array) -> Array:
        """The negative adjoint of `_differences`, for a `dual` field. `flows` is overwritten."""
        result = np.multiply(dual, links, out=flows).sum(axis=0)
        for row, stride in zip(flows, self._strides.values(), strict=True):
            result[stride:] -= row[:-stride]
        return result

    def _cube(self, values: Array) -> Array:
        cube = np.zeros(self.voxels.inside.size, np.float32)
        cube[self._places] = values
        return cube

    @cached_property
    def _bounds(self) -> Array:
        """The weight w, which bounds the dual field, in the whole block. Voxels next to the free ones take theirs."""
        cube = self._cube(self.spatial_weight)
        beside = scipy.ndimage.maximum_filter(cube.reshape(self.voxels.inside.shape), 3).ravel()
        return np.where(cube > 0, cube, np.maximum(beside, self.spatial_weight.min()))

    @cached_property
    def _places(self) -> Array:
        return np.flatnonzero(self.voxels.inside)[self.free]

    @cached_property
    def _window(self) -> slice:
        """The run of the flattened block that holds this rank's voxels and their neighbours."""
        local, reach = self._places[share_of(len(self._places), self.comm)], max(self._strides.values())
        first, last = local[[0, -1]].tolist() if len(local) else (0, 0)
        return slice(max(first - reach, 0), min(last + reach + 1, self.voxels.inside.size))

    @cached_property
    def _strides(self) -> dict[int, int]:
        """The offset from a voxel to the next in the flattened block, along each axis that has more than one."""
        shape = self.voxels.inside.shape
        return {axis: int(np.prod(shape[axis + 1 :])) for axis in range(3) if shape[axis] > 1}

    @cached_property
    def _links(self) -> Array:
        """The factor on each difference: the shortest spacing over that of its axis, or 0 across a wall."""
        inside, steps = self.voxels.inside, self.voxels.steps
        pairs = [np.delete(inside, 0, axis) & np.delete(inside, -1, axis) for axis in self._strides]
        rows = [
            np.insert(pair, pair.shape[axis], False, axis).ravel() * steps.min() / steps[axis]
            for pair, axis in zip(pairs, self._strides, strict=True)
        ]
        return np.array(rows, np.float32)

    @property
    def _area(self) -> float:
        return self.voxels.volume / float(self.voxels.steps.min())

    @cached_property
    def _dual(self) -> Array:
        return np.zeros((self.part_count, *self._links[:, self._window].shape), np.float32)


def _lengths(fields: Array) -> Array:
    """The Euclidean length (N,) at each voxel of some `fields` (parts, axes, N)."""
    return np.sqrt(np.einsum("pan,pan->n", fields, fields))

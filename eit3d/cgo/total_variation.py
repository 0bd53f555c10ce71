"""The one solver for total variation on voxels, which serves the fit of σ to t and `--refine edges`.

It minimises f(x) + g(x) + Σ w |∇x|, for a smooth f and a g whose proximal map is known, by the primal-dual steps of
Yan (PD3O, J. Sci. Comput. 76 (2018) 1698). Without f they are those of Chambolle and Pock. |∇x| is the upwind length of
the gradient, made of the falls to the six neighbours, which leaves edges sharp in all directions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class TotalVariation:
    """The penalty Σ w |∇x| on a block of N voxels of some `shape`, with differences in place of the gradient.

    An image x is a real array (parts, N), whose parts share their edges. `weights` is w, as one number or for each
    voxel. Any `links` (3, N) multiply the difference from each voxel to the next along each axis. Without them, x must
    be 0 on the block's faces.
    """

    shape: tuple[int, ...]
    weights: Array | float
    links: Array | None = None

    def __call__(self, image: Array) -> float:
        falls = self.no_duals(image)
        self._add_falls(image, falls)
        return float((self.weights * _lengths(falls)).sum(dtype=float))

    def no_duals(self, image: Array) -> Array:
        """The dual variables (2, axes, parts, N) to start from: a zero for the fall to each neighbour of each voxel."""
        return np.zeros((2, len(self._strides), *image.shape), image.dtype)

    def minimise(
        self,
        image: Array,
        duals: Array,
        descent: Callable[[Array], Array] | None,
        proximal: Callable[[Array], Array],
        steps: int,
        relaxation: float = 1.0,
    ) -> Array:
        """Take a number of `steps` of length 1 from an `image`, and return the new one. The `duals` change in place.

        `descent` gives −∇f, whose Lipschitz constant must be below 2, and `proximal` is the proximal map of g. Without
        f, each step may be lengthened by a `relaxation` below 2.
        """
        dual_step = 1 / (8 * len(self._strides))  # One over the squared norm of the differences.
        lagging = None
        for _ in range(steps):
            descended = image + descent(image) if descent else image
            lagging = descended if lagging is None else lagging
            trial = duals if relaxation == 1 else duals.copy()
            self._add_falls(dual_step * (image + descended - lagging), trial)
            trial *= self.weights / np.maximum(_lengths(trial), self.weights)
            if relaxation != 1:
                duals *= 1 - relaxation
                duals += np.multiply(trial, relaxation, out=trial)
            lagging = lagging + relaxation * (descended - lagging)
            moved = lagging.copy()
            for (stride, link), forward, backward in zip(self._neighbours, *duals, strict=True):
                flows = (forward[:, :-stride] - backward[:, stride:]) * link
                moved[:, :-stride] -= flows
                moved[:, stride:] += flows
            image = proximal(moved)
        return image

    def _add_falls(self, image: Array, duals: Array) -> None:
        """Add the fall from each voxel to each neighbour to the `duals`, and keep their positive part."""
        for (stride, link), forward, backward in zip(self._neighbours, *duals, strict=True):
            falls = (image[:, :-stride] - image[:, stride:]) * link
            forward[:, :-stride] += falls
            backward[:, stride:] -= falls
        np.maximum(duals, np.zeros_like(image), out=duals)  # NumPy compares with an array faster than with a number.

    @cached_property
    def _strides(self) -> dict[int, int]:
        """The offset from a voxel to the next in the flattened block, along each axis that has more than one."""
        return {axis: int(np.prod(self.shape[axis + 1 :])) for axis in range(3) if self.shape[axis] > 1}

    @property
    def _neighbours(self) -> list[tuple[int, Array | float]]:
        """Each axis's stride, and the factors on the differences along it."""
        links = self.links
        return [(stride, 1.0 if links is None else links[axis, :-stride]) for axis, stride in self._strides.items()]


def _lengths(duals: Array) -> Array:
    """The Euclidean length (N,) of each voxel's `duals` (..., N)."""
    rows = duals.reshape(-1, duals.shape[-1])
    return np.sqrt(np.einsum("kn,kn->n", rows, rows))

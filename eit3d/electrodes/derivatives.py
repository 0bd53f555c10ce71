"""How a tank's resistance matrix depends on its geometry and its contacts."""

from dataclasses import dataclass

import numpy as np

from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The fall (..., L, L) of the resistance matrix with each unknown of a tank of radius 1, at a typical contact.

    `places` (L, 2) are for the electrodes at the `centers` (L, 3). Those slide along their `directions` (L, 2, 3), and
    turn with the wall by the rotation vectors `turns` (L, 2, 3). `shapes` (N,) are for modes of the vessel, which give
    the electrodes these `displacements` (N, L, 3). `contacts` (L,) are for the logarithms of the contact conductances,
    without what they add in series: that is the current which passes along each electrode. The `slopes` (3,) are
    for the gradient of log γ.
    """

    places: Array
    shapes: Array
    contacts: Array
    slopes: Array
    centers: Array
    directions: Array
    turns: Array
    displacements: Array

    def moves(self, places: Array | None, shapes: Array | None) -> Array:
        """The electrodes' displacements (L, 3) for some amounts (2 L,) and (N,) of those, to first order."""
        return _sum(places, self.directions) + (0 if shapes is None else np.tensordot(shapes, self.displacements, 1))

    def fall(self, resistance: Array, places: Array | None, shapes: Array | None) -> Array:
        """That (L, L) of a `resistance` for such amounts, which need not be small.

        Most of what the first order misses comes from close electrodes. Between those, the resistance is a function of
        their distance d: 1/d in a deep tank, and log d in a flat one.
        """
        slides, turns, moves = _sum(places, self.directions), _sum(places, self.turns), self.moves(places, shapes)
        first, second = np.triu_indices(count := len(moves), 1)
        before, step, after = (
            each[first] - each[second]
            for each in (self.centers, moves, self.centers + moves + np.cross(turns, slides) / 2)
        )
        distances = np.linalg.norm(before, axis=1)
        ratios = np.maximum(np.linalg.norm(after, axis=1) / distances, 0.1)
        linear, ends = (before * step).sum(axis=1) / distances**2, np.eye(count)[first] + np.eye(count)[second]
        laws = np.column_stack([1 / distances, np.log(distances), ends])
        deep, flat = np.linalg.lstsq(laws.T @ laws, laws.T @ resistance[first, second])[0][:2]
        rest = np.zeros((count, count))
        rest[first, second] = deep / distances * (1 / ratios - 1 + linear) + flat * (np.log(ratios) - linear)
        fall = -rest - rest.T
        for amounts, falls in ((places, self.places), (shapes, self.shapes)):
            fall += 0 if amounts is None else np.tensordot(amounts, falls.reshape(-1, count, count), 1)
        return fall


def _sum(places: Array | None, vectors: Array) -> Array:
    """Each electrode's two `vectors` (L, 2, 3), weighted by its `places`."""
    return 0 * vectors[:, 0] if places is None else np.einsum("lk,lka->la", places.reshape(-1, 2), vectors)

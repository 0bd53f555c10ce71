"""Readings as pairs of patterns, and their Jacobian."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Patterns:
    """Reading r of a symmetric matrix X (L, L) is a·X b, for the rows a and b of `weights` (K, L).

    Those are the rows `first`[r] and `second`[r]. With electrodes they are the reading's drive and its sense.
    """

    weights: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, drive: Array, sense: Array) -> Self:
        """From one row (R, L) of each for every reading."""
        (drives, first), (senses, second) = _distinct(drive), _distinct(sense)
        return cls(np.vstack([drives, senses]), first, len(drives) + second).compacted()

    def compacted(self) -> Self:
        """The same readings, with each pattern that they use once, in the order of first use."""
        numbers = numbered(self.weights)[used := np.append(self.first, self.second)]
        _, firsts, numbers = np.unique(numbers, return_index=True, return_inverse=True)
        return type(self)(self.weights[used[np.sort(firsts)]], *firsts.argsort().argsort()[numbers].reshape(2, -1))

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(self.weights, self.first[chosen], self.second[chosen]).compacted()

    def read(self, matrix: Array) -> Array:
        """The readings (R,) of a `matrix`, or of its leading block."""
        count, size = self.weights.shape
        left = self.weights @ matrix[:size, :size]
        if count**2 < len(self.first) * size:  # Then all pairs together cost less than the wanted ones in turn.
            return (left @ self.weights.T)[self.first, self.second]
        return (left[self.first] * self.weights[self.second]).sum(axis=1)

    def jacobian(self, gradients: Array) -> Array:
        """∇u_a·∇u_b (R, P) for each reading, from the `gradients` (P, 3, L) of the fields at some points.

        It is what the reading of a model's change gains for a unit of ∫ δγ at each point.
        """
        jacobian = np.zeros((len(self.first), len(gradients)), gradients.dtype)
        for start in range(0, len(gradients), 128):  # So few, by so many readings, stay in the processor's cache.
            block = self.weights @ gradients[start : start + 128, :, : self.weights.shape[1]].transpose(1, 2, 0)
            for rows in (slice(each, each + 256) for each in range(0, len(jacobian), 256)):
                pairs = block.take(self.first[rows], axis=1), block.take(self.second[rows], axis=1)
                np.einsum("arp,arp->rp", *pairs, out=jacobian[rows, start : start + 128])
        return jacobian


def _distinct(rows: Array) -> tuple[Array, Array]:
    numbers = numbered(rows)
    return rows[np.unique(numbers, return_index=True)[1]], numbers


def numbered(rows: Array) -> Array:
    """A number for each distinct row, counted from 0 as they first appear."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows], int)

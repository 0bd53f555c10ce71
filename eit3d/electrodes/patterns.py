"""Readings as pairs of patterns, which are stored once each, and the Jacobian of such readings."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Patterns:
    """The two patterns of each of R readings, as indices into a table of `weights` (K, L).

    Reading r of a symmetric matrix X (L, L) is a·X b, where a = `weights`[`first`[r]] and b = `weights`[`second`[r]].
    With electrodes, a and b are the reading's drive and its sense. Indexing selects readings.
    """

    weights: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, drive: Array, sense: Array) -> Self:
        """Build the table from the `drive` (R, L) and the `sense` (R, L), which have a row for each reading."""
        (drives, first), (senses, second) = _distinct(drive), _distinct(sense)
        return cls(np.vstack([drives, senses]), first, len(drives) + second).compacted()

    def compacted(self) -> Self:
        """A copy whose table has each pattern that the readings use once, in the order of first use."""
        used = np.append(self.first, self.second)
        _, first_uses, labels = np.unique(numbered(self.weights)[used], return_index=True, return_inverse=True)
        new_rows = first_uses.argsort().argsort()[labels]
        return type(self)(self.weights[used[np.sort(first_uses)]], *new_rows.reshape(2, -1))

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(self.weights, self.first[chosen], self.second[chosen]).compacted()

    def read(self, matrix: Array) -> Array:
        """The readings a·X b (R,), where X is the `matrix`, or its leading block (L, L) if it is larger."""
        count, size = self.weights.shape
        left = self.weights @ matrix[:size, :size]
        if count**2 < len(self.first) * size:  # Then all pairs together cost less than the wanted ones in turn.
            return (left @ self.weights.T)[self.first, self.second]
        return (left[self.first] * self.weights[self.second]).sum(axis=1)

    def jacobian(self, gradients: Array, dtype: type | None = None) -> Array:
        """The sensitivities ∇u_a·∇u_b (R, P), where u_a and u_b are the fields of a reading's two patterns.

        `gradients` (P, 3, L) are those of the L unit fields at P points. An entry is what the reading of a model's
        change gains for a unit of ∫ δγ at that point, where δγ is the change of the conductivity. The result may be
        stored as another `dtype` than the gradients have.
        """
        jacobian = np.zeros((len(self.first), len(gradients)), dtype or gradients.dtype)
        for start in range(0, len(gradients), 128):  # Blocks of 256 readings by 128 points fit the processor's cache.
            block = self.weights @ gradients[start : start + 128, :, : self.weights.shape[1]].transpose(1, 2, 0)
            for rows in (slice(row, row + 256) for row in range(0, len(jacobian), 256)):
                pairs = block.take(self.first[rows], axis=1), block.take(self.second[rows], axis=1)
                jacobian[rows, start : start + 128] = np.einsum("arp,arp->rp", *pairs)
        return jacobian


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in the order of their first appearance, and each row's index among them."""
    numbers = numbered(rows)
    return rows[np.unique(numbers, return_index=True)[1]], numbers


def numbered(rows: Array) -> Array:
    """Label each row with a number from 0, in the order of first appearance. Bitwise equal rows share theirs."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows], int)

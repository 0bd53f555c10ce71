"""The mean frame of some readings in one standard form, so that readings can be matched with each other."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from eit3d.electrodes.data import mean_frame, stated_noise
from eit3d.electrodes.patterns import Patterns, numbered
from eit3d.electrodes.readings import Readings
from eit3d.runtime.arrays import Array, by_parts


@dataclass(frozen=True, eq=False)
class Recording:
    """Complex transfer `impedances`, with the standard deviation of each part's `noise`, or 0 where that is unknown.

    Each pattern of the `pairs` sums to zero, carries one unit, and begins with a positive entry. `numbers` says
    which of the file's drives a reading had, from 1, and is 0 for a drive that was combined from others.
    `mixing` takes any frame of the file's values to these readings.
    """

    pairs: Patterns
    impedances: Array
    noise: Array
    numbers: Array
    mixing: "scipy.sparse.csr_array"

    @classmethod
    def of(cls, readings: Readings) -> Self:
        """The readings that were measured. Those against the ground become differences of neighbours."""
        given = Patterns.of(readings.drive, readings.sense)
        weights, factors = _standard(given.weights[: given.first.max() + 1])
        numbers = groups(weights * np.sign(factors)[:, None])[given.first] + 1
        known = np.isfinite(readings.values).any(axis=1)
        single = known & (np.count_nonzero(readings.sense, axis=1) == 1)
        first, second = _neighbours(readings, single)
        rows = np.flatnonzero(known & ~single)
        chosen = scipy.sparse.diags_array(1 / np.where(single, readings.sense.sum(axis=1), 1)).tocsr()
        mixing = scipy.sparse.vstack([chosen[rows], chosen[first] - chosen[second]], "csr")
        frames, origins = mixing @ readings.values, np.concatenate([rows, first])
        values, noise = mean_frame(np.where(np.abs(frames) < 1e-50, 0, frames))  # Their squares would underflow.
        if readings.noise_level and np.isfinite(values).any():
            noise[:] = stated_noise(readings.noise_level, values[np.isfinite(values)]) / np.sqrt(frames.shape[1])
        pairs = Patterns.of(readings.drive[origins], mixing @ readings.sense) if single.any() else given[rows]
        whole = cls(pairs, values, noise, numbers[origins], mixing)
        return whole._in_standard_form()[np.isfinite(values)]

    def _in_standard_form(self) -> Self:
        (weights, factors), first, second = _standard(self.pairs.weights), self.pairs.first, self.pairs.second
        pairs = Patterns(weights, first, second).compacted()
        return replace(self, pairs=pairs).scaled(1 / (factors[first] * factors[second]))

    @property
    def drive(self) -> Array:
        """The currents (R, L)."""
        return self.pairs.weights[self.pairs.first]

    @property
    def sense(self) -> Array:
        """The weights (R, L) of the voltages."""
        return self.pairs.weights[self.pairs.second]

    @property
    def count(self) -> int:
        """L."""
        return self.pairs.weights.shape[1]

    @cached_property
    def roles(self) -> Array:
        """Which electrodes (2, R, L) each reading drives, and which it senses."""
        return (self.pairs.weights != 0)[np.array([self.pairs.first, self.pairs.second])]

    @property
    def values(self) -> Array:
        """The real parts, which are what the diagnosis examines."""
        return self.impedances.real

    def __len__(self) -> int:
        return len(self.impedances)

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def scaled(self, factor: complex | Array) -> Self:
        """With its impedances multiplied."""
        mixing, noise = self.mixing, self.noise
        if len(self):
            mixing = scipy.sparse.diags_array(np.full(len(self), factor)).tocsr() @ mixing
        real = np.hypot(factor.real * noise.real, factor.imag * noise.imag)
        imaginary = np.hypot(factor.imag * noise.real, factor.real * noise.imag)
        return replace(self, impedances=factor * self.impedances + 0j, noise=real + 1j * imaginary, mixing=mixing)

    def turned(self, order: Array) -> Self:
        """As if electrode k had been `order`[k]."""
        return self.reordered(order)._in_standard_form()

    def reordered(self, order: Array) -> Self:
        """The same, with each reading's sign as it was."""
        return replace(self, pairs=replace(self.pairs, weights=self.pairs.weights[:, np.argsort(order)]))

    @cached_property
    def driven(self) -> Array:
        """Which readings sense on an electrode that carries current."""
        return (self.roles[0] & self.roles[1]).any(axis=1)

    @cached_property
    def wide(self) -> Array:
        """Which readings drive more than a pair."""
        return np.count_nonzero(self.pairs.weights, axis=1)[self.pairs.first] > 2

    @cached_property
    def uses(self) -> Array:
        """Which readings (R, L) a fault of each electrode would spoil. One in a wide drive spoils all, or none."""
        return self.roles[1] | (self.roles[0] & ~self.wide[:, None])

    @cached_property
    def patterns(self) -> Array:
        """Numbers (2, R) for the drives and the senses, which are equal where their weights are."""
        return groups(self.pairs.weights)[np.array([self.pairs.first, self.pairs.second])]

    @cached_property
    def partners(self) -> Array:
        """The reading with drive and sense exchanged, which physics makes equal. −1 if that is no other one."""
        drives, senses = self.patterns
        return np.where(drives != senses, _lookup(np.column_stack([senses, drives]), self.patterns.T), -1)

    @cached_property
    def reciprocals(self) -> Array:
        """The values of those, or NaN."""
        return np.where(self.partners >= 0, self.values[self.partners], np.nan)

    def matches(self, other: "Recording") -> Array:
        """Where `other` has each of these readings, or else its reciprocal, and −1 where it has neither."""
        numbers = np.split(groups(np.vstack([self.pairs.weights, other.pairs.weights])), [len(self.pairs.weights)])
        both = zip(numbers, (self.pairs, other.pairs), strict=True)
        own, others = (each[np.column_stack([pairs.first, pairs.second])] for each, pairs in both)
        same = _lookup(own, others)
        return np.where(same >= 0, same, _lookup(own[:, ::-1], others))

    def in_common(self, other: "Recording") -> tuple[Self, "Recording"]:
        """The readings of both that match, in this one's order."""
        found = self.matches(other)
        return self[found >= 0], other[found[found >= 0]]

    def in_pairs(self) -> "Recording | None":
        """The same for drives between neighbours, if the drives of each sense span all currents."""
        count, blocks = self.count, []
        pairs = _standard(np.eye(count) - np.roll(np.eye(count), 1, axis=1))[0]
        last, weights, order = np.zeros(0), np.zeros(0), np.argsort(self.patterns[1], kind="stable")
        firsts = np.unique(self.patterns[1][order], return_index=True)[1]
        for drive in np.split(self.drive[order], firsts[1:]) if len(self) else ():
            if not np.array_equal(drive, last):
                last, weights = drive, pairs @ np.linalg.pinv(drive, rcond=1e-6)
            if not np.allclose(weights @ drive, pairs, atol=0.02):
                return None
            blocks.append(weights)
        if not blocks:
            return None
        combining, own = scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, blocks)), "csr"), self[order]
        drives, senses = np.tile(pairs, (len(blocks), 1)), np.repeat(own.sense[firsts], count, axis=0)
        noise = by_parts(lambda part: np.sqrt(combining**2 @ part**2), own.noise)
        numbers = np.zeros(len(drives), int)
        return Recording(
            Patterns.of(drives, senses), combining @ own.impedances, noise, numbers, combining @ own.mixing
        )


def groups(rows: Array) -> Array:
    """A number for each row, which is the same for those that agree to four decimals."""
    return numbered(np.round(rows, 4) + 0.0)


def _lookup(wanted: Array, rows: Array) -> Array:
    """The last of the `rows` (·, 2) that equals each of the `wanted` ones, or −1."""
    keys, asked = (each @ np.array([1 << 31, 1]) for each in (np.vstack([[-1, -1], rows]), wanted))
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys, asked, "right", order) - 1]
    return np.where(keys[found] == asked, found - 1, -1)


def _standard(weights: Array) -> tuple[Array, Array]:
    """Rows in the standard form, and the factors that were divided out of them."""
    large = np.abs(weights) > 1e-6 * np.abs(weights).max(axis=1, keepdims=True, initial=0)
    weights = np.where(
        large, weights - (weights * large).sum(axis=1, keepdims=True) / large.sum(axis=1, keepdims=True), 0
    )
    factors = np.abs(weights).sum(axis=1) / 2 * np.sign(weights[np.arange(len(weights)), large.argmax(axis=1)])
    return weights / factors[:, None], factors


def _neighbours(readings: Readings, single: Array) -> tuple[Array, Array]:
    """Pairs of rows that read against the ground under one drive, whose differences hold all that they tell.

    A chain runs through the electrodes that carry no current, so that it does without the others. Each of those is
    paired with the next electrode.
    """
    rows = np.flatnonzero(single)
    drives = np.unique(readings.drive[rows], axis=0, return_inverse=True)[1]
    electrodes, pairs = np.abs(readings.sense).argmax(axis=1), []
    for number in np.unique(drives):
        own = rows[drives == number]
        repeats = np.array(
            [np.count_nonzero(electrodes[own[:index]] == electrodes[row]) for index, row in enumerate(own)]
        )
        for repeat in np.unique(repeats):  # A drive may have been applied more than once.
            chain = own[repeats == repeat]
            chain = chain[np.argsort(electrodes[chain])]
            idle = chain[readings.drive[chain, electrodes[chain]] == 0]
            for each in (chain, idle) if np.count_nonzero(readings.drive[chain[0]]) == 2 else (chain,):
                pairs += list(zip(each, np.roll(each, -1), strict=True))[: len(each) - (len(each) < 3)]
    first, second = np.array(list(dict.fromkeys(pairs)), int).reshape(-1, 2).T
    return first, second

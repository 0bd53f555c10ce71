"""The mean frame of some readings in one standard form, so that readings can be matched with each other.

In the standard form, each drive and each sense sums to zero, has positive entries that sum to 1, and begins with a
positive entry. Readings that differ only in their current or their polarity then have the same patterns.
"""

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
    """The mean frame of R readings, as transfer impedances between patterns in the standard form.

    Indexing with a mask or with indices selects readings.

    Attributes
    ----------
    pairs
        Each reading's drive and sense. Each pattern sums to zero, carries one unit, and begins with a positive entry.
    impedances
        The complex transfer impedances (R,), in ohms if the gain is known.
    noise
        The standard deviations (R,) of their two parts, as the two parts of a complex number, or 0 where unknown.
    numbers
        Which of the file's drives (R,) each reading had, from 1, or 0 for a drive that was combined from others.
    mixing
        The sparse matrix (R, rows of the file) that takes any frame of the file's values to these readings.
    """

    pairs: Patterns
    impedances: Array
    noise: Array
    numbers: Array
    mixing: "scipy.sparse.csr_array"

    @classmethod
    def of(cls, readings: Readings) -> Self:
        """Average the frames of `readings`, and bring them to the standard form.

        Readings that no frame has are dropped. Voltages against the ground become differences of neighbours.
        """
        patterns = Patterns.of(readings.drive, readings.sense)
        weights, factors = _standard_form(patterns.weights[: patterns.first.max() + 1])
        numbers = groups(weights * np.sign(factors)[:, None])[patterns.first] + 1
        known = np.isfinite(readings.values).any(axis=1)
        against_ground = known & (np.count_nonzero(readings.sense, axis=1) == 1)
        first, second = _neighbour_pairs(readings, against_ground)
        rows = np.flatnonzero(known & ~against_ground)
        unit_rows = scipy.sparse.diags_array(1 / np.where(against_ground, readings.sense.sum(axis=1), 1)).tocsr()
        mixing = scipy.sparse.vstack([unit_rows[rows], unit_rows[first] - unit_rows[second]], "csr")
        frames = mixing @ readings.values
        origins = np.concatenate([rows, first])
        values, noise = mean_frame(np.where(np.abs(frames) < 1e-50, 0, frames))  # Their squares would underflow.
        if readings.noise_level and np.isfinite(values).any():
            noise[:] = stated_noise(readings.noise_level, values[np.isfinite(values)]) / np.sqrt(frames.shape[1])
        pairs = (
            Patterns.of(readings.drive[origins], mixing @ readings.sense) if against_ground.any() else patterns[rows]
        )
        recording = cls(pairs, values, noise, numbers[origins], mixing)
        return recording._in_standard_form()[np.isfinite(values)]

    def _in_standard_form(self) -> Self:
        """A copy with its patterns in the standard form, and its impedances scaled to match."""
        weights, factors = _standard_form(self.pairs.weights)
        first, second = self.pairs.first, self.pairs.second
        pairs = Patterns(weights, first, second).compacted()
        return replace(self, pairs=pairs).scaled(1 / (factors[first] * factors[second]))

    @property
    def drive(self) -> Array:
        """Each reading's pattern of currents (R, L), which carries one unit."""
        return self.pairs.weights[self.pairs.first]

    @property
    def sense(self) -> Array:
        """Each reading's weights (R, L) of the electrodes' voltages."""
        return self.pairs.weights[self.pairs.second]

    @property
    def count(self) -> int:
        """The number of electrodes, L."""
        return self.pairs.weights.shape[1]

    @cached_property
    def roles(self) -> Array:
        """Masks (2, R, L) of the electrodes that each reading drives, and of those that it senses."""
        return (self.pairs.weights != 0)[np.array([self.pairs.first, self.pairs.second])]

    @property
    def values(self) -> Array:
        """The real parts (R,) of the impedances, which are what the diagnosis examines."""
        return self.impedances.real

    def __len__(self) -> int:
        return len(self.impedances)

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def scaled(self, factor: complex | Array) -> Self:
        """A copy whose impedances are multiplied by one `factor` or by one (R,) each. The noise and `mixing` follow."""
        mixing, noise = self.mixing, self.noise
        if len(self):
            mixing = scipy.sparse.diags_array(np.full(len(self), factor)).tocsr() @ mixing
        real = np.hypot(factor.real * noise.real, factor.imag * noise.imag)
        imaginary = np.hypot(factor.imag * noise.real, factor.real * noise.imag)
        return replace(self, impedances=factor * self.impedances + 0j, noise=real + 1j * imaginary, mixing=mixing)

    def turned(self, order: Array) -> Self:
        """A copy in which electrode k, from 0, has become `order`[k], brought back to the standard form."""
        return self.reordered(order)._in_standard_form()

    def reordered(self, order: Array) -> Self:
        """A copy in which electrode k has become `order`[k]. Unlike `turned`, it keeps each reading's sign."""
        return replace(self, pairs=replace(self.pairs, weights=self.pairs.weights[:, np.argsort(order)]))

    @cached_property
    def driven(self) -> Array:
        """A mask (R,) of the readings that sense on an electrode which carries current."""
        return (self.roles[0] & self.roles[1]).any(axis=1)

    @cached_property
    def wide(self) -> Array:
        """A mask (R,) of the readings whose drive has more than two electrodes."""
        return np.count_nonzero(self.pairs.weights, axis=1)[self.pairs.first] > 2

    @cached_property
    def uses(self) -> Array:
        """A mask (R, L) of the readings that a fault of each electrode would spoil.

        Driving does not count in a `wide` drive, where a faulty electrode spoils all readings or none.
        """
        return self.roles[1] | (self.roles[0] & ~self.wide[:, None])

    @cached_property
    def patterns(self) -> Array:
        """Labels (2, R) of the drives and of the senses, which are equal where the weights are."""
        return groups(self.pairs.weights)[np.array([self.pairs.first, self.pairs.second])]

    @cached_property
    def partners(self) -> Array:
        """The index (R,) of each reading's reciprocal, or −1 if it has none or is its own.

        The reciprocal reading has the drive and the sense exchanged, and physics makes the two equal.
        """
        drives, senses = self.patterns
        return np.where(drives != senses, _lookup(np.column_stack([senses, drives]), self.patterns.T), -1)

    @cached_property
    def reciprocals(self) -> Array:
        """The real value (R,) of each reading's reciprocal, or NaN if it has none."""
        return np.where(self.partners >= 0, self.values[self.partners], np.nan)

    def matches(self, other: "Recording") -> Array:
        """The index (R,) in `other` of each of these readings, or else of its reciprocal, or −1 if it has neither."""
        numbers = np.split(groups(np.vstack([self.pairs.weights, other.pairs.weights])), [len(self.pairs.weights)])
        both = zip(numbers, (self.pairs, other.pairs), strict=True)
        keys, other_keys = (labels[np.column_stack([pairs.first, pairs.second])] for labels, pairs in both)
        same = _lookup(keys, other_keys)
        return np.where(same >= 0, same, _lookup(keys[:, ::-1], other_keys))

    def in_common(self, other: "Recording") -> tuple[Self, "Recording"]:
        """This recording and the `other`, both reduced to the readings that match, in this one's order."""
        matches = self.matches(other)
        return self[matches >= 0], other[matches[matches >= 0]]

    def in_pairs(self) -> "Recording | None":
        """Combine the readings linearly into those of the L drives between neighbouring electrodes, for each sense.

        The result is None unless the drives that go with each sense span all currents.
        """
        count = self.count
        blocks = []
        pairs = _standard_form(np.eye(count) - np.roll(np.eye(count), 1, axis=1))[0]
        last_drive, weights = np.zeros(0), np.zeros(0)  # Senses often share their drives, and so the pseudoinverse.
        order = np.argsort(self.patterns[1], kind="stable")
        firsts = np.unique(self.patterns[1][order], return_index=True)[1]
        for drive in np.split(self.drive[order], firsts[1:]) if len(self) else ():
            if not np.array_equal(drive, last_drive):
                last_drive, weights = drive, pairs @ np.linalg.pinv(drive, rcond=1e-6)
            if not np.allclose(weights @ drive, pairs, atol=0.02):
                return None
            blocks.append(weights)
        if not blocks:
            return None
        combining = scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, blocks)), "csr")
        by_sense = self[order]
        drives, senses = np.tile(pairs, (len(blocks), 1)), np.repeat(by_sense.sense[firsts], count, axis=0)
        noise = by_parts(lambda part: np.sqrt(combining**2 @ part**2), by_sense.noise)
        numbers = np.zeros(len(drives), int)
        return Recording(
            Patterns.of(drives, senses), combining @ by_sense.impedances, noise, numbers, combining @ by_sense.mixing
        )


def groups(rows: Array) -> Array:
    """Label each row with a number from 0, which is the same for rows that agree when rounded to four decimals."""
    return numbered(np.round(rows, 4) + 0.0)


def _lookup(wanted: Array, rows: Array) -> Array:
    """The index of the last of the integer `rows` (·, 2) that equals each `wanted` row, or −1 if none does."""
    keys, asked = (pairs @ np.array([1 << 31, 1]) for pairs in (np.vstack([[-1, -1], rows]), wanted))
    order = np.argsort(keys, kind="stable")
    nearest = order[np.searchsorted(keys, asked, "right", order) - 1]
    return np.where(keys[nearest] == asked, nearest - 1, -1)


def _standard_form(weights: Array) -> tuple[Array, Array]:
    """The patterns `weights` (K, L) in the standard form, and the signed factors (K,) that were divided out of them."""
    large = np.abs(weights) > 1e-6 * np.abs(weights).max(axis=1, keepdims=True, initial=0)
    means = (weights * large).sum(axis=1, keepdims=True) / large.sum(axis=1, keepdims=True)
    weights = np.where(large, weights - means, 0)
    leading = weights[np.arange(len(weights)), large.argmax(axis=1)]
    factors = np.abs(weights).sum(axis=1) / 2 * np.sign(leading)
    return weights / factors[:, None], factors


def _neighbour_pairs(readings: Readings, against_ground: Array) -> tuple[Array, Array]:
    """Pair up the rows that read against the ground under one drive, so that their differences hold all they tell.

    The result is the two arrays of row indices. Under each drive, every electrode is paired with the next, in a closed
    chain. If the drive is a pair, a second chain runs through only the electrodes that carry no current, so that it
    stays whole when the readings on driven electrodes are left out.
    """
    rows = np.flatnonzero(against_ground)
    drives = np.unique(readings.drive[rows], axis=0, return_inverse=True)[1]
    electrodes = np.abs(readings.sense).argmax(axis=1)
    pairs = []
    for number in np.unique(drives):
        drive_rows = rows[drives == number]
        repeats = np.array(
            [
                np.count_nonzero(electrodes[drive_rows[:index]] == electrodes[row])
                for index, row in enumerate(drive_rows)
            ]
        )
        for repeat in np.unique(repeats):  # A drive may have been applied more than once.
            chain = drive_rows[repeats == repeat]
            chain = chain[np.argsort(electrodes[chain])]
            idle = chain[readings.drive[chain, electrodes[chain]] == 0]
            for members in (chain, idle) if np.count_nonzero(readings.drive[chain[0]]) == 2 else (chain,):
                links = list(zip(members, np.roll(members, -1), strict=True))
                pairs += links if len(members) >= 3 else links[:-1]  # A shorter chain cannot be closed.
    first, second = np.array(list(dict.fromkeys(pairs)), int).reshape(-1, 2).T
    return first, second

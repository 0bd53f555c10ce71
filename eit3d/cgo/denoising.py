"""How much noise the data holds, and how to damp it."""

from dataclasses import dataclass, replace

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.data import operator_norm
from eit3d.runtime.arrays import Array, joined, parts

_ROUND_OFF = 1e-34
_SOUGHT = 15
"""The highest degree in which eigenvalues are sought. Beyond it those of a model's errors would stand out."""
_LEAST_SIGNAL = 0.02
"""The signal that any block is taken to hold, as a share of its noise."""


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """`variances` (parts, N+1, N+1) of D's entries by pair of degrees, and the ‖·‖_Y `level` of such noise.

    `source` says where they came from, and `measured_level` is what the data alone suggests. The image fills the
    `share` of the ball, and only so much of the noise gets into it.
    """

    variances: Array
    level: float
    source: str
    measured_level: float
    share: float = 1.0

    @property
    def warnings(self) -> list[str]:
        """A word if the data is far noisier than it is said to be, or its imaginary part than its real one."""
        found, (real, *imaginary) = [], self.variances.mean(axis=(1, 2)) ** 0.5
        if self.measured_level > max(3 * self.level, 1e-13):
            found.append(
                f"the data looks noisier, {self.measured_level:.2g}, than its stated level of {self.level:.2g}"
            )
        if imaginary and imaginary[0] > max(3 * real, 1e-12):
            found.append(
                f"the imaginary part is {imaginary[0] / real:.0f} times as noisy as the real part, and so lowers M; "
                "--real gives a sharper conductivity"
            )
        return found


def estimate_noise(matrix: Array, stated_level: float | None) -> NoiseEstimate:
    """The true D is symmetric and decays with the degree, so what is not, or does not, is noise."""
    variances, samples, source, random = [], [], "the antisymmetric part", np.random.default_rng(0)
    for part in parts(matrix):
        found, sample = _antisymmetric_variances(part), (part - part.T) / np.sqrt(2)
        if (plateau := max(_plateau(part), _ROUND_OFF)) > 4 * found.max():
            found, source = np.full_like(found, 2 * plateau), "the highest degrees"
            sample = np.sqrt(2 * plateau) * np.pad(random.normal(size=part[1:, 1:].shape), (1, 0))
        variances.append(np.pad(found[1:, 1:] + _ROUND_OFF, (1, 0)))
        samples.append(sample)
    level = operator_norm(joined(samples))
    if stated_level is None:
        return NoiseEstimate(np.array(variances), level, source, level)
    return NoiseEstimate(np.array(variances) * (stated_level / level) ** 2, stated_level, "the stated level", level)


def no_noise(matrix: Array, level: float | None) -> NoiseEstimate:
    """The estimate for a matrix whose noise, of that `level` if known, has been dealt with already."""
    side = harmonics.degree_of(matrix) + 1
    return NoiseEstimate(np.full((len(parts(matrix)), side, side), _ROUND_OFF), max(level or 0, 1e-16), "none", 0.0)


def holds_signal(matrix: Array, noise: NoiseEstimate) -> bool:
    """Whether in either part the degrees up to some n hold more power than noise can, by six standard deviations."""
    if noise.source == "none":  # What it has at high degrees is an object at the wall.
        return bool(matrix.any())
    return any(map(_holds_signal, parts(matrix), noise.variances))


def is_real_but_for_noise(matrix: Array, noise: NoiseEstimate) -> bool:
    """Whether a complex matrix has a signal in its real part alone. The other's noise would only lower M."""
    return np.iscomplexobj(matrix) and list(map(_holds_signal, parts(matrix), noise.variances)) == [True, False]


def _holds_signal(matrix: Array, variances: Array) -> bool:
    variances = np.maximum((variances + variances.T) / 4, _plateau(matrix))[1:, 1:]
    excess = harmonics.sum_by_degree(harmonics.sum_by_degree((matrix + matrix.T) ** 2 / 4), 1)[1:, 1:] / variances
    for n in range(1, min(len(excess), 6) + 1):
        entries = (harmonics.count(n) - 1) ** 2
        if excess[:n, :n].sum() > 1.3 * entries + 6 * 2 * np.sqrt(entries):
            return True
    return False


def shrink(matrix: Array, variances: Array) -> tuple[Array, Array]:
    """Damp each pair of degrees of a real matrix by its Wiener factor.

    Gives the matrix, and the variances of its errors, which count the signal that was lost as well.
    """
    sizes = 2 * np.arange(len(variances)) + 1
    # Noise alone makes a block's power scatter, and a margin of three deviations keeps such blocks out.
    margin = 1 + 3 * np.sqrt(2 * (1 + np.eye(len(sizes))) / np.outer(sizes, sizes))
    powers = np.maximum(block_means(matrix**2), 1e-300)
    factors = np.clip(1 - margin * variances / powers, 0, 1)
    factors = np.minimum(factors, factors.T)  # exactly symmetric, so that a symmetric matrix stays so
    signals = np.maximum(powers - variances, _LEAST_SIGNAL * variances)
    return matrix * _per_entry(factors), factors**2 * variances + (1 - factors) ** 2 * signals


def drawn_noise(
    matrix: Array, damped: Array, noise: NoiseEstimate, symmetrized: bool, random: np.random.Generator
) -> Array:
    """One draw of the real part's `noise`, as much of it as stays where a `matrix` has been `damped`."""
    errors = random.normal(size=matrix.shape) * np.sqrt(_per_entry(noise.variances[0]))
    if symmetrized:
        matrix, errors = (matrix + matrix.T) / 2, (errors + errors.T) / 2
    factors = block_means(damped.real**2) / np.maximum(block_means(matrix.real**2), 1e-300)
    return errors * np.sqrt(_per_entry((factors + factors.T) / 2))


def of_low_rank(matrix: Array, noise: NoiseEstimate) -> tuple[Array, NoiseEstimate]:
    """D without the eigenvalues that noise could make, and the noise that stays in it.

    A small change that lies deep has few eigenvalues, those of its first multipoles, while noise has all.
    """
    matrices, variances = zip(*map(_of_low_rank, parts(matrix), noise.variances), strict=True)
    return joined(matrices), replace(noise, variances=np.array(variances))


def _of_low_rank(matrix: Array, variances: Array) -> tuple[Array, Array]:
    """White noise in K rows has eigenvalues up to 2√K, give or take K^(−1/6), and lifts a true one λ to λ + K/λ.

    They are sought in those leading degrees where most stand out, and their vectors then go on to all degrees.
    """
    variances = (variances + variances.T) / 4
    scales = (np.diag(variances)[harmonics.degrees(len(variances) - 1)] + _ROUND_OFF) ** 0.25
    white, found = np.pad(((matrix + matrix.T) / 2 / np.outer(scales, scales))[1:, 1:], (1, 0)), []
    for size in map(harmonics.count, range(min(len(variances) - 1, _SOUGHT), 0, -3)):
        values, vectors = np.linalg.eigh(white[:size, :size])
        kept = np.abs(values) > 2 * size**0.5 + 5 * size ** (-1 / 6)
        true = np.sign(values[kept]) * np.sqrt(values[kept] ** 2 - 4 * size)
        found.append((true, white[:, :size] @ vectors[:, kept] / values[kept]))
    values, vectors = max(found, key=lambda each: len(each[0]))
    leverages = harmonics.sum_by_degree((np.linalg.qr(vectors).Q ** 2).sum(axis=1)) / (
        2 * np.arange(len(variances)) + 1
    )
    hidden = leverages[:-1] / 4  # The next multipole may lie hidden in the noise.
    leverages[1:] = leverages[1:].clip(min=hidden)
    shares = 1 - np.outer(1 - leverages, 1 - leverages)
    return vectors * values @ vectors.T * np.outer(scales, scales), 2 * variances * shares + _ROUND_OFF


def _antisymmetric_variances(matrix: Array) -> Array:
    """Fit a + b n′² for column degree n′, which covers white noise and noise in proportion to each pattern."""
    measured = block_means((matrix - matrix.T) ** 2)[1:, 1:]
    squares = (np.arange(len(measured) + 1) / len(measured)) ** 2
    sums = squares[1:, None] + squares[1:]
    a, b = float(measured.mean()) / 2, 0.0
    if len(measured) >= 4:
        b, twice_a = np.polyfit(sums.ravel(), measured.ravel(), 1, w=1 / (0.3 + sums.ravel()))
        a, b = (max(twice_a / 2, 0), b) if b > 0 else (a, 0.0)
    return np.tile(a + b * squares, (len(squares), 1))


def _plateau(matrix: Array) -> float:
    """The variance of the symmetric part at the highest degree, if it has stopped falling by then, or else 0."""
    degree = harmonics.degree_of(matrix)
    lower = 3 * degree // 4
    if degree < 8:
        return 0.0
    # Medians pass over the few large entries that an inclusion near the boundary makes.
    last, earlier = (
        np.median(((matrix[rows, 1 : rows.stop] + matrix[1 : rows.stop, rows].T) / 2) ** 2) / 0.455
        for rows in (harmonics.block(degree), harmonics.block(lower))
    )
    return float(last) if last > 0.5 * earlier else 0.0


def block_means(values: Array) -> Array:
    """The mean of a matrix in each pair of degrees."""
    sizes = 2 * np.arange(harmonics.degree_of(values) + 1) + 1
    return harmonics.sum_by_degree(harmonics.sum_by_degree(values), 1) / np.outer(sizes, sizes)


def _per_entry(blocks: Array) -> Array:
    n = harmonics.degrees(len(blocks) - 1)
    return blocks[n][:, n]


def without_hidden_part(matrix: Array, noise: NoiseEstimate, stated: bool) -> tuple[Array, NoiseEstimate]:
    """The real part and its noise, if the imaginary part holds no signal. A `stated` level is shared by the two."""
    if not is_real_but_for_noise(matrix, noise):
        return matrix, noise
    level = noise.level * float(noise.variances[0].sum() / noise.variances.sum()) ** 0.5
    return matrix.real.copy(), estimate_noise(matrix.real.copy(), level if stated else None)

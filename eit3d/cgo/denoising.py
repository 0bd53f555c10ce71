"""Estimating the noise in the data D = Λγ − Λ1, and damping it.

A block of D is the (2n+1) × (2n′+1) entries of one pair of degrees (n, n′). The noise is modelled by one variance for
each block. The real and the imaginary part of a complex D are treated separately.
"""

from dataclasses import dataclass, replace

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.data import operator_norm
from eit3d.runtime.arrays import Array, from_parts, parts

_ROUND_OFF = 1e-34
"""The least variance of an entry, which stands for round-off and keeps quotients finite."""
_EIGENVALUE_DEGREE = 15
"""The highest degree in which D's eigenvalues are sought. Beyond it those of a model's errors would stand out."""
_LEAST_SIGNAL = 0.02
"""The least signal power that any block is taken to hold, as a share of its noise power."""


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The noise in the data D: the `variances` of its entries, and the `level` ε = ‖·‖_Y of such noise.

    `variances` (parts, N+1, N+1) has one value for each pair of degrees, in the real and in any imaginary part.
    `source` says in words where they came from, and `measured_level` is the level that the data alone suggests. The
    image fills the `share` of the ball, and only so much of the noise gets into it.
    """

    variances: Array
    level: float
    source: str
    measured_level: float
    share: float = 1.0

    @property
    def warnings(self) -> list[str]:
        """Warnings if the data is far noisier than stated, or its imaginary part far noisier than its real part."""
        messages = []
        real, *imaginary = self.variances.mean(axis=(1, 2)) ** 0.5
        if self.measured_level > max(3 * self.level, 1e-13):
            messages.append(
                f"the data looks noisier, {self.measured_level:.2g}, than its stated level of {self.level:.2g}"
            )
        if imaginary and imaginary[0] > max(3 * real, 1e-12):
            messages.append(
                f"the imaginary part is {imaginary[0] / real:.0f} times as noisy as the real part, and so lowers M; "
                "--real gives a sharper conductivity"
            )
        return messages


def estimate_noise(matrix: Array, stated_level: float | None) -> NoiseEstimate:
    """Estimate the noise in D = `matrix` from the matrix itself.

    The true D is symmetric and decays with the degree. So the antisymmetric part is noise, and so is a plateau at the
    highest degrees, which is used if it is much larger, as it is for symmetrised data. With a `stated_level` ε the
    variances keep their proportions, and are scaled to that level.
    """
    variances, samples = [], []
    source = "the antisymmetric part"
    random = np.random.default_rng(0)
    for part in parts(matrix):
        part_variances = _antisymmetric_variances(part)
        sample = (part - part.T) / np.sqrt(2)  # a matrix like the noise, whose norm is the level
        plateau = max(_plateau(part), _ROUND_OFF)
        if plateau > 4 * part_variances.max():
            source = "the highest degrees"
            part_variances = np.full_like(part_variances, 2 * plateau)
            sample = np.sqrt(2 * plateau) * np.pad(random.normal(size=part[1:, 1:].shape), (1, 0))
        variances.append(np.pad(part_variances[1:, 1:] + _ROUND_OFF, (1, 0)))
        samples.append(sample)
    level = operator_norm(from_parts(samples))
    if stated_level is None:
        return NoiseEstimate(np.array(variances), level, source, level)
    return NoiseEstimate(np.array(variances) * (stated_level / level) ** 2, stated_level, "the stated level", level)


def no_noise(matrix: Array, level: float | None) -> NoiseEstimate:
    """Make an estimate of round-off alone, for a matrix whose noise (of `level`, if known) is dealt with already."""
    side = harmonics.degree_of(matrix) + 1
    return NoiseEstimate(np.full((len(parts(matrix)), side, side), _ROUND_OFF), max(level or 0, 1e-16), "none", 0.0)


def holds_signal(matrix: Array, noise: NoiseEstimate) -> bool:
    """Whether the real or the imaginary part of D = `matrix` has significantly more power than its `noise`."""
    if noise.source == "none":  # In a matrix without noise, power at high degrees is an object at the wall.
        return bool(matrix.any())
    return any(map(_holds_signal, parts(matrix), noise.variances))


def is_real_but_for_noise(matrix: Array, noise: NoiseEstimate) -> bool:
    """Whether a complex D has a signal in its real part alone. The imaginary part's noise would only lower M."""
    return np.iscomplexobj(matrix) and list(map(_holds_signal, parts(matrix), noise.variances)) == [True, False]


def _holds_signal(matrix: Array, variances: Array) -> bool:
    """Test the symmetric part of a real D for a signal, given the `variances` (N+1, N+1) of its noise.

    There is one if, for some n ≤ 6, the power in the degrees up to n exceeds 1.3 times that of noise by six standard
    deviations.
    """
    variances = np.maximum((variances + variances.T) / 4, _plateau(matrix))[1:, 1:]
    excess = harmonics.sum_by_degree(harmonics.sum_by_degree((matrix + matrix.T) ** 2 / 4), 1)[1:, 1:] / variances
    for n in range(1, min(len(excess), 6) + 1):
        entries = (harmonics.count(n) - 1) ** 2
        if excess[:n, :n].sum() > 1.3 * entries + 6 * 2 * np.sqrt(entries):
            return True
    return False


def shrink(matrix: Array, variances: Array) -> tuple[Array, Array]:
    """Damp each block of a real D = `matrix` by its Wiener factor, given the `variances` (N+1, N+1) of its noise.

    Returns the damped matrix, and the variances (N+1, N+1) of its errors, which count the lost signal as well.
    """
    sizes = 2 * np.arange(len(variances)) + 1
    # Noise alone makes a block's power scatter, and a margin of three deviations keeps such blocks out.
    margin = 1 + 3 * np.sqrt(2 * (1 + np.eye(len(sizes))) / np.outer(sizes, sizes))
    powers = np.maximum(block_means(matrix**2), 1e-300)
    factors = np.clip(1 - margin * variances / powers, 0, 1)
    factors = np.minimum(factors, factors.T)  # exactly symmetric, so that a symmetric matrix stays so
    signals = np.maximum(powers - variances, _LEAST_SIGNAL * variances)
    return matrix * _per_entry(factors), factors**2 * variances + (1 - factors) ** 2 * signals


def truncate_eigenvalues(matrix: Array, noise: NoiseEstimate) -> tuple[Array, NoiseEstimate]:
    """Drop those eigenvalues of D = `matrix` that noise could make. Returns that D, and the noise that stays in it.

    A small change that lies deep has few eigenvalues, those of its first multipoles, while noise has all.
    """
    matrices, variances = zip(*map(_of_low_rank, parts(matrix), noise.variances), strict=True)
    return from_parts(matrices), replace(noise, variances=np.array(variances))


def _of_low_rank(matrix: Array, variances: Array) -> tuple[Array, Array]:
    """Keep the significant eigenvalues of a real D. Returns that matrix, and the variances (N+1, N+1) left in it.

    The symmetric part is scaled so that its noise is white. White noise in k rows has eigenvalues up to 2√k, give or
    take k^(−1/6), and lifts a true eigenvalue λ to λ + k/λ. The eigenvalues are sought in the leading submatrix in
    which most stand out, and their vectors are then extended to all degrees.
    """
    variances = (variances + variances.T) / 4
    scales = (np.diag(variances)[harmonics.degrees(len(variances) - 1)] + _ROUND_OFF) ** 0.25
    whitened = np.pad(((matrix + matrix.T) / 2 / np.outer(scales, scales))[1:, 1:], (1, 0))
    eigenpairs = []
    for size in map(harmonics.count, range(min(len(variances) - 1, _EIGENVALUE_DEGREE), 0, -3)):
        values, vectors = np.linalg.eigh(whitened[:size, :size])
        kept = np.abs(values) > 2 * size**0.5 + 5 * size ** (-1 / 6)
        unbiased = np.sign(values[kept]) * np.sqrt(values[kept] ** 2 - 4 * size)
        eigenpairs.append((unbiased, whitened[:, :size] @ vectors[:, kept] / values[kept]))
    values, vectors = max(eigenpairs, key=lambda pair: len(pair[0]))
    sizes = 2 * np.arange(len(variances)) + 1
    leverages = harmonics.sum_by_degree((np.linalg.qr(vectors).Q ** 2).sum(axis=1)) / sizes
    hidden = leverages[:-1] / 4  # The next multipole may lie hidden in the noise.
    leverages[1:] = leverages[1:].clip(min=hidden)
    shares = 1 - np.outer(1 - leverages, 1 - leverages)
    return vectors * values @ vectors.T * np.outer(scales, scales), 2 * variances * shares + _ROUND_OFF


def _antisymmetric_variances(matrix: Array) -> Array:
    """Estimate the variances (N+1, N+1) of the noise in a real D from D − Dᵀ.

    They are fitted as a + b n′² for column degree n′, which covers white noise and noise in proportion to each pattern.
    """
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
    # The median of the square of a standard normal variable is 0.455.
    last, earlier = (
        np.median(((matrix[rows, 1 : rows.stop] + matrix[1 : rows.stop, rows].T) / 2) ** 2) / 0.455
        for rows in (harmonics.block(degree), harmonics.block(lower))
    )
    return float(last) if last > 0.5 * earlier else 0.0


def block_means(values: Array) -> Array:
    """The mean (N+1, N+1) of a matrix ((N+1)², (N+1)²) over each pair of degrees."""
    sizes = 2 * np.arange(harmonics.degree_of(values) + 1) + 1
    return harmonics.sum_by_degree(harmonics.sum_by_degree(values), 1) / np.outer(sizes, sizes)


def _per_entry(blocks: Array) -> Array:
    """Repeat one value for each pair of degrees (N+1, N+1) over the entries ((N+1)², (N+1)²) of its block."""
    n = harmonics.degrees(len(blocks) - 1)
    return blocks[n][:, n]


def drop_noisy_imaginary_part(matrix: Array, noise: NoiseEstimate, stated: bool) -> tuple[Array, NoiseEstimate]:
    """Drop the imaginary part of D = `matrix` if it is noise alone, and return the matrix with its noise.

    If the noise level was `stated`, it was that of both parts, and the real part keeps its share of it.
    """
    if not is_real_but_for_noise(matrix, noise):
        return matrix, noise
    level = noise.level * float(noise.variances[0].sum() / noise.variances.sum()) ** 0.5
    return matrix.real.copy(), estimate_noise(matrix.real.copy(), level if stated else None)

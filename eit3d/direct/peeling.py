"""Taking a known baseline off Dirichlet-to-Neumann data, which leaves the data of the change alone in a uniform ball.

Where the change lies, the baseline's fields times √γ₀ are harmonic polynomials h P, and its Green's function exceeds
the uniform ball's by h Q hᵀ. So with X = P⁻ᵀ (Λγ − Λγ₀) P⁻¹, the contrast γ/γ₀ has

    D = X (I − Q X)⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.data import BoundaryData
from eit3d.boundary.layers import Layers, is_concentric
from eit3d.cgo.denoising import NoiseEstimate, block_means, estimate_noise, holds_signal, shrink
from eit3d.electrodes.tank_fit import SPREAD
from eit3d.electrodes.tolerances import DRIFT, LEAST_CHANGE, MODEL_LIMIT
from eit3d.fem.baseline_fields import baseline_fields
from eit3d.geometry.admittivity import over
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import ORIGIN, UNIT_BALL, Ball
from eit3d.linear.estimate import SIGNIFICANT
from eit3d.runtime.arrays import Array, joined, parts, squared
from eit3d.runtime.parallel import Comm, on_root

_DEGREE = 25
"""The highest that finite elements compute for a baseline. Higher ones hardly pass through it."""
_LAYER_ERROR, _POWERS = 2e-3, (3, 4, 5, 6)
"""Two meshes of a baseline differ by this share of its D at that degree, times such powers of the degree."""
_REFLECTED = 12
"""The highest degree that is corrected for Q, which would amplify the noise of higher ones."""
_DEEP = 6
"""The degrees below this reach the whole ball."""
_STEP = 0.05
"""Of the logarithm of a part's conductivity, for the derivative by that."""


@dataclass(frozen=True, eq=False)
class Peeled:
    """D = `matrix` of the contrast to a `baseline`, whose values may have been fitted, and its `noise`."""

    matrix: Array
    noise: NoiseEstimate
    baseline: Baseline
    warnings: list[str]


def peel(
    data: BoundaryData,
    reference: BoundaryData | None,
    baseline: Baseline,
    fit: bool | None,
    level: float | None,
    comm: Comm,
) -> Peeled:
    """A `reference` takes the place of the baseline's own data. `level` is a stated one of the noise.

    The baseline's values are `fit`, or if that is None, where the data calls for it. Collective.
    """
    if not baseline.within and (baseline.phantom.inclusions or baseline.phantom.function):
        baseline = replace(baseline, within=(int(baseline.phantom.part(np.zeros((1, 3)))[0]),))
    core = int(baseline.phantom.part(np.zeros((1, 3)))[0])
    exact = is_concentric(baseline.phantom) and baseline.within in ((), (core,))
    recordings = [data, reference] if reference else [data]
    degree = min([each.degree for each in recordings] + [_DEGREE] * (not exact))
    n = harmonics.degrees(degree)
    maps = [each.background_admittivity * each.dtn[: len(n), : len(n)] for each in recordings]

    def model(phantom: Phantom, order: int | None = None) -> Array:
        if is_concentric(phantom):
            return phantom.background_admittivity * np.diag(n + Layers.of(phantom, degree).eigenvalues[n])
        found = baseline_fields(replace(baseline, phantom=phantom), degree, order, comm)
        return phantom.background_admittivity * (np.diag(n) + found["D"])

    phantom, warnings = baseline.phantom, []
    own = harmonics.sum_by_degree(np.diag(model(phantom)) - n * phantom.background_admittivity) / np.bincount(n)
    errors = [np.diag(_LAYER_ERROR * own[n] * (n / _DEGREE) ** power) for power in _POWERS]
    variances = on_root(comm, lambda: estimate_noise(maps[-1], None).variances.sum(axis=0))
    explain = partial(_explained, variances=variances, errors=errors)
    if fit is not False:
        phantom = _fitted(maps[-1], explain, phantom, model, fit is None, comm)
        baseline = replace(baseline, phantom=phantom)
    change = maps[0] - (maps[1] if reference else model(phantom))
    change = change - np.tensordot(on_root(comm, partial(explain, change, [], np.zeros(0)))[0], errors, 1)
    change = over(change, phantom.background_admittivity)
    layers = Layers.of(_as_balls(phantom), degree)
    if exact:
        inverse = np.diag(1 / (layers.transmission * np.sqrt(phantom.relative(np.zeros((1, 3)))))[n])
    else:
        found = baseline_fields(baseline, degree, None, comm)
        inverse = np.linalg.inv(found["P"])
        if found["missed"] > MODEL_LIMIT:
            warnings.append(
                "the change may lie in several parts of the baseline, or in one with holes, so its image is distorted; "
                "name one solid part with --within"
            )
    levels = [abs(each.background_admittivity) * (level or each.noise_level or np.nan) for each in recordings]
    stated = float(np.linalg.norm(levels) / abs(phantom.background_admittivity))
    reflection = layers.reflection[n] * (core in baseline.within)
    matrix, noise = on_root(comm, lambda: _within(change, stated if stated > 0 else None, inverse, reflection))
    share = Samples.of(baseline.room(UNIT_BALL)).volumes.sum() / (4 / 3 * np.pi) if baseline.within else 1.0
    return Peeled(matrix, replace(noise, share=min(share, 1)), baseline, warnings)


def _within(change: Array, level: float | None, inverse: Array, reflection: Array) -> tuple[Array, NoiseEstimate]:
    """D and its noise, for the `inverse` of P and the diagonal of Q."""
    noise, matrix = estimate_noise(change, level), inverse.T @ change @ inverse
    gains = block_means(squared(inverse.T)) * (2 * np.arange(noise.variances.shape[1]) + 1)
    variances = gains @ noise.variances @ gains.T
    variances = np.array([variances.mean(axis=0)] * len(parts(matrix))) if np.iscomplexobj(inverse) else variances
    damped = [shrink((x + x.T) / 2, (v + v.T) / 4)[0] for x, v in zip(parts(matrix), variances, strict=True)]
    low = slice(harmonics.count(_REFLECTED))
    signal = joined(damped)[low, low]
    matrix[low, low] += np.linalg.solve(np.eye(len(signal)) - signal * reflection[low], signal) - signal
    return matrix, replace(noise, variances=variances)


def _as_balls(phantom: Phantom) -> Phantom:
    """The inclusions that hold the origin, as concentric balls of about their size. Their Q stands for the true one."""
    around = (each for each in phantom.inclusions if each.shape.level(np.zeros(3)) < 1)
    balls = (replace(each, shape=Ball(ORIGIN, float(np.cbrt(each.shape.half_widths.prod())))) for each in around)
    return replace(phantom, inclusions=tuple(balls), function=None)


def _fitted(
    measured: Array,
    explain: Callable[..., tuple[Array, float]],
    stated: Phantom,
    model: Callable[..., Array],
    if_needed: bool,
    comm: Comm,
) -> Phantom:
    """With the factor on each part that explains Λγ best, or as `stated` if that is no better beyond doubt."""
    count, exact, phantom, slopes = len(stated.part_values), is_concentric(stated), stated, list[Array]()
    logarithms = np.zeros(count)
    for turn in range(12 if exact else 3):
        if exact or not slopes:  # Coarser elements will do for these, and their sum is the map itself.
            base = model(phantom, 2)
            size = 1e-6 if exact else _STEP
            others = [(model(phantom.with_factors(1 + size * each), 2) - base) / size for each in np.eye(count)[1:]]
            slopes = [base - sum(others), *others]
        step, score = on_root(comm, partial(explain, measured - model(phantom), slopes, logarithms))
        step = step[:count]
        if if_needed and not turn and (score < SIGNIFICANT**2 or np.abs(step).max() < LEAST_CHANGE):
            break
        logarithms = logarithms + step / max(2 * np.abs(step).max(), 1)
        phantom = stated.with_factors(np.exp(logarithms))
        if np.abs(step).max() < (1e-5 if exact else _STEP / 5):
            break
    return phantom


def _explained(
    left: Array, slopes: list[Array], logarithms: Array, variances: Array, errors: list[Array]
) -> tuple[Array, float]:
    """The coefficients of the `slopes` and of a mesh's `errors` that best explain what is `left`, and the first's χ².

    Unless they explain all of it, a change is in it too. In the lowest degrees that can look just like a factor, so
    those do not count then, and each other pair of degrees has as its error all that stays unexplained in it.
    """
    columns, count = [*slopes, *errors, (left + left.T) / 2], len(slopes)
    grams = np.array([[block_means(one.conj() * other) for other in columns] for one in columns])
    n, noise = np.arange(len(variances)), (variances + variances.T) / 4 + 1e-12 * grams[-1, -1].real.max() + 1e-60
    prior, stated = np.append([SPREAD**-2] * count, np.ones(len(errors))), np.pad(-logarithms, (0, len(errors)))

    def fitted(first: int, step: Array | None) -> tuple[Array, Array]:
        sizes, excess = np.outer(*[(2 * n + 1) * (n >= first)] * 2), 0.0
        if step is not None:
            weights = np.append(-step, 1)
            excess = np.maximum(np.einsum("k,klnm,l->nm", weights.conj(), grams, weights).real - noise, 0)
        normal = (grams * sizes / (noise + np.sqrt(sizes) * excess)).sum(axis=(2, 3))
        covariance = np.linalg.inv(normal[:-1, :-1] + np.diag(prior))
        return covariance @ (normal[:-1, -1] + prior * stated), covariance[:count, :count]

    step, covariance = fitted(1, None)
    rest = left - np.tensordot(step, columns[:-1], 1)
    if holds_signal(rest, NoiseEstimate(np.array([variances / len(parts(rest))] * len(parts(rest))), 0, "", 0)):
        step = 0 * step
        for _ in range(30):
            step, covariance = fitted(min(_DEEP, len(n) // 2), step)
    return step, float((step[:count].conj() @ np.linalg.solve(covariance, step[:count])).real)


def wall_factor(data: BoundaryData, noise: NoiseEstimate, if_clear: bool) -> complex:
    """The conductivity at the sphere over the stated background, which the highest degrees show.

    It is 1 `if_clear` and they do not agree on another, as they do not where a layer lies beneath.
    """
    last = _isotropic(data.dtn_difference, data.degree)
    if not if_clear:
        return 1 + last
    error = (noise.variances[:, -1, -1].sum() / (2 * data.degree + 1)) ** 0.5 / data.degree
    steady = data.degree >= 8 and abs(_isotropic(data.dtn_difference, 3 * data.degree // 4) - last) < abs(last) / 5
    return 1 + last if steady and abs(last) > max(LEAST_CHANGE, SIGNIFICANT * error) else 1


def map_shows_layer(matrix: Array, noise: NoiseEstimate) -> bool:
    """Whether a degree that stays within a sixth of the radius from the wall changes by 5%, and alike all round."""
    if harmonics.degree_of(matrix) < (n := 8):
        return False
    change, power = abs(_isotropic(matrix, n)) * n, block_means(squared(matrix))[n, n] - noise.variances[:, n, n].sum()
    return bool(change > DRIFT * n and change**2 > (2 * n + 1) * power / 2)


def _isotropic(matrix: Array, degree: int) -> complex:
    """The mean eigenvalue of D at one degree, over that of Λ1."""
    return np.diag(matrix)[harmonics.block(degree)].mean().item() / degree

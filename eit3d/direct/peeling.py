"""Peeling a known baseline γ₀ off Dirichlet-to-Neumann data, which leaves the data of the contrast in a uniform ball.

Λγ is the Dirichlet-to-Neumann map of a conductivity γ, and D = Λγ − Λ1, as matrices in the spherical harmonics. Let h
be the row of harmonic polynomials. Where the change lies, the baseline's fields times √γ₀ are h P for some matrix P,
and its Green's function exceeds the uniform ball's by h Q hᵀ for some matrix Q. So with X = P⁻ᵀ (Λγ − Λγ₀) P⁻¹, the
contrast γ/γ₀ has

    D = X (I − Q X)⁻¹.

For data without a baseline, `wall_factor` and `map_shows_layer` tell what the conductivity at the wall is like.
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
from eit3d.geometry.admittivity import relative_to
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import ORIGIN, UNIT_BALL, Ball
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.runtime.arrays import Array, from_parts, parts, squared
from eit3d.runtime.parallel import Comm, on_root

_FEM_DEGREE = 25
"""The highest degree that finite elements compute for a baseline. Higher degrees hardly pass through one."""
_MESH_ERROR = 2e-3
"""The share of a baseline's D by which two meshes of it differ at the degree `_FEM_DEGREE`."""
_MESH_ERROR_POWERS = (3, 4, 5, 6)
"""The powers of the degree with which a mesh's error may grow. Each gives one term, whose size is fitted."""
_REFLECTED_DEGREE = 12
"""The highest degree that is corrected for Q, which would amplify the noise of higher ones."""
_DEEP_DEGREE = 6
"""The lowest degree to which a baseline is fitted if the data holds a change too. Lower ones reach the whole ball."""
_DIFFERENCE_STEP = 0.05
"""The relative step in a part's conductivity, for the finite difference of a map that finite elements compute."""


@dataclass(frozen=True, eq=False)
class Peeled:
    """Boundary data with a baseline peeled off: the `matrix` D of the contrast in a uniform ball, and its `noise`.

    The values of the `baseline` may have been fitted.
    """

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
    """Take a `baseline` off Dirichlet-to-Neumann `data`, which leaves D of the contrast to it. Collective.

    A measured `reference` takes the place of the baseline's computed map Λγ₀. `fit` says whether the conductivities of
    the baseline's parts are fitted, to the reference or else to the data. If it is None, they are fitted only if the
    data calls for it. `level` is a stated noise level, which overrides that of each recording. Unless the baseline
    names the parts that may change, the change is taken to lie in the part at the centre.
    """
    if not baseline.within and (baseline.phantom.inclusions or baseline.phantom.function):
        baseline = replace(baseline, within=(int(baseline.phantom.part(np.zeros((1, 3)))[0]),))
    central_part = int(baseline.phantom.part(np.zeros((1, 3)))[0])
    is_exact = is_concentric(baseline.phantom) and baseline.within in ((), (central_part,))
    recordings = [data, reference] if reference else [data]
    degree = min(recording.degree for recording in recordings)
    if not is_exact:
        degree = min(degree, _FEM_DEGREE)
    n = harmonics.degrees(degree)
    maps = [recording.background_admittivity * recording.dtn[: len(n), : len(n)] for recording in recordings]

    def map_of(phantom: Phantom, order: int | None = None) -> Array:
        """The map Λγ of a `phantom`: exact for concentric balls, and else by finite elements of an `order`."""
        if is_concentric(phantom):
            return phantom.background_admittivity * np.diag(n + Layers.of(phantom, degree).eigenvalues[n])
        fields = baseline_fields(replace(baseline, phantom=phantom), degree, order, comm)
        return phantom.background_admittivity * (np.diag(n) + fields["D"])

    phantom = baseline.phantom
    warnings = []
    diagonal = np.diag(map_of(phantom)) - n * phantom.background_admittivity
    mean_eigenvalues = harmonics.sum_by_degree(diagonal) / np.bincount(n)
    mesh_errors = [
        np.diag(_MESH_ERROR * mean_eigenvalues[n] * (n / _FEM_DEGREE) ** power) for power in _MESH_ERROR_POWERS
    ]
    variances = on_root(comm, lambda: estimate_noise(maps[-1], None).variances.sum(axis=0))
    fit_coefficients = partial(_fit_coefficients, variances=variances, mesh_errors=mesh_errors)
    if fit is not False:
        phantom = _fitted_phantom(maps[-1], fit_coefficients, phantom, map_of, fit is None, comm)
        baseline = replace(baseline, phantom=phantom)
    change = maps[0] - (maps[1] if reference else map_of(phantom))
    error_sizes = on_root(comm, partial(fit_coefficients, change, [], np.zeros(0)))[0]
    change = change - np.tensordot(error_sizes, mesh_errors, 1)
    change = relative_to(change, phantom.background_admittivity)
    layers = Layers.of(_as_balls(phantom), degree)
    if is_exact:
        p_by_degree = layers.transmission * np.sqrt(phantom.relative(np.zeros((1, 3))))
        p_inverse = np.diag(1 / p_by_degree[n])
    else:
        fields = baseline_fields(baseline, degree, None, comm)
        p_inverse = np.linalg.inv(fields["P"])
        if fields["missed"] > MODEL_LIMIT:
            warnings.append(
                "the change may lie in several parts of the baseline, or in one with holes, so its image is distorted; "
                "name one solid part with --within"
            )
    levels = [
        abs(recording.background_admittivity) * (level or recording.noise_level or np.nan) for recording in recordings
    ]
    stated_level = float(np.linalg.norm(levels) / abs(phantom.background_admittivity))
    reflection = layers.reflection[n] * (central_part in baseline.within)
    matrix, noise = on_root(
        comm, lambda: _contrast_data(change, stated_level if stated_level > 0 else None, p_inverse, reflection)
    )
    volume_share = Samples.of(baseline.room(UNIT_BALL)).volumes.sum() / (4 / 3 * np.pi) if baseline.within else 1.0
    return Peeled(matrix, replace(noise, share=min(volume_share, 1)), baseline, warnings)


def _contrast_data(
    change: Array, level: float | None, p_inverse: Array, reflection: Array
) -> tuple[Array, NoiseEstimate]:
    """The contrast's D = X (I − Q X)⁻¹ and its noise, for a `change` Λγ − Λγ₀ with any stated noise `level`.

    `p_inverse` is P⁻¹, and `reflection` the diagonal of Q. The correction for Q is computed from a denoised X, and only
    up to `_REFLECTED_DEGREE`.
    """
    noise = estimate_noise(change, level)
    matrix = p_inverse.T @ change @ p_inverse
    gains = block_means(squared(p_inverse.T)) * (2 * np.arange(noise.variances.shape[1]) + 1)
    variances = gains @ noise.variances @ gains.T
    if np.iscomplexobj(p_inverse):  # A complex P mixes the noise of the real and the imaginary part.
        variances = np.array([variances.mean(axis=0)] * len(parts(matrix)))
    damped = [
        shrink((part + part.T) / 2, (variance + variance.T) / 4)[0]
        for part, variance in zip(parts(matrix), variances, strict=True)
    ]
    low = slice(harmonics.count(_REFLECTED_DEGREE))
    signal = from_parts(damped)[low, low]
    matrix[low, low] += np.linalg.solve(np.eye(len(signal)) - signal * reflection[low], signal) - signal
    return matrix, replace(noise, variances=variances)


def _as_balls(phantom: Phantom) -> Phantom:
    """The phantom with only the inclusions that hold the origin, each as a concentric ball of about its size.

    The matrix Q of these balls is known exactly, and stands for the phantom's.
    """
    central = (inclusion for inclusion in phantom.inclusions if inclusion.shape.level(np.zeros(3)) < 1)
    balls = (
        replace(inclusion, shape=Ball(ORIGIN, float(np.cbrt(inclusion.shape.half_widths.prod()))))
        for inclusion in central
    )
    return replace(phantom, inclusions=tuple(balls), function=None)


def _fitted_phantom(
    measured: Array,
    fit_coefficients: Callable[..., tuple[Array, float]],
    stated: Phantom,
    map_of: Callable[..., Array],
    if_needed: bool,
    comm: Comm,
) -> Phantom:
    """The `stated` phantom with each part scaled by the factor that best explains a `measured` Λγ. Collective.

    This is a Gauss–Newton iteration on the factors' logarithms. `map_of` gives a phantom's Λγ, and `fit_coefficients`
    solves each linearised problem. With `if_needed`, the phantom stays as stated unless the first step is both
    significant and larger than `LEAST_CHANGE`.
    """
    count = len(stated.part_values)
    is_exact = is_concentric(stated)
    phantom = stated
    derivatives: list[Array] = []
    log_factors = np.zeros(count)
    for iteration in range(12 if is_exact else 3):
        if is_exact or not derivatives:  # Coarser elements will do for the derivatives, whose sum is the map itself.
            base = map_of(phantom, 2)
            increment = 1e-6 if is_exact else _DIFFERENCE_STEP
            others = [
                (map_of(phantom.with_factors(1 + increment * direction), 2) - base) / increment
                for direction in np.eye(count)[1:]
            ]
            derivatives = [base - sum(others), *others]
        step, chi2 = on_root(comm, partial(fit_coefficients, measured - map_of(phantom), derivatives, log_factors))
        step = step[:count]
        if if_needed and not iteration and (chi2 < SIGNIFICANT**2 or np.abs(step).max() < LEAST_CHANGE):
            break
        log_factors = log_factors + step / max(2 * np.abs(step).max(), 1)
        phantom = stated.with_factors(np.exp(log_factors))
        if np.abs(step).max() < (1e-5 if is_exact else _DIFFERENCE_STEP / 5):
            break
    return phantom


def _fit_coefficients(
    residual: Array, derivatives: list[Array], log_factors: Array, variances: Array, mesh_errors: list[Array]
) -> tuple[Array, float]:
    """Fit a `residual` of Λγ as a combination of the baseline's `derivatives` and of the `mesh_errors`.

    The derivatives are by the logarithms of the parts' conductivities, which lie `log_factors` from their stated
    values, and a prior draws them back to those. `variances` (N+1, N+1) is the noise of the entries by pair of degrees.
    Returns the coefficients, those of the derivatives first, and the χ² of the derivatives' coefficients against 0.

    If the combination leaves a signal, the data holds a change too. In the lowest degrees that can look just like a
    factor on a part. So those degrees do not count then, and each other pair of degrees has as its error all that stays
    unexplained in it.
    """
    count = len(derivatives)
    columns = [*derivatives, *mesh_errors, (residual + residual.T) / 2]
    grams = np.array([[block_means(one.conj() * other) for other in columns] for one in columns])
    n = np.arange(len(variances))
    noise = (variances + variances.T) / 4 + 1e-12 * grams[-1, -1].real.max() + 1e-60
    prior_precision = np.append([SPREAD**-2] * count, np.ones(len(mesh_errors)))
    prior_mean = np.pad(-log_factors, (0, len(mesh_errors)))

    def solve(lowest_degree: int, step: Array | None) -> tuple[Array, Array]:
        """The coefficients by weighted least squares from a `lowest_degree` on, and the covariance of the factors'.

        What a previous `step` leaves unexplained beyond the noise is added to the errors.
        """
        orders = (2 * n + 1) * (n >= lowest_degree)
        block_sizes = np.outer(orders, orders)
        excess = 0.0
        if step is not None:
            weights = np.append(-step, 1)
            excess = np.maximum(np.einsum("k,klnm,l->nm", weights.conj(), grams, weights).real - noise, 0)
        normal = (grams * block_sizes / (noise + np.sqrt(block_sizes) * excess)).sum(axis=(2, 3))
        covariance = np.linalg.inv(normal[:-1, :-1] + np.diag(prior_precision))
        return covariance @ (normal[:-1, -1] + prior_precision * prior_mean), covariance[:count, :count]

    step, covariance = solve(1, None)
    unexplained = residual - np.tensordot(step, columns[:-1], 1)
    part_count = len(parts(unexplained))
    part_variances = np.array([variances / part_count] * part_count)
    if holds_signal(unexplained, NoiseEstimate(part_variances, 0, "", 0)):
        step = 0 * step
        for _ in range(30):
            step, covariance = solve(min(_DEEP_DEGREE, len(n) // 2), step)
    chi2 = step[:count].conj() @ np.linalg.solve(covariance, step[:count])
    return step, float(chi2.real)


def wall_factor(data: BoundaryData, noise: NoiseEstimate, if_clear: bool) -> complex:
    """The conductivity at the sphere over the stated background, as the highest degree of the data shows it.

    With `if_clear` the factor is 1, unless it differs significantly from that and a lower degree agrees with it. The
    degrees do not agree where a layer lies beneath the wall.
    """
    change = _relative_eigenvalue(data.dtn_difference, data.degree)
    if not if_clear:
        return 1 + change
    error = (noise.variances[:, -1, -1].sum() / (2 * data.degree + 1)) ** 0.5 / data.degree
    lower_degree = 3 * data.degree // 4
    is_steady = (
        data.degree >= 8 and abs(_relative_eigenvalue(data.dtn_difference, lower_degree) - change) < abs(change) / 5
    )
    return 1 + change if is_steady and abs(change) > max(LEAST_CHANGE, SIGNIFICANT * error) else 1


def map_shows_layer(matrix: Array, noise: NoiseEstimate) -> bool:
    """Whether the `matrix` D shows a layer at the wall: a change of 5% at degree 8 that is alike all round.

    The fields of that degree stay within a sixth of the radius from the wall.
    """
    n = 8
    if harmonics.degree_of(matrix) < n:
        return False
    change = abs(_relative_eigenvalue(matrix, n)) * n
    power = block_means(squared(matrix))[n, n] - noise.variances[:, n, n].sum()
    return bool(change > DRIFT * n and change**2 > (2 * n + 1) * power / 2)


def _relative_eigenvalue(matrix: Array, degree: int) -> complex:
    """The mean eigenvalue of the `matrix` D at one `degree`, over the eigenvalue of Λ1, which is that degree."""
    return np.diag(matrix)[harmonics.block(degree)].mean().item() / degree

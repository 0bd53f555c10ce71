"""The evidence against the density of a multivariate normal. That of features is in `test_significance`."""

import numpy as np
import pytest
import scipy
from linear.dense_model import COUNTS, PRIOR, DenseModel

from eit3d.linear.estimate import ALPHAS, Tikhonov
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.linear.groups import _Model


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize("is_factored", [False, True])
@pytest.mark.parametrize("scale", [0.1, 10])
@pytest.mark.parametrize("scales", [(0, 0), (0.5, 3)])
def test_the_evidence_of_an_image_and_two_columns(shape, is_factored, scale, scales):
    """Small data has the stated variance, and large data the likeliest."""
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=shape), scale * random.normal(size=shape[0])
    columns = random.normal(size=(2, shape[0]))
    weights = random.uniform(0.5, 2, shape[1]) if is_factored else np.ones(shape[1])
    tikhonov = Tikhonov.of(matrix, scipy.sparse.diags_array(weights).tocsr() if is_factored else None)
    product, alphas, scaled = matrix * weights, np.array([1e-3, 1, np.inf]), columns.T * scales
    posterior = tikhonov.evidence(np.vstack([columns, data]), alphas, len(data)).posterior(np.array(scales))
    for alpha, score, means in zip(alphas, posterior.score, posterior.means, strict=True):
        image = product @ product.T / (alpha * np.linalg.norm(product, 2) ** 2)
        covariance = np.eye(len(data)) + image + scaled @ scaled.T
        variance = max(data @ np.linalg.solve(covariance, data) / len(data), 1)
        density = scipy.stats.multivariate_normal(cov=variance * covariance)
        assert score + len(data) * np.log(2 * np.pi) == pytest.approx(-2 * density.logpdf(data))
        np.testing.assert_allclose(means, scaled.T @ np.linalg.solve(covariance, data), atol=1e-7)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("noise", [0.5, 3])
def test_an_estimate_has_the_alpha_of_greatest_evidence(count, noise):
    model = DenseModel.drawn(count, noise=noise)
    estimate = model.system().estimate(PRIOR)
    image = model.covariance(1) - model.errors
    scores = [model.score(model.errors + image / alpha) for alpha in ALPHAS]
    assert estimate.likeliest.score == pytest.approx(min(scores))
    if count == max(COUNTS):  # Few readings may be explained as well by larger errors.
        assert estimate.alpha == ALPHAS[np.argmin(scores)]


def test_an_image_is_blank_unless_it_beats_noise_by_the_margin():
    blanks = []
    for signal in (0, 0.02, 0.04, 0.06, 0.1):
        model = DenseModel.drawn(40, signal, noise=0.7)
        image, contrasts = model.covariance(1) - model.errors, model.contrasts
        constant = np.linalg.slogdet(contrasts.T @ model.errors @ contrasts)[1]
        scores = []
        for alpha in [*ALPHAS, np.inf]:
            covariance = model.errors + image / alpha
            squares = model.measured @ model.precision(covariance) @ model.measured
            stated = squares + np.linalg.slogdet(contrasts.T @ covariance @ contrasts)[1] - constant
            scores.append(min(stated, model.score(covariance) + SIGNIFICANT**2))
        blanks.append(scores[-1] - min(scores) < SIGNIFICANT**2)
        assert (model.system().estimate(PRIOR).alpha == np.inf) == blanks[-1]
    assert blanks[0] and not blanks[-1]


def with_groups(count, noise):
    """A dense model whose readings hold two groups of nuisances, their columns, and the package's model of both."""
    model, random = DenseModel.drawn(count, 0.3, noise), np.random.default_rng(1)
    groups = {"shape": random.normal(size=(count, 4)), "gains": random.normal(size=(count, 3))}
    model.measured += groups["shape"] @ (3 * random.normal(size=4)) + groups["gains"] @ random.normal(size=3)
    estimate = model.system().estimate(PRIOR)
    misfit = estimate.system.misfit
    whitened = {name: misfit.whitened(columns) for name, columns in groups.items()}
    stacked = np.column_stack([*whitened.values(), misfit.residuals()])
    products = stacked.T @ stacked, estimate.tikhonov.coefficients(stacked)
    return model, groups, _Model(estimate.tikhonov, *products, misfit.freedom, whitened, ())


def score_of(model, groups, scales):
    covariance = model.covariance(scales["image"] ** -2) if "image" in scales else model.errors
    return model.score(covariance + sum(scales.get(name, 0) ** 2 * block @ block.T for name, block in groups.items()))


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize(
    "scales", [{"image": 30, "shape": 2, "gains": 0.5}, {"image": 10, "gains": 3}, {"shape": 0.3}, {"image": 300}]
)
def test_the_evidence_of_an_image_with_groups_of_nuisances(count, scales):
    model, groups, joint = with_groups(count, noise=1)
    assert joint.posterior(scales).score == pytest.approx(score_of(model, groups, scales), rel=1e-6)


@pytest.mark.parametrize("noise", [0.5, 3])
def test_mackays_updates_reach_the_greatest_evidence(noise):
    model, groups, joint = with_groups(60, noise)
    start = {"image": 3.0, "shape": 1.0, "gains": 1.0}
    best = scipy.optimize.minimize(
        lambda logs: score_of(model, groups, dict(zip(start, np.exp(logs), strict=True))), np.ones(3), tol=1e-3
    )
    assert joint.likeliest(start).score == pytest.approx(best.fun, abs=0.2)
    scales = start
    for _ in range(100):
        scales = joint.posterior(scales).better
    assert [scales[name] for name in start] == pytest.approx(np.exp(best.x), rel=0.01)

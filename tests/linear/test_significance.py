"""The significance of features, against a joint dense fit of their amplitudes, a diffuse image and the nuisances."""

import numpy as np
import pytest
import scipy
from linear.dense_model import POINTS, PRIOR, DenseModel

from eit3d.linear.estimate import ALPHAS
from eit3d.linear.features import Feature
from eit3d.linear.groups import _Model
from eit3d.linear.significance import LEAST_SIGNIFICANCE, SignificanceTest

SPOTS = [0, 23]
FEATURES = [Feature(POINTS[spot].tolist(), 0.1, contrast) for spot, contrast in zip(SPOTS, (2, 0.5), strict=True)]
IMAGE = np.zeros(len(POINTS))
IMAGE[SPOTS] = 1, -1
TEMPLATES = 0.75 * np.diag(IMAGE)[:, SPOTS]
"""Each feature is one sample, and its template is lowered by a quarter of its peak."""


def with_features(amplitudes, count=40, diffuse=0.1, noise=1):
    model = DenseModel.drawn(count, diffuse, noise)
    model.measured += model.jacobian @ TEMPLATES @ amplitudes
    return model


def dense_significances(model, templates):
    """Amplitudes of the prior deviation 10 over their posterior deviations, at the α of greatest evidence.

    Each template takes four degrees of freedom from the test.
    """
    columns, count, freedom = model.jacobian @ templates, templates.shape[1], model.contrasts.shape[1]
    image = model.covariance(1) - model.errors
    covariances = {alpha: model.errors + image / alpha + 100 * columns @ columns.T for alpha in ALPHAS[::10]}
    alpha = min(covariances, key=lambda alpha: model.score(covariances[alpha]))
    prior = scipy.linalg.block_diag(100 * np.eye(count), model.prior(alpha))
    mean, covariance = model.joint_posterior(np.hstack([columns, model.jacobian]), prior)
    deviations = np.sqrt(model.variance(covariances[alpha]) * np.diag(covariance))
    return (mean / deviations)[:count] * np.sqrt(1 - 4 * count / freedom)


def judged(model, unit=1 + 0j, sign=1):
    """The significances and the uncertainties of both features, where log γ at sample p has the deviation p."""
    estimate = model.system().estimate(PRIOR)
    data = sign * estimate.system.misfit.residuals()[None]
    test = SignificanceTest([estimate], np.arange(len(POINTS)), [(data, np.zeros(data.shape, bool))])
    return [each[0] for each in test([FEATURES], IMAGE[None], unit)]


def significances_of(*arguments, **options):
    return judged(*arguments, **options)[0]


@pytest.fixture(autouse=True)
def without_mimicry(monkeypatch):
    monkeypatch.setattr("eit3d.linear.significance._MIMICRY", 1e-9)


def test_a_features_uncertainty_is_that_of_its_own_samples():
    assert judged(with_features([8, 6]))[1] == pytest.approx(SPOTS)


def test_a_feature_beside_a_strong_one_counts_by_the_ratio_of_their_signals(monkeypatch):
    model = with_features([800, 200], diffuse=0)
    columns = model.jacobian @ TEMPLATES * [800, 200]
    strong, weak = np.sqrt(np.diag(columns.T @ model.precision(model.errors) @ columns))
    monkeypatch.setattr("eit3d.linear.significance._MIMICRY", 0.025)
    assert significances_of(model)[1] == pytest.approx(weak / (0.025 * strong), rel=0.1)


@pytest.mark.parametrize("count", [20, 40])
@pytest.mark.parametrize(("diffuse", "noise"), [(0, 0.5), (0.1, 1), (0.1, 3)])
def test_a_significance_is_the_amplitude_over_its_deviation(count, diffuse, noise):
    model = with_features([8, 6], count, diffuse, noise)
    expected = dense_significances(model, TEMPLATES)
    assert expected.min() > LEAST_SIGNIFICANCE
    np.testing.assert_allclose(significances_of(model), expected, rtol=1e-6)


def test_a_feature_that_is_not_in_the_data_is_dropped_and_the_other_is_tested_alone():
    model = with_features([8, 0])
    together, alone = dense_significances(model, TEMPLATES), dense_significances(model, TEMPLATES[:, :1])
    assert together[1] < LEAST_SIGNIFICANCE < alone[0]
    np.testing.assert_allclose(significances_of(model), [alone[0], max(together[1], 0)], rtol=1e-6, atol=1e-9)


def test_the_unit_tells_the_part_and_the_sign_of_a_feature():
    model = with_features([8, 6])
    np.testing.assert_allclose(significances_of(model, -1 + 0j, sign=-1), dense_significances(model, TEMPLATES))
    assert not significances_of(model, 1j).any()


@pytest.mark.parametrize("noise", [0.5, 3])
def test_the_significance_of_an_object_beside_the_nuisances(noise):
    model = with_features([2, -1], noise=noise)
    estimate, columns = model.system().estimate(PRIOR), model.jacobian @ TEMPLATES
    misfit = estimate.system.misfit
    stacked = misfit.whitened(np.column_stack([columns, model.measured]))
    members = {"object 0": stacked[:, :1], "object 1": stacked[:, 1:2]}
    products = stacked.T @ stacked, estimate.tikhonov.coefficients(stacked)
    joint = _Model(estimate.tikhonov, *products, misfit.freedom, members, ())
    posterior = joint.posterior({"image": 5, "object 0": 1, "object 1": 1})

    prior = scipy.linalg.block_diag(np.eye(2), model.prior(5**-2))
    mean, covariance = model.joint_posterior(np.hstack([columns, model.jacobian]), prior)
    variance = model.variance(model.covariance(5**-2) + columns @ columns.T)
    expected = (mean / np.sqrt(variance * np.diag(covariance)))[:2]
    assert list(posterior.significances.values()) == pytest.approx(expected, rel=1e-6)

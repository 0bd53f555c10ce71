"""The significance of features, against a joint dense fit of their amplitudes, a diffuse image and the nuisances."""

import numpy as np
import pytest
import scipy
from linear.dense_model import POINTS, PRIOR, DenseModel

from eit3d.linear.estimate import ALPHAS
from eit3d.linear.evidence import _Model
from eit3d.linear.features import LEAST_SIGNIFICANCE, Feature, SignificanceTest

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

    Each amplitude takes one degree of freedom from the estimate of the variance, and each template four from the test.
    """
    columns, contrasts = model.jacobian @ templates, model.contrasts
    count, freedom = templates.shape[1], contrasts.shape[1]
    image, trials = model.covariance(1) - model.errors, []
    for alpha in ALPHAS[::5]:
        covariance = model.errors + image / alpha + 100 * columns @ columns.T
        squares = model.measured @ model.precision(covariance) @ model.measured
        variance = max(squares / (freedom - count), 1)
        log_determinant = np.linalg.slogdet(contrasts.T @ covariance @ contrasts)[1]
        trials.append((squares / variance + (freedom - count) * np.log(variance) + log_determinant, alpha, variance))
    _, alpha, variance = min(trials)
    prior = scipy.linalg.block_diag(100 * np.eye(count), model.prior(alpha))
    mean, covariance = model.joint_posterior(np.hstack([columns, model.jacobian]), prior)
    return (mean / np.sqrt(variance * np.diag(covariance)))[:count] * np.sqrt(1 - 4 * count / freedom)


def significances_of(model, unit=1 + 0j, sign=1):
    estimate = model.system().estimate(PRIOR)
    data = sign * estimate.system.misfit.residuals()[None]
    frames = [(data, sign * IMAGE[None], np.zeros(data.shape, bool))]
    return SignificanceTest([estimate], frames).significances([FEATURES], unit)[0]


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
    np.testing.assert_allclose(significances_of(model), [alone[0], max(together[1], 0)], rtol=1e-6)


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

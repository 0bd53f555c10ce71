"""The posterior mean and its uncertainty, against the Gaussian conditional with explicit covariances."""

import numpy as np
import pytest
from linear.dense_model import COUNTS, POINTS, PRIOR, DenseModel

ALPHA = 0.01
pytestmark = pytest.mark.parametrize("count", COUNTS)


def gain_of(model):
    """The Kalman gain, which takes readings to the posterior mean."""
    return model.prior(ALPHA) @ model.jacobian.T @ model.precision(model.covariance(ALPHA))


def test_the_mean_is_the_gaussian_conditional(count):
    model = DenseModel.drawn(count)
    estimate, mean = model.system().estimate(PRIOR, ALPHA), gain_of(model) @ model.measured
    np.testing.assert_allclose(estimate.change, mean, atol=1e-9)
    coefficients = estimate.tikhonov.coefficients(estimate.system.misfit.residuals())
    np.testing.assert_allclose(estimate.basis @ coefficients, mean, atol=1e-9)
    residuals = model.measured - model.jacobian @ mean
    assert estimate.residuals @ estimate.residuals == pytest.approx(
        residuals @ model.precision(model.errors) @ residuals
    )


def test_the_images_of_points_give_the_posterior_covariance(count):
    """Those images, from which the resolution is measured, are the columns of M. The covariance is (I − M) prior."""
    model = DenseModel.drawn(count)
    estimate, prior = model.system().estimate(PRIOR, ALPHA), model.prior(ALPHA)
    resolution = estimate.solve(estimate.system.jacobian)
    covariance = model.joint_posterior(model.jacobian, prior)[1]
    np.testing.assert_allclose((np.eye(len(POINTS)) - resolution) @ prior, covariance, atol=1e-10)
    assert estimate.tikhonov.filter_factors(ALPHA).sum() == pytest.approx(np.trace(gain_of(model) @ model.jacobian))


def test_errors_scatter_the_image_as_the_gain_says(count):
    model = DenseModel.drawn(count)
    estimate, gain = model.system().estimate(PRIOR, ALPHA), gain_of(model)
    images = estimate.solve(estimate.system.misfit.whitened(np.linalg.cholesky(model.errors)))
    np.testing.assert_allclose(images @ images.T, gain @ model.errors @ gain.T, atol=1e-10)


def test_an_expected_change_sets_the_variance_of_the_prior(count):
    model = DenseModel.drawn(count)
    alpha = model.system().estimate(PRIOR, ALPHA).expecting(0.05, variance=3).alpha
    assert 3 * np.diag(model.prior(alpha)).mean() == pytest.approx(0.05**2)


def test_a_missing_reading_gets_its_conditional_mean(count):
    model = DenseModel.drawn(count)
    lost = np.isin(np.arange(count), [3, 11])
    precision, known = model.precision(model.covariance(ALPHA)), model.measured[~lost]
    expected = -np.linalg.solve(precision[np.ix_(lost, lost)], precision[np.ix_(lost, ~lost)] @ known)
    completed = model.system().estimate(PRIOR, ALPHA).completed(np.where(lost, np.nan, model.measured)[:, None])
    np.testing.assert_allclose(completed[lost, 0], expected)
    np.testing.assert_array_equal(completed[~lost, 0], known)


def test_the_share_of_a_column_and_its_deviation_are_those_of_generalized_least_squares(count):
    model, column = DenseModel.drawn(count), np.random.default_rng(1).normal(size=count)
    readings, precision = model.measured + 2 * column, model.precision(model.covariance(ALPHA))
    information = column @ precision @ column
    share = column @ precision @ readings / information
    residuals = readings - share * column
    variance = residuals @ precision @ residuals / model.contrasts.shape[1]
    shares, deviations = model.system().estimate(PRIOR, ALPHA).likeliest_share(readings[:, None], column)
    assert (shares[0], deviations[0]) == pytest.approx((share, np.sqrt(variance / information)))

"""The uncertainty against the Gaussian conditional with explicit covariances."""

import numpy as np
import pytest
from linear.dense_model import COUNTS, PRIOR, SAMPLES, DenseModel

from eit3d.linear.limits import deviations_of
from eit3d.linear.priors import smooth_field

BUMPS = np.log(2) * smooth_field(SAMPLES, None)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("noise", [0.5, 3])
def test_the_uncertainty_is_the_posteriors(count, noise):
    model = DenseModel.drawn(count, noise=noise)
    estimate = model.system().estimate(PRIOR)
    columns = model.jacobian @ BUMPS / np.sqrt(estimate.likeliest.variance)
    covariance = BUMPS @ model.joint_posterior(columns, np.eye(BUMPS.shape[1]))[1] @ BUMPS.T
    np.testing.assert_allclose(deviations_of(estimate, None), np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_data_that_sees_nothing_leaves_the_priors_uncertainty():
    model = DenseModel.drawn(40, signal=0)
    model.jacobian *= 1e-9
    np.testing.assert_allclose(deviations_of(model.system().estimate(PRIOR), None), np.log(2), rtol=1e-5)

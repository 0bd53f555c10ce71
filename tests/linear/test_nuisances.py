"""The elimination of nuisances, against one dense solve for them and the image together."""

import numpy as np
import pytest
import scipy
from linear.dense_model import COUNTS, PRIOR, DenseModel

from eit3d.linear.groups import select_groups


@pytest.mark.parametrize("count", COUNTS)
def test_whitening_gives_the_image_of_the_joint_solve(count):
    model = DenseModel.drawn(count)
    expected = model.joint_posterior(model.jacobian, model.prior(0.01))[0]
    np.testing.assert_allclose(model.system().estimate(PRIOR, 0.01).change, expected, atol=1e-9)


def test_the_misfit_is_the_least_over_all_nuisances():
    model = DenseModel.drawn(40)
    design = np.hstack([model.correlated, model.nuisances]) / model.deviations[:, None]
    target = np.append(model.measured / model.deviations, np.zeros(2))
    (least,) = np.linalg.lstsq(np.vstack([design, np.eye(2, 4)]), target)[1]
    residuals = model.system().misfit.residuals()
    assert residuals @ residuals == pytest.approx(least)


def test_a_repeated_nuisance_takes_no_further_freedom():
    model = DenseModel.drawn(40)
    plain = model.system().misfit
    model.nuisances = np.column_stack([model.nuisances, model.nuisances @ [1, 2]])
    repeated = model.system().misfit
    assert repeated.freedom == plain.freedom == 38
    np.testing.assert_allclose(repeated.residuals(), plain.residuals(), atol=1e-9)


def selected(size, noise=1, forced=()):
    """A model whose readings hold a group's unknowns at this `size`, the group's columns, and what is fitted."""
    model, random = DenseModel.drawn(60, 0.3, noise), np.random.default_rng(1)
    columns = random.normal(size=(60, 4))
    model.measured += size * columns @ random.normal(size=4)
    estimate = model.system().estimate(PRIOR)
    return model, columns, select_groups(estimate, {"shape": columns}, np.zeros((60, 0)), [["shape"]], forced)


@pytest.mark.parametrize("noise", [0.5, 3])
def test_a_group_has_the_values_and_the_significance_of_the_joint_solve(noise):
    """The scales are the dense model's likeliest. The package stops just short of those, hence the tolerances."""
    model, columns, groups = selected(3, noise)

    def covariance(logs):
        return model.covariance(np.exp(logs[0])) + np.exp(2 * logs[1]) * columns @ columns.T

    best = scipy.optimize.minimize(lambda logs: model.score(covariance(logs)), [-5, 1], tol=1e-3)
    alpha, scale = np.exp(best.x)
    prior = scipy.linalg.block_diag(scale**2 * np.eye(4), model.prior(alpha))
    mean = model.joint_posterior(np.hstack([columns, model.jacobian]), prior)[0]
    group = groups["shape"]
    np.testing.assert_allclose(group.values, mean[:4], rtol=0.005)
    np.testing.assert_allclose(group.deviations, scale * model.variance(covariance(best.x)) ** 0.5, rtol=0.02)
    assert group.significance**2 == pytest.approx(model.score(model.covariance(alpha)) - best.fun, rel=0.02)


def test_a_group_that_is_not_in_the_data_is_fitted_only_if_it_is_forced():
    assert selected(0)[2] == {}
    group = selected(0, forced=["shape"])[2]["shape"]
    assert np.abs(group.values).max() < 0.2
    np.testing.assert_allclose(group.deviations, 1, rtol=0.05)

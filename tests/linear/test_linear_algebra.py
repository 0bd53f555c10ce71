"""The core's algebra against dense formulas. Nothing here needs a mesh."""

from dataclasses import replace

import numpy as np
import pytest
import scipy

import eit3d
from eit3d.electrodes.patterns import Patterns
from eit3d.geometry.samples import Samples
from eit3d.linear.estimate import LinearSystem, Tikhonov
from eit3d.linear.misfit import BoundaryMisfit, DataMisfit
from eit3d.linear.priors import Covariance, Laplace, Noser, Tapered
from eit3d.refine.gauss_newton import gauss_newton

SAMPLES = Samples.of(eit3d.Box((0, 0, 0), (1.2, 1, 0.8)), 150)
SHAPES = [(30, 12), (12, 30)]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def system_of(change, noise, seed=0):
    """Random fields and patterns, whose readings have a `change` at the samples, nuisances and noise in them."""
    random = np.random.default_rng(seed)
    patterns, gradients = (
        Patterns(random.normal(size=(9, 9)), *np.triu_indices(9)),
        random.normal(size=(len(change), 3, 9)),
    )
    deviations, nuisances = noise * random.uniform(0.5, 2, 45), random.normal(size=(45, 2))
    jacobian = patterns.jacobian(gradients) * SAMPLES.volumes
    measured = jacobian @ change + nuisances @ [3, -2] + deviations * random.normal(size=45)
    return LinearSystem.of(DataMisfit(patterns, measured, deviations, nuisances), SAMPLES, jacobian.copy()), jacobian


@pytest.mark.parametrize("count", [3, 40])
def test_patterns_read_a_matrix_and_its_derivative(count):
    """With few readings they are taken in turn, and with many all pairs at once."""
    random = np.random.default_rng(0)
    rows, gradients = random.normal(size=(6, 5)), random.normal(size=(300, 3, 5, 2)) @ [1, 1j]
    drive, sense = rows[random.integers(6, size=(2, count))]
    patterns, change = Patterns.of(drive, sense), random.normal(size=300)
    energies = np.einsum("p,pai,paj->ij", change, gradients, gradients)
    np.testing.assert_allclose(patterns.read(energies), np.einsum("ri,ij,rj->r", drive, energies, sense))
    np.testing.assert_allclose(patterns.jacobian(gradients) @ change, patterns.read(energies))

    # The adjoint identity: Jᵀ w is the product of the fields under the matrix that the weights w make.
    weights = random.normal(size=count)
    adjoint = np.einsum("pai,ij,paj->p", gradients, drive.T * weights @ sense, gradients)
    assert weights @ patterns.read(energies) == pytest.approx(adjoint @ change)
    np.testing.assert_allclose(weights @ patterns.jacobian(gradients), adjoint)


def test_the_kernel_of_boundary_data_is_that_of_its_listed_jacobian():
    random = np.random.default_rng(0)
    matrix, change, gradients = (
        random.normal(size=(16, 16)),
        random.normal(size=(16, 16)),
        random.normal(size=(20, 3, 16)),
    )
    misfit, change = BoundaryMisfit.of(matrix, np.diag([1.0, 2, 3, 5]), False, 3, 0.2), change + change.T
    jacobian, residuals = misfit.jacobian(gradients), misfit.residuals(change)
    for found in (kind.reduced(misfit, gradients) for kind in (BoundaryMisfit, DataMisfit)):
        reduced, left = found.jacobian(gradients), found.residuals(change)
        np.testing.assert_allclose(reduced.T @ reduced, jacobian.T @ jacobian, atol=1e-7)
        np.testing.assert_allclose(reduced.T @ left, jacobian.T @ residuals, atol=1e-7)


def test_whitening_inverts_the_covariance_of_the_errors():
    """A nuisance is a correlated error of unbounded variance."""
    misfit = system_of(np.zeros(len(SAMPLES.points)), 1.0)[0].misfit
    misfit = replace(misfit, correlated=np.random.default_rng(1).normal(size=(45, 3)))
    columns, whitening = np.hstack([misfit.correlated, 1e4 * misfit.nuisances]), misfit.whitened(np.eye(45))
    covariance = np.diag(misfit.deviations**2) + columns @ columns.T
    np.testing.assert_allclose(whitening.T @ whitening, np.linalg.inv(covariance), atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_posterior(shape):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=shape), random.normal(size=shape[0])
    tikhonov, weight = Tikhonov.of(matrix), 0.03 * np.linalg.norm(matrix, 2) ** 2
    covariance = np.linalg.inv(matrix.T @ matrix + weight * np.eye(shape[1]))
    np.testing.assert_allclose(tikhonov.solve(data, 0.03), covariance @ matrix.T @ data)
    np.testing.assert_allclose(tikhonov.solve(np.eye(len(data)), 0.03), covariance @ matrix.T)
    assert tikhonov.filter_factors(0.03).sum() == pytest.approx(np.trace(matrix @ covariance @ matrix.T))
    assert not tikhonov.solve(data, np.inf).any()


def kernel(first, second):
    return np.exp(-scipy.spatial.distance.cdist(first, second))


PRIORS = [Tapered(()), Tapered((2,), rods=2), Tapered(correlated=True), Noser(), Laplace(())]


@pytest.mark.parametrize("prior", [*PRIORS, Covariance(function=kernel, center=(1, 2, 3), radius=2)])
def test_the_estimate_minimises_the_stated_objective(prior):
    system, jacobian = system_of(np.exp(-9 * (SAMPLES.points**2).sum(axis=1)), 0.01)
    estimate, misfit = system.estimate(prior, 1e-2), system.misfit
    factor, count = dense(estimate.factor), estimate.factor.shape[1]
    weight = 1e-2 * np.linalg.norm(system.jacobian @ factor, 2) ** 2
    rows = np.hstack([jacobian @ factor, misfit.nuisances]) / misfit.deviations[:, None]
    stacked = np.vstack([rows, weight**0.5 * np.eye(count, count + 2)])
    solution = np.linalg.lstsq(stacked, np.append(misfit.measured / misfit.deviations, np.zeros(count)))[0]
    np.testing.assert_allclose(estimate.change, factor @ solution[:count], atol=1e-9)


def test_the_priors_have_their_stated_covariances():
    sensitivities, points = np.linspace(1, 5, len(SAMPLES.points)), SAMPLES.points

    def covariance(prior):
        return (factor := dense(prior.factor(SAMPLES, sensitivities))) @ factor.T

    np.testing.assert_allclose(covariance(Noser()), np.diag(1 / sensitivities))
    own = covariance(Covariance(function=kernel, center=(1, 2, 3), radius=2))
    np.testing.assert_allclose(own, kernel(2 * points, 2 * points))
    # A cosine across the box is an eigenfunction of the Laplacian with open walls.
    wave = np.sin(np.pi * points[:, 0] / 1.2)
    np.testing.assert_allclose(covariance(Laplace()) @ wave, wave / (1 + (np.pi / 1.2) ** 2), rtol=0.03, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: np.ones(3), "must map points"),
        (lambda a, b: np.nan * kernel(a, b), "finite"),
        (lambda a, b: 1 - kernel(a, b), "no covariance"),
        (lambda a, b: np.triu(kernel(a, b)), "no covariance"),
        (lambda a, b: 0 * kernel(a, b), "no covariance"),
    ],
)
def test_what_is_no_covariance_is_refused(function, message):
    with pytest.raises(eit3d.InputError, match=message):
        Covariance(function=function, center=(0, 0, 0), radius=1).factor(SAMPLES, None)


def test_the_evidence_finds_the_alpha_of_a_draw_from_the_prior_and_none_in_noise():
    prior, ratios = Covariance(function=lambda a, b: np.eye(len(a)), center=(0, 0, 0), radius=1), []
    for seed in range(10):
        draw = np.random.default_rng(100 + seed).normal(size=len(SAMPLES.points))
        estimate = system_of(draw, 0.1, seed)[0].estimate(prior)
        ratios.append(estimate.alpha * estimate.tikhonov.largest)
        assert system_of(0 * draw, 0.1, seed)[0].estimate(prior).alpha == np.inf
    assert 0.6 < np.median(ratios) < 1.6  # Both variances are 1.


def test_a_missing_reading_is_as_good_as_left_out():
    system, _ = system_of(np.exp(-9 * (SAMPLES.points**2).sum(axis=1)), 0.01)
    estimate, misfit = system.estimate(Noser(), 1e-2), system.misfit
    lost = np.isin(np.arange(45), [3, 20])
    bridged = estimate.solve(misfit.whitened(estimate.completed(np.where(lost, np.nan, misfit.measured)[:, None])))[
        :, 0
    ]
    ignoring = replace(misfit, nuisances=np.column_stack([misfit.nuisances, np.eye(45)[:, lost]]))
    matrix = ignoring.whitened(misfit.deviations[:, None] * estimate.tikhonov.matrix)
    weight = 1e-2 * estimate.tikhonov.largest * np.eye(matrix.shape[1])
    expected = estimate.factor @ np.linalg.solve(matrix.T @ matrix + weight, matrix.T @ ignoring.residuals())
    np.testing.assert_allclose(bridged, expected, atol=1e-9)


class Rosenbrock:
    def solve(self, x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def value(self, _, residuals):
        return residuals @ residuals

    def trials(self, x, residuals):
        return x + np.outer(0.5 ** np.arange(10), np.linalg.solve([[-20 * x[0], 10], [-1, 0]], -residuals))

    def has_converged(self, before, after):
        return np.linalg.norm(after - before) < 1e-12


def test_gauss_newton_follows_a_bent_valley_and_says_when_it_is_cut_short():
    start = np.array([-1.2, 1])
    found, short = (gauss_newton(Rosenbrock(), start, range(count)) for count in (50, 2))
    assert found.converged and found.unknowns == pytest.approx([1, 1]) and 2 < found.steps < 20
    assert not short.converged and short.steps == 2
    assert short.solution @ short.solution < 24.2  # The first full step would have raised that a hundredfold.


def test_a_sparse_factor_need_not_be_multiplied_out():
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(40, 12)), random.normal(size=(40, 3))
    factor = scipy.sparse.csr_array(random.normal(size=(12, 15)) * (random.random((12, 15)) < 0.4))
    lazy, plain = Tikhonov.of(matrix, factor), Tikhonov.of(matrix @ factor)
    assert lazy.matrix is matrix
    np.testing.assert_allclose(lazy.solve(data, 0.01), plain.solve(data, 0.01), atol=1e-10)
    np.testing.assert_allclose(lazy.basis(0.01) @ lazy.coefficients(data), plain.solve(data, 0.01), atol=1e-10)

"""The change of readings from a reference, and the covariance of its errors, against dense formulas.

Random resistance matrices stand in for a tank's model, and a namespace for the diagnosis.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from eit3d.electrodes.data import ElectrodeData
from eit3d.electrodes.patterns import Patterns
from eit3d.linear.comparison import Explained, Sensitivity, mean_of_equals
from eit3d.linear.transforms import Admittances, Ratios

ELECTRODES, TANK_MISFIT = 6, 0.04
PAIRS = np.array([(drive, sense) for drive in range(6) for sense in range(6) if drive != sense])
FIRST, SECOND = np.triu_indices(6, 1)
MEAN = np.array([[0.5 * ({*pair} == {*wanted}) for pair in PAIRS] for wanted in zip(FIRST, SECOND, strict=True)])
"""The matrix that averages each value with its reciprocal one."""


def diagnosis_of(resistance, is_absolute=False):
    def readings(patterns):
        return patterns.read(resistance), np.abs(patterns.read(resistance)) + 0.1

    model = SimpleNamespace(is_uniform=True)
    empty = SimpleNamespace(resistance=resistance, readings=readings, part_changes=[], model=model)
    calibration = SimpleNamespace(misfit=TANK_MISFIT, gain=1.0)
    return SimpleNamespace(empty_tank=empty, calibration=calibration, is_absolute=is_absolute, factor=1.0)


def ratios(is_absolute=False, step=0.05):
    """Positive values of all pairs of six patterns, with a gain for each, and a change of about `step`."""
    random = np.random.default_rng(0)
    expected = random.uniform(1, 3, len(MEAN))
    model = 2 * MEAN.T @ expected[:, None]
    reference = model * random.uniform(0.8, 1.2, model.shape)
    example = reference * np.exp(-step * random.normal(size=model.shape))
    weights = np.eye(6, 7) - np.eye(6, 7, 1)  # Neighbouring pairs of seven electrodes.
    return Ratios(
        diagnosis_of(None, is_absolute),
        Sensitivity(Patterns(weights, FIRST, SECOND), None),
        mean_of_equals(*PAIRS.T)[0],
        example,
        reference,
        variances=1e-5 * random.uniform(0.5, 2, (2, 2, len(PAIRS))),
        white=np.ones(len(PAIRS)),
        expected=expected,
        sizes=expected,
        readings=None,
        levels=np.array([model, 0 * model]),
    )


def change_of(comparison):
    """Each value's difference over its mean, times the model's reading."""
    before, after = comparison.reference[:, 0], comparison.example[:, 0]
    return comparison.expected * (MEAN @ (2 * (before - after) / (before + after)))


def noise_of(comparison):
    """The covariance of the merged readings' noise. The data is taken to be no quieter than its reference."""
    data, reference = comparison.variances[:, 0]
    variances = data if comparison.diagnosis.is_absolute else np.maximum(data, reference) + reference
    return MEAN @ np.diag(variances) @ MEAN.T


def contacts_of(comparison):
    """What a resistance in series with each electrode adds to the readings."""
    weights = comparison.patterns.weights
    return np.transpose([(weights @ np.diag(unit) @ weights.T)[FIRST, SECOND] for unit in np.eye(7)])


def assert_whitens(misfit, covariance, nuisances):
    projector = np.eye(len(covariance)) - nuisances @ np.linalg.pinv(nuisances)
    precision = np.linalg.pinv(projector @ covariance @ projector, 1e-10)
    whitening = misfit.whitened(np.eye(len(covariance)))
    np.testing.assert_allclose(whitening.T @ whitening, precision, atol=1e-8 * precision.max())
    assert misfit.freedom == len(covariance) - np.linalg.matrix_rank(nuisances)


def test_a_ratio_is_the_fall_of_the_logarithm_whatever_the_gains():
    comparison = ratios()
    changes = comparison.changes(comparison.example)[:, 0]
    np.testing.assert_allclose(changes, change_of(comparison))
    logarithms = np.log(comparison.reference / comparison.example)[:, 0]
    np.testing.assert_allclose(changes, comparison.expected * (MEAN @ logarithms), atol=3e-4)


def test_a_value_stands_for_its_missing_reciprocal():
    comparison = ratios()
    values = comparison.example.copy()
    lost, kept = np.flatnonzero(MEAN[0])
    values[lost] = np.nan
    before, after = comparison.reference[kept, 0], values[kept, 0]
    expected = [comparison.expected[0] * 2 * (before - after) / (before + after), *change_of(comparison)[1:]]
    np.testing.assert_allclose(comparison.changes(values)[:, 0], expected)


@pytest.mark.parametrize("error_model", ["nonlinear", "linear", "typical"])
def test_the_errors_are_the_noise_and_the_approximation_error(error_model):
    comparison = ratios()
    change, sizes = change_of(comparison), comparison.sizes
    if error_model == "nonlinear":
        change = sizes * (MEAN @ (1 - comparison.example / comparison.reference)[:, 0])
    level = 0.05 if error_model == "typical" else np.sqrt(np.mean((change / sizes) ** 2))
    variances = (TANK_MISFIT * level * sizes) ** 2
    if error_model == "linear":
        variances += (0.3 * change**2 / sizes) ** 2
    misfit = comparison.misfit(False, error_model)
    np.testing.assert_allclose(misfit.measured, change)
    np.testing.assert_allclose(misfit.noise**2, np.diag(noise_of(comparison)))
    assert_whitens(misfit, noise_of(comparison) + np.diag(variances), contacts_of(comparison))


def test_an_absolute_image_has_the_noise_of_one_recording_and_a_free_liquid():
    comparison = ratios(is_absolute=True)
    scatter = np.median(np.abs(change_of(comparison) / comparison.sizes)) / 0.6745
    second_order = 0.3 * change_of(comparison) ** 2 / comparison.sizes
    covariance = noise_of(comparison) + np.diag((0.1 * scatter * comparison.sizes) ** 2 + second_order**2)
    nuisances = np.column_stack([comparison.expected, contacts_of(comparison)])
    assert_whitens(comparison.misfit(False, "linear"), covariance, nuisances)


@pytest.mark.parametrize("uncertain", [False, True])
def test_fitted_nuisances_add_their_errors_and_their_spread(uncertain):
    comparison, random = ratios(), np.random.default_rng(1)
    spread, curvature = 0.01 * random.normal(size=(15, 2)), 0.01 * random.normal(size=(2, 15))
    fitted, missed = change_of(comparison) / 2, random.uniform(0, 0.005, 15)
    explained = Explained(spread, fitted, missed, fitted, curvature)
    misfit = comparison.misfit(False, "linear", explained, uncertain)
    np.testing.assert_allclose(misfit.measured, change_of(comparison) - curvature[1])
    left = change_of(comparison) - fitted - curvature[1]
    level, second_order = np.sqrt(np.mean((left / comparison.sizes) ** 2)), 0.3 * left**2 / comparison.sizes
    variances = (TANK_MISFIT * level * comparison.sizes) ** 2 + second_order**2 + missed**2
    covariance = noise_of(comparison) + np.diag(variances)
    assert_whitens(misfit, covariance + spread @ spread.T if uncertain else covariance, contacts_of(comparison))


def test_unstated_noise_is_read_from_reciprocal_values():
    """Two values with the variance s² differ by √2 s, and their mean has s² / 2."""
    comparison = ratios()
    comparison = replace(comparison, variances=0 * comparison.variances)
    before, after = comparison.reference[:, 0], comparison.example[:, 0]
    falls = 2 * (before - after) / (before + after) * (2 * MEAN.T @ comparison.expected)
    differences = [np.ptp(falls[row > 0]) for row in MEAN]
    deviation = np.median(differences) / 0.6745 / 2**0.5
    np.testing.assert_allclose(comparison.misfit(False, "linear").noise, deviation / 2**0.5)


def admittances(currents, frames=1, noise=0.0):
    """The comparison of two random resistor networks, their admittance matrices, and the data's voltages."""
    random = np.random.default_rng(0)
    links = np.triu(random.uniform(1, 2, (ELECTRODES, ELECTRODES)), 1)
    networks = links * random.uniform(0.7, 1.3, links.shape), links
    after, before = (np.diag((each + each.T).sum(axis=0)) - each - each.T for each in networks)
    data, reference = (
        ElectrodeData(currents, (np.linalg.pinv(matrix) @ currents)[..., None] + errors)
        for matrix, errors in ((after, noise * random.normal(size=(*currents.shape, frames))), (before, 0))
    )
    return Admittances.of(diagnosis_of(np.linalg.pinv(before)), data, reference), before, after, data.voltages


ADJACENT = np.eye(ELECTRODES, ELECTRODES - 1) - np.eye(ELECTRODES, ELECTRODES - 1, -1)


def test_a_change_of_admittances_is_exactly_linear_in_the_admittance_matrix():
    comparison, before, after, _ = admittances(ADJACENT)
    patterns, resistance = comparison.patterns, np.linalg.pinv(before)
    expected = patterns.weights @ resistance @ (after - before) @ resistance @ patterns.weights.T
    changes = comparison.changes(comparison.example)[:, 0]
    np.testing.assert_allclose(changes, expected[patterns.first, patterns.second], atol=1e-12)
    np.testing.assert_allclose(comparison.modelled(resistance - np.linalg.pinv(after), True), changes, atol=1e-12)


def test_the_noise_of_voltages_is_propagated_to_the_values():
    comparison, _, _, voltages = admittances(ADJACENT, frames=8, noise=1e-3)
    weights = comparison.patterns.weights
    linear_map = np.kron(weights, weights @ np.linalg.pinv(ADJACENT).T)
    np.testing.assert_allclose(comparison.example[:, 0], linear_map @ voltages.mean(axis=2).ravel(), atol=1e-12)
    variances = (voltages - voltages.mean(axis=0)).var(axis=2, ddof=1).ravel() / 8
    np.testing.assert_allclose(comparison.variances[0, 0], np.diag(linear_map @ np.diag(variances) @ linear_map.T))
    np.testing.assert_allclose(comparison.white, np.diag(linear_map @ linear_map.T))

"""From electrode data to the Dirichlet-to-Neumann difference of the ball around the tank.

To first order, the change in admittance and D are the same kind of integral:

    (Y − Y_ref)_lm = ∫ δγ ∇u_l·∇u_m,        D_ij = ∫ δγ ∇h_i·∇h_j,

with the electrodes' fields u_l and the harmonic polynomials h_i. So each product ∇h_i·∇h_j is fitted by
the products ∇u_l·∇u_m over the tank's interior, and the same weights combine the measurements into D_ij.
This is a Tikhonov fit, computed from its dual side. Fitting each h_i by the u_l instead has only L
unknowns to work with rather than L²/2, and its errors grow like e^{|ξ|} in t.
"""

from dataclasses import dataclass

import numpy as np

from eit3d.boundary import harmonics
from eit3d.electrodes.data import ElectrodeData, invert_on_zero_sums
from eit3d.electrodes.tank_model import CONTACT_RANGE, SAMPLED_LEVEL, TankModel
from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array

DEGREE = 22

_LEAST_ERROR = 1e-5
"""The relative error that even exact data is taken to have."""
_LEAST_DAMPING = 1e-7
_EVIDENCE = 25.0
"""Twice the log of the likelihood ratio by which an inclusion must beat noise alone."""
_MEDIAN_TO_DEVIATION = 1.48


@dataclass(frozen=True, eq=False)
class Completion:
    """D = `matrix`, which is 0 if the data holds no signal, from the `change` in the scaled admittance.

    `scale` is the background conductivity times the tank's radius, in siemens, and `contact` is β.
    `misfit` is the share of the data that an empty tank with these leaves unexplained.
    """

    matrix: Array
    change: Array
    scale: float
    contact: float
    misfit: float


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """Entries (`rows`, `columns`) of a symmetric matrix in a `basis`, divided by their errors' `deviations`."""

    basis: Array
    rows: Array
    columns: Array
    deviations: Array

    def of(self, matrix: Array) -> Array:
        return (self.basis.T @ matrix @ self.basis)[self.rows, self.columns] / self.deviations

    def of_squares(self, factors: Array) -> Array:
        """The coordinates of FᵀF for each F in `factors` (·, ·, L), a few at a time to save memory."""
        chunks = np.array_split(factors @ self.basis, 32)
        return np.concatenate([(each.mT @ each)[:, self.rows, self.columns] / self.deviations for each in chunks])


def complete(data: ElectrodeData, reference: ElectrodeData | None, model: TankModel, vessel: Shape) -> Completion:
    """D for the change from a `reference`, or else from the empty tank that fits the data best."""
    calibration = _admittance(reference or data)
    scale, contact, model_error = _fit_empty_tank(calibration, model)
    empty = model.admittance(contact)
    baseline = calibration / scale if reference else empty

    # Errors should be independent in the coordinates of the fit. A difference is limited by noise in the
    # voltages, for which the eigenvectors do best. An absolute image is limited by the model of each gap.
    if reference:
        basis, pairs = np.linalg.eigh(baseline).eigenvectors[:, 1:], np.triu_indices(len(empty) - 1)
        variances = (_variances(data, basis) + _variances(reference, basis))[pairs] / scale**2
        sizes = np.sqrt(np.diag(basis.T @ baseline @ basis))
        variances += (_LEAST_ERROR * sizes[pairs[0]] * sizes[pairs[1]]) ** 2
    else:
        basis, pairs = np.eye(len(empty)), np.triu_indices(len(empty), 1)
        variances = _variances(data, basis)[pairs] / scale**2
        variances += (max(_MEDIAN_TO_DEVIATION * model_error, 1e-3) * _magnitudes(empty[pairs])) ** 2
    coordinates = _Coordinates(basis, *pairs, np.sqrt(variances))

    # The method takes γ to be the background at the wall. Elsewhere the weights even out half of the sensitivity.
    products = coordinates.of_squares(model.fields(contact))
    taper = np.clip((SAMPLED_LEVEL - vessel.level(model.points)) / 0.2, 0, 1)
    weights = np.sqrt(taper / np.sqrt(np.linalg.norm(products, axis=1)))
    products *= weights[:, None]

    # Neither a change of the liquid's conductivity nor one of an electrode's contact is an inclusion.
    nuisances = np.vstack([coordinates.of(baseline), coordinates.of_squares(baseline[:, None])])
    ignored = np.linalg.qr(nuisances[: None if len(empty) >= 8 else 1].T).Q
    measured = _admittance(data) / scale - baseline
    change = coordinates.of(measured)
    change -= ignored @ (ignored.T @ change)
    products -= products @ ignored @ ignored.T

    masses = weights * _tikhonov(products, change, len(change) - ignored.shape[1])
    misfit = np.linalg.norm(calibration / scale - empty) / np.linalg.norm(empty)
    return Completion(_harmonic_integrals(model.points, masses), measured, scale, contact, float(misfit))


def _admittance(data: ElectrodeData) -> Array:
    resistance = data.resistance()
    return invert_on_zero_sums((resistance + resistance.T) / 2)


def _variances(data: ElectrodeData, basis: Array) -> Array:
    """The variances of the admittance's entries in a `basis`, from δY = −Y δV I⁺ Y.

    The noise δV is what the frames' scatter shows, or more if the lack of reciprocity shows more.
    """
    weights, inverse = _admittance(data) @ basis, data.inverse_currents
    scatter = data.voltage_noise()
    noise = np.ones(data.currents.shape) if scatter is None or not scatter.all() else scatter**2
    resistance = data.resistance()
    shown = np.sum((resistance - resistance.T) ** 2) / (2 * np.sum(noise @ inverse**2))
    noise = noise * (shown if scatter is None or not scatter.all() else max(shown, 1))
    variances = weights.T**2 @ noise @ (inverse @ weights) ** 2
    return (variances + variances.T) / 4 + np.diag(np.diag(variances)) / 2


def _magnitudes(entries: Array) -> Array:
    """What errors of the model are proportional to. Far-apart electrodes have tiny entries but not tiny errors."""
    return np.abs(entries) + np.median(np.abs(entries))


def _fit_empty_tank(admittance: Array, model: TankModel) -> tuple[float, float, float]:
    """The scale and β of least absolute relative misfit, and the typical misfit between neighbouring electrodes.

    Neighbours depend on the contact and distant pairs hardly do, so relative misfits tell the two
    parameters apart. Absolute values keep an inclusion or one poor electrode from swaying them.
    """
    pairs = np.triu_indices(len(admittance), 1)
    fits = []
    for contact in np.geomspace(*CONTACT_RANGE, 161):
        modelled = model.admittance(contact)[pairs]
        ratios, weights = admittance[pairs] / modelled, np.abs(modelled) / _magnitudes(modelled)
        scale = _weighted_median(ratios, weights)
        misfits = np.abs(ratios / scale - 1)
        fits.append((np.average(misfits, weights=weights), scale, contact, _weighted_median(misfits, np.abs(modelled))))
    _, scale, contact, model_error = min(fits)
    return scale, float(contact), model_error


def _weighted_median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _tikhonov(products: Array, change: Array, freedom: int) -> Array:
    """Regularised x with productsᵀ x ≈ `change`, whose errors have a variance of at least 1.

    Both that variance and the variance of x are those of greatest marginal likelihood. If noise
    alone is nearly as likely, x is 0.
    """
    by_points = len(products) < len(change)
    values, vectors = np.linalg.eigh(products @ products.T if by_points else products.T @ products)
    keep = values > 1e-13 * values[-1]
    values, vectors = values[keep], vectors[:, keep]
    shares = vectors.T @ (products @ change) / np.sqrt(values) if by_points else vectors.T @ change
    rest = max(change @ change - shares @ shares, 0)

    def cost(damping: float) -> float:
        inflation = 1 + values / damping
        squares = rest + (shares**2 / inflation).sum()
        variance = max(squares / max(freedom, 1), 1)
        return squares / variance + freedom * np.log(variance) + np.log(inflation).sum()

    damping = min(values[-1] * np.geomspace(_LEAST_DAMPING, 1e3, 201), key=cost)
    if cost(np.inf) - cost(damping) < _EVIDENCE:
        return np.zeros(len(products))
    if by_points:
        return vectors @ (shares * np.sqrt(values) / (values + damping))
    return products @ (vectors @ (shares / (values + damping)))


def _harmonic_integrals(points: Array, masses: Array) -> Array:
    """Σ masses ∇h_i·∇h_j over the points."""
    matrix = np.zeros((harmonics.count(DEGREE),) * 2)
    for direction in np.eye(3):
        slopes = harmonics.harmonic_derivatives(points, direction, DEGREE)
        matrix += slopes * masses @ slopes.T
    return (matrix + matrix.T) / 2

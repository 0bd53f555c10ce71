"""Gaussian noise on Dirichlet-to-Neumann data."""

from dataclasses import replace

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.data import BoundaryData, operator_norm
from eit3d.boundary.noise_models import noise_model
from eit3d.runtime.arrays import Array, gaussian
from eit3d.settings import NoiseSettings


def perturb(data: BoundaryData, settings: NoiseSettings) -> BoundaryData:
    """Return a copy of `data` with noise δE added to the point-cloud matrix of Λγ, as in the paper's section 5.2.

    E is a Gaussian matrix, which is complex if the data is. The factor δ gives the noise the level ‖·‖_Y or the
    signal-to-noise ratio that the `settings` ask for. The copy's provenance records both.
    """
    to_values, to_coefficients = harmonics.point_transforms(data.degree)
    currents = to_values @ data.dtn
    errors = _current_errors(currents, to_values, to_coefficients, settings)
    # Like every Dirichlet-to-Neumann map, the noise ignores constants and carries no net current.
    errors[:, 0] = 0
    errors -= np.outer(to_values[:, 0], to_coefficients[0] @ errors)
    noise = to_coefficients @ errors

    level = operator_norm(noise)
    ratios = np.linalg.norm(currents[:, 1:], axis=0) / np.linalg.norm(errors[:, 1:], axis=0)
    snr = ratios.sum() / len(noise)
    delta = snr / settings.snr if settings.snr else (settings.noise or 0.0) / level
    report = {
        "model": settings.noise_model,
        "seed": settings.seed,
        "level": float(delta * level),
        "relative_level": float(delta * level / operator_norm(data.dtn)),
        "snr": float(snr / delta),
    }
    return replace(
        data,
        dtn_difference=data.dtn_difference + delta * noise,
        # Noise that is added twice has no known norm: it depends on whether the seeds differ.
        noise_level=None if data.noise_level or "noise" in data.provenance else float(delta * level),
        provenance={**data.provenance, "noise": report},
    )


def _current_errors(currents: Array, to_values: Array, to_coefficients: Array, settings: NoiseSettings) -> Array:
    """Draw the unscaled noise E Y_j (P, (N+1)²) in the `currents` of each harmonic Y_j at the quadrature points."""
    random = np.random.default_rng(settings.seed)
    model = noise_model(settings.noise_model)
    if model.BY_PATTERN:
        return gaussian(random, currents) * model.deviations(currents)
    matrix = currents @ to_coefficients
    return gaussian(random, matrix) * model.deviations(matrix) @ to_values

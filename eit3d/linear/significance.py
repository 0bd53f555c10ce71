"""The test of whether the data calls for each feature of an image.

A feature's template is its own part of the image. Each template gets an amplitude in the model of `evidence`, and all
are fitted together. They compete with the errors of the data and of the model, with the nuisances, and with a diffuse
image of the likeliest strength, which stands for all that the templates miss. The significance is the amplitude over
its standard deviation. The ringing of a stronger feature has none, since no reading needs it.

F counts frames or their images, N the features of each, P samples and R readings.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit3d.geometry.samples import Samples
from eit3d.linear.estimate import ALPHAS, LinearEstimate
from eit3d.linear.evidence import Evidence
from eit3d.linear.features import Feature, templates
from eit3d.runtime.arrays import Array

LEAST_SIGNIFICANCE = 4.5
"""The least significance of a feature that is listed, in standard deviations. Chance reaches it in under one of a
hundred images with a thousand independent spots."""
_TEMPLATE_PARAMETERS = 4
"""The degrees of freedom that each template uses up, since its place and its size were taken from the data too."""
_AMPLITUDE_DEVIATION = 10
"""The prior standard deviation of a template's amplitude. The image itself has the amplitude 1."""
_MIMICRY = 0.035
"""The standard deviation of the share of all other signal that may pass for one more feature.

The linear model misses a tenth or so of a strong object's signal, and that part looks like objects beside it. So does
what a wrong baseline makes of the signal, and there the share is the baseline's misfit if that is more.
"""
_LEAST_PART = 0.1
"""The share of a feature's change that the real or the imaginary part of the data must have, to be tested for it."""


@dataclass(frozen=True, eq=False)
class SignificanceTest:
    """The test of features against the data, by the linear `estimates` of its real and any imaginary part.

    `deviations` (P,) are the standard deviations of log γ at the samples. By default the one frame that the estimates
    were fitted to is tested. To test others, `frames` has two arrays for each part: the whitened data (F, R), and the
    mask (F, R) of the readings that were missing and have been predicted.
    """

    estimates: Sequence[LinearEstimate]
    deviations: Array
    frames: Sequence[tuple[Array, Array]] | None = None

    @property
    def samples(self) -> Samples:
        """The points at which the test takes an image."""
        return self.estimates[0].system.samples

    def __call__(self, features: list[list[Feature]], images: Array, unit: complex) -> tuple[Array, Array]:
        """The significances (F, ·) and the uncertainties (F, ·) of each frame's `features`, padded with 0.

        The features lie in the unit ball, and `images` (F, P) are their log-contrasts at the samples. A log-contrast of
        1 adds the complex `unit` to γ / γ₀, which tells in which parts of the data a feature shows. The largest
        significance in those parts counts.
        """
        counts = np.array([len(listed) for listed in features])
        significances, uncertainties = np.zeros((2, len(features), counts.max()))
        for count in np.unique(counts[counts > 0]):
            chosen = np.flatnonzero(counts == count)
            shapes = templates([features[index] for index in chosen], self.samples.points, images[chosen])
            weights = np.abs(shapes) + 1e-30
            uncertainties[chosen, :count] = weights @ self.deviations / weights.sum(axis=2)
            for part, (estimate, share) in enumerate(zip(self.estimates, (unit.real, unit.imag), strict=False)):
                if abs(share) > _LEAST_PART * abs(unit):
                    own = estimate.system.misfit.residuals()[None]
                    data, missing = self.frames[part] if self.frames else (own, np.zeros(own.shape, bool))
                    in_part = significances_of(estimate, shapes, np.sign(share) * data[chosen], missing[chosen])
                    significances[chosen, :count] = np.maximum(significances[chosen, :count], in_part)
        return significances, uncertainties


def significances_of(estimate: LinearEstimate, shapes: Array, data: Array, missing: Array) -> Array:
    """The significances (F, N) of the templates `shapes` (F, N, P) in whitened `data` (F, R), by backward elimination.

    The weakest template is dropped until all reach `LEAST_SIGNIFICANCE`, and keeps its last significance. The diffuse
    image has the prior of the `estimate`, with the likeliest of every tenth α. `missing` (F, R) marks the readings that
    have been predicted.
    """
    system = estimate.system
    columns = shapes.reshape(-1, shapes.shape[2]) @ system.jacobian.astype(shapes.dtype, copy=False).T
    columns = estimate.as_completed(columns.astype(float).reshape(*shapes.shape[:2], -1), missing)
    freedom = np.maximum(system.misfit.freedom - missing.sum(axis=1, keepdims=True), 1)
    vectors = np.concatenate([columns, data[:, None]], axis=1)
    evidence, gram = estimate.tikhonov.evidence(vectors, ALPHAS[::10], freedom), vectors @ vectors.mT
    beyond_noise = gram[:, -1, -1:] - system.misfit.noise_chi2
    mimicry = max(_MIMICRY, system.misfit.baseline_error)
    kept = np.ones(shapes.shape[:2], bool)
    significances = np.zeros(kept.shape)
    testing = np.arange(len(kept))
    while len(testing):
        tested = kept[testing]
        models = Evidence(evidence.gram[testing], evidence.log_determinant, freedom[testing])
        posterior = models.posterior(_AMPLITUDE_DEVIATION * tested[:, None])
        unused = np.maximum(1 - _TEMPLATE_PARAMETERS * tested.sum(axis=1, keepdims=True) / freedom[testing], 1e-6)
        best = np.arange(len(testing)), posterior.score.argmin(axis=1)
        # A feature's signal is the length of what the others leave of the data, along its own column.
        products = gram[testing, :-1]
        fitted = _AMPLITUDE_DEVIATION * posterior.means[best]
        squares = np.linalg.diagonal(products[..., :-1])
        left = products[..., -1] - np.matvec(products[..., :-1], fitted) + squares * fitted
        signals = np.maximum(left, 0) * tested / np.sqrt(squares + 1e-60)
        total = np.maximum((signals**2).sum(axis=1, keepdims=True), beyond_noise[testing])
        mimicked = mimicry * np.sqrt(np.maximum(total - signals**2, 1e-60))
        scores = np.minimum(posterior.significances[best] * np.sqrt(unused), signals / mimicked)
        significances[testing] = np.where(tested, scores, significances[testing])
        weakest = np.where(tested, scores, np.inf).min(axis=1, keepdims=True)
        # Templates that have the wrong sign stand in for no other, so they can all go at once.
        dropped = tested & (scores <= np.maximum(weakest, 0)) & (scores < LEAST_SIGNIFICANCE)
        kept[testing] &= ~dropped
        testing = testing[dropped.any(axis=1) & kept[testing].any(axis=1)]
    return significances

"""What the data leaves open: the uncertainty of log γ, and the smallest object that would be listed.

Both are questions to the linear model of the data, with its errors and nuisances, and hardly depend on the image. P
counts the model's samples, and lengths are in radii of the domain.
"""

import numpy as np

from eit3d.geometry.shapes import Plane
from eit3d.linear.estimate import LinearEstimate
from eit3d.linear.evidence import Evidence
from eit3d.linear.features import LEAST_CONTRAST
from eit3d.linear.priors import smooth_field
from eit3d.linear.significance import LEAST_SIGNIFICANCE, significances_of
from eit3d.runtime.arrays import Array

CONTRAST = 2.0
"""The contrast of a typical object. Before any data, log γ has its logarithm as the standard deviation."""
_DIAMETERS = np.geomspace(0.02, 1.5, 64)
"""The diameters of the balls that are tried, which are 7% apart."""


def deviations_of(estimate: LinearEstimate, constant_axis: int | None) -> Array:
    """The standard deviation (P,) of log γ at the samples, given the data of an `estimate`.

    The prior is a smooth random field with the standard deviation log `CONTRAST`, which does not vary along any
    `constant_axis`. The estimate's own prior would not do, since that of a weak or a blank image rules out any object.
    """
    bumps = np.log(CONTRAST) * smooth_field(estimate.system.samples, constant_axis)
    columns = estimate.system.jacobian @ bumps / np.sqrt(estimate.likeliest.variance)
    gram = np.pad(columns.T @ columns, (0, 1))  # The covariance does not depend on the data.
    posterior = Evidence.of(gram, np.zeros((len(gram), 0)), np.zeros((1, 0)), 0).posterior(np.ones(bumps.shape[1]))
    return np.linalg.norm(bumps @ posterior.root[0].T, axis=1)


def smallest_detectable(estimate: LinearEstimate, constant_axis: int | None, plane: Plane | None) -> float | None:
    """The diameter of the smallest ball of `CONTRAST` in the middle of the samples that would be listed, or None.

    Balls of growing size are added to what the image leaves of the data, and go through the tests that the data does.
    They lie in any `plane` of the electrodes, and are rods along any `constant_axis`.
    """
    system, tikhonov = estimate.system, estimate.tikhonov
    samples = system.samples
    middle = np.average(samples.points, axis=0, weights=samples.volumes)
    if plane:
        middle[plane.axis] = plane.offset
    varying = np.arange(3) != constant_axis
    distances = np.linalg.norm((samples.points - middle) * varying, axis=1)
    if constant_axis is None:
        volumes = np.pi / 6 * _DIAMETERS**3
    else:
        volumes = np.pi / 2 * _DIAMETERS**2 * samples.half_widths[constant_axis]
    volumes = volumes[volumes < samples.volumes.sum() / 2]

    # A ball fills the samples in the order of their distance, and acts by its polarizability.
    order = np.argsort(distances.round(9), kind="stable")
    before = (np.cumsum(samples.volumes[order]) - samples.volumes[order])[np.argsort(order)]
    filled = np.clip((volumes[:, None] - before) / np.maximum(samples.volumes, 1e-30), 0, 1)
    balls = filled * varying.sum() * (CONTRAST - 1) / (CONTRAST + varying.sum() - 1)
    data = estimate.residuals + balls @ system.jacobian.T

    likeliest = tikhonov.likeliest(data, system.misfit.freedom)
    for index in np.flatnonzero(likeliest.has_image):
        change = estimate.factor @ tikhonov.solve(data[index], likeliest.alpha[index])
        if estimate.prior.shown(samples, change).max() < LEAST_CONTRAST:
            continue
        frame = data[index, None]
        significance = significances_of(estimate, balls[index, None, None], frame, np.zeros(frame.shape, bool))
        if significance.item() >= LEAST_SIGNIFICANCE:
            return float(_DIAMETERS[index])
    return None

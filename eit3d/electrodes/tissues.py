"""What readings say of an uneven body: the conductivity of each part of its baseline, or that it needs one."""

import numpy as np
import scipy

from eit3d.electrodes.calibration import Calibration, EmptyTank
from eit3d.electrodes.data import invert_on_zero_sums, rms
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tank_model import STRIDE
from eit3d.electrodes.tolerances import LEAST_CHANGE
from eit3d.runtime.arrays import Array

SPREAD = 0.3
"""The standard deviation of the logarithm of a stated conductivity. Measurements of one tissue scatter about so."""
LAYER = (
    "as a layer at the wall would make it, such as a skull or fat; the image then has wrong contrasts, and may have "
    "false objects. Give the known anatomy as a --baseline"
)
_DEPTHS = 0.2, 0.4
"""The shares of the half width that part the wall's layer, the next one and the core."""


def fit_factors(recording: Recording, empty: EmptyTank, calibration: Calibration, taken: Array) -> Array:
    """The factor on each part of a model's baseline that explains a recording best. The gain and β are free too.

    The model has been `taken` at these factors on the stated values, which hold as far as the readings leave them open.
    An object may be in the recording, so what a local change could explain counts for little. The other errors belong
    to electrodes, so the readings count as no more independent values than there are of those.
    """
    model, count, sizes = empty.model, empty.model.count, calibration.sizes
    parts, measured = list(model.uncertain), recording.values / calibration.gain
    local = recording.pairs.jacobian(empty.fields[::STRIDE]) * (STRIDE * SPREAD * model.samples.volumes.mean())
    stated, spreads = np.append([0, 0], -np.log(taken[parts])), np.append([10, 1], np.full(len(parts), SPREAD))

    def factors(logarithms: Array) -> Array:
        return np.exp(np.bincount(parts, logarithms[2:], len(model.energies)))

    def misses(logarithms: Array) -> Array:
        energy = np.tensordot(factors(logarithms), model.energies, 1)
        inner = energy[count:, count:] + np.diag(model.mass / (empty.contact * np.exp(logarithms[1])))
        coupling = energy[count:, :count]
        inside = np.linalg.solve(inner, coupling)
        admittance = energy[:count, :count] - energy[:count, count:] @ inside
        return measured - np.exp(logarithms[0]) * recording.pairs.read(invert_on_zero_sums(admittance))

    def terms(logarithms: Array, errors: Array, basis: Array, strengths: Array) -> Array:
        white = misses(logarithms) / errors
        return np.append(
            white - basis @ ((1 - 1 / np.hypot(1, strengths)) * (white @ basis)), (logarithms - stated) / spreads
        )

    found, small = np.zeros(len(stated)), sizes <= np.median(sizes)
    left = misses(found)
    for _ in range(3):  # What stays unexplained is noise in the small readings, and the model's error in the large.
        share = max(rms((left / sizes)[sizes >= np.median(sizes)]), LEAST_CHANGE / 2)
        errors = np.hypot(share * sizes * max(len(measured) / count, 1) ** 0.5, rms(left[small]))
        weights = errors, *np.linalg.svd(local / errors[:, None], full_matrices=False)[:2]
        found = scipy.optimize.least_squares(terms, found, args=weights, bounds=(-8, 8), ftol=1e-4).x
        left = errors * terms(found, *weights)[: len(errors)]
    return factors(found)


def shows_layer(recording: Recording, empty: EmptyTank, calibration: Calibration) -> bool:
    """Whether most of what a uniform tank misses goes with how deep each reading reaches."""
    samples, expected = empty.model.samples, calibration.expected
    telling = (np.abs(expected) >= calibration.sizes) & (recording.values * expected * calibration.gain > 0)
    if telling.sum() < 2 * empty.model.count:
        return False
    wide = samples.half_widths > samples.half_widths.max() / 2
    layers = np.digitize(samples.depths[:, wide].min(axis=1), _DEPTHS)[:, None] == 1 + np.arange(len(_DEPTHS))
    shares = recording[telling].pairs.jacobian(empty.fields) * samples.volumes @ layers / expected[telling, None]
    logarithms = np.log(recording.values / calibration.gain / expected, where=telling, out=0 * expected)[telling]
    shares, logarithms = shares - shares.mean(axis=0), logarithms - logarithms.mean()
    explained = shares @ np.linalg.lstsq(shares, logarithms)[0]
    return bool(explained @ explained > logarithms @ logarithms / 2)

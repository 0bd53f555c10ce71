"""The properties of a tank or a body that follow from the fit of its model to the readings.

`fitted_background` turns the fitted gain and phase into the background's admittivity, and warns if that or the misfit
is implausible. For a body that is not uniform, `fit_factors` fits the conductivity of each part of its baseline, and
`shows_layer` tells that it needs a baseline. `TankFit` is the record of all this in a result's summary.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.electrodes.calibration import Calibration, EmptyTank
from eit3d.electrodes.data import invert_on_zero_sums, rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.preparation import ReadingOptions
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tank_model import STRIDE
from eit3d.electrodes.tolerances import DRIFT, LEAST_CHANGE, MODEL_LIMIT
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array

SPREAD = 0.3
"""The prior standard deviation of the logarithm of a stated conductivity. Measurements of one tissue scatter by about
so much.
"""
LAYER = (
    "as a layer at the wall would make it, such as a skull or fat; the image then has wrong contrasts, and may have "
    "false objects. Give the known anatomy as a --baseline"
)
"""The end of the warning for a misfit that looks like a layer at the wall."""
_DEPTHS = 0.2, 0.4
"""The depths, as shares of the vessel's half width, that separate the wall's layer, the next layer and the core."""
_BACKGROUNDS = 1e-6, 100.0
"""The range of a liquid's conductivity in S/m, from the purest water to beyond brine. A fitted background outside of it
has an unknown gain in it.
"""


def fit_factors(recording: Recording, empty: EmptyTank, calibration: Calibration, taken: Array) -> Array:
    """Fit a factor (parts,) on the conductivity of each part of a model's baseline. Parts that are certain get 1.

    The gain and the contact impedance β are free too. The model already has the factors `taken` (parts,) on the stated
    conductivities, and the result comes on top of those. A prior of width `SPREAD` holds each part at its stated value,
    as far as the readings leave it open.

    An object may be in the recording, so what a local change could explain counts for little. The other errors belong
    to electrodes, so the readings count as no more independent values than there are electrodes.
    """
    model, count, sizes = empty.model, empty.model.count, calibration.sizes
    parts = list(model.uncertain)
    measured = recording.values / calibration.gain
    local_jacobian = recording.pairs.jacobian(empty.fields[::STRIDE]) * (STRIDE * SPREAD * model.samples.volumes.mean())
    # The unknowns are the logarithms of factors on the gain, on β, and on each uncertain part.
    prior_means = np.append([0, 0], -np.log(taken[parts]))
    prior_spreads = np.append([10, 1], np.full(len(parts), SPREAD))

    def factors(logarithms: Array) -> Array:
        return np.exp(np.bincount(parts, logarithms[2:], len(model.energies)))

    def residuals(logarithms: Array) -> Array:
        energy = np.tensordot(factors(logarithms), model.energies, 1)
        inner = energy[count:, count:] + np.diag(model.mass / (empty.contact * np.exp(logarithms[1])))
        coupling = energy[count:, :count]
        inside = np.linalg.solve(inner, coupling)
        admittance = energy[:count, :count] - energy[:count, count:] @ inside
        return measured - np.exp(logarithms[0]) * recording.pairs.read(invert_on_zero_sums(admittance))

    def terms(logarithms: Array, errors: Array, basis: Array, singular_values: Array) -> Array:
        """The least-squares terms: the residuals, whitened for their `errors` and local changes, and the prior's."""
        whitened = residuals(logarithms) / errors
        local_share = basis @ ((1 - 1 / np.hypot(1, singular_values)) * (whitened @ basis))
        return np.append(whitened - local_share, (logarithms - prior_means) / prior_spreads)

    estimate = np.zeros(len(prior_means))
    small = sizes <= np.median(sizes)
    unexplained = residuals(estimate)
    for _ in range(3):  # What stays unexplained is noise in the small readings, and the model's error in the large.
        share = max(rms((unexplained / sizes)[sizes >= np.median(sizes)]), LEAST_CHANGE / 2)
        errors = np.hypot(share * sizes * max(len(measured) / count, 1) ** 0.5, rms(unexplained[small]))
        weights = errors, *np.linalg.svd(local_jacobian / errors[:, None], full_matrices=False)[:2]
        estimate = scipy.optimize.least_squares(terms, estimate, args=weights, bounds=(-8, 8), ftol=1e-4).x
        unexplained = errors * terms(estimate, *weights)[: len(errors)]
    return factors(estimate)


def shows_layer(recording: Recording, empty: EmptyTank, calibration: Calibration) -> bool:
    """Whether a uniform tank's misfit looks like a layer at the wall.

    The logarithms of measured over expected readings are regressed on each reading's sensitivity to the layers of
    `_DEPTHS`. A layer shows if that explains over half of their variance.
    """
    samples, expected = empty.model.samples, calibration.expected
    informative = (np.abs(expected) >= calibration.sizes) & (recording.values * expected * calibration.gain > 0)
    if informative.sum() < 2 * empty.model.count:
        return False
    wide = samples.half_widths > samples.half_widths.max() / 2
    layers = np.digitize(samples.depths[:, wide].min(axis=1), _DEPTHS)[:, None] == 1 + np.arange(len(_DEPTHS))
    shares = (
        recording[informative].pairs.jacobian(empty.fields) * samples.volumes @ layers / expected[informative, None]
    )
    logarithms = np.log(recording.values / calibration.gain / expected, where=informative, out=0 * expected)[
        informative
    ]
    shares, logarithms = shares - shares.mean(axis=0), logarithms - logarithms.mean()
    explained = shares @ np.linalg.lstsq(shares, logarithms)[0]
    return bool(explained @ explained > logarithms @ logarithms / 2)


@dataclass(frozen=True)
class TankFit:
    """What the measurements told of the tank and of their own quality. The fields are keys of a result's summary.

    Attributes
    ----------
    image
        "difference" or "absolute".
    contact_impedance, contact_reactance
        The real and imaginary parts of the contact impedance in Ω m², or None if the readings cannot tell them.
    model_misfit
        The relative misfit of the empty tank's model to the reference, or to the data if there is none.
    frames
        The number of the data's frames.
    reciprocity_error
        The relative difference of reciprocal readings, or None if there are none.
    relative
        Whether the gain is unknown, so that the image is the conductivity over its background.
    unknown_axis, plane_offset
        The axis across the electrodes' plane, if they lie in one, and the plane's coordinate in metres. Features then
        have no coordinate along that axis.
    open_axes
        The axes across which the image reaches the walls.
    ball_radius
        The radius in metres of the ball that the frequencies of the scattering transform refer to.
    instrument_phase
        The phase in degrees that the instrument adds to complex data.
    susceptivity_alpha
        The regularization weight α of the imaginary part of complex data.
    """

    image: str
    contact_impedance: float | None
    model_misfit: float
    frames: int
    reciprocity_error: float | None
    relative: bool = False
    unknown_axis: str | None = None
    open_axes: str = ""
    ball_radius: float | None = None
    contact_reactance: float | None = None
    instrument_phase: float | None = None
    susceptivity_alpha: float | None = None
    plane_offset: float | None = None


def fitted_background(
    diagnosis: Diagnosis, handling: ReadingOptions, tank: Tank, explained: bool = False
) -> tuple[complex | None, float]:
    """The background's admittivity in S/m, or None if the gain is unknown, and the instrument's phase in degrees.

    Warnings about a large misfit or an implausible background are added to the diagnosis's findings. The misfit gets
    only a note if a difference image has `explained` the change, as is usual for a body.
    """
    misfit = diagnosis.calibration.misfit
    whose = "data" if diagnosis.is_absolute else "reference"
    empty = diagnosis.empty_tank
    uniform = empty.model.is_uniform
    layered = uniform and misfit > 2 * DRIFT and shows_layer(diagnosis.sound[whose], empty, diagnosis.calibration)
    if layered:
        diagnosis.findings.warnings.append(f"a uniform tank misses the {whose} by {misfit:.0%}, {LAYER}")
    elif misfit > MODEL_LIMIT and explained and not diagnosis.is_absolute:
        diagnosis.findings.note(
            f"the model misses the reference by {misfit:.0%}, as is usual for a body; most of that cancels in a "
            "difference image, whose places and contrasts are only as true as the vessel's shape"
        )
    elif misfit > MODEL_LIMIT:
        diagnosis.findings.warnings.append(
            f"the {"empty tank's" if uniform else "baseline's"} model misses the {whose} by {misfit:.0%}; "
            "check the tank's size, the order of its electrodes and the protocol"
        )
    modulus = _background_modulus(diagnosis, tank, layered)
    phases = diagnosis.phases
    if not phases:
        return modulus, 0.0
    stated = None if handling.phase is None else np.radians(handling.phase)
    liquid_phase = 0.0 if modulus is None else phases.of_liquid(tank, stated)
    total, instrument = np.degrees([phases.common, phases.common + liquid_phase]).tolist()
    if modulus and stated is None and (round(total, 1) or round(instrument, 1)):
        added = f"the instrument is taken to add {instrument:.1f}"
        diagnosis.findings.note(
            f"the readings have a phase of {total:.1f} degrees, of which "
            f"{added if round(instrument, 1) else "all is taken to be the liquid's"}; --phase states the instrument's"
        )
    return modulus and modulus * complex(np.cos(liquid_phase), np.sin(liquid_phase)), instrument


def _background_modulus(diagnosis: Diagnosis, tank: Tank, layered: bool) -> float | None:
    """The modulus of the background's admittivity in S/m, or None if the gain is unknown or negative.

    A warning is added if it is far from the tank's stated one, or if none is stated, from any liquid's. A `layered`
    body need not show the stated one.
    """
    background = 1 / (diagnosis.calibration.gain * tank.radius)
    findings = diagnosis.findings
    outcome = "so the image is relative: the conductivity over its background"
    if list(diagnosis.readings.values())[-1].relative:
        findings.note(f"the gain or the current is unknown, {outcome}")
        return None
    if background < 0:
        findings.warnings.append(f"the readings oppose their currents; their gain is taken to be unknown, {outcome}")
        return None
    stated = 0 if layered else abs(tank.background_admittivity or 0)
    is_plausible = 2 / 3 < background / stated < 3 / 2 if stated else _BACKGROUNDS[0] < background < _BACKGROUNDS[1]
    if not is_plausible:
        doubt = f"but the tank states {stated:g}" if stated else "which no liquid has"
        findings.warnings.append(
            f"the data fits a background of {background:.3g} S/m, {doubt}; "
            "check that currents are in amperes and voltages in volts"
        )
    return background

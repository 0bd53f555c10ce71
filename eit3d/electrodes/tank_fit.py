"""What readings say of an uneven body: the conductivity of each part of its baseline, or that it needs one.

What the fitted gain, phase and contact say of the tank, and whether that can be true.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.electrodes.calibration import Calibration, EmptyTank
from eit3d.electrodes.data import invert_on_zero_sums, rms
from eit3d.electrodes.diagnosis import Diagnosis
from eit3d.electrodes.preparation import Handling
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tank_model import STRIDE
from eit3d.electrodes.tolerances import DRIFT, LEAST_CHANGE, MODEL_LIMIT
from eit3d.geometry.tank import Tank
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


_BACKGROUNDS = 1e-6, 100.0
"""In S/m, from the purest water to beyond brine. A fit outside of these has a gain in it."""


@dataclass(frozen=True)
class TankFit:
    """What the measurements told of the tank and of themselves. `image` is "difference" or "absolute".

    A `relative` image comes from data of unknown gain. Electrodes in one plane have it at `plane_offset` metres along
    the `unknown_axis`, and features then have no coordinate along that.
    The image reaches the walls across the `open_axes`. The frequencies are those of a ball of `ball_radius` metres.
    Complex data has an `instrument_phase` in degrees, and its imaginary part has a `susceptivity_alpha` of its own.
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
    diagnosis: Diagnosis, handling: Handling, tank: Tank, explained: bool = False
) -> tuple[complex | None, float]:
    """The admittivity in S/m, or None if the gain is unknown, and the instrument's phase in degrees.

    Doubts join the diagnosis's findings. There is none about a body whose change a difference image has `explained`.
    """
    misfit, whose = diagnosis.calibration.misfit, "data" if diagnosis.is_absolute else "reference"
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
    size, phases = _size(diagnosis, tank, layered), diagnosis.phases
    if not phases:
        return size, 0.0
    stated = None if handling.phase is None else np.radians(handling.phase)
    liquid = 0.0 if size is None else phases.of_liquid(tank, stated)
    whole, instrument = np.degrees([phases.common, phases.common + liquid]).tolist()
    if size and stated is None and (round(whole, 1) or round(instrument, 1)):
        added = f"the instrument is taken to add {instrument:.1f}"
        diagnosis.findings.note(
            f"the readings have a phase of {whole:.1f} degrees, of which "
            f"{added if round(instrument, 1) else "all is taken to be the liquid's"}; --phase states the instrument's"
        )
    return size and size * complex(np.cos(liquid), np.sin(liquid)), instrument


def _size(diagnosis: Diagnosis, tank: Tank, layered: bool) -> float | None:
    """|γ| in S/m, or None if the gain is unknown. A `layered` body need not show the tank's own."""
    background, findings = 1 / (diagnosis.calibration.gain * tank.radius), diagnosis.findings
    outcome = "so the image is relative: the conductivity over its background"
    if list(diagnosis.readings.values())[-1].relative:
        findings.note(f"the gain or the current is unknown, {outcome}")
        return None
    if background < 0:
        findings.warnings.append(f"the readings oppose their currents; their gain is taken to be unknown, {outcome}")
        return None
    stated = 0 if layered else abs(tank.background_admittivity or 0)
    if not (2 / 3 < background / stated < 3 / 2 if stated else _BACKGROUNDS[0] < background < _BACKGROUNDS[1]):
        doubt = f"but the tank states {stated:g}" if stated else "which no liquid has"
        findings.warnings.append(
            f"the data fits a background of {background:.3g} S/m, {doubt}; "
            "check that currents are in amperes and voltages in volts"
        )
    return background

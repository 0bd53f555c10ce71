"""The checks of measurements against reciprocity, the empty tank's model and each other.

`diagnose` runs them in turn, leaves out the frames and readings that are unsound, and says so in warnings and notes.
The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.electrodes.calibration import (
    Calibration,
    EmptyTank,
    calibrate,
    fit_contact,
    fit_gain,
    fit_reactance,
    is_unsigned,
    with_stated_contact,
)
from eit3d.electrodes.data import ElectrodeData, mean_frame, rms
from eit3d.electrodes.faults import FaultSearch
from eit3d.electrodes.naming import name_numbers
from eit3d.electrodes.ordering import renumber, turned_by
from eit3d.electrodes.outages import DropoutDetector
from eit3d.electrodes.phases import Phases, mixing_warnings
from eit3d.electrodes.plausibility import driven_state, is_clipped, is_moving, stray_frames
from eit3d.electrodes.preparation import Findings, ReadingOptions, as_readings, signed
from eit3d.electrodes.protocols import prescribed, ring_size
from eit3d.electrodes.readings import BareReadings, Measurement, Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.scale import Scale
from eit3d.electrodes.tank_model import DEFAULT_CONTACT, TankModel
from eit3d.electrodes.tolerances import ASYMMETRY
from eit3d.errors import InputError
from eit3d.geometry.shapes import Plane
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array, has_imaginary


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The data and any reference after their checks, with what was fitted and found on the way.

    Attributes
    ----------
    readings
        All frames, with their phase. Like the next two, it has the key "data" and perhaps "reference".
    examined
        The mean frames without their phase, whose real parts were searched for faults.
    sound
        The readings of `examined` that have no fault.
    whole
        Whether nothing had to be left out.
    scale
        The comparison of a frame's scale with the reference's, or None if they are known to agree.
    empty
        The model of the empty tank, or None if no tank was given.
    fitted
        Whether the contact impedance of `empty` was fitted. Otherwise it is the stated or a typical one.
    findings
        The warnings and notes for the user.
    phases
        The phases that were removed from complex readings.
    plane
        The plane in which all electrodes in use lie, if there is one.
    """

    readings: dict[str, Readings]
    examined: dict[str, Recording]
    sound: dict[str, Recording]
    whole: bool
    scale: Scale | None
    empty: EmptyTank | None
    fitted: bool
    findings: Findings
    phases: Phases
    plane: Plane | None

    @property
    def factor(self) -> float:
        """The scale of the data's mean frame over the reference's, which is to be divided out, or 1."""
        return self.scale.factor if self.scale else 1.0

    def factors(self, frames: Array) -> Array:
        """The same factor (F,) for each of some `frames` (·, F) of the data's file, whose phase has been removed."""
        return self.scale.factors(frames) if self.scale else np.ones(frames.shape[1])

    @property
    def blind_axis(self) -> int | None:
        """The axis (0 to 2) across the one plane of the electrodes, or None if they do not lie in a plane."""
        return self.plane.axis if self.plane else None

    @property
    def empty_tank(self) -> EmptyTank:
        """The model of the empty tank, for callers who know that the diagnosis was made with one."""
        assert self.empty
        return self.empty

    @property
    def is_absolute(self) -> bool:
        """Whether there is no reference, so that the image is an absolute one."""
        return "reference" not in self.sound

    @cached_property
    def calibration(self) -> Calibration:
        """The empty tank's fit to the sound readings of the reference, or of the data if there is no reference."""
        return calibrate(self.sound.get("reference", self.sound["data"]), self.empty_tank)

    @cached_property
    def matrices(self) -> dict[str, ElectrodeData]:
        """The data and any reference as complete matrices without their phases, by name.

        It is empty unless nothing was left out, and each has all voltages for all currents and a resistance matrix
        whose real part is positive definite.
        """
        matrices = {}
        for name, readings in self.readings.items() if self.whole else ():
            matrix = replace(readings, values=self.phases.removed(readings.values, name)).as_matrix()
            if matrix is None:
                return {}
            matrices[name] = matrix
            resistance = matrix.resistance().real
            if np.linalg.eigvalsh(resistance + resistance.T + np.abs(resistance).max())[0] <= 0:
                return {}
        return matrices

    def against_itself(self) -> "Diagnosis":
        """A copy in which the data is its own reference."""
        readings, sound = (by_name | {"reference": by_name["data"]} for by_name in (self.readings, self.sound))
        angles = dict.fromkeys(sound, self.phases.common) if self.phases else {}
        return replace(self, readings=readings, sound=sound, phases=replace(self.phases, angles=angles))  # type: ignore[arg-type]

    def dropout_detector(self, name: str, values: Array) -> DropoutDetector:
        """A detector of outages in `values` (·, F), which are frames of the `name`d "data" or "reference"."""
        return DropoutDetector(
            values, lambda frames: self.phases.removed(frames, name), self.examined[name], self.empty_tank
        )

    def quality(self) -> tuple[float | None, float | None]:
        """The data's relative noise level and its reciprocity error. Each is None if the data does not show it."""
        matrix = self.matrices.get("data")
        if matrix:
            noise = matrix.voltage_noise()
            typical = float(matrix.voltages.std(axis=0).mean())
            return None if noise is None else rms(noise) / typical, matrix.reciprocity()[0]
        sound = self.sound["data"]
        return rms(sound.noise) / rms(sound.impedances) or None, reciprocity_error(sound)


def diagnose(
    data: Measurement,
    reference: Measurement | None,
    handling: ReadingOptions,
    tank: Tank | None,
    model: TankModel | None,
    rescale: bool = True,
) -> Diagnosis:
    """Check the data and any reference, and leave out the frames and readings that are unsound.

    The steps are to give bare vectors their protocol, remove the phase, average the frames, fit the contact impedance,
    search for faults, and compare the two scales. `handling` has the user's options. Without a `tank` and its `model`,
    the checks have only physical laws such as reciprocity to go by. With `rescale` false, the data is known to have the
    reference's gain and phase, so no factor between them is fitted.
    """
    findings = Findings()
    empty, ring = (EmptyTank(model, DEFAULT_CONTACT), ring_size(tank)) if model and tank else (None, None)
    measurements = {"data": data} | ({"reference": reference} if reference else {})
    has_bare_vector = any(isinstance(measurement, BareReadings) for measurement in measurements.values())
    if tank and handling.protocol is None and has_bare_vector:
        handling = replace(handling, protocol=prescribed(tank))
    readings = as_readings(measurements, handling, empty, ring, findings)

    phases = Phases.of(readings, empty, handling, rescale)
    if handling.real or handling.real_channel:
        findings.warnings.extend(mixing_warnings(phases.common))
        phases = Phases() if handling.real else phases
    elif len({has_imaginary(frames.values) for frames in readings.values()}) > 1:
        findings.warnings.append("of the data and the reference, one is real and one complex; consider --real")
    if handling.phase and not phases:
        raise InputError("--phase is for complex readings" + (", and --real makes them real" if handling.real else ""))
    if phases.shift:
        findings.warnings.append(
            f"the data's phase is {np.degrees(phases.shift):.1f} degrees from the reference's; that is taken for a "
            "change of the instrument or of the whole liquid, and the image does not show it"
        )
    dephased = {name: replace(frames, values=phases.removed(frames.values, name)) for name, frames in readings.items()}
    steady = {name: _without_stray_frames(frames, name, findings) for name, frames in dephased.items()}
    recordings = {name: Recording.of(signed(frames, empty, findings)) for name, frames in steady.items()}
    if not empty and all(is_unsigned(frames.values) for frames in steady.values()):
        recordings = {
            name: replace(recording, impedances=np.abs(recording.values)) for name, recording in recordings.items()
        }

    driven_faults = {
        name: "clipped" if is_clipped(readings[name]) else driven_state(recording)
        for name, recording in recordings.items()
    }
    if not any(driven_faults.values()):
        recordings = _in_pairs(recordings)
    recordings = {name: _without_excluded(recording, handling.exclude, name) for name, recording in recordings.items()}
    base = recordings.get("reference", recordings["data"])
    fitted = bool(model and base.driven.any() and not any(driven_faults.values()))
    if model and fitted:
        empty = EmptyTank(model, fit_contact(base, model))
        empty = replace(empty, reactance=fit_reactance(base, empty)) if phases.is_complex else empty
    recordings = _without_driven(recordings, driven_faults, findings)

    if empty and tank and tank.contact and not fitted:
        name = "reference" if reference else "data"
        _check_enough(recordings[name], name)
        empty = with_stated_contact(recordings[name], empty, tank, readings[name].relative)

    sound: dict[str, Recording] = {}
    for name in reversed(recordings):
        sound[name] = _sound_part(recordings[name], name, sound.get("reference"), empty, ring, findings)
        if readings[name].noise_level:  # A stated level is a share of the values, which wild ones must not inflate.
            share = min(rms(sound[name].values) / rms(recordings[name].values), 1)
            sound[name] = replace(sound[name], noise=share * sound[name].noise)
    has_losses = any(len(sound[name]) < len(recordings[name]) or steady[name] is not dephased[name] for name in sound)
    whole = not (handling.exclude or any(driven_faults.values()) or has_losses)
    scale = Scale.between(sound["data"], sound["reference"], empty) if reference and rescale else None
    if scale and scale.factor != 1:
        findings.warnings.append(
            f"the data's scale is {scale.factor:.3g} times the reference's; that is taken for a change of units, "
            "of gain or of the whole liquid, and the image does not show it"
        )
    plane = _check_coverage(sound["data"], readings["data"], tank, findings) if tank else None
    diagnosis = Diagnosis(readings, recordings, sound, whole, scale, empty, fitted, findings, phases, plane)
    for name, matrix in diagnosis.matrices.items():  # These count as they are, since no single channel is at fault.
        error, electrode = matrix.reciprocity()
        if error > ASYMMETRY:
            findings.warnings.append(
                f"the {name} breaks reciprocity by {error:.1%}, most of all at electrode {electrode}; check its wiring"
            )
    return diagnosis


def reciprocity_error(recording: Recording) -> float | None:
    """The reciprocity error ‖v − w‖ / ‖v + w‖ of the readings v that have a reciprocal one w, or None if none has."""
    known = np.isfinite(recording.reciprocals)
    one, other = recording.values[known], recording.reciprocals[known]
    return float(np.linalg.norm(one - other) / np.linalg.norm(one + other)) if (one + other).any() else None


def _without_stray_frames(readings: Readings, name: str, findings: Findings) -> Readings:
    """The readings with NaN for the frames that stray from the others, or the same object if all is well.

    Frames that are moving are replaced by their mean. Voltages against the ground are compared by their differences,
    since the ground may float.
    """
    values = readings.values
    if values.shape[1] == 1:
        return readings
    against_ground = (np.count_nonzero(readings.sense, axis=1) == 1).all()
    compared = np.diff(values.real, axis=0) if against_ground else values.real
    stray = stray_frames(compared)
    if stray.any():
        which = name_numbers(np.flatnonzero(stray) + 1, "frame")
        findings.warnings.append(
            f"of the {name}'s {len(stray)} frames, the mean leaves out {which}, as far from the others"
        )
    if is_moving(compared[:, ~stray]):
        if name == "data":
            findings.warnings.append(
                f"the {len(stray)} frames are moving, so their mean is a blur; pick some with --frames, "
                "or use `eit3d series`"
            )
        return replace(readings, values=mean_frame(values[:, ~stray])[0], times=None)  # Their scatter is no noise.
    return replace(readings, values=np.where(stray, np.nan, values)) if stray.any() else readings


def _in_pairs(recordings: dict[str, Recording]) -> dict[str, Recording]:
    """Recombine the recordings into drives between neighbouring electrodes, where that helps and is possible.

    It helps if drives use many electrodes, since a bad electrode then spoils few readings instead of all, and if the
    data and the reference have different drives, which then match. Either all recordings are recombined or none.
    """
    data = recordings["data"]
    unmatched = any(np.mean(data.matches(recording) < 0) > 0.5 for recording in recordings.values() if len(data))
    if not (unmatched or any(recording.wide.any() for recording in recordings.values())):
        return recordings
    # Only a sensing pattern that is read under all drives can be recombined. One that bridges driven electrodes is not.
    common = {
        name: recording[np.bincount(recording.patterns[1])[recording.patterns[1]] >= recording.count - 1]
        for name, recording in recordings.items()
    }
    if any(
        len(common[name]) < 0.8 * np.count_nonzero(~recording.driven | recording.wide)
        for name, recording in recordings.items()
    ):
        return recordings
    recombined = {name: recording.in_pairs() for name, recording in common.items()}
    paired = {name: pairs for name, pairs in recombined.items() if pairs}
    return paired if len(paired) == len(recordings) else recordings


def _without_excluded(recording: Recording, exclude: tuple[int, ...], name: str) -> Recording:
    """The recording without the readings that drive or sense on an electrode in `exclude`, counted from 1."""
    count = recording.count
    beyond = [electrode for electrode in exclude if electrode > count]
    if beyond:
        raise InputError(f"--exclude names {name_numbers(beyond)}, but there are only {count}")
    columns = np.array(exclude, int) - 1
    recording = recording[~recording.roles[..., columns].any(axis=(0, 2))]
    _check_enough(recording, name)
    return recording


def _check_enough(recording: Recording, name: str) -> None:
    """Refuse a recording that has no readings left, or only zeros."""
    if not len(recording):
        raise InputError(f"the {name} has no usable readings: all are missing, excluded or at fault")
    if not (np.abs(recording.values) > 1e-100).any():
        raise InputError(f"the {name}'s voltages are zero, or the same on all electrodes")


def _without_driven(
    recordings: dict[str, Recording], states: dict[str, str | None], findings: Findings
) -> dict[str, Recording]:
    """Drop the readings on driven electrodes, which tell more of the contact than of the inside.

    They stay only if they are sound and make up most of a recording. `states` has each recording's fault of those
    readings, from `driven_state`, or None.
    """
    state = next(filter(None, states.values()), None)
    if not state and any(recording.driven.mean() > 0.5 for recording in recordings.values()):
        return recordings
    if state in ("clipped", "invalid"):
        whose = " and the ".join(name for name in states if states[name])
        findings.warnings.append(f"the readings on driven electrodes are {state} in the {whose}, and are left out")
    elif state:
        findings.note("the readings on driven electrodes are zero, and are left out")
    return {name: recording[~recording.driven] for name, recording in recordings.items()}


def _sound_part(
    recording: Recording,
    name: str,
    reference: Recording | None,
    empty: EmptyTank | None,
    ring: int | None,
    findings: Findings,
) -> Recording:
    """The readings of a recording that have no fault, with a warning for each fault and for misnumbered electrodes.

    Readings are expected to be near the sound `reference`'s where it has them, and else near the empty tank's. Without
    a model nothing is expected, and only zeros and reciprocity show faults. `ring` is the number of electrodes in each
    ring. A wrong order of the electrodes is reported, but not corrected.
    """
    _check_enough(recording, name)
    values = recording.values
    if empty and ring:
        sizes = empty.readings(recording.pairs)[1]
        renumbering = renumber(recording, empty.resistance, sizes, ring)
        if renumbering.reasons:
            findings.warnings.append(
                f"the {name}'s electrodes seem to be in the wrong order, which distorts the image: "
                f"{'; '.join(renumbering.reasons)}"
            )
        elif reference:
            shift = turned_by(recording, reference, sizes, ring)
            if shift:
                findings.warnings.append(
                    "the electrodes seem to be in another order in the data than in the reference, which makes a false "
                    f"image: all are shifted, so that 1 sits at {shift % ring + 1}"
                )
        # What the order explains is no fault of a channel.
        fit = calibrate(recording.reordered(renumbering.order), empty)
        expected, sizes = fit.gain * fit.expected, abs(fit.gain) * fit.sizes
        if reference and not renumbering.reasons:
            matches = recording.matches(reference)
            shared = matches >= 0
            reference_values = reference.values[matches[shared]]
            if (reference_values * values[shared]).any():
                reference_sizes = sizes[shared] * np.abs(reference_values).sum() / sizes[shared].sum()
                expected[shared] = reference_values * fit_gain(values[shared], reference_values, reference_sizes)
    else:
        expected = np.full(len(recording), np.nan)
        sizes = np.fmin(np.abs(values), np.abs(recording.reciprocals)) + np.quantile(np.abs(values[values != 0]), 0.1)
    found = FaultSearch(recording, expected, sizes)(values[:, None])
    for message, count in found.messages(recording):
        findings.warnings.append(f"the {name} {message}; {count} reading{' is' if count == 1 else 's are'} left out")
    sound = recording[~found.mask[:, 0]]
    _check_enough(sound, name)
    return sound


def _check_coverage(recording: Recording, readings: Readings, tank: Tank, findings: Findings) -> Plane | None:
    """Note the electrodes that the sound `recording` leaves idle, and warn if those in use lie in one plane.

    The result is that plane, or None. `readings` are the same data before any was left out.
    """
    used = recording.pairs.weights.any(axis=0)
    idle = readings.sense.any(axis=0) & ~recording.roles[1].any(axis=0) if used.all() else ~used
    if idle.any():
        which = name_numbers(np.flatnonzero(idle) + 1) if idle.mean() < 0.5 else f"{idle.sum()} of the electrodes"
        findings.note(f"no reading senses on {which}" if used.all() else f"no sound reading uses {which}")
    plane = tank.plane_of(used)
    if plane is not None:
        findings.warnings.append(
            "all electrodes in use lie in one plane, so the data cannot tell on which side of it an object is, and "
            f"hardly how far away; the image's extent along {'xyz'[plane.axis]} means little, "
            "and the features are those of the plane"
        )
    return plane

"""Measurements, examined against physics, the empty tank's model and each other. What is unsound is left out.

The thresholds were set by trial, on the public recordings and on simulated faults.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.electrodes import faults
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
from eit3d.electrodes.faults import listed
from eit3d.electrodes.ordering import renumber, turned_by
from eit3d.electrodes.outages import DropoutDetector
from eit3d.electrodes.phases import Phases, mixing_warnings
from eit3d.electrodes.preparation import Findings, Handling, as_readings, signed
from eit3d.electrodes.protocols import prescribed, ring_size
from eit3d.electrodes.readings import BareReadings, Measurement, Readings
from eit3d.electrodes.recording import Recording
from eit3d.electrodes.tank_model import DEFAULT_CONTACT, TankModel
from eit3d.electrodes.tolerances import ASYMMETRY, DRIFT
from eit3d.errors import InputError
from eit3d.geometry.shapes import Plane
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array, has_imaginary


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The `readings` as given, those `examined` for faults and their `sound` parts, under "data" and any "reference".

    They are `whole` if nothing had to be left out. The data is `factor` times as large as it should be beside the
    reference. The `empty` tank has a contact that was `fitted`, or else a stated or a typical one. The sound parts are
    without their `phases`, and their real parts have been examined. The electrodes in use may lie in one `plane`.
    """

    readings: dict[str, Readings]
    examined: dict[str, Recording]
    sound: dict[str, Recording]
    whole: bool
    factor: float
    empty: EmptyTank | None
    fitted: bool
    findings: Findings
    phases: Phases
    plane: Plane | None

    @property
    def blind_axis(self) -> int | None:
        """That across the plane."""
        return self.plane.axis if self.plane else None

    @property
    def empty_tank(self) -> EmptyTank:
        """For those who have given one."""
        assert self.empty
        return self.empty

    @property
    def is_absolute(self) -> bool:
        """Whether there is no reference."""
        return "reference" not in self.sound

    @cached_property
    def calibration(self) -> Calibration:
        """That of the reference, or else of the data."""
        return calibrate(self.sound.get("reference", self.sound["data"]), self.empty_tank)

    @cached_property
    def matrices(self) -> dict[str, ElectrodeData]:
        """The recordings without their phases, if all are whole and have all voltages for all currents."""
        matrices = {}
        for name, readings in self.readings.items() if self.whole else ():
            if (matrix := replace(readings, values=self.phases.removed(readings.values, name)).as_matrix()) is None:
                return {}
            matrices[name], resistance = matrix, matrix.resistance().real
            if np.linalg.eigvalsh(resistance + resistance.T + np.abs(resistance).max())[0] <= 0:
                return {}
        return matrices

    def against_itself(self) -> "Diagnosis":
        """With the data as its own reference."""
        readings, sound = (each | {"reference": each["data"]} for each in (self.readings, self.sound))
        angles = dict.fromkeys(sound, self.phases.common) if self.phases else {}
        return replace(self, readings=readings, sound=sound, phases=replace(self.phases, angles=angles))  # type: ignore[arg-type]

    def dropout_detector(self, name: str, values: Array) -> DropoutDetector:
        """Over some frames of the "data" or the "reference"."""
        return DropoutDetector(
            values, lambda frames: self.phases.removed(frames, name), self.examined[name], self.empty_tank
        )

    def quality(self) -> tuple[float | None, float | None]:
        """The data's noise level and its reciprocity error, where it shows them."""
        if matrix := self.matrices.get("data"):
            noise, typical = matrix.voltage_noise(), float(matrix.voltages.std(axis=0).mean())
            return None if noise is None else rms(noise) / typical, matrix.reciprocity()[0]
        sound = self.sound["data"]
        return rms(sound.noise) / rms(sound.impedances) or None, reciprocity_error(sound)


def diagnose(
    data: Measurement,
    reference: Measurement | None,
    handling: Handling,
    tank: Tank | None,
    model: TankModel | None,
    rescale: bool = True,
) -> Diagnosis:
    """Without a tank and its model, physics alone is the judge. Without `rescale`, both are on one scale."""
    findings = Findings()
    empty, ring = (EmptyTank(model, DEFAULT_CONTACT), ring_size(tank)) if model and tank else (None, None)
    given = {"data": data} | ({"reference": reference} if reference else {})
    if tank and handling.protocol is None and any(isinstance(each, BareReadings) for each in given.values()):
        handling = replace(handling, protocol=prescribed(tank))
    readings = as_readings(given, handling, empty, ring, findings)
    phases = Phases.of(readings, empty, handling, rescale)
    if handling.real or handling.real_channel:
        findings.warnings.extend(mixing_warnings(phases.common))
        phases = Phases() if handling.real else phases
    elif len({has_imaginary(each.values) for each in readings.values()}) > 1:
        findings.warnings.append("of the data and the reference, one is real and one complex; consider --real")
    if handling.phase and not phases:
        raise InputError("--phase is for complex readings" + (", and --real makes them real" if handling.real else ""))
    if phases.shift:
        findings.warnings.append(
            f"the data's phase is {np.degrees(phases.shift):.1f} degrees from the reference's; that is taken for a "
            "change of the instrument or of the whole liquid, and the image does not show it"
        )
    turned = {name: replace(each, values=phases.removed(each.values, name)) for name, each in readings.items()}
    steady = {name: _steady(each, name, findings) for name, each in turned.items()}
    recordings = {name: Recording.of(signed(each, empty, findings)) for name, each in steady.items()}
    if not empty and all(is_unsigned(each.values) for each in steady.values()):
        recordings = {name: replace(each, impedances=np.abs(each.values)) for name, each in recordings.items()}

    states = {
        name: "clipped" if faults.is_clipped(readings[name]) else faults.driven_state(each)
        for name, each in recordings.items()
    }
    if not any(states.values()):
        recordings = _in_pairs(recordings)
    recordings = {name: _without(each, handling.exclude, name) for name, each in recordings.items()}
    base = recordings.get("reference", recordings["data"])
    fitted = bool(model and base.driven.any() and not any(states.values()))
    if model and fitted:
        empty = EmptyTank(model, fit_contact(base, model))
        empty = replace(empty, reactance=fit_reactance(base, empty)) if phases.is_complex else empty
    recordings = _without_driven(recordings, states, findings)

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
    lessened = any(len(sound[name]) < len(recordings[name]) or steady[name] is not turned[name] for name in sound)
    whole = not (handling.exclude or any(states.values()) or lessened)
    factor = _common_factor(sound["data"], sound["reference"], empty, findings) if reference and rescale else 1.0
    plane = _check_use(sound["data"], readings["data"], tank, findings) if tank else None
    diagnosis = Diagnosis(readings, recordings, sound, whole, factor, empty, fitted, findings, phases, plane)
    for name, matrix in diagnosis.matrices.items():  # These count as they are, since no single channel is at fault.
        error, electrode = matrix.reciprocity()
        if error > ASYMMETRY:
            findings.warnings.append(
                f"the {name} breaks reciprocity by {error:.1%}, most of all at electrode {electrode}; check its wiring"
            )
    return diagnosis


def reciprocity_error(recording: Recording) -> float | None:
    """The antisymmetric share of the readings that have a reciprocal one, if any have."""
    known = np.isfinite(recording.reciprocals)
    one, other = recording.values[known], recording.reciprocals[known]
    return float(np.linalg.norm(one - other) / np.linalg.norm(one + other)) if (one + other).any() else None


def _steady(readings: Readings, name: str, findings: Findings) -> Readings:
    """Without frames that stray. Voltages against the ground are compared by their differences, since it may float."""
    values = readings.values
    if values.shape[1] == 1:
        return readings
    single = (np.count_nonzero(readings.sense, axis=1) == 1).all()
    compared = np.diff(values.real, axis=0) if single else values.real
    stray = faults.stray_frames(compared)
    if stray.any():
        which = listed(np.flatnonzero(stray) + 1, "frame")
        findings.warnings.append(
            f"of the {name}'s {len(stray)} frames, the mean leaves out {which}, as far from the others"
        )
    if faults.is_moving(compared[:, ~stray]):
        if name == "data":
            findings.warnings.append(
                f"the {len(stray)} frames are moving, so their mean is a blur; pick some with --frames, "
                "or use `eit3d series`"
            )
        return replace(readings, values=mean_frame(values[:, ~stray])[0], times=None)  # Their scatter is no noise.
    return replace(readings, values=np.where(stray, np.nan, values)) if stray.any() else readings


def _in_pairs(recordings: dict[str, Recording]) -> dict[str, Recording]:
    """Drives of many electrodes, recombined so that a bad electrode spoils few, or that two recordings match."""
    data = recordings["data"]
    unmatched = any(np.mean(data.matches(each) < 0) > 0.5 for each in recordings.values() if len(data))
    if not (unmatched or any(each.wide.any() for each in recordings.values())):
        return recordings
    # A reading that bridges driven electrodes was made for one drive alone.
    common = {
        name: each[np.bincount(each.patterns[1])[each.patterns[1]] >= each.count - 1]
        for name, each in recordings.items()
    }
    if any(len(common[name]) < 0.8 * np.count_nonzero(~each.driven | each.wide) for name, each in recordings.items()):
        return recordings
    paired = {name: pairs for name, each in common.items() if (pairs := each.in_pairs())}
    return paired if len(paired) == len(recordings) else recordings


def _without(recording: Recording, exclude: tuple[int, ...], name: str) -> Recording:
    count = recording.count
    if beyond := [each for each in exclude if each > count]:
        raise InputError(f"--exclude names {listed(beyond)}, but there are only {count}")
    columns = np.array(exclude, int) - 1
    recording = recording[~recording.roles[..., columns].any(axis=(0, 2))]
    _check_enough(recording, name)
    return recording


def _check_enough(recording: Recording, name: str) -> None:
    if not len(recording):
        raise InputError(f"the {name} has no usable readings: all are missing, excluded or at fault")
    if not (np.abs(recording.values) > 1e-100).any():
        raise InputError(f"the {name}'s voltages are zero, or the same on all electrodes")


def _without_driven(
    recordings: dict[str, Recording], states: dict[str, str | None], findings: Findings
) -> dict[str, Recording]:
    """Readings on driven electrodes tell more of the contact than of the inside, so they are a last resort."""
    state = next(filter(None, states.values()), None)
    if not state and any(each.driven.mean() > 0.5 for each in recordings.values()):
        return recordings
    if state in ("clipped", "invalid"):
        whose = " and the ".join(name for name in states if states[name])
        findings.warnings.append(f"the readings on driven electrodes are {state} in the {whose}, and are left out")
    elif state:
        findings.note("the readings on driven electrodes are zero, and are left out")
    return {name: each[~each.driven] for name, each in recordings.items()}


def _sound_part(
    recording: Recording,
    name: str,
    reference: Recording | None,
    empty: EmptyTank | None,
    ring: int | None,
    findings: Findings,
) -> Recording:
    _check_enough(recording, name)
    values = recording.values
    if empty and ring:
        sizes = empty.readings(recording.pairs)[1]
        wired = renumber(recording, empty.resistance, sizes, ring)
        if wired.reasons:
            findings.warnings.append(
                f"the {name}'s electrodes seem to be in the wrong order, which distorts the image: "
                f"{'; '.join(wired.reasons)}"
            )
        elif reference and (shift := turned_by(recording, reference, sizes, ring)):
            findings.warnings.append(
                "the electrodes seem to be in another order in the data than in the reference, which makes a false "
                f"image: all are shifted, so that 1 sits at {shift % ring + 1}"
            )
        # What the order explains is no fault of a channel.
        fit = calibrate(recording.reordered(wired.order), empty)
        expected, sizes = fit.gain * fit.expected, abs(fit.gain) * fit.sizes
        if reference and not wired.reasons and (known := (found := recording.matches(reference)) >= 0).any():
            closer = reference.values[found[known]]
            if (closer * values[known]).any():
                expected[known] = closer * fit_gain(
                    values[known], closer, sizes[known] * np.abs(closer).sum() / sizes[known].sum()
                )
    else:
        expected = np.full(len(recording), np.nan)
        sizes = np.fmin(np.abs(values), np.abs(recording.reciprocals)) + np.quantile(np.abs(values[values != 0]), 0.1)
    left = np.ones(len(recording), bool)
    for fault in faults.find_faults(recording, expected, sizes):
        count = np.count_nonzero(fault.readings)
        findings.warnings.append(
            f"the {name} {fault.message}; {count} reading{' is' if count == 1 else 's are'} left out"
        )
        left &= ~fault.readings
    _check_enough(recording[left], name)
    return recording[left]


def _common_factor(data: Recording, reference: Recording, empty: EmptyTank | None, findings: Findings) -> float:
    """The factor nearest to 1 that nearly all readings share. Objects change some readings, and a gain all."""
    data, reference = data.in_common(reference)
    if not len(data):
        raise InputError("the data and the reference have no sound reading in common; they need the same protocol")
    telling = np.abs(data.values * reference.values) > 0
    if empty:
        telling &= np.abs(np.divide(*empty.readings(data.pairs))) > 0.5
    if not telling.any():
        return 1.0
    ratios = data.values[telling] / reference.values[telling]
    sign = 1.0 if np.median(ratios) > 0 else -1.0
    low, middle, high = np.quantile(np.abs(ratios), [0.1, 0.5, 0.9])
    factor, limit = sign * float(np.clip(1, low, high)), 1 + 2 * DRIFT  # Both recordings may have drifted.
    if 1 / limit < factor < limit:
        return 1.0
    if high < limit**3 * low or not 0.1 < middle < 10:  # Then the gain accounts for the typical reading too.
        factor = sign * float(middle)
    findings.warnings.append(
        f"the data's scale is {factor:.3g} times the reference's; that is taken for a change of units, "
        "of gain or of the whole liquid, and the image does not show it"
    )
    return factor


def _check_use(recording: Recording, given: Readings, tank: Tank, findings: Findings) -> Plane | None:
    """The plane of the electrodes in use, if they have one."""
    used = recording.pairs.weights.any(axis=0)
    if (idle := given.sense.any(axis=0) & ~recording.roles[1].any(axis=0) if used.all() else ~used).any():
        which = listed(np.flatnonzero(idle) + 1) if idle.mean() < 0.5 else f"{idle.sum()} of the electrodes"
        findings.note(f"no reading senses on {which}" if used.all() else f"no sound reading uses {which}")
    if (plane := tank.plane_of(used)) is not None:
        findings.warnings.append(
            "all electrodes in use lie in one plane, so the data cannot tell on which side of it an object is, and "
            f"hardly how far away; the image's extent along {'xyz'[plane.axis]} means little, "
            "and the features are those of the plane"
        )
    return plane

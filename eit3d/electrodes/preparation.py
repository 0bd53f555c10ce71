"""The conversion of any measurement to `Readings` on the tank's electrodes, with a note of each decision."""

from dataclasses import dataclass, field, replace

import numpy as np

from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.data import ElectrodeData, mean_frame
from eit3d.electrodes.ordering import choose_layout, laid_out
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.protocols import Protocol, driven_at, padded_to_tank
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.electrodes.tolerances import MODEL_LIMIT, MOST
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank


@dataclass(frozen=True, eq=False)
class ReadingOptions:
    """The user's options on how to read measurements. The record is true if any of the first three or `phase` is set.

    Attributes
    ----------
    protocol
        The drives and pairs of a bare vector.
    current
        The current in amperes, for files that do not state theirs.
    exclude
        The electrodes, from 1, whose readings are left out.
    real
        Whether only the real part of complex readings is used.
    phase
        The phase that the instrument adds, in degrees.
    real_channel
        Not a user's option. It asks for the real part as it was measured, divided by the cosine of the phase.
    difference
        Not a user's option. It says that the data is to be its own reference, if it has no other.
    """

    protocol: Protocol | None = None
    current: float | None = None
    exclude: tuple[int, ...] = ()
    real: bool = False
    phase: float | None = None
    real_channel: bool = False
    difference: bool = False

    def __bool__(self) -> bool:
        return bool(self.protocol or self.current or self.exclude or self.phase is not None)


@dataclass(frozen=True)
class Findings:
    """The messages that the checks collect: `warnings` need a second look, and `notes` say what was decided."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Add a note, unless the same text is already there."""
        if text not in self.notes:
            self.notes.append(text)


def check_measurements(
    data: Measurement | None, reference: Measurement | None, handling: ReadingOptions, tank: Tank
) -> None:
    """Refuse measurements that plainly cannot be from this tank, before the time is spent to build its model."""
    for name, measurement in {"data": data, "reference": reference}.items():
        if isinstance(measurement, BareReadings) and not (handling.protocol or tank.stimulation):
            raise measurement.unexplained()
        frames = as_frames(measurement) if measurement else None
        if isinstance(frames, Readings):
            padded_to_tank(frames, len(tank.electrodes), name)
        is_real_matrix = isinstance(measurement, ElectrodeData) and np.isrealobj(measurement.voltages)
        if is_real_matrix and np.median(np.diag(measurement.resistance())) <= 0:  # type: ignore[union-attr]
            raise InputError(
                f"the {name}'s voltages are zero or oppose the currents; count currents into the tank as positive"
            )


def as_readings(
    measurements: dict[str, Measurement],
    handling: ReadingOptions,
    empty: EmptyTank | None,
    ring: int | None,
    findings: Findings,
) -> dict[str, Readings]:
    """Turn the "data" and any "reference" into `Readings`, on the `empty` tank's electrodes if that is given.

    Bare vectors get the protocol of `handling`. If that is a name, the last bare vector decides the layout of both.
    `ring` is the number of electrodes in each ring.
    """
    bare = [measurement for measurement in measurements.values() if isinstance(measurement, BareReadings)]
    protocol = handling.protocol
    if protocol is not None and not bare:
        raise InputError("--protocol is for bare vectors, but this data says itself what was driven and sensed")
    if len({len(measurement.values) for measurement in bare}) > 1:
        raise InputError(f"the data has {len(bare[0].values)} values, but the reference has {len(bare[1].values)}")
    layout = None
    if bare and protocol is None:
        raise bare[0].unexplained()
    if isinstance(protocol, str):
        layout, doubt = choose_layout(bare[-1], protocol, empty.resistance if empty else None, ring)
        if doubt and not (handling.difference or len(measurements) > 1):
            raise InputError(doubt)
        if doubt:
            findings.warnings.append(
                f"{doubt}. If each channel has a scale of its own, a difference image is still right"
            )
        layout = replace(layout, backward=False) if handling.phase else layout
        findings.note(f"the values are read as {layout}")
    readings = {}
    for name, measurement in measurements.items():
        frames = as_frames(measurement)
        if isinstance(frames, BareReadings):
            frames = laid_out(frames, layout or protocol)  # type: ignore[arg-type]
        readings[name] = driven_at(frames, handling.current)
        caveat = frames.provenance.get("caveat")
        if isinstance(caveat, str):
            findings.note(caveat)
        if empty:
            readings[name] = padded_to_tank(readings[name], len(empty.resistance), name)
    return readings


def signed(readings: Readings, empty: EmptyTank | None, findings: Findings) -> Readings:
    """Give readings that are only magnitudes the signs of the empty tank's. Other readings are returned as they are.

    The signs go into the rows of `sense`. A magnitude becomes NaN if it is negative, or if the model reads too little
    there for its sign to be sure.
    """
    values = readings.values
    if empty is None or (np.count_nonzero(readings.sense, axis=1) == 1).any():
        return readings
    predicted = np.divide(*empty.readings(Patterns.of(readings.drive, readings.sense)))
    means = mean_frame(values.real)[0]
    sure = np.abs(predicted) > MODEL_LIMIT
    informative = sure & (np.abs(means) > 0) & ~(readings.drive * readings.sense).any(axis=1)
    if not (predicted[informative] < 0).any():
        return readings
    # A few negative values among magnitudes mark what is missing.
    negative_share = np.mean(means[informative] < 0)
    opposed_share = np.mean(means[informative] * predicted[informative] < 0)
    if negative_share > min(opposed_share, 1 - opposed_share, 1 - MOST):
        return readings
    findings.note("the values are magnitudes, and take their signs from the empty tank's model")
    negative_count = np.count_nonzero(values.real[informative] < 0)
    if negative_count:
        findings.warnings.append(f"{negative_count} of the magnitudes are negative, and are left out")
    sense = readings.sense * np.where(predicted < 0, -1, 1)[:, None]
    return replace(readings, sense=sense, values=np.where(sure[:, None] & (values.real >= 0), values, np.nan))

"""From measurements of any kind to `Readings` on the tank's electrodes, with an account of each decision."""

from dataclasses import dataclass, field, replace

import numpy as np

from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.data import ElectrodeData, mean_frame
from eit3d.electrodes.ordering import decide, laid_out
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.protocols import Protocol, driven_at, fitted
from eit3d.electrodes.readings import BareReadings, Measurement, Readings, as_frames
from eit3d.electrodes.tolerances import MODEL_LIMIT, MOST
from eit3d.errors import InputError
from eit3d.geometry.tank import Tank


@dataclass(frozen=True, eq=False)
class Handling:
    """What the user has said about measurements: the options of the same names.

    Two are no options. `real_channel` asks for the real part as it came, but on the scale that the phase calls for.
    `difference` says that the data is to be its own reference, if it has no other.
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
    """`warnings` need a second look. `notes` say what was decided."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Add a note, unless it is there."""
        self.notes.extend({text} - set(self.notes))


def check_measurements(data: Measurement | None, reference: Measurement | None, handling: Handling, tank: Tank) -> None:
    """Refuse what plainly cannot be from this tank, before its model is built."""
    for name, each in {"data": data, "reference": reference}.items():
        if isinstance(each, BareReadings) and not (handling.protocol or tank.stimulation):
            raise each.unexplained()
        if each and isinstance(frames := as_frames(each), Readings):
            fitted(frames, len(tank.electrodes), name)
        is_real_matrix = isinstance(each, ElectrodeData) and np.isrealobj(each.voltages)
        if is_real_matrix and np.median(np.diag(each.resistance())) <= 0:  # type: ignore[union-attr]
            raise InputError(
                f"the {name}'s voltages are zero or oppose the currents; count currents into the tank as positive"
            )


def as_readings(
    given: dict[str, Measurement], handling: Handling, empty: EmptyTank | None, ring: int | None, findings: Findings
) -> dict[str, Readings]:
    """The "data" and perhaps its "reference", with their drives and pairs. The last bare vector decides the layout."""
    bare = [each for each in given.values() if isinstance(each, BareReadings)]
    protocol = handling.protocol
    if protocol is not None and not bare:
        raise InputError("--protocol is for bare vectors, but this data says itself what was driven and sensed")
    if len({len(each.values) for each in bare}) > 1:
        raise InputError(f"the data has {len(bare[0].values)} values, but the reference has {len(bare[1].values)}")
    layout = None
    if bare and protocol is None:
        raise bare[0].unexplained()
    if isinstance(protocol, str):
        layout, doubt = decide(bare[-1], protocol, empty.resistance if empty else None, ring)
        if doubt and not (handling.difference or len(given) > 1):
            raise InputError(doubt)
        if doubt:
            findings.warnings.append(
                f"{doubt}. If each channel has a scale of its own, a difference image is still right"
            )
        layout = replace(layout, backward=False) if handling.phase else layout
        findings.note(f"the values are read as {layout}")
    result = {}
    for name, each in given.items():
        frames = as_frames(each)
        if isinstance(frames, BareReadings):
            frames = laid_out(frames, layout or protocol)  # type: ignore[arg-type]
        result[name] = driven_at(frames, handling.current)
        if isinstance(caveat := frames.provenance.get("caveat"), str):
            findings.note(caveat)
        if empty:
            result[name] = fitted(result[name], len(empty.resistance), name)
    return result


def signed(readings: Readings, empty: EmptyTank | None, findings: Findings) -> Readings:
    """Magnitudes get the signs of the empty tank, and are dropped where it reads next to nothing."""
    values = readings.values
    if empty is None or (np.count_nonzero(readings.sense, axis=1) == 1).any():
        return readings
    shares = np.divide(*empty.readings(Patterns.of(readings.drive, readings.sense)))
    means, sure = mean_frame(values.real)[0], np.abs(shares) > MODEL_LIMIT
    telling = sure & (np.abs(means) > 0) & ~(readings.drive * readings.sense).any(axis=1)
    if not (shares[telling] < 0).any():
        return readings
    # A few negative values among magnitudes mark what is missing.
    negative, unlike = np.mean(means[telling] < 0), np.mean(means[telling] * shares[telling] < 0)
    if negative > min(unlike, 1 - unlike, 1 - MOST):
        return readings
    findings.note("the values are magnitudes, and take their signs from the empty tank's model")
    if marks := np.count_nonzero(values.real[telling] < 0):
        findings.warnings.append(f"{marks} of the magnitudes are negative, and are left out")
    sense = readings.sense * np.where(shares < 0, -1, 1)[:, None]
    return replace(readings, sense=sense, values=np.where(sure[:, None] & (values.real >= 0), values, np.nan))

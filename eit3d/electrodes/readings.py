"""Records for any list of readings, and for bare vectors, whose values do not say what was driven and sensed."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from eit3d.boundary.data import check_finite
from eit3d.electrodes.data import ElectrodeData, check_patterns, noise_for, noise_report, rms
from eit3d.electrodes.patterns import Patterns
from eit3d.errors import Eit3dWarning, InputError
from eit3d.geometry.shapes import set_numbers
from eit3d.limits import MAX_ELECTRODES, MAX_READINGS, OVERLOAD
from eit3d.runtime.arrays import Array, real_if_possible
from eit3d.settings import NoiseSettings

LEAST_READINGS = 40
"""The fewest values that are taken for a frame, unless the array is named as one. Eight electrodes give so many under
the adjacent protocol.
"""


@dataclass(frozen=True, eq=False)
class Readings:
    """Any list of R voltage readings on L electrodes, in one or more frames.

    Reading r is Σ_l `sense`[r, l] U_l, where U_l is the voltage of electrode l while the currents `drive`[r] flow.

    Attributes
    ----------
    drive : ndarray (R, L)
        The currents in amperes, positive into the vessel. Each row sums to zero.
    sense : ndarray (R, L)
        The weights of the voltages. A row sums to zero, or has one entry and reads that electrode against any ground.
    values : ndarray (R, frames)
        The readings in volts, real or complex, and NaN where nothing was measured. A vector is taken as one frame.
    times : ndarray (frames,) or None
        The times of the frames in seconds.
    noise_level : float or None
        The rms noise of a frame over its rms value, where known.
    relative : bool
        Whether the gain or the current is unknown. The image is then relative to its background.
    open_ended : bool
        Whether the tank may have further electrodes after the last one here.
    provenance : mapping
        Notes on how the data was made, which are copied into a result's summary.

    Examples
    --------
    >>> readings = eit3d.Readings(drive=[[1e-3, -1e-3, 0, 0]], sense=[[0, 0, 1, -1]], values=[-0.008])
    >>> readings.electrode_count, readings.values.shape
    (4, (1, 1))
    """

    drive: Array
    sense: Array
    values: Array
    times: Array | None = None
    noise_level: float | None = None
    relative: bool = False
    open_ended: bool = False
    provenance: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        drive, sense = (_real_array(getattr(self, name), name) for name in ("drive", "sense"))
        values = as_values(self.values)
        if drive.ndim == 2 and values.shape == (1, len(drive)):  # MATLAB's row vector
            values = values[0]
        values = values[:, None] if values.ndim == 1 else values
        if drive.ndim != 2 or sense.shape != drive.shape or values.ndim != 2 or len(values) != len(drive):
            raise InputError(
                "drive and sense must be readings x electrodes, and the values readings x frames, "
                f"but their shapes are {drive.shape}, {sense.shape} and {values.shape}"
            )
        check_size(*drive.shape)
        if not values.size:
            raise InputError("there is no frame of values")
        _check_rows(drive, sense)
        for name, value in {"drive": drive, "sense": sense, "values": values}.items():
            object.__setattr__(self, name, value)
        if self.times is not None:
            times = _real_array(self.times, "times").ravel()
            object.__setattr__(self, "times", times)
            if len(times) != values.shape[1]:
                raise InputError(f"there are {len(times)} times for {values.shape[1]} frames")
        if self.noise_level is not None:
            set_numbers(self, "noise_level", positive=True)

    @property
    def electrode_count(self) -> int:
        """L, the number of electrodes."""
        return self.drive.shape[1]

    @classmethod
    def from_pairs(cls, pairs: Array, values: Array, current: float | Array | None = None, **more: Any) -> Self:
        """Build readings from four-electrode measurements.

        Parameters
        ----------
        pairs : array_like (R, 4)
            Rows (a, b, m, n) of electrodes, counted from 1. The current enters at a and leaves at b, and the voltage
            U_m − U_n is read. An m or n of 0 is the ground.
        values : array_like (R,) or (R, frames)
            The voltages in volts.
        current : float or array_like (R,), optional
            The current in amperes, for all readings or for each. Without it the readings are `relative`.
        **more
            Further fields of `Readings`, such as `times` or `noise_level`.

        Returns
        -------
        Readings
            The readings, which are `open_ended` unless `more` says otherwise.

        Examples
        --------
        >>> readings = eit3d.Readings.from_pairs([[1, 2, 3, 4], [1, 2, 4, 5]], [-8.06e-3, -3.34e-3], current=2e-3)
        >>> readings.drive[0].tolist()
        [0.002, -0.002, 0.0, 0.0, 0.0]
        """
        pairs = _real_array(pairs, "electrode numbers")
        if pairs.ndim != 2 or pairs.shape[1] != 4 or not pairs.size or (pairs % 1).any() or pairs.min() < 0:
            raise InputError("the pairs must be rows of four whole numbers a, b, m, n, which count from 1")
        if not pairs[:, :2].all():
            raise InputError(
                f"reading {pairs[:, :2].all(axis=1).argmin() + 1} drives electrode 0; electrodes count from 1, "
                "and a closed vessel has no remote electrode"
            )
        check_size(len(pairs), int(pairs.max()))
        a, b, m, n = np.eye(int(pairs.max()) + 1)[:, 1:][pairs.astype(int).T]
        amperes = _real_array(1.0 if current is None else current, "current").reshape(-1, 1)
        if len(amperes) not in (1, len(pairs)):
            raise InputError(f"there are {len(amperes)} currents for {len(pairs)} readings")
        more = {"relative": current is None, "open_ended": True} | more
        return cls(amperes * (a - b), m - n, values, **more)

    @classmethod
    def from_matrix(cls, currents: Array, voltages: Array, **more: Any) -> Self:
        """Build readings from the voltages on all L electrodes, for current patterns of any rank.

        Parameters
        ----------
        currents : array_like (L, patterns)
            The currents in amperes, positive into the vessel. Each column sums to zero.
        voltages : array_like (L, patterns) or (L, patterns, frames)
            The voltages in volts against any ground, and NaN where nothing was measured.
        **more
            Further fields of `Readings`, such as `times` or `noise_level`.

        Returns
        -------
        Readings
            The L × patterns readings, pattern by pattern.

        Examples
        --------
        >>> eit3d.Readings.from_matrix([[1e-3], [-1e-3], [0]], [[0.1], [-0.1], [0]]).values.shape
        (3, 1)
        """
        currents, voltages = _real_array(currents, "currents"), as_values(voltages)
        voltages = voltages[..., None] if voltages.ndim == 2 else voltages
        check_patterns(currents, voltages)
        count, patterns = currents.shape
        check_size(count * patterns, count)
        values = voltages.transpose(1, 0, 2).reshape(count * patterns, -1)
        return cls(np.repeat(currents.T, count, axis=0), np.tile(np.eye(count), (patterns, 1)), values, **more)

    @classmethod
    def from_pyeit(cls, protocol: Any, voltages: Array, current: float | None = None) -> Self:
        """Build readings from a protocol of pyEIT and the voltages that go with it.

        Parameters
        ----------
        protocol : pyeit.eit.protocol.PyEITProtocol
            The protocol. Its `ex_mat`, `meas_mat` and any `keep_ba` are read.
        voltages : array_like (R,) or (frames, R)
            One vector in the protocol's order, or one for each frame. From vectors of the full length, `keep_ba` picks.
        current : float, optional
            The current in amperes. Without it the readings are `relative`.

        Returns
        -------
        Readings
            The readings, in which pyEIT's electrode 0 is electrode 1.

        Examples
        --------
        >>> import pyeit.eit.protocol
        >>> protocol = pyeit.eit.protocol.create(16)
        >>> eit3d.Readings.from_pyeit(protocol, [0.01] * 208, current=1e-3).drive.shape
        (208, 16)
        """
        drives, senses = np.asarray(protocol.ex_mat), np.asarray(protocol.meas_mat)
        if senses.ndim == 3:
            drive_indices, senses = np.repeat(np.arange(len(drives)), senses.shape[1]), senses.reshape(-1, 2)
        else:  # Some versions have one row for each reading, which ends in the number of its drive.
            drive_indices, senses = senses[:, 2], senses[:, :2]
        values = np.atleast_2d(voltages)
        kept = np.ravel(getattr(protocol, "keep_ba", []))
        if values.shape[1] not in (len(senses), len(kept)):
            values = values.T
        if values.shape[1] == len(kept) != len(senses):
            values = values[:, kept.astype(bool)]
        return cls.from_pairs(np.hstack([drives[drive_indices], senses]) + 1, values.T, current)

    def as_matrix(self) -> ElectrodeData | None:
        """Convert the readings to `ElectrodeData`, or return None if they are not that special case.

        They must list every electrode's voltage, pattern by pattern, for known currents that span all that sum to zero.
        """
        count = self.electrode_count
        drives = self.drive[::count]
        if not np.array_equal(self.sense, np.tile(np.eye(count), (len(drives), 1))):
            return None
        if self.relative or not np.array_equal(self.drive, np.repeat(drives, count, axis=0)):
            return None
        voltages = self.values.reshape(len(drives), count, -1).transpose(1, 0, 2)
        try:
            return ElectrodeData(drives.T, voltages, self.noise_level, self.provenance)
        except InputError:
            return None


@dataclass(frozen=True, eq=False)
class BareReadings:
    """A bare vector: `values` (readings, frames) of unknown gain, whose order a protocol has yet to explain.

    `noise_level` and `provenance` are as in `Readings`.
    """

    values: Array
    noise_level: float | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, array: Array, **more: Any) -> Self:
        """Build the record from a vector, a matrix of drives by pairs, or several frames of either.

        The frames may run along the first or the last axis. They are taken to run along the one that varies less.
        """
        values = np.atleast_1d(as_values(array).squeeze())
        if not values.size or values.ndim > 3:
            raise InputError(f"an array of shape {np.shape(array)} is no vector of readings, and no frames of one")
        if values.ndim == 1 or (values.ndim == 2 and _is_one_frame(values)):
            values = values[..., None]
        elif _variation(values, 0) < _variation(values, -1):
            values = np.moveaxis(values, 0, -1)
        if values.ndim == 3 and values.shape[0] < values.shape[1]:  # There are more drives than pairs for each.
            values = values.transpose(1, 0, 2)
        return cls(values.reshape(-1, values.shape[-1]), **more)

    def unexplained(self) -> InputError:
        """The error to raise where the drives and senses are needed, but no protocol was given."""
        return InputError(
            f"these {len(self.values)} values do not say what was driven and sensed; give --protocol to reconstruct or "
            "info, or for a matrix of all voltages give --currents or --current-key"
        )


type Measurement = ElectrodeData | Readings | BareReadings
"""Any record of measurements on electrodes."""


def measured(currents: Array, voltages: Array, **more: Any) -> ElectrodeData | Readings:
    """Wrap matrices of currents and voltages as `ElectrodeData` if they are complete, and else as `Readings`."""
    try:
        return ElectrodeData(currents, voltages, **more)
    except InputError:
        return Readings.from_matrix(currents, voltages, **more)


def as_frames(data: Measurement) -> Readings | BareReadings:
    """A measurement as a record whose `values` (R, F) have a column for each frame. Only `ElectrodeData` changes."""
    if not isinstance(data, ElectrodeData):
        return data
    return Readings.from_matrix(data.currents, data.voltages, noise_level=data.noise_level, provenance=data.provenance)


def as_values(values: Array) -> Array:
    """Convert readings to real or complex floats, with NaN for masked ones.

    An infinite reading, or a meter's overload, becomes NaN too, with a warning.
    """
    array = np.asarray(np.ma.filled(1.0 * values, np.nan) if np.ma.isMaskedArray(values) else values)
    if array.dtype.kind not in "fiuc":
        raise InputError(f"the readings must be numbers, not {array.dtype}")
    if np.fmax.reduce(np.abs(array), axis=None, initial=0) > OVERLOAD:
        overloads = np.abs(array) > OVERLOAD
        place = ", ".join(str(index + 1) for index in np.argwhere(np.atleast_1d(overloads))[0])
        message = f"the reading at ({place}) is an overload, which is left out ({overloads.sum()} in all)"
        warnings.warn(message, Eit3dWarning, stacklevel=3)
        array = np.where(overloads, np.nan, array)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def check_size(readings: int, electrodes: int) -> None:
    """Refuse numbers of readings or electrodes outside the limits, before arrays of that size are built."""
    if not 2 <= electrodes <= MAX_ELECTRODES:
        raise InputError(f"there must be from 2 to {MAX_ELECTRODES} electrodes, not {electrodes}")
    if not 1 <= readings <= MAX_READINGS:
        raise InputError(f"a frame must have from 1 to {MAX_READINGS:,} readings, not {readings:,}")


def read_from(data: ElectrodeData, scheme: Readings) -> Readings:
    """The readings that complete `data` gives for the drives and senses of a `scheme`, as one frame."""
    values = Patterns.of(scheme.sense, scheme.drive).read(data.resistance())
    return Readings(scheme.drive, scheme.sense, values, provenance=data.provenance)


def perturb_readings(data: Readings, settings: NoiseSettings) -> Readings:
    """Add Gaussian noise whose rms is `noise`, or 1 / `snr`, times that of the values."""
    known = np.isfinite(data.values)
    if not known.any():
        raise InputError("there are no readings to add noise to")
    # A noise model takes one column for each drive.
    drives = np.unique(data.drive, axis=0, return_inverse=True)[1]
    order = np.argsort(drives, kind="stable")
    rows = np.empty_like(drives)
    rows[order] = np.arange(len(drives)) - np.searchsorted(drives[order], drives[order])
    table = np.zeros((rows.max() + 1, drives.max() + 1, known.shape[1]), data.values.dtype)
    table[rows, drives] = np.nan_to_num(data.values)
    errors = noise_for(table, settings)[rows, drives]
    report, level = noise_report(data.provenance, settings)
    errors *= report["noise"]["level"] * rms(data.values[known]) / (rms(errors[known]) or 1)
    return replace(data, values=data.values + errors, noise_level=level, provenance=report)


def _real_array(values: Any, name: str) -> Array:
    """The values as an array of real floats that are finite and not huge. An error calls them by their `name`."""
    array = real_if_possible(np.asarray(values))
    if array.dtype.kind not in "fiub":
        raise InputError(f"the {name} must be real numbers, not {array.dtype}")
    check_finite(np.atleast_1d(array), f"the array of {name}")
    array = array.astype(float)
    if max(array.max(initial=0), -array.min(initial=0)) > 1e30:
        raise InputError(f"the array of {name} has huge entries")
    return array


def _check_rows(drive: Array, sense: Array) -> None:
    """Refuse a reading that drives or senses nothing, or whose weights should sum to zero and miss that by over 1%."""
    amounts, weights = np.abs(drive).sum(axis=1), np.abs(sense).sum(axis=1)
    grounded = np.abs(sense.sum(axis=1)) > 0.01 * weights
    for wrong, fault in [
        (amounts < 1e-30, "drives no current"),
        (weights < 1e-30, "senses nothing"),
        (np.abs(drive.sum(axis=1)) > 0.01 * amounts, "has currents that do not sum to zero"),
        (
            grounded & (np.count_nonzero(sense, axis=1) > 1),
            "senses several electrodes whose weights do not sum to zero",
        ),
    ]:
        if wrong.any():
            raise InputError(f"reading {wrong.argmax() + 1} {fault}")


def _is_one_frame(matrix: Array) -> bool:
    """Whether a matrix is drives by pairs, and not readings by frames. One that could be either is refused.

    A drive has a reading for each electrode, or lacks up to four. Frames resemble each other, but so do the drives of
    a round tank, if each one's readings begin beside it.
    """
    if abs(len(matrix) - len(matrix.T)) not in (0, 1, 3, 4) or max(matrix.shape) > MAX_ELECTRODES // 2:
        return False
    variations = [_variation(matrix, axis) for axis in (0, 1)]
    frames, readings = (matrix.shape[axis] for axis in np.argsort(variations))
    if 2 * min(variations) >= max(variations) or readings < LEAST_READINGS or not _is_protocol_length(readings):
        return True
    if frames < readings:
        return False
    raise InputError(
        f"its {len(matrix)} x {len(matrix.T)} values could be {frames} frames of {readings} readings, or one frame of "
        f"{frames} drives; save one frame as a vector, and readings x frames under the name readings in an .npz or .mat"
    )


def _is_protocol_length(length: int) -> bool:
    """Whether a protocol of pairs has `length` readings on some number of electrodes, with or without reciprocals."""
    return any(count * (count - lacking) in (length, 2 * length) for count in range(length) for lacking in (0, 1, 3, 4))


def _variation(values: Array, axis: int) -> float:
    """The mean absolute step of the values along an axis. It is smaller from frame to frame than between readings."""
    return float(np.abs(np.diff(np.nan_to_num(values), axis=axis)).mean())

"""Complete matrices of currents and voltages on electrodes, and the statistics of their frames and their noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eit3d.boundary.data import check_finite
from eit3d.boundary.noise_models import noise_model
from eit3d.errors import InputError
from eit3d.geometry.shapes import set_numbers
from eit3d.limits import MAX_ELECTRODES
from eit3d.runtime.arrays import Array, as_floats, by_parts, gaussian, squared
from eit3d.settings import NoiseSettings


@dataclass(frozen=True, eq=False)
class ElectrodeData:
    """The voltages on all L electrodes, for current patterns that span all currents that sum to zero.

    Use `Readings` for fewer patterns, for voltages between pairs of electrodes, or for data with gaps.

    Attributes
    ----------
    currents : ndarray (L, patterns)
        Real currents in amperes, positive into the tank. Each column sums to zero, and the rank is L − 1.
    voltages : ndarray (L, patterns, frames)
        Real or complex voltages in volts, against any ground. A matrix (L, patterns) is taken as one frame.
    noise_level : float or None
        The rms noise of a frame over its rms voltage, where known.
    provenance : mapping
        Notes on how the data was made, which are copied into a result's summary.

    Examples
    --------
    >>> currents = [[1e-3, 0], [-1e-3, 1e-3], [0, -1e-3]]
    >>> voltages = [[0.1, 0], [-0.1, 0.1], [0, -0.1]]
    >>> eit3d.ElectrodeData(currents, voltages).voltages.shape
    (3, 2, 1)
    """

    currents: Array
    voltages: Array
    noise_level: float | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        currents, voltages = _numbers(self.currents, "currents"), _numbers(self.voltages, "voltages")
        if np.iscomplexobj(currents):
            raise InputError("the currents are complex; divide each pattern and its voltages by the current's phase")
        voltages = voltages[..., None] if voltages.ndim == 2 else voltages
        check_patterns(currents, voltages)
        rank = np.linalg.matrix_rank(_centred(currents), rtol=1e-6)
        if rank < len(currents) - 1:
            raise InputError(
                f"the current patterns have rank {rank}, but {len(currents)} electrodes need {len(currents) - 1} "
                "independent ones; Readings.from_matrix takes fewer"
            )
        object.__setattr__(self, "currents", currents)
        object.__setattr__(self, "voltages", voltages)
        if self.noise_level is not None:
            set_numbers(self, "noise_level", positive=True)

    @property
    def electrode_count(self) -> int:
        """L, the number of electrodes."""
        return len(self.currents)

    @property
    def inverse_currents(self) -> Array:
        """The pseudoinverse (patterns, L) of the currents, after each pattern is shifted to sum to exactly zero."""
        return np.linalg.pinv(_centred(self.currents), rcond=1e-9)

    def resistance(self) -> Array:
        """The matrix (L, L) in ohms that takes currents to voltages of mean zero, fitted to the mean frame."""
        return _centred(self.voltages.mean(axis=2)) @ self.inverse_currents

    def voltage_noise(self) -> Array | None:
        """The standard deviation (L, patterns) of the mean frame's voltages, in volts.

        It comes from the stated `noise_level`, or else from the scatter of three or more frames, or else is None. For
        complex voltages, its real and imaginary parts are the standard deviations of theirs.
        """
        voltages = _centred(self.voltages)
        frames = self.voltages.shape[2]
        if self.noise_level is not None:
            return np.full(self.currents.shape, stated_noise(self.noise_level, voltages) / np.sqrt(frames))
        return mean_frame(voltages)[1] if frames > 2 else None

    def reciprocity(self) -> tuple[float, int]:
        """The reciprocity error ‖Z − Zᵀ‖ / ‖Z + Zᵀ‖ of the resistance matrix Z, and the worst electrode, from 1."""
        resistance = self.resistance()
        violation = resistance - resistance.T
        share = np.linalg.norm(violation) / np.linalg.norm(resistance + resistance.T)
        return float(share), int(np.linalg.norm(violation, axis=1).argmax()) + 1


def simulated_data(resistance: Array, provenance: Mapping[str, Any]) -> ElectrodeData:
    """The data that a `resistance` matrix (L, L) in ohms gives for L − 1 orthogonal cosine patterns of 1 mA."""
    count = len(resistance)
    currents = 1e-3 * np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, np.arange(1, count)))
    return ElectrodeData(currents, resistance @ currents, provenance=provenance)


def invert_on_zero_sums(matrix: Array) -> Array:
    """Invert a matrix (L, L) on the vectors that sum to zero, given that it takes constant vectors to zero.

    This turns a resistance matrix into an admittance matrix, or back.
    """
    constants = np.full(matrix.shape, 1 / len(matrix))
    scale = np.trace(matrix) / len(matrix)
    return np.linalg.inv(matrix + scale * constants) - constants / scale


def perturb_voltages(data: ElectrodeData, settings: NoiseSettings) -> ElectrodeData:
    """Add Gaussian noise whose rms is `noise`, or 1 / `snr`, times that of the voltages."""
    voltages = _centred(data.voltages)
    errors = noise_for(voltages, settings)
    report, level = noise_report(data.provenance, settings)
    errors = errors * report["noise"]["level"] * rms(voltages) / (rms(errors) or 1)
    return replace(data, voltages=data.voltages + errors, noise_level=level, provenance=report)


def noise_for(voltages: Array, settings: NoiseSettings) -> Array:
    """Draw seeded Gaussian noise for voltages (·, patterns, frames) from the settings' noise model, not yet scaled."""
    deviations = noise_model(settings.noise_model).deviations(voltages)
    return gaussian(np.random.default_rng(settings.seed), voltages) * deviations


def noise_report(provenance: Mapping[str, Any], settings: NoiseSettings) -> tuple[dict[str, Any], float | None]:
    """The provenance of data after noise is added, and the `noise_level` that the noisy data may state.

    The level is None unless it describes all of the noise: that is white, and the data is a simulation that had none.
    """
    level = 1 / settings.snr if settings.snr else settings.noise or 0.0
    report = {"model": settings.noise_model, "seed": settings.seed, "level": level, "relative_level": level}
    describes_all = settings.noise_model == "white" and "forward" in provenance and "noise" not in provenance
    return {**provenance, "noise": report | {"snr": 1 / level}}, level if describes_all else None


def mean_frame(frames: Array) -> tuple[Array, Array]:
    """The mean of `frames` (..., F) along the last axis, and the standard deviation of that mean.

    Values that are not finite are skipped, and the mean of none is NaN. The deviation is 0 where fewer than three
    frames have a value. For complex frames, its real and imaginary parts are the deviations of theirs.
    """
    known = np.isfinite(frames)
    counts = known.sum(axis=-1)
    filled = np.where(known, frames, 0)
    means = filled.sum(axis=-1) / np.maximum(counts, 1)
    scatter = by_parts(lambda part: np.linalg.norm(part, axis=-1), (filled - means[..., None]) * known)
    deviations = scatter / np.sqrt(np.maximum(counts * (counts - 1), 1))
    return np.where(counts > 0, means, np.nan), np.where(counts > 2, deviations, 0)


def stated_noise(level: float, values: Array) -> complex:
    """The standard deviation of noise whose rms is `level` times that of the `values`.

    For complex values it is complex, with one deviation for each part. The two parts share the variance equally.
    """
    return level * rms(values) * ((1 + 1j) / 2**0.5 if np.iscomplexobj(values) else 1)


def _numbers(values: Array, name: str) -> Array:
    """The values as an array of finite real or complex floats. An error calls them by their `name`."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiuc":
        raise InputError(f"the {name} must be numbers, not {array.dtype}")
    check_finite(array, f"the array of {name}")
    return as_floats(array)


def check_patterns(currents: Array, voltages: Array) -> None:
    """Refuse currents (L, patterns) and voltages (L, patterns, frames) that cannot be a measurement.

    The shapes must agree, L must be within the limits, and each pattern must sum to zero within 1%.
    """
    if currents.ndim != 2 or voltages.ndim != 3 or voltages.shape[:2] != currents.shape or not voltages.size:
        raise InputError(
            "currents must be electrodes x patterns and voltages electrodes x patterns x frames, "
            f"but their shapes are {currents.shape} and {voltages.shape}"
        )
    if not 2 <= len(currents) <= MAX_ELECTRODES:
        raise InputError(f"there must be from 2 to {MAX_ELECTRODES} electrodes, not {len(currents)}")
    leaks = np.abs(currents.sum(axis=0)) > 0.01 * np.abs(currents).sum(axis=0)
    if leaks.any():
        raise InputError(
            f"the currents of pattern {leaks.argmax() + 1} do not sum to zero; "
            "rows must be electrodes, and columns patterns"
        )


def _centred(values: Array) -> Array:
    """The values (L, ...) minus their mean over the electrodes."""
    return values - values.mean(axis=0)


def rms(values: Array) -> float:
    """The root mean square of all entries of a real or complex array."""
    return float(np.sqrt(np.mean(squared(values))))

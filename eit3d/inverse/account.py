"""What a linear fit has found beside its image, in numbers and in words."""

from dataclasses import dataclass

import numpy as np

from eit3d.electrodes.data import rms
from eit3d.electrodes.tolerances import DRIFT
from eit3d.inverse.linear_estimate import SIGNIFICANT
from eit3d.inverse.linear_fit import Part
from eit3d.runtime.arrays import Array


@dataclass(frozen=True)
class FittedUnknowns:
    """The names of the `fitted_unknowns`, and their values. They are changes from the reference, or else from the tank.

    Each electrode has `electrode_shifts` along the wall, and `shape_shifts` with the wall, in metres. The liquid's
    conductivity has a `liquid_factor`, and its logarithm a `gradient` per metre. The contact impedances have
    `contact_factors`, and the logarithms of the channels' gains have the rms `gain_scatter`.
    """

    fitted_unknowns: list[str]
    electrode_shifts: list[list[float]] | None = None
    shape_shifts: list[list[float]] | None = None
    liquid_factor: float | None = None
    gradient: list[float] | None = None
    contact_factors: list[float] | None = None
    gain_scatter: float | None = None

    @classmethod
    def of(cls, part: Part, radius: float) -> "FittedUnknowns | None":
        """For the real `part` of the readings in a tank of this `radius`, or None if it has none."""
        values, derivatives = part.nuisances.values, part.comparison.diagnosis.empty_tank.derivatives
        liquid = np.exp if part.comparison.LOGARITHMIC else (lambda change: 1 + change)
        meanings = {
            "electrodes": lambda own: radius * derivatives.moves(own, None),
            "shape": lambda own: radius * derivatives.moves(None, own),
            "liquid": lambda own: liquid(own[0]),
            "gradient": lambda own: own / radius,
            "contacts": lambda own: np.exp(-own),
            "gains": lambda own: np.float64(rms(own)),
        }
        found = [meaning(values[name]).tolist() if name in values else None for name, meaning in meanings.items()]
        return cls(list(values), *found) if values else None

    def notes(self, names: tuple[str, ...], is_absolute: bool) -> list[str]:
        """A sentence on each of those `names`."""
        whose = "the tank's file" if is_absolute else "the reference"
        slope, contacts = np.array(self.gradient or [0.0]), np.log(self.contact_factors or [1.0])
        direction = ", ".join(f"{round(each, 1) + 0.0:g}" for each in slope / (np.linalg.norm(slope) or 1))
        worst, others = np.abs(contacts).argmax() + 1, "each other" if is_absolute else f"those of {whose}"
        sentences = {
            "electrodes": f"the electrodes' places differ from those of {whose} by {_lengths(self.electrode_shifts)}",
            "shape": f"the vessel's shape differs from that of {whose} by {_lengths(self.shape_shifts)}",
            "contacts": f"the contacts differ from {others} by {rms(contacts):.0%} rms, and most at electrode {worst}",
            "gains": f"the channels' gains differ from {others} by {self.gain_scatter or 0:.1%} rms",
            "liquid": f"the whole liquid's conductivity, or the gain, changed by {(self.liquid_factor or 1) - 1:+.1%}",
        }
        notes = [
            f"{text}; that is fitted, and the image does not show it"
            for name, text in sentences.items()
            if name in names
        ]
        gradient = f"the conductivity grows by {np.linalg.norm(slope):.2g}% for each cm along ({direction})"
        return notes + [f"{gradient}; the image shows that, and it is no feature"] * ("gradient" in names)


def _lengths(shifts: list[list[float]] | None) -> str:
    lengths: Array = 1000 * np.linalg.norm(shifts or [[0.0]], axis=1)
    return f"{rms(lengths):.2g} mm rms, and most at electrode {lengths.argmax() + 1}, by {lengths.max():.2g} mm"


@dataclass(frozen=True)
class Blank:
    """The `reason` why an image is blank, and whether that `is_doubtful`."""

    reason: str
    is_doubtful: bool

    @classmethod
    def of(cls, part: Part) -> "Blank | None":
        """For the real `part` of the readings, or None if they hold nothing but their noise."""
        comparison, misfit = part.comparison, part.estimate.system.misfit
        left = np.abs(misfit.residuals()) * misfit.deviations / comparison.sizes
        noise = np.sqrt(comparison.merging @ comparison.variances[0, 0]) / comparison.sizes
        unexplained, noise = np.quantile([left, noise], 0.9, axis=1)
        absolute = comparison.diagnosis.is_absolute
        advice = "give a --reference, which cancels the model's errors" if absolute else "check the instrument"
        if unexplained > max(DRIFT, SIGNIFICANT * noise):
            return cls(
                f"a tenth of the readings differ from the {'empty tank' if absolute else 'reference'} by "
                f"{unexplained:.0%} or more, but not as an object would make them; {advice}",
                True,
            )
        if part.nuisances.values:
            return cls("what is fitted beside the image explains the data, and no object is left", False)
        if absolute or unexplained > SIGNIFICANT * noise > 0:
            return cls(
                f"no object stands out from the errors of the model and the instrument, of {unexplained:.2%}", True
            )
        return None

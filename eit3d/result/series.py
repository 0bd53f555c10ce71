"""What a series returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from eit3d.result.features import Features
from eit3d.result.measures import log_contrast
from eit3d.runtime.arrays import Array

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames' `admittivity` (F, P) at the points of the mesh, their `features`, and their part of the `curve`."""

    admittivity: Array
    features: list[Features]
    curve: dict[str, Array]

    def without(self, doubtful: Array, kept: Array) -> Self:
        """With gaps for those that are `doubtful`. Some of their images are `kept` all the same."""
        if not doubtful.any():
            return self
        gap = complex(np.nan, np.nan) if np.iscomplexobj(self.admittivity) else np.nan
        return replace(
            self,
            admittivity=np.where((doubtful & ~kept)[:, None], gap, self.admittivity),
            features=[([], []) if wrong else own for own, wrong in zip(self.features, doubtful, strict=True)],
            curve={name: np.where(doubtful & (name != "unexplained"), np.nan, own) for name, own in self.curve.items()},
        )


def curve_of(
    values: Array, weights: Array, unexplained: Array, plane: Array | None, background: complex
) -> dict[str, Array]:
    """The columns of curve.csv, for γ (F, ·) at a quadrature's points, and at even ones in any `plane`."""
    shares, change = weights / weights.sum(), log_contrast(values.real, background.real)
    curve = {"mean_change": change @ shares, "rms_change": np.sqrt(change**2 @ shares), "unexplained": unexplained}
    if np.iscomplexobj(values):
        change = (values.imag - background.imag) / abs(background)
        curve |= {"mean_susceptivity_change": change @ shares, "rms_susceptivity_change": np.sqrt(change**2 @ shares)}
    return curve if plane is None else curve | {"plane_change": log_contrast(plane.real, background.real).mean(axis=1)}


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """The `directory` that holds the images, the `summary`, and the columns of each of its tables."""

    directory: Path
    summary: dict[str, Any]
    curve: dict[str, Array]
    features: dict[str, Array]
    susceptivity_features: dict[str, Array] | None = None
    _sampler: Callable[["ArrayLike", str], Array] = field(kw_only=True)

    @property
    def times(self) -> Array | None:
        """The seconds (F,) since the first frame, if the recording has times or was given a frame rate."""
        return self.curve["time"] if np.isfinite(self.curve["time"]).all() else None

    def sample(self, points: "ArrayLike", field: str = "conductivity") -> Array:
        """A `field` (F, ...) of all frames at `points` (..., 3) in metres. "admittivity" is the complex one.

        It is NaN outside the vessel and in doubtful frames. The images are read from the directory, a few at a time.
        """
        return self._sampler(points, field)

    def __repr__(self) -> str:
        return f"<Series of {self.summary['frames']} frames in {self.directory}>"

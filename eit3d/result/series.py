"""The record that `eit3d.series` returns, and the images, features and curve of a batch of its frames."""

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
    """A batch of F imaged frames of a series.

    `admittivity` (F, P) is at the points of the mesh, `features` has an entry for each frame, and `curve` has the
    batch's part (F,) of the columns of curve.csv.
    """

    admittivity: Array
    features: list[Features]
    curve: dict[str, Array]

    def without(self, doubtful: Array, kept: Array) -> Self:
        """A copy with gaps for the frames in the mask `doubtful` (F,).

        These lose their features, and are NaN in all columns of the curve but "unexplained". Their images are NaN too,
        unless they are in the mask `kept` (F,).
        """
        if not doubtful.any():
            return self
        gap = complex(np.nan, np.nan) if np.iscomplexobj(self.admittivity) else np.nan
        return replace(
            self,
            admittivity=np.where((doubtful & ~kept)[:, None], gap, self.admittivity),
            features=[
                ([], []) if is_doubtful else features
                for features, is_doubtful in zip(self.features, doubtful, strict=True)
            ],
            curve={
                name: np.where(doubtful & (name != "unexplained"), np.nan, column)
                for name, column in self.curve.items()
            },
        )


def curve_of(
    values: Array, weights: Array, unexplained: Array, plane: Array | None, background: complex
) -> dict[str, Array]:
    """The columns (F,) of curve.csv: the mean and the rms change of each frame over the volume.

    `values` (F, Q) are the admittivities at the points of a quadrature with these `weights`. The conductivity's change
    is log(conductivity / background), and the susceptivity's is its difference over |`background`|. `unexplained` (F,)
    is the share of the readings' change that each image leaves. `plane` (F, ·) has the admittivities at evenly spaced
    points in the electrodes' plane, if they have one.
    """
    shares = weights / weights.sum()
    change = log_contrast(values.real, background.real)
    curve = {"mean_change": change @ shares, "rms_change": np.sqrt(change**2 @ shares), "unexplained": unexplained}
    if np.iscomplexobj(values):
        change = (values.imag - background.imag) / abs(background)
        curve |= {"mean_susceptivity_change": change @ shares, "rms_susceptivity_change": np.sqrt(change**2 @ shares)}
    return curve if plane is None else curve | {"plane_change": log_contrast(plane.real, background.real).mean(axis=1)}


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """A series of F images on disk, as `eit3d.series` and `eit3d.load_series` return it.

    Attributes
    ----------
    directory : Path
        The folder that holds the images.
    summary : dict
        The content of summary.json.
    curve : dict of ndarray
        The columns (F,) of curve.csv, by name.
    features : dict of ndarray
        The columns of features.csv, which has a row for each feature of each frame.
    susceptivity_features : dict of ndarray or None
        The same columns for the features of the susceptivity, if the readings are complex.
    """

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
        """Evaluate a field of all F frames at any points. The images are read from the directory, a few at a time.

        Parameters
        ----------
        points : array_like (..., 3)
            The points in metres.
        field : str
            The name of a field of series.exo, or "admittivity" for the complex image.

        Returns
        -------
        ndarray (F, ...)
            The values, with NaN outside the vessel and in doubtful frames.
        """
        return self._sampler(points, field)

    def __repr__(self) -> str:
        return f"<Series of {self.summary['frames']} frames in {self.directory}>"

"""What a series returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eit3d.result.features import Feature
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame's `conductivity` at the points of the mesh, and its `features`.

    `mean_change` and `rms_change` are those of log(γ / background) over the volume. `unexplained` is the share of the
    frame's change that the linear image leaves.
    """

    conductivity: Array
    features: list[Feature]
    mean_change: float
    rms_change: float
    unexplained: float


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """The `directory` that holds the images, the `summary`, and the columns of curve.csv and of features.csv."""

    directory: Path
    summary: dict[str, Any]
    curve: dict[str, Array]
    features: dict[str, Array]

    def __repr__(self) -> str:
        return f"<Series of {self.summary['frames']} frames in {self.directory}>"

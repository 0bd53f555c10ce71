"""What a series returns."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from eit3d.geometry.admittivity import number
from eit3d.geometry.domain import Domain
from eit3d.geometry.supports import OnMesh, OnSamples
from eit3d.inverse.features import Feature
from eit3d.inverse.significance import Judge
from eit3d.result.features import SusceptivityFeature, features_of, listed
from eit3d.result.measures import log_contrast
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame's `admittivity` at the points of the mesh, and the `features` of its conductivity.

    `mean_change` and `rms_change` are those of log(γ / background) over the volume. `unexplained` is the share of the
    frame's change that the linear image leaves. A complex frame has `susceptivity_features`, and as the imaginary parts
    of those two changes, those of the susceptivity over the background's modulus.
    """

    admittivity: Array
    features: list[Feature]
    mean_change: complex
    rms_change: complex
    unexplained: float
    susceptivity_features: list[SusceptivityFeature] | None = None

    @classmethod
    def of(
        cls,
        image: Array,
        support: OnMesh | OnSamples,
        values: Array,
        sampled: Array,
        weights: Array,
        unexplained: float,
        summary: Summary,
    ) -> Self:
        """For γ at the mesh's points, its `values` on a `support` in the unit ball, and those at a quadrature's."""
        background = summary.background_admittivity
        features, others = features_of(support, values, background, summary.unknown_axis)
        changes = [log_contrast(sampled.real, background.real), ((sampled - background) / abs(background)).imag]
        mean, rms = (
            number(*(float(np.average(each**power, weights=weights)) ** (1 / power) for each in changes))
            for power in (1, 2)
        )
        return cls(image, features, mean, rms, float(unexplained), others)

    def judged(self, judge: Judge, background: complex, domain: Domain) -> Self:
        """With its significant features alone, and those in the units of a `domain`."""
        real, imaginary = listed((self.features, self.susceptivity_features), judge, background, domain)
        return replace(self, features=real, susceptivity_features=imaginary)


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """The `directory` that holds the images, the `summary`, and the columns of each of its tables."""

    directory: Path
    summary: dict[str, Any]
    curve: dict[str, Array]
    features: dict[str, Array]
    susceptivity_features: dict[str, Array] | None = None

    def __repr__(self) -> str:
        return f"<Series of {self.summary['frames']} frames in {self.directory}>"

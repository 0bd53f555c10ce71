"""The check of an image: how well the data that a forward model predicts for it agrees with the measured data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eit3d.direct.problem import BallData, Problem, TankData, forward_model
from eit3d.fem.forward import Forward
from eit3d.geometry.admittivity import clip_phase
from eit3d.limits import MAX_CONTRAST
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.linear.misfit import Misfits, all_residuals
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm

type Function = Callable[[Array], Array]
"""A conductivity over the background, as a function of points (P, 3)."""

_BAD_EXCESS = 0.8
"""The noise-corrected misfit, `Agreement.excess`, above which a warning is given.

Sound images of the manual's simulations and recordings stay below it.
"""
FAIR_MISFIT = 0.2
"""The relative misfit up to which an image needs no second look."""
_WORSE_FACTOR = 2.0
"""The factor by which one image's misfit must exceed another's to count as clearly worse."""


@dataclass(frozen=True)
class Agreement:
    """The relative residual of an image's predicted data, with each datum weighted by its error.

    `misfit` is the norm of the residual over the norm of the measured change: 0 for a perfect fit, and 1 for a blank
    image. `excess` is the same ratio corrected for noise, that is, without the part of either norm that the data's
    noise may account for. The errors of the model are no such excuse. The prediction is made on a coarse mesh, and
    for a Dirichlet-to-Neumann map it covers only the degrees up to `Check.DEGREE`.
    """

    misfit: float
    excess: float

    @classmethod
    def of(cls, misfits: Misfits, change: Array) -> "Agreement":
        """Compare the `change` that a forward model predicts with the measured one, which the `misfits` hold."""
        residuals, measured = all_residuals(misfits, change), all_residuals(misfits)
        image_chi2, blank_chi2 = float(residuals @ residuals), float(measured @ measured)
        noise = sum(part.noise_chi2 for part in misfits)
        most_noise = noise * (1 + SIGNIFICANT * (2 / len(measured)) ** 0.5)  # The most that noise is likely to give.
        misfit = (image_chi2 / blank_chi2) ** 0.5 if blank_chi2 else 1.0
        excess = (max(image_chi2 - most_noise, 0) / max(blank_chi2 - noise, most_noise, 1e-300)) ** 0.5
        return cls(misfit, excess)

    @property
    def warnings(self) -> list[str]:
        """A warning if the image explains the data so badly that its values cannot be trusted, or else none."""
        if self.excess <= _BAD_EXCESS:
            return []
        return [
            f"the image explains the data badly: data_misfit is {self.misfit:.2f}, where a blank image has 1; do not "
            "trust its values. The body may not be uniform at its wall, or not be where its model has it; try a "
            "--baseline, a --reference, or --refine edges"
        ]

    def beside(self, linear: "Agreement") -> list[str]:
        """A warning if the `linear` image that the CGO steps began with explains the data clearly better."""
        if self.misfit <= _WORSE_FACTOR * linear.misfit or self.excess <= FAIR_MISFIT:
            return []
        return [
            f"the image explains the data badly beside the linear one: data_misfit is {self.misfit:.2f}, from "
            f"{linear.misfit:.2f}. The CGO steps take the conductivity to be uniform at the wall, and here it is "
            "probably not; try --method linear, --refine edges or a --baseline"
        ]


@dataclass(frozen=True, eq=False)
class Check:
    """The comparison of images with the data: a coarse forward `model`, and the `data` that it can predict."""

    model: Forward
    data: BallData | TankData

    COARSENESS = 2
    """The size of the forward model's cells over the default size of a direct image's cells."""
    DEGREE, FINE_DEGREE = 2, 6
    """The highest degree of spherical harmonics at which boundary data is compared, and at which edges are judged.

    Higher degrees see mostly the layer at the wall, which a direct image does not resolve. But that is where the tails
    of a smooth object lie, which edges would cut off.
    """
    GAIN, MARGIN = 0.85, 0.02
    """The share of the misfit of slopes that edges may leave, and what they must gain beyond that.

    Edges harm a smooth body far more than slopes harm a sharp one, and in noise both may fit it alike.
    """
    ACCURACY = 0.07
    """The misfit that the coarse mesh may make of a sharp edge, since a cell that straddles it conducts too well."""
    SHARP = 12, 18
    """The range of M over which that error sets in, in the ball. Below it the edges are soft enough for the mesh."""

    @classmethod
    def of(cls, problem: Problem, comm: Comm) -> "Check":
        """The check for a `problem` with data, by the cheapest model that tells a wrong image from a right one."""
        assert problem.data
        return cls(forward_model(problem, cls.COARSENESS, cls.FINE_DEGREE, comm), problem.data)

    def __call__(self, conductivity: Function) -> Agreement:
        """The agreement with the data of a `conductivity`. Collective."""
        return Agreement.of(self.data.misfits(self.DEGREE), self._predicted(conductivity))

    def allows_edges(self, with_edges: Function, with_slopes: Function, radius: float) -> bool:
        """Whether the data calls for a conductivity `with_edges` and not for one `with_slopes`. Collective.

        Both come from t up to M = `radius`. In the ball both fit the low degrees by their making, so only what the
        higher ones add to the misfit counts. Where the model misses a tank, edges must gain that much more.
        """
        changes = [self._predicted(image) for image in (with_edges, with_slopes)]
        fine, coarse = (self.data.misfits(degree) for degree in (self.FINE_DEGREE, self.DEGREE))
        misfits = np.array([Agreement.of(fine, change).misfit for change in changes])
        allowance = self.ACCURACY
        if isinstance(self.data, BallData):
            misfits -= [Agreement.of(coarse, change).misfit for change in changes]
            allowance *= float(np.interp(radius, self.SHARP, (0, 1)))
        return bool(misfits[0] + fine[0].model_error + self.MARGIN < self.GAIN * misfits[1] + allowance)

    def _predicted(self, conductivity: Function) -> Array:
        """The model's change for a `conductivity`, which is clipped to `MAX_CONTRAST`, and made passive if complex."""

        def admissible(points: Array) -> Array:
            values = conductivity(points)
            if np.isrealobj(values):
                return np.clip(values, 1 / MAX_CONTRAST, MAX_CONTRAST)
            return clip_phase(np.clip(np.abs(values), 1 / MAX_CONTRAST, MAX_CONTRAST) * np.exp(1j * np.angle(values)))

        return self.model.predict(admissible)

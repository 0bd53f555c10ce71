"""The check of an image: how well the data that a forward model predicts for it agrees with the measured data."""

from dataclasses import dataclass

import numpy as np

from eit3d.direct.problem import Problem, forward_model
from eit3d.fem.forward import Forward
from eit3d.geometry.admittivity import clip_phase
from eit3d.geometry.field import Field
from eit3d.geometry.mesh import Mesh
from eit3d.limits import MAX_CONTRAST
from eit3d.linear.estimate import SIGNIFICANT
from eit3d.linear.misfit import Misfits, all_residuals
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm

_BAD_EXCESS = 0.8
"""The noise-corrected misfit, `Agreement.excess`, above which a warning is given.

Sound images of the manual's simulations and recordings stay below it.
"""
FAIR_MISFIT = 0.2
"""The relative misfit up to which an image needs no second look."""
_WORSE_FACTOR = 2.0
"""The factor by which one image's misfit must exceed another's to count as clearly worse."""
BAD_IMAGE, BAD_OBJECTS = "the image explains the data badly", "ellipsoids do not explain the data"
"""How the warnings about a poor fit begin. A stored summary is searched for them when its picture is drawn."""


@dataclass(frozen=True)
class Agreement:
    """The relative residual of an image's predicted data, with each datum weighted by its error.

    `misfit` is the norm of the residual over the norm of the measured change: 0 for a perfect fit, and 1 for a blank
    image. `excess` is the same ratio corrected for noise, that is, without the part of either norm that the data's
    errors may account for. The prediction is made on a coarse mesh, and for a Dirichlet-to-Neumann map it covers only
    the degrees up to `Check.DEGREE`.
    """

    misfit: float
    excess: float

    @classmethod
    def of(cls, misfits: Misfits, change: Array) -> "Agreement":
        """Compare the `change` that a forward model predicts with the measured one, which the `misfits` hold."""
        residuals, measured = all_residuals(misfits, change), all_residuals(misfits)
        image_chi2, blank_chi2 = float(residuals @ residuals), float(measured @ measured)
        count = len(measured)
        noise_chi2 = count + SIGNIFICANT * (2 * count) ** 0.5  # The most that the errors alone are likely to give.
        misfit = (image_chi2 / blank_chi2) ** 0.5 if blank_chi2 else 1.0
        excess = (max(image_chi2 - noise_chi2, 0) / max(blank_chi2 - count, noise_chi2)) ** 0.5
        return cls(misfit, excess)

    @property
    def warnings(self) -> list[str]:
        """A warning if the image explains the data so badly that its values cannot be trusted, or else none."""
        if self.excess <= _BAD_EXCESS:
            return []
        return [
            f"{BAD_IMAGE}: data_misfit is {self.misfit:.2f}, where a blank image has 1; do not trust its values. The "
            "body may not be uniform at its wall, or not be where its model has it; try a --baseline, a --reference, "
            "or --refine edges"
        ]

    def beside(self, linear: "Agreement") -> list[str]:
        """A warning if the `linear` image that the CGO steps began with explains the data clearly better."""
        if self.misfit <= _WORSE_FACTOR * linear.misfit or self.excess <= FAIR_MISFIT:
            return []
        return [
            f"{BAD_IMAGE} beside the linear one: data_misfit is {self.misfit:.2f}, from {linear.misfit:.2f}. The CGO "
            "steps take the conductivity to be uniform at the wall, and here it is probably not; try --method linear, "
            "--refine edges or a --baseline"
        ]


@dataclass(frozen=True, eq=False)
class Check:
    """The comparison of images with the data: a coarse forward `model`, and the `misfits` of what it can predict."""

    model: Forward
    misfits: Misfits

    COARSENESS = 2
    """The size of the forward model's cells over the default size of a direct image's cells."""
    DEGREE = 2
    """The highest degree of spherical harmonics at which boundary data is compared.

    Higher degrees see mostly the layer at the wall, which a direct image does not resolve.
    """

    @classmethod
    def of(cls, problem: Problem, comm: Comm) -> "Check":
        """The check for a `problem` with data, by the cheapest model that tells a wrong image from a right one."""
        assert problem.data
        return cls(forward_model(problem, cls.COARSENESS, cls.DEGREE, comm), problem.data.misfits(cls.DEGREE))

    def __call__(self, mesh: Mesh, conductivity: Array) -> Agreement:
        """The agreement with the data of a `conductivity` over the background, at the points of a `mesh`. Collective.

        The contrast is clipped to `MAX_CONTRAST` either way first, and a complex conductivity is made passive.
        """
        if (conductivity == 1).all():
            return Agreement(1.0, 0.0)  # A blank image has its own warning, which says why it is blank.
        magnitudes = np.abs(conductivity) if np.iscomplexobj(conductivity) else conductivity
        values = np.clip(magnitudes, 1 / MAX_CONTRAST, MAX_CONTRAST)
        if np.iscomplexobj(conductivity):
            values = clip_phase(values * np.exp(1j * np.angle(conductivity)))
        return Agreement.of(self.misfits, self.model.predict(Field(mesh, values)))

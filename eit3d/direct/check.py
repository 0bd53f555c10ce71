"""How well an image's own forward data agrees with the measured data."""

from dataclasses import dataclass

import numpy as np

from eit3d.direct.problem import Problem, forward_model
from eit3d.fem.forward import Forward
from eit3d.geometry.admittivity import passive
from eit3d.geometry.field import Field
from eit3d.geometry.mesh import Mesh
from eit3d.limits import MAX_CONTRAST
from eit3d.linear.estimate import SIGNIFICANT
from eit3d.linear.misfit import Misfits, all_residuals
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm

_BAD = 0.8
"""Of the excess. Sound images of the manual's simulations and recordings stay below it."""
FAIR, _WORSE = 0.2, 2.0
"""A misfit that needs no second look, and the factor beyond which one is clearly worse than another."""
BAD_IMAGE, BAD_OBJECTS = "the image explains the data badly", "ellipsoids do not explain the data"
"""How the warnings about a poor fit begin. A stored summary is searched for them when its picture is drawn."""


@dataclass(frozen=True)
class Agreement:
    """The `misfit` is the norm of what is left of the measured change, over the norm of that change.

    The `excess` is the same without the part of either that the data's errors may account for.
    """

    misfit: float
    excess: float

    @classmethod
    def of(cls, misfits: Misfits, change: Array) -> "Agreement":
        """For a forward model's `change`."""
        residuals, measured = all_residuals(misfits, change), all_residuals(misfits)
        left, whole, count = float(residuals @ residuals), float(measured @ measured), len(measured)
        errors = count + SIGNIFICANT * (2 * count) ** 0.5
        misfit = (left / whole) ** 0.5 if whole else 1.0
        return cls(misfit, (max(left - errors, 0) / max(whole - count, errors)) ** 0.5)

    @property
    def warnings(self) -> list[str]:
        """One if the image cannot be trusted."""
        if self.excess <= _BAD:
            return []
        return [
            f"{BAD_IMAGE}: data_misfit is {self.misfit:.2f}, where a blank image has 1; do not trust its values. The "
            "body may not be uniform at its wall, or not be where its model has it; try a --baseline, a --reference, "
            "or --refine edges"
        ]

    def beside(self, linear: "Agreement") -> list[str]:
        """A warning if the `linear` image that the CGO steps began with explains the data clearly better."""
        if self.misfit <= _WORSE * linear.misfit or self.excess <= FAIR:
            return []
        return [
            f"{BAD_IMAGE} beside the linear one: data_misfit is {self.misfit:.2f}, from {linear.misfit:.2f}. The CGO "
            "steps take the conductivity to be uniform at the wall, and here it is probably not; try --method linear, "
            "--refine edges or a --baseline"
        ]


@dataclass(frozen=True, eq=False)
class Check:
    """A coarse `model`, and the `misfits` of as much of the data as that can predict."""

    model: Forward
    misfits: Misfits

    COARSENESS = 2
    """Of the model's cells, over those of a direct image."""
    DEGREE = 2
    """Of boundary data. Higher ones see mostly the layer at the wall, which a direct image does not resolve."""

    @classmethod
    def of(cls, problem: Problem, comm: Comm) -> "Check":
        """The cheapest one that tells a wrong image from a right one."""
        assert problem.data
        return cls(forward_model(problem, cls.COARSENESS, cls.DEGREE, comm), problem.data.misfits(cls.DEGREE))

    def __call__(self, mesh: Mesh, conductivity: Array) -> Agreement:
        """For a conductivity over the background, at the points of a `mesh`. Collective."""
        if (conductivity == 1).all():
            return Agreement(1.0, 0.0)  # A blank image has its own warning, which says why it is blank.
        values = np.clip(
            np.abs(conductivity) if np.iscomplexobj(conductivity) else conductivity, 1 / MAX_CONTRAST, MAX_CONTRAST
        )
        if np.iscomplexobj(conductivity):
            values = passive(values * np.exp(1j * np.angle(conductivity)))
        return Agreement.of(self.misfits, self.model.predict(Field(mesh, values)))

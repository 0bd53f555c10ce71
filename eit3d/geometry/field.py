"""The forms in which a forward model takes a conductivity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Field:
    """γ / background as a quadratic field, with positive or complex `values` (P,) at the points of a `mesh`."""

    mesh: Mesh
    values: Array

    def __post_init__(self) -> None:
        if self.mesh.order != 2 or self.values.shape != (len(self.mesh.points),):
            raise InputError("a field needs one value for each point of a quadratic mesh")
        if not (np.isfinite(self.values) & (np.abs(self.values) + self.values.real > 0)).all():
            raise InputError("a conductivity must be positive and finite everywhere")


@dataclass(frozen=True, eq=False)
class PhantomOnCutMesh:
    """A `phantom` that is given as a function, on a mesh that has been cut along the function's jumps.

    `cells` (C,) marks the cells that touch a jump. Their faces are flat and may reach across it, so each takes only the
    value of its own side. `is_layered` and `is_rough` are those of the function's `Variations`.
    """

    phantom: Phantom
    cells: Array
    is_layered: bool
    is_rough: bool


@dataclass(frozen=True, eq=False)
class OnCells:
    """A piecewise constant γ / background, with `values` (C,) for the cells of the forward model's own mesh."""

    values: Array


type Conductivity = Phantom | Field | PhantomOnCutMesh | OnCells | Callable[[Array], Array]
"""The conductivity of a forward model. A function maps points (P, 3) to γ / background: (P,), or tensors (P, 3, 3)."""

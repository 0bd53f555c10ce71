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
    """A conductivity over its background, as positive or complex `values` at the points of a quadratic `mesh`."""

    mesh: Mesh
    values: Array

    def __post_init__(self) -> None:
        if self.mesh.order != 2 or self.values.shape != (len(self.mesh.points),):
            raise InputError("a field needs one value for each point of a quadratic mesh")
        if not (np.isfinite(self.values) & (np.abs(self.values) + self.values.real > 0)).all():
            raise InputError("a conductivity must be positive and finite everywhere")


@dataclass(frozen=True, eq=False)
class Sided:
    """A `phantom` on a mesh that follows its jumps. The `cells` that touch one have just their side's value."""

    phantom: Phantom
    cells: Array
    is_layered: bool
    is_rough: bool


@dataclass(frozen=True, eq=False)
class OnCells:
    """γ over the background, with one of the `values` for each cell of the model's own mesh."""

    values: Array


type Conductivity = Phantom | Field | Sided | OnCells | Callable[[Array], Array]
"""What a forward model takes. A function gives γ over the background at points (P, 3), or tensors (P, 3, 3)."""

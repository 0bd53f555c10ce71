"""What a mesh depends on.

The memory that a forward problem will take, so that one which cannot fit is refused before it starts.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from eit3d.errors import InputError
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.regions import Regions
from eit3d.geometry.shapes import UNIT_BALL, Shape
from eit3d.geometry.surface import Surface
from eit3d.geometry.tank import Tank
from eit3d.runtime import resources
from eit3d.runtime.parallel import Comm, on_node, shared_errors

SLENDER = 4
"""The length over the width of the most slender ellipsoid that cells can follow in seconds."""
_GRAZING = 0.999, 1.02
"""The shares of the way to the wall between which an inclusion neither stays clear of it nor clearly crosses it."""


@dataclass(frozen=True)
class MeshRecipe:
    """A `domain` within the unit ball, the `shapes` of its inclusions and the `prisms` of its electrodes.

    Cells measure about `size` at the inclusions, `rim_size` at the rims of the electrodes, and at
    most `largest_size`. Gmsh follows the inclusions' surfaces unless those are `loose`. Then its cells are split along
    them afterwards, and so are the vessel's own `cells`, if those are to serve in place of Gmsh's.
    """

    domain: Shape
    size: float
    largest_size: float
    shapes: tuple[Shape, ...] = ()
    prisms: tuple[Shape, ...] = ()
    rim_size: float = 0.0
    loose: bool = False
    cells: Regions | None = None

    @classmethod
    def for_data(cls, shapes: Iterable[Shape], mesh_size: float, tank: Tank | None = None) -> "MeshRecipe":
        """The graded mesh of a forward problem, in the unit ball or in a `tank` that is scaled into it.

        Cells are smaller than `mesh_size` at the inclusions, and up to twice as large far from them.
        """
        size = mesh_size / 1.5
        if tank is None:
            return cls(UNIT_BALL, size, 3 * size, tuple(shapes))
        prisms = tuple(map(tank.prism, range(len(tank.electrodes))))
        narrowest = min(each.half_widths.min() for each in tank.electrodes)
        shapes, vessel = tuple(shapes), tank.vessel
        # Gmsh cannot cut a solid that it knows by triangles, nor reliably along surfaces that just touch.
        loose = isinstance(vessel, Surface) or any(
            _GRAZING[0] < vessel.level(each.outline()).max() < _GRAZING[1] for each in shapes
        )
        rim = size * min(0.45, 5 * narrowest)
        if isinstance(vessel, Surface):  # Its rims are polygons, which need more sides than curves do.
            rim = min(0.7 * rim, 0.4 * narrowest)
        cells = tank.regions if isinstance(vessel, Surface) and vessel.has_cavities else None
        return cls(vessel, size, 1.5 * size, shapes, prisms, float(rim), loose, cells)

    @classmethod
    def for_phantom(cls, phantom: Phantom, mesh_size: float, tank: Tank | None = None) -> "MeshRecipe":
        """The same for a phantom that is given in the unit ball, and a tank of any size."""
        recipe = cls.for_data([each.shape for each in phantom.inclusions], mesh_size, tank and tank.in_unit_ball())
        recipe = replace(recipe, cells=tank.in_unit_ball().regions) if tank and phantom.regions else recipe
        return replace(recipe, largest_size=0.8 * mesh_size) if phantom.function else recipe  # It may vary anywhere.

    @classmethod
    def uniform(cls, domain: Shape, size: float) -> "MeshRecipe":
        """The mesh of a reconstruction, which knows nothing of any phantom or cavity."""
        return cls(domain.filled() if isinstance(domain, Surface) else domain, size, size)

    def size_at(self, shape: Shape) -> float:
        """That of the cells at an inclusion, which is less for a small one."""
        return self.size * min(1.0, 4 * float(np.prod(shape.half_widths)) ** (1 / 3))

    @property
    def is_quick_to_follow(self) -> bool:
        """Whether cells can follow the inclusions in seconds. At the rim of a thin ellipsoid they become tiny."""
        slender = any(each.half_widths.max() > SLENDER * each.half_widths.min() for each in self.shapes)
        return not (self.loose or slender or isinstance(self.domain, Surface))

    def least_unknowns(self, order: int) -> float:
        """A low estimate, from the cells at the interfaces and those that fill the domain, without meshing."""
        if self.cells:
            return order**3 * len(self.cells.cells.cells) / 6
        areas = sum(4 * np.pi * np.prod(shape.half_widths) ** (2 / 3) for shape in self.shapes)
        volume = 4 * np.prod(self.domain.half_widths)
        return float(order**3 * 0.7 * (volume / self.largest_size**3 + 0.15 * areas / self.size**3))


_COMPLEX = 2.4
"""The factors of a complex matrix, over those of a real one."""
_TRIFLE = 5e7


def needed_bytes(unknowns: float, is_complex: bool, entries: float = 0) -> float:
    """On all ranks together: for the factorisation, as fitted to measurements, or else for two dense arrays."""
    return max(unknowns * (5500 + 25 * unknowns ** (1 / 3)) * (_COMPLEX if is_complex else 1), 16 * entries)


def check_memory(comm: Comm, unknowns: float, is_complex: bool, entries: float = 0) -> None:
    """Refuse a problem whose share on some node exceeds what is left there. Collective."""
    if (needed := needed_bytes(unknowns, is_complex, entries)) < _TRIFLE:
        return
    share = needed * len(on_node(comm, None)) / comm.size
    with shared_errors(comm):
        if share > (left := resources.available()):
            raise InputError(
                f"{float(f'{unknowns:.2g}'):,.0f} unknowns or more need about {share / 1e9:.1f} GB on this machine, "
                f"which has {left / 1e9:.1f} GB free; raise --mesh-size, lower --order or --degree, or use more nodes. "
                f"{resources.VARIABLE} overrides the figure for what is free"
            )

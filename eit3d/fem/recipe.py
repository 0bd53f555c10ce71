"""What can be said of a forward problem before it is meshed: the recipe of its mesh, and its need for memory.

A `MeshRecipe` holds all that a mesh depends on, and so is its key in the cache. The estimates of unknowns and memory
let a problem that cannot fit be refused before it starts.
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
"""The range of an inclusion's farthest reach in which it neither stays clear of the wall nor clearly crosses it.

The reach is the vessel's level, which is 0 at its centre and 1 on its wall.
"""
_COMPLEX_MEMORY_RATIO = 2.4
"""The memory for the factors of a complex matrix, over that for a real one."""
_NEGLIGIBLE_BYTES = 5e7
"""The number of bytes below which a problem is not checked against the free memory."""


@dataclass(frozen=True)
class MeshRecipe:
    """All that a mesh depends on: a `domain` within the unit ball, its inclusions, electrodes and cell sizes.

    `shapes` are the inclusions. `prisms` are solids that each meet the wall in one electrode. Cells measure about
    `size` at the inclusions, `rim_size` at the rims of the electrodes, and at most `largest_size`.

    Gmsh follows the inclusions' surfaces unless the recipe is `loose`. Then its cells are split along them afterwards.
    If the vessel's own `cells` are given, they serve in place of Gmsh's, and are split likewise.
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
        narrowest = min(electrode.half_widths.min() for electrode in tank.electrodes)
        shapes = tuple(shapes)
        vessel = tank.vessel
        # Gmsh cannot cut a solid that it knows by triangles, nor reliably along surfaces that just touch.
        loose = isinstance(vessel, Surface) or any(
            _GRAZING[0] < vessel.level(shape.outline()).max() < _GRAZING[1] for shape in shapes
        )
        rim = size * min(0.45, 5 * narrowest)
        if isinstance(vessel, Surface):  # Its rims are polygons, which need more sides than curves do.
            rim = min(0.7 * rim, 0.4 * narrowest)
        cells = tank.regions if isinstance(vessel, Surface) and vessel.has_cavities else None
        return cls(vessel, size, 1.5 * size, shapes, prisms, float(rim), loose, cells)

    @classmethod
    def for_phantom(cls, phantom: Phantom, mesh_size: float, tank: Tank | None = None) -> "MeshRecipe":
        """The recipe of a forward problem for a phantom, which is given in the unit ball.

        The `tank` may have any size, and is scaled into that ball here. A phantom with regions takes the tank's own
        cells. One with a function may vary anywhere, so it gets small cells everywhere.
        """
        shapes = [inclusion.shape for inclusion in phantom.inclusions]
        recipe = cls.for_data(shapes, mesh_size, tank and tank.in_unit_ball())
        recipe = replace(recipe, cells=tank.in_unit_ball().regions) if tank and phantom.regions else recipe
        return replace(recipe, largest_size=0.8 * mesh_size) if phantom.function else recipe

    @classmethod
    def uniform(cls, domain: Shape, size: float) -> "MeshRecipe":
        """The recipe of a reconstruction's mesh: cells of one `size`, with no trace of any phantom or cavity."""
        return cls(domain.filled() if isinstance(domain, Surface) else domain, size, size)

    def size_at(self, shape: Shape) -> float:
        """The cell size at an inclusion: `size`, or less if its half-widths' geometric mean is below 1/4."""
        return self.size * min(1.0, 4 * float(np.prod(shape.half_widths)) ** (1 / 3))

    @property
    def is_quick_to_follow(self) -> bool:
        """Whether cells can follow the inclusions in seconds. At the rim of a thin ellipsoid they become tiny."""
        slender = any(shape.half_widths.max() > SLENDER * shape.half_widths.min() for shape in self.shapes)
        return not (self.loose or slender or isinstance(self.domain, Surface))

    def least_unknowns(self, order: int) -> float:
        """A low estimate of the number of unknowns for elements of some `order`, without meshing.

        It counts the cells at the interfaces and those that fill the domain, or else the vessel's own cells.
        """
        if self.cells:
            return order**3 * len(self.cells.cells.cells) / 6
        areas = sum(4 * np.pi * np.prod(shape.half_widths) ** (2 / 3) for shape in self.shapes)
        volume = 4 * np.prod(self.domain.half_widths)
        return float(order**3 * 0.7 * (volume / self.largest_size**3 + 0.15 * areas / self.size**3))


def needed_bytes(unknowns: float, is_complex: bool, entries: float = 0) -> float:
    """The peak memory of a forward problem in bytes, on all ranks together.

    It is that of the factorisation, by a formula that is fitted to measurements, or that of two dense real arrays with
    so many `entries` each, whichever is larger.
    """
    real_factors = unknowns * (5500 + 25 * unknowns ** (1 / 3))
    return max(real_factors * (_COMPLEX_MEMORY_RATIO if is_complex else 1), 16 * entries)


def check_memory(comm: Comm, unknowns: float, is_complex: bool, entries: float = 0) -> None:
    """Raise an `InputError` if some node's share of the `needed_bytes` exceeds its free memory. Collective."""
    needed = needed_bytes(unknowns, is_complex, entries)
    if needed < _NEGLIGIBLE_BYTES:
        return
    share = needed * len(on_node(comm, None)) / comm.size
    with shared_errors(comm):
        free = resources.available()
        if share > free:
            raise InputError(
                f"{float(f'{unknowns:.2g}'):,.0f} unknowns or more need about {share / 1e9:.1f} GB on this machine, "
                f"which has {free / 1e9:.1f} GB free; raise --mesh-size, lower --order or --degree, or use more nodes. "
                f"{resources.VARIABLE} overrides the figure for what is free"
            )

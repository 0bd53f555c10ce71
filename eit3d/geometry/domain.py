"""Where a problem lies, and the passage between its own units and those of the unit ball."""

from dataclasses import dataclass
from functools import cached_property

from eit3d.errors import InputError
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL, Shape
from eit3d.geometry.tank import Tank


@dataclass(frozen=True)
class Domain:
    """A `tank`, or without one the unit ball. The numerics see either within the unit ball, and without units."""

    tank: Tank | None = None

    @property
    def radius(self) -> float:
        """The length that the numerics call 1."""
        return self.tank.radius if self.tank else 1.0

    @cached_property
    def shape(self) -> Shape:
        """The solid that the conductivity fills, within the unit ball."""
        return self.tank.vessel.scaled(1 / self.radius) if self.tank else UNIT_BALL

    def in_own_units(self, phantom: Phantom) -> Phantom:
        """The phantom as a result shows it. One that does not fit is refused."""
        if self.tank:
            return self.tank.fill(phantom)
        if phantom.units is not None:
            raise InputError(f"the phantom {phantom.name} has units, so it needs a --tank to lie in")
        return phantom

    def in_unit_ball(self, phantom: Phantom) -> Phantom:
        """The phantom with its lengths in radii of the domain."""
        phantom = self.in_own_units(phantom)
        return phantom.rescaled(1 / self.radius, 1, None) if self.tank else phantom

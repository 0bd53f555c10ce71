"""The domain of a problem, and the conversion between its own units and those of the unit ball."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit3d.errors import InputError, verbatim
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import ORIGIN, UNIT_BALL, Plane, Shape
from eit3d.geometry.tank import Tank
from eit3d.runtime.arrays import Array


@dataclass(frozen=True)
class Domain:
    """The body that is imaged: a `tank`, or the unit ball if that is None.

    The numerical methods work without units, on the domain centred and scaled to fit the unit ball.
    """

    tank: Tank | None = None

    @property
    def radius(self) -> float:
        """The length that is scaled to 1: the tank's radius in metres, or 1 for the unit ball."""
        return self.tank.radius if self.tank else 1.0

    @property
    def center(self) -> Array:
        """The point (3,), in the domain's own units, that is moved to the origin."""
        return np.array(self.tank.vessel.center if self.tank else ORIGIN)

    @cached_property
    def shape(self) -> Shape:
        """The solid that the conductivity fills, within the unit ball."""
        return self.tank.in_unit_ball().vessel if self.tank else UNIT_BALL

    def within(self, plane: Plane) -> Plane:
        """Convert a `plane` from the domain's own units to the unit ball's coordinates."""
        return Plane(plane.axis, (plane.offset - self.center[plane.axis]) / self.radius)

    def in_own_units(self, phantom: Phantom) -> Phantom:
        """The phantom in a result's units, which are metres and S/m in a tank. One that does not fit is refused."""
        if self.tank:
            return self.tank.fill(phantom)
        if phantom.units is not None or phantom.regions:
            has = "units" if phantom.units else "regions"
            raise InputError(f"the phantom {verbatim(phantom.name)} has {has}, so it needs a --tank to lie in")
        return phantom

    def in_unit_ball(self, phantom: Phantom) -> Phantom:
        """The phantom with its lengths in radii of the domain. In a tank it keeps units, and so may cross the wall."""
        phantom = self.in_own_units(phantom)
        return phantom.moved(-self.center).rescaled(1 / self.radius, 1, "m") if self.tank else phantom

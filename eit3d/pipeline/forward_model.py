"""`ForwardModel`: a tank's readings and their Jacobian, in SI units."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from eit3d import fem
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.protocols import prescribed
from eit3d.electrodes.readings import Readings
from eit3d.electrodes.tank_model import DEFAULT_CONTACT
from eit3d.errors import InputError, verbatim
from eit3d.fem.forward import TankForward, baseline_model
from eit3d.fem.meshes import Followed, variations_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.admittivity import over
from eit3d.geometry.domain import Domain
from eit3d.geometry.field import Conductivity
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.samples import Samples
from eit3d.geometry.tank import Tank
from eit3d.io.results.result_files import save_fields
from eit3d.io.text import PathLike
from eit3d.pipeline.baselines import as_baseline
from eit3d.pipeline.inputs import PhantomLike, ProtocolLike, TankLike, as_phantom, as_scheme, as_tank
from eit3d.runtime.arrays import Array, as_floats, by_parts, parts
from eit3d.runtime.parallel import Comm, on_root, world
from eit3d.runtime.threads import shared_cores
from eit3d.settings import ForwardSettings


def _as_phantom(baseline: PhantomLike, tank: Tank, comm: Comm) -> Phantom:
    """A baseline as a phantom. A Python function takes metres, and its median on the wall is the background."""
    if fem.is_expression(baseline) or not callable(baseline):
        return as_phantom(baseline, comm, tank)
    phantom = Phantom(units="m", function=baseline)
    return replace(phantom, background=by_parts(np.median, phantom.admittivity(tank.vessel.outline())).item())


class ForwardModel:
    """The complete electrode model of a `tank`, for the R readings of a `protocol` at `current` amperes. Collective.

    The protocol is by default the tank's own, or else "adjacent". One that states no current gets 1 mA.
    A conductivity is in S/m, and may be complex. It is an array (P,) at the `points` (P, 3), which is interpolated
    trilinearly, a function of points in metres, a DOLFINx function, or a phantom. The points stand for their
    `volumes` (P,).
    `conductivity` (P,) is the `baseline`, or else the tank's background, or 1 S/m. A baseline that is a function is in
    metres and S/m too. With a baseline it is an array's contrast to that which is interpolated, so that thin layers
    stay as they are. Its phases do not count.
    A small `strain` (3, 3) moves each point x of the vessel and its inclusions by that matrix times x, from its centre.
    """

    def __init__(
        self,
        tank: TankLike,
        protocol: ProtocolLike | None = None,
        current: float | None = None,
        baseline: PhantomLike | None = None,
        *,
        mesh_size: float | None = None,
        order: int | None = None,
        strain: Array | None = None,
        comm: Comm | None = None,
    ) -> None:
        self._comm, self._settings = world(comm), ForwardSettings.create({"mesh_size": mesh_size, "order": order})
        if (vessel := as_tank(tank, self._comm)) is None:
            raise InputError("a ForwardModel needs a tank")
        self.tank, self._domain, self._current = vessel, Domain(vessel), current
        self._scheme = None if protocol is None else as_scheme(protocol, current, vessel, self._comm)
        if strain is not None and not (np.shape(strain) == (3, 3) and np.abs(strain).sum(axis=1).max() < 1):
            raise InputError("the strain must be a 3 x 3 matrix of small numbers")
        self._strain = tuple(np.ravel(strain, "F").tolist()) if strain is not None and np.any(strain) else ()
        known = None if baseline is None else _as_phantom(baseline, vessel, self._comm)
        self._baseline = as_baseline(known, None, self._domain)
        self._background = (self._baseline.phantom if self._baseline else vessel).background_admittivity or 1.0

    @cached_property
    def protocol(self) -> Readings:
        """The `drive` and the `sense` of each reading."""
        scheme = self._scheme or as_scheme(prescribed(self.tank) or "adjacent", self._current, self.tank, self._comm)
        assert scheme
        return scheme

    @property
    def points(self) -> Array:
        """In metres."""
        return self._domain.center + self.tank.radius * self._samples.points

    @property
    def volumes(self) -> Array:
        """In cubic metres."""
        return self.tank.radius**3 * self._samples.volumes

    @property
    def conductivity(self) -> Array:
        """In S/m."""
        return self._background * self._scales

    def resistance(self, conductivity: PhantomLike | Array | None = None) -> Array:
        """The matrix (L, L) in ohms that takes the L electrodes' currents to their voltages, whose mean is 0."""
        with self._posed(conductivity) as (model, relative, siemens):
            if (
                model.medium or (self._baseline and model.own_mesh) or model.recipe.cells
            ):  # These have no plain mesh to agree with.
                return model.solve(relative)[0] / siemens
            empty = self._empty(model.contact)
            return (empty.empty - (0 if relative == Phantom() else model.predict(relative))) / siemens

    def predict(self, conductivity: PhantomLike | Array | None = None) -> Array:
        """The readings (R,) in volts. A phantom gets a mesh that follows it, as in `forward`."""
        return Patterns.of(self.protocol.drive, self.protocol.sense).read(self.resistance(conductivity))

    def jacobian(self, conductivity: PhantomLike | Array | None = None) -> Array:
        """The derivative (R, P) of `predict` by the conductivity at each of the `points`, in volts per S/m."""
        patterns = Patterns.of(self.protocol.drive, self.protocol.sense)
        with self._posed(conductivity) as (model, relative, siemens):
            factors = -self.tank.radius / siemens**2 / (self._scales if model.medium else 1)
            return model.jacobian(relative, patterns, self._samples.interpolation) * factors

    def solutions(self, conductivity: PhantomLike | Array | None = None, path: PathLike | None = None) -> list[Any]:
        """The potential in volts for each drive, as DOLFINx functions on a distributed mesh in metres.

        They come in the order in which the drives first appear in the `protocol`, and the electrodes' voltages have the
        mean 0. A `path` that ends in .vtu gets them for ParaView.
        """
        if path is not None and Path(path).suffix != ".vtu":
            raise InputError(f"{verbatim(path)}: the name must end in .vtu")
        drives = self.protocol.drive[np.sort(np.unique(self.protocol.drive, axis=0, return_index=True)[1])]
        with self._posed(conductivity) as (shared, relative, siemens):
            from eit3d.fem.functions import at_mesh_points, in_metres

            model = replace(shared)  # It gets a DOLFINx mesh of its own, to give away.
            fields, domain = model.solve(relative)[1] @ drives.T / siemens, self._domain
            if path is not None:
                mesh, values = model.mesh.placed(domain.radius, domain.center), at_mesh_points(model.space, fields)
                names = (
                    f"{kind}drive {k + 1}"
                    for k in range(len(drives))
                    for kind in ("", "imaginary ")[: len(parts(values))]
                )
                named = dict(zip(names, (part.copy() for each in values.T for part in parts(each)), strict=True))
                on_root(self._comm, lambda: save_fields(mesh, named, Path(path)))
            return in_metres(model.space, fields, domain.radius, domain.center)

    @cached_property
    def _scales(self) -> Array:
        points = self._samples.points
        return np.abs(self._baseline.phantom.relative(points)) if self._baseline else np.ones(len(points))

    @cached_property
    def _known(self) -> TankForward:
        if not self._baseline:
            return self._plain
        model = baseline_model(
            self.tank, self._baseline, self._contact(self._background), self._comm, self._settings.mesh_size
        )
        return self._as_given(model)

    @cached_property
    def _samples(self) -> Samples:
        return Samples.of(self._domain.shape)

    @cached_property
    def _plain(self) -> TankForward:
        return self._on_mesh(Phantom(), self._contact(self._background))

    def _empty(self, contact: complex) -> TankForward:
        return self._plain if contact == self._plain.contact else replace(self._plain, contact=contact)

    def _contact(self, background: complex) -> complex:
        return over(self.tank.contact * background, self.tank.radius) if self.tank.contact else DEFAULT_CONTACT

    def _on_mesh(self, phantom: Phantom, contact: complex) -> TankForward:
        recipe = MeshRecipe.for_phantom(phantom, self._settings.mesh_size, self.tank)
        return self._as_given(TankForward(recipe, self._comm, contact))

    def _as_given(self, model: TankForward) -> TankForward:
        order = self._settings.order or TankForward.ORDER
        return replace(model, order=order, contact_factors=self.tank.contact_factors, strain=self._strain)

    @contextmanager
    def _posed(self, given: PhantomLike | Array | None) -> Iterator[tuple[TankForward, Conductivity, complex]]:
        """A model within the unit ball, the conductivity over its background there, and the unit of admittance."""
        fem.prepare(self._comm)
        with shared_cores(self._comm):
            if isinstance(given, Phantom | str | os.PathLike) or fem.is_expression(given):
                phantom = self._domain.in_unit_ball(as_phantom(given, self._comm, self.tank))  # type: ignore[arg-type]
                contact, siemens = (
                    self._contact(phantom.background_admittivity),
                    phantom.background_admittivity * self.tank.radius,
                )
                if phantom.inclusions or phantom.function or phantom.regions:
                    yield *(self._followed(phantom, contact) or (self._on_mesh(phantom, contact), phantom)), siemens
                else:
                    yield self._empty(contact), Phantom(), siemens
            elif callable(given):
                phantom = self._domain.in_unit_ball(
                    Phantom((), self._background.real, "", "m", given, self._background.imag)
                )
                plain = replace(self._known, medium=None) if self._baseline else self._known, phantom.relative
                yield (
                    *((not self._baseline and self._followed(phantom, self._known.contact)) or plain),
                    self._background * self.tank.radius,
                )
            else:
                yield self._known, self._relative(given), self._background * self.tank.radius

    def _followed(self, phantom: Phantom, contact: complex) -> tuple[TankForward, Conductivity] | None:
        """For a phantom whose function jumps or is steep."""
        seen, size = (
            variations_of(phantom, self.tank, self._comm) if phantom.function else None,
            self._settings.mesh_size,
        )
        if not (seen and seen.is_rough):
            return None
        found = Followed.of(phantom, seen, size, self.tank, self._comm)
        return self._as_given(TankForward(found.recipe, self._comm, contact, own_mesh=found.mesh)), found.conductivity

    def _relative(self, given: PhantomLike | Array | None) -> Conductivity:
        if given is None:
            return Phantom()
        values, count = np.asarray(given), len(self._samples.points)
        if values.shape != (count,) or values.dtype.kind not in "fiuc":
            raise InputError(
                f"the conductivity must be {count} numbers, one for each point, not {values.dtype} {values.shape}"
            )
        if not (np.isfinite(values) & (values.real > 0)).all():
            raise InputError("the conductivity must be positive and finite everywhere, in its real part")
        return lambda points: (
            self._samples.interpolation(points) @ over(as_floats(values) / self._scales, self._background)
        )

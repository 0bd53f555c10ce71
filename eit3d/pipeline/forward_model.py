"""`ForwardModel`: a tank's readings and their Jacobian, in SI units.

The finite-element models behind it work in the unit ball, with conductivities over the background.
"""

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
from eit3d.fem.meshes import AdaptedMesh, variations_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.admittivity import relative_to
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


def _baseline_phantom(baseline: PhantomLike, tank: Tank, comm: Comm) -> Phantom:
    """The phantom for a `baseline`. A Python function takes metres, and its median on the wall is the background."""
    if fem.is_expression(baseline) or not callable(baseline):
        return as_phantom(baseline, comm, tank)
    phantom = Phantom(units="m", function=baseline)
    return replace(phantom, background=by_parts(np.median, phantom.admittivity(tank.vessel.outline())).item())


class ForwardModel:
    """The complete electrode model of a tank, which gives its readings and their Jacobian. Collective.

    R counts the readings, P the points and L the electrodes. Units are SI. The methods are collective too, and each
    takes a conductivity in S/m, real or complex, in one of these forms:

    - An array (P,) at the `points`, which is interpolated trilinearly. With a baseline it is the array's contrast to
      that which is interpolated, so that thin layers stay as they are.
    - A function of points (·, 3) in metres.
    - A DOLFINx function, or a phantom, its name or its file. These get a mesh that follows them, as in `forward`.
    - None, for the baseline or else the background.

    Parameters
    ----------
    tank : Tank, str or path
        The vessel with its electrodes.
    protocol : str, path or Readings, optional
        The drives and senses of the readings. By default they are the tank's own, or else "adjacent".
    current : float, optional
        The drive in amperes. Without it, a protocol that states no current gets 1 mA.
    baseline : Phantom, str, path or callable, optional
        A known conductivity, whose phases do not count. A function is in metres and S/m too.
    mesh_size : float, optional
        The size of the cells, like the option of `forward`.
    order : int, optional
        The order of the finite elements, like the option of `forward`.
    strain : array (3, 3), optional
        A small deformation. It moves each point x of the vessel and its inclusions by this matrix times x, where x is
        measured from the vessel's centre.
    comm : MPI communicator, optional
        The ranks that share the work, by default all.

    Attributes
    ----------
    tank : Tank
        The tank that is modelled.
    protocol : Readings
        The `drive` and the `sense` (R, L) of the readings.
    points : array (P, 3)
        The points of a regular grid that fills the vessel, in metres.
    volumes : array (P,)
        The volume that each point stands for, in cubic metres.
    conductivity : array (P,)
        The baseline at the points, or else the tank's background, or 1 S/m.

    Examples
    --------
    >>> model = eit3d.ForwardModel("ball-32", protocol="adjacent", mesh_size=0.4)
    >>> sigma = model.conductivity * (1 + 0.1 * (model.points[:, 0] > 0))
    >>> change = model.predict(sigma) - model.predict()
    >>> to_first_order = model.jacobian() @ (sigma - model.conductivity)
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
        self._comm = world(comm)
        self._settings = ForwardSettings.create({"mesh_size": mesh_size, "order": order})
        vessel = as_tank(tank, self._comm)
        if vessel is None:
            raise InputError("a ForwardModel needs a tank")
        self.tank = vessel
        self._domain = Domain(vessel)
        self._current = current
        self._scheme = None if protocol is None else as_scheme(protocol, current, vessel, self._comm)
        if strain is not None and not (np.shape(strain) == (3, 3) and np.abs(strain).sum(axis=1).max() < 1):
            raise InputError("the strain must be a 3 x 3 matrix of small numbers")
        self._strain = tuple(np.ravel(strain, "F").tolist()) if strain is not None and np.any(strain) else ()
        anatomy = None if baseline is None else _baseline_phantom(baseline, vessel, self._comm)
        self._baseline = as_baseline(anatomy, None, self._domain)
        self._background = (self._baseline.phantom if self._baseline else vessel).background_admittivity or 1.0

    @cached_property
    def protocol(self) -> Readings:
        """The protocol in use, with the `drive` (R, L) in amperes and the `sense` (R, L) of each reading."""
        scheme = self._scheme or as_scheme(prescribed(self.tank) or "adjacent", self._current, self.tank, self._comm)
        assert scheme
        return scheme

    @property
    def points(self) -> Array:
        """The points (P, 3) in metres at which an array gives a conductivity: a regular grid that fills the vessel."""
        return self._domain.center + self.tank.radius * self._samples.points

    @property
    def volumes(self) -> Array:
        """The volume (P,) that each of the `points` stands for, in cubic metres."""
        return self.tank.radius**3 * self._samples.volumes

    @property
    def conductivity(self) -> Array:
        """The default conductivity (P,) in S/m at the `points`: the baseline, or else the tank's background, or 1."""
        return self._background * self._baseline_ratios

    def resistance(self, conductivity: PhantomLike | Array | None = None) -> Array:
        """The resistance matrix, which takes the electrodes' currents to their voltages. Collective.

        Parameters
        ----------
        conductivity : array (P,), callable, Phantom, str or path, optional
            The conductivity in S/m, in any form that the class describes.

        Returns
        -------
        array (L, L)
            The matrix in ohms. The voltages that it gives have the mean 0.
        """
        with self._in_unit_ball(conductivity) as (model, relative, siemens):
            # A baseline or a vessel's own cells leave no plain mesh of the empty tank to agree with.
            if model.medium or (self._baseline and model.own_mesh) or model.recipe.cells:
                return model.solve(relative)[0] / siemens
            empty_resistance = self._empty_model_with(model.contact).empty
            fall = 0 if relative == Phantom() else model.predict(relative)
            return (empty_resistance - fall) / siemens

    def predict(self, conductivity: PhantomLike | Array | None = None) -> Array:
        """The readings of the `protocol` for a conductivity. Collective.

        Parameters
        ----------
        conductivity : array (P,), callable, Phantom, str or path, optional
            The conductivity in S/m, in any form that the class describes.

        Returns
        -------
        array (R,)
            The readings in volts.
        """
        return Patterns.of(self.protocol.drive, self.protocol.sense).read(self.resistance(conductivity))

    def jacobian(self, conductivity: PhantomLike | Array | None = None) -> Array:
        """The derivative of `predict` by the conductivity at each of the `points`. Collective.

        Parameters
        ----------
        conductivity : array (P,), callable, Phantom, str or path, optional
            The conductivity in S/m at which the derivative is taken, in any form that the class describes.

        Returns
        -------
        array (R, P)
            The Jacobian in volts per S/m.
        """
        patterns = Patterns.of(self.protocol.drive, self.protocol.sense)
        with self._in_unit_ball(conductivity) as (model, relative, siemens):
            factors = -self.tank.radius / siemens**2 / (self._baseline_ratios if model.medium else 1)
            return model.jacobian(relative, patterns, self._samples.interpolation) * factors

    def solutions(self, conductivity: PhantomLike | Array | None = None, path: PathLike | None = None) -> list[Any]:
        """The electric potential inside the vessel for each drive of the `protocol`. Collective.

        Parameters
        ----------
        conductivity : array (P,), callable, Phantom, str or path, optional
            The conductivity in S/m, in any form that the class describes.
        path : path, optional
            A file whose name ends in .vtu, which gets the potentials for ParaView.

        Returns
        -------
        list of DOLFINx functions
            The potentials in volts, on a distributed mesh in metres. They come in the order in which the drives first
            appear in the protocol, and the electrodes' voltages have the mean 0.
        """
        if path is not None and Path(path).suffix != ".vtu":
            raise InputError(f"{verbatim(path)}: the name must end in .vtu")
        first_uses = np.unique(self.protocol.drive, axis=0, return_index=True)[1]
        drives = self.protocol.drive[np.sort(first_uses)]
        with self._in_unit_ball(conductivity) as (shared, relative, siemens):
            from eit3d.fem.functions import at_mesh_points, in_metres

            model = replace(shared)  # It gets a DOLFINx mesh of its own, to give away.
            fields = model.solve(relative)[1] @ drives.T / siemens
            domain = self._domain
            if path is not None:
                mesh = model.mesh.placed(domain.radius, domain.center)
                values = at_mesh_points(model.space, fields)
                named = {
                    f"{kind}drive {number}": part.copy()
                    for number, potential in enumerate(values.T, start=1)
                    for kind, part in zip(("", "imaginary "), parts(potential), strict=False)
                }
                on_root(self._comm, lambda: save_fields(mesh, named, Path(path)))
            return in_metres(model.space, fields, domain.radius, domain.center)

    @cached_property
    def _baseline_ratios(self) -> Array:
        """The modulus (P,) of the baseline over its background at the `points`, or 1 without a baseline."""
        points = self._samples.points
        return np.abs(self._baseline.phantom.relative(points)) if self._baseline else np.ones(len(points))

    @cached_property
    def _baseline_model(self) -> TankForward:
        """The model on which arrays are solved: that of the baseline, or else that of the empty tank."""
        if not self._baseline:
            return self._empty_model
        model = baseline_model(
            self.tank, self._baseline, self._contact(self._background), self._comm, self._settings.mesh_size
        )
        return self._configured(model)

    @cached_property
    def _samples(self) -> Samples:
        return Samples.of(self._domain.shape)

    @cached_property
    def _empty_model(self) -> TankForward:
        """The model on the mesh of the empty tank, with the contact impedance for the default background."""
        return self._model_for(Phantom(), self._contact(self._background))

    def _empty_model_with(self, contact: complex) -> TankForward:
        """The model of the empty tank with the dimensionless `contact` impedance β."""
        return (
            self._empty_model if contact == self._empty_model.contact else replace(self._empty_model, contact=contact)
        )

    def _contact(self, background: complex) -> complex:
        """The dimensionless contact impedance β: the tank's times the `background` over its radius, or the default."""
        return relative_to(self.tank.contact * background, self.tank.radius) if self.tank.contact else DEFAULT_CONTACT

    def _model_for(self, phantom: Phantom, contact: complex) -> TankForward:
        """A model on a mesh that follows the inclusions of a `phantom` within the unit ball."""
        recipe = MeshRecipe.for_phantom(phantom, self._settings.mesh_size, self.tank)
        return self._configured(TankForward(recipe, self._comm, contact))

    def _configured(self, model: TankForward) -> TankForward:
        """A copy of a `model` with the user's order and strain, and with each electrode's own contact impedance."""
        order = self._settings.order or TankForward.ORDER
        return replace(model, order=order, contact_factors=self.tank.contact_factors, strain=self._strain)

    @contextmanager
    def _in_unit_ball(self, source: PhantomLike | Array | None) -> Iterator[tuple[TankForward, Conductivity, complex]]:
        """Scale the problem for a user's conductivity into the unit ball, for a block that solves it. Collective.

        Yields the model, the conductivity over its background, and the unit of admittance in siemens, which is that
        background times the tank's radius. The ranks of a node share its cores while the block runs.
        """
        fem.prepare(self._comm)
        with shared_cores(self._comm):
            if isinstance(source, Phantom | str | os.PathLike) or fem.is_expression(source):
                phantom = self._domain.in_unit_ball(as_phantom(source, self._comm, self.tank))  # type: ignore[arg-type]
                contact = self._contact(phantom.background_admittivity)
                siemens = phantom.background_admittivity * self.tank.radius
                if phantom.inclusions or phantom.function or phantom.regions:
                    followed = self._following_function(phantom, contact)
                    model, relative = followed or (self._model_for(phantom, contact), phantom)
                    yield model, relative, siemens
                else:
                    yield self._empty_model_with(contact), Phantom(), siemens
            elif callable(source):
                in_metres = Phantom((), self._background.real, "", "m", source, self._background.imag)
                phantom = self._domain.in_unit_ball(in_metres)
                model = self._baseline_model
                if self._baseline:  # The function is the whole conductivity, and no contrast to the baseline.
                    model, relative = replace(model, medium=None), phantom.relative
                else:
                    model, relative = self._following_function(phantom, model.contact) or (model, phantom.relative)
                yield model, relative, self._background * self.tank.radius
            else:
                yield self._baseline_model, self._relative_conductivity(source), self._background * self.tank.radius

    def _following_function(self, phantom: Phantom, contact: complex) -> tuple[TankForward, Conductivity] | None:
        """A model whose mesh follows the jumps or steep slopes of a phantom's function, and the conductivity on it.

        Returns None if the phantom has no function, or a smooth one.
        """
        variations = variations_of(phantom, self.tank, self._comm) if phantom.function else None
        if not (variations and variations.is_rough):
            return None
        followed = AdaptedMesh.of(phantom, variations, self._settings.mesh_size, self.tank, self._comm)
        model = TankForward(followed.recipe, self._comm, contact, own_mesh=followed.mesh)
        return self._configured(model), followed.conductivity

    def _relative_conductivity(self, source: PhantomLike | Array | None) -> Conductivity:
        """Check an array (P,) in S/m, and interpolate its ratio to the default `conductivity`. None gives 1."""
        if source is None:
            return Phantom()
        values = np.asarray(source)
        count = len(self._samples.points)
        if values.shape != (count,) or values.dtype.kind not in "fiuc":
            raise InputError(
                f"the conductivity must be {count} numbers, one for each point, not {values.dtype} {values.shape}"
            )
        if not (np.isfinite(values) & (values.real > 0)).all():
            raise InputError("the conductivity must be positive and finite everywhere, in its real part")
        return lambda points: (
            self._samples.interpolation(points)
            @ relative_to(as_floats(values) / self._baseline_ratios, self._background)
        )

"""What a reconstruction returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from eit3d import fem
from eit3d.cgo.scattering import Scattering
from eit3d.errors import InputError, unknown
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import UNIT_BALL, Shape
from eit3d.geometry.tank import Tank
from eit3d.result.measures import true_contrast
from eit3d.result.sampling import grid_axes, sampled, vtk_grid
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, world
from eit3d.runtime.pictured import Pictured

if TYPE_CHECKING:
    import pyvista
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

type Cuts = float | Sequence[float] | None

IMAGINARY_PARTS = {
    "conductivity": "susceptivity",
    "potential": "imaginary_potential",
    "truth": "truth_susceptivity",
    "direct_conductivity": "direct_susceptivity",
    "baseline": "baseline_susceptivity",
    "contrast": "imaginary_contrast",
}
"""The fields at the points of the mesh, each with its imaginary part."""
PRECISION = "uncertainty", "resolution"
FIELD_NAMES = *IMAGINARY_PARTS, *IMAGINARY_PARTS.values(), *PRECISION
TRUTHS = "truth", "truth_susceptivity"
_BEYOND = 1.03
"""Another mesh of the same domain may pass its wall by a little."""


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields of a result at the points of a `mesh`, each as one real or complex array.

    They have the names and the meanings that they have in a `Reconstruction`, which shows their two parts apart.
    """

    mesh: Mesh
    conductivity: Array
    potential: Array
    truth: Array | None = None
    direct_conductivity: Array | None = None
    baseline: Array | None = None
    contrast: Array | None = None
    uncertainty: Array | None = None
    resolution: Array | None = None

    def by_parts(self, is_complex: bool) -> dict[str, Any]:
        """The arguments of a `Reconstruction`: the real parts, and if it `is_complex` the imaginary ones too."""
        arguments = dict(vars(self))
        for name, imaginary_name in IMAGINARY_PARTS.items():
            if (values := arguments[name]) is not None:
                arguments |= {name: values.real.copy(), imaginary_name: values.imag.copy() if is_complex else None}
        return arguments


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Pictured):
    """The `conductivity`, the `potential` q and, where known, the `truth`, at the points of a quadratic `mesh`.

    `scattering` has each pair (ξ, ζ) that was evaluated, and `qhat` (K, K, K) their averages on the grid.
    `summary` is the content of summary.json. In a `tank`, lengths are in metres, conductivities in S/m
    and q in 1/m², while frequencies and t stay those of the tank scaled into the unit ball. After a
    refinement, `conductivity` is the refined field, and `direct_conductivity` the direct one.

    With a `baseline`, whose fitted values the `baseline_phantom` has, the `contrast` is the conductivity over that.
    Complex data gives each of these fields an imaginary part of its own name, which is None for real data.

    A direct image has an `uncertainty`, the standard deviation of log γ that noise and the fitted unknowns cause, and a
    `resolution`, the width of a point's image. Neither is the distance from the truth.
    """

    mesh: Mesh
    conductivity: Array
    potential: Array
    truth: Array | None
    scattering: Scattering
    qhat: Array
    summary: dict[str, Any] = field(default_factory=dict)
    phantom: Phantom | None = None
    tank: Tank | None = None
    direct_conductivity: Array | None = None
    susceptivity: Array | None = None
    imaginary_potential: Array | None = None
    truth_susceptivity: Array | None = None
    direct_susceptivity: Array | None = None
    baseline: Array | None = None
    contrast: Array | None = None
    baseline_susceptivity: Array | None = None
    imaginary_contrast: Array | None = None
    baseline_phantom: Phantom | None = None
    uncertainty: Array | None = None
    resolution: Array | None = None

    def __repr__(self) -> str:
        span = f"{self.conductivity.min():.3g} to {self.conductivity.max():.3g}"
        return f"<Reconstruction with M = {self.truncation_radius:g}, conductivity {span}>"

    @property
    def points(self) -> Array:
        """Where the fields are given, (P, 3)."""
        return self.mesh.points

    @property
    def admittivity(self) -> Array:
        """`conductivity` + i `susceptivity`, or for real data the conductivity."""
        return self.conductivity if self.susceptivity is None else self.conductivity + 1j * self.susceptivity

    @property
    def domain(self) -> Shape:
        """The tank's vessel, or the unit ball."""
        return self.tank.vessel if self.tank else UNIT_BALL

    @property
    def truncation_radius(self) -> float:
        """The M that was used, which is 0 if the data held no signal."""
        return summary_of(self).inversion.truncation

    @property
    def relative_l2_error(self) -> float | None:
        """‖γ_rec − γ‖ / ‖γ‖ over the volume, if the truth is known."""
        return errors.relative_l2_error if (errors := summary_of(self).errors) else None

    @property
    def data_misfit(self) -> float | None:
        """The share of the measured change that the image's own forward data leaves. Release 1 stored none."""
        return summary_of(self).data_misfit

    @property
    def objects(self) -> Phantom | None:
        """What `refine="objects"` found."""
        return summary_of(self).fitted_phantom()

    @property
    def warnings(self) -> list[str]:
        """Whatever needs a second look."""
        return summary_of(self).warnings

    def plot(self, x: Cuts = None, y: Cuts = None, z: Cuts = None) -> "Figure":
        """A Matplotlib figure of the sections at these coordinates, or without any those of slices.png."""
        return Pictured.painter()(self, x=x, y=y, z=z)

    def sample(self, points: "ArrayLike", field: str = "conductivity") -> Array:
        """A `field` at `points` (..., 3), and NaN outside the domain. "admittivity" is the complex one."""
        fields = fields_of(self) | {"admittivity": self.admittivity}
        if field not in fields:
            raise unknown("field", field, fields)
        if field in TRUTHS and self.phantom:
            return sampled(self.domain, partial(_truth, self.phantom, field), points)
        return sampled(self.domain, lambda at: self.mesh.interpolation(at, curved=True) @ fields[field], points)

    def sample_grid(
        self, shape: int | tuple[int, int, int] = 64, field: str = "conductivity"
    ) -> tuple[Array, Array, Array, Array]:
        """The axes x, y and z of a regular grid over the domain's box, and the `field` (x, y, z) on it.

        The points are the centres of voxels. A `shape` of one number counts them along the longest side.
        """
        x, y, z = grid_axes(self.domain, shape)
        layers = (
            np.stack(np.meshgrid(each, y, z, indexing="ij"), axis=-1) for each in np.array_split(x, -(-len(x) // 16))
        )
        return x, y, z, np.concatenate([self.sample(each, field) for each in layers])

    def to_dolfinx(self, space: Any = None, field: str = "conductivity", *, comm: Comm | None = None) -> Any:
        """A real `field` as a DOLFINx function in any scalar Lagrange `space`. Collective.

        By default that is the quadratic one on the result's own mesh, shared out over `comm`. An element such as
        ("DG", 0) stands for its space on that mesh.
        """
        if field not in (fields := fields_of(self)):
            raise unknown("field", field, fields)
        comm = space.mesh.comm if hasattr(space, "mesh") else world(comm)
        fem.prepare(comm)
        from eit3d.fem.functions import interpolated, on_own_mesh

        def values(points: Array) -> Array:
            if (far := self.domain.level(points) > _BEYOND).any():
                raise InputError(
                    f"the space's mesh has the point {points[far][0].round(4).tolist()}, outside the result's domain"
                )
            if field in TRUTHS and self.phantom:
                return _truth(self.phantom, field, points)
            return self.mesh.interpolation(points, curved=True) @ fields[field]

        if space is None:
            return on_own_mesh(self.mesh, fields[field], comm, field)
        return interpolated(values, space, self.mesh, comm, field)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """A copy of the mesh with all fields, as conductivity.vtu has them."""
        import pyvista

        return pyvista.wrap(vtk_grid(self.mesh, fields_of(self)))


def fields_of(result: Reconstruction) -> dict[str, Array]:
    """Those that it has at the points of its mesh, by name. The truth's jumps are eased, or they would overshoot."""
    fields = {name: values for name in FIELD_NAMES if (values := getattr(result, name)) is not None}
    return fields | {name: result.mesh.kept_within(fields[name]) for name in TRUTHS if name in fields}


def whole_field(result: Reconstruction, name: str) -> Array:
    """A field with any imaginary part that it has."""
    real, imaginary = getattr(result, name), getattr(result, IMAGINARY_PARTS[name])
    return real if imaginary is None else real + 1j * imaginary


def as_pictured(result: Reconstruction) -> Reconstruction:
    """What pictures show of a result: with a baseline, each field over that, in a background of 1."""
    if result.baseline is None or result.contrast is None:
        return result
    known, fields = whole_field(result, "baseline"), dict[str, Any](contrast=None)
    change = (
        true_contrast(result.phantom, result.baseline_phantom) if result.phantom and result.baseline_phantom else None
    )
    for name in ("conductivity", "direct_conductivity", "truth"):
        if getattr(result, name) is not None:
            values = (
                change.admittivity(result.points) if change and name == "truth" else whole_field(result, name) / known
            )
            fields |= {name: values.real, IMAGINARY_PARTS[name]: None if result.susceptivity is None else values.imag}
    imaginary = None if result.susceptivity is None else 0.0
    plain = replace(summary_of(result), background=1.0, background_susceptivity=imaginary, objects=None)
    return replace(result, summary=plain.to_table(), phantom=change, **fields)


def with_exact_truth(result: Reconstruction) -> Reconstruction:
    """With its phantom's own values again, where it has one."""
    names = [name for name in TRUTHS if getattr(result, name) is not None]
    exact: dict[str, Any] = {name: _truth(result.phantom, name, result.points) for name in names if result.phantom}
    return replace(result, **exact)


def _truth(phantom: Phantom, field: str, points: Array) -> Array:
    return (np.real, np.imag)[TRUTHS.index(field)](phantom.admittivity(points))


def summary_of(result: Reconstruction) -> Summary:
    """The summary as records. Users may change the table, so it is read anew each time."""
    return Summary.from_table(result.summary)


def amended(result: Reconstruction, **changes: Any) -> Reconstruction:
    """A copy with these fields of its `Summary` replaced. The rest of the table stays as the user left it."""
    summary = summary_of(result)
    before, after = summary.to_table(), replace(summary, **changes).to_table()
    changed = {key: value for key, value in after.items() if key not in before or value != before[key]}
    return replace(result, summary=result.summary | changed)

"""The record that a reconstruction returns, and the helpers that read and amend its fields and its summary."""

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
"""The coordinates of the sections across one axis: one, several or none."""

IMAGINARY_PARTS = {
    "conductivity": "susceptivity",
    "potential": "imaginary_potential",
    "truth": "truth_susceptivity",
    "direct_conductivity": "direct_susceptivity",
    "baseline": "baseline_susceptivity",
    "contrast": "imaginary_contrast",
}
"""The name of each field of a result that may be complex, with the name of its imaginary part."""
PRECISION = "uncertainty", "resolution"
"""The names of the fields that say how precise an image is. They are always real."""
FIELD_NAMES = *IMAGINARY_PARTS, *IMAGINARY_PARTS.values(), *PRECISION, "feature"
"""The names of all fields that a result may have at the points of its mesh."""
TRUTHS = "truth", "truth_susceptivity"
"""The names of the real and the imaginary part of the true admittivity."""
_BEYOND = 1.03
"""The largest value of the domain's level function, which is 1 on the wall, that a point of another mesh may have.
Another mesh of the same domain may pass its wall by a little.
"""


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
    feature: Array | None = None

    def by_parts(self, is_complex: bool) -> dict[str, Any]:
        """The fields as keyword arguments of a `Reconstruction`: real parts, and if `is_complex` imaginary ones too."""
        arguments = dict(vars(self))
        for name, imaginary_name in IMAGINARY_PARTS.items():
            values = arguments[name]
            if values is not None:
                arguments |= {name: values.real.copy(), imaginary_name: values.imag.copy() if is_complex else None}
        return arguments


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Pictured):
    """A reconstructed conductivity γ on a mesh, with the steps that led to it and its summary.

    The fields are real arrays (P,) at the `points` of the mesh, or None where they do not apply. In a tank, lengths are
    in metres, conductivities in S/m and q in 1/m², while the frequencies and t stay those of the tank scaled into the
    unit ball. If the data's gain is unknown, conductivities are relative to the background.

    Attributes
    ----------
    mesh : Mesh
        The mesh of quadratic tetrahedra.
    conductivity : ndarray
        The image. After a refinement it is the refined one.
    potential : ndarray
        The Schrödinger potential q = Δ√γ / √γ of the direct image. It is not a voltage.
    truth : ndarray or None
        The true conductivity, where known.
    scattering : Scattering
        The scattering transform `t` at each pair of a frequency `xi` and a complex vector `zeta` that was evaluated.
    qhat : ndarray (K, K, K)
        The averages of t on the grid of frequencies.
    summary : dict
        The content of summary.json.
    phantom : Phantom or None
        The phantom that the truth comes from.
    tank : Tank or None
        The tank, or None in the unit ball.
    direct_conductivity : ndarray or None
        The direct image, after a refinement.
    baseline, contrast : ndarray or None
        The conductivity of a baseline, and the image over that.
    baseline_phantom : Phantom or None
        The baseline with its fitted values.
    susceptivity, imaginary_potential, truth_susceptivity, direct_susceptivity : ndarray or None
        The imaginary parts of `conductivity`, `potential`, `truth` and `direct_conductivity`, for complex data.
    baseline_susceptivity, imaginary_contrast : ndarray or None
        The imaginary parts of `baseline` and `contrast`, for complex data.
    uncertainty : ndarray or None
        The standard deviation of log γ given the data, for an image that is not refined. In a result that has no
        `smallest_detectable` in its summary, it is the scatter between recordings.
    resolution : ndarray or None
        The full width at half maximum of a point's image.
    feature : ndarray or None
        After `refine="shapes"`, the number of the feature that each point belongs to, from 1, or 0 outside all.

    Examples
    --------
    >>> result = eit3d.run("off-center-ball", solver="bem", degree=6, method="exp", truncation=4)
    >>> result.truncation_radius
    4.0
    >>> result.conductivity.shape == (len(result.points),)
    True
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
    feature: Array | None = None

    def __repr__(self) -> str:
        span = f"{self.conductivity.min():.3g} to {self.conductivity.max():.3g}"
        return f"<Reconstruction with M = {self.truncation_radius:g}, conductivity {span}>"

    @property
    def points(self) -> Array:
        """The points (P, 3) of the mesh, at which the fields are given. In a tank they are in metres."""
        return self.mesh.points

    @property
    def admittivity(self) -> Array:
        """The admittivity (P,), `conductivity` + i `susceptivity`, or for real data the conductivity."""
        return self.conductivity if self.susceptivity is None else self.conductivity + 1j * self.susceptivity

    @property
    def domain(self) -> Shape:
        """The tank's vessel, or the unit ball."""
        return self.tank.vessel if self.tank else UNIT_BALL

    @property
    def truncation_radius(self) -> float:
        """The radius M at which the scattering transform was truncated, which is 0 if the data held no signal."""
        return summary_of(self).inversion.truncation

    @property
    def relative_l2_error(self) -> float | None:
        """The error ‖image − γ‖ / ‖γ‖ over the volume, or None if the true admittivity γ is unknown."""
        errors = summary_of(self).errors
        return errors.relative_l2_error if errors else None

    @property
    def data_misfit(self) -> float | None:
        """The share of the measured change that data simulated from the image leaves unexplained, or None if unknown.

        Results of release 1 do not store it.
        """
        return summary_of(self).data_misfit

    @property
    def objects(self) -> Phantom | None:
        """The objects that `refine="objects"` fitted, as a phantom, or None if there are none."""
        return summary_of(self).fitted_phantom()

    @property
    def warnings(self) -> list[str]:
        """The warnings that the reconstruction gave, each about something that needs a second look."""
        return summary_of(self).warnings

    def plot(self, x: Cuts = None, y: Cuts = None, z: Cuts = None) -> "Figure":
        """Draw plane sections through the image.

        Parameters
        ----------
        x, y, z : float or sequence of float, optional
            The coordinates of the sections across each axis, in metres in a tank. Without any, the sections are those
            of slices.png.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to save or to `show`.

        Examples
        --------
        >>> result = eit3d.run("off-center-ball", solver="bem", degree=6, method="exp", truncation=4)
        >>> result.plot(x=0.3, z=[0, 0.2]).savefig("sections.png")
        """
        return Pictured.painter()(self, x=x, y=y, z=z)

    def sample(self, points: "ArrayLike", field: str = "conductivity") -> Array:
        """Evaluate a field at any points.

        Parameters
        ----------
        points : array_like (..., 3)
            The points, in metres in a tank.
        field : str
            The name of a field that the result has, or "admittivity" for the complex image. The truth is taken from the
            phantom itself, if there is one.

        Returns
        -------
        ndarray (...)
            The values, with NaN outside the domain.

        Examples
        --------
        >>> result = eit3d.run("off-center-ball", solver="bem", degree=6, method="exp", truncation=4)
        >>> inside, outside = result.sample([[0.3, 0, 0], [2, 0, 0]])
        >>> print(outside)
        nan
        """
        fields = fields_of(self) | {"admittivity": self.admittivity}
        if field not in fields:
            raise unknown("field", field, fields)
        if field in TRUTHS and self.phantom:
            return sampled(self.domain, partial(_truth, self.phantom, field), points)
        return sampled(self.domain, lambda at: self.mesh.interpolation(at, curved=True) @ fields[field], points)

    def sample_grid(
        self, shape: int | tuple[int, int, int] = 64, field: str = "conductivity"
    ) -> tuple[Array, Array, Array, Array]:
        """Evaluate a field at the centres of the voxels of a regular grid over the domain's bounding box.

        Parameters
        ----------
        shape : int or tuple of three ints
            The number of voxels along x, y and z. One number counts nearly cubic voxels along the longest side.
        field : str
            The name of the field, as in `sample`.

        Returns
        -------
        x, y, z : ndarray
            The coordinates of the centres along each axis.
        values : ndarray (len(x), len(y), len(z))
            The field, with NaN outside the domain.

        Examples
        --------
        >>> result = eit3d.run("off-center-ball", solver="bem", degree=6, method="exp", truncation=4)
        >>> x, y, z, values = result.sample_grid(8)
        >>> values.shape
        (8, 8, 8)
        """
        x, y, z = grid_axes(self.domain, shape)
        slabs = np.array_split(x, -(-len(x) // 16))  # At most 16 layers at a time, to bound the memory.
        slab_points = (np.stack(np.meshgrid(slab, y, z, indexing="ij"), axis=-1) for slab in slabs)
        return x, y, z, np.concatenate([self.sample(points, field) for points in slab_points])

    def to_dolfinx(self, space: Any = None, field: str = "conductivity", *, comm: Comm | None = None) -> Any:
        """Interpolate a real field into a DOLFINx function. Collective.

        Parameters
        ----------
        space : dolfinx.fem.FunctionSpace or tuple, optional
            Any scalar Lagrange space whose mesh lies in the result's domain. By default it is the quadratic space on
            the result's own mesh. An element such as ("DG", 0) stands for its space on that mesh.
        field : str
            The name of a field that the result has.
        comm : mpi4py.MPI.Comm, optional
            The ranks that share the result's own mesh, by default all. A `space` with a mesh brings its own.

        Returns
        -------
        dolfinx.fem.Function
            The function, which is named after the field.

        Examples
        --------
        >>> result = eit3d.run("off-center-ball", solver="bem", degree=6, method="exp", truncation=4)
        >>> result.to_dolfinx().name
        'conductivity'
        """
        fields = fields_of(self)
        if field not in fields:
            raise unknown("field", field, fields)
        comm = space.mesh.comm if hasattr(space, "mesh") else world(comm)
        fem.prepare(comm)
        from eit3d.fem.functions import interpolated, to_quadratic_function

        def values(points: Array) -> Array:
            far = self.domain.level(points) > _BEYOND
            if far.any():
                raise InputError(
                    f"the space's mesh has the point {points[far][0].round(4).tolist()}, outside the result's domain"
                )
            if field in TRUTHS and self.phantom:
                return _truth(self.phantom, field, points)
            return self.mesh.interpolation(points, curved=True) @ fields[field]

        if space is None:
            return to_quadratic_function(self.mesh, fields[field], comm, field)
        return interpolated(values, space, self.mesh, comm, field)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """Copy the mesh with all fields into a PyVista grid, as conductivity.vtu has them.

        Returns
        -------
        pyvista.UnstructuredGrid
            The quadratic tetrahedra, with each field as point data.

        Examples
        --------
        >>> result = eit3d.run("off-center-ball", solver="bem", degree=6, method="exp", truncation=4)
        >>> result.to_pyvista().active_scalars_name
        'conductivity'
        """
        import pyvista

        return pyvista.wrap(vtk_grid(self.mesh, fields_of(self)))


def fields_of(result: Reconstruction) -> dict[str, Array]:
    """The real fields (P,) that a result has at the points of its mesh, by name.

    The truth's jumps are eased, since its quadratic interpolant would otherwise overshoot.
    """
    fields = {name: getattr(result, name) for name in FIELD_NAMES if getattr(result, name) is not None}
    return fields | {name: result.mesh.kept_within(fields[name]) for name in TRUTHS if name in fields}


def whole_field(result: Reconstruction, name: str) -> Array:
    """The field (P,) whose real part is called `name`, as a complex array if the result has its imaginary part."""
    real, imaginary = getattr(result, name), getattr(result, IMAGINARY_PARTS[name])
    return real if imaginary is None else real + 1j * imaginary


def as_pictured(result: Reconstruction) -> Reconstruction:
    """The result as pictures show it: with a baseline, its images and its truth over that, in a background of 1.

    A result without a baseline is returned as it is.
    """
    if result.baseline is None or result.contrast is None:
        return result
    baseline = whole_field(result, "baseline")
    fields: dict[str, Any] = {"contrast": None}
    change = (
        true_contrast(result.phantom, result.baseline_phantom) if result.phantom and result.baseline_phantom else None
    )
    for name in ("conductivity", "direct_conductivity", "truth"):
        if getattr(result, name) is not None:
            values = (
                change.admittivity(result.points)
                if change and name == "truth"
                else whole_field(result, name) / baseline
            )
            fields |= {name: values.real, IMAGINARY_PARTS[name]: None if result.susceptivity is None else values.imag}
    imaginary = None if result.susceptivity is None else 0.0
    plain = replace(summary_of(result), background=1.0, background_susceptivity=imaginary, objects=None)
    return replace(result, summary=plain.to_table(), phantom=change, **fields)


def with_exact_truth(result: Reconstruction) -> Reconstruction:
    """A copy whose truth is evaluated anew from its phantom, if it has one. This undoes the easing of `fields_of`."""
    names = [name for name in TRUTHS if getattr(result, name) is not None]
    exact: dict[str, Any] = {name: _truth(result.phantom, name, result.points) for name in names if result.phantom}
    return replace(result, **exact)


def _truth(phantom: Phantom, field: str, points: Array) -> Array:
    """The real or the imaginary part of the phantom's admittivity at `points`, as the `field` of `TRUTHS` asks."""
    return (np.real, np.imag)[TRUTHS.index(field)](phantom.admittivity(points))


def summary_of(result: Reconstruction) -> Summary:
    """A result's summary as a `Summary` record. Users may change the table, so it is read anew each time."""
    return Summary.from_table(result.summary)


def amended(result: Reconstruction, **changes: Any) -> Reconstruction:
    """A copy of a result with some fields of its `Summary` replaced. The rest of the table stays as the user left
    it.
    """
    summary = summary_of(result)
    before, after = summary.to_table(), replace(summary, **changes).to_table()
    changed = {key: value for key, value in after.items() if key not in before or value != before[key]}
    return replace(result, summary=result.summary | changed)

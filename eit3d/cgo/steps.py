"""The two steps that need no data: from t to the potential q, and from q to the conductivity."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from eit3d.cgo import extension, ringing
from eit3d.cgo.frequencies import power_rule
from eit3d.cgo.inversion import GridFunction, space_axis
from eit3d.cgo.potential import calderon_contrast, is_from_sigma, potential, potential_of, sigma_transform
from eit3d.cgo.transform import Transform
from eit3d.errors import ComputationError
from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array
from eit3d.runtime.progress import timed
from eit3d.settings import ReconstructionSettings

_LEAST_EIGENVALUE = 1.0
"""An eigenvalue of −Δ + q below this counts as near zero. Without q the unit ball's lowest is π²."""
RUNAWAY = "the contrast of the strongest object runs away"


class Solution(Protocol):
    """√γ = `root` at the mesh points, an upper bound of the `lowest_eigenvalue`, and how many were `clamped`."""

    @property
    def root(self) -> Array: ...
    @property
    def lowest_eigenvalue(self) -> float | None: ...
    @property
    def clamped(self) -> int: ...


class LastStep(Protocol):
    """What solves (−Δ + q) √γ = 0 on a `mesh` of the domain."""

    mesh: Mesh

    def solve(self, potential: Array, floor: float, sigma: Array | None) -> Solution:
        """Solve for q at the mesh points, with the eigenvalues within `floor` of 0 clamped. Collective.

        With a `sigma` there, q is Δσ + |∇σ|².
        """


@dataclass(frozen=True)
class ZetaFacts:
    """The largest |ζ| in use, and whether it had to be raised above what the power rule gives."""

    largest_zeta: float
    zeta_raised: bool


@dataclass(frozen=True)
class Spectrum:
    """An upper bound of the lowest eigenvalue of −Δ + q, which is None if that is not positive."""

    lowest_eigenvalue: float | None


@dataclass(frozen=True, eq=False)
class Potential:
    """q `at` any points of the unit ball, or None if it is 0, and the `transform` that it came from.

    It may be Δσ + |∇σ|² for a known `sigma`, of which the share `sharpening` comes from the `fits` of its parts.
    Calderón's method has the `contrast` γ − 1 already.
    """

    transform: Transform
    at: Callable[[Array], Array] | None = None
    sigma: GridFunction | None = None
    is_sound: bool = True
    contrast: GridFunction | None = None
    sharpening: float = 0.0
    fits: tuple[extension.Extension, ...] = ()

    def with_sigma(self, sigma: GridFunction) -> "Potential":
        """That of another σ."""
        return replace(self, at=partial(potential_of, sigma), sigma=sigma)

    @property
    def flat(self) -> "Potential":
        """That of the `fits` alone, which are piecewise constant but for the voxels."""
        return self.with_sigma(GridFunction(np.sum([each.unit * each.values for each in self.fits], axis=0), 1.0))

    def toward(self, sharp: "Potential", share: float) -> "Potential":
        """That whose σ lies this `share` of the way to a `sharp` one's."""
        if not (0 < share < 1 and self.sigma and sharp.sigma):
            return sharp if share else self
        points = np.stack(np.meshgrid(*[extension.AXIS] * 3, indexing="ij"), axis=-1)
        own = self.sigma(points.reshape(-1, 3)).reshape(points.shape[:3])
        return replace(sharp.with_sigma(GridFunction(own + share * (sharp.sigma.values - own), 1.0)), sharpening=share)


@dataclass(frozen=True, eq=False)
class Image:
    """The `conductivity` over the background and the `potential`, complex if D is, at the last step's mesh points.

    `zeta` and `spectrum` are None if their step was not taken. `defect` says why the image cannot be trusted.
    """

    conductivity: Array
    potential: Array
    source: Potential
    zeta: ZetaFacts | None = None
    spectrum: Spectrum | None = None
    clamped_eigenvalues: int = 0
    defect: str | None = None
    is_preview: bool = False

    @property
    def transform(self) -> Transform:
        """That of its `source`."""
        return self.source.transform

    def restricted(self, interpolation: Any, radius: float) -> "Image":
        """The fields at other points, for a ball that has this `radius` in their units."""
        values = np.exp(interpolation @ logarithm(self.conductivity))
        return replace(self, conductivity=values, potential=interpolation @ self.potential / radius**2)


def image_mesh_size(domain: Shape, settings: ReconstructionSettings) -> float:
    """As the settings ask, or else enough for M = 22, and finer in a slender tank. A q from K³ points needs less."""
    size = min(0.12, 0.135 * float(domain.half_widths.prod()) ** (1 / 3))
    return settings.image_mesh_size or round(size if settings.fine_grid else 4 / 3 * size, 3)


@dataclass(frozen=True, eq=False)
class Steps:
    """Both steps, which add their times to `seconds`. A transform may be `damped` before M, as that of electrodes is.

    Only Calderón's method needs D = `matrix`, for its value at ξ = 0.
    """

    last_step: LastStep
    settings: ReconstructionSettings
    prior: Phantom | None = None
    damped: bool = False
    matrix: Array | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    def potential(self, transform: Transform) -> Potential:
        """Without any sharpening."""
        settings, prior, found = self.settings, self.prior, Potential(transform)
        if not transform.grid.radius:
            return found
        with timed(self.seconds, "inversion"):
            if settings.method == "calderon" and self.matrix is not None:
                found = replace(found, contrast=calderon_contrast(transform, self.matrix, settings, prior))
            if not is_from_sigma(settings):
                return replace(found, at=potential(transform, settings, prior))
            grid, values = sigma_transform(transform, settings, prior)
            raw = ringing.confined(grid, values, transform.grid.radius, space_axis(grid, True), transform.is_complex)
            found = replace(found, is_sound=bool(prior) or ringing.is_sound(raw))
            return found.with_sigma(ringing.levelled(raw, self.damped))

    def sharpened(self, plain: Potential) -> Potential | None:
        """With t extended beyond M, or None if the method has no room for that."""
        if not plain.sigma or self.prior or plain.contrast:
            return None
        with timed(self.seconds, "sharpening"):
            grid, values = sigma_transform(plain.transform, self.settings, None)
            fits = extension.extended(grid, values, plain.transform.is_complex, self.damped)
            sigma = GridFunction(np.sum([each.unit * each.whole for each in fits], axis=0), 1.0)
        return replace(plain.with_sigma(sigma), sharpening=1.0, fits=fits)

    def preview(self, source: Potential) -> Image:
        """An image that serves for tests. Where σ is known, the last step gives √γ = e^σ but for its own error."""
        if not source.sigma or source.contrast or self.settings.pseudoinverse:
            return self.image(source)
        sigma = source.sigma(self.last_step.mesh.points)
        return Image(np.exp(2 * sigma), 0 * sigma, source, defect=None if source.is_sound else RUNAWAY, is_preview=True)

    def image(self, source: Potential) -> Image:
        """Collective."""
        settings, points, radius = self.settings, self.last_step.mesh.points, source.transform.grid.radius
        image = Image(np.ones(len(points)), np.zeros(len(points)), source)
        if source.at is None:
            return image
        if len(sizes := np.linalg.norm(source.transform.pairs.zeta, axis=1)):
            raised = settings.zeta == "power" and power_rule(radius, settings) < (1 - 1e-12) * radius / 2**0.5
            image = replace(image, zeta=ZetaFacts(float(sizes.max()), raised))
        with timed(self.seconds, "inversion"):
            image, sigma = replace(image, potential=source.at(points)), source.sigma(points) if source.sigma else None
        if source.contrast:
            gamma = 1 + source.contrast(points)
            return replace(image, conductivity=gamma, defect="γ is not positive" if gamma.real.min() <= 0 else None)
        with timed(self.seconds, "schrodinger"):
            floor = 1 / (2 * settings.c4) if settings.pseudoinverse else 0.0
            solution = self.last_step.solve(image.potential, floor, sigma)
        if not (np.abs(solution.root) < 1e100).all():
            cause = f"M = {radius:g} is so large for the data" if radius else "q is so large"
            raise ComputationError(f"{cause} that the result overflowed; lower it")
        return replace(
            image,
            conductivity=solution.root**2,
            spectrum=Spectrum(solution.lowest_eigenvalue),
            clamped_eigenvalues=solution.clamped,
            defect=_defect(solution, sigma is None) if source.is_sound else RUNAWAY,
        )


def _defect(solution: Solution, may_be_singular: bool) -> str | None:
    if may_be_singular and (solution.lowest_eigenvalue or 0) < _LEAST_EIGENVALUE:
        return "−Δ + q has an eigenvalue near or below zero"
    return "√γ changes sign" if solution.root.real.min() <= 0 else None

"""The later stages of the direct method: from the scattering transform t to a potential q, and from q to an image."""

from dataclasses import dataclass, replace

import numpy as np

from eit3d.cgo.choice import NO_SIGNAL, NoiseProfile
from eit3d.cgo.steps import BallPotential
from eit3d.cgo.transform import Transform
from eit3d.direct.check import FAIR_MISFIT, Agreement
from eit3d.direct.images import Candidate, Image, Setup
from eit3d.direct.problem import TankData
from eit3d.direct.search import Truncated, truncated_transform
from eit3d.geometry.mesh import Mesh, interpolate_within_range
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings, least_grid

_BLANK = "the result is the background alone, because "
"""The beginning of the warning about a blank image, which the reason completes."""


@dataclass(frozen=True, eq=False)
class DirectImage:
    """The `image` of a `potential` on a `mesh` of the domain within the unit ball, and how it came about.

    `profile` is the noise of t against frequency. `agreement` is the image's with the data, if it was checked, and
    `linear_agreement` the linear image's if the first is poor. The `doubts` are all warnings but the `fit_warnings`
    about these two.
    """

    mesh: Mesh
    potential: BallPotential
    image: Image
    profile: NoiseProfile | None
    agreement: Agreement | None
    linear_agreement: Agreement | None
    doubts: list[str]

    @property
    def is_blank(self) -> bool:
        """Whether the image is the background alone."""
        return bool((self.image.conductivity == 1).all())

    def conductivity_at(self, points: Array) -> Array:
        """The image (P,) at any `points` (P, 3), within the range of its values on the mesh."""
        return interpolate_within_range(self.mesh.interpolation(points), self.image.conductivity)

    @property
    def fit_warnings(self) -> list[str]:
        """The warnings about an image that explains the data badly, or clearly worse than the linear one."""
        if not self.agreement:
            return []
        return (self.agreement.beside(self.linear_agreement) if self.linear_agreement else []) + self.agreement.warnings


def run_stages(setup: Setup) -> DirectImage:
    """The direct image of a problem that has data, by the three stages in turn: t, q and the image. Collective."""
    truncated = truncated_transform(setup)
    return direct_image(truncated, chosen_potential(setup, truncated))


def chosen_potential(setup: Setup, truncated: Truncated) -> Candidate:
    """The potential of a transform, which the search for M may have made already. Collective."""
    return truncated.candidate or Candidate.of(truncated.transform, setup)


def direct_image(truncated: Truncated, chosen: Candidate) -> DirectImage:
    """The image of the `chosen` potential in the domain, with its check against the data. Collective."""
    setup, potential = chosen.setup, chosen.potential
    data, linear = setup.problem.data, setup.problem.linear_image
    if linear and setup.settings.method == "linear":
        conductivity = linear.conductivity(setup.points)
        image = Image(setup.confined(conductivity), np.zeros(len(conductivity)))
        doubts = [_BLANK + NO_SIGNAL.reason] if (conductivity == 1).all() else []
        agreement = setup.agreement(image.conductivity) if setup.is_checked else None
    else:
        image = chosen.image
        doubts = _grid_doubts(potential.transform, setup.settings) + _image_doubts(image, potential)
        agreement = chosen.agreement if setup.is_checked else None
    if isinstance(data, TankData) and data.blank and not data.image.change.any():
        potential = replace(potential, transform=replace(potential.transform, reason=data.blank.reason))
        doubts = [f"no object is shown, because {data.blank.reason}"] if data.blank.is_doubtful else []

    linear_agreement = None
    if (
        linear
        and chosen.radius
        and setup.settings.truncation == "auto"
        and agreement
        and agreement.misfit > FAIR_MISFIT
    ):
        linear_agreement = setup.agreement(setup.confined(linear.conductivity(setup.points)))
    return DirectImage(setup.mesh, potential, image, truncated.profile, agreement, linear_agreement, doubts)


def _grid_doubts(transform: Transform, settings: ReconstructionSettings) -> list[str]:
    """A warning if the grid of frequencies had to be finer than the settings ask."""
    grid = transform.grid
    if settings.grid and settings.grid < least_grid(grid.radius) == grid.size:
        return [f"K = {settings.grid} is too coarse for M = {grid.radius:g}, so K = {grid.size} is used"]
    return []


def _image_doubts(image: Image, potential: BallPotential) -> list[str]:
    """The warnings about an image that is blank, has a defect, or needed the pseudoinverse."""
    transform = potential.transform
    radius = transform.grid.radius
    doubt = image.defect or transform.doubt
    doubts = []
    if potential.at is None:
        doubts.append(_BLANK + transform.reason)
    elif doubt and radius:
        doubts.append(f"M = {radius:g} is too large for the data: {doubt}; lower --truncation")
    elif doubt:
        doubts.append(f"q is that of no conductivity: {doubt}")
    if transform.clamped:
        doubts.append(
            f"the pseudoinverse clamped {transform.clamped} singular values of the boundary integral operators"
        )
    if image.clamped_eigenvalues:
        doubts.append(f"the pseudoinverse clamped {image.clamped_eigenvalues} eigenvalues of −Δ + q")
    return doubts

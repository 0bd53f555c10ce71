"""The later stages of the direct method: from the scattering transform t to a potential q, and from q to an image.

The plain image has t = 0 beyond the truncation radius M. Sharpening extends t there by least total variation, and the
data decides what share of that goes into the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from eit3d.cgo.choice import NO_SIGNAL, NoiseProfile
from eit3d.cgo.steps import Potential
from eit3d.cgo.transform import Transform
from eit3d.direct.check import FAIR_MISFIT, Agreement
from eit3d.direct.images import Candidate, Image, Setup
from eit3d.direct.problem import TankData
from eit3d.direct.search import Truncated, truncated_transform
from eit3d.geometry.mesh import Mesh
from eit3d.runtime.arrays import Array
from eit3d.settings import ReconstructionSettings, least_grid

_FLAT_OVER_PLAIN = (1.1, 1.3)
"""The ratios of misfits between which the share of the sharpening falls from 1 to 0.

The ratio is the misfit of the sharpened image's piecewise constant part over the plain image's.
"""
_FLAT_OVER_SHARP = (1.4, 1.6)
"""A second such range, for the misfit of the piecewise constant part over that of the whole sharpened image.

The larger of the two shares counts.
"""
_SHARP_OVER_PLAIN = (0.75, 0.85)
"""The only such range for a damped transform, for the misfit of the sharpened image over the plain image's."""
_BLANK = "the result is the background alone, because "
"""The beginning of the warning about a blank image, which the reason completes."""


@dataclass(frozen=True, eq=False)
class DirectImage:
    """The `image` of a `potential` on a `mesh` of the domain within the unit ball, and how it came about.

    `plain` (P,) is the conductivity without sharpening. Features and fitted objects start from it, so that they do not
    inherit the sharpening's prior. `profile` is the noise of t against frequency. `agreement` is the image's with the
    data, if it was checked, and `linear_agreement` the linear image's if the first is poor. The `doubts` are all
    warnings but the `fit_warnings` about these two.
    """

    mesh: Mesh
    potential: Potential
    image: Image
    plain: Array
    profile: NoiseProfile | None
    agreement: Agreement | None
    linear_agreement: Agreement | None
    doubts: list[str]

    @property
    def is_blank(self) -> bool:
        """Whether the image is the background alone."""
        return bool((self.image.conductivity == 1).all())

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
    """The potential of a transform, sharpened as far as the data bears that out. Collective.

    The share of the sharpening is also limited for strong conductors, by the `trust` in the fit of σ's real part. It is
    dropped if it leaves a poor misfit that is twice the plain image's.
    """
    if not truncated.transform.grid.radius:
        return Candidate(Potential(truncated.transform), setup)
    plain = truncated.plain or Candidate.of(truncated.transform, setup)
    if setup.sharpening == 0 or not setup.settings.sharpen or not plain.sharpened:
        return plain
    sharp = plain.sharpened
    if not setup.is_checked:
        return Candidate(plain.potential.toward(sharp.potential, setup.sharpening or 1.0), setup)
    share = round(min(_supported_share(plain, sharp), sharp.potential.fits[0].trust), 2)
    if not share:
        return plain
    blended = sharp if share == 1 else Candidate(plain.potential.toward(sharp.potential, share), setup)
    is_acceptable = blended.agreement.misfit < np.clip(2 * _misfit(plain), FAIR_MISFIT, 1)
    return blended if is_acceptable else plain


def _supported_share(plain: Candidate, sharp: Candidate) -> float:
    """The share of the sharpening, from 0 to 1, that the misfits of the two images speak for."""
    if plain.setup.is_damped:
        return float(np.interp(_misfit(sharp) / _misfit(plain), _SHARP_OVER_PLAIN, (1, 0)))
    # A piecewise constant image lacks the tails of a smooth object. Those lie nearest to the wall, so its misfit rises,
    # which tells smooth objects from sharp ones.
    flat_misfit = _misfit(replace(sharp, potential=sharp.potential.piecewise_constant))
    share = float(np.interp(flat_misfit / _misfit(plain), _FLAT_OVER_PLAIN, (1, 0)))
    if share == 1:
        return share
    return max(share, float(np.interp(flat_misfit / _misfit(sharp), _FLAT_OVER_SHARP, (1, 0))))


def _misfit(candidate: Candidate) -> float:
    """The misfit of a candidate's preview, kept above 0 so that it can be divided by."""
    return max(candidate.preview_agreement.misfit, 1e-9)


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
        image = setup.in_domain(chosen.image)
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
    plain = image
    if potential.sharpening:
        unsharpened = truncated.plain or Candidate.of(chosen.potential.transform, setup)
        plain = setup.in_domain(unsharpened.preview)
    return DirectImage(
        setup.mesh, potential, image, plain.conductivity, truncated.profile, agreement, linear_agreement, doubts
    )


def _grid_doubts(transform: Transform, settings: ReconstructionSettings) -> list[str]:
    """A warning if the grid of frequencies had to be finer than the settings ask."""
    grid = transform.grid
    if settings.grid and settings.grid < least_grid(grid.radius) == grid.size:
        return [f"K = {settings.grid} is too coarse for M = {grid.radius:g}, so K = {grid.size} is used"]
    return []


def _image_doubts(image: Image, potential: Potential) -> list[str]:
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

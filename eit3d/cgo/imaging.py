"""From boundary data of the unit ball to its transform: the choice of M, which the images have a say in."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

from eit3d.cgo import choice, ringing
from eit3d.cgo.denoising import NoiseEstimate
from eit3d.cgo.evidence import Evidence
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.potential import sigma_transform
from eit3d.cgo.rules import rule
from eit3d.cgo.scattering import BoundaryEquation
from eit3d.cgo.steps import RUNAWAY, Image, Steps
from eit3d.cgo.transform import Transform, boundary_equation, default_grid_size, sample_transform
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.runtime.progress import timed
from eit3d.settings import least_grid

_SOLID = 9.0
"""Up to this M an image is too smooth to have a hole in an object."""
_POOR, _BETTER = 0.5, 0.9
"""Above the first misfit a smaller M is tried, and it is taken if that falls to the second share of it."""


class Agreement(Protocol):
    """The `misfit` of an image's forward data, which is 1 for a blank one, and its `excess` over the data's errors."""

    @property
    def misfit(self) -> float: ...
    @property
    def excess(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Imaging:
    """The choice of M for D = `matrix`, which collects its `warnings`. All calls are collective.

    An automatic M is lowered while the image of the later `steps` has a defect, while it `is_hollow`, where a linear
    image can tell that, and while that improves a poor `agreement` with the data.
    """

    matrix: Array
    noise: NoiseEstimate
    largest_radius: float
    steps: Steps
    comm: Comm
    warnings: list[str] = field(default_factory=list)
    is_hollow: Callable[[Array], bool] | None = None
    agreement: Callable[[Image], Agreement] | None = None

    def run(self) -> tuple[Image, choice.NoiseProfile]:
        """A preview without sharpening, at the M that the settings ask for."""
        settings, adaptive = self.steps.settings, False
        with timed(self.steps.seconds, "choice"):
            equation = boundary_equation(self.matrix, self.noise, settings)
            evidence = Evidence(self.matrix, self.noise, equation, settings, self.largest_radius, self.comm)
            if isinstance(settings.truncation, str):
                chosen, adaptive = rule(settings.truncation).choose(evidence), rule(settings.truncation).ADAPTIVE
            else:
                chosen = choice.Choice(settings.truncation, "it was given")
            profile = evidence.profile(chosen.radius)
        noisy = not adaptive and self.matrix.any() and choice.is_too_large(profile, chosen.radius, settings)
        image = self._image(equation, chosen.radius, chosen.reason, "noise outweighs the signal" if noisy else None)
        while image.defect and adaptive:
            radius = 0.9 * _radius(image) if _radius(image) > 2 else 0.0
            if radius and image.defect == RUNAWAY:
                radius = ringing.sound_radius(*sigma_transform(image.transform, settings, None), equation.is_complex)
            image = self._image(equation, round(radius, 2), f"with a larger M, {image.defect}")
        while adaptive and self.is_hollow and _radius(image) > _SOLID and self.is_hollow(image.conductivity):
            radius = round(0.9 * _radius(image), 2)
            lower = self._image(equation, radius, "with a larger M, the strongest object turns hollow")
            if lower.defect:
                break
            image = lower
        return self._agreeing(equation, image, self.agreement) if adaptive and self.agreement else image, profile

    def _agreeing(self, equation: BoundaryEquation, image: Image, agreement: Callable[[Image], Agreement]) -> Image:
        """It ends at the blank image if no other one does better."""
        found = agreement(image)
        while found.misfit > 1 or found.excess > _POOR:
            if (radius := round(0.85 * _radius(image), 2)) > 2:
                lower = self._image(equation, radius, "with a larger M, the image explains the data less well")
            else:
                lower = self._image(equation, 0.0, "no image explains the data better than that")
            if found.misfit <= 1 and (lower.defect or agreement(lower).misfit > _BETTER * found.misfit):
                break
            image, found = lower, agreement(lower)
        return image

    def _image(self, equation: BoundaryEquation, radius: float, reason: str, doubt: str | None = None) -> Image:
        steps, size = self.steps, self.steps.settings.grid or default_grid_size(radius)
        if size < least_grid(radius):
            self.warnings.append(f"K = {size} is too coarse for M = {radius:g}, so K = {least_grid(radius)} is used")
        grid = FrequencyGrid(radius, max(size, least_grid(radius)))
        with timed(steps.seconds, "scattering"):
            found = sample_transform(equation, grid, steps.settings, self.comm) if radius else Transform.none("", size)
        return steps.preview(steps.potential(replace(found, reason=reason, doubt=doubt)))


def _radius(image: Image) -> float:
    return image.transform.grid.radius

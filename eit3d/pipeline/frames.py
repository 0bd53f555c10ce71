"""The two ways from a series' linear images to its frames: one matrix for all, or the full method on each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.geometry.admittivity import passive
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.supports import OnMesh, OnSamples
from eit3d.inverse.direct import DirectMethod
from eit3d.inverse.linear_image import conductivity_of
from eit3d.inverse.problem import TankProblem
from eit3d.pipeline.assembly import in_units
from eit3d.result.series import Frame
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array, by_parts
from eit3d.runtime.parallel import alone
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Framing:
    """The `problem` and the `summary` of the typical frame, and the `mesh` within the unit ball."""

    problem: TankProblem
    settings: ReconstructionSettings
    summary: Summary
    mesh: Mesh

    def fast(self, changes: Array, unexplained: Array) -> list[Frame]:
        """The frames for some δγ (P, n), by the CGO steps to first order."""
        samples, count = self.problem.image.samples, len(self.mesh.points)
        support, background = OnSamples(samples), self.summary.background_admittivity
        images = passive(background * conductivity_of(by_parts(self._filter, changes).T * self._allowed), background)
        return [
            Frame.of(image[:count], support, image[count:], image[count:], samples.volumes, share, self.summary)
            for image, share in zip(images, unexplained, strict=True)
        ]

    def full(self, change: Array, unexplained: float) -> tuple[Frame, bool]:
        """The frame for one δγ by the whole method, on this rank alone, and whether M is too large for it."""
        problem = replace(self.problem, image=replace(self.problem.image, change=change))
        settings = replace(self.settings, truncation=self.summary.inversion.truncation or "auto")
        direct = DirectMethod(problem, settings, None, alone(), self.summary.inversion.sharpening)()
        values, plain = (in_units(each, self.summary, self.mesh) for each in (direct.image.conductivity, direct.plain))
        sampled = self.mesh.sample(values), self.mesh.quadrature[1]
        return Frame.of(values, self._on_mesh, plain, *sampled, unexplained, self.summary), bool(direct.image.defect)

    @cached_property
    def _allowed(self) -> Array:
        return np.append(self.problem.allows(self.mesh.points), np.ones(len(self.problem.image.samples.points)))

    @cached_property
    def _on_mesh(self) -> OnMesh:
        return OnMesh(self.mesh)

    @cached_property
    def _filter(self) -> Callable[[Array], Array]:
        """To the mesh's points, and then to the samples."""
        linear, inversion = self.problem.image, self.summary.inversion
        targets = self.problem.flattened(np.vstack([self.mesh.points, linear.samples.points]))
        return linear.filter(FrequencyGrid(inversion.truncation, inversion.grid), self.settings.window, targets)

"""The two ways from a series' readings to its frames: one matrix for all, or the full method on each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.geometry.admittivity import passive
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.supports import OnSamples, Support
from eit3d.inverse.direct import DirectMethod
from eit3d.inverse.linear_fit import Solution
from eit3d.inverse.linear_image import conductivity_of
from eit3d.inverse.problem import TankProblem
from eit3d.inverse.significance import Judge
from eit3d.pipeline.assembly import in_units
from eit3d.result.features import features_of, listed, searched
from eit3d.result.series import Frames, curve_of
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array, joined
from eit3d.runtime.parallel import alone
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Framing:
    """The `problem` and the `summary` of the typical frame, and the `mesh` within the unit ball."""

    problem: TankProblem
    settings: ReconstructionSettings
    summary: Summary
    mesh: Mesh

    def fast(self, solutions: list[Solution], unexplained: Array) -> Frames:
        """Those of each part's solution, by the CGO steps to first order."""
        samples, background = self.problem.image.samples, self.summary.background_admittivity
        images = [
            passive(background * conductivity_of(self._applied(matrices, solutions)), background)
            for matrices in self._filtered
        ]
        support = self._search[0] if images[2:] else OnSamples(samples)
        curve = curve_of(images[1], samples.volumes, unexplained, images[2] if images[2:] else None, background)
        return self._judged(images[0], support, images[-1], curve, solutions)

    def changes(self, solutions: list[Solution]) -> Array:
        """δγ (F, P) at the samples."""
        return joined(
            [own.coefficients.T @ each.basis.T for own, each in zip(solutions, self.problem.estimates, strict=True)]
        )

    def full(self, change: Array) -> tuple[Array, Array, bool]:
        """The image of one δγ by the whole method on this rank alone, its plain one, and whether M is too large."""
        problem = replace(self.problem, image=replace(self.problem.image, change=change))
        settings = replace(self.settings, truncation=self.summary.inversion.truncation or "auto")
        direct = DirectMethod(problem, settings, None, alone(), self.summary.inversion.sharpening)()
        values, plain = (in_units(each, self.summary, self.mesh) for each in (direct.image.conductivity, direct.plain))
        return values, plain, bool(direct.image.defect)

    def of_images(self, images: Array, plain: Array, solutions: list[Solution], unexplained: Array) -> Frames:
        """Those of some such images (F, ·)."""
        (support, there), background = self._search, self.summary.background_admittivity
        plane = None if support.across is None else there(images.T).T
        curve = curve_of(self.mesh.sample(images.T).T, self.mesh.quadrature[1], unexplained, plane, background)
        return self._judged(images, support, there(plain.T).T, curve, solutions)

    def _judged(
        self, images: Array, support: Support, values: Array, curve: dict[str, Array], solutions: list[Solution]
    ) -> Frames:
        linear = [
            (own.data.T, self._applied([each], [own]), own.missing.T)
            for own, each in zip(solutions, self._shown, strict=True)
        ]
        background, judge = self.summary.background_admittivity, Judge(self.problem.estimates, linear)
        features = listed(features_of(support, values, background), judge, background, self.problem.domain)
        return Frames(images, features, curve)

    @staticmethod
    def _applied(matrices: list[Array], solutions: list[Solution]) -> Array:
        return joined(
            [own.coefficients.T.astype(np.float32) @ each.T for each, own in zip(matrices, solutions, strict=True)]
        )

    @cached_property
    def _search(self) -> tuple[Support, Callable[[Array], Array]]:
        return searched(self.mesh, self.problem.domain, self.summary.plane(self.problem.domain.tank))

    @cached_property
    def _shown(self) -> list[Array]:
        """For each part, the matrix from its coefficients to its linear image."""
        return [each.prior.shown(each.system.samples, each.basis).astype(np.float32) for each in self.problem.estimates]

    @cached_property
    def _filtered(self) -> list[list[Array]]:
        """Those to its filtered image: at the mesh's points, at the samples, and in any plane of the electrodes."""
        linear, inversion, support = self.problem.image, self.summary.inversion, self._search[0]
        targets = [self.mesh.points, linear.samples.points, *[support.points] * (support.across is not None)]
        grid, points = FrequencyGrid(inversion.truncation, inversion.grid), np.vstack(targets)
        low_pass, allowed = (
            linear.filter(grid, self.settings.window, self.problem.flattened(points)),
            self.problem.allows(points),
        )
        matrices = [(low_pass(each.basis) * allowed[:, None]).astype(np.float32) for each in self.problem.estimates]
        ends = np.cumsum([len(each) for each in targets])
        return [[each[end - len(own) : end] for each in matrices] for own, end in zip(targets, ends, strict=True)]

"""The two ways from a series' readings to its frames: the CGO steps to first order, or the full method on each.

F counts the frames. A part is the real or the imaginary part of the readings, and δγ is the linear estimate of the
conductivity's relative change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.direct.images import Setup
from eit3d.direct.precision import significance_test
from eit3d.direct.problem import Problem, TankData
from eit3d.direct.stages import run_stages
from eit3d.geometry.admittivity import clip_phase
from eit3d.geometry.mesh import Mesh, interpolate_within_range
from eit3d.geometry.samples import OnSamples, Support
from eit3d.linear.fit import Solution
from eit3d.linear.image import conductivity_of
from eit3d.linear.significance import SignificanceTest
from eit3d.pipeline.imager import Imager
from eit3d.result.features import FRAME_SHARE, Features, features_of, search_support, significant_features
from eit3d.result.series import Frames, curve_of
from eit3d.result.summary import Summary
from eit3d.runtime.arrays import Array, from_parts
from eit3d.runtime.parallel import self_comm
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class FrameImager:
    """Makes the frames of a series on a `mesh` within the unit ball, regularized as its strongest lasting change is.

    The `problem` and the `summary` are that frame's. Only rank 0 has the linear `imager`, which all methods but
    `full_image` need. The series `lists_features` unless that frame's image explains next to nothing.
    """

    problem: Problem
    settings: ReconstructionSettings
    summary: Summary
    mesh: Mesh
    imager: Imager | None
    lists_features: bool

    def first_order(self, solutions: list[Solution], unexplained: Array) -> Frames:
        """The frames by the CGO steps to first order, which are a low-pass filter of the linear images.

        `solutions` has the linear solution of each part. `unexplained` (F,) is the share of each frame's change that
        its linear image does not explain.
        """
        samples = self._data.image.samples
        background = self.summary.background_admittivity
        on_mesh, on_samples, *in_plane = (
            clip_phase(background * conductivity_of(_filtered_images(matrices, solutions)), background)
            for matrices in self._low_passes
        )
        curve = curve_of(on_samples, samples.volumes, unexplained, in_plane[0] if in_plane else None, background)
        support, values = (self._feature_support[0], in_plane[0]) if in_plane else (OnSamples(samples), on_samples)
        return Frames(on_mesh, self._features(support, values, on_samples, solutions), curve)

    def changes(self, solutions: list[Solution]) -> Array:
        """The δγ (F, P) at the samples that the full method starts from, without the smoothing of a linear image."""
        pairs = zip(solutions, self._data.estimates, strict=True)
        return from_parts([solution.coefficients.T @ estimate.basis.T for solution, estimate in pairs])

    def full_image(self, change: Array) -> tuple[Array, bool]:
        """Run the whole method on one frame's δγ, its `change`, on this rank alone.

        Returns γ on the `mesh` in the result's unit, and whether the image has a defect, which means that
        the truncation radius M is too large for this frame.
        """
        linear = replace(self._data.image, change=change)
        problem = replace(self.problem, data=replace(self._data, image=linear))
        inversion = self.summary.inversion
        settings = replace(self.settings, truncation=inversion.truncation or "auto")
        setup = Setup(problem, settings, None, self_comm(), inversion.assumption, checks=False)
        image = run_stages(setup).image
        return self.summary.in_units(image.conductivity, self.mesh), bool(image.defect)

    def of_full_images(self, images: Array, solutions: list[Solution], unexplained: Array) -> Frames:
        """The frames for some `images` (F, ·) from `full_image`.

        `solutions` and `unexplained` are as in `first_order`.
        """
        support, onto_support = self._feature_support
        background = self.summary.background_admittivity
        in_plane = None if support.across is None else onto_support(images.T).T
        curve = curve_of(self.mesh.sample(images.T).T, self.mesh.quadrature[1], unexplained, in_plane, background)
        on_samples = interpolate_within_range(self._onto_samples, images.T).T
        return Frames(images, self._features(support, onto_support(images.T).T, on_samples, solutions), curve)

    def _features(
        self, support: Support, values: Array, on_samples: Array, solutions: list[Solution]
    ) -> list[Features]:
        """The significant features of images that have these `values` on a `support`, and those `on_samples`."""
        background = self.summary.background_admittivity
        extremes = features_of(support, values, background, FRAME_SHARE)
        if not self.lists_features:
            return [([], imaginary and []) for _, imaginary in extremes]
        test = replace(self._test, frames=[(solution.data.T, solution.missing.T) for solution in solutions])
        return significant_features(extremes, on_samples, test, background, self.problem.domain)

    @cached_property
    def _test(self) -> SignificanceTest:
        return significance_test(self.problem)

    @cached_property
    def _onto_samples(self) -> "scipy.sparse.csr_array":
        return self.mesh.interpolation(self._data.image.samples.points)

    @property
    def _data(self) -> TankData:
        assert isinstance(self.problem.data, TankData)
        return self.problem.data

    @cached_property
    def _feature_support(self) -> tuple[Support, Callable[[Array], Array]]:
        """Where features are sought, on the mesh or in the electrodes' plane, and the map from the mesh to there."""
        return search_support(self.mesh, self.problem.domain, self.summary.plane(self.problem.domain.tank))

    @cached_property
    def _low_passes(self) -> list[list[Array]]:
        """The matrices from each part's coefficients to its filtered image.

        They come in groups: for the mesh's points, for the samples, and for any plane of the electrodes.
        """
        linear = self._data.image
        inversion = self.summary.inversion
        support = self._feature_support[0]
        targets = [self.mesh.points, linear.samples.points]
        if support.across is not None:
            targets.append(support.points)
        grid = FrequencyGrid(inversion.truncation, inversion.grid)
        points = np.vstack(targets)
        low_pass = linear.filter(grid, self.settings.window, self.problem.flattened(points))
        allowed = self.problem.allows(points)[:, None]
        matrices = [(low_pass(estimate.basis) * allowed).astype(np.float32) for estimate in self._data.estimates]
        ends = np.cumsum([len(target) for target in targets])[:-1]
        return [list(group) for group in zip(*(np.split(matrix, ends) for matrix in matrices), strict=True)]


def _filtered_images(matrices: list[Array], solutions: list[Solution]) -> Array:
    """The images (F, P) that one matrix for each part makes of that part's coefficients."""
    pairs = zip(matrices, solutions, strict=True)
    return from_parts([solution.coefficients.T.astype(np.float32) @ matrix.T for matrix, solution in pairs])

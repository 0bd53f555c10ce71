"""The forward model to first order in log γ on voxels, as a singular value decomposition.

Its Jacobian γ ∇u_i·∇u_j is smooth away from the wall. So it is taken at a few thousand samples, and
interpolated to the voxels, which are some twenty times as many. That of a complex γ is nearly real, and its
real part serves for both parts of log γ. Each rank has its `share_of` the voxels, and the samples that span those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy

from eit3d.cgo.total_variation import TotalVariation
from eit3d.fem.forward import Forward
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Shape
from eit3d.geometry.voxels import Voxels
from eit3d.linear.misfit import DataMisfit
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm, gathered, on_root, share_of, sum_over_ranks

_VOXELS = 64**3
"""The number of voxels in the domain's bounding box. Each is about a quarter of a cell of the model wide."""
_REACH = 0.93
"""The share of the way to a closed wall within which γ may change. Beyond it the samples miss the sensitivities."""
_PIVOTS = 1200
"""The most singular vectors that are kept. It bounds the time."""
_LAYERS = 6
"""Along a constant axis, a voxel's sensitivity is the mean at so many heights."""


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The singular value decomposition of a whitened Jacobian, for images at this rank's voxels.

    The right singular vectors are `interpolation` @ `vectors`. `residuals` takes a predicted change of the data to its
    residuals along the left singular vectors.
    """

    interpolation: "scipy.sparse.csr_array"
    vectors: Array
    singular_values: Array
    residuals: Callable[[Array], Array]
    comm: Comm

    def coefficients(self, image: Array) -> Array:
        """The coefficients of an image along the right singular vectors. Collective."""
        return sum_over_ranks(self.comm, (self._transposed @ image) @ self.vectors)

    def image(self, coefficients: Array) -> Array:
        """The image that has these `coefficients` along the right singular vectors."""
        return self.interpolation @ (self.vectors @ coefficients)

    @cached_property
    def sensitivities(self) -> Array:
        """The norms of the Jacobian's columns."""
        squares = np.einsum("pk,pk,k->p", self.vectors, self.vectors, self.singular_values**2)
        return np.exp(self.interpolation @ np.log(squares + 1e-300) / 2)

    @cached_property
    def _transposed(self) -> "scipy.sparse.csr_array":
        return self.interpolation.T.tocsr()


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns of `--refine edges`: log γ at the voxels of the mask `free`.

    The values of the `voxels` say which of them lie in the domain. The Jacobian of the forward `model` is computed at
    the points of the mesh of `samples`, which spans the free voxels. `allows` says at which points a baseline lets the
    image change.
    """

    voxels: Voxels
    free: Array
    samples: Mesh
    model: Forward
    allows: Callable[[Array], Array] | None = None

    SPACING = 1.5
    """The size of the cells of the `samples`, over that of the model's cells."""

    @classmethod
    def within(
        cls,
        domain: Shape,
        mesh: Mesh,
        model: Forward,
        open_axes: tuple[int, ...],
        constant_axis: int | None,
        allows: Callable[[Array], Array] | None = None,
    ) -> "Unknowns":
        """Lay voxels over a `domain` that has a coarse `mesh`. They reach its walls only across the `open_axes`."""
        voxels, center = Voxels.mask_of(domain, _VOXELS, constant_axis), np.array(domain.center)
        scale = np.where(np.isin(range(3), open_axes), 1, _REACH)
        free = voxels.values.copy()
        points = voxels.centers[free]
        free[voxels.values] = (domain.level(center + (points - center) / scale) < 1) & (
            allows(points) if allows else True
        )
        return cls(voxels, free, replace(mesh, points=center + (mesh.points - center) * scale), model, allows)

    @cached_property
    def points(self) -> Array:
        """The centres (P, 3) of the free voxels."""
        return self.voxels.centers[self.free]

    @property
    def local(self) -> slice:
        """The run of free voxels that belongs to this rank."""
        return share_of(len(self.points), self.model.comm)

    def gathered(self, local: Array) -> Array:
        """The values at all free voxels, from each rank's `local` ones. Collective."""
        return gathered(self.model.comm, local, len(self.points))

    def conductivity(self, values: Array, points: Array) -> Array:
        """γ at any `points`, for these `values` of log γ at the free voxels."""
        return np.exp(replace(self.voxels, values=self.block(values)[self._nearest])(points))

    def block(self, values: Array) -> Array:
        """Spread `values` (P,) at the free voxels over the whole block, with 0 at the others."""
        block = np.zeros(self.free.shape, values.dtype)
        block[self.free] = values
        return block

    def variation(self, weights: Array) -> TotalVariation:
        """The total variation Σ w |∇x| in units of the shortest step, with the `weights` w (P,) at the free voxels.

        The voxels next to those take their weights. No difference reaches across a wall.
        """
        inside, steps = self.voxels.values, self.voxels.steps
        block = self.block(weights.astype(np.float32))
        block = np.where(self.free, block, np.maximum(scipy.ndimage.maximum_filter(block, 3), block[self.free].min()))
        pairs = (np.delete(inside, 0, axis) & np.delete(inside, -1, axis) for axis in range(3))
        links = np.array([np.insert(pair, pair.shape[axis], False, axis).ravel() for axis, pair in enumerate(pairs)])
        return TotalVariation(inside.shape, block.ravel(), (links * steps.min() / steps[:, None]).astype(np.float32))

    @cached_property
    def _nearest(self) -> tuple[Array, ...]:
        """The three index arrays that take each voxel of the block to the nearest one in the domain."""
        outside = ~self.voxels.values
        return tuple(scipy.ndimage.distance_transform_edt(outside, self.voxels.steps, return_indices=True)[1])

    def decomposition(self, gradients: Array, misfit: DataMisfit) -> Decomposition:
        """Decompose the Jacobian of one `misfit`, where the model's fields have these `gradients`. Collective."""
        comm, (near, interpolation) = self.model.comm, self._interpolation
        reduced = misfit.reduced(gradients[np.random.default_rng(0).permutation(len(gradients))[:_PIVOTS]])
        transposed = np.ascontiguousarray(reduced.jacobian(gradients[near]).T)
        squares = sum_over_ranks(comm, transposed.T @ ((interpolation.T @ interpolation).tocsr() @ transposed))
        squares, left = on_root(comm, partial(np.linalg.eigh, squares))
        kept = np.flatnonzero(squares > 1e-13 * squares[-1])[::-1]
        values, left = np.sqrt(squares[kept]), left[:, kept]
        return Decomposition(
            interpolation.astype(np.float32),
            (transposed @ (left / values)).astype(np.float32),
            self.voxels.volume * values,
            lambda change: reduced.residuals(change) @ left,
            comm,
        )

    def gradients(self, values: Array, fields: Array) -> Array:
        """√γ ∇u (P, 3, L), as its mean about each sample. That is smoother across an edge than ∇u is."""
        around, scales, differentiation, known = self._probes
        roots = np.sqrt(scales * self.conductivity(values, around)).reshape(-1, 8) / 8
        rows = 3 * np.arange(len(roots))[:, None, None] + np.tile(np.arange(3), (8, 1))
        mean = scipy.sparse.csr_array((np.repeat(roots, 3), (rows.ravel(), np.arange(rows.size))))
        scattered = ((mean @ differentiation) @ fields).real.reshape(len(roots), 3, -1)
        return scattered + roots.real.sum(axis=1)[:, None, None] * known

    @cached_property
    def _probes(self) -> tuple[Array, Array | float, "scipy.sparse.csr_array", Array | float]:
        """Eight points about each sample, the baseline there, the matrix of gradients there, and the known gradients.

        A point where γ cannot change moves to the nearest voxel where it can, since the fields may jump between them.
        """
        offsets = self.model.recipe.largest_size / 6 * np.array(list(product((-1, 1), repeat=3)))
        around = (self.samples.points[:, None] + offsets).reshape(-1, 3)
        if self.allows and (outside := ~self.allows(around)).any():
            around[outside] = self.points[scipy.spatial.KDTree(self.points).query(around[outside])[1]]
        known = self.model.known_gradients(around.reshape(-1, 8, 3).mean(axis=1))
        return around, self.model.baseline_at(around), self.model.mesh.differentiation(around), known

    @cached_property
    def _interpolation(self) -> tuple[Array, "scipy.sparse.csr_array"]:
        """The samples that this rank needs, and the matrix that takes values at them to its voxels."""
        thickness = self.voxels.steps * (np.array(self.free.shape) == 1)
        heights = (np.arange(_LAYERS) + 0.5) / _LAYERS - 0.5 if thickness.any() else np.zeros(1)
        layers = [self.samples.interpolation(self.points[self.local] + height * thickness) for height in heights]
        whole = sum(layers[1:], layers[0]) / len(layers)
        used = np.bincount(whole.indices, minlength=whole.shape[1]) > 0
        columns, starts = (np.cumsum(used, dtype=np.int32) - 1)[whole.indices], whole.indptr.astype(np.int32)
        return np.flatnonzero(used), scipy.sparse.csr_array((whole.data, columns, starts), (whole.shape[0], used.sum()))

"""The one-step linear image δγ, and the Dirichlet-to-Neumann difference D of a ball that encloses the tank.

To first order, the change in a reading and D are the same kind of integral:

    δ reading = −∫ δγ ∇u_drive·∇u_sense,        D_ij = ∫ δγ ∇h_i·∇h_j,

with the electrodes' fields u and the harmonic polynomials h_i. So δγ is fitted to the readings, and then integrated
against each product ∇h_i·∇h_j. This equals a Tikhonov fit of that product by the products of the fields, whose weights
combine the readings into D_ij. With L electrodes it has L²/2 functions to work with. A fit of each h_i by the u would
have only L, and its errors grow like e^{|ξ|} in t.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import LowPass
from eit3d.geometry.samples import Samples
from eit3d.linear.priors import Prior
from eit3d.runtime.arrays import Array, by_parts, from_parts, parts

DEGREE = 22
"""The highest degree of the harmonics in D. Those beyond it hardly meet the waves of the largest truncation radius M.
"""
_STEP = 0.08
"""The step of the grid on which an image that goes on beyond a wall is summed, in radii of the ball. The grid's waves
are far shorter than any that M lets through."""
_MARGIN = 0.2
"""The least room between an open wall and the sphere, in radii of the tank. The image goes on for half that
distance, and then fades over all of it. It is about the resolution at the largest M."""
_LEAST_DIVISOR = 2 / 3
"""The floor on the real part of 1 − δ / 2, which divides a rod's response δ. It keeps that along a metal rod finite."""
_RIM = 0.88, 0.98
"""The radii between which the image fades toward the sphere. They are about one `_STEP` apart."""


@dataclass(frozen=True, eq=False)
class LinearImage:
    """The linear image: the `change` δγ (P,) at the `samples`, relative to the background.

    δγ may be complex, and is all 0 if the data holds no signal. It was fitted under a `prior`, and is `logarithmic` if
    it was fitted to ratios of readings and not to admittances. Points are in radii of the tank, unless stated.
    """

    samples: Samples
    change: Array
    prior: Prior
    logarithmic: bool

    @property
    def open_axes(self) -> tuple[int, ...]:
        """The axes across which the image may reach the walls."""
        return self.prior.open_axes

    @property
    def enclosure(self) -> float:
        """The radius of the ball that the CGO steps work in, in radii of the tank."""
        return max([1.0, *(round(float(self.samples.half_widths[axis]) + _MARGIN, 2) for axis in self.open_axes)])

    def quadrature(self) -> tuple[Array, "scipy.sparse.csr_array"]:
        """Points (Q, 3) in the enclosing ball, scaled to radius 1, and the matrix (Q, P) that gives ∫ δγ about each.

        The matrix acts on δγ at the samples. A low-pass image would mix whatever reaches an open wall with the
        background beyond it, so δγ is continued there.
        """
        if not self.open_axes:
            return self.samples.points, scipy.sparse.diags_array(self.samples.volumes).tocsr()
        axis = _STEP * np.arange(-int(1 / _STEP), int(1 / _STEP) + 1)
        points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
        beyond = self.samples.beyond(self.enclosure * points)
        shares = np.interp(np.linalg.norm(beyond, axis=1), (_MARGIN / 2, 1.5 * _MARGIN), (1, 0))
        shares *= np.interp(np.linalg.norm(np.delete(beyond, self.open_axes, axis=1), axis=1), (0, _STEP / 2), (1, 0))
        shares *= np.interp(np.linalg.norm(points, axis=1), _RIM, (1, 0))
        points, shares = points[shares > 0], shares[shares > 0]
        return points, scipy.sparse.diags_array(_STEP**3 * shares) @ self.samples.interpolation(self.enclosure * points)

    def dtn_difference(self) -> Array:
        """The Dirichlet-to-Neumann difference D of the enclosing ball, in the harmonics up to `DEGREE`."""
        points, integration = self.quadrature()
        values = harmonics.solid_harmonics(points, DEGREE - 1)

        def gram(change: Array) -> Array:
            return from_parts([values * (integration @ part) @ values.T for part in parts(change)])

        grams = [gram(self.change)] * 3
        if len(self.open_axes) == 1:
            # With one open axis, objects are taken for rods along it. The fit finds a rod's polarizability across its
            # axis, δ = 2(γ − 1)/(γ + 1). The one along its axis is γ − 1 = δ / (1 − δ/2).
            divisor = 1 - self.change / 2 + np.maximum(_LEAST_DIVISOR - 1 + self.change.real / 2, 0)
            grams[self.open_axes[0]] = gram(self.change / divisor)
        slopes = harmonics.derivative_matrices(DEGREE)
        matrix = by_parts(lambda part: (slopes @ part @ slopes.mT).sum(axis=0), np.array(grams))
        if self.logarithmic:
            # By the method of images, admittances see an object with its mirror image in a conducting wall, and
            # resistances with that in an insulating one. These have opposite signs, and cancel in a ratio. That
            # leaves the response T in free space. With Laplace's single layer S_0, D = T (I − S_0 T)⁻¹.
            n = harmonics.degrees(DEGREE)
            matrix = np.linalg.solve(np.eye(len(matrix)) - matrix / (2 * n + 1), matrix)
        return (matrix + matrix.T) / 2

    def filter(self, grid: FrequencyGrid, window: str, points: Array) -> Callable[[Array], Array]:
        """The linear map from any δγ (P, ...) at the samples to its image at `points` (Q, 3).

        It is the low-pass filter that the CGO steps are to first order, for this frequency `grid` and `window`. If the
        grid's radius M is 0, it is `sampling`.
        """
        if not grid.radius:
            return self.sampling(points)
        return LowPass.between(grid, *self.quadrature(), points / self.enclosure, window)

    def conductivity(self, points: Array) -> Array:
        """The conductivity γ (Q,) over the background that the linear image shows at `points` (Q, 3)."""
        return conductivity_of(self.sampling(points)(self.change))

    def sampling(self, points: Array) -> Callable[[Array], Array]:
        """The linear map from any δγ (P, ...) at the samples to `points` (Q, 3), as the prior shows it."""
        interpolation = self.samples.interpolation(points)
        return lambda change: interpolation @ self.prior.shown(self.samples, change)


def conductivity_of(change: Array) -> Array:
    """The conductivity over the background for a relative `change` δγ, which to first order is 1 + δγ.

    A loss counts as a gain of resistivity, 1 / (1 − δγ), which stays positive. An imaginary part turns the phase.
    """
    if np.iscomplexobj(change):
        return conductivity_of(change.real) * np.exp(1j * np.arctan(change.imag / (1 + np.abs(change.real))))
    return (1 + np.maximum(change, 0)) / (1 - np.minimum(change, 0))

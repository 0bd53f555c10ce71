"""The one-step linear image, and the Dirichlet-to-Neumann difference that it gives a ball around the tank.

To first order, the change in a reading and D are the same kind of integral:

    δ reading = −∫ δγ ∇u_drive·∇u_sense,        D_ij = ∫ δγ ∇h_i·∇h_j,

with the electrodes' fields u and the harmonic polynomials h_i. So each product ∇h_i·∇h_j is fitted by
the products of the fields over the tank's interior, and the same weights combine the measurements into D_ij.
This is a Tikhonov fit, computed from its dual side. Fitting each h_i by the u instead has only L
unknowns to work with rather than L²/2, and its errors grow like e^{|ξ|} in t.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import LowPass
from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.samples import Samples
from eit3d.linear.priors import Prior
from eit3d.runtime.arrays import Array, by_parts, joined, parts

DEGREE = 22
"""Of D. Harmonics beyond it hardly meet the waves of the largest M."""
_STEP = 0.08
"""Of the grid on which a continued image is summed. Its waves are far shorter than any that M lets through."""
_MARGIN = 0.2
"""The least room between an open wall and the sphere, in radii of the tank. The image goes on for half that
distance, and then fades over all of it. It is about the resolution at the largest M."""
_LEAST_DIVISOR = 2 / 3
"""It keeps the response along a metal rod finite."""
_HOLLOW, _SPAN = 0.6, 0.35
"""An object is hollow if its middle has less than this share of its log-contrast within that distance. Both were
set by trial on large, strong balls."""
_RIM = 0.88, 0.98
"""The radii between which the image fades toward the sphere: about one step of that grid."""


@dataclass(frozen=True, eq=False)
class LinearImage:
    """The `change` δγ at the `samples`, which may be complex, and is all 0 if the data holds no signal.

    It was fitted under a `prior`, and is `logarithmic` if that was to ratios of readings, and not to admittances.
    """

    samples: Samples
    change: Array
    prior: Prior
    logarithmic: bool

    @property
    def open_axes(self) -> tuple[int, ...]:
        """Those across which it reaches the walls."""
        return self.prior.open_axes

    @property
    def enclosure(self) -> float:
        """The radius of the ball that the CGO steps work in, in radii of the tank."""
        return max([1.0, *(round(float(self.samples.half_widths[axis]) + _MARGIN, 2) for axis in self.open_axes)])

    def quadrature(self) -> tuple[Array, "scipy.sparse.csr_array"]:
        """Points in that ball, scaled to radius 1, and the matrix that takes δγ at the samples to ∫ δγ about them.

        A low-pass image would mix whatever reaches a wall with the background beyond it. So δγ goes on there.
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
        """D of that ball."""
        points, integration = self.quadrature()
        values = harmonics.solid_harmonics(points, DEGREE - 1)

        def gram(change: Array) -> Array:
            return joined([values * (integration @ each) @ values.T for each in parts(change)])

        grams = [gram(self.change)] * 3
        if len(self.open_axes) == 1:
            # The fit sees a rod from the side, where it responds with δ = 2(γ − 1)/(γ + 1). Along it that is γ − 1.
            divisor = 1 - self.change / 2 + np.maximum(_LEAST_DIVISOR - 1 + self.change.real / 2, 0)
            grams[self.open_axes[0]] = gram(self.change / divisor)
        slopes = harmonics.derivative_matrices(DEGREE)
        matrix = by_parts(lambda each: (slopes @ each @ slopes.mT).sum(axis=0), np.array(grams))
        if self.logarithmic:
            # Admittances see an object reflected in a conducting wall, and resistances in an insulating one. In a
            # ratio the two cancel, which leaves its response T in free space. Then D = T (I − S_0 T)⁻¹.
            n = harmonics.degrees(DEGREE)
            matrix = np.linalg.solve(np.eye(len(matrix)) - matrix / (2 * n + 1), matrix)
        return (matrix + matrix.T) / 2

    def hollow_in(self, points: Array, conductivity: Array) -> bool:
        """Whether another image at these `points` has a ring where this one has its peak.

        D is only of first order, and at high frequencies the full equation can make that of a strong object.
        """
        part = max(np.real, np.imag, key=lambda each: np.linalg.norm(each(self.change)))
        own = self.samples.interpolation(points) @ (self.samples.smoothing @ part(self.change))
        inside = ~self.samples.beyond(points).any(axis=1)
        peak = np.abs(own * inside).argmax()
        near = inside & (own * own[peak] > own[peak] ** 2 / 2) & (np.linalg.norm(points - points[peak], axis=1) < _SPAN)
        if not near.any():
            return False
        other = np.sign(own[peak]) * part(logarithm(conductivity))
        core = near & (np.linalg.norm(points - np.average(points[near], axis=0), axis=1) < _STEP)
        return bool(core.any() and other[core].min() < _HOLLOW * other[near].max())

    def filter(self, grid: FrequencyGrid, window: str, points: Array) -> Callable[[Array], Array]:
        """What takes any δγ (P, ...) to its image at some `points`, by the CGO steps to first order if M is not 0."""
        if not grid.radius:
            return self.sampling(points)
        return LowPass.between(grid, *self.quadrature(), points / self.enclosure, window)

    def conductivity(self, points: Array) -> Array:
        """γ over the background."""
        return conductivity_of(self.sampling(points)(self.change))

    def sampling(self, points: Array) -> Callable[[Array], Array]:
        """What takes any δγ (P, ...) at the samples to its image at these `points`."""
        interpolation = self.samples.interpolation(points)
        return lambda change: interpolation @ self.prior.shown(self.samples, change)


def conductivity_of(change: Array) -> Array:
    """1 + δγ. A loss counts as a gain of resistivity, which is the same to first order but stays positive."""
    if np.iscomplexobj(change):
        return conductivity_of(change.real) * np.exp(1j * np.arctan(change.imag / (1 + np.abs(change.real))))
    return (1 + np.maximum(change, 0)) / (1 - np.minimum(change, 0))

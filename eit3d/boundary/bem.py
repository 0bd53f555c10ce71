"""Spectral forward solvers: boundary integrals for disjoint ellipsoids, and concentric shells in closed form.

The potential is u = h + Gσ, where h is harmonic, G is the ball's Dirichlet Green's function and σ is the density of a
single layer on the ellipsoids. On an ellipsoid of relative conductivity s the currents balance if σ = −(s − 1) Λu, with
Λ its interior Dirichlet-to-Neumann map. So with C = (s − 1) Λ, and H the traces of the solid harmonics rⁿ Y_nm on the
ellipsoids, the data D = Λγ − Λ1 is

    D = Hᵀ (I + C G)⁻¹ C H.

Traces, and densities per solid angle, are expanded in harmonics pulled back from the sphere.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.boundary.data import operator_norm
from eit3d.boundary.layers import Layers, is_concentric
from eit3d.errors import InputError
from eit3d.geometry.admittivity import relative_to
from eit3d.geometry.phantom import Inclusion, Phantom
from eit3d.geometry.shapes import Ball, Ellipsoid, Shape, separation
from eit3d.runtime.arrays import Array

_DENSITY_DEGREES = (8, 12, 16, 20, 25, 30, 36, 44, 52)
"""The degrees of the densities' expansions that are tried in turn, until the data has converged."""
_MAX_UNKNOWNS = 9000
"""The largest side of the dense system, which has (degree + 1)² unknowns for each ellipsoid."""
_CACHE_SIZE = 500
"""The number of shapes and pairs of shapes beyond which `Scatterers` empties its cache."""


def spectral_dtn_difference(phantom: Phantom, degree: int, tolerance: float) -> tuple[Array, float]:
    """Compute D = Λγ − Λ1 of a `phantom` up to a `degree`, and an estimate of its relative error in ‖·‖_Y.

    The densities are refined until D changes by less than `tolerance`, or until they reach their largest size. The last
    change is the estimate, so the true error is usually far smaller.
    """
    check_suitable(phantom)
    if is_concentric(phantom):
        return np.diag(Layers.of(phantom, degree).eigenvalues[harmonics.degrees(degree)]), 0.0
    matrix = _solve(phantom, degree, _DENSITY_DEGREES[0])
    change = np.inf
    for density_degree in _DENSITY_DEGREES[1:]:
        if change <= tolerance or len(phantom.inclusions) * harmonics.count(density_degree) > _MAX_UNKNOWNS:
            break
        coarser = matrix
        matrix = _solve(phantom, degree, density_degree)
        change = operator_norm(matrix - coarser) / (operator_norm(matrix) or 1.0)
    return matrix, change


def check_suitable(phantom: Phantom) -> None:
    """Refuse, with the reason, a phantom that these solvers cannot take."""

    def refuse(reason: str) -> InputError:
        return InputError(f"--solver bem takes disjoint ellipsoids or concentric balls, but {reason}; use --solver fem")

    if is_concentric(phantom):
        return
    if not phantom.piecewise_constant:
        raise refuse("this conductivity varies smoothly")
    shapes = []
    for index, inclusion in enumerate(phantom.inclusions):
        if not isinstance(inclusion.shape, Ball | Ellipsoid):
            raise refuse(f"{phantom.label(index)} is a {type(inclusion.shape).__name__.lower()}")
        shapes.append(inclusion.shape)
    if len(shapes) * harmonics.count(_DENSITY_DEGREES[1]) > _MAX_UNKNOWNS:
        raise refuse(f"{len(shapes)} of them are too many")
    for i, j in combinations(range(len(shapes)), 2):
        if separation(shapes[i], shapes[j]) <= 1:
            raise refuse(f"{phantom.label(i)} and {phantom.label(j)} overlap or touch")


class Scatterers:
    """A boundary-integral solver for ellipsoids that lie in L given harmonic fields.

    `fields` maps points (P, 3) to values (P, L), and is resolved by harmonics of about the `field_degree`. The
    densities are expanded up to the `density_degree`. The ellipsoids are in the unit ball if they are `reflected` in
    its wall, and else in free space. The blocks of each shape and each pair are cached, since a fit changes one shape
    at a time.
    """

    def __init__(
        self, fields: Callable[[Array], Array], field_degree: int, density_degree: int, reflected: bool
    ) -> None:
        self.fields = fields
        self._degree = density_degree
        self._reflected = reflected
        exactness = max(density_degree + 4, (density_degree + field_degree + 1) // 2)
        self._sphere, weights = harmonics.sphere_quadrature(exactness)
        self._project = harmonics.solid_harmonics(self._sphere, density_degree) * weights
        self._cache: dict[tuple[Shape, ...], Any] = {}

    @classmethod
    def in_ball(cls, degree: int, density_degree: int) -> "Scatterers":
        """Make the solver for the solid harmonics in the unit ball, whose `change` is D = Λγ − Λ1 up to `degree`."""
        return cls(lambda points: harmonics.solid_harmonics(points, degree).T, degree, density_degree, True)

    def change(self, inclusions: Sequence[Inclusion], background: complex = 1.0) -> Array:
        """The matrix Hᵀ (I + C G)⁻¹ C H (L, L) that `inclusions` in a `background` add to the fields' energies."""
        shapes = [inclusion.shape for inclusion in inclusions]
        size = len(self._project)
        if len(self._cache) > _CACHE_SIZE:
            self._cache.clear()
        blocks = (self._cached(self._blocks_of_shape, shape) for shape in shapes)
        single_layers, interior_maps, traces = zip(*blocks, strict=True)
        green = scipy.linalg.block_diag(*single_layers)
        rows = [slice(k * size, (k + 1) * size) for k in range(len(shapes))]
        for i, j in combinations(range(len(shapes)), 2):
            green[rows[i], rows[j]] = self._cached(self._between, shapes[i], shapes[j])
            green[rows[j], rows[i]] = green[rows[i], rows[j]].T
        contrasts = [
            (relative_to(inclusion.admittivity, background) - 1) * interior
            for inclusion, interior in zip(inclusions, interior_maps, strict=True)
        ]

        def times_contrast(matrix: Array) -> Array:
            return np.vstack([contrast @ matrix[span] for contrast, span in zip(contrasts, rows, strict=True)])

        stacked = np.vstack(traces)
        matrix = stacked.T @ np.linalg.solve(np.eye(len(green)) + times_contrast(green), times_contrast(stacked))
        return (matrix + matrix.T) / 2

    def _cached(self, compute: Callable[..., Any], *shapes: Shape) -> Any:
        if shapes not in self._cache:
            self._cache[shapes] = compute(*shapes)
        return self._cache[shapes]

    def _blocks_of_shape(self, shape: Shape) -> tuple[Array, Array, Array]:
        """Compute an ellipsoid's diagonal block of G, its interior map Λ, and the traces H of the fields on it."""
        single_layer, interior_map = _self_terms(shape, self._degree)
        if self._reflected:
            single_layer += self._between(shape, shape, direct=False)
        return single_layer, interior_map, self._project @ self.fields(self._surface(shape))

    def _between(self, first: Shape, second: Shape, direct: bool = True) -> Array:
        """The block of G from the `second` ellipsoid to the `first`, with the free-space term only if `direct`."""
        kernel = _smooth_green(self._surface(first), self._surface(second), direct, self._reflected)
        return self._project @ kernel @ self._project.T

    def _surface(self, shape: Shape) -> Array:
        """The quadrature points of the unit sphere, mapped onto the surface (P, 3) of an ellipsoid."""
        return (self._sphere * shape.half_widths) @ shape.frame + shape.center


def _solve(phantom: Phantom, degree: int, density_degree: int) -> Array:
    """Compute D up to `degree`, with densities of one `density_degree`."""
    return Scatterers.in_ball(degree, density_degree).change(phantom.inclusions, phantom.background_admittivity)


def _smooth_green(targets: Array, sources: Array, direct: bool, reflected: bool) -> Array:
    """Green's function (targets, sources): its free-space term if `direct`, plus its image term if `reflected`."""
    products = 2 * targets @ sources.T
    target_squares, source_squares = (targets**2).sum(axis=1)[:, None], (sources**2).sum(axis=1)
    kernel = -1 / np.sqrt(1 - products + target_squares * source_squares) if reflected else np.zeros_like(products)
    if direct:
        kernel += 1 / np.sqrt(target_squares - products + source_squares)
    return kernel / (4 * np.pi)


def _self_terms(shape: Shape, degree: int) -> tuple[Array, Array]:
    """The free-space single layer S and the interior Dirichlet-to-Neumann map Λ of an ellipsoid, up to `degree`.

    Neither mixes degrees. For the diagonal matrix A of its radii, points ω on the unit sphere, solid harmonics R_i, and
    dμ = dω / ((2n+1) |A⁻¹ω|²),

        S_ij = ∫ Y_i Y_j dμ / det A,        (ΛS)_ij = ∫ (A⁻²ω · ∇R_i) Y_j dμ.
    """
    radii = shape.half_widths
    # The poles of 1/|A⁻¹ω|² come closer to the sphere as the ellipsoid gets longer.
    sphere, weights = harmonics.sphere_quadrature(degree + min(round(8 * radii.max() / radii.min()), 120))
    octant = (sphere[:, :2] > -1e-12).all(axis=1) & (sphere[:, 2] > -1e-12)
    sphere = sphere[octant]
    weights = weights[octant] * 2.0 ** (sphere > 1e-12).sum(axis=1)  # Each point stands for its mirror images too.
    values = harmonics.solid_harmonics(sphere, degree)
    fluxes = harmonics.harmonic_derivatives(sphere, sphere / radii**2, degree)
    weighted = values * weights / (sphere**2 / radii**2).sum(axis=1)
    single_layers, interior_maps = [], []
    for n in range(degree + 1):
        rows, m = harmonics.block(n), np.arange(-n, n + 1)
        # An octant stands for the sphere if both harmonics have the same mirror symmetries. If not, the integral is 0.
        symmetry = 2 * (m % 2) + (m < 0)
        scale = (symmetry[:, None] == symmetry) / (2 * n + 1)
        single_layers.append(values[rows] @ weighted[rows].T * scale / radii.prod())
        interior_maps.append(np.linalg.solve(single_layers[-1], weighted[rows] @ fluxes[rows].T * scale))
    return scipy.linalg.block_diag(*single_layers), scipy.linalg.block_diag(*interior_maps)

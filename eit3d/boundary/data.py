"""Dirichlet-to-Neumann data on the unit sphere."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import isqrt
from typing import Any

import numpy as np

from eit3d.boundary import harmonics
from eit3d.errors import InputError
from eit3d.geometry.admittivity import number, relative_to, set_parts
from eit3d.geometry.shapes import set_numbers
from eit3d.limits import MAX_DEGREE
from eit3d.runtime.arrays import Array, as_floats


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """Dirichlet-to-Neumann data on the unit sphere: the matrix D = Λγ − Λ1 in real spherical harmonics.

    Λγ takes a voltage on the sphere to the current through it, for the admittivity γ divided by its background. Λ1 is
    the map of the uniform ball, with the eigenvalue n at degree n. A malformed matrix raises `InputError`.

    Attributes
    ----------
    dtn_difference : ndarray, shape ((N+1)², (N+1)²)
        D, whose entry (i, j) is ⟨Y_i, (Λγ − Λ1) Y_j⟩. The harmonic of degree n and order m has the index n² + n + m. D
        is complex if γ over its background is, and but for noise is symmetric without conjugation.
    background : float
        The conductivity of the background, which is positive. A complex value sets `background_susceptivity` too.
    noise_level : float or None
        The norm ε = ‖·‖_Y of the noise in D, as `operator_norm` measures it, where that is known.
    provenance : mapping
        A record of how the data was made. No reconstruction reads it.
    background_susceptivity : float
        The imaginary part of the background's admittivity.

    Examples
    --------
    >>> import numpy as np
    >>> data = eit3d.BoundaryData(np.diag([0, 0.1, 0.1, 0.1]), noise_level=1e-3)
    >>> data.degree
    1
    """

    dtn_difference: Array
    background: float = 1.0
    noise_level: float | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict, repr=False)
    background_susceptivity: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtn_difference", _square_matrix(self.dtn_difference, "dtn_difference", 1))
        set_parts(self, "background", "background_susceptivity")
        if self.noise_level is not None:
            set_numbers(self, "noise_level", positive=True)

    @property
    def degree(self) -> int:
        """The highest degree N of the harmonics."""
        return harmonics.degree_of(self.dtn_difference)

    @property
    def background_admittivity(self) -> complex:
        """The background as one number, `background` + i `background_susceptivity`."""
        return number(self.background, self.background_susceptivity)

    @property
    def is_complex(self) -> bool:
        """Whether D or the background has an imaginary part."""
        return np.iscomplexobj(self.dtn_difference) or bool(self.background_susceptivity)

    def real_part(self) -> "BoundaryData":
        """The data of the currents that are in phase with the voltages."""
        matrix = (self.background_admittivity * self.dtn_difference).real / self.background
        return replace(self, dtn_difference=matrix, background_susceptivity=0.0) if self.is_complex else self

    def with_background(self, background: complex) -> "BoundaryData":
        """Restate the same measurements relative to another `background`, which changes D and its noise level."""
        factor = background / self.background_admittivity
        matrix = relative_to(self.dtn, factor) - np.diag(harmonics.degrees(self.degree))
        level = self.noise_level and self.noise_level / abs(factor)
        return BoundaryData(matrix, background.real, level, self.provenance, background.imag)

    @property
    def dtn(self) -> Array:
        """The matrix ((N+1)², (N+1)²) of Λγ itself, D + Λ1, for γ divided by its background."""
        return self.dtn_difference + np.diag(harmonics.degrees(self.degree))

    @classmethod
    def from_point_cloud(cls, matrix: Array) -> "BoundaryData":
        """Make boundary data from the paper's point-cloud matrix Q of Λγ (its section 5.1).

        Parameters
        ----------
        matrix : ndarray, shape (2(N+1)², 2(N+1)²)
            Q, which maps voltages at the quadrature points to currents there, for a background of 1. Point l (N+1) + k
            has the k-th Gauss–Legendre node, in rising order, as cos θ, and φ = l π / (N+1). A matrix that looks like
            Λγ − Λ1 and not like Λγ raises `InputError`.

        Returns
        -------
        BoundaryData
            The data up to degree N, with no noise level.

        Examples
        --------
        >>> import numpy as np
        >>> q = eit3d.BoundaryData(np.diag([0, 0.1, 0.1, 0.1])).to_point_cloud()
        >>> data = eit3d.BoundaryData.from_point_cloud(q)
        >>> round(float(data.dtn_difference[1, 1]), 6)
        0.1
        """
        matrix = _square_matrix(matrix, "the point-cloud matrix", 2)
        degree = isqrt(len(matrix) // 2) - 1
        to_values, to_coefficients = harmonics.point_transforms(degree)
        dtn = to_coefficients @ matrix @ to_values
        if _resembles_homogeneous_map(np.diag(harmonics.degrees(degree)) - dtn):
            raise InputError("the point-cloud matrix looks like Λγ − Λ1, but must be Λγ itself; add Λ1 to it")
        return cls(dtn - np.diag(harmonics.degrees(degree)))

    def to_point_cloud(self) -> Array:
        """Convert the data to the paper's point-cloud matrix Q of Λγ, for a background of 1.

        Returns
        -------
        ndarray, shape (2(N+1)², 2(N+1)²)
            Q, which maps voltages at the quadrature points to currents there, in the order of `from_point_cloud`.

        Examples
        --------
        >>> import numpy as np
        >>> eit3d.BoundaryData(np.zeros((9, 9))).to_point_cloud().shape
        (18, 18)
        """
        to_values, to_coefficients = harmonics.point_transforms(self.degree)
        return to_values @ self.dtn @ to_coefficients

    def check_is_difference(self) -> None:
        """Refuse a matrix that is Λγ rather than Λγ − Λ1."""
        if _resembles_homogeneous_map(self.dtn_difference):
            raise InputError(
                "dtn_difference looks like Λγ itself, not Λγ − Λ1; subtract n from each diagonal entry of degree n"
            )


def operator_norm(matrix: Array) -> float:
    """The paper's operator norm ‖·‖_Y, from H^{1/2} to H^{-1/2} on the unit sphere, in which noise levels are given.

    Parameters
    ----------
    matrix : ndarray, shape ((N+1)², (N+1)²)
        A real or complex operator in spherical harmonics, such as the difference of two `dtn_difference` matrices.

    Returns
    -------
    float
        The largest singular value, after each row and each column of degree n is scaled by (1 + n²)^{−1/4}.

    Examples
    --------
    >>> import numpy as np
    >>> round(eit3d.operator_norm(np.diag([0, 1, 1, 1])), 4)
    0.7071
    """
    weights = harmonics.sobolev_weights(harmonics.degree_of(matrix), -0.5)
    weighted = weights[:, None] * matrix * weights
    return float(np.sqrt(max(np.linalg.eigvalsh(weighted.conj().T @ weighted)[-1], 0)))


def _resembles_homogeneous_map(matrix: Array) -> bool:
    """Whether the diagonal tends to n at high degrees n, as that of every Λγ does and no difference can."""
    degree = harmonics.degree_of(matrix)
    samples = np.maximum(degree - max(degree // 4, 1) * np.arange(3), 1)
    last, middle, first = (np.diag(matrix)[harmonics.block(n)].mean() / n for n in samples.tolist())
    if max(abs(last - 1), abs(middle - 1)) < 0.1:
        return True
    # An inclusion near the boundary makes the ratios approach their limit slowly, but geometrically.
    settling = degree >= 3 and abs(last - middle) < abs(middle - first)
    if not settling:
        return False
    limit = last - (last - middle) ** 2 / (last - 2 * middle + first)  # Aitken's extrapolation
    return bool(abs(limit - 1) < 0.25)


def _square_matrix(values: Array, name: str, points_per_harmonic: int) -> Array:
    """Check that `values` is a finite square matrix of side `points_per_harmonic` × (N+1)², and return a copy.

    The `name` is what the errors call it.
    """
    matrix = np.asarray(values)
    if matrix.dtype.kind not in "fiuc":
        raise InputError(f"{name} must hold numbers, not {matrix.dtype}")
    degree = isqrt(len(matrix) // points_per_harmonic) - 1 if matrix.ndim == 2 else 0
    if degree < 1 or matrix.shape != (points_per_harmonic * harmonics.count(degree),) * 2:
        side = "(N+1)²" if points_per_harmonic == 1 else f"{points_per_harmonic}(N+1)²"
        raise InputError(f"{name} must be a square matrix of side {side} with N ≥ 1, not of shape {matrix.shape}")
    if degree > MAX_DEGREE:
        raise InputError(f"{name} has degree {degree}, above the limit of {MAX_DEGREE}; keep its leading block")
    check_finite(matrix, name)
    return np.ascontiguousarray(as_floats(matrix))


def check_finite(values: Array, name: str) -> None:
    """Refuse NaN and infinity, and numbers so large that their squares would be infinite."""
    bad = ~(np.abs(values) < np.float64(1e100))
    if np.isnan(values).all() and values.size:
        raise InputError(f"every entry of {name} is NaN, so the run that wrote it failed; make the data again")
    if bad.any():
        first = ", ".join(str(index + 1) for index in np.argwhere(bad)[0])
        raise InputError(
            f"{name} has NaN, infinite or huge entries ({bad.sum()} in all, the first at ({first}), counting from 1)"
        )

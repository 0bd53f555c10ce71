"""The small systems I + Vᵀ T U of Woodbury's identity, set up for all mirror images of one Im ζ at the cost of one.

`scattering` defines the response T, the factors U Vᵀ = S_ζ − S_0, and the exponentials e and e′. Each harmonic is even
or odd in x, in y and in z, which makes eight parity classes. A reflection g of the axes changes only the signs χ_a(g)
of the classes a in V. Up to the signs of its columns, U is P V, where the reflection P through the origin has the signs
p_a. So

    V_gᵀ T P V_g = Σ_d χ_d(g) C_d,        C_d = Σ_a p_b V_aᵀ T_ab V_b,   where a and b differ by d.

For symmetric T, half of the terms of C_d are the transposes of the others. If Im ζ lies in a coordinate plane, each
column of V is even or odd about it, and so has entries in only half of the classes. A `plane` is named by the bit of
its normal, or is 0 if there is none. An array "by class" has the leading axes (8, S), padded with zeros to the size S
of the largest class.

The last functions are the dense products and solves with complex columns that these systems need. They use real
arithmetic where the matrix is real.
"""

from functools import cache, lru_cache

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.cgo.faddeev import direction_of, radial_factor, turned_harmonics
from eit3d.runtime.arrays import Array, from_parts, parts

_BITS = np.array([4, 2, 1])
"""The bits for x, y and z: set in a class that is odd along that axis, and in a reflection that reverses it."""
_CLASSES = np.arange(8)
_CHARACTERS = 1.0 - 2 * (np.bitwise_count(_CLASSES[:, None] & _CLASSES) % 2)
"""The sign χ_a(g) (8, 8) that the reflection g gives to a harmonic of class a."""
_DIFFERENCES = np.array([0, *range(8)])
"""The difference d = a XOR b of each of nine groups of four terms. d = 0 has eight terms, and so two groups."""
_LEFT = np.array([[0, 1, 2, 3], [4, 5, 6, 7], *([a for a in range(8) if a < a ^ d] for d in range(1, 8))])
"""The classes a (9, 4) in each group: all for d = 0, and else those with a < b, whose transposes are the rest."""


class MirroredResponse:
    """A solver for a symmetric `response` T ((N+1)², (N+1)²), which it keeps as blocks between parity classes."""

    def __init__(self, response: Array) -> None:
        import scipy.linalg  # noqa: F401  # before threads use it, so that its BLAS can be limited

        self._response = response
        whole = _by_class(_by_class(response).transpose(2, 0, 1)).transpose(2, 0, 3, 1)
        self._blocks = {}
        for plane in (0, *_BITS):
            left, right = _terms(plane)
            weights = _CHARACTERS[7, right] / (1 + (right == left))
            self._blocks[plane] = np.array(parts(weights[..., None, None] * whole[left, right]))

    def solve(
        self, imaginary_zeta: Array, exponentials: Array, pieces: list[slice], tolerance: float
    ) -> tuple[Array, Array, Array]:
        """Solve for t (P,) and the traces ψ and ψ′ ((N+1)², P), given e and e′ as `exponentials` ((N+1)², 2, P).

        Within each of the `pieces`, all rows of `imaginary_zeta` (P, 3) must be mirror images of one another. The
        `tolerance` is that of the factors U Vᵀ. The traces leave out the factor (I + S_0 D)⁻¹.
        """
        size = len(exponentials)
        degree = harmonics.degree_of(exponentials)
        responses = times(self._response[:size, :size], exponentials.reshape(size, -1)).reshape(exponentials.shape)
        t = (exponentials[:, 1] * responses[:, 0]).sum(axis=0)
        reflections = (imaginary_zeta.round(10) < 0) @ _BITS
        signs = _CHARACTERS[:, np.array([reflections, reflections ^ 7])][_classes(degree)]
        responses = _by_class(responses * signs)
        scattered = np.empty_like(responses)
        for piece in pieces:
            direction = np.abs(imaginary_zeta[piece.start]) * (imaginary_zeta[piece.start].round(10) != 0)
            plane, v, column_signs = _factor(direction, degree, tolerance)
            present = sorted(set(reflections[piece].tolist()))
            count = piece.stop - piece.start
            halves = _halves(plane)
            cores = self._cores(v, plane, np.array(present))
            cores.reshape(len(cores), -1)[:, :: column_signs.size + 1] += column_signs.ravel()  # on the diagonals
            loads = times(v.mT, responses[..., piece].reshape(8, -1, 2 * count))[halves].sum(axis=1)
            loads = loads.reshape(column_signs.size, 2, count)
            weights = np.empty_like(loads)
            for reflection, core in zip(present, cores, strict=True):
                members = np.flatnonzero(reflections[piece] == reflection)
                weights[..., members] = solve_both_ways(core, loads[..., members])
            t[piece] -= (loads[:, 1] * weights[:, 0]).sum(axis=0)
            weights = weights.reshape(*column_signs.shape, 2 * count)[np.sign(_CLASSES & plane)]
            scattered[..., piece] = times(v, weights).reshape(8, -1, 2, count)
        traces = exponentials - scattered[_classes(degree), _places(degree)] * signs[:, ::-1]
        return t, traces[:, 0], traces[:, 1]

    def _cores(self, v: Array, plane: int, reflections: Array) -> Array:
        """The matrices V_gᵀ T P V_g (G, R, R) for G `reflections` g, from `v` (8, S, W) as `_factor` gives it.

        The rows and columns that are even about the `plane` come first.
        """
        count = 2 if plane else 1
        size, width = v.shape[1:]
        blocks = self._blocks[plane][..., :size, :size]
        left, right = _terms(plane)
        halves = np.empty((len(blocks), 9, count, width, width))
        for term in range(9):
            rows = v[left[term]].reshape(count, 4 * size // count, width).mT
            products = blocks[:, term] @ v[right[term]]
            np.matmul(rows, products.reshape(len(blocks), *rows.mT.shape), out=halves[:, term])

        weights = _weights(plane)[np.array([reflections, reflections ^ 7])]
        sums = weights.reshape(-1, 9 * count) @ halves.reshape(len(blocks), 9 * count, width**2)
        direct, transposed = from_parts(sums).reshape(*weights.shape[:-1], width, width)
        cores = np.add(direct.transpose(0, 1, 3, 2, 4), transposed.transpose(0, 2, 4, 1, 3), order="C")
        return cores.reshape(len(reflections), count * width, count * width)


def _factor(imaginary_zeta: Array, degree: int, tolerance: float) -> tuple[int, Array, Array]:
    """Arrange the factor V for one Im ζ (3,) by class.

    Returns the plane that Im ζ lies in, V (8, S, W), and the signs (1 or 2, W) of its even and any odd columns in U.
    Each class has only the columns that are even about the plane, or only the odd ones, padded with zeros to W.
    """
    plane = int(((imaginary_zeta == 0) * _BITS).max())
    turned, is_odd = _turned_by_class(direction_of(imaginary_zeta), plane, degree)
    radial, orders, signs = radial_factor(round(float(np.linalg.norm(imaginary_zeta)), 13), degree, tolerance)
    parities = (False, True) if plane else (False,)
    halves = [np.flatnonzero(is_odd[orders] == odd) for odd in parities]
    width = max(map(len, halves))
    degrees = _degrees_by_class(degree)
    v = np.zeros((*degrees.shape, width))
    column_signs = np.ones((len(halves), width))
    for classes, columns, row in zip(_halves(plane), halves, column_signs, strict=True):
        v[classes, :, : len(columns)] = (
            turned[classes].take(orders[columns], axis=-1) * radial[:, columns][degrees[classes]]
        )
        row[: len(columns)] = signs[columns]
    return plane, v, column_signs


@lru_cache(maxsize=128)
def _turned_by_class(direction: tuple[float, float], plane: int, degree: int) -> tuple[Array, Array]:
    """The `turned_harmonics` by class (8, S, 2N+1), and a mask of the columns that are odd about the `plane`."""
    turned = _by_class(turned_harmonics(direction, degree))
    mass = np.einsum("asr,asr->ar", turned, turned)[_halves(plane)].sum(axis=1)
    return turned, mass[-1] > mass[0]


@cache
def _halves(plane: int) -> Array:
    """The classes that are even and that are odd about a `plane`, as two rows (2, 4), or without one as (1, 8)."""
    return np.argsort(_CLASSES & plane, kind="stable").reshape(2 if plane else 1, -1)


@cache
def _degrees_by_class(degree: int) -> Array:
    """The degree n (8, S) of each harmonic, by class."""
    return _by_class(harmonics.degrees(degree))


@cache
def _terms(plane: int) -> tuple[Array, Array]:
    """The classes a and b (9, 4) of the terms that are computed. Those whose a is even about the `plane` come first."""
    left = np.take_along_axis(_LEFT, np.argsort(_LEFT & plane, kind="stable"), axis=1)
    return left, left ^ _DIFFERENCES[:, None]


@cache
def _weights(plane: int) -> Array:
    """The weights (8, H, H, 9 H) with which the partial sums of `_cores` enter its matrix for each reflection g.

    H is 2 with a `plane`, for the even and the odd rows and columns, and else 1. A weight is χ_d(g) in the block that
    the sum belongs to, and 0 in the others.
    """
    count = 2 if plane else 1
    rows, columns = (np.eye(count)[(classes[:, :: 4 // count] & plane > 0).astype(int)] for classes in _terms(plane))
    return np.einsum("gd,dki,dkj->gijdk", _CHARACTERS[:, _DIFFERENCES], rows, columns).reshape(8, count, count, -1)


@cache
def _classes(degree: int) -> Array:
    """The parity class ((N+1)²,) of each harmonic, from 0 to 7."""
    n, m = harmonics.degrees(degree), harmonics.orders(degree)
    return np.column_stack([m + (m < 0), m < 0, n + m]) % 2 @ _BITS


@cache
def _places(degree: int) -> Array:
    """The index ((N+1)²,) of each harmonic within its class."""
    classes = _classes(degree)
    return (classes[:, None] == _CLASSES).cumsum(axis=0)[np.arange(len(classes)), classes] - 1


def _by_class(coefficients: Array) -> Array:
    """Rearrange `coefficients` ((N+1)², ...) by class, as (8, S, ...)."""
    degree = harmonics.degree_of(coefficients)
    arranged = np.zeros((8, _places(degree).max() + 1, *coefficients.shape[1:]), coefficients.dtype)
    arranged[_classes(degree), _places(degree)] = coefficients
    return arranged


def times(matrix: Array, columns: Array) -> Array:
    """Multiply complex `columns` by a `matrix`. A real one takes half the time of NumPy's promotion to complex."""
    if np.iscomplexobj(matrix):
        return matrix @ columns
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)


def solve_both_ways(matrix: Array, columns: Array) -> Array:
    """Solve A x = `columns`[:, 0] and Aᵀ y = `columns`[:, 1] with one factorisation of A = `matrix` (R, R).

    The columns (R, 2, P) are complex, and x and y are returned in the same layout. The matrix may be overwritten.
    """
    if not len(matrix):
        return columns
    factorise, substitute = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, singular = factorise(matrix.T, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("the matrix is singular")
    sides = (np.ascontiguousarray(columns[:, side]).view(matrix.dtype) for side in (0, 1))
    solutions = [substitute(factors, pivots, loads, trans=1 - side)[0] for side, loads in enumerate(sides)]
    return np.stack([np.ascontiguousarray(solution).view(complex) for solution in solutions], axis=1)


def solve(matrix: Array, columns: Array) -> Array:
    """Solve `matrix` x = `columns` for complex columns, in real arithmetic if the matrix is real."""
    if np.iscomplexobj(matrix):
        return np.linalg.solve(matrix, columns)
    return np.ascontiguousarray(np.linalg.solve(matrix, np.ascontiguousarray(columns).view(float))).view(complex)

"""The matrices Vᵀ T U of Woodbury's identity, for all mirror images of one Im ζ at the cost of one.

Each harmonic is even or odd in x, in y and in z, which makes eight classes. A reflection g changes only the signs
χ_a(g) of the classes a in V, and U is V with the signs of a reflection through the origin, p_a. So

    V_gᵀ T U_g = Σ_d χ_d(g) C_d,        C_d = Σ_a p_b V_aᵀ T_ab V_b,   where a and b differ by d.

For symmetric T, half of the terms of C_d are the transposes of the others. If Im ζ lies in a coordinate plane, each
column of V is even or odd about it, and so has entries in only half of the classes.

Small dense products and solves with complex columns, in real arithmetic where the matrix is real.
"""

from functools import cache, lru_cache

import numpy as np
import scipy

from eit3d.boundary import harmonics
from eit3d.cgo.faddeev import direction_of, radial_factor, turned_harmonics
from eit3d.runtime.arrays import Array, joined, parts

_BITS, _CLASSES = np.array([4, 2, 1]), np.arange(8)
_CHARACTERS = 1.0 - 2 * (np.bitwise_count(_CLASSES[:, None] & _CLASSES) % 2)
"""χ_a(g), where the bits of a and g stand for x, y and z."""
_DIFFERENCES = np.array([0, *range(8)])
_LEFT = np.array([[0, 1, 2, 3], [4, 5, 6, 7], *([a for a in range(8) if a < a ^ d] for d in range(1, 8))])
"""The classes a of half the terms, for each of `_DIFFERENCES`."""


class MirroredResponse:
    """A symmetric T, cut into the blocks of its classes."""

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
        """t, ψ and ψ′ for e and e′ in `exponentials` ((N+1)², 2, P).

        Within each of the `pieces`, all Im ζ must be mirror images of one another.
        """
        size, degree = len(exponentials), harmonics.degree_of(exponentials)
        responses = times(self._response[:size, :size], exponentials.reshape(size, -1)).reshape(exponentials.shape)
        t = (exponentials[:, 1] * responses[:, 0]).sum(axis=0)
        reflections = (imaginary_zeta.round(10) < 0) @ _BITS
        signs = _CHARACTERS[:, np.array([reflections, reflections ^ 7])][_classes(degree)]
        responses = _by_class(responses * signs)
        scattered = np.empty_like(responses)
        for piece in pieces:
            direction = np.abs(imaginary_zeta[piece.start]) * (imaginary_zeta[piece.start].round(10) != 0)
            plane, v, sigma = _factor(direction, degree, tolerance)
            present, count = sorted(set(reflections[piece].tolist())), piece.stop - piece.start
            cores, halves = self._cores(v, plane, np.array(present)), _halves(plane)
            cores.reshape(len(cores), -1)[:, :: sigma.size + 1] += sigma.ravel()
            loads = times(v.mT, responses[..., piece].reshape(8, -1, 2 * count))[halves].sum(axis=1)
            loads = loads.reshape(sigma.size, 2, count)
            weights = np.empty_like(loads)
            for reflection, core in zip(present, cores, strict=True):
                own = np.flatnonzero(reflections[piece] == reflection)
                weights[..., own] = solve_both_ways(core, loads[..., own])
            t[piece] -= (loads[:, 1] * weights[:, 0]).sum(axis=0)
            weights = weights.reshape(*sigma.shape, 2 * count)[np.sign(_CLASSES & plane)]
            scattered[..., piece] = times(v, weights).reshape(8, -1, 2, count)
        traces = exponentials - scattered[_classes(degree), _places(degree)] * signs[:, ::-1]
        return t, traces[:, 0], traces[:, 1]

    def _cores(self, v: Array, plane: int, reflections: Array) -> Array:
        """V_gᵀ T P V_g (G, R, R) for some reflections g, with the columns that are even about a `plane` first."""
        count, size, width = 1 + bool(plane), *v.shape[1:]
        blocks, (left, right) = self._blocks[plane][..., :size, :size], _terms(plane)
        halves = np.empty((len(blocks), 9, count, width, width))
        for term in range(9):
            rows = v[left[term]].reshape(count, 4 * size // count, width).mT
            products = blocks[:, term] @ v[right[term]]
            np.matmul(rows, products.reshape(len(blocks), *rows.mT.shape), out=halves[:, term])

        weights = _weights(plane)[np.array([reflections, reflections ^ 7])]
        sums = weights.reshape(-1, 9 * count) @ halves.reshape(len(blocks), 9 * count, width**2)
        direct, transposed = joined(sums).reshape(*weights.shape[:-1], width, width)
        cores = np.add(direct.transpose(0, 1, 3, 2, 4), transposed.transpose(0, 2, 4, 1, 3), order="C")
        return cores.reshape(len(reflections), count * width, count * width)


def _factor(imaginary_zeta: Array, degree: int, tolerance: float) -> tuple[int, Array, Array]:
    """The bit of a coordinate plane that Im ζ lies in or else 0, V by class (8, S, W), and its signs (halves, W).

    Each class has only the columns that are even about the plane, or only the odd ones, padded with zeros.
    """
    plane = int(((imaginary_zeta == 0) * _BITS).max())
    turned, is_odd = _turned_by_class(direction_of(imaginary_zeta), plane, degree)
    radial, orders, signs = radial_factor(round(float(np.linalg.norm(imaginary_zeta)), 13), degree, tolerance)
    halves = [np.flatnonzero(is_odd[orders] == each) for each in (False, True)[: 1 + bool(plane)]]
    width, degrees = max(map(len, halves)), _degrees_by_class(degree)
    v, sigma = np.zeros((*degrees.shape, width)), np.ones((len(halves), width))
    for classes, own, row in zip(_halves(plane), halves, sigma, strict=True):
        v[classes, :, : len(own)] = turned[classes].take(orders[own], axis=-1) * radial[:, own][degrees[classes]]
        row[: len(own)] = signs[own]
    return plane, v, sigma


@lru_cache(maxsize=128)
def _turned_by_class(direction: tuple[float, float], plane: int, degree: int) -> tuple[Array, Array]:
    """`turned_harmonics`, and which of its columns are odd about a `plane`."""
    turned = _by_class(turned_harmonics(direction, degree))
    mass = np.einsum("asr,asr->ar", turned, turned)[_halves(plane)].sum(axis=1)
    return turned, mass[-1] > mass[0]


@cache
def _halves(plane: int) -> Array:
    """The classes that are even about a `plane`, and then any that are odd."""
    return np.argsort(_CLASSES & plane, kind="stable").reshape(1 + bool(plane), -1)


@cache
def _degrees_by_class(degree: int) -> Array:
    return _by_class(harmonics.degrees(degree))


@cache
def _terms(plane: int) -> tuple[Array, Array]:
    """The classes a and b (9, 4) of half the terms, with those a first that are even about a `plane`."""
    left = np.take_along_axis(_LEFT, np.argsort(_LEFT & plane, kind="stable"), axis=1)
    return left, left ^ _DIFFERENCES[:, None]


@cache
def _weights(plane: int) -> Array:
    """χ_d(g) for each g, for the even and the odd rows and columns of a core, and for each sum that goes into those."""
    count = 1 + bool(plane)
    rows, columns = (np.eye(count)[(each[:, :: 4 // count] & plane > 0).astype(int)] for each in _terms(plane))
    return np.einsum("gd,dki,dkj->gijdk", _CHARACTERS[:, _DIFFERENCES], rows, columns).reshape(8, count, count, -1)


@cache
def _classes(degree: int) -> Array:
    n, m = harmonics.degrees(degree), harmonics.orders(degree)
    return np.column_stack([m + (m < 0), m < 0, n + m]) % 2 @ _BITS


@cache
def _places(degree: int) -> Array:
    """The place of each harmonic within its class."""
    classes = _classes(degree)
    return (classes[:, None] == _CLASSES).cumsum(axis=0)[np.arange(len(classes)), classes] - 1


def _by_class(coefficients: Array) -> Array:
    degree = harmonics.degree_of(coefficients)
    arranged = np.zeros((8, _places(degree).max() + 1, *coefficients.shape[1:]), coefficients.dtype)
    arranged[_classes(degree), _places(degree)] = coefficients
    return arranged


def times(matrix: Array, columns: Array) -> Array:
    """A matrix times complex columns. A real one takes half the time of NumPy's promotion to complex."""
    if np.iscomplexobj(matrix):
        return matrix @ columns
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)


def solve_both_ways(matrix: Array, columns: Array) -> Array:
    """For `columns` (R, 2, P), the first of each two by the matrix and the second by its transpose."""
    if not len(matrix):
        return columns
    factorise, substitute = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, singular = factorise(matrix.T, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("the matrix is singular")
    sides = (np.ascontiguousarray(columns[:, side]).view(matrix.dtype) for side in (0, 1))
    solutions = [substitute(factors, pivots, each, trans=1 - side)[0] for side, each in enumerate(sides)]
    return np.stack([np.ascontiguousarray(each).view(complex) for each in solutions], axis=1)


def solve(matrix: Array, columns: Array) -> Array:
    """The inverse of `times`."""
    if np.iscomplexobj(matrix):
        return np.linalg.solve(matrix, columns)
    return np.ascontiguousarray(np.linalg.solve(matrix, np.ascontiguousarray(columns).view(float))).view(complex)

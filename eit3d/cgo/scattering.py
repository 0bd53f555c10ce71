"""The scattering transform t(ξ, ζ) from the boundary integral equation: step 1 of the paper's methods.

With e = e^{ix·ζ}, e′ = e^{−ix·(ξ+ζ)}, the data D = Λγ − Λ1 and Faddeev's single layer S_ζ, the CGO solution ψ and t
satisfy

    B ψ = (I + S_ζ D) ψ = e,        t(ξ, ζ) = e′ᵀ D ψ.

One factorisation gives the response T = D (I + S_0 D)⁻¹, where S_0 is Laplace's single layer. The rest S_ζ − S_0 is U
Vᵀ, of low rank, so by Woodbury's identity each Im ζ needs only a small system, real if D is, which all its frequencies
share:

    (I + Vᵀ T U) c = Vᵀ T e,        t = e′ᵀ T (e − U c).

The paper's Method 3 replaces B⁻¹ by the α-pseudoinverse B† = h(B*B) B*, with the adjoint taken in H^{1/2} and
h(s) = 1 / max(s, r²/4). So a singular value b is inverted if it exceeds the floor r/2 of `singular_value_floor`, and
otherwise becomes b / (r/2)², which is continuous in B.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from eit3d.boundary import harmonics
from eit3d.boundary.harmonics import in_frame
from eit3d.cgo import faddeev
from eit3d.cgo.woodbury import MirroredResponse, solve, times
from eit3d.errors import ComputationError
from eit3d.runtime.arrays import Array, from_parts, parts, squared
from eit3d.runtime.parallel import Comm, shared_errors, sum_over_ranks
from eit3d.runtime.threads import in_threads

_SKEW = np.array([1, np.pi, np.e])
"""A direction to which no vector of a grid is at right angles, so the sign of v·`_SKEW` tells v from −v."""


@dataclass(frozen=True, eq=False)
class Scattering:
    """Values `t` (P,) of the scattering transform, at pairs of a real `xi` (P, 3) and a complex `zeta` (P, 3)."""

    xi: Array
    zeta: Array
    t: Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scattering transform `t` (P,) at some pairs (ξ, ζ), with estimates of its errors.

    `variance` (P,) is the variance that the noise in D causes in t. `tail` (P,) is the complex part of t that comes
    from D's highest degree, which hints at what the missing degrees would add. `clamped` counts the singular values
    that the pseudoinverse clamped.
    """

    t: Array
    variance: Array
    tail: Array
    clamped: int


@dataclass(frozen=True, eq=False)
class BoundaryEquation:
    """The boundary integral equation (I + S_ζ D) ψ = e^{ix·ζ}, for the data D = `matrix` ((N+1)², (N+1)²).

    The `method` "full" solves it as it stands, "zero" replaces S_ζ by S_0, and "exp" replaces ψ by e^{ix·ζ}. With `c2`,
    the paper's constant C_2, the α-pseudoinverse replaces the inverse. `variances` (N+1, N+1) are those of D's entries,
    by pair of degrees; without them an evaluation's `variance` and `tail` are 0. Terms below `tolerance` are left out.
    """

    matrix: Array
    method: str = "full"
    c2: float | None = None
    variances: Array | None = None
    tolerance: float = 1e-11

    def evaluate(self, xi: Array, zeta: Array, comm: Comm) -> Evaluation:
        """Evaluate t at the pairs `xi` (P, 3) and `zeta` (P, 3). Collective.

        The ranks share out the values of Im ζ, and every rank gets the whole result.
        """
        xi, zeta, copies, conjugated = self._distinct(xi, self._folded(xi, zeta))
        results = np.zeros((len(xi), 3), dtype=complex)  # t, its variance and its tail
        clamped = np.zeros(len(xi))
        kappa = np.linalg.norm(zeta.imag, axis=1)
        with shared_errors(comm):  # The large solve wants all the threads, so it comes first.
            mirrored = self.is_regular and self._mirrored_response

        def evaluate_batch(groups: list[Array]) -> None:
            pairs = np.concatenate(groups)
            exponents = np.stack([zeta[pairs], -xi[pairs] - zeta[pairs]])
            exponentials = faddeev.exponential_coefficients(exponents.reshape(-1, 3), self._degree(kappa[pairs].max()))
            exponentials = exponentials.reshape(-1, 2, len(pairs))
            pieces = [slice(*bounds) for bounds in pairwise(accumulate(map(len, groups), initial=0))]
            with np.errstate(over="ignore", invalid="ignore"):
                if mirrored:
                    t, *traces = mirrored.solve(exponents[0].imag, exponentials, pieces, self.tolerance)
                    results[pairs] = np.column_stack([t, *self._sensitivities(*traces)])
                    return
                for group, piece in zip(groups, pieces, strict=True):
                    size = harmonics.count(self._degree(kappa[group].max()))
                    e, e_prime = exponentials[:size, :, piece].swapaxes(0, 1)
                    results[group], clamped[group[0]] = self._evaluate_group(zeta[group], e, e_prime)

        batches = _batches(np.abs(zeta.imag) if mirrored else zeta.imag, self.method == "full")
        with shared_errors(comm):
            try:
                in_threads(evaluate_batch, batches[::-1][comm.rank :: comm.size], "Scattering")
            except np.linalg.LinAlgError:
                raise ComputationError("the boundary integral equation is singular; add --pseudoinverse") from None
        results = sum_over_ranks(comm, results)[copies]
        results[conjugated] = results[conjugated].conj()
        return Evaluation(results[:, 0], results[:, 1].real, results[:, 2], int(sum_over_ranks(comm, clamped).sum()))

    def _distinct(self, xi: Array, zeta: Array) -> tuple[Array, Array, Array, Array]:
        """Drop the pairs (ξ, ζ) whose t follows from another's. For real D, t(−ξ, −conj ζ) = conj t(ξ, ζ).

        Returns the ξ and ζ that remain, the index among them for each given pair, and whether its t is the conjugate.
        """
        if self.is_complex or self.c2:
            return xi, zeta, np.arange(len(xi)), np.zeros(len(xi), bool)
        backward = xi @ _SKEW < 0
        xi, zeta = np.where(backward[:, None], -xi, xi), np.where(backward[:, None], -zeta.conj(), zeta)
        keys = np.hstack([xi, zeta.real, zeta.imag]).round(10) + 0.0
        _, first, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return xi[first], zeta[first], copies.ravel(), backward

    def in_frame(self, frame: Array) -> "BoundaryEquation":
        """The equation for vectors that are given along the rows of an orthogonal `frame`."""
        matrix = in_frame(in_frame(self.matrix, frame).T, frame).T
        return replace(self, matrix=(matrix + matrix.T) / 2 if self.is_symmetric else matrix)

    def _folded(self, xi: Array, zeta: Array) -> Array:
        """Replace ζ by −ξ − ζ where that lets opposite values of Im ζ share their work.

        This needs a symmetric D, for which t(ξ, ζ) = t(ξ, −ξ − ζ), and the plain inverse.
        """
        if self.c2 or not self.is_symmetric:
            return zeta
        backward = zeta.imag @ _SKEW < 0
        return np.where(backward[:, None], -xi - zeta, zeta)

    @property
    def is_regular(self) -> bool:
        """Whether I + S_0 D is far from singular, as it is for the data of any conductivity."""
        return self._response is not None

    @property
    def is_complex(self) -> bool:
        """Whether the data D is complex."""
        return np.iscomplexobj(self.matrix)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the data D equals its transpose exactly."""
        return np.array_equal(self.matrix, self.matrix.T)

    @cached_property
    def _response(self) -> Array | None:
        """The response T = D (I + S_0 D)⁻¹, or None if I + S_0 D is nearly singular. The method "exp" has T = D."""
        if self.method == "exp":
            return self.matrix
        single_layer = faddeev.laplace_single_layer(harmonics.degree_of(self.matrix))
        try:
            response = np.linalg.solve(np.eye(len(self.matrix)) + self.matrix * single_layer, self.matrix)
        except np.linalg.LinAlgError:
            return None
        return response if np.abs(single_layer[:, None] * response).max() < 1e3 else None

    @cached_property
    def _response_parts(self) -> list[Array]:
        """The real and any imaginary part of the response T, each contiguous for fast products."""
        assert self._response is not None
        return [np.ascontiguousarray(part) for part in parts(self._response)]

    @cached_property
    def _mirrored_response(self) -> MirroredResponse | None:
        """The solver that shares work among mirror images of Im ζ, or None where it does not apply."""
        usable = self.method == "full" and self.is_symmetric and not self.c2
        return MirroredResponse(self._response) if usable and self._response is not None else None

    def _degree(self, kappa: float) -> int:
        """The degree of harmonics that suffices for |Im ζ| = `kappa`, which is at most N.

        Beyond it the terms κⁿ/n! of one exponential, times the size e^κ of the other, are below the tolerance.
        """
        n = np.arange(harmonics.degree_of(self.matrix) + 1)
        if self.c2 or self._response is None:
            return int(n[-1])
        log_terms = n * np.log(max(kappa, 1e-3)) - faddeev.log_factorials(len(n) - 1)
        matters = log_terms + kappa > np.log(self.tolerance)
        return max(int(n[matters].max()), 1)

    def _evaluate_group(self, zeta: Array, e: Array, e_prime: Array) -> tuple[Array, int]:
        """Evaluate G pairs that share one operator, given the coefficients `e` and `e_prime` (harmonics, G).

        Returns the columns (G, 3) of t, its variance and its tail, and the number of clamped singular values.
        """
        degree = harmonics.degree_of(e)
        kappa = np.linalg.norm(zeta.imag, axis=1)
        u = v = np.zeros((len(e), 0))
        if self.method == "full":
            u, v = faddeev.faddeev_factors(zeta[0].imag, degree, self.tolerance)
        floor = singular_value_floor(np.sqrt(2) * kappa, self.c2) if self.c2 and self.method != "exp" else 0 * kappa

        clamped = 0
        solution = None if self._response is None else self._woodbury(u, v, e, e_prime, floor.max())
        if solution:
            t, psi, psi_prime = solution
        else:
            t, psi, psi_prime, clamped = self._dense(u, v, e, e_prime, floor)

        return np.column_stack([t, *self._sensitivities(psi, psi_prime)]), clamped

    def _sensitivities(self, psi: Array, psi_prime: Array) -> tuple[Array, Array]:
        """The variance (P,) and the tail (P,) of t, as in `Evaluation`, from the traces ψ and ψ′ (harmonics, P).

        A change δD adds ψ′ᵀ δD ψ to t, where ψ′ solves the transposed equation for e′.
        """
        variance = tail = np.zeros(psi.shape[1])
        if self.variances is not None:
            left, right = (harmonics.sum_by_degree(squared(trace)) for trace in (psi_prime, psi))
            variance = (left * (self.variances[: len(left), : len(left)] @ right)).sum(axis=0)
        if self.variances is not None and len(psi) == len(self.matrix):
            top = harmonics.block(harmonics.degree_of(psi))
            tail = (psi_prime[top] * times(self.matrix[top], psi)).sum(axis=0)
            tail += (psi[top] * times(self.matrix[: top.start, top].T, psi_prime[: top.start])).sum(axis=0)
        return variance, tail

    def _woodbury(self, u: Array, v: Array, e: Array, e_prime: Array, floor: float) -> tuple[Array, ...] | None:
        """Solve for t, ψ and ψ′ by Woodbury's identity. Returns None if a singular value may lie below `floor`.

        The traces leave out the factor (I + S_0 D)⁻¹, which is close to I and never amplifies noise. They serve only
        for the error estimates, so without `variances` e and e′ are returned in their place.
        """
        assert self._response is not None
        response = self._response[: len(e), : len(e)]
        rank = u.shape[1]
        columns = np.hstack([u, np.ascontiguousarray(e).view(float)])
        products = [part[: len(e), : len(e)] @ columns for part in self._response_parts]  # one over each large matrix
        response_u = from_parts([product[:, :rank] for product in products])
        response_e = from_parts([np.ascontiguousarray(product[:, rank:]).view(complex) for product in products])
        core = np.eye(rank) + from_parts([v.T @ product[:, :rank] for product in products])
        try:
            if floor and not self._inverse_bound(u, np.linalg.solve(core, v.T @ response)) < 1 / floor:
                return None
            c = solve(core, times(v.T, response_e))
            projections = times(response_u.T, e_prime)
            t = (e_prime * response_e).sum(axis=0) - (projections * c).sum(axis=0)
            if self.variances is None:
                return t, e, e_prime
            return t, e - times(u, c), e_prime - times(v, solve(core.T, projections))
        except np.linalg.LinAlgError:
            return None

    def _inverse_bound(self, u: Array, coupling: Array) -> float:
        """An upper bound in H^{1/2} of B⁻¹ = (I − S_0 T)(I − U `coupling`), from Frobenius norms."""
        weights = harmonics.sobolev_weights(harmonics.degree_of(u), 0.5)
        left, right = weights[:, None] * u, coupling / weights
        squared_norm = abs(((left.T @ left) * (right @ right.conj().T)).sum())
        return self._laplace_inverse_bound * (1 + np.sqrt(squared_norm))

    @cached_property
    def _laplace_inverse_bound(self) -> float:
        """An upper bound in H^{1/2} of (I + S_0 D)⁻¹ = I − S_0 T, from the Frobenius norm of S_0 T."""
        degree = harmonics.degree_of(self.matrix)
        weights = harmonics.sobolev_weights(degree, 0.5)
        row_factors = weights * faddeev.laplace_single_layer(degree)
        return 1 + float(np.linalg.norm(row_factors[:, None] * self._response / weights))

    def _dense(self, u: Array, v: Array, e: Array, e_prime: Array, floor: Array) -> tuple[Array, Array, Array, int]:
        """Solve with the whole matrix B, by its pseudoinverse if there is a `floor` (P,).

        Returns t, ψ, e′ in place of ψ′, and the number of clamped singular values.
        """
        single_layer = np.diag(faddeev.laplace_single_layer(harmonics.degree_of(e))) + u @ v.T
        matrix = self.matrix[: len(e), : len(e)]
        operator = np.eye(len(e)) + single_layer @ matrix
        psi, clamped = clamped_solve(operator, e, floor) if floor.any() else (solve(operator, e), 0)
        return (e_prime * times(matrix, psi)).sum(axis=0), psi, e_prime, clamped


def _batches(imaginary_zeta: Array, by_operator: bool) -> list[list[Array]]:
    """Sort the indices of pairs into groups that share an operator, and those into batches for the threads.

    The groups are ordered by κ and latitude, so that neighbours reuse their Faddeev factors. Without `by_operator` all
    pairs have the same operator, and a batch is one group of up to 128.
    """
    keys = np.column_stack([np.linalg.norm(imaginary_zeta, axis=1), imaginary_zeta[:, ::-1]]).round(10) + 0.0
    _, labels, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(labels.ravel(), kind="stable")
    if not by_operator:
        return [[order[start : start + 128]] for start in range(0, len(order), 128)]
    groups = np.split(order, np.cumsum(counts)[:-1])
    step = int(np.clip(min(len(groups) / 4, 128 / counts.mean()), 1, 16))
    return [groups[start : start + step] for start in range(0, len(groups), step)]


def singular_value_floor(zeta_norm: Array, c2: float) -> Array:
    """The pseudoinverse's floor r/2, for r = 1 / (C_2 (1 + |ζ|) e^{2|ζ|}). The paper writes α^{−p} for |ζ|."""
    return np.exp(-2 * zeta_norm) / (2 * c2 * (1 + zeta_norm))


def clamped_solve(operator: Array, columns: Array, floor: Array) -> tuple[Array, int]:
    """Apply the α-pseudoinverse B† of B = `operator` to `columns` ((N+1)², P), each with its own `floor` (P,).

    Returns the solutions, and the number of singular values that the highest floor clamps.
    """
    weights = harmonics.sobolev_weights(harmonics.degree_of(operator), 0.5)[:, None]
    left, values, right = np.linalg.svd(weights * operator / weights.T)
    gains = values[:, None] / np.maximum(values[:, None], floor) ** 2
    solution = right.conj().T @ (gains * (left.conj().T @ (weights * columns))) / weights
    return solution, int((values <= floor.max()).sum())

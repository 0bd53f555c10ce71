"""The boundary data of a known baseline γ₀ in the unit ball, and its fields in terms of harmonic polynomials."""

import numpy as np

from eit3d.boundary import harmonics
from eit3d.fem.forward import BallForward
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.samples import Samples
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.runtime.arrays import Array
from eit3d.runtime.cache import Arrays, cached
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ForwardSettings


def baseline_fields(baseline: Baseline, degree: int, order: int | None, comm: Comm) -> Arrays:
    """The data and the fields of a baseline γ₀ in the unit ball, up to `degree`. Cached. Collective.

    "D" is the matrix of Λγ₀ − Λ1. If the elements' `order` is None, the default is used and there are two more entries.
    Where the change may lie, the gradients of the baseline's fields times √γ₀ are about those of the harmonic
    polynomials times the matrix "P". "missed" is the relative residual of that fit for the fields of degree 1.
    """
    phantom = baseline.phantom
    recipe = MeshRecipe.for_phantom(phantom, ForwardSettings().mesh_size)
    model = BallForward(recipe, comm, degree, order=order or BallForward.ORDER)

    def compute() -> Arrays:
        from eit3d.fem.dtn import scatter

        scattered = scatter(model.space, phantom, degree, with_fields=not order)
        if order:
            return {"D": scattered.matrix}
        points = Samples.of(baseline.room(UNIT_BALL)).points
        harmonic_gradients = np.asarray(model.known_gradients(points))
        fields = harmonic_gradients + model.space.gradients([scattered.fields], points)
        fields = fields * np.sqrt(phantom.relative(points))[:, None, None]
        return {"D": scattered.matrix} | on_root(comm, lambda: _in_harmonics(harmonic_gradients, fields))

    return cached(comm, "data", (recipe, baseline.key, degree, order), compute)


def _in_harmonics(polynomials: Array, fields: Array) -> Arrays:
    """Fit the gradients of some `fields` by those of the harmonic polynomials, by least squares.

    Both arrays are (points, 3, harmonics). The result has "P" and "missed", as in `baseline_fields`. A field of degree
    n takes harmonics only up to degree n + 4, since higher ones would fit the discretisation error.
    """
    polynomials = polynomials.reshape(-1, polynomials.shape[2])
    fields = fields.reshape(-1, fields.shape[2])
    degree = harmonics.degree_of(polynomials.T)
    norms = np.linalg.norm(polynomials, axis=0)
    basis = polynomials[:, 1:] / norms[1:]
    gram = basis.T @ basis + 1e-10 * np.eye(basis.shape[1])
    products = basis.T @ fields
    matrix = np.diag(np.arange(len(norms)) == 0).astype(fields.dtype)
    for n in range(1, degree + 1):
        count = harmonics.count(min(n + 4, degree))
        block = harmonics.block(n)
        matrix[1:count, block] = np.linalg.solve(gram[: count - 1, : count - 1], products[: count - 1, block])
    matrix[1:] /= norms[1:, None]
    degree_one = slice(1, 4)
    residual = polynomials @ matrix[:, degree_one] - fields[:, degree_one]
    return {"P": matrix, "missed": np.linalg.norm(residual) / np.linalg.norm(fields[:, degree_one])}

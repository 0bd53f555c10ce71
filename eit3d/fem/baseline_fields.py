"""A baseline in the ball: its data, and its fields in terms of the harmonic polynomials."""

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
    """A baseline's D in the ball, and with the default `order` its P. Collective.

    Where the change may lie, its fields times √γ₀ are the harmonic polynomials times P, but for the share `missed`.
    """
    phantom = baseline.phantom
    recipe = MeshRecipe.for_phantom(phantom, ForwardSettings().mesh_size)
    model = BallForward(recipe, comm, degree, order=order or BallForward.ORDER)

    def compute() -> Arrays:
        from eit3d.fem.dtn import scatter

        found = scatter(model.space, phantom, degree, with_fields=not order)
        if order:
            return {"D": found.matrix}
        points = Samples.of(baseline.room(UNIT_BALL)).points
        known = np.asarray(model.known_gradients(points))
        fields = known + model.space.gradients([found.fields], points)
        fields = fields * np.sqrt(phantom.relative(points))[:, None, None]
        return {"D": found.matrix} | on_root(comm, lambda: _in_harmonics(known, fields))

    return cached(comm, "data", (recipe, baseline.key, degree, order), compute)


def _in_harmonics(known: Array, fields: Array) -> Arrays:
    """By least squares on gradients. A field takes degrees only a little above its own, or it would fit errors."""
    known, fields = (each.reshape(-1, each.shape[2]) for each in (known, fields))
    degree, sizes = harmonics.degree_of(known.T), np.linalg.norm(known, axis=0)
    basis = known[:, 1:] / sizes[1:]
    gram, products = basis.T @ basis + 1e-10 * np.eye(basis.shape[1]), basis.T @ fields
    matrix = np.diag(np.arange(len(sizes)) == 0).astype(fields.dtype)
    for n in range(1, degree + 1):
        count, own = harmonics.count(min(n + 4, degree)), harmonics.block(n)
        matrix[1:count, own] = np.linalg.solve(gram[: count - 1, : count - 1], products[: count - 1, own])
    matrix[1:] /= sizes[1:, None]
    low = slice(1, 4)
    return {
        "P": matrix,
        "missed": np.linalg.norm(known @ matrix[:, low] - fields[:, low]) / np.linalg.norm(fields[:, low]),
    }

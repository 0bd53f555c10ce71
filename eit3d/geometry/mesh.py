"""A tetrahedral mesh as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np
import scipy

from eit3d.runtime.arrays import Array

EDGES = np.array([(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)])
"""The corners between which the nodes 4 to 9 of a quadratic cell lie."""
FACE_NODES = np.array([(1, 2, 3, 5, 8, 9), (0, 2, 3, 6, 7, 8), (0, 1, 3, 4, 7, 9), (0, 1, 2, 4, 5, 6)])
FACES = FACE_NODES[:, :3]
_REMEMBERED = 1_000, 40_000
"""Fewer points than these are quick to locate again, and more would take much room."""
_LINEAR = np.vstack([-np.ones(3), np.eye(3)])


@dataclass(frozen=True, eq=False)
class Mesh:
    """`points` (P, 3), and `cells` of 4, 10 or 20 nodes in Gmsh's order.

    `regions` has 0 for each background cell, k for a cell of the k-th inclusion, and −k for one of the vessel's own
    k-th region. `electrodes` has k for each point on the k-th electrode, and 0 for the others.
    """

    points: Array
    cells: Array
    regions: Array
    electrodes: Array

    @property
    def order(self) -> int:
        """The polynomial degree of the cells' geometry."""
        return {4: 1, 10: 2, 20: 3}[self.cells.shape[1]]

    @cached_property
    def boundary_faces(self) -> Array:
        """The corners (F, 3) of the triangles that belong to one cell only."""
        return outer_faces(self.cells)

    @property
    def boundary_sides(self) -> tuple[Array, Array]:
        """The cell of each of those, and which of its `FACES` it is."""
        return np.divmod(unshared(self.cells[:, FACES].reshape(-1, 3)), len(FACES))

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Points (Q, 3) and weights (Q,) for integrals over a quadratic mesh, 14 to a cell."""
        _, gradients, weights = _reference_cell()
        a, b, c = (self.points[self.cells].transpose(0, 2, 1) @ gradients).transpose(0, 1, 3, 2)
        return self.sample(self.points), (np.abs((np.cross(a, b) * c).sum(axis=-1)) * weights).ravel()

    def placed(self, factor: float, center: Array) -> "Mesh":
        """The mesh stretched by `factor` about the origin, which then moves to `center`."""
        return self if factor == 1 and not center.any() else replace(self, points=factor * self.points + center)

    def split_by_region(self) -> tuple["Mesh", Array]:
        """The mesh with a point of its own for each region that meets there, so that a field can jump, and theirs."""
        count = len(self.points)
        pairs, cells = np.unique(self.regions[:, None].astype(int) * count + self.cells, return_inverse=True)
        regions, old = np.divmod(pairs, count)
        return Mesh(self.points[old], cells.reshape(self.cells.shape), self.regions, self.electrodes[old]), regions

    def sample(self, values: Array) -> Array:
        """Values at the points of a quadratic mesh, interpolated to the points of `quadrature`."""
        shapes, _, _ = _reference_cell()
        return np.einsum("cn...,nq->cq...", values[self.cells], shapes, optimize=True).reshape(-1, *values.shape[1:])

    def kept_positive(self, values: Array) -> Array:
        """Positive values, raised at the middles of those edges along which a parabola could dip to 0.

        A quadratic is positive in a cell if its Bernstein coefficients are. That of an edge is 2m − (a + b)/2.
        Complex values keep their phases.
        """
        if np.iscomplexobj(values):
            return self.kept_positive(np.abs(values)) * np.exp(1j * np.angle(values))
        ends, middles, raised = values[self.cells[:, EDGES]], self.cells[:, 4:], values.copy()
        raised[middles] = np.maximum(values[middles], (ends.sum(axis=-1) + 0.1 * ends.min(axis=-1)) / 4)
        return raised

    def kept_within(self, values: Array) -> Array:
        """Real values whose parabolas stay between the least and the largest, by the same coefficients."""
        ends, middles, kept = values[self.cells[:, EDGES]].mean(axis=-1), self.cells[:, 4:], values.copy()
        kept[middles] = np.clip(values[middles], (ends + values.min()) / 2, (ends + values.max()) / 2)
        return kept

    @cached_property
    def _locator(self) -> tuple[Array, Array, "scipy.spatial.KDTree"]:
        corners = self.points[self.cells[:, :4]]
        return corners, np.linalg.inv(corners[:, 1:] - corners[:, :1]), scipy.spatial.KDTree(corners.mean(axis=1))

    def interpolation(self, points: Array, curved: bool = False) -> "scipy.sparse.csr_array":
        """The matrix (Q, P) that takes values on a quadratic mesh to any `points` in or next to it.

        Unless they are to be `curved`, cells count as straight, which is exact but for those at a curved surface.
        """
        if _REMEMBERED[0] < len(points) and max(len(points), len(self.points)) < _REMEMBERED[1]:
            content = curved, *(each.tobytes() for each in (self.points, self.cells, points))
            return _remembered(_Request(content, partial(self._interpolation, points, curved)))
        return self._interpolation(points, curved)

    def _interpolation(self, points: Array, curved: bool) -> "scipy.sparse.csr_array":
        cells, shares = self.locate(points)
        if curved:
            shares = self._in_curved_cells(points, self.points[self.cells[cells]], shares)
        return self._rows(cells, shape_functions(shares))

    def locate_curved(self, points: Array) -> tuple[Array, Array]:
        """What `locate` gives, for the cells as they are curved."""
        (cells, shares), lost = self.locate(points), np.arange(len(points))
        for last in (False, False, True):
            nodes = self.points[self.cells[cells[lost]]]
            curved = np.abs(nodes[:, 4:] - nodes[:, EDGES].mean(axis=2)).max(axis=(1, 2), initial=0) > 1e-12
            lost, nodes = lost[curved], nodes[curved]
            shares[lost] = self._in_curved_cells(points[lost], nodes, shares[lost])
            if not last:  # With straight sides, those coordinates lead into the neighbour that has the point.
                lost, nodes = lost[beyond := shares[lost].min(axis=1) < -1e-9], nodes[beyond]
                cells[lost], shares[lost] = self.locate(np.einsum("pn,pni->pi", shares[lost], nodes[:, :4]))
        return cells, np.maximum(shares, 0) / np.maximum(shares, 0).sum(axis=1, keepdims=True)

    def _in_curved_cells(self, points: Array, nodes: Array, straight: Array) -> Array:
        """By Newton's method. The `straight` coordinates stay where that ends far outside the cell, or nowhere."""
        shares = straight
        for _ in range(4):
            missed = points - np.einsum("pn,pni->pi", shape_functions(shares), nodes)
            jacobians = (_slopes(shares) @ nodes).mT
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(3)
            shares = np.clip(shares + np.linalg.solve(jacobians, missed[..., None])[..., 0] @ _LINEAR.T, -1, 2)
        is_sound = (shares.min(axis=1) > -0.2) & (np.abs(shares.sum(axis=1) - 1) < 1e-9)
        return np.where(is_sound[:, None], shares, straight)

    def differentiation(self, points: Array) -> "scipy.sparse.csr_array":
        """The matrix (3 Q, P) that takes such values to their gradients at `points`, one point after the other."""
        cells, shares = self.locate(points)
        nodes, slopes = self.points[self.cells[cells]], _slopes(shares)
        return self._rows(np.repeat(cells, 3), np.linalg.solve(slopes @ nodes, slopes).reshape(-1, 10))

    def _rows(self, cells: Array, weights: Array) -> "scipy.sparse.csr_array":
        starts = 10 * np.arange(len(cells) + 1)
        return scipy.sparse.csr_array(
            (weights.ravel(), self.cells[cells].ravel(), starts), (len(cells), len(self.points))
        )

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point, and its barycentric coordinates (Q, 4) there."""
        corners, inverses, tree = self._locator
        cells, shares = np.zeros(len(points), int), np.full((len(points), 4), -np.inf)
        for count in (4, 32):
            lost = np.flatnonzero(shares.min(axis=1) < -1e-9)
            near = tree.query(points[lost], min(count, len(corners)))[1].reshape(len(lost), min(count, len(corners)))
            local = np.einsum("pki,pkij->pkj", points[lost, None] - corners[near, 0], inverses[near])
            local = np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1)
            best = np.arange(len(lost)), local.min(axis=-1).argmax(axis=1)
            cells[lost], shares[lost] = near[best], local[best]
        return cells, np.maximum(shares, 0) / np.maximum(shares, 0).sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class _Request:
    content: tuple[object, ...]
    compute: Callable[[], "scipy.sparse.csr_array"] = field(compare=False)


@lru_cache(3)
def _remembered(request: _Request) -> "scipy.sparse.csr_array":
    """Each check of an image, and each case of a study, asks for the same points again."""
    return request.compute()


def shape_functions(shares: Array) -> Array:
    """The quadratic shape functions (Q, 10) at barycentric coordinates (Q, 4)."""
    return np.hstack([shares * (2 * shares - 1), 4 * shares[:, EDGES].prod(axis=-1)])


def _slopes(shares: Array) -> Array:
    """Their derivatives (Q, 3, 10) by the last three coordinates."""
    first, second = EDGES.T
    at_edges = shares[:, first, None] * _LINEAR[second] + shares[:, second, None] * _LINEAR[first]
    return np.hstack([(4 * shares[..., None] - 1) * _LINEAR, 4 * at_edges]).mT


def outer_faces(cells: Array) -> Array:
    """The corners (F, 3) of the triangles that belong to just one of some tetrahedra."""
    faces = np.sort(cells[:, FACES].reshape(-1, 3), axis=1)
    return faces[unshared(faces)]


def unshared(triangles: Array) -> Array:
    """The indices of those `triangles` (T, 3) that have their corners alone."""
    _, firsts, counts = np.unique(np.sort(triangles, axis=1), axis=0, return_index=True, return_counts=True)
    return firsts[counts == 1]


@cache
def _reference_cell() -> tuple[Array, Array, Array]:
    """Quadratic shape functions (10, 14), their gradients (3, 1, 10, 14) and the weights of a rule of degree 5."""
    import basix

    cell = basix.CellType.tetrahedron
    points, weights = basix.make_quadrature(cell, 5, rule=basix.QuadratureType.xiao_gimbutas)
    element, corners = basix.create_element(basix.ElementFamily.P, cell, 2), basix.geometry(cell)
    nodes = np.vstack([corners, corners[EDGES].mean(axis=1)])
    order = element.tabulate(0, nodes)[0, :, :, 0].argmax(axis=1)  # Basix numbers the edges otherwise than Gmsh.
    table = element.tabulate(1, points)[:, :, order, 0].mT
    return table[0], table[1:, None], weights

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
_MIRRORED = [1, 0, 2, 3, 4, 6, 5, 9, 8, 7]
"""The nodes of a quadratic cell whose first two corners are exchanged."""
_REMEMBERED = 1_000, 60_000
"""Fewer points than these are quick to locate again, and more would take much room."""
_WALK = 12
"""A point that is not found within so many cells, or that meets a wall, is sought among the nearest ones."""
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

    @property
    def has_overlaps(self) -> bool:
        """Whether some triangle is a face of more than two cells."""
        repeats = _sorted(self.cells[:, FACES].reshape(-1, 3))[1]
        return bool((repeats[1:] & repeats[:-1]).any())

    @property
    def right_handed_cells(self) -> Array:
        """The quadratic cells, with their corners in the order that gives each a positive volume."""
        corners = self.points[self.cells[:, :4]]
        is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        return np.where(is_mirrored[:, None], self.cells[:, _MIRRORED], self.cells)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Points (Q, 3) and weights (Q,) for integrals over a quadratic mesh, 14 to a cell."""
        _, gradients, weights = _reference_cell()
        nodes = self.points.T[:, self.cells]
        (a, b, c), (d, e, f), (g, h, i) = nodes @ gradients
        volumes = np.abs(a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)) * weights
        return self.sample(self.points), volumes.ravel()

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
    def _locator(self) -> tuple["scipy.spatial.KDTree", Array, Array]:
        """The cells' middles, maps (C, 4, 4) from (x, y, z, 1) to barycentric coordinates, and neighbours."""
        corners = self.points[self.cells[:, :4]]
        a, b, c = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
        normals = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        slopes = _LINEAR @ normals / (a * normals[:, 0]).sum(axis=1)[:, None, None]
        maps = np.concatenate([slopes, np.eye(4)[:, :1] - slopes @ corners[:, 0, :, None]], axis=2)
        order, repeats = _sorted(self.cells[:, FACES].reshape(-1, 3))
        first, second, neighbours = order[:-1][repeats], order[1:][repeats], np.full(len(order), -1)
        neighbours[first], neighbours[second] = second // 4, first // 4
        return scipy.spatial.KDTree(corners.mean(axis=1), balanced_tree=False), maps, neighbours.reshape(-1, 4)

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
        return self.rows(cells, shape_functions(shares))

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
        return self.rows(np.repeat(cells, 3), np.linalg.solve(slopes @ nodes, slopes).reshape(-1, 10))

    def rows(self, cells: Array, weights: Array) -> "scipy.sparse.csr_array":
        """The matrix (Q, P) whose rows have these `weights` (Q, 10) at the nodes of some `cells`."""
        starts = 10 * np.arange(len(cells) + 1)
        return scipy.sparse.csr_array(
            (weights.ravel(), self.cells[cells].ravel(), starts), (len(cells), len(self.points))
        )

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point, and its barycentric coordinates (Q, 4) there."""
        tree, maps, neighbours = self._locator
        whole = np.column_stack([points, np.ones(len(points))])
        cells, shares, walking = tree.query(points, eps=1)[1], np.empty_like(whole), np.arange(len(points))
        for step in range(_WALK):  # Each goes on through the face that it lies farthest beyond.
            shares[walking] = local = np.einsum("pij,pj->pi", maps[cells[walking]], whole[walking])
            onward = neighbours[cells[walking], local.argmin(axis=1)]
            going = (local.min(axis=1) < -1e-9) & (onward >= 0) & (step < _WALK - 1)
            cells[walking := walking[going]] = onward[going]
        lost, count = np.flatnonzero(shares.min(axis=1) < -1e-9), min(32, len(maps))
        near = tree.query(points[lost], count)[1].reshape(len(lost), count)
        local = np.einsum("pkij,pj->pki", maps[near], whole[lost])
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
    order, repeats = _sorted(triangles)
    return order[~(np.append(repeats, False) | np.append(False, repeats))[: len(order)]]


def _sorted(triangles: Array) -> tuple[Array, Array]:
    """An order of `triangles` (T, 3) by their corners, and whether each in it has the corners of the next."""
    corners = np.sort(triangles, axis=1).astype(np.int64)
    keys = corners[:, 0] << 32 | corners[:, 1]
    order = np.lexsort((corners[:, 2], keys))
    return order, (np.diff(keys[order]) == 0) & (np.diff(corners[order, 2]) == 0)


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

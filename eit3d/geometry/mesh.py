"""A tetrahedral mesh as plain arrays, with quadrature, point location and interpolation on quadratic cells.

In shapes, P counts the mesh's points, C its cells, and Q the points at which a field is evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np
import scipy

from eit3d.runtime.arrays import Array, by_parts

EDGES = np.array([(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)])
"""The corners between which the nodes 4 to 9 of a quadratic cell lie."""
FACE_NODES = np.array([(1, 2, 3, 5, 8, 9), (0, 2, 3, 6, 7, 8), (0, 1, 3, 4, 7, 9), (0, 1, 2, 4, 5, 6)])
"""The nodes (4, 6) of the face opposite each corner of a quadratic cell: three corners, then three edge nodes."""
FACES = FACE_NODES[:, :3]
"""The corners (4, 3) of the face opposite each corner of a cell."""
_MIRRORED = [1, 0, 2, 3, 4, 6, 5, 9, 8, 7]
"""The nodes of a quadratic cell whose first two corners are exchanged."""
_CACHED_SIZES = 1_000, 60_000
"""The numbers of points between which an interpolation is cached. Fewer are quick to locate, and more fill memory."""
_WALK_STEPS = 12
"""The most cells that a walk towards a point visits. If it fails or meets a wall, the nearest cells are searched."""
_LINEAR = np.vstack([-np.ones(3), np.eye(3)])
"""The derivatives (4, 3) of the four barycentric coordinates with respect to the last three."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """A tetrahedral mesh of `points` (P, 3), and C `cells` of 4, 10 or 20 nodes in Gmsh's order.

    `regions` (C,) has 0 for each background cell, k for a cell of the k-th inclusion, and −k for one of the vessel's
    own k-th region. `electrodes` (P,) has k for each point on the k-th electrode, and 0 for the others.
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
        """The cell (F,) that owns each of the `boundary_faces`, and the face's index (F,) among that cell's `FACES`."""
        return np.divmod(unshared(self.cells[:, FACES].reshape(-1, 3)), len(FACES))

    @property
    def inner_sides(self) -> Array:
        """The two sides (2, F) of each triangle that two cells share, as 4 × the cell + the index among its `FACES`."""
        order, repeats = _sort_triangles(self.cells[:, FACES].reshape(-1, 3))
        return np.array([order[:-1][repeats], order[1:][repeats]])

    @property
    def has_overlaps(self) -> bool:
        """Whether some triangle is a face of more than two cells."""
        repeats = _sort_triangles(self.cells[:, FACES].reshape(-1, 3))[1]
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
        """Duplicate the points at which regions meet, one copy for each region, so that a field can jump there.

        Returns the new mesh, and the region of each of its points.
        """
        count = len(self.points)
        pairs, cells = np.unique(self.regions[:, None].astype(int) * count + self.cells, return_inverse=True)
        regions, old = np.divmod(pairs, count)
        return Mesh(self.points[old], cells.reshape(self.cells.shape), self.regions, self.electrodes[old]), regions

    def sample(self, values: Array) -> Array:
        """Interpolate nodal `values` (P, ...) on a quadratic mesh to the points of its `quadrature`, (Q, ...)."""
        shapes, _, _ = _reference_cell()
        return np.einsum("cn...,nq->cq...", values[self.cells], shapes, optimize=True).reshape(-1, *values.shape[1:])

    def kept_positive(self, values: Array) -> Array:
        """Raise positive nodal `values` (P,) at edge midpoints where their quadratic interpolant could dip to 0.

        A quadratic is positive in a cell if its Bernstein coefficients are. An edge with the values a and b at its ends
        and m at its midpoint has the coefficient 2m − (a + b)/2. Complex values keep their phases.
        """
        if np.iscomplexobj(values):
            return self.kept_positive(np.abs(values)) * np.exp(1j * np.angle(values))
        ends = values[self.cells[:, EDGES]]
        middles = self.cells[:, 4:]
        raised = values.copy()
        raised[middles] = np.maximum(values[middles], (ends.sum(axis=-1) + 0.1 * ends.min(axis=-1)) / 4)
        return raised

    def kept_within(self, values: Array) -> Array:
        """Clip real nodal `values` (P,) at edge midpoints, so that their quadratic interpolant stays in their range.

        The bound is on the Bernstein coefficients, as in `kept_positive`.
        """
        end_means = values[self.cells[:, EDGES]].mean(axis=-1)
        middles = self.cells[:, 4:]
        kept = values.copy()
        kept[middles] = np.clip(values[middles], (end_means + values.min()) / 2, (end_means + values.max()) / 2)
        return kept

    @cached_property
    def _locator(self) -> tuple["scipy.spatial.KDTree", Array, Array]:
        """The search structures of `locate`.

        They are a tree of the cells' centres, the maps (C, 4, 4) from (x, y, z, 1) to barycentric coordinates, and the
        neighbour (C, 4) across each face, which is −1 at the wall.
        """
        corners = self.points[self.cells[:, :4]]
        a, b, c = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
        normals = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        slopes = _LINEAR @ normals / (a * normals[:, 0]).sum(axis=1)[:, None, None]
        maps = np.concatenate([slopes, np.eye(4)[:, :1] - slopes @ corners[:, 0, :, None]], axis=2)
        first, second = self.inner_sides
        neighbours = np.full(4 * len(self.cells), -1)
        neighbours[first], neighbours[second] = second // 4, first // 4
        return scipy.spatial.KDTree(corners.mean(axis=1), balanced_tree=False), maps, neighbours.reshape(-1, 4)

    def interpolation(self, points: Array, curved: bool = False) -> "scipy.sparse.csr_array":
        """The matrix (Q, P) that interpolates values on a quadratic mesh to `points` (Q, 3) in or next to it.

        Unless `curved` is set, cells count as straight, which is exact except for those at a curved surface.
        """
        if _CACHED_SIZES[0] < len(points) and max(len(points), len(self.points)) < _CACHED_SIZES[1]:
            content = curved, *(array.tobytes() for array in (self.points, self.cells, points))
            return _cached_interpolation(_Request(content, partial(self._interpolation, points, curved)))
        return self._interpolation(points, curved)

    def _interpolation(self, points: Array, curved: bool) -> "scipy.sparse.csr_array":
        cells, barycentric = self.locate(points)
        if curved:
            barycentric = self._in_curved_cells(points, self.points[self.cells[cells]], barycentric)
        return self.rows(cells, shape_functions(barycentric))

    def locate_curved(self, points: Array) -> tuple[Array, Array]:
        """The cell (Q,) that holds each of the `points`, and barycentric coordinates (Q, 4), allowing for curvature."""
        cells, barycentric = self.locate(points)
        pending = np.arange(len(points))
        for last in (False, False, True):
            nodes = self.points[self.cells[cells[pending]]]
            curved = np.abs(nodes[:, 4:] - nodes[:, EDGES].mean(axis=2)).max(axis=(1, 2), initial=0) > 1e-12
            pending, nodes = pending[curved], nodes[curved]
            barycentric[pending] = self._in_curved_cells(points[pending], nodes, barycentric[pending])
            if not last:  # With straight sides, those coordinates lead into the neighbour that has the point.
                beyond = barycentric[pending].min(axis=1) < -1e-9
                pending, nodes = pending[beyond], nodes[beyond]
                cells[pending], barycentric[pending] = self.locate(
                    np.einsum("pn,pni->pi", barycentric[pending], nodes[:, :4])
                )
        barycentric = np.maximum(barycentric, 0)
        return cells, barycentric / barycentric.sum(axis=1, keepdims=True)

    def _in_curved_cells(self, points: Array, nodes: Array, straight: Array) -> Array:
        """The barycentric coordinates (Q, 4) of `points` in curved cells with `nodes` (Q, 10, 3), by Newton's method.

        It starts from the coordinates in the `straight` cells, and keeps those if it fails or ends far outside the
        cell.
        """
        barycentric = straight
        for _ in range(4):
            residuals = points - np.einsum("pn,pni->pi", shape_functions(barycentric), nodes)
            jacobians = (_shape_derivatives(barycentric) @ nodes).mT
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(3)
            step = np.linalg.solve(jacobians, residuals[..., None])[..., 0]
            barycentric = np.clip(barycentric + step @ _LINEAR.T, -1, 2)
        is_sound = (barycentric.min(axis=1) > -0.2) & (np.abs(barycentric.sum(axis=1) - 1) < 1e-9)
        return np.where(is_sound[:, None], barycentric, straight)

    def differentiation(self, points: Array) -> "scipy.sparse.csr_array":
        """The matrix (3 Q, P) from values on a quadratic mesh to their gradients at `points`, three rows to a point."""
        return self.differentiation_in(*self.locate(points))

    def differentiation_in(self, cells: Array, barycentric: Array) -> "scipy.sparse.csr_array":
        """The matrix of `differentiation`, for points with `barycentric` coordinates (Q, 4) in some `cells` (Q,)."""
        nodes = self.points[self.cells[cells]]
        derivatives = _shape_derivatives(barycentric)
        return self.rows(np.repeat(cells, 3), np.linalg.solve(derivatives @ nodes, derivatives).reshape(-1, 10))

    def rows(self, cells: Array, weights: Array) -> "scipy.sparse.csr_array":
        """The sparse matrix (Q, P) whose row q has the ten `weights[q]` at the nodes of the cell `cells[q]`."""
        starts = 10 * np.arange(len(cells) + 1)
        return scipy.sparse.csr_array(
            (weights.ravel(), self.cells[cells].ravel(), starts), (len(cells), len(self.points))
        )

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell (Q,) that holds each of the `points` (Q, 3), and the barycentric coordinates (Q, 4) there.

        Cells count as straight. A point outside the mesh gets a nearby cell, and coordinates that are clipped to it.
        """
        tree, maps, neighbours = self._locator
        homogeneous = np.column_stack([points, np.ones(len(points))])
        cells = tree.query(points, eps=1)[1]
        barycentric = np.empty_like(homogeneous)
        walking = np.arange(len(points))
        for step in range(_WALK_STEPS):  # Each point walks on through the face that it lies farthest beyond.
            barycentric[walking] = local = np.einsum("pij,pj->pi", maps[cells[walking]], homogeneous[walking])
            onward = neighbours[cells[walking], local.argmin(axis=1)]
            going = (local.min(axis=1) < -1e-9) & (onward >= 0) & (step < _WALK_STEPS - 1)
            walking = walking[going]
            cells[walking] = onward[going]
        lost = np.flatnonzero(barycentric.min(axis=1) < -1e-9)
        count = min(32, len(maps))
        near = tree.query(points[lost], count)[1].reshape(len(lost), count)
        local = np.einsum("pkij,pj->pki", maps[near], homogeneous[lost])
        best = np.arange(len(lost)), local.min(axis=-1).argmax(axis=1)
        cells[lost], barycentric[lost] = near[best], local[best]
        barycentric = np.maximum(barycentric, 0)
        return cells, barycentric / barycentric.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class _Request:
    """A key for `lru_cache` that is compared by its `content` alone, with the function to `compute` on a miss."""

    content: tuple[object, ...]
    compute: Callable[[], "scipy.sparse.csr_array"] = field(compare=False)


@lru_cache(3)
def _cached_interpolation(request: _Request) -> "scipy.sparse.csr_array":
    """Compute or reuse an interpolation matrix. Checks of an image, and cases of a study, repeat the same points."""
    return request.compute()


def shape_functions(barycentric: Array) -> Array:
    """The quadratic shape functions (Q, 10) at barycentric coordinates (Q, 4)."""
    return np.hstack([barycentric * (2 * barycentric - 1), 4 * barycentric[:, EDGES].prod(axis=-1)])


def _shape_derivatives(barycentric: Array) -> Array:
    """The derivatives (Q, 3, 10) of the quadratic shape functions by the last three of the coordinates (Q, 4)."""
    first, second = EDGES.T
    at_edges = barycentric[:, first, None] * _LINEAR[second] + barycentric[:, second, None] * _LINEAR[first]
    return np.hstack([(4 * barycentric[..., None] - 1) * _LINEAR, 4 * at_edges]).mT


def outer_faces(cells: Array) -> Array:
    """The corners (F, 3) of the triangles that belong to just one of some tetrahedra."""
    faces = np.sort(cells[:, FACES].reshape(-1, 3), axis=1)
    return faces[unshared(faces)]


def unshared(triangles: Array) -> Array:
    """The indices of the `triangles` (T, 3) whose three corners no other triangle has."""
    order, repeats = _sort_triangles(triangles)
    return order[~(np.append(repeats, False) | np.append(False, repeats))[: len(order)]]


def _sort_triangles(triangles: Array) -> tuple[Array, Array]:
    """The order (T,) that sorts `triangles` (T, 3) by their corners, and whether each then equals the next (T − 1,)."""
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
    element = basix.create_element(basix.ElementFamily.P, cell, 2)
    corners = basix.geometry(cell)
    nodes = np.vstack([corners, corners[EDGES].mean(axis=1)])
    order = element.tabulate(0, nodes)[0, :, :, 0].argmax(axis=1)  # Basix numbers the edges otherwise than Gmsh.
    table = element.tabulate(1, points)[:, :, order, 0].mT
    return table[0], table[1:, None], weights


def interpolate_within_range(matrix: "scipy.sparse.csr_array", values: Array) -> Array:
    """Take real or complex `values` to other points by an interpolation `matrix`, without overshoot.

    Quadratic cells can overshoot between their points, so each part is clipped to the range that it had.
    """
    return by_parts(lambda part: np.clip(matrix @ part, part.min(), part.max()), values)

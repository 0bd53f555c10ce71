"""Finding where a conductivity function γ jumps or is steep, and refining and cutting a mesh to follow it there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.cutting import SNAP, edges_of, split
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.shapes import Shape
from eit3d.geometry.voxels import Voxels
from eit3d.runtime.arrays import Array

_VOXELS = 80**3
"""The number of voxels in the domain's bounding box on which the function is searched."""
_SAMPLES = 32
"""The number of intervals into which a mesh's edge is divided in the search for jumps along it."""
_JUMP = 0.05
"""The least change of log γ between neighbouring samples that can count as a jump."""
_HALVINGS = 3
"""The number of bisections of a voxel's step after which over half of a change must remain, for it to be a jump."""
_PER_CELL = 1.5
"""The largest change of a smooth log γ that one edge may span."""
_ROUND = 0.4
"""The longest edge at a surface where γ jumps, as a share of that surface's radius."""
_GROWTH = 0.8
"""The rate at which the allowed edge length grows with the distance from a jump or a steep place."""
_THIN = 2.0
"""The largest squared edge length at a thin layer, over its radius times its thickness. It bounds the edge's sag."""
_LONGEST = 0.2
"""The default edge length of a function's mesh before any refinement, in radii of the domain."""
_CUT_BUDGET = 5
"""The limit on the number of cells after cutting, as a multiple of the limit after refining."""
_LAYER_SPLITS = 3
"""The most rounds in which edges that pass right through a layer are split within it."""


@dataclass(frozen=True, eq=False)
class Variations:
    """The places where a conductivity `function` changes fast, found on a grid with the spacing `step`.

    At each of the `points` (P, 3), `lengths` (P,) has the longest edge that a mesh may have, and `jump` (P,) says
    whether the function is discontinuous or only steep. `is_piecewise_constant` says that it changes by jumps alone.
    """

    function: Callable[[Array], Array]
    points: Array
    lengths: Array
    jump: Array
    step: float
    is_piecewise_constant: bool
    is_layered: bool
    """Whether most of the jumps belong to thin layers: those thinner than a quarter of their radius."""

    @classmethod
    def of(cls, function: Callable[[Array], Array], domain: Shape) -> "Variations":
        """Search a `function` over a `domain`. Features much smaller than a fortieth of its radius may be missed."""
        voxels = Voxels.mask_of(domain, _VOXELS)
        indices = np.argwhere(voxels.values)
        step = float(voxels.steps.max())
        points = voxels.corner + indices * voxels.steps
        numbers = np.full(voxels.values.shape, -1)
        numbers[voxels.values] = np.arange(len(points))

        # The pairs of neighbouring voxels between which log γ changes much.
        stacks = (np.moveaxis(numbers, axis, 0) for axis in range(3))
        pairs = np.vstack([np.column_stack([stack[:-1].ravel(), stack[1:].ravel()]) for stack in stacks])
        pairs = pairs[pairs.min(axis=1) >= 0]
        first, second = logarithm(function(points))[pairs.T]
        changes = np.abs(first - second)
        is_flat = not ((changes > 1e-9) & (changes <= _JUMP)).any()
        is_steep = changes > _JUMP
        pairs, changes = pairs[is_steep], changes[is_steep]

        # Bisection tells jumps from smooth slopes.
        starts, ends = points[pairs[:, 0]], points[pairs[:, 1]]
        shares, peaks = _steepest(
            function, lambda at: starts + at[:, None] * (ends - starts), np.zeros(len(pairs)), 1, _HALVINGS
        )
        points = starts + shares[:, None] * (ends - starts)
        jump = peaks > 0.5
        lengths = _PER_CELL * step / 2**_HALVINGS / np.maximum(peaks * changes, 1e-9)

        # Connected jumps form a surface, whose radius and thickness set the edge length there.
        marked = np.zeros(numbers.shape, bool)
        marked[*indices[pairs[jump].ravel()].T] = True
        surfaces = scipy.ndimage.label(marked, np.ones((3, 3, 3)))[0]
        widths = [[span.stop - span.start - 1 for span in box] for box in scipy.ndimage.find_objects(surfaces)]
        radii = np.cbrt(np.prod(np.reshape(widths, (-1, 3)).clip(2) * voxels.steps, axis=1)) / 2
        surface_of = surfaces[*indices[pairs[jump, 0]].T] - 1
        thicknesses = _layer_thicknesses(function, domain, points[jump], (ends - starts)[jump], surface_of)
        lengths[jump] = np.minimum(_ROUND * radii, np.sqrt(_THIN * radii * thicknesses))[surface_of]
        is_layered = bool(2 * np.sum(thicknesses[surface_of] < radii[surface_of] / 4) > len(surface_of))
        return cls(function, points, lengths, jump, step, is_flat and bool(jump.all()), is_layered)

    @property
    def is_rough(self) -> bool:
        """Whether the function jumps, or is too steep for the edges of a mesh that is not refined."""
        return bool((self.jump | (self.lengths < _LONGEST)).any())

    def adapt_mesh(self, mesh: Mesh, factor: float, most_cells: float) -> tuple[Mesh, Array]:
        """Refine a `mesh` to edges of `factor` times the `lengths`, and cut its cells along the jumps.

        Refinement stops before it would exceed `most_cells`, and the cut is left out if it would exceed `_CUT_BUDGET`
        times that. Returns the new mesh, and a mask (C,) of the cells that touch a cut.
        """
        if not len(self.points):
            return mesh, np.zeros(len(mesh.cells), bool)
        tree = scipy.spatial.KDTree(self.points)
        while True:
            edges, lengths, distances, nearest = _edges_and_distances(mesh, tree)
            allowed = factor * self.lengths[nearest] + _GROWTH * np.maximum(distances - lengths / 2, 0)
            long = _with_longest(mesh, edges, lengths, lengths > allowed)
            if not len(long) or len(mesh.cells) + 4 * len(long) > most_cells:
                break
            mesh = split(mesh, edges[long, :2], np.full(len(long), 0.5))[0]
        return self._cut(mesh, most_cells) if self.jump.any() else (mesh, np.zeros(len(mesh.cells), bool))

    def _cut(self, mesh: Mesh, most_cells: float) -> tuple[Mesh, Array]:
        """Split the edges where they cross jumps. Returns the mesh, and a mask (C,) of the cells that touch a cut."""
        tree = scipy.spatial.KDTree(self.points[self.jump])
        for attempt in range(_LAYER_SPLITS + 1):
            edges, lengths, distances, _ = _edges_and_distances(mesh, tree)
            edges = edges[distances < lengths / 2 + 2 * self.step]
            rows, shares = self._crossings(mesh.points[edges])
            if len(mesh.cells) + 4 * len(rows) > _CUT_BUDGET * most_cells:
                return mesh, np.zeros(len(mesh.cells), bool)
            crossed_twice = np.flatnonzero((rows[1:] == rows[:-1]) & (np.diff(shares) > 3 * SNAP))
            crossed_twice = crossed_twice[np.unique(rows[crossed_twice], return_index=True)[1]]
            if attempt == _LAYER_SPLITS or not len(crossed_twice):
                break
            mesh = split(mesh, edges[rows[crossed_twice], :2], (shares[crossed_twice] + shares[crossed_twice + 1]) / 2)[
                0
            ]
        on_jump = np.zeros(len(mesh.points), bool)
        on_jump[edges[rows, :2][np.column_stack([shares, 1 - shares]) < SNAP]] = True
        inner = (shares >= SNAP) & (shares <= 1 - SNAP)
        rows, first = np.unique(rows[inner], return_index=True)
        mesh, _, old = split(mesh, edges[rows, :2], shares[inner][first])
        return mesh, np.where(old < 0, True, on_jump[old])[mesh.cells[:, :4]].any(axis=1)

    def _crossings(self, nodes: Array) -> tuple[Array, Array]:
        """Find the jumps along quadratic edges with these `nodes` (E, 3, 3): the two ends, then the middle.

        Returns the edge of each jump, and the fraction of the way along it, sorted by edge and then by fraction.
        """

        def along(edge_nodes: Array, at: Array) -> Array:
            weights = np.stack([(1 - at) * (1 - 2 * at), at * (2 * at - 1), 4 * at * (1 - at)], axis=-1)
            return np.einsum("...n,...ni->...i", weights, edge_nodes)

        places = along(nodes[:, None], np.linspace(0, 1, _SAMPLES + 1)[None])
        values = logarithm(self.function(places.reshape(-1, 3))).reshape(places.shape[:2])
        changes = np.abs(np.diff(values, axis=1))
        rows, steps = np.nonzero(changes > _JUMP)
        far, before, here, after, beyond = np.pad(changes, [(0, 0), (2, 2)])[rows, steps + np.arange(5)[:, None]]
        # No mesh tells a change within so short a stretch from a jump.
        is_brief = (here >= before) & (here > after) & (here > 4 * np.maximum(far, beyond))
        shares, peaks = _steepest(self.function, lambda at: along(nodes[rows], at), steps / _SAMPLES, 1 / _SAMPLES, 6)
        jump = is_brief | (peaks > 0.5)
        return rows[jump], shares[jump]


def _layer_thicknesses(
    function: Callable[[Array], Array], domain: Shape, points: Array, steps: Array, surfaces: Array
) -> Array:
    """The typical thickness of the layer at each surface of jumps, or infinity if no other jump is near.

    `points` (P, 3) lie on jumps, and `surfaces` (P,) has the surface of each, from 0. The next jump is sought both ways
    along each point's grid step in `steps` (P, 3), up to six steps away.
    """
    if not len(points):
        return np.zeros(0)
    chosen = slice(None, None, 1 + len(points) // 4000)
    reaches = np.arange(1, 8 * 6) / 8
    lines = points[chosen, None, None] + np.outer([-1, 1], reaches)[..., None] * steps[chosen, None, None]
    inside = domain.level(lines) < 1
    values = np.zeros(lines.shape[:-1], complex)
    values[inside] = logarithm(function(lines[inside]))
    jumps = ((np.abs(np.diff(values)) > _JUMP) & inside[..., 1:] & inside[..., :-1]).any(axis=1)
    depths = np.where(jumps.any(axis=1), reaches[jumps.argmax(axis=1)] * np.linalg.norm(steps[chosen], axis=1), np.inf)
    # Half of the lines through a layer are within 45° of its normal.
    by_surface = (depths[surfaces[chosen] == surface] for surface in range(surfaces.max() + 1))
    return np.array([np.sort(group)[len(group) // 2] / 2**0.5 if len(group) else np.inf for group in by_surface])


def _with_longest(mesh: Mesh, edges: Array, lengths: Array, marked: Array) -> Array:
    """The indices of the edges to split, longest first: the `marked` ones, and the longest of any cell with one.

    Splitting those too keeps the cells well shaped. The mask `marked` (E,) is extended in place.
    """
    cell_edges = np.searchsorted(edges[:, 2], mesh.cells[:, 4:])
    longest = cell_edges[np.arange(len(cell_edges)), lengths[cell_edges].argmax(axis=1)]
    count = 0
    while count < marked.sum():
        count = marked.sum()
        marked[longest[marked[cell_edges].any(axis=1)]] = True
    return np.flatnonzero(marked)[np.argsort(-lengths[marked], kind="stable")]


def _edges_and_distances(mesh: Mesh, tree: "scipy.spatial.KDTree") -> tuple[Array, Array, Array, Array]:
    """A mesh's edges (E, 3) and their lengths, then the distance and index of the `tree`'s point nearest to each.

    Distances are measured from an edge's middle node, and are approximate.
    """
    edges = edges_of(mesh)
    lengths = np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1)
    distances, nearest = tree.query(mesh.points[edges[:, 2]], eps=0.1)
    return edges, lengths, np.asarray(distances), np.asarray(nearest)


def _steepest(
    function: Callable[[Array], Array], path: Callable[[Array], Array], starts: Array, width: float, halvings: int
) -> tuple[Array, Array]:
    """Locate the steepest change of log `function` on each of P paths, by `halvings` bisections.

    `path` maps parameters (P,) to points (P, 3), and is searched from `starts` (P,) to `starts` + `width`. Returns the
    parameter in the middle of each last interval, and the change across that interval over the whole change.
    """
    if not len(starts):
        return starts, starts
    low, high = (logarithm(function(path(starts + offset))) + 0j for offset in (0, width))
    whole = np.abs(high - low)
    for _ in range(halvings):
        width = width / 2
        middle = logarithm(function(path(starts + width)))
        later = np.abs(high - middle) > np.abs(middle - low)
        starts = starts + width * later
        low, high = np.where(later, middle, low), np.where(later, high, middle)
    return starts + width / 2, np.abs(high - low) / whole

"""Where a conductivity that is only known as a function jumps or is steep, and a mesh that follows it there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from eit3d.geometry.admittivity import logarithm
from eit3d.geometry.cutting import SNAP, edges_of, split
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.samples import Voxels
from eit3d.geometry.shapes import Shape
from eit3d.runtime.arrays import Array

_VOXELS, _SAMPLES = 80**3, 32
"""Of the search in the domain's box, and along an edge."""
_JUMP, _HALVINGS = 0.05, 3
"""The least change of log γ that counts as one, if half of it lies in a voxel that has been halved so often."""
_PER_CELL, _ROUND, _GROWTH = 1.5, 0.4, 0.8
"""An edge may span this change of a smooth log γ, or this share of the radius of a surface where it jumps. With the
distance from there, edges grow at the last rate."""
_THIN = 2.0
"""At a layer the square of an edge may be this share of its radius times its thickness. That bounds its sag."""
_LONGEST = 0.2
"""The edges of a function's mesh before any refinement, by default."""
_CUTTING = 5
"""Cutting may make so many times the cells that refining may."""
_FOLDS = 3
"""So many times edges are split within the layers that they pass through."""


@dataclass(frozen=True, eq=False)
class Variations:
    """The `points` (P, 3) where a `function` changes fast, the `lengths` that edges may have there, and which `jump`.

    They are a `step` apart. Elsewhere the function may be the same throughout, and then it `is_piecewise_constant`.
    """

    function: Callable[[Array], Array]
    points: Array
    lengths: Array
    jump: Array
    step: float
    is_piecewise_constant: bool
    is_layered: bool
    """Whether most of its jumps are those of thin layers."""

    @classmethod
    def of(cls, function: Callable[[Array], Array], domain: Shape) -> "Variations":
        """Whatever is much smaller than a fortieth of the domain's radius may be missed."""
        voxels = Voxels.of(domain, _VOXELS)
        indices, step = np.argwhere(voxels.inside), float(voxels.steps.max())
        points, numbers = voxels.corner + indices * voxels.steps, np.full(voxels.inside.shape, -1)
        numbers[voxels.inside] = np.arange(len(points))
        pairs = np.vstack(
            [
                np.column_stack([each[:-1].ravel(), each[1:].ravel()])
                for each in (np.moveaxis(numbers, axis, 0) for axis in range(3))
            ]
        )
        pairs, values = pairs[pairs.min(axis=1) >= 0], logarithm(function(points))
        first, second = values[pairs.T]
        changes = np.abs(first - second)
        is_flat, pairs, changes = (
            not ((changes > 1e-9) & (changes <= _JUMP)).any(),
            pairs[changes > _JUMP],
            changes[changes > _JUMP],
        )
        starts, ends = points[pairs[:, 0]], points[pairs[:, 1]]
        shares, peaks = _steepest(
            function, lambda at: starts + at[:, None] * (ends - starts), np.zeros(len(pairs)), 1, _HALVINGS
        )
        jump, marked = peaks > 0.5, np.zeros(numbers.shape, bool)
        lengths = _PER_CELL * step / 2**_HALVINGS / np.maximum(peaks * changes, 1e-9)
        marked[*indices[pairs[jump].ravel()].T] = True
        surfaces = scipy.ndimage.label(marked, np.ones((3, 3, 3)))[0]
        widths = [[each.stop - each.start - 1 for each in box] for box in scipy.ndimage.find_objects(surfaces)]
        radii = np.cbrt(np.prod(np.reshape(widths, (-1, 3)).clip(2) * voxels.steps, axis=1)) / 2
        own, points = surfaces[*indices[pairs[jump, 0]].T] - 1, starts + shares[:, None] * (ends - starts)
        depths = _depths(function, domain, points[jump], (ends - starts)[jump], own)
        lengths[jump] = np.minimum(_ROUND * radii, np.sqrt(_THIN * radii * depths))[own]
        is_layered = bool(2 * np.sum(depths[own] < radii[own] / 4) > len(own))
        return cls(function, points, lengths, jump, step, is_flat and bool(jump.all()), is_layered)

    @property
    def is_rough(self) -> bool:
        """Whether it jumps, or is too steep for the edges of a mesh that is not refined."""
        return bool((self.jump | (self.lengths < _LONGEST)).any())

    def followed_by(self, mesh: Mesh, factor: float, most_cells: float) -> tuple[Mesh, Array]:
        """The mesh with edges of this `factor` times the `lengths`, and with faces along the jumps.

        The cells that touch those come second. What would take more than the `most_cells` is left undone.
        """
        if not len(self.points):
            return mesh, np.zeros(len(mesh.cells), bool)
        tree = scipy.spatial.KDTree(self.points)
        while True:
            edges, lengths, distances, nearest = _near(mesh, tree)
            allowed = factor * self.lengths[nearest] + _GROWTH * np.maximum(distances - lengths / 2, 0)
            long = _with_longest(mesh, edges, lengths, lengths > allowed)
            if not len(long) or len(mesh.cells) + 4 * len(long) > most_cells:
                break
            mesh = split(mesh, edges[long, :2], np.full(len(long), 0.5))[0]
        return self._cut(mesh, most_cells) if self.jump.any() else (mesh, np.zeros(len(mesh.cells), bool))

    def _cut(self, mesh: Mesh, most_cells: float) -> tuple[Mesh, Array]:
        tree = scipy.spatial.KDTree(self.points[self.jump])
        for fold in range(_FOLDS + 1):
            edges, lengths, distances, _ = _near(mesh, tree)
            edges = edges[distances < lengths / 2 + 2 * self.step]
            rows, shares = self._crossings(mesh.points[edges])
            if len(mesh.cells) + 4 * len(rows) > _CUTTING * most_cells:
                return mesh, np.zeros(len(mesh.cells), bool)
            again = np.flatnonzero((rows[1:] == rows[:-1]) & (np.diff(shares) > 3 * SNAP))
            again = again[np.unique(rows[again], return_index=True)[1]]
            if fold == _FOLDS or not len(again):
                break
            mesh = split(mesh, edges[rows[again], :2], (shares[again] + shares[again + 1]) / 2)[0]
        on = np.zeros(len(mesh.points), bool)
        on[edges[rows, :2][np.column_stack([shares, 1 - shares]) < SNAP]] = True
        inner = (shares >= SNAP) & (shares <= 1 - SNAP)
        rows, first = np.unique(rows[inner], return_index=True)
        mesh, _, old = split(mesh, edges[rows, :2], shares[inner][first])
        return mesh, np.where(old < 0, True, on[old])[mesh.cells[:, :4]].any(axis=1)

    def _crossings(self, nodes: Array) -> tuple[Array, Array]:
        """For each jump along some edges with these `nodes` (E, 3, 3), the edge and the share of it, in order."""

        def along(own: Array, at: Array) -> Array:
            weights = np.stack([(1 - at) * (1 - 2 * at), at * (2 * at - 1), 4 * at * (1 - at)], axis=-1)
            return np.einsum("...n,...ni->...i", weights, own)

        places = along(nodes[:, None], np.linspace(0, 1, _SAMPLES + 1)[None])
        values = logarithm(self.function(places.reshape(-1, 3))).reshape(places.shape[:2])
        changes = np.abs(np.diff(values, axis=1))
        rows, steps = np.nonzero(changes > _JUMP)
        far, before, own, after, beyond = np.pad(changes, [(0, 0), (2, 2)])[rows, steps + np.arange(5)[:, None]]
        is_brief = (
            (own >= before) & (own > after) & (own > 4 * np.maximum(far, beyond))
        )  # No mesh tells it from a jump.
        shares, peaks = _steepest(self.function, lambda at: along(nodes[rows], at), steps / _SAMPLES, 1 / _SAMPLES, 6)
        return rows[jump := is_brief | (peaks > 0.5)], shares[jump]


def _depths(function: Callable[[Array], Array], domain: Shape, points: Array, steps: Array, surfaces: Array) -> Array:
    """For each of the `surfaces`, the typical distance to the next jump along the `steps` from its `points`."""
    if not len(points):
        return np.zeros(0)
    chosen, reaches = slice(None, None, 1 + len(points) // 4000), np.arange(1, 8 * 6) / 8
    lines = points[chosen, None, None] + np.outer([-1, 1], reaches)[..., None] * steps[chosen, None, None]
    inside, values = domain.level(lines) < 1, np.zeros(lines.shape[:-1], complex)
    values[inside] = logarithm(function(lines[inside]))
    jumps = ((np.abs(np.diff(values)) > _JUMP) & inside[..., 1:] & inside[..., :-1]).any(axis=1)
    depths = np.where(jumps.any(axis=1), reaches[jumps.argmax(axis=1)] * np.linalg.norm(steps[chosen], axis=1), np.inf)
    # Half of the lines through a layer are within 45° of its normal.
    own = (depths[surfaces[chosen] == each] for each in range(surfaces.max() + 1))
    return np.array([np.sort(each)[len(each) // 2] / 2**0.5 if len(each) else np.inf for each in own])


def _with_longest(mesh: Mesh, edges: Array, lengths: Array, marked: Array) -> Array:
    """The `marked` edges and the longest of each cell that has one, longest first. Split so, cells stay round."""
    own = np.searchsorted(edges[:, 2], mesh.cells[:, 4:])
    longest, count = own[np.arange(len(own)), lengths[own].argmax(axis=1)], 0
    while count < (count := marked.sum()):
        marked[longest[marked[own].any(axis=1)]] = True
    return np.flatnonzero(marked)[np.argsort(-lengths[marked], kind="stable")]


def _near(mesh: Mesh, tree: "scipy.spatial.KDTree") -> tuple[Array, Array, Array, Array]:
    """The edges and their lengths, and how far from the middle of each the nearest point is, and which."""
    edges = edges_of(mesh)
    lengths = np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1)
    distances, nearest = tree.query(mesh.points[edges[:, 2]], eps=0.1)
    return edges, lengths, np.asarray(distances), np.asarray(nearest)


def _steepest(
    function: Callable[[Array], Array], path: Callable[[Array], Array], starts: Array, width: float, halvings: int
) -> tuple[Array, Array]:
    """Where it changes most on each `path`, within a `width` from its start, and by what share of the whole."""
    if not len(starts):
        return starts, starts
    low, high = (logarithm(function(path(starts + each))) + 0j for each in (0, width))
    whole = np.abs(high - low)
    for _ in range(halvings):
        middle = logarithm(function(path(starts + (width := width / 2))))
        later = np.abs(high - middle) > np.abs(middle - low)
        starts, low, high = starts + width * later, np.where(later, middle, low), np.where(later, high, middle)
    return starts + width / 2, np.abs(high - low) / whole

"""The tagged volumes of a vessel that was given as cells."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from eit3d.errors import InputError, unknown
from eit3d.geometry.mesh import EDGES, Mesh
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Regions:
    """A vessel's own quadratic mesh, `cells`, with its tagged volumes.

    The region with the index j, from 0, has the tag `numbers[j]` and the name `names[j]`, which may be empty. A point x
    of `cells` stands for the point `scale` x + `offset`.
    """

    cells: Mesh
    numbers: tuple[int, ...]
    names: tuple[str, ...]
    scale: float = 1.0
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def of(cls, points: Array, cells: Array, tags: Array, names: Mapping[int, str]) -> Self:
        """Build regions from tetrahedra (C, 4) or (C, 10) in Gmsh's order, their `tags` (C,), and the tags' `names`."""
        numbers, regions = np.unique(tags, return_inverse=True)
        used, inverse = np.unique(cells, return_inverse=True)
        points = points[used].astype(float)
        cells = inverse.reshape(cells.shape)
        if len(cells.T) == 4:
            keys, middles = np.unique(np.sort(cells[:, EDGES], axis=2) @ [len(points), 1], return_inverse=True)
            cells = np.hstack([cells, len(points) + middles.reshape(-1, len(EDGES))])
            points = np.vstack([points, points[np.array(np.divmod(keys, len(points)))].mean(axis=0)])
        mesh = Mesh(points, cells, regions, np.zeros(len(points), int))
        return cls(mesh, tuple(numbers.tolist()), tuple(names.get(tag, "") for tag in numbers.tolist()))

    def __repr__(self) -> str:
        return f"<Regions {', '.join(self.labels)}, {self.digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Regions) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        """A hash of the cells, tags, names and placement, which identifies the regions in keys and comparisons."""
        arrays = self.cells.points, self.cells.cells, self.cells.regions
        facts = repr((self.numbers, self.names, self.scale, self.offset)).encode()
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays) + facts).hexdigest()[:24]

    @property
    def labels(self) -> list[str]:
        """The name of each region, or its tag as text if it has no name."""
        return [name or str(number) for name, number in zip(self.names, self.numbers, strict=True)]

    @property
    def mesh(self) -> Mesh:
        """The mesh of `cells` with the `scale` and the `offset` applied."""
        return self.cells.placed(self.scale, np.array(self.offset))

    @property
    def volumes(self) -> Array:
        """The volume of each region, with the `scale` applied."""
        weights = self.cells.quadrature[1].reshape(len(self.cells.cells), -1).sum(axis=1)
        return self.scale**3 * np.bincount(self.cells.regions, weights)

    def check_conforming(self) -> None:
        """Refuse cells that overlap or are not one connected body, as when each volume was meshed separately."""
        corners = self.cells.cells[:, :4]
        edges = np.ones(corners.size), (corners[:, 0].repeat(4), corners.ravel())
        graph = scipy.sparse.coo_array(edges, [len(self.cells.points)] * 2)
        pieces = scipy.sparse.csgraph.connected_components(graph)[1]
        if np.ptp(pieces[corners]) or self.cells.has_overlaps:
            raise InputError(
                "its volumes overlap, or do not share their faces; fragment them before meshing, "
                "with BooleanFragments or occ.fragment in Gmsh"
            )

    def scaled(self, factor: float) -> Self:
        """A copy that is stretched by `factor` about the origin."""
        return replace(self, scale=self.scale * factor, offset=tuple(factor * shift for shift in self.offset))

    def moved(self, offset: Array) -> Self:
        """A copy that is shifted by `offset` (3,)."""
        return replace(self, offset=tuple((self.offset + offset).tolist()))

    def named(self, name: str) -> list[int]:
        """The indices of the regions with this `name` in any letter case, or else this tag. One must exist."""
        for labels in (self.names, map(str, self.numbers)):
            matches = [index for index, label in enumerate(labels) if label and same_name(label, name)]
            if matches:
                return matches
        raise unknown("region", name, self.labels)

    def at(self, points: Array) -> Array:
        """The region index of the cell that holds each of the `points` (..., 3), or that is nearest to it."""
        local = (points.reshape(-1, 3) - self.offset) / self.scale
        return self.cells.regions[self.cells.locate(local)[0]].reshape(points.shape[:-1])


def same_name(one: str, other: str) -> bool:
    """Whether two names are equal apart from letter case and the spaces, hyphens, underscores or commas in them."""
    first, second = (re.sub("[-_,]", " ", name.casefold()).split() for name in (one, other))
    return first == second

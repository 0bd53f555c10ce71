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
    """Quadratic `cells`, whose region j from 0 has the j-th of the `numbers` and of the `names`, which may be empty.

    They lie where they do once they are stretched by `scale` and shifted by `offset`.
    """

    cells: Mesh
    numbers: tuple[int, ...]
    names: tuple[str, ...]
    scale: float = 1.0
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def of(cls, points: Array, cells: Array, tags: Array, names: Mapping[int, str]) -> Self:
        """From tetrahedra (C, 4), or (C, 10) in Gmsh's order, with the number (C,) of each one's region."""
        numbers, regions = np.unique(tags, return_inverse=True)
        used, inverse = np.unique(cells, return_inverse=True)
        points, cells = points[used].astype(float), inverse.reshape(cells.shape)
        if len(cells.T) == 4:
            keys, middles = np.unique(np.sort(cells[:, EDGES], axis=2) @ [len(points), 1], return_inverse=True)
            cells = np.hstack([cells, len(points) + middles.reshape(-1, len(EDGES))])
            points = np.vstack([points, points[np.array(np.divmod(keys, len(points)))].mean(axis=0)])
        mesh = Mesh(points, cells, regions, np.zeros(len(points), int))
        return cls(mesh, tuple(numbers.tolist()), tuple(names.get(each, "") for each in numbers.tolist()))

    def __repr__(self) -> str:
        return f"<Regions {', '.join(self.labels)}, {self.digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Regions) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        """A short name for the content."""
        arrays = self.cells.points, self.cells.cells, self.cells.regions
        facts = repr((self.numbers, self.names, self.scale, self.offset)).encode()
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays) + facts).hexdigest()[:24]

    @property
    def labels(self) -> list[str]:
        """Their names, or else their numbers."""
        return [name or str(number) for name, number in zip(self.names, self.numbers, strict=True)]

    @property
    def mesh(self) -> Mesh:
        """The cells in their place."""
        return self.cells.placed(self.scale, np.array(self.offset))

    @property
    def volumes(self) -> Array:
        """That of each region."""
        weights = self.cells.quadrature[1].reshape(len(self.cells.cells), -1).sum(axis=1)
        return self.scale**3 * np.bincount(self.cells.regions, weights)

    def check_conforming(self) -> None:
        """Refuse cells that are not one body, as those of volumes that were meshed each by itself."""
        corners = self.cells.cells[:, :4]
        edges = np.ones(corners.size), (corners[:, 0].repeat(4), corners.ravel())
        pieces = scipy.sparse.csgraph.connected_components(scipy.sparse.coo_array(edges, [len(self.cells.points)] * 2))[
            1
        ]
        if np.ptp(pieces[corners]) or self.cells.has_overlaps:
            raise InputError(
                "its volumes overlap, or do not share their faces; fragment them before meshing, "
                "with BooleanFragments or occ.fragment in Gmsh"
            )

    def scaled(self, factor: float) -> Self:
        """Stretched about the origin."""
        return replace(self, scale=self.scale * factor, offset=tuple(factor * each for each in self.offset))

    def moved(self, offset: Array) -> Self:
        """Shifted."""
        return replace(self, offset=tuple((self.offset + offset).tolist()))

    def named(self, name: str) -> list[int]:
        """The regions that have this name in any letter case, or else this number."""
        for labels in (self.names, map(str, self.numbers)):
            if found := [index for index, each in enumerate(labels) if each and same_name(each, name)]:
                return found
        raise unknown("region", name, self.labels)

    def at(self, points: Array) -> Array:
        """The region of the cell that holds each of some points (..., 3), or is nearest to it."""
        local = (points.reshape(-1, 3) - self.offset) / self.scale
        return self.cells.regions[self.cells.locate(local)[0]].reshape(points.shape[:-1])


def same_name(one: str, other: str) -> bool:
    """Whether they differ only in their letters' case, and in what stands between their words."""
    first, second = (re.sub("[-_,]", " ", each.casefold()).split() for each in (one, other))
    return first == second

"""The baseline γ₀: a known admittivity that an image departs from, and the parts of it in which it may do so."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from eit3d.errors import InputError, unknown
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.regions import same_name
from eit3d.geometry.shapes import Shape, Vector
from eit3d.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Medium:
    """A baseline γ₀ on the C cells of a mesh.

    `parts` (C,) has each cell's index into `Phantom.part_names`, `scales` (C,) has |γ₀ / background|, and `free` (C,)
    says whether the image may depart from the baseline in that cell.
    """

    parts: Array
    scales: Array
    free: Array

    def of_cells(self, cells: Array) -> "Medium":
        """The medium restricted to the `cells` with these indices."""
        return Medium(self.parts[cells], self.scales[cells], self.free[cells])


@dataclass(frozen=True)
class Baseline:
    """A known admittivity γ₀, as a `phantom` in the unit ball's coordinates.

    `within` has the indices into `Phantom.part_names` of the parts to which the change from γ₀ is confined. If it is
    empty, the change may lie anywhere.
    """

    phantom: Phantom
    within: tuple[int, ...] = ()

    @classmethod
    def of(cls, phantom: Phantom, within: str | None) -> Self:
        """Build a baseline from the text of the option `within`: names or numbers of parts, separated by commas."""
        names = _names_in(within or "", _known_names(phantom))
        for name in names:  # A region that has no value of its own is a part once it is named.
            regions = _regions(phantom, name)
            is_part = any(same_name(name, part_name) for part_name in phantom.part_names)
            if len(regions) and not (is_part or phantom.part_of(regions).any()):
                phantom = replace(phantom, regions=(*phantom.regions, (name, phantom.background_admittivity)))
        return cls(phantom, tuple(sorted({part for name in names for part in _parts(phantom, name)})))

    @property
    def is_uniform(self) -> bool:
        """Whether the baseline equals its background everywhere, and does not confine the change."""
        values = self.phantom.part_values
        return not (self.within or self.phantom.function or (values != values[0]).any())

    @property
    def key(self) -> tuple[object, ...]:
        """The baseline's part of a cache key: what a model depends on, apart from its mesh.

        A conductivity function is identified by its values at 5000 fixed random points.
        """
        phantom = self.phantom
        probed = b""
        if phantom.function:
            probes = np.random.default_rng(0).uniform(-0.6, 0.6, (5000, 3))
            probed = phantom.relative(probes).tobytes()
        values = np.round(phantom.part_values / phantom.background_admittivity, 12).tolist()
        return values, [name for name, _ in phantom.regions], self.within, probed

    def allows(self, points: Array) -> Array:
        """Whether the image may depart from the baseline at each of the `points` (..., 3)."""
        return np.isin(self.phantom.part(points), self.within) if self.within else np.ones(points.shape[:-1], bool)

    def on(self, mesh: Mesh) -> Medium:
        """Evaluate the baseline on the cells of a `mesh` whose regions follow the baseline's parts.

        If the baseline is not piecewise constant, each cell takes the value at its centre.
        """
        phantom = self.phantom
        if phantom.piecewise_constant:
            parts = phantom.part_of(mesh.regions)
            values = phantom.part_values[parts] / phantom.background_admittivity
        else:
            middles = mesh.points[mesh.cells].mean(axis=1)
            parts, values = phantom.part(middles), phantom.relative(middles)
        return Medium(parts, np.abs(values), np.isin(parts, self.within) | (not self.within))

    def doubts(self, stated: "Baseline") -> list[str]:
        """Warnings about a fitted baseline: one if a part is over twice or under half its `stated` value, or none.

        The values are compared relative to their backgrounds, so a common factor does not count.
        """
        factors = np.abs(self.phantom.part_values / stated.phantom.part_values)
        factors /= factors[0]
        worst = int(np.abs(np.log(factors)).argmax())
        if 1 / 2 <= factors[worst] <= 2:
            return []
        return [
            f"the data fits the baseline's {self.phantom.part_names[worst]} at {factors[worst]:.2g} times its stated "
            "value; if that cannot be, the baseline's shapes are wrong, and the image may have false objects"
        ]

    def room(self, domain: Shape) -> Shape:
        """The subset of a `domain` in which the image may depart from the baseline, as a shape that can be sampled."""
        return _AllowedRegion(self, domain) if self.within else domain


def _known_names(phantom: Phantom) -> list[str]:
    """The names that `within` may use: those of the phantom's parts, and those of its vessel's regions."""
    return list(dict.fromkeys([*phantom.part_names, *(phantom.cells.labels if phantom.cells else ())]))


def _names_in(text: str, known: list[str]) -> list[str]:
    """Split a `text` at its commas into names. A `known` name may contain commas, and the longest match wins."""
    pieces = [piece.strip() for piece in text.split(",") if piece.strip()]
    names = []
    with_commas = [name for name in known if "," in name]
    while pieces:
        runs = range(len(pieces), 1, -1)
        count = next((n for n in runs if any(same_name(", ".join(pieces[:n]), name) for name in with_commas)), 1)
        names.append(", ".join(pieces[:count]))
        del pieces[:count]
    return names


def _regions(phantom: Phantom, name: str) -> Array:
    """The vessel's regions with this `name`, as the negative numbers of `Mesh.regions`. There may be none."""
    try:
        return -1 - np.array(phantom.cells.named(name) if phantom.cells else [], int)
    except InputError:
        return np.zeros(0, int)


def _parts(phantom: Phantom, name: str) -> list[int]:
    """The indices of the parts that a `name` means: a part's name, else a region's, else an inclusion's number."""
    parts = [index for index, part_name in enumerate(phantom.part_names) if same_name(name, part_name)]
    parts = parts or phantom.part_of(_regions(phantom, name)).tolist()
    if not parts and name.isdecimal() and 1 <= int(name) <= len(phantom.inclusions):
        return [int(name)]
    if not parts:
        raise InputError(
            f"--within names parts of the baseline: {unknown('part', name, _known_names(phantom)).args[0]}"
        )
    return parts


@dataclass(frozen=True, eq=False)
class _AllowedRegion(Shape):
    """The points of a `domain` at which a `baseline` allows a change. Its `level` is 0 inside and 2 outside."""

    baseline: Baseline
    domain: Shape

    @cached_property
    def _box(self) -> Array:
        """The lower and upper corners (2, 3) of a bounding box, found by sampling on a grid twice."""
        box = self.domain.center + np.outer([-1, 1], self.domain.half_widths)
        for _ in range(2):  # The second grid lies about what the first has found.
            points = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 24).T), axis=-1).reshape(-1, 3)
            points = points[self.level(points) < 1]
            if not len(points):
                raise InputError("--within names parts that are hidden, outside the vessel, or too small to image")
            step = (box[1] - box[0]) / 23
            box = np.clip([points.min(axis=0) - step, points.max(axis=0) + step], box[0], box[1])
        return box

    @property
    def center(self) -> Vector:  # type: ignore[override]
        return tuple(self._box.mean(axis=0).tolist())

    @property
    def half_widths(self) -> Array:
        return np.ptp(self._box, axis=0) / 2

    def level(self, points: Array) -> Array:
        inside = self.baseline.allows(points)
        inside[inside] = self.domain.level(points[inside]) < 1
        return np.where(inside, 0.0, 2.0)

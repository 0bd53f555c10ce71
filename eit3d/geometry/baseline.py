"""The known conductivity that an image departs from, and where it may do so."""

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
    """For each cell of a mesh, the `part` of a baseline, its `scale` |γ₀| over the background, and if it is `free`."""

    parts: Array
    scales: Array
    free: Array

    def of_cells(self, cells: Array) -> "Medium":
        """That of some of them."""
        return Medium(self.parts[cells], self.scales[cells], self.free[cells])


@dataclass(frozen=True)
class Baseline:
    """A `phantom` in the unit ball. The change lies `within` some of its parts, or without any, anywhere."""

    phantom: Phantom
    within: tuple[int, ...] = ()

    @classmethod
    def of(cls, phantom: Phantom, within: str | None) -> Self:
        """For the names or the numbers of those parts, with commas between them."""
        names = _names_in(within or "", _known_names(phantom))
        for name in names:  # A region that has no value of its own is a part once it is named.
            regions, taken = _regions(phantom, name), any(same_name(name, each) for each in phantom.part_names)
            if len(regions) and not (taken or phantom.part_of(regions).any()):
                phantom = replace(phantom, regions=(*phantom.regions, (name, phantom.background_admittivity)))
        return cls(phantom, tuple(sorted({part for name in names for part in _parts(phantom, name)})))

    @property
    def is_uniform(self) -> bool:
        """Whether it says no more than its background."""
        values = self.phantom.part_values
        return not (self.within or self.phantom.function or (values != values[0]).any())

    @property
    def key(self) -> tuple[object, ...]:
        """What a model of it depends on, beside its mesh. A function counts by its values at some points."""
        phantom = self.phantom
        probed = (
            phantom.relative(np.random.default_rng(0).uniform(-0.6, 0.6, (5000, 3))).tobytes()
            if phantom.function
            else b""
        )
        values = np.round(phantom.part_values / phantom.background_admittivity, 12).tolist()
        return values, [name for name, _ in phantom.regions], self.within, probed

    def allows(self, points: Array) -> Array:
        """Whether the change may lie at each of some points."""
        return np.isin(self.phantom.part(points), self.within) if self.within else np.ones(points.shape[:-1], bool)

    def on(self, mesh: Mesh) -> Medium:
        """For a mesh that follows it. Where it varies smoothly, a cell has the value at its middle."""
        phantom = self.phantom
        if phantom.piecewise_constant:
            values = phantom.part_values[parts := phantom.part_of(mesh.regions)] / phantom.background_admittivity
        else:
            middles = mesh.points[mesh.cells].mean(axis=1)
            parts, values = phantom.part(middles), phantom.relative(middles)
        return Medium(parts, np.abs(values), np.isin(parts, self.within) | (not self.within))

    def doubts(self, stated: "Baseline") -> list[str]:
        """A warning if a part was fitted at over twice or under half its `stated` value, beside the background."""
        factors = np.abs(self.phantom.part_values / stated.phantom.part_values)
        factors /= factors[0]
        if 1 / 2 <= factors[worst := int(np.abs(np.log(factors)).argmax())] <= 2:
            return []
        return [
            f"the data fits the baseline's {self.phantom.part_names[worst]} at {factors[worst]:.2g} times its stated "
            "value; if that cannot be, the baseline's shapes are wrong, and the image may have false objects"
        ]

    def room(self, domain: Shape) -> Shape:
        """The part of a `domain` where the change may lie."""
        return _Room(self, domain) if self.within else domain


def _known_names(phantom: Phantom) -> list[str]:
    return list(dict.fromkeys([*phantom.part_names, *(phantom.cells.labels if phantom.cells else ())]))


def _names_in(text: str, known: list[str]) -> list[str]:
    """The names that commas part in a text. A `known` name may have commas of its own, and the longest one counts."""
    pieces, names = [each.strip() for each in text.split(",") if each.strip()], []
    with_commas = [name for name in known if "," in name]
    while pieces:
        runs = range(len(pieces), 1, -1)
        count = next((n for n in runs if any(same_name(", ".join(pieces[:n]), name) for name in with_commas)), 1)
        names.append(", ".join(pieces[:count]))
        del pieces[:count]
    return names


def _regions(phantom: Phantom, name: str) -> Array:
    """Those of the vessel that have this name, as a `Mesh` numbers them."""
    try:
        return -1 - np.array(phantom.cells.named(name) if phantom.cells else [], int)
    except InputError:
        return np.zeros(0, int)


def _parts(phantom: Phantom, name: str) -> list[int]:
    found = [index for index, each in enumerate(phantom.part_names) if same_name(name, each)]
    found = found or phantom.part_of(_regions(phantom, name)).tolist()
    if not found and name.isdecimal() and 1 <= int(name) <= len(phantom.inclusions):
        return [int(name)]
    if not found:
        raise InputError(
            f"--within names parts of the baseline: {unknown('part', name, _known_names(phantom)).args[0]}"
        )
    return found


@dataclass(frozen=True, eq=False)
class _Room(Shape):
    """Its level tells inside from outside, and no more."""

    baseline: Baseline
    domain: Shape

    @cached_property
    def _box(self) -> Array:
        box = self.domain.center + np.outer([-1, 1], self.domain.half_widths)
        for _ in range(2):  # The second grid lies about what the first has found.
            points = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 24).T), axis=-1).reshape(-1, 3)
            if not len(points := points[self.level(points) < 1]):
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

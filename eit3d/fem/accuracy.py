"""How far simulated data is off, and whether that matters beside its noise.

The regions of a Gmsh file, beside the phantom that they stand for.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Bump

COARSER = 1.6
"""The cells of a second solve, which tells the error of the first, are so much wider."""
BY_ORDER = 0.2
"""The error of a solve, over its difference from one of the next lower order."""
CUT = 5e-3
"""The share by which meshes that are cut along a jump are off even where two of them agree."""
_HARMLESS, _LARGE = 3e-3, 0.03
"""The mesh of any phantom may be off by the first share of the signal. The second is too much without any noise."""


def by_size(is_quick: bool) -> float:
    """The error over the difference from a `COARSER` solve.

    Flat faces make it of second order. It `is_quick` to fall without them, or if a layer's two sides sag alike.
    """
    return 1 / (COARSER ** (4 if is_quick else 2) - 1)


def estimated(error: float, signal: float, faceting: float = 0.0, unit: float = 1.0) -> dict[str, float]:
    """A report's entries for these norms, and for the share that flat faces miss. Noise levels have this `unit`."""
    relative = (error / signal if signal else 0.0) + faceting
    return {"error_estimate": relative, "error_level": relative * signal / unit, "faceting": faceting}


def doubts(provenance: Mapping[str, Any]) -> list[str]:
    """A warning if the mesh's error is above the noise that has been added, or without any is large."""
    report, noise = provenance.get("forward"), provenance.get("noise")
    if not (isinstance(report, dict) and "error_level" in report):
        return []
    share, level = report["error_estimate"], noise.get("level") if isinstance(noise, dict) else None
    if share < (_HARMLESS if level else _LARGE) or report["error_level"] < (level or 0):
        return []
    advice = (
        "the mesh has straight sides, which miss that much of inclusions that are meant to be curved; give it order 2"
        if report["faceting"] > share / 2
        else "the mesh does not resolve the conductivity; make it finer, as with a lower --mesh-size, or give a Phantom"
    )
    return [f"the simulated change is off by about {share:.1%}{', which is above the noise' * bool(level)}: {advice}"]


def region_names(phantom: Phantom) -> list[str]:
    """Names for a Gmsh file, which has no way to quote."""
    names = (each.name or f"inclusion {number}" for number, each in enumerate(phantom.inclusions, start=1))
    return ["background", *(" ".join(name.replace('"', "'").split())[:100] for name in names)]


def compare_regions(mesh: Mesh, phantom: Phantom, path: object) -> list[str]:
    """Warnings if the tags of the mesh from `path` disagree with the phantom."""
    if any(isinstance(each.shape, Bump) for each in phantom.inclusions):
        return []
    expected = phantom.region(mesh.points[mesh.cells].mean(axis=1))
    if missing := sorted(set(np.unique(expected[expected > 0])) - set(np.unique(mesh.regions))):
        return [f"{str(path)!r}: no cell is tagged as {phantom.label(missing[0] - 1)}, so the data leaves it out"]
    wrong, tagged = np.sum(expected != mesh.regions), np.sum((expected > 0) | (mesh.regions > 0))
    if wrong <= 0.2 * tagged:
        return []
    return [
        f"{str(path)!r}: {wrong / tagged:.0%} of the inclusions' cells lie elsewhere than in the phantom; "
        "the tags decide"
    ]

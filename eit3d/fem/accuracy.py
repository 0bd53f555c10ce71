"""Checks on simulated data: its discretisation error, and the regions of a user's mesh.

The error is estimated from a second solve, on a coarser mesh or at a lower order, and gives a warning if it matters
beside the noise. The tagged regions of a Gmsh file are compared with the phantom that they stand for.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Bump

COARSER = 1.6
"""The factor by which cells are wider in the second solve, from which the error of the first is estimated."""
BY_ORDER = 0.2
"""The error of a solve, as a fraction of its difference from a solve with elements of the next lower order."""
CUT = 5e-3
"""The relative error that remains on a mesh that is cut along a jump of γ, even where two such meshes agree."""
_HARMLESS_ERROR = 3e-3
"""The error, relative to the signal, that the mesh of any phantom may have. Less than this never gives a warning."""
_LARGE_ERROR = 0.03
"""The error, relative to the signal, from which data without any noise gets a warning."""


def richardson_factor(is_fourth_order: bool) -> float:
    """Richardson's factor: a solve's error over its difference from a solve with cells `COARSER` times as wide.

    Flat faces along a jump make the error of second order in the cell size. It `is_fourth_order` without such faces, or
    if the two sides of a thin layer sag alike.
    """
    return 1 / (COARSER ** (4 if is_fourth_order else 2) - 1)


def error_report(error: float, signal: float, faceting: float = 0.0, unit: float = 1.0) -> dict[str, float]:
    """The entries of a forward report that describe the discretisation error.

    `error` and `signal` are the norms of the estimated error and of the change that the conductivity makes. `faceting`
    is the fraction of the inclusions' volume that flat faces miss. "error_estimate" is the total error relative to the
    signal. "error_level" is that error relative to `unit`, the norm to which noise levels refer.
    """
    relative = (error / signal if signal else 0.0) + faceting
    return {"error_estimate": relative, "error_level": relative * signal / unit, "faceting": faceting}


def accuracy_warnings(provenance: Mapping[str, Any]) -> list[str]:
    """The warning, if any, about the discretisation error of simulated data with this `provenance`.

    There is one if the error exceeds both the added noise and what any mesh may have, or if it is large in data without
    noise.
    """
    report = provenance.get("forward")
    noise = provenance.get("noise")
    if not (isinstance(report, dict) and "error_level" in report):
        return []
    relative_error = report["error_estimate"]
    noise_level = noise.get("level") if isinstance(noise, dict) else None
    if relative_error < (_HARMLESS_ERROR if noise_level else _LARGE_ERROR) or report["error_level"] < (
        noise_level or 0
    ):
        return []
    advice = (
        "the mesh has straight sides, which miss that much of inclusions that are meant to be curved; give it order 2"
        if report["faceting"] > relative_error / 2
        else "the mesh does not resolve the conductivity; make it finer, as with a lower --mesh-size, or give a Phantom"
    )
    remark = ", which is above the noise" if noise_level else ""
    return [f"the simulated change is off by about {relative_error:.1%}{remark}: {advice}"]


def region_names(phantom: Phantom) -> list[str]:
    """The names of a phantom's physical volumes in a Gmsh file: "background", and then each inclusion's.

    The format cannot escape characters, so double quotes become single ones and white space becomes single spaces.
    Names are cut to 100 characters.
    """
    names = (inclusion.name or f"inclusion {number}" for number, inclusion in enumerate(phantom.inclusions, start=1))
    return ["background", *(" ".join(name.replace('"', "'").split())[:100] for name in names)]


def compare_regions(mesh: Mesh, phantom: Phantom, path: object) -> list[str]:
    """The warning, if any, that the region tags of the mesh from `path` disagree with the phantom.

    There is one if an inclusion has no tagged cell, or if over a fifth of the inclusions' cells have their centres in
    another region. A phantom with smooth bumps has no regions to compare.
    """
    if any(isinstance(inclusion.shape, Bump) for inclusion in phantom.inclusions):
        return []
    expected = phantom.region(mesh.points[mesh.cells].mean(axis=1))
    missing = sorted(set(np.unique(expected[expected > 0])) - set(np.unique(mesh.regions)))
    if missing:
        return [f"{str(path)!r}: no cell is tagged as {phantom.label(missing[0] - 1)}, so the data leaves it out"]
    wrong = np.sum(expected != mesh.regions)
    tagged = np.sum((expected > 0) | (mesh.regions > 0))
    if wrong <= 0.2 * tagged:
        return []
    return [
        f"{str(path)!r}: {wrong / tagged:.0%} of the inclusions' cells lie elsewhere than in the phantom; "
        "the tags decide"
    ]

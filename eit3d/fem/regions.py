"""The regions of a Gmsh file, beside the phantom that they stand for."""

import numpy as np

from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Bump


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

"""All that differs between DOLFINx 0.9, 0.10 and 0.11."""

import logging
import warnings
from contextlib import suppress
from typing import Any

from eit3d.runtime.arrays import Array


def keep_warnings_visible() -> None:
    """Import FFCx, and undo the capture of warnings with which its older versions hide them all in a log."""
    before = warnings.showwarning
    with suppress(ImportError):
        import ffcx  # noqa: F401
    if warnings.showwarning is not before:
        logging.captureWarnings(False)


def geometry_nodes(domain: Any) -> Array:
    """The indices (C, nodes) into `domain.geometry.x` of the nodes of this rank's cells of a DOLFINx mesh."""
    return domain.geometry.dofmaps[0] if hasattr(domain.geometry, "dofmaps") else domain.geometry.dofmap


def coordinate_map(domain: Any) -> Any:
    """The coordinate element of a DOLFINx mesh, which maps the reference cell to its cells."""
    return domain.geometry.cmaps[0] if hasattr(domain.geometry, "cmaps") else domain.geometry.cmap


def basis_gradients(expression: Any, domain: Any, cells: Array, dofs: int) -> Array:
    """The gradients (cells, points, 3, `dofs`) of the basis functions in some `cells` of a DOLFINx mesh.

    `expression` is the compiled gradient of a test function, at some points of the reference cell.
    """
    return expression.eval(domain, cells).reshape(len(cells), -1, 3, dofs)  # 0.9 gives one row for each cell.

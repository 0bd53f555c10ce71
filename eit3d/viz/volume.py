"""volume.png: a three-dimensional view of a result's isosurfaces within its domain.

`python -m eit3d.viz.volume DIRECTORY FILE` renders the result that is stored in a directory to an image file.
"""

import gc
import os
import sys
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from PIL import Image

from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import unit
from eit3d.io.results.result_files import load_result
from eit3d.result.reconstruction import Reconstruction, as_pictured, summary_of, whole_field
from eit3d.result.sampling import vtk_surfaces
from eit3d.viz.figure import Scale, caption, labelled, scales_of
from eit3d.viz.scene import Scene, View, area_of, clipped_to, edges_of, isosurface, loops, surface_of

type Legend = list[tuple[str, str]]
"""Lines of text, each with its colour."""

_COLORS = {False: {1: "#c8402f", -1: "#3f7fbf"}, True: {1: "#e08214", -1: "#8073ac"}}
"""The surfaces' colours, by whether the part is imaginary, and then by the sign of the contrast."""
_GLOSS = 0.3
"""The specular coefficient of the objects' surfaces."""


def build_scene(result: Reconstruction) -> Scene:
    """Build the scene of a reconstruction, beside the truth where that is known, with any susceptivity below.

    Surfaces lie at half of the extreme contrasts, and faint ones at half of a much weaker feature's, and at a fifth of
    the susceptivity's.
    """
    result = as_pictured(result)
    fields = {"truth": ("Truth", result.phantom)} if result.truth is not None else {}
    fields |= {"conductivity": (caption(result).replace("; ", "\n"), result.objects)}
    scales, domain = scales_of(result), result.domain
    direction = unit(np.array([1.9, -2.2, 1.7] if result.tank else [0.6, -2.0, 2.6]))
    scene = Scene(len(scales), len(fields), domain.center + 4.4 * domain.outer_radius * direction, domain.center)
    for view, (scale, (name, (title, phantom))) in zip(scene.views, product(scales, fields.items()), strict=True):
        if name == "conductivity" and result.feature is not None:
            legend = _add_shapes(view, result, scale)
        else:
            legend = _add_field(view, result, scale, whole_field(result, name), phantom)
        _add_domain(view, result)
        if result.tank:
            legend.append(("electrodes", "darkgoldenrod"))
        view.add_text(title, legend)
    return scene


def _add_field(view: View, result: Reconstruction, scale: Scale, values: Any, phantom: Phantom | None) -> Legend:
    """Add one part of a field to a view, and return the legend of its surfaces.

    If the field has a piecewise constant `phantom`, the exact surfaces of its inclusions are drawn. Otherwise the
    isosurfaces of its `values` at the mesh's points are.
    """
    if phantom and phantom.inclusions and result.baseline is not None:  # Beneath them lie only the fit's errors.
        phantom = replace(phantom, function=None)
    if phantom is None or not phantom.piecewise_constant:
        return _add_isosurfaces(view, result, scale.contrast(values), scale)
    values_by_color: dict[str, set[float]] = {}
    for inclusion in phantom.inclusions:
        other_centers = (other.shape.center for other in phantom.inclusions if other is not inclusion)
        encloses_another = any(inclusion.shape.level(np.array(center)) < 1 for center in other_centers)
        change = (np.imag if scale.imaginary else np.real)(inclusion.admittivity - phantom.background_admittivity)
        if not change and result.susceptivity is not None:  # It is an object of the other part alone.
            continue
        color = _COLORS[scale.imaginary].get(int(np.sign(change)), "white")
        view.add_surface(
            clipped_to(surface_of(inclusion.shape), result.domain), color, 0.3 if encloses_another else 1.0, _GLOSS
        )
        values_by_color.setdefault(color, set()).add(
            inclusion.susceptivity if scale.imaginary else inclusion.conductivity
        )
    legend = []
    for color, part_values in values_by_color.items():
        if color != "white":
            span = " to ".join(f"{value:.3g}" for value in sorted({min(part_values), max(part_values)}))
            legend.append((labelled(scale, summary_of(result), span), color))
    return legend


def _add_shapes(view: View, result: Reconstruction, scale: Scale) -> Legend:
    """Add the surfaces of a result's sharp features, and return their legend. Several are translucent."""
    assert result.feature is not None
    contrast, legend = scale.contrast(result.admittivity), []
    numbers = np.unique(result.feature[result.feature > 0]).astype(int).tolist()
    for number in numbers:
        level = float(np.median(contrast[result.feature == number]))
        color = _COLORS[scale.imaginary][1 if level > 0 else -1]
        view.add_surface(
            vtk_surfaces(result.mesh, result.feature, [number]), color, 0.7 if numbers[1:] else 1.0, _GLOSS
        )
        legend.append((f"{number}: {labelled(scale, summary_of(result), f'{scale.value(level):.3g}')}", color))
    return legend


def _add_isosurfaces(view: View, result: Reconstruction, contrast: Any, scale: Scale) -> Legend:
    """Add isosurfaces of a `contrast` (P,) for each sign that stands out or has a feature, and return their legend."""
    threshold = max(np.abs(contrast).max() * (0.5 if result.tank else 0.35), 0.01)  # Weaker extremes are ringing.
    if result.susceptivity is not None:  # So is what leaks from the other part.
        threshold = max(threshold, min(scale.reach, 1) / 3)
    features = None if scale.imaginary else summary_of(result).features
    changes = np.log([feature.contrast for feature in features or []])
    legend = []
    for sign, color in _COLORS[scale.imaginary].items():
        peak = (sign * contrast).max()
        listed = [sign * change for change in changes if sign * change > 0]
        if peak <= threshold and not listed:
            continue
        levels = [sign * (peak / 2 if listed else max(peak / 2, 0.8 * threshold))]
        if scale.imaginary:  # The susceptivity's scale is linear, so one strong object would hide all others.
            levels.append(sign * max(peak / 5, 0.01))
        elif min(listed, default=peak) < 0.6 * peak:
            levels.append(sign * min(listed) / 2)
        for level, faint in zip(levels, (False, True), strict=False):
            skin = isosurface(result.mesh, contrast, level)
            large = area_of(skin) > 0.35 * area_of(surface_of(result.domain))  # It would hide whatever lies within.
            view.add_surface(skin, color, 0.3 if faint else 0.35 if large else 1.0, _GLOSS)
            value = f"{'above' if sign > 0 else 'below'} {scale.value(level):.3g}"
            prefix = "faint: " if faint else ""
            legend.append((prefix + labelled(scale, summary_of(result), value), color))
    return legend or [(f"no {scale.name} stands out", "gray")]


def _add_domain(view: View, result: Reconstruction) -> None:
    """Add the translucent wall with its sharp edges, any baseline's inclusions, and the electrodes' outlines."""
    wall = surface_of(result.domain)
    view.add_surface(wall, "lightgray", 0.12)
    view.add_lines(edges_of(wall), "gray")
    for inclusion in result.baseline_phantom.inclusions if result.baseline_phantom else ():
        view.add_surface(surface_of(inclusion.shape), "gray", 0.06)
    if result.tank:
        view.add_lines(loops(result.tank.outlines), "goldenrod", 0.6, 1.5)


def _main() -> None:
    """Render the result directory in the first argument to the image file in the second, and exit at once."""
    gc.disable()
    directory, path = sys.argv[1:]
    Image.fromarray(build_scene(load_result(directory)).image()).save(path, compress_level=1)
    os._exit(0)  # Taking VTK down in order would keep the user waiting.


if __name__ == "__main__":
    _main()

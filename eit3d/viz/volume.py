"""volume.png: isosurfaces within the domain.

As a program, it renders the result directory in its first argument to the file in its second.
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
from eit3d.viz.figure import Scale, caption, labelled, scales_of
from eit3d.viz.scene import Scene, View, area_of, edges_of, isosurface, loops, skin_of, within

type Legend = list[tuple[str, str]]
"""Lines of text, each with its colour."""

_COLORS = {False: {1: "#c8402f", -1: "#3f7fbf"}, True: {1: "#e08214", -1: "#8073ac"}}
_GLOSS = 0.3


def build_scene(result: Reconstruction) -> Scene:
    """The reconstruction, beside the truth where that is known, with any susceptivity below.

    Surfaces lie at half of the extreme contrasts, and faint ones at a fifth of the susceptivity's.
    """
    result = as_pictured(result)
    fields = {"truth": ("Truth", result.phantom)} if result.truth is not None else {}
    fields |= {"conductivity": (caption(result).replace("; ", "\n"), result.objects)}
    scales, domain = scales_of(result), result.domain
    direction = unit(np.array([1.9, -2.2, 1.7] if result.tank else [0.6, -2.0, 2.6]))
    scene = Scene(len(scales), len(fields), domain.center + 4.4 * domain.outer_radius * direction, domain.center)
    for view, (scale, (name, (title, phantom))) in zip(scene.views, product(scales, fields.items()), strict=True):
        legend = _add_field(view, result, scale, whole_field(result, name), phantom)
        _add_domain(view, result)
        view.add_words(title, legend + [("electrodes", "darkgoldenrod")] * bool(result.tank))
    return scene


def _add_field(view: View, result: Reconstruction, scale: Scale, values: Any, phantom: Phantom | None) -> Legend:
    """By the exact surfaces of its `phantom`, if it has any."""
    if phantom and phantom.inclusions and result.baseline is not None:  # Beneath them lie only the fit's errors.
        phantom = replace(phantom, function=None)
    if phantom is None or not phantom.piecewise_constant:
        return _add_isosurfaces(view, result, scale.contrast(values), scale)
    shown: dict[str, set[float]] = {}
    for inclusion in phantom.inclusions:
        others = (each.shape.center for each in phantom.inclusions if each is not inclusion)
        hides = any(inclusion.shape.level(np.array(center)) < 1 for center in others)
        change = (np.imag if scale.imaginary else np.real)(inclusion.admittivity - phantom.background_admittivity)
        if not change and result.susceptivity is not None:  # It is an object of the other part alone.
            continue
        color = _COLORS[scale.imaginary].get(int(np.sign(change)), "white")
        view.add_surface(within(skin_of(inclusion.shape), result.domain), color, 0.3 if hides else 1.0, _GLOSS)
        shown.setdefault(color, set()).add(inclusion.susceptivity if scale.imaginary else inclusion.conductivity)
    return [
        (
            labelled(scale, summary_of(result), " to ".join(f"{each:.3g}" for each in sorted({min(own), max(own)}))),
            color,
        )
        for color, own in shown.items()
        if color != "white"
    ]


def _add_isosurfaces(view: View, result: Reconstruction, contrast: Any, scale: Scale) -> Legend:
    least = max(np.abs(contrast).max() * (0.5 if result.tank else 0.35), 0.01)  # Weaker extremes are ringing.
    if result.susceptivity is not None:  # So is what leaks from the other part.
        least = max(least, min(scale.reach, 1) / 3)
    legend = []
    for sign, color in _COLORS[scale.imaginary].items():
        if (peak := (sign * contrast).max()) <= least:
            continue
        levels = [sign * max(peak / 2, 0.8 * least)]
        # Its scale is linear, so one strong object would hide all others.
        levels += [sign * max(peak / 5, 0.01)] * scale.imaginary
        for level, faint in zip(levels, (False, True), strict=False):
            skin = isosurface(result.mesh, contrast, level)
            large = area_of(skin) > 0.35 * area_of(skin_of(result.domain))  # It would hide whatever lies within.
            view.add_surface(skin, color, 0.3 if faint else 0.35 if large else 1.0, _GLOSS)
            value = f"{'above' if sign > 0 else 'below'} {scale.value(level):.3g}"
            legend.append(("faint: " * faint + labelled(scale, summary_of(result), value), color))
    return legend or [(f"no {scale.name} stands out", "gray")]


def _add_domain(view: View, result: Reconstruction) -> None:
    view.add_surface(wall := skin_of(result.domain), "lightgray", 0.12)
    view.add_lines(edges_of(wall), "gray")
    for inclusion in result.baseline_phantom.inclusions if result.baseline_phantom else ():
        view.add_surface(skin_of(inclusion.shape), "gray", 0.06)
    if result.tank:
        view.add_lines(loops(result.tank.outlines), "goldenrod", 0.6, 1.5)


def _serve() -> None:
    gc.disable()
    directory, path = sys.argv[1:]
    Image.fromarray(build_scene(load_result(directory)).image()).save(path, compress_level=1)
    os._exit(0)  # Taking VTK down in order would keep the user waiting.


if __name__ == "__main__":
    _serve()

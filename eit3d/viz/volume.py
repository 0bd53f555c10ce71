"""volume.png: isosurfaces within the domain.

As a program, it reads a JSON list from standard input, and renders the result directory in it to the file in it.
"""

import gc
import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pyvista

from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Ball, Box, Cylinder, EllipticCylinder, Shape
from eit3d.geometry.surface import Surface
from eit3d.io.results.result_files import load_result
from eit3d.result.reconstruction import Reconstruction, as_pictured, summary_of, whole_field
from eit3d.viz.colors import Scale, caption, labelled, scales_of

type Legend = list[tuple[str, str]]
"""Lines of text, each with its colour."""

_COLORS = {False: {1: "#c8402f", -1: "#3f7fbf"}, True: {1: "#e08214", -1: "#8073ac"}}


def build_scene(result: Reconstruction, off_screen: bool) -> pyvista.Plotter:
    """The reconstruction, beside the truth where that is known, with any susceptivity below.

    Surfaces lie at half of the extreme contrasts, and faint ones at a fifth of the susceptivity's.
    """
    result = as_pictured(result)
    fields = {"truth": ("Truth", result.phantom)} if result.truth is not None else {}
    fields |= {"conductivity": (caption(result).replace("; ", "\n"), result.objects)}
    scales = scales_of(result)
    plotter: Any = pyvista.Plotter(
        shape=(len(scales), len(fields)),
        off_screen=off_screen,
        window_size=[760 * len(fields), 720 * len(scales)],
        border=False,
    )
    plotter.set_background("white")
    for row, scale in enumerate(scales):
        for column, (name, (title, phantom)) in enumerate(fields.items()):
            plotter.subplot(row, column)
            legend = _add_field(plotter, result, scale, whole_field(result, name), phantom)
            _add_domain(plotter, result)
            _add_words(plotter, title, legend + [("electrodes", "darkgoldenrod")] * bool(result.tank))
    plotter.link_views()
    direction = np.array([1.9, -2.2, 1.7] if result.tank else [0.6, -2.0, 2.6])
    plotter.camera_position = [
        result.domain.center + 4.4 * result.domain.outer_radius * direction / np.linalg.norm(direction),
        result.domain.center,
        (0, 0, 1),
    ]
    return plotter


def _add_field(plotter: Any, result: Reconstruction, scale: Scale, values: Any, phantom: Phantom | None) -> Legend:
    """By the exact surfaces of its `phantom`, if it has any."""
    if phantom and phantom.inclusions and result.baseline is not None:  # Beneath them lie only the fit's errors.
        phantom = replace(phantom, function=None)
    if phantom is None or not phantom.piecewise_constant:
        return _add_isosurfaces(plotter, result, scale.contrast(values), scale)
    shown: dict[str, set[float]] = {}
    for inclusion in phantom.inclusions:
        others = (each.shape.center for each in phantom.inclusions if each is not inclusion)
        hides = any(inclusion.shape.level(np.array(center)) < 1 for center in others)
        change = (np.imag if scale.imaginary else np.real)(inclusion.admittivity - phantom.background_admittivity)
        if not change and result.susceptivity is not None:  # It is an object of the other part alone.
            continue
        color = _COLORS[scale.imaginary].get(int(np.sign(change)), "white")
        skin = surface(inclusion.shape)
        if (result.domain.level(skin.points) > 1).any():  # The wall cuts it off.
            skin = skin.triangulate().subdivide_adaptive(max_edge_len=0.03 * result.domain.outer_radius)
            skin["level"] = result.domain.level(skin.points)
            skin = skin.clip_scalar("level", value=1.001)
        _add_surface(plotter, skin, color, 0.3 if hides else 1.0)
        shown.setdefault(color, set()).add(inclusion.susceptivity if scale.imaginary else inclusion.conductivity)
    return [
        (
            labelled(scale, summary_of(result), " to ".join(f"{each:.3g}" for each in sorted({min(own), max(own)}))),
            color,
        )
        for color, own in shown.items()
        if color != "white"
    ]


def _add_isosurfaces(plotter: Any, result: Reconstruction, contrast: Any, scale: Scale) -> Legend:
    grid = result.to_pyvista()
    grid["contrast"] = contrast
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
            skin = grid.contour([level], "contrast").smooth_taubin(n_iter=10)
            large = skin.area > 0.35 * surface(result.domain).area  # It would hide whatever lies within.
            _add_surface(plotter, skin, color, 0.3 if faint else 0.35 if large else 1.0)
            value = f"{'above' if sign > 0 else 'below'} {scale.value(level):.3g}"
            legend.append(("faint: " * faint + labelled(scale, summary_of(result), value), color))
    return legend or [(f"no {scale.name} stands out", "gray")]


def _add_surface(plotter: Any, mesh: Any, color: str, opacity: float) -> None:
    if mesh.n_points:
        plotter.add_mesh(mesh, color=color, opacity=opacity, smooth_shading=True, split_sharp_edges=True, specular=0.3)


def _add_domain(plotter: Any, result: Reconstruction) -> None:
    wall = surface(result.domain)
    plotter.add_mesh(wall, color="lightgray", opacity=0.12, smooth_shading=isinstance(result.domain, Ball | Surface))
    if (edges := wall.extract_feature_edges(60, boundary_edges=False, manifold_edges=False)).n_points:
        plotter.add_mesh(edges, color="gray")
    for inclusion in result.baseline_phantom.inclusions if result.baseline_phantom else ():
        plotter.add_mesh(surface(inclusion.shape), color="gray", opacity=0.06, smooth_shading=True)
    if tank := result.tank:
        rims = [pyvista.lines_from_points(each, close=True) for each in tank.outlines]
        plotter.add_mesh(pyvista.merge(rims), color="goldenrod", line_width=1.5, opacity=0.6)
    plotter.add_axes(color="black")


def _add_words(plotter: Any, title: str, legend: Legend) -> None:
    """Text in a corner would shrink to fit, so each has its own place."""
    heading = plotter.add_text(title, position=(0.02, 0.98), font_size=11, color="black", viewport=True)
    heading.GetTextProperty().SetVerticalJustificationToTop()
    for row, (text, color) in enumerate(reversed(legend)):
        line = plotter.add_text(text, position=(0.98, 0.02 + 0.035 * row), font_size=9, color=color, viewport=True)
        line.GetTextProperty().SetJustificationToRight()
        line.GetTextProperty().BoldOn()


def surface(shape: Shape) -> Any:
    """A shape's surface, as triangles."""
    if isinstance(shape, Surface):
        return pyvista.PolyData.from_regular_faces(shape.points, shape.triangles)
    if isinstance(shape, Box):
        unit: Any = pyvista.Box()
    elif isinstance(shape, Cylinder | EllipticCylinder):
        unit = pyvista.Cylinder(direction=(0, 0, 1), radius=1, height=2, resolution=64).clean()
    else:
        unit = pyvista.Sphere(radius=1, theta_resolution=64, phi_resolution=48)
        rays = (unit.points * shape.half_widths) @ shape.frame
        unit.points = unit.points / shape.level(shape.center + rays)[:, None]
    return pyvista.PolyData((unit.points * shape.half_widths) @ shape.frame + shape.center, unit.faces)


def _serve() -> None:
    gc.disable()
    directory, path = sys.argv[1:]
    build_scene(load_result(directory), off_screen=True).screenshot(path)
    os._exit(0)  # Taking VTK down in order would keep the user waiting.


if __name__ == "__main__":
    _serve()

"""Open an eit3d result in ParaView, with slices, isosurfaces or fitted shapes, and colours centred on the background.

    pvpython scripts/paraview_view.py RESULT                  opens a window
    pvpython scripts/paraview_view.py RESULT --png view.png   saves a picture
    pvpython scripts/paraview_view.py RESULT --state view.pvsm    then: paraview view.pvsm

RESULT is a result directory, a series or study directory, or a .vtu, .exo or .pvd file. This runs in ParaView's own
Python, so it does not import eit3d.
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from paraview import simple

COLORS = {
    "conductivity": [(0.02, 0.19, 0.38), (0.3, 0.6, 0.85), (0.97, 0.97, 0.97), (0.93, 0.45, 0.32), (0.55, 0.0, 0.12)],
    "susceptivity": [(0.18, 0.0, 0.29), (0.6, 0.56, 0.76), (0.97, 0.97, 0.97), (0.95, 0.64, 0.25), (0.5, 0.23, 0.03)],
}


def locate(result: Path, case: int | None) -> tuple[Path, Path, float | None]:
    """The file to open, the summary of the case to show, and that case's time step."""
    candidates = [result, result / "conductivity.vtu", result / "series.exo", result / "study.pvd"]
    path = next((each for each in candidates if each.is_file()), None)
    if path is None:
        raise SystemExit(f"{result}: no conductivity.vtu, series.exo or study.pvd there")
    if path.suffix != ".pvd":
        return path, path.with_name("summary.json"), None
    steps = {int(each.attrib["timestep"]): each.attrib["file"] for each in ElementTree.parse(path).iter("DataSet")}
    case = min(steps, default=0) if case is None else case
    if case not in steps:
        raise SystemExit(f"{path}: there is no finished case {case}")
    return path, (path.parent / steps[case]).with_name("summary.json"), float(case)


def scale(summary: dict[str, Any], field: str) -> tuple[list[float], list[float]]:
    """Five values about the background, and those halfway to the extremes. The conductivity's are logarithmic."""
    if f"{field}_range" not in summary:
        raise SystemExit(f"this result is real, and has no {field}")
    linear, background = field == "susceptivity", summary["background"]
    middle = summary["background_susceptivity"] if linear else 0.0
    ends = [
        (each - middle) / background if linear else math.log(max(each / background, 1e-3))
        for each in summary[f"{field}_range"]
    ]
    reach = max(*map(abs, ends), 0.02)

    def value(step: float) -> float:
        return middle + background * step if linear else background * math.exp(step)

    return [value(reach * (k / 2 - 1)) for k in range(5)], [value(end / 2) for end in ends if abs(end) > 0.4 * reach]


def build_view(path: Path, summary: dict[str, Any], time: float | None, field: str) -> Any:
    """Set up the pipeline for the "conductivity" or the "susceptivity", and return its view."""
    marks, levels = scale(summary, field)
    source = simple.OpenDataFile(str(path.absolute()))
    view = simple.GetActiveViewOrCreate("RenderView")
    view.ViewSize, view.UseColorPaletteForBackground, view.Background = [1100, 850], 0, [0.8, 0.83, 0.86]
    view.OrientationAxesLabelColor = [0, 0, 0]
    if "typical_frame" in summary:
        times = list(source.TimestepValues) if summary["frames"] > 1 else [0.0]
        time = times[summary["typical_frame"] - 1]
    if time is not None:
        scene = simple.GetAnimationScene()
        scene.UpdateAnimationUsingDataTimeSteps()
        scene.AnimationTime = view.ViewTime = time
    source.UpdatePipeline(time or 0.0)

    colors = simple.GetColorTransferFunction(field)
    colors.AutomaticRescaleRangeMode, colors.ColorSpace, colors.UseLogScale = "Never", "RGB", field == "conductivity"
    colors.RGBPoints = [x for step, rgb in enumerate(COLORS[field]) for x in (marks[step], *rgb)]

    def show(item: Any, name: str, opacity: float = 1.0) -> Any:
        simple.RenameSource(name, item)
        display = simple.Show(item, view)
        display.ColorArrayName, display.LookupTable, display.Opacity = ["POINTS", field], colors, opacity
        return display

    bounds = source.GetDataInformation().GetBounds()
    features = summary.get("features" if field == "conductivity" else "susceptivity_features")
    strongest = (features or [{"position": [None] * 3}])[0]["position"]
    origin = [sum(bounds[2 * axis : 2 * axis + 2]) / 2 if each is None else each for axis, each in enumerate(strongest)]
    for axis, name in enumerate("xyz"):
        section = simple.Slice(Input=source)
        section.SliceType.Origin, section.SliceType.Normal = origin, [float(axis == each) for each in range(3)]
        display = show(section, f"slice {name}", 1.0 if name == "z" else 0.35)
        display.Ambient, display.Diffuse = 1.0, 0.0
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(colors, view)
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.Title, bar.ComponentTitle, bar.RangeLabelFormat = field, "", "%.3g"

    shapes = path.with_name("shapes.vtp")
    if path.suffix == ".vtu" and summary.get("refine") == "shapes" and shapes.is_file():
        surfaces = simple.OpenDataFile(str(shapes.absolute()))
        for number, feature in enumerate(features or [], start=1):
            one = simple.Threshold(Input=surfaces, Scalars=["POINTS", "feature"])
            one.LowerThreshold = one.UpperThreshold = number
            simple.RenameSource(f"feature {number}", one)
            is_higher = feature["contrast"] > 1 if field == "conductivity" else feature[field] > marks[2]
            display = simple.Show(one, view)
            display.ColorArrayName, display.DiffuseColor = ["POINTS", ""], COLORS[field][3 if is_higher else 1]
    else:
        contour = simple.Contour(Input=source, ContourBy=["POINTS", field], Isosurfaces=levels, ComputeScalars=1)
        show(contour, "isosurfaces")
    simple.Show(simple.Outline(Input=source), view).DiffuseColor = [0.5, 0.5, 0.5]
    simple.Render(view)
    view.CameraPosition, view.CameraFocalPoint, view.CameraViewUp = [1.4, -2.6, 2.4], [0, 0, 0], [0, 0, 1]
    simple.ResetCamera(view)
    return view


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("result", type=Path)
    parser.add_argument("--case", type=int, help="the case of a study to show first")
    parser.add_argument("--susceptivity", action="store_true", help="show the imaginary part of a complex result")
    parser.add_argument("--png", help="save a picture")
    parser.add_argument("--state", help="save a state file for ParaView's window")
    args = parser.parse_args()
    path, summary, time = locate(args.result, args.case)
    if not summary.is_file():
        raise SystemExit(f"{summary}: no such file, and the colour scale needs it")
    view = build_view(
        path, json.loads(summary.read_text()), time, "susceptivity" if args.susceptivity else "conductivity"
    )
    if args.png:
        simple.SaveScreenshot(args.png, view)
    if args.state:
        simple.SaveState(args.state)
    if not (args.png or args.state):
        simple.Interact(view)


if __name__ == "__main__":
    main()

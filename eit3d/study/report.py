"""A study's report.html, which is one file that needs no network.

It has the failures and warnings, charts of the error against the noise and against the truncation radius M with the
spread over seeds, a gallery of sections, sortable tables, the settings and the versions.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from eit3d.io.phantom_file import shape_to_table
from eit3d.study import table
from eit3d.study.case import Case
from eit3d.study.definition import Study, describe
from eit3d.study.store import Store
from eit3d.study.table import Row
from eit3d.version import __version__
from eit3d.viz.figure import scales_about
from eit3d.viz.pages import bar_url, figure_url, image_url, write_page

MAX_PANELS, MAX_CURVES = 12, 12
"""The most phantoms in a chart, at one panel each, and the most curves in a panel."""
_MAX_PICTURES = 240
"""The most reconstructions in the gallery."""

type Finished = list[tuple[Case, Row]]
"""The cases that succeeded, each with its row of the table."""


def error_against_noise(study: Study, finished: Finished) -> Figure:
    """Chart the relative L² error against the noise level, with a curve for each combination of the other settings."""
    figure = _chart(study, finished, ("noise", "snr"), "noise", lambda case: (case.noise.noise, case.noise.snr))
    levels = [row["noise"] for _, row in finished if row["noise"]]
    for axes in figure.axes:
        axes.set_xlabel("noise level")
        if levels and len(levels) == len(finished):
            axes.set_xscale("log")
        elif levels:
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(min(levels))))
    return figure


def error_against_radius(study: Study, finished: Finished) -> Figure:
    """Chart the relative L² error against the truncation radius M, with a star where a rule chose M."""
    figure = _chart(study, finished, ("truncation",), "truncation", lambda case: case.reconstruction.truncation)
    for axes in figure.axes:
        axes.set_xlabel("truncation radius M")
    return figure


def _chart(study: Study, finished: Finished, swept: tuple[str, ...], column: str, setting: Callable) -> Figure:
    """Chart the relative L² error against the table's `column`, with one panel for each phantom.

    `swept` names the settings that run along the x axis, and `setting` maps a case to its value of them. Each
    combination of the other settings, apart from the seed, has a curve. A dotted line marks a blank image's error.
    """
    others = [name for name in study.varied if name not in ("phantom", "seed", *swept)]
    groups: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for case, row in finished:
        groups[row["phantom"]][", ".join(describe(case, others))][setting(case)].append(row)
    phantoms = list(groups)[:MAX_PANELS]
    labels = list(dict.fromkeys(label for curves in groups.values() for label in curves))[:MAX_CURVES]
    width = min(len(phantoms), 3)
    height = -(-len(phantoms) // width)
    legend_rows = -(-len(labels) // width)
    figure = Figure(figsize=(4 * width + 1, 3.1 * height + 0.25 * legend_rows), dpi=100, layout="constrained")
    handles = {}
    for index, phantom in enumerate(phantoms, start=1):
        axes = figure.add_subplot(height, width, index)
        blank_error = next(row["constant_l2_error"] for _, row in finished if row["phantom"] == phantom)
        top = 2 * blank_error or np.inf  # A failed reconstruction must not flatten the rest.
        for number, label in enumerate(labels):
            points = groups[phantom].get(label)
            if points:
                handles[label] = _curve(axes, points, column, f"C{number}", "-" if number < 10 else "--", top)
        axes.axhline(blank_error, color="0.4", linestyle=":")
        axes.set_ylim(0, min(axes.get_ylim()[1], top))
        axes.set_title(phantom[:40], parse_math=False, fontsize=11)
        axes.set_ylabel("relative L² error")
        axes.grid(alpha=0.3)
    if others:
        legend = figure.legend(
            list(handles.values()), list(handles), loc="outside lower center", ncols=width + 1, fontsize=9
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _curve(axes: Axes, points: dict, column: str, color: str, style: str, top: float) -> Line2D:
    """Draw the median errors over the seeds, with bars from the least to the greatest, and return their line.

    `points` maps each value of the swept setting to its rows. A value that names a rule gets a star, off the line. A
    median above `top` is marked by a triangle at that height.
    """
    line = []
    for setting, rows in points.items():
        x = np.median([row[column] for row in rows])
        low, middle, high = np.quantile([row["relative_l2_error"] for row in rows], [0, 0.5, 1])
        marker = {"marker": "*", "markersize": 12} if isinstance(setting, str) else {"marker": "o", "markersize": 4}
        axes.errorbar(x, middle, [[middle - low], [high - middle]], color=color, capsize=3, **marker)  # type: ignore[arg-type]
        if middle > top:
            axes.plot(x, top, "^", color=color, clip_on=False)
        if not isinstance(setting, str):
            line.append((x, middle))
    return axes.plot(*np.reshape(sorted(line), (-1, 2)).T, color=color, linestyle=style)[0]


def write_report(study: Study, rows: list[table.Row], store: Store, path: Path) -> None:
    """Write report.html to `path`, from the cases' `rows` and their sections in the `store`."""
    finished = [(case, row) for case, row in zip(study.cases, rows, strict=True) if row["status"] == "ok"]
    hidden = {*study.settings, "message"} - {*study.varied, "phantom", "truncation"}
    names = [name for name in table.columns(rows) if name not in hidden and not name.startswith("inclusion_")]
    names.insert(2, names.pop(names.index("status")))
    inclusions = _inclusions(study, finished)
    context: dict[str, Any] = {
        "name": study.name,
        "failed": len(rows) - len(finished),
        "older": table.count_older(rows),
        "version": __version__,
        "columns": names,
        "rows": rows,
        "cell": table.cell,
        "settings": {name: ", ".join(values) for name, values in study.shown_settings.items()},
        "remarks": _remarks(study, rows),
        "inclusions": inclusions,
        "inclusion_columns": list(dict.fromkeys(key for inclusion in inclusions for key in inclusion)),
        "versions": _versions(finished, store),
        "limits": (MAX_PANELS, MAX_CURVES),
    }
    if finished:
        with warnings.catch_warnings(action="ignore"):  # about glyphs of a name that the font lacks
            figures = error_against_noise(study, finished), error_against_radius(study, finished)
            context |= {"charts": [figure_url(figure) for figure in figures], **_gallery(study, finished, store)}
    write_page("eit3d.study", context, path)


def _remarks(study: Study, rows: list[table.Row]) -> list[dict[str, Any]]:
    """Each distinct failure or warning with the cases that have it, the failures first."""
    cases_by_remark: dict[tuple[bool, str], list[str]] = {}
    for case, row in zip(study.cases, rows, strict=True):
        if row["message"]:
            cases_by_remark.setdefault((row["status"] == "ok", row["message"]), []).append(
                f"{row['case']} ({study.label(case)})"
            )
    ordered = sorted(cases_by_remark.items(), key=lambda item: item[0][0])
    return [{"failed": not ok, "message": message, "cases": cases} for (ok, message), cases in ordered]


def _inclusions(study: Study, finished: Finished) -> list[table.Row]:
    """A row for each inclusion of each case. One without a name goes by its shape and place."""
    rows = []
    for case, row in finished:
        for number, inclusion in enumerate(case.phantom.inclusions, start=1):
            place = ", ".join(f"{round(x, 2) + 0.0:g}" for x in inclusion.shape.center)
            name = inclusion.name or f"{shape_to_table(inclusion.shape)['shape']} at ({place})"
            prefix = f"inclusion_{number}_"
            measures = {key.removeprefix(prefix): value for key, value in row.items() if key.startswith(prefix)}
            truth = {"inclusion": name, "true_contrast": inclusion.conductivity / case.phantom.background}
            rows.append({key: row[key] for key in ("case", "phantom", *study.varied)} | truth | measures)
    return rows


def _versions(finished: Finished, store: Store) -> dict[str, str]:
    """The versions of each library that computed the cases. A study that was resumed after an upgrade has several."""
    by_library: dict[str, set[str]] = {}
    for case, _ in finished:
        record = store.record(case)
        for name, version in record.summary.versions.items() if record else ():
            by_library.setdefault(name, set()).add(version)
    return {name: ", ".join(sorted(versions)) for name, versions in by_library.items()}


def _gallery(study: Study, finished: Finished, store: Store) -> dict[str, Any]:
    """The template's variables for the gallery: the first seed of each combination of settings, beside its truth.

    The conductivity and any susceptivity have a gallery each, with one colour scale that spans the truths.
    """
    others = [name for name in study.varied if name not in ("phantom", "seed")]
    first = {(row["phantom"], *describe(case, others)): (case, row) for case, row in reversed(finished)}
    shown = sorted(first.values(), key=lambda pair: pair[1]["case"])[:_MAX_PICTURES]
    sections = [store.section(case) for case, _ in shown]
    galleries = []
    for scale in scales_about(complex(1)):
        contrasts = [section[2:] if scale.imaginary else np.log(section[:2]) for section in sections]
        cases = [
            (case, row, images[0], images[1])
            for (case, row), images in zip(shown, contrasts, strict=True)
            if len(images)
        ]
        scale = scale.spanning(*(truth for _, _, truth, _ in cases))
        groups: dict[str, list[dict[str, Any]]] = {}
        for case, row, truth, image in cases:
            key = row["phantom"] + (f" in {case.choices['tank']}" if case.tank else "")
            if key not in groups:
                groups[key] = [{"url": image_url(truth, scale), "lines": ["truth"]}]
            score = f"M {row['truncation']:.3g}, error {row['relative_l2_error']:.3f}"
            lines = describe(case, [name for name in others if name != "tank"])
            groups[key].append({"url": image_url(image, scale), "lines": [*lines, score], "doubt": row["message"]})
        if groups:
            galleries.append({"scale": scale, "bar": bar_url(scale), "groups": groups})
    return {"galleries": galleries, "omitted": len(first) - len(shown)}

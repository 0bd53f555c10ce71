"""report.html: one file that needs no network."""

import warnings
from typing import Any

import numpy as np

from eit3d.study import charts, table
from eit3d.study.definition import Study, describe, show
from eit3d.study.store import Store
from eit3d.version import __version__
from eit3d.viz.colors import spread
from eit3d.viz.pages import figure_url, image_url, write_page

_MAX_PICTURES = 240


def write_report(study: Study, rows: list[table.Row], store: Store) -> None:
    """Charts, a gallery, a sortable table, the settings and the versions."""
    finished = [(case, row) for case, row in zip(study.cases, rows, strict=True) if row["status"] == "ok"]
    names = [
        name for name in table.columns(rows) if name in study.varied or name not in study.settings or name == "phantom"
    ]
    names = sorted({*names, "truncation"}, key=table.columns(rows).index)
    context: dict[str, Any] = {
        "name": study.name,
        "failed": len(rows) - len(finished),
        "older": table.count_older(rows),
        "version": __version__,
        "columns": names,
        "rows": rows,
        "cell": table.cell,
        "settings": {name: ", ".join(map(show, values)) for name, values in study.settings.items()},
        "versions": _versions(finished, store),
        "limits": (charts.MAX_PANELS, charts.MAX_CURVES),
    }
    if finished:
        with warnings.catch_warnings(action="ignore"):  # about glyphs of a name that the font lacks
            figures = charts.error_against_noise(study, finished), charts.error_against_radius(study, finished)
            context |= {"charts": [figure_url(figure) for figure in figures], **_gallery(study, finished, store)}
    write_page("eit3d.study", context, store.directory / "report.html")


def _versions(finished: charts.Finished, store: Store) -> dict[str, str]:
    """A study that was resumed after an upgrade has several versions of a library."""
    found: dict[str, set[str]] = {}
    for case, _ in finished:
        record = store.record(case)
        for name, version in record.summary.versions.items() if record else ():
            found.setdefault(name, set()).add(version)
    return {name: ", ".join(sorted(each)) for name, each in found.items()}


def _gallery(study: Study, finished: charts.Finished, store: Store) -> dict[str, Any]:
    """The first seed of each combination, beside its truth. The truths set the one colour scale."""
    others = [name for name in study.varied if name not in ("phantom", "seed")]
    first = {(row["phantom"], *describe(case, others)): (case, row) for case, row in reversed(finished)}
    shown = sorted(first.values(), key=lambda pair: pair[1]["case"])[:_MAX_PICTURES]
    factor = max(spread(1.0, np.nan_to_num(store.section(case)[0], nan=1)) for case, _ in shown)
    gallery: dict[str, list[dict[str, Any]]] = {}
    for case, row in shown:
        truth, found = store.section(case)
        key = row["phantom"] + (f" in {case.choices['tank']}" if case.tank else "")
        if key not in gallery:
            gallery[key] = [{"url": image_url(truth, factor), "lines": ["truth"]}]
        score = f"M {row['truncation']:.3g}, error {row['relative_l2_error']:.3f}"
        lines = describe(case, [name for name in others if name != "tank"])
        gallery[key].append({"url": image_url(found, factor), "lines": [*lines, score]})
    bar = image_url(np.geomspace(1 / factor, factor, 256)[None], factor)
    return {
        "gallery": gallery,
        "scale": (f"{1 / factor:.3g}", bar, f"{factor:.3g}"),
        "omitted": len(first) - len(shown),
    }

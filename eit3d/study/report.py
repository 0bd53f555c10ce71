"""report.html: one file that needs no network."""

import base64
import io
import warnings
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps, colors, image
from matplotlib.figure import Figure

from eit3d.runtime.arrays import Array
from eit3d.runtime.atomic import replacing
from eit3d.study import charts, table
from eit3d.study.definition import Study, describe, show
from eit3d.study.store import Store
from eit3d.version import __version__
from eit3d.viz.colors import COLOR_MAP, spread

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
            context |= {"charts": [_figure_url(figure) for figure in figures], **_gallery(study, finished, store)}
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    with replacing(store.directory / "report.html") as temporary, temporary.open("wb") as file:
        template.stream(context).dump(file, "utf-8", errors="replace")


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
            gallery[key] = [{"url": _image_url(truth, factor), "lines": ["truth"]}]
        score = f"M {row['truncation']:.3g}, error {row['relative_l2_error']:.3f}"
        lines = describe(case, [name for name in others if name != "tank"])
        gallery[key].append({"url": _image_url(found, factor), "lines": [*lines, score]})
    bar = _image_url(np.geomspace(1 / factor, factor, 256)[None], factor)
    return {
        "gallery": gallery,
        "scale": (f"{1 / factor:.3g}", bar, f"{factor:.3g}"),
        "omitted": len(first) - len(shown),
    }


def _image_url(values: Array, factor: float) -> str:
    pixels = colormaps[COLOR_MAP](colors.LogNorm(1 / factor, factor)(np.ma.masked_invalid(values)), bytes=True)
    image.imsave(buffer := io.BytesIO(), pixels[::-1].copy(), format="png", metadata={"Software": None})  # type: ignore[dict-item]
    return _url(buffer)


def _figure_url(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
    return _url(buffer)


def _url(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

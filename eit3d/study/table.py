"""A study's rows, as results.csv and as a ParaView collection."""

import csv
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from eit3d.io.results.result_files import FIELDS
from eit3d.runtime.atomic import replacing
from eit3d.study.case import Case
from eit3d.study.definition import Study
from eit3d.study.store import Store
from eit3d.version import is_older

type Row = dict[str, Any]

_MEASURES = ("relative_l2_error", "constant_l2_error", "conductivity_min", "conductivity_max")
_COMPLEX_MEASURES = ("conductivity_l2_error", "susceptivity_l2_error", "susceptivity_min", "susceptivity_max")
_LAST = ("seconds", "status", "message", "directory", "version", "data_misfit", "sharpening")


def row(number: int, case: Case, study: Study, store: Store) -> Row:
    """A case's settings and measures. Those of a failed case are None."""
    record, rule = store.record(case), case.reconstruction.truncation
    values: Row = {
        "case": number,
        "phantom": case.choices["phantom"],
        "noise": None if case.noise.snr else case.noise.noise or 0.0,
        "seed": case.noise.seed,
        "truncation": None if isinstance(rule, str) else rule,
        "truncation_rule": rule if isinstance(rule, str) else "given",
    }
    values |= {name: case.choices.get(name) for name in study.settings if name not in values}
    values |= dict.fromkeys(_MEASURES)
    failure = store.failure(case)
    if record is None or record.summary.errors is None:
        return values | dict.fromkeys(_LAST) | {"status": "failed", "message": failure or "not computed"}
    summary, errors = record.summary, record.summary.errors
    measured = (errors.relative_l2_error, errors.constant_l2_error, *summary.conductivity_range)
    values |= {"truncation": summary.inversion.truncation, **dict(zip(_MEASURES, measured, strict=True))}
    if summary.susceptivity_range:
        complex_measures = errors.conductivity_l2_error, errors.susceptivity_l2_error, *summary.susceptivity_range
        values |= dict(zip(_COMPLEX_MEASURES, complex_measures, strict=True))
    if case.noise.snr:
        values["noise"] = record.noise_level
    for index, each in enumerate(errors.inclusions, start=1):
        found = {"contrast": each.contrast, "position_error": each.position_error, "overlap": each.overlap}
        found |= {"susceptivity": each.susceptivity} if summary.is_complex else {}
        values |= {f"inclusion_{index}_{name}": value for name, value in found.items()}
    directory = store.folder(case).relative_to(store.directory).as_posix()
    messages = [*([f"kept, since computing it again failed: {failure}"] if failure else []), *summary.warnings]
    last = (round(record.seconds, 2), "ok", "; ".join(messages), directory, record.version, summary.data_misfit)
    return values | dict(zip(_LAST, (*last, summary.inversion.sharpening), strict=True))


def count_older(rows: list[Row]) -> int:
    """How many of the cases an older version of eit3d computed."""
    return sum(each["status"] == "ok" and is_older(each["version"]) for each in rows)


def columns(rows: list[Row]) -> list[str]:
    """All keys, since phantoms differ in their number of inclusions."""
    names = dict.fromkeys(name for each in rows for name in each)
    return [*(name for name in names if name not in _LAST), *_LAST]


def cell(value: Any, digits: int = 7) -> str:
    """A value as text. The digits stop short of round-off, so that reruns give the same table."""
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def write_csv(rows: list[Row], path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def safe(value: Any) -> str:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else cell(value)

    names = columns(rows)
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        # Quotes keep a semicolon or a tab in a name from starting a cell, where those are the separators.
        texts = [[safe(each.get(name)) for name in names] for each in rows]
        quoting = (
            csv.QUOTE_ALL if any(";" in text or "\t" in text for line in texts for text in line) else csv.QUOTE_MINIMAL
        )
        csv.writer(file, quoting=quoting).writerows([names, *texts])  # type: ignore[arg-type]


def write_collection(rows: list[Row], path: Path) -> None:
    """A .pvd file whose time steps are the cases' numbers."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for each in rows:
        if each["directory"]:
            ElementTree.SubElement(
                collection, "DataSet", timestep=str(each["case"]), file=f"{each['directory']}/{FIELDS}"
            )
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)

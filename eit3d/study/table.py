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
"""A case's row of results.csv, by the names of the columns."""

_MEASURES = ("relative_l2_error", "constant_l2_error", "conductivity_min", "conductivity_max")
_COMPLEX_MEASURES = ("conductivity_l2_error", "susceptivity_l2_error", "susceptivity_min", "susceptivity_max")
_LAST = ("seconds", "status", "message", "directory", "version", "data_misfit", "sharpening")
"""The columns that end the table, after those of the inclusions."""


def row(number: int, case: Case, study: Study, store: Store) -> Row:
    """The row of the case with this `number`, from 1: its settings and its measures, which are None if it failed."""
    record = store.record(case)
    rule = case.reconstruction.truncation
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
    for index, inclusion in enumerate(errors.inclusions, start=1):
        measures = {
            "contrast": inclusion.contrast,
            "position_error": inclusion.position_error,
            "overlap": inclusion.overlap,
        }
        if summary.is_complex:
            measures["susceptivity"] = inclusion.susceptivity
        values |= {f"inclusion_{index}_{name}": value for name, value in measures.items()}
    directory = store.folder(case).relative_to(store.directory).as_posix()
    messages = [f"kept, since computing it again failed: {failure}"] if failure else []
    messages += summary.warnings
    last = (round(record.seconds, 2), "ok", "; ".join(messages), directory, record.version, summary.data_misfit)
    return values | dict(zip(_LAST, (*last, summary.inversion.sharpening), strict=True))


def count_older(rows: list[Row]) -> int:
    """How many of the cases an older version of eit3d computed."""
    return sum(case_row["status"] == "ok" and is_older(case_row["version"]) for case_row in rows)


def columns(rows: list[Row]) -> list[str]:
    """The names of the table's columns: the keys of all rows, since phantoms differ in their number of inclusions."""
    names = dict.fromkeys(name for case_row in rows for name in case_row)
    return [*(name for name in names if name not in _LAST), *_LAST]


def cell(value: Any, digits: int = 7) -> str:
    """Format a value for the table. The `digits` stop short of round-off, so that reruns give the same table."""
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def write_csv(rows: list[Row], path: Path) -> None:
    """Write the rows as a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def safe(value: Any) -> str:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else cell(value)

    names = columns(rows)
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        # Quotes keep a semicolon or a tab in a name from starting a cell, where those are the separators.
        texts = [[safe(case_row.get(name)) for name in names] for case_row in rows]
        has_separators = any(";" in text or "\t" in text for line in texts for text in line)
        quoting = csv.QUOTE_ALL if has_separators else csv.QUOTE_MINIMAL
        csv.writer(file, quoting=quoting).writerows([names, *texts])  # type: ignore[arg-type]


def write_collection(rows: list[Row], path: Path) -> None:
    """Write a ParaView collection (.pvd) of the finished cases, whose time steps are the cases' numbers."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for case_row in rows:
        if case_row["directory"]:
            ElementTree.SubElement(
                collection, "DataSet", timestep=str(case_row["case"]), file=f"{case_row['directory']}/{FIELDS}"
            )
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)

"""What the commands print on standard output."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table

from eit3d.boundary.data import BoundaryData, operator_norm
from eit3d.electrodes.description import described, frequency_rows
from eit3d.geometry.admittivity import number, written
from eit3d.io.formats import Data
from eit3d.io.results import series_files
from eit3d.io.results.result_files import FIELDS, OBJECTS, SCATTERING, SUMMARY
from eit3d.linear.features import Feature
from eit3d.pipeline.inspection import Description, phantom_rows, tank_rows
from eit3d.refine.ellipsoids import FittedObject
from eit3d.result.features import SusceptivityFeature
from eit3d.result.measures import InclusionMeasures
from eit3d.result.summary import Summary
from eit3d.runtime.parallel import launched_as
from eit3d.runtime.progress import printable

if TYPE_CHECKING:
    from eit3d.study.definition import Study
    from eit3d.study.runner import StudyResult


def print_data(data: Data, path: Path) -> None:
    """Sizes, accuracy and noise of data that has been written."""
    if isinstance(data, BoundaryData):
        rows = [
            ("degree", str(data.degree) + ", complex" * data.is_complex),
            ("norm of D", f"{operator_norm(data.dtn_difference):.6g}"),
        ]
    else:
        rows = described(data)
    report = data.provenance.get("forward")
    if "noise" not in data.provenance and isinstance(report, dict):
        rows += [("unknowns", f"{report['unknowns']:,}")] if "unknowns" in report else []
        rows += [("estimated error", f"{report['error_estimate']:.1e}")] if "error_estimate" in report else []
        rows += _seconds(report.get("seconds", {}))
    _print_table([*rows, *_noise(data.provenance)])
    print(f"Wrote {path}")


def print_result(summary: Summary, directory: Path | None = None) -> None:
    """The choice of M, the errors, what was found, the stage times, and what has been written in a `directory`."""
    inversion, fit, errors = summary.inversion, summary.fit, summary.errors
    rows = [("truncation M", f"{inversion.truncation:.4g}, because {inversion.truncation_reason}")]
    if inversion.sharpening:
        rows.append(("sharpening", f"{inversion.sharpening:.0%}, by extending t beyond M"))
    rows = [("method", "linear, without the CGO steps")] if summary.is_linear else rows
    rows += _noise(summary.data) + frequency_rows(summary.data)
    rows += [("note", each) for each in summary.notes or []]
    if fit:
        rows.append(("model misfit", f"{fit.model_misfit:.1%}"))
        rows += [("alpha", f"{alpha:.2g}")] if (alpha := summary.settings.get("alpha")) else []
        rows += [] if fit.relative else [("fitted background", f"{written(summary.background_admittivity, 4)} S/m")]
        if fit.contact_impedance:
            rows.append(
                ("fitted contact impedance", f"{written(number(fit.contact_impedance, fit.contact_reactance), 3)} Ω m²")
            )
    if known := summary.baseline_facts:
        values = (
            f"{name} {written(number(value, (known.baseline_susceptivity or {}).get(name)), 3)}"
            for name, value in known.baseline_conductivities.items()
        )
        title = (
            "baseline"
            if summary.settings.get("fit") != "auto" and "baseline" not in summary.settings.get("fit", "")
            else "fitted baseline"
        )
        rows.append((title, f"{', '.join(values)} {summary.unit}".strip()))
        rows += [("change within", within)] if (within := summary.settings.get("within")) else []
    if series := summary.series:
        doubtful = f", of which {len(series.doubtful_frames)} doubtful" * bool(series.doubtful_frames)
        rows.append(("frames", f"{fit.frames if fit else 0}{doubtful}"))
    if summary.noise_facts:
        rows.append(("estimated noise", f"{summary.noise_facts.estimated_noise:.2g}"))
    for name, span in (("conductivity", summary.conductivity_range), ("susceptivity", summary.susceptivity_range)):
        rows += [(name, f"{span[0]:.3g} to {span[1]:.3g} {summary.unit}".strip())] if span else []
    if precision := summary.precision:
        width = f"{100 * precision.typical_resolution:.2g} cm" if fit else f"{precision.typical_resolution:.2g} radii"
        rows.append(
            ("median over the volume", f"uncertainty {100 * precision.typical_uncertainty:.2g}%, resolution {width}")
        )
    if summary.data_misfit is not None:
        rows.append(("data_misfit", f"{summary.data_misfit:.3g} (a blank image scores 1)"))
    if errors:
        score = f"{errors.relative_l2_error:.4f} (a blank image scores {errors.constant_l2_error:.4f})"
        rows.append(("relative_l2_error", score))
        if errors.susceptivity_l2_error is not None:
            shares = f"conductivity {errors.conductivity_l2_error:.4f}, susceptivity {errors.susceptivity_l2_error:.4f}"
            rows.append(("of which", shares))
    if refinement := summary.refinement:
        before = f"data_misfit {_short(refinement.direct_data_misfit)}"
        before += f", error {refinement.direct_l2_error:.4f}" if errors else ""
        rows.append(("refined", f"{summary.settings['refine']}, from the direct image with {before}"))
    _print_table([*rows, *_seconds(summary.seconds)])
    if errors and errors.inclusions:
        _print_inclusions(errors.inclusions)
    if summary.objects:
        _print_objects(summary.objects, in_tank=bool(fit))
    elif summary.features is not None:
        _print_features(summary.features, "contrast", "feature", bool(fit))
        if summary.susceptivity_features is not None:
            _print_features(summary.susceptivity_features, "susceptivity", "susceptivity feature", bool(fit))
    files = [series_files.FIELDS, *series_files.tables(summary.is_complex)] if summary.series else [FIELDS, SCATTERING]
    files += [OBJECTS] if summary.objects else []
    if directory:
        print(f"Wrote {directory}: {', '.join([*files, SUMMARY, *(summary.pictures or [])])}")


def _print_inclusions(inclusions: list[InclusionMeasures]) -> None:
    rows, header = [], ("inclusion", "true contrast", "found", "position error", "overlap", "true susceptivity", "mean")
    count = len(header) - 2 * (inclusions[0].true_susceptivity is None)
    for index, each in enumerate(inclusions, start=1):
        values = each.true_contrast, each.contrast, each.position_error, each.overlap, each.true_susceptivity
        rows.append((each.name or str(index), *map(_short, (*values, each.susceptivity)))[:count])
    _print_table(rows, header[:count])


def _print_features(features: Sequence[Feature | SusceptivityFeature], value: str, title: str, in_tank: bool) -> None:
    rows, (scale, digits, unit) = [], (100, 1, " (cm)") if in_tank else (1, 2, "")
    for index, each in enumerate(features, start=1):
        position = ", ".join("?" if math.isnan(x) else f"{scale * x:.{digits}f}" for x in each.position)
        rows.append(
            (
                str(index),
                position,
                _short(scale * each.diameter),
                _short(getattr(each, value)),
                _short(each.significance),
            )
        )
    if rows:
        _print_table(rows, header=(title, f"position{unit}", f"diameter{unit}", value, "significance"))
    else:
        print(f"No {title} stands out from the background.")


def _print_objects(objects: list[FittedObject], in_tank: bool) -> None:
    scale, unit = (100, " (cm)") if in_tank else (1, "")

    def listed(values: list[float], errors: list[float]) -> str:
        return ", ".join(_uncertain(scale * value, scale * error) for value, error in zip(values, errors, strict=True))

    rows = []
    for index, each in enumerate(objects, start=1):
        count = 1 if each.radii[0] == each.radii[2] else 3
        sizes = listed(each.center, each.center_error), listed(each.radii[:count], each.radii_error[:count])
        parts = (each.conductivity, each.conductivity_error), (each.susceptivity, each.susceptivity_error or 0.0)
        values = [_uncertain(value, error) for value, error in parts if value is not None]
        moment = _uncertain(scale**3 * (each.moment or 0), scale**3 * (each.moment_error or 0))
        rows.append((str(index), *sizes, *values, moment))
    titles = ("conductivity", "susceptivity")[: len(values)]
    _print_table(rows, ("object", f"centre{unit}", f"radii{unit}", *titles, "moment" + " (cm³)" * in_tank))


def _uncertain(value: float, error: float) -> str:
    """Both to the first digit of the error."""
    digits = min(max(-math.floor(math.log10(error or 1e-9)), 0), 9)
    return f"{round(value, digits) + 0.0:.{digits}f} ± {error:.{digits}f}"


def print_descriptions(descriptions: list[Description]) -> None:
    """What `info` has found. Its warnings are its result, so they go here too."""
    for each in descriptions:
        print(printable(each.title))
        remarks = [("note", text) for text in each.findings.notes] + [
            ("warning", text) for text in each.findings.warnings
        ]
        _print_table([*each.rows, *remarks])


def print_cases(study: "Study") -> None:
    """Every value as it was read, in the study's own phantoms and tanks too, and then one line for each case."""
    settings = [(name, "; ".join(values)) for name, values in study.shown_settings.items()]
    found = {"settings": Description(study.name, [*settings, ("ranks_per_case", str(study.ranks_per_case))])}
    keys = [
        key
        for key in ("phantom", "baseline", "prior", "tank")
        if any(Path(each).suffix for each in study.settings.get(key, []) if each)
    ]
    for case, key in product(study.cases, keys):
        title, record = f"{key} {case.choices[key]}", getattr(case, key)
        if record and title not in found:
            found[title] = Description(title, tank_rows(record) if key == "tank" else phantom_rows(record))
    print_descriptions(list(found.values()))
    for index, case in enumerate(study.cases, start=1):
        print(f"{index:>5}  {printable(study.label(case))}")
    counts = {"case": len(study.cases), "forward problem": len({case.forward_key for case in study.cases})}
    print(", ".join(f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items()))


def print_study(outcome: "StudyResult", has_arrays: bool) -> None:
    """How a study ended."""
    print(
        f"{outcome.total} cases: {outcome.computed} computed, {outcome.reused} already there, {outcome.failed} failed"
    )
    if outcome.older:
        print(f"An older version of eit3d computed {outcome.older} of them; --recompute-older brings them up to date")
    print(f"Wrote {outcome.directory}: results.csv, report.html, study.pvd" + ", arrays.h5" * has_arrays)


def _noise(provenance: Mapping[str, Any]) -> list[tuple[str, str]]:
    noise = provenance.get("noise")
    keys = ("level", "relative_level", "snr")
    if not (isinstance(noise, dict) and all(isinstance(noise.get(key), float) for key in keys)):
        return []
    return [
        (
            "added noise",
            f"level {noise['level']:.3g}, relative level {noise['relative_level']:.3g}, SNR {noise['snr']:.4g}",
        )
    ]


def _seconds(seconds: Mapping[str, float]) -> list[tuple[str, str]]:
    stages = ", ".join(f"{stage.replace('_', ' ')} {value:.1f}" for stage, value in seconds.items())
    return [("seconds", f"{sum(seconds.values()):.1f} ({stages})")]


def _short(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}"


def _print_table(rows: Iterable[tuple[str, ...]], header: tuple[str, ...] = ()) -> None:
    table = Table(*header, box=None, show_header=bool(header), pad_edge=False)
    for row in rows:
        table.add_row(*map(printable, row))
    # A sentence stays on one line for programs that read it. Open MPI gives its ranks a terminal even for a log.
    wrapped = sys.stdout.isatty() and launched_as()[1] == 1
    console = Console(markup=False, emoji=False, highlight=False, width=None if wrapped else 1000)
    with console.capture() as captured:
        console.print(table)
    print("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))

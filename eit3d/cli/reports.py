"""The tables and lines that the commands print on standard output."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table

from eit3d.boundary.data import BoundaryData, operator_norm
from eit3d.electrodes.description import describe_measurement, frequency_rows
from eit3d.geometry.admittivity import format_complex, number
from eit3d.io.formats import Data
from eit3d.io.results import series_files
from eit3d.io.results.result_files import FIELDS, OBJECTS, SCATTERING, SHAPES, SUMMARY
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
    """Print the size, accuracy and noise of data that has been written to `path`."""
    if isinstance(data, BoundaryData):
        rows = [
            ("degree", f"{data.degree}, complex" if data.is_complex else str(data.degree)),
            ("norm of D", f"{operator_norm(data.dtn_difference):.6g}"),
        ]
    else:
        rows = describe_measurement(data)
    report = data.provenance.get("forward")
    if "noise" not in data.provenance and isinstance(report, dict):
        if "unknowns" in report:
            rows.append(("unknowns", f"{report['unknowns']:,}"))
        if "error_estimate" in report:
            rows.append(("estimated error", f"{report['error_estimate']:.1e}"))
        rows += _seconds(report.get("seconds", {}))
    _print_table([*rows, *_noise(data.provenance)])
    print(f"Wrote {path}")


def print_result(summary: Summary, directory: Path | None = None) -> None:
    """Print a result's summary: the truncation radius M, the fit, the errors, the stage times and what was found.

    If a `directory` is given, the files that were written there are listed too.
    """
    inversion, fit, errors = summary.inversion, summary.fit, summary.errors
    rows = [("truncation M", f"{inversion.truncation:.4g}, because {inversion.truncation_reason}")]
    if inversion.assumption:
        rows.append(("assumption", f"{inversion.assumption}, by which t is extended beyond M"))
    if summary.is_linear:
        rows = [("method", "linear, without the CGO steps")]
    rows += _noise(summary.data) + frequency_rows(summary.data)
    rows += [("note", note) for note in summary.notes or []]
    if fit:
        rows.append(("model misfit", f"{fit.model_misfit:.1%}"))
        alpha = summary.settings.get("alpha")
        if alpha:
            rows.append(("alpha", f"{alpha:.2g}"))
        if not fit.relative:
            rows.append(("fitted background", f"{format_complex(summary.background_admittivity, 4)} S/m"))
        if fit.contact_impedance:
            impedance = number(fit.contact_impedance, fit.contact_reactance)
            rows.append(("fitted contact impedance", f"{format_complex(impedance, 3)} Ω m²"))
    baseline = summary.baseline_facts
    if baseline:
        values = (
            f"{name} {format_complex(number(value, (baseline.baseline_susceptivity or {}).get(name)), 3)}"
            for name, value in baseline.baseline_conductivities.items()
        )
        fitted = summary.settings.get("fit", "")
        title = "fitted baseline" if fitted == "auto" or "baseline" in fitted else "baseline"
        rows.append((title, f"{', '.join(values)} {summary.unit}".strip()))
        within = summary.settings.get("within")
        if within:
            rows.append(("change within", within))
    if summary.series:
        doubtful_frames = summary.series.doubtful_frames
        doubtful = f", of which {len(doubtful_frames)} doubtful" if doubtful_frames else ""
        rows.append(("frames", f"{fit.frames if fit else 0}{doubtful}"))
    if summary.noise_facts:
        rows.append(("estimated noise", f"{summary.noise_facts.estimated_noise:.2g}"))
    for name, span in (("conductivity", summary.conductivity_range), ("susceptivity", summary.susceptivity_range)):
        if span:
            rows.append((name, f"{span[0]:.3g} to {span[1]:.3g} {summary.unit}".strip()))
    if summary.detection:
        rows.append(("smallest_detectable", summary.detection_in_words))
    if summary.data_misfit is not None:
        rows.append(("data_misfit", f"{summary.data_misfit:.3g} (a blank image scores 1)"))
    if errors:
        score = f"{errors.relative_l2_error:.4f} (a blank image scores {errors.constant_l2_error:.4f})"
        rows.append(("relative_l2_error", score))
        if errors.susceptivity_l2_error is not None:
            shares = f"conductivity {errors.conductivity_l2_error:.4f}, susceptivity {errors.susceptivity_l2_error:.4f}"
            rows.append(("of which", shares))
    refinement = summary.refinement
    if refinement:
        before = f"data_misfit {_short(refinement.direct_data_misfit)}"
        before += f", error {refinement.direct_l2_error:.4f}" if errors else ""
        rows.append(("refined", f"{summary.settings['refine']}, from the direct image with {before}"))
    _print_table([*rows, *_seconds(summary.seconds)])
    if errors and errors.inclusions:
        _print_inclusions(errors.inclusions)
    has_shapes = refinement and summary.settings["refine"] == "shapes"
    if summary.objects:
        _print_objects(summary.objects, in_tank=bool(fit))
    elif has_shapes:
        _print_shapes(summary)
    elif summary.features is not None:
        _print_features(summary.features, "contrast", "feature", bool(fit))
        if summary.susceptivity_features is not None:
            _print_features(summary.susceptivity_features, "susceptivity", "susceptivity feature", bool(fit))
    files = [series_files.FIELDS, *series_files.tables(summary.is_complex)] if summary.series else [FIELDS, SCATTERING]
    files += [OBJECTS] if summary.objects else [SHAPES] if has_shapes else []
    if directory:
        print(f"Wrote {directory}: {', '.join([*files, SUMMARY, *(summary.pictures or [])])}")


def _print_inclusions(inclusions: list[InclusionMeasures]) -> None:
    """Print how well each true inclusion was recovered. The last two columns are for complex phantoms only."""
    header = ("inclusion", "true contrast", "found", "position error", "overlap", "true susceptivity", "mean")
    count = len(header) - 2 if inclusions[0].true_susceptivity is None else len(header)
    rows = []
    for index, inclusion in enumerate(inclusions, start=1):
        real = inclusion.true_contrast, inclusion.contrast, inclusion.position_error, inclusion.overlap
        imaginary = inclusion.true_susceptivity, inclusion.susceptivity
        rows.append((inclusion.name or str(index), *map(_short, real + imaginary))[:count])
    _print_table(rows, header[:count])


def _print_features(features: Sequence[Feature | SusceptivityFeature], value: str, title: str, in_tank: bool) -> None:
    """Print the features of an image, with their attribute named by `value`. Lengths are in cm if `in_tank`."""
    scale, unit = (100, " (cm)") if in_tank else (1, "")
    rows = []
    for index, feature in enumerate(features, start=1):
        measures = scale * feature.diameter, getattr(feature, value), feature.uncertainty, feature.significance
        rows.append((str(index), _position(feature, in_tank), *map(_short, measures)))
    if rows:
        _print_table(rows, header=(title, f"position{unit}", f"diameter{unit}", value, "uncertainty", "significance"))
    else:
        print(f"No {title} stands out from the background.")


def _position(feature: Feature | SusceptivityFeature, in_tank: bool) -> str:
    """A feature's coordinates, in cm if `in_tank`, with a question mark for one that the data cannot tell."""
    return ", ".join("?" if math.isnan(x) else f"{100 * x:.1f}" if in_tank else f"{x:.2f}" for x in feature.position)


def _contrast(feature: Feature) -> str:
    """A sharp feature's contrast with its error, or its range if that is wide, or its bound if that says anything."""
    bound, error = feature.contrast_bound, feature.uncertainty or 0
    if bound is not None:
        if math.isclose(bound, 1):
            return "high" if feature.contrast > 1 else "low"
        return f"{'above' if bound > 1 else 'below'} {bound:.3g}"
    if error > 0.2:
        return f"{feature.contrast / math.exp(error):.2g} to {feature.contrast * math.exp(error):.2g}"
    return _uncertain(feature.contrast, feature.contrast * error)


def _print_shapes(summary: Summary) -> None:
    """Print the features of a result that is made of sharp shapes, with the errors of their volumes and values."""
    in_tank, rows = bool(summary.fit), []
    for index, feature in enumerate(summary.features or []):
        volume = _uncertain(*((1e6 if in_tank else 1) * (x or 0) for x in (feature.volume, feature.volume_uncertainty)))
        imaginary = [_short(one.susceptivity) for one in (summary.susceptivity_features or [])[index : index + 1]]
        rows.append(
            (
                str(index + 1),
                _position(feature, in_tank),
                volume,
                _contrast(feature),
                *imaginary,
                _short(feature.significance),
            )
        )
    sizes = ("position (cm)", "volume (cm³)") if in_tank else ("position", "volume")
    _print_table(rows, ("feature", *sizes, "contrast", *["susceptivity"] * summary.is_complex, "significance"))


def _print_objects(objects: list[FittedObject], in_tank: bool) -> None:
    """Print fitted ellipsoids with their uncertainties. A ball shows one radius. Lengths are in cm if `in_tank`."""
    scale, unit = (100, " (cm)") if in_tank else (1, "")

    def listed(values: list[float], errors: list[float]) -> str:
        return ", ".join(_uncertain(scale * value, scale * error) for value, error in zip(values, errors, strict=True))

    rows = []
    for index, fitted in enumerate(objects, start=1):
        count = 1 if fitted.radii[0] == fitted.radii[2] else 3
        center = listed(fitted.center, fitted.center_error)
        radii = listed(fitted.radii[:count], fitted.radii_error[:count])
        parts = (
            (fitted.conductivity, fitted.conductivity_error),
            (fitted.susceptivity, fitted.susceptivity_error or 0.0),
        )
        values = [_uncertain(value, error) for value, error in parts if value is not None]
        moment = _uncertain(scale**3 * (fitted.moment or 0), scale**3 * (fitted.moment_error or 0))
        rows.append((str(index), center, radii, *values, moment))
    titles = ("conductivity", "susceptivity")[: len(values)]
    _print_table(rows, ("object", f"centre{unit}", f"radii{unit}", *titles, "moment (cm³)" if in_tank else "moment"))


def _uncertain(value: float, error: float) -> str:
    """Format "value ± error", with decimals down to the first significant digit of the error."""
    digits = min(max(-math.floor(math.log10(error or 1e-9)), 0), 9)
    return f"{round(value, digits) + 0.0:.{digits}f} ± {error:.{digits}f}"


def print_descriptions(descriptions: list[Description]) -> None:
    """Print what `eit3d info` has found. Its warnings are its result, so they go to standard output too."""
    for description in descriptions:
        print(printable(description.title))
        notes = [("note", text) for text in description.findings.notes]
        warnings = [("warning", text) for text in description.findings.warnings]
        _print_table([*description.rows, *notes, *warnings])


def print_cases(study: "Study") -> None:
    """Print a study's settings as they were read, the phantoms and tanks of its files, and a line for each case."""
    settings = [(name, "; ".join(values)) for name, values in study.shown_settings.items()]
    descriptions = {"settings": Description(study.name, [*settings, ("ranks_per_case", str(study.ranks_per_case))])}
    keys = [
        key
        for key in ("phantom", "baseline", "prior", "tank")
        if any(Path(entry).suffix for entry in study.settings.get(key, []) if entry)
    ]
    for case, key in product(study.cases, keys):
        title = f"{key} {case.choices[key]}"
        record = getattr(case, key)
        if record and title not in descriptions:
            descriptions[title] = Description(title, tank_rows(record) if key == "tank" else phantom_rows(record))
    print_descriptions(list(descriptions.values()))
    for index, case in enumerate(study.cases, start=1):
        print(f"{index:>5}  {printable(study.label(case))}")
    counts = {"case": len(study.cases), "forward problem": len({case.forward_key for case in study.cases})}
    print(", ".join(f"{count} {name}{'s' if count > 1 else ''}" for name, count in counts.items()))


def print_study(outcome: "StudyResult", has_arrays: bool) -> None:
    """Print how many of a study's cases were computed, reused or failed, and which files were written."""
    print(
        f"{outcome.total} cases: {outcome.computed} computed, {outcome.reused} already there, {outcome.failed} failed"
    )
    if outcome.older:
        print(f"An older version of eit3d computed {outcome.older} of them; --recompute-older brings them up to date")
    arrays = ", arrays.h5" if has_arrays else ""
    print(f"Wrote {outcome.directory}: results.csv, report.html, study.pvd{arrays}")


def _noise(provenance: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The table's row about added noise, or no row if the data's `provenance` records none."""
    noise = provenance.get("noise")
    keys = ("level", "relative_level", "snr")
    if not (isinstance(noise, dict) and all(isinstance(noise.get(key), float) for key in keys)):
        return []
    text = f"level {noise['level']:.3g}, relative level {noise['relative_level']:.3g}, SNR {noise['snr']:.4g}"
    return [("added noise", text)]


def _seconds(seconds: Mapping[str, float]) -> list[tuple[str, str]]:
    """The table's row with the total time, and the `seconds` of each stage."""
    stages = ", ".join(f"{stage.replace('_', ' ')} {value:.1f}" for stage, value in seconds.items())
    return [("seconds", f"{sum(seconds.values()):.1f} ({stages})")]


def _short(value: float | None) -> str:
    """Format a value with three significant digits, or None as a dash."""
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

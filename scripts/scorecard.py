"""Measure the accuracy of eit3d on a fixed list of cases, and compare it with a stored run.

    .venv/bin/mpirun -n 2 .venv/bin/python scripts/scorecard.py [--quick] [NAME ...]

docs/scorecard.md describes the cases and the measures. The exit status is 1 if a case failed.
"""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import scorecard_shapes
from mpi4py import MPI
from scorecard_cases import FINAL_SEED, Case, all_cases
from scorecard_measures import Score
from threadpoolctl import threadpool_limits

import eit3d

type Run = dict[str, Score]
"""The measures of each case, by its name. A case without measures has the reason under "failed" or "skipped"."""

ROUND_OFF = 1e-6
"""The relative difference up to which two runs count as the same."""
SMALLEST_SCALE = 1e-4
"""Smaller values are compared as if they were this large, since a blank image's measures are round-off themselves."""
TYPICAL_SECONDS = 3.0
"""The time that is expected of a case which has no stored one."""


def run_case(case: Case) -> Score:
    """Run one case and time it. An exception becomes its result."""
    if case.needs and not case.needs.is_dir():
        return {"skipped": f"needs the recordings {case.needs.name}; set EIT3D_TEST_DATA to the folder that has them"}
    start = time.perf_counter()
    try:
        measures = case.run()
    except Exception as error:
        measures = {"failed": " ".join(f"{type(error).__name__}: {error}".split())}
    return measures | {"seconds": round(time.perf_counter() - start, 1)}


def share_out(cases: Sequence[Case], stored: Run, ranks: int) -> list[list[Case]]:
    """Deal whole families to the ranks, the longest first and to the least loaded rank, by their stored times."""

    def seconds(members: Sequence[Case]) -> float:
        return sum(stored.get(case.name, {}).get("seconds", TYPICAL_SECONDS) for case in members)

    families = [list(family) for _, family in groupby(cases, lambda case: case.name.rpartition("/")[0])]
    shares: list[list[Case]] = [[] for _ in range(ranks)]
    for family in sorted(families, key=seconds, reverse=True):
        min(shares, key=seconds).extend(family)
    return shares


def run_cases(cases: Sequence[Case], stored: Run, comm: MPI.Comm) -> Run:
    """Run this rank's share of the cases, and give every rank all results, sorted by name. Collective."""
    results: Run = {}
    for case in share_out(cases, stored, comm.size)[comm.rank]:
        results[case.name] = run_case(case)
        print(".", end="", file=sys.stderr, flush=True)
    finished = comm.Ibarrier()
    while not finished.Test():  # A blocking call would keep a core busy.
        time.sleep(0.05)
    return dict(sorted(item for part in comm.allgather(results) for item in part.items()))


def rounded(value: Any) -> Any:
    """Keep nine digits of each number in a measure, which is enough to tell round-off from a change."""
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


def write_run(run: Run, path: Path) -> None:
    """Write a run as JSON, with one line for each case."""
    lines = [
        f"{json.dumps(name)}: {json.dumps({key: rounded(value) for key, value in measures.items()})}"
        for name, measures in sorted(run.items())
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def error_ratio(measures: Score, stored: Score) -> float | None:
    """Return a case's error of log γ over the stored one, or None if either has none."""
    return measures["log_error"] / stored["log_error"] if "log_error" in measures and "log_error" in stored else None


def relative_difference(new: Any, old: Any) -> float:
    """Return the largest relative difference between two values of a measure. It is infinite if their forms differ."""
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return max(map(relative_difference, new, old), default=0.0)
    if isinstance(new, int | float) and isinstance(old, int | float) and np.isfinite([new, old]).all():
        return abs(new - old) / max(abs(new), abs(old), SMALLEST_SCALE)
    return 0.0 if str(new) == str(old) else np.inf


def table(run: Run, stored: Run) -> list[str]:
    """Lay out a row for each case. The rms of an image without an error of log γ stands in brackets."""

    def numbers(values: Sequence[float | None], form: str) -> str:
        return " ".join("-" if value is None else format(value, form) for value in values)

    rows = [["case", "log error", "ratio", "false", "missed", "seconds", "place errors", "contrasts found (true)"]]
    for name, measures in run.items():
        reason = next((f"{key}: {measures[key]}" for key in ("failed", "skipped") if key in measures), None)
        if reason:
            rows.append([name, reason])
            continue
        ratio = error_ratio(measures, stored.get(name, {}))
        pairs = zip(measures.get("contrast", []), measures.get("true_contrast", []), strict=True)
        contrasts = ", ".join(f"{found:.3g} ({true:.3g})" for found, true in pairs)
        if "uncertainty_over_scatter" in measures:
            contrasts += f"; uncertainty over scatter {measures['uncertainty_over_scatter']:.2f}"
        rows.append(
            [
                name,
                f"{measures['log_error']:.3f}" if "log_error" in measures else f"({measures['rms']:.3f})",
                "" if ratio is None else f"{ratio:.3f}",
                *(str(measures.get(key, "")) for key in ("false", "missed", "seconds")),
                numbers(measures.get("place", []), ".4f"),
                contrasts,
            ]
        )
    # The last cell of a row may be of any width.
    widths = [max(len(row[column]) for row in rows if column < len(row) - 1) for column in range(len(rows[0]) - 1)]
    return ["  ".join(map(str.ljust, row, [*widths, 0])).rstrip() for row in rows]


def totals(run: Run) -> list[str]:
    """Sum up each group of cases, and all of them."""
    lines = []
    for group in [*sorted({name.partition("/")[0] for name in run}), "all"]:
        members = [measures for name, measures in run.items() if group in ("all", name.partition("/")[0])]
        errors = [measures["log_error"] for measures in members if "log_error" in measures]
        parts = [f"{len(members)} cases"]
        if errors:
            parts.append(f"log error {geometric_mean(errors):.3f} (geometric mean of {len(errors)})")
        for key in ("false", "missed"):
            if any(key in measures for measures in members):
                parts.append(f"{sum(measures.get(key, 0) for measures in members)} {key}")
        for key in ("failed", "skipped"):
            if any(key in measures for measures in members):
                parts.append(f"{sum(key in measures for measures in members)} {key}")
        parts.append(f"{sum(measures.get('seconds', 0) for measures in members):.0f} s")
        lines.append(f"{group}: {', '.join(parts)}")
    return lines


def comparison(run: Run, stored: Run) -> list[str]:
    """Say how a run differs from a stored one, on the cases that both have run. Times are not compared."""
    tried = [name for name in run if "skipped" not in run[name]]
    shared = [name for name in tried if name in stored and "skipped" not in stored[name]]
    lines = [f"{len(shared)} cases are compared, and {len(tried) - len(shared)} are not in the stored run"]
    if not shared:
        return lines
    ratios = {name: error_ratio(run[name], stored[name]) for name in shared}
    ratios = {name: ratio for name, ratio in ratios.items() if ratio is not None}
    if ratios:
        worst = max(ratios, key=ratios.__getitem__)
        mean = geometric_mean(ratios.values())
        lines.append(f"ratio of the log errors: geometric mean {mean:.4f}, worst {ratios[worst]:.4f} in {worst}")
    for key in ("false", "missed"):
        counts = {
            name: (stored[name][key], run[name][key]) for name in shared if key in run[name] and key in stored[name]
        }
        before, after = (sum(pair[side] for pair in counts.values()) for side in (0, 1))
        lines.append(f"{key} features: {before} -> {after}")
        lines += [f"  {name}: {old} -> {new}" for name, (old, new) in counts.items() if old != new]

    differences = {
        name: {
            key: relative_difference(run[name].get(key), stored[name].get(key))
            for key in sorted((run[name].keys() | stored[name].keys()) - {"seconds"})
        }
        for name in shared
    }
    lines.append("largest relative difference of each measure:")
    for key in sorted({key for by_measure in differences.values() for key in by_measure}):
        lines.append(f"  {key}: {max(by_measure.get(key, 0) for by_measure in differences.values()):.1e}")
    changed = {name: by_measure for name, by_measure in differences.items() if max(by_measure.values()) > ROUND_OFF}
    lines.append(f"{len(changed)} cases differ by more than {ROUND_OFF:g}:" if changed else "the same to round-off")
    for name, by_measure in changed.items():
        key = max(by_measure, key=by_measure.__getitem__)
        lines.append(f"  {name}: {by_measure[key]:.1e} in {key}")
    return lines


def parse_arguments() -> tuple[argparse.Namespace, list[Case]]:
    """Read the command line, and pick the cases that it asks for."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="run the cases whose names contain one of these")
    parser.add_argument("--quick", action="store_true", help="run a few cases of every kind")
    parser.add_argument("--final", action="store_true", help="use the seeds that are kept for final figures")
    parser.add_argument("--draws", type=int, default=6, metavar="N", help="random tanks of each kind (default: 6)")
    parser.add_argument("--store", action="store_true", help="put the results into the stored run")
    parser.add_argument("--against", type=Path, metavar="FILE", help="compare with this run instead of the stored one")
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the results as JSON")
    arguments = parser.parse_args()
    if arguments.against and not arguments.against.is_file():
        parser.error(f"there is no file {arguments.against}")
    if arguments.output and not arguments.output.parent.is_dir():
        parser.error(f"there is no folder {arguments.output.parent}")
    seed, draws = FINAL_SEED * arguments.final, arguments.draws
    cases = [
        case
        for case in (*all_cases(seed, draws), *scorecard_shapes.all_cases(seed, draws))
        if (case.quick or not arguments.quick) and any(part in case.name for part in arguments.names or [""])
    ]
    if not cases:
        parser.error("no case has such a name")
    return arguments, cases


def read_run(path: Path) -> Run:
    """Read a run from JSON. It is empty if there is no such file."""
    return json.loads(path.read_text()) if path.exists() else {}


def main() -> int:
    """Run the scorecard, and return the exit status."""
    # One thread keeps the order of sums, and so the results, the same on any number of ranks.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    warnings.simplefilter("ignore", eit3d.Eit3dWarning)
    arguments, cases = parse_arguments()
    store = Path(__file__).with_name("scorecard-final.json" if arguments.final else "scorecard.json")
    stored, comm, start = read_run(arguments.against or store), MPI.COMM_WORLD, time.perf_counter()
    with threadpool_limits(1):
        run = run_cases(cases, stored, comm)
    if comm.rank == 0:
        if arguments.output:
            write_run(run, arguments.output)
        if arguments.store:
            write_run(read_run(store) | {name: run[name] for name in run if "rms" in run[name]}, store)
        elapsed = f"{time.perf_counter() - start:.0f} s of wall time, on {comm.size} rank(s)"
        print("", *table(run, stored), "", *totals(run), elapsed, "", *comparison(run, stored), sep="\n")
    return int(any("failed" in measures for measures in run.values()))


if __name__ == "__main__":
    sys.exit(main())

"""Measure the refinements, for the tables in docs/refinement.md.

    .venv/bin/mpirun -n 2 .venv/bin/python scripts/refinement.py heart-lungs random shapes start

Noise is added here, and the reconstruction gets the bare matrix, with no word of its level.
"""

import time
from dataclasses import replace

import numpy as np
from accuracy import ALONE, exact_data, noisy, run_parts, say, shared_out

import eit3d
from eit3d.geometry.domain import Domain
from eit3d.inverse.direct import DirectMethod
from eit3d.pipeline.problem import pose
from eit3d.pipeline.refinement import METHODS
from eit3d.result.measures import compare_at
from eit3d.settings import ReconstructionSettings

LEVELS = (1e-2, 1e-3, 1e-4)


def refined(method: str, name: str, level: float, seed: int, solver: str = "bem") -> dict:
    matrix = noisy(exact_data(name, solver), level, seed)
    summary = eit3d.reconstruct(matrix, truth=name, refine=method, comm=ALONE).summary
    summary.setdefault("direct_l2_error", summary["relative_l2_error"])
    summary["plain"] = eit3d.reconstruct(matrix, truth=name, sharpen=False, comm=ALONE).relative_l2_error
    errors = (f"{summary[key]:.4f}" for key in ("plain", "direct_l2_error", "relative_l2_error", "data_misfit"))
    print(
        method,
        name,
        level,
        seed,
        *errors,
        summary.get("refinement_steps"),
        len(summary.get("objects", [])),
        summary["warnings"],
        flush=True,
    )
    return summary


def heart_lungs() -> None:
    jobs = [(method, "heart-lungs", level, seed) for method in METHODS for level in LEVELS for seed in range(5)]
    found = shared_out(refined, jobs)
    for level in LEVELS:
        edges, objects = ([found[method, "heart-lungs", level, seed] for seed in range(5)] for method in METHODS)
        misses = [
            max(abs(each["contrast"] / each["true_contrast"] - 1) for each in summary["errors"]["inclusions"])
            for summary in objects
        ]
        errors = (np.median([each["relative_l2_error"] for each in group]) for group in (edges, objects))
        say(f"{level:.0e}", *(f"{each:.3f}" for each in errors), f"{np.median(misses):.2%}")


def random_phantoms() -> None:
    """These played no part in setting any constant."""
    for family, seeds in (("random", range(200, 220)), ("random-wide", range(200, 204))):
        for method in METHODS:
            found = shared_out(refined, [(method, f"{family}-{seed}", 1e-3, seed) for seed in seeds]).values()
            shares = np.sort([each["relative_l2_error"] / each["plain"] for each in found])
            say(
                family,
                method,
                " ".join(f"{each:.2f}" for each in shares),
                sum(bool(each["warnings"]) for each in found),
            )


def shapes() -> None:
    names = "box-cylinder", "head-stroke", "shell", "smooth-bump"
    shared_out(refined, [(method, name, 1e-3, 0, "fem") for method in METHODS for name in names])


def from_start(method: str, name: str, flat: bool) -> tuple[str, ...]:
    """Objects need one to begin with, so their flat start has a faint ball in the middle."""
    data, settings = eit3d.BoundaryData(noisy(exact_data(name), 1e-3, 0)), ReconstructionSettings()
    problem, summary = pose(data, None, Domain(), settings, ALONE)
    direct = DirectMethod(problem, settings, None, ALONE)()
    faint = 1 + 0.05 * (method == "objects") * np.exp(-10 * ((mesh := direct.mesh).points ** 2).sum(axis=1))
    image = replace(direct.image, conductivity=faint, source=replace(direct.image.source, sharpening=1.0))
    begun, start = time.perf_counter(), replace(direct, plain=faint, image=image)
    found = METHODS[method](problem, start if flat else direct, 1.0, ALONE)
    seconds = time.perf_counter() - begun + (0 if flat else sum([*summary.seconds.values(), *direct.seconds.values()]))
    points, weights = (mesh if found.objects else found.mesh).quadrature
    fitted = eit3d.Phantom([each.inclusion() for each in found.objects])
    values = fitted.conductivity(points) if found.objects else found.mesh.sample(found.conductivity)
    error = compare_at(points, weights, values, 1, eit3d.load_phantom(name)).relative_l2_error
    return f"{found.steps} steps", f"{seconds:.0f} s", f"{error:.4f}", *found.warnings


def start() -> None:
    names = "heart-lungs", "random-wide-100"
    jobs = [(method, name, flat) for method in METHODS for name in names for flat in (False, True)]
    for (method, name, flat), cells in sorted(shared_out(from_start, jobs).items()):
        say(method, name, "flat" if flat else "CGO", *cells)


if __name__ == "__main__":
    run_parts({"heart-lungs": heart_lungs, "random": random_phantoms, "shapes": shapes, "start": start}, __doc__)

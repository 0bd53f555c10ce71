"""Measure the default reconstruction, for the tables in docs/truncation.md and complex.md.

    .venv/bin/mpirun -n 2 .venv/bin/python scripts/accuracy.py heart-lungs contrasts random proposals complex

Noise is added here, and the reconstruction gets the bare matrix, with no word of its level.
"""

import argparse
import inspect
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

import eit3d
from eit3d.cgo import ringing
from eit3d.cgo.denoising import estimate_noise
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import space_axis
from eit3d.cgo.potential import sigma_transform
from eit3d.cgo.transform import boundary_equation, default_grid_size, sample_transform
from eit3d.geometry.mesh import Mesh
from eit3d.settings import ReconstructionSettings

LEVELS = (1e-2, 1e-3, 1e-4, 1e-6)
ALONE = MPI.COMM_SELF


@cache
def exact_data(name: str, solver: str = "bem", degree: int = 25) -> eit3d.BoundaryData:
    return eit3d.forward(name, solver=solver, degree=degree, comm=ALONE)


def noisy(data: eit3d.BoundaryData, level: float, seed: int, model: str = "white") -> np.ndarray:
    return eit3d.add_noise(data, level, seed=seed, noise_model=model).dtn_difference


def shared_out(work: Callable[..., Any], jobs: Iterable[tuple]) -> dict[tuple, Any]:
    """Each job's result, on every rank."""
    world = MPI.COMM_WORLD
    mine = {job: work(*job) for job in list(jobs)[world.rank :: world.size]}
    return {job: result for part in world.allgather(mine) for job, result in part.items()}


def say(*cells: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def score(level: float, seed: int, options: tuple = ()) -> tuple[float, float]:
    matrix = noisy(exact_data("heart-lungs"), level, seed)
    result = eit3d.reconstruct(matrix, truth="heart-lungs", comm=ALONE, **dict(options))
    return result.relative_l2_error, result.truncation_radius


def medians(variants: dict[str, dict], levels: tuple[float, ...], seeds: int) -> None:
    """A table of the median error and M of heart-lungs."""
    say("", *(f"ε = {level:.0e}" for level in levels))
    for name, options in variants.items():
        scores = shared_out(score, [(level, seed, tuple(options.items())) for level in levels for seed in range(seeds)])
        rows = [np.median([each for job, each in scores.items() if job[0] == level], axis=0) for level in levels]
        say(name, *(f"{error:.4f} ({radius:.1f})" for error, radius in rows))


def proposals() -> None:
    """Each step turned off, and the paper's two proposals."""
    variants = {
        "default": {},
        "--directions 1": {"directions": 1},
        "--no-shrink": {"shrink": False},
        "--no-symmetrize": {"symmetrize": False},
        "--no-gradient-term": {"gradient_term": False},
        "--no-fine-grid": {"fine_grid": False},
        "--no-dering": {"dering": False},
        "--zeta fixed": {"zeta": "fixed"},
        "--window smooth": {"window": "smooth"},
        "--truncation 13": {"truncation": 13},
        "--truncation 13 --threshold 4": {"truncation": 13, "threshold": 4},
        "--truncation 13 --threshold 2": {"truncation": 13, "threshold": 2},
        "--prior heart-lungs": {"prior": "heart-lungs"},
        "--prior off-center-ball": {"prior": "off-center-ball"},
    }
    medians(variants, LEVELS[:2], seeds=3)


def best_fixed_error(matrix: np.ndarray, phantom: eit3d.Phantom, near: float, mesh: Mesh) -> float:
    """The least error of any M from 4 to 2.5 past `near`, in steps of 0.5.

    By default t does not depend on M, so one grid of the spacing that `auto` used serves all radii. And √γ is
    e^σ but for the error of the last step.
    """
    settings, inner = ReconstructionSettings(), FrequencyGrid(near, default_grid_size(near))
    margin = int(np.ceil(2.5 / inner.spacing))
    grid = FrequencyGrid(near + margin * inner.spacing, inner.size + 2 * margin)
    equation = boundary_equation(matrix, estimate_noise(matrix, None), settings)
    whole = sigma_transform(sample_transform(equation, grid, settings, ALONE), settings, None)[1]
    points, weights = mesh.quadrature
    truth, errors = phantom.conductivity(points), []
    for radius in near + np.arange(2.5, -6.1, -0.5):
        if radius < 4 or (len(errors) > 8 and errors[-1] > 1.05 * min(errors)):
            break
        sigma = ringing.confined(grid, whole * (grid.norms <= radius), radius, space_axis(inner, fine=True))
        gamma = np.exp(2 * ringing.levelled(sigma, damped=False)(mesh.points))
        errors.append(np.sqrt(weights @ (mesh.sample(gamma) - truth) ** 2 / (weights @ truth**2)))
    return min(errors)


def kept_gain(name: str, level: float, model: str, solver: str, degree: int) -> tuple[float, bool]:
    """The share of the best M's gain over the constant that `auto` keeps, and whether it is worse than the constant."""
    phantom = eit3d.load_phantom(name)
    matrix = noisy(exact_data(name, solver, degree), level, int(name.rpartition("-")[2]), model)
    result = eit3d.reconstruct(matrix, truth=phantom, comm=ALONE)
    error, constant = result.relative_l2_error, result.summary["errors"]["constant_l2_error"]
    best = min(error, constant, best_fixed_error(matrix, phantom, max(result.truncation_radius, 6), result.mesh))
    share = (constant - error) / (constant - best) if best < constant else 1.0
    print(
        f"{phantom.name} {level:g} {model} {solver} N={degree}: M {result.truncation_radius} keeps {share:.2f}",
        flush=True,
    )
    return share, error > constant * (1 + 1e-12)


def random_phantoms() -> None:
    """The rule's constants were set on seeds from 1000 on."""

    def cases(count: int, model: str = "white", degree: int = 25, family: str = "random") -> list[tuple]:
        return [(f"{family}-{seed}", level, model, "bem", degree) for level in LEVELS[:3] for seed in range(count)]

    conditions = {
        "white noise": cases(10),
        "wide family": cases(6, family="random-wide"),
        "relative noise": cases(4, "relative"),
        "pattern noise": cases(4, "pattern"),
        "N = 10": cases(10, degree=10),
    }
    for name, jobs in conditions.items():
        shares, worse = np.array(list(shared_out(kept_gain, jobs).values())).T
        say(
            name,
            len(jobs),
            f"{np.mean(shares >= 0.8):.0%}",
            f"{np.median(shares):.2f}",
            f"{shares.min():.2f}",
            int(worse.sum()),
        )


def at_all_levels(shape: eit3d.Ball | eit3d.Ellipsoid, contrast: float) -> tuple[str, ...]:
    """The errors from ε = 1e-2 down to exact data, and the worst of each thing that must not happen."""
    phantom = eit3d.Phantom([eit3d.Inclusion(shape, contrast)])
    exact = eit3d.forward(phantom, solver="bem", tolerance=1e-7, comm=ALONE)
    results = [eit3d.reconstruct(noisy(exact, level, 0), truth=phantom, comm=ALONE) for level in (*LEVELS, 0)]
    errors = np.array([each.relative_l2_error for each in results])
    strongest = [each.conductivity[np.abs(np.log(each.conductivity)).argmax()] for each in results]
    return (
        " ".join(f"{each:.3f}" for each in errors),
        f"over the constant {errors.max() / results[0].summary['errors']['constant_l2_error']:.4f}",
        f"over any noisier {(errors / np.minimum.accumulate(errors)).max():.2f}",
        f"maximum over the true one {max(each.conductivity.max() for each in results) / max(contrast, 1):.2f}",
        f"strongest {min(strongest):.3g} to {max(strongest):.3g}",
        f"misfit {max(each.data_misfit for each in results):.2f}",
        f"warnings {sum(len(each.warnings) for each in results)}",
    )


def contrasts() -> None:
    shapes = {
        "ball": eit3d.Ball((0.1, -0.15, 0.2), 0.28),
        "ellipsoid": eit3d.Ellipsoid((-0.2, 0.25, 0), (0.55, 0.35, 0.3), ((1, 1, 0), (-1, 1, 1), (1, -1, 2))),
    }
    jobs = [(shape, contrast) for contrast in (1e-4, 0.1, 2, 4, 10, 100, 1e4) for shape in shapes.values()]
    found = shared_out(at_all_levels, jobs)
    for name, shape in shapes.items():
        for contrast in sorted({contrast for _, contrast in jobs}):
            say(name, contrast, *found[shape, contrast])


def complex_case(level: float, seed: int, refine: str) -> list[float]:
    """The error, M, and the mean susceptivity of each inclusion."""
    name = "complex-heart-lungs"
    matrix = noisy(exact_data(name, "bem", 18), level, seed)
    result = eit3d.reconstruct(matrix, truth=name, refine=refine, comm=ALONE)
    means = [each["susceptivity"] for each in result.summary["errors"]["inclusions"]]
    return [result.relative_l2_error, result.truncation_radius, *means]


def complex_phantom() -> None:
    rows = [(level, "none") for level in (1e-2, 1e-3, 1e-6)] + [(1e-3, "edges"), (1e-3, "objects")]
    found = shared_out(complex_case, [(level, seed, refine) for level, refine in rows for seed in range(3)])
    for level, refine in rows:
        middle = np.median([found[level, seed, refine] for seed in range(3)], axis=0)
        say(f"{level:.0e}", refine, *(f"{each:.3f}" for each in middle))


def run_parts(parts: dict[str, Callable[..., None]], description: str | None) -> None:
    """Those that the command line names. One that takes a `folder` gets that of the recordings."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--recordings", type=Path, default=Path(), help="the folder of the public recordings")
    args = parser.parse_args()
    warnings.simplefilter("ignore", eit3d.Eit3dWarning)
    with threadpool_limits(1 if MPI.COMM_WORLD.size > 1 else None):
        for part in map(parts.__getitem__, args.parts):
            part(*[args.recordings] * ("folder" in inspect.signature(part).parameters))


if __name__ == "__main__":
    run_parts(
        {
            "heart-lungs": lambda: medians({"auto": {}}, LEVELS, seeds=5),
            "contrasts": contrasts,
            "random": random_phantoms,
            "proposals": proposals,
            "complex": complex_phantom,
        },
        __doc__,
    )

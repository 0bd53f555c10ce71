"""Measure reconstructions, for the tables in docs/truncation.md, sharpening.md, complex.md and significance.md.

    .venv/bin/mpirun -n 2 .venv/bin/python scripts/accuracy.py heart-lungs contrasts random proposals complex sharpening
    .venv/bin/mpirun -n 2 .venv/bin/python scripts/accuracy.py empty-tanks wrong-tanks scatter error-bars callables
    .venv/bin/mpirun -n 2 .venv/bin/python scripts/accuracy.py kuopio --recordings DIR

For the first line noise is added here, and the reconstruction gets the bare matrix, with no word of its level.
"""

import argparse
import inspect
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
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


def medians(variants: dict[str, dict], levels: tuple[float, ...], seeds: int, **common: Any) -> None:
    """A table of the median error and M of heart-lungs."""
    say("", *(f"ε = {level:.0e}" for level in levels))
    for name, options in variants.items():
        scores = shared_out(
            score, [(level, seed, tuple((common | options).items())) for level in levels for seed in range(seeds)]
        )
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
    medians(variants, LEVELS[:2], seeds=3, sharpen=False)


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
    result = eit3d.reconstruct(matrix, truth=phantom, sharpen=False, comm=ALONE)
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
    results = [
        eit3d.reconstruct(noisy(exact, level, 0), truth=phantom, sharpen=False, comm=ALONE) for level in (*LEVELS, 0)
    ]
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


def sharpened(name: str, level: float, seed: int) -> tuple[float, float, float]:
    """The errors without sharpening and with it, and its share."""
    exact = exact_data(name, "fem" if name == "smooth-bump" else "bem", 20)
    t = eit3d.scattering_transform(noisy(exact, level, seed), truth=name, comm=ALONE)
    plain, default = (eit3d.conductivity(eit3d.potential(t, sharpen=each)) for each in (False, True))
    return plain.relative_l2_error, default.relative_l2_error, default.summary["sharpening"]


def sharpening() -> None:
    """Its constants were set on heart-lungs, the bump, the shell, single balls, and random phantoms from 1000 on."""
    families = {
        "random": [(f"random-{seed}", LEVELS[seed % 3], seed) for seed in range(100, 120)],
        "wide": [(f"random-wide-{seed}", LEVELS[seed % 3], seed) for seed in range(100, 112)],
        **{
            name: [(name, level, seed) for level in LEVELS[:3] for seed in (100, 101)]
            for name in ("smooth-bump", "shell")
        },
    }
    say("", "cases", "sharpened", "median", "least", "largest", "worse by 3% and 0.002")
    for name, jobs in families.items():
        plain, default, shares = np.array(list(shared_out(sharpened, jobs).values())).T
        ratios, worse = np.quantile(default / plain, [0.5, 0, 1]), default > plain + np.maximum(0.03 * plain, 0.002)
        say(name, len(jobs), np.sum(shares > 0), *ratios.round(2), worse.sum())


def callables() -> None:
    """The error of D for phantoms that are given as functions, and its estimate."""

    def errors(name: str) -> tuple[str, ...]:
        data = eit3d.forward(phantoms[name].conductivity, comm=ALONE)
        exact = eit3d.forward(
            phantoms[name], solver="fem" if name == "head-stroke" else "bem", comm=ALONE
        ).dtn_difference
        error, report = eit3d.operator_norm(data.dtn_difference - exact), data.provenance["forward"]
        shares = error / eit3d.operator_norm(exact), report["error_estimate"]
        return *(f"{each:.1%}" for each in shares), f"{sum(report['seconds'].values()):.0f} s"

    def balls(*each: tuple) -> eit3d.Phantom:
        return eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(center, radius), value) for center, radius, value in each])

    phantoms = {
        "skull": balls(((0, 0, 0), 0.92, 1 / 80), ((0, 0, 0), 0.87, 1)),
        "ball": balls(((0.3, -0.2, 0.25), 0.1, 10)),
        **{name: eit3d.load_phantom(name) for name in ("heart-lungs", "head-stroke")},
    }
    for (name,), found in shared_out(errors, [(name,) for name in phantoms]).items():
        say(name, *found)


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


def drawn_tank(random: np.random.Generator, counts: tuple[int, ...]) -> tuple[eit3d.Tank, float]:
    """A dish, a cylinder or an elliptic one, with one of these `counts` of electrodes, and its radius across."""
    count, kind, radius = random.choice(counts), random.integers(3), 0.12
    rings = 1 if kind == 0 or count < 24 else 2
    angles = 2 * np.pi * (rings * np.arange(count // rings) / count + 0.01)
    height, widths = (0.03, 0.22, 0.18)[kind], radius * np.array([(1, 1), (1, 1), (1.15, 0.87)][kind])
    vessel = eit3d.EllipticCylinder((0, 0, 0), tuple(widths), height) if kind == 2 else None
    size = {"size": (0.006, height)} if kind == 0 else {"radius": 0.005}
    centers = [(*widths * (np.cos(a), np.sin(a)), z) for z in ([0], [-0.035, 0.035])[rings - 1] for a in angles]
    electrodes = tuple(eit3d.Electrode(each, **size) for each in centers)
    return eit3d.Tank(vessel or eit3d.Cylinder((0, 0, 0), radius, height), electrodes, 0.3, 0.004), radius


def in_wrong_tank(seed: int, with_ball: bool) -> tuple[int, bool]:
    """How many features are listed, and whether one is the ball. Odd seeds have the right tank as their reference."""
    random = np.random.default_rng([seed, with_ball])
    tank, radius = drawn_tank(random, (16, 24, 32) if with_ball else (8, 12, 16, 24, 32))
    is_flat, protocol = tank.vessel.half_widths[2] < radius / 4, (None, "adjacent", "skip-1", "skip-4")[seed // 2 % 4]
    largest = {"electrodes": 0.02 * radius / (1 if is_flat else 2**0.5), "shape": 0.02, "contacts": 0.5, "gains": 0.01}
    errors = ",".join(f"{name}={size * random.uniform()}" for name, size in largest.items())
    background, snr = 0.3 * random.uniform(0.9, 1.1), 10 ** random.uniform(3, 4)
    distance, angle = 0.55 * radius * random.uniform() ** 0.5, random.uniform(0, 2 * np.pi)
    center = (
        distance * np.cos(angle),
        distance * np.sin(angle),
        random.uniform(-1, 1) * abs(tank.electrodes[0].center[2]),
    )
    shape = eit3d.Cylinder(center, radius / 4, radius) if is_flat else eit3d.Ball(center, radius / 4)
    phantom = eit3d.Phantom([eit3d.Inclusion(shape, 1e-3 * background)] * with_ball, background, units="m")
    options = {"tank": tank, "protocol": protocol, "comm": ALONE}
    data = eit3d.add_noise(eit3d.forward(phantom, **options, errors=errors, seed=seed), snr=snr, seed=seed)
    reference = (
        eit3d.add_noise(eit3d.forward("homogeneous", **options), snr=snr, seed=seed + 10**6) if seed % 2 else None
    )
    features = eit3d.reconstruct(data, reference=reference, tank=tank, comm=ALONE).summary["features"]
    near = [np.nansum((np.array(each["position"]) - center) ** 2) < (radius / 4) ** 2 for each in features]
    return len(features), any(own and each["contrast"] < 1 for own, each in zip(near, features, strict=True))


def empty_tanks() -> None:
    found = shared_out(in_wrong_tank, [(seed, False) for seed in range(1000, 1200)])
    wrong = [seed for (seed, _), (count, _) in sorted(found.items()) if count]
    say(f"{len(found)} empty tanks", f"{len(wrong)} with a feature", wrong)


def wrong_tanks() -> None:
    found = shared_out(in_wrong_tank, [(seed, True) for seed in range(2000, 2060)])
    others = {seed: each for (seed, _), each in sorted(found.items()) if each != (1, True)}
    say(
        f"{len(found)} balls",
        f"{sum(own for _, own in found.values())} found",
        f"{len(found) - len(others)} alone",
        others,
    )


def scatter() -> None:
    """The shares of the points where the first seed's `uncertainty` is within 1.5 and 2 times the scatter."""

    def image(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
        exact, reference, noise, options = cases[name]
        reference = reference and eit3d.add_noise(reference, **noise, seed=seed + 10**6)
        result = eit3d.reconstruct(
            eit3d.add_noise(exact, **noise, seed=seed), reference=reference, comm=ALONE, **options
        )
        return np.log(result.conductivity), result.uncertainty

    def in_tank(protocol: str | None, snr: float, **options: Any) -> tuple:
        ball = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball((0.3, -0.2, 0.1), 0.25), 2.0)])
        both = (eit3d.forward(each, tank="ball-32", protocol=protocol, comm=ALONE) for each in (ball, "homogeneous"))
        return *both, {"snr": snr}, {"tank": "ball-32"} | options

    cases = {
        "heart-lungs at 1e-3": (exact_data("heart-lungs"), None, {"noise": 1e-3}, {}),
        "the same, not sharpened": (exact_data("heart-lungs"), None, {"noise": 1e-3}, {"sharpen": False}),
        "ball-32 at 60 dB": in_tank(None, 1e3),
        "adjacent at 70 dB, linear": in_tank("adjacent", 3e3, method="linear"),
    }
    for name in cases:
        images = shared_out(image, [(name, seed) for seed in range(50)])
        measured, stated = np.std([each for each, _ in images.values()], axis=0, ddof=1), images[name, 0][1]
        ratios = (stated + 1e-9) / (measured + 1e-9)
        inner = ratios[measured > 1e-9]
        shares = (f"{np.mean(np.abs(np.log(inner)) < np.log(each)):.0%}" for each in (1.5, 2))
        say(name, *shares, np.quantile(inner, [0.05, 0.5, 0.95]).round(2))


def error_bars() -> None:
    """How often the truth lies within two standard errors of the strongest object."""

    def within(radius: float, contrast: float, level: float, seed: int) -> list[bool]:
        phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(center := (0.2, -0.3, 0.25), radius), contrast)])
        data = noisy(eit3d.forward(phantom, solver="bem", degree=12, comm=ALONE), level, seed)
        found = eit3d.reconstruct(data, refine="objects", image_mesh_size=0.25, comm=ALONE).summary["objects"][0]
        truth = {"center": center, "radii": radius, "conductivity": contrast}
        truth["moment"] = 4 * np.pi * radius**3 * (contrast - 1) / (contrast + 2)
        return [
            np.mean(np.abs(np.subtract(found[key], own)) <= 2 * np.array(found[f"{key}_error"]))
            for key, own in truth.items()
        ]

    say("radius, contrast, noise", "centre", "radii", "conductivity", "moment")
    for case in (0.35, 2, 3e-3), (0.15, 3, 3e-3), (0.15, 0.3, 3e-3):
        shares = np.mean(list(shared_out(within, [(*case, seed) for seed in range(30)]).values()), axis=0)
        say(case, *(f"{each:.0%}" for each in shares))


def similarity(one: np.ndarray, other: np.ndarray) -> float:
    """The structural similarity of two masks, with the window and the constants of Kuopio's challenge."""
    offsets = np.subtract.outer(*[np.arange(len(one))] * 2)
    window = np.exp(-((offsets / 80) ** 2) / 2) * (np.abs(offsets) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    a, b, both = (window @ each @ window.T for each in (1.0 * one, 1.0 * other, 1.0 * one * other))
    spreads = (2 * (both - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4)
    return float(np.mean((2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4) * spreads))


def kuopio_score(folder: Path, case: int, level: int) -> list[float]:
    """Those of the direct and of the refined image. A mask is what exceeds 40% of the extreme of log γ."""
    files = {"reference": folder / "ktc/ref.mat", "tank": folder / "ktc/tank.toml", "exclude": range(1, 2 * level - 1)}
    result = eit3d.reconstruct(folder / f"ktc/data{case}.mat", **files, refine="edges", sharpen=False, comm=ALONE)
    truth, axis = scipy.io.loadmat(folder / f"ktc/true{case}.mat")["truth"], (np.arange(256) - 127.5) * 0.23 / 256
    pixels, scores = np.stack([*np.meshgrid(axis, -axis), np.zeros(truth.shape)], axis=-1), []
    for field in "conductivity" if result.direct_conductivity is None else "direct_conductivity", "conductivity":
        image = np.nan_to_num(np.log(result.sample(pixels, field) / result.summary["background"]))
        masks = np.array([-image, image]) > 0.4 * np.abs(image).max()
        scores.append(np.mean([similarity(mask, truth == value) for value, mask in enumerate(masks, start=1)]))
    return scores


def kuopio(folder: Path) -> None:
    found = shared_out(kuopio_score, [(folder, case, level) for level in range(1, 8) for case in range(1, 5)])
    sums = np.array([np.sum([found[folder, case, level] for case in range(1, 5)], axis=0) for level in range(1, 8)])
    for name, scores in zip(("direct", "edges"), sums.T, strict=True):
        say(name, *scores.round(2), scores.sum().round(1))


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
            "heart-lungs": lambda: medians({"default": {}, "--no-sharpen": {"sharpen": False}}, LEVELS, seeds=5),
            "contrasts": contrasts,
            "random": random_phantoms,
            "proposals": proposals,
            "complex": complex_phantom,
            "sharpening": sharpening,
            "callables": callables,
            "empty-tanks": empty_tanks,
            "wrong-tanks": wrong_tanks,
            "scatter": scatter,
            "error-bars": error_bars,
            "kuopio": kuopio,
        },
        __doc__,
    )

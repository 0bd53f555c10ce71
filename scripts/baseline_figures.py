"""Print the figures of docs/baselines.md.

    .venv/bin/python scripts/baseline_figures.py [ball] [ellipsoids] [cap] [mesh --head DIR]

DIR has an EIDORS model `head_model.mat` with its phantom `healthy.toml`, and the readings `head_healthy.mat`,
`head_bleed.mat` and `head_clot.mat`.
"""

import argparse
import time
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

import eit3d
from eit3d import Ball, Inclusion, Phantom
from eit3d.boundary import harmonics
from eit3d.boundary.layers import Layers


def found(result: eit3d.Reconstruction, place: np.ndarray, contrast: float, unit: float = 1) -> str:
    """Each feature's distance from the truth, and its share of the true log-contrast."""
    pairs = ((np.array(each["position"]) / unit, each["contrast"]) for each in result.summary["features"])
    return (
        "; ".join(f"{np.linalg.norm(x - place):.3f} off, {np.log(c) / np.log(contrast):.0%}" for x, c in pairs)
        or "none"
    )


def anywhere(random: np.random.Generator, radius: float) -> np.ndarray:
    direction = random.normal(size=3)
    return direction * radius * random.random() ** (1 / 3) / np.linalg.norm(direction)


def ball(_: argparse.Namespace) -> None:
    """The data is exact: a ball's by boundary integrals, under layers in closed form."""

    def head(skull: float) -> Phantom:
        return Phantom((Inclusion(Ball((0, 0, 0), 0.92), skull, "skull"), Inclusion(Ball((0, 0, 0), 0.85), 1, "brain")))

    random, layers, n = np.random.default_rng(0), Layers.of(head(0.05), 25), harmonics.degrees(25)
    for place, value in product([anywhere(random, 0.55) for _ in range(5)], (3, 0.3)):
        alone = eit3d.forward(Phantom((Inclusion(Ball(tuple(place), 0.2), value),)), solver="bem").dtn_difference
        inner = np.linalg.solve(np.eye(len(n)) + alone * layers.reflection[n], alone)
        matrix = np.diag(layers.eigenvalues[n]) + np.outer(*[layers.transmission[n]] * 2) * inner
        for skull in (0.05, 0.0575):
            result = eit3d.reconstruct(eit3d.add_noise(matrix, 1e-4, seed=0), baseline=head(skull))
            print(f"{value} at {np.linalg.norm(place):.2f}, skull {skull}: {found(result, place, value)}", flush=True)
    healthy = eit3d.forward(head(0.05), solver="bem")
    results = (eit3d.reconstruct(eit3d.add_noise(healthy, 1e-4, seed=seed), baseline=head(0.0575)) for seed in range(8))
    print("healthy, off uniform by", [f"{np.abs(each.contrast - 1).max():.0%}" for each in results])


def ellipsoids(_: argparse.Namespace) -> None:
    truth = eit3d.load_phantom("head-stroke")
    data = eit3d.forward(truth)
    for name, baseline in ("its skull", Phantom(truth.inclusions[:2])), ("none", None):
        noisy = (eit3d.add_noise(data, 1e-3, seed=seed) for seed in range(5))
        errors = [eit3d.reconstruct(each, baseline=baseline, truth=truth).relative_l2_error or 0.0 for each in noisy]
        print(f"head-stroke, baseline {name}: median error {np.median(errors):.4f}", flush=True)


def cap(_: argparse.Namespace) -> None:
    """Absolute images of bleeds, clots and healthy heads in turn. Each tissue is 10% above or below the baseline."""
    head = eit3d.load_phantom("head")
    for seed in range(20):
        random, value = np.random.default_rng(seed), (0.7, 0.1, None)[seed % 3]
        place = anywhere(random, 5)
        place[2] = abs(place[2])
        truth = head.with_factors(1 + 0.1 * random.choice([-1, 1], 4))
        stroke = [Inclusion(Ball(tuple(place), 2), value)] if value else []
        data = eit3d.forward(replace(truth, inclusions=(*truth.inclusions, *stroke)), tank="head-cap")
        result = eit3d.reconstruct(
            eit3d.add_noise(data, snr=1e4, seed=seed), tank="head-cap", baseline=head, within="brain"
        )
        print(
            f"{value} at {np.linalg.norm(place):.1f} cm: {found(result, place, (value or 1) / 0.25, 0.01)}", flush=True
        )


def mesh(args: argparse.Namespace) -> None:
    files = {"tank": "head_model.mat", "baseline": "healthy.toml", "reference": "head_healthy.mat"}
    strokes = ("bleed", np.array([3, 2.5, 2]), 2.8), ("clot", np.array([-2.7, -3.5, 2.5]), 0.4)
    ways = [{"within": within, "method": method} for within in ("brain", None) for method in ("full", "linear")]
    for way, (name, place, value) in product(
        [*ways, *({"within": "brain", "refine": x} for x in ("edges", "objects"))], strokes
    ):
        start = time.perf_counter()
        result = eit3d.reconstruct(
            args.head / f"head_{name}.mat", **{k: args.head / x for k, x in files.items()}, **way
        )
        seconds = time.perf_counter() - start
        print(
            f"{name}, {way}: {found(result, place, value, 0.01)}; misfit {result.data_misfit:.2f}; {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (ball, ellipsoids, cap, mesh)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--head", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if "mesh" in arguments.parts and not arguments.head:
        parser.error("mesh needs --head")
    warnings.simplefilter("ignore", eit3d.Eit3dWarning)
    for part in arguments.parts:
        parts[part](arguments)

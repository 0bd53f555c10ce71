"""The parts of `benchmark.py` that run other programs, from your own copies of them."""

import argparse
import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
import scipy
from timing import PAPER, forget, measure, run, say

import eit3d

BALLS = {
    "thorax": {"a": [(8.6, 2.9, 16.3, 4, 0.2)], "b": [(-7.9, 5.9, 20.1, 4, 0.2), (6.8, -2.8, 13.1, 3, 3)]},
    "head": {"bleed": [(3, 2.5, 2, 2, 2.8)], "clot": [(-2.7, -3.5, 2.5, 2, 0.4)]},
}
"""For each body and case, their centres and radii in cm, and their contrasts."""
THORAX, VOXELS = 0.3, 3000
"""Its conductivity, and about how many unknowns EIDORS gets: as many as eit3d's linear image has."""


def creitive(args: argparse.Namespace) -> None:
    """Both programs on one dnmap, with the full method, K = 11, M = 9 and the smallest fixed ζ."""
    if args.creitive is None:
        say("crEITive", "skipped; give --creitive")
        return
    for folder in ("dnmap", "conductivity", "cgostraces", "q", "qhat"):
        Path("results", folder).mkdir(parents=True)
    Path("mesh").symlink_to(args.creitive / "mesh")
    side = (args.creitive_degree + 1) ** 2
    eit3d.save_data(
        eit3d.BoundaryData(eit3d.load_data("exact.npz").dtn_difference[:side, :side]), "results/dnmap/d.dat"
    )
    cards = {"dnmap": "d.dat", "method": "t", "ift": "ifft", "ngrid": 11, "truncrad": 9, "zeta": "fixed", "pkappa": 1}
    cards |= {"mesh": "ball_0p1_3D.msh", **dict.fromkeys(("cgostraces", "q", "qhat", "conductivity"), "out.dat")}
    Path("cards.dat").write_text("".join(f"#{name}\n{value}\n" for name, value in cards.items()))
    theirs = measure([str(args.creitive / "fast_eit"), "cards.dat", "log.txt"])
    ours = run(f"reconstruct results/dnmap/d.dat {PAPER} -o out --qhat ours.dat", repeats=5)
    first, second = (np.loadtxt(path, skiprows=1)[:, 3:] for path in ("ours.dat", "results/qhat/out.dat"))
    agreement = f"t differs by {np.linalg.norm(first - second) / np.linalg.norm(second):.1e}"
    say(
        f"crEITive, N = {args.creitive_degree}",
        theirs,
        f"eit3d {ours}",
        f"{theirs.seconds / ours.seconds:.0f} times",
        agreement,
    )


def eidors(args: argparse.Namespace) -> None:
    """Difference images in two of EIDORS's own models. It gets the prior and the weight that come nearest the truth."""
    if args.eidors is None or args.models is None:
        say("EIDORS", "skipped; give --eidors and --models")
        return
    for body, cases in BALLS.items():
        folder, is_head = args.models / body, body == "head"
        model, reference = folder / f"{body}_model.mat", folder / f"{body}_{'healthy' if is_head else 'ref'}.mat"
        files = [folder / f"{body}_{each}.mat" for each in cases]
        centers, volumes, background, free = _elements(model, folder / "healthy.toml" if is_head else None)
        scores = [partial(_errors, centers[free], volumes[free], balls) for balls in cases.values()]

        found = _in_octave(args.eidors, model, [reference, *files], background, _voxels(centers, volumes, free))
        images = found["images"][free] / background[free, None, None]
        best = np.argmin([sum(score(x)[0] for score, x in zip(scores, each, strict=True)) for each in images.T])
        say(f"{body}, EIDORS", f"{found['priors'][best]} at a weight of {found['weights'][best]:.2g}")
        _say_speed(f"{body}, EIDORS's inv_solve", *found["seconds"][:3])
        _say_speed(f"{body}, EIDORS's matrix alone", *found["seconds"][[0, 3, 4]])
        _say_errors(f"{body}, EIDORS", scores, images[..., best].T)

        known = {"tank": model} | ({"baseline": folder / "healthy.toml", "within": "brain"} if is_head else {})
        forget("meshes", "tanks")
        frames, start = np.tile(eit3d.load_data(files[0]).values, 1000), time.perf_counter()
        imager = eit3d.Imager(reference, example=files[0], **known)
        imager(frames[:, 0])
        set_up = time.perf_counter() - start
        seconds = (np.median(repeat(partial(imager, x), number=1, repeat=5)) for x in (frames[:, 0], frames))
        _say_speed(f"{body}, Imager", set_up, *seconds)
        for name, options in ("linear", {"method": "linear"}), ("default", {}), ("edges", {"refine": "edges"}):
            start = time.perf_counter()
            results = [eit3d.reconstruct(each, reference=reference, **known, **options) for each in files]
            seconds = (time.perf_counter() - start) / len(files)
            _say_errors(f"{body}, {name}, {seconds:.1f} s each", scores, [_change(x, centers[free]) for x in results])


def _elements(model: Path, tissues: Path | None) -> tuple[np.ndarray, ...]:
    """Their centres, volumes and conductivities, and which of them may change."""
    fmdl = scipy.io.loadmat(model, simplify_cells=True)["fmdl"]
    corners = fmdl["nodes"][fmdl["elems"].astype(int) - 1]
    volumes = np.abs(np.linalg.det(np.diff(corners, axis=1))) / 6
    background, free = np.full(len(volumes), THORAX), np.full(len(volumes), not tissues)
    if tissues:
        values = tomllib.loads(tissues.read_text())
        for name, cells in zip(fmdl["mat_names"], fmdl["mat_idx"], strict=True):
            own = cells.astype(int) - 1
            background[own], free[own] = values["regions"].get(name, values["background"]), name == "brain"
    return corners.mean(axis=1), volumes, background, free


def _voxels(centers: np.ndarray, volumes: np.ndarray, free: np.ndarray) -> scipy.sparse.csc_array:
    """EIDORS's `coarse2fine`. With an unknown for each element, its normal equations would take 6 and 19 GB."""
    own = np.unique(centers[free] // np.cbrt(volumes[free].sum() / VOXELS), axis=0, return_inverse=True)[1]
    return scipy.sparse.csc_array((np.ones(len(own)), (np.flatnonzero(free), own)), (len(free), own.max() + 1))


def _in_octave(folder: Path, model: Path, files: list[Path], background: np.ndarray, voxels: object) -> dict:
    readings = np.column_stack([scipy.io.loadmat(each, simplify_cells=True)["data"]["meas"] for each in files])
    job = {"startup": str(folder / "startup.m"), "model": str(model), "readings": readings, "voxels": voxels}
    scipy.io.savemat("job.mat", job | {"background": background[:, None]})
    measure(["octave", "--quiet", "--no-gui", str(Path(__file__).resolve().with_name("eidors_images.m"))])
    return scipy.io.loadmat("images.mat", simplify_cells=True)


def _change(result: eit3d.Reconstruction, points: np.ndarray) -> np.ndarray:
    """The contrast less 1."""
    if result.contrast is None:
        return np.nan_to_num(result.sample(points) / result.summary["background"] - 1)
    return np.nan_to_num(result.sample(points, "contrast") - 1)


def _errors(centers: np.ndarray, volumes: np.ndarray, balls: list[tuple], change: np.ndarray) -> list[float]:
    """The relative L² error of a `change`, and for each ball the cm to the centroid of what is beyond half its peak."""
    truth, misses = np.zeros(len(change)), []
    for *center, radius, contrast in balls:
        truth[np.linalg.norm(100 * centers - center, axis=1) < radius] = contrast - 1
        own = np.sign(contrast - 1) * change
        middle = np.average(100 * centers, axis=0, weights=volumes * (own >= own.max() / 2))
        misses.append(np.linalg.norm(middle - center))
    return [np.sqrt(volumes @ (change - truth) ** 2 / (volumes @ truth**2)), *misses]


def _say_speed(what: str, set_up: float, one: float, thousand: float) -> None:
    say(what, f"set-up {set_up:.1f} s", f"one image {1000 * one:.1f} ms", f"{1000 / thousand:,.0f} frames a second")


def _say_errors(what: str, scores: list[Callable[[np.ndarray], list[float]]], changes: list[np.ndarray]) -> None:
    found = (score(each) for score, each in zip(scores, changes, strict=True))
    say(what, *(f"error {error:.2f}, {' and '.join(f'{x:.1f}' for x in misses)} cm off" for error, *misses in found))

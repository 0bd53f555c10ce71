"""Time eit3d as users run it, for the tables in docs/benchmarks.md. Use an otherwise idle machine.

    .venv/bin/python scripts/benchmark.py [PART ...] [--revision REV] [--creitive DIR] [--eidors DIR --models DIR]

Every command is a whole process with a private cache. Memory is the peak of its largest process.
"""

import argparse
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from functools import partial
from itertools import product
from pathlib import Path
from timeit import repeat

import numpy as np
import pyvista
import scipy.linalg
from peers import creitive, eidors
from scorecard_cases import RECORDINGS
from timing import PAPER, SINGLE_THREADED, Cost, by_turns, command, forget, measure, run, say, summary

import eit3d
from eit3d.electrodes.protocols import layouts


def forward_error(path: str) -> str:
    matrix, exact = (eit3d.load_data(each).dtn_difference for each in (path, "exact.npz"))
    return f"error {eit3d.operator_norm(matrix - exact) / eit3d.operator_norm(exact):.1e}"


def main_job(_: argparse.Namespace) -> None:
    for ranks in (1, 2):
        forget("meshes")
        say(
            f"run heart-lungs, {ranks} rank(s)",
            run("run heart-lungs -o out", ranks),
            f"error {summary()['relative_l2_error']:.4f}",
        )
    for options in ("", "--mesh-size 0.1", "--solver bem"):
        forget("meshes")
        say(f"forward {options}", run(f"forward heart-lungs {options} -o data.npz"), forward_error("data.npz"))
    say("--help", run("--help", repeats=5))
    say("a bad option", run("run heart-lungs --degree 5000", repeats=5, status=2))


def reconstruction(_: argparse.Namespace) -> None:
    say(f"reconstruct {PAPER}", run(f"reconstruct exact.npz {PAPER} -o out", repeats=5))
    matrix, ours, theirs = eit3d.load_data("exact.npz").dtn_difference + np.eye(676), [], []
    for _repeat in range(5):
        run(f"reconstruct exact.npz {PAPER} -o out")
        ours.append(summary()["seconds"]["scattering"])
        start = time.perf_counter()
        for _factorisation in range(24):
            scipy.linalg.lu_factor(matrix, check_finite=False)
        theirs.append(time.perf_counter() - start)
    say(
        "its scattering stage",
        f"{np.median(ours):.3f} s",
        f"24 LU factorisations of side 676 {np.median(theirs):.3f} s",
    )
    for level in (1e-2, 1e-4, 1e-6, 0):
        eit3d.save_data(eit3d.add_noise("exact.npz", level, seed=0), "data.npz")
        cost = run("reconstruct data.npz --no-plots -o out")
        say(
            f"automatic, ε = {level:g}",
            cost,
            f"M = {summary()['truncation']}",
            f"with pictures {run('reconstruct data.npz -o out')}",
        )


def refinement(_: argparse.Namespace) -> None:
    eit3d.save_data(eit3d.add_noise("exact.npz", 1e-3, seed=0), "data.npz")
    arguments = "reconstruct data.npz --truth heart-lungs --no-plots -o out"
    cost = run(arguments, repeats=5)
    say("automatic, ε = 0.001", cost, f"of which the check {summary()['seconds']['check']:.2f} s")
    plain = run(f"{arguments} --no-sharpen", repeats=5)
    say("--no-sharpen", plain, f"so sharpening adds {cost.seconds - plain.seconds:.2f} s")
    for method in ("shapes", "objects", "edges"):
        cost = run(f"{arguments} --refine {method}")
        say(f"--refine {method}", cost, f"error {summary()['relative_l2_error']:.4f}")
    if not (folder := RECORDINGS / "ktc").is_dir():
        return say("Kuopio's cases", "skipped; set EIT3D_TEST_DATA to the folder that has the recordings")
    for name in ("ref.mat", "tank.toml", *(f"data{number}.mat" for number in (1, 2, 3, 4))):
        shutil.copy(folder / name, name)
    for number in (1, 2, 3, 4):
        arguments = f"reconstruct data{number}.mat --reference ref.mat --tank tank.toml --refine shapes -o out"
        say(
            f"Kuopio's case {number}, --refine shapes",
            run(f"{arguments} --no-plots"),
            f"with pictures {run(arguments)}",
        )


def complex_values(_: argparse.Namespace) -> None:
    for name in ("heart-lungs", "complex-heart-lungs"):
        say(f"forward {name}", run(f"forward {name} -o data.npz"))
        run(f"forward {name} --solver bem -o data.npz")
        eit3d.save_data(eit3d.add_noise("data.npz", 1e-3, seed=0), "noisy.npz")
        for options in ("noisy.npz", "data.npz", "noisy.npz --preset paper"):
            say(f"{name}: reconstruct {options}", run(f"reconstruct {options} --no-plots -o out", repeats=3))
        for method in ("edges", "objects"):
            say(f"{name}: --refine {method}", run(f"reconstruct noisy.npz --refine {method} --no-plots -o out"))


def in_act5() -> str:
    """Write two recordings, and give the command for their difference image."""
    for phantom, seed in (("act5-sphere", 1), ("homogeneous", 2)):
        eit3d.save_data(eit3d.add_noise(eit3d.forward(phantom, tank="act5-box"), snr=1e4, seed=seed), f"{phantom}.npz")
    return "reconstruct act5-sphere.npz --tank act5-box --reference homogeneous.npz -o out"


def tank(_: argparse.Namespace) -> None:
    arguments = in_act5()
    forget("meshes", "tanks")
    say("difference image, nothing cached", run(f"{arguments} --no-plots"))
    say("difference image", run(f"{arguments} --no-plots", repeats=3), f"with pictures {run(arguments, repeats=3)}")


def many_electrodes(args: argparse.Namespace) -> None:
    """Eight rings of 32 on a cylinder, with all adjacent readings of a ball."""
    rings = "".join(f"[[electrode]]\nring = 32\nz = {3.5 * k - 12.25}\nradius = 0.8\n" for k in range(8))
    Path("many.toml").write_text(f'shape = "cylinder"\nunits = "cm"\nradius = 15\nheight = 30\n{rings}')
    ball = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball((6, -3, 2), 3), 3)], units="cm")
    for seed, phantom in enumerate(("homogeneous", ball)):
        readings = eit3d.forward(phantom, tank="many.toml", protocol="adjacent")
        eit3d.save_data(eit3d.add_noise(readings, snr=1e4, seed=seed), f"many{seed}.npz")
    arguments = "reconstruct many1.npz --reference many0.npz --tank many.toml --no-plots -o out"
    for name, tree in trees(args).items():
        forget("meshes", "tanks")
        first, second = (afresh(arguments, tree) for _ in range(2))
        say(f"256 electrodes, {name}", f"first use {first}", f"then {second}")


def series(_: argparse.Namespace) -> None:
    """A breathing chest, with 32 electrodes."""
    full, empty = (
        eit3d.forward(each, tank="chest", protocol="skip-4") for each in ("chest-heart-lungs", "homogeneous")
    )
    eit3d.save_data(empty, "empty.npz")
    arguments = "series data.npz --tank chest --reference empty.npz --no-plots -o series"
    for count, more in ((20, ""), (750, ""), (7500, ""), (30_000, ""), (10, " --full")):  # The first fills the cache.
        values = empty.values + (full.values - empty.values) * np.sin(np.arange(count) / 20 + 0.5) ** 2
        eit3d.save_data(eit3d.add_noise(eit3d.Readings(empty.drive, empty.sense, values), snr=1e4, seed=0), "data.npz")
        shutil.rmtree("series", ignore_errors=True)
        cost, facts = run(arguments + more), json.loads(Path("series/summary.json").read_text())
        size = Path("series/series.exo").stat().st_size / 1e6
        say(
            f"series{more}, {count} frames", cost, f"{facts['frames_per_second']:.3g} frames a second", f"{size:.0f} MB"
        )


def imager(_: argparse.Namespace) -> None:
    """The same chest, in this process."""
    full, empty = (
        eit3d.forward(each, tank="chest", protocol="skip-4") for each in ("chest-heart-lungs", "homogeneous")
    )
    image = eit3d.Imager(empty, tank="chest", example=full)
    frames = empty.values + (full.values - empty.values) * np.random.default_rng(0).random(1000)
    batch, single = (
        np.median(repeat(partial(image, x), number=1, repeat=n)) for x, n in ((frames, 9), (frames[:, 0], 999))
    )
    say(f"Imager, {len(frames)} readings", f"{1000 / batch:.0f} frames a second", f"one frame {1000 * single:.2f} ms")
    model = eit3d.ForwardModel("chest", "skip-4")
    seconds = [
        np.median(repeat(partial(x, model.conductivity), number=1, repeat=3)) for x in (model.predict, model.jacobian)
    ]
    say("ForwardModel", "predict {:.1f} s, jacobian {:.1f} s".format(*seconds))


def files(_: argparse.Namespace) -> None:
    """Large inputs: a long table, many electrodes, and a vessel whose triangles are thin at two poles."""
    pairs = next(layouts("adjacent", 16, 16)).pairs()
    frames = 1_000_000 // len(pairs)
    volts = np.random.default_rng(0).normal(size=frames * len(pairs))
    columns = np.repeat(1 + np.arange(frames), len(pairs)), np.tile(pairs, (frames, 1)), 0 * volts + 1e-3, volts
    formats = "%d,%d,%d,%d,%d,%g,%.7e"
    np.savetxt("long.csv", np.column_stack(columns), formats, header="frame,a,b,m,n,current,voltage", comments="")
    cost = measure([sys.executable, "-c", "import eit3d; eit3d.load_data('long.csv')"])
    say(f"a table of {len(volts):,} rows, {Path('long.csv').stat().st_size / 1e6:.0f} MB", cost)

    pairs = next(layouts("adjacent", 256, 256)).pairs()
    eit3d.save_data(eit3d.Readings.from_pairs(pairs, volts[: len(pairs)]), "many.npz")
    say("adjacent readings of 256 electrodes", f"{Path('many.npz').stat().st_size / 1e6:.1f} MB")

    Path("tank.toml").write_text(
        'shape = "mesh"\nfile = "sphere.stl"\nunits = "m"\n[[electrode]]\nring = 8\nz = 0\nradius = 0.01\n'
    )
    for parallels in (80, 250):
        sphere = pyvista.Sphere(radius=0.1, theta_resolution=2 * parallels, phi_resolution=parallels + 1)
        sphere.save("sphere.stl")
        forget("meshes", "tanks")
        say(f"forward, {sphere.n_cells:,} triangles", run("forward homogeneous --tank tank.toml -o data.npz"))


def many_inclusions(_: argparse.Namespace) -> None:
    """Meshing balls of several sizes on a grid, up to the limit of 200."""
    grid = 0.15 * np.array(list(product(range(-4, 5), repeat=3)))
    random = np.random.default_rng(0)
    centers = random.permutation(grid[np.linalg.norm(grid, axis=1) < 0.75])
    balls = [
        f'[[inclusion]]\nshape = "ball"\ncenter = {center.tolist()}\n'
        f"radius = {random.uniform(0.03, 0.06)}\nconductivity = 2\n"
        for center in centers
    ]
    for count in (15, 60, 200):
        Path("beads.toml").write_text("".join(balls[:count]))
        say(f"mesh, {count} balls", run("mesh beads.toml -o beads.msh"))


def scaling(_: argparse.Namespace) -> None:
    for size in (0.15, 0.0565):
        forget("meshes")
        cost = run(f"forward heart-lungs --mesh-size {size} -o data.npz")
        unknowns = eit3d.load_data("data.npz").provenance["forward"]["unknowns"]
        say(f"forward, {unknowns:,} unknowns", cost, forward_error("data.npz"))
    say("forward, N = 50", run("forward heart-lungs --degree 50 -o large.npz"))
    for name, arguments in (("K = 11", "exact.npz"), ("K = 23", "exact.npz --grid 23"), ("N = 50", "large.npz")):
        cost = run(f"reconstruct {arguments} {PAPER} -o out")
        count = len(eit3d.load_result("out").scattering.t)
        say(
            f"reconstruct {PAPER}, {name}, {count} frequencies",
            cost,
            f"scattering {summary()['seconds']['scattering']:.2f} s",
        )


def study(settings: str, seeds: int, ranks: int) -> Cost:
    """Two phantoms, four noise levels and three radii, from an empty directory."""
    lists = 'phantoms = ["heart-lungs", "off-center-ball"]\nnoise = [1e-2, 1e-3, 1e-4, 1e-6]\n'
    Path("study.toml").write_text(f"{lists}seeds = {list(range(seeds))}\n{settings}")
    shutil.rmtree("study", ignore_errors=True)
    forget("data", "meshes")
    return run("study study.toml -o study", ranks, **SINGLE_THREADED)


def study_speed(_: argparse.Namespace) -> None:
    two, one = (study("truncation = [7, 9, 11]", 5, ranks) for ranks in (2, 1))
    say("120 cases at N = 25", f"two ranks {two}", f"one rank {one}", f"speed-up {one.seconds / two.seconds:.2f}")


SMALL_CASES = 'solver = "bem"\ndegree = 6\ntruncation = [3, 3.5, 4]\ngrid = 5\ndirections = 1\nimage_mesh_size = 0.4'


def study_memory(_: argparse.Namespace) -> None:
    for seeds in (5, 50):
        say(f"{24 * seeds} small cases, two ranks", study(SMALL_CASES, seeds, 2))


def training_set(args: argparse.Namespace) -> None:
    """A tenth of it comes first, to show whether the memory grows."""
    for count in (args.phantoms // 10, args.phantoms):
        Path("study.toml").write_text(f'phantoms = ["random-1..{count}"]\nsolver = "bem"\ndegree = 16\nnoise = 1e-3')
        shutil.rmtree("study", ignore_errors=True)
        forget("data")
        cost = run("study study.toml --arrays 32 -o study", 2, **SINGLE_THREADED)
        say(f"{count} phantoms with --arrays 32", cost, f"{Path('study/arrays.h5').stat().st_size / 1e6:.0f} MB")


def study_kills(_: argparse.Namespace) -> None:
    def rows() -> list[dict]:
        with open("study/results.csv", newline="") as file:
            return [row | {"seconds": None} for row in csv.DictReader(file)]

    study(SMALL_CASES, 8, 2)
    unbroken, counts = rows(), []
    shutil.rmtree("study")
    forget("data", "meshes")
    for turn, delay in enumerate(np.random.default_rng(0).uniform(0.5, 4, 10)):
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with subprocess.Popen(
            command("study study.toml -o study", 1 + turn % 2), start_new_session=True, **quiet
        ) as job:
            time.sleep(delay)
            os.killpg(job.pid, signal.SIGKILL)
        counts.append(len(list(Path("study").glob("cases/[!.]*"))))
    run("study study.toml -o study", 2)
    say(
        "ten kills",
        f"cases done at each: {counts} of {len(unbroken)}",
        "the same rows" if rows() == unbroken else "ROWS DIFFER",
    )


def trees(args: argparse.Namespace) -> dict[str, str]:
    """The folders of any git revision's code and of today's, with their forms compiled."""
    root = Path(__file__).resolve().parents[1]
    found = ({args.revision: str(Path("then").absolute())} if args.revision else {}) | {"now": str(root)}
    if args.revision and not Path("then").exists():
        subprocess.run(["git", "-C", root, "archive", "-o", Path("then.tar").absolute(), args.revision], check=True)
        shutil.unpack_archive("then.tar", "then", filter="data")
        small = "--mesh-size 0.4 --image-mesh-size 0.3 --no-plots -o out"
        for tree, where in product(found.values(), ("--degree 3 --refine edges", "--tank ball-32")):
            afresh(f"run off-center-ball {where} {small}", tree)
    return found


def afresh(arguments: str, tree: str) -> Cost:
    """By the code in that folder. An older version would not replace a newer one's result."""
    shutil.rmtree("out", ignore_errors=True)
    return run(arguments, PYTHONPATH=tree)


def with_edges() -> str:
    """Write noisy data, and give the command that refines its image."""
    eit3d.save_data(eit3d.add_noise("exact.npz", 1e-3, seed=0), "noisy.npz")
    return "reconstruct noisy.npz --truth heart-lungs --refine edges --no-plots -o out"


def revision(args: argparse.Namespace) -> None:
    """Today's code and that of a git revision by turns, so that both meet the same machine."""
    if args.revision is None:
        say("Another revision", "skipped; give --revision")
        return
    errors = {}

    def job(arguments: str, tree: str) -> Cost:
        cost = afresh(arguments, tree)
        errors[tree] = f", error {error:.4f}" if (error := summary().get("relative_l2_error")) else ""
        return cost

    both, cold, in_tank = trees(args), ("meshes", "tanks"), f"{in_act5()} --no-plots"
    for arguments, forgotten in ("run heart-lungs -o out", cold), (with_edges(), cold), (in_tank, cold), (in_tank, ()):
        for tree in () if forgotten else both.values():
            job(arguments, tree)
        then, now = by_turns([partial(job, arguments, tree) for tree in both.values()], args.rounds, *forgotten)
        costs = (f"{name} {cost}{errors[tree]}" for (name, tree), cost in zip(both.items(), (then, now), strict=True))
        say(arguments + ", cached" * (not forgotten), *costs, f"{then.seconds / now.seconds:.2f} times as fast")


def rank_speed(args: argparse.Namespace) -> None:
    """Two single-threaded ranks beside one that is pinned to a core. The large problem runs once."""
    pinned = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    for arguments in "run heart-lungs -o out", with_edges(), "forward heart-lungs --mesh-size 0.0565 -o data.npz":
        commands = [*pinned, *command(arguments)], command(arguments, 2)
        rounds = 1 if arguments.startswith("forward") else args.rounds
        one, two = by_turns([partial(measure, each, **SINGLE_THREADED) for each in commands], rounds, "meshes")
        say(arguments, f"one core {one}", f"two ranks {two}", f"{one.seconds / two.seconds:.2f} times as fast")


def main() -> None:
    functions = main_job, reconstruction, refinement, complex_values, tank, series, imager, revision, creitive, eidors
    functions += scaling, files, many_electrodes, rank_speed, study_speed, study_memory, study_kills, training_set
    functions += (many_inclusions,)
    parts = {each.__name__.replace("_", "-"): each for each in functions}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)} (default: all)")
    folders = {"creitive": "its built code/fast_eit", "eidors": "the one with startup.m, for Octave"}
    for name, meaning in (folders | {"models": "with thorax/ and head/, for --eidors"}).items():
        parser.add_argument(f"--{name}", type=lambda text: Path(text).resolve(), metavar="DIR", help=meaning)
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="of commands that run by turns (default: 3)")
    parser.add_argument(
        "--creitive-degree", type=int, default=10, choices=range(1, 26), metavar="N", help="default: 10"
    )
    parser.add_argument("--revision", metavar="REV", help="a git revision to time beside today's code")
    parser.add_argument("--phantoms", type=int, default=1000, metavar="N", help="of the training set (default: 1000)")
    args = parser.parse_args()
    if set(args.parts) - parts.keys():
        parser.error(f"the parts are {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        os.environ["EIT3D_CACHE"] = str(Path(folder, "cache"))
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        run("forward heart-lungs --solver bem -o exact.npz")
        run("run shell --degree 2 --mesh-size 0.4 --truncation 2 --no-plots -o out")  # compiles the forms
        for name in args.parts or parts:
            parts[name](args)


if __name__ == "__main__":
    main()

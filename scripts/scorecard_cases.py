"""The scorecard's cases: simulated bodies in the ball and in tanks, and public recordings that have a truth.

Only the public interface of eit3d is used. Every random draw has an explicit seed, and each case runs on one rank.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy
from mpi4py import MPI
from scorecard_measures import Feature, Image, Score, Target, Truth, image_of, score, truth_of

import eit3d
from eit3d import Ball, Cylinder, Electrode, Inclusion, Phantom, Tank

INPUTS = Path(__file__).resolve().parent / "scorecard"
RECORDINGS = Path(os.environ.get("EIT3D_TEST_DATA", INPUTS.parents[2] / "shared" / "data"))
ALONE = MPI.COMM_SELF
LEVELS = "1e-2", "1e-3", "1e-4"
FINAL_SEED = 50_000
"""What the second set of seeds adds to the first."""
REFERENCE_SEED = 10**6
"""What a reference's seed adds to the data's, so that their noise is independent."""
INSULATOR, CONDUCTOR = 0.1, 10.0
"""The contrasts that stand for those of recorded objects whose value is unknown. The data saturates beyond them."""
TANK_ERRORS = "electrodes=0.0014,shape=0.02,contacts=0.5,gains=0.01"

type Spot = tuple[Sequence[float], float, complex]
"""A round object: its centre and its radius in centimetres, and its contrast."""


@dataclass(frozen=True)
class Case:
    """One row of the scorecard, whose `name` is "group/family/variant".

    The cases of a family share forward data or a tank's model, so one rank runs them all. `quick` cases make up the
    quick part. A case `needs` a folder of the recordings, or none.
    """

    name: str
    run: Callable[[], Score]
    quick: bool = False
    needs: Path | None = None


def all_cases(seed: int, draws: int) -> list[Case]:
    """List the cases, with seeds that begin at `seed`, and with `draws` of each kind of random tank."""
    return [
        *recorded_cases(),
        *baseline_cases(seed),
        *ball_cases(seed),
        *tank_cases(seed),
        *series_cases(seed),
        *drawn_cases(seed, draws),
    ]


@cache
def simulate(phantom: Phantom, **options: Any) -> Any:
    """Compute exact data once for all cases that share it."""
    return eit3d.forward(phantom, comm=ALONE, **options)


def input_phantom(name: str) -> Phantom:
    """Load a phantom from the scorecard's folder of inputs."""
    return eit3d.load_phantom(INPUTS / f"{name}.toml")


def round_objects(spots: Sequence[Spot], background: complex = 1.0, rods: bool = False) -> Phantom:
    """Make a phantom in metres, of balls or of upright `rods`."""
    inclusions = []
    for center, radius, contrast in spots:
        metres = tuple(coordinate / 100 for coordinate in center)
        shape = Cylinder((*metres, 0), radius / 100, 1.0) if rods else Ball(metres, radius / 100)
        inclusions.append(Inclusion(shape, contrast * background))
    return Phantom(inclusions, background, units="m")


# The Dirichlet-to-Neumann map of the ball

BEM = {"solver": "bem", "degree": 16, "tolerance": 1e-6}
FEM = {"degree": 16}


def in_ball(
    phantom: Phantom,
    forward: dict[str, Any],
    level: str,
    seed: int,
    *,
    truth: Truth | None = None,
    bare: bool = False,
    **options: Any,
) -> Score:
    """Score the image of a noisy map. A `bare` matrix does not state its noise, which must then be estimated."""
    data = eit3d.add_noise(simulate(phantom, **forward), float(level), seed=seed)
    result = eit3d.reconstruct(data.dtn_difference if bare else data, truth=phantom, comm=ALONE, **options)
    return score(image_of(result), truth or truth_of(phantom))


def two_gaussians() -> tuple[Phantom, Truth]:
    """Make a smooth body with a peak of 2 and a trough of 0.5, which fade out at the wall."""
    peaks, width = (((0.35, 0, 0), 1.0), ((-0.35, 0.1, 0), -0.5)), 0.17

    def conductivity(points: np.ndarray) -> np.ndarray:
        bells = [height * np.exp(-((points - center) ** 2).sum(axis=1) / (2 * width**2)) for center, height in peaks]
        return 1 + sum(bells) * np.clip(1 - (points**2).sum(axis=1) / 0.98**2, 0, None) ** 0.6

    cores = [Inclusion(Ball(center, width), conductivity(np.array([center]))[0]) for center, _ in peaks]
    return Phantom(function=conductivity), replace(truth_of(Phantom(cores)), contrast=conductivity)


def extreme_phantom(seed: int) -> Phantom:
    """Draw wide random phantoms from the `seed` on, and return the first with a contrast beyond a factor of 20."""
    while True:
        phantom = eit3d.random_phantom(seed, wide=True)
        if any(abs(np.log(inclusion.conductivity)) > np.log(20) for inclusion in phantom.inclusions):
            return phantom
        seed += 1


def against_scatter(phantom: Phantom, level: str, seed: int, truncation: float) -> Score:
    """Score the first of eight noisy images, and set their `uncertainty` against their scatter at the last object."""
    noisy = [eit3d.add_noise(simulate(phantom, **BEM), float(level), seed=seed + draw) for draw in range(8)]
    results = [eit3d.reconstruct(data, truncation=truncation, comm=ALONE) for data in noisy]
    center = phantom.inclusions[-1].shape.center
    scatter = np.std([np.log(result.sample(center)) for result in results], ddof=1)
    stated = np.median([result.sample(center, "uncertainty") for result in results])
    return score(image_of(results[0]), truth_of(phantom)) | {"uncertainty_over_scatter": float(stated / scatter)}


def ball_cases(seed: int) -> Iterator[Case]:
    """List the cases without electrodes."""
    gaussians, smooth_truth = two_gaussians()
    bodies = {
        "heart-lungs": partial(in_ball, eit3d.load_phantom("heart-lungs"), BEM | {"degree": 25}, bare=True),
        "complex": partial(in_ball, eit3d.load_phantom("complex-heart-lungs"), BEM, bare=True),
        "boxes": partial(in_ball, eit3d.load_phantom("box-cylinder"), FEM),
        "bump": partial(in_ball, input_phantom("bump"), FEM),
        "wide-bump": partial(in_ball, eit3d.load_phantom("smooth-bump"), FEM),
        "gaussians": partial(in_ball, gaussians, FEM | {"order": 2}, truth=smooth_truth),
        **{name: partial(in_ball, input_phantom(name), BEM) for name in ("nested", "hollow", "pair", "wall")},
    }
    for number in (1, 2, 3):
        bodies[f"random-{number}"] = partial(in_ball, eit3d.random_phantom(seed + 300 + number), BEM, bare=True)
        bodies[f"wide-{number}"] = partial(in_ball, extreme_phantom(seed + 300 + 100 * number), BEM, bare=True)
    variants = {
        "heart-lungs": {
            "no-sharpen": {"sharpen": False},
            "paper": {"preset": "paper"},
            "edges": {"refine": "edges"},
        },
        "nested": {"calderon": {"method": "calderon"}, "edges": {"refine": "edges"}},
        "complex": {"edges": {"refine": "edges"}},
        "bump": {"edges": {"refine": "edges"}},
        "gaussians": {"no-sharpen": {"sharpen": False}},
        "pair": {"objects": {"refine": "objects"}},
    }
    quick = {
        "heart-lungs": ("1e-3", "1e-3-no-sharpen", "1e-3-paper"),
        "complex": ("1e-2",),
        "gaussians": ("1e-2",),
        "nested": ("1e-3-calderon", "1e-3-edges"),
        "pair": ("1e-3-objects",),
        "wide-1": ("1e-3",),
        "wall": ("1e-2",),
    }
    for family, body in bodies.items():
        runs = {level: partial(body, level, seed) for level in LEVELS}
        for variant, options in variants.get(family, {}).items():
            runs[f"1e-3-{variant}"] = partial(body, "1e-3", seed, **options)
        for variant, run in runs.items():
            yield Case(f"ball/{family}/{variant}", run, variant in quick.get(family, ()))
    for contrast in (1e-4, 0.3, 4, 100):
        single = Phantom([Inclusion(Ball((0.1, -0.15, 0.2), 0.3), contrast)])
        for level in ("1e-2", "1e-5"):
            yield Case(f"ball/contrast-{contrast:g}/{level}", partial(in_ball, single, BEM, level, seed))
    yield Case("ball/wall-metal/1e-2", partial(in_ball, input_phantom("wall_metal"), {}, "1e-2", seed))
    yield Case("ball/scatter/ball", partial(against_scatter, input_phantom("ball2"), "1e-2", seed, 7.9))
    yield Case("ball/scatter/nested", partial(against_scatter, input_phantom("nested"), "1e-3", seed, 12.9))


# Simulated tanks


def in_tank(
    phantom: Phantom,
    tank: Tank | Path | str,
    seed: int,
    *,
    snr: float = 1e4,
    protocol: str | None = None,
    errors: str | None = None,
    absolute: bool = False,
    known: int = 0,
    flat: bool = False,
    **options: Any,
) -> Score:
    """Score the image of simulated readings. The phantom's first `known` inclusions are anatomy.

    Unless the image is `absolute`, the reference is the phantom without its objects. The `errors` of the tank are in
    the data alone, as if they had come about after the reference. The `options` go to the reconstruction.
    """
    wrong = {"errors": errors, "seed": seed} if errors else {}
    data = eit3d.add_noise(simulate(phantom, tank=tank, protocol=protocol, **wrong), snr=snr, seed=seed)
    reference = None
    if not absolute:
        before = replace(phantom, inclusions=phantom.inclusions[:known], name="")
        exact = simulate(before, tank=tank, protocol=protocol)
        reference = eit3d.add_noise(exact, snr=snr, seed=seed + REFERENCE_SEED)
    result = eit3d.reconstruct(data, reference=reference, tank=tank, comm=ALONE, **options)
    return score(image_of(result), truth_of(phantom, known, flat))


def as_run(name: str, tank: Path | str, seed: int) -> Score:
    """Score an input as `eit3d run NAME.toml --tank TANK --snr 1e4` images it."""
    phantom = input_phantom(name)
    return score(image_of(eit3d.run(phantom, tank=tank, snr=1e4, seed=seed, comm=ALONE)), truth_of(phantom))


def ring_tank(vessel: Any, widths: Sequence[float], count: int, heights: Sequence[float], **electrode: Any) -> Tank:
    """Put a ring of `count` electrodes at each height, on a wall with the semi-axes `widths`."""
    angles = 2 * np.pi * (np.arange(count) / count + 0.01)
    centers = [(widths[0] * np.cos(angle), widths[1] * np.sin(angle), z) for z in heights for angle in angles]
    return Tank(vessel, tuple(Electrode(center, **electrode) for center in centers), 0.3, 0.004)


def meshed_tank(wall: Path, units: str, electrodes: Path, radius: float | None = None) -> Tank:
    """Load a tank from the file of its `wall` and the table of its `electrodes`."""
    size = f"radius = {radius}" if radius else ""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "tank.toml"
        path.write_text(f"shape='mesh'\nunits='{units}'\nfile='{wall}'\n[[electrode]]\nfile='{electrodes}'\n{size}")
        return eit3d.load_tank(path)


def under_scalp(seed: int) -> Score:
    """Score a simulated ball within the scanned scalp of a newborn, with the scan's electrodes and protocol."""
    tank = meshed_tank(RECORDINGS / "scalp" / "NNscalp.STL", "mm", RECORDINGS / "scalp" / "NNelecposorig.txt")
    phantom = round_objects([(100 * np.array(tank.vessel.center) + [2, -1, 1.5], 1.2, 0.2)])
    options = {"protocol": RECORDINGS / "scalp" / "NN_Prt_full.txt", "snr": 1e4, "mesh_size": 0.3}
    return score(image_of(eit3d.run(phantom, tank=tank, seed=seed, comm=ALONE, **options)), truth_of(phantom))


def tank_cases(seed: int) -> Iterator[Case]:
    """List the simulated cases with electrodes in a uniform liquid."""

    def case(name: str, phantom: Phantom, tank: Tank | Path | str, quick: bool = False, **options: Any) -> Case:
        return Case(f"tank/{name}", partial(in_tank, phantom, tank, seed, **options), quick)

    for name in ("ball01", "hollow", "nested", "big", "bump"):
        yield Case(f"tank/ball-32/{name}", partial(as_run, name, "ball-32", seed), quick=name == "hollow")
    unequal = Phantom([Inclusion(Ball((0.45, 0, 0), 0.25), 10.0), Inclusion(Ball((-0.45, 0, 0), 0.25), 1.5)])
    yield case("ball-32/weak-beside-strong", unequal, "ball-32")
    yield case("ball-32/heart-lungs", eit3d.load_phantom("heart-lungs"), "ball-32")
    for name in ("updown", "down"):
        yield Case(f"tank/cap/{name}", partial(as_run, name, INPUTS / "cap.toml", seed))

    drum = ring_tank(Cylinder((0, 0, 0), 0.1, 0.16), (0.1, 0.1), 16, (-0.03, 0.03), radius=0.007)
    large, middle = (round_objects([spot], 0.3) for spot in (((4, -2, 1), 3.5, 5), ((0, 0, 0), 2, 5)))
    yield case("drum/adjacent", large, drum, protocol="adjacent")
    yield case("drum/linear", large, drum, protocol="adjacent", method="linear")
    yield case("drum/empty", round_objects([], 0.3), drum, protocol="adjacent")
    yield case("drum/errors-absolute", large, drum, protocol="adjacent", errors=TANK_ERRORS, absolute=True)
    for protocol in ("skip-4", "opposite"):
        yield case(f"drum/middle-{protocol}", middle, drum, protocol=protocol)

    jar, bubble, empty = INPUTS / "jar.toml", round_objects([((3, -2, 1), 2, 0.2)], 0.2), round_objects([], 0.2)
    two_kinds = round_objects([((3.5, 1, 1), 2.2, 2.5), ((-3, -2, -1), 2.2, 1 + 0.6j)], 0.2)
    yield case("jar/difference", bubble, jar, quick=True)
    yield case("jar/absolute", bubble, jar, quick=True, absolute=True)
    yield case("jar/linear", bubble, jar, quick=True, protocol="adjacent", method="linear")
    yield case("jar/errors", bubble, jar, quick=True, protocol="adjacent", errors=TANK_ERRORS)
    yield case("jar/empty-errors", empty, jar, quick=True, protocol="adjacent", errors=TANK_ERRORS, absolute=True)
    yield case("jar/complex", two_kinds, jar, quick=True, protocol="adjacent")
    for refine in ("edges", "objects"):
        yield case(f"jar/{refine}", bubble, jar, quick=True, protocol="adjacent", refine=refine)

    sphere = round_objects([((-4, 5, 3), 2.6, 8)], 0.024)
    yield case("box/difference", sphere, "act5-box", snr=1e3)
    yield case("box/absolute", sphere, "act5-box", absolute=True)
    organs = eit3d.load_phantom("chest-heart-lungs").rescaled(0.01, 1, "m")
    yield case("chest/heart-lungs", organs, "chest", protocol="skip-4")

    rod = round_objects([((4, 3), 2, 0.05)], 0.3, rods=True)
    for count, exclude in (8, ()), (24, range(9, 17)):
        dish = ring_tank(Cylinder((0, 0, 0), 0.1, 0.02), (0.1, 0.1), count, (0,), size=(0.004, 0.02))
        yield case(f"dish-{count}/rod", rod, dish, protocol="adjacent", flat=True, exclude=exclude)
    tall = ring_tank(Cylinder((0, 0, 0), 0.1, 0.24), (0.1, 0.1), 16, (-0.03, 0.03), radius=0.005)
    yield case("tall/absolute", round_objects([((3, -2, 1), 2, 5)], 0.3), tall, protocol="adjacent", absolute=True)
    belt = ring_tank(eit3d.EllipticCylinder((0, 0, 0), (0.17, 0.12), 0.3), (0.17, 0.12), 16, (0,), radius=0.01)
    lungs = [Inclusion(eit3d.Ellipsoid((x, 0, 0), (0.055, 0.075, 0.09)), 0.21) for x in (0.075, -0.075)]
    yield case("belt/lungs", Phantom(lungs, 0.3, units="m"), belt, protocol="adjacent", flat=True)
    yield Case("tank/scalp/ball", partial(under_scalp, seed), needs=RECORDINGS / "scalp")


def drawn_tank(seed: int, with_ball: bool, **options: Any) -> Score:
    """Score a random tank with random errors, which is empty or holds an insulator of a quarter of its radius.

    The tank is a dish, a cylinder or an elliptic cylinder. Odd seeds have the faultless empty tank as their reference.
    Every fifth empty tank is squeezed by about a fifth.
    """
    random, radius = np.random.default_rng([seed, with_ball]), 0.12
    count, kind = random.choice((16, 24, 32) if with_ball else (8, 12, 16, 24, 32)), random.integers(3)
    flat, height = kind == 0, (0.03, 0.22, 0.18)[kind]
    heights = (0,) if flat or count < 24 else (-0.035, 0.035)
    widths = (1.15 * radius, 0.87 * radius) if kind == 2 else (radius, radius)
    vessel = eit3d.EllipticCylinder((0, 0, 0), widths, height) if kind == 2 else Cylinder((0, 0, 0), radius, height)
    electrode = {"size": (0.006, height)} if flat else {"radius": 0.005}
    tank = ring_tank(vessel, widths, count // len(heights), heights, **electrode)

    largest = {"electrodes": 0.02 * radius / (1 if flat else 2**0.5), "shape": 0.02, "contacts": 0.5, "gains": 0.01}
    sizes = {name: size * random.uniform() for name, size in largest.items()}
    if not with_ball and seed % 5 == 0:
        sizes["shape"] = 0.1  # One axis grows by about a tenth and the other shrinks, which makes them a fifth apart.
    errors = ",".join(f"{name}={size}" for name, size in sizes.items())
    background, snr = 0.3 * random.uniform(0.9, 1.1), 10 ** random.uniform(3, 4)
    distance, angle = 0.55 * radius * random.uniform() ** 0.5, random.uniform(0, 2 * np.pi)
    center = distance * np.cos(angle), distance * np.sin(angle), random.uniform(-1, 1) * heights[-1]
    shape = Cylinder(center, radius / 4, radius) if flat else Ball(center, radius / 4)
    phantom = Phantom([Inclusion(shape, 1e-3 * background)] if with_ball else [], background, units="m")

    setup = {"tank": tank, "protocol": (None, "adjacent", "skip-1", "skip-4")[seed // 2 % 4]}
    data = eit3d.add_noise(eit3d.forward(phantom, **setup, errors=errors, seed=seed, comm=ALONE), snr=snr, seed=seed)
    reference = eit3d.add_noise(simulate(Phantom(), **setup), snr=snr, seed=seed + REFERENCE_SEED) if seed % 2 else None
    result = eit3d.reconstruct(data, reference=reference, tank=tank, comm=ALONE, **options)
    return score(image_of(result), truth_of(phantom, flat=len(heights) == 1))


def drawn_cases(seed: int, draws: int) -> Iterator[Case]:
    """List the random tanks, empty and with a ball, and a third as many heads, healthy and with a stroke."""
    for draw in range(draws):
        yield Case(f"drawn/empty-{draw}/errors", partial(drawn_tank, seed + 1000 + draw, False))
    for draw in range(draws):
        yield Case(f"drawn/ball-{draw}/errors", partial(drawn_tank, seed + 2000 + draw, True), quick=draw == 3)
    for draw in range(draws // 3):
        yield Case(f"drawn/head-{draw}/healthy", partial(uneven_head, seed + 3000 + draw, False))
        yield Case(f"drawn/head-{draw}/stroke", partial(uneven_head, seed + 3000 + draw, True))


# Baselines


def layered_head(skull: float = 0.05, inner_radius: float = 0.85, stroke: float | None = None) -> Phantom:
    """Make a head in the unit ball: a scalp of 1, a `skull` out to the radius 0.92, a brain of 1 and any `stroke`."""
    parts = [Inclusion(Ball((0, 0, 0), 0.92), skull, "skull"), Inclusion(Ball((0, 0, 0), inner_radius), 1.0, "brain")]
    return Phantom([*parts, Inclusion(Ball((0.3, 0.2, 0.3), 0.22), stroke)] if stroke else parts)


def uneven_head(seed: int, with_stroke: bool) -> Score:
    """Score the absolute image of a head whose skull is not the baseline's, and which may hold a stroke of contrast 2.

    The skull is up to 30% off in its thickness, and its conductivity varies smoothly by a factor of two. The stroke has
    the radius 0.22, which is 2 cm in an adult.
    """
    random = np.random.default_rng(seed)
    waves, phases = random.normal(scale=2, size=(3, 6)), random.uniform(0, 2 * np.pi, 6)
    directions = random.normal(size=(2000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shaped = layered_head(inner_radius=0.92 - 0.07 * random.uniform(0.7, 1.3))
    if with_stroke:
        stroke = Ball(tuple(0.55 * random.uniform() ** (1 / 3) * directions[0]), 0.22)
        shaped = Phantom([*shaped.inclusions, Inclusion(stroke, 2.0)])

    def unevenness(points: np.ndarray) -> np.ndarray:
        return np.cos(points @ waves + phases).sum(axis=1)

    def conductivity(points: np.ndarray) -> np.ndarray:
        on_skull = unevenness(0.9 * directions)
        values = shaped.conductivity(points)
        return values * np.where(values < 1, 2 ** ((unevenness(points) - on_skull.mean()) / np.ptp(on_skull)), 1)

    model = eit3d.ForwardModel("ball-32", protocol="adjacent", baseline=shaped, comm=ALONE)
    data = eit3d.add_noise(replace(model.protocol, values=model.predict(conductivity)), snr=1e4, seed=seed)
    result = eit3d.reconstruct(data, tank="ball-32", baseline=layered_head(), within="brain", comm=ALONE)
    return score(image_of(result), truth_of(shaped, known=2))


def baseline_cases(seed: int) -> Iterator[Case]:
    """List the cases on a known anatomy, which is right, or has wrong values, or has a wrong shape."""
    heads = {
        "right": layered_head(stroke=3.0),
        "wrong-values": layered_head(skull=0.04, stroke=0.3),
        "thick-skull": layered_head(inner_radius=0.835, stroke=3.0),
        "thick-skull-healthy": layered_head(inner_radius=0.835),
    }
    on_head = partial(in_tank, tank="ball-32", seed=seed, known=2, baseline=layered_head(), within="brain")
    for name, head in heads.items():
        yield Case(f"baseline/head/{name}", partial(on_head, head, absolute=True))
    yield Case("baseline/head/thick-skull-difference", partial(on_head, heads["thick-skull"]))

    lung, shifted = (((x, 0, 0), 3.2, 0.4) for x in (-3.5, -3.0))
    body = round_objects([shifted, ((3.5, 2, 1), 2, 3)], 0.2)
    on_lung = partial(in_tank, body, INPUTS / "jar.toml", seed, known=1, baseline=round_objects([lung], 0.2))
    yield Case("baseline/jar/shifted-difference", on_lung, quick=True)
    yield Case("baseline/jar/shifted-absolute", partial(on_lung, absolute=True), quick=True)

    head = heads["right"]
    on_map = partial(in_ball, head, FEM, "1e-4", seed, truth=truth_of(head, known=2))
    yield Case("baseline/map/right", partial(on_map, baseline=layered_head()))
    yield Case("baseline/map/wrong-values", partial(on_map, baseline=layered_head(skull=0.0575)), quick=True)


# Series


def in_series(exact: np.ndarray, seed: int, frame: int, phantom: Phantom, **options: Any) -> Score:
    """Score one `frame` of a series in the jar, counted from 1, whose `exact` readings (R, F) get noise at 70 dB."""
    reference = eit3d.add_noise(jar_readings(round_objects([], 0.2)), snr=3000, seed=seed + REFERENCE_SEED)
    noise = np.random.default_rng(seed).normal(size=exact.shape) * reference.values.std() / 3000
    options |= {"tank": INPUTS / "jar.toml", "reference": reference, "image_mesh_size": 0.4, "plots": False}
    with TemporaryDirectory() as folder:
        series = eit3d.series(replace(reference, values=exact + noise), folder, comm=ALONE, **options)
        table = series.features
        features = [
            Feature([table[axis][row] for axis in "xyz"], np.log(table["contrast"][row]), table["significance"][row])
            for row in np.flatnonzero(table["frame"] == frame)
        ]
        checks = {key: series.summary.get(key) for key in ("data_misfit", "truncation", "background")}
        checks |= {"all_features": len(table["frame"]), "all_rms": float(np.nanmean(series.curve["rms_change"]))}
        box = np.outer([-1, 1], [0.08, 0.08, 0.06])
        image = Image(lambda points: series.sample(points)[frame - 1], checks["background"], box, features, checks)
        return score(image, truth_of(phantom))


def jar_readings(phantom: Phantom) -> eit3d.Readings:
    """Simulate the adjacent protocol in the jar."""
    return simulate(phantom, tank=INPUTS / "jar.toml", protocol="adjacent")


def salt_step(factor: float, seed: int) -> Score:
    """Score the first of 20 frames of the empty jar, whose liquid conducts better by a `factor` from frame 11 on."""
    empty = round_objects([], 0.2)
    return in_series(np.outer(jar_readings(empty).values, [1] * 10 + [1 / factor] * 10), seed, 1, empty)


def moving_ball(seed: int, **options: Any) -> Score:
    """Score the last of six frames, in which a ball stays at each of two places for three frames."""
    phantoms = [round_objects([(center, 2, 0.2)], 0.2) for center in ((3, -2, 1), (-1, 4, -2))]
    exact = np.repeat(np.column_stack([jar_readings(phantom).values for phantom in phantoms]), 3, axis=1)
    return in_series(exact, seed, 6, phantoms[-1], **options)


def series_cases(seed: int) -> Iterator[Case]:
    """List the time series."""
    for factor in (1.1, 1.3, 2):
        yield Case(f"series/jar/salt-{factor}", partial(salt_step, factor, seed), quick=factor == 1.3)
    yield Case("series/jar/moving", partial(moving_ball, seed), quick=True)
    yield Case("series/jar/moving-full", partial(moving_ball, seed, full=True), quick=True)


# Recordings

type Source = str | tuple[str, dict[str, str]]
"""A file in a recording's folder, alone or with the options of `load_data` that pick from it."""


def recorded(
    folder: Path, data: Source, reference: Source | None, truth: Truth | Callable[[], Truth], **options: Any
) -> Score:
    """Score the image of a recording in a `folder`."""

    def load(source: Source) -> Any:
        name, choice = (source, {}) if isinstance(source, str) else source
        return eit3d.load_data(folder / name, **choice)

    result = eit3d.reconstruct(load(data), reference=reference and load(reference), comm=ALONE, **options)
    return score(image_of(result), truth() if callable(truth) else truth)


def balls(*spots: Spot, background: complex = 1.0) -> Truth:
    """Describe balls as a truth."""
    return truth_of(round_objects(spots, background))


def discs(*spots: Spot) -> Truth:
    """Describe discs in the plane of the electrodes as a truth."""
    return truth_of(round_objects(spots, rods=True), flat=True)


def places_of(truth: Truth) -> Truth:
    """Keep only the places of a truth whose sizes are guesses, so that it gives no error of log γ."""
    return replace(truth, contrast=None)


def kuopio_truth(path: Path) -> Truth:
    """Read a truth of the Kuopio challenge: 256 × 256 pixels over 23 cm, with 1 for resistive and 2 for conductive."""
    classes, pixel = scipy.io.loadmat(path)["truth"].astype(int), 0.23 / 256
    contrasts = np.array([1, INSULATOR, CONDUCTOR])

    def look_up(picture: np.ndarray, points: np.ndarray) -> np.ndarray:
        indices = np.floor(128 + np.array([-points[:, 1], points[:, 0]]) / pixel).astype(int)
        return picture[*np.clip(indices, 0, 255)]

    targets = []
    for value in (1, 2):
        labels, count = scipy.ndimage.label(classes == value)
        for mask in (labels == label for label in range(1, count + 1)):
            row, column = scipy.ndimage.center_of_mass(mask)
            center, radius = pixel * np.array([column - 127.5, 127.5 - row, 0]), pixel * np.sqrt(mask.sum() / np.pi)
            targets.append(Target(center, radius, np.log(contrasts[value]), partial(look_up, mask)))
    return Truth(targets, partial(look_up, contrasts[classes]), flat=True)


def agar_organs() -> Truth:
    """Describe the agar heart and lungs by discs within them, which are model-labelled from a photograph."""
    lungs = (((x, 0), 2.5, 0.24 / 0.424) for x in (7.5, -7.5))
    return places_of(discs(((0, -7.5), 2.5, 0.75 / 0.424), *lungs))


def recorded_strokes(**options: Any) -> Iterator[Case]:
    """List the bleed and the clot that EIDORS simulated in an adult's head."""
    folder = RECORDINGS / "head"
    options |= {"tank": folder / "head_model.mat", "baseline": folder / "healthy.toml", "within": "brain"}
    for name, stroke in ("bleed", ((3, 2.5, 2), 2, 2.8)), ("clot", ((-2.7, -3.5, 2.5), 2, 0.4)):
        run = partial(recorded, folder, f"head_{name}.mat", "head_healthy.mat", balls(stroke), **options)
        yield Case(f"recorded/head/{name}", run, needs=folder)


def wetted_column(folder: Path) -> Score:
    """Score water that has seeped into the top of a column of soil. Only that place is known."""
    tank = meshed_tank(folder / "mesh.msh", "m", folder / "elec.csv", 0.002)
    return recorded(folder, "dataset025.dat", "dataset002.dat", places_of(balls(((0, 0, 43), 8, 2))), tank=tank)


def recorded_cases() -> Iterator[Case]:
    """List the public recordings, which are the same for both sets of seeds."""

    def case(
        name: str, data: Source, reference: Source | None, truth: Any, quick: bool = False, **options: Any
    ) -> Case:
        folder = RECORDINGS / name.partition("/")[0]
        options.setdefault("tank", folder / "tank.toml")
        return Case(f"recorded/{name}", partial(recorded, folder, data, reference, truth, **options), quick, folder)

    folder = RECORDINGS / "head-tank"
    skull = {"tank": folder / "head.toml", "baseline": folder / "skull.toml", "within": "brain"}
    # The source gives no place for the plastic. This one is that of the single insulator which fits best.
    plastic, control = (places_of(balls((center, 1.5, INSULATOR))) for center in ((0.2, 16.3, -4.3), (0, 16, -4)))
    yield case("head-tank/saline-absolute", "B1.npz", None, Truth(), **skull)
    yield case("head-tank/saline-absolute-real", "B1.npz", None, Truth(), real=True, **skull)
    yield case("head-tank/plastic-absolute", "P1.npz", None, plastic, **skull)
    yield case("head-tank/plastic", "P1.npz", "B1.npz", plastic, **skull)
    yield case("head-tank/control", "control.npz", ("B1.npz", {"frames": "1-10"}), control, **skull)

    yield from recorded_strokes()

    chests = {
        "a": [((8.6, 2.9, 16.3), 4, 0.2)],
        "b": [((-7.9, 5.9, 20.1), 4, 0.2), ((6.8, -2.8, 13.1), 3, 3)],
        "breath": [((8, 2.9, 16.5), 4, 2 / 3)],
        "breath_only": [],
    }
    model = RECORDINGS / "thorax" / "thorax_model.mat"
    for name, spots in chests.items():
        yield case(f"thorax/{name}", f"thorax_{name}.mat", "thorax_ref.mat", balls(*spots), tank=model)

    liquid = 0.2 + 0.02j
    spots = ((4.5, 2, 2), 2.5, (0.5 + 0.02j) / liquid), ((-3.5, -3.5, -1.5), 2.5, (0.2 + 0.12j) / liquid)
    model = RECORDINGS / "can" / "can_model.mat"
    yield case("can/a", "can_a.mat", "can_ref.mat", balls(*spots, background=liquid), quick=True, tank=model)

    spheres = [((x, -8.5, -4.25), 2.75, CONDUCTOR) for x in (4.25, -4.25)]
    for count in (1, 2):
        data, truth = f"{count}targ_opt.mat", balls(*spheres[:count])
        yield case(f"act5/{count}", data, "saline_opt.mat", truth, quick=count == 2, tank="act5-box")
        yield case(f"act5/{count}-absolute", data, None, truth, tank="act5-box")

    golf = {1: [(0, 0, 0)], 3: [(7, 0, -5), (0, 7, -5)], 4: [(7, 0, -5), (0, 7, 5)]}
    for number, centers in golf.items():
        data, reference = (("avgdata_ph2t1.mat", {"voltage_key": key}) for key in (f"vvAvg{number}", "vvRef"))
        truth = balls(*((center, 2, INSULATOR) for center in centers))
        yield case(f"pail/{number}", data, reference, truth, protocol="adjacent")

    for number in (1, 2, 3, 4):
        truth = partial(kuopio_truth, RECORDINGS / "ktc" / f"true{number}.mat")
        yield case(f"ktc/{number}", f"data{number}.mat", "ref.mat", truth)
        yield case(f"ktc/{number}-without-6", f"data{number}.mat", "ref.mat", truth, exclude=range(1, 7))

    yield case("rpi/agar", "phantom.npz", "saline.npz", agar_organs())
    yield case("rpi/agar-edges", "phantom.npz", "saline.npz", agar_organs(), refine="edges")

    yield Case("recorded/column/25", partial(wetted_column, RECORDINGS / "column"), needs=RECORDINGS / "column")

    rings = {
        "round_glass": [((-1.17, 0.79), 1.74, INSULATOR)],
        "round_metal": [((1.51, 1.72), 0.28, CONDUCTOR)],
        "squeezed_empty": [],
        "squeezed_glass": [((-0.25, 2.63), 2.01, INSULATOR)],
        "squeezed_metal": [((-1.66, -0.66), 0.3, CONDUCTOR)],
    }
    for name, spots in rings.items():
        data, reference = (("rubber.mat", {"voltage_key": key}) for key in (name, "round_empty"))
        quick = name == "squeezed_glass"
        yield case(f"rubber/{name}", data, reference, discs(*spots), quick, protocol="adjacent")

    # The places in the last two dishes are those of a linear image.
    for frame, center in (1, (4.2, 1.9)), (25, (0.6, -4.7)):
        data = "iirc_data_2006.mat", {"voltage_key": "v_rotate", "frames": str(frame)}
        reference = "iirc_data_2006.mat", {"voltage_key": "v_reference"}
        yield case(f"iirc/{frame}", data, reference, places_of(discs((center, 1.5, INSULATOR))), protocol="adjacent")
    for frame, center in (100, (3.6, 1.6)), (150, (-3.3, 4.3)), (200, (5, -2.7)):
        data, reference = (("adjacent", {"frames": frames}) for frames in (str(frame), "1-10"))
        yield case(f"sciospec/{frame}", data, reference, places_of(discs((center, 1.5, INSULATOR))))

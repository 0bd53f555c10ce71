"""The scorecard's cases for `--refine shapes`: sharp bodies in the ball, in simulated tanks and in recordings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation
from scorecard_cases import (
    ALONE,
    BEM,
    FEM,
    LEVELS,
    RECORDINGS,
    TANK_ERRORS,
    Case,
    agar_organs,
    drawn_tank,
    in_ball,
    in_tank,
    input_phantom,
    kuopio_truth,
    recorded,
    recorded_strokes,
    ring_tank,
    round_objects,
)
from scorecard_measures import Score, Target, Truth, image_of, score, truth_of

import eit3d
from eit3d import Box, Cylinder, Ellipsoid, Inclusion, Phantom

SHAPES = {"refine": "shapes"}


def all_cases(seed: int, draws: int) -> list[Case]:
    """List the cases, with seeds that begin at `seed`, and with `draws` of each kind of random tank."""
    return [*recorded_cases(draws), *simulated_cases(seed, draws)]


def letter_l() -> tuple[Phantom, Truth]:
    """Make an L of contrast 3, from two boxes that overlap."""
    legs = Box((0, -0.25, 0), (0.9, 0.3, 0.35)), Box((-0.3, 0.05, 0), (0.3, 0.8, 0.34))
    return one_object(Phantom([Inclusion(leg, 3.0) for leg in legs]), (-0.1, -0.1, 0), 3.0)


def torus() -> tuple[Phantom, Truth]:
    """Make a ring of contrast 0.3, with the radii 0.45 and 0.17."""

    def conductivity(points: np.ndarray) -> np.ndarray:
        from_circle = np.hypot(np.hypot(points[:, 0], points[:, 1]) - 0.45, points[:, 2] - 0.1)
        return np.where(from_circle < 0.17, 0.3, 1.0)

    return one_object(Phantom(function=conductivity), (0, 0, 0.1), 0.3)


def one_object(phantom: Phantom, center: tuple[float, ...], contrast: float) -> tuple[Phantom, Truth]:
    """Pair a phantom with a truth in which all that differs from the background is one object."""
    target = Target(center, 0.4, np.log(contrast), lambda points: phantom.conductivity(points) != 1)
    return phantom, Truth([target], phantom.conductivity)


def saturated_pair(seed: int) -> Score:
    """Score an insulator and a metal of a quarter of the radius, at random places in a drum with errors, at 70 dB."""
    random = np.random.default_rng(seed)
    drum = ring_tank(Cylinder((0, 0, 0), 0.1, 0.16), (0.1, 0.1), 16, (-0.03, 0.03), radius=0.007)
    angles = random.uniform(0, 2 * np.pi) + np.array([0, random.uniform(2.2, 4.1)])
    distances, heights = random.uniform(3.5, 6, 2), random.uniform(-3, 3, 2)
    centers = np.column_stack([distances * np.cos(angles), distances * np.sin(angles), heights])
    phantom = round_objects(list(zip(centers, (2.5, 2.5), (1e-4, 1e4), strict=True)), 0.3)
    result = eit3d.run(phantom, tank=drum, snr=10**3.5, errors=TANK_ERRORS, seed=seed, comm=ALONE, **SHAPES)
    return score(image_of(result), truth_of(phantom))


def drawn_dish(seed: int) -> Score:
    """Score up to three rods of plastic or metal, with round, oval or square sections, in a dish with errors.

    The dish is like that of the Kuopio challenge, and lacks up to 12 of its 32 electrodes.
    """
    random, inclusions = np.random.default_rng(seed), []
    dish = ring_tank(Cylinder((0, 0, 0), 0.115, 0.03), (0.115, 0.115), 32, (0,), size=(0.011, 0.03))
    count, taken = random.integers(1, 4), []
    while len(inclusions) < count:
        widths, angle = random.uniform(0.012, 0.032, 2), random.uniform(0, 2 * np.pi)
        reach = float(np.linalg.norm(widths))
        center = (0.105 - reach) * random.uniform() ** 0.5 * np.array([np.cos(angle), np.sin(angle), 0])
        axes = tuple(map(tuple, Rotation.from_euler("z", random.uniform(0, np.pi)).as_matrix()))
        shapes = Box(tuple(center), (*2 * widths, 0.1), axes), Ellipsoid(tuple(center), (*1.15 * widths, 0.3), axes)
        if all(np.linalg.norm(center - other) > reach + size for other, size in taken):
            inclusions.append(Inclusion(shapes[random.integers(2)], 0.3 * random.choice([1e-3, 30])))
            taken.append((center, reach))
        elif random.uniform() < 0.01:
            break
    errors, missing = "electrodes=0.0005,shape=0.005,contacts=0.5,gains=0.01", range(1, 1 + 2 * (seed % 7))
    options = {"protocol": "adjacent", "errors": errors, "flat": True, "exclude": missing}
    return in_tank(Phantom(inclusions, 0.3, units="m"), dish, seed, snr=1e3, **options, **SHAPES)


def simulated_cases(seed: int, draws: int) -> Iterator[Case]:
    """List the simulated cases. Heart-lungs gets a sixth as many draws of its noise as there are of each tank."""
    heart_lungs = partial(in_ball, eit3d.load_phantom("heart-lungs"), BEM | {"degree": 25}, bare=True, **SHAPES)
    for draw in range(draws // 6):
        for level in LEVELS:
            yield Case(f"shapes/heart-lungs/{level}-{draw}", partial(heart_lungs, level, seed + draw))
    bodies = {
        "boxes": (eit3d.load_phantom("box-cylinder"), None, FEM),
        "l": (*letter_l(), FEM),
        "torus": (*torus(), FEM),
        "bump": (input_phantom("bump"), None, FEM),
        "complex": (eit3d.load_phantom("complex-heart-lungs"), None, BEM),
        **{name: (input_phantom(name), None, BEM) for name in ("nested", "hollow", "pair", "wall")},
        **{f"random-{number}": (eit3d.random_phantom(seed + 300 + number), None, BEM) for number in (1, 2, 3)},
    }
    for name, (phantom, truth, forward) in bodies.items():
        run = partial(in_ball, phantom, forward, "1e-3", seed, truth=truth, **SHAPES)
        yield Case(f"shapes/{name}/1e-3", run, quick=name == "pair")
    for draw in range(draws):
        yield Case(f"shapes/saturated-{draw}/errors", partial(saturated_pair, seed + 4000 + draw))
        yield Case(f"shapes/dish-{draw}/errors", partial(drawn_dish, seed + 5000 + draw))
        yield Case(f"shapes/empty-{draw}/errors", partial(drawn_tank, seed + 1000 + draw, False, **SHAPES))


def recorded_cases(draws: int) -> Iterator[Case]:
    """List the recordings. Kuopio's have the levels 1 and 5, or all seven with more `draws` than six."""
    folder = RECORDINGS / "ktc"
    for number in (1, 2, 3, 4):
        truth = partial(kuopio_truth, folder / f"true{number}.mat")
        for level in range(1, 8) if draws > 6 else (1, 5):
            options = {"tank": folder / "tank.toml", "exclude": range(1, 2 * level - 1), **SHAPES}
            run = partial(recorded, folder, f"data{number}.mat", "ref.mat", truth, **options)
            yield Case(f"shapes/ktc-{number}/level-{level}", run, needs=folder)
    folder = RECORDINGS / "rpi"
    run = partial(recorded, folder, "phantom.npz", "saline.npz", agar_organs(), tank=folder / "tank.toml", **SHAPES)
    yield Case("shapes/rpi/agar", run, needs=folder)
    for case in recorded_strokes(**SHAPES):
        yield replace(case, name=case.name.replace("recorded", "shapes"))

"""Measure the manual's figures for electrodes, simulated and recorded.

    .venv/bin/mpirun -n 2 .venv/bin/python scripts/electrode_figures.py simulated linear edges objects
    .venv/bin/mpirun -n 2 .venv/bin/python scripts/electrode_figures.py recorded refined-recordings --recordings DIR
    .venv/bin/mpirun -n 2 .venv/bin/python scripts/electrode_figures.py lungs --recordings DIR

DIR has a folder for each public recording, as for the tests.
Distances are in centimetres.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy
from accuracy import ALONE, run_parts, say, shared_out

import eit3d

ACT5_SPHERES = (4.25, -8.5, -4.25), (-4.25, -8.5, -4.25)
SPHERES = ((0, 0, 0), 8), ((-4, 5, 3), 0.1), ((2, -3, 4.5), 8), ((0, 8, 0), 0.1)
BALL_IN_RINGS = 4, -2, 1
BALLS = (2, 1.2), (2, 5), (3.5, 5), (3.5, 0.1)

type Centers = Sequence[Sequence[float]]


def table(cases: dict[str, Callable[[], str]]) -> None:
    """One row for each case. The ranks share them."""
    rows = shared_out(lambda name: cases[name](), [(name,) for name in cases])
    for name in cases:
        say(name, rows[name,])


def listed(values: Any, digits: int = 2) -> str:
    return " ".join(f"{each:.{digits}f}" for each in np.ravel(values))


def peaks(result: eit3d.Reconstruction, centers: Centers, sign: int = 1) -> str:
    """From each centre to the extreme among the mesh's points that are nearest to it."""
    distances = np.linalg.norm(100 * result.points[:, None] - np.array(centers), axis=-1)
    nearest = distances.argmin(axis=1)[:, None] == range(len(centers))
    extremes = np.where(nearest, sign * result.conductivity[:, None], -np.inf).argmax(axis=0)
    return f"peaks {listed(np.diag(distances[extremes]))}, {features(result, centers)}"


def features(result: eit3d.Reconstruction, centers: Centers, key: str = "features") -> str:
    """From each centre, in space or in the plane, to the nearest feature."""
    found = result.summary[key]
    places = 100 * np.array([each["position"][: len(centers[0])] for each in found]).reshape(-1, len(centers[0]))
    distances = np.linalg.norm(places[:, None] - np.array(centers), axis=-1).min(axis=0, initial=np.inf)
    contrasts = listed([each.get("contrast", each.get("susceptivity")) for each in found[:4]])
    return f"{len(found)} {key} at {listed(distances)} of {contrasts}, misfit {result.data_misfit:.2f}"


def cylinder(radius: float, height: float, count: int, background: float, /, **electrode: Any) -> eit3d.Tank:
    """With two rings of electrodes, 6 cm apart."""
    angles = 2 * np.pi / count * np.arange(count)
    centers = [(radius * np.cos(a), radius * np.sin(a), z) for z in (-0.03, 0.03) for a in angles]
    electrodes = tuple(eit3d.Electrode(each, **electrode) for each in centers)
    contact = 0.005 if "size" in electrode else None
    return eit3d.Tank(eit3d.Cylinder((0, 0, 0), radius, height), electrodes, background, contact)


def ball(center: Sequence[float], radius: float, contrast: float, background: float) -> eit3d.Phantom:
    return eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(center, radius), background * contrast)], background, units="cm")


def in_rings(center: Sequence[float], radius: float, contrast: float, **options: Any) -> eit3d.Reconstruction:
    """A ball within two rings of 16, at 80 dB."""
    tank = cylinder(0.1, 0.16, 16, 1, radius=0.007)
    return eit3d.run(ball(center, radius, contrast, 1), tank=tank, snr=1e4, comm=ALONE, **options)


def in_box(center: Sequence[float], contrast: float, **options: Any) -> eit3d.Reconstruction:
    """A sphere of 5.2 cm in the ACT5 tank, from one frame at 60 dB."""
    return eit3d.run(ball(center, 2.6, contrast, 0.024), tank="act5-box", snr=1000, comm=ALONE, **options)


def simulated() -> None:
    def can() -> str:
        tank = cylinder(0.08, 0.12, 8, 0.2, size=(0.045, 0.04))
        result = eit3d.run(ball((3, -2, 1), 2, 5, 0.2), tank=tank, comm=ALONE)
        return f"{features(result, [(3, -2, 1)])}, diameter {100 * result.summary['features'][0]['diameter']:.1f}"

    def sphere(center: Sequence[float], contrast: float) -> str:
        return peaks(in_box(center, contrast, sharpen=False), [center], np.sign(contrast - 1))

    def absolute() -> str:
        result = eit3d.run("act5-sphere", tank="act5-box", snr=1e4, absolute=True, sharpen=False, comm=ALONE)
        return f"{peaks(result, ACT5_SPHERES[:1])}, {1000 * result.summary['background']:.1f} mS/m"

    def heart_lungs(count: int) -> str:
        result = eit3d.run("heart-lungs", tank=f"ball-{count}", sharpen=False, comm=ALONE)
        return f"error {result.relative_l2_error:.4f}, M {result.truncation_radius}"

    def middle(protocol: str) -> str:
        return features(in_rings((0, 0, 0), 2, 5, protocol=protocol), [(0, 0, 0)])

    table(
        {"can": can, "act5-sphere, absolute": absolute}
        | {f"sphere at {center} of {contrast}": partial(sphere, center, contrast) for center, contrast in SPHERES}
        | {f"heart-lungs in ball-{count}": partial(heart_lungs, count) for count in (32, 64, 128)}
        | {f"middle ball, {each}": partial(middle, each) for each in ("adjacent", "skip-4", "opposite")}
    )


def linear() -> None:
    def case(radius: float, contrast: float, method: str) -> str:
        result = in_rings(BALL_IN_RINGS, radius, contrast, protocol="adjacent", method=method, sharpen=False)
        return f"{features(result, [BALL_IN_RINGS])}, error {result.relative_l2_error:.3f}"

    cases = [(*each, method) for each in BALLS for method in ("linear", "full")]
    table({"ball of radius {} and contrast {}, {}".format(*each): partial(case, *each) for each in cases})


def edges() -> None:
    summary = eit3d.run("heart-lungs", tank="ball-64", snr=1e4, refine="edges", sharpen=False).summary
    say("edges in ball-64", f"error {summary['relative_l2_error']:.4f} from {summary['direct_l2_error']:.4f}")


def objects() -> None:
    def case(center: Sequence[float], contrast: float) -> str:
        fits = [in_box(center, contrast, refine="objects", seed=seed).summary["objects"] for seed in range(5)]
        radii = [100 * np.cbrt(np.prod(each[0]["radii"])) for each in fits]
        error = np.median([100 * each[0]["radii_error"][0] for each in fits])
        miss = max(np.linalg.norm(100 * np.array(each[0]["center"]) - center) for each in fits)
        return f"{sum(map(len, fits))} objects, radii {listed(np.sort(radii))} ± {error:.2f}, at most {miss:.2f} off"

    table({"objects at {} of {}".format(*each): partial(case, *each) for each in ((ACT5_SPHERES[0], 10), *SPHERES)})


def act5(folder: Path, count: int, patterns: str, reference: str | None, **options: Any) -> eit3d.Reconstruction:
    data = next(folder.glob(f"act5/*{count}targ_{patterns}*.mat"))
    empty = reference and next(folder.glob(f"act5/*saline_{reference}*.mat"))
    return eit3d.reconstruct(data, reference=empty, tank="act5-box", comm=ALONE, **options)


def agar(folder: Path, **options: Any) -> str:
    """The mean contrast in three model-labelled discs: the heart, and the lungs."""
    files = {"reference": folder / "rpi/saline.npz", "tank": folder / "rpi/tank.toml"}
    result = eit3d.reconstruct(folder / "rpi/phantom.npz", **files, comm=ALONE, **options)
    discs = (
        np.linalg.norm(100 * result.points[:, :2] - each, axis=1) < 2.5 for each in ((0, -7.5), (7.5, 0), (-7.5, 0))
    )
    return f"means {listed([result.conductivity[each].mean() / result.summary['background'] for each in discs])}"


def recorded(folder: Path) -> None:
    def spheres(count: int, patterns: str, reference: str | None) -> str:
        result = act5(folder, count, patterns, reference)
        return f"{peaks(result, ACT5_SPHERES[:count])}, {1000 * result.summary['background']:.1f} mS/m"

    def from_files(data: str, reference: str, tank: str) -> eit3d.Reconstruction:
        return eit3d.reconstruct(folder / data, reference=folder / reference, tank=folder / tank, comm=ALONE)

    def pail(name: str, height: float) -> str:
        data, empty = (eit3d.load_data(folder / "pail/avgdata_ph2t1.mat", voltage_key=key) for key in (name, "vvRef"))
        options = {"tank": folder / "pail/tank.toml", "protocol": "adjacent"}
        return features(eit3d.reconstruct(data, reference=empty, comm=ALONE, **options), [(7, 0, -5), (0, 7, height)])

    def kuopio(case: int) -> str:
        truth, centers = scipy.io.loadmat(folder / f"ktc/true{case}.mat")["truth"], []
        for value in (1, 2):
            labels, count = scipy.ndimage.label(truth == value)
            for row, column in scipy.ndimage.center_of_mass(truth == value, labels, range(1, count + 1)):
                centers.append(np.array([column - 127.5, 127.5 - row]) * 23 / 256)
        return features(from_files(f"ktc/data{case}.mat", "ktc/ref.mat", "ktc/tank.toml"), centers)

    def thorax(case: str, centers: Centers) -> str:
        return features(from_files(*(f"thorax/thorax_{each}.mat" for each in (case, "ref", "model"))), centers)

    def complex_can() -> str:
        result, centers = (
            from_files(*(f"can/can_{each}.mat" for each in ("a", "ref", "model"))),
            [(4.5, 2, 2), (-3.5, -3.5, -1.5)],
        )
        change = result.admittivity - complex(result.summary["background"], result.summary["background_susceptivity"])
        first, second = (change[np.linalg.norm(100 * result.points - each, axis=1) < 2.5] for each in centers)
        leaks = abs(first.imag).max() / first.real.max(), abs(second.real).max() / second.imag.max()
        parts = features(result, centers[:1]), features(result, centers[1:], "susceptivity_features")
        return f"{'; '.join(parts)}, leaks {listed(leaks)}"

    patterns = ("opt", "opt"), ("haar", "opt"), ("trig", "trig"), ("opt", None)
    cases = [
        (count, *each) for count in (1, 2) for each in patterns if any(folder.glob(f"act5/*{count}targ_{each[0]}*"))
    ]
    table(
        {"ACT5, {} in {} against {}".format(*each): partial(spheres, *each) for each in cases}
        | {f"pail, {name}": partial(pail, name, height) for name, height in (("vvAvg3", -5), ("vvAvg4", 5))}
        | {f"Kuopio {case}": partial(kuopio, case) for case in range(1, 5)}
        | {"agar": partial(agar, folder), "complex can": complex_can}
        | {"thorax a": partial(thorax, "a", [(8.6, 2.9, 16.3)])}
        | {"thorax b": partial(thorax, "b", [(-7.9, 5.9, 20.1), (6.8, -2.8, 13.1)])}
    )


def lungs(folder: Path) -> None:
    def case(file: str, tank: str) -> str:
        with TemporaryDirectory() as out:
            vessel = eit3d.load_tank(folder / "lungs" / f"{tank}.toml")
            series = eit3d.series(folder / "lungs" / file, out, tank=vessel, plots=False, comm=ALONE)
            x, y = np.meshgrid(*(np.linspace(-each, each, 48) for each in vessel.vessel.half_widths[:2]))
            air = -np.log(series.sample(np.stack([x, y, 0 * x], axis=-1)))
        breath = -series.curve.get("plane_change", series.curve["mean_change"])
        low, high = np.nanquantile(breath, [0.1, 0.9])
        tidal = air[breath >= high].mean(axis=0) - air[breath <= low].mean(axis=0)
        lung = tidal > 0.2 * np.nanmax(tidal)
        tops = scipy.signal.find_peaks(breath, prominence=(high - low) / 2)[0]
        share, misfit = tidal[lung & (x > 0)].sum() / tidal[lung].sum(), series.summary["model_misfit"]
        return f"left {share:.0%}, breaths of {np.median(np.diff(tops)):g} frames, model misfit {misfit:.0%}"

    files = {"P04P-1016.get": "neonate", "1-control.RAW": "pig", "1-injury.RAW": "pig"}
    files |= {"vivo150905_t1_001.get": "adult-one-ring", "vivo150905_t2_001.get": "adult-two-rings"}
    table({file: partial(case, file, tank) for file, tank in files.items()})


def refined_recordings(folder: Path) -> None:
    def spheres(count: int) -> str:
        result = act5(folder, count, "opt", "opt", refine="objects")
        found = result.summary["objects"]
        misses = [np.linalg.norm(100 * np.array(each["center"]) - ACT5_SPHERES, axis=1).min() for each in found]
        radii = [100 * np.array(each["radii"]) for each in found]
        return f"at {listed(misses)}, radii {listed(radii)}, {len(result.warnings)} warnings"

    table(
        {"edges on the agar": partial(agar, folder, refine="edges")}
        | {f"objects on ACT5, {count}": partial(spheres, count) for count in (1, 2)}
    )


if __name__ == "__main__":
    parts = {
        each.__name__.replace("_", "-"): each
        for each in (simulated, linear, edges, objects, recorded, lungs, refined_recordings)
    }
    run_parts(parts, __doc__)

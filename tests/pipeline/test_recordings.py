"""Public recordings from other instruments, with default options."""

import numpy as np
import pytest
from support import off_by, outside, quietly, run_here

import eit3d
from eit3d import Cylinder, Electrode, Tank

pytestmark = pytest.mark.slow


def between(path, data, reference, tank, **options):
    recordings = [eit3d.load_data(outside(path), **each) for each in (data, reference)]
    return quietly(recordings[0], reference=recordings[1], tank=tank, **options)


def pail(name):
    keys = {"voltage_key": name}, {"voltage_key": "vvRef"}
    return between("pail/avgdata_ph2t1.mat", *keys, outside("pail/tank.toml"), protocol="adjacent")


def test_the_pails_damaged_drives():
    sound = pail("vvAvg3")
    assert sound.warnings == [] and sound.summary["relative"]
    assert "damaged drives 7 and 8" in pail("vvAvg2").warnings[0]


def manchester_tank():
    angles = np.radians(-168.75 + 22.5 * np.arange(16))
    centers = [(0.07 * np.cos(each), 0.07 * np.sin(each), z) for z in (-0.025, 0.025) for each in angles]
    return Tank(Cylinder((0, 0, 0), 0.07, 0.1), [Electrode(each, size=(0.0075, 0.03)) for each in centers])


def test_two_rods():
    keys = {"voltage_key": "meas_2rod"}, {"voltage_key": "meas_ref"}
    path = "manchester/2planes_Op_drive.mat"
    result = between(path, *keys, manchester_tank())
    contrast, heights = result.conductivity / result.summary["background"], result.points[:, 2]
    layers = np.digitize(heights, np.linspace(heights.min(), heights.max(), 7)[1:-1])
    assert max(contrast[layers == each].min() for each in range(6)) < 0.6
    (metal,) = (each for each in result.summary["features"] if each["contrast"] > 1)
    along = np.linalg.norm(result.points[:, :2] - metal["position"][:2], axis=1) < 0.015
    assert metal["position"][2] < heights.mean() - 0.01
    assert contrast[along & (layers == 0)].mean() > 1.7 and contrast[along & (layers == 5)].mean() < 1.3


@pytest.mark.parametrize(
    ("instrument", "frame", "place"),
    [
        ("sciospec", 100, (3.6, 1.6)),
        ("iirc", 1, (4.2, 1.9)),
    ],
)
def test_an_insulator_in_a_dish(instrument, frame, place):
    tank, frames = outside(f"{instrument}/tank.toml"), {"frames": str(frame)}
    if instrument == "sciospec":
        result = between("sciospec/adjacent", frames, {"frames": "1-10"}, tank)
    else:
        keys = frames | {"voltage_key": "v_rotate"}, {"voltage_key": "v_reference"}
        result = between("iirc/iirc_data_2006.mat", *keys, tank, protocol="adjacent")
    strongest = result.summary["features"][0]
    assert strongest["contrast"] < 1 and off_by(strongest, place) < 2 and np.isnan(strongest["position"][2])
    assert any(f"are {'clipped' if instrument == 'sciospec' else 'invalid'}" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("horse/horse-breathing3D2D.mat", [], ["variable horse3d", "1024", "32 electrodes", "frames 21"]),
        (
            "horse/horse-breathing3D2D.mat",
            ["--protocol", "skip-4"],
            ["absolute order", "driven electrodes are invalid"],
        ),
        ("unified/hollow_limetree.ohm", [], ["electrodes 24", "readings 264", "adjacent"]),
        ("unified/modeltank.shm", [], ["electrodes 48", "readings 588", "a protocol alone"]),
        ("pail/vitro041005_ph3t1_001.get", [], ["Goe-MF II", "readings 208", "frames 750", "magnitudes", "4.62 mA"]),
        ("pail/avgdata_ph2t1.mat", ["--protocol", "adjacent", "--voltage-key", "vvAvg2"], ["drives 7 and 8"]),
    ],
)
def test_info(name, flags, expected):
    printed = " ".join(run_here("info", outside(name), *flags).stdout.split())
    assert all(each in printed for each in expected), printed

"""Typed tables and other programs' files. Each stands for its kind."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from support import ROOT, quietly, run_here

import eit3d
from eit3d import Eit3dWarning, InputError

TYPED, FORMATS = (ROOT / "tests" / "inputs" / each for each in ("typed", "formats"))
LINEAR = {"method": "linear", "image_mesh_size": 0.4}


def warns(message):
    return pytest.warns(Eit3dWarning, match=message) if message else nullcontext()


def centers(tank):
    return 100 * np.array([each.center for each in tank.electrodes])


@pytest.mark.parametrize(
    ("path", "current", "voltage", "warning"),
    [
        (TYPED / "converted.csv", 9.95184727e-4, 0.06450001, "'# converted from mV', but values are read as V"),
        (TYPED / "noise.csv", 9.95184727e-4, 0.06450001, "'# noise floor: a few uV'"),
        *((TYPED / f"{each}.csv", 1e-3, 1.29991, None) for each in ("both-units", "note", "dated-remark")),
        (TYPED / "long-title.csv", 1, 0.5, None),
        (TYPED / "d-SI-remark-gain.csv", 1e-3, 1.29991, "gain 100.*not applied"),
        *((TYPED / each, 1e-3, 1.29991, None) for each in ("d-col-valid.csv", "units.mat")),
        (TYPED / "m-titles.csv", 1e-3, 1.29991, None),
    ],
)
def test_tables_of_voltages(path, current, voltage, warning):
    with warns(warning):
        data = eit3d.load_data(path, currents=TYPED / "cur.csv" if path.name == "m-titles.csv" else None)
    assert (data.currents[0, 0], data.voltages[0, 0, 0]) == pytest.approx((current, voltage))
    assert isinstance(data, eit3d.ElectrodeData)


def test_the_titles_of_geophysics():
    data = eit3d.load_data(TYPED / "c1c2.csv")
    assert data.drive[0, :2].tolist() == [2.5e-3, -2.5e-3] and data.values[0, 0] == pytest.approx(-1.62871)


@pytest.mark.parametrize(
    ("path", "first", "warning"),
    [
        (TYPED / "cables.toml", (4.25, -12.75, 4.25), "cable does not decide the order"),
        (TYPED / "tank-col-area2.toml", (4.25, -12.75, 4.25), r"area \(cm2\) is not used"),
        (TYPED / "tank-remark-caliper.toml", (4.25, -12.75, 4.25), "nearest mm', but values are read as cm"),
    ],
)
def test_tables_of_electrodes(path, first, warning):
    with warns(warning):
        assert centers(eit3d.load_tank(path))[0] == pytest.approx(first)


def test_slips_in_a_tank_file():
    with pytest.raises(InputError, match=r"write \[\[electrode\]\]"):
        eit3d.load_tank(TYPED / "single.toml")


def test_sciospec_pairs_wrap_within_sixteen_channels():
    inner, outer = (eit3d.load_data(FORMATS / f"skip0_{each}.eit") for each in ("internal", "external"))
    assert (inner.sense[15].argmin(), outer.sense[15].argmin()) == (0, 16)
    voltages = [np.linalg.lstsq(each.sense[:32], each.values[:32, 0])[0][:16] for each in (inner, outer)]
    np.testing.assert_allclose(*(each - each.mean() for each in voltages), atol=5e-3 * np.ptp(voltages[0]))


@pytest.mark.parametrize("name", ["faces_first_v7", "faces_first_v73", "faces_and_nodes", "inv_model", "volt_driven"])
def test_eidors_models_of_one_cube(name):
    with warns("drives voltages" * (name == "volt_driven")):
        tank = eit3d.load_tank(FORMATS / f"{name}.mat")
    assert tank.vessel == eit3d.load_tank(FORMATS / "cube.mat").vessel and len(tank.electrodes) == 8
    assert bool(tank.stimulation) == (name in ("faces_and_nodes", "inv_model"))


def test_two_models_that_differ(tmp_path):
    with pytest.raises(InputError, match=r"fmdl, img\.fwd_model; which is meant"):
        eit3d.load_tank(path := FORMATS / "two_numberings.mat")
    found = []
    for name in ("fmdl", "img"):
        (tmp_path / "t.toml").write_text(f'shape = "mesh"\nunits = "m"\nfile = "{path}"\nvariable = "{name}"')
        found.append(centers(eit3d.load_tank(tmp_path / "t.toml")).round(6).tolist())
    assert found[0] != found[1] and sorted(found[0]) == sorted(found[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "background", "note"),
    [
        ("vv64", {}, 0.2, ""),
        ("vv40", {"protocol": "adjacent", "current": 0.01}, 0.2, "drives (k+1, k)"),
        ("old_mA_simulated", {}, 2e-4, "EIDORS's solver ignores a label such as mA"),
    ],
)
def test_eidors_vectors(name, options, background, note):
    summary = quietly(FORMATS / f"{name}.mat", tank=FORMATS / "cube.mat", **options, **LINEAR).summary
    assert summary["background"] == pytest.approx(background, rel=0.03) and note in " ".join(summary["notes"])


@pytest.mark.slow
def test_frames_of_a_full_length_vector():
    values = eit3d.load_data(FORMATS / "vv64.mat").values
    imager = eit3d.Imager(values, tank=FORMATS / "cube.mat", alpha=0.01)
    same, lower = imager(np.hstack([values, 0.9 * values * (1 + 0.1 * np.cos(np.arange(64)))[:, None]])).T
    assert np.allclose(same, imager.background) and np.ptp(lower) > 1e-3


def test_resipy_electrodes_go_by_their_whole_label():
    second = eit3d.load_data(FORMATS / "resipy_string2" / "protocol.dat")
    assert second.sense[0].tolist() == [0, 0, 0, 0, 1, -1, 0, 0] and second.drive[0, 6:].tolist() == [1, -1]
    assert eit3d.load_data(FORMATS / "resipy_remark").values[:, 0].tolist() == [-1.5, -1.25]


@pytest.mark.parametrize(
    ("name", "ohms"),
    [
        *((f"unified_{each}.ohm", [-3, -4]) for each in ("r_edited", "v", "rho")),
        ("unified_r_zero.ohm", [-3, np.nan]),
        ("rhoak.dat", [5.609363 / -0.2086794, 7.11477 / -0.4769712]),
        ("ip.udf", [-26.87706, -14.92094]),
    ],
)
def test_the_unified_format(name, ohms):
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = eit3d.load_data(FORMATS / name)
    np.testing.assert_allclose((data.values[:, 0] / data.drive.max(axis=1))[:2], ohms)
    assert ["ip is not used" in str(each.message) for each in caught] == [True] * (name == "ip.udf")


@pytest.mark.parametrize(("name", "share"), [("curved_msh", 1), ("padded_stl", None), ("one_entity_msh", None)])
def test_meshed_vessels(name, share):
    tank = eit3d.load_tank(FORMATS / f"{name}.toml")
    volume = np.linalg.det(tank.vessel.points[tank.vessel.triangles]).sum() / 6
    assert volume == pytest.approx(np.pi * 0.1**2 * 0.12 if share else 0.1**3, rel=2e-3)
    if name == "one_entity_msh":
        assert np.unique(tank.vessel.patches).tolist() == list(range(len(tank.electrodes) + 1))
        assert np.abs(centers(tank)).max(axis=1) == pytest.approx(5)


@pytest.mark.slow
def test_measured_places_on_an_elliptic_cylinder(tmp_path):
    text = (FORMATS / "measured-places.toml").read_text()
    (tmp_path / "t.toml").write_text(text.replace("elliptic-", "").replace("radii = [8, 8]", "radius = 8"))
    tanks = FORMATS / "measured-places.toml", tmp_path / "t.toml"
    one, other = (eit3d.forward("homogeneous", tank=each, protocol="adjacent").values for each in tanks)
    assert np.linalg.norm(one - other) < 0.005 * np.linalg.norm(other)


@pytest.mark.slow
def test_bands_round_a_column_obey_ohms_law():
    reading = eit3d.Readings.from_pairs([[1, 4, 2, 3]], [np.nan], 1.0)
    (volts,) = eit3d.ForwardModel(FORMATS / "band.toml", reading, mesh_size=0.3).predict()
    assert volts == pytest.approx(0.06 / (np.pi * 0.05**2), rel=5e-3)


@pytest.mark.slow
def test_the_corners_of_a_sheet_obey_van_der_pauws_law():
    tank = eit3d.load_tank(FORMATS / "corner.toml")
    corners = eit3d.Tank(tank.vessel, tank.electrodes[::4])
    assert np.ptp(tank.outlines[0], axis=0) == pytest.approx([0.002, 0.002, 0.001], rel=1e-3)
    reading = eit3d.Readings.from_pairs([[1, 2, 4, 3]], [np.nan], 1.0)
    (volts,) = eit3d.ForwardModel(corners, reading, mesh_size=0.3).predict()
    assert volts == pytest.approx(np.log(2) / (np.pi * 0.001), rel=5e-3)


@pytest.mark.parametrize(("size", "message"), [((0.5, 0.005), "reaches the edge"), ((0.2, 0.07), "overlap")])
def test_bands_that_do_not_fit(size, message):
    with pytest.raises(InputError, match=message):
        eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.05, 0.3), [eit3d.Electrode((0.05, 0, z), size=size) for z in (0, 0.06)])


@pytest.mark.slow
def test_info_on_a_model_that_drives_voltages_and_on_two_models():
    assert "electrodes 8" in " ".join(run_here("info", FORMATS / "volt_driven.mat").stdout.split())
    assert "which is meant" in run_here("info", FORMATS / "two_numberings.mat").stderr

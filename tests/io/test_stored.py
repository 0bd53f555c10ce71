"""Files that a release wrote or read. Every later one must open them: add to tests/stored, and never change it."""

import csv
import shutil

import h5py
import numpy as np
import pytest
import pyvista
from support import ROOT, gap, run_here

import eit3d
from eit3d.result.summary import Summary

V1, V2, V3 = (ROOT / "tests" / "stored" / each for each in ("v1", "v2", "v3"))


def test_data():
    phantom = eit3d.load_phantom(V1 / "phantom.toml")
    assert [type(each.shape).__name__ for each in phantom.inclusions] == [
        "Ball",
        "Ellipsoid",
        "Box",
        "Cylinder",
        "Bump",
    ]
    exact = eit3d.forward("off-center-ball", solver="bem", degree=2).dtn_difference
    noisy = eit3d.load_data(V1 / "boundary.npz")
    assert eit3d.operator_norm(noisy.dtn_difference - exact) == pytest.approx(noisy.noise_level) == 1e-4
    assert gap(eit3d.load_data(V1 / "dnmap.dat").dtn_difference, exact) < 1e-8
    assert gap(eit3d.forward("off-center-ball", mesh=V1 / "mesh.msh", degree=2).dtn_difference, exact) < 0.05


def test_tank_and_measurements():
    tank = eit3d.load_tank(V1 / "tank.toml")
    assert (len(tank.electrodes), tank.vessel.height, tank.background) == (6, 0.1, 0.1)
    archived, table = (eit3d.load_data(V1 / name) for name in ("electrodes.npz", "readings.csv"))
    np.testing.assert_allclose(table.resistance(), archived.resistance(), rtol=1e-5)
    assert archived.electrode_count == 6 and archived.reciprocity()[0] < 1e-9


@pytest.mark.slow
def test_a_study_and_its_results(tmp_path):
    directory = shutil.copytree(V1 / "study", tmp_path / "study")
    outcome = eit3d.run_study(V1 / "study.toml", directory)
    assert (outcome.reused, outcome.computed) == (1, 0)
    result = eit3d.load_result(directory / outcome.rows[0]["directory"])
    assert result.relative_l2_error == outcome.rows[0]["relative_l2_error"]
    assert result.phantom == eit3d.load_phantom("off-center-ball") and result.truth.max() == 2
    assert result.qhat.shape == (5, 5, 5) and len(result.scattering.t) == 33
    assert len(eit3d.plot(directory / outcome.rows[0]["directory"])) == 3


@pytest.mark.slow
def test_an_older_study_says_so_and_can_be_brought_up_to_date(tmp_path):
    directory = shutil.copytree(V1 / "study", tmp_path / "study")
    stored = eit3d.load_result(next((directory / "cases").iterdir()))

    def study(*flags):
        shown = run_here("study", *flags, V1 / "study.toml", "-o", directory).stdout
        (row,) = csv.DictReader((directory / "results.csv").read_text().splitlines())
        older = "older version" in shown
        assert older == ("older version" in (directory / "report.html").read_text())
        return "1 computed" in shown, older, row["version"]

    assert study() == (False, True, "0.1.0")
    assert study("--recompute-older") == (True, False, eit3d.__version__)
    assert study("--recompute-older") == (False, False, eit3d.__version__)
    assert study("--recompute") == (True, False, eit3d.__version__)
    (again,) = map(eit3d.load_result, (directory / "cases").iterdir())
    np.testing.assert_allclose(again.scattering.t, stored.scattering.t, rtol=1e-6, atol=1e-12)


def test_a_case_that_fails_when_computed_again_is_kept(tmp_path, monkeypatch):
    directory = shutil.copytree(V1 / "study", tmp_path / "study")
    monkeypatch.setattr("eit3d.study.case.Case.compute", lambda *_: 1 / 0)
    outcome = eit3d.run_study(V1 / "study.toml", directory, recompute=True)
    (row,) = outcome.rows
    assert (outcome.computed, outcome.failed, outcome.older) == (0, 1, 1) and "ZeroDivisionError" in row["message"]
    assert eit3d.load_result(directory / row["directory"]).relative_l2_error == row["relative_l2_error"]


@pytest.mark.slow
def test_a_result_from_a_tank(tmp_path):
    result = eit3d.load_result(V1 / "tank-result")
    assert (len(result.tank.electrodes), result.tank.vessel.radius, result.phantom.units) == (16, 0.08, "m")
    (feature,) = result.summary["features"]
    assert np.linalg.norm(np.subtract(feature["position"], result.phantom.inclusions[0].shape.center)) < 0.015
    eit3d.save_result(result, tmp_path)
    again = eit3d.load_result(tmp_path)
    assert np.array_equal(again.conductivity, result.conductivity) and len(again.summary["pictures"]) == 3
    renewed = dict.fromkeys(("seconds", "pictures", "format_version"))
    assert again.summary | renewed == result.summary | renewed


@pytest.mark.parametrize(
    "folder", [V1 / "tank-result", V1 / "study/cases/9ece5fa1bc0a53ccee8ee51f", V2 / "tank-result", V2 / "edges-result"]
)
def test_the_records_of_a_summary_lose_nothing(folder):
    table = eit3d.load_result(folder).summary
    geometry = ("truth", "truth_has_function", "tank")
    again = Summary.from_table(table).to_table()
    assert all(again[key] == table[key] for key in table if key not in geometry)
    assert not any(again[key] for key in again.keys() - table.keys())  # What is newer than the file stays empty.


@pytest.mark.parametrize("name", ["summary.json", "scattering.npz", "conductivity.vtu"])
def test_a_truncated_result(tmp_path, name):
    directory = shutil.copytree(next((V1 / "study" / "cases").iterdir()), tmp_path / "result")
    content = (directory / name).read_bytes()
    (directory / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(eit3d.InputError, match=f"{name}: .*truncated"):
        eit3d.load_result(directory)


def test_data_of_version_2():
    exact = eit3d.forward("complex-heart-lungs", solver="bem", degree=2).dtn_difference
    assert all(gap(eit3d.load_data(V2 / name).dtn_difference, exact) < 1e-7 for name in ("boundary.npz", "dnmap.dat"))
    first, *others = (eit3d.load_data(V2 / f"readings.{suffix}") for suffix in ("npz", "mat", "csv"))
    assert first.values.shape == (108, 2) and first.values.imag.any() and first.times.tolist() == [0, 0.5]
    for each in others:
        np.testing.assert_equal((each.drive, each.sense, each.values), (first.drive, first.sense, first.values))


@pytest.mark.slow
def test_results_of_version_2(tmp_path):
    tank, result = eit3d.load_tank(V2 / "tank.toml"), eit3d.load_result(V2 / "tank-result")
    assert result.tank == tank and (tank.electrodes[7].radius, tank.contact) == (pytest.approx(0.015), 0.005 - 0.001j)
    assert result.phantom == tank.fill(eit3d.load_phantom(V2 / "phantom.toml"))
    assert [result.susceptivity.min(), result.susceptivity.max()] == result.summary["susceptivity_range"]
    assert len(eit3d.plot(shutil.copytree(V2 / "tank-result", tmp_path / "out"))) == 3

    refined = eit3d.load_result(V2 / "objects-result")
    assert refined.objects == eit3d.load_phantom(V2 / "objects-result" / "objects.toml")
    assert refined.direct_conductivity.max() < refined.conductivity.max() == pytest.approx(2, rel=0.05)
    assert "frames" in run_here("info", V2 / "series").stdout
    series = eit3d.load_series(V2 / "series")
    nodes = pyvista.read(V2 / "series" / "series.exo")[0][0].points
    values = series.sample(nodes, "admittivity")
    assert values.shape == (series.summary["frames"], len(nodes)) and len(values) == len(series.curve["frame"])
    for part, name in ((values.real, "conductivity_range"), (values.imag, "susceptivity_range")):
        assert [np.nanmin(part), np.nanmax(part)] == pytest.approx(series.summary[name], rel=1e-4)
    with pytest.raises(eit3d.InputError, match="a single result"):
        eit3d.load_series(V2 / "edges-result")

    edges = eit3d.load_result(V2 / "edges-result")
    assert edges.summary["refine"] == "edges" and edges.direct_conductivity.shape == edges.conductivity.shape
    assert [edges.conductivity.min(), edges.conductivity.max()] == edges.summary["conductivity_range"]


def test_a_study_of_version_2(tmp_path):
    directory = shutil.copytree(V2 / "study", tmp_path / "study")
    outcome = eit3d.run_study(V2 / "study.toml", directory)
    assert (outcome.reused, outcome.computed) == (2, 0)
    stored = list(csv.DictReader((V2 / "study" / "results.csv").read_text().splitlines()))
    again = list(csv.DictReader((directory / "results.csv").read_text().splitlines()))
    assert [{key: new[key] for key in old} for old, new in zip(stored, again, strict=True)] == stored


def test_a_result_on_a_baseline(tmp_path):
    result = eit3d.load_result(V3 / "baseline-result")
    assert result.summary["format_version"] == 3 and result.summary["sharpening"] == 1
    assert result.baseline_phantom == eit3d.load_phantom(V3 / "baseline.toml")
    assert result.conductivity == pytest.approx(result.baseline * result.contrast, rel=1e-6)
    assert result.uncertainty.shape == result.resolution.shape == result.conductivity.shape
    again = Summary.from_table(result.summary).to_table()
    geometry = {"tank", "truth", "truth_has_function", "baseline_phantom", "baseline_has_function"}
    assert all(again[key] == result.summary[key] for key in result.summary.keys() - geometry)
    eit3d.save_result(result, tmp_path, plots=False)
    assert np.array_equal(eit3d.load_result(tmp_path).contrast, result.contrast)


def test_a_belt_and_its_series_with_a_lost_frame():
    series, tank = eit3d.load_series(V3 / "series"), eit3d.load_tank(V3 / "belt.toml")
    centers = np.array([each.center for each in tank.electrodes])
    assert np.ptp(np.linalg.norm(centers - np.roll(centers, 1, axis=0), axis=1)) < 0.003
    assert series.times == pytest.approx(np.arange(6) / 10) and series.summary["doubtful_frames"] == [4]
    within = series.sample([0.06, 0, 0])
    assert np.isnan(within).tolist() == np.isnan(series.curve["plane_change"]).tolist() == [k == 3 for k in range(6)]
    assert within[2] < within[1] < within[0] == pytest.approx(series.summary["background"], abs=1e-3)


def test_a_training_set(tmp_path):
    directory = shutil.copytree(V3 / "study", tmp_path / "study")
    outcome = eit3d.run_study(V3 / "study.toml", directory, arrays=4)
    assert (outcome.reused, outcome.computed) == (1, 0)
    with h5py.File(V3 / "study" / "arrays.h5") as then, h5py.File(directory / "arrays.h5") as now:
        assert {"data", "image", "truth", "axes", "ok", "key"} <= then.keys()
        for name in then:
            np.testing.assert_array_equal(now[name], then[name])
